"""Headers that spell the same points differently, and headers that only look alike."""

import numpy as np
import pytest

from gpudecode.grib.geometry import Projected
from gpudecode.grib.grid import parse_grid
from gpudecode.grib.grids_of_format_1 import grid_in_format_1
from gpudecode.grib.same_points import reversed_axes, same_points, with_winds_of
from tests.support import grids as g
from tests.support import messages as m

ZEROS = m.earth(6, (0, 0), (0, 0), (0, 0))
GLOBAL = (g.N4[0], 0), (-g.N4[0], 348.75)
PLACES = [(35, 139), (43, 141), (26, 127), (34, 135)]


def lfm(first=(42.757018, 110.994015), parallels=(60, 30), origin=30, metres=1000, radius=6371000):
    return m.conic(2601, 3161, first, origin, 140, metres, parallels, 0, shape=m.earth(1, (0, radius)))


def with_disc_of(columns):
    return m.patched(g.space_view(), 47, m.number(columns, 4))


SAME = {
    "zeros for unused octets": (m.latlon(), m.latlon(shape=ZEROS)),
    "another earth under latitudes and longitudes": (m.latlon(), m.latlon(shape=g.WGS84)),
    "increments left out": (m.latlon(), m.patched(m.latlon(steps=(None, None)), 54, b"\0")),
    "another unit": (
        m.latlon(),
        m.patched(m.latlon(3, 4, (120e-6, 390e-6), (114e-6, 399e-6)), 38, m.degrees(1e-6, 3e-6)),
    ),
    "360 apart": (m.latlon(3, 4, (40, -10), (38, -7)), m.latlon(3, 4, (40, 350), (38, 353))),
    "last digit": (m.latlon(3, 4, (40, 130), (39.983333, 130.0375)), m.latlon(3, 4, (40, 130), (39.983334, 130.0375))),
    "alternating": (m.latlon(), m.latlon(scan=0x10)),
    "column-major": (m.latlon(), m.latlon(scan=0x20)),
    "a single point": (m.latlon(1, 1, (40, 130), (40, 130)), m.latlon(1, 1, (40.000001, 130), (40.000001, 130))),
    "a list of even steps": (m.latlon(3, 2, (1, 5), (3, 6), 0x40), g.variable([1, 2, 3], [5, 6])),
    "a rotation that moves nothing": (m.latlon(), m.latlon(pole=(-90, 0))),
    "the radius of shape 6": (g.lambert(), g.lambert(shape=m.earth(1, (0, 6371229)))),
    "a subdomain": (g.lambert(), g.renumbered(g.lambert(), 33, g.SUBDOMAIN)),
    "the flag for winds": (g.lambert(), m.patched(g.lambert(), 46, b"\0")),
    "swapped parallels": (lfm(), lfm(parallels=(30, 60))),
    "another origin of y": (lfm(), lfm(origin=60)),
    "last digit on a map": (lfm(), lfm(first=(42.757019, 110.994014))),
    "a pole among the points": (
        m.latlon(3, 4, (90, 0), (-90, 270), pole=(-40, 10)),
        m.latlon(3, 4, (90, 0), (-90, 270), pole=(-40.000001, 10)),
    ),
    "reduced": (g.reduced(*GLOBAL, g.FULL_CIRCLES), g.reduced((73.799, 0), (-73.799, 348.75), g.FULL_CIRCLES)),
    "space view, cut": (g.space_view(), g.space_view(nadir=(24.5, 28.5), origin=(5, 7))),
    "HEALPix": (g.healpix(4), m.patched(g.healpix(4), 14, ZEROS)),
    "irregular": (g.irregular((35, -10), (36, 5)), g.irregular((35, 350), (36, 5))),
    "the same UUID": (g.unstructured(), g.unstructured(number=None, shape=0)),
    "the same number": (g.unstructured(uuid=bytes(16)), g.unstructured(uuid=b"\xff" * 16)),
    "unknown but equal": (m.grid(65000, 3, 4), m.grid(65000, 3, 4)),
}
DIFFERENT = {
    "another shape": (m.latlon(), m.latlon(4, 3)),
    "a hundredth of a fine cell": (
        m.latlon(3, 4, (40, 130), (39.98, 130.03)),
        m.latlon(3, 4, (40, 130.0001), (39.98, 130.03)),
    ),
    "a kilometre in a coarse cell": (m.latlon(3, 4, (40, 0), (0, 90)), m.latlon(3, 4, (40.01, 0), (0, 90))),
    "single points": (m.latlon(1, 1, (40, 130), (40, 130)), m.latlon(1, 1, (40.001, 130), (40.001, 130))),
    "half a turn": (m.latlon(3, 4, (40, 0), (38, 270)), m.latlon(3, 4, (40, -180), (38, 90))),
    "Gaussian and even rows": (m.latlon(8, 2, *GLOBAL, gaussian=4), m.latlon(8, 2, *GLOBAL)),
    "staggered": (g.lambert(), g.lambert(scan=0x4C)),
    "staggered in other rows": (g.lambert(scan=0x44), g.lambert(scan=0x48)),
    "another earth under a map": (lfm(), lfm(radius=6371229)),
    "a centimetre a step": (lfm(), m.patched(lfm(), 55, m.number(1_000_010, 4))),
    "another projection": (g.lambert(), g.renumbered(g.lambert(), 31)),
    "one column of many": (
        g.variable([1, 2], range(100), pole=(-40, 10)),
        g.variable([1, 2], [0, 1.2, *range(2, 100)], pole=(-40, 10)),
    ),
    "two rows' lengths": (g.reduced(*GLOBAL, g.FULL_CIRCLES), g.reduced(*GLOBAL, [20, 28, 24, 32, 32, 28, 24, 20])),
    "the size of the disc": (g.space_view(), with_disc_of(37)),
    "nothing but space": (g.space_view((2, 2)), g.space_view((2, 2), nadir=(20, 22))),
    "HEALPix in two orders": (g.healpix(4), g.healpix(4, nested=True)),
    "one listed point": (g.irregular(*PLACES), g.irregular(PLACES[0], (43, 141.01), *PLACES[2:])),
    "another UUID": (g.unstructured(), g.unstructured(uuid=b"fedcba9876543210")),
    "vertices and centres": (g.unstructured(), g.unstructured(set_of_points=2)),
    "no name": (g.unstructured(0, bytes(16)), g.unstructured(0, bytes(16), shape=0)),
    "unknown": (m.grid(65000, 3, 4), m.grid(65000, 3, 4, shape=ZEROS)),
    "one unlocated": (g.lambert(), g.lambert(shape=m.earth(1))),
}


@pytest.mark.parametrize("name", SAME)
def test_two_spellings_are_the_same_points(name):
    one, other = map(parse_grid, SAME[name])
    assert same_points(one, other)
    assert same_points(other, one)


@pytest.mark.parametrize("name", DIFFERENT)
def test_grids_that_differ_fit_in_no_direction(name):
    one, other = map(parse_grid, DIFFERENT[name])
    assert reversed_axes(one, other) is None
    assert reversed_axes(other, one) is None


@pytest.mark.parametrize(("scan", "axes"), [(0x00, (0,)), (0xC0, (1,)), (0x80, (0, 1))])
@pytest.mark.parametrize(
    "make",
    [
        lambda first, last, scan: m.latlon(5, 7, first, last, scan),
        lambda first, last, scan: m.conic(5, 7, first, 30, 140, 300_000, (60, 30), scan),
    ],
    ids=["latlon", "lambert"],
)
def test_a_grid_from_another_corner_fits_when_flipped(make, scan, axes):
    section = make((20, 150), (24, 156), 0x40)
    flipped = np.flip(g.positions(section).T.reshape(5, 7, 2), axes)
    one, other = parse_grid(section), parse_grid(make(flipped[0, 0], flipped[-1, -1], scan))
    assert reversed_axes(one, other) == axes
    assert not same_points(one, other)


def test_a_reversed_list_of_points_fits_when_flipped():
    assert reversed_axes(parse_grid(g.irregular(*PLACES)), parse_grid(g.irregular(*PLACES[::-1]))) == (0,)


def test_a_grid_that_format_1_laid_out_as_a_list_does_not_fit_its_rows():
    section = g.renumbered(g.lambert(), 33, g.SUBDOMAIN)
    assert not same_points(grid_in_format_1(section), parse_grid(section))


def test_few_points_of_a_large_grid_are_projected(monkeypatch):
    projected = []
    places = Projected.places
    monkeypatch.setattr(Projected, "places", lambda self, y, x: projected.append(y.size) or places(self, y, x))
    assert same_points(parse_grid(lfm(origin=45)), parse_grid(lfm(origin=50)))
    assert 0 < sum(projected) < 2601 * 3161 / 100


@pytest.mark.parametrize("section", [g.lambert(), g.azimuthal(), m.latlon(pole=(-40, 10)), g.space_view(), g.rap()])
def test_a_section_takes_the_flag_for_winds_of_any_template(section):
    along_the_grid = with_winds_of(section, g.lambert())
    east_and_north = with_winds_of(section, m.latlon())
    assert g.geometry(along_the_grid).winds_follow_grid
    assert not g.geometry(east_and_north).winds_follow_grid
    assert section in (along_the_grid, east_and_north)
    assert (int.from_bytes(along_the_grid) ^ int.from_bytes(east_and_north)).bit_count() == 1


def test_a_template_without_the_flag_for_winds_neither_gives_nor_takes_it():
    assert with_winds_of(g.lambert(), g.unstructured()) == g.lambert()
    assert with_winds_of(g.unstructured(), g.lambert()) == g.unstructured()
