"""Fuzzes the scanner and its walk in C, the quick count, the templates and the coordinates. Needs atheris.

Usage, from the root of the checkout: python -m fuzz.headers [SECONDS [FOLDER]]
The folder keeps the corpus and any findings.
"""

import re
import sys
import warnings
from contextlib import suppress

import atheris
import numpy as np

from fuzz.running import fuzz

with atheris.instrument_imports(include=["gpudecode.grib"]):
    from gpudecode.grib.counting import count_fields
    from gpudecode.grib.field import Access, Field, Source
    from gpudecode.grib.geometry import Rectangular
    from gpudecode.grib.grid import Grid, parse_grid
    from gpudecode.grib.grid_templates import geometry_of
    from gpudecode.grib.grids_of_format_1 import grid_in_format_1
    from gpudecode.grib.hybrid import coefficients_of
    from gpudecode.grib.irregular_templates import IRREGULAR
    from gpudecode.grib.kinship import can_be_turned, joined
    from gpudecode.grib.octets import HeaderError
    from gpudecode.grib.products_of_format_1 import product_in_format_1
    from gpudecode.grib.same_points import reversed_axes, same_points
    from gpudecode.grib.scanner import scan_fields
    from gpudecode.grib.short_names import short_names_of
    from gpudecode.grib.tally import Tally
    from tests.grib.test_edition1 import GRIDS
    from tests.support import edition1
    from tests.support import grids as g
    from tests.support import messages as m

MAX_LOCATED_POINTS = 1 << 16


def as_file(data: bytes) -> bytes:
    """A leading 3 or 4 makes the rest that section, in a message whose lengths and counts are put right."""
    if data[:1] == b"\4":
        return m.message(m.field(m.section(4, data[1:])), centre=34 if len(data) % 2 else 7)
    if data[:1] == b"\3":
        grid = m.section(3, data[1:])
        points = int.from_bytes(grid[30:34]) * int.from_bytes(grid[34:38])
        stated = int.from_bytes(grid[6:10])
        is_short_of_rows = 0 < stated < points  # as a staggered or reduced grid is
        if points > MAX_LOCATED_POINTS or (is_short_of_rows and len(data) % 2):
            points = stated
        return m.blank(m.patched(grid, 6, points.to_bytes(4)), points)
    return data


def check_count(data: bytes) -> None:
    """The quick count finds no more than the scan, so there is no limit at which it alone would refuse the file."""

    def read(offset: int, length: int) -> bytes:
        return data[offset : offset + length]

    source = Source("memory", len(data), "", Access("memory", {}))
    scanned = Tally()
    _, failures, _ = scan_fields(source, len(data), read, scanned)
    for window_size in (1, 100, 1 << 14):
        counted = Tally()
        count_fields(source, len(data), read, counted, window_size)
        assert counted.fields <= scanned.fields
        assert counted.faults <= scanned.faults
        assert failures or counted.fields == scanned.fields


def check(data: bytes) -> None:
    data = as_file(data)
    check_count(data)
    m.scan_both_ways(data)
    fields, failures, _ = m.scan_bytes(data)
    assert fields or failures
    assert len({field.offset for field in fields}) == len(fields)
    for field in fields:
        assert all(
            0 < span.offset <= span.offset + span.length <= len(data) for span in (field.data, field.bitmap) if span
        )
        assert re.fullmatch(r"[a-z0-9_]{1,160}", field.variable), field
        assert field.window is None or field.window.total_seconds() >= 0
        repr((field, field.valid_time, str(field.grid), field.packing.step, field.model))
        check_labels(field)
    for grid in {field.grid for field in fields if field.grid.points <= MAX_LOCATED_POINTS}:
        check_grid(grid)


def check_labels(field: Field) -> None:
    variable = field.product.variable
    repr((coefficients_of(field.product), can_be_turned(variable.key), joined(field), short_names_of(variable)))
    with suppress(HeaderError):  # then no ledger of that format holds it
        product_in_format_1(field.message, field.product.section)


def check_grid(grid: Grid) -> None:
    geometry = geometry_of(grid)
    assert geometry.shape == grid.shape
    assert geometry.located != bool(geometry.why_unlocated)
    assert not geometry.located or "grid_mapping_name" in geometry.crs
    for axis in geometry.axes:
        steps = np.diff(axis.values)
        assert np.isfinite(axis.values).all()
        assert (steps > 0).all() or (steps < 0).all(), axis
    latitude, longitude = geometry.positions(np.array([0, grid.points // 2, grid.points - 1]))
    if isinstance(geometry, Rectangular):
        geometry.locate(latitude, longitude)
    former = grid_in_format_1(grid.section)
    assert former == grid or not geometry_of(former).located
    respelled = parse_grid(m.patched(grid.section, 5, b"\1" if grid.section[5] == 0 else b"\0"))  # an unread octet
    assert same_points(grid, respelled) == same_points(respelled, grid)
    assert reversed_axes(grid, grid) == ()


def seeds() -> list[bytes]:
    grids = [
        m.latlon(first=(38, 350), last=(40, 10), scan=0x40, shape=m.earth(1, (0, 6371000))),
        m.latlon(pole=(-40, 10), shape=m.earth(7, (), (0, 6378137), (0, 6356752))),
        m.latlon(4, 3, (59.4, 0), (-59.4, 240), gaussian=2),
        m.latlon(4, None, (59.4, 0), (-59.4, 270), gaussian=2, points=12, row_lengths=[2, 4, 4, 2]),
        m.latlon(3, None, points=12, row_lengths=[3, 4, 5]),
        m.mercator(3, 4, (10, 170), (11, 171), 20, 5000),
        m.conic(3, 4, (60, 10), 60, 20, 5000),
        m.conic(3, 4, (30, 130), 30, 140, 5000, (60, 30)),
        m.latlon(scan=0x04),
        m.latlon(scan=0x05, points=11) + b"\0",
        g.renumbered(g.lambert(scan=0x4E), 33, g.SUBDOMAIN),
        g.renumbered(m.latlon(pole=(-40, 10)), 3, g.NO_STRETCHING),
        g.rotated_reduced(),
        g.albers(),
        g.azimuthal(),
        g.transverse_mercator(),
        g.space_view(),
        g.healpix(2),
        g.healpix(2, nested=True),
        g.irregular((35, 139), (43, 141)),
        g.unstructured(),
        g.variable([1, 2, 4], [359, 0, 3]),
        g.variable([1, 2, 4], [359, 0, 3], (-40, 10)),
        g.ncep_rotated(4, 5, (-10, 221), (54, 254), (46, 22)),
        g.ncep_rotated(4, 5, (-10, 221), (54, 254)),
    ]
    extra = b"\0\1" * 40
    products = [m.product(n, before=extra[:size], after=extra) for n, size in ((1, 0), (5, 0), (48, 24), (57, 14))]
    products += [m.accumulation(0, 3, template=n, after=extra[:size]) for n, size in ((8, 0), (9, 13), (50008, 0))]
    products += [m.product(33, level=(1, 0, 0), after=extra), m.product(level=(106, 1, 1), to=(106, 1, 4))]
    products += [m.product(number, after=bytes(120)) for number in sorted(IRREGULAR)]
    products += [m.with_coefficients(m.product(level=(105, 0, 1)), [0, 1, 0, 1])]
    return [
        m.every_packing()[0],
        m.message(*(m.field(m.product(1, time=n // 2, after=bytes([3, n % 2, 2]))) for n in range(5))),
        b"ZCZC\r\r\n" + m.message(m.field(), m.latlon(4, 3), m.field()) + bytes(9) + m.message(),
        m.message()[:-9] + m.message(m.field()[:-1], m.field()) + m.message(m.message()) + m.message(),
        *(section[4:] for section in grids + products),
        *(edition1.message(grid=grid) for grid in GRIDS.values()),
        edition1.message(values=np.array([np.nan, *range(19)]), shortName="tp", marsType="pf", number=3),
        edition1.message(sample="reduced_gg_pl_32_grib1", grid={}, values=np.ones(6114)),
        edition1.message(localDefinitionNumber=16, marsType="fcmean", verifyingMonth=202402),
        edition1.with_extension(edition1.message(centre=7, timeRangeIndicator=113), bytes([1, 2, 4, 1, 255])),
    ]


def main(seconds: str = "600", folder: str = "build/fuzz-headers") -> None:
    inputs = seeds()
    warnings.simplefilter("error", RuntimeWarning)
    fuzz(check, inputs, seconds, folder, max_length=1024)


if __name__ == "__main__":
    main(*sys.argv[1:])
