"""Which parts of a field a crop needs."""

from math import prod
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpudecode.arithmetic import ceil_div
from gpudecode.backends.parts import Parts
from gpudecode.errors import UsageError
from gpudecode.grib.grid import Grid
from gpudecode.grib.grid_templates import geometry_of
from gpudecode.loader.area import Area
from gpudecode.products.pieces import Rectangle
from gpudecode.products.winds import North, north_of
from gpudecode.values.arrangement import extracted_parts, flipped_for, has_order_of, parts_for

Corner = tuple[int, int]  # the first row and column of a crop


class Domain(NamedTuple):
    """The points at which every field of a step has a value."""

    grid: Grid
    marks: bytes  # a bitmap, in the order of that grid's files


class Crops:
    """Cuts crops of one size from an area. Without a size, the one crop is the whole area."""

    def __init__(self, area: Area, size: tuple[int, ...] | None) -> None:
        self.area = area
        self.area_shape = area.geometry.shape
        self.shape = size or self.area_shape
        self.is_whole_area = self.shape == self.area_shape
        if len(self.shape) != len(self.area_shape):
            raise UsageError(f"a crop needs rows and columns, and the grid has none: {area.grid}")
        if any(side > whole for side, whole in zip(self.shape, self.area_shape, strict=True)):
            raise UsageError(f"a crop of {self.shape} does not fit in the {self.area_shape} points of the fields")
        points = area.extraction.points
        # None if the area is no solid rectangle of the grid, as a box across its seam is not.
        self._first_point = points.first if isinstance(points, Rectangle) else 0 if points is None else None
        self._patterns: dict[Grid, Parts | None] = {}

    @property
    def is_whole_grid(self) -> bool:
        return self.is_whole_area and self.area.extraction.is_whole_grid

    @property
    def to_cover_area(self) -> int:
        """How many crops have as many points as the area."""
        return ceil_div(prod(self.area_shape), prod(self.shape))

    def parts(self, corner: Corner, own: Grid) -> Parts:
        """What to decode of fields on their `own` grid."""
        grid, extraction = self.area
        if self.is_whole_area:
            return extracted_parts(extraction, grid, own)
        row, column = corner
        rows, columns = self.shape
        _, width = grid.shape
        if self._first_point is not None and self._is_in_rows(own):
            return Parts.of_rows(own.points, self._first_point + row * width + column, width, (rows, columns))
        return parts_for(self.area.points_of(slice(row, row + rows), slice(column, column + columns)), grid, own)

    def shifted_parts(self, corner: Corner, own: Grid) -> tuple[Parts, int]:
        """As `parts`, with the point from which they count. Rectangles of a file's rows all share theirs."""
        if own not in self._patterns:
            is_rectangle = self._first_point is not None and self._is_in_rows(own)
            self._patterns[own] = self.parts((0, 0), own) if is_rectangle or self.is_whole_area else None
        pattern = self._patterns[own]
        if pattern is None:
            return self.parts(corner, own), 0
        return pattern, corner[0] * own.shape[-1] + corner[1]

    def _is_in_rows(self, own: Grid) -> bool:
        return own.in_row_order and has_order_of(self.area.grid, own)

    def north(self, corner: Corner) -> North:
        """North at the points of a crop."""
        north = self.whole_north()
        if self.is_whole_area:
            return north
        window = tuple(slice(start, start + size) for start, size in zip(corner, self.shape, strict=True))
        return North(*(part.reshape(self.area_shape)[window].ravel() for part in north))

    def whole_north(self) -> North:
        return north_of(geometry_of(self.area.grid), self.area.geometry)

    def has_values(self, domain: Domain) -> NDArray[np.bool_]:
        """Which points of the area lie in a domain."""
        grid, extraction = self.area
        marks = np.unpackbits(np.frombuffer(domain.marks, np.uint8), count=domain.grid.points)[np.newaxis]
        domain.grid.put_in_row_order(marks)
        is_marked = flipped_for(grid, domain.grid, marks.reshape(domain.grid.shape)).astype(bool)
        if extraction.points is None:
            return is_marked
        return is_marked.ravel()[np.asarray(extraction.points)].reshape(self.area_shape)
