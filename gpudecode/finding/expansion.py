"""Lists the files that a template or a public archive stands for under a selection, and nothing else."""

import glob
import math
import os
from collections.abc import Callable, Iterable, Iterator
from datetime import UTC, datetime
from itertools import islice, product
from typing import NamedTuple

from gpudecode.errors import Failure, UsageError
from gpudecode.finding.public import Archive, archive_named, options_at
from gpudecode.finding.public_files import Chosen, choose
from gpudecode.finding.steps import needed_steps, reach_of
from gpudecode.finding.templates import PUBLIC, Template
from gpudecode.grib.labels import seconds_label, time_label
from gpudecode.model.layout import seconds
from gpudecode.phrases import brief_list, counted, flag_of
from gpudecode.request.conversion import Conversion
from gpudecode.sources.listing import ABSENT, Listing, list_sources
from gpudecode.sources.run_choice import RunRange
from gpudecode.storage.folders import literal_root
from gpudecode.storage.options import Options
from gpudecode.storage.retries import NO_BUCKET
from gpudecode.storage.urls import is_http, local_path, redact

MOST_FILES = 1_000_000
RUNS_TRIED = 12  # for --init-time latest

_HOUR = 3600
_FLAGS = {"init_time": "init_time", "lead_hours": "lead_time", "member": "member"}

Paths = dict[str, bool]  # each with whether it is required


class Expanded(NamedTuple):
    """What one source stands for."""

    listing: Listing
    root: str  # the folder in which all its files lie
    options: Options
    notices: list[str]
    archive: str = ""  # the name of a public one
    steps: frozenset[int] = frozenset()  # that its runs are known to have


def now() -> datetime:
    return datetime.now(UTC).replace(tzinfo=None)


def expand(source: str, conversion: Conversion, options: Options, exclude: str | None) -> Expanded | None:
    """The files of a template or a public archive. None if a URL has braces in its real name. Raises UsageError."""
    path = local_path(source)
    if source.startswith(PUBLIC):
        return _of_archive(archive_named(source), conversion, options, exclude)
    try:
        found = _of_template(Template(source), conversion, options_at(source, options), exclude)
    except UsageError:
        if path is None and list_sources([source], options).files:
            return None
        raise
    return None if path is None and not found.listing.files and list_sources([source], options).files else found


# Templates


def _of_template(template: Template, conversion: Conversion, options: Options, exclude: str | None) -> Expanded:
    selection = conversion.selection
    for name in sorted(template.names):
        if not getattr(selection, _FLAGS[name]):
            flag = flag_of(_FLAGS[name])
            raise UsageError(f"{redact(template.text)} has {{{name}}}, and so needs {flag}; or put * in its place")
    steps, guessed = _lead_hours(template, conversion) if "lead_hours" in template.names else ({0: True}, set())
    members = _whole_numbers(selection.member, template) if "member" in template.names else [0]
    untold: list[str] = []  # the paths within a range that has no step

    def paths_of(runs: dict[datetime, bool]) -> Paths:
        _check_count(len(runs) * len(steps) * len(members), template.text)
        paths: Paths = {}
        for run, hours, member in product(runs, steps, members):
            path = template.filled({"init_time": run, "lead_hours": hours, "member": member})
            paths[path] = paths.get(path, False) or (runs[run] and steps[hours])
            if steps[hours] or hours in guessed:
                untold.append(path)
        return paths

    notices: list[str] = []
    if "init_time" not in template.names:
        listing = _list(paths_of({datetime.min: True}), options, exclude)
    elif selection.init_time.is_newest:
        present = list_sources([template.as_glob()], options, exclude)
        runs = sorted(set(filter(None, (template.init_time_in(file.url) for file in present.files))), reverse=True)
        listing, notices = _newest(runs, lambda run: paths_of({run: True}), options, exclude) if runs else (present, [])
        untold.clear()
    else:
        listing = _list(paths_of(_runs_in(selection.init_time.ranges, template)), options, exclude)

    if not (listing.files or listing.unmatched or listing.failures):
        listing.unmatched.append(Failure(redact(template.text), None, ABSENT))
    elif passed := _passed_over(untold, listing):
        notices.append(
            f"{counted(len(passed), 'path')} of {redact(template.text)} had no file, such as {passed[0]}. Give the "
            "range a step, as in 0h..48h/3h, to try only those times and have an absent file count as a failure"
        )
    return Expanded(listing, literal_root(template.as_glob()), options, notices)


def _lead_hours(template: Template, conversion: Conversion) -> tuple[dict[int, bool], set[int]]:
    """The hours to try, each with whether it is required; and those that lie in a range without a step."""
    ranges = [(seconds(low), seconds(high)) for low, high in conversion.selection.lead_time]
    for low, high in ranges:
        if low == high and low % _HOUR:
            label = seconds_label(low)
            raise UsageError(f"{redact(template.text)}: {{lead_hours}} takes whole hours, and --lead-time has {label}")
    back = reach_of(conversion) + 24 * _HOUR
    wider = [(max(low - back, min(low, 0)) / _HOUR, high / _HOUR) for low, high in ranges]
    needed = needed_steps([_HOUR * hours for hours in _whole_numbers(wider, template)], conversion)
    named = {low for low, high in ranges if low == high}
    guessed = {step // _HOUR for step in conversion.selected_steps(needed) if step not in named}
    return {step // _HOUR: step in named for step in needed}, guessed


def _whole_numbers(ranges: Iterable[tuple[float, float]], template: Template) -> list[int]:
    numbers: set[int] = set()
    for low, high in ranges:
        _check_count(high - low + len(numbers), template.text)
        numbers.update(range(math.ceil(low), math.floor(high) + 1))
    return sorted(numbers)


def _runs_in(ranges: tuple[RunRange, ...], template: Template) -> dict[datetime, bool]:
    """The runs to try, each with whether it is required. Those of a range that have not begun are left out."""
    runs: dict[datetime, bool] = {}
    for first, last, step in ranges:
        is_required = bool(step) or first == last
        if not is_required:
            step = template.resolution
            first -= (first - datetime.min) % step
        last = min(last, now()) if first <= now() else last
        count = (last - first) // step + 1 if step else 1
        _check_count(count + len(runs), template.text)
        for run in (first + number * step for number in range(count)):
            runs[run] = runs.get(run, False) or is_required
    return runs


def _passed_over(paths: list[str], listing: Listing) -> list[str]:
    known = {file.url for file in listing.files} | {failure.source for failure in listing.unmatched + listing.failures}
    folders = {os.path.dirname(url) for url in known}
    names = (redact(path) for path in dict.fromkeys(paths) if not glob.has_magic(path))
    return [name for name in names if known.isdisjoint(each := (name, local_path(name))) and folders.isdisjoint(each)]


# Public archives


def _of_archive(archive: Archive, conversion: Conversion, given: Options, exclude: str | None) -> Expanded:
    choice = conversion.selection.init_time
    if not choice:
        raise UsageError(f"{archive} needs --init-time: a run such as 2026-07-14T12, FIRST..LAST, or latest")
    root = conversion.mirror.rstrip("/") or archive.root
    if is_http(root) and "?" in root:
        raise UsageError("--mirror is the root of many paths, so its URL can have no query")
    local_root = local_path(root)
    if local_root is not None and not os.path.isdir(local_root):
        raise UsageError(f"{archive}: its root, {local_root}, is no folder")
    options = archive.options_for(root, given)
    chosen = choose(archive, conversion)
    forecasts = [each for each in chosen if each.files.on_request != "places"]
    periods = conversion.timing.periods(conversion.timezone)
    last_due = now() - archive.due
    notices = [f"{archive}: {archive.terms}"] if archive.warn else []

    def paths_of(runs: list[datetime]) -> Paths:
        """A grid's coordinates are taken from the last run only."""
        _check_count(
            len(runs) * sum(len(each.needed) for each in chosen if any(map(each.files.has_run, runs))), str(archive)
        )
        paths: Paths = {}
        for run, (files, needed) in product(runs, chosen):
            is_of_places = files.on_request == "places"
            for each in needed if files.has_run(run) and (not is_of_places or run == runs[-1]) else ():
                is_required = is_of_places or each.is_required(seconds(run), periods, conversion)
                if is_required is not None:
                    path = f"{root}/{files.path.filled(each.values | {'init_time': run})}"
                    paths[path] = paths.get(path, False) or (is_required and run <= last_due)
        return paths

    if choice.is_newest:
        latest = (islice(each.files.runs_between(datetime.min, last_due), RUNS_TRIED) for each in _required(forecasts))
        runs = sorted(set().union(*latest), reverse=True)
        listing, of_newest = _newest(runs, lambda run: paths_of([run]), options, exclude)
        if not (listing.files or listing.failures):
            present = _runs_on_mirror(root, forecasts, options) if conversion.mirror else []
            if present:
                listing, of_newest = _newest(present, lambda run: paths_of([run]), options, exclude)
            notices.append(f"{archive} has no file of the last {RUNS_TRIED} runs that are due")
            runs = present
        notices += of_newest
    else:
        runs = sorted({run for each in choice.ranges for run in _scheduled(each, forecasts, archive)})
        if not runs and choice.ranges[-1].last <= now():
            raise UsageError(
                f"{archive} has no such files of --init-time {choice}; see gpudecode sources {archive.name}"
            )
        listing = _list(paths_of(runs), options, exclude)
        begin = min(each.files.since for each in forecasts)
        if choice.ranges[0].first < begin:
            notices.append(f"{archive} has these files only from the run of {time_label(begin)} on")
        if early := [time_label(run) for run in runs if run > last_due]:
            notices.append(f"{archive}: these runs are not due yet, so files may be missing: {brief_list(early, 5)}")
    if not (listing.files or listing.unmatched or listing.failures):
        listing.unmatched.append(Failure(f"{archive} --init-time {choice}", None, ABSENT))
        notices.append(f"{archive}: no run of --init-time {choice} that has the chosen times is due yet")
    return Expanded(listing, root, options, notices, archive.name, _common_steps(forecasts, runs, conversion))


def _runs_on_mirror(root: str, chosen: list[Chosen], options: Options) -> list[datetime]:
    """The runs that a mirror has files of, from the newest to the oldest."""
    runs: set[datetime | None] = set()
    for files, needed in _required(chosen):
        template = Template(f"{root}/{files.path.filled_but_for_time(needed[0].values)}")
        runs.update(template.init_time_in(file.url) for file in list_sources([template.as_glob()], options).files)
    return sorted(filter(None, runs), reverse=True)


def _common_steps(chosen: list[Chosen], runs: list[datetime], conversion: Conversion) -> frozenset[int]:
    """The steps to keep room for, so that a late file finds its place. Empty if the files differ in content."""
    if len({each.files.holds for each in chosen}) > 1:
        return frozenset()
    present = (each for each in chosen if any(map(each.files.has_run, runs)))
    steps = {step for each in present for needed in each.needed for step in needed.steps}
    return frozenset(conversion.selected_steps(steps)) - {0}  # amounts have no step 0


def _required(chosen: list[Chosen]) -> list[Chosen]:
    return [each for each in chosen if any(any(needed.steps.values()) for needed in each.needed)]


def _scheduled(asked: RunRange, chosen: list[Chosen], archive: Archive) -> Iterator[datetime]:
    """The runs of a range that the archive has, and that have begun."""
    for files, _ in _required(chosen):
        first, last = max(asked.first, files.since), min(asked.last, files.until, now())
        _check_count((last - first) / max(asked.step, files.every), str(archive))
        if asked.step:
            skipped = max(-((asked.first - first) // asked.step), 0)
            count = (last - asked.first) // asked.step + 1
            yield from filter(files.has_run, (asked.first + number * asked.step for number in range(skipped, count)))
        else:
            yield from files.runs_between(first, last)


# Both


def _newest(
    runs: list[datetime], paths_of: Callable[[datetime], Paths], options: Options, exclude: str | None
) -> tuple[Listing, list[str]]:
    """The files of the newest complete run, or else of the newest run that has any file. `runs` descend.

    A run's last file is the last to be published, so it is probed first.
    """
    for run in runs[:RUNS_TRIED]:
        paths = paths_of(run)
        last = [path for path, is_required in paths.items() if is_required][-1:]
        probe = _list(dict.fromkeys(last, True), options, exclude)
        if probe.failures:
            return probe, []
        if not probe.unmatched:
            rest = _list(
                {path: is_required for path, is_required in paths.items() if path not in last}, options, exclude
            )
            if not rest.unmatched and rest.files + probe.files:
                passed = brief_list((time_label(newer) for newer in runs if newer > run), 5)
                notice = f"--init-time latest takes the run of {time_label(run)}, since newer runs lack files: {passed}"
                return rest._replace(files=rest.files + probe.files), [notice] if passed else []
    for run in runs[:RUNS_TRIED]:
        if _list(dict.fromkeys(islice(paths_of(run), 1), False), options, exclude).files:
            return _list(paths_of(run), options, exclude), []
    first_paths = [path for run in runs[:1] for path in islice(paths_of(run), 1)]
    return _list(dict.fromkeys(first_paths, True), options, exclude), []


def _list(paths: Paths, options: Options, exclude: str | None) -> Listing:
    """Only a path that is required counts as absent."""
    listing = list_sources(paths, options, exclude) if paths else Listing([], 0, [], [])
    required = {redact(path) for path, is_required in paths.items() if is_required}
    absent = [
        failure if failure.cause == NO_BUCKET else Failure(failure.source, None, ABSENT)
        for failure in listing.unmatched
        if failure.source in required
    ]
    return listing._replace(unmatched=absent)


def _check_count(count: float, source: str) -> None:
    if count > MOST_FILES:
        raise UsageError(f"{redact(source)} would stand for over {MOST_FILES:,} files; choose fewer runs or steps")
