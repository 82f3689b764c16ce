"""What is computed from the fields: amounts over windows, ensemble statistics and probabilities."""

import re
from dataclasses import dataclass
from datetime import timedelta
from decimal import Decimal
from typing import Any, NamedTuple

from gpudecode.errors import UsageError
from gpudecode.grib.labels import duration_label, number_label
from gpudecode.grib.variable import Variable
from gpudecode.parsing import parse_duration, parse_number, split_terms
from gpudecode.statistics import Kind, Statistic

_STATISTICS = {
    "mean": Statistic(Kind.MEAN),
    "spread": Statistic(Kind.SPREAD),
    "min": Statistic(Kind.MIN),
    "max": Statistic(Kind.MAX),
    "median": Statistic(Kind.PERCENTILE, 50),
}
_CELL_METHODS = {"mean": "mean", "spread": "standard_deviation", "min": "minimum", "max": "maximum", "median": "median"}
_COMPARISONS = {">=": Kind.GE, ">": Kind.GT, "<=": Kind.LE, "<": Kind.LT}


class Threshold(NamedTuple):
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
    accumulate: tuple[timedelta, ...] = ()
    ensemble: tuple[str, ...] = ()
    probability: tuple[Threshold, ...] = ()
    keep_members: bool = False

    @classmethod
    def parse(cls, accumulate: Any, ensemble: Any, probability: Any, keep_members: Any) -> "Derivation":
        windows = sorted({parse_duration(term, "--accumulate") for term in split_terms(accumulate)})
        if windows and windows[0] <= timedelta(0):
            raise UsageError("--accumulate: a window must be longer than 0")
        statistics = sorted({_statistic_name(term) for term in split_terms(ensemble)})
        thresholds = sorted({_threshold(term) for term in split_terms(probability)})
        if keep_members and not (statistics or thresholds):
            raise UsageError("--keep-members goes with --ensemble or --probability; without them, members are kept")
        return cls(tuple(windows), tuple(statistics), tuple(thresholds), bool(keep_members))

    @property
    def reduces(self) -> bool:
        return bool(self.ensemble or self.probability)

    def describe(self) -> dict[str, Any]:
        return {
            "accumulate": ",".join(map(duration_label, self.accumulate)),
            "ensemble": ",".join(self.ensemble),
            "probability": ",".join(map(str, self.probability)),
            "keep_members": self.keep_members,
        }

    def windows_of(self, variable: Variable) -> dict[str, timedelta]:
        """The names and lengths of the amounts that are computed from a variable."""
        if not variable.accumulated:
            return {}
        quantity, _, rest = variable.name.partition("_accum")
        return {f"{quantity}_{duration_label(window)}{rest}": window for window in self.accumulate}

    def outputs_of(self, name: str, about: dict[str, Any], *, has_members: bool, selected: bool) -> list[Output]:
        """`selected` is false for a series that is only there because a probability is taken of it."""
        members = [Output("", None, about)] if selected else []
        if not (has_members and self.reduces):
            return members
        codes = {key: value for key, value in about.items() if key.startswith("grib_")}
        outputs = [_statistic_output(name, statistic, about) for statistic in self.ensemble if selected]
        for _, comparison, value in (item for item in self.probability if item.variable == name):
            kind = _COMPARISONS[comparison]
            meaning = f"share of members with {name} {comparison} {value:g} {about.get('units', '')}".strip()
            suffix = f"_prob_{kind.name.lower()}_{number_label(value)}"
            outputs.append(Output(suffix, Statistic(kind, value), {"long_name": meaning, "units": "1", **codes}))
        if outputs:
            count = {"long_name": f"number of members in the statistics of {name}", "units": "1", **codes}
            outputs.append(Output("_member_count", Statistic(Kind.COUNT), count))
        return members + outputs if self.keep_members else outputs


def _statistic_name(term: Any) -> str:
    name = str(term).lower()
    if re.fullmatch(r"p\d+(\.\d+)?", name) and float(name[1:]) <= 100:
        return f"p{Decimal(name[1:]).normalize():f}"
    if name not in _STATISTICS:
        raise UsageError(f"--ensemble: {term!r} is none of {', '.join(_STATISTICS)}, or a percentile from p0 to p100")
    return name


def _statistic_output(series: str, name: str, about: dict[str, Any]) -> Output:
    statistic = _STATISTICS.get(name) or Statistic(Kind.PERCENTILE, float(name[1:]))
    about = about | {"long_name": f"ensemble {name} of {series}"}
    if name in _CELL_METHODS:
        about["cell_methods"] = f"{about.get('cell_methods', '')} realization: {_CELL_METHODS[name]}".strip()
    return Output(f"_{name.replace('.', 'p')}", statistic, about)


def _threshold(term: Any) -> Threshold:
    match = re.fullmatch(r"(\w+)\s*([<>]=?)\s*(\S+)", str(term))
    if not match:
        raise UsageError(f"--probability: write {term!r} as 'precipitation_3h>=50', in quotes, with >=, >, <= or <")
    return Threshold(match[1], match[2], parse_number(match[3], "--probability"))
