"""Grids that ecCodes does not locate, or not rightly, against formulas and published figures."""

import struct

import numpy as np
import pytest

from gpudecode.grib.grid import parse_grid
from tests.support import grids as g
from tests.support import messages as m
from tests.support.grids import geometry, positions
from tests.support.reference import assert_same_places

RADIUS = 6371229


def unrotated(latitude, longitude, pole, turn=0):
    """True places, by WMO's three turns of the sphere, undone one after the other on unit vectors."""
    north, east = np.radians(latitude), np.radians(np.add(longitude, turn))
    x, y, z = np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)
    tilt = np.radians(90 + pole[0])
    tilted_x = x * np.cos(tilt) - z * np.sin(tilt)
    tilted_z = x * np.sin(tilt) + z * np.cos(tilt)
    return np.degrees(np.arcsin(tilted_z)), np.degrees(np.arctan2(y, tilted_x)) + pole[1]


def test_albers_follows_the_formulas_of_snyder():
    first, second = np.radians([29.5, 45.5])
    cone = (np.sin(first) + np.sin(second)) / 2
    latitude, longitude = np.radians(positions(g.albers()))
    distance = RADIUS * np.sqrt(np.cos(first) ** 2 + 2 * cone * (np.sin(first) - np.sin(latitude))) / cone
    bearing = cone * (longitude - np.radians(264 - 360))
    x, y = distance * np.sin(bearing), -distance * np.cos(bearing)
    np.testing.assert_allclose([y - y[0], x - x[0]], 300_000 * np.indices((5, 7)).reshape(2, -1), atol=0.01)
    assert_same_places(positions(g.albers())[:, :1], ([22], [240]), 1e-9)


def test_transverse_mercator_gives_the_worked_example_of_the_ordnance_survey():
    found = positions(g.transverse_mercator(first=(651409.903 - 3000, 313177.270 - 2000)))[:, -1:]
    assert_same_places(found, ([52 + 39 / 60 + 27.2531 / 3600], [1 + 43 / 60 + 4.5177 / 3600]), 1e-6)


@pytest.mark.parametrize("written", [m.degrees(15), struct.pack(">f", 15)], ids=["as wgrib2", "as ecCodes"])
def test_an_angle_of_rotation_turns_the_grid_about_its_own_pole(written):
    section = m.patched(m.latlon(pole=(-40, 10)), 80, written)
    assert_same_places(positions(section), unrotated(*positions(m.latlon()), (-40, 10), turn=15), 1e-9)
    (assumption,) = geometry(section).assumptions
    assert "15 degrees" in assumption


def test_a_missing_angle_of_rotation_is_none():
    section = m.latlon(pole=(-40, 10))
    assert_same_places(positions(m.patched(section, 80, m.degrees(None))), positions(section), 0)


@pytest.mark.parametrize(
    ("plain", "template"),
    [
        (m.latlon(8, 16, (g.N4[0], 0), (-g.N4[0], 337.5), gaussian=4), 41),
        (m.latlon(3, None, (40, 10), (38, 20), points=12, row_lengths=[3, 4, 5]), 1),
    ],
    ids=["Gaussian", "reduced"],
)
def test_any_grid_of_latitudes_and_longitudes_may_be_rotated(plain, template):
    section = g.renumbered(plain, template, m.degrees(-40, 10, 0), at=72)
    assert_same_places(positions(section), unrotated(*positions(plain), (-40, 10)), 1e-9)


def test_variable_resolution_has_the_listed_axes_across_the_prime_meridian():
    latitude, longitude = geometry(g.variable([-1, 2, 2.5], [357, 359.5, 0, 4])).axes
    assert (latitude.values.tolist(), longitude.values.tolist()) == ([-1, 2, 2.5], [-3, -0.5, 0, 4])


@pytest.mark.parametrize("pole_last", [False, True], ids=["as WMO", "as ecCodes"])
def test_variable_resolution_may_be_rotated(pole_last):
    lists = [-1, 2, 2.5], [357, 359.5, 0, 4]
    expected = unrotated(*positions(g.variable(*lists)), (-37.5, 357.5))
    assert_same_places(positions(g.variable(*lists, (-37.5, 357.5), pole_last)), expected, 1e-9)


def test_the_grid_of_rap_has_its_stated_corners_and_square_cells():
    found = geometry(g.rap())
    corners = found.positions(np.array([0, 834 * 953 - 1]))
    assert_same_places(corners, ([-10.590603, 46.591976], [220.914154, 22.661009]), 1e-8)
    for axis in found.axes:
        np.testing.assert_allclose(np.diff(axis.values), np.degrees(13545.087 / 6370e3), atol=1e-6)  # WRF's step
    assert found.winds_follow_grid


@pytest.mark.parametrize("steps", [(2, 1), (2000, 1000), (None, None)])
def test_an_ncep_grid_without_its_last_point_lies_around_its_centre(steps):
    expected = np.array(unrotated(*positions(m.latlon(3, 5, (-1, -4), (1, 4), 0x40)), (-36, 254)))
    assert_same_places(positions(g.ncep_rotated(3, 5, expected[:, 0], (54, 254), steps=steps)), expected, 3e-6)


def test_an_irregular_grid_has_the_listed_points():
    places = [(35.5, 139.25), (-33.9, 18.4), (40.7, -74)]
    assert positions(g.irregular(*places)).T.tolist() == [list(place) for place in places]


@pytest.mark.parametrize(("scan", "axes", "nadir"), [(0x40, (1,), (12, 28)), (0x80, (2,), (27, 15))])
def test_a_space_view_covers_the_same_places_from_any_corner(scan, axes, nadir):
    expected = np.flip(positions(g.space_view(nadir=(12, 15))).reshape(2, 44, 40), axes).reshape(2, -1)
    np.testing.assert_allclose(positions(g.space_view(scan=scan, nadir=nadir)), expected, atol=1e-9)


@pytest.mark.parametrize("shape", [m.SPHERE, g.WGS84], ids=["sphere", "ellipsoid"])
def test_a_place_behind_the_horizon_is_not_in_a_space_view(shape):
    rows, columns = geometry(g.space_view(shape=shape)).locate(np.zeros(3), np.array([140.7, -39.3, 40]))
    np.testing.assert_allclose([rows, columns], [[21.5, np.nan, np.nan], [19.5, np.nan, np.nan]])


@pytest.mark.parametrize(
    ("flags", "shape", "latitudes", "odd", "even"),
    [
        (0x01, (3, 4), [40, 39, 38], [130, 131, 132, 133], [130, 131, 132, 133]),
        (0x02, (3, 4), [39.5, 38.5, 37.5], [130, 131, 132, 133], [130, 131, 132, 133]),
        (0x0C, (3, 4), [40, 39, 38], [130.5, 131.5, 132.5, 133.5], [130.5, 131.5, 132.5, 133.5]),
        (0x0F, (2, 3), [39.5, 38.5], [130.5, 131.5, 132.5], [130.5, 131.5, 132.5]),
        (0x04, (3, 4), [40, 39, 38], [130, 131, 132, 133], [130.5, 131.5, 132.5, 133.5]),
        (0x08, (3, 4), [40, 39, 38], [130.5, 131.5, 132.5, 133.5], [130, 131, 132, 133]),
        (0x05, (11,), [40, 39, 38], [130, 131, 132, 133], [130.5, 131.5, 132.5]),
        (0x09, (10,), [40, 39, 38], [130.5, 131.5, 132.5], [130, 131, 132, 133]),
    ],
)
def test_staggered_points_lie_half_a_step_on(flags, shape, latitudes, odd, even):
    expected = [[north, east] for north, row in zip(latitudes, [odd, even, odd], strict=False) for east in row]
    section = m.latlon(scan=flags, points=len(expected))
    assert parse_grid(section).shape == geometry(section).shape == shape
    assert positions(section).T.tolist() == expected


def test_staggered_points_on_a_map_are_those_of_a_grid_twice_as_fine():
    fine = positions(m.conic(10, 14, (20, 238), 38.5, 262.5, 150_000, (38.5, 38.5), 0xC0)).reshape(2, 10, 14)
    assert_same_places(positions(g.lambert(scan=0xCE)), fine[:, 1::2, 1::2].reshape(2, -1), 1e-9)
    interleaved = positions(g.lambert(scan=0xC4)).reshape(2, 5, 7)
    assert_same_places(interleaved[:, 0::2], fine[:, 0::4, 0::2], 1e-9)
    assert_same_places(interleaved[:, 1::2], fine[:, 2::4, 1::2], 1e-9)
    assert geometry(g.lambert(scan=0xC4)).winds_follow_grid


def test_an_unknown_earth_is_the_sphere_that_wgrib2_takes_and_says_so():
    section = g.lambert(shape=m.earth(255))
    assert_same_places(positions(section), positions(g.lambert(shape=m.earth(0))), 0)
    (assumption,) = geometry(section).assumptions
    assert "6,367,470 m" in assumption


@pytest.mark.parametrize(
    ("angle", "last", "assumptions"), [(295, (19.644, 203.742), 0), (20, (19.644, 203.742), 0), (295, (0, 0), 1)]
)
def test_a_mercator_grid_is_upright_if_its_last_point_says_so_or_its_angle_is_impossible(angle, last, assumptions):
    upright = m.mercator(5, 7, (16, 198), last, 20, 100_000)
    section = m.patched(upright, 60, m.degrees(angle))
    assert_same_places(positions(section), positions(upright), 0)
    assert len(geometry(section).assumptions) == assumptions


def test_a_scan_mode_that_healpix_cannot_have_is_named():
    assert geometry(g.healpix(2)).assumptions == ()
    (assumption,) = geometry(g.healpix(2, scan=0x40)).assumptions
    assert "scan mode 64" in assumption
