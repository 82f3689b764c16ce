"""Channels as the user writes them, and the series of the sources that they name."""

import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from gpudecode.errors import UsageError
from gpudecode.grib.models import model_name
from gpudecode.grib.same_points import reversed_axes
from gpudecode.model.layout import Group
from gpudecode.parsing import split_terms
from gpudecode.phrases import brief_list
from gpudecode.sources.selection import parse_level

_CHANNEL = re.compile(r"(?:(?P<group>\w+)/)?(?P<name>\w+)(?:@(?P<level>\S+))?")
_WINDOW = re.compile(r"_([1-9][0-9]{0,5}(?:h|min|s))(?=_|$)")
_FURTHER_SERIES = re.compile(r"_(since_init|[0-9]+(h|min|s))$")


class Channel(NamedTuple):
    """One channel, such as `wind_u@850`."""

    text: str
    group: str | None
    name: str
    level: float | None


class Home(NamedTuple):
    """Where a layout has a channel."""

    group: Group
    series: str
    level: int  # its index on the group's axis; 0 if there is none

    @property
    def has_members(self) -> bool:
        return self.group.series[self.series].has_members


def parse_channels(given: Any) -> tuple[Channel, ...]:
    if isinstance(given, set | frozenset):
        raise UsageError("channels must be a list, since a set has no order")
    channels = []
    for term in split_terms(given):
        match = _CHANNEL.fullmatch(term) if isinstance(term, str) else None
        if not match:
            raise UsageError(f"write a channel as 'temperature_1p5m', 'wind_u@850' or 'precipitation_3h', not {term!r}")
        level = None if match["level"] is None else parse_level(match["level"], f"the level of {term}")
        channels.append(Channel(term, match["group"], match["name"], level))
    if not channels:
        raise UsageError("no channel is given")
    return tuple(channels)


def options_for_channels(channels: Iterable[Channel]) -> dict[str, list[str]]:
    """The options of `run` under which the channels would be among the variables of an output."""
    names = [channel.name for channel in channels]
    # Intervals that end together, as `precipitation_accum_6h`, are selected under the name of their variable.
    patterns = [_FURTHER_SERIES.sub("*", name) for name in names if _FURTHER_SERIES.search(name)]
    return {"variable": names + patterns, "accumulate": [window for name in names for window in _WINDOW.findall(name)]}


def find_homes(channels: Sequence[Channel], groups: list[Group], *, has_chosen_level: bool) -> list[Home]:
    """The home of each channel. Raises UsageError unless there is just one way to have all from one grid and model."""
    candidates = [_homes_of(channel, groups, has_chosen_level) for channel in channels]

    def goes_with_all(home: Home) -> bool:
        return all(any(_go_together(home.group, other.group) for other in own) for own in candidates)

    fitting = [list(filter(goes_with_all, own)) for own in candidates]
    if not all(fitting):
        lines = [f"  {channel.text}: {_places(own)}" for channel, own in zip(channels, candidates, strict=True)]
        advice = "A loader cannot join grids. Take a loader for each, with the same bbox and no crop"
        raise UsageError("the channels must be of one model and on one grid, but the sources have", *lines, advice)
    for channel, homes in zip(channels, fitting, strict=True):
        if len(homes) > 1:
            raise UsageError(
                f"the sources have {channel.text} in {_places(homes)}. "
                f"Choose with model=, or name the group, as in '{homes[0].group.name}/{channel.text}'"
            )
    return [home for (home,) in fitting]


def _homes_of(channel: Channel, groups: list[Group], has_chosen_level: bool) -> list[Home]:
    with_name = [group for group in groups if channel.name in group.series and channel.group in (None, group.name)]
    if not with_name:
        names = sorted(f"{group.name}/{name}" for group in groups for name in group.series)
        raise UsageError(
            f"{channel.text} is not the full name of a channel. "
            f"The full names of all that the channels match are {brief_list(names) or 'none'}"
        )
    if any(group.series[channel.name].is_averaged for group in with_name):
        raise UsageError(f"{channel.text}: a Loader sums amounts, but takes radiation only as it is delivered, as _avg")
    homes = []
    for group in with_name:
        if channel.level in group.level:
            homes.append(Home(group, channel.name, group.level.index(channel.level)))
        elif channel.level is None and (not group.level or (has_chosen_level and len(group.level) == 1)):
            homes.append(Home(group, channel.name, 0))
    if homes:
        return homes
    levels = sorted({level for group in with_name for level in group.level})
    if not levels:
        raise UsageError(f"{channel.text}: {channel.name} has no levels; leave out the @")
    listed = brief_list((f"{level:.10g}" for level in levels), 24)
    raise UsageError(f"{channel.text}: name one level, as in '{channel.name}@{levels[-1]:.10g}'. There are {listed}")


def _go_together(one: Group, other: Group) -> bool:
    models = [{origin.model for origin in group.origins} - {""} for group in (one, other)]
    if all(models) and models[0].isdisjoint(models[1]):
        return False
    if (one.is_test, one.origins[0].version_rank) != (other.is_test, other.origins[0].version_rank):
        return False
    return reversed_axes(one.parsed_grid, other.parsed_grid) is not None


def _places(homes: list[Home]) -> str:
    groups = (home.group for home in homes)
    return " and ".join(f"{group.name} ({model_name(group.origins[0].model)}, {group.parsed_grid})" for group in groups)
