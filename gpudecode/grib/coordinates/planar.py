"""Grids that are evenly spaced, in metres, on a map projection."""

import math
import struct
from dataclasses import replace
from typing import Any

import numpy as np

from gpudecode.grib.coordinates.axes import degrees, distinct, evenly, require_scan_directions, rows_and_columns
from gpudecode.grib.coordinates.projection import Projection, earth_to_project, projection
from gpudecode.grib.coordinates.unlocated import not_in_file, require, unsupported
from gpudecode.grib.geometry import Axis, Floats, Geometry, Projected
from gpudecode.grib.grid import NORTHWARD, WESTWARD, Grid, has_wind_flag
from gpudecode.grib.octets import is_missing, signed, unsigned

_SOUTH_POLE_ON_PLANE = 0x80  # flag table 3.5
_MAX_ORIENTATION = 90  # degrees between the rows of a Mercator grid and the equator
_CENTIMETRES_A_METRE = 100
_STEP_ROUNDING = 0.01  # of a step


def mercator(grid: Grid) -> Geometry:
    """Templates 3.10 and 3.13, if the rows run along the parallels."""
    section = grid.section
    _, columns = rows_and_columns(grid)
    true_latitude = degrees(section, 48)
    require(abs(true_latitude) < 90, f"its scale is true at latitude {true_latitude:g}")
    # The central meridian goes through the middle, so that the seam of the map misses the grid.
    width_mm = (columns - 1) * unsigned(section, 65, 4)
    half_width_m = width_mm / 2e3
    parallel_radius_m = 6371e3 * np.cos(np.radians(true_latitude))
    half_span = np.degrees(half_width_m / parallel_radius_m)
    middle = degrees(section, 43) + (-half_span if grid.scan_mode & WESTWARD else half_span)
    parameters = {"proj": "merc", "lat_ts": true_latitude, "lon_0": round(float(middle), 1)}
    upright = _from_first_point(grid, parameters, spacing_octet=65)

    # Writers put other things where the angle of the rows belongs, such as a meridian. The last point tells.
    orientation = 0 if is_missing(section, 61, 4) else degrees(section, 61)
    if orientation == 0 or _ends_unturned(upright, section, orientation):
        return upright
    if 0 < orientation <= _MAX_ORIENTATION:
        raise unsupported(f"a Mercator grid whose rows are turned by {orientation:g} degrees")
    assumption = f"the rows' angle to the equator, {orientation:g} degrees, is impossible, and taken as 0"
    return replace(upright, assumptions=(*upright.assumptions, assumption))


def transverse_mercator(grid: Grid) -> Geometry:
    """Template 3.12, which gives its first and last points on the map, in centimetres."""
    section = grid.section
    rows, columns = rows_and_columns(grid)

    def metres(octet: int) -> float:
        return signed(section, octet, 4) / _CENTIMETRES_A_METRE

    def axis(first_octet: int, last_octet: int, step_octet: int, count: int) -> Floats:
        values = evenly(metres(first_octet), metres(last_octet), count)
        if count > 1 and not is_missing(section, step_octet, 4):
            fits = math.isclose(abs(values[1] - values[0]), metres(step_octet), rel_tol=_STEP_ROUNDING)
            require(fits, "its increments do not lead from its first point to its last")
        return values

    (scale,) = struct.unpack_from(">f", section, 47)
    require(0 < scale < math.inf, f"its scale factor is {scale:g}")
    origin = {"lat_0": degrees(section, 39), "lon_0": degrees(section, 43), "x_0": metres(52), "y_0": metres(56)}
    x = axis(69, 77, 61, columns)
    y = axis(73, 81, 65, rows)
    require_scan_directions(grid, y, x)
    earth, assumptions = earth_to_project(section)
    written_scale = float(str(np.float32(scale)))  # 0.9996, not the 0.99959999 that 32 bits make of it
    return _projected(grid, y, x, projection({"proj": "tmerc", "k": written_scale, **origin}, earth), assumptions)


def polar_stereographic(grid: Grid) -> Geometry:
    """Templates 3.20 and 3.23."""
    section = grid.section
    stated_latitude = degrees(section, 48)
    is_southern = unsigned(section, 64) & _SOUTH_POLE_ON_PLANE or stated_latitude < 0  # writers set either
    pole = -90 if is_southern else 90
    true_latitude = float(np.copysign(stated_latitude, pole))
    require(abs(true_latitude) <= 90, f"its scale is true at latitude {stated_latitude:g}")
    parameters = {"proj": "stere", "lat_0": pole, "lat_ts": true_latitude, "lon_0": degrees(section, 52)}
    return _from_first_point(grid, parameters, spacing_octet=56)


def lambert_conformal(grid: Grid) -> Geometry:
    """Templates 3.30 and 3.33."""
    return _conic(grid, "lcc")


def albers(grid: Grid) -> Geometry:
    """Template 3.31."""
    return _conic(grid, "aea")


def lambert_azimuthal(grid: Grid) -> Geometry:
    """Template 3.140."""
    parameters = {"proj": "laea", "lat_0": degrees(grid.section, 47), "lon_0": degrees(grid.section, 51)}
    return _from_first_point(grid, parameters, spacing_octet=56)


def _conic(grid: Grid, name: str) -> Geometry:
    octets = {"lat_0": 48, "lon_0": 52, "lat_1": 66, "lat_2": 70}
    parameters = {parameter: degrees(grid.section, octet) for parameter, octet in octets.items()}
    if not abs(parameters["lat_0"]) < 90:  # LaD only sets the origin of y
        parameters["lat_0"] = parameters["lat_1"]
    return _from_first_point(grid, {"proj": name, **parameters}, spacing_octet=56)


def _from_first_point(grid: Grid, parameters: dict[str, Any], spacing_octet: int) -> Projected:
    """Lay out a grid from its first point, in octets 39-46. The scan mode says which way the others lie."""
    section = grid.section
    rows, columns = rows_and_columns(grid)
    earth, assumptions = earth_to_project(section)
    on_map = projection(parameters, earth)
    first_x, first_y = on_map.transformer.transform(degrees(section, 43), degrees(section, 39))
    require(np.isfinite([first_x, first_y]).all(), "its first point is not on its map")
    x_step = _spacing_m(section, spacing_octet)
    y_step = _spacing_m(section, spacing_octet + 4)
    y = first_y + np.arange(rows) * (y_step if grid.scan_mode & NORTHWARD else -y_step)
    x = first_x + np.arange(columns) * (-x_step if grid.scan_mode & WESTWARD else x_step)
    return _projected(grid, distinct(y), distinct(x), on_map, assumptions)


def _projected(grid: Grid, y: Floats, x: Floats, on_map: Projection, assumptions: tuple[str, ...]) -> Projected:
    axes = (
        Axis("y", y, {"standard_name": "projection_y_coordinate", "units": "m"}),
        Axis("x", x, {"standard_name": "projection_x_coordinate", "units": "m"}),
    )
    return Projected(axes, on_map.crs, has_wind_flag(grid.section), on_map.transformer, assumptions=assumptions)


def _spacing_m(section: bytes, octet: int) -> float:
    if is_missing(section, octet, 4):
        raise not_in_file("it leaves out the distance between them")
    return abs(signed(section, octet, 4)) / 1e3


def _ends_unturned(upright: Projected, section: bytes, orientation: float) -> bool:
    """Whether a Mercator grid's stated last point is nearer to the upright grid's than to the turned one's."""
    y, x = (axis.values for axis in upright.axes)
    last_x, last_y = upright.transformer.transform(degrees(section, 56), degrees(section, 52))
    miss = math.hypot(last_x - x[-1], last_y - y[-1])
    diagonal = math.hypot(x[-1] - x[0], y[-1] - y[0])
    moved_by_turning = 2 * diagonal * abs(math.sin(math.radians(orientation) / 2))
    return miss <= moved_by_turning / 2
