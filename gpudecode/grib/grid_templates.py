"""The grid templates that give coordinates, each under its WMO number."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

from gpudecode.grib.earth import Earth, parse_earth
from gpudecode.grib.geometry import LATITUDE, LONGITUDE, Axis, Floats, Geometry, LatLon, Projected, Reduced
from gpudecode.grib.grid import ALTERNATING, COLUMN_MAJOR, NORTHWARD, STAGGERED, WESTWARD, Grid
from gpudecode.grib.octets import is_missing, signed, unsigned

_MAX_GAUSSIAN_NUMBER = 8000
_WINDS_FOLLOW_GRID = 0x08  # flag table 3.3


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
    """3.0 and 3.40"""
    earth = parse_earth(grid.section)
    crs = earth.geographic_crs if earth else {"grid_mapping_name": "latitude_longitude"}
    if len(grid.shape) == 1:
        return _reduced(grid, crs)
    latitudes, longitudes = _latitudes(grid, grid.shape[0]), _longitudes(grid, grid.shape[1])
    return LatLon((Axis("latitude", latitudes, LATITUDE), Axis("longitude", longitudes, LONGITUDE)), crs)


def _reduced(grid: Grid, crs: dict[str, Any]) -> Geometry:
    section, octets, rows = grid.section, unsigned(grid.section, 11), unsigned(grid.section, 35, 4)
    _require(octets in (1, 2, 4) and rows > 0 and len(section) == 72 + rows * octets)
    _require(not grid.scan_mode & (WESTWARD | COLUMN_MAJOR | ALTERNATING))
    counts = np.frombuffer(section, f">u{octets}", offset=72).astype(np.int64)
    first, last = _longitudes(grid, 2)
    spacing = 360 / np.maximum(counts, 1)
    starts = np.full(rows, first)
    if counts.sum() != grid.points:  # whole circles are listed, and the region is cut from them
        starts = np.ceil(first / spacing - 1e-3) * spacing
        counts = np.clip(np.floor((last - starts) / spacing + 1e-3).astype(np.int64) + 1, 0, counts)
        _require(counts.sum() == grid.points)
    elif last - first + 1.5 * spacing.min() < 360:
        spacing = (last - first) / np.maximum(counts - 1, 1)
    latitude = _latitudes(grid, rows).repeat(counts)
    longitude = np.arange(grid.points, dtype=np.float64)
    longitude -= (np.cumsum(counts) - counts).repeat(counts)
    longitude *= spacing.repeat(counts)
    longitude += starts.repeat(counts)
    axis = Axis("point", np.arange(grid.points, dtype=np.int32), {})
    return Reduced((axis,), crs, latitude=latitude, longitude=longitude)


def _rotated(grid: Grid) -> Geometry:
    """3.1"""
    section = grid.section
    _require(len(grid.shape) == 2 and unsigned(section, 81, 4) in (0, 1 << 31))  # no turn about the new pole
    south_latitude, south_longitude = _angle(section, 73), _angle(section, 77)
    rotation = {"o_proj": "longlat", "o_lat_p": -south_latitude, "o_lon_p": 0, "lon_0": south_longitude}
    # The rotation is that of a sphere, whatever the shape.
    radius = (parse_earth(section) or Earth(6371229.0, 6371229.0)).major
    crs, transformer = _projection({"proj": "ob_tran", **rotation}, Earth(radius, radius))
    y = Axis("y", _latitudes(grid, grid.shape[0]), {"standard_name": "grid_latitude", "units": "degrees"})
    x = Axis("x", _longitudes(grid, grid.shape[1]), {"standard_name": "grid_longitude", "units": "degrees"})
    return Projected((y, x), crs, bool(unsigned(section, 55) & _WINDS_FOLLOW_GRID), transformer)


def _mercator(grid: Grid) -> Geometry:
    """3.10"""
    section = grid.section
    _require(len(grid.shape) == 2 and (signed(section, 61, 4) == 0 or is_missing(section, 61, 4)))
    true_latitude = signed(section, 48, 4) / 1e6
    _require(abs(true_latitude) < 90)
    # The central meridian goes through the middle, so that the seam of the map misses the grid.
    half_width = (grid.shape[1] - 1) * unsigned(section, 65, 4) / 2e3
    half_span = np.degrees(half_width / (6371e3 * np.cos(np.radians(true_latitude))))
    middle = signed(section, 43, 4) / 1e6 + (-half_span if grid.scan_mode & WESTWARD else half_span)
    return _planar(grid, {"proj": "merc", "lat_ts": true_latitude, "lon_0": round(float(middle), 1)}, 65)


def _polar_stereographic(grid: Grid) -> Geometry:
    """3.20"""
    section = grid.section
    pole = -90 if unsigned(section, 64) & 0x80 or signed(section, 48, 4) < 0 else 90  # writers set either
    true_latitude = float(np.copysign(signed(section, 48, 4) / 1e6, pole))
    _require(abs(true_latitude) <= 90)
    parameters = {"lat_0": pole, "lat_ts": true_latitude, "lon_0": signed(section, 52, 4) / 1e6}
    return _planar(grid, {"proj": "stere", **parameters}, 56)


def _lambert(grid: Grid) -> Geometry:
    """3.30"""
    octets = {"lat_0": 48, "lon_0": 52, "lat_1": 66, "lat_2": 70}
    parameters = {name: signed(grid.section, octet, 4) / 1e6 for name, octet in octets.items()}
    if not abs(parameters["lat_0"]) < 90:  # LaD only sets the origin of y
        parameters["lat_0"] = parameters["lat_1"]
    return _planar(grid, {"proj": "lcc", **parameters}, 56)


_TEMPLATES: dict[int, Callable[[Grid], Geometry]] = {
    0: _latitude_longitude,
    1: _rotated,
    10: _mercator,
    20: _polar_stereographic,
    30: _lambert,
    40: _latitude_longitude,
}


def _planar(grid: Grid, parameters: dict[str, Any], spacing_octet: int) -> Geometry:
    """The first point is in octets 39-46, and the scan mode says which way the others lie from it."""
    section, earth = grid.section, parse_earth(grid.section)
    if earth is None or len(grid.shape) != 2:
        raise _UnlocatedError
    crs, transformer = _projection(parameters, earth)
    x0, y0 = transformer.transform(signed(section, 43, 4) / 1e6, signed(section, 39, 4) / 1e6)
    dx, dy = (abs(signed(section, spacing_octet + n, 4)) / 1e3 for n in (0, 4))
    _require(np.isfinite([x0, y0]).all() and not any(is_missing(section, spacing_octet + n, 4) for n in (0, 4)))
    y = y0 + np.arange(grid.shape[0]) * (dy if grid.scan_mode & NORTHWARD else -dy)
    x = x0 + np.arange(grid.shape[1]) * (-dx if grid.scan_mode & WESTWARD else dx)
    axes = (
        Axis("y", _distinct(y), {"standard_name": "projection_y_coordinate", "units": "m"}),
        Axis("x", _distinct(x), {"standard_name": "projection_x_coordinate", "units": "m"}),
    )
    return Projected(axes, crs, bool(unsigned(section, 47) & _WINDS_FOLLOW_GRID), transformer)


def _projection(parameters: dict[str, Any], earth: Earth) -> tuple[dict[str, Any], Any]:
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


def _units_a_degree(section: bytes) -> float:
    basic, subdivisions = unsigned(section, 39, 4), unsigned(section, 43, 4)
    ordinary = 0 in (basic, subdivisions) or is_missing(section, 39, 4) or is_missing(section, 43, 4)
    return 1e6 if ordinary else subdivisions / basic


def _angle(section: bytes, octet: int) -> float:
    return signed(section, octet, 4) / _units_a_degree(section)


def _latitudes(grid: Grid, rows: int) -> Floats:
    section = grid.section
    first, last = _angle(section, 47), _angle(section, 56)
    if first == last and rows > 1 and grid.template != 40:  # an even number of alternating columns
        last += _angle(section, 68) * (rows - 1) * (1 if grid.scan_mode & NORTHWARD else -1)
    _require(abs(first) <= 90.001 and abs(last) <= 90.001 and (rows == 1 or first != last))
    if grid.template != 40:
        return _evenly(first, last, rows)
    for number in (unsigned(section, 68, 4), rows // 2):  # a global grid tells its number even if the file errs
        if 0 < number <= _MAX_GAUSSIAN_NUMBER:
            circles = _gaussian_latitudes(number)[:: 1 if first > last else -1]
            latitudes = circles[abs(circles - first).argmin() :][:rows]
            if latitudes.size == rows and max(abs(latitudes[[0, -1]] - (first, last))) < 45 / number:
                return latitudes
    raise _UnlocatedError


def _longitudes(grid: Grid, columns: int) -> Floats:
    """Monotonic, whichever meridian the grid crosses."""
    section = grid.section
    first, last = _angle(section, 51), _angle(section, 60)
    _require(max(abs(first), abs(last)) <= 720)
    direction = -1 if grid.scan_mode & WESTWARD else 1
    if first == last and columns > 1:  # a full circle, or an even number of alternating rows
        span = 360 if is_missing(section, 64, 4) else _angle(section, 64) * (columns - 1)
        _require(0 < span < 361)
        last += direction * span
    west, east = (first, last)[::direction]
    if east < west:
        west, east = (west - 360, east) if west >= 180 else (west, east + 360)
    if east == west and columns > 1:  # from 180 to -180
        east += 360
    _require(west <= east)
    return _evenly(west, east, columns)[::direction]


def _evenly(first: float, last: float, count: int) -> Floats:
    """From the two ends, since the increment in the file is rounded. 35.1 comes out as the literal 35.1."""
    return _distinct(np.linspace(first, last, count).round(10))


def _distinct(axis: Floats) -> Floats:
    _require((axis[1:] != axis[:-1]).all())
    return axis


def _gaussian_latitudes(number: int) -> Floats:
    """The roots of the Legendre polynomial of degree 2N, north to south, by Newton's method."""
    degree = 2 * number
    roots = np.cos(np.pi * (np.arange(number) + 0.75) / (degree + 0.5))
    for _ in range(4):
        previous, value = np.ones(number), roots
        for n in range(2, degree + 1):
            previous, value = value, ((2 * n - 1) * roots * value - (n - 1) * previous) / n
        roots = roots - value * (roots**2 - 1) / (degree * (roots * value - previous))
    northern = np.degrees(np.arcsin(roots))
    return np.concatenate([northern, -northern[::-1]])


def _require(condition: object) -> None:
    if not condition:
        raise _UnlocatedError
