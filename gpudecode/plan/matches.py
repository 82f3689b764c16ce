"""Holds the options against what the sources have, so that a slip does not pass for an empty result."""

import re
from collections.abc import Iterator
from datetime import timedelta
from fnmatch import fnmatchcase

from gpudecode.errors import UsageError
from gpudecode.grib.kinship import partner_of
from gpudecode.grib.variable import Variable
from gpudecode.model.layout import Group
from gpudecode.phrases import brief_list
from gpudecode.plan.survey import Survey
from gpudecode.products.winds import DIRECTION, SPEED
from gpudecode.request.conversion import Conversion
from gpudecode.sources.selection import Selection, matches_model

_WINDOW = re.compile(r"_([0-9]+(?:h|min))(?=_|$)")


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
    return notices + list(_idle_options(groups, survey.conversion, more_may_come=more_may_come))


def _idle_options(groups: list[Group], conversion: Conversion, *, more_may_come: bool) -> Iterator[str]:
    """A sentence for each option that has found nothing to work on."""
    derivation = conversion.derivation
    all_series = [series for group in groups for series in group.series.values()]
    if derivation.accumulate and not any(series.summed_over for series in all_series):
        yield "--accumulate: no chosen variable is an accumulation, so far"
    for derived in derivation.derive:
        if all(series.derived != derived for series in all_series):
            advice = f"It needs both u and v, and --variable must let '{derived}*' through"
            yield f"--derive {derived}: no chosen variable is a wind, so far. {advice}"
    for group in groups:
        for name, series in group.series.items():
            if not more_may_come and 0 < max(group.lead_time, default=0) < (series.summed_over or 0):
                yield f"{name} has no values, as its window is longer than the last step so far"
    if conversion.selection.level:
        for name in sorted(conversion.selection.short_names - _stored_short_names(groups)):
            if not any(name in group.series for group in groups):
                yield f"--variable {name}: nothing of it is at --level; for a variable without levels, give its name"


def _stored_short_names(groups: list[Group]) -> set[str]:
    arrays = (array for group in groups for array in group.arrays.values())
    return {name for array in arrays for name in array.attributes.get("grib_short_names", "").split()}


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
        return []  # the other component is yet to come, which `_idle_options` says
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
    stored_short_names = _stored_short_names(groups)

    def is_known(name: str) -> bool:
        if any(fnmatchcase(known, name) for known in survey.inventory.variable):
            return True
        return name in stored_short_names or any(map(Selection(variable=(name,)).names, survey.inventory.described))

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
    derivation = survey.conversion.derivation
    asked = [*survey.conversion.selection.variable, *(event.variable for event in derivation.probability)]
    for derived in (SPEED, DIRECTION):
        if derived not in derivation.derive and any(name.startswith(derived) for name in asked):
            return [f"{derived}_10m and its like are computed only with --derive {derived}"]
    if not derivation.accumulate and any(name.endswith("_accum") for name in survey.inventory.variable):
        window = next(filter(None, map(_WINDOW.search, asked)), None)
        length = window[1] if window else "3h"
        return [f"Amounts such as precipitation_{length} exist only with --accumulate {length}"]
    if derivation.reduces:
        return [
            "Give the full name of a variable that has members: precipitation_3h, not APCP or precipitation_3h_mean"
        ]
    return []
