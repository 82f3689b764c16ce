"""Holds the options against what the sources have, so that a slip does not pass for an empty result."""

from collections.abc import Iterator
from datetime import timedelta
from fnmatch import fnmatchcase

from gpudecode.errors import UsageError
from gpudecode.jobs.plan.survey import Survey
from gpudecode.phrases import brief_list
from gpudecode.sinks.layout import Group


def check_matches(groups: list[Group], survey: Survey, *, more_may_come: bool) -> list[str]:
    """Raise if the options ask for what is not there. Where later files may bring it, only say so."""
    if not survey.inventory.variable:
        return []
    notices = list(_unmet(groups, survey))
    only_step_0 = bool(groups) and survey.inventory.lead_time == {timedelta(0)}  # which has no accumulations
    if notices and not (more_may_come or only_step_0):
        raise UsageError(notices[0])
    if survey.conversion.derivation.accumulate and not any(s.summed_over for g in groups for s in g.series.values()):
        notices.append("--accumulate: no chosen variable is an accumulation, so far")
    return notices


def _unmet(groups: list[Group], survey: Survey) -> Iterator[str]:
    conversion, inventory = survey.conversion, survey.inventory
    if conversion.derivation.reduces and inventory.member == {None}:
        yield "--ensemble and --probability need members, and the sources have none"
        return
    for variable in (variable for facts in survey.facts.values() for variable, _ in facts.steps):
        inventory.variable.update(conversion.derivation.windows_of(variable))
    inventory.variable.update(name for group in groups for name in group.series)
    ensembles = {name for group in groups for name, series in group.series.items() if series.has_members}
    unmatched = {
        "variable": [
            name
            for name in conversion.selection.variable
            if "*" not in name and not any(fnmatchcase(known, name) for known in inventory.variable)
        ],
        "probability": [str(item) for item in conversion.derivation.probability if item.variable not in ensembles],
    }
    if asked := {name: ",".join(terms) for name, terms in unmatched.items() if terms}:
        yield f"{inventory.no_match(asked)}{_hint(survey)}"
    elif not groups and survey.outside_box:
        yield f"--bbox {conversion.describe()['bbox']} holds no point of {brief_list(sorted(survey.outside_box))}"
    elif not groups and conversion.selection:
        yield str(inventory.no_match(conversion.selection.describe()))


def _hint(survey: Survey) -> str:
    derivation = survey.conversion.derivation
    if not derivation.accumulate and any(name.endswith("_accum") for name in survey.inventory.variable):
        return "\nAmounts such as precipitation_3h exist only with --accumulate 3h"
    if derivation.reduces:
        return "\nName a variable that has members, without a statistic: precipitation_3h, not precipitation_3h_mean"
    return ""
