"""The units of --units, which variables each is for, and how values and thresholds are converted.

Statistics are taken in the units of the files, where every back end can take them, and are converted afterwards.
"""

import unicodedata
from bisect import bisect_left, bisect_right
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from gpudecode.errors import UsageError
from gpudecode.grib.octets import MISSING
from gpudecode.grib.standard_names import standard_name_of_rate
from gpudecode.grib.tables import Code
from gpudecode.grib.value_kinds import Trait, ValueKind, has_trait, kind_of_parameter
from gpudecode.parsing import split_terms
from gpudecode.statistics import Kind, Statistic, Values


class Unit(NamedTuple):
    """A unit that values can be given in: (value - source_origin) * multiplier / divisor + origin."""

    source: str  # the unit of the files
    symbol: str  # as CF spells it
    multiplier: float = 1
    divisor: float = 1
    source_origin: float = 0
    origin: float = 0
    trait: Trait | None = None  # that a parameter must have
    is_per_second: bool = False  # an amount is divided by the length of its interval, which its recipe does

    @property
    def changes_values(self) -> bool:
        return self != Unit(self.source, self.symbol, trait=self.trait)

    def convert(self, values: Values, *, are_differences: bool = False) -> None:
        """Convert in place. In float32, 273.15 K is exactly 0 degC, as it would not be in float64."""
        with np.errstate(over="ignore"):
            if self.source_origin and not are_differences:
                values -= np.float32(self.source_origin)
            if self.multiplier != 1:
                values *= np.float32(self.multiplier)
            if self.divisor != 1:
                values /= np.float32(self.divisor)
            if self.origin and not are_differences:
                values += np.float32(self.origin)

    def convert_statistic(self, values: Values, statistic: Statistic | None) -> None:
        """Convert one statistic of the members in place, or the members themselves. Counts and shares have no unit."""
        if statistic is None or statistic.kind in (Kind.MEAN, Kind.MIN, Kind.MAX, Kind.PERCENTILE):
            self.convert(values)
        elif statistic.kind is Kind.SPREAD:
            self.convert(values, are_differences=True)

    def threshold_in_source(self, kind: Kind, threshold: float) -> float:
        """The threshold that counts, among values as they are in the files, just those members that meet this one.

        The inverse formula could be off by a rounding, and would then misjudge the values at the threshold.
        """
        ranks = range(-_HIGHEST_RANK, _HIGHEST_RANK + 1)
        with np.errstate(over="ignore"):
            target = float(np.float32(threshold))
        if kind in (Kind.GE, Kind.LT, Kind.EQ):
            place = bisect_left(ranks, target, key=self._converted_rank)
        else:
            place = bisect_right(ranks, target, key=self._converted_rank) - 1
        return float(_float_of_rank(ranks[min(max(place, 0), len(ranks) - 1)])[0])

    def _converted_rank(self, rank: int) -> float:
        value = _float_of_rank(rank)
        self.convert(value)
        return float(value[0])


# By the name that --units takes, and that is stored.
CHOICES = {
    "degC": Unit("K", "degC", source_origin=273.15),
    "degF": Unit("K", "degF", multiplier=9, divisor=5, source_origin=273.15, origin=32),
    "hPa": Unit("Pa", "hPa", divisor=100),
    "knots": Unit("m s-1", "knots", multiplier=3600, divisor=1852, trait=Trait.SPEED),
    "km/h": Unit("m s-1", "km h-1", multiplier=18, divisor=5, trait=Trait.SPEED),
    "mm": Unit("kg m-2", "mm", trait=Trait.WATER),
    "mm/h": Unit("kg m-2 s-1", "mm h-1", multiplier=3600, trait=Trait.WATER),
    "ug/m3": Unit("kg m-3", "ug m-3", multiplier=1e9, trait=Trait.POLLUTANT),
    "W/m2": Unit("J m-2", "W m-2", is_per_second=True),
}
_FROM_METRES = "_from_m"  # what a choice means for ECMWF's depths of water
UNITS = CHOICES | {
    f"mm{_FROM_METRES}": Unit("m", "mm", multiplier=1000, trait=Trait.WATER),
    f"mm/h{_FROM_METRES}": Unit("m s-1", "mm h-1", multiplier=3_600_000, trait=Trait.WATER),
    "mm/h_from_days": Unit("mm day-1", "mm h-1", divisor=24, trait=Trait.WATER),  # JRA-55's rates
}
_SPELLINGS = {spelling.lower(): name for name, unit in CHOICES.items() for spelling in (name, unit.symbol)} | {
    **dict.fromkeys(("w/m^2", "wm-2"), "W/m2"),
    "ug/m^3": "ug/m3",
    "mm/hr": "mm/h",
    **dict.fromkeys(("c", "°c", "celsius"), "degC"),
    **dict.fromkeys(("f", "°f", "fahrenheit"), "degF"),
    **dict.fromkeys(("kt", "kn", "knot"), "knots"),
    "mb": "hPa",
}
_OF_THE_FILES = {"k": "K", "pa": "Pa", "m/s": "m s-1"}  # which ask for no change

_HIGHEST_RANK = 0x7F7FFFFF  # the bits of the greatest float32

_SUM = "time: sum"  # the cell method of an amount, which may begin with `lead_`
_MOISTURE = {(0, 1), (1, 0)}  # by GRIB's discipline and category
# CF has other names for water that is given as a depth.
_AS_DEPTH = {
    "rainfall_amount": "thickness_of_rainfall_amount",
    "rainfall_flux": "rainfall_rate",
    "precipitation_flux": "lwe_precipitation_rate",
    "snowfall_flux": "lwe_snowfall_rate",
} | {
    f"{kind}_amount": f"lwe_thickness_of_{kind}_amount"
    for kind in (
        "precipitation",
        "convective_precipitation",
        "stratiform_precipitation",
        "snowfall",
        "convective_snowfall",
        "stratiform_snowfall",
        "surface_snow",
    )
}


def parse_units(value: Any) -> tuple[str, ...]:
    """The names of the units that --units gives, at most one for each quantity."""
    by_source: dict[str, str] = {}
    for term in split_terms(value):
        spelling = unicodedata.normalize("NFKC", str(term)).lower().replace("\N{GREEK SMALL LETTER MU}", "u")
        if spelling in _SPELLINGS:
            name = _SPELLINGS[spelling]
            source = UNITS[name].source
        elif spelling in _OF_THE_FILES:
            name = source = _OF_THE_FILES[spelling]
        else:
            raise UsageError(f"--units: {term!r} is none of {', '.join(CHOICES)}")
        if by_source.setdefault(source, name) != name:
            raise UsageError(f"--units: {by_source[source]} and {name} measure the same thing; choose one")
    return tuple(sorted(name for name in by_source.values() if name in UNITS))


def unit_for(about: dict[str, Any], names: Collection[str], *, is_the_quantity: bool) -> str:
    """Which of some units is for the variable with these attributes; empty if none is.

    `is_the_quantity` is false for a spread, an anomaly or a sum, which 273.15 must not be taken from.
    """
    centre, code = parameter_of(about)
    for name, unit in UNITS.items():
        if unit.source != about.get("units") or name.partition("_from_")[0] not in names:
            continue
        if unit.source_origin:
            fits = is_the_quantity and kind_of_parameter(centre, code) is ValueKind.CONTINUOUS
        elif unit.is_per_second:
            fits = _SUM in about.get("cell_methods", "")
        else:
            fits = unit.trait is None or has_trait(centre, code, unit.trait)
        if fits:
            return name
    return ""


def may_be_meant(about: dict[str, Any], name: str) -> bool:
    """Whether a user who asks for a unit may expect the variable with these attributes to get it."""
    centre, code = parameter_of(about)
    if about.get("units") == UNITS[name].source:
        return True
    is_water = has_trait(centre, code, Trait.WATER)
    if name == "mm" and about.get("units") == "m":
        return is_water or code[:2] in _MOISTURE
    return is_water and name in ("mm", "mm/h") and about.get("units") in ("kg m-2 s-1", "m s-1")


def parameter_of(about: dict[str, Any]) -> tuple[int, Code]:
    """The centre and the code among the attributes of a variable. Without them, those of no parameter."""
    centre, discipline, category, number = (
        int(about.get(f"grib_{name}", MISSING)) for name in ("centre", "discipline", "category", "number")
    )
    return centre, (discipline, category, number)


def described_in(about: dict[str, Any], unit: Unit) -> dict[str, Any]:
    """The attributes of a variable whose values are given in that unit."""
    described = about | {"units": unit.symbol}
    standard_name = about.get("standard_name", "")
    if unit.is_per_second:
        described["cell_methods"] = about["cell_methods"].replace(_SUM, "time: mean")
        standard_name = standard_name_of_rate(standard_name)
    elif unit.trait is Trait.WATER and unit.source.startswith("kg"):
        standard_name = _AS_DEPTH.get(standard_name, "")
    if standard_name:
        return described | {"standard_name": standard_name}
    return {key: value for key, value in described.items() if key != "standard_name"}


def _float_of_rank(rank: int) -> Values:
    """The float32 that is so many steps from 0, as an array of one."""
    magnitude = np.array([abs(rank)], np.uint32).view(np.float32)
    return -magnitude if rank < 0 else magnitude
