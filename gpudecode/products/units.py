"""The units of --units, which variables each is for, and how values and thresholds are converted.

Statistics are taken in the units of the files, where every back end can take them, and are converted afterwards.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from gpudecode.errors import UsageError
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

    @property
    def changes_values(self) -> bool:
        return self != Unit(self.source, self.symbol)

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
        if kind in (Kind.GE, Kind.LT):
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
    "knots": Unit("m s-1", "knots", multiplier=3600, divisor=1852),
    "km/h": Unit("m s-1", "km h-1", multiplier=18, divisor=5),
    "mm": Unit("kg m-2", "mm"),
}
UNITS = CHOICES | {"mm_from_m": Unit("m", "mm", multiplier=1000)}  # what `mm` means for ECMWF's depths of water
_SPELLINGS = {name.lower(): name for name in CHOICES} | {
    **dict.fromkeys(("c", "°c", "℃", "celsius"), "degC"),
    **dict.fromkeys(("f", "°f", "fahrenheit"), "degF"),
    **dict.fromkeys(("kt", "kn", "knot"), "knots"),
    "mb": "hPa",
}
_OF_THE_FILES = {"k": "K", "pa": "Pa", "m/s": "m s-1"}  # which ask for no change

_HIGHEST_RANK = 0x7F7FFFFF  # the bits of the greatest float32

_TEMPERATURE_WORDS = ("temperature", "dewpoint", "dew point", "heat index", "wind chill")
_DIFFERENCE_WORDS = ("anomal", "depression", "differen", "deviation", "error", "increment", "perturbation", "range")
# By GRIB's discipline and category.
_WINDS_AND_CURRENTS = {(0, 2), (10, 1)}
_WATER = {(0, 1), (1, 0), (2, 0)}
# CF has other names for water that is given as a depth.
_AS_DEPTH = {"rainfall_amount": "thickness_of_rainfall_amount"} | {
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
        spelling = str(term).lower()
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
    if "mm" in names and about.get("units") == "m":
        return "mm_from_m" if about.get("standard_name", "").startswith("lwe_") else ""
    name = next((name for name in names if UNITS[name].source == about.get("units")), "")
    category = about.get("grib_discipline"), about.get("grib_category")
    match about.get("units"):
        case "K":
            fits = is_the_quantity and _is_a_temperature(about.get("long_name", ""))
        case "m s-1":
            fits = category in _WINDS_AND_CURRENTS
        case "kg m-2":
            fits = category in _WATER
        case _:
            fits = True
    return name if fits else ""


def described_in(about: dict[str, Any], unit: Unit) -> dict[str, Any]:
    """The attributes of a variable whose values are given in that unit."""
    described = about | {"units": unit.symbol}
    if unit == UNITS["mm"] and described.pop("standard_name", None) in _AS_DEPTH:
        described["standard_name"] = _AS_DEPTH[about["standard_name"]]
    return described


def _is_a_temperature(long_name: str) -> bool:
    words = long_name.lower().replace("_", " ")
    return any(word in words for word in _TEMPERATURE_WORDS) and not any(word in words for word in _DIFFERENCE_WORDS)


def _float_of_rank(rank: int) -> Values:
    """The float32 that is so many steps from 0, as an array of one."""
    magnitude = np.array([abs(rank)], np.uint32).view(np.float32)
    return -magnitude if rank < 0 else magnitude
