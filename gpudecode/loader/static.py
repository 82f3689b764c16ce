"""Finds the channels without time, such as the terrain. Their file may be of any date, so they get their own scan."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

from gpudecode.errors import Failure, UsageError
from gpudecode.finding.templates import is_template
from gpudecode.loader.area import share_points
from gpudecode.loader.channels import Channel
from gpudecode.loader.homes import Home, find_static_home, groups_of
from gpudecode.loader.scanning import ChannelScan
from gpudecode.loader.survey import FoundChannels, check_has_values, recipes_of
from gpudecode.model.cell import Recipe
from gpudecode.model.layout import from_seconds

_CHOOSING_SAMPLES = ("init_time", "lead_time", "member", "level", "model", "group", "variable", "accumulate", "derive")


class Static(NamedTuple):
    """One static channel."""

    home: Home
    run: int
    recipe: Recipe


def find_static(
    sources: list[str], channels: Sequence[Channel], options: Mapping[str, Any], others: FoundChannels
) -> tuple[list[Static], list[Failure]]:
    """Each channel from the newest run that has it, at its first step and member. Raises UsageError.

    A template is searched only if the other sources lack a channel, and only at the newest run of the other channels.
    """
    timeless = {name: value for name, value in options.items() if name not in _CHOOSING_SAMPLES}
    templates = list(filter(is_template, sources))
    files = [source for source in sources if source not in templates]
    if files:
        try:
            return _search(files, channels, timeless | {"mirror": None}, others)
        except UsageError:
            if not templates:
                raise
    newest = {"init_time": from_seconds(others.runs[-1])} | {
        name: options.get(name) for name in ("lead_time", "member")
    }
    return _search(templates, channels, timeless | newest, others)


def _search(
    sources: list[str], channels: Sequence[Channel], options: Mapping[str, Any], others: FoundChannels
) -> tuple[list[Static], list[Failure]]:
    scan = ChannelScan(sources, channels, options)
    fits = partial(share_points, others.conversion)
    homes = [find_static_home(channel, scan.view, others.homes[0].group, fits) for channel in channels]

    best: dict[tuple[str, str, int], tuple[tuple[int, int, int], Recipe]] = {}
    for group in groups_of(homes):
        for series, run, lead_time, slot, recipe in recipes_of(scan.view, group):
            key = group.name, series, slot.level
            rank = -run, lead_time, group.member[slot.member] if group.member else 0
            if key not in best or rank < best[key][0]:
                best[key] = rank, recipe

    found = []
    for channel, home in zip(channels, homes, strict=True):
        if home.key not in best:
            check_has_values(channel, home, {level for *series, level in best if series == [*home.key[:2]]})
            raise UsageError(f"no field gives the static channel {channel.text}")
        (minus_run, _, _), recipe = best[home.key]
        found.append(Static(home, -minus_run, recipe))
    return found, scan.report.failures
