"""Grows the layout so that every surveyed field has a slot. Nothing that has one ever moves."""

from collections.abc import Collection, Iterator
from datetime import timedelta
from fnmatch import fnmatchcase
from itertools import chain, count
from typing import Any

from gpudecode.errors import UsageError
from gpudecode.grib.grid import parse_grid
from gpudecode.grib.labels import duration_label
from gpudecode.grib.variable import Variable
from gpudecode.jobs.plan.survey import Facts, Survey
from gpudecode.jobs.request.conversion import Conversion
from gpudecode.jobs.request.shapes import choose_shapes
from gpudecode.products.extraction import Extraction
from gpudecode.sinks.layout import AXES, Array, Group, Series, seconds
from gpudecode.units import brief_list, counted

_COORDINATES = {*AXES, "valid_time", "lead_minutes", "latitude", "longitude", "x", "y", "point", "site", "crs", "group"}


def grow(groups: list[Group], survey: Survey, reserved: Collection[int]) -> list[str]:
    """Extend `groups` in place, and return what the user should know of it."""
    conversion, notices = survey.conversion, []
    arriving: dict[str, list[Facts]] = {}
    known = {group.name for group in groups}
    # Fields of an unknown template name no model. They go last, to join the known fields of their grid.
    for origin in sorted(survey.facts, key=lambda origin: not origin.split(" ")[1]):
        arriving.setdefault(_group_for(groups, origin, survey.facts[origin]).name, []).append(survey.facts[origin])

    for group in list(groups):
        found, leads, dropped = arriving.get(group.name, []), set[int](), set[str]()
        for facts in found:
            for (variable, has_members), steps in sorted(
                facts.steps.items(), key=lambda item: (item[0][0].key, item[0][1])
            ):
                steps = {step for step in steps if conversion.selection.wants_label("lead_time", step[0])}
                dropped |= _add_variable(group, conversion, variable, has_members, steps, facts.centre)
                if any(item.key == variable.key for item in group.series.values()):
                    leads.update(seconds(lead) for lead, _ in steps)
        if dropped and conversion.derivation.reduces:
            notices.append(
                f"{brief_list(sorted(dropped))}: left out, as no statistic is asked of them; "
                "add --keep-members or --ensemble to store them"
            )
        if not group.arrays:
            groups.remove(group)
            continue
        notices += _extend_axes(group, found, leads, conversion, reserved)
        if group.name not in known:
            extraction = conversion.extraction_of(group)
            choose_shapes(group, extraction.geometry.shape, conversion.chunks, is_table=conversion.sink.is_table)
            notices += _introduce(group, extraction)
    notices += [f"--bbox misses the grid {grid}, whose fields are left out" for grid in sorted(survey.outside_box)]
    if survey.oddly_scaled:
        notices.append(
            f"{counted(survey.oddly_scaled, 'constant field')} with a decimal scale: "
            "the value is the unscaled reference, as in ecCodes"
        )
    return notices


def check_matches(groups: list[Group], survey: Survey, *, more_may_come: bool) -> list[str]:
    """Raise if the options ask for what is not there. Where later files may bring it, only say so."""
    conversion, inventory = survey.conversion, survey.inventory
    if not inventory.variable:
        return []
    derivation = conversion.derivation
    series = {name: item for group in groups for name, item in group.series.items()}
    # Step 0 has no accumulations yet.
    more_may_come |= bool(groups) and inventory.lead_time == {timedelta(0)}
    unmatched = {
        "variable": [
            name
            for name in conversion.selection.variable
            if "*" not in name and not any(fnmatchcase(known, name) for known in (*series, *inventory.variable))
        ],
        "probability": [str(item) for item in derivation.probability if item.variable not in series],
    }
    asked = {name: ",".join(terms) for name, terms in unmatched.items() if terms}
    if not groups and not asked:
        if survey.outside_box and not more_may_come:
            raise UsageError(
                f"--bbox {conversion.describe()['bbox']} holds no point of {brief_list(sorted(survey.outside_box))}"
            )
        asked = conversion.selection.describe()
    problems = []
    if derivation.reduces and inventory.member == {None}:
        problems.append("--ensemble and --probability need members, and the sources have none")
    elif asked:
        inventory.variable |= series.keys()
        hint = "\nAmounts such as precipitation_3h exist only with --accumulate 3h" * (
            not derivation.accumulate and any(name.endswith("_accum") for name in inventory.variable)
        )
        problems.append(f"{inventory.no_match(asked)}{hint}")
    if problems and not more_may_come:
        raise UsageError(problems[0])
    if derivation.accumulate and not any(item.summed_over for item in series.values()):
        problems.append("--accumulate: no chosen variable is an accumulation, so far")
    return problems


def _group_for(groups: list[Group], origin: str, facts: Facts) -> Group:
    base, model, grid = origin.split(" ")
    found = next((group for group in groups if origin in group.origins), None)
    if found is None and not model:
        found = next((group for group in groups if group.origins[0].split(" ")[::2] == [base, grid]), None)
        if found:
            found.origins.append(origin)
    if found is None:
        found = Group(_free([base], {group.name for group in groups}), [origin], facts.grid.section, facts.vertical)
        groups.append(found)
    return found


def _add_variable(
    group: Group,
    conversion: Conversion,
    variable: Variable,
    has_members: bool,
    steps: set[tuple[timedelta, timedelta | None]],
    centre: int,
) -> set[str]:
    """Returns the names of its series that no array is made from."""
    about, dropped = _attributes(variable, centre), set()
    own = {
        name: item for name, item in group.series.items() if (item.key, item.has_members) == (variable.key, has_members)
    }

    def add(names: list[str], series: Series) -> Series | None:
        name = _free(names, _COORDINATES | group.series.keys() | group.arrays.keys())
        selected = conversion.is_selected(names[0], variable)
        described = about | {"long_name": name.replace("_", " ")}
        outputs = conversion.derivation.outputs_of(name, described, has_members=has_members, selected=selected)
        if not outputs:
            dropped.update([name] * selected)
            return None
        group.series[name] = own[name] = series
        for suffix, statistic, attributes in outputs:
            array = _free([name + suffix], group.arrays.keys() | (group.series.keys() - {name}))
            group.arrays[array] = Array(array, name, has_members and statistic is None, statistic, attributes)
        return series

    # Intervals that end together need a series each. The shortest has the first claim to the plain name.
    for lead, window in sorted(steps, key=lambda step: (step[1] or timedelta(0), step[0])):
        end, length = seconds(lead), None if window is None else seconds(window)
        lanes = [item for item in own.values() if not item.summed_over]
        series = next((item for item in lanes if item.windows is None or item.windows.get(end) == length), None)
        series = series or next((item for item in lanes if end not in (item.windows or ())), None)
        if series is None:
            other = "since_init" if window == lead else duration_label(window or timedelta(0))
            names = [variable.name, f"{variable.name}_{other}"] if lanes else [variable.name]
            series = add(names, Series(variable.key, has_members, None if window is None else {}))
        if series and series.windows is not None and length is not None:
            series.windows[end] = length

    for name, window in conversion.derivation.windows_of(variable).items():
        length = seconds(window)
        series = next((item for item in own.values() if item.summed_over == length), None)
        if steps and (series := series or add([name], Series(variable.key, has_members, {}, length))):
            series.windows = (series.windows or {}) | {seconds(lead): length for lead, _ in steps}
    return dropped


def _attributes(variable: Variable, centre: int) -> dict[str, Any]:
    discipline, category, number = variable.code
    described = {
        "standard_name": variable.standard_name,
        "units": variable.units,
        "cell_methods": variable.cell_methods,
    }
    return {key: text for key, text in described.items() if text} | {
        "grib_centre": centre,
        "grib_discipline": discipline,
        "grib_category": category,
        "grib_number": number,
        "grib_level": variable.level_code,
        "grib_key": variable.key,
    }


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
            advice = "; --reserve keeps room for earlier runs in a new store" * (name == "init_time")
            yield (
                f"{group.name}: {name} is no longer ascending, as stored chunks never move. "
                f'Read it with .sortby("{name}"){advice}'
            )


def _introduce(group: Group, extraction: Extraction) -> Iterator[str]:
    base, model, _ = group.origins[0].split(" ")
    grid = parse_grid(group.grid)
    if base.endswith("_test"):
        yield f"{group.name} holds test products (production status 1), apart from operational ones"
    if group.name != base:
        yield f"{group.name} holds a further grid or model: {grid}, model {model or 'unknown'}"
    if not extraction.geometry.located:
        yield f"{group.name}: it is unknown where this grid ({grid}) lies, so its coordinates are indices"
    if extraction.outside.any():
        names = extraction.geometry.axes[0].values[extraction.outside]
        yield f"{group.name}: outside the grid, and therefore null: {brief_list(names, 50)}"


def _free(names: list[str], taken: Collection[str]) -> str:
    return next(name for name in chain(names, (f"{names[-1]}_{n}" for n in count(2))) if name not in taken)
