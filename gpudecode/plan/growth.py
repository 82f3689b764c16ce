"""Grows the layout so that every surveyed field has a slot. Nothing that has one ever moves."""

from collections import defaultdict
from collections.abc import Collection, Iterator
from typing import Any

from gpudecode.grib.grid import parse_grid
from gpudecode.grib.variable import Variable
from gpudecode.model.layout import AXES, Group, Origin, seconds
from gpudecode.phrases import brief_list, counted
from gpudecode.plan.naming import Namer, free_name
from gpudecode.plan.survey import Facts, Survey
from gpudecode.request.conversion import Conversion
from gpudecode.sinks.shapes import WHOLE

_CATEGORIES = ("weather", "categorical_", "tornado_likelihood", "lightning_activity", "precipitation_flag")


def grow(groups: list[Group], survey: Survey, reserved: Collection[int], expected: Collection[int]) -> list[str]:
    """Extend `groups` in place, and return what the user should know of it.

    Every group also gets the `reserved` initial times and the `expected` lead times.
    """
    conversion = survey.conversion
    known = {group.name for group in groups}
    arriving = _sort_into_groups(groups, survey)

    notices: list[str] = []
    for group in list(groups):
        found = arriving[group.name]
        namer = Namer(group, conversion, (variable for facts in found for variable in facts.variables))
        lead_times = _add_variables(namer, found, conversion)
        notices += namer.notices()
        if not group.arrays:
            groups.remove(group)
            continue
        labels = _arriving_labels(found, conversion)
        labels["init_time"].update(reserved)
        labels["lead_time"] = lead_times.union(conversion.selected_steps(expected))
        _extend_axes(group, labels)
        if group.name not in known:
            grid = conversion.extraction_of(group).geometry.shape
            conversion.sink.choose_shapes(group, grid, conversion.chunks, steps_at_once=len(lead_times))
            notices += _notices_of_new_group(group, conversion)
    return notices + list(_notices_of_survey(survey))


def _sort_into_groups(groups: list[Group], survey: Survey) -> dict[str, list[Facts]]:
    """The surveyed facts by the name of their group. Groups that are not there yet are added."""
    arriving = defaultdict(list)
    # Fields of an unknown template name no model. They go last, to join the known fields of their grid.
    for origin in sorted(survey.facts, key=lambda origin: not origin.model):
        facts = survey.facts[origin]
        arriving[_group_for(groups, origin, facts).name].append(facts)
    return arriving


def _group_for(groups: list[Group], origin: Origin, facts: Facts) -> Group:
    for group in groups:
        if origin in group.origins:
            return group
    for group in groups:
        if origin == group.origins[0]._replace(model=""):
            group.origins.append(origin)
            return group
    name = free_name([origin.kind], {group.name for group in groups})
    group = Group(name, [origin], facts.grid.section, facts.vertical)
    groups.append(group)
    return group


def _add_variables(namer: Namer, found: list[Facts], conversion: Conversion) -> set[int]:
    """Give each variable its series and arrays, and return the lead times that they need."""
    lead_times: set[int] = set()
    for facts in found:
        # Of two variables with one name, the one with members comes first, and so gets the name.
        for variable, has_members in sorted(facts.steps, key=_by_key_with_members_first):
            steps = {
                (lead_time, window)
                for lead_time, window in facts.steps[variable, has_members]
                if conversion.selection.wants_label("lead_time", lead_time)
            }
            if namer.add(variable, steps, facts.centre, has_members=has_members):
                lead_times.update(seconds(lead_time) for lead_time, _ in steps)
    return lead_times


def _by_key_with_members_first(kind: tuple[Variable, bool]) -> tuple[str, bool]:
    variable, has_members = kind
    return variable.key, not has_members


def _arriving_labels(found: list[Facts], conversion: Conversion) -> dict[str, set[Any]]:
    labels: dict[str, set[Any]] = {axis: set() for axis in AXES}
    for facts in found:
        expected = (member for member in facts.whole_ensemble if conversion.selection.wants_label("member", member))
        labels["init_time"].update(map(seconds, facts.init_times))
        labels["member"].update(facts.members - {None}, expected)
        labels["level"].update(facts.levels - {None})
    return labels


def _extend_axes(group: Group, labels: dict[str, set[Any]]) -> None:
    """Add new labels to the end of their axes, even if that puts one out of order."""
    for name in AXES:
        axis = getattr(group, name)
        axis += sorted(labels[name].difference(axis))


def _notices_of_new_group(group: Group, conversion: Conversion) -> Iterator[str]:
    origin = group.origins[0]
    grid = parse_grid(group.grid)
    extraction = conversion.extraction_of(group)
    if origin.is_test:
        yield f"{group.name} holds test products (production status 1), apart from operational ones"
    if group.name != origin.kind:
        yield f"{group.name} holds a further grid or model: {grid}, model {origin.model or 'unknown'}"
    if not extraction.geometry.located:
        yield f"{group.name}: it is unknown where this grid ({grid}) lies, so its coordinates are indices"
    if extraction.outside.any():
        names = extraction.site_names(extraction.outside)
        yield f"{group.name}: outside the grid, and therefore null: {brief_list(names, 50)}"
    if ("lead_time", WHOLE) in conversion.chunks and len(group.lead_time) == 1:
        yield f"{group.name}: its chunks will always span one step, the only one so far; for more, give lead_time=N"
    categories = [name for name in group.series if name.startswith(_CATEGORIES) or name.endswith("_type")]
    if categories and extraction.weights is not None:
        yield f"{brief_list(categories)}: these are categories, which bilinear interpolation blends into fractions"


def _notices_of_survey(survey: Survey) -> Iterator[str]:
    for grid in sorted(survey.grids_outside_box):
        yield f"--bbox misses the grid {grid}, whose fields are left out"
    if survey.oddly_scaled:
        yield (
            f"{counted(survey.oddly_scaled, 'constant field')} with a decimal scale: "
            "the value is the unscaled reference, as in ecCodes"
        )
