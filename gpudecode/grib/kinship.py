"""How variables belong together: the components of a vector, and the codes of one quantity.

A variable's key is its code, its level, and then a term such as `process=1` for each thing that sets it apart.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from functools import lru_cache
from typing import NamedTuple

from gpudecode.grib.field import Field
from gpudecode.grib.parameters import JMA, find_parameter, numeric_name
from gpudecode.grib.product import parse_product
from gpudecode.grib.tables import Code
from gpudecode.grib.twins import usual_code
from gpudecode.grib.value_kinds import ValueKind, kind_of
from gpudecode.grib.variable import Variable
from gpudecode.grib.vectors import vector_partner

_OF_AN_ENSEMBLE = {"derived", "probability", "percentile", "quantile", "score", "template"}
# The terms that leave the two components of a vector those of a vector: sums, means and differences.
_LINEAR = {"process=0", "process=1", "process=4", "derived=0", "derived=1", "derived=6", "kind=9", "kind=18"}
_LINEAR_KINDS = ("post=", "tile=", "cluster=", "relation=0/", "relation=3/")
_MAXIMUM = "process=2"
_PLAIN_WINDS = ("0.2.2", "0.2.3")
_RADIATION = {(0, 4), (0, 5)}  # short and long waves, by discipline and category
MEANS = {"process=0", "derived=0", "derived=1", "derived=6"}  # over time, and over members
_MEANS_AT_JMA = ("process=1", "process=196")  # as its radar codes an intensity
_PARTS = ("constituent=", "size=", "source=", "tile=")  # of a flux, each of which is a flux


class Partner(NamedTuple):
    """The other component of a vector."""

    key: str
    code: Code
    is_v: bool


@lru_cache(maxsize=4096)
def partner_of(key: str) -> Partner | None:
    """The other component, if a variable's parameter is the u or the v of a vector."""
    code, owner = _code_of(key)
    found = vector_partner(code, owner)
    if found is None:
        return None
    other, is_u = found
    other_key = key.replace("{}.{}.{}".format(*code), "{}.{}.{}".format(*other), 1)
    return Partner(other_key, other, is_v=is_u)


@lru_cache(maxsize=4096)
def can_be_turned(key: str) -> bool:
    """Whether a variable and its partner make a vector. Their spreads or probabilities do not.

    Nor do the maxima of u and of v, whereas those of a gust are the components of the strongest one.
    """
    if partner_of(key) is None:
        return False
    code, _, *terms = key.split(" ")
    linear = _LINEAR if code in _PLAIN_WINDS else _LINEAR | {_MAXIMUM}
    return all(term in linear or term.startswith(_LINEAR_KINDS) for term in terms)


def is_mean_rate(variable: Variable) -> bool:
    """Whether a variable is the mean of a rate or a flux over an interval, and no statistic of such means."""
    return kind_of(variable) is ValueKind.RATE and is_mean_over_time(variable)


def is_mean_over_time(variable: Variable) -> bool:
    if len(variable.processes) != 1 or variable.accumulated:
        return False
    _, _, over_time, *terms = variable.key.split(" ")
    is_mean = over_time == "process=0" or (variable.centre == JMA and over_time in _MEANS_AT_JMA)
    return is_mean and all(term in MEANS or term.startswith(_PARTS) for term in terms)


def is_mean_radiation(variable: Variable) -> bool:
    return variable.code[:2] in _RADIATION and variable.units == "W m-2" and is_mean_rate(variable)


def could_be_member(key: str) -> bool:
    """Whether a variable is one forecast, and no statistic of several."""
    return not any(term.partition("=")[0] in _OF_AN_ENSEMBLE for term in key.split(" "))


def recoded(field: Field, code: Code) -> Variable:
    """The variable that a field would have under another parameter."""
    discipline, category, number = code
    section = field.product.section
    section = section[:9] + bytes([category, number]) + section[11:]
    return parse_product(field.message._replace(discipline=discipline), section).variable


def twins_among(variables: Iterable[Variable], names: Mapping[str, str]) -> Iterator[tuple[str, str]]:
    """The pairs among `names`, which are by key, that hold the quantity of one of the variables under two codes."""
    keys_by_name = {name: key for key, name in names.items()}
    keys_by_rest = defaultdict(list)
    for key in names:
        keys_by_rest[key.partition(" ")[2]].append(key)

    for variable in variables:
        if variable.key not in names:
            continue
        usual = usual_code(variable) or variable.code
        twins = set()
        for key in keys_by_rest[variable.key.partition(" ")[2]]:
            code, _ = _code_of(key)
            if (usual_code(variable._replace(code=code)) or code) == usual:
                twins.add(key)
        namesake = keys_by_name.get(variable.name)
        if namesake and namesake.split(" ")[2:] == variable.key.split(" ")[2:]:
            twins.add(namesake)
        for key in sorted(twins - {variable.key}):
            first, second = sorted((names[key], names[variable.key]))
            yield first, second


def joined(field: Field) -> Variable:
    """A field's variable under its usual code, with a key that is the same for all ways to code its level."""
    usual = usual_code(field.product.variable)
    variable = recoded(field, usual) if usual else field.product.variable
    parameter = find_parameter(field.message.centre, variable.code)
    parameter_name = parameter.name if parameter else numeric_name(variable.code)
    code, _, *terms = variable.key.split(" ")
    level = variable.name.removeprefix(parameter_name) or "_"
    return variable._replace(key=" ".join([code, level, *terms]), is_joined=True)


@lru_cache(maxsize=4096)
def _code_of(key: str) -> tuple[Code, int]:
    """The code in a key, and the centre that owns it, which is 0 for the WMO."""
    numbers, _, owner = key.partition(" ")[0].partition("@")
    discipline, category, number = map(int, numbers.split("."))
    return (discipline, category, number), int(owner or 0)
