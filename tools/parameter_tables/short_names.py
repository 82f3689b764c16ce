"""Turns ecCodes' concepts for shortName and cfVarName into rules over what a variable's key holds."""

from collections import defaultdict
from collections.abc import Iterator
from decimal import Decimal

from gpudecode.grib.parameters import ECMWF, is_local
from tools.parameter_tables import definitions
from tools.parameter_tables.definitions import FOLDER_OF_CENTRE, Concept

COLUMNS = ("conditions", "rank", "concepts", "name")

# ecCodes tries these in turn, and takes the entry with the most conditions from the first that has a match.
_USUAL = 300
_ECMWF_FOR_ALL = 200
_LEGACY = 100

_CONDITIONS = {
    "typeOfFirstFixedSurface": "first",
    "typeOfSecondFixedSurface": "second",
    "typeOfStatisticalProcessing": "process",
    "typeOfGeneratingProcess": "kind",
    "constituentType": "constituent",
    "aerosolType": "constituent",
}
_TAKEN_AS_MET = {"localTablesVersion", "is_chemical", "is_aerosol"}
_KINDS_IN_A_KEY = {"6", "7", "9", "18"}
_SURFACES_WITHOUT_VALUE = {"1", "8", "101", "255"}
_AXES = {"100", "102", "104", "105", "107", "118", "119", "150", "151", "160"}
_NO_NAME = ("~", "unknown", "DUMMY")


def rows() -> Iterator[tuple[object, ...]]:
    """One row for each rule, in order of centre and code, and then as in ecCodes, where the last of a rank wins."""
    concepts_of_rule = defaultdict(list)
    for concept, centre, tier, entry in _entries():
        conditions = _conditions(entry)
        belongs_here = centre is not None or not is_local(entry.code)
        if conditions is not None and belongs_here and not entry.value.startswith(_NO_NAME):
            further_processes = conditions.count(",")
            rank = tier + len(entry.conditions) + further_processes
            rule = (centre, entry.code, conditions, rank, entry.value)
            concepts_of_rule[rule].append(concept)
    for rule in sorted(concepts_of_rule, key=lambda rule: (rule[0] or 0, rule[1])):
        centre, code, conditions, rank, name = rule
        yield centre, *code, conditions, rank, " ".join(sorted(set(concepts_of_rule[rule]))), name


def _entries() -> Iterator[tuple[str, int | None, int, Concept]]:
    """Each entry with our name for its concept, its centre and its tier."""
    files = {"short": "shortName.def", "older": "shortName.lte33.def", "cf": "cfVarName.def"}
    for concept, file in files.items():
        for entry in definitions.concepts(file):
            yield concept, None, _USUAL, entry
        for centre, folder in FOLDER_OF_CENTRE.items():
            for entry in definitions.concepts(f"localConcepts/{folder}/{file}"):
                yield concept, centre, _USUAL, entry
    for concept, file in {"s2s": files["older"], "s2s_cf": files["cf"]}.items():
        for entry in definitions.concepts(f"localConcepts/s2s/{file}"):
            yield concept, ECMWF, _USUAL, entry
    ecmwf = f"localConcepts/{FOLDER_OF_CENTRE[ECMWF]}"
    for concept in ("short", "older"):
        for entry in definitions.concepts(f"{ecmwf}/{files[concept]}"):
            yield concept, None, _ECMWF_FOR_ALL, entry
        for entry in definitions.concepts("shortName.legacy.def"):
            yield concept, None, _LEGACY, entry
        for entry in definitions.concepts(f"{ecmwf}/shortName.legacy.def"):
            yield concept, ECMWF if is_local(entry.code) else None, _LEGACY, entry


def _conditions(entry: Concept) -> str | None:
    """The entry's conditions in our words, or None if it has one that a variable's key cannot answer."""
    left = dict(entry.conditions)
    if _needs_one_place_on_an_axis(left):
        return None
    words = []
    for place in ("First", "Second"):
        factor = left.pop(f"scaleFactorOf{place}FixedSurface", "0")
        value = left.pop(f"scaledValueOf{place}FixedSurface", "")
        has_value = value.isdigit() and left.get(f"typeOf{place}FixedSurface") not in _SURFACES_WITHOUT_VALUE
        if has_value:
            words.append(f"{place.lower()}_value={float(Decimal(value).scaleb(-int(factor)))!r}")
    for key, value in left.items():
        if key in _TAKEN_AS_MET:
            continue
        if key not in _CONDITIONS or (key == "typeOfGeneratingProcess" and value not in _KINDS_IN_A_KEY):
            return None
        words.append(f"{_CONDITIONS[key]}={value.strip('[]')}")
    return " ".join(sorted(words))


def _needs_one_place_on_an_axis(conditions: dict[str, str]) -> bool:
    """Whether the name is for one depth or altitude, whereas a variable holds all of them."""
    has_value = conditions.get("scaledValueOfFirstFixedSurface", "").isdigit()
    is_layer = conditions.get("typeOfSecondFixedSurface", "255") != "255"
    return has_value and not is_layer and conditions.get("typeOfFirstFixedSurface") in _AXES
