"""Finds the series of the sources that each channel names."""

from collections.abc import Callable, Collection, Mapping, Sequence
from difflib import get_close_matches
from typing import NamedTuple

from gpudecode.errors import UsageError
from gpudecode.grib.models import model_name
from gpudecode.grib.parameters import is_own_name
from gpudecode.loader.channels import WINDOW, Channel
from gpudecode.model.layout import Group, Series, seconds
from gpudecode.parsing import parse_duration
from gpudecode.phrases import brief_list
from gpudecode.products.derived import formulas_named
from gpudecode.products.formulas import FORMULAS, usual_inputs_in_words
from gpudecode.view.cells import View


class Home(NamedTuple):
    """Where a view has a channel."""

    group: Group
    name: str  # of the series
    level: int  # its index on the group's axis; 0 if there is none

    @property
    def series(self) -> Series:
        return self.group.series[self.name]

    @property
    def key(self) -> tuple[str, str, int]:
        return self.group.name, self.name, self.level


SharePoints = Callable[[Group, Group], bool]  # whether two groups give their values at the same points


def find_homes(channels: Sequence[Channel], view: View, share_points: SharePoints) -> list[Home]:
    """The home of each channel. Raises UsageError unless there is just one way to have all from one grid and model."""
    candidates = [_homes_of(channel, view) for channel in channels]

    def go_together(one: Group, other: Group) -> bool:
        return one is other or (_are_of_one_model(one, other) and share_points(one, other))

    def goes_with_all(home: Home) -> bool:
        return all(any(go_together(home.group, other.group) for other in own) for own in candidates)

    fitting = [list(filter(goes_with_all, own)) for own in candidates]
    if not all(fitting):
        lines = [f"  {channel.text}: {_places(own)}" for channel, own in zip(channels, candidates, strict=True)]
        advice = "Use a Loader for each model, joined by a PairedLoader. For grids of one model, pass regrid= and bbox="
        raise UsageError("the channels must be of one model and on one grid, but the sources have", *lines, advice)
    return list(map(_the_only, channels, fitting))


def find_static_home(channel: Channel, view: View, beside: Group, share_points: SharePoints) -> Home:
    """The home of a channel on the points of another group. It may be of another model, if that group's lacks it."""
    candidates = _homes_of(channel, view)
    fitting = [home for home in candidates if share_points(home.group, beside)]
    if not fitting:
        raise UsageError(
            f"the static channel {channel.text} must be on the grid of the other channels ({beside.parsed_grid}), "
            f"but the sources have it in {_places(candidates)}",
            "With regrid= and bbox=, all channels come to one grid",
        )
    return _the_only(channel, [home for home in fitting if _are_of_one_model(home.group, beside)] or fitting)


def lack_of_level(channel: Channel, levels: Mapping[str, Collection[float]]) -> UsageError:
    """The error for a channel without a level, or with one that its variable lacks. `levels` has those by group."""
    found = {group: [f"{level:.10g}" for level in sorted(own)] for group, own in levels.items() if own}
    listed = " and ".join(brief_list(own, 40) + f" in {group}" * (len(found) > 1) for group, own in found.items())
    if channel.level is None:
        example = f"{channel.text}@{max(found.values(), key=len)[-1]}"
        return UsageError(f"{channel.text}: name one level, as in '{example}'. There are {listed}")
    return UsageError(f"{channel.text}: {channel.name} has no level {channel.level:.10g}. There are {listed}")


def lack_of_inputs(channel: Channel, formula: str) -> UsageError:
    return UsageError(f"{channel.text} cannot be computed. It needs {usual_inputs_in_words(formula)}")


def groups_of(homes: Sequence[Home]) -> list[Group]:
    return list({home.group.name: home.group for home in homes}.values())


def models_in(group: Group) -> frozenset[str]:
    """The models that its fields come from, as far as their headers tell."""
    return frozenset(origin.model for origin in group.origins) - {""}


def _the_only(channel: Channel, homes: list[Home]) -> Home:
    if len({home.name for home in homes}) > 1:
        names = brief_list(dict.fromkeys(home.name for home in homes))
        raise UsageError(f"{channel.text} is the short name of several variables; choose one of {names}")
    if len(homes) > 1:
        raise UsageError(
            f"the sources have {channel.text} in {_places(homes)}. "
            f"Choose with model=, or name the group, as in '{homes[0].group.name}/{channel.text}'"
        )
    return homes[0]


def _homes_of(channel: Channel, view: View) -> list[Home]:
    groups = view.groups
    named = [(group, name) for group in groups for name in _series_called(channel.name, group)]
    by_full_name = [(group, name) for group, name in named if name == channel.name]
    named = by_full_name or named
    with_name = [(group, name) for group, name in named if channel.group in (None, group.name)]
    if not (with_name or view.intake.groups):  # the groups of a store or an index have stored names
        with_name = [(group, name) for group, name in named if channel.group == _name_in_output(group, groups)]
    if not with_name:
        raise _lack_of_name(channel, view, named)

    homes = []
    for group, name in with_name:
        formula = FORMULAS.get(group.series[name].derived)
        level = formula.level if formula and channel.level is None else channel.level
        if level in group.level:
            homes.append(Home(group, name, group.level.index(level)))
        elif level is None and (not group.level or (view.conversion.selection.level and len(group.level) == 1)):
            homes.append(Home(group, name, 0))
    if homes:
        return [home for home in homes if not home.series.derived] or homes

    with_levels = [(group, name) for group, name in with_name if group.level]
    if not with_levels:
        names = brief_list(dict.fromkeys(name for _, name in with_name))
        raise UsageError(
            f"{channel.text}: {channel.name} has no levels, as the sources have only {names}; leave out the @"
        )
    levels = {group.name: _levels_with_values(view, group, name) for group, name in with_levels}
    raise lack_of_level(channel, levels if any(levels.values()) else {each.name: each.level for each, _ in with_levels})


def _levels_with_values(view: View, group: Group, series: str) -> set[float]:
    keys = (cell.key for _, cells in view.blocks(group) for cell in cells)
    return {group.level[key.slot.level] for key in keys if key.series == series}


def _lack_of_name(channel: Channel, view: View, in_other_groups: list[tuple[Group, str]]) -> UsageError:
    if not in_other_groups and (formulas := formulas_named(channel.name)):
        return lack_of_inputs(channel, formulas[0])
    choices = [f"{name}=" for name in view.conversion.selection.describe() if name != "variable"]
    if choices and not in_other_groups:  # the scan has refused a name that no file has
        return UsageError(f"the sources have no {channel.text} among what is chosen with {' and '.join(choices)}")
    names = [f"{group.name}/{name}" for group, name in in_other_groups]
    names = names or get_close_matches(channel.name, {name for group in view.groups for name in group.series}, 6, 0.5)
    advice = f"Did you mean {brief_list(names)}?" if names else "gpudecode inspect lists the names"
    return UsageError(f"{channel.text} is not the name of a channel. {advice}")


def _series_called(name: str, group: Group) -> list[str]:
    """The series of a group that have this name, or else this short name. A window is called as in `tp_3h`."""
    if name in group.series:
        return [name]
    window = WINDOW.search(name)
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


def _are_of_one_model(one: Group, other: Group) -> bool:
    models = models_in(one), models_in(other)
    if all(models) and models[0].isdisjoint(models[1]):
        return False
    return (one.is_test, one.origins[0].version_rank) == (other.is_test, other.origins[0].version_rank)


def _places(homes: list[Home]) -> str:
    groups = groups_of(homes)
    return " and ".join(f"{group.name} ({model_name(group.origins[0].model)}, {group.parsed_grid})" for group in groups)
