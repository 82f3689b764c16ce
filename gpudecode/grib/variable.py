"""What a field measures, apart from when, for which member, and where on a vertical axis."""

import hashlib
from collections.abc import Sequence
from typing import NamedTuple

from gpudecode.grib.levels import Level
from gpudecode.grib.parameters import FIRST_LOCAL_CODE, JMA, Parameter, find_parameter, table_owner

ACCUMULATION = 1


class _Process(NamedTuple):
    """How a statistic over time (code table 4.10) is named."""

    suffix: str
    cell_method: str  # CF's; empty where it has none


_PROCESSES = {
    0: _Process("avg", "mean"),
    ACCUMULATION: _Process("accum", "sum"),
    2: _Process("max", "maximum"),
    3: _Process("min", "minimum"),
    4: _Process("diff", ""),
    5: _Process("rms", "root_mean_square"),
    6: _Process("std", "standard_deviation"),
    7: _Process("covariance", ""),
    8: _Process("diff_reversed", ""),
    9: _Process("ratio", ""),
    10: _Process("standardized_anomaly", ""),
    11: _Process("sum", "sum"),
    255: _Process("interval", ""),
}
_REPRESENTATIVE = 196  # JMA's own: the value that stands for the interval
_ACCUMULATED_UNITS = {"kg m-2 s-1": "kg m-2", "W m-2": "J m-2", "N m-2": "N m-2 s"}
_ACCUMULATED_NAMES = {f"{kind}_flux": f"{kind}_amount" for kind in ("precipitation", "rainfall", "snowfall")}
# JMA codes its radar's intensities and echo tops as accumulations, but they do not add up.
_NOT_AMOUNTS_AT_JMA = {(0, 1, 201), (0, 1, 203), (0, 15, 192)}
_MAX_NAME = 160  # a name becomes a folder's, with suffixes
_DIGEST_LENGTH = 8  # of the hash that ends a shortened name


class Variable(NamedTuple):
    """The name and metadata that all fields of one output array share."""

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
    return _PROCESSES[process].suffix if process in _PROCESSES else f"stat{process}"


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
    parameter = known or Parameter("param_{}_{}_{}".format(*code))
    is_amount = process == ACCUMULATION and not (centre == JMA and code in _NOT_AMOUNTS_AT_JMA)
    if is_amount:
        parameter = _as_amount(parameter)
    name, units, standard_name = parameter

    words = [name]
    name_tells_level = f"_{level.label}_" in f"{name}_"
    if level.label and not name_tells_level:
        words.append(level.label)
    owner = f"@{table_owner(centre)}" if max(code) >= FIRST_LOCAL_CODE else ""
    codes = ["{}.{}.{}".format(*code) + owner, level.code]
    cell_methods = ""
    if process is not None:
        is_plain_value = centre == JMA and process in (ACCUMULATION, _REPRESENTATIVE) and not is_amount
        codes.append(f"process={process}")
        if not is_plain_value:
            words.append(process_label(process))
            cell_methods = _cell_methods(process)
    for qualifier in qualifiers:
        words.append(qualifier.label)
        codes.append(qualifier.code)
        if qualifier.units is not None:
            units = qualifier.units
            standard_name = ""
    accumulated = is_amount and all(qualifier.additive for qualifier in qualifiers)
    key = " ".join(codes)
    name = _shortened("_".join(words), key)
    return Variable(name, key, units, standard_name, cell_methods, code, level.code, accumulated)


def _as_amount(parameter: Parameter) -> Parameter:
    """What a rate or a flux becomes when it is accumulated over time. Any other parameter stays as it is."""
    name, units, standard_name = parameter
    is_rate = name.endswith("_rate") and units.endswith(" s-1")
    if not is_rate and units not in _ACCUMULATED_UNITS:
        return parameter
    return Parameter(
        name.removesuffix("_rate"),
        _ACCUMULATED_UNITS.get(units, units.removesuffix(" s-1")),
        _ACCUMULATED_NAMES.get(standard_name, ""),
    )


def _cell_methods(process: int) -> str:
    method = _PROCESSES[process].cell_method if process in _PROCESSES else ""
    return f"lead_time: {method}" if method else ""


def _shortened(name: str, key: str) -> str:
    """Cut a name that is too long, and end it with a digest of the key so that it stays unique."""
    if len(name) <= _MAX_NAME:
        return name
    ending = "_" + hashlib.sha256(key.encode()).hexdigest()[:_DIGEST_LENGTH]
    return name[: _MAX_NAME - len(ending)] + ending
