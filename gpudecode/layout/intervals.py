"""Tracks which run has which interval, so that a series can take intervals whose length depends on the run."""

from collections.abc import Callable, Iterator
from datetime import timedelta
from typing import NamedTuple

from gpudecode.layout.survey import RunSets, Step, Steps
from gpudecode.ledger.block import Block
from gpudecode.model.layout import BlockKey, Group, Series, seconds

ReadBlock = Callable[[BlockKey], Block]

_ALIKE = 1.5  # two lengths are alike below this ratio; the thirds of a month differ by up to 11 to 8


class _Interval(NamedTuple):
    """One interval of one variable in one run, in seconds."""

    key: str
    has_members: bool
    run: int
    end: int
    length: int


class RunIntervals:
    """The intervals of one group's runs, both arriving and delivered earlier.

    The earlier intervals are read from the ledger, and only when two lengths end at the same lead time.
    """

    def __init__(self, group: Group, run_sets: RunSets, read_block: ReadBlock | None) -> None:
        self._group = group
        self._run_sets = run_sets
        self._read_block = read_block
        self._last_block: BlockKey | None = None
        self._in_last_block: set[_Interval] = set()

    def without_series(self, candidates: list[Series], end: int, length: int, arriving: Steps) -> list[int]:
        """The arriving runs that have this interval, and for which no candidate series has that length at `end`."""
        for series in candidates:
            if (series.windows or {}).get(end) == length and not series.other_windows:
                return []
        runs = self._run_sets.runs_in(arriving[_step(end, length)])
        return [run for run in runs if all(series.window_at(run, end) != length for series in candidates)]

    def are_free(self, series: Series, runs: list[int], end: int, arriving: Steps) -> bool:
        """Whether none of these runs has a field for the series' interval that ends at `end`."""
        for run in runs:
            length = series.window_at(run, end)
            if length is None:
                continue
            if arriving.get(_step(end, length), 0) & self._run_sets.of(run):
                return False
            if self._was_delivered(_Interval(series.key, series.has_members, run, end, length)):
                return False
        return True

    def _was_delivered(self, interval: _Interval) -> bool:
        key = next(iter(self._group.blocks_of({interval.run})), None)
        if key is None or self._read_block is None:
            return False
        if key != self._last_block:
            self._last_block = key
            self._in_last_block = set(_intervals_in(self._read_block(key)))
        return interval in self._in_last_block


def may_stand_for(length: int, series: Series, end: int, *, is_amount: bool) -> bool:
    """Whether an interval of this length may share a slot with the series' usual interval that ends at `end`.

    Lengths that differ only as much as months do always may. With a larger difference, amounts are not comparable,
    and an interval since the start of the run is a different product from an interval that starts later.
    """
    usual = (series.windows or {})[end]
    if max(length, usual) < _ALIKE * min(length, usual):
        return True
    return not is_amount and end not in (length, usual)


def _intervals_in(block: Block) -> Iterator[_Interval]:
    for field in block.fields:
        if field.window is not None:
            yield _Interval(
                key=field.product.variable.key,
                has_members=field.member is not None,
                run=seconds(field.init_time),
                end=seconds(field.lead_time),
                length=seconds(field.window),
            )


def _step(end: int, length: int) -> Step:
    return timedelta(seconds=end), timedelta(seconds=length)
