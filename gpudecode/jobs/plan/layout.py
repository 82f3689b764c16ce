"""Grows the layout so that every surveyed field has a slot. Nothing that has one ever moves."""

from collections.abc import Collection, Iterator
from typing import Any

from gpudecode.grib.grid import parse_grid
from gpudecode.jobs.plan.naming import Namer, free_name
from gpudecode.jobs.plan.survey import Facts, Survey
from gpudecode.jobs.request.conversion import Conversion
from gpudecode.jobs.request.shapes import WHOLE, choose_shapes
from gpudecode.phrases import brief_list, counted
from gpudecode.sinks.layout import Group, Origin, seconds

_CATEGORIES = ("weather", "categorical_", "tornado_likelihood", "lightning_activity", "precipitation_flag")


def grow(groups: list[Group], survey: Survey, reserved: Collection[int]) -> list[str]:
    """Extend `groups` in place, and return what the user should know of it."""
    conversion, notices = survey.conversion, []
    known = {group.name for group in groups}
    arriving: dict[str, list[Facts]] = {}
    # Fields of an unknown template name no model. They go last, to join the known fields of their grid.
    for origin, facts in sorted(survey.facts.items(), key=lambda item: not item[0].model):
        arriving.setdefault(_group_for(groups, origin, facts).name, []).append(facts)

    for group in list(groups):
        found = arriving.get(group.name, [])
        namer = Namer(group, conversion, (variable for facts in found for variable, _ in facts.steps))
        leads = _add_variables(namer, found, conversion)
        if namer.dropped and conversion.derivation.reduces:
            notices.append(
                f"{brief_list(sorted(namer.dropped))}: left out, as no statistic is asked of them; "
                "add --keep-members or --ensemble to store them"
            )
        notices += [f"{group.name}: {old} is taken, so another is named {new}" for new, old in namer.renamed.items()]
        if not group.arrays:
            groups.remove(group)
            continue
        notices += _extend_axes(group, found, leads, conversion, reserved)
        if group.name not in known:
            grid = conversion.extraction_of(group).geometry.shape
            choose_shapes(group, grid, conversion.chunks, is_table=conversion.sink.is_table)
            notices += _introduce(group, conversion)
    notices += [f"--bbox misses the grid {grid}, whose fields are left out" for grid in sorted(survey.outside_box)]
    if survey.oddly_scaled:
        notices.append(
            f"{counted(survey.oddly_scaled, 'constant field')} with a decimal scale: "
            "the value is the unscaled reference, as in ecCodes"
        )
    return notices


def _group_for(groups: list[Group], origin: Origin, facts: Facts) -> Group:
    for group in groups:
        if origin in group.origins:
            return group
    for group in groups:
        if origin == group.origins[0]._replace(model=""):
            group.origins.append(origin)
            return group
    name = free_name([origin.group], {group.name for group in groups})
    groups.append(Group(name, [origin], facts.grid.section, facts.vertical))
    return groups[-1]


def _add_variables(namer: Namer, found: list[Facts], conversion: Conversion) -> set[int]:
    """Returns the lead times that the group needs. Of two variables with one name, that with members gets it."""
    leads: set[int] = set()
    for facts in found:
        for variable, has_members in sorted(facts.steps, key=lambda kind: (kind[0].key, not kind[1])):
            steps = facts.steps[variable, has_members]
            steps = {step for step in steps if conversion.selection.wants_label("lead_time", step[0])}
            if namer.add(variable, steps, facts.centre, has_members=has_members):
                leads.update(seconds(lead) for lead, _ in steps)
    return leads


def _extend_axes(
    group: Group, found: list[Facts], leads: set[int], conversion: Conversion, reserved: Collection[int]
) -> Iterator[str]:
    def gathered(name: str) -> set[Any]:
        return set().union(*(getattr(facts, name) for facts in found)) - {None}

    expected = (n for n in gathered("whole_ensemble") if conversion.selection.wants_label("member", n))
    arriving: dict[str, set[Any]] = {
        "init_time": {*map(seconds, gathered("init_time")), *reserved},
        "lead_time": leads,
        "member": {*gathered("member"), *expected},
        "level": gathered("level"),
    }
    for name, values in arriving.items():
        axis = getattr(group, name)
        ascended = axis == sorted(axis)
        axis += sorted(values.difference(axis))
        if ascended and axis != sorted(axis) and not conversion.sink.is_table:
            advice = "; --reserve keeps room for earlier runs in a new store" if name == "init_time" else ""
            yield (
                f"{group.name}: {name} is no longer ascending, as stored chunks never move. "
                f'Read it with .sortby("{name}"){advice}'
            )


def _introduce(group: Group, conversion: Conversion) -> Iterator[str]:
    base, model, _ = group.origins[0]
    grid, extraction = parse_grid(group.grid), conversion.extraction_of(group)
    if base.endswith("_test"):
        yield f"{group.name} holds test products (production status 1), apart from operational ones"
    if group.name != base:
        yield f"{group.name} holds a further grid or model: {grid}, model {model or 'unknown'}"
    if not extraction.geometry.located:
        yield f"{group.name}: it is unknown where this grid ({grid}) lies, so its coordinates are indices"
    if extraction.outside.any():
        names = extraction.geometry.axes[0].values[extraction.outside]
        yield f"{group.name}: outside the grid, and therefore null: {brief_list(names, 50)}"
    if ("lead_time", WHOLE) in conversion.chunks and len(group.lead_time) == 1:
        yield f"{group.name}: its chunks will always span one step, the only one so far; for more, give lead_time=N"
    codes = [name for name in group.series if name.startswith(_CATEGORIES) or name.endswith("_type")]
    if codes and extraction.weights is not None:
        yield f"{brief_list(codes)}: these are categories, which bilinear interpolation blends into fractions"
