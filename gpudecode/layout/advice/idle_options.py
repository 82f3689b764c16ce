"""Notices about the options, or single terms of them, that give less or more than the user may think."""

from collections.abc import Iterator

from gpudecode.grib.value_kinds import ValueKind, kind_of
from gpudecode.grib.variable import ACCUMULATION
from gpudecode.layout.advice import missing_inputs
from gpudecode.layout.advice.hints import choosing_flags
from gpudecode.layout.survey import Survey
from gpudecode.model.layout import AXES, Group, Series
from gpudecode.phrases import brief_list, flag_of
from gpudecode.products.units import UNITS, may_be_meant
from gpudecode.request.conversion import Conversion
from gpudecode.sources.selection import Inventory, Selection


def idle_options(
    groups: list[Group], survey: Survey, *, more_may_come: bool, has_only_step_0: bool, grows: bool
) -> Iterator[str]:
    """A sentence for each option that has found nothing to work on. With `more_may_come`, only what will last."""
    selection = survey.conversion.selection
    so_far = ", so far" if more_may_come else ""
    if not has_only_step_0:
        yield from _of_accumulate(groups, survey, so_far)
    yield from missing_inputs.of_formulas(groups, survey, so_far)
    yield from missing_inputs.of_heights(groups, survey, so_far)
    yield from selection.init_time.notices(survey.inventory.init_time)
    if grows:
        yield from _of_analyses(groups)
    if selection.level:
        yield from _of_level(groups, selection)
    if groups and not more_may_come:
        if not has_only_step_0:
            yield from _of_units(groups, survey)
        yield from _of_switches(groups, survey)
        yield from of_long_windows(groups) if grows else ()
        yield from _of_variables(groups, survey)
        yield from _of_labels(selection, survey.inventory)


def idle_labelling(groups: list[Group], survey: Survey) -> Iterator[str]:
    """Name the flags that join nothing. In an output that is added to, they may be meant for files to come."""
    has_joined_models = any(len({origin.model for origin in group.origins}) > 1 for group in groups)
    if survey.conversion.labelling.join_models and not has_joined_models:
        yield "--join-models changes nothing, as no two models share a grid"
    for flag in sorted(survey.idle_labelling):
        yield f"{flag} changes nothing, as no field of the sources needs it"


def stored_short_names(groups: list[Group]) -> set[str]:
    arrays = (array for group in groups for array in group.arrays.values())
    return {name for array in arrays for name in array.attributes.get("grib_short_names", "").split()}


def notices_of_unstored_names(groups: list[Group], conversion: Conversion) -> Iterator[str]:
    """Name the variables that an output was asked for, and is still without."""
    derivation = conversion.derivation
    in_events = {event.variable for event in derivation.probability}
    asked = conversion.asked_names
    if in_events and not (derivation.ensemble or derivation.keep_members):  # only the probabilities are stored
        asked = [name for name in asked if name in in_events]
    stored = {name for group in groups for name in group.series}
    stored |= stored_short_names(groups) - in_events  # --probability takes no short name
    names = [name for name in asked if name not in stored]
    if names:
        yield f"the output has no {brief_list(names)} so far, which the options name. Check the spelling with inspect"


def _of_accumulate(groups: list[Group], survey: Survey, so_far: str) -> Iterator[str]:
    conversion = survey.conversion
    derivation = conversion.derivation
    if not derivation.accumulate or any(series.summed_over for series in _all_series(groups)):
        return
    variables = survey.inventory.described
    windows = {name: variable for variable in variables for name in derivation.windows_of(variable)}
    if not windows:
        rates = sorted(each.name for each in variables if kind_of(each) is ValueKind.RATE and not each.processes)
        instants = f". {brief_list(rates)}: a rate at an instant gives no amount" if rates else ""
        statistics = sorted(each.name for each in variables if {0, ACCUMULATION} & set(each.processes))
        others = f". {brief_list(statistics)}: these do not add up over time" if statistics else ""
        yield f"--accumulate: the sources have no accumulation, and no mean of a rate{so_far}{instants}{others}"
        return
    is_chosen = any(conversion.is_wanted(name, variable) for name, variable in windows.items())
    names = brief_list(sorted(windows))
    if is_chosen and not derivation.probability:
        yield f"--accumulate: it would give {names}, which the other options or the output leave out{so_far}"
    else:
        advice = f"{choosing_flags(conversion)} must let {names} through"
        yield f"--accumulate: no chosen variable is an accumulation{so_far}. {advice}"


def _of_switches(groups: list[Group], survey: Survey) -> Iterator[str]:
    """Name the options without which the output would be the same."""
    conversion = survey.conversion
    series = _all_series(groups)
    if conversion.derivation.earth_winds and not any(each.is_turned for each in series):
        yield "--earth-winds changes nothing, as no chosen vector follows the axes of its grid"
    if "mode" in conversion.derivation.ensemble and all(each.kind is not ValueKind.CATEGORY for each in series):
        yield "--ensemble mode changes nothing, as no chosen variable is a category"
    is_cut = (conversion.extraction_of(group).size < group.parsed_grid.points for group in groups)
    if conversion.bbox and not (conversion.regrid or survey.grids_outside_box or any(is_cut)):
        yield "--bbox changes nothing, as it holds every point"


def _all_series(groups: list[Group]) -> list[Series]:
    return [series for group in groups for series in group.series.values()]


def _of_level(groups: list[Group], selection: Selection) -> Iterator[str]:
    """Name the short names that --level leaves nothing of, and the full names that give a field beside the levels."""
    for name in sorted(selection.short_names - stored_short_names(groups)):
        if not any(name in group.series for group in groups):
            advice = "For a variable without levels, give its full name from inspect"
            yield f"--variable {name}: nothing of it is at --level. {advice}"
    for name in selection.variable:
        homes = [group for group in groups if name in group.series]
        without_levels = [group.name for group in homes if not group.level]
        if 0 < len(without_levels) < len(homes):
            yield (
                f"--variable {name} also takes the field of that name in {brief_list(without_levels)}, which has no "
                f"level. For --level alone, give a short name or a pattern, such as '{name}*'"
            )


def _of_units(groups: list[Group], survey: Survey) -> Iterator[str]:
    """Name the units that no variable gets, and that no other notice speaks of. A CSV file would not show it."""
    derivation = survey.conversion.derivation
    arrays = [array for group in groups for array in group.arrays.values()]
    delivered = {(variable.key, variable.units) for facts in survey.facts.values() for variable in facts.variables}
    for name in derivation.units:
        unit = UNITS[name]
        in_unit = [array for array in arrays if array.attributes.get("units") == unit.symbol]
        is_in_event = any(
            array.is_probability and array.attributes["long_name"].endswith(f" {unit.symbol}") for array in arrays
        )
        if is_in_event or any(may_be_meant(array.attributes, name) for array in arrays):
            continue
        if not in_unit:
            yield f"--units {name}: it replaces {unit.source}, which no chosen variable is in"
        elif all((array.attributes["grib_key"], unit.symbol) in delivered for array in in_unit):
            yield f"--units {name} changes nothing, as the files give these values in {unit.symbol}"


def _of_analyses(groups: list[Group]) -> Iterator[str]:
    """Name the windows that would have to join runs, in an output that keeps each run apart."""
    for group in groups:
        intervals = {series.key: series.windows for series in group.series.values() if not series.is_added}
        for name, series in group.series.items():
            own = intervals.get(series.key) or {}
            if series.summed_over and group.lead_time == [0] and own.get(0) not in (0, series.summed_over):
                yield (
                    f"{name} has no values here. It would sum successive analyses, and this output keeps each apart. "
                    "Write a .csv, .xlsx or .nc file, or read the files with gpudecode.open"
                )


def of_long_windows(groups: list[Group]) -> Iterator[str]:
    for group in groups:
        for name, series in group.series.items():
            if 0 < max(group.lead_time, default=0) < (series.summed_over or 0):
                yield f"{name} has no values, as its window is longer than the last step so far"


def _of_variables(groups: list[Group], survey: Survey) -> Iterator[str]:
    """Name the variables that the sources have and that --variable names in full, and that are not in the output."""
    named = survey.inventory.variable.intersection(survey.conversion.selection.variable)
    daily_names = survey.conversion.timing.daily_names
    for group in groups:
        named -= {daily for name, subject in group.subjects.items() for daily in daily_names(name, subject.variable)}
    left_out = sorted(name for name in named if not any(name in group.series for group in groups))
    if left_out:
        yield f"--variable {','.join(left_out)}: not in the output, as the other options leave no field of that name"


def _of_labels(selection: Selection, inventory: Inventory) -> Iterator[str]:
    """Name the values and ranges in which no field lies."""
    for axis in AXES:
        labels = getattr(inventory, axis) - {None}
        terms = selection.terms_without(axis, labels)
        if labels and terms:
            yield f"{flag_of(axis)}: the sources have no field for {brief_list(terms)}"
