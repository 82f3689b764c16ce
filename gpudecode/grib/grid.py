"""Section 3: how many points a field has, and in what order the file lists them."""

from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

from gpudecode.grib.limits import MAX_LINE, MAX_POINTS
from gpudecode.grib.octets import HeaderError, is_missing, need, unsigned

# Flag table 3.4
WESTWARD, NORTHWARD, COLUMN_MAJOR, ALTERNATING, STAGGERED = 0x80, 0x40, 0x20, 0x10, 0x0F

# Templates with Ni and Nj in octets 31-38: what they are, their length, and the octet of their scan mode.
_WITH_ROWS = {
    0: ("latitude/longitude", 72, 72),
    1: ("rotated latitude/longitude", 84, 72),
    10: ("Mercator", 72, 60),
    20: ("polar stereographic", 65, 65),
    30: ("Lambert conformal", 81, 65),
    31: ("Albers equal-area", 81, 65),
    40: ("Gaussian", 72, 72),
    90: ("space view", 80, 64),
    140: ("Lambert azimuthal", 64, 64),
    32769: ("NCEP rotated", 72, 72),
}
_SPECTRAL = range(50, 54)
_UNSTRUCTURED = 101


@dataclass(frozen=True, slots=True)
class Grid:
    """Two grids are the same when their sections are."""

    section: bytes = field(repr=False)
    template: int = field(compare=False)
    points: int = field(compare=False)
    shape: tuple[int, ...] = field(compare=False)  # (rows, columns), or (points,) without rows
    scan_mode: int = field(compare=False)

    def __str__(self) -> str:
        size = " x ".join(map(str, self.shape))
        if self.template in _WITH_ROWS:
            return f"{'reduced ' if len(self.shape) == 1 else ''}{_WITH_ROWS[self.template][0]} {size}"
        return f"{'unstructured' if self.template == _UNSTRUCTURED else f'template 3.{self.template}'} {size}"

    @property
    def in_row_order(self) -> bool:
        return len(self.shape) == 1 or not self.scan_mode & (COLUMN_MAJOR | ALTERNATING)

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
    points, template = unsigned(section, 7, 4), unsigned(section, 13, 2)
    if template in _SPECTRAL:
        raise HeaderError(f"the field holds spectral coefficients (template 3.{template}), not grid points")
    if not 0 < points <= MAX_POINTS:
        raise HeaderError(f"the grid claims {points:,} points; the limit is 1 to {MAX_POINTS:,}")
    shape, scan_mode = _arrangement(section, template, points) if template in _WITH_ROWS else ((points,), 0)
    if max(shape) > MAX_LINE:
        raise HeaderError(f"the grid claims {max(shape):,} points along one axis; the limit is {MAX_LINE:,}")
    return Grid(section, template, points, shape, scan_mode)


def _arrangement(section: bytes, template: int, points: int) -> tuple[tuple[int, ...], int]:
    """The shape and the scan mode."""
    _, length, scan_octet = _WITH_ROWS[template]
    need(section, length, f"template 3.{template}")
    scan_mode = unsigned(section, scan_octet)
    columns, rows = unsigned(section, 31, 4), unsigned(section, 35, 4)
    if rows * columns == points:
        return (rows, columns), scan_mode
    if is_missing(section, 31, 4) or is_missing(section, 35, 4) or scan_mode & STAGGERED:
        return (points,), scan_mode
    raise HeaderError(f"the grid has {rows:,} rows of {columns:,} columns, but claims {points:,} points")
