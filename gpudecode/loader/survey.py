"""Scans the sources of a Loader, and notes for each channel the runs, members and lead times that have it."""

import logging
from array import array
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from datetime import timedelta
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpudecode.errors import Failure, UsageError
from gpudecode.grib.doubts import Doubts
from gpudecode.grib.grid import Grid
from gpudecode.grib.kinship import partner_of
from gpudecode.loader.channels import Channel, Home, find_homes, options_for_channels
from gpudecode.loader.records import Records
from gpudecode.model.cell import Cell, Recipe
from gpudecode.model.layout import Group, from_seconds
from gpudecode.phrases import brief_list
from gpudecode.products.extraction import Extraction
from gpudecode.products.formulas import usual_inputs_in_words
from gpudecode.request.conversion import Conversion, parse_selection
from gpudecode.sources.fetch import is_remote
from gpudecode.sources.listing import Sources
from gpudecode.sources.selection import Selection
from gpudecode.storage.options import options_for
from gpudecode.view.cells import QuietObserver, View

Integers = NDArray[np.int64]

_logger = logging.getLogger("gpudecode")


class Found(NamedTuple):
    """Where one channel is found. Each array has an entry for each run, member and lead time that has it."""

    run: Integers  # seconds since 1970
    member: Integers | None  # None if the channel has no members, and so belongs to each
    lead_time: Integers  # seconds
    record: Integers  # its key in the `Records`
    size: Integers  # the bytes that it takes in the cache


@dataclass
class FoundChannels:
    """What the sources have of some channels."""

    grid: Grid
    extraction: Extraction
    runs: list[int]
    members: list[int]  # with those that should have come; [0] if no channel has members
    lead_times: list[int]
    found: list[Found]  # for each channel
    records: Records
    units: tuple[str, ...]  # for each channel, where its values are converted
    computed: list[str]  # the channels that take more than a back end's sums
    failures: list[Failure]
    is_remote: bool


def survey(
    sources: Sources, channels: Sequence[Channel], options: Mapping[str, Any], size_of: Callable[[Recipe], int]
) -> FoundChannels:
    """Read the headers of the sources. `options` are the `SourceOptions`."""
    selection = parse_selection(options)
    for channel in channels:
        if not selection.wants_name(channel.name):
            raise UsageError(
                f"variable= leaves out the channel {channel.text}; the channels alone choose the variables"
            )
    conversion = Conversion.parse({**options, **options_for_channels(channels, options)})
    storage = options_for("source", options.get("storage_options") or {})
    observer = QuietObserver()
    try:
        view = View(sources, conversion, storage, observer, names_as_inspect=True, finds_gaps=False, joins_runs=False)
    except UsageError as error:
        raise UsageError(*_without_flags(error.args), *observer.report.notices) from None
    has_stored_names = bool(view.intake.groups)
    try:
        homes = find_homes(
            channels, view.groups, has_chosen_level=bool(selection.level), has_stored_names=has_stored_names
        )
    except UsageError as error:
        raise UsageError(*error.args, *_missing_inputs(observer.report.notices)) from None

    records = Records()
    doubts = Doubts()
    entries = {(home.group.name, home.series, home.level): array("q") for home in homes}
    has_remote_fields = False
    for block, cells in chain.from_iterable(map(view.blocks, view.groups)):
        group = block.group
        for cell in cells:
            own = entries.get((group.name, cell.key.series, cell.key.slot.level))
            if own is not None:
                doubts.add(cell.fields)
                has_remote_fields = has_remote_fields or is_remote(cell.fields[0])
                (recipe,) = cell.members
                own.extend((*_labels_of(cell, group), records.add(recipe), size_of(recipe)))
    doubts.log()
    _tell_of_winds(channels, homes, conversion)

    used = [home.group for home in homes]
    _tell_of_idle_terms(used, selection)
    found = [_found(entries[home.group.name, home.series, home.level], home) for home in homes]
    series = [home.group.series[home.series] for home in homes]
    for channel, each, its_cells in zip(channels, series, found, strict=True):
        if each.derived and not its_cells.record.size:
            causes = _missing_inputs(observer.report.notices) or [f"It needs {usual_inputs_in_words(each.derived)}"]
            raise UsageError(f"{channel.text} cannot be computed", *causes)
    return FoundChannels(
        grid=used[0].parsed_grid,
        extraction=conversion.extraction_of(used[0]),
        runs=sorted({run for group in used for run in group.init_time}),
        members=sorted({member for home in homes if home.has_members for member in home.group.member}) or [0],
        lead_times=sorted(set().union(*map(_lead_times_of, homes, found))),
        found=found,
        records=records,
        units=tuple(each.units for each in series),
        computed=[
            channel.text
            for channel, each in zip(channels, series, strict=True)
            if each.derived or each.is_turned or each.is_averaged or each.rate_seconds or each.units
        ],
        failures=observer.report.failures,
        is_remote=has_remote_fields,
    )


def _without_flags(lines: Sequence[str]) -> list[str]:
    """A message of `run`, reworded for a Loader, whose channels name their windows without --accumulate."""
    return [line.replace("--variable", "the channels") for line in lines if "--accumulate" not in line]


def _missing_inputs(notices: Sequence[str]) -> list[str]:
    """The notices that name what a formula lacks."""
    about_inputs = (notice for notice in notices if notice.startswith("--derive ") or "which lack" in notice)
    return _without_flags([notice.removeprefix("--derive ") for notice in about_inputs])


def _tell_of_winds(channels: Sequence[Channel], homes: Sequence[Home], conversion: Conversion) -> None:
    """Log the channels that are components of a vector along the axes of a projected grid."""
    along_grid = [
        channel.text
        for channel, home in zip(channels, homes, strict=True)
        if partner_of(home.group.series[home.series].key)
        and not (home.group.series[home.series].derived or home.group.series[home.series].is_turned)
        and conversion.extraction_of(home.group).geometry.winds_follow_grid
    ]
    if along_grid:
        _logger.warning("%s", f"{brief_list(along_grid)}: these follow the grid's axes, not east and north")


def _tell_of_idle_terms(groups: Sequence[Group], selection: Selection) -> None:
    """Log the values and ranges of the selection that give no sample, such as a mistyped run."""
    labels: dict[str, set[Any]] = {
        "init_time": {from_seconds(run) for group in groups for run in group.init_time},
        "lead_time": {timedelta(seconds=step) for group in groups for step in group.lead_time},
        "member": {member for group in groups for member in group.member},
        "level": {level for group in groups for level in group.level},
    }
    for axis, found in labels.items():
        terms = selection.terms_without(axis, found)
        if found and terms:
            _logger.warning("%s", f"{axis}: the channels have no field for {brief_list(terms)}")


def _labels_of(cell: Cell, group: Group) -> tuple[int, int, int]:
    slot = cell.key.slot
    member = group.member[slot.member] if group.member else 0
    return group.init_time[slot.init_time], member, group.lead_time[slot.lead_time]


def _lead_times_of(home: Home, found: Found) -> set[int]:
    """Those at which some run has a channel, or would have it if all its inputs had come."""
    series = home.group.series[home.series]
    if series.derived:
        return set(home.group.lead_time)
    windows = series.windows or {}
    return {*np.unique(found.lead_time).tolist(), *(windows.keys() & home.group.lead_time)}


def _found(entries: "array[int]", home: Home) -> Found:
    run, member, lead_time, record, size = np.array(entries, np.int64).reshape(-1, len(Found._fields)).T
    return Found(run, member if home.has_members else None, lead_time, record, size)
