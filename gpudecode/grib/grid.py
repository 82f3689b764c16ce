"""Section 3: how many points a field has, and in what order the file lists them."""

from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

from gpudecode.grib.limits import MAX_LINE, MAX_POINTS
from gpudecode.grib.octets import HeaderError, is_missing, need, unsigned

# Flag table 3.4
WESTWARD = 0x80
NORTHWARD = 0x40
COLUMN_MAJOR = 0x20
ALTERNATING = 0x10
STAGGERED = 0x0F


class _RowTemplate(NamedTuple):
    """A grid template that gives its numbers of columns and rows in octets 31-38."""

    name: str
    length: int  # of the section, in octets
    scan_mode_octet: int


_WITH_ROWS = {
    0: _RowTemplate("latitude/longitude", 72, 72),
    1: _RowTemplate("rotated latitude/longitude", 84, 72),
    10: _RowTemplate("Mercator", 72, 60),
    20: _RowTemplate("polar stereographic", 65, 65),
    30: _RowTemplate("Lambert conformal", 81, 65),
    31: _RowTemplate("Albers equal-area", 81, 65),
    40: _RowTemplate("Gaussian", 72, 72),
    90: _RowTemplate("space view", 80, 64),
    140: _RowTemplate("Lambert azimuthal", 64, 64),
    32769: _RowTemplate("NCEP rotated", 72, 72),
}
_SPECTRAL = range(50, 54)
_UNSTRUCTURED = 101


@dataclass(frozen=True, slots=True)
class Grid:
    """The number and order of a field's points. Two grids are equal when their sections are."""

    section: bytes = field(repr=False)
    template: int = field(compare=False)
    points: int = field(compare=False)
    shape: tuple[int, ...] = field(compare=False)  # (rows, columns), or (points,) without rows
    scan_mode: int = field(compare=False)

    def __str__(self) -> str:
        size = " x ".join(map(str, self.shape))
        if self.template == _UNSTRUCTURED:
            return f"unstructured {size}"
        if self.template not in _WITH_ROWS:
            return f"template 3.{self.template} {size}"
        reduced = "reduced " if len(self.shape) == 1 else ""
        return f"{reduced}{_WITH_ROWS[self.template].name} {size}"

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
    shape, scan_mode = _shape_and_scan_mode(section, template, points)
    if max(shape) > MAX_LINE:
        raise HeaderError(f"the grid claims {max(shape):,} points along one axis; the limit is {MAX_LINE:,}")
    return Grid(section, template, points, shape, scan_mode)


def _shape_and_scan_mode(section: bytes, template: int, points: int) -> tuple[tuple[int, ...], int]:
    if template not in _WITH_ROWS:
        return (points,), 0
    layout = _WITH_ROWS[template]
    need(section, layout.length, f"template 3.{template}")
    scan_mode = unsigned(section, layout.scan_mode_octet)
    columns = unsigned(section, 31, 4)
    rows = unsigned(section, 35, 4)
    if rows * columns == points:
        return (rows, columns), scan_mode
    if is_missing(section, 31, 4) or is_missing(section, 35, 4) or scan_mode & STAGGERED:
        return (points,), scan_mode
    raise HeaderError(f"the grid has {rows:,} rows of {columns:,} columns, but claims {points:,} points")
