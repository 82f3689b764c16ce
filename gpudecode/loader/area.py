"""The rows and columns that a loader gives of a grid. Their order and longitudes do not depend on the source."""

from collections.abc import Sequence
from dataclasses import replace
from math import prod
from typing import NamedTuple

import numpy as np

from gpudecode.grib.geometry import Floats, Geometry, Indices, LatLon
from gpudecode.grib.grid import Grid
from gpudecode.grib.same_points import reversed_axes
from gpudecode.model.layout import Group
from gpudecode.products.extraction import BoundingBox, Extraction
from gpudecode.products.pieces import Rectangle
from gpudecode.request.conversion import Conversion

_DECIMALS = 9  # of a longitude that is moved by a turn of the earth


class Area(NamedTuple):
    """What is taken from the cached fields."""

    grid: Grid  # on which they are cached
    extraction: Extraction

    @property
    def geometry(self) -> Geometry:
        return self.extraction.geometry

    def points_of(self, rows: Indices | slice, columns: Indices | slice) -> Rectangle:
        """The points of the grid at some rows and columns of the area."""
        height, width = self.grid.shape
        whole = self.extraction.points or Rectangle(np.arange(height), np.arange(width), width)
        assert isinstance(whole, Rectangle)
        return Rectangle(whole.rows[rows], whole.columns[columns], width)

    def rearranged(self, rows: Indices | slice, columns: Indices | slice, x_values: Floats | None = None) -> "Area":
        """Some rows and columns of the area, in another order and perhaps with other coordinates."""
        y_axis, x_axis = self.geometry.axes
        x_values = x_axis.values[columns] if x_values is None else x_values
        axes = y_axis._replace(values=y_axis.values[rows]), x_axis._replace(values=x_values)
        return Area(self.grid, Extraction(replace(self.geometry, axes=axes), self.points_of(rows, columns)))

    def mirrored(self, reverses: Sequence[bool]) -> "Area":
        """The area with its rows, its columns, both or neither in reverse."""
        rows, columns = (slice(None, None, -1 if is_reversed else 1) for is_reversed in reverses)
        return self.rearranged(rows, columns) if any(reverses) else self


def area_of(group: Group, conversion: Conversion) -> Area:
    """With `regrid`, the fields are cached on the new grid."""
    if not conversion.regrid:
        area = Area(group.parsed_grid, conversion.extraction_of(group))
        return _from_west(area, conversion.bbox) if conversion.bbox and isinstance(area.geometry, LatLon) else area
    geometry = regridding_of(group, conversion).geometry
    latitudes, longitudes = geometry.axes
    if not conversion.bbox and longitudes.values[0] >= 180:
        geometry = replace(geometry, axes=(latitudes, longitudes._replace(values=_turned(longitudes.values, -1))))
    name = repr([(axis.values.size, float(axis.values[0])) for axis in geometry.axes]).encode()
    return Area(Grid(name, 0, prod(geometry.shape), geometry.shape, 0, "latitude/longitude"), Extraction(geometry))


def share_points(conversion: Conversion, one: Group, other: Group) -> bool:
    """Whether two groups give their values at the same points."""
    if not conversion.regrid:
        return reversed_axes(one.parsed_grid, other.parsed_grid) is not None
    return area_of(one, conversion).grid == area_of(other, conversion).grid


def regridding_of(group: Group, conversion: Conversion) -> Extraction:
    """As `run` regrids, except that a new grid around the whole earth always begins at longitude 0."""
    regridding = conversion.extraction_of(group)
    latitudes, longitudes = (axis.values for axis in regridding.geometry.axes)
    if conversion.bbox or not regridding.geometry.wraps or longitudes[0] == 0:
        return regridding
    return replace(conversion, bbox=BoundingBox(0, latitudes.min(), 360, latitudes.max())).extraction_of(group)


def _from_west(area: Area, box: BoundingBox) -> Area:
    """Count the longitudes from the box's western edge, as the user wrote it.

    Only columns that go round the earth are put in that order too. Any others would be torn apart.
    """
    own = area.geometry.axes[1].values
    turns = np.round((box.west + box.past_west(own) - own) / 360)
    is_repeated = abs(own[-1] - own[0]) == 360  # the first column, as the last
    if not (area.geometry.wraps or is_repeated) or (is_repeated and (own[0] - box.west) % 360 == 0):
        return area.rearranged(slice(None), slice(None), _turned(own, turns[own.size // 2]))
    longitudes, columns = np.unique(_turned(own, turns), return_index=True)
    direction = slice(None, None, 1 if own[0] <= own[-1] else -1)
    return area.rearranged(slice(None), columns[direction], longitudes[direction])


def _turned(longitudes: Floats, turns: Floats | float) -> Floats:
    return (longitudes + 360 * turns).round(_DECIMALS)
