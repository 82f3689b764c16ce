"""Tells whether two grid headers describe the same points, however each is spelled.

Headers are not compared octet by octet. Both grids are located, and a few telling points are compared.
"""

from functools import lru_cache
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from gpudecode.grib.coordinates.unstructured import name_of
from gpudecode.grib.geometry import Floats, Geometry, Indices, LatLon, degrees_apart
from gpudecode.grib.grid import WINDS_FOLLOW_GRID, Grid, has_wind_flag, wind_flag_octet
from gpudecode.grib.grid_templates import geometry_of
from gpudecode.grib.octets import unsigned

# Two points are the same if they are within both of these of each other.
_CELL_FRACTION = 0.005
_MAX_DEGREES = 0.0015  # headers that come from GRIB 1 are rounded to thousandths of a degree

_WITHOUT_CELL_DEGREES = 2e-6  # the last digit, for a point that has no neighbour
_MAX_CELL_ASPECT = 10  # a narrower cell, as at a pole, counts as that wide


def same_points(one: Grid, other: Grid) -> bool:
    """Whether the fields of both grids, each put in row order, fit the same array. The flag for winds is ignored."""
    return reversed_axes(one, other) == ()


@lru_cache(maxsize=1024)
def reversed_axes(one: Grid, other: Grid) -> tuple[int, ...] | None:
    """The axes along which a field of `other`, in row order, must be flipped to fit `one`. None if no flip does it."""
    if one.shape != other.shape:
        return None
    if with_winds_of(one.section, other.section) == other.section or _name_the_same_grid(one, other):
        return ()
    ours = geometry_of(one)
    theirs = geometry_of(other)
    if not (ours.located and theirs.located):
        return None
    dimensions = len(one.shape)
    for count in range(dimensions + 1):
        for flipped in combinations(range(dimensions), count):
            if _coincide(ours, theirs, flipped):
                return flipped
    return None


def with_winds_of(section: bytes, other: bytes) -> bytes:
    """The first section with the other's flag for winds; unchanged if either has no such flag."""
    octet = wind_flag_octet(section)
    if octet is None or wind_flag_octet(other) is None:
        return section
    flags = unsigned(section, octet) & ~WINDS_FOLLOW_GRID
    if has_wind_flag(other):
        flags |= WINDS_FOLLOW_GRID
    return section[: octet - 1] + bytes([flags]) + section[octet:]


def _name_the_same_grid(one: Grid, other: Grid) -> bool:
    name = name_of(one)
    return name is not None and name == name_of(other)


def _coincide(ours: Geometry, theirs: Geometry, flipped: tuple[int, ...]) -> bool:
    if isinstance(ours, LatLon) and isinstance(theirs, LatLon):
        return all(_same_angles(ours, theirs, axis, is_flipped=axis in flipped) for axis in (0, 1))
    points = np.union1d(ours.landmarks(), _mirrored(theirs.landmarks(), ours.shape, flipped))
    their_points = _mirrored(points, ours.shape, flipped)
    our_places = ours.positions(points)
    their_places = theirs.positions(their_points)
    is_in_space = np.isnan(our_places[0]) & np.isnan(their_places[0])
    cell = np.fmin(_cell_degrees(ours, points), _cell_degrees(theirs, their_points))
    is_near = _is_rounding(degrees_apart(our_places, their_places), cell)
    return bool(is_near.any() and (is_near | is_in_space).all())


def _same_angles(ours: LatLon, theirs: LatLon, axis: int, *, is_flipped: bool) -> bool:
    """Whether two grids have the same latitudes (axis 0) or longitudes (axis 1)."""
    our_angles = ours.axes[axis].values
    their_angles = theirs.axes[axis].values
    if is_flipped:
        their_angles = their_angles[::-1]
    apart = abs((our_angles - their_angles + 180) % 360 - 180)
    step = abs(np.diff(our_angles)).min() if our_angles.size > 1 else np.nan
    return bool(_is_rounding(apart, np.array(step)).all())


def _is_rounding(apart: Floats, cell: Floats) -> NDArray[np.bool_]:
    """Whether distances are too small to matter in cells of this size, which is NaN if there is none."""
    tolerance = np.where(cell > 0, np.minimum(_CELL_FRACTION * cell, _MAX_DEGREES), _WITHOUT_CELL_DEGREES)
    return apart <= tolerance


def _mirrored(points: Indices, shape: tuple[int, ...], flipped: tuple[int, ...]) -> Indices:
    """The numbers that points have once the grid is flipped along these axes."""
    indices = list(np.unravel_index(points, shape))
    for axis in flipped:
        indices[axis] = shape[axis] - 1 - indices[axis]
    return np.asarray(np.ravel_multi_index(indices, shape))


def _cell_degrees(geometry: Geometry, points: Indices) -> Floats:
    """How far each point is from its nearer neighbour along the axes; NaN if it has none."""
    places = geometry.positions(points)
    shortest = np.full(points.shape, np.nan)
    longest = np.full(points.shape, np.nan)
    for axis, size in enumerate(geometry.shape):
        if size == 1:
            continue
        indices = list(np.unravel_index(points, geometry.shape))
        indices[axis] = np.where(indices[axis] == 0, 1, indices[axis] - 1)
        neighbours = np.asarray(np.ravel_multi_index(indices, geometry.shape))
        side = degrees_apart(places, geometry.positions(neighbours))
        shortest = np.fmin(shortest, side)
        longest = np.fmax(longest, side)
    cell: Floats = np.fmax(shortest, longest / _MAX_CELL_ASPECT)
    return cell
