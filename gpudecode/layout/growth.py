"""Grows the layout so that every surveyed field has a slot. Nothing that has one ever moves."""

from collections import defaultdict
from collections.abc import Collection
from typing import Any

from gpudecode.grib.variable import Variable
from gpudecode.layout.advice import missing_inputs, notices
from gpudecode.layout.grouping import in_naming_order, place
from gpudecode.layout.intervals import ReadBlock, RunIntervals
from gpudecode.layout.members import whole_ensemble
from gpudecode.layout.naming import Namer
from gpudecode.layout.survey import Facts, Steps, Survey
from gpudecode.model.layout import AXES, Group, Origin, seconds
from gpudecode.request.conversion import Conversion

_Arrivals = dict[Origin, Facts]  # for one group


def grow(
    groups: list[Group],
    survey: Survey,
    reserved: Collection[int],
    expected: Collection[int],
    read_block: ReadBlock | None,
) -> list[str]:
    """Extend `groups` in place, and return what the user should know of it.

    Every group also gets the `reserved` initial times and the `expected` lead times.
    """
    conversion = survey.conversion
    known = {group.name for group in groups}
    arriving = _sort_into_groups(groups, survey)

    awaited = _note_inputs(groups, arriving, conversion)
    remarks: list[str] = []
    for group in list(groups):
        found = arriving[group.name]
        variables = [variable for facts in found.values() for variable in facts.variables]
        group.is_pooled |= conversion.pools or group.is_of_heights
        if group.name not in known:
            group.coordinates = survey.coordinates_of(group.parsed_grid)
        lead_times: set[int] = set()
        for radius in (0, *conversion.derivation.neighbourhood):
            runs = RunIntervals(group, survey.run_sets, read_block)
            namer = Namer(group, conversion, variables, runs, awaited, radius)
            lead_times |= _add_variables(namer, found, conversion)
            remarks += namer.notices()
        if not group.arrays:
            groups.remove(group)
            continue
        labels = _arriving_labels(group, found, survey)
        labels["init_time"].update(reserved)
        labels["lead_time"] = lead_times.union(conversion.selected_steps(expected))
        _extend_axes(group, labels)
        if group.name not in known:
            grid = conversion.extraction_of(group).geometry.shape
            conversion.sink.choose_shapes(group, grid, conversion.chunks, steps_at_once=len(lead_times))
            remarks += notices.of_new_group(group, groups, conversion)
        if found:
            remarks += notices.of_arrivals(group, variables, labels["member"], conversion)
            remarks += missing_inputs.of_levels(group, found.values(), conversion)
    return remarks + list(notices.of_survey(survey))


def _sort_into_groups(groups: list[Group], survey: Survey) -> dict[str, _Arrivals]:
    """The surveyed facts by the name of their group. Groups that are not there yet are added."""
    arriving: dict[str, _Arrivals] = defaultdict(dict)
    joins_models = survey.conversion.labelling.join_models
    for origin in in_naming_order((each for each in survey.facts if not each.is_ground), survey.archived_groups):
        facts = survey.facts[origin]
        group = place(groups, origin, facts.frame, joins_models=joins_models, name=survey.group_names.get(origin))
        group.model_versions |= facts.model_versions
        arriving[group.name][origin] = facts

    grounds = [(origin, facts) for origin, facts in survey.facts.items() if origin.is_ground]
    for origin, facts in sorted(grounds, key=lambda pair: (-len(pair[1].roles), -pair[1].frame.grid.points)):
        hosts = [group for group in groups if _may_take_ground(group, origin, facts, joins_models=joins_models)]
        host = next((group for group in hosts if origin in group.origins), None)
        host = host or next((group for group in hosts if _has_no_other_ground(group, origin)), None)
        if host:
            host.origins += [] if origin in host.origins else [origin]
            arriving[host.name][origin] = facts
        elif hosts:  # which have their ground on another grid
            facts.files_with_terms.clear()
    return arriving


def _may_take_ground(group: Group, origin: Origin, facts: Facts, *, joins_models: bool) -> bool:
    """Whether fields near the ground go with a group's pressure levels. Their winds must follow the same axes."""
    first = group.origins[0]
    is_alike = (joins_models or first.model == origin.model) and first.is_test == origin.is_test
    is_of_pressure_levels = group.is_of_heights and group.vertical == "isobaric"
    return is_of_pressure_levels and is_alike and group.parsed_grid.template == facts.frame.grid.template


def _has_no_other_ground(group: Group, origin: Origin) -> bool:
    return all(known.grid == origin.grid for known in group.origins if known.is_ground)


def _note_inputs(groups: list[Group], arriving: dict[str, _Arrivals], conversion: Conversion) -> set[str]:
    """Record the inputs of --derive that arrive. Returns the results that are asked for by name and cannot be had yet.

    Such a result is laid out all the same. Otherwise no group would keep its first input until the others come.
    """
    awaited = set(conversion.asked_names)
    for group in groups:
        inputs = [kind for facts in arriving[group.name].values() for kind in facts.steps]
        results = [(conversion.derivation.derived_from(variable), variable, members) for variable, members in inputs]
        group.inputs.update((variable.key, members) for found, variable, members in results if found)
        awaited.difference_update(group.series, (variable.name for variable, _ in inputs))
        for found, _, members in results:
            awaited.difference_update(each.name for each in found if each.possible_methods(group.input_keys(members)))
    return awaited


def _add_variables(namer: Namer, found: _Arrivals, conversion: Conversion) -> set[int]:
    """Give each variable its series and arrays, and return the lead times that they need."""
    arriving: dict[tuple[str, bool], Steps] = defaultdict(dict)
    variables: dict[str, Variable] = {}
    for facts in found.values():
        for (variable, has_members), steps in facts.steps.items():
            variables.setdefault(variable.key, variable)
            wanted = arriving[variable.key, has_members]
            for (lead_time, window), runs in steps.items():
                if conversion.selection.wants_label("lead_time", lead_time):
                    wanted[lead_time, window] = wanted.get((lead_time, window), 0) | runs

    lead_times: set[int] = set()
    # Of two variables with one name, the one with members comes first, and so gets the name.
    for key, has_members in sorted(arriving, key=_by_key_with_members_first):
        steps = arriving[key, has_members]
        if namer.add(variables[key], steps, has_members=has_members):
            lead_times.update(seconds(lead_time) for lead_time, _ in steps)
    return lead_times


def _by_key_with_members_first(kind: tuple[str, bool]) -> tuple[str, bool]:
    key, has_members = kind
    return key, not has_members


def _arriving_labels(group: Group, found: _Arrivals, survey: Survey) -> dict[str, set[Any]]:
    selection = survey.conversion.selection
    labels: dict[str, set[Any]] = {axis: set() for axis in AXES}
    for origin, facts in found.items():
        seen = survey.ensembles[origin.model]
        whole = whole_ensemble(facts.centre, origin.model, facts.ensemble_sizes, seen, group.member)
        expected = (member for member in whole if selection.wants_label("member", member))
        labels["init_time"].update(map(seconds, facts.init_times))
        labels["member"].update(facts.members - {None}, expected)
        labels["level"].update(facts.levels - {None})
    return labels


def _extend_axes(group: Group, labels: dict[str, set[Any]]) -> None:
    """Add new labels to the end of their axes, even if that puts one out of order."""
    for name in AXES:
        axis = getattr(group, name)
        axis += sorted(labels[name].difference(axis))
