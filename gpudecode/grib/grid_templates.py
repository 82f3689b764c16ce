"""The grid templates that give coordinates, each under its WMO number."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

from gpudecode.grib.earth import Earth, parse_earth
from gpudecode.grib.geometry import LATITUDE, LONGITUDE, Axis, Floats, Geometry, LatLon, Projected, Reduced
from gpudecode.grib.grid import ALTERNATING, COLUMN_MAJOR, NORTHWARD, STAGGERED, WESTWARD, Grid
from gpudecode.grib.octets import is_missing, signed, unsigned

_GAUSSIAN = 40  # code table 3.1
_MAX_GAUSSIAN_NUMBER = 8000  # parallels between a pole and the equator
_NEWTON_STEPS = 4
_WINDS_FOLLOW_GRID = 0x08  # flag table 3.3
_SOUTH_POLE_ON_PLANE = 0x80  # flag table 3.5
_ROW_LENGTHS_OFFSET = 72  # a reduced grid lists them after its template
_ROUNDING = 1e-3  # of a step, by which the file's rounded longitudes may miss a point
_MAX_LATITUDE = 90.001  # rounding may put a pole just past 90
_DEFAULT_RADIUS_M = 6371229.0


class _UnlocatedError(Exception):
    """The section does not say enough, or contradicts itself."""


@lru_cache(maxsize=16)
def geometry_of(grid: Grid) -> Geometry:
    """The grid's coordinates, or its indices where the file does not tell where it lies."""
    if grid.template in _TEMPLATES and not grid.scan_mode & STAGGERED:
        try:
            return _TEMPLATES[grid.template](grid)
        except _UnlocatedError:
            pass
    names = ("y", "x") if len(grid.shape) == 2 else ("point",)
    sizes = zip(names, grid.shape, strict=True)
    return Geometry(tuple(Axis(name, np.arange(size, dtype=np.int32), {}) for name, size in sizes))


def _latitude_longitude(grid: Grid) -> Geometry:
    """Templates 3.0 and 3.40: rows along parallels, evenly spaced or Gaussian."""
    earth = parse_earth(grid.section)
    crs = earth.geographic_crs if earth else {"grid_mapping_name": "latitude_longitude"}
    if len(grid.shape) == 1:
        return _reduced(grid, crs)
    rows, columns = grid.shape
    latitudes = _latitudes(grid, rows)
    longitudes = _longitudes(grid, columns)
    return LatLon((Axis("latitude", latitudes, LATITUDE), Axis("longitude", longitudes, LONGITUDE)), crs)


def _reduced(grid: Grid, crs: dict[str, Any]) -> Geometry:
    """Templates 3.0 and 3.40 when each row has its own number of points."""
    section = grid.section
    count_octets = unsigned(section, 11)
    rows = unsigned(section, 35, 4)
    _require(count_octets in (1, 2, 4) and rows > 0)
    _require(len(section) == _ROW_LENGTHS_OFFSET + rows * count_octets)
    _require(not grid.scan_mode & (WESTWARD | COLUMN_MAJOR | ALTERNATING))
    counts = np.frombuffer(section, f">u{count_octets}", offset=_ROW_LENGTHS_OFFSET).astype(np.int64)
    first, last = _longitudes(grid, 2)
    spacing = 360 / np.maximum(counts, 1)
    starts = np.full(rows, first)
    if counts.sum() != grid.points:  # whole circles are listed, and the region is cut from them
        starts = np.ceil(first / spacing - _ROUNDING) * spacing
        steps_to_last = np.floor((last - starts) / spacing + _ROUNDING).astype(np.int64)
        counts = np.clip(steps_to_last + 1, 0, counts)
        _require(counts.sum() == grid.points)
    elif last - first + 1.5 * spacing.min() < 360:  # the rows stop short of a whole circle
        spacing = (last - first) / np.maximum(counts - 1, 1)
    latitude = _latitudes(grid, rows).repeat(counts)
    # A point's longitude is its place within its row, times the row's spacing, plus the row's start.
    longitude = np.arange(grid.points, dtype=np.float64)
    longitude -= (np.cumsum(counts) - counts).repeat(counts)
    longitude *= spacing.repeat(counts)
    longitude += starts.repeat(counts)
    axis = Axis("point", np.arange(grid.points, dtype=np.int32), {})
    return Reduced((axis,), crs, latitude=latitude, longitude=longitude)


def _rotated(grid: Grid) -> Geometry:
    """Template 3.1: latitude and longitude on a sphere whose poles have been moved."""
    section = grid.section
    _require(len(grid.shape) == 2)
    _require(signed(section, 81, 4) == 0)  # no turn about the new pole
    rows, columns = grid.shape
    south_latitude = _angle(section, 73)
    south_longitude = _angle(section, 77)
    rotation = {"o_proj": "longlat", "o_lat_p": -south_latitude, "o_lon_p": 0, "lon_0": south_longitude}
    # The rotation is that of a sphere, whatever the shape.
    earth = parse_earth(section)
    radius = earth.major if earth else _DEFAULT_RADIUS_M
    crs, transformer = _projection({"proj": "ob_tran", **rotation}, Earth(radius, radius))
    y = Axis("y", _latitudes(grid, rows), {"standard_name": "grid_latitude", "units": "degrees"})
    x = Axis("x", _longitudes(grid, columns), {"standard_name": "grid_longitude", "units": "degrees"})
    return Projected((y, x), crs, bool(unsigned(section, 55) & _WINDS_FOLLOW_GRID), transformer)


def _mercator(grid: Grid) -> Geometry:
    """Template 3.10, if its rows run along the parallels."""
    section = grid.section
    _require(len(grid.shape) == 2)
    _require(signed(section, 61, 4) == 0 or is_missing(section, 61, 4))  # the angle of the rows to the equator
    true_latitude = _degrees(section, 48)
    _require(abs(true_latitude) < 90)
    # The central meridian goes through the middle, so that the seam of the map misses the grid.
    _, columns = grid.shape
    width_mm = (columns - 1) * unsigned(section, 65, 4)
    half_width_m = width_mm / 2e3
    parallel_radius_m = 6371e3 * np.cos(np.radians(true_latitude))
    half_span = np.degrees(half_width_m / parallel_radius_m)
    middle = _degrees(section, 43) + (-half_span if grid.scan_mode & WESTWARD else half_span)
    parameters = {"proj": "merc", "lat_ts": true_latitude, "lon_0": round(float(middle), 1)}
    return _planar(grid, parameters, spacing_octet=65)


def _polar_stereographic(grid: Grid) -> Geometry:
    """Template 3.20."""
    section = grid.section
    stated_latitude = _degrees(section, 48)
    is_southern = unsigned(section, 64) & _SOUTH_POLE_ON_PLANE or stated_latitude < 0  # writers set either
    pole = -90 if is_southern else 90
    true_latitude = float(np.copysign(stated_latitude, pole))
    _require(abs(true_latitude) <= 90)
    parameters = {"proj": "stere", "lat_0": pole, "lat_ts": true_latitude, "lon_0": _degrees(section, 52)}
    return _planar(grid, parameters, spacing_octet=56)


def _lambert(grid: Grid) -> Geometry:
    """Template 3.30."""
    octets = {"lat_0": 48, "lon_0": 52, "lat_1": 66, "lat_2": 70}
    parameters = {name: _degrees(grid.section, octet) for name, octet in octets.items()}
    if not abs(parameters["lat_0"]) < 90:  # LaD only sets the origin of y
        parameters["lat_0"] = parameters["lat_1"]
    return _planar(grid, {"proj": "lcc", **parameters}, spacing_octet=56)


_TEMPLATES: dict[int, Callable[[Grid], Geometry]] = {
    0: _latitude_longitude,
    1: _rotated,
    10: _mercator,
    20: _polar_stereographic,
    30: _lambert,
    40: _latitude_longitude,
}


def _planar(grid: Grid, parameters: dict[str, Any], spacing_octet: int) -> Geometry:
    """Lay out an evenly spaced grid on a map projection.

    The first point is in octets 39-46, and the scan mode says which way the others lie from it.
    """
    section = grid.section
    earth = parse_earth(section)
    if earth is None or len(grid.shape) != 2:
        raise _UnlocatedError
    crs, transformer = _projection(parameters, earth)
    first_x, first_y = transformer.transform(_degrees(section, 43), _degrees(section, 39))
    _require(np.isfinite([first_x, first_y]).all())
    x_step = _spacing_m(section, spacing_octet)
    y_step = _spacing_m(section, spacing_octet + 4)
    rows, columns = grid.shape
    y = first_y + np.arange(rows) * (y_step if grid.scan_mode & NORTHWARD else -y_step)
    x = first_x + np.arange(columns) * (-x_step if grid.scan_mode & WESTWARD else x_step)
    axes = (
        Axis("y", _distinct(y), {"standard_name": "projection_y_coordinate", "units": "m"}),
        Axis("x", _distinct(x), {"standard_name": "projection_x_coordinate", "units": "m"}),
    )
    return Projected(axes, crs, bool(unsigned(section, 47) & _WINDS_FOLLOW_GRID), transformer)


def _spacing_m(section: bytes, octet: int) -> float:
    _require(not is_missing(section, octet, 4))
    return abs(signed(section, octet, 4)) / 1e3


def _projection(parameters: dict[str, Any], earth: Earth) -> tuple[dict[str, Any], Any]:
    """The attributes of a CF grid mapping, and a transformer from longitude and latitude to x and y."""
    import pyproj

    parameters["lon_0"] = round((parameters["lon_0"] + 180) % 360 - 180, 9)
    try:
        crs = pyproj.CRS.from_dict({**parameters, **earth.proj})
        geographic = pyproj.CRS.from_dict({"proj": "longlat", **earth.proj})
        transformer = pyproj.Transformer.from_crs(geographic, crs, always_xy=True)
    except pyproj.exceptions.ProjError:
        raise _UnlocatedError from None
    mapping = {name: list(value) if isinstance(value, tuple) else value for name, value in crs.to_cf().items()}
    if parameters["proj"] in ("stere", "lcc"):  # CF asks for it, and pyproj may leave it out
        mapping["latitude_of_projection_origin"] = float(parameters["lat_0"])
    return {name: value for name, value in mapping.items() if value != "unknown"}, transformer


def _degrees(section: bytes, octet: int) -> float:
    """Read an angle of a projected grid, which is always in millionths of a degree."""
    return signed(section, octet, 4) / 1e6


def _units_a_degree(section: bytes) -> float:
    basic = unsigned(section, 39, 4)
    subdivisions = unsigned(section, 43, 4)
    ordinary = 0 in (basic, subdivisions) or is_missing(section, 39, 4) or is_missing(section, 43, 4)
    return 1e6 if ordinary else subdivisions / basic


def _angle(section: bytes, octet: int) -> float:
    """Read an angle of a latitude/longitude grid, which may set its own unit, in degrees."""
    return signed(section, octet, 4) / _units_a_degree(section)


def _latitudes(grid: Grid, rows: int) -> Floats:
    section = grid.section
    first = _angle(section, 47)
    last = _angle(section, 56)
    is_gaussian = grid.template == _GAUSSIAN
    if first == last and rows > 1 and not is_gaussian:  # an even number of alternating columns
        direction = 1 if grid.scan_mode & NORTHWARD else -1
        last += _angle(section, 68) * (rows - 1) * direction
    _require(abs(first) <= _MAX_LATITUDE and abs(last) <= _MAX_LATITUDE)
    _require(rows == 1 or first != last)
    if not is_gaussian:
        return _evenly(first, last, rows)
    for number in (unsigned(section, 68, 4), rows // 2):  # a global grid tells its number even if the file errs
        if not 0 < number <= _MAX_GAUSSIAN_NUMBER:
            continue
        circles = _gaussian_latitudes(number)
        if first <= last:
            circles = circles[::-1]
        start = abs(circles - first).argmin()
        latitudes = circles[start : start + rows]
        half_step = 45 / number
        if latitudes.size == rows and max(abs(latitudes[[0, -1]] - (first, last))) < half_step:
            return latitudes
    raise _UnlocatedError


def _longitudes(grid: Grid, columns: int) -> Floats:
    """The longitudes of the columns. They rise or fall steadily, whichever meridian the grid crosses."""
    section = grid.section
    first = _angle(section, 51)
    last = _angle(section, 60)
    _require(max(abs(first), abs(last)) <= 720)
    direction = -1 if grid.scan_mode & WESTWARD else 1
    if first == last and columns > 1:  # a full circle, or an even number of alternating rows
        span = 360 if is_missing(section, 64, 4) else _angle(section, 64) * (columns - 1)
        _require(0 < span < 361)
        last += direction * span
    west, east = (last, first) if grid.scan_mode & WESTWARD else (first, last)
    if east < west:
        if west >= 180:
            west -= 360
        else:
            east += 360
    if east == west and columns > 1:  # from 180 to -180
        east += 360
    _require(west <= east)
    return _evenly(west, east, columns)[::direction]


def _evenly(first: float, last: float, count: int) -> Floats:
    """Space an axis evenly between its ends, such that 35.1 comes out as the literal 35.1.

    The increment in the file is not used, because it is rounded.
    """
    return _distinct(np.linspace(first, last, count).round(10))


def _distinct(axis: Floats) -> Floats:
    """Pass on an axis, unless two neighbours on it are equal."""
    _require((axis[1:] != axis[:-1]).all())
    return axis


def _gaussian_latitudes(number: int) -> Floats:
    """The roots of the Legendre polynomial of degree 2N, north to south, by Newton's method."""
    degree = 2 * number
    roots = np.cos(np.pi * (np.arange(number) + 0.75) / (degree + 0.5))
    for _ in range(_NEWTON_STEPS):
        # Bonnet's recursion gives each polynomial from the two before it.
        previous = np.ones(number)
        value = roots
        for order in range(2, degree + 1):
            following = ((2 * order - 1) * roots * value - (order - 1) * previous) / order
            previous = value
            value = following
        roots = roots - value * (roots**2 - 1) / (degree * (roots * value - previous))
    northern = np.degrees(np.arcsin(roots))
    return np.concatenate([northern, -northern[::-1]])


def _require(condition: object) -> None:
    if not condition:
        raise _UnlocatedError
