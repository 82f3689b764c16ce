"""Notices about the options, or single terms of them, that give less or more than the user may think."""

from collections.abc import Iterator

from gpudecode.layout.advice import missing_inputs
from gpudecode.layout.advice.hints import choosing_flags
from gpudecode.layout.survey import Survey
from gpudecode.model.layout import AXES, Group, Series
from gpudecode.phrases import brief_list
from gpudecode.products.units import UNITS
from gpudecode.request.conversion import Conversion
from gpudecode.request.derivation import Derivation
from gpudecode.sources.selection import Inventory, Selection


def idle_options(groups: list[Group], survey: Survey, *, more_may_come: bool, has_only_step_0: bool) -> Iterator[str]:
    """A sentence for each option that has found nothing to work on. With `more_may_come`, only what will last."""
    selection = survey.conversion.selection
    so_far = ", so far" if more_may_come else ""
    if not has_only_step_0:
        yield from _of_accumulate(groups, survey.conversion.derivation, so_far)
    yield from missing_inputs.of_formulas(groups, survey, so_far)
    if selection.level:
        yield from _of_level(groups, selection)
    if groups and not more_may_come:
        if not has_only_step_0:
            yield from _of_units(groups, survey.conversion.derivation)
        yield from _of_long_windows(groups)
        yield from _of_variables(groups, survey)
        yield from _of_labels(selection, survey.inventory)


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
        yield f"the output has no {brief_list(names)} so far, which the options name. Is that as inspect spells it?"


def _of_accumulate(groups: list[Group], derivation: Derivation, so_far: str) -> Iterator[str]:
    if derivation.accumulate and not any(series.summed_over for series in _all_series(groups)):
        advice = f"{choosing_flags(derivation)} must let a name such as 'precipitation_*' through"
        yield f"--accumulate: no chosen variable is an accumulation{so_far}. {advice}"


def _all_series(groups: list[Group]) -> list[Series]:
    return [series for group in groups for series in group.series.values()]


def _of_level(groups: list[Group], selection: Selection) -> Iterator[str]:
    """Name the short names that --level leaves nothing of, and the full names that give a field beside the levels."""
    for name in sorted(selection.short_names - stored_short_names(groups)):
        if not any(name in group.series for group in groups):
            yield f"--variable {name}: nothing of it is at --level. One without levels needs its full name from inspect"
    for name in selection.variable:
        homes = [group for group in groups if name in group.series]
        without_levels = [group.name for group in homes if not group.level]
        if 0 < len(without_levels) < len(homes):
            yield (
                f"--variable {name} also takes the field of that name in {brief_list(without_levels)}, which has no "
                f"level. For --level alone, give a short name or a pattern, such as '{name}*'"
            )


def _of_units(groups: list[Group], derivation: Derivation) -> Iterator[str]:
    """Name the units that no variable has, nor any that they replace. A CSV file would not show it."""
    if derivation.probability:  # its thresholds may be all that they are for
        return
    found = {array.attributes.get("units") for group in groups for array in group.arrays.values()}
    for name in derivation.units:
        unit = UNITS[name]
        if found.isdisjoint((unit.source, unit.symbol)):
            yield f"--units {name}: it replaces {unit.source}, which no chosen variable is in"


def _of_long_windows(groups: list[Group]) -> Iterator[str]:
    for group in groups:
        for name, series in group.series.items():
            if 0 < max(group.lead_time, default=0) < (series.summed_over or 0):
                yield f"{name} has no values, as its window is longer than the last step so far"


def _of_variables(groups: list[Group], survey: Survey) -> Iterator[str]:
    """Name the variables that the sources have and that --variable names in full, and that are not in the output."""
    named = survey.inventory.variable.intersection(survey.conversion.selection.variable)
    left_out = sorted(name for name in named if not any(name in group.series for group in groups))
    if left_out:
        yield f"--variable {','.join(left_out)}: not in the output, as the other options leave no field of that name"


def _of_labels(selection: Selection, inventory: Inventory) -> Iterator[str]:
    """Name the values and ranges in which no field lies."""
    for axis in AXES:
        labels = getattr(inventory, axis) - {None}
        terms = selection.terms_without(axis, labels)
        if labels and terms:
            yield f"--{axis.replace('_', '-')}: the sources have no field for {brief_list(terms)}"
