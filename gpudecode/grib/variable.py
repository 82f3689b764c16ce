"""What a field measures, apart from when, for which member, and where on a vertical axis."""

import hashlib
from collections.abc import Sequence
from typing import NamedTuple

from gpudecode.grib.levels import Level
from gpudecode.grib.parameters import FIRST_LOCAL_CODE, JMA, Parameter, find_parameter, table_owner

ACCUMULATION = 1

# Code table 4.10: the suffix, and CF's cell method.
_PROCESSES = {
    0: ("avg", "mean"),
    ACCUMULATION: ("accum", "sum"),
    2: ("max", "maximum"),
    3: ("min", "minimum"),
    4: ("diff", ""),
    5: ("rms", "root_mean_square"),
    6: ("std", "standard_deviation"),
    7: ("covariance", ""),
    8: ("diff_reversed", ""),
    9: ("ratio", ""),
    10: ("standardized_anomaly", ""),
    11: ("sum", "sum"),
    255: ("interval", ""),
}
_REPRESENTATIVE = 196  # JMA's own: the value that stands for the interval
_ACCUMULATED_UNITS = {"kg m-2 s-1": "kg m-2", "W m-2": "J m-2", "N m-2": "N m-2 s"}
_ACCUMULATED_NAMES = {f"{kind}_flux": f"{kind}_amount" for kind in ("precipitation", "rainfall", "snowfall")}
# JMA codes its radar's intensities and echo tops as accumulations, but they do not add up.
_NOT_AMOUNTS_AT_JMA = {(0, 1, 201), (0, 1, 203), (0, 15, 192)}
_MAX_NAME = 160  # a name becomes a folder's, with suffixes


class Variable(NamedTuple):
    name: str
    key: str  # the same identity in GRIB's numbers, which no change to the names can touch
    units: str
    standard_name: str
    cell_methods: str
    code: tuple[int, int, int]  # discipline, category, number
    level_code: str
    accumulated: bool  # an amount that adds up over time


class Qualifier(NamedTuple):
    """A part of section 4 that makes a variable of its own: a probability, a percentile, a chemical."""

    label: str
    code: str
    units: str | None = None  # where they are no longer the parameter's
    additive: bool = False  # whether amounts still add up over time


def process_label(process: int) -> str:
    return _PROCESSES.get(process, (f"stat{process}",))[0]


def describe(
    centre: int,
    code: tuple[int, int, int],
    level: Level,
    process: int | None,
    qualifiers: Sequence[Qualifier],
    *,
    numeric: bool = False,
) -> Variable:
    """Name a variable: the quantity, its level unless that is the ground or an axis, then its statistics."""
    known = None if numeric else find_parameter(centre, code)
    name, units, standard_name = known or Parameter("param_{}_{}_{}".format(*code))
    is_amount = process == ACCUMULATION and not (centre == JMA and code in _NOT_AMOUNTS_AT_JMA)
    if is_amount and (units in _ACCUMULATED_UNITS or (name.endswith("_rate") and units.endswith(" s-1"))):
        units = _ACCUMULATED_UNITS.get(units, units.removesuffix(" s-1"))
        name, standard_name = name.removesuffix("_rate"), _ACCUMULATED_NAMES.get(standard_name, "")
    words = [name]
    if level.label and not f"{name}_".count(f"_{level.label}_"):
        words.append(level.label)
    owner = f"@{table_owner(centre)}" if max(code) >= FIRST_LOCAL_CODE else ""
    codes = ["{}.{}.{}".format(*code) + owner, level.code]
    cell_methods = ""
    if process is not None:
        if not (centre == JMA and process in (ACCUMULATION, _REPRESENTATIVE) and not is_amount):
            words.append(process_label(process))
        codes.append(f"process={process}")
        if (method := _PROCESSES.get(process, ("", ""))[1]) and (is_amount or process != ACCUMULATION):
            cell_methods = f"lead_time: {method}"
    for qualifier in qualifiers:
        words.append(qualifier.label)
        codes.append(qualifier.code)
        if qualifier.units is not None:
            units, standard_name = qualifier.units, ""
    accumulated = is_amount and all(qualifier.additive for qualifier in qualifiers)
    name, key = "_".join(words), " ".join(codes)
    if len(name) > _MAX_NAME:
        name = f"{name[: _MAX_NAME - 9]}_{hashlib.sha256(key.encode()).hexdigest()[:8]}"
    return Variable(name, key, units, standard_name, cell_methods, code, level.code, accumulated)
