"""Turns vectors from the axes of a projected grid to east and north, and gives their speed and direction."""

from collections.abc import Callable
from functools import lru_cache
from math import prod
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpudecode.grib.geometry import Floats, Geometry, Indices, Projected, Scattered
from gpudecode.statistics import Values

Project = Callable[[Floats, Floats], Any]  # from longitudes and latitudes to x and y

_NORTHWARD_STEP = 1e-4  # degrees
_POINTS_AT_ONCE = 1 << 18


class North(NamedTuple):
    """A unit vector that points north at each point, along the grid's axes."""

    x: Values
    y: Values

    def at(self, places: Any) -> "North":
        return North(self.x[places], self.y[places])


def eastward(along_x: Any, along_y: Any, north_x: Any, north_y: Any) -> Any:
    return along_x * north_y - along_y * north_x


def northward(along_y: Any, along_x: Any, north_x: Any, north_y: Any) -> Any:
    return along_x * north_x + along_y * north_y


def speed_of(along_x: Values, along_y: Values) -> Values:
    squares = np.square(along_x, dtype=np.float64)
    squares += np.square(along_y, dtype=np.float64)
    speed: Values = np.sqrt(squares, out=squares).astype(np.float32)
    return speed


def direction_of(eastward: NDArray[np.floating], northward: NDArray[np.floating]) -> Values:
    """Where the wind comes from, in degrees clockwise from north: at least 0 and below 360. A calm has 0."""
    blows_to = np.arctan2(eastward, northward, dtype=np.float64)
    direction: Values = (np.degrees(blows_to, out=blows_to) + 180).astype(np.float32)
    is_calm = (eastward == 0) & (northward == 0)
    return np.where(is_calm | (direction == 360), np.float32(0), direction)


@lru_cache(maxsize=2)
def north_of(whole: Geometry, output: Geometry) -> North:
    """North on a grid, at all points that an output takes of it."""
    return north_at(whole, output, range(prod(output.shape)))


def north_at(whole: Geometry, output: Geometry, places: range | Indices) -> North:
    """North on a grid, at some points of an output."""
    grid = whole.frame if isinstance(whole, Scattered) else whole
    assert isinstance(grid, Projected), "only there can winds follow the grid"
    north = North(np.empty(len(places), np.float32), np.empty(len(places), np.float32))
    is_rotated = grid.axes[1].attributes["units"] == "degrees"
    for start in range(0, len(places), _POINTS_AT_ONCE):
        some = slice(start, start + _POINTS_AT_ONCE)
        chosen = places[some]
        points = np.arange(chosen.start, chosen.stop) if isinstance(chosen, range) else chosen
        angle = angle_of_north(grid.transformer.transform, *output.positions(points), is_rotated=is_rotated)
        north.x[some] = np.sin(angle)
        north.y[some] = np.cos(angle)
    return north


def angle_of_north(project: Project, latitude: Floats, longitude: Floats, *, is_rotated: bool) -> Floats:
    """The angle from the grid's y axis to north, clockwise and in radians, at a list of places."""
    # A repeated last point keeps pyproj from taking an array of one for a scalar.
    latitudes = np.pad(latitude, (0, 1), "edge")
    longitudes = np.pad(longitude, (0, 1), "edge")
    south_x, south_y = project(longitudes, np.clip(latitudes - _NORTHWARD_STEP, -90, 90))
    north_x, north_y = project(longitudes, np.clip(latitudes + _NORTHWARD_STEP, -90, 90))
    with np.errstate(invalid="ignore"):  # a place that the projection cannot show has no north
        across = north_x - south_x
        if is_rotated:  # x is a longitude, which wraps and whose degrees shrink towards the poles
            across = ((across + 180) % 360 - 180) * np.cos(np.radians(south_y))
        angle: Floats = np.arctan2(across, north_y - south_y)[:-1]
    return angle
