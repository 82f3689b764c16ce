"""Puts decoded fields in the order of their group's grid, though their own headers list its points otherwise."""

from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from itertools import groupby
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from gpudecode.backends.cpu import instruction_sets, reverse_odd_rows
from gpudecode.backends.parts import Parts
from gpudecode.grib.field import Field
from gpudecode.grib.grid import COLUMN_MAJOR, Grid
from gpudecode.grib.same_points import reversed_axes, same_points
from gpudecode.products.extraction import Extraction
from gpudecode.products.pieces import Points, Rectangle
from gpudecode.statistics import Values

T = TypeVar("T")


@lru_cache(maxsize=256)
def has_order_of(grid: Grid, own: Grid) -> bool:
    """Whether a field on its `own` grid lists the same points as `grid`, in the same order."""
    if own.section == grid.section:
        return True
    return own.scan_mode == grid.scan_mode and same_points(grid, own)


def put_in_row_order(values: NDArray[Any], grid: Grid) -> None:
    """As `Grid.put_in_row_order`, on the host. NumPy takes as long to turn NBM's rows round as C to decode them."""
    only_alternates = not grid.in_row_order and not grid.scan_mode & COLUMN_MAJOR
    if only_alternates and values.dtype == np.float32 and instruction_sets():
        for field in values:
            reverse_odd_rows(field.reshape(grid.shape))
    else:
        grid.put_in_row_order(values)


def arrange(values: Values, fields: Sequence[Field], grid: Grid) -> None:
    """Bring fields, which are decoded to (n, points) in the order of their files, into the rows of a group's grid."""
    if all(has_order_of(grid, field.grid) for field in fields):
        put_in_row_order(values, grid)
        return
    for row, field in enumerate(fields):
        put_in_row_order(values[row : row + 1], field.grid)
        values[row] = flipped_for(grid, field.grid, values[row].reshape(grid.shape)).ravel()


def flipped_for(grid: Grid, own: Grid, values: NDArray[Any]) -> NDArray[Any]:
    """One field in the rows of its `own` grid, with those running the way that its group's `grid` has them."""
    if has_order_of(grid, own):
        return values.reshape(grid.shape)
    return np.flip(values, reversed_axes(grid, own) or ()).copy()


def equal_stretches(items: Iterable[T]) -> Iterator[tuple[T, slice]]:
    """Each stretch of equal neighbours, as the item and the slice that the stretch covers."""
    start = 0
    for item, neighbours in groupby(items):
        stop = start + len(list(neighbours))
        yield item, slice(start, stop)
        start = stop


def parts_for(points: Points, grid: Grid, own: Grid) -> Parts:
    """What to decode of a field on its `own` grid, for some points that are numbered in the rows of its group's."""
    if isinstance(points, Rectangle) and points.first is not None and own.in_row_order and has_order_of(grid, own):
        return Parts.of_rows(own.points, points.first, points.width, (points.rows.size, points.columns.size))
    points = np.ravel(points)
    if not has_order_of(grid, own):
        places = list(np.unravel_index(points, grid.shape))
        for axis in reversed_axes(grid, own) or ():
            places[axis] = grid.shape[axis] - 1 - places[axis]
        points = np.ravel_multi_index(places, grid.shape)
    return Parts.of_points(own.points, own.file_order_of(points))


@lru_cache(maxsize=16)
def extracted_parts(extraction: Extraction, grid: Grid, own: Grid) -> Parts:
    """What to decode of a field for an output, in the order of `extraction.points` or else of the grid's rows."""
    if extraction.points is None and own.in_row_order and has_order_of(grid, own):
        return Parts.whole(grid.points)
    return parts_for(np.arange(grid.points) if extraction.points is None else extraction.points, grid, own)
