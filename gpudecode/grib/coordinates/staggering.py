"""Staggered grids, whose points lie half a step from those of the grid that the header describes (flag table 3.4)."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gpudecode.arithmetic import ceil_div
from gpudecode.grib.coordinates.axes import MAX_LATITUDE, distinct, is_gaussian
from gpudecode.grib.coordinates.unlocated import require, unsupported
from gpudecode.grib.earth import geographic_crs
from gpudecode.grib.geometry import Floats, Geometry, Indices, Rectangular, Scattered, ends_of_rows, index_axes
from gpudecode.grib.grid import (
    ALTERNATING,
    COLUMN_MAJOR,
    COLUMNS_SHIFTED,
    EVEN_ROWS_SHIFTED,
    ODD_ROWS_SHIFTED,
    STAGGERED,
    Grid,
    staggered_lengths,
    stated_shape,
)


def staggered(grid: Grid, locate: Callable[[Grid], Geometry]) -> Geometry:
    """Locate a staggered grid, with the function that locates the plain grids of its template."""
    scan_mode = grid.scan_mode
    rows, in_odd_row, in_even_row = staggered_lengths(grid.section, scan_mode)
    points = ceil_div(rows, 2) * in_odd_row + rows // 2 * in_even_row
    require(points == grid.points, f"its staggered rows do not add up to its {grid.points:,} points")
    if len(grid.shape) == 1 and scan_mode & (COLUMN_MAJOR | ALTERNATING):
        raise unsupported(f"rows of different lengths in scan mode {scan_mode}")
    if is_gaussian(grid) and scan_mode & COLUMNS_SHIFTED:
        raise unsupported("rows between Gaussian latitudes")
    plain = locate(replace(grid, shape=stated_shape(grid.section), scan_mode=scan_mode & ~STAGGERED))
    assert isinstance(plain, Rectangular)

    y_axis, x_axis = plain.axes
    y = _shifted(y_axis.values, scan_mode & COLUMNS_SHIFTED)[:rows]
    x_in_odd_row = _shifted(x_axis.values, scan_mode & ODD_ROWS_SHIFTED)[:in_odd_row]
    x_in_even_row = _shifted(x_axis.values, scan_mode & EVEN_ROWS_SHIFTED)[:in_even_row]
    if y_axis.attributes["units"].startswith("degrees"):
        require(abs(y).max() <= MAX_LATITUDE, "its staggering moves a row beyond a pole")
    y_axis = y_axis._replace(values=y)
    if np.array_equal(x_in_odd_row, x_in_even_row):
        return replace(plain, axes=(y_axis, x_axis._replace(values=x_in_odd_row)))
    every_x = np.union1d(x_in_odd_row, x_in_even_row)
    frame = replace(plain, axes=(y_axis, x_axis._replace(values=every_x)))
    return _interleaved(grid, frame, x_in_odd_row, x_in_even_row)


def _shifted(axis: Floats, flag: int) -> Floats:
    """The axis, moved on by half a step if the flag is set."""
    if not flag:
        return axis
    if axis.size == 1:
        raise unsupported("a single row or column that is staggered")
    steps = np.diff(axis)
    return distinct((axis + np.append(steps, steps[-1]) / 2).round(10))


def _interleaved(grid: Grid, frame: Rectangular, x_in_odd_row: Floats, x_in_even_row: Floats) -> Scattered:
    """A grid in which only every other row is shifted, as in Arakawa's E grid."""
    y = frame.axes[0].values
    x_in_pair = np.append(x_in_odd_row, x_in_even_row)

    def place_of_point(points: Indices) -> tuple[Floats, Floats]:
        pair, within_pair = np.divmod(points, x_in_pair.size)
        row = np.where(within_pair < x_in_odd_row.size, 2 * pair, 2 * pair + 1)
        return frame.places(y[row], x_in_pair[within_pair])

    def place_of_row_and_column(rows: Indices, columns: Indices) -> tuple[Floats, Floats]:
        return place_of_point(rows * x_in_odd_row.size + columns)

    pair_starts = np.arange(0, grid.points, x_in_pair.size)
    return Scattered(
        index_axes(grid.shape),
        geographic_crs(grid.section),
        frame.winds_follow_grid,
        assumptions=frame.assumptions,
        place=place_of_point if len(grid.shape) == 1 else place_of_row_and_column,
        telling_points=ends_of_rows(np.append(pair_starts, pair_starts + x_in_odd_row.size), grid.points),
        frame=frame,
    )
