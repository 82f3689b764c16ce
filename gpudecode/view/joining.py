"""Decides which groups of a view are joined along valid time, and how.

| The options and the sources                                      | A group is              |
|------------------------------------------------------------------|-------------------------|
| `--every`, `--daily` or `--prefer`                               | a `Timeline`            |
| a window that only joined runs have, with `--latest` or analyses | a `Timeline`            |
| `--latest`                                                       | `LatestCells`           |
| none of these                                                    | as it is, run by run    |
"""

from collections.abc import Callable, Iterator
from itertools import pairwise

from gpudecode.errors import NothingYetError
from gpudecode.layout.advice.idle_options import of_long_windows
from gpudecode.model.layout import Group, LatestGroup, is_daily, run_label, seconds
from gpudecode.report import Observer
from gpudecode.request.conversion import Conversion
from gpudecode.request.timing import Periods
from gpudecode.view.latest import LatestCells, Newest
from gpudecode.view.lines import members_to_read
from gpudecode.view.preference import kind_of_level, preferred_groups, with_common_box
from gpudecode.view.runs import Runs
from gpudecode.view.timeline import Timeline, check_something_is_left, timeline_of
from gpudecode.view.timeline_notices import notices_of, of_windows

Part = Group | LatestCells | Timeline  # one group of the output

_MARGIN = 2 * 86400  # seconds around --valid-time, from which a day or an interpolation may take samples
_LONGEST_DAY = 25 * 3600  # seconds, as summer time ends


class Joiner:
    """Makes the parts of one view. `conversion` has the box that --prefer gives to a new grid without one."""

    def __init__(
        self,
        conversion: Conversion,
        periods: Periods,
        runs_of: Callable[[Group], Runs],
        observer: Observer,
        *,
        finds_gaps: bool,
    ) -> None:
        self.conversion = conversion
        self.periods = periods
        self._runs_of = runs_of
        self._observer = observer
        self._finds_gaps = finds_gaps

    def parts_of(self, groups: list[Group], *, latest: bool) -> list[Part]:
        timing = self.conversion.timing
        found: list[Part | None] = []
        if timing.prefer:
            groups = preferred_groups(groups, self.conversion, self._observer)
            self.conversion = with_common_box(self.conversion, groups)
            for kind in dict.fromkeys(map(kind_of_level, groups)):
                alike = [group for group in groups if kind_of_level(group) == kind]
                found.append(self._told(self._timeline(alike, latest=True)))
        elif timing.joins_runs:
            found += [self._told(self._timeline([group], latest=True)) for group in groups]
        else:
            found += [self._part_of(group, latest=latest) for group in groups]
        parts = [part for part in found if part is not None]

        times = [run + step for group in groups for run in _ends(group.init_time) for step in _ends(group.lead_time)]
        if self.periods and not parts and not (timing.daily and self.periods.reach_into(min(times), max(times))):
            raise self.periods.none_in(min(times), max(times))
        if timing.daily:
            check_something_is_left([part for part in parts if isinstance(part, Timeline)], self.conversion)
        if not parts:
            raise NothingYetError("--latest: no run has the chosen variables at any time")
        for part in parts:
            if self.periods and not isinstance(part, Group):
                self._tell(_of_reach(part.group, self.periods))
        return parts

    def _part_of(self, group: Group, *, latest: bool) -> Part | None:
        windows = [name for name, series in group.series.items() if series.summed_over]
        joins_analyses = windows and are_analyses(group, self.conversion)
        newest = self._newest(group, self.periods) if latest or joins_analyses else None
        in_no_run = [name for name in windows if name not in newest.lead_times] if newest else []
        timeline = self._timeline([group], latest=latest) if in_no_run else None
        if timeline and any(timeline.has_values(name) for name in in_no_run):
            return self._told(timeline)

        self._tell(of_windows(timeline) if timeline and group.lead_time == [0] else of_long_windows([group]))
        if not (latest and newest):
            return self._within_periods(group)
        if not newest.forecasts:
            return None
        self._tell_of_runs(newest, ())
        part = LatestCells(newest, self.conversion)
        self._tell(part.notices(self.conversion, self.periods))
        return part

    def _timeline(self, groups: list[Group], *, latest: bool) -> Timeline | None:
        conversion = self.conversion
        windows = [seconds(window) for window in conversion.derivation.accumulate]
        steps = [later - earlier for group in groups for earlier, later in pairwise(sorted(group.lead_time))]
        around = self.periods.widened(_MARGIN + max(windows, default=0) + max(steps, default=0))
        sources = [self._newest(members_to_read(group, conversion), around) for group in groups]
        sources = [newest for newest in sources if newest.forecasts]
        return timeline_of(sources, conversion, self.periods, latest=latest) if sources else None

    def _told(self, timeline: Timeline | None) -> Timeline | None:
        if timeline:
            for newest in timeline.sources:
                windows = [name for name, series in newest.group.series.items() if series.summed_over]
                self._tell_of_runs(newest, tuple(f"{name} is missing" for name in windows))
            self._tell(notices_of(timeline, self.conversion, self.periods))
        return timeline

    def _newest(self, group: Group, periods: Periods) -> Newest:
        return Newest(self._runs_of(group), periods, self.conversion, finds_gaps=self._finds_gaps)

    def _tell_of_runs(self, newest: Newest, closed_gaps: tuple[str, ...]) -> None:
        """`closed_gaps` begin the sentences of gaps within a run, which other runs may close."""
        self._observer.note_absent(newest.group.name, newest.absent_members)
        self._observer.note_gaps([gap for gap in dict.fromkeys(newest.gaps) if not gap.startswith(closed_gaps)])
        self._tell(newest.notices_of_older_runs(self.periods))

    def _tell(self, notices: Iterator[str]) -> None:
        for notice in notices:
            self._observer.notice(notice)

    def _within_periods(self, group: Group) -> Group | None:
        """The group without the runs and the steps that --valid-time leaves nothing of."""
        if not self.periods:
            return group
        runs = [run for run in group.init_time if any(self.periods.has(run + step) for step in group.lead_time)]
        if not runs:
            return None
        steps = [step for step in group.lead_time if any(self.periods.has(run + step) for run in runs)]
        group.init_time, group.lead_time = runs, steps
        for series in group.series.values():
            series.other_windows = {key: length for key, length in series.other_windows.items() if key[1] in steps}
        self.conversion.choose_shapes(group)
        return group


def are_analyses(group: Group, conversion: Conversion) -> bool:
    """Whether each run has one time, and not just because --lead-time has chosen one."""
    return group.lead_time == [0] or (len(group.lead_time) == 1 and not conversion.selection.lead_time)


def _ends(axis: list[int]) -> tuple[int, int]:
    return min(axis), max(axis)


def _of_reach(group: Group, periods: Periods) -> Iterator[str]:
    """Say so if a series starts or ends more than a step within --valid-time."""
    times = group.lead_time
    if not isinstance(group, LatestGroup):
        return
    ((first, last),) = periods.widened(0)
    first_step, last_step = (times[1] - times[0], times[-1] - times[-2]) if times[1:] else (1, 1)
    if is_daily(group):  # whose times are the ends of days
        first_step, last_step = _LONGEST_DAY + 1, 1
    if times[0] - first >= first_step or last - times[-1] >= last_step:
        reach = f"from {run_label(times[0])} to {run_label(times[-1])} UTC"
        yield f"{group.name}: the sources cover only a part of --valid-time, {reach}"
