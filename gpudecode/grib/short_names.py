"""The names that wgrib2 and ecCodes give a variable: `TMP`, `2t`, `t2m`."""

from functools import lru_cache
from typing import NamedTuple

from gpudecode.grib.parameters import ECMWF, defining_centre, find_description, is_local
from gpudecode.grib.tables import rows_of
from gpudecode.grib.variable import ACCUMULATION, Variable

# ecCodes' concepts: shortName; shortName in ECMWF's files up to version 33 of the WMO's tables; cfVarName.
_SHORT = "short"
_OLDER = "older"
_CF = "cf"

_SCREEN_AT_1P5M = {"first=103", "first_value=1.5"}
_AT_2M = {"first_value=2.0"}
_PRECIPITATION_AMOUNT = (0, 1, 8)
_PRECIPITATION_RATES = ((0, 1, 7), (0, 1, 52))


class _Rule(NamedTuple):
    """A row of short_names.tsv: the name that a parameter has under some conditions."""

    conditions: set[str]
    rank: int  # of the rules whose conditions hold, the last with the highest rank gives the name
    concepts: list[str]
    name: str


@lru_cache(maxsize=8192)
def short_names_of(variable: Variable) -> tuple[str, ...]:
    """wgrib2's name, then ecCodes' shortName and cfVarName, as far as they exist and differ.

    Beyond ecCodes, a quantity at 1.5 m also has the names that it has at 2 m, and total precipitation is `tp`
    under each of its codes.
    """
    facts = _facts(variable)
    names = [find_description(variable.centre, variable.code).wgrib2_name]
    if facts >= _SCREEN_AT_1P5M:
        names += _eccodes_names(variable, facts | _AT_2M)
    if _is_total_precipitation(variable):
        names.append("tp")
    names += _eccodes_names(variable, facts)
    return tuple(name for name in dict.fromkeys(names) if name)


def _is_total_precipitation(variable: Variable) -> bool:
    if variable.processes == (ACCUMULATION,):
        return variable.code in (_PRECIPITATION_AMOUNT, *_PRECIPITATION_RATES)
    return variable.code == _PRECIPITATION_AMOUNT and not variable.processes


def _facts(variable: Variable) -> set[str]:
    """What is true of the variable, in the words of the rules' conditions."""
    qualifiers = [word for word in variable.key.split() if word.startswith(("kind=", "constituent="))]
    facts = set(qualifiers)
    if variable.processes:
        facts.add("process=" + ",".join(map(str, variable.processes)))
    first, _, second = variable.level_code.partition("/")
    for place, surface in (("first", first), ("second", second or "255")):
        kind, _, value = surface.partition("=")
        facts.add(f"{place}={kind}")
        facts.add(f"{place}_value={value}")
    return facts


def _eccodes_names(variable: Variable, facts: set[str]) -> list[str]:
    rules = [rule for rule in _rules(variable) if rule.conditions <= facts]
    concepts = (_SHORT, _OLDER, _CF) if variable.centre == ECMWF else (_SHORT, _CF)
    names = []
    for concept in concepts:
        candidates = [rule for rule in rules if concept in rule.concepts]
        if candidates:
            names.append(max(reversed(candidates), key=lambda rule: rule.rank).name)
    return names


def _rules(variable: Variable) -> list[_Rule]:
    """The rules for the variable's parameter: those for all centres, and then its centre's own."""
    code = variable.code
    centres = [defining_centre(variable.centre, code)] if is_local(code) else [None, variable.centre]
    rules = []
    for centre in centres:
        for conditions, rank, concepts, name in rows_of("short_names.tsv", centre, code):
            rules.append(_Rule(set(conditions.split()), int(rank), concepts.split(), name))
    return rules
