"""Grids that are given in plain latitudes and longitudes."""

import numpy as np
from numpy.typing import NDArray

from gpudecode.grib.coordinates.axes import MAX_LATITUDE, MAX_LONGITUDE, latitudes, listed_axes, longitudes, signed_list
from gpudecode.grib.coordinates.unlocated import not_in_file, require, unsupported
from gpudecode.grib.earth import geographic_crs
from gpudecode.grib.geometry import LATITUDE, LONGITUDE, Axis, Floats, Geometry, LatLon, Reduced, Scattered, index_axes
from gpudecode.grib.grid import ALTERNATING, COLUMN_MAJOR, WESTWARD, Grid
from gpudecode.grib.octets import is_missing, signed, unsigned

_ROUNDING = 1e-3  # of a step, by which the file's rounded longitudes may miss a point
_UNSTRETCHED = 1_000_000  # the stretching factor is in millionths
_NORTH_POLE = 90_000_000


def latitude_longitude(grid: Grid, template_length: int = 72) -> Geometry:
    """Templates 3.0 and 3.40: rows along parallels, evenly spaced or Gaussian."""
    if len(grid.shape) == 1:
        return reduced(grid, template_length)
    rows, columns = grid.shape
    return _lat_lon(grid, latitudes(grid, rows), longitudes(grid, columns))


def stretched(grid: Grid) -> Geometry:
    """Templates 3.2 and 3.42, if they stretch nothing."""
    require_no_stretching(grid.section, 73)
    return latitude_longitude(grid, template_length=84)


def variable_resolution(grid: Grid) -> Geometry:
    """Template 3.4: a list of the columns' longitudes and one of the rows' latitudes."""
    return _lat_lon(grid, *listed_axes(grid, 49))


def irregular(grid: Grid) -> Geometry:
    """Template 3.130: the latitude and longitude of each point in turn."""
    require(len(grid.section) >= 30 + 8 * grid.points, f"it lists fewer than its {grid.points:,} points")
    listed = signed_list(grid.section, 31, 2 * grid.points) / 1e6
    latitude = listed[0::2]
    longitude = listed[1::2]
    require(abs(latitude).max() <= MAX_LATITUDE, "it lists a latitude beyond a pole")
    require(abs(longitude).max() <= MAX_LONGITUDE, "it lists an impossible longitude")
    return Scattered(
        index_axes(grid.shape),
        geographic_crs(grid.section),
        place=lambda points: (latitude[points], longitude[points]),
        telling_points=np.arange(grid.points),
    )


def reduced(grid: Grid, template_length: int) -> Reduced:
    """Lay out rows that each have their own number of points. These numbers follow the template."""
    section = grid.section
    count_octets = unsigned(section, 11)
    rows = unsigned(section, 35, 4)
    if count_octets == 0:
        raise not_in_file("it gives neither a number of columns nor the lengths of the rows")
    if is_missing(section, 35, 4):
        raise unsupported("columns of different lengths")
    if count_octets not in (1, 2, 4):
        raise unsupported(f"rows whose lengths take {count_octets} octets each")
    is_whole_list = rows > 0 and len(section) == template_length + rows * count_octets
    require(is_whole_list, f"it does not list one length for each of its {rows:,} rows")
    if grid.scan_mode & (WESTWARD | COLUMN_MAJOR | ALTERNATING):
        raise unsupported(f"rows of different lengths in scan mode {grid.scan_mode}")
    counts = np.frombuffer(section, f">u{count_octets}", offset=template_length).astype(np.int64)
    first, last = longitudes(grid, 2)
    spacing = 360 / np.maximum(counts, 1)
    starts = np.full(rows, first)
    if counts.sum() != grid.points:  # whole circles are listed, and the region is cut from them
        starts, counts = cut_rows(counts, first, last)
        require(counts.sum() == grid.points, f"its rows do not add up to its {grid.points:,} points")
    elif last - first + 1.5 * spacing.min() < 360:  # the rows stop short of a whole circle
        spacing = (last - first) / np.maximum(counts - 1, 1)
    latitude = latitudes(grid, rows).repeat(counts)
    # A point's longitude is its place within its row, times the row's spacing, plus the row's start.
    longitude = np.arange(grid.points, dtype=np.float64)
    longitude -= (np.cumsum(counts) - counts).repeat(counts)
    longitude *= spacing.repeat(counts)
    longitude += starts.repeat(counts)
    return Reduced(index_axes(grid.shape), geographic_crs(section), latitude=latitude, longitude=longitude)


def cut_rows(counts: NDArray[np.int64], west: float, east: float) -> tuple[Floats, NDArray[np.int64]]:
    """The first longitude and the number of points that a region has of each whole circle of so many points."""
    spacing = 360 / np.maximum(counts, 1)
    starts = np.ceil(west / spacing - _ROUNDING) * spacing
    steps_to_last = np.floor((east - starts) / spacing + _ROUNDING).astype(np.int64)
    return starts, np.clip(steps_to_last + 1, 0, counts)


def require_no_stretching(section: bytes, octet: int) -> None:
    """Give up unless the pole and the factor of stretching, from this octet on, leave every point in its place."""
    if section[octet - 1 : octet + 11] in (bytes(12), b"\xff" * 12):
        return
    is_neutral = signed(section, octet, 4) == _NORTH_POLE and unsigned(section, octet + 8, 4) == _UNSTRETCHED
    if not is_neutral:
        raise unsupported("a stretched grid")


def _lat_lon(grid: Grid, of_rows: Floats, of_columns: Floats) -> LatLon:
    axes = (Axis("latitude", of_rows, LATITUDE), Axis("longitude", of_columns, LONGITUDE))
    return LatLon(axes, geographic_crs(grid.section))
