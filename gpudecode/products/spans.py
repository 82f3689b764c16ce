"""Which samples of a series make up a value at another time, or over another interval. No value is read here.

Each sample stands for a span of time that ends at its own valid time. An amount or a mean has its interval.
An instant has the step before it, as in JMA's statistics, where a day's hourly values are those of 01:00 to 24:00.
The series has a hole wherever a span starts after the end of the one before it.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from itertools import accumulate, pairwise
from typing import NamedTuple

Terms = list[tuple[int, float]]  # the times of some samples, each with its weight

_MOST_LENGTHENING = 6  # from one step of a model to the next, as from 1 hour to 6
_LONGEST_STEP_OF_ANALYSES = 86400


class Part(NamedTuple):
    """So many seconds of the span of the sample at `time`, which has `length` in all."""

    time: int
    seconds: int
    length: int


@dataclass(frozen=True)
class Spans:
    starts: tuple[int, ...]
    ends: tuple[int, ...]  # ascending
    whole: frozenset[int] = frozenset()  # the ends of spans that are never split: across a hole, or across midnight
    moved: dict[int, int] = field(default_factory=dict, compare=False)  # by its end, the time of a span's sample

    def has(self, time: int) -> bool:
        index = bisect_left(self.ends, time)
        return index < len(self.ends) and self.ends[index] == time

    def lengths(self) -> dict[int, int]:
        return {end: end - start for start, end in zip(self.starts, self.ends, strict=True)}

    def holes(self) -> Iterator[tuple[int, int]]:
        """The samples before and after each hole."""
        for index in range(1, len(self.ends)):
            if self._follows_a_hole(index):
                yield self.ends[index - 1], self.ends[index]

    def around(self, time: int) -> Terms:
        """The instant at a time, or the two that it is interpolated between. Empty in a hole."""
        index = bisect_left(self.ends, time)
        if index < len(self.ends) and self.ends[index] == time:
            return [(time, 1)]
        if index in (0, len(self.ends)) or self._follows_a_hole(index):
            return []
        before, after = self.ends[index - 1], self.ends[index]
        fraction = (time - before) / (after - before)
        return [(before, 1 - fraction), (after, fraction)]

    def instants_in(self, start: int, end: int) -> Terms:
        """The instants after `start` and up to `end`, weighted by their spans. Empty if any is lacking."""
        first, stop = bisect_right(self.ends, start), bisect_right(self.ends, end)
        if first == stop or self.starts[first] > start:
            return []
        if any(map(self._follows_a_hole, range(first + 1, stop))):
            return []
        last = stop - 1
        goes_on = stop < len(self.ends) and not self._follows_a_hole(stop)
        if not goes_on and 2 * self.ends[last] - self.starts[last] <= end:  # one more instant was due
            return []
        lengths = [self.ends[index] - self.starts[index] for index in range(first, stop)]
        total = sum(lengths)
        return [(time, length / total) for time, length in zip(self.ends[first:stop], lengths, strict=True)]

    def cover(self, start: int, end: int, *, splits: bool) -> list[Part]:
        """The parts that add up to an interval, or none. Going back from its end skips the spans that overlap."""
        parts = []
        while end > start:
            index = bisect_left(self.ends, end)
            if index == len(self.ends) or self.starts[index] >= end:
                return []
            own_start, own_end = self.starts[index], self.ends[index]
            is_split = own_start < start or own_end > end
            if is_split and (not splits or own_end in self.whole):
                return []
            parts.append(Part(self.moved.get(own_end, own_end), end - max(own_start, start), own_end - own_start))
            end = own_start
        return parts

    def moved_into_days(self, midnight_after: Callable[[int], int]) -> "Spans":
        """The spans of instants, moved by less than their length so that each lies within the day of its instant."""
        starts: list[int] = []
        ends: list[int] = []
        for index, (start, end) in enumerate(zip(self.starts, self.ends, strict=True)):
            shift = (midnight_after(end) - end) % max(end - start, 1)
            starts.append(ends[-1] if index and not self._follows_a_hole(index) else start + shift)
            ends.append(min([end + shift, *(later - 1 for later in self.ends[index + 1 : index + 2])]))
        return Spans(tuple(starts), tuple(ends), moved=dict(zip(ends, self.ends, strict=True)))

    def whole_at_midnight(self, midnight_after: Callable[[int], int]) -> "Spans":
        """The same spans, of which those that reach across a midnight are never split."""
        crossing = (end for start, end in zip(self.starts, self.ends, strict=True) if midnight_after(start + 1) < end)
        return replace(self, whole=self.whole.union(crossing))

    def _follows_a_hole(self, index: int) -> bool:
        return self.starts[index] > self.ends[index - 1]


def spans_of_instants(lead_times: dict[int, int], axis: Iterable[int]) -> Spans:
    """`lead_times` has that of each valid time, in order. `axis` has those at which any run has the variable."""
    axis = sorted(axis)
    times = list(lead_times)
    steps = _usual_steps(axis) or [_step_of_analyses(times)]
    step_after = dict(zip(axis, [*steps, steps[-1]], strict=False))
    step_before = dict(zip(axis, [steps[0], *steps], strict=False))

    starts = [time - step_before[lead_times[time]] for time in times[:1]]
    for before, after in pairwise(times):
        step = step_before[lead_times[after]]
        is_hole = after - before > max(step, step_after[lead_times[before]])
        starts.append(after - step if is_hole else before)
    return Spans(tuple(starts), tuple(times))


def spans_of_intervals(lengths: dict[int, int], lead_times: dict[int, int], instants: Spans) -> Spans:
    """`instants` are the spans that the same samples would have as instants."""
    starts = [end - lengths[end] for end in instants.ends]
    whole = set()
    for index, end in enumerate(instants.ends):
        follows_a_hole = index == 0 or instants.starts[index] > instants.ends[index - 1]
        is_within_its_run = lengths[end] <= lead_times[end]
        if follows_a_hole and is_within_its_run and starts[index] < instants.starts[index] < end:
            whole.add(end)
    return Spans(tuple(starts), instants.ends, frozenset(whole))


def _usual_steps(axis: list[int]) -> list[int]:
    """How far it would be from each lead time to the next, if no file were missing.

    A model's steps only lengthen with the lead time, so a step that is longer than a later one has passed over a file.
    So has a longer one that comes only once, or that is many times the one before.
    """
    steps = [later - earlier for earlier, later in pairwise(axis)]
    usual: list[int] = []
    for index, step in enumerate(list(accumulate(reversed(steps), min))[::-1]):
        is_believed = not usual or (step <= _MOST_LENGTHENING * usual[-1] and steps[index:].count(step) > 1)
        usual.append(step if is_believed else usual[-1])
    return usual


def _step_of_analyses(times: list[int]) -> int:
    """Analyses have no steps of their own, and come as often as the two that are closest together. 0 if unknown."""
    step = min((after - before for before, after in pairwise(times)), default=0)
    return step if step <= _LONGEST_STEP_OF_ANALYSES else 0
