"""What goes into the output: all of a grid, a region, or values at sites.

Every extraction is a sparse operator from the points of a grid to places. Those here take one point or four for each
place, and are applied to the fields as they are decoded. Those of `pooling.py` take any number, after the recipes.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import prod
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpudecode.grib.geometry import (
    NAMED_PLACES,
    Axis,
    Floats,
    Geometry,
    Indices,
    LatLon,
    Projected,
    Rectangular,
    Reduced,
    Scattered,
    SpaceView,
    rim_of,
)
from gpudecode.grib.value_kinds import ValueKind
from gpudecode.products.angles import blended_angles
from gpudecode.products.nearest import around_in_rows, nearest_anywhere, nearest_in_rows
from gpudecode.products.pieces import Combined, Piece, Points, Rectangle, Shortfall, bands_of
from gpudecode.sites import Site
from gpudecode.statistics import Values

_EDGE = 1e-7  # degrees by which a point may miss the edge of a box and still be inside
_MARGIN = 8  # rows and columns that are searched beyond the outline of a box on a projected grid
_POINTS_AT_ONCE = 1 << 20  # whose places are worked out together, to bound memory


class BoundingBox(NamedTuple):
    """A region, in degrees. A box whose west is greater than its east runs eastward over the date line."""

    west: float
    south: float
    east: float
    north: float

    @property
    def width(self) -> float:
        return 360 if self.east - self.west >= 360 else (self.east - self.west) % 360

    def past_west(self, longitude: Floats) -> Floats:
        """How many degrees east of the box's western edge each longitude lies."""
        return (longitude - self.west + _EDGE) % 360 - _EDGE

    def has_latitude(self, latitude: Floats) -> NDArray[np.bool_]:
        return (latitude >= self.south - _EDGE) & (latitude <= self.north + _EDGE)

    def contains(self, latitude: Floats, longitude: Floats) -> NDArray[np.bool_]:
        return self.has_latitude(latitude) & (self.past_west(longitude) <= self.width + _EDGE)


class UnplacedError(Exception):
    """The grid cannot give what was asked for."""


class Sampling(NamedTuple):
    """Where some places get their values from."""

    points: Indices  # the nearest to each; with `fractions` (4, places): two in one row, and two in the next
    # How far each lies towards the next row, and towards the next column: (2, places). Where the rows differ in
    # length, a third gives the fraction in the next row.
    fractions: Floats | None
    outside: NDArray[np.bool_]


@dataclass(frozen=True, eq=False)
class Extraction:
    """Which points of a decoded field go into the output, and the geometry that they have there."""

    geometry: Geometry  # of the result
    points: Points | None = None  # None for the whole grid; (4, sites) with `weights`
    weights: Floats | None = None
    outside: NDArray[np.bool_] = field(default_factory=lambda: np.zeros(0, bool))  # for each site
    places: Points | None = None  # of a `part`: which points of `geometry` it gives
    uncovered: Shortfall | None = field(default=None, kw_only=True)  # the share of each area that is outside the grid

    @property
    def size(self) -> int:
        return prod(self.geometry.shape) if self.places is None else self.places.size

    @property
    def is_whole_grid(self) -> bool:
        return self.points is None

    @property
    def is_sites(self) -> bool:
        """Whether the places have names: sites, or areas."""
        return self.geometry.axes[0].name in NAMED_PLACES

    @cached_property
    def pieces(self) -> list[Piece]:
        """The extraction as a step after the recipes."""
        points = self.points
        if points is None:
            *_, width = self.geometry.shape
            points = Rectangle(np.arange(self.size // width), np.arange(width), width)
        if self.is_resampled:
            return [Piece(np.ravel(points), slice(None), self._combine)]
        return list(bands_of(points)) if isinstance(points, Rectangle) else [Piece(points, slice(None))]

    def _combine(self, taken: Values, kind: ValueKind) -> Combined:
        assert self.points is not None
        return Combined(self.from_points(taken.reshape(len(taken), *self.points.shape), kind))

    @property
    def is_resampled(self) -> bool:
        """Whether the values at `points` are not yet those of the output, which `from_points` makes of them."""
        return self.is_sites

    def part(self, places: Indices) -> "Extraction":
        """The extraction of only some points of the result, which ascend. It needs only their part of a field."""
        points = self.points
        if points is not None:
            points = points[places] if isinstance(points, Rectangle) else points[..., places]
        return Extraction(
            self.geometry,
            places if points is None else points,
            None if self.weights is None else self.weights[:, places],
            self.outside[places] if self.outside.size else self.outside,
            places if self.places is None else self.places[places],
        )

    def site_names(self, chosen: NDArray[np.bool_]) -> list[str]:
        return list(self.geometry.axes[0].values[chosen])

    def from_points(self, taken: Values, kind: ValueKind) -> Values:
        """The output's values, from those of n fields of one kind at `points`."""
        if self.weights is not None and kind is ValueKind.CATEGORY:
            taken = taken[:, self.weights.argmax(axis=0), np.arange(self.size)]
        elif self.weights is not None and kind is ValueKind.ANGLE:
            taken = blended_angles(taken, self._weighted)
        elif self.weights is not None:
            taken = self._weighted(taken).astype(np.float32)
        if self.outside.any():
            taken[:, self.outside] = np.nan
        return taken

    def _weighted(self, corners: NDArray[Any]) -> Floats:
        """A neighbour without weight must not bring its NaN along."""
        assert self.weights is not None
        blended: Floats = (np.where(self.weights > 0, corners, 0) * self.weights).sum(axis=1)
        return blended


def region(geometry: Geometry, box: BoundingBox) -> Extraction | None:
    """The points in the box; on a projected grid, the smallest rectangle that has them. None if none is."""
    if isinstance(geometry, LatLon):
        latitudes, longitudes = geometry.axes
        rows = np.flatnonzero(box.has_latitude(latitudes.values))
        columns, x_values = _columns(longitudes.values, box)
        return _rectangle(geometry, rows, columns, x_values)
    if isinstance(geometry, Projected):
        _, x_axis = geometry.axes
        rows, columns = _covering(geometry, box)
        return _rectangle(geometry, rows, columns, x_axis.values[columns])
    if isinstance(geometry, Reduced):
        points = np.flatnonzero(box.contains(geometry.latitude, geometry.longitude))
        (whole_axis,) = geometry.axes
        axis = whole_axis._replace(values=whole_axis.values[points])
        latitude, longitude = geometry.positions(points)
        cut = replace(geometry, axes=(axis,), latitude=latitude, longitude=longitude)
        return Extraction(cut, points) if points.size else None
    if isinstance(geometry, Scattered):
        return _scattered_region(geometry, box)
    raise UnplacedError(geometry.why_unlocated)


def at_sites(geometry: Geometry, sites: Sequence[Site], *, bilinear: bool) -> Extraction:
    """The value at each site: that of the nearest point, or one interpolated from the four around it."""
    result = named_places("site", sites, geometry)
    points, fractions, outside = sampling_at(geometry, result.latitude, result.longitude, bilinear=bilinear)
    if fractions is None:
        return Extraction(result, points, None, outside)
    return Extraction(result, points, weights_of(fractions), outside)


def named_places(axis: str, sites: Sequence[Site], grid: Geometry) -> Reduced:
    """The geometry of sites or areas that are taken from a grid."""
    return Reduced(
        (Axis(axis, np.array([site.name for site in sites], object), {}),),
        grid.crs,
        grid.winds_follow_grid,
        assumptions=grid.assumptions,
        latitude=np.array([site.latitude for site in sites]),
        longitude=np.array([site.longitude for site in sites]),
    )


def weights_of(fractions: NDArray[Any]) -> Floats:
    """The weights of the four points of a bilinear `Sampling`."""
    down, across, across_below = fractions[0], fractions[1], fractions[-1]
    return np.array([(1 - down) * (1 - across), (1 - down) * across, down * (1 - across_below), down * across_below])


def sampling_at(geometry: Geometry, latitude: Floats, longitude: Floats, *, bilinear: bool) -> Sampling:
    """The points from which some places get their values. Raises UnplacedError."""
    if isinstance(geometry, Reduced):
        (south, north), (west, east) = geometry.extent()
        outside = ~BoundingBox(west, south, east, north).contains(latitude, longitude)
        if bilinear:
            return Sampling(*around_in_rows(geometry, latitude, longitude), outside)
        return Sampling(nearest_in_rows(geometry, latitude, longitude), None, outside)
    if isinstance(geometry, Scattered) and not bilinear:
        points, outside = nearest_anywhere(geometry, latitude, longitude)
        return Sampling(points, None, outside)
    if not geometry.located:
        raise UnplacedError(geometry.why_unlocated)
    if not isinstance(geometry, Rectangular):
        raise UnplacedError("bilinear interpolation needs a grid with rows; use --interpolate nearest")
    row, column = geometry.locate(latitude, longitude)
    outside = np.isnan(row) | np.isnan(column)
    row = np.where(outside, 0, row)
    column = np.where(outside, 0, column)
    _, width = geometry.shape

    def index(rows: Floats, columns: Floats) -> Indices:
        return rows.astype(np.intp) * width + columns.astype(np.intp) % width

    if not bilinear:
        return Sampling(index(np.round(row), np.round(column)), None, outside)
    sides = (np.floor, np.ceil)
    corners = [index(side_of_row(row), side_of_column(column)) for side_of_row in sides for side_of_column in sides]
    return Sampling(np.array(corners), np.array([row % 1, column % 1]), outside)


def _columns(longitudes: Floats, box: BoundingBox) -> tuple[Indices, Floats]:
    """The columns in the box, and their longitudes.

    These are the file's own, unless the box spans the grid's seam; then they count from the box's west.
    """
    past = box.past_west(longitudes)
    columns = np.flatnonzero(past <= box.width + _EDGE)
    if columns.size == 0 or columns[-1] - columns[0] + 1 == columns.size:
        return columns, longitudes[columns]
    west = box.west
    if west + box.width > 360:
        west -= 360
    shifted, order = np.unique((west + past[columns]).round(9), return_index=True)
    direction = 1 if longitudes[0] < longitudes[-1] else -1
    return columns[order][::direction], shifted[::direction]


def _covering(geometry: Projected, box: BoundingBox) -> tuple[Indices, Indices]:
    """The rows and columns of the smallest rectangle that has all points in the box.

    Only the points near the box are projected: the edges of the box and of the grid enclose them.
    """
    height, width = geometry.shape
    outline_rows, outline_columns = _outline(geometry, box)
    if outline_rows.size == 0:
        nothing = np.zeros(0, np.intp)
        return nothing, nothing
    rows = _with_margin(outline_rows, height)
    columns = _with_margin(outline_columns, width)
    inside = np.array([box.contains(*geometry.positions(row * width + columns)) for row in rows])
    rows = rows[inside.any(axis=1)]
    columns = columns[inside.any(axis=0)]
    if rows.size == 0:
        return rows, columns
    return np.arange(rows[0], rows[-1] + 1), np.arange(columns[0], columns[-1] + 1)


def _outline(geometry: Projected, box: BoundingBox) -> tuple[Floats, Floats]:
    """The rows and columns of places along the edge of the area that the box and the grid share."""
    height, width = geometry.shape

    # The edges of the box, where they lie on the grid.
    along = np.linspace(0, 1, 4 * (height + width))
    zeros = np.zeros_like(along)
    ones = np.ones_like(along)
    latitude = box.south + (box.north - box.south) * np.concatenate([along, along, zeros, ones])
    longitude = box.west + box.width * np.concatenate([zeros, ones, along, along])
    if isinstance(geometry, SpaceView):  # the area may end at the horizon too
        horizon_latitude, horizon_longitude = geometry.horizon
        in_box = box.contains(horizon_latitude, horizon_longitude)
        latitude = np.append(latitude, horizon_latitude[in_box])
        longitude = np.append(longitude, horizon_longitude[in_box])
    rows, columns = geometry.locate(latitude, longitude)
    on_grid = ~(np.isnan(rows) | np.isnan(columns))

    # The edges of the grid, where they lie in the box.
    rim = rim_of(height, width)
    rim = rim[box.contains(*geometry.positions(rim))]
    return np.append(rows[on_grid], rim // width), np.append(columns[on_grid], rim % width)


def _with_margin(positions: Floats, size: int) -> Indices:
    """All indices from the least position to the greatest, and a margin, on an axis of `size`."""
    start = max(int(positions.min()) - _MARGIN, 0)
    stop = min(int(positions.max()) + _MARGIN + 1, size)
    return np.arange(start, stop)


def _rectangle(geometry: Geometry, rows: Indices, columns: Indices, x_values: NDArray[Any]) -> Extraction | None:
    if rows.size == 0 or columns.size == 0:
        return None
    y_axis, x_axis = geometry.axes
    _, width = geometry.shape
    axes = (y_axis._replace(values=y_axis.values[rows]), x_axis._replace(values=x_values))
    return Extraction(replace(geometry, axes=axes), Rectangle(rows, columns, width))


def _scattered_region(geometry: Scattered, box: BoundingBox) -> Extraction | None:
    """The points in the box; if they are kept in rows and columns, the smallest rectangle that has them."""
    size = int(np.prod(geometry.shape))
    inside = np.empty(size, bool)
    for start in range(0, size, _POINTS_AT_ONCE):
        points = np.arange(start, min(start + _POINTS_AT_ONCE, size))
        inside[points] = box.contains(*geometry.positions(points))
    points = np.flatnonzero(inside)
    if points.size == 0:
        return None
    if len(geometry.axes) == 1:
        (axis,) = geometry.axes
        return Extraction(replace(geometry, axes=(axis._replace(values=axis.values[points]),)), points)
    _, x_axis = geometry.axes
    rows, columns = (np.arange(found.min(), found.max() + 1) for found in np.divmod(points, x_axis.values.size))
    return _rectangle(geometry, rows, columns, x_axis.values[columns])
