"""Points of a grid, and the pieces in which a result is made from the values at such points."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpudecode.grib.geometry import Floats, Indices
from gpudecode.grib.value_kinds import ValueKind
from gpudecode.phrases import brief_list
from gpudecode.statistics import Values

PIECE_POINTS = 1 << 22  # about the most that one piece decodes, which bounds its memory
BAND_ROWS = 256  # of which a band of a rectangle has a multiple

_BAND_POINTS = 1 << 20


@dataclass(frozen=True, eq=False)
class Rectangle:
    """The points where some rows cross some columns. It stands for their array, which is large on a fine grid."""

    rows: Indices
    columns: Indices
    width: int  # of the whole grid

    @property
    def size(self) -> int:
        return self.rows.size * self.columns.size

    @property
    def shape(self) -> tuple[int]:
        return (self.size,)

    @property
    def first(self) -> int | None:
        """Its first point, if its rows and its columns follow each other without a gap."""
        is_solid = all((np.diff(lines) == 1).all() for lines in (self.rows, self.columns))
        return int(self.rows[0] * self.width + self.columns[0]) if is_solid else None

    def __getitem__(self, places: Indices) -> Indices:
        rows, columns = np.divmod(places, self.columns.size)
        points: Indices = self.rows[rows] * self.width + self.columns[columns]
        return points

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Indices:
        return (self.rows[:, None] * self.width + self.columns).ravel()


Points = Indices | Rectangle


class Shortfall(NamedTuple):
    """By how much each named place has missed what was asked for, at worst. It is 0 for most."""

    names: NDArray[Any]
    amounts: Floats
    sentence: str  # that leads in the list of the places
    spelling: str  # of an amount, for `str.format`

    def with_worst_of(self, other: "Shortfall | None") -> "Shortfall":
        return self if other is None else self._replace(amounts=np.fmax(self.amounts, other.amounts))

    def notices(self, group: str) -> Iterator[str]:
        short = np.flatnonzero(self.amounts).tolist()
        places = (f"{self.names[place]} ({self.spelling.format(self.amounts[place])})" for place in short)
        if short:
            yield f"{group}: {self.sentence}: {brief_list(places, 50)}"


class Combined(NamedTuple):
    values: Values  # (fields, places)
    shortfall: Shortfall | None = None


@dataclass(frozen=True, eq=False)
class Piece:
    """Some places of a result, and how they are made from the values at some points of the grid."""

    points: Points
    places: slice | Points
    combine: Callable[[Values, ValueKind], Combined] = field(default=lambda values, kind: Combined(values))


def bands_of(points: Rectangle) -> Iterator[Piece]:
    """The pieces that give the values at the points as they are."""
    width = points.columns.size
    rows_a_band = max(_BAND_POINTS // (width * BAND_ROWS), 1) * BAND_ROWS
    for start in range(0, points.rows.size, rows_a_band):
        band = replace(points, rows=points.rows[start : start + rows_a_band])
        yield Piece(band, slice(start * width, start * width + band.size))


Compute = Callable[[Piece, range, Values], None]  # writes the values of some fields at a piece's points into an array


def fill(
    pieces: Iterable[Piece], compute: Compute, kind: ValueKind, fields: range, out: Values, most_values: int
) -> Shortfall | None:
    """Write some fields into the rows of `out`, piece by piece, with about `most_values` in memory at a time."""
    shortfall = None
    for piece in pieces:
        at_once = max(most_values // piece.points.size, 1)
        for start in range(0, len(fields), at_once):
            some = fields[start : start + at_once]
            values = np.empty((len(some), piece.points.size), np.float32)
            compute(piece, some, values)
            with np.errstate(all="ignore"):  # missing values
                combined = piece.combine(values, kind)
            places = piece.places if isinstance(piece.places, slice) else np.asarray(piece.places)
            out[start : start + at_once, places] = combined.values
            shortfall = combined.shortfall.with_worst_of(shortfall) if combined.shortfall else shortfall
    return shortfall
