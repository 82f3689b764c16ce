"""The order in which a packed field lists the points of its chunk."""

from enum import IntFlag

import numpy as np

from gpudecode.grib.grid import ALTERNATING, COLUMN_MAJOR, Grid
from gpudecode.grib.same_points import reversed_axes
from gpudecode.statistics import Values


class Order(IntFlag):
    """How the points of a field differ from C order. The numbers are stored."""

    ROWS = 0
    BY_COLUMNS = 1  # a line of the field is a column of the chunk
    ALTERNATING = 2  # every second line runs backwards
    LAST_ROW_FIRST = 4
    LAST_COLUMN_FIRST = 8


ORDERS = range(16)


def order_of(own: Grid, grid: Grid) -> Order:
    """The order of a field on its `own` grid, in an array on a `grid` that has the same points."""
    order = Order.ROWS
    if not own.in_row_order:
        if own.scan_mode & COLUMN_MAJOR:
            order |= Order.BY_COLUMNS
        if own.scan_mode & ALTERNATING:
            order |= Order.ALTERNATING
    if own.section != grid.section:
        last_axis = len(grid.shape) - 1
        for axis in reversed_axes(grid, own) or ():
            order |= Order.LAST_COLUMN_FIRST if axis == last_axis else Order.LAST_ROW_FIRST
    return order


def in_rows(values: Values, order: Order, rows: int, columns: int) -> Values:
    """Arrange the points of a field as (rows, columns). This may change `values`, and may return a view of them."""
    lines = values.reshape((columns, rows) if Order.BY_COLUMNS in order else (rows, columns))
    if Order.ALTERNATING in order:
        lines[1::2] = lines[1::2, ::-1].copy()
    arranged = lines.T if Order.BY_COLUMNS in order else lines
    if Order.LAST_ROW_FIRST in order:
        arranged = arranged[::-1]
    if Order.LAST_COLUMN_FIRST in order:
        arranged = arranged[:, ::-1]
    return np.ascontiguousarray(arranged)
