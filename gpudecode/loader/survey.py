"""Notes for each of a Loader's channels the runs, members and lead times that have it."""

from array import array
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpudecode.errors import Failure
from gpudecode.grib.doubts import Doubts
from gpudecode.loader.area import share_points
from gpudecode.loader.channels import Channel
from gpudecode.loader.homes import Home, find_homes, groups_of, lack_of_inputs, lack_of_level
from gpudecode.loader.options import Settings
from gpudecode.loader.records import Records
from gpudecode.loader.scanning import ChannelScan
from gpudecode.loader.windows import joined_windows
from gpudecode.model.cell import Recipe
from gpudecode.model.layout import Group, Slot
from gpudecode.request.conversion import Conversion
from gpudecode.sources.fetch import is_remote
from gpudecode.view.cells import View

Integers = NDArray[np.int64]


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

    conversion: Conversion
    homes: list[Home]
    runs: list[int]
    members: list[int]  # with those that should have come; [0] if no channel has members
    lead_times: list[int]
    found: list[Found]  # for each channel
    records: Records
    failures: list[Failure]
    is_remote: bool


def survey(
    sources: list[str], settings: Settings, options: Mapping[str, Any], size_of: Callable[[Recipe], int]
) -> FoundChannels:
    """Read the headers of the sources. `options` are the `SourceOptions`."""
    scan = ChannelScan(sources, settings.channels, options)
    view = scan.view
    with scan.naming_lacking_inputs():
        homes = find_homes(settings.channels, view, partial(share_points, view.conversion))

    records = Records()
    doubts = Doubts()
    entries = {home.key: array("q") for home in homes}
    levels: dict[tuple[str, str], set[int]] = defaultdict(set)  # at which each series of each group has values
    has_remote_fields = False
    for group in groups_of(homes):
        recipes = recipes_of(view, group)
        if windows := {home.name for home in homes if home.group is group and home.series.summed_over}:
            recipes = chain(
                joined_windows(view, group, windows, along_valid_time=settings.is_along_valid_time), recipes
            )
        for series, run, lead_time, slot, recipe in recipes:
            levels[group.name, series].add(slot.level)
            own = entries.get((group.name, series, slot.level))
            if own is not None:
                fields = [field for copies in recipe.terms for field in copies]
                doubts.add(fields)
                has_remote_fields = has_remote_fields or is_remote(fields[0])
                member = group.member[slot.member] if group.member else 0
                own.extend((run, member, lead_time, records.add(recipe), size_of(recipe)))
    doubts.log()
    scan.tell_of_winds(homes)
    scan.tell_of_idle_terms(homes)

    found = [_found(entries[home.key], home) for home in homes]
    with scan.naming_lacking_inputs():
        for channel, home in zip(settings.channels, homes, strict=True):
            if not entries[home.key]:
                check_has_values(channel, home, levels[home.group.name, home.name])
    return FoundChannels(
        conversion=view.conversion,
        homes=homes,
        runs=sorted({run for home in homes for run in home.group.init_time}),
        members=sorted({member for home in homes if home.series.has_members for member in home.group.member}) or [0],
        lead_times=sorted(set().union(*map(_lead_times_of, homes, found))),
        found=found,
        records=records,
        failures=scan.report.failures,
        is_remote=has_remote_fields,
    )


def recipes_of(view: View, group: Group) -> Iterator[tuple[str, int, int, Slot, Recipe]]:
    """The series, run, lead time, slot and recipe of each cell of a group."""
    for _, cells in view.blocks(group):
        for (series, _, slot), (recipe,) in cells:
            yield series, group.init_time[slot.init_time], group.lead_time[slot.lead_time], slot, recipe


def check_has_values(channel: Channel, home: Home, other_levels: set[int]) -> None:
    """Raise UsageError if a channel without any value is at the wrong level, or lacks the inputs of its formula."""
    if other_levels:
        raise lack_of_level(channel, {home.group.name: [home.group.level[index] for index in other_levels]})
    if home.series.derived:
        raise lack_of_inputs(channel, home.series.derived)


def _lead_times_of(home: Home, found: Found) -> set[int]:
    """The lead times at which some run has a channel, or would have it if all its inputs had come."""
    if home.series.derived:
        return set(home.group.lead_time)
    windows = home.series.windows or {}
    return {*np.unique(found.lead_time).tolist(), *(windows.keys() & home.group.lead_time)}


def _found(entries: "array[int]", home: Home) -> Found:
    run, member, lead_time, record, size = np.array(entries, np.int64).reshape(-1, len(Found._fields)).T
    return Found(run, member if home.series.has_members else None, lead_time, record, size)
