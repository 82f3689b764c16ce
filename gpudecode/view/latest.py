"""Picks the newest forecast for each valid time, and lays these forecasts out as one series.

All variables of a group come from one run at each time, which `products.completeness` chooses.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import groupby
from typing import NamedTuple

from gpudecode.errors import UsageError
from gpudecode.ledger.block import Block
from gpudecode.model.cell import Cell
from gpudecode.model.layout import Group, LatestGroup, Series, run_label
from gpudecode.phrases import brief_list, counted
from gpudecode.products.completeness import completeness, holes_in
from gpudecode.report import Observer
from gpudecode.request.conversion import Conversion

BlockWithCells = tuple[Block, list[Cell]]


class _Forecast(NamedTuple):
    """What one run has for one valid time."""

    run: int
    cells: list[Cell]
    completeness: tuple[int, int]

    @property
    def rank(self) -> tuple[tuple[int, int], int]:
        return self.completeness, self.run

    @property
    def series(self) -> set[str]:
        return {cell.key.series for cell in self.cells}


def newest_cells(
    blocks: Iterable[BlockWithCells], conversion: Conversion, observer: Observer
) -> Iterator[BlockWithCells]:
    """One block for each group that has any cell, with a `LatestGroup`. The blocks must come group by group."""
    has_cells = False
    for _, of_one_group in groupby(blocks, lambda found: found[0].group.name):
        chosen: dict[int, _Forecast] = {}
        newest: dict[int, _Forecast] = {}  # however incomplete
        for block, cells in of_one_group:
            for valid_time, forecast in _forecasts(block.group, cells):
                if forecast.cells and (valid_time not in chosen or forecast.rank > chosen[valid_time].rank):
                    chosen[valid_time] = forecast
                if valid_time not in newest or forecast.run > newest[valid_time].run:
                    newest[valid_time] = forecast
        if chosen:
            has_cells = True
            for notice in _notices_of_older_runs(block.group, chosen, newest):
                observer.notice(notice)
            yield _as_one_run(block.group, dict(sorted(chosen.items())), conversion, observer)
    if not has_cells:
        raise UsageError("--latest: no run has the chosen variables at any time")


def _forecasts(group: Group, cells: list[Cell]) -> Iterator[tuple[int, _Forecast]]:
    """Each step of each run up to its last, behind its valid time. A step that the run lacks has no cells."""
    by_run: dict[int, dict[int, list[Cell]]] = defaultdict(lambda: defaultdict(list))
    for cell in cells:
        slot = cell.key.slot
        by_run[group.init_time[slot.init_time]][group.lead_time[slot.lead_time]].append(cell)
    for run, by_step in by_run.items():
        last = max(by_step)
        for lead_time in group.lead_time:
            if lead_time <= last:
                found = by_step[lead_time]
                yield run + lead_time, _Forecast(run, found, completeness(_shares_of_members(group, found)))


def _shares_of_members(group: Group, cells: list[Cell]) -> list[float]:
    """The share of its members that each variable has at each level. Intervals that end together are one variable."""
    members: dict[Hashable, set[int | None]] = defaultdict(set)
    for cell in cells:
        series = group.series[cell.key.series]
        variable = series.key, series.summed_over, series.derived, cell.key.slot.level
        members[variable].update(recipe.added[0][0].member for recipe in cell.members)
    return [1 if None in found else len(found) / len(group.member) for found in members.values()]


def _as_one_run(
    group: Group, forecasts: dict[int, _Forecast], conversion: Conversion, observer: Observer
) -> BlockWithCells:
    runs = {valid_time: forecast.run for valid_time, forecast in forecasts.items()}
    series = {name: _by_valid_time(series, runs) for name, series in group.series.items()}
    as_one_run = replace(group, init_time=[0], lead_time=list(runs), series=series)
    latest = LatestGroup(**vars(as_one_run), runs=list(runs.values()))
    grid = conversion.extraction_of(group).geometry.shape
    conversion.sink.choose_shapes(latest, grid, conversion.chunks, steps_at_once=len(runs))

    for notice in _notices(group, latest, conversion):
        observer.notice(notice)
    cells = [_at_step(cell, step) for step, forecast in enumerate(forecasts.values()) for cell in forecast.cells]
    return Block(latest, 0), cells


def _at_step(cell: Cell, step: int) -> Cell:
    """The same cell, moved to a step of the only run."""
    slot = cell.key.slot._replace(init_time=0, lead_time=step)
    return cell._replace(key=cell.key._replace(slot=slot))


def _notices_of_older_runs(group: Group, chosen: dict[int, _Forecast], newest: dict[int, _Forecast]) -> Iterator[str]:
    """Say why the newest run is passed over at some times. At its very start, that is to be expected."""
    times = [time for time, forecast in chosen.items() if forecast.run < newest[time].run < time]
    if times:
        lacking = {name for time in times for name in chosen[time].series - newest[time].series}
        lack = brief_list(sorted(lacking)) or "members or levels"
        yield f"{group.name}: an older run is taken at {counted(len(times), 'time')}, where the newest lacks {lack}"


def _notices(group: Group, latest: LatestGroup, conversion: Conversion) -> Iterator[str]:
    """Name the holes in the series, and the variables whose intervals differ in length."""
    uneven = [name for name, series in latest.series.items() if len(set((series.windows or {}).values())) > 1]
    if uneven and len(set(latest.runs)) > 1:
        yield (
            f"{brief_list(uneven)}: these cover intervals of different lengths, such as totals that start again with "
            "each run. For a series, use the variables that --accumulate gives"
        )
    lead_times = {time: time - run for time, run in zip(latest.lead_time, latest.runs, strict=True)}
    is_chosen = partial(conversion.selection.wants_label, "lead_time")
    holes = list(holes_in(lead_times, group.lead_time, is_chosen))
    if holes:
        spans = brief_list((f"from {run_label(before)} to {run_label(after)}" for before, after in holes), 5)
        yield f"{group.name}: no run has a forecast in the time {spans} UTC"


def _by_valid_time(series: Series, runs: dict[int, int]) -> Series:
    """The series with the lengths of its intervals under their valid times."""
    if series.windows is None:
        return series
    lengths = {valid_time: series.window_at(run, valid_time - run) for valid_time, run in runs.items()}
    windows = {valid_time: length for valid_time, length in lengths.items() if length is not None}
    return replace(series, windows=windows, other_windows={})
