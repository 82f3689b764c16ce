"""Reads the arrays of a timeline: its lines for each member, and then the statistics over the members."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpudecode.backends.dispatch import summarise_on_host
from gpudecode.backends.protocol import Backend
from gpudecode.grib.geometry import Indices
from gpudecode.model.layout import VALUE_BYTES, Array, Group
from gpudecode.products.angles import direction_of, summarise_series, unit_vectors
from gpudecode.products.extraction import Extraction
from gpudecode.products.formulas import is_direction
from gpudecode.products.pieces import Piece
from gpudecode.products.tracks import Combined, Delivered, Evaluator, Pooled, Samples, Track, Way
from gpudecode.request.conversion import Conversion
from gpudecode.request.resources import Resources
from gpudecode.statistics import Kind, Values
from gpudecode.values.batches import Reading, read_in_batches
from gpudecode.values.pooled import at_points_of, pool
from gpudecode.values.reader import CellReader
from gpudecode.view.lines import Line
from gpudecode.view.runs import CELLS_KEPT
from gpudecode.view.timeline import Timeline

_BYTES_A_VALUE = 64  # while it is combined: its sums in float64, the samples of each step, and NumPy's temporaries
_SAME_SHARE = 0.01  # of an area
_MOST_VALUES = 1 << 22  # at a time, unless one field has more


class Box(NamedTuple):
    """Some indices along each axis of a timeline. Without members or levels, that index is 0."""

    steps: Sequence[int]
    members: Sequence[int]
    levels: Sequence[int]

    def shape_for(self, array: Array) -> tuple[int, int, int]:
        return len(self.steps), len(self.members) if array.has_members else 1, len(self.levels)


class _Portion(NamedTuple):
    """The times, the level and the places that are computed together."""

    times: list[int]
    level: int
    readers: Sequence[CellReader]  # for each source
    places: int


class TimelineReader:
    """Reads at all places, or at some."""

    def __init__(
        self,
        timeline: Timeline,
        conversion: Conversion,
        resources: Resources,
        backend: Backend,
        places: Indices | None = None,
    ) -> None:
        self._reading = Reading()
        self._timeline = timeline
        self._backend = backend
        self._resources = resources
        self._extractions = [conversion.extraction_of(newest.group) for newest in timeline.sources]
        if places is not None:
            self._extractions = [extraction.part(places) for extraction in self._extractions]
        self.places = self._extractions[0].size
        self._most_values = min(resources.buffer_memory // _BYTES_A_VALUE, _MOST_VALUES)
        self._readers: list[CellReader] = self._readers_of(self._extractions)

        # The cells of one portion stay in the cache of their runs while one line after another reads them.
        cells = sum(len(newest.forecasts) * _cells_a_step(newest.group) for newest in timeline.sources)
        self.steps_at_once = max(CELLS_KEPT // 2 * len(timeline.times) // cells, 1)

    def take_reading(self) -> Reading:
        """What the cells have shown since the last call."""
        reading, self._reading = self._reading, Reading()
        return reading

    def read(self, arrays: Sequence[Array], box: Box, outs: Sequence[Values]) -> None:
        """Fill an array of (steps, members, levels, places) for each of `arrays`."""
        all_members = range(max(len(self._timeline.group.member), 1))
        takes_all = any(array.is_statistic or array.is_of_models for array in arrays)
        members = all_members if takes_all else box.members
        chosen = [members.index(member) for member in box.members]
        for places, readers in self._parts_for(len(members)):
            size = places.stop - places.start
            at_once = min(self.steps_at_once, max(self._most_values // (len(members) * size), 1))
            for start, (number, level) in product(range(0, len(box.steps), at_once), enumerate(box.levels)):
                times = [self._timeline.times[step] for step in box.steps[start : start + at_once]]
                for index, values in self._results(arrays, members, _Portion(times, level, readers, size)):
                    own = values[:, chosen] if arrays[index].has_members and takes_all else values
                    outs[index][start : start + at_once, :, number, places] = own

    def _parts_for(self, members: int) -> Iterator[tuple[slice, list[CellReader]]]:
        """Readers for as many parts of the places as it takes for one time of all members to fit in memory."""
        layers = max(line.layer for line in self._timeline.lines.values()) + 2
        memory = self._resources.buffer_memory
        at_once = max(min(memory // (VALUE_BYTES * layers * members), 2 * memory // _BYTES_A_VALUE), 1)
        if self.places <= at_once:
            yield slice(0, self.places), self._readers
            return
        for start in range(0, self.places, at_once):
            stop = min(start + at_once, self.places)
            parts = [extraction.part(np.arange(start, stop)) for extraction in self._extractions]
            yield slice(start, stop), self._readers_of(parts)

    def _readers_of(self, extractions: list[Extraction]) -> list[CellReader]:
        pairs = zip(self._timeline.sources, extractions, strict=True)
        return [CellReader(newest.group, extraction, self._backend) for newest, extraction in pairs]

    def _results(
        self, arrays: Sequence[Array], members: Sequence[int], portion: _Portion
    ) -> Iterator[tuple[int, Values]]:
        """The index of each array and its values, as (times, members, places). Each track is evaluated once."""
        lines = self._timeline.lines
        indices: dict[str, list[int]] = defaultdict(list)
        for index, array in enumerate(arrays):
            indices[array.series].append(index)
        of_models = [index for index, array in enumerate(arrays) if array.is_of_models]
        names_by_track: dict[Track, list[str]] = defaultdict(list)
        for name in lines if of_models else indices:
            names_by_track[lines[name].track].append(name)

        shape = len(portion.times), len(members), portion.places
        models = {has_members: np.zeros(shape, np.uint8) for has_members in (False, True)} if of_models else {}
        for track, names in names_by_track.items():
            has_members = lines[names[0]].series.has_members
            own_members = members if has_members else [0]
            samples = self._evaluate(track, own_members, portion, has_members=has_members)
            if models and samples.models is not None:
                models[has_members] |= samples.models
            for name in names:
                values = samples.values[lines[name].layer]
                statistics = [index for index in indices.get(name, ()) if arrays[index].is_statistic]
                yield from ((index, values) for index in indices.get(name, ()) if index not in statistics)
                if statistics:
                    speeds = partial(self._speeds, lines[name], members, portion)
                    results = self._summarise(lines[name], values, [arrays[index] for index in statistics], speeds)
                    yield from zip(statistics, results, strict=True)

        for index in of_models:
            codes = models[True]
            if not arrays[index].has_members:
                codes = np.bitwise_or.reduce(codes | models[False], axis=1, keepdims=True)
            yield index, np.where(codes, codes, np.float32(np.nan))

    def _speeds(self, line: Line, members: Sequence[int], portion: _Portion) -> Values:
        assert line.speed
        speeds: Values = self._evaluate(line.speed, members, portion, has_members=True).values[0]
        return speeds

    def _summarise(self, line: Line, values: Values, arrays: list[Array], speeds: Callable[[], Values]) -> Values:
        """From (times, members, places) to (arrays, times, 1, places)."""
        times, members, places = values.shape
        statistics = [array.statistic for array in arrays if array.statistic]
        by_member = np.ascontiguousarray(values.transpose(1, 0, 2)).reshape(members, -1)
        summarise = partial(summarise_on_host, self._backend)
        results = summarise_series(line.series, by_member, statistics, summarise).reshape(-1, times, 1, places)
        for result, statistic in zip(results, statistics, strict=True):
            if is_direction(line.series.derived) and statistic.kind is Kind.MEAN:
                result[:, 0] = _direction_of_mean(values, speeds())
        return results

    def _evaluate(self, track: Track, members: Sequence[int], portion: _Portion, *, has_members: bool) -> Samples:
        """The samples with an axis of members before that of the places. Large fields go one member at a time."""
        at_once = max(self._most_values // (len(portion.times) * portion.places), 1)
        values = models = None
        for start in range(0, len(members), at_once):
            some = members[start : start + at_once]
            width = len(some) * portion.places
            read = partial(self._read, some if has_members else None, portion)
            rows = max(self._most_values // width, self._resources.threads)
            found = Evaluator(read, width, rows).evaluate(track, portion.times)
            shape = len(portion.times), len(members), portion.places
            if values is None:
                values = np.empty((len(found.values), *shape), np.float32)
            values[:, :, start : start + at_once] = found.values.reshape(len(values), shape[0], len(some), -1)
            if found.models is not None:
                models = np.zeros(shape, np.uint8) if models is None else models
                models[:, start : start + at_once] = found.models.reshape(shape[0], len(some), -1)
        assert values is not None
        return Samples(values, models)

    def _read(
        self, members: Sequence[int] | None, portion: _Portion, track: Delivered | Pooled, times: Sequence[int]
    ) -> Values:
        if isinstance(track, Delivered):
            values = self._read_delivered(members, portion, track, times)
        else:
            portion = portion._replace(times=list(times))
            each_member: Sequence[int | None] = members or [None]
            values = np.hstack([self._read_pooled(member, portion, track) for member in each_member])
        own, *later = (reader.extraction for reader in portion.readers[track.source :])
        if own.uncovered and later:
            values.reshape(-1, portion.places)[:, _covered_better_by(later, own)] = np.nan
        return values

    def _read_pooled(self, member: int | None, portion: _Portion, pooled: Pooled) -> Values:
        """One member, as (times, places).

        A cell that lacks a part of an interval may have been the wettest, so it makes the maximum missing.
        """
        track = pooled.track
        if isinstance(track, Combined):
            track = replace(track, ways=(*track.ways, Way.ANY))
        group = self._timeline.sources[pooled.source].group
        at_points = replace(group, series={name: replace(each, radius=0) for name, each in group.series.items()})

        def compute(piece: Piece, rows: range, out: Values) -> None:
            reader = CellReader(at_points, at_points_of(piece, group.parsed_grid), self._backend)
            times = portion.times[rows.start : rows.stop]
            own = _Portion(times, portion.level, [reader] * len(portion.readers), piece.points.size)
            layers = self._evaluate(track, [member or 0], own, has_members=member is not None).values[:, :, 0]
            out[:] = layers[pooled.layer]
            out[np.isnan(out) & ~np.isnan(layers[-1])] = np.inf

        out = np.empty((len(portion.times), portion.places), np.float32)
        extraction = portion.readers[pooled.source].extraction
        shortfall = pool(group, pooled.series, extraction, compute, out, self._most_values)
        if shortfall:
            self._reading.findings.note_shortfall(group.name, shortfall)
        out[np.isposinf(out)] = np.nan
        return out

    def _read_delivered(
        self, members: Sequence[int] | None, portion: _Portion, track: Delivered, times: Sequence[int]
    ) -> Values:
        """One series of one source, as (times, members by places). Members and levels count along the output's axes."""
        newest = self._timeline.sources[track.source]
        own, group = newest.group, self._timeline.group
        level = _index_in(own.level, group.level[portion.level]) if group.level else 0
        columns = (
            {0: 0}
            if members is None
            else {_index_in(own.member, group.member[member]): column for column, member in enumerate(members)}
        )
        width = len(members) if members else 1
        found = [
            (row * width + columns[cell.key.slot.member], cell)
            for row, time in enumerate(times)
            for cell in newest.cells_at(time).get(track.series, ())
            if cell.key.slot.level == level and cell.key.slot.member in columns
        ]
        out = np.empty((len(times) * width, portion.places), np.float32)
        read_in_batches(portion.readers[track.source], own, found, out, self._resources.threads, self._reading)
        return out.reshape(len(times), -1)


def _covered_better_by(others: list[Extraction], own: Extraction) -> NDArray[np.bool_]:
    """The areas that --prefer leaves to a later model, because more of them lies on its grid."""
    mine, *theirs = (np.where(each.outside, 1, each.uncovered.amounts) for each in (own, *others) if each.uncovered)
    is_better: NDArray[np.bool_] = np.min(theirs, axis=0) < mine - _SAME_SHARE
    return is_better if own.places is None else is_better[own.places]


def _cells_a_step(group: Group) -> int:
    members = sum(len(group.member) if series.has_members else 1 for series in group.series.values())
    return members * max(len(group.level), 1)


def _index_in(axis: Sequence[float], label: float) -> int:
    return axis.index(label) if label in axis else -1


@np.errstate(all="ignore")
def _direction_of_mean(directions: Values, speeds: Values) -> Values:
    """The direction of the members' mean wind, from (times, members, places). A calm has 0."""
    east, north = np.zeros((2, len(directions), directions.shape[2]))
    for member in range(directions.shape[1]):
        for total, component in zip((east, north), unit_vectors(directions[:, member]), strict=True):
            total += np.nan_to_num(component * speeds[:, member])
    has_a_member = ~np.isnan(directions).all(axis=1)
    return np.where(has_a_member, np.nan_to_num(direction_of(east, north)), np.float32(np.nan))
