"""Coordinates against ecCodes, and each CRS against the coordinates."""

import eccodes
import numpy as np
import pyproj
import pytest

from gpudecode.grib.grid import parse_grid
from gpudecode.grib.grid_templates import geometry_of
from tests.support import messages as m
from tests.support.reference import assert_same_places, places

EARTHS = {
    "0": (m.earth(0), 6367470, 6367470),
    "1": (m.earth(1, (1, 63712001)), 6371200.1, 6371200.1),
    "2": (m.earth(2), 6378160, 6356775),
    "3": (m.earth(3, (), (3, 6378137), (3, 6356752)), 6378137, 6356752),
    "4": (m.earth(4), 6378137, 6356752.314),
    "5": (m.earth(5), 6378137, 6356752.314),
    "6": (m.earth(6), 6371229, 6371229),
    "7": (m.earth(7, (), (2, 637739716), (2, 635607896)), 6377397.16, 6356078.96),
    "8": (m.earth(8), 6371200, 6371200),
    "9": (m.earth(9), 6377563.396, 6356256.909),
    "1 in kilometres": (m.earth(1, (1, 63712)), 6371200, 6371200),
    "3 in metres": (m.earth(3, (), (0, 6378137), (0, 6356752)), 6378137, 6356752),
}
N4 = 73.799214, 52.812943, 31.704092, 10.569882  # the northern latitudes of the Gaussian grid N4
FULL_CIRCLES = [20, 24, 28, 32, 32, 28, 24, 20]


def lambert(**options):
    return m.conic(5, 7, (20, 238), 38.5, 262.5, 300_000, (38.5, 38.5), **options)


def reduced(first, last, lengths, points=None):
    options = {"gaussian": 4, "row_lengths": lengths, "steps": (None, None)}
    return m.latlon(len(lengths), None, first, last, points=points or sum(lengths), **options)


GRIDS = {
    "latlon": m.latlon(),
    "latlon northward": m.latlon(3, 4, (-40, 130), (-38, 133), 0x40),
    "latlon westward": m.latlon(3, 4, (40, 1), (38, 358), 0x80),
    "latlon from 180": m.latlon(3, 4, (90, 180), (-90, 90), steps=(90, 90)),
    "gaussian": m.latlon(8, 16, (N4[0], 0), (-N4[0], 337.5), gaussian=4, steps=(None, 22.5)),
    "gaussian region, northward": m.latlon(3, 3, (-N4[3], 0), (N4[2], 45), 0x40, gaussian=4, steps=(None, 22.5)),
    "reduced": reduced((N4[0], 0), (-N4[0], 348.75), FULL_CIRCLES),
    "reduced region": reduced((N4[1], 20), (N4[3], 100), FULL_CIRCLES[1:4], 5 + 6 + 7),
    "reduced region across 0": reduced((N4[1], 330), (N4[3], 30), FULL_CIRCLES[1:4], 5 + 5 + 5),
    "reduced latlon": m.latlon(3, None, (60, 0), (-60, 315), points=12, row_lengths=[4, 8, 0], steps=(60, None)),
    "reduced latlon region": m.latlon(3, None, (40, 10), (38, 20), points=12, row_lengths=[3, 4, 5], steps=(1, None)),
    "rotated": m.latlon(3, 4, (-1, 358), (1, 1), 0x40, pole=(-40, 10)),
    "rotated, southern": m.latlon(3, 4, (-1, 179), (1, 182), 0x40, pole=(-49.55, 351.77)),
    "rotated about a northern pole": m.latlon(3, 4, (1, 5), (-1, 8), pole=(30, 200)),
    "mercator": m.mercator(5, 7, (16, 198), (20, 205), 20, 100_000),
    "mercator across 180": m.mercator(5, 7, (-20, 177), (-16, 184), -20, 100_000),
    "mercator, ellipsoid": m.mercator(5, 7, (16, 198), (20, 205), 20, 100_000, shape=m.earth(5)),
    "polar": m.conic(5, 7, (40, 181), 60, 210, 900_000),
    "polar, true at the pole": m.conic(5, 7, (40, 181), 90, 210, 900_000),
    "polar, southern": m.conic(5, 7, (-40, 230), -60, 10, 900_000, south=True),
    "lambert, tangent": lambert(),
    "lambert, ellipsoid": lambert(shape=m.earth(5)),
    "lambert, given radius": lambert(shape=m.earth(1, (0, 6_000_000))),
    "lambert, secant": m.conic(5, 7, (20, 120), 30, 140, 300_000, (60, 30)),
    "lambert, origin off the parallel": m.conic(5, 7, (50, 0), 60, 15, 300_000, (63, 63)),
    "lambert, southern": m.conic(5, 7, (-45, 290), -35, 295, 300_000, (-35, -35), south=True),
    "lambert, southern secant": m.conic(5, 7, (-45, 120), -10, 135, 300_000, (-10, -40), south=True),
}


def geometry(section):
    return geometry_of(parse_grid(section))


def positions(section):
    return np.array(geometry(section).positions(np.arange(parse_grid(section).points)))


@pytest.mark.parametrize("name", GRIDS)
def test_points_lie_where_eccodes_puts_them(name):
    handle = eccodes.codes_new_from_message(m.blank(GRIDS[name], parse_grid(GRIDS[name]).points))
    assert_same_places(positions(GRIDS[name]), places(handle), 2e-5)
    eccodes.codes_release(handle)


@pytest.mark.parametrize("with_wkt", [True, False])
@pytest.mark.parametrize("name", [name for name in GRIDS if name.startswith(("rot", "merc", "polar", "lambert"))])
def test_the_cf_attributes_lead_from_the_axes_to_the_same_places(name, with_wkt):
    found = geometry(GRIDS[name])
    crs = pyproj.CRS.from_cf({key: value for key, value in found.crs.items() if with_wkt or key != "crs_wkt"})
    x, y = np.meshgrid(found.axes[1].values, found.axes[0].values)
    longitude, latitude = pyproj.Transformer.from_crs(crs, crs.source_crs, always_xy=True).transform(x, y)
    assert_same_places((latitude.ravel(), longitude.ravel()), positions(GRIDS[name]), 1e-8)


@pytest.mark.parametrize("name", [name for name in GRIDS if not name.startswith("reduced")])
def test_each_point_is_found_again_from_its_place(name):
    found = geometry(GRIDS[name])
    np.testing.assert_allclose(found.locate(*positions(GRIDS[name])), np.indices(found.shape).reshape(2, -1), atol=1e-6)


@pytest.mark.parametrize("name", EARTHS)
@pytest.mark.parametrize("make", [m.latlon, lambert])
def test_the_crs_has_the_earth_that_the_file_gives(make, name):
    shape, major, minor = EARTHS[name]
    ellipsoid = pyproj.CRS.from_wkt(geometry(make(shape=shape)).crs["crs_wkt"]).ellipsoid
    assert (ellipsoid.semi_major_metre, ellipsoid.semi_minor_metre) == pytest.approx((major, minor), abs=1e-3)


@pytest.mark.parametrize("scan", [0x00, 0x80, 0xC0])
@pytest.mark.parametrize(
    "make",
    [
        lambda first, scan: m.conic(5, 7, first, 30, 140, 300_000, (60, 30), scan),
        lambda first, scan: m.conic(5, 7, first, 60, 140, 300_000, None, scan),
        lambda first, scan: m.mercator(5, 7, first, (0, 0), 20, 900_000, scan),
    ],
    ids=["lambert", "polar", "mercator"],
)
def test_a_projected_grid_covers_the_same_places_from_any_corner(make, scan):
    expected = positions(make((20, 150), 0x40)).reshape(2, 5, 7)
    expected = expected[:, :: 1 if scan & 0x40 else -1, :: -1 if scan & 0x80 else 1].reshape(2, -1)
    assert_same_places(positions(make((expected[0, 0], expected[1, 0] % 360), scan)), expected, 1e-5)


def test_the_lambert_grid_of_lfm_passes_through_30n_140e():
    shape = m.earth(1, (0, 6371000))
    found = geometry(m.conic(2601, 3161, (42.757018, 110.994015), 30, 140, 1000, (60, 30), 0, shape=shape))
    assert_same_places(found.positions(np.array([1800 * 3161 + 2240])), ([30], [140]), 1e-5)
    assert found.winds_follow_grid


@pytest.mark.parametrize(
    ("odd", "plain"),
    [
        (m.conic(5, 7, (20, 238), None, 262.5, 300_000, (38.5, 38.5)), lambert()),
        (m.conic(5, 7, (-40, 230), 60, 10, 900_000, south=True), GRIDS["polar, southern"]),
        (m.conic(5, 7, (-40, 230), -60, 10, 900_000), GRIDS["polar, southern"]),
        (m.latlon(8, 16, (N4[0], 0), (-N4[0], 337.5), gaussian=8), GRIDS["gaussian"]),
        (m.latlon(4, 4, (40, 130), (37, 130), 0x10), m.latlon(4, 4, (40, 130), (37, 133))),
        (m.latlon(3, 4, (40, 130), (40, 133), 0x30), m.latlon()),
        (m.latlon(3, 5, (40, 180), (38, -180)), m.latlon(3, 5, (40, -180), (38, 180))),
        (m.latlon(3, 5, (40, 0), (38, 0), steps=(1, 90)), m.latlon(3, 5, (40, 0), (38, 360))),
        (m.patched(m.latlon(3, 4, (120e-6, 390e-6), (114e-6, 399e-6)), 38, m.degrees(1e-6, 3e-6)), m.latlon()),
    ],
    ids=[
        "no LaD",
        "LaD without its sign",
        "south without its flag",
        "rows for the Gaussian number",
        "alternating rows end in the first column",
        "alternating columns end in the first row",
        "from 180 to -180",
        "from 0 to 0",
        "thirds of a degree as the unit",
    ],
)
def test_other_ways_to_write_a_grid_give_the_same_places(odd, plain):
    assert_same_places(positions(odd), positions(plain), 1e-9)


@pytest.mark.parametrize(
    "section",
    [
        m.grid(101, 3, 4),
        m.grid(65000, 3, 4),
        m.latlon(scan=0x08),
        m.latlon(first=(140, 0)),
        m.latlon(3, 4, (80, 0), (79, 3), gaussian=4),
        m.latlon(3, 4, (80, 0), (79, 3), gaussian=2**30),
        m.patched(m.latlon(pole=(-40, 10)), 80, m.degrees(15)),
        m.latlon(3, None, points=13, row_lengths=[3, 4, 5]),
        lambert(shape=m.earth(1)),
        lambert(shape=m.earth(255)),
        m.conic(5, 7, (20, 238), 0, 262.5, 300_000, (30, -30)),
        m.conic(5, 7, (20, 238), 60, 262.5, 0),
        m.patched(lambert(), 55, m.number(None, 4)),
    ],
    ids=lambda section: f"3.{int.from_bytes(section[12:14])}",
)
def test_a_grid_that_does_not_say_where_it_lies_gets_indices_rather_than_a_guess(section):
    found = geometry(section)
    assert not found.located
    assert [list(axis.values) for axis in found.axes] == [list(range(size)) for size in parse_grid(section).shape]
