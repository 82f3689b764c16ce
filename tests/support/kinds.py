"""Fields whose values are no plain numbers, and the sources of tests/stored/v2-kinds."""

from datetime import timedelta

import numpy as np
import pandas as pd

import gpudecode
from tests.support import grids, packer
from tests.support import labelled as lab
from tests.support import messages as m

MRMS = 161
POINTS = m.ROWS * m.COLUMNS


def of(values, code, *, discipline=0, centre=lab.NCEP, member=None, hour=0, process=(2, 0, 96), level=(1,), **options):
    """A message with these values, repeated along the rows. With 350 and 10, the columns take turns."""
    after = b"" if member is None else lab.member(member, 255)
    definition = m.product(int(member is not None), code, time=hour, after=after, process=process, level=level)
    case = packer.ieee(np.resize(values, options.pop("points", POINTS)).tolist(), 32)
    return m.message(m.field(definition, case), discipline=discipline, centre=centre, **options)


def over(start, end, value, code, *, process=1, member=None, centre=lab.NCEP, discipline=0, init=m.INIT, kind=2):
    """A message with one value over some hours: their sum, or with process 0 their mean."""
    times = m.interval(init + timedelta(hours=end), m.time_range(process, end - start))
    after = b"" if member is None else lab.member(member, 255)
    definition = m.product(8 if member is None else 11, code, time=start, after=after + times, process=(kind, 0, 96))
    field = m.field(definition, packer.ieee([value] * POINTS, 32))
    return m.message(field, centre=centre, discipline=discipline, init=init)


def gaussian(values, **options):
    """The regular Gaussian grid N4, with a value for each of its eight rows."""
    grid = m.latlon(8, 16, (grids.N4[0], 0), (-grids.N4[0], 337.5), gaussian=4, steps=(None, 22.5))
    return of(np.repeat(values, 16), (0, 0), grid=grid, points=8 * 16, **options)


def table(folder, *messages, **options):
    """The CSV of some messages, by default at the first point, and the notices as one text."""
    output = folder / "out.csv"
    options = {"points": (40, 130), "overwrite": True, "timezone": "+00:00"} | options
    report = gpudecode.run(m.write(folder, b"".join(messages)), output, **options)
    assert report.ok, report.failures
    return pd.read_csv(output), "\n".join(
        notice for notice in report.notices if "Excel" not in notice and "UTC" not in notice
    )


def _mixed(hour):
    members = [of([kind, 8], (1, 19), member=number, hour=hour) for number, kind in enumerate((1, 5, 1, 5))]
    members += [of([350, 10], (2, 0), member=number, hour=hour) for number in range(4)]
    return b"".join(
        [
            *members,
            over(0, hour, 1e-4, (1, 7), process=0),
            over(0, hour, 0.002, (0, 201), discipline=2, centre=lab.ECMWF),
            of([-3], (6, 37), discipline=209, centre=MRMS, hour=hour),
        ]
    )


def short_of_the_poles(hour, **options):
    grid = m.latlon(first=(60, 0), last=(-60, 270), steps=(60, 90))
    return of(range(POINTS), (0, 0), grid=grid, hour=hour, **options)


def _mislabelled(hour):
    return of([1], (0, 0), process=(23, 0, 96), hour=hour) + of([90], (1, 1), status=7, hour=hour)


# Each output of format version 2, with its source for an hour and its options. They hold hour 3.
RELEASED = {
    "mixed.zarr": (
        _mixed,
        {
            "points": (40, 130.5),
            "interpolate": "bilinear",
            "ensemble": "mean",
            "keep_members": True,
            "accumulate": "3h",
            "units": "mm",
        },
    ),
    "labels.zarr": (_mislabelled, {"points": (40, 130)}),
    "poles.zarr": (short_of_the_poles, {"regrid": 30}),
}
