"""Ties the formulas to the variables of the files: what can be derived from a variable, and under which name.

A formula takes its inputs from one level of one group. The second word of a variable's key tells that level.
The formulas of a vector also take its mean components, and their results say so: `wind_speed_10m_of_ens_mean`.
"""

import re
from collections.abc import Collection, Iterator
from functools import lru_cache
from typing import NamedTuple

from gpudecode.grib.kinship import MEANS, partner_of
from gpudecode.grib.short_names import possible_short_names
from gpudecode.grib.tables import Code
from gpudecode.grib.variable import Variable
from gpudecode.products.formulas import (
    FORMULAS,
    RELATIVE_HUMIDITY,
    WIND_U,
    WIND_V,
    Given,
    Method,
    Setting,
    inputs_of,
    leading_input_of,
    methods_of,
)

_ISOBARIC = "100"
_GROUND = "1"
_SCREENS = {"103=1.5": "_1p5m", "103=2.0": "_2m"}  # with --join-codes, a key has the suffix in place of the code
_MEAN_IN_NAME = re.compile(r"(?=_(avg|ens_mean|ens_weighted_mean|cluster_mean))")


class Derived(NamedTuple):
    """One formula at one kind of level, such as `dewpoint_2m`."""

    formula: str
    variable: Variable  # as a producer would deliver it
    leader: Variable  # as `leading_input_of` has it
    setting: Setting

    @property
    def name(self) -> str:
        return self.variable.name

    def name_of(self, given: Given) -> str:
        """An input as messages name it."""
        suffix = "" if given.is_at_ground else self.name.removeprefix(self.formula).replace("_of_", "_", 1)
        return given.in_words(suffix)

    def possible_methods(self, keys: Collection[str]) -> list[Method]:
        """The methods whose inputs are all among these keys. One component of a vector vouches for the other."""
        methods = methods_of(self.formula, self.setting)
        return [method for method in methods if all(self.is_among(given, keys) for given in method.inputs)]

    def is_among(self, given: Given, keys: Collection[str]) -> bool:
        key = key_of(given, self.leader.key)
        partner = partner_of(key)
        return key in keys or (partner is not None and partner.key in keys)

    def lacking(self, present: Collection[Given]) -> str:
        """In words, the fewest inputs that must be added to these. Of equal choices it names the most common one."""
        methods = methods_of(self.formula, self.setting)
        absent = ([given for given in method.inputs if given not in present] for method in methods)
        fewest = min(absent, key=lambda each: (len(each), all(given.code != RELATIVE_HUMIDITY.code for given in each)))
        return " and ".join(map(self.name_of, fewest))


@lru_cache(maxsize=8192)
def derived_from(variable: Variable, formulas: tuple[str, ...]) -> tuple[Derived, ...]:
    """What those formulas compute from a variable. Of statistics, only the means of the wind are inputs."""
    terms = variable.key.split(" ")[2:]
    if not MEANS.issuperset(terms):
        return ()
    if terms:
        winds = {WIND_U, WIND_V}
        formulas = tuple(formula for formula in formulas if set(inputs_of(formula, Setting())) == winds)
    found = []
    for formula in formulas:
        for beside, is_at_ground in _levels_served_by(variable):
            setting = setting_of(beside.key, is_isobaric=beside.level_code == _ISOBARIC)
            for given in inputs_of(formula, setting):
                if (given.code, given.is_at_ground) == (variable.code, is_at_ground):
                    suffix = _SCREENS[beside.level_code] if is_at_ground else variable.name.removeprefix(given.name)
                    found.append(_derived(formula, beside, suffix, setting))
    return tuple(dict.fromkeys(found))


def is_of_mean(key: str) -> bool:
    """Whether the input of a formula that has this key is a mean."""
    return key.count(" ") > 1


def formulas_named(name: str) -> list[str]:
    """The formulas that a variable's name or short name may stand for, such as `dewpoint` for `d2m`."""
    by_name = [formula for formula in FORMULAS if f"{name}_".startswith(f"{formula}_")]
    if by_name:
        return [max(by_name, key=len)]
    return [formula for formula, result in FORMULAS.items() if name in possible_short_names(result.code)]


def setting_of(key: str, *, is_isobaric: bool) -> Setting:
    """The setting of a formula, as far as the key of one of its inputs tells."""
    _, _, level = key.partition(" ")
    return Setting(is_isobaric=is_isobaric, is_at_screen=level in (*_SCREENS, *_SCREENS.values()))


@lru_cache(maxsize=8192)
def key_of(given: Given, beside: str) -> str:
    """The key of a formula's input, given the key of another variable at the formula's level."""
    _, _, level = beside.partition(" ")  # with any further terms
    if given.is_at_ground:
        level = _GROUND if level in _SCREENS else "_"
    return _key(given.code, level)


def _levels_served_by(variable: Variable) -> Iterator[tuple[Variable, bool]]:
    """The variable at its own level; and if that is the ground, at the heights of a screen, which are marked."""
    yield variable, False
    if variable.level_code == _GROUND and not is_of_mean(variable.key):
        for code, suffix in _SCREENS.items():
            key = _key(variable.code, suffix if variable.is_joined else code)
            yield variable._replace(key=key, level_code=code), True


def _derived(formula: str, beside: Variable, suffix: str, setting: Setting) -> Derived:
    _, _, level = beside.key.partition(" ")

    def variable(name: str, code: Code, units: str = "", standard_name: str = "") -> Variable:
        key = _key(code, level)
        return beside._replace(name=name, key=key, code=code, units=units, standard_name=standard_name, cell_methods="")

    result = FORMULAS[formula]
    leader = leading_input_of(formula, setting)
    return Derived(
        formula=formula,
        variable=variable(
            formula + _MEAN_IN_NAME.sub("_of", suffix, count=1), result.code, result.units, result.standard_name
        ),
        leader=variable(leader.name + suffix, leader.code),
        setting=setting,
    )


def _key(code: Code, level: str) -> str:
    return "{}.{}.{} {}".format(*code, level)
