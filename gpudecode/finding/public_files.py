"""Which files of a public archive a job needs, and which steps a whole run has."""

from collections.abc import Iterator
from datetime import datetime, timedelta
from itertools import product
from typing import Any, NamedTuple

from gpudecode.errors import UsageError
from gpudecode.finding.guesses import Guesses, Judge, field_of, from_wgrib2
from gpudecode.finding.public import Archive, Files
from gpudecode.finding.steps import LONGEST_STEP, needed_steps, reach_of
from gpudecode.phrases import brief_list
from gpudecode.request.conversion import Conversion
from gpudecode.request.timing import Periods

_DAY = 24 * 3600


class _Content(NamedTuple):
    """One variable at one level, of those that some files hold."""

    variable: str
    level: int
    guesses: Guesses


class Needed(NamedTuple):
    """One file of a run."""

    values: dict[str, Any]  # of its path's fields
    steps: dict[int, bool]  # that the job may need of it, each with whether it is required

    def is_required(self, run: int, periods: Periods, conversion: Conversion) -> bool | None:
        """Whether the file must exist. None if it is too far from the times of --valid-time to be of use."""
        if not periods:
            return any(self.steps.values())
        before = _DAY if conversion.timing.daily else LONGEST_STEP if conversion.timing.joins_runs else 0
        after = before + reach_of(conversion)
        if not any(periods.reach_into(run + step - before - 1, run + step + after + 1) for step in self.steps):
            return None
        return any(is_required and periods.has(run + step) for step, is_required in self.steps.items())


class Chosen(NamedTuple):
    """Files of one kind, and those of each run that a job needs."""

    files: Files
    needed: list[Needed]


def choose(archive: Archive, conversion: Conversion) -> list[Chosen]:
    """Raises UsageError if the archive has nothing of what is asked for."""
    judge = Judge(conversion)
    contents = {files: list(_contents(archive, files)) for files in archive.files if _is_requested(files, conversion)}
    listed = [each.guesses for files, own in contents.items() if files.on_request != "places" for each in own]
    has_every_term = all(any(map(alone.wants, listed)) for alone in judge.for_each_term())
    chosen = []
    for files, own in contents.items():
        may_hold_more = not has_every_term and "variable" not in files.path.names
        takes_all = may_hold_more or files.on_request == "places"
        wanted = [each for each in own if takes_all or (judge.wants(each.guesses) and _is_in_group(each, conversion))]
        if values := list(_values(files, wanted, conversion, archive)):
            chosen.append(Chosen(files, values))
    if all(each.files.on_request == "places" for each in chosen):
        every = (each for files in archive.files for each in _contents(archive, files))
        names = sorted({field_of(guess).variable for each in every for guess in each.guesses})
        raise UsageError(
            f"{archive} has no file for this choice of variables, levels, members and lead times. gpudecode sources "
            f"{archive.name} shows its files" + (f", which hold {brief_list(names, 50)}" if names else "")
        )
    return chosen


def steps_of_run(archive: Archive, run: datetime, kind_of_level: str) -> set[int]:
    """The lead times, in seconds, that a whole run has on one kind of level."""
    steps: set[int] = set()
    for files in archive.files:
        if not files.has_run(run) or files.on_request not in ("", "variable"):
            continue
        guesses = [guess for each in _contents(archive, files) for guess in each.guesses]
        if not guesses or any(field_of(guess).group == kind_of_level for guess in guesses):
            steps.update(step for _, own in files.parts for step in own)
    return steps


def _is_requested(files: Files, conversion: Conversion) -> bool:
    selection = conversion.selection
    asked = {
        "variable": selection.variable or selection.level or conversion.group or conversion.derivation.height,
        "lead_time": selection.lead_time,
        "places": conversion.needs_coordinates and not conversion.grid,
    }
    return bool(asked.get(files.on_request, True))


def _contents(archive: Archive, files: Files) -> Iterator[_Content]:
    for (variable, words), level in product(files.holds or [("", "")], files.levels or [0]):
        name, level_words, time, *_ = [*words.replace("{level}", str(level)).split(":"), "", ""]
        yield _Content(variable, level, from_wgrib2(archive.centre, name, level_words, time) if name else ())


def _is_in_group(content: _Content, conversion: Conversion) -> bool:
    """--height takes its inputs from other groups."""
    if not (conversion.group and content.guesses) or conversion.derivation.height:
        return True
    return any(conversion.group.startswith(field_of(guess).group) for guess in content.guesses)


def _values(files: Files, contents: list[_Content], conversion: Conversion, archive: Archive) -> Iterator[Needed]:
    selection = conversion.selection
    names = files.path.names
    members = [member for member in files.members if selection.wants_label("member", member)]
    if files.members and not members:
        return
    needed = needed_steps(sorted({step for each in archive.files for _, own in each.parts for step in own}), conversion)
    if files.on_request == "places":
        needed = {0: True}
    distinct = dict.fromkeys(
        (each.variable if "variable" in names else "", each.level if "level" in names else 0) for each in contents
    )
    for (part, steps), member, (variable, level) in product(files.parts, members or [0], distinct):
        if not needed.keys().isdisjoint(steps):
            lead_hours = timedelta(seconds=steps[0]) // timedelta(hours=1)
            values = {"part": part, "lead_hours": lead_hours, "member": member, "variable": variable, "level": level}
            yield Needed(values, {step: needed[step] for step in steps if step in needed})
