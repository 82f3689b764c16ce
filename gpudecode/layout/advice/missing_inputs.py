"""Notices that name the inputs which a formula of --derive lacks."""

from collections import defaultdict
from collections.abc import Collection, Iterator

from gpudecode.grib.variable import Variable
from gpudecode.layout.survey import Facts, Survey
from gpudecode.model.layout import Group
from gpudecode.phrases import brief_list
from gpudecode.products.derived import Derived, key_of
from gpudecode.products.formulas import FORMULAS, Setting, inputs_of, methods_of
from gpudecode.request.conversion import Conversion


def of_formulas(groups: list[Group], survey: Survey, so_far: str) -> Iterator[str]:
    """A sentence for each formula that gives nothing at all, or nothing at the screen or on an axis of levels."""
    conversion = survey.conversion
    variables = survey.inventory.described
    keys = {variable.key for variable in variables}.union(key for group in groups for key, _ in group.inputs)
    made = {(series.derived, series.key) for group in groups for series in group.series.values()}
    on_axes = {key for facts in survey.facts.values() for key, at in facts.input_levels.items() if None not in at}

    for formula in conversion.derivation.derive:
        is_idle = all(name != formula for name, _ in made)
        lacks = []
        for derived in _results_at_levels_of(variables, formula, conversion):
            is_usual_level = derived.setting.is_at_screen or derived.leader.key in on_axes
            is_expected = is_idle or is_usual_level or (formula, derived.leader.key) in made
            if is_expected and not derived.possible_methods(keys) and conversion.wants_derived(derived):
                lacks.append(_lack(derived, keys))
        if lacks:
            yield f"--derive {formula}{so_far}: {'; '.join(sorted(set(lacks))[:3])}"
        elif is_idle:
            yield f"--derive {formula}: nothing is computed{so_far}. {_requirements(formula, conversion)}"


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


def _results_at_levels_of(variables: Collection[Variable], formula: str, conversion: Conversion) -> set[Derived]:
    """A formula's results at those levels where the sources have one of its inputs."""
    return {
        derived
        for variable in variables
        for derived in conversion.derivation.derived_from(variable)
        if derived.formula == formula and derived.variable.level_code == variable.level_code
    }


def _lack(derived: Derived, keys: Collection[str]) -> str:
    inputs = inputs_of(derived.formula, derived.setting)
    present = [given for given in inputs if derived.is_among(given, keys)]
    if derived.variable.key in keys:
        return f"the files have {derived.name} already, and to compute it would take {derived.lacking(present)}"
    return f"{derived.name} needs {derived.lacking(present)}, which the sources lack"


def _requirements(formula: str, conversion: Conversion) -> str:
    """What a formula takes, by its last method, which has the most common inputs."""
    usual = methods_of(formula, Setting(is_isobaric=True))[-1]
    sentence = f"It needs {' and '.join(given.in_words() for given in usual.inputs)}"
    if conversion.selection.variable or conversion.derivation.probability:
        choosers = "--variable and --probability" if conversion.derivation.probability else "--variable"
        sentence += f", and {choosers} must let '{formula}*' through"
    level = FORMULAS[formula].level
    return f"{sentence}, and --level must let {level:g} through" if level and conversion.selection.level else sentence
