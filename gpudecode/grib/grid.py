"""Section 3: how many points a field has, and in what order the file lists them."""

from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

from gpudecode.attachment import Attachment
from gpudecode.grib.limits import MAX_LINE, MAX_POINTS
from gpudecode.grib.octets import HeaderError, is_missing, need, unsigned

# Flag table 3.4
WESTWARD = 0x80
NORTHWARD = 0x40
COLUMN_MAJOR = 0x20
ALTERNATING = 0x10
ODD_ROWS_SHIFTED = 0x08  # by half a step along the row; the first row is odd
EVEN_ROWS_SHIFTED = 0x04
COLUMNS_SHIFTED = 0x02  # by half a step along the column
SHIFTED_LINES_ARE_SHORT = 0x01  # by one point
STAGGERED = 0x0F

WINDS_FOLLOW_GRID = 0x08  # flag table 3.3
UNSTRUCTURED = 101  # code table 3.1


class _RowTemplate(NamedTuple):
    """A grid template that gives its numbers of columns and rows in octets 31-38."""

    name: str
    length: int  # of the section in octets, without lists and subdomains
    wind_flag_octet: int
    scan_mode_octet: int


_WITH_ROWS = {
    0: _RowTemplate("latitude/longitude", 72, 55, 72),
    1: _RowTemplate("rotated latitude/longitude", 84, 55, 72),
    2: _RowTemplate("stretched latitude/longitude", 84, 55, 72),
    3: _RowTemplate("stretched rotated latitude/longitude", 96, 55, 72),
    4: _RowTemplate("variable latitude/longitude", 48, 47, 48),
    5: _RowTemplate("variable rotated latitude/longitude", 60, 47, 48),
    10: _RowTemplate("Mercator", 72, 47, 60),
    12: _RowTemplate("transverse Mercator", 84, 47, 60),
    13: _RowTemplate("Mercator", 72, 47, 60),
    20: _RowTemplate("polar stereographic", 65, 47, 65),
    23: _RowTemplate("polar stereographic", 65, 47, 65),
    30: _RowTemplate("Lambert conformal", 81, 47, 65),
    31: _RowTemplate("Albers equal-area", 81, 47, 65),
    33: _RowTemplate("Lambert conformal", 81, 47, 65),
    40: _RowTemplate("Gaussian", 72, 55, 72),
    41: _RowTemplate("rotated Gaussian", 84, 55, 72),
    42: _RowTemplate("stretched Gaussian", 84, 55, 72),
    43: _RowTemplate("stretched rotated Gaussian", 96, 55, 72),
    90: _RowTemplate("space view", 80, 47, 64),
    140: _RowTemplate("Lambert azimuthal", 64, 55, 64),
    32769: _RowTemplate("NCEP rotated", 72, 55, 72),
}
_WITHOUT_ROWS = {UNSTRUCTURED: "unstructured", 130: "irregular latitude/longitude", 150: "HEALPix"}
_SPECTRAL = range(50, 54)
# Outputs of format 1 may hold any other template with rows that do not add up, so only these are refused for that.
WITH_ROWS_IN_FORMAT_1 = frozenset({0, 1, 10, 20, 30, 31, 40, 90, 140, 32769})


@dataclass(frozen=True, slots=True)
class Grid:
    """The number and order of a field's points. Two grids are equal when they read equal sections alike."""

    section: bytes = field(repr=False)
    template: int = field(compare=False)
    points: int = field(compare=False)
    shape: tuple[int, ...] = field(compare=False)  # (rows, columns), or (points,) without rows
    scan_mode: int = field(compare=False)
    kind: str = field(compare=False, repr=False)  # in words
    fault: str = field(default="", compare=False, repr=False)  # why the rows of its template could not be read
    as_in_format_1: bool = field(default=False, repr=False)  # see `grid_in_format_1`
    coordinates: Attachment | None = field(default=None, repr=False)  # of an unstructured grid, from elsewhere

    def __str__(self) -> str:
        size = " x ".join(map(str, self.shape))
        return f"{self.kind} {size}"

    @property
    def in_row_order(self) -> bool:
        return len(self.shape) == 1 or not self.scan_mode & (COLUMN_MAJOR | ALTERNATING)

    def file_order_of(self, points: Any) -> Any:
        """Where the file lists these points, which are numbered in row order. They are a NumPy array."""
        if self.in_row_order:
            return points
        rows, columns = self.shape
        line, place = divmod(points, columns)
        line_length = columns
        if self.scan_mode & COLUMN_MAJOR:
            line, place = place, line
            line_length = rows
        if self.scan_mode & ALTERNATING:
            is_reversed = line % 2 == 1
            place[is_reversed] = line_length - 1 - place[is_reversed]
        return line * line_length + place

    def put_in_row_order(self, values: Any) -> None:
        """Undo alternating rows and column-major order, in place, in a NumPy or CuPy array (n, points)."""
        if self.in_row_order:
            return
        rows, columns = self.shape
        by_column = self.scan_mode & COLUMN_MAJOR
        for index in range(values.shape[0]):
            lines = values[index].reshape((columns, rows) if by_column else (rows, columns))
            if self.scan_mode & ALTERNATING:
                lines[1::2] = lines[1::2, ::-1].copy()
            if by_column:
                values[index] = lines.T.copy().reshape(self.points)


@lru_cache(maxsize=256)
def parse_grid(section: bytes) -> Grid:
    need(section, 14, "a grid definition")
    points = unsigned(section, 7, 4)
    template = unsigned(section, 13, 2)
    if template in _SPECTRAL:
        raise HeaderError(f"the field holds spectral coefficients (template 3.{template}), not grid points")
    if not 0 < points <= MAX_POINTS:
        raise HeaderError(f"the grid claims {points:,} points; the limit is 1 to {MAX_POINTS:,}")
    grid = _laid_out(section, template, points)
    longest = max(grid.shape)
    if longest > MAX_LINE:
        raise HeaderError(f"the grid claims {longest:,} points along one axis; the limit is {MAX_LINE:,}")
    return grid


def kind_of(template: int, shape: tuple[int, ...]) -> str:
    """Name a grid of a template that has rows."""
    name = _WITH_ROWS[template].name
    return f"reduced {name}" if len(shape) == 1 else name


def stated_shape(section: bytes) -> tuple[int, int]:
    """The numbers of rows and columns that a template with rows states."""
    return unsigned(section, 35, 4), unsigned(section, 31, 4)


def staggered_lengths(section: bytes, scan_mode: int) -> tuple[int, int, int]:
    """The number of rows of a staggered grid, and the numbers of points in an odd and in an even row."""
    rows, columns = stated_shape(section)

    def length(stated: int, shift: int) -> int:
        is_short = scan_mode & shift and scan_mode & SHIFTED_LINES_ARE_SHORT
        return max(stated - 1, 0) if is_short else stated

    return length(rows, COLUMNS_SHIFTED), length(columns, ODD_ROWS_SHIFTED), length(columns, EVEN_ROWS_SHIFTED)


def wind_flag_octet(section: bytes) -> int | None:
    """The octet that has the flag for winds; None if the section has no known one."""
    layout = _WITH_ROWS.get(unsigned(section, 13, 2))
    if layout is None or len(section) < layout.wind_flag_octet:
        return None
    return layout.wind_flag_octet


def has_wind_flag(section: bytes) -> bool:
    """Whether the section says that winds are along its x and y, rather than east and north."""
    octet = wind_flag_octet(section)
    return octet is not None and bool(unsigned(section, octet) & WINDS_FOLLOW_GRID)


def _laid_out(section: bytes, template: int, points: int) -> Grid:
    by_number = f"template 3.{template}"
    if template not in _WITH_ROWS:
        return Grid(section, template, points, (points,), 0, _WITHOUT_ROWS.get(template, by_number))
    try:
        shape, scan_mode = _shape_and_scan_mode(section, template, points)
    except HeaderError as error:
        if template in WITH_ROWS_IN_FORMAT_1:
            raise
        return Grid(section, template, points, (points,), 0, by_number, fault=str(error))
    return Grid(section, template, points, shape, scan_mode, kind_of(template, shape))


def _shape_and_scan_mode(section: bytes, template: int, points: int) -> tuple[tuple[int, ...], int]:
    layout = _WITH_ROWS[template]
    need(section, layout.length, f"template 3.{template}")
    scan_mode = unsigned(section, layout.scan_mode_octet)
    rows, columns = stated_shape(section)
    if rows * columns == points:
        return (rows, columns), scan_mode
    if scan_mode & STAGGERED:
        kept_rows, in_odd_row, in_even_row = staggered_lengths(section, scan_mode)
        if in_odd_row == in_even_row and kept_rows * in_odd_row == points:
            return (kept_rows, in_odd_row), scan_mode
        return (points,), scan_mode
    if is_missing(section, 31, 4) or is_missing(section, 35, 4):
        return (points,), scan_mode
    raise HeaderError(f"the grid has {rows:,} rows of {columns:,} columns, but claims {points:,} points")
