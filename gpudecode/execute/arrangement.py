"""Puts decoded fields in the order of their group's grid, though their own headers list its points otherwise."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from gpudecode.grib.field import Field
from gpudecode.grib.grid import Grid
from gpudecode.grib.same_points import reversed_axes, same_points
from gpudecode.statistics import Values


@lru_cache(maxsize=256)
def has_order_of(grid: Grid, own: Grid) -> bool:
    """Whether a field on its `own` grid lists the same points as `grid`, in the same order."""
    if own.section == grid.section:
        return True
    return own.scan_mode == grid.scan_mode and same_points(grid, own)


def arrange(values: Values, fields: Sequence[Field], grid: Grid) -> None:
    """Bring fields, which are decoded to (n, points) in the order of their files, into the rows of a group's grid."""
    if all(has_order_of(grid, field.grid) for field in fields):
        grid.put_in_row_order(values)
        return
    for row, field in enumerate(fields):
        field.grid.put_in_row_order(values[row : row + 1])
        values[row] = flipped_for(grid, field.grid, values[row].reshape(grid.shape)).ravel()


def flipped_for(grid: Grid, own: Grid, values: Values) -> Values:
    """One field in the rows of its `own` grid, with those running the way that its group's `grid` has them."""
    if has_order_of(grid, own):
        return values.reshape(grid.shape)
    return np.flip(values, reversed_axes(grid, own) or ()).copy()
