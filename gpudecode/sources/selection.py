"""Which fields are wanted, and what to say when none is."""

import re
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from fnmatch import fnmatchcase
from functools import cached_property, lru_cache
from typing import Any, TypeVar

from gpudecode.errors import UsageError
from gpudecode.grib.field import Field
from gpudecode.grib.labels import duration_label, time_label
from gpudecode.grib.models import model_name
from gpudecode.grib.parameters import is_own_name
from gpudecode.grib.short_names import short_names_at_its_level, short_names_of
from gpudecode.grib.variable import Variable
from gpudecode.parsing import parse_duration, parse_number, parse_range, split_terms, stepped
from gpudecode.phrases import brief_list, flag_of
from gpudecode.sources.run_choice import RunChoice

T = TypeVar("T", float, timedelta)
Ranges = tuple[tuple[T, T], ...]  # the lowest and the highest value of each

# How many values a message lists before it abbreviates.
_MOST_VARIABLES_LISTED = 200
_MOST_LABELS_LISTED = 24
_MOST_CONSECUTIVE_MEMBERS_LISTED = 3


@dataclass(frozen=True)
class Selection:
    """Says which fields the user wants.

    Each part is a set of alternatives, and an empty one lets everything through. Ranges include both ends.
    """

    variable: tuple[str, ...] = ()
    level: Ranges[float] = ()
    member: Ranges[float] = ()
    lead_time: Ranges[timedelta] = ()
    init_time: RunChoice = field(default_factory=RunChoice)
    model: tuple[str, ...] = ()  # in upper case

    @classmethod
    def parse(
        cls,
        variable: Any = None,
        level: Any = None,
        member: Any = None,
        lead_time: Any = None,
        init_time: Any = None,
        model: Any = None,
    ) -> "Selection":
        """Build a selection from what the user gave: for each part a value, a list, or text with commas and ranges."""
        parts = {
            "variable": variable,
            "level": level,
            "member": member,
            "lead-time": lead_time,
            "init-time": init_time,
            "model": model,
        }
        terms = {name: split_terms(value) for name, value in parts.items()}
        for name, value in parts.items():
            if value is not None and not terms[name]:
                raise UsageError(f"--{name} is empty, and would select nothing; leave it out to take everything")
        return cls(
            variable=tuple(sorted({str(name) for name in terms["variable"]})),
            level=_ranges(terms["level"], parse_level),
            member=_ranges(terms["member"], lambda text: parse_number(text, "--member")),
            lead_time=_ranges(_without_steps(terms["lead-time"]), lambda text: parse_duration(text, "--lead-time")),
            init_time=RunChoice.parse(terms["init-time"]),
            model=tuple(sorted({str(name).upper() for name in terms["model"]})),
        )

    def __bool__(self) -> bool:
        return bool(self.variable or self.level or self.member or self.lead_time or self.init_time or self.model)

    def wants(self, field: Field) -> bool:
        variable = field.product.variable
        if not (self.wants_variable(variable) and _within(field.lead_time, self.lead_time)):
            return False
        return self.wants_place(field, variable, is_named=variable.name in self.variable)

    def wants_variable(self, variable: Variable) -> bool:
        return self.wants_name(variable.name) or self.names(variable)

    def wants_name(self, name: str) -> bool:
        return not self.variable or any(fnmatchcase(name, pattern) for pattern in self.variable)

    def names(self, variable: Variable) -> bool:
        """Whether a variable is asked for by its whole name, or by a short name of wgrib2 or ecCodes."""
        if variable.name in self.variable:
            return True
        return bool(self.short_names) and not self.short_names.isdisjoint(short_names_of(variable))

    def wants_model(self, key: str) -> bool:
        return not self.model or any(matches_model(key, pattern) for pattern in self.model)

    @cached_property
    def short_names(self) -> frozenset[str]:
        """The terms of --variable that may be short names. One of our own, such as `cape`, keeps its meaning."""
        return frozenset(term for term in self.variable if "*" not in term and not is_own_name(term))

    def wants_label(self, axis: str, label: Any) -> bool:
        return self.init_time.has(label) if axis == "init_time" else _within(label, getattr(self, axis))

    def wants_place(self, field: Field, variable: Variable, *, is_named: bool) -> bool:
        """Whether the model, initial time, level and member of a field are wanted.

        A field that has no level passes a choice of levels only if it `is_named` in full, or by a short name such as
        `t2m` that tells its level. One that has no member passes under any short name. A pattern is not enough.
        """
        lacks_level = bool(self.level and self.short_names) and field.level is None
        names_its_level = lacks_level and not self.short_names.isdisjoint(short_names_at_its_level(variable))
        return (
            self.wants_model(field.product.model)
            and self.init_time.has(field.init_time)
            and _passes(field.level, self.level, is_named or names_its_level)
            and (not self.member or _passes(field.member, self.member, is_named or self.names(variable)))
        )

    def terms_without(self, axis: str, labels: Collection[Any]) -> list[str]:
        """The values and ranges of one axis in which none of the labels lies, as they would be typed."""
        if axis == "init_time":
            return self.init_time.terms_without(labels)
        ranges = getattr(self, axis)
        empty = [(low, high) for low, high in ranges if not any(low <= label <= high for label in labels)]
        return [_range_label(low, high, _LABELS[axis]) for low, high in empty]

    def describe(self) -> dict[str, str]:
        """Each part that is set, as it would be typed."""
        parts = {"variable": ",".join(self.variable), "model": ",".join(self.model)}
        for name, label in _LABELS.items():
            ranges = getattr(self, name)
            terms = [str(ranges)] if name == "init_time" else (_range_label(low, high, label) for low, high in ranges)
            parts[name] = ",".join(terms)
        return {name: text for name, text in parts.items() if text}


@lru_cache(maxsize=256)
def matches_model(key: str, pattern: str) -> bool:
    """Whether a term of --model is the name or the key of a model."""
    return any(fnmatchcase(name.upper(), pattern) for name in (key, model_name(key)))


_LABELS: dict[str, Callable[[Any], str]] = {
    "level": "{:.10g}".format,
    "member": "{:g}".format,
    "lead_time": duration_label,
    "init_time": time_label,
}


@dataclass
class Inventory:
    """Collects the values that some fields offer to choose from, for listings and messages."""

    variable: set[str] = field(default_factory=set)
    level: set[float | None] = field(default_factory=set)
    member: set[int | None] = field(default_factory=set)
    lead_time: set[timedelta] = field(default_factory=set)
    init_time: set[datetime] = field(default_factory=set)
    model: set[str] = field(default_factory=set)  # the keys
    described: set[Variable] = field(default_factory=set)  # the variables of the fields

    def add(self, fields: Iterable[Field]) -> "Inventory":
        for item in fields:
            self.variable.add(item.variable)
            self.described.add(item.product.variable)
            self.model.add(item.product.model)
            self.level.add(item.level)
            self.member.add(item.member)
            self.lead_time.add(item.lead_time)
            self.init_time.add(item.init_time)
        return self

    def all_names(self) -> set[str]:
        """The names of the variables, and their short names in wgrib2 and ecCodes."""
        return self.variable.union(*map(short_names_of, self.described))

    def listed(self, name: str) -> str:
        """The values of one part, such as "level", in words. A long list is abbreviated."""
        values = sorted(getattr(self, name) - {None})
        if name == "model":
            values = sorted({model_name(key) for key in values if key})
        if name == "member" and len(values) > _MOST_CONSECUTIVE_MEMBERS_LISTED:
            first, last = values[0], values[-1]
            if last - first + 1 == len(values):
                return f"{first}..{last}"
        label = _LABELS.get(name, str)
        most = _MOST_VARIABLES_LISTED if name == "variable" else _MOST_LABELS_LISTED
        return brief_list(map(label, values), most)

    def no_match(self, asked: dict[str, str]) -> UsageError:
        """The error for a selection that matches nothing. It repeats what was asked for, and lists what there is."""
        wanted = " ".join(f"{flag_of(name)} {text}" for name, text in asked.items())
        lines = [f"no field matches {wanted}. The sources have"]
        for name in ("variable", *_LABELS, "model"):
            title = name.replace("_", " ")
            lines.append(f"  {title}s: {self.listed(name) or 'none'}")
        return UsageError(*lines)


def parse_level(value: Any, name: str = "--level") -> float:
    without_unit = re.sub("(?i)(hpa|mb)$", "", str(value))
    return parse_number(without_unit, name)


def _ranges(terms: list[Any], parse: Callable[[Any], T]) -> Ranges[T]:
    """Parse terms such as "500..850" into sorted ranges. A single value is a range that begins where it ends."""
    ranges = set()
    for term in terms:
        given_ends = term.split("..", 1) if isinstance(term, str) else [term]
        ends = [parse(end) for end in given_ends]
        ranges.add((min(ends), max(ends)))
    return tuple(sorted(ranges))


def _without_steps(lead_times: list[Any]) -> list[Any]:
    """The terms, with each lead time of a range such as "0h..6h/1h" in its place."""
    terms: list[Any] = []
    for term in lead_times:
        if isinstance(term, str):
            first, last, step = parse_range(term, "--lead-time", parse_duration)
            terms += stepped(first, last, step, "--lead-time") if step else [term]
        else:
            terms.append(term)
    return terms


def _range_label(low: T, high: T, label: Callable[[T], str]) -> str:
    return label(low) if low == high else f"{label(low)}..{label(high)}"


def _passes(value: float | None, ranges: Ranges[float], is_named: bool) -> bool:
    if value is None:
        return is_named or not ranges
    return _within(float(value), ranges)


def _within(value: T, ranges: Ranges[T]) -> bool:
    return not ranges or any(low <= value <= high for low, high in ranges)
