"""Grids as outputs of format 1 hold them, which knew fewer templates. A group keeps its layout for good."""

from functools import lru_cache

from gpudecode.grib.earth import parse_earth
from gpudecode.grib.grid import STAGGERED, UNSTRUCTURED, WITH_ROWS_IN_FORMAT_1, Grid, kind_of, parse_grid, stated_shape
from gpudecode.grib.grid_templates import geometry_of
from gpudecode.grib.limits import MAX_LINE
from gpudecode.grib.octets import is_missing, signed


@lru_cache(maxsize=256)
def grid_in_format_1(section: bytes) -> Grid:
    """The grid with the shape, order of points, name and coordinates that format 1 gave it.

    That is `parse_grid(section)` unless they differ. Where they do, format 1 had indices for coordinates.
    """
    grid = parse_grid(section)
    if _could_be_located(grid):
        return grid
    former = _as_laid_out(grid)
    if max(former.shape) > MAX_LINE:  # it was refused, so no output holds it
        return grid
    has_same_layout = (former.shape, former.scan_mode, former.kind) == (grid.shape, grid.scan_mode, grid.kind)
    if has_same_layout and not geometry_of(grid).located:
        return grid
    return former


def _could_be_located(grid: Grid) -> bool:
    """Whether the grid is of a sort that format 1 located. Those have the same coordinates still, or still none."""
    section = grid.section
    if grid.scan_mode & STAGGERED:
        return False
    if grid.template == 1:
        is_turned = signed(section, 81, 4) != 0
        return len(grid.shape) == 2 and not is_turned
    if grid.template == 10:
        is_turned = signed(section, 61, 4) != 0 and not is_missing(section, 61, 4)
        return parse_earth(section) is not None and not is_turned
    if grid.template in (20, 30):
        return parse_earth(section) is not None
    return grid.template in (0, 40)


def _as_laid_out(grid: Grid) -> Grid:
    shape: tuple[int, ...] = (grid.points,)
    if grid.template in WITH_ROWS_IN_FORMAT_1:
        rows, columns = stated_shape(grid.section)
        if rows * columns == grid.points:
            shape = (rows, columns)
        scan_mode = grid.scan_mode
        kind = kind_of(grid.template, shape)
    else:
        scan_mode = 0
        kind = "unstructured" if grid.template == UNSTRUCTURED else f"template 3.{grid.template}"
    return Grid(grid.section, grid.template, grid.points, shape, scan_mode, kind, as_in_format_1=True)
