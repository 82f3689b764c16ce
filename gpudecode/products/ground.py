"""Distances and areas on the ground. The earth counts as a sphere, and a place as a unit vector."""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from gpudecode.grib.geometry import Floats, Geometry, Indices, LatLon, Rectangular, spread_over

EARTH_KM = 6371.0
KM_A_DEGREE = math.radians(EARTH_KM)

_NUDGE = 1e-3  # of a grid step, over which the direction and the length of that step are measured
_LATTICE_LINES = 512  # of a projected grid, at whose crossings the areas of cells are worked out
_SAMPLES = 32  # along each axis, or their square in all, that tell a grid's usual spacing


def vectors_of(latitude: Floats, longitude: Floats) -> Floats:
    """The unit vectors of places, along a last axis."""
    north, east = np.radians(latitude, dtype=np.float64), np.radians(longitude, dtype=np.float64)
    return np.stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)], axis=-1)


def km_of_chord(chord: Floats) -> Floats:
    km: Floats = 2 * EARTH_KM * np.arcsin(np.minimum(chord / 2, 1))
    return km


def steps_at(geometry: Rectangular, rows: Indices, columns: Indices) -> tuple[Floats, Floats]:
    """The vectors, in km, from some points to the next row and to the next column. NaN off the earth."""
    y_axis, x_axis = (axis.values for axis in geometry.axes)
    y, x = np.broadcast_arrays(y_axis[rows], x_axis[columns])
    y_step, x_step = _steps_of(y_axis)[rows], _steps_of(x_axis)[columns]
    here = vectors_of(*geometry.places(y, x))
    down = vectors_of(*geometry.places(y + _NUDGE * y_step, x)) - here
    across = vectors_of(*geometry.places(y, x + _NUDGE * x_step)) - here
    return down * (EARTH_KM / _NUDGE), across * (EARTH_KM / _NUDGE)


def _steps_of(axis: Floats) -> Floats:
    return np.gradient(axis) if axis.size > 1 else np.zeros(1)


def edges_of(axis: Floats) -> Floats:
    """The borders of the cells around two or more points of an axis. They lie halfway between the points."""
    middles = (axis[:-1] + axis[1:]) / 2
    return np.concatenate([[2 * axis[0] - middles[0]], middles, [2 * axis[-1] - middles[-1]]])


def sines_of_edges(geometry: LatLon) -> Floats:
    """The sines of the parallels between the rows. Area is proportional to their differences."""
    edges = edges_of(geometry.axes[0].values)
    south, north = geometry.latitude_range()
    if south == -90:
        edges[edges.argmin()] = -90
    if north == 90:
        edges[edges.argmax()] = 90
    sines: Floats = np.sin(np.radians(edges.clip(-90, 90)))
    return sines


def cell_areas(geometry: Rectangular, rows: Indices, columns: Indices) -> Floats:
    """The true areas of some cells, in square km."""
    areas: Floats
    if isinstance(geometry, LatLon):
        heights = abs(np.diff(sines_of_edges(geometry)))
        widths = np.radians(abs(np.diff(edges_of(geometry.axes[1].values))))
        areas = EARTH_KM**2 * heights[rows] * widths[columns]
    else:
        lattice, stride = _areas_on_lattice(geometry)
        areas = lattice[rows // stride, columns // stride]
    return areas


@lru_cache(maxsize=4)
def _areas_on_lattice(geometry: Rectangular) -> tuple[Floats, int]:
    """The area of the middle cell of each square of `stride` cells a side. A map's scale hardly varies within one."""
    stride = math.ceil(max(geometry.shape) / _LATTICE_LINES)
    rows, columns = (np.minimum(np.arange(0, size, stride) + stride // 2, size - 1) for size in geometry.shape)
    down, across = steps_at(geometry, rows[:, None], columns)
    return np.nan_to_num(np.linalg.norm(np.cross(down, across), axis=-1)), stride


@lru_cache(maxsize=16)
def usual_spacing(geometry: Geometry) -> float:
    """The median distance between neighbouring points, in km."""
    if isinstance(geometry, Rectangular):
        rows, columns = (spread_over(size, _SAMPLES) for size in geometry.shape)
        sides = np.linalg.norm(steps_at(geometry, rows[:, None], columns), axis=-1)
        spacings = np.sqrt(sides[0] * sides[1])
    else:
        tree, _ = tree_of(geometry)
        chords, _ = tree.query(tree.data[spread_over(tree.n, _SAMPLES**2)], k=[2])
        spacings = km_of_chord(chords)
    return float(np.median(np.nan_to_num(spacings)))


@lru_cache(maxsize=2)
def tree_of(geometry: Geometry) -> tuple[Any, Indices]:
    """A k-d tree of the points that are on the earth, and the number that each of them has in the grid."""
    from scipy.spatial import KDTree

    vectors = vectors_of(*geometry.positions(np.arange(math.prod(geometry.shape))))
    points = np.flatnonzero(~np.isnan(vectors[:, 0]))
    return KDTree(vectors[points], leafsize=32, balanced_tree=False, compact_nodes=False), points
