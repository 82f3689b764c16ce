"""The layout that version 1 of the format gave each grid, as the version that wrote it printed them."""

import numpy as np
import pytest

from gpudecode.grib.grid import parse_grid
from gpudecode.grib.grid_templates import geometry_of
from gpudecode.grib.grids_of_format_1 import grid_in_format_1
from tests.support import grids as g
from tests.support import messages as m

MERCATOR = m.mercator(5, 7, (16, 198), (20, 205), 20, 100_000)


@pytest.mark.parametrize(
    ("section", "name", "shape", "scan_mode"),
    [
        (g.renumbered(g.lambert(scan=0x50), 33, g.SUBDOMAIN), "template 3.33 35", (35,), 0),
        (g.azimuthal(), "Lambert azimuthal 5 x 7", (5, 7), 0x40),
        (g.space_view(), "space view 44 x 40", (44, 40), 0),
        (g.healpix(2), "template 3.150 48", (48,), 0),
        (g.healpix(2, longitude=0), "template 3.150 48", (48,), 0),
        (m.patched(MERCATOR, 60, m.degrees(295)), "Mercator 5 x 7", (5, 7), 0x40),
        (m.patched(MERCATOR, 14, m.earth(255)), "Mercator 5 x 7", (5, 7), 0x40),
        (m.patched(m.latlon(pole=(-40, 10)), 80, m.degrees(15)), "rotated latitude/longitude 3 x 4", (3, 4), 0),
        (g.renumbered(g.rotated_reduced(), 1), "reduced rotated latitude/longitude 208", (208,), 0),
        (g.lambert(shape=m.earth(255)), "Lambert conformal 5 x 7", (5, 7), 0x40),
        (m.latlon(scan=0x0C), "latitude/longitude 3 x 4", (3, 4), 0x0C),
        (m.latlon(scan=0x0D, points=9), "reduced latitude/longitude 9", (9,), 0x0D),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_grid_that_format_1_did_not_know_keeps_its_layout_and_indices(section, name, shape, scan_mode):
    grid = grid_in_format_1(section)
    assert (str(grid), grid.shape, grid.scan_mode) == (name, shape, scan_mode)
    assert len({grid, parse_grid(section)}) == 2
    found = geometry_of(grid)
    assert (found.located, found.crs, found.winds_follow_grid) == (False, None, False)
    assert [list(axis.values) for axis in found.axes] == [list(range(size)) for size in shape]
    values = np.arange(grid.points).reshape(1, -1)
    grid.put_in_row_order(values)
    assert values.tolist() == [list(range(grid.points))]


@pytest.mark.parametrize(
    "section",
    [
        m.latlon(),
        m.latlon(pole=(-40, 10)),
        MERCATOR,
        m.patched(MERCATOR, 60, m.degrees(None)),
        g.lambert(),
        g.lambert(shape=m.earth(1)),
        g.unstructured(),
        m.grid(65000, 3, 4),
        m.grid(33, 3, 4),
        g.space_view(distance=None),
    ],
    ids=lambda section: f"3.{int.from_bytes(section[12:14])}",
)
def test_any_other_grid_is_the_one_of_today(section):
    assert grid_in_format_1(section) == parse_grid(section)
