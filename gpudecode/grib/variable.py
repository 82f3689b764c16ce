"""What a field measures, apart from when, for which member, and where on a vertical axis."""

import hashlib
from collections.abc import Sequence
from typing import NamedTuple

from gpudecode.grib.effects import JMA_REPRESENTATIVE, Effect, effect_of, units_after
from gpudecode.grib.levels import Level
from gpudecode.grib.parameters import JMA, find_description, find_parameter, is_local, numeric_name, table_owner
from gpudecode.grib.standard_names import standard_name_at, standard_name_of_amount
from gpudecode.grib.tables import Code
from gpudecode.grib.units import amount_of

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
    7: _Process("covariance", "variance"),
    8: _Process("diff_reversed", ""),
    9: _Process("ratio", ""),
    10: _Process("standardized_anomaly", ""),
    11: _Process("sum", "sum"),
    13: _Process("stat13", "median"),
    101: _Process("stat101", "mode"),
    255: _Process("interval", ""),
}
# JMA codes its radar's intensities and echo tops as accumulations, but they do not add up.
_NOT_AMOUNTS_AT_JMA = {(0, 1, 201), (0, 1, 203), (0, 15, 192)}
# No rates, but integrated over time when they are accumulated: sunshine, the share of large-scale precipitation,
# the diffusion coefficient for heat, and the concentration of radioactivity.
_INTEGRATED_UNITS = {(0, 6, 24): "s", (0, 6, 36): "s", (0, 0, 20): "m2", (0, 18, 10): "Bq s m-3"}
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
    centre: int
    processes: tuple[int, ...]  # the statistic of each time range, from the outermost inwards
    effect: Effect  # the greatest of its processes and qualifiers
    is_joined: bool = False  # it stands for every code of its quantity


class Qualifier(NamedTuple):
    """A part of section 4 that makes a variable of its own: a probability, a percentile, a chemical."""

    label: str
    code: str
    units: str | None = None  # where they are no longer the parameter's, and `effect` does not give them
    additive: bool = False  # whether amounts still add up over time
    effect: Effect = Effect.DEPARTS
    process: int | None = None  # of a time range within the first; it stands in place of `effect`


class _Measure(NamedTuple):
    """What the values are, after some or all of a variable's statistics."""

    units: str
    standard_name: str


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
    """Name a variable: the quantity, its level unless that is the ground or an axis, then its statistics.

    `numeric` is for a template that is not understood. Its values may be anything, so they get no units.
    """
    known = None if numeric else find_parameter(centre, code)
    name = known.name if known else numeric_name(code)
    is_amount = process == ACCUMULATION and _adds_up(centre, code)
    if is_amount and known and known.units.endswith(" s-1"):  # a lapse rate is no rate in time
        name = name.removesuffix("_rate")

    words = [name]
    name_tells_level = f"_{level.label}_" in f"{name}_"
    if level.label and not name_tells_level:
        words.append(level.label)
    owner = f"@{table_owner(centre)}" if is_local(code) else ""
    codes = ["{}.{}.{}".format(*code) + owner, level.code]
    cell_methods = ""
    if process is not None:
        is_plain_value = centre == JMA and process in (ACCUMULATION, JMA_REPRESENTATIVE) and not is_amount
        codes.append(f"process={process}")
        if not is_plain_value:
            words.append(process_label(process))
            cell_methods = _cell_methods(process)
    words += [qualifier.label for qualifier in qualifiers]
    codes += [qualifier.code for qualifier in qualifiers]
    key = " ".join(codes)

    all_processes = [process, *(qualifier.process for qualifier in qualifiers)]
    processes = tuple(number for number in all_processes if number is not None)
    others = [qualifier for qualifier in qualifiers if qualifier.process is None]
    measure = _Measure("", "") if numeric else _measure(centre, code, level, ACCUMULATION in processes)
    effects = _effects(centre, processes, others)
    # CF lets a spread keep the standard name if a cell method says what it is, and one tells of the first range.
    untold_effects = effects[1:] if cell_methods else effects
    is_the_quantity = all(effect <= Effect.BLENDS for effect in untold_effects)
    return Variable(
        name=_shortened("_".join(words), key),
        key=key,
        units=_final_units(measure.units, centre, processes, others),
        standard_name=measure.standard_name if is_the_quantity and Effect.SQUARES not in effects else "",
        cell_methods=cell_methods,
        code=code,
        level_code=level.code,
        accumulated=is_amount and all(qualifier.additive for qualifier in qualifiers),
        centre=centre,
        processes=processes,
        effect=max(effects, default=Effect.PICKS),
    )


def _adds_up(centre: int, code: Code) -> bool:
    return not (centre == JMA and code in _NOT_AMOUNTS_AT_JMA)


def _measure(centre: int, code: Code, level: Level, has_accumulation: bool) -> _Measure:
    """What the parameter measures at this level. An accumulation in any time range makes a rate an amount."""
    known = find_parameter(centre, code)
    if known:
        quantity = known.name
        units = known.units
        standard_name = standard_name_at(level, centre, known.standard_name)
    else:
        quantity, units, *_ = find_description(centre, code)
        standard_name = ""
    if has_accumulation and _adds_up(centre, code):
        amount = _INTEGRATED_UNITS.get(code) or amount_of(units, quantity)
        if amount:
            return _Measure(amount, standard_name_of_amount(standard_name))
    return _Measure(units, standard_name)


def _effects(centre: int, processes: Sequence[int], qualifiers: Sequence[Qualifier]) -> list[Effect]:
    """The effect of each time range, from the outermost inwards, and then of each qualifier."""
    effects = []
    for depth, process in enumerate(processes, start=1):
        effects.append(effect_of(process, centre, has_inner_range=depth < len(processes)))
    for qualifier in qualifiers:
        effects.append(qualifier.effect if qualifier.units is None else Effect.REPLACES)
    return effects


def _final_units(units: str, centre: int, processes: Sequence[int], qualifiers: Sequence[Qualifier]) -> str:
    """Apply the statistics in the order in which they were taken: from the innermost range, then the qualifiers."""
    for process in reversed(processes):
        units = units_after(effect_of(process, centre), units)
    for qualifier in qualifiers:
        units = units_after(qualifier.effect, units) if qualifier.units is None else qualifier.units
    return units


def _cell_methods(process: int) -> str:
    method = _PROCESSES[process].cell_method if process in _PROCESSES else ""
    return f"lead_time: {method}" if method else ""


def _shortened(name: str, key: str) -> str:
    """Cut a name that is too long, and end it with a digest of the key so that it stays unique."""
    if len(name) <= _MAX_NAME:
        return name
    ending = "_" + hashlib.sha256(key.encode()).hexdigest()[:_DIGEST_LENGTH]
    return name[: _MAX_NAME - len(ending)] + ending
