"""Which fields are wanted, and what to say when none is."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from fnmatch import fnmatchcase
from typing import Any, TypeVar

from gpudecode.errors import UsageError
from gpudecode.grib.field import Field
from gpudecode.grib.labels import duration_label
from gpudecode.parsing import parse_duration, parse_number, parse_time, split_terms
from gpudecode.phrases import brief_list

T = TypeVar("T", float, timedelta, datetime)
Ranges = tuple[tuple[T, T], ...]


@dataclass(frozen=True)
class Selection:
    """Each part is a set of alternatives; an empty one lets everything through. Ranges include both ends."""

    variable: tuple[str, ...] = ()
    level: Ranges[float] = ()
    member: Ranges[float] = ()
    lead_time: Ranges[timedelta] = ()
    init_time: Ranges[datetime] = ()

    @classmethod
    def parse(
        cls, variable: Any = None, level: Any = None, member: Any = None, lead_time: Any = None, init_time: Any = None
    ) -> "Selection":
        parts = {"variable": variable, "level": level, "member": member, "lead-time": lead_time, "init-time": init_time}
        terms = {name: split_terms(value) for name, value in parts.items()}
        if empty := [name for name, value in parts.items() if value is not None and not terms[name]]:
            raise UsageError(f"--{empty[0]} is empty, and would select nothing; leave it out to take everything")
        return cls(
            tuple(sorted({str(name) for name in terms["variable"]})),
            _ranges(terms["level"], lambda text: parse_number(re.sub("(?i)hpa$", "", str(text)), "--level")),
            _ranges(terms["member"], lambda text: parse_number(text, "--member")),
            _ranges(terms["lead-time"], lambda text: parse_duration(text, "--lead-time")),
            _ranges(terms["init-time"], lambda text: parse_time(text, "--init-time")),
        )

    def __bool__(self) -> bool:
        return any(vars(self).values())

    def wants(self, field: Field) -> bool:
        name = field.variable
        return self.wants_name(name) and _within(field.lead_time, self.lead_time) and self.wants_place(field, name)

    def wants_name(self, name: str) -> bool:
        return not self.variable or any(fnmatchcase(name, pattern) for pattern in self.variable)

    def wants_label(self, axis: str, label: Any) -> bool:
        return _within(label, getattr(self, axis))

    def wants_place(self, field: Field, name: str) -> bool:
        """A field without a level or member passes a choice of them only if it was asked for by name."""
        named = name in self.variable
        return _within(field.init_time, self.init_time) and all(
            (named or not ranges) if value is None else _within(float(value), ranges)
            for value, ranges in ((field.level, self.level), (field.member, self.member))
        )

    def describe(self) -> dict[str, str]:
        """Each part that is set, as it would be typed."""
        parts = {"variable": ",".join(self.variable)}
        for name, label in _LABELS.items():
            ranges = getattr(self, name)
            parts[name] = ",".join(label(a) if a == b else f"{label(a)}..{label(b)}" for a, b in ranges)
        return {name: text for name, text in parts.items() if text}


_LABELS: dict[str, Callable[[Any], str]] = {
    "level": "{:.10g}".format,
    "member": "{:g}".format,
    "lead_time": duration_label,
    "init_time": lambda time: time.isoformat(timespec="seconds" if time.second else "minutes"),
}


@dataclass
class Inventory:
    """What a number of fields offer to choose from."""

    variable: set[str] = field(default_factory=set)
    level: set[float | None] = field(default_factory=set)
    member: set[int | None] = field(default_factory=set)
    lead_time: set[timedelta] = field(default_factory=set)
    init_time: set[datetime] = field(default_factory=set)

    def add(self, fields: Iterable[Field]) -> "Inventory":
        for item in fields:
            self.variable.add(item.variable)
            self.level.add(item.level)
            self.member.add(item.member)
            self.lead_time.add(item.lead_time)
            self.init_time.add(item.init_time)
        return self

    def listed(self, name: str) -> str:
        values = sorted(getattr(self, name) - {None})
        if name == "member" and len(values) > 3 and values[-1] - values[0] + 1 == len(values):
            return f"{values[0]}..{values[-1]}"
        return brief_list(map(_LABELS.get(name, str), values), 200 if name == "variable" else 24)

    def no_match(self, asked: dict[str, str]) -> UsageError:
        wanted = " ".join(f"--{name.replace('_', '-')} {text}" for name, text in asked.items())
        lines = [f"  {name.replace('_', ' ')}s: {self.listed(name) or 'none'}" for name in vars(self)]
        return UsageError("\n".join([f"no field matches {wanted}. The sources have", *lines]))


def _ranges(terms: list[Any], parse: Callable[[Any], T]) -> Ranges[T]:
    ranges = set()
    for term in terms:
        ends = [parse(end) for end in (term.split("..", 1) if isinstance(term, str) else [term])]
        ranges.add((min(ends), max(ends)))
    return tuple(sorted(ranges))


def _within(value: T, ranges: Ranges[T]) -> bool:
    return not ranges or any(low <= value <= high for low, high in ranges)
