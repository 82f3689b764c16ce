"""Grids of latitude and longitude on a sphere whose poles have been moved."""

import math
import struct
from contextlib import suppress

import numpy as np

from gpudecode.grib.coordinates.axes import (
    angle,
    evenly,
    latitudes,
    listed_axes,
    longitudes,
    require_scan_directions,
    rows_and_columns,
)
from gpudecode.grib.coordinates.geographic import reduced, require_no_stretching
from gpudecode.grib.coordinates.projection import Projection, projection
from gpudecode.grib.coordinates.unlocated import UnlocatedError, not_in_file, require
from gpudecode.grib.earth import Earth, geographic_crs, parse_earth
from gpudecode.grib.geometry import Axis, Floats, Geometry, Projected, Scattered
from gpudecode.grib.grid import Grid, has_wind_flag
from gpudecode.grib.octets import is_missing, signed

_DEFAULT_RADIUS_M = 6371229.0
_ROTATION_OCTETS = 12  # the southern pole's latitude and longitude, and the turn about it
_NCEP_LENGTH_WITH_LAST_POINT = 80
_STEP_ROUNDING = 0.01  # of a step


def rotated(grid: Grid, template_length: int = 84) -> Geometry:
    """Templates 3.1 and 3.41."""
    if len(grid.shape) == 1:
        return _rotated_reduced(grid, template_length)
    rows, columns = grid.shape
    return _about_stated_pole(grid, latitudes(grid, rows), longitudes(grid, columns), pole_octet=73)


def stretched_rotated(grid: Grid) -> Geometry:
    """Templates 3.3 and 3.43, if they stretch nothing."""
    require_no_stretching(grid.section, 85)
    return rotated(grid, template_length=96)


def variable_rotated(grid: Grid) -> Geometry:
    """Template 3.5. WMO puts the rotation before the lists of columns and rows, and ecCodes after them."""
    rows, columns = rows_and_columns(grid)
    after_lists = 49 + 4 * (columns + rows)
    require(len(grid.section) >= after_lists - 1 + _ROTATION_OCTETS, "it lists too few latitudes and longitudes")
    readings = []
    for pole_octet, lists_octet in ((49, 49 + _ROTATION_OCTETS), (after_lists, 49)):
        with suppress(UnlocatedError):
            readings.append(_about_stated_pole(grid, *listed_axes(grid, lists_octet), pole_octet))
    require(readings, "its latitudes or longitudes are impossible or out of order")
    if len(readings) > 1:
        raise not_in_file("its rotation may stand before or after its lists of longitudes and latitudes")
    return readings[0]


def ncep_rotated(grid: Grid) -> Geometry:
    """Template 3.32769, which gives the true places of its first point, its centre and mostly its last point.

    The increments are not used: RAP's are in billionths of a degree, and wrong in the fifth digit.
    """
    section = grid.section
    rows, columns = rows_and_columns(grid)
    centre_latitude = angle(section, 56)
    require(abs(centre_latitude) <= 90, f"its centre is at latitude {centre_latitude:g}")
    rotation = _rotation(section, south_latitude=centre_latitude - 90, south_longitude=angle(section, 60), turn=0)
    first_x, first_y = rotation.transformer.transform(angle(section, 51), angle(section, 47))
    has_last_point = len(section) >= _NCEP_LENGTH_WITH_LAST_POINT and not is_missing(section, 73, 8)
    if has_last_point:
        last_x, last_y = rotation.transformer.transform(angle(section, 77), angle(section, 73))
    else:
        last_x = -first_x
        last_y = -first_y
    require(np.isfinite([first_x, first_y, last_x, last_y]).all(), "its first or last point is not on the earth")
    y = evenly(first_y, last_y, rows)
    x = evenly(first_x, last_x, columns)
    require_scan_directions(grid, y, x)
    if not has_last_point:
        is_centred = _has_ncep_step(x, section, 64) and _has_ncep_step(y, section, 68)
        require(is_centred, "its increments do not lead from its first point to its centre")
    return _projected(grid, y, x, rotation)


def _has_ncep_step(axis: Floats, section: bytes, octet: int) -> bool:
    """Whether the increment in this octet is the axis's, in the section's unit or in a thousandth of it."""
    if axis.size == 1 or is_missing(section, octet, 4):
        return True
    stated = angle(section, octet)
    return any(math.isclose(abs(axis[1] - axis[0]), step, rel_tol=_STEP_ROUNDING) for step in (stated, stated / 1000))


def _rotated_reduced(grid: Grid, template_length: int) -> Geometry:
    unrotated = reduced(grid, template_length)
    extent = unrotated.extent()
    frame = _about_stated_pole(grid, *extent, pole_octet=73)
    return Scattered(
        unrotated.axes,
        geographic_crs(grid.section),
        frame.winds_follow_grid,
        assumptions=frame.assumptions,
        place=lambda points: frame.places(*unrotated.positions(points)),
        telling_points=unrotated.landmarks(),
        frame=frame,
    )


def _about_stated_pole(grid: Grid, y: Floats, x: Floats, pole_octet: int) -> Projected:
    section = grid.section
    turn = _turn(section, pole_octet + 8)
    rotation = _rotation(section, angle(section, pole_octet), angle(section, pole_octet + 4), turn)
    if turn == 0:
        return _projected(grid, y, x, rotation)
    assumption = (
        f"the angle of rotation, {turn:g} degrees, is taken about the grid's own pole, as WMO defines it; "
        "ecCodes and wgrib2 each turn about another axis"
    )
    return _projected(grid, y, x, rotation, (assumption,))


def _turn(section: bytes, octet: int) -> float:
    """Read the angle of rotation, in degrees.

    ecCodes writes a float, and wgrib2 an integer like the other angles. No sensible angle looks like both.
    """
    if is_missing(section, octet, 4) or signed(section, octet, 4) == 0:
        return 0
    as_integer = angle(section, octet)
    if abs(as_integer) <= 360:
        return as_integer
    as_float: float = struct.unpack_from(">f", section, octet - 1)[0]
    require(abs(as_float) <= 360, "its angle of rotation is more than a full circle")
    return as_float


def _rotation(section: bytes, south_latitude: float, south_longitude: float, turn: float) -> Projection:
    """Move the southern pole to this place, and then turn the meridians eastward about the new axis."""
    poles = {"o_proj": "longlat", "o_lat_p": -south_latitude, "o_lon_p": -turn, "lon_0": south_longitude}
    # The rotation is that of a sphere, whatever the shape.
    earth = parse_earth(section)
    radius = earth.major if earth else _DEFAULT_RADIUS_M
    return projection({"proj": "ob_tran", **poles}, Earth(radius, radius))


def _projected(grid: Grid, y: Floats, x: Floats, rotation: Projection, assumptions: tuple[str, ...] = ()) -> Projected:
    axes = (
        Axis("y", y, {"standard_name": "grid_latitude", "units": "degrees"}),
        Axis("x", x, {"standard_name": "grid_longitude", "units": "degrees"}),
    )
    return Projected(axes, rotation.crs, has_wind_flag(grid.section), rotation.transformer, assumptions=assumptions)
