"""What is computed from the fields: amounts over windows, formulas, other units, statistics and probabilities."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import timedelta
from decimal import Decimal
from typing import Any, NamedTuple

from gpudecode.errors import UsageError
from gpudecode.grib.flags import meanings_in
from gpudecode.grib.kinship import is_mean_rate
from gpudecode.grib.labels import duration_label, number_label
from gpudecode.grib.value_kinds import ValueKind
from gpudecode.grib.variable import Variable
from gpudecode.model.layout import Series
from gpudecode.parsing import length_label, parse_duration, parse_length, parse_number, parse_switch, split_terms
from gpudecode.products import heights
from gpudecode.products.derived import Derived, derived_from
from gpudecode.products.formulas import FORMULAS, is_direction
from gpudecode.products.units import UNITS, parse_units
from gpudecode.statistics import Kind, Statistic

_STATISTICS = {
    "mean": Statistic(Kind.MEAN),
    "spread": Statistic(Kind.SPREAD),
    "min": Statistic(Kind.MIN),
    "max": Statistic(Kind.MAX),
    "median": Statistic(Kind.PERCENTILE, 50),
    "mode": Statistic(Kind.MODE),
}
_OF_CATEGORIES = ("mode", "min", "max")  # which give the value of some member
_CELL_METHODS = {
    "mean": "mean",
    "spread": "standard_deviation",
    "min": "minimum",
    "max": "maximum",
    "median": "median",
    "mode": "mode",
}
_RADII = (10, 500_000)  # metres, the least and the most
_MOST_LENGTHS = 10
_COMPARISONS = {">=": Kind.GE, ">": Kind.GT, "<=": Kind.LE, "<": Kind.LT, "==": Kind.EQ}


class Threshold(NamedTuple):
    """The event of one --probability, such as `precipitation_3h>=50`."""

    variable: str
    comparison: str
    value: float

    def __str__(self) -> str:
        return f"{self.variable}{self.comparison}{self.value!r}".removesuffix(".0")


class Output(NamedTuple):
    """An array that is made from a series. The members themselves have no suffix and no statistic."""

    suffix: str
    statistic: Statistic | None
    attributes: dict[str, Any]


@dataclass(frozen=True)
class Derivation:
    """The options that add computed arrays to an output."""

    accumulate: tuple[timedelta, ...] = ()
    ensemble: tuple[str, ...] = ()
    probability: tuple[Threshold, ...] = ()
    keep_members: bool = False
    earth_winds: bool = False
    derive: tuple[str, ...] = ()
    units: tuple[str, ...] = ()
    neighbourhood: tuple[float, ...] = ()  # km
    height: tuple[float, ...] = ()  # metres

    @classmethod
    def parse(cls, options: Mapping[str, Any]) -> "Derivation":
        windows = sorted({parse_duration(term, "--accumulate") for term in split_terms(options.get("accumulate"))})
        if windows and windows[0] <= timedelta(0):
            raise UsageError("--accumulate: a window must be longer than 0")
        statistics = sorted({_statistic_name(term) for term in split_terms(options.get("ensemble"))})
        thresholds = sorted({_threshold(term) for term in split_terms(options.get("probability"))})
        keep_members = parse_switch(options.get("keep_members"), "keep_members")
        if keep_members and not (statistics or thresholds):
            raise UsageError("--keep-members goes with --ensemble or --probability; without them, members are kept")
        return cls(
            accumulate=tuple(windows),
            ensemble=tuple(statistics),
            probability=tuple(thresholds),
            keep_members=keep_members,
            earth_winds=parse_switch(options.get("earth_winds"), "earth_winds"),
            derive=tuple(sorted({_derived_name(term) for term in split_terms(options.get("derive"))})),
            units=parse_units(options.get("units")),
            neighbourhood=tuple(metres / 1000 for metres in _lengths(options, "neighbourhood", *_RADII)),
            height=tuple(_lengths(options, "height", heights.LOWEST, heights.HIGHEST)),
        )

    @property
    def reduces(self) -> bool:
        """Whether anything is taken over the members."""
        return bool(self.ensemble or self.probability)

    def describe(self) -> dict[str, Any]:
        return {
            "accumulate": ",".join(map(duration_label, self.accumulate)),
            "ensemble": ",".join(self.ensemble),
            "probability": ",".join(map(str, self.probability)),
            "keep_members": self.keep_members,
            "earth_winds": self.earth_winds,
            "derive": ",".join(self.derive),
            "units": ",".join(self.units),
            "neighbourhood": ",".join(length_label(round(1000 * km, 3)) for km in self.neighbourhood),
            "height": ",".join(map(length_label, self.height)),
        }

    def windows_of(self, variable: Variable) -> dict[str, timedelta]:
        """The names and lengths of the amounts, or the means of fluxes, that are computed from a variable."""
        if not self.accumulate or not (variable.accumulated or is_mean_rate(variable)):
            return {}
        quantity, _, rest = variable.name.partition("_accum" if variable.accumulated else "_avg")
        return {f"{quantity}_{duration_label(window)}{rest}": window for window in self.accumulate}

    def derived_from(self, variable: Variable) -> tuple[Derived, ...]:
        """What --derive computes from a variable."""
        return derived_from(variable, self.derive) if self.derive else ()

    def statistics_of(self, kind: ValueKind) -> list[str]:
        """Those statistics of --ensemble that values of this kind have."""
        if kind is ValueKind.CATEGORY:
            return [name for name in self.ensemble if name in _OF_CATEGORIES]
        return [name for name in self.ensemble if name != "mode"]

    def outputs_of(self, name: str, series: Series, about: dict[str, Any], *, selected: bool) -> list[Output]:
        """The arrays that are made from a series.

        `selected` is false for a series that is only there because a probability is taken of it.
        """
        members = [Output("", None, about)] if selected else []
        if not (series.has_members and self.reduces):
            return members
        statistics = []
        if selected and not is_direction(series.derived):
            statistics += [_statistic_output(name, statistic, about) for statistic in self.statistics_of(series.kind)]
        elif selected and "mean" in self.ensemble:
            statistics.append(_vector_mean_output(name, about))
        events = [event for event in self.probability if event.variable == name]
        statistics += [_probability_output(event, about, series.units) for event in events]
        if statistics or (selected and self.ensemble and series.kind is ValueKind.CATEGORY):
            count = _dimensionless(f"number of members in the statistics of {name}", about)
            statistics.append(Output("_member_count", Statistic(Kind.COUNT), count))
        return members + statistics if self.keep_members else statistics


def _lengths(options: Mapping[str, Any], name: str, least: float, most: float) -> list[float]:
    lengths = sorted({parse_length(term, f"--{name}", least, most) for term in split_terms(options.get(name))})
    if len(lengths) > _MOST_LENGTHS:
        raise UsageError(f"--{name} takes at most {_MOST_LENGTHS} lengths")
    return lengths


def _probability_output(event: Threshold, about: dict[str, Any], units: str) -> Output:
    kind = _COMPARISONS[event.comparison]
    words = meanings_in(about)
    unit = f"({words[event.value]})" if event.value in words else about.get("units", "")
    meaning = f"share of members with {event.variable} {event.comparison} {event.value:g} {'' if unit == '1' else unit}"
    suffix = f"_prob_{kind.name.lower()}_{number_label(event.value)}"
    threshold = UNITS[units].threshold_in_source(kind, event.value) if units else event.value
    return Output(suffix, Statistic(kind, threshold), _dimensionless(meaning.strip(), about))


def _vector_mean_output(series: str, about: dict[str, Any]) -> Output:
    """What stands for the mean of a direction, since the plain mean of 350 and 10 degrees would be south."""
    long_name = f"{series} of the ensemble's mean wind vector"
    return Output("_vector_mean", Statistic(Kind.MEAN), about | {"long_name": long_name})


def _dimensionless(long_name: str, about: dict[str, Any]) -> dict[str, Any]:
    """The attributes of a share or a count, which keeps the GRIB codes of its series, and any step over an area."""
    codes = {key: value for key, value in about.items() if key.startswith("grib_")}
    over_area = " ".join(re.findall(r"area: \w+", about.get("cell_methods", "")))
    comment = {"comment": f"of each member's {over_area}"} if over_area else {}
    return {"long_name": long_name, "units": "1", **codes, **comment}


def _derived_name(term: Any) -> str:
    name = str(term).lower()
    if name not in FORMULAS:
        raise UsageError(f"--derive: {term!r} is none of {', '.join(FORMULAS)}; --variable chooses the height")
    return name


def _statistic_name(term: Any) -> str:
    name = str(term).lower()
    if re.fullmatch(r"p\d+(\.\d+)?", name) and float(name[1:]) <= 100:
        return f"p{Decimal(name[1:]).normalize():f}"
    if name not in _STATISTICS:
        raise UsageError(f"--ensemble: {term!r} is none of {', '.join(_STATISTICS)}, or a percentile from p0 to p100")
    return name


def _statistic_output(series: str, name: str, about: dict[str, Any]) -> Output:
    statistic = _STATISTICS.get(name) or Statistic(Kind.PERCENTILE, float(name[1:]))
    about = {key: value for key, value in about.items() if name in _OF_CATEGORIES or not key.startswith("flag_")}
    about["long_name"] = f"ensemble {name} of {series}"
    if name == "spread" and about.get("units") in ("degC", "degF"):
        about["units_metadata"] = "temperature: difference"
    if name in _CELL_METHODS:
        about["cell_methods"] = f"{about.get('cell_methods', '')} realization: {_CELL_METHODS[name]}".strip()
    return Output(f"_{name.replace('.', 'p')}", statistic, about)


def _threshold(term: Any) -> Threshold:
    match = re.fullmatch(r"(\w+)\s*([<>]=?|==)\s*(\S+)", str(term))
    if not match:
        raise UsageError(f"--probability: write {term!r} as 'precipitation_3h>=50', in quotes, with >=, >, <=, < or ==")
    variable, comparison, value = match.groups()
    return Threshold(variable, comparison, parse_number(value, "--probability"))
