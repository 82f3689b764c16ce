"""Notices that name the inputs which a formula of --derive lacks."""

from collections import defaultdict
from collections.abc import Collection, Iterator
from typing import NamedTuple

from gpudecode.grib.models import model_name
from gpudecode.grib.variable import Variable
from gpudecode.layout.advice.hints import choosing_flags
from gpudecode.layout.survey import Facts, Survey
from gpudecode.model.layout import Group
from gpudecode.phrases import brief_list
from gpudecode.products.derived import Derived, derived_from, is_of_mean, key_of
from gpudecode.products.formulas import FORMULAS, Setting, inputs_of, usual_inputs_in_words
from gpudecode.request.conversion import Conversion

_MOST_LACKS = 3  # in one sentence


class _GroupInputs(NamedTuple):
    """The inputs that can go into one formula together: the variables of one group, all with members or all without."""

    where: str  # the group, in words
    variables: set[Variable]  # of the new fields
    keys: set[str]  # of the new fields and of earlier deliveries
    on_axes: set[str]  # the keys of the variables that have levels
    made: set[tuple[str, str]]  # the formula and the key of each derived series


def of_formulas(groups: list[Group], survey: Survey, so_far: str) -> Iterator[str]:
    """A sentence for each formula that gives nothing at all, or nothing at a group's screen or on its levels."""
    conversion = survey.conversion
    if not conversion.derivation.derive:
        return
    by_group = list(_inputs_by_group(groups, survey))
    for formula in conversion.derivation.derive:
        if not conversion.wants_level_of(formula):
            level = FORMULAS[formula].level
            yield f"--derive {formula}: it has values only at the level {level:g}, which --level leaves out"
            continue
        is_idle = all(series.derived != formula for group in groups for series in group.series.values())
        lacks = _lacks(by_group, formula, conversion, at_any_level=False)
        if is_idle and not lacks:
            lacks = _lacks(by_group, formula, conversion, at_any_level=True)
        if lacks:
            yield f"--derive {formula}{so_far}: {'; '.join(lacks[:_MOST_LACKS])}"
        elif is_idle:
            yield f"--derive {formula}: nothing is computed{so_far}. {_requirements(formula, survey)}"


def of_heights(groups: list[Group], survey: Survey, so_far: str) -> Iterator[str]:
    if survey.conversion.derivation.height and not any(group.is_of_heights for group in groups):
        flags = choosing_flags(survey.conversion)
        yield (
            f"--height: nothing is computed{so_far}. It needs wind or temperature on pressure levels, or on LFM's "
            f"model levels around that height{f', and {flags} must let its results through' if flags else ''}"
        )


def of_levels(group: Group, arrivals: Collection[Facts], conversion: Conversion) -> Iterator[str]:
    """A sentence for each derived series whose new inputs are enough at some levels, and not at others."""
    levels: dict[str, set[float | None]] = defaultdict(set)
    for facts in arrivals:
        for key, found in facts.input_levels.items():
            levels[key] |= found
    made = {(series.derived, series.key): name for name, series in group.series.items()}
    variables = (variable for facts in arrivals for variable in facts.variables)
    results = (derived for variable in variables for derived in conversion.derivation.derived_from(variable))

    for derived in dict.fromkeys(results):
        name = made.get((derived.formula, derived.leader.key))
        if name is None or FORMULAS[derived.formula].level is not None:
            continue
        inputs = inputs_of(derived.formula, derived.setting)
        present = {
            at: [each for each in inputs if at in levels[key_of(each, derived.leader.key)]] for at in group.level
        }
        short = [level for level, found in present.items() if found and derived.lacking(found)]
        if short and len(short) < sum(map(bool, present.values())):
            listed = brief_list(f"{level:.10g}" for level in sorted(short))
            yield f"{name} is missing at the levels {listed}, which lack {derived.lacking(present[short[0]])}"


def _inputs_by_group(groups: list[Group], survey: Survey) -> Iterator[_GroupInputs]:
    """The inputs of each group that has new fields. An origin without a group counts as a group of its own."""
    placed = {origin: group for group in groups for origin in group.origins}
    together = defaultdict(list)
    for origin in (origin for origin, facts in survey.facts.items() if not facts.roles):
        together[placed[origin].name if origin in placed else origin].append(origin)

    for origins in together.values():
        group = placed.get(origins[0])
        arrivals = [survey.facts[origin] for origin in origins]
        kinds = {kind for facts in arrivals for kind in facts.steps}
        on_axes = {key for facts in arrivals for key, levels in facts.input_levels.items() if None not in levels}
        name = group.name if group else origins[0].kind
        model = model_name(origins[0].model)
        memberships = sorted({has_members for _, has_members in kinds})
        for has_members in memberships:
            variables = {variable for variable, members in kinds if members == has_members}
            keys = {variable.key for variable in variables}.union(group.input_keys(has_members) if group else ())
            series = [each for each in group.series.values() if each.has_members == has_members] if group else []
            where = f"{name} of {model}" if model else name
            if len(memberships) > 1:
                where += " with members" if has_members else " without members"
            yield _GroupInputs(where, variables, keys, on_axes, {(each.derived, each.key) for each in series})


def _lacks(by_group: list[_GroupInputs], formula: str, conversion: Conversion, *, at_any_level: bool) -> list[str]:
    """The distinct phrases for what the groups lack, in the order of the groups."""
    found = (lack for inputs in by_group for lack in _lacks_in(inputs, formula, conversion, at_any_level=at_any_level))
    return list(dict.fromkeys(found))


def _lacks_in(available: _GroupInputs, formula: str, conversion: Conversion, *, at_any_level: bool) -> list[str]:
    """What a group lacks for a formula where it has some input: at the screen and on levels, or `at_any_level`."""
    lacks = set()
    for variable in available.variables:
        for derived in conversion.derivation.derived_from(variable):
            is_made = (formula, derived.leader.key) in available.made
            is_at_own_level = derived.variable.level_code == variable.level_code
            is_usual_level = derived.setting.is_at_screen or derived.leader.key in available.on_axes
            is_expected = is_made or (is_at_own_level and (at_any_level or is_usual_level))
            is_wanted = derived.formula == formula and conversion.wants_derived(derived)
            if is_wanted and is_expected and not derived.possible_methods(available.keys):
                lacks.add(_lack(derived, available))
    return sorted(lacks)


def _lack(derived: Derived, available: _GroupInputs) -> str:
    inputs = inputs_of(derived.formula, derived.setting)
    lacking = derived.lacking([given for given in inputs if derived.is_among(given, available.keys)])
    if derived.variable.key in available.keys and not is_of_mean(derived.leader.key):
        return f"the files have {derived.name} already, and to compute it would take {lacking}"
    return f"{derived.name} needs {lacking}, which the sources lack in {available.where}"


def _requirements(formula: str, survey: Survey) -> str:
    """What a formula needs, and why the sources' fields do not give it."""
    conversion = survey.conversion
    sentence = f"It needs {usual_inputs_in_words(formula)}"
    codes = {given.code for given in inputs_of(formula, Setting(is_isobaric=True))}
    alike = [variable for variable in survey.inventory.described if variable.code in codes]
    results = [derived for variable in alike for derived in derived_from(variable, (formula,))]
    if not alike:
        return f"{sentence}, which the sources lack"
    if not results:
        names = brief_list(sorted({variable.name for variable in alike}))
        return f"{sentence} at an instant, as forecast. The sources have only {names}"
    if not any(map(conversion.wants_derived, results)) or conversion.derivation.probability:
        return f"{sentence}, and {choosing_flags(conversion)} must let '{formula}*' through"
    return f"{sentence}, among the fields that the options choose"
