"""Reads angles from section 3, and lays out axes of latitude and longitude."""

import numpy as np

from gpudecode.grib.coordinates.gaussian import gaussian_latitudes
from gpudecode.grib.coordinates.unlocated import contradiction, require, unsupported
from gpudecode.grib.geometry import Floats
from gpudecode.grib.grid import NORTHWARD, WESTWARD, Grid
from gpudecode.grib.octets import is_missing, signed, unsigned

MAX_LATITUDE = 90.001  # rounding may put a pole just past 90
MAX_LONGITUDE = 720

_GAUSSIAN = range(40, 44)  # code table 3.1
_MAX_GAUSSIAN_NUMBER = 8000  # parallels between a pole and the equator
_SIGN_BIT = 1 << 31


def degrees(section: bytes, octet: int) -> float:
    """Read an angle of a projected grid, which is always in millionths of a degree."""
    return signed(section, octet, 4) / 1e6


def units_a_degree(section: bytes) -> float:
    """The unit of angles that a latitude/longitude grid sets for itself."""
    basic = unsigned(section, 39, 4)
    subdivisions = unsigned(section, 43, 4)
    ordinary = 0 in (basic, subdivisions) or is_missing(section, 39, 4) or is_missing(section, 43, 4)
    return 1e6 if ordinary else subdivisions / basic


def angle(section: bytes, octet: int) -> float:
    """Read an angle of a latitude/longitude grid, which may set its own unit, in degrees."""
    return signed(section, octet, 4) / units_a_degree(section)


def signed_list(section: bytes, octet: int, count: int) -> Floats:
    """Read so many signed numbers of four octets."""
    raw = np.frombuffer(section, ">u4", count, offset=octet - 1).astype(np.float64)
    return np.where(raw >= _SIGN_BIT, _SIGN_BIT - raw, raw)


def rows_and_columns(grid: Grid) -> tuple[int, int]:
    if len(grid.shape) != 2:
        raise unsupported(f"template 3.{grid.template} with rows of different lengths")
    rows, columns = grid.shape
    return rows, columns


def is_gaussian(grid: Grid) -> bool:
    return grid.template in _GAUSSIAN


def latitudes(grid: Grid, rows: int) -> Floats:
    """The latitudes of the rows, evenly spaced or Gaussian."""
    section = grid.section
    first = angle(section, 47)
    last = angle(section, 56)
    if first == last and rows > 1 and not is_gaussian(grid):  # an even number of alternating columns
        direction = 1 if grid.scan_mode & NORTHWARD else -1
        last += angle(section, 68) * (rows - 1) * direction
    require(abs(first) <= MAX_LATITUDE and abs(last) <= MAX_LATITUDE, f"its latitudes run from {first:g} to {last:g}")
    require(rows == 1 or first != last, "its first and last rows have the same latitude")
    if not is_gaussian(grid):
        return evenly(first, last, rows)
    for number in (unsigned(section, 68, 4), rows // 2):  # a global grid tells its number even if the file errs
        if not 0 < number <= _MAX_GAUSSIAN_NUMBER:
            continue
        circles = gaussian_latitudes(number)
        if first <= last:
            circles = circles[::-1]
        start = abs(circles - first).argmin()
        found = circles[start : start + rows]
        half_step = 45 / number
        if found.size == rows and max(abs(found[[0, -1]] - (first, last))) < half_step:
            return found
    raise contradiction(f"{rows:,} rows from latitude {first:g} to {last:g} do not fit its Gaussian number")


def longitudes(grid: Grid, columns: int) -> Floats:
    """The longitudes of the columns. They rise or fall steadily, whichever meridian the grid crosses."""
    section = grid.section
    first = angle(section, 51)
    last = angle(section, 60)
    impossible = f"its longitudes run from {first:g} to {last:g}"
    require(max(abs(first), abs(last)) <= MAX_LONGITUDE, impossible)
    direction = -1 if grid.scan_mode & WESTWARD else 1
    if first == last and columns > 1:  # a full circle, or an even number of alternating rows
        span = 360 if is_missing(section, 64, 4) else angle(section, 64) * (columns - 1)
        require(0 < span < 361, impossible)
        last += direction * span
    west, east = (last, first) if grid.scan_mode & WESTWARD else (first, last)
    if east < west:
        if west >= 180:
            west -= 360
        else:
            east += 360
    if east == west and columns > 1:  # from 180 to -180
        east += 360
    require(west <= east, impossible)
    return evenly(west, east, columns)[::direction]


def listed_axes(grid: Grid, octet: int) -> tuple[Floats, Floats]:
    """The latitudes and longitudes of a grid that lists first its columns and then its rows, from this octet on."""
    section = grid.section
    rows, columns = rows_and_columns(grid)
    require(len(section) >= octet - 1 + 4 * (columns + rows), "it lists too few latitudes and longitudes")
    listed = signed_list(section, octet, columns + rows) / units_a_degree(section)
    of_rows = listed[columns:]
    of_columns = listed[:columns]
    require(abs(of_rows).max() <= MAX_LATITUDE, "it lists a latitude beyond a pole")
    require(abs(of_columns).max() <= MAX_LONGITUDE, "it lists an impossible longitude")
    of_columns = np.unwrap(of_columns, period=360)
    if of_columns.max() > 360:
        of_columns -= 360
    of_columns = of_columns.round(10)
    require(_is_steady(of_rows) and _is_steady(of_columns), "its latitudes or longitudes are out of order")
    return of_rows, of_columns


def evenly(first: float, last: float, count: int) -> Floats:
    """Space an axis evenly between its ends, such that 35.1 comes out as the literal 35.1.

    The increment in the file is not used, because it is rounded.
    """
    return distinct(np.linspace(first, last, count).round(10))


def distinct(axis: Floats) -> Floats:
    """Pass on an axis, unless two neighbours on it are equal."""
    require((axis[1:] != axis[:-1]).all(), "its rows or columns are no distance apart")
    return axis


def require_scan_directions(grid: Grid, y: Floats, x: Floats) -> None:
    """Give up unless the axes run the ways that the scan mode says."""
    y_agrees = y.size == 1 or (y[0] < y[-1]) == bool(grid.scan_mode & NORTHWARD)
    x_agrees = x.size == 1 or (x[0] > x[-1]) == bool(grid.scan_mode & WESTWARD)
    require(y_agrees and x_agrees, "its last point does not lie where its scan mode leads from the first")


def _is_steady(axis: Floats) -> bool:
    steps = np.diff(axis)
    return bool((steps > 0).all() or (steps < 0).all())
