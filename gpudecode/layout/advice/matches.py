"""Compares the options with what the sources have, so that a slip does not pass for an empty result."""

from collections.abc import Iterable
from datetime import timedelta
from fnmatch import fnmatchcase

from gpudecode.errors import UsageError
from gpudecode.grib.labels import duration_label
from gpudecode.grib.parameters import begins_with_a_parameter
from gpudecode.grib.short_names import is_short_name
from gpudecode.grib.variable import Variable
from gpudecode.layout.advice import missing_inputs
from gpudecode.layout.advice.hints import hints_for
from gpudecode.layout.advice.idle_options import idle_labelling, idle_options, stored_short_names
from gpudecode.layout.survey import Survey
from gpudecode.model.layout import Group
from gpudecode.phrases import brief_list
from gpudecode.products.formulas import FORMULAS, is_direction
from gpudecode.request.conversion import Conversion
from gpudecode.sources.selection import Selection, matches_model

_INTERVAL_WORDS = ("accum", "avg", "max", "min")
_NOT_ALL_COMBINATIONS = "A variable may have only some of these; gpudecode inspect --variable NAME shows which"


def check_matches(groups: list[Group], survey: Survey, *, is_new: bool, more_may_come: bool, grows: bool) -> list[str]:
    """Raise if the options ask for what is not there. Where later files may bring it, return notices instead.

    A new output never waits for a name that no file can have, as its options could not be corrected later.
    An output that `grows` can be added to.
    """
    if not survey.inventory.variable:
        return []
    only_step_0 = bool(groups) and survey.inventory.lead_time == {timedelta(0)}  # which has no accumulations
    may_wait = more_may_come or only_step_0
    notices = list(
        idle_options(groups, survey, more_may_come=more_may_come, has_only_step_0=only_step_0 and grows, grows=grows)
    )
    notices += () if grows else idle_labelling(groups, survey)
    unmet = _unmet_option(groups, survey)
    if not unmet:
        return notices
    known = survey.inventory.all_names()
    unknown = [name for name in survey.conversion.asked_names if name not in known]
    if not may_wait or (is_new and not all(map(_can_exist, unknown))):
        raise UsageError(*unmet)
    if only_step_0 and _lacks_only_intervals(unknown, groups, survey):
        names = brief_list(unknown)
        return [f"no field is {names} so far. Step 0 has no accumulations or means, so it may yet come", *notices]
    return [" ".join(unmet), *notices]


def _can_exist(name: str) -> bool:
    begins_well = name.startswith(tuple(FORMULAS)) or begins_with_a_parameter(name)
    return (begins_well and name.isidentifier()) or is_short_name(name)


def _lacks_only_intervals(unknown: list[str], groups: list[Group], survey: Survey) -> bool:
    """Whether all that is asked for in vain may be an accumulation, a mean or the like, which later steps bring."""
    derivation = survey.conversion.derivation
    words = {*_INTERVAL_WORDS, *map(duration_label, derivation.accumulate)}
    need_full_names = {event.variable for event in derivation.probability}

    def may_be_an_interval(name: str) -> bool:
        return not words.isdisjoint(name.split("_")) or (is_short_name(name) and name not in need_full_names)

    return bool(unknown) and all(map(may_be_an_interval, unknown)) and "model" not in _unmatched_names(groups, survey)


def _unmet_option(groups: list[Group], survey: Survey) -> list[str]:
    """The lines of a message about the first option that nothing answers to. Empty if all are met."""
    conversion = survey.conversion
    inventory = survey.inventory
    if conversion.derivation.reduces and inventory.member == {None}:
        return ["--ensemble and --probability need members, and the sources have none"]
    stored = {name for group in groups for name in group.series}
    inventory.variable |= stored | _computed_names(inventory.described, conversion)
    unmatched = _unmatched_names(groups, survey)
    if unmatched:
        hints = [*hints_for(conversion, inventory), *missing_inputs.of_heights(groups, survey, "")]
        return [*inventory.no_match(unmatched).args, *hints]
    if groups or survey.has_refused_grids:  # the failures then say why there is nothing
        return []
    if survey.left_out_groups and not survey.facts:
        where = f"what they choose is in {brief_list(survey.left_out_groups)}, as inspect names the groups"
        return [f"--group {conversion.group}: the other options leave nothing of that group; {where}"]
    needed = [variable for facts in survey.facts.values() for variable in facts.variables]
    results = (derived for variable in needed for derived in conversion.derivation.derived_from(variable))
    chosen = [derived for derived in results if conversion.selection.wants_variable(derived.variable)]
    if any(is_direction(derived.formula) for derived in chosen) and conversion.derivation.reduces:
        return ["a direction has no statistic but --ensemble mean; ask for that, or add --keep-members"]
    if needed and conversion.derivation.ensemble == ("mode",):
        return ["--ensemble mode is for categories, and no chosen variable is one"]
    if chosen:
        return list(missing_inputs.of_formulas(groups, survey, ""))
    if survey.grids_outside_box:
        grids = brief_list(sorted(survey.grids_outside_box))
        if conversion.regrid:
            grids = f"--regrid {conversion.regrid} that lies on {grids}"
        return [f"--bbox {conversion.describe()['bbox']} holds no point of {grids}"]
    if conversion.selection:
        asked = conversion.selection.describe()
        if conversion.derivation.probability:
            asked["probability"] = conversion.derivation.describe()["probability"]
        names_variables = "variable" in asked or "probability" in asked
        hints = [_NOT_ALL_COMBINATIONS] if names_variables and len(asked) > 1 else []
        return [*inventory.no_match(asked).args, *hints, *conversion.selection.init_time.notices(inventory.init_time)]
    return []


def _computed_names(variables: Iterable[Variable], conversion: Conversion) -> set[str]:
    """The names of the series that the options compute from some variables."""
    derivation = conversion.derivation
    names: set[str] = set()
    for variable in variables:
        results = derivation.derived_from(variable)
        own = [derived.name for derived in results if derived.variable.level_code == variable.level_code]
        own += derivation.windows_of(variable)
        names.update(*(conversion.names_made_of(name, variable) for name in (variable.name, *own)))
    return names


def _unmatched_names(groups: list[Group], survey: Survey) -> dict[str, str]:
    """The terms of --variable, --model and --probability that name nothing, by option. A pattern may match nothing."""
    conversion = survey.conversion
    ensembles = {name for group in groups for name, series in group.series.items() if series.has_members}
    # Without groups, the selection is at fault. --daily compares the probabilities with its own series.
    if not groups or conversion.timing.daily:
        ensembles = survey.inventory.variable
    short_names = stored_short_names(groups)

    def is_known(name: str) -> bool:
        if any(fnmatchcase(known, name) for known in survey.inventory.variable):
            return True
        return name in short_names or any(map(Selection(variable=(name,)).names, survey.inventory.described))

    models = survey.inventory.model | {origin.model for group in groups for origin in group.origins}

    unmatched = {
        "variable": [name for name in conversion.selection.variable if "*" not in name and not is_known(name)],
        "model": [
            name
            for name in conversion.selection.model
            if "*" not in name and not any(matches_model(key, name) for key in models)
        ],
        "probability": [str(event) for event in conversion.derivation.probability if event.variable not in ensembles],
    }
    return {option: ",".join(terms) for option, terms in unmatched.items() if terms}
