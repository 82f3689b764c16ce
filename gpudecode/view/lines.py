"""A line: one variable of the newest forecast along valid time. `--every`, `--prefer` and `--daily` make new lines.

| A line's course | At a finer step          | Over a longer interval                                          |
|-----------------|--------------------------|-----------------------------------------------------------------|
| INSTANT         | interpolated, or held    | `--every` picks one; a day has their mean, least and greatest   |
| WINDOW          | made anew at each time   | a day has their least and greatest                              |
| SUM             | split evenly             | summed                                                          |
| MEAN            | held                     | weighted by time                                                |
| MIN, MAX        | only at its own times    | their least, or their greatest                                  |
| OTHER           | only at its own times    | nothing                                                         |
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

from gpudecode.grib.effects import JMA_REPRESENTATIVE
from gpudecode.grib.kinship import could_be_member, is_mean_over_time, is_mean_rate
from gpudecode.grib.value_kinds import ValueKind
from gpudecode.layout.attributes import attributes_of, over_ground, unit_of
from gpudecode.model.layout import Array, Group, Series, Subject
from gpudecode.products.accumulation import as_amount, is_per_second, rate_seconds_of
from gpudecode.products.days import midnight_after
from gpudecode.products.formulas import is_direction
from gpudecode.products.neighbourhood import neighbourhood_in_words, without_neighbourhood
from gpudecode.products.spans import Spans, spans_of_instants, spans_of_intervals
from gpudecode.products.tracks import Combined, Delivered, FirstOf, Pooled, Rule, Track, Way
from gpudecode.products.units import UNITS, described_in
from gpudecode.request.conversion import Conversion
from gpudecode.view.latest import Newest
from gpudecode.view.runs import BY_STEP

_PIECES = "{} over a step"  # the name of a series that has a window's quantity from each step to the next
_SPEED = "{} speed"  # of a series that has the speed which goes with a derived direction


class Course(Enum):
    INSTANT = auto()
    WINDOW = auto()  # of --accumulate
    SUM = auto()
    MEAN = auto()
    MIN = auto()
    MAX = auto()
    OTHER = auto()


_EXTREMES = {Course.MIN: Way.MIN, Course.MAX: Way.MAX}
_COURSES_OF_PROCESSES = {(2,): Course.MAX, (3,): Course.MIN}  # of code table 4.10
_BLENDS = {ValueKind.ANGLE: Way.VECTOR, ValueKind.CATEGORY: Way.MODE}
_CELL_METHODS = {"sum": "sum", "mean": "mean", "min": "minimum", "max": "maximum", "mode": "mode"}


@dataclass(frozen=True)
class Line:
    series: Series  # whose `windows` are by valid time
    subject: Subject
    course: Course
    track: Track
    spans: Spans
    layer: int = 0  # of the track
    begin: int = 0  # of a window: the start of the first interval that it could be made of
    speed: Track | None = None  # of a derived direction, by which its members weigh in their mean

    @property
    def blend(self) -> Way:
        return _BLENDS.get(self.series.kind, Way.LINEAR)

    def combined(self, rule: Rule, lengths: dict[int, int], *ways: Way, **more: Any) -> "Line":
        """The line whose track is combined from this one's: by default, as its kind is blended."""
        track = Combined(self.track, self.spans, rule, ways or (self.blend,), lengths, **more)
        return replace(self, track=track, speed=self.speed and replace(track, track=self.speed, ways=(Way.LINEAR,)))

    def over(self, windows: dict[int, int] | None, spans: Spans) -> "Line":
        return replace(self, series=replace(self.series, windows=windows, other_windows={}), spans=spans)


class Axis(NamedTuple):
    """The times of --every, and what the lines on them share."""

    spans: Spans
    lengths: dict[int, int]


def members_to_read(group: Group, conversion: Conversion) -> Group:
    """The group whose cells the lines are made of: members only, with totals and means taken apart into steps."""
    series: dict[str, Series] = {}
    for name, each in group.series.items():
        course = course_of(each, group.subjects[name])
        is_taken_apart = conversion.timing.joins_runs and _can_be_taken_apart(each, course)
        if is_taken_apart and each.suffix:  # the plain series of its variable takes all intervals
            continue
        series[name] = each
        if is_taken_apart:
            is_averaged = course is Course.MEAN and not is_per_second(each)
            series[name] = replace(each, summed_over=BY_STEP, is_averaged=is_averaged, other_windows={})
        if course is Course.WINDOW:
            is_averaged = each.is_averaged or bool(each.rate_seconds)  # a rate stays one, so most fields need no sum
            series[_PIECES.format(name)] = replace(each, summed_over=BY_STEP, is_averaged=is_averaged, rate_seconds=0)
        if is_direction(each.derived) and each.has_members and "mean" in conversion.derivation.ensemble:
            series[_SPEED.format(name)] = replace(each, derived="wind_speed", kind=ValueKind.CONTINUOUS)

    def array_of(name: str, each: Series) -> Array:
        return Array(name, name, each.has_members, None, group.subjects[name.partition(" ")[0]].attributes)

    return replace(group, series=series, arrays={name: array_of(name, each) for name, each in series.items()})


def course_of(series: Series, subject: Subject) -> Course:
    variable = subject.variable
    if series.windows is None:
        return Course.INSTANT
    if series.summed_over and series.summed_over != BY_STEP:
        return Course.WINDOW
    if variable.accumulated and series.kind is not ValueKind.CATEGORY:
        return Course.MEAN if is_per_second(series) else Course.SUM
    if variable.processes in _COURSES_OF_PROCESSES and could_be_member(variable.key):
        return _COURSES_OF_PROCESSES[variable.processes]
    is_representative = variable.processes == (JMA_REPRESENTATIVE,) and could_be_member(variable.key)
    is_held = series.derived or series.kind is ValueKind.CATEGORY or is_representative
    return Course.MEAN if is_held or is_mean_over_time(variable) else Course.OTHER


def lines_of(newest: Newest, source: int, axis: Axis | None) -> Iterator[tuple[str, Line]]:
    """The lines of one group. With an `axis`, the windows end at its times."""
    group = newest.group
    known: dict[Spans, Spans] = {}  # most series have the same times

    def delivered(name: str) -> tuple[Delivered, Spans]:
        """The track of a series, and the spans that its samples would have as instants."""
        found = {time: forecast for time, forecast in newest.forecasts.items() if name in forecast.step.lengths}
        lengths = {time: forecast.step.lengths[name] for time, forecast in found.items()}
        lead_times = {time: time - run for time, run in newest.runs_of(name).items() if time in found}
        spans = instants = spans_of_instants(lead_times, newest.lead_times.get(name, ()))
        if group.series[name].windows is not None:
            spans = spans_of_intervals(lengths, lead_times, instants)
        return Delivered(source, name, known.setdefault(spans, spans)), instants

    for name, subject in group.subjects.items():
        if name not in group.series:
            continue
        series = group.series[name]
        course = course_of(series, subject)
        track, _ = delivered(name)
        speed = delivered(_SPEED.format(name))[0] if _SPEED.format(name) in group.series else None
        line = Line(series, subject, course, track, track.spans, speed=speed)
        if course is Course.WINDOW:
            pieces, instants = delivered(_PIECES.format(name))
            yield name, _with_joined_runs(line, pieces, axis.spans if axis else instants, splits=axis is not None)
        else:
            yield name, line.over(None if series.windows is None else track.spans.lengths(), track.spans)


def _with_joined_runs(window: Line, pieces: Delivered, spans: Spans, *, splits: bool) -> Line:
    """A window from its own run where that has it, and elsewhere from the steps of successive runs."""
    series = window.series
    windows = dict.fromkeys(spans.ends, series.summed_over or 0)
    lacking = {time: length for time, length in windows.items() if not window.track.has(time)}
    rule = Rule.MEAN if series.is_averaged or series.rate_seconds or is_per_second(series) else Rule.SUM
    per_second = 1 / series.rate_seconds if series.rate_seconds else 0
    joined = Combined(pieces, pieces.spans, rule, (Way.LINEAR,), lacking, splits, per_second)
    track = joined if lacking == windows else FirstOf((window.track, joined))
    return replace(window, track=track, begin=min(pieces.spans.starts, default=0)).over(windows, spans)


def on_axis(line: Line, axis: Axis) -> Line:
    """--every."""
    if line.course is Course.WINDOW:
        return line
    if line.course is Course.INSTANT:
        rule = Rule.HOLD if line.series.kind is ValueKind.CATEGORY else Rule.INTERPOLATE
        return line.combined(rule, {}, *([Way.LINEAR] if rule is Rule.HOLD else [])).over(None, axis.spans)
    if line.course in (Course.SUM, Course.MEAN):
        rule = Rule.SUM if line.course is Course.SUM else Rule.MEAN
        return line.combined(rule, axis.lengths, splits=True).over(axis.lengths, axis.spans)

    windows = {time: length for time, length in line.spans.lengths().items() if time in axis.lengths}
    if line.course in _EXTREMES:
        steps = axis.lengths.items()
        windows |= {time: step for time, step in steps if line.spans.cover(time - step, time, splits=False)}
        line = line.combined(Rule.MEAN, windows, _EXTREMES[line.course])
    return line.over(windows, axis.spans)


def on_common_spans(lines: Sequence[Line], conversion: Conversion) -> list[Line]:
    """Cut the spans of several models at each other's ends, so that a day can take each part from another model."""
    if all(line.spans == lines[0].spans for line in lines):
        return list(lines)
    lines = [replace(line, spans=_spans_within_days(line, conversion)) for line in lines]
    bounds = sorted({time for line in lines for time in (*line.spans.starts, *line.spans.ends)})
    parts = [part for part in pairwise(bounds) if any(line.spans.cover(*part, splits=True) for line in lines)]
    spans = Spans(tuple(start for start, _ in parts), tuple(end for _, end in parts))
    lengths = spans.lengths()
    rules = [Rule.SUM if line.course is Course.SUM else Rule.MEAN for line in lines]
    cut = (line.combined(rule, lengths, splits=True) for line, rule in zip(lines, rules, strict=True))
    return [replace(line, spans=spans) for line in cut]


def _spans_within_days(line: Line, conversion: Conversion) -> Spans:
    """Cutting a span must not bring its sample into another day than it would count for alone."""
    midnight = partial(midnight_after, zone=conversion.timezone)
    if line.course in (Course.INSTANT, Course.WINDOW):
        return line.spans.moved_into_days(midnight)
    may_be_split = conversion.timing.every and line.course not in _EXTREMES
    return line.spans if may_be_split else line.spans.whole_at_midnight(midnight)


def with_maximum_last(line: Line, conversion: Conversion) -> Line:
    """Take a neighbourhood after the steps in time, and so the maximum over an area of what covers an interval."""
    is_summed = conversion.takes_maximum and line.course is not Course.INSTANT and not line.speed
    if isinstance(line.track, Delivered) or not (is_summed or line.series.radius):
        return line
    return replace(line, track=Pooled(line.track, line.layer, line.series), layer=0)


def preferred(lines: Sequence[Line], models: Sequence[int]) -> Line:
    """--prefer. A time at which the models' intervals differ gets no length."""
    first = lines[0]
    windows = None
    if first.series.windows is not None:
        windows = {time: length for line in lines for time, length in (line.series.windows or {}).items()}
        for line in lines:
            for time, length in (line.series.windows or {}).items():
                if windows.get(time, length) != length:
                    del windows[time]
    speeds = tuple(line.speed for line in lines if line.speed)
    track = FirstOf(tuple(line.track for line in lines), tuple(models))
    return replace(first, track=track, speed=FirstOf(speeds) if speeds else None).over(windows, first.spans)


def daily_statistics_of(line: Line) -> list[str]:
    """The statistics of --daily that a line can have. The mean of a category is its mode."""
    if line.course is Course.SUM:
        return ["sum"]
    if line.course in _EXTREMES:
        return [line.course.name.lower()]
    if line.course is Course.WINDOW:
        return ["min", "max"]
    if line.course is Course.OTHER:
        return []
    if line.series.kind is ValueKind.ANGLE:
        return ["mean"]
    variable = line.subject.variable
    gives_an_amount = line.course is Course.MEAN and is_mean_rate(variable) and rate_seconds_of(variable)
    return [*(["sum"] if gives_an_amount else []), "mean", "min", "max"]


def by_day(name: str, line: Line, days: dict[int, int], conversion: Conversion) -> Iterator[tuple[str, Line]]:
    """--daily: each statistic's name and its line. `days` maps the end of each day to its length."""
    asked = [statistic for statistic in daily_statistics_of(line) if statistic in conversion.timing.daily]
    splits = bool(conversion.timing.every)
    if "sum" in asked:
        asked.remove("sum")
        amount, per_second = (line, 0.0) if line.course is Course.SUM else _as_amount(name, line, conversion)
        rule = Rule.MEAN if per_second else Rule.SUM
        yield "sum", _daily(name, "sum", amount.combined(rule, days, splits=splits, per_second=per_second))
    if asked:
        ways = [{"mean": line.blend, "min": Way.MIN, "max": Way.MAX}[statistic] for statistic in asked]
        rule = Rule.INSTANTS if line.course in (Course.INSTANT, Course.WINDOW) else Rule.MEAN
        together = line.combined(rule, days, *ways, splits=splits and line.course not in _EXTREMES)
        for layer, way in enumerate(ways):
            statistic = "mode" if way is Way.MODE else asked[layer]
            yield statistic, _daily(name, statistic, replace(together, layer=layer))


def _daily(name: str, statistic: str, line: Line) -> Line:
    over_area = re.findall(r"area: \w+", line.subject.attributes.get("cell_methods", ""))
    over_time = [f"date: {_CELL_METHODS[statistic]}"]
    is_taken_last = line.series.radius or (line.course is not Course.INSTANT and "area: maximum" in over_area)
    methods = over_time + over_area if is_taken_last else over_area + over_time
    long_name = neighbourhood_in_words(f"daily {statistic} of {without_neighbourhood(name)}", line.series.radius)
    about = {"long_name": long_name, "cell_methods": " ".join(methods)}
    subject = line.subject._replace(attributes=line.subject.attributes | about)
    return replace(line, subject=subject).over(None, line.spans)


def _as_amount(name: str, rate: Line, conversion: Conversion) -> tuple[Line, float]:
    """A line of mean rates, described as their amount, and what a second of a rate of 1 adds to that."""
    variable = as_amount(rate.subject.variable)
    about = over_ground(attributes_of(variable, name), rate.series, conversion.interpolate.method)
    per_second = 1 / rate_seconds_of(rate.subject.variable)
    units = conversion.derivation.units
    if rate.series.units:
        per_second /= UNITS[rate.series.units].multiplier
    if unit := unit_of(variable, about, [*units, *(["mm"] if "mm/h" in units else [])]):
        about = described_in(about, UNITS[unit])
        per_second *= UNITS[unit].multiplier
    subject = rate.subject._replace(variable=variable, attributes=about)
    return replace(rate, subject=subject, series=replace(rate.series, kind=ValueKind.AMOUNT)), per_second


def _can_be_taken_apart(series: Series, course: Course) -> bool:
    """Whether one interval of a series may be subtracted from another."""
    return course in (Course.SUM, Course.MEAN) and not series.derived and series.kind not in _BLENDS
