"""Where a crop may lie, and which parts of a field it needs."""

from functools import lru_cache
from math import prod
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpudecode.arithmetic import ceil_div
from gpudecode.backends.parts import Parts
from gpudecode.errors import UsageError
from gpudecode.grib.grid import Grid
from gpudecode.grib.grid_templates import geometry_of
from gpudecode.products.extraction import Extraction
from gpudecode.products.pieces import Rectangle
from gpudecode.products.winds import North, north_of
from gpudecode.values.arrangement import extracted_parts, flipped_for, has_order_of, parts_for

Corner = tuple[int, int]  # the first row and column of a crop


class Domain(NamedTuple):
    """The points at which every field of a step has a value."""

    grid: Grid
    marks: bytes  # a bitmap, in the order of that grid's files


class Crops:
    """Cuts crops of one size from the grid, or from a box on it. Without a size, the one crop is all of that."""

    def __init__(self, grid: Grid, extraction: Extraction, size: tuple[int, int] | None) -> None:
        self.grid = grid
        self.area: tuple[int, ...] = tuple(extraction.geometry.shape)
        self.shape = size or self.area
        self._extraction = extraction
        if len(self.shape) != len(self.area):
            raise UsageError(f"a crop needs rows and columns, and the grid has none: {grid}")
        if any(side > whole for side, whole in zip(self.shape, self.area, strict=True)):
            raise UsageError(f"a crop of {self.shape} does not fit in the {self.area} points of the fields")
        self._first_point = _first_point_of_rectangle(extraction)

    @property
    def is_whole_area(self) -> bool:
        return self.shape == self.area

    @property
    def is_whole_grid(self) -> bool:
        return self.is_whole_area and self._extraction.is_whole_grid

    @property
    def to_cover_area(self) -> int:
        """How many crops have as many points as the area."""
        return ceil_div(prod(self.area), prod(self.shape))

    def corner(self, chance: float, domains: frozenset[Domain]) -> Corner | None:
        """One of the crops that lie within all these domains, each as likely as another. None if there is none."""
        if len(self.area) == 1:
            return 0, 0
        rows, columns = (whole - side + 1 for side, whole in zip(self.shape, self.area, strict=True))
        if not domains:
            return divmod(int(chance * rows * columns), columns)
        ends, counts = _corners_within(self, domains)
        if counts.size == 0:
            return None
        chosen = int(chance * counts[-1])
        stretch = counts.searchsorted(chosen, "right")
        return divmod(int(ends[stretch] - counts[stretch]) + chosen, columns)

    def parts(self, corner: Corner, own: Grid) -> Parts:
        """What to decode of fields on their `own` grid."""
        if self.is_whole_area:
            return extracted_parts(self._extraction, self.grid, own)
        row, column = corner
        rows, columns = self.shape
        _, pitch = self.grid.shape
        if self._first_point is not None and own.in_row_order and has_order_of(self.grid, own):
            return Parts.of_rows(own.points, self._first_point + row * pitch + column, pitch, (rows, columns))
        points = np.arange(row, row + rows)[:, None] * self.area[1] + np.arange(column, column + columns)
        if self._extraction.points is not None:
            points = self._extraction.points[points]
        return parts_for(points, self.grid, own)

    def north(self, corner: Corner) -> North:
        """North at the points of a crop."""
        north = north_of(geometry_of(self.grid), self._extraction.geometry)
        if self.is_whole_area:
            return north
        window = tuple(slice(start, start + size) for start, size in zip(corner, self.shape, strict=True))
        return North(*(part.reshape(self.area)[window].ravel() for part in north))

    def has_values(self, domain: Domain) -> NDArray[np.bool_]:
        """Which points of the area lie in a domain."""
        marks = np.unpackbits(np.frombuffer(domain.marks, np.uint8), count=domain.grid.points)[np.newaxis]
        domain.grid.put_in_row_order(marks)
        is_marked = flipped_for(self.grid, domain.grid, marks.reshape(domain.grid.shape)).astype(bool)
        if self._extraction.points is None:
            return is_marked
        return is_marked.ravel()[np.asarray(self._extraction.points)].reshape(self.area)


def _first_point_of_rectangle(extraction: Extraction) -> int | None:
    """None if the area is no rectangle of the grid, as a box across its seam is not."""
    if extraction.points is None:
        return 0
    return extraction.points.first if isinstance(extraction.points, Rectangle) else None


@lru_cache(maxsize=16)
def _corners_within(crops: Crops, domains: frozenset[Domain]) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """The corners of crops without NaN, as stretches: where each ends, and how many corners there are up to there."""
    fits = np.ones(crops.area, bool)
    for domain in domains:
        fits &= crops.has_values(domain)
    for axis, side in enumerate(crops.shape):
        gaps_before = np.insert(np.cumsum(~fits, axis, np.int32), 0, 0, axis).swapaxes(0, axis)
        fits = (gaps_before[side:] == gaps_before[:-side]).swapaxes(0, axis)
    starts, ends = np.flatnonzero(np.diff(fits.ravel(), prepend=False, append=False)).reshape(-1, 2).T
    return ends, np.cumsum(ends - starts)
