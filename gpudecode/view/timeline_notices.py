"""What the user should hear of a timeline: what it leaves out, and where its values are missing."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator
from itertools import pairwise
from typing import TypeVar

from gpudecode.grib.labels import seconds_label
from gpudecode.model.layout import models_of, run_label
from gpudecode.phrases import brief_list
from gpudecode.request.conversion import Conversion
from gpudecode.request.timing import Periods
from gpudecode.sinks.cf import model_of
from gpudecode.view.latest import notice_of_holes
from gpudecode.view.lines import Course, Line, daily_statistics_of
from gpudecode.view.timeline import Timeline

T = TypeVar("T", bound=Hashable)
Item = TypeVar("Item")

_UNSPLIT = (Course.MIN, Course.MAX, Course.OTHER)


def notices_of(timeline: Timeline, conversion: Conversion, periods: Periods) -> Iterator[str]:
    yield from _of_holes(timeline, periods, splits=bool(conversion.timing.every) and not timeline.days)
    yield from _of_partial_steps(timeline, periods)
    if timeline.days:
        yield from _of_days(timeline, conversion)
    else:
        yield from of_windows(timeline)
        yield from _of_intervals(timeline, conversion)
    if len(models_of(timeline.group)) > 1:
        yield from _of_models(timeline)


def _alike(items: dict[str, Item], describe: Callable[[Item], T]) -> Iterator[tuple[T, str]]:
    """Each description that is not empty, with the names of the items that have it."""
    names: dict[T, list[str]] = defaultdict(list)
    for name, item in items.items():
        names[describe(item)].append(name)
    return ((description, brief_list(sorted(found))) for description, found in names.items() if description)


def _of_holes(timeline: Timeline, periods: Periods, *, splits: bool) -> Iterator[str]:
    def holes_of(line: Line) -> tuple[tuple[int, int], ...]:
        spans = line.spans
        totals = (span for span in zip(spans.starts, spans.ends, strict=True) if splits and span[1] in spans.whole)
        return tuple(hole for hole in sorted({*spans.holes(), *totals}) if periods.reach_into(*hole))

    for newest, lines in zip(timeline.sources, timeline.by_source, strict=True):
        subject = model_of(newest.group) if models_of(timeline.group) else newest.group.name
        lines = {name: line for name, line in lines.items() if line.course is not Course.WINDOW}
        for holes, names in _alike(lines, holes_of):
            is_of_all = names == brief_list(sorted(lines))
            yield from notice_of_holes(subject if is_of_all else f"{subject}, {names}", list(holes))


def _of_partial_steps(timeline: Timeline, periods: Periods) -> Iterator[str]:
    """Name the times at which a variable has fewer members or levels than at others."""
    for newest, lines in zip(timeline.sources, timeline.by_source, strict=True):
        steps = {forecast.step for forecast in newest.forecasts.values()}
        most = {name: max(step.fields.get(name, 0) for step in steps) for name in lines}
        short = {step: [name for name in lines if 0 < step.fields.get(name, 0) < most[name]] for step in steps}
        found = {time: short[forecast.step] for time, forecast in newest.forecasts.items() if periods.has(time)}
        names = sorted({name for some in found.values() for name in some})
        if names:
            times = brief_list((run_label(time) for time, some in found.items() if some), 5)
            yield f"{brief_list(names)}: some members or levels are missing at {times} UTC, also in derived values"


def of_windows(timeline: Timeline) -> Iterator[str]:
    """Name the windows that lack values. A window that would begin before the series does not count."""
    for name, line in timeline.lines.items():
        if line.course is not Course.WINDOW:
            continue
        length = line.series.summed_over or 0
        begin = min(lines[name].begin for lines in timeline.by_source if name in lines)
        due = [time for time in timeline.times if time in (line.series.windows or {})]
        missing = [time for time in due if not line.track.has(time)]
        gaps = [time for time in missing if time - length >= begin]
        window = seconds_label(length)
        if len(missing) == len(due):
            advice = "--every splits them" if gaps else "they do not reach that far"
            yield f"{name} has no values, as no intervals of the sources add up to {window}; {advice}"
        elif gaps:
            times = brief_list(map(run_label, gaps), 5)
            yield f"{name} is missing at {times} UTC, as the intervals of the {window} before have a gap"


def _of_intervals(timeline: Timeline, conversion: Conversion) -> Iterator[str]:
    every = conversion.timing.every

    def is_unsplit(line: Line) -> bool:
        windows = line.series.windows or {}
        return line.course in _UNSPLIT and any(
            windows.get(end) != end - start for start, end in pairwise(timeline.times)
        )

    for _, names in _alike(timeline.lines, is_unsplit) if every else ():
        yield f"{names}: these cannot be split or interpolated, so they keep their own intervals and times"

    def is_uneven(name: str) -> bool:
        own = (lines[name].series.windows or {} for lines in timeline.by_source if name in lines)
        return len({windows[time] for windows in own for time in timeline.times if time in windows}) > 1

    uneven = []
    for name, line in timeline.lines.items():
        if not every and line.course in (Course.SUM, Course.MEAN) and is_uneven(name):
            uneven.append(name)
    if uneven:
        advice = "for one length, give --every, or use the variables of --accumulate"
        yield f"{brief_list(uneven)}: these cover intervals of different lengths; {advice}"


def _of_days(timeline: Timeline, conversion: Conversion) -> Iterator[str]:
    asked = conversion.timing.daily

    def other_statistics(line: Line) -> str:
        own = daily_statistics_of(line)
        if not line.subject.is_selected or not set(own).isdisjoint(asked):
            return ""
        return f"they have only a daily {', '.join(own)}" if own else "their intervals do not combine to a day"

    lines = {name: line for found in timeline.by_source for name, line in found.items()}
    for cause, names in _alike(lines, other_statistics):
        yield f"{names}: left out, as {cause}"

    missing: dict[int, tuple[str, ...]] = {}  # by the identity of a track, which several statistics may share
    for line in timeline.lines.values():
        if id(line.track) not in missing:
            missing[id(line.track)] = tuple(str(day.date) for day in timeline.days if not line.track.has(day.end))
    for dates, names in _alike(timeline.lines, lambda line: missing[id(line.track)]):
        subject = "every value" if names == brief_list(sorted(timeline.lines)) else names
        zone = conversion.timezone or "UTC"
        yield f"{subject} is missing on {brief_list(dates, 5)}, as the sources do not cover the whole day in {zone}"

    def crosses_midnight(line: Line) -> bool:
        if line.course not in (Course.SUM, Course.MEAN) or conversion.timing.every:
            return False
        starts = set(line.spans.starts)
        days = (day for day in timeline.days if day.start not in starts or not line.spans.has(day.end))
        return any(line.spans.cover(day.start, day.end, splits=True) for day in days)

    for _, names in _alike(lines, crosses_midnight):
        yield f"{names}: their intervals reach across midnight. --every splits them evenly, and so gives those days"


def _of_models(timeline: Timeline) -> Iterator[str]:
    having: dict[str, dict[str, None]] = defaultdict(dict)
    for newest, lines in zip(timeline.sources, timeline.by_source, strict=True):
        for name in lines:
            having[name][model_of(newest.group)] = None
    for models, names in _alike(having, tuple):
        if len(models) < len(models_of(timeline.group)):
            yield f"{names}: only in {', '.join(models)}"
