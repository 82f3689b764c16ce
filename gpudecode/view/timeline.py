"""Lays out a group whose values are computed along valid time, from the newest forecasts of one group or several.

The steps come in this order: windows, `--every` for each model, `--prefer`, and `--daily`.
"""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from datetime import date
from typing import NamedTuple

from gpudecode.errors import NothingYetError, UsageError
from gpudecode.grib.value_kinds import ValueKind
from gpudecode.layout.grouping import free_name
from gpudecode.model.layout import MODEL, MODEL_OF_MEMBERS, Array, Group, LatestGroup, Series, models_of
from gpudecode.phrases import brief_list
from gpudecode.products.days import Day, days_between, regular_times
from gpudecode.products.neighbourhood import without_neighbourhood
from gpudecode.products.spans import Spans, spans_of_instants
from gpudecode.request.conversion import Conversion
from gpudecode.request.timing import Periods, daily_name
from gpudecode.sinks.cf import model_of
from gpudecode.view import lines as steps
from gpudecode.view.latest import Newest
from gpudecode.view.lines import Axis, Course, Line
from gpudecode.view.preference import check_alike, kind_of_level

MOST_TIMES = 1_000_000  # that --every may give

_MOST_SHIFT = 86400  # seconds by which clocks have ever changed
_FIRST_DATE = date(1970, 1, 1)


class Timeline(NamedTuple):
    """A group of the output, and the line of each of its series. Its arrays are read by a `TimelineReader`."""

    group: Group
    times: list[int]  # in the order of the group's runs and steps
    lines: dict[str, Line]
    sources: list[Newest]
    by_source: list[dict[str, Line]]  # the lines before any step, for notices
    days: list[Day]

    def has_values(self, series: str) -> bool:
        return series in self.lines and any(map(self.lines[series].track.has, self.times))


def timeline_of(sources: list[Newest], conversion: Conversion, periods: Periods, *, latest: bool) -> Timeline | None:
    """None if nothing is left of the sources. Without `latest`, they are analyses, and keep their axis of runs."""
    timing = conversion.timing
    begin, end = _reach_of(sources)
    axis = _regular_axis(sources, begin, end, conversion, periods) if timing.every else None
    by_source = [dict(steps.lines_of(newest, number, axis)) for number, newest in enumerate(sources)]
    models = list(dict.fromkeys(model_of(newest.group) for newest in sources)) if timing.prefer else []

    lines: dict[str, Line] = {}
    for name in dict.fromkeys(name for found in by_source for name in found):
        having = [number for number, found in enumerate(by_source) if name in found]
        own = [by_source[number][name] for number in having]
        if axis and (not timing.daily or own[0].course is Course.INSTANT):  # a day takes intervals as they are
            own = [steps.on_axis(line, axis) for line in own]
        if not timing.daily:
            own = [steps.with_maximum_last(line, conversion) for line in own]
        if models:
            groups = [sources[number].group for number in having]
            check_alike(name, own, groups, conversion)
            own = steps.on_common_spans(own, conversion) if timing.daily else own
            own = [steps.preferred(own, [models.index(model_of(group)) for group in groups])]
        (lines[name],) = own

    days = list(filter(periods.has_day, days_between(begin, end, conversion.timezone))) if timing.daily else []
    if timing.daily:
        times = [day.end for day in days]
        lines = _daily_lines(lines, days, conversion)
    else:
        all_times = axis.spans.ends if axis else sorted({time for newest in sources for time in newest.forecasts})
        times = list(filter(periods.has, all_times))
    if not times:
        return None

    if latest:
        group: Group = _group_along(times, sources, models, days, conversion)
    else:
        group = _group_of_runs(times, sources[0].group)
    _lay_out(group, lines, times, conversion)
    if not group.arrays:
        return None
    if models:
        _add_model_arrays(group, conversion)
    conversion.choose_shapes(group)
    used = {name: line for name, line in lines.items() if name in group.series}
    return Timeline(group, times, used, sources, by_source, days)


def _reach_of(sources: list[Newest]) -> tuple[int, int]:
    """The start of the first interval, or else the first instant, and the last time."""
    firsts = [next(iter(newest.forecasts.items())) for newest in sources]
    begin = min(time - _shortest_interval(forecast.step.lengths) for time, forecast in firsts)
    return begin, max(next(reversed(newest.forecasts)) for newest in sources)


def _shortest_interval(lengths: dict[str, int]) -> int:
    return min(filter(None, lengths.values()), default=0)


def _regular_axis(sources: list[Newest], begin: int, end: int, conversion: Conversion, periods: Periods) -> Axis:
    step = conversion.timing.every
    is_an_instant = any(begin in newest.forecasts for newest in sources)
    if (end - begin) // step > MOST_TIMES:
        raise UsageError(
            f"--every would give {(end - begin) // step:,} times, and the most is {MOST_TIMES:,}; "
            "choose a longer step, or fewer times with --valid-time"
        )
    times = regular_times(begin if is_an_instant else begin + 1, end, step, conversion.timezone)
    if not (times or periods):
        raise NothingYetError("--every: its steps count from midnight, and the sources span none; give a shorter step")
    before = regular_times(begin - 2 * step - _MOST_SHIFT, times[0] - 1, step, conversion.timezone) if times else []
    spans = Spans(tuple(before[-1:] + times[:-1]), tuple(times))
    return Axis(spans, spans.lengths())


def _daily_lines(lines: dict[str, Line], days: list[Day], conversion: Conversion) -> dict[str, Line]:
    lengths = {day.end: day.end - day.start for day in days}
    daily: dict[str, Line] = {}
    # An instant comes first, so a mean of the same quantity keeps the word that sets it apart.
    for name, line in sorted(lines.items(), key=lambda item: item[1].course is not Course.INSTANT):
        for statistic, result in steps.by_day(name, line, lengths, conversion):
            wanted = daily_name(name, line.subject.variable, statistic)
            names = (wanted, without_neighbourhood(wanted))
            is_selected = line.subject.is_selected or any(map(conversion.selection.wants_name, names))
            subject = result.subject._replace(is_selected=is_selected)
            result = steps.with_maximum_last(replace(result, subject=subject), conversion)
            daily[free_name([wanted, f"{name}_daily_{statistic}"], daily)] = result
    return daily


def _group_along(
    times: list[int], sources: list[Newest], models: list[str], days: list[Day], conversion: Conversion
) -> LatestGroup:
    groups = [newest.group for newest in sources]
    runs_by_model: dict[str, list[int | None]] = defaultdict(lambda: [None] * len(times))
    for newest in reversed(sources):
        known = runs_by_model[model_of(newest.group)]
        known[:] = [old if run is None else run for old, run in zip(known, _runs_at(times, newest), strict=True)]
    in_order = [runs_by_model[model] for model in models or runs_by_model]

    runs: list[int] = []  # in a hole, the run before it
    for candidates in zip(*in_order, strict=True):
        run = next((run for run in candidates if run is not None), None)
        runs.append(run if run is not None else runs[-1] if runs else times[0])
    first = replace(
        groups[0],
        name=kind_of_level(groups[0]) if models else groups[0].name,
        origins=[origin for group in groups for origin in group.origins],
        init_time=[0],
        model_versions={} if models or days else groups[0].model_versions,
        lead_time=times,
        member=sorted({member for group in groups for member in group.member}),
        level=sorted({level for group in groups for level in group.level}),
    )
    return LatestGroup(
        **vars(first),
        runs=runs,
        models=models,
        runs_by_model=[
            [usual if run is None else run for run, usual in zip(own, runs, strict=True)] for own in in_order
        ],
        dates=[(day.date - _FIRST_DATE).days for day in days],
        timezone=conversion.timezone,
    )


def _runs_at(times: list[int], newest: Newest) -> Iterator[int | None]:
    """The run that gives each time. Between two samples it is the later sample's run, the newer of the two."""
    lead_times = {time: time - forecast.run for time, forecast in newest.forecasts.items()}
    spans = spans_of_instants(lead_times, set().union(*newest.lead_times.values()))
    for time in times:
        index = bisect_left(spans.ends, time)
        if index == len(spans.ends):
            yield None
            continue
        sample = spans.ends[index]
        forecast = newest.forecasts[sample]
        reaches_back = sample - _shortest_interval(forecast.step.lengths) < time
        yield forecast.run if spans.around(time) or reaches_back else None


def _group_of_runs(times: list[int], analyses: Group) -> Group:
    (lead_time,) = analyses.lead_time
    return replace(analyses, init_time=[time - lead_time for time in times])


def _lay_out(group: Group, lines: dict[str, Line], times: list[int], conversion: Conversion) -> None:
    """Give a group the series of the lines, and the arrays that the options make of those."""
    delivered = group.series
    group.series, group.arrays = {}, {}
    windows_by_identity: dict[int, dict[int, int]] = {}  # so that the lines on one axis go on sharing theirs
    for name, line in lines.items():
        window = line.series.summed_over if line.course is Course.WINDOW else None
        series = replace(line.series, summed_over=window, units="")  # the cells are in the units of --units already
        if not isinstance(group, LatestGroup):
            series = replace(series, windows=delivered[name].windows, other_windows=delivered[name].other_windows)
        elif (own := series.windows) is not None:
            if id(own) not in windows_by_identity:
                windows_by_identity[id(own)] = {time: own[time] for time in times if time in own}
            series.windows = windows_by_identity[id(own)]
        _, about, is_selected = line.subject
        outputs = conversion.derivation.outputs_of(name, series, about, selected=is_selected)
        for suffix, statistic, attributes in outputs:
            own_name = free_name([name + suffix, f"{name}_ensemble{suffix}"], lines, group.arrays) if suffix else name
            group.arrays[own_name] = Array(own_name, name, series.has_members and not suffix, statistic, attributes)
            group.series[name] = series


def _add_model_arrays(group: Group, conversion: Conversion) -> None:
    """Add the arrays that name each value's model. Only a table gets a second one, for its rows with members."""
    models = models_of(group)
    codes = range(1, 1 << len(models))
    about = {
        "long_name": "the models that the values come from",
        "flag_values": list(map(float, codes)),
        "flag_meanings": " ".join(
            "+".join(each for bit, each in enumerate(models) if code >> bit & 1) for code in codes
        ),
    }
    kinds = {False} if conversion.sink.has_axes else {array.has_members for array in group.arrays.values()}
    for has_members in sorted(kinds):
        name = MODEL_OF_MEMBERS if has_members else MODEL
        group.series[name] = Series(MODEL, has_members, windows=None, kind=ValueKind.CATEGORY)
        group.arrays[name] = Array(name, name, has_members, None, about)


def check_something_is_left(timelines: list[Timeline], conversion: Conversion) -> None:
    """Refuse the daily names and the probabilities that no group has."""
    series = {name: each for timeline in timelines for name, each in timeline.group.series.items()}
    known = brief_list(sorted({name for timeline in timelines for name in timeline.lines}), 50) or "nothing"
    unknown = [name for name in conversion.selection.variable if "_daily_" in name and "*" not in name]
    unknown = [name for name in unknown if name not in series]
    unknown += [event.variable for event in conversion.derivation.probability if event.variable not in series]
    if unknown or not timelines:
        asked = f"gives no {brief_list(unknown)}" if unknown else "suits none of the chosen variables"
        raise NothingYetError(
            f"--daily {','.join(conversion.timing.daily)} {asked}" + (f", only {known}" if timelines else ""),
            "Amounts have a sum, and other variables a mean, a min and a max, as in precipitation_daily_sum and "
            "temperature_1p5m_daily_max. --probability takes such names too",
        )
