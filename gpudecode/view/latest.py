"""Picks the newest forecast for each valid time, and lays these forecasts out as one series.

All variables of a group come from one run at each time, which `products.completeness` chooses. Only a variable that
is analysed and never forecast, as most of ERA5's are, joins the forecast of the others.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from gpudecode.layout.advice.gaps import Lack
from gpudecode.ledger.block import Block
from gpudecode.model.cell import Cell
from gpudecode.model.layout import LatestGroup, Series, run_label
from gpudecode.phrases import brief_list, counted
from gpudecode.products.completeness import holes_in
from gpudecode.request.conversion import Conversion
from gpudecode.request.timing import Periods
from gpudecode.view.runs import CELLS_KEPT, Runs, Step, StepCells


class Forecast(NamedTuple):
    """What one run has for one valid time. The best is the greatest."""

    completeness: tuple[int, int]
    run: int
    step: Step
    analysed: frozenset[str] = frozenset()  # the series of the step that come from the analysis of its time


class _Outline(NamedTuple):
    """What the runs of one kind have and lack, as the first of them has shown."""

    run: int
    steps: list[tuple[int, Step]]  # as (lead time, step)
    lack: Lack | None


class Newest:
    """The newest forecast of one group at the times of some periods. It holds no cell, and makes them when asked."""

    def __init__(self, runs: Runs, periods: Periods, conversion: Conversion, *, finds_gaps: bool) -> None:
        self.runs = runs
        self.group = group = runs.group
        self.lead_times: dict[str, set[int]] = defaultdict(set)  # at which any run has each series
        self.absent_members: dict[str, list[int]] = {}
        self.gaps: list[str] = []

        chosen: dict[int, Forecast] = {}
        newest: dict[int, Forecast] = {}  # however incomplete
        analyses: dict[int, Step] = {}
        ahead: dict[int, Forecast] = {}  # the best of the runs before each time
        outlines: dict[Hashable, _Outline] = {}  # by the kind of run
        known_steps: dict[Hashable, Step] = {}
        for run in sorted(group.init_time):
            if periods and not any(periods.has(run + lead_time) for lead_time in group.lead_time):
                continue
            kind, make_pattern = runs.look_at(run)
            outline = outlines.get(kind)
            if outline is None:
                pattern = make_pattern()
                steps = [(lead_time, _known(step, known_steps)) for lead_time, step in pattern.steps()]
                lack = Lack.of(_without_helpers(pattern.block), conversion) if finds_gaps else None
                outline = _Outline(pattern.run, steps, lack)
                if kind != run:  # a run without signatures is a kind of its own, which never comes again
                    outlines[kind] = outline
                self._note_lead_times(steps)
            self._note_lack(outline, run)
            for lead_time, step in outline.steps:
                time = run + lead_time
                if periods.has(time):
                    forecast = newest[time] = Forecast(step.completeness, run, step)
                    if step.lengths and (time not in chosen or forecast > chosen[time]):
                        chosen[time] = forecast
                    if step.lengths and lead_time == 0:
                        analyses[time] = step
                    elif step.lengths and (time not in ahead or forecast > ahead[time]):
                        ahead[time] = forecast

        for time in analyses.keys() & ahead.keys():
            if all(self.lead_times[name] == {0} for name in analyses[time].lengths):
                chosen[time] = _with_analysis(ahead[time], analyses[time], known_steps)
        self.forecasts = dict(sorted(chosen.items()))
        # The newest run, at the times at which an older one is taken.
        self._passed_over = {time: newest[time] for time in chosen if chosen[time].run < newest[time].run < time}

    def runs_of(self, series: str) -> dict[int, int]:
        """The run that a series is taken from at each time."""
        return {time: time if series in each.analysed else each.run for time, each in self.forecasts.items()}

    def cells_at(self, time: int) -> StepCells:
        """The cells of one valid time. The slot of a cell has the lead time that the cell has in its run."""
        forecast = self.forecasts.get(time)
        if forecast is None:
            return {}
        cells = self.runs.cells(forecast.run, time - forecast.run)
        return {**cells, **self.runs.cells(time, 0)} if forecast.analysed else cells

    def notices_of_older_runs(self, periods: Periods) -> Iterator[str]:
        """Say why the newest run is passed over at some times. At its very start, that is to be expected."""
        times = list(filter(periods.has, self._passed_over))
        if times:
            lacking: set[str] = set()
            for time in times:
                lacking |= self.forecasts[time].step.lengths.keys() - self._passed_over[time].step.lengths.keys()
            lack = brief_list(sorted(lacking & self.group.subjects.keys() or lacking)) or "members or levels"
            count = counted(len(times), "time")
            yield f"{self.group.name}: an older run is taken at {count}, where the newest lacks {lack}"

    def _note_lead_times(self, steps: list[tuple[int, Step]]) -> None:
        for lead_time, step in steps:
            for name in step.lengths:
                self.lead_times[name].add(lead_time)

    def _note_lack(self, outline: _Outline, run: int) -> None:
        lack = outline.lack
        if lack and (lack.absent_members or lack.gaps):
            absent_members, gaps = lack.restated({run: outline.run})
            self.absent_members |= absent_members
            self.gaps += gaps


class LatestCells:
    """The newest forecast as it is, laid out as the one run of a `LatestGroup`."""

    def __init__(self, newest: Newest, conversion: Conversion) -> None:
        self._newest = newest
        runs = {time: forecast.run for time, forecast in newest.forecasts.items()}
        series = {name: _by_valid_time(each, newest.runs_of(name)) for name, each in newest.group.series.items()}
        as_one_run = replace(newest.group, init_time=[0], lead_time=list(runs), series=series)
        self.group = LatestGroup(**vars(as_one_run), runs=list(runs.values()))
        conversion.choose_shapes(self.group)

    def cells_at(self, step: int, series: str | None = None) -> list[Cell]:
        """The cells of one step of the group, or those of one series there."""
        by_series = self._newest.cells_at(self.group.lead_time[step])
        cells = by_series.get(series, []) if series else [cell for found in by_series.values() for cell in found]
        return [Cell(key._replace(slot=key.slot._replace(lead_time=step)), members) for key, members in cells]

    def has_cells_of(self, series: str) -> bool:
        return any(series in forecast.step.lengths for forecast in self._newest.forecasts.values())

    def blocks(self) -> Iterator[tuple[Block, list[Cell]]]:
        """All cells, a bounded number at a time. No chunk is cut."""
        cells: list[Cell] = []
        recipes = 0
        for step in range(len(self.group.lead_time)):
            if step % self.group.chunk.lead_time == 0 and recipes > CELLS_KEPT // 2:
                yield Block(self.group, 0), cells
                cells, recipes = [], 0
            found = self.cells_at(step)
            cells += found
            recipes += sum(len(cell.members) for cell in found)
        yield Block(self.group, 0), cells

    def notices(self, conversion: Conversion, periods: Periods) -> Iterator[str]:
        """Name the holes in the series, and the variables whose intervals differ in length."""
        group = self.group
        uneven = [name for name, series in group.series.items() if len(set((series.windows or {}).values())) > 1]
        if uneven and len(set(group.runs)) > 1:
            yield (
                f"{brief_list(uneven)}: these cover intervals of different lengths, such as totals that start again "
                "with each run. For a series, use the variables that --accumulate gives"
            )
        lead_times = {time: time - run for time, run in zip(group.lead_time, group.runs, strict=True)}
        is_chosen = partial(conversion.selection.wants_label, "lead_time")
        holes = holes_in(lead_times, self._newest.group.lead_time, is_chosen)
        yield from notice_of_holes(group.name, [hole for hole in holes if periods.reach_into(*hole)])


def notice_of_holes(subject: str, holes: list[tuple[int, int]]) -> Iterator[str]:
    if holes:
        spans = brief_list((f"from {run_label(before)} to {run_label(after)}" for before, after in holes), 5)
        yield f"{subject}: no run has a forecast in the time {spans} UTC"


def _without_helpers(block: Block) -> Block:
    """The block without the series that a timeline adds for itself, of which the user knows nothing."""
    series = {name: each for name, each in block.group.series.items() if name in block.group.subjects}
    return replace(block, group=replace(block.group, series=series))


def _with_analysis(forecast: Forecast, analysis: Step, known: dict[Hashable, Step]) -> Forecast:
    own = forecast.step
    both = Step(own.completeness, own.lengths | analysis.lengths, own.fields | analysis.fields)
    return forecast._replace(step=_known(both, known), analysed=frozenset(analysis.lengths))


def _known(step: Step, known: dict[Hashable, Step]) -> Step:
    return known.setdefault((step.completeness, *step.lengths.items(), *step.fields.values()), step)


def _by_valid_time(series: Series, runs: dict[int, int]) -> Series:
    """The series with the lengths of its intervals under their valid times."""
    if series.windows is None:
        return series
    lengths = {valid_time: series.window_at(run, valid_time - run) for valid_time, run in runs.items()}
    windows = {valid_time: length for valid_time, length in lengths.items() if length is not None}
    return replace(series, windows=windows, other_windows={})
