"""Coordinates against ecCodes, and each CRS against the coordinates."""

import eccodes
import numpy as np
import pyproj
import pytest

from gpudecode.grib.grid import parse_grid
from tests.support import grids as g
from tests.support import messages as m
from tests.support.grids import FULL_CIRCLES, N4, geometry, lambert, positions, reduced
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

MERCATOR = m.mercator(5, 7, (16, 198), (20, 205), 20, 100_000)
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
    "mercator": MERCATOR,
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
    "lambert with a subdomain": g.renumbered(lambert(), 33, g.SUBDOMAIN),
    "polar with a subdomain": g.renumbered(m.conic(5, 7, (40, 181), 60, 210, 900_000), 23, g.SUBDOMAIN),
    "mercator with a subdomain": g.renumbered(MERCATOR, 13, g.SUBDOMAIN),
    "mercator, a meridian as its angle": m.patched(MERCATOR, 60, m.degrees(201)),
    "lambert azimuthal, sphere": g.azimuthal(shape=m.SPHERE),
    "lambert azimuthal, ellipsoid": g.azimuthal(),
    "lambert azimuthal from the north-east": g.azimuthal(0x80),
    "latlon, stretched by 1": g.renumbered(m.latlon(), 2, g.NO_STRETCHING),
    "rotated, stretched by 1": g.renumbered(m.latlon(pole=(-40, 10)), 3, g.NO_STRETCHING),
    "reduced and rotated": g.rotated_reduced(),
    "space view within the disc": g.space_view((9, 8), nadir=(15, 17), origin=(3, 5)),
    **{f"healpix {side}, rings": g.healpix(side) for side in (1, 2, 3, 16)},
    **{f"healpix {side}, nested": g.healpix(side, nested=True) for side in (1, 2, 16)},
}
# The places of these are tested in test_rare_grids.py.
BEYOND_ECCODES = {
    "albers": g.albers(),
    "transverse mercator": g.transverse_mercator(),
    "rotated by an angle": m.patched(m.latlon(pole=(-40, 10)), 80, m.degrees(15)),
    "rotated, variable": g.variable([-1, 2, 2.5], [357, 359.5, 0, 4], (-37.5, 357.5)),
    "rotated, NCEP's": g.ncep_rotated(4, 5, (-10, 221), (54, 254), (46, 22)),
    "lambert, staggered": lambert(scan=0x4E),
}
WITH_ROWS = {name: grid for name, grid in GRIDS.items() if not name.startswith(("reduced", "healpix"))} | BEYOND_ECCODES
PROJECTED = [name for name in WITH_ROWS if not name.startswith(("latlon", "gaussian"))]


@pytest.mark.parametrize("name", GRIDS)
def test_points_lie_where_eccodes_puts_them(name):
    handle = eccodes.codes_new_from_message(m.blank(GRIDS[name], parse_grid(GRIDS[name]).points))
    assert_same_places(positions(GRIDS[name]), places(handle), 2e-5)
    eccodes.codes_release(handle)


@pytest.mark.parametrize("with_wkt", [True, False])
@pytest.mark.parametrize("name", PROJECTED)
def test_the_cf_attributes_lead_from_the_axes_to_the_same_places(name, with_wkt):
    found = geometry(WITH_ROWS[name])
    crs = pyproj.CRS.from_cf({key: value for key, value in found.crs.items() if with_wkt or key != "crs_wkt"})
    x, y = np.meshgrid(found.axes[1].values, found.axes[0].values)
    if not with_wkt and name.startswith("space view"):  # pyproj takes CF's radians times the height
        x, y = np.array([x, y]) * found.crs["perspective_point_height"]
    longitude, latitude = pyproj.Transformer.from_crs(crs, crs.source_crs, always_xy=True).transform(x, y)
    assert_same_places((latitude.ravel(), longitude.ravel()), positions(WITH_ROWS[name]), 1e-8)


@pytest.mark.parametrize("name", WITH_ROWS)
def test_each_point_is_found_again_from_its_place(name):
    found = geometry(WITH_ROWS[name])
    indices = np.indices(found.shape).reshape(2, -1)
    np.testing.assert_allclose(found.locate(*positions(WITH_ROWS[name])), indices, atol=1e-6)


def test_a_space_view_has_no_coordinates_where_eccodes_sees_no_earth():
    handle = eccodes.codes_new_from_message(m.blank(g.space_view(), 44 * 40))
    expected = places(handle)
    eccodes.codes_release(handle)
    in_space = expected[0] == 0  # no row lies on the equator
    found = positions(g.space_view())
    assert 0 < in_space.sum() < in_space.size
    assert (np.isnan(found) == in_space).all()
    assert_same_places(found[:, ~in_space], expected[:, ~in_space], 2e-5)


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


LACKING = "does not say where"
CONTRADICTORY = "contradicts itself"
UNKNOWN = "does not know how"
TURNED_MERCATOR = m.patched(m.mercator(5, 7, (16, 198), (22, 201), 20, 100_000), 60, m.degrees(30))


@pytest.mark.parametrize(
    ("section", "kind", "detail"),
    [
        (m.grid(101, 3, 4), LACKING, "only names the grid"),
        (lambert(shape=m.earth(1)), LACKING, "size for the earth"),
        (lambert(shape=m.earth(1, (0, 0))), LACKING, "size for the earth"),
        (m.patched(lambert(), 55, m.number(None, 4)), LACKING, "distance"),
        (m.latlon(3, None, points=12), LACKING, "lengths of the rows"),
        (g.variable([1], [2], pole=(3, 4)), LACKING, "before or after"),
        (m.grid(65000, 3, 4), UNKNOWN, "template 3.65000"),
        (g.renumbered(m.latlon(), 2, m.degrees(90, 0, 2.4)), UNKNOWN, "stretched"),
        (g.renumbered(m.latlon(pole=(-40, 10)), 3, m.degrees(45, 0, 1)), UNKNOWN, "stretched"),
        (TURNED_MERCATOR, UNKNOWN, "turned by 30"),
        (g.space_view(distance=None), UNKNOWN, "infinite distance"),
        (m.patched(g.space_view(), 38, m.degrees(5)), UNKNOWN, "equator"),
        (m.patched(g.space_view(), 64, m.degrees(180)), UNKNOWN, "turned by 180"),
        (g.healpix(2, longitude=0), UNKNOWN, "longitude 0"),
        (g.healpix(2, nested=2), UNKNOWN, "order 2"),
        (m.latlon(scan=0x15, points=11), UNKNOWN, "scan mode 21"),
        (m.latlon(8, 2, (N4[0], 0), (-N4[0], 180), 0x02, gaussian=4), UNKNOWN, "between Gaussian"),
        (m.latlon(first=(140, 0)), CONTRADICTORY, "from 140 to 38"),
        (m.latlon(3, 4, (80, 0), (79, 3), gaussian=4), CONTRADICTORY, "Gaussian number"),
        (m.latlon(3, 4, (80, 0), (79, 3), gaussian=2**30), CONTRADICTORY, "Gaussian number"),
        (m.latlon(3, None, points=13, row_lengths=[3, 4, 5]), CONTRADICTORY, "13 points"),
        (m.latlon(scan=0x0D), CONTRADICTORY, "staggered rows"),
        (m.latlon(3, 4, (-88, 0), (-90, 3), 0x02), CONTRADICTORY, "beyond a pole"),
        (m.patched(m.latlon(pole=(-40, 10)), 80, m.degrees(1200)), CONTRADICTORY, "full circle"),
        (m.conic(5, 7, (20, 238), 0, 262.5, 300_000, (30, -30)), CONTRADICTORY, "no projection"),
        (m.conic(5, 7, (20, 238), 60, 262.5, 0), CONTRADICTORY, "no distance apart"),
        (m.grid(33, 3, 4), CONTRADICTORY, "needs 81 octets"),
        (g.renumbered(lambert(points=36), 33, g.SUBDOMAIN), CONTRADICTORY, "claims 36 points"),
        (g.transverse_mercator(scan=0), CONTRADICTORY, "scan mode"),
        (g.transverse_mercator(step=2000), CONTRADICTORY, "increments"),
        (g.ncep_rotated(3, 5, (50, 250), (54, 254), steps=(9, 9)), CONTRADICTORY, "increments"),
        (g.variable([1, 3, 2], [5, 6]), CONTRADICTORY, "out of order"),
        (g.irregular((95, 0)), CONTRADICTORY, "beyond a pole"),
        (g.without_rows(130, 2, m.SPHERE, m.degrees(35, 139)), CONTRADICTORY, "fewer than its 2"),
        (g.healpix(3, nested=True), CONTRADICTORY, "cannot be nested"),
        (m.patched(g.healpix(2), 31, m.number(4, 4)), CONTRADICTORY, "48 points"),
        (g.space_view(distance=900_000), CONTRADICTORY, "above the ground"),
    ],
    ids=lambda value: value if isinstance(value, str) else f"3.{int.from_bytes(value[12:14])}",
)
def test_a_grid_that_cannot_be_located_gets_indices_and_the_reason_rather_than_a_guess(section, kind, detail):
    found = geometry(section)
    assert not found.located
    assert [list(axis.values) for axis in found.axes] == [list(range(size)) for size in parse_grid(section).shape]
    assert kind in found.why_unlocated
    assert detail in found.why_unlocated
