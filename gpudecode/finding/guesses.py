"""What a field may be, from the words that wgrib2 or ecCodes have for it, and whether a job could then use it.

A guess is a field made of headers that we write, so the job's own rules judge it: aliases, windows and formulas.
Where the words leave something open, the answer errs towards "wanted". Guesses choose bytes, and never label them.
"""

import glob
import re
import struct
from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime
from decimal import Decimal
from functools import cache, lru_cache
from itertools import product
from typing import NamedTuple

from gpudecode.grib.field import Access, Field, Source, Span
from gpudecode.grib.grid import WINDS_FOLLOW_GRID, Grid, parse_grid
from gpudecode.grib.kinship import partner_of
from gpudecode.grib.octets import MISSING, HeaderError, to_signed
from gpudecode.grib.packing import SIMPLE, Packing
from gpudecode.grib.parameters import ECMWF, defining_centre, find_parameter, numeric_name
from gpudecode.grib.product import parse_message, parse_product
from gpudecode.grib.tables import NAMING_TABLES, Code, rows_named, rows_of
from gpudecode.products.heights import role_of
from gpudecode.request.conversion import Conversion
from gpudecode.sources.run_choice import RunChoice

_NO_SURFACE = b"\xff" * 6
_GROUND = b"\1" + b"\xff" * 5 + _NO_SURFACE
_NUMBER = r"(-?[0-9]{1,9}(?:\.[0-9]{1,9})?(?:e[-+]?[0-9]{1,2})?)"
# wgrib2's words for a level or a layer: its kind in code table 4.5, and the power of ten to that table's unit
_MEASURED = {
    "{} mb": (100, 2),
    "{} m above mean sea level": (102, 0),
    "{} m above ground": (103, 0),
    "{} sigma (?:level|layer)": (104, 0),
    "{} hybrid (?:level|layer)": (105, 0),
    "{} m (?:below ground|underground)": (106, 0),
    "{} K isentropic level": (107, 0),
    "{} K level": (20, 0),
    "{} mb above ground": (108, 2),
    r"PV={} \(Km\^2/kg/s\) surface": (109, 0),
}
_NAMED = {
    "surface": 1,
    "cloud base": 2,
    "cloud top": 3,
    "0C isotherm": 4,
    "max wind": 6,
    "tropopause": 7,
    "top of atmosphere": 8,
    "entire atmosphere": 10,
    "mean sea level": 101,
    "entire atmosphere (considered as a single layer)": 200,
    "highest tropospheric freezing level": 204,
    "boundary layer cloud layer": 211,
    "cloud ceiling": 215,
    "planetary boundary layer": 220,
    **{
        f"{cloud} cloud {part}": kind + offset
        for cloud, kind in (("low", 212), ("middle", 222), ("high", 232), ("convective", 242))
        for offset, part in enumerate(("bottom level", "top level", "layer"))
    },
}
_INSTANT = re.compile(r"|anl|[0-9]+ (?:min|hour|day) fcst")
_INTERVAL = re.compile(r"(?:[0-9]+-[0-9]+ (?:min|hour|day) )?(ave|acc|max|min)(?: fcst)?")
_PROCESSES = {"ave": 0, "acc": 1, "max": 2, "min": 3}
_MEMBER = re.compile(r"|ENS=(?:[-+]?[0-9]+|(?:low|hi)-res ctl)")
_BY_NUMBERS = re.compile(r"var discipline=([0-9]{1,3}) .*parmcat=([0-9]{1,3}) parm=([0-9]{1,3})")
_RUN = datetime(2000, 1, 1)
_END_OF_INTERVAL = struct.pack(">H5B", 2000, 1, 1, 1, 0, 0)


class Guess(NamedTuple):
    """One thing that a field may be."""

    centre: int
    code: Code
    surfaces: bytes = _GROUND
    process: int | None = None
    is_exact: bool = True  # otherwise only the parameter is known


Guesses = tuple[Guess, ...]  # empty if the field may be anything


@lru_cache(maxsize=8192)
def from_wgrib2(centre: int, name: str, level: str, time: str = "", extra: str = "") -> Guesses:
    """From the columns of wgrib2's inventory, such as `APCP`, `surface` and `0-6 hour acc fcst`."""
    codes = [code for owner, code, _ in rows_named("descriptions.tsv", name) if owner == defining_centre(centre, code)]
    if numbers := _BY_NUMBERS.fullmatch(name):
        discipline, category, number = (min(int(each), MISSING) for each in numbers.groups())
        codes = [(discipline, category, number)]
    surfaces = _surfaces_in(level)
    interval = _INTERVAL.fullmatch(time)
    if not (surfaces and (interval or _INSTANT.fullmatch(time)) and _MEMBER.fullmatch(extra)):
        return tuple(Guess(centre, code, is_exact=False) for code in codes)
    return tuple(Guess(centre, code, surfaces, _PROCESSES[interval[1]] if interval else None) for code in codes)


@lru_cache(maxsize=8192)
def from_eccodes(name: str, level_type: str, level: str) -> Guesses:
    """From the keys of ECMWF's archive, such as `t`, `pl` and `850`."""
    guesses = []
    for owner, code, (conditions, *_) in rows_named("short_names.tsv", name):
        if owner not in (None, ECMWF):
            continue
        facts = dict(condition.split("=", 1) for condition in conditions.split())
        process = facts.pop("process", "")
        surfaces = None
        if level_type == "pl" and not facts:
            surfaces = _surfaces_in(f"{level} mb")
        elif level_type == "sfc" and facts.keys() == {"first", "first_value"} and facts["first"] == "103":
            surfaces = _surfaces_in(f"{facts['first_value']} m above ground")
        elif level_type == "sfc" and facts in ({"first": "1"}, {"first": "101"}):
            surfaces = bytes([int(facts["first"])]) + _GROUND[1:]
        if surfaces and (process.isdigit() or not process):
            guesses.append(Guess(ECMWF, code, surfaces, int(process) if process else None))
        else:
            guesses.append(Guess(ECMWF, code, is_exact=False))
    return tuple(dict.fromkeys(guesses))


def fits(guesses: Guesses, field: Field) -> bool:
    """Whether a real field is one of the things that it was taken for."""
    return not guesses or any(
        (field.variable, field.level) == (field_of(guess).variable, field_of(guess).level)
        if guess.is_exact
        else guess.code == field.product.variable.code
        for guess in guesses
    )


class Judge:
    """Tells whether a job could use a field, whatever its time, its member and its model."""

    def __init__(self, conversion: Conversion) -> None:
        selection = replace(conversion.selection, member=(), lead_time=(), init_time=RunChoice(), model=())
        self._conversion = replace(conversion, selection=selection)
        self._verdicts: dict[Guess, bool] = {}

    def wants(self, guesses: Guesses) -> bool:
        if not guesses or self._conversion.labelling.join_codes:  # which gives fields other names
            return True
        for guess in set(guesses) - self._verdicts.keys():
            self._verdicts[guess] = self._uses(field_of(guess)) if guess.is_exact else self._may_use(guess)
        return any(self._verdicts[guess] for guess in guesses)

    def for_each_term(self) -> Iterator["Judge"]:
        """A judge for each term of --variable alone."""
        conversion = self._conversion
        for term in conversion.selection.variable:
            yield Judge(replace(conversion, selection=replace(conversion.selection, variable=(term,))))

    def _uses(self, field: Field) -> bool:
        heights = self._conversion.derivation.height
        return self._conversion.uses(field) or bool(heights and role_of(field, heights))

    def _may_use(self, guess: Guess) -> bool:
        """Whether a parameter could be wanted at some level, with some statistic."""
        conversion = self._conversion
        selection = conversion.selection
        parameter = find_parameter(guess.centre, guess.code)
        stem = parameter.name.removesuffix("_rate") if parameter else numeric_name(guess.code)
        for term in [*selection.variable, *conversion.asked_names]:
            start = re.split(r"[*?\[]", term)[0]
            if start.startswith(stem) or (glob.has_magic(term) and stem.startswith(start)):
                return True
        owners = {None, guess.centre, defining_centre(guess.centre, guess.code)}
        rows = (row for owner in owners for table in NAMING_TABLES for row in rows_of(table, owner, guess.code))
        if not selection.variable or any(row[-1] in selection.short_names for row in rows):
            return True
        levels = map(_surfaces_in, ("surface", "2 m above ground", "10 m above ground", "850 mb"))
        fields = [
            field_of(guess._replace(surfaces=at or _GROUND, process=over)) for at, over in product(levels, (None, 1))
        ]
        is_input = any(conversion.derivation.derived_from(field.product.variable) for field in fields)
        is_turned = partner_of(fields[0].product.variable.key) is not None and conversion.turns(_grid())
        return is_input or is_turned or any(map(self._uses, fields))


@lru_cache(maxsize=8192)
def field_of(guess: Guess) -> Field:
    """The field that a guess stands for. Its winds follow its grid, so that a vector needs both its components."""
    discipline, category, number = guess.code
    identification = struct.pack(">IBH4xBH5B2x", 21, 1, guess.centre, 1, *_RUN.timetuple()[:6])
    message = parse_message(discipline, identification)
    interval = b""
    if guess.process is not None:
        interval = _END_OF_INTERVAL + struct.pack(">B4x3BI5x", 1, guess.process, 2, 1, 1)
    head = struct.pack(">IB2xH3B5xB4x", 34 + len(interval), 4, 8 if interval else 0, category, number, 2, 1)
    described = parse_product(message, head + guess.surfaces + interval)
    return Field(
        Source("", 0, "", Access("", {})), 0, message, _grid(), described, Packing(SIMPLE, 0), b"", None, Span(0, 0)
    )


@cache
def _grid() -> Grid:
    """Two rows of two points, a degree apart."""
    corners = struct.pack(">8x2IB4IB", 1_000_000, 0, WINDS_FOLLOW_GRID, 0, 1_000_000, 1_000_000, 1_000_000, 0)
    rotation = to_signed(-40_000_000, 4) + bytes(8)
    return parse_grid(struct.pack(">IBxI2xHB15x2I", 84, 3, 4, 1, 6, 2, 2) + corners + rotation)


def _surfaces_in(words: str) -> bytes | None:
    """The twelve octets of section 4 for a level in wgrib2's words; None if they are not known."""
    if words in _NAMED:
        return bytes([_NAMED[words]]) + _GROUND[1:]
    for pattern, (kind, power) in _MEASURED.items():
        if found := re.fullmatch(pattern.format(f"{_NUMBER}(?:-{_NUMBER})?"), words):
            try:
                return b"".join(
                    _surface(kind, Decimal(text).scaleb(power)) if text else _NO_SURFACE for text in found.groups()
                )
            except HeaderError:  # a number that no header can hold
                return None
    return None


def _surface(kind: int, value: Decimal) -> bytes:
    factor = max(-int(value.normalize().as_tuple().exponent), 0)
    return bytes([kind]) + to_signed(factor, 1) + to_signed(int(value.scaleb(factor)), 4)
