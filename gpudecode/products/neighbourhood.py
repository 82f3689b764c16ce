"""The maximum within some distance on the ground of each point.

A disc is a stretch of columns in each of the rows that it crosses. The maximum of any stretch is that of two
overlapping stretches whose length is a power of two, and those maxima are worked out once for all points. So a point
costs two lookups for each row of its disc, and the cost grows with the radius, not with its square.
"""

import math
import re
from collections.abc import Iterator
from functools import lru_cache, partial
from itertools import groupby, pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpudecode.grib.geometry import Geometry, Indices, LatLon, Rectangular
from gpudecode.grib.labels import number_label
from gpudecode.grib.value_kinds import ValueKind
from gpudecode.products.extraction import UnplacedError
from gpudecode.products.ground import EARTH_KM, steps_at, usual_spacing
from gpudecode.products.pieces import BAND_ROWS, Combined, Piece, Points, Rectangle
from gpudecode.statistics import Values

MOST_STEPS = 1000  # of the grid in a radius

_TILE = (BAND_ROWS, 512)  # the rows and columns that are done at a time, so that they stay in cache
_SHARED_DISC_KM = 30  # on a projected grid, the side of a square whose points all take the disc of its middle
_ON_RIM = 1e-6  # of the radius, by which a point may lie beyond it and still count


class _Move(NamedTuple):
    """For the points of a rectangle: the stretch of columns that their discs have in one row."""

    level: int  # the power of two that fits the stretch
    down: int  # from the point's row
    first: int  # from the point's column
    last: int
    rows: slice
    columns: slice


def neighbourhood_name(name: str, km: float) -> str:
    """Such as `precipitation_3h_max_20km`; without a radius, the name itself."""
    return f"{name}_max_{number_label(km)}km" if km else name


def neighbourhood_in_words(subject: str, km: float) -> str:
    return f"maximum within {km:g} km of {subject}" if km else subject


def without_neighbourhood(name: str) -> str:
    return re.sub(r"_max_[0-9p]+km$", "", name)


def check_has_neighbourhoods(geometry: Geometry, km: float) -> None:
    """Raise UnplacedError unless `pieces_within` can work on a grid."""
    if not geometry.located:
        raise UnplacedError(geometry.why_unlocated)
    spaced_axes = geometry.axes[1:] if isinstance(geometry, LatLon) else geometry.axes
    steps = [np.diff(axis.values) for axis in spaced_axes]
    is_even = all(each.size and np.allclose(each, each[0], rtol=1e-3) for each in steps)
    if not (isinstance(geometry, Rectangular) and is_even):
        raise UnplacedError("--neighbourhood needs a grid with rows and evenly spaced columns")
    if km > MOST_STEPS * usual_spacing(geometry) > 0:
        raise UnplacedError(f"--neighbourhood {km:g}km is over {MOST_STEPS:,} of its steps, which is the most")


@lru_cache(maxsize=128)
def pieces_within(geometry: Rectangular, km: float, wanted: Piece) -> list[Piece]:
    """The pieces that give the maximum around each of the points of another piece."""
    steps = math.ceil(km / (usual_spacing(geometry) or km))
    tile = max(_TILE[0], 4 * steps), max(_TILE[1], 4 * steps)
    return [_piece_for(geometry, km, *found) for found in _by_tile(wanted.points, geometry.shape[1], tile)]


def _by_tile(points: Points, width: int, tile: tuple[int, int]) -> Iterator[tuple[Indices, Indices, Points]]:
    """For each tile that has any of the points: their rows and their columns, which broadcast, and their places."""
    if isinstance(points, Rectangle):
        for some_rows in _places_by_number(points.rows // tile[0]):
            for some_columns in _places_by_number(points.columns // tile[1]):
                places = Rectangle(some_rows, some_columns, points.columns.size)
                yield points.rows[some_rows, None], points.columns[some_columns], places
    else:
        rows, columns = np.divmod(points, width)
        for some in _places_by_number(rows // tile[0] * width + columns // tile[1]):
            yield rows[some], columns[some], some


def _places_by_number(numbers: Indices) -> list[Indices]:
    order = numbers.argsort(kind="stable")
    return np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1)


def _piece_for(geometry: Rectangular, km: float, rows: Indices, columns: Indices, places: Points) -> Piece:
    height, width = geometry.shape
    top, left = int(rows.min()), int(columns.min())
    inner_rows, inner_columns = np.arange(top, rows.max() + 1), np.arange(left, columns.max() + 1)
    moves = sorted(_moves(geometry, km * (1 + _ON_RIM), inner_rows, inner_columns), key=lambda move: move.level)
    halo_rows = max((abs(move.down) for move in moves), default=0)
    halo_columns = max((max(-move.first, move.last) for move in moves), default=0)

    all_rows = np.arange(top - halo_rows, inner_rows[-1] + halo_rows + 1)
    all_columns = np.arange(left - halo_columns, inner_columns[-1] + halo_columns + 1)
    if geometry.wraps:
        all_columns %= width
    on_grid = _inside(all_rows, height), _inside(all_columns, width)
    points = Rectangle(all_rows[on_grid[0]], all_columns[on_grid[1]], width)
    is_solid = rows.size * columns.size == inner_rows.size * inner_columns.size and rows.ndim == 2
    chosen = ... if is_solid and (np.diff(columns) == 1).all() else (rows - top, columns - left)
    shape = all_rows.size, all_columns.size
    return Piece(points, places, partial(_maxima, moves, shape, on_grid, (halo_rows, halo_columns), chosen))


def _inside(lines: Indices, size: int) -> slice:
    inside = np.flatnonzero((lines >= 0) & (lines < size))
    return slice(inside[0], inside[-1] + 1)


def _maxima(
    moves: list[_Move],
    shape: tuple[int, int],
    on_grid: tuple[slice, slice],
    halo: tuple[int, int],
    chosen: Any,
    values: Values,
    kind: ValueKind,
) -> Combined:
    """Points without a value are passed over, and get none."""
    top, left = halo
    results = []
    for field in values:
        padded = np.full(shape, np.nan, np.float32)
        padded[on_grid] = field.reshape(padded[on_grid].shape)
        maxima = padded[top : shape[0] - top, left : shape[1] - left].copy()  # np.maximum keeps its NaN
        table = np.fmax(padded, -np.inf)  # of the stretches of one length, by their first column
        length = 1
        for level, same_level in groupby(moves, lambda move: move.level):
            while length < 1 << level:
                table = np.maximum(table[:, :-length], table[:, length:])
                length *= 2
            for _, down, first, last, rows, columns in same_level:
                target = maxima[rows, columns]
                lines = table[top + down + rows.start : top + down + rows.stop]
                for start in {left + first, left + last + 1 - length}:
                    np.maximum(target, lines[:, start + columns.start : start + columns.stop], out=target)
        results.append(maxima[chosen].ravel())
    return Combined(np.array(results))


def _moves(geometry: Rectangular, km: float, rows: Indices, columns: Indices) -> Iterator[_Move]:
    """The moves for a rectangle of points. Neighbours whose discs have the same stretch share a move."""
    if isinstance(geometry, LatLon):
        strides = 1, columns.size
        stretches = _stretches_on_sphere(geometry, km, rows)
    else:
        stride = max(int(_SHARED_DISC_KM / usual_spacing(geometry)), 1)
        strides = stride, stride
        middles = (np.minimum(lines[::stride] + stride // 2, lines[-1]) for lines in (rows, columns))
        stretches = _stretches_on_map(geometry, km, *middles)
    for down, ends in stretches:
        for some_columns in _runs(ends.swapaxes(0, 1)):
            for some_rows in _runs(ends[:, some_columns.start]):
                first, last = ends[some_rows.start, some_columns.start].tolist()
                if first <= last:
                    spans = zip((some_rows, some_columns), strides, (rows.size, columns.size), strict=True)
                    where = (slice(run.start * step, min(run.stop * step, size)) for run, step, size in spans)
                    yield _Move((last - first + 1).bit_length() - 1, down, first, last, *where)


def _runs(items: NDArray[Any]) -> Iterator[slice]:
    """The stretches of equal items along the first axis."""
    changes = (items[1:] != items[:-1]).any(axis=tuple(range(1, items.ndim)))
    return (slice(*ends) for ends in pairwise([0, *(np.flatnonzero(changes) + 1).tolist(), len(items)]))


def _stretches_on_sphere(geometry: LatLon, km: float, rows: Indices) -> Iterator[tuple[int, Indices]]:
    """For each offset in rows: the first and the last column offset of each row's disc, as (rows, 1, 2)."""
    latitudes, longitudes = (np.radians(axis.values) for axis in geometry.axes)
    angle = km / EARTH_KM
    reach = int(angle / abs(np.diff(latitudes)).min(initial=np.pi))
    most_columns = longitudes.size // 2 if geometry.wraps else longitudes.size - 1
    for down in range(-reach, reach + 1):
        own, other = latitudes[rows], latitudes.take(rows + down, mode="clip")
        room = math.sin(angle / 2) ** 2 - np.sin((other - own) / 2) ** 2  # by the haversine formula
        half_turn = 2 * np.arcsin(np.sqrt((room / (np.cos(own) * np.cos(other))).clip(0, 1)))
        half = np.minimum(half_turn / abs(longitudes[1] - longitudes[0]) + _ON_RIM, most_columns).astype(np.intp)
        half[(room < 0) | (rows + down < 0) | (rows + down >= latitudes.size)] = -1
        yield down, np.stack([-half, half], axis=-1)[:, None]


def _stretches_on_map(
    geometry: Rectangular, km: float, rows: Indices, columns: Indices
) -> Iterator[tuple[int, Indices]]:
    """As `_stretches_on_sphere`, as (rows, columns, 2). A disc is measured in the map's scale at its centre."""
    height, width = geometry.shape
    to_row, to_column = steps_at(geometry, rows[:, None], columns)
    with np.errstate(all="ignore"):  # off the earth
        column_km = np.linalg.norm(to_column, axis=-1)
        shear = (to_row * to_column).sum(axis=-1) / column_km**2  # in columns a row
        row_km = np.linalg.norm(np.cross(to_row, to_column), axis=-1) / column_km
    reach = min(int(km / np.nanmin(row_km, initial=np.inf)), height - 1)
    for down in range(-reach, reach + 1):
        with np.errstate(all="ignore"):
            half = np.sqrt(km**2 - (down * row_km) ** 2) / column_km
        first = np.nan_to_num(np.ceil(-down * shear - half), nan=1).clip(1 - width)
        last = np.nan_to_num(np.floor(-down * shear + half), nan=-1).clip(max=width - 1)
        yield down, np.stack([first, last], axis=-1).astype(np.intp)
