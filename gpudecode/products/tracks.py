"""Values along valid time, as a tree of steps that is evaluated for a few times at once.

| A track      | Has at each time                                                         |
|--------------|--------------------------------------------------------------------------|
| `Delivered`  | the cell that the newest forecast of one group has there                 |
| `Combined`   | a weighted sum, or another statistic, of another track at other times    |
| `FirstOf`    | at each place, the value of the first of some tracks that has one        |
| `Pooled`     | another track, evaluated at the grid's points and then taken to places   |

Tracks are plain data. A track is NaN wherever it has no value, and so is all that is combined from that.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpudecode.model.layout import Series
from gpudecode.products.angles import direction_of, unit_vectors
from gpudecode.products.spans import Spans, Terms
from gpudecode.statistics import Values

_TILE_VALUES = 1 << 16  # that are added at a time, so that NumPy's temporaries stay in cache
_WHOLE = 43_200  # the parts in which the weights of a mode are counted, so that ties are exact


class Rule(Enum):
    """Which samples go into a value, and with which weights."""

    INTERPOLATE = auto()  # between the instants on either side
    HOLD = auto()  # the instant before
    INSTANTS = auto()  # all those in the interval
    SUM = auto()  # of the amounts in the interval
    MEAN = auto()  # of the means in the interval


class Way(Enum):
    """What is made of those samples."""

    LINEAR = auto()
    VECTOR = auto()  # of angles
    MODE = auto()  # the category with the greatest weight; of several, the lowest code
    MIN = auto()
    MAX = auto()
    ANY = auto()  # a number wherever some sample has a value, even if others have none


@dataclass(frozen=True, eq=False)
class Delivered:
    source: int  # the number of a group among those that are joined
    series: str
    spans: Spans

    def has(self, time: int) -> bool:
        return self.spans.has(time)


@dataclass(frozen=True, eq=False)
class Combined:
    track: "Track"
    spans: Spans  # of that track
    rule: Rule
    ways: tuple[Way, ...]  # each gives a layer of the result
    lengths: dict[int, int]  # of the interval that ends at each of its times, where the rule needs one
    splits: bool = False  # whether a span may count in part
    per_second: float = 0  # where means become an amount: what a second of a mean of 1 adds to it

    def terms(self, time: int) -> Terms:
        if self.rule is Rule.INTERPOLATE:
            return self.spans.around(time)
        if self.rule is Rule.HOLD:
            return [(before, 1) for before, _ in self.spans.around(time)[:1]]
        length = self.lengths.get(time)
        if not length:
            return []
        if self.rule is Rule.INSTANTS:
            return self.spans.instants_in(time - length, time)
        parts = self.spans.cover(time - length, time, splits=self.splits)
        if self.rule is Rule.SUM:
            return [(part.time, part.seconds / part.length) for part in parts]
        if self.per_second:
            return [(part.time, part.seconds * self.per_second) for part in parts]
        return [(part.time, part.seconds / length) for part in parts]

    def has(self, time: int) -> bool:
        terms = self.terms(time)
        return bool(terms) and (isinstance(self.track, Delivered) or all(self.track.has(each) for each, _ in terms))


@dataclass(frozen=True, eq=False)
class FirstOf:
    tracks: tuple["Track", ...]
    models: tuple[int, ...] = ()  # the number of each track's model, if they are of several

    def has(self, time: int) -> bool:
        return any(track.has(time) for track in self.tracks)


@dataclass(frozen=True, eq=False)
class Pooled:
    """The maximum of a sum over time is not the sum of the maxima, so it has to come last."""

    track: "Track"  # of one source
    layer: int  # of that track
    series: Series  # which has the kind, and the radius of any neighbourhood

    @property
    def source(self) -> int:
        track = self.track
        while not isinstance(track, Delivered):
            track = track.tracks[0] if isinstance(track, FirstOf) else track.track
        return track.source

    def has(self, time: int) -> bool:
        return self.track.has(time)


Track = Delivered | Combined | FirstOf | Pooled


class Samples(NamedTuple):
    values: Values  # (layers, times, places)
    models: NDArray[np.uint8] | None = None  # (times, places): a bit for each model that a value comes from


class Evaluator:
    """Evaluates tracks at some places. It holds the results, and `at_once` times of each track that they come from.

    `read` gives (times, places) of a delivered or a pooled track.
    """

    def __init__(self, read: Callable[[Delivered | Pooled, Sequence[int]], Values], places: int, at_once: int) -> None:
        self._read = read
        self._places = places
        self._at_once = at_once

    def evaluate(self, track: Track, times: Sequence[int]) -> Samples:
        if isinstance(track, Delivered | Pooled):
            return Samples(self._read(track, times)[None])
        with np.errstate(invalid="ignore", over="ignore"):
            return self._combine(track, times) if isinstance(track, Combined) else self._first_of(track, times)

    def _first_of(self, first_of: FirstOf, times: Sequence[int]) -> Samples:
        """A later track is read only at the times at which some place still lacks a value."""
        values = np.full((len(times), self._places), np.nan, np.float32)
        models = np.zeros(values.shape, np.uint8) if first_of.models else None
        for number, track in enumerate(first_of.tracks):
            is_open = np.isnan(values)
            rows = np.flatnonzero(is_open.any(axis=1))
            if not rows.size:
                break
            (found,) = self.evaluate(track, [times[row] for row in rows.tolist()]).values
            is_taken = is_open[rows] & ~np.isnan(found)
            values[rows] = np.where(is_taken, found, values[rows])
            if models is not None:
                models[rows] |= is_taken * np.uint8(1 << first_of.models[number])
        return Samples(values[None], models)

    def _combine(self, combined: Combined, times: Sequence[int]) -> Samples:
        terms = list(map(combined.terms, times))
        shape = len(times), self._places
        totals = [_TOTALS[way](shape) for way in combined.ways]
        models = None

        # A row for each term: its result, its number among that result's terms, its sample's time and its weight.
        table = [(row, rank, *term) for row, own in enumerate(terms) for rank, term in enumerate(own)]
        results, ranks, sample_times, weights = np.array(table, np.float64).reshape(-1, 4).T
        needed, numbers = np.unique(sample_times.astype(np.int64), return_inverse=True)
        for start in range(0, len(needed), self._at_once):
            samples = self.evaluate(combined.track, needed[start : start + self._at_once].tolist())
            here = np.flatnonzero((numbers >= start) & (numbers < start + self._at_once))
            here = here[ranks[here].argsort(kind="stable")]
            # The terms of one rank all go to different results, so NumPy can add them in one call.
            for some in np.split(here, np.flatnonzero(np.diff(ranks[here])) + 1):
                rows, taken = _as_index(results[some]), _as_index(numbers[some] - start)
                width = max(_TILE_VALUES // len(some), 1)
                for first, total in product(range(0, self._places, width), totals):
                    places = slice(first, first + width)
                    total.add((rows, places), samples.values[0][taken, places], weights[some, None])
                if samples.models is not None:
                    models = np.zeros(shape, np.uint8) if models is None else models
                    models[rows] |= samples.models[taken]

        values = np.empty((len(totals), *shape), np.float32)
        for layer, total in zip(values, totals, strict=True):
            layer[:] = total.result()
        values[:, [not own for own in terms]] = np.nan
        return Samples(values, None if models is None else models * ~np.isnan(values).all(axis=0))


def _as_index(numbers: NDArray[Any]) -> Any:
    """A slice where the numbers follow each other, which spares a copy of whole fields."""
    is_a_run = (np.diff(numbers) == 1).all()
    return slice(int(numbers[0]), int(numbers[-1]) + 1) if is_a_run else numbers.astype(np.intp)


class _Total:
    """Gathers the terms of some results. This one sums them, in float64."""

    def __init__(self, shape: tuple[int, int]) -> None:
        self._sum = np.zeros(shape)

    def add(self, where: Any, values: NDArray[Any], weights: NDArray[np.float64]) -> None:
        self._sum[where] += values if (weights == 1).all() else values * weights

    def result(self) -> NDArray[Any]:
        return self._sum


class _VectorTotal(_Total):
    def __init__(self, shape: tuple[int, int]) -> None:
        self._east, self._north = _Total(shape), _Total(shape)

    def add(self, where: Any, values: NDArray[Any], weights: NDArray[np.float64]) -> None:
        east, north = unit_vectors(values)
        self._east.add(where, east, weights)
        self._north.add(where, north, weights)

    def result(self) -> NDArray[Any]:
        return direction_of(self._east.result(), self._north.result())


class _Extreme(_Total):
    def __init__(self, shape: tuple[int, int], choose: np.ufunc, initial: float) -> None:
        self._values = np.full(shape, initial, np.float32)
        self._choose = choose

    def add(self, where: Any, values: NDArray[Any], weights: NDArray[np.float64]) -> None:
        self._values[where] = self._choose(self._values[where], values)

    def result(self) -> NDArray[Any]:
        return self._values


class _Mode(_Total):
    def __init__(self, shape: tuple[int, int]) -> None:
        self._is_missing = np.zeros(shape, bool)
        self._weights: dict[float, NDArray[np.uint16]] = {}  # by category, in parts of _WHOLE

    def add(self, where: Any, values: NDArray[Any], weights: NDArray[np.float64]) -> None:
        self._is_missing[where] |= np.isnan(values)
        for category in np.unique(values[~np.isnan(values)]).tolist():
            if category not in self._weights:
                self._weights[category] = np.zeros(self._is_missing.shape, np.uint16)
            self._weights[category][where] += (values == category) * np.rint(weights * _WHOLE).astype(np.uint16)

    def result(self) -> NDArray[Any]:
        mode = np.full(self._is_missing.shape, np.nan, np.float32)
        greatest = np.zeros(mode.shape, np.uint16)
        for category, weight in sorted(self._weights.items()):
            mode[weight > greatest] = category
            np.maximum(greatest, weight, out=greatest)
        return np.where(self._is_missing, np.nan, mode)


_TOTALS: dict[Way, Callable[[tuple[int, int]], _Total]] = {
    Way.LINEAR: _Total,
    Way.VECTOR: _VectorTotal,
    Way.MODE: _Mode,
    Way.MIN: lambda shape: _Extreme(shape, np.minimum, np.inf),
    Way.MAX: lambda shape: _Extreme(shape, np.maximum, -np.inf),
    Way.ANY: lambda shape: _Extreme(shape, np.fmax, np.nan),
}
