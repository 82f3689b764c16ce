"""Template 3.90: the picture that a geostationary satellite takes, in equal steps of its two scanning angles."""

import math

import numpy as np

from gpudecode.grib.coordinates.axes import degrees, distinct, rows_and_columns
from gpudecode.grib.coordinates.projection import earth_to_project, projection
from gpudecode.grib.coordinates.unlocated import require, unsupported
from gpudecode.grib.earth import Earth
from gpudecode.grib.geometry import Axis, Floats, Geometry, SpaceView
from gpudecode.grib.grid import NORTHWARD, WESTWARD, Grid, has_wind_flag
from gpudecode.grib.octets import is_missing, signed, unsigned

_HORIZON_POINTS = 20_000  # about one for each point around the largest discs
_JUST_IN_SIGHT = 1.001  # brings the horizon a little nearer to the satellite


def space_view(grid: Grid) -> Geometry:
    section = grid.section
    rows, columns = rows_and_columns(grid)
    if is_missing(section, 69, 4):
        raise unsupported("a view from an infinite distance")
    if signed(section, 39, 4) != 0:
        raise unsupported("a view from a satellite that is not above the equator")
    if signed(section, 65, 4) != 0 and not is_missing(section, 65, 4):
        raise unsupported(f"a view that is turned by {degrees(section, 65):g} degrees")
    distance_radii = unsigned(section, 69, 4) / 1e6  # from the earth's centre
    require(distance_radii > _JUST_IN_SIGHT, "its satellite is not above the ground")
    columns_across_disc = unsigned(section, 48, 4)
    rows_across_disc = unsigned(section, 52, 4)
    require(columns_across_disc and rows_across_disc, "the earth's disc has no size in it")

    earth, assumptions = earth_to_project(section)
    disc_radians = 2 * math.asin(1 / distance_radii)
    x_step = disc_radians / columns_across_disc
    y_step = disc_radians * earth.minor / earth.major / rows_across_disc
    # The point below the satellite is counted in the whole picture, from which this one may be cut.
    nadir_column = signed(section, 56, 4) / 1e3 - signed(section, 73, 4)
    nadir_row = signed(section, 60, 4) / 1e3 - signed(section, 77, 4)
    x = (np.arange(columns) - nadir_column) * (-x_step if grid.scan_mode & WESTWARD else x_step)
    y = (np.arange(rows) - nadir_row) * (y_step if grid.scan_mode & NORTHWARD else -y_step)
    require(max(abs(x).max(), abs(y).max()) < math.pi / 2, "its satellite looks away from the earth")

    # PROJ's x and y are the angles times the height. With the height as their unit, they are CF's radians.
    height_m = (distance_radii - 1) * earth.major
    meridian = degrees(section, 43)
    view = projection({"proj": "geos", "h": height_m, "lon_0": meridian, "sweep": "y", "to_meter": height_m}, earth)
    axes = (
        Axis("y", distinct(y), {"standard_name": "projection_y_angular_coordinate", "units": "radian"}),
        Axis("x", distinct(x), {"standard_name": "projection_x_angular_coordinate", "units": "radian"}),
    )
    horizon = _horizon(earth, distance_radii, meridian)
    return SpaceView(axes, view.crs, has_wind_flag(section), view.transformer, assumptions=assumptions, horizon=horizon)


def _horizon(earth: Earth, distance_radii: float, meridian: float) -> tuple[Floats, Floats]:
    """The latitudes and longitudes of places all around the edge of what the satellite sees.

    With the earth scaled to a unit sphere, lines of sight touch it in a circle, 1 / distance from the centre.
    """
    towards_satellite = _JUST_IN_SIGHT / distance_radii
    radius = math.sqrt(1 - towards_satellite**2)
    around = np.linspace(0, 2 * math.pi, _HORIZON_POINTS)
    eastward = radius * np.cos(around)
    northward = radius * np.sin(around)
    latitude = np.arctan2(northward * earth.major / earth.minor, np.hypot(towards_satellite, eastward))
    return np.degrees(latitude), meridian + np.degrees(np.arctan2(eastward, towards_satellite))
