"""The part of a grid that goes into the output: all of it, a region, or values at sites."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpudecode.grib.geometry import Axis, Floats, Geometry, Indices, LatLon, Projected, Rectangular, Reduced
from gpudecode.products.sites import Site
from gpudecode.statistics import Values

_EDGE = 1e-7  # degrees by which a point may miss the edge of a box and still be inside


class BoundingBox(NamedTuple):
    """Degrees. A box whose west is greater than its east runs eastward over the date line."""

    west: float
    south: float
    east: float
    north: float

    @property
    def width(self) -> float:
        return 360 if self.east - self.west >= 360 else (self.east - self.west) % 360

    def past_west(self, longitude: Floats) -> Floats:
        return (longitude - self.west + _EDGE) % 360 - _EDGE

    def has_latitude(self, latitude: Floats) -> NDArray[np.bool_]:
        return (latitude >= self.south - _EDGE) & (latitude <= self.north + _EDGE)

    def contains(self, latitude: Floats, longitude: Floats) -> NDArray[np.bool_]:
        return self.has_latitude(latitude) & (self.past_west(longitude) <= self.width + _EDGE)


class UnplacedError(Exception):
    """The grid cannot give what was asked for."""


@dataclass(frozen=True, eq=False)
class Extraction:
    geometry: Geometry  # of the result
    points: Indices | None = None  # None for the whole grid; (4, sites) with `weights`
    weights: Floats | None = None
    outside: NDArray[np.bool_] = field(default_factory=lambda: np.zeros(0, bool))  # for each site

    @property
    def size(self) -> int:
        return int(np.prod(self.geometry.shape))

    @property
    def is_whole_grid(self) -> bool:
        return self.points is None

    @property
    def is_sites(self) -> bool:
        return self.geometry.axes[0].name == "site"

    def site_names(self, chosen: NDArray[np.bool_]) -> list[str]:
        return list(self.geometry.axes[0].values[chosen])

    def take(self, values: Values) -> Values:
        """From (n, grid points) to (n, size)."""
        if self.points is None:
            return values
        taken = values.take(self.points, axis=1)
        if self.weights is not None:  # a neighbour without weight must not bring its NaN along
            taken = (np.where(self.weights > 0, taken, 0) * self.weights).sum(axis=1).astype(np.float32)
        if self.outside.any():
            taken[:, self.outside] = np.nan
        return taken


def region(geometry: Geometry, box: BoundingBox) -> Extraction | None:
    """The points in the box; on a projected grid, the smallest rectangle that has them. None if none is."""
    if isinstance(geometry, LatLon):
        rows = np.flatnonzero(box.has_latitude(geometry.axes[0].values))
        return _rectangle(geometry, rows, *_columns(geometry.axes[1].values, box))
    if isinstance(geometry, Projected):
        rows, columns = _covering(geometry, box)
        return _rectangle(geometry, rows, columns, geometry.axes[1].values[columns])
    if isinstance(geometry, Reduced):
        points = np.flatnonzero(box.contains(geometry.latitude, geometry.longitude))
        axis = geometry.axes[0]._replace(values=geometry.axes[0].values[points])
        latitude, longitude = geometry.positions(points)
        cut = replace(geometry, axes=(axis,), latitude=latitude, longitude=longitude)
        return Extraction(cut, points) if points.size else None
    raise UnplacedError("the file does not say where the points of this grid lie")


def at_sites(geometry: Geometry, sites: Sequence[Site], *, bilinear: bool) -> Extraction:
    latitude = np.array([site.latitude for site in sites])
    longitude = np.array([site.longitude for site in sites])
    names = Axis("site", np.array([site.name for site in sites], object), {})
    result = Reduced((names,), geometry.crs, geometry.winds_follow_grid, latitude=latitude, longitude=longitude)
    if isinstance(geometry, Reduced) and not bilinear:
        points, outside = _nearest(geometry, latitude, longitude)
        return Extraction(result, points, None, outside)
    if not isinstance(geometry, Rectangular):
        raise UnplacedError(
            "bilinear interpolation needs a grid with rows and columns"
            if geometry.located
            else "the file does not say where the points of this grid lie"
        )
    row, column = geometry.locate(latitude, longitude)
    outside = np.isnan(row) | np.isnan(column)
    row, column = np.where(outside, 0, row), np.where(outside, 0, column)
    columns = geometry.shape[1]

    def index(rows: Floats, across: Floats) -> Indices:
        return rows.astype(np.intp) * columns + across.astype(np.intp) % columns

    if not bilinear:
        return Extraction(result, index(np.round(row), np.round(column)), None, outside)
    corners = [index(a(row), b(column)) for a in (np.floor, np.ceil) for b in (np.floor, np.ceil)]
    weights = [a * b for a in (1 - row % 1, row % 1) for b in (1 - column % 1, column % 1)]
    return Extraction(result, np.array(corners), np.array(weights), outside)


def _columns(longitudes: Floats, box: BoundingBox) -> tuple[Indices, Floats]:
    """The file's own longitudes, unless the box spans the grid's seam; then they count from the box's west."""
    past = box.past_west(longitudes)
    columns = np.flatnonzero(past <= box.width + _EDGE)
    if columns.size == 0 or columns[-1] - columns[0] + 1 == columns.size:
        return columns, longitudes[columns]
    west = box.west - 360 * (box.west + box.width > 360)
    shifted, order = np.unique((west + past[columns]).round(9), return_index=True)
    direction = 1 if longitudes[0] < longitudes[-1] else -1
    return columns[order][::direction], shifted[::direction]


def _covering(geometry: Projected, box: BoundingBox) -> tuple[Indices, Indices]:
    """Only the points near the box are projected: the edges of the box and of the grid enclose them."""
    height, width = geometry.shape
    along = np.linspace(0, 1, 4 * (height + width))
    ends = np.zeros_like(along), np.ones_like(along)
    row, column = geometry.locate(
        box.south + (box.north - box.south) * np.concatenate([along, along, *ends]),
        box.west + box.width * np.concatenate([*ends, along, along]),
    )
    sides = np.arange(height) * width
    rim = np.concatenate([np.arange(width), sides, sides + width - 1, np.arange(width) + sides[-1]])
    rim = rim[box.contains(*geometry.positions(rim))]
    found = ~(np.isnan(row) | np.isnan(column))
    row, column = np.append(row[found], rim // width), np.append(column[found], rim % width)
    if row.size == 0:
        return rim, rim
    rows, columns = (
        np.arange(max(int(near.min()) - 8, 0), min(int(near.max()) + 9, size))
        for near, size in ((row, height), (column, width))
    )
    inside = np.array([box.contains(*geometry.positions(line * width + columns)) for line in rows])
    rows, columns = rows[inside.any(axis=1)], columns[inside.any(axis=0)]
    return (np.arange(rows[0], rows[-1] + 1), np.arange(columns[0], columns[-1] + 1)) if rows.size else (rows, columns)


def _rectangle(geometry: Rectangular, rows: Indices, columns: Indices, x: NDArray[Any]) -> Extraction | None:
    if rows.size == 0 or columns.size == 0:
        return None
    axes = (geometry.axes[0]._replace(values=geometry.axes[0].values[rows]), geometry.axes[1]._replace(values=x))
    return Extraction(replace(geometry, axes=axes), (rows[:, None] * geometry.shape[1] + columns).ravel())


def _nearest(geometry: Reduced, latitude: Floats, longitude: Floats) -> tuple[Indices, NDArray[np.bool_]]:
    """On the sphere, among the rows on either side of each site."""
    starts = np.flatnonzero(np.diff(geometry.latitude, prepend=np.nan))
    parallels, stops = geometry.latitude[starts], np.append(starts[1:], geometry.latitude.size)
    points = np.empty(latitude.size, np.intp)
    for site, (north, east) in enumerate(zip(np.radians(latitude), np.radians(longitude), strict=True)):
        row = int(abs(parallels - latitude[site]).argmin())
        near = np.arange(starts[max(row - 1, 0)], stops[min(row + 1, stops.size - 1)])
        their_north, their_east = np.radians(geometry.positions(near))
        cosine = np.sin(north) * np.sin(their_north) + np.cos(north) * np.cos(their_north) * np.cos(east - their_east)
        points[site] = near[cosine.argmax()]
    # A global grid reaches within one step of the poles and of its own first meridian.
    step = 1.01 * abs(np.diff(parallels)).max(initial=0)
    south, north = parallels.min(), parallels.max()
    west, east = geometry.longitude.min(), geometry.longitude.max()
    around = east - west + 2 * 360 / (stops - starts).max() >= 360
    extent = BoundingBox(
        west, -90 if south - step <= -90 else south, west + 360 if around else east, 90 if north + step >= 90 else north
    )
    return points, ~extent.contains(latitude, longitude)
