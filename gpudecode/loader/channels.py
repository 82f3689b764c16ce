"""Channels as the user writes them, and the series of the sources that they name."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from gpudecode.errors import UsageError
from gpudecode.grib.models import model_name
from gpudecode.grib.parameters import is_own_name
from gpudecode.grib.same_points import reversed_axes
from gpudecode.grib.short_names import is_short_name
from gpudecode.model.layout import Group, seconds
from gpudecode.parsing import parse_duration, split_terms
from gpudecode.phrases import brief_list
from gpudecode.products.derived import formulas_named
from gpudecode.products.formulas import FORMULAS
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


def options_for_channels(channels: Iterable[Channel], options: Mapping[str, Any]) -> dict[str, list[Any]]:
    """The options of `run` under which the channels would be among the variables of an output."""
    names = [channel.name for channel in channels]
    # Intervals that end together, as `precipitation_accum_6h`, are selected under the name of their variable.
    patterns = [_FURTHER_SERIES.sub("*", name) for name in names if _FURTHER_SERIES.search(name)]
    # A result that has given way to a delivered variable, as `dewpoint_2`, is selected together with that variable.
    patterns += [f"{name.removesuffix('_2')}*" for name in names if name.endswith("_2") and formulas_named(name)]
    windows = [window for name in names for window in _WINDOW.findall(name)]
    formulas = [formula for name in names for formula in formulas_named(name)]
    # A window of a short name, as `tp_3h`, is selected with the short name.
    stems = (_FURTHER_SERIES.sub("", name) for name in names)
    terms = [
        stem if is_short_name(stem) and not is_own_name(stem) else name for name, stem in zip(names, stems, strict=True)
    ]
    return {
        "variable": terms + patterns,
        "accumulate": [*split_terms(options.get("accumulate")), *windows],
        "derive": [*split_terms(options.get("derive")), *formulas],
    }


def find_homes(
    channels: Sequence[Channel], groups: list[Group], *, has_chosen_level: bool, has_stored_names: bool
) -> list[Home]:
    """The home of each channel. Raises UsageError unless there is just one way to have all from one grid and model."""
    candidates = [_homes_of(channel, groups, has_chosen_level, has_stored_names) for channel in channels]

    def goes_with_all(home: Home) -> bool:
        return all(any(_go_together(home.group, other.group) for other in own) for own in candidates)

    fitting = [list(filter(goes_with_all, own)) for own in candidates]
    if not all(fitting):
        lines = [f"  {channel.text}: {_places(own)}" for channel, own in zip(channels, candidates, strict=True)]
        advice = "A loader cannot join grids. Take a loader for each, with the same bbox and no crop"
        raise UsageError("the channels must be of one model and on one grid, but the sources have", *lines, advice)
    for channel, homes in zip(channels, fitting, strict=True):
        if len({home.series for home in homes}) > 1:
            names = brief_list(dict.fromkeys(home.series for home in homes))
            raise UsageError(f"{channel.text} is the short name of several variables; choose one of {names}")
        if len(homes) > 1:
            raise UsageError(
                f"the sources have {channel.text} in {_places(homes)}. "
                f"Choose with model=, or name the group, as in '{homes[0].group.name}/{channel.text}'"
            )
    return [home for (home,) in fitting]


def _homes_of(channel: Channel, groups: list[Group], has_chosen_level: bool, has_stored_names: bool) -> list[Home]:
    named = [(group, name) for group in groups for name in _series_called(channel.name, group)]
    by_full_name = [(group, name) for group, name in named if name == channel.name]
    named = by_full_name or named
    with_name = [(group, name) for group, name in named if channel.group in (None, group.name)]
    if not (with_name or has_stored_names):
        with_name = [(group, name) for group, name in named if channel.group == _name_in_output(group, groups)]
    if not with_name:
        names = sorted(f"{group.name}/{name}" for group in groups for name in group.series)
        raise UsageError(
            f"{channel.text} is not the name of a channel. "
            f"The full names of all that the channels match are {brief_list(names) or 'none'}"
        )

    homes = []
    for group, name in with_name:
        formula = FORMULAS.get(group.series[name].derived)
        level = formula.level if formula and channel.level is None else channel.level
        if level in group.level:
            homes.append(Home(group, name, group.level.index(level)))
        elif level is None and (not group.level or (has_chosen_level and len(group.level) == 1)):
            homes.append(Home(group, name, 0))
    if homes:
        return [home for home in homes if not home.group.series[home.series].derived] or homes

    levels = sorted({level for group, _ in with_name for level in group.level})
    if not levels:
        raise UsageError(f"{channel.text}: {channel.name} has no levels; leave out the @")
    listed = brief_list((f"{level:.10g}" for level in levels), 24)
    raise UsageError(f"{channel.text}: name one level, as in '{channel.name}@{levels[-1]:.10g}'. There are {listed}")


def _series_called(name: str, group: Group) -> list[str]:
    """The series of a group that have this name, or else this short name. A window is called as in `tp_3h`."""
    if name in group.series:
        return [name]
    window = _WINDOW.search(name)
    short_name = name[: window.start()] if window else name
    length = seconds(parse_duration(window[1], "a channel's window")) if window else None
    if is_own_name(short_name):
        return []
    return [
        array.series
        for array in group.arrays.values()
        if short_name in array.attributes.get("grib_short_names", "").split()
        and group.series[array.series].summed_over == length
        and not group.series[array.series].suffix
    ]


def _name_in_output(group: Group, groups: list[Group]) -> str:
    """A group's name in an output of just the channels, by which release 1.1.0 knew it."""
    kind = group.origins[0].kind
    number = 1 + [other.name for other in groups if other.origins[0].kind == kind].index(group.name)
    return kind if number == 1 else f"{kind}_{number}"


def _go_together(one: Group, other: Group) -> bool:
    models = [{origin.model for origin in group.origins} - {""} for group in (one, other)]
    if all(models) and models[0].isdisjoint(models[1]):
        return False
    if (one.is_test, one.origins[0].version_rank) != (other.is_test, other.origins[0].version_rank):
        return False
    return reversed_axes(one.parsed_grid, other.parsed_grid) is not None


def _places(homes: list[Home]) -> str:
    groups = {home.group.name: home.group for home in homes}.values()
    return " and ".join(f"{group.name} ({model_name(group.origins[0].model)}, {group.parsed_grid})" for group in groups)
