"""The names that wgrib2 and ecCodes give a variable: `TMP`, `2t`, `t2m`."""

from functools import lru_cache
from typing import NamedTuple

from gpudecode.grib.parameters import ECMWF, defining_centre, find_description, is_local
from gpudecode.grib.tables import NAMING_TABLES, Code, rows_named, rows_of
from gpudecode.grib.twins import twin_codes
from gpudecode.grib.variable import ACCUMULATION, Variable

_CONCEPTS = ("short", "cf")  # ecCodes' shortName and cfVarName
# In ECMWF's files the names also depend on the version of the tables and on the project, which a variable does
# not tell. So it has those of the tables up to version 33, and those of the S2S archive, as well.
_CONCEPTS_AT_ECMWF = ("short", "older", "cf", "s2s", "s2s_cf")

_SCREEN_AT_1P5M = {"first=103", "first_value=1.5"}
_AT_2M = {"first_value=2.0"}
_GROUND_AND_SEA_LEVEL = ("1", "101")
_ALSO_ALOFT = ((0, 0, 0), (0, 3, 5))  # temperature and height, which files give at the ground too
_ISOBARIC = "100"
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
    names = [find_description(variable.centre, variable.code).short_name]
    if facts >= _SCREEN_AT_1P5M:
        names += _eccodes_names(variable, facts | _AT_2M)
    if _is_total_precipitation(variable):
        names.append("tp")
    names += _eccodes_names(variable, facts)
    if variable.is_joined:
        for code in twin_codes(variable):
            names += short_names_of(variable._replace(code=code, is_joined=False))
    return tuple(name for name in dict.fromkeys(names) if name)


@lru_cache(maxsize=8192)
def short_names_at_its_level(variable: Variable) -> set[str]:
    """Those of its short names that tell its level too, as `t2m` and `APCP` do, and `TMP` does not."""
    if variable.level_code in _GROUND_AND_SEA_LEVEL and variable.code not in _ALSO_ALOFT:
        return set(short_names_of(variable))
    return set(short_names_of(variable)).difference(short_names_of(variable._replace(level_code=_ISOBARIC)))


def possible_short_names(code: Code) -> set[str]:
    """The short names that a parameter of the WMO has at some level."""
    return {row[-1] for table in NAMING_TABLES for row in rows_of(table, None, code)}


def is_short_name(text: str) -> bool:
    """Whether wgrib2 or ecCodes calls any variable so."""
    return any(rows_named(table, text) for table in NAMING_TABLES)


def _is_total_precipitation(variable: Variable) -> bool:
    if variable.processes[-1:] == (ACCUMULATION,):
        return variable.code in (_PRECIPITATION_AMOUNT, *_PRECIPITATION_RATES)
    return variable.code == _PRECIPITATION_AMOUNT and not variable.processes


def _facts(variable: Variable) -> set[str]:
    """What is true of the variable, in the words of the rules' conditions."""
    qualifiers = [word for word in variable.key.split() if word.startswith(("kind=", "constituent="))]
    facts = set(qualifiers)
    if variable.processes:
        facts.add(f"process={variable.processes[-1]}")  # ecCodes takes the innermost, unless a rule lists them all
        facts.add("process=" + ",".join(map(str, variable.processes)))
    first, _, second = variable.level_code.partition("/")
    for place, surface in (("first", first), ("second", second or "255")):
        kind, _, value = surface.partition("=")
        facts.add(f"{place}={kind}")
        facts.add(f"{place}_value={value}")
    return facts


def _eccodes_names(variable: Variable, facts: set[str]) -> list[str]:
    """Each concept's name. Where a centre's own rule fits as well as the common one, both names are given."""
    code = variable.code
    centres = [defining_centre(variable.centre, code)] if is_local(code) else [None, variable.centre]
    tables = [_rules(centre, code) for centre in centres]
    names = []
    for concept in _CONCEPTS_AT_ECMWF if variable.centre == ECMWF else _CONCEPTS:
        best_of_each = [_best_rule(rules, concept, facts) for rules in tables]
        winners = [rule for rule in best_of_each if rule]
        highest = max((rule.rank for rule in winners), default=0)
        names += [rule.name for rule in winners if rule.rank == highest]
    return names


def _best_rule(rules: list[_Rule], concept: str, facts: set[str]) -> _Rule | None:
    candidates = [rule for rule in rules if concept in rule.concepts and rule.conditions <= facts]
    return max(reversed(candidates), key=lambda rule: rule.rank, default=None)


def _rules(centre: int | None, code: Code) -> list[_Rule]:
    rules = []
    for conditions, rank, concepts, name in rows_of("short_names.tsv", centre, code):
        rules.append(_Rule(set(conditions.split()), int(rank), concepts.split(), name))
    return rules
