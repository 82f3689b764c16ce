"""Holds the options against what the sources have, so that a slip does not pass for an empty result."""

import re
from datetime import timedelta
from fnmatch import fnmatchcase

from gpudecode.errors import UsageError
from gpudecode.grib.kinship import partner_of
from gpudecode.grib.short_names import short_names_of
from gpudecode.grib.variable import Variable
from gpudecode.model.layout import Group
from gpudecode.phrases import brief_list
from gpudecode.plan.idle_options import idle_options, stored_short_names
from gpudecode.plan.survey import Survey
from gpudecode.products.winds import DIRECTION, SPEED
from gpudecode.sources.selection import Selection, matches_model

_WINDOW = re.compile(r"_([0-9]+(?:h|min))(?=_|$)")
_DERIVED_IN_WGRIB2 = {SPEED: "WIND", DIRECTION: "WDIR"}


def check_matches(groups: list[Group], survey: Survey, *, more_may_come: bool) -> list[str]:
    """Raise if the options ask for what is not there. Where later files may bring it, return notices instead."""
    if not survey.inventory.variable:
        return []
    notices = []
    unmet = _unmet_option(groups, survey)
    if unmet:
        only_step_0 = bool(groups) and survey.inventory.lead_time == {timedelta(0)}  # which has no accumulations
        if not (more_may_come or only_step_0):
            raise UsageError(*unmet)
        notices.append(" ".join(unmet))
    return notices + list(idle_options(groups, survey, more_may_come=more_may_come))


def _unmet_option(groups: list[Group], survey: Survey) -> list[str]:
    """The lines of a message about the first option that nothing answers to. Empty if all are met."""
    conversion = survey.conversion
    inventory = survey.inventory
    if conversion.derivation.reduces and inventory.member == {None}:
        return ["--ensemble and --probability need members, and the sources have none"]
    inventory.variable |= _computed_names(groups, survey)
    unmatched = _unmatched_names(groups, survey)
    if unmatched:
        return [*inventory.no_match(unmatched).args, *_hints(survey)]
    if groups:
        return []
    chosen = set(filter(conversion.selection.wants_name, _computed_names(groups, survey)))
    if any(name.startswith(DIRECTION) for name in chosen) and conversion.derivation.reduces:
        return ["a direction has no statistic but --ensemble mean; ask for that, or add --keep-members"]
    if any(name.startswith((SPEED, DIRECTION)) for name in chosen):
        return []  # the other component is yet to come, which `idle_options` says
    if survey.grids_outside_box:
        grids = brief_list(sorted(survey.grids_outside_box))
        return [f"--bbox {conversion.describe()['bbox']} holds no point of {grids}"]
    if conversion.selection:
        return list(inventory.no_match(conversion.selection.describe()).args)
    return []


def _computed_names(groups: list[Group], survey: Survey) -> set[str]:
    """The names that can be chosen beside those of the scanned fields."""
    names = {name for group in groups for name in group.series}
    for facts in survey.facts.values():
        for variable in facts.variables:
            names.update(survey.conversion.derivation.windows_of(variable))
            names.update(survey.conversion.derivation.winds_of(_as_u(variable)))
    return names


def _as_u(variable: Variable) -> Variable:
    """The u of a wind whose v has come first, or else the variable itself."""
    partner = partner_of(variable.key)
    if partner is None or partner.is_v:
        return variable
    return variable._replace(key=partner.key, name=variable.name.replace("wind_v", "wind_u", 1))


def _unmatched_names(groups: list[Group], survey: Survey) -> dict[str, str]:
    """The terms of --variable, --model and --probability that name nothing, by option. A pattern may match nothing."""
    conversion = survey.conversion
    ensembles = {name for group in groups for name, series in group.series.items() if series.has_members}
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


def _hints(survey: Survey) -> list[str]:
    """A line on what may be meant by the names that the user gave, if there is a likely slip."""
    derivation = survey.conversion.derivation
    asked = [*survey.conversion.selection.variable, *(event.variable for event in derivation.probability)]
    unknown = [name for name in asked if name not in survey.inventory.variable]
    for derived, short_name in _DERIVED_IN_WGRIB2.items():
        is_not_derived = derived not in derivation.derive and any(name.startswith(derived) for name in asked)
        if is_not_derived or short_name in unknown:
            return [f"{derived}_10m and its like are computed only with --derive {derived}, and chosen by that name"]

    has_accumulations = any(name.endswith("_accum") for name in survey.inventory.variable)
    amounts = [name for name in unknown if _WINDOW.search(name) or name.startswith(("precip", "rain"))]
    if amounts and has_accumulations and not derivation.accumulate:
        window = next(filter(None, map(_WINDOW.search, amounts)), None)
        length = window[1] if window else "3h"
        return [f"Amounts such as precipitation_{length} exist only with --accumulate {length}"]

    short_names = {name for variable in survey.inventory.described for name in short_names_of(variable)}
    in_other_case = {name.lower() for name in unknown if name not in short_names}
    meant = sorted(name for name in short_names | survey.inventory.variable if name.lower() in in_other_case)
    if meant:
        return [f"Names keep their case: write {brief_list(meant)}"]
    if derivation.reduces:
        return [
            "Give the full name of a variable that has members: precipitation_3h, not APCP or precipitation_3h_mean"
        ]
    return []
