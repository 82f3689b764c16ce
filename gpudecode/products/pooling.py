"""The mean or the maximum over the cells of each area, or of each cell of a new grid.

Both come after the recipes: the mean speed is not the speed of the mean, and the most rain in 3 h is not the
difference of the greatest totals. Cells without a value are left out.

| Values of this kind | Have as their mean                       | And as their maximum      |
|---------------------|------------------------------------------|---------------------------|
| an angle            | that of the unit vectors                 | the same                  |
| a category          | the one that has the most ground         | the highest code          |
| any other           | their sum, weighted by the ground        | the greatest              |
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpudecode.grib.geometry import Floats, Geometry, Indices, LatLon, Rectangular
from gpudecode.grib.value_kinds import ValueKind
from gpudecode.products.angles import blended_angles
from gpudecode.products.coverage import Coverage, areas_of, coverage_of, meridians_between
from gpudecode.products.extraction import Extraction, named_places
from gpudecode.products.ground import sines_of_edges
from gpudecode.products.pieces import PIECE_POINTS, Combined, Piece, Rectangle, Shortfall
from gpudecode.products.regridding import Spacing
from gpudecode.products.weights import Weights
from gpudecode.sites.areas import Areas, Outlines
from gpudecode.statistics import Values

_LEAST_GAP = 1e-3  # of an area; less may be the rounding of the cells' areas
_SLIVER = 1e-3  # of a cell's side; a smaller overlap comes from the rounded coordinates of the files
_DECIMALS = 9  # of the shares of categories, so that equal ones tie
_PARTLY_OUTSIDE = "partly outside the grid, so that only the rest counts"
_CELLS_PARTLY_MISSING = "some new cells are partly without values, so only their part with values counts"
_PARTLY_MISSING = "partly without values in some fields, so that only the rest counts"


@dataclass(frozen=True, eq=False)
class Pooling(Extraction):
    """An extraction that is applied after the recipes."""

    pieces_at: Callable[[Indices], Iterator[Piece]] = field(kw_only=True)  # for some places, which ascend

    is_whole_grid = False
    is_resampled = True

    @cached_property
    def pieces(self) -> list[Piece]:
        return list(self.pieces_at(np.arange(self.size) if self.places is None else np.asarray(self.places)))

    def part(self, places: Indices) -> "Pooling":
        return replace(self, places=places if self.places is None else self.places[places])


@dataclass(frozen=True, eq=False)
class _Operator:
    """One matrix of weights for a list of points, or one for the rows and one for the columns of a rectangle."""

    factors: tuple[Weights, ...]
    shape: tuple[int, ...]  # of the points
    takes_maximum: bool
    chosen: Indices | slice  # among all results of the factors
    report: Callable[[Floats], Shortfall]  # given the share of each place that has no value

    def __call__(self, values: Values, kind: ValueKind) -> Combined:
        is_missing = np.isnan(values)
        has_gaps = bool(is_missing.any())
        present = self._apply(Weights.means, ~is_missing) if has_gaps or kind is ValueKind.CATEGORY else np.ones(1)
        result: NDArray[Any]
        if kind is ValueKind.ANGLE:
            result = blended_angles(values, lambda parts: self._apply(Weights.means, np.nan_to_num(parts)) / present)
        elif self.takes_maximum:
            result = self._apply(Weights.maxima, values)
        elif kind is ValueKind.CATEGORY:
            result = self._modes(values, present.shape)
        else:
            result = self._apply(Weights.means, np.where(is_missing, 0, values) if has_gaps else values) / present
        if not has_gaps:
            return Combined(result)
        return Combined(result, self.report(np.where(present > 0, 1 - present, 0).max(axis=0)))

    def _apply(self, reduce: Callable[..., NDArray[Any]], values: NDArray[Any]) -> NDArray[Any]:
        result = values.reshape(len(values), *self.shape)
        for axis, factor in enumerate(self.factors, 1):
            result = reduce(factor, result, axis)
        return result.reshape(len(values), -1)[:, self.chosen]

    def _modes(self, values: Values, shape: tuple[int, ...]) -> Values:
        """Of several categories with equal ground, the lowest code."""
        modes = np.full(shape, np.nan, np.float32)
        greatest = np.zeros(shape)
        for category in np.unique(values[~np.isnan(values)]):
            shares = self._apply(Weights.means, values == category).round(_DECIMALS)
            modes[shares > greatest] = category
            np.fmax(greatest, shares, out=greatest)
        return modes


def over_areas(geometry: Geometry, areas: Areas, *, takes_maximum: bool) -> Pooling:
    """Raises UnplacedError."""
    result = named_places("area", areas.sites, geometry)
    coverage = coverage_of(areas.outlines, geometry)
    covered = np.bincount(coverage.owners, coverage.areas, len(areas.sites))
    uncovered = 1 - covered / areas_of(areas.outlines)
    is_cut = (uncovered > _LEAST_GAP) & _reaches_the_rim(coverage, geometry, len(areas.sites))

    def report(places: Indices, shares: Floats) -> Shortfall:
        amounts = np.zeros(covered.size)
        amounts[places] = np.where(shares > _LEAST_GAP, shares, 0)
        return Shortfall(result.axes[0].values, amounts, _PARTLY_MISSING, "up to {:.1%} of it")

    pieces_at = partial(_pieces_of_list, Weights.of(*coverage, covered.size), takes_maximum, report)
    cut_off = Shortfall(result.axes[0].values, uncovered * is_cut * (covered > 0), _PARTLY_OUTSIDE, "{:.1%} of it")
    return Pooling(result, outside=covered == 0, uncovered=cut_off, pieces_at=pieces_at)


def _reaches_the_rim(coverage: Coverage, geometry: Geometry, count: int) -> NDArray[np.bool_]:
    """Which areas have a cell at the edge of the grid. On a coarse map, the areas of others may not add up either."""
    if not isinstance(geometry, Rectangular):
        return np.ones(count, bool)
    height, width = geometry.shape
    rows, columns = np.divmod(coverage.points, width)
    is_on_rim = (rows == 0) | (rows == height - 1) | (columns == 0) | (columns == width - 1)
    return np.bincount(coverage.owners[is_on_rim], minlength=count) > 0


def over_new_cells(old: Geometry, new: LatLon, spacing: Spacing, *, takes_maximum: bool) -> Pooling | None:
    """None if the new grid misses the old one. Raises UnplacedError."""
    latitudes, longitudes = (axis.values for axis in new.axes)
    if not (latitudes.size and longitudes.size):
        return None
    parallels = (np.append(latitudes, latitudes[-1] - spacing.latitude) + spacing.latitude / 2).clip(-90, 90)
    meridians = np.append(longitudes, longitudes[-1] + spacing.longitude) - spacing.longitude / 2
    if isinstance(old, LatLon) and min(old.shape) > 1:
        rows = _overlaps(np.sin(np.radians(parallels)), [sines_of_edges(old)])
        columns = _overlaps(meridians, [meridians_between(old) + turn for turn in range(-720, 721, 360)])
        pieces_at = partial(_pieces_of_rectangle, rows, columns, old.shape[1], takes_maximum)
        return Pooling(new, pieces_at=pieces_at) if rows.points.size and columns.points.size else None

    weights = Weights.of(*coverage_of(_cells_between(parallels, meridians), old), latitudes.size * longitudes.size)
    pieces_at = partial(_pieces_of_list, weights, takes_maximum, lambda places, shares: _of_worst_cell(shares))
    return Pooling(new, pieces_at=pieces_at) if weights.points.size else None


def _of_worst_cell(shares: Floats) -> Shortfall:
    worst = shares.max(initial=0, keepdims=True)
    return Shortfall(np.array(["the emptiest"]), worst * (worst > _LEAST_GAP), _CELLS_PARTLY_MISSING, "{:.1%} of it")


def _cells_between(parallels: Floats, meridians: Floats) -> Outlines:
    """The cells of a grid whose rows run from north to south, as polygons."""
    west, north = np.meshgrid(meridians[:-1], parallels[:-1])
    east, south = np.meshgrid(meridians[1:], parallels[1:])
    longitude = np.stack([west, east, east, west, west], axis=-1).ravel()
    latitude = np.stack([south, south, north, north, south], axis=-1).ravel()
    return Outlines(longitude, latitude, np.arange(0, longitude.size + 1, 5), np.arange(west.size))


def _overlaps(new: Floats, copies: list[Floats]) -> Weights:
    """The lengths that the new cells of an axis share with the old, given the borders of both.

    The old borders may come in several copies, each a turn of the earth further on.
    """
    found = []
    for old in copies:
        cuts = np.union1d(new, old)
        middles = (cuts[:-1] + cuts[1:]) / 2
        new_cells, old_cells = _cells_at(middles, new), _cells_at(middles, old)
        lengths = np.diff(cuts)
        least = _SLIVER * np.minimum(abs(np.diff(new))[new_cells], abs(np.diff(old))[old_cells])
        counts = (new_cells >= 0) & (old_cells >= 0) & (lengths > least)
        found.append((new_cells[counts], old_cells[counts], lengths[counts]))
    new_cells, old_cells, lengths = map(np.concatenate, zip(*found, strict=True))
    return Weights.of(new_cells, old_cells, lengths, new.size - 1)


def _cells_at(values: Floats, borders: Floats) -> Indices:
    """-1 for a value beyond the borders."""
    direction = np.sign(borders[-1] - borders[0])
    cells = np.searchsorted(direction * borders, direction * values) - 1
    return np.where(cells < borders.size - 1, cells, -1)


def _portions(sizes: NDArray[Any]) -> Iterator[slice]:
    """Cut a list of things with these numbers of points into stretches of about PIECE_POINTS."""
    portions = (sizes.cumsum() - sizes) // PIECE_POINTS
    starts = np.flatnonzero(np.diff(portions, prepend=-1)).tolist()
    return map(slice, starts, [*starts[1:], sizes.size])


def _pieces_of_list(
    weights: Weights, takes_maximum: bool, report: Callable[[Indices, Floats], Shortfall], places: Indices
) -> Iterator[Piece]:
    for some in _portions(weights.counts[places]):
        compact, points = weights.at(places[some])
        own_report = partial(report, places[some])
        yield Piece(points, some, _Operator((compact,), points.shape, takes_maximum, slice(None), own_report))


def _pieces_of_rectangle(
    rows: Weights, columns: Weights, width: int, takes_maximum: bool, places: Indices
) -> Iterator[Piece]:
    """The new rows and columns that the places lie in, a band of rows at a time."""
    (new_rows, row_of), (new_columns, column_of) = map(_distinct, np.divmod(places, columns.counts.size))
    across, old_columns = columns.at(new_columns)
    for band in _portions((rows.counts[new_rows] * old_columns.size).clip(new_columns.size)):
        down, old_rows = rows.at(new_rows[band])
        some = slice(*row_of.searchsorted([band.start, band.stop]))
        chosen = (row_of[some] - band.start) * new_columns.size + column_of[some]
        is_all = chosen.size == down.counts.size * new_columns.size
        shape = old_rows.size, old_columns.size
        operator = _Operator((down, across), shape, takes_maximum, slice(None) if is_all else chosen, _of_worst_cell)
        yield Piece(Rectangle(old_rows, old_columns, width), some, operator)


def _distinct(lines: Indices) -> tuple[Indices, Indices]:
    """As `np.unique` with its inverse, without sorting."""
    is_used = np.bincount(lines) > 0
    return np.flatnonzero(is_used), (is_used.cumsum() - 1)[lines]
