"""Small messages whose labels are hard to get right, and a short way to convert them and look at the result."""

from datetime import datetime, timedelta

import numpy as np

import gpudecode
from tests.support import messages as m
from tests.support import packer
from tests.support.reference import open_store

HOUR = timedelta(hours=1)
DAY = timedelta(days=1)
TWO_METRES = (103, 0, 2)
TEN_METRES = (103, 0, 10)
NCEP, ECMWF = 7, 98


def constant(definition, value):
    packed = packer.Packed(packer.Packing(0, m.ROWS * m.COLUMNS, float(value)), b"")
    return m.field(definition, packer.Case(packed, None))


def member(number, size, kind=3):
    return bytes([kind if number else 0, number, size])


def temperature(value=280, *, time=0, process=(2, 0, 96), template=0, after=b"", **options):
    definition = m.product(template, time=time, level=TWO_METRES, process=process, after=after)
    return m.message(constant(definition, value), **{"centre": NCEP} | options)


def mean_over(init, start, end, value):
    """The mean temperature from one date to another."""
    times = m.interval(end, m.time_range(0, (end - start) // HOUR))
    definition = m.product(8, time=(start - init) // HOUR, level=TWO_METRES, after=times)
    return m.message(constant(definition, value), init=init, centre=ECMWF)


def february_from_january():
    return mean_over(datetime(2025, 1, 1), datetime(2025, 2, 1), datetime(2025, 3, 1), 275)


def march_from_february():
    """It ends 59 days after its run too, and is three days longer."""
    return mean_over(datetime(2025, 2, 1), datetime(2025, 3, 1), datetime(2025, 4, 1), 278)


def reforecast(version_year, value, init=datetime(2010, 1, 4)):
    after = member(0, 11) + m.date(datetime(version_year, 1, 4))
    return temperature(value, template=60, after=after, init=init, centre=ECMWF, process=(2, 0, 150))


def on_hybrid_level(level, coefficients, **options):
    definition = m.with_coefficients(m.product(level=(105, 0, level)), coefficients)
    return m.message(constant(definition, 250 + level), centre=ECMWF, **options)


def lambert(*, winds_follow_grid=True, **options):
    """A cone that touches the earth at 38.5N, west of its central meridian at 97.5W."""
    section = m.conic(m.ROWS, m.COLUMNS, (34, -118.3), 38.5, -97.5, 30_000, (38.5, 38.5), **options)
    return section if winds_follow_grid else m.patched(section, 46, b"\0")


def wind(component, value, *, grid=None, template=0, after=b"", time=0, **options):
    code = (2, 2 if component == "u" else 3)
    definition = m.product(template, code, level=TEN_METRES, after=after, time=time)
    return m.message(constant(definition, value), grid=grid or lambert(), centre=NCEP, **options)


class Archive:
    """An output in a temporary folder. Each call of `take` is one command, with a file for each message."""

    def __init__(self, folder, name="out.zarr", **options):
        self.folder = folder
        self.output = folder / name
        self.options = options
        self.files = []

    def take(self, *messages, delete=False):
        """Returns the notices, as one text."""
        paths = [m.write(self.folder, data, f"{len(self.files) + n}.grib2") for n, data in enumerate(messages)]
        self.files += paths
        self.report = gpudecode.run(paths, self.output, **self.options)
        assert self.report.ok, self.report.failures
        for path in paths if delete else ():
            path.unlink()
        return "\n".join(self.report.notices)

    def take_all(self, messages, *, one_by_one):
        if one_by_one:
            return "\n".join(self.take(message, delete=True) for message in messages).strip()
        return self.take(*messages)

    @property
    def groups(self):
        return open_store(self.output)

    @property
    def surface(self):
        return self.groups["surface"]


def at_first_point(array):
    """The values at one point of the grid, as a flat list in which NaN is None."""
    values = array.isel(dict.fromkeys(array.dims[-2:], 0)).values.ravel()
    return [None if np.isnan(value) else value for value in values.tolist()]
