"""Durations, times, numbers, sizes and switches as users type them."""

import math
import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta, tzinfo
from typing import Any, TypeVar

import numpy as np

from gpudecode.errors import UsageError

T = TypeVar("T", timedelta, datetime)

MOST_IN_A_RANGE = 10_000  # that has a step

_SECONDS = {"d": 86400, "h": 3600, "min": 60, "m": 60, "s": 1}
_DURATION_PART = r"(\d+(?:\.\d+)?)\s*(d|h|min|m|s)\s*"
_MAX_DURATION_CHARACTERS = 16  # enough for any duration as the ledger spells it
_MAX_DURATION_SECONDS = 1e11  # some 3,000 years; longer ones are cut to this, which a timedelta can hold

# `datetime.fromisoformat` takes any character for the T, even a digit or a plus. So it would misread all of these.
_DATE = r"\d{4}-\d\d-\d\d|\d{8}"
_HOURS_AND_MINUTES = r"\d\d(:?\d\d)?"
_COMPACT_TIME = rf"(?P<date>\d{{8}})(?P<rest>(\d\d){{1,3}}(Z|[+-]{_HOURS_AND_MINUTES})?)"  # as in 2026071412
_DATE_IN_A_ZONE = rf"(?P<date>{_DATE})(?P<zone>Z|\+{_HOURS_AND_MINUTES})"
# A digit too many, a second date, or a fraction of an hour or a minute.
_NO_TIME = rf"({_DATE})(\d|[^T]\d{{8}}|.{_HOURS_AND_MINUTES}[.,]0*[1-9])"

_SWITCHES = {
    **dict.fromkeys(("true", "t", "yes", "y", "on", "1"), True),
    **dict.fromkeys(("false", "f", "no", "n", "off", "0", "none", ""), False),
}

_SIZE = re.compile(r"(?P<amount>\d+(?:\.\d+)?)\s*(?P<prefix>[kmgt]?)(?P<binary>i?)(?P<bytes>b?)")
_PREFIX_POWERS = {"": 0, "k": 1, "m": 2, "g": 3, "t": 4}
_LEAST_WITH_PREFIX = 1e-9  # zero is no size
_LEAST_WITHOUT_PREFIX = 1 << 16  # a smaller bare number has lost its unit


def split_terms(value: Any) -> list[Any]:
    """One value, several, or text with commas, as a flat list."""
    if isinstance(value, str):
        return [term.strip() for term in value.split(",") if term.strip()]
    is_scalar_array = getattr(value, "ndim", None) == 0  # it claims to be iterable, but is not
    if is_scalar_array and hasattr(value, "to_numpy"):  # one label of a coordinate of xarray
        return split_terms(value.to_numpy()[()])
    if isinstance(value, Iterable) and not is_scalar_array:
        terms = []
        for item in value:
            terms += split_terms(item)
        return terms
    return [] if value is None else [value]


def parse_duration(value: Any, option: str) -> timedelta:
    """A duration from a timedelta, or from text such as "3h" or "-1h30min". An error names `option`."""
    if isinstance(value, np.timedelta64) and not np.isnat(value):
        return timedelta(seconds=int(value / np.timedelta64(1, "s")))
    if isinstance(value, timedelta):
        return timedelta(seconds=value.total_seconds())
    text = str(value).strip().lower()
    if text == "0":
        return timedelta(0)
    if not re.fullmatch(f"[+-]?({_DURATION_PART})+", text) or len(text) > _MAX_DURATION_CHARACTERS:
        raise UsageError(f"{option}: {value!r} is not a duration; write it as 3h, 30min or 2d")
    seconds = sum(float(amount) * _SECONDS[unit] for amount, unit in re.findall(_DURATION_PART, text))
    duration = timedelta(seconds=round(min(seconds, _MAX_DURATION_SECONDS)))
    return -duration if text.startswith("-") else duration


def parse_time(value: Any, option: str, zone: tzinfo = UTC) -> datetime:
    """Parse a time into UTC, without a time zone. A time that names no zone is taken to be in `zone`."""
    if isinstance(value, np.datetime64):
        value = str(value.astype("datetime64[s]"))
    text = value.isoformat() if isinstance(value, date) else str(value).strip()
    text = _with_its_t(text)
    if not re.match(_NO_TIME, text):
        with suppress(ValueError, OverflowError):
            time = datetime.fromisoformat(text)
            return time.replace(tzinfo=time.tzinfo or zone).astimezone(UTC).replace(tzinfo=None)
    raise UsageError(f"{option}: {value!r} is not a time; write it as 2026-07-14T12:00, and a range as FIRST..LAST")


def is_bare_date(value: Any) -> bool:
    """Whether a value that `parse_time` takes names a day, and no time of it."""
    return not isinstance(value, datetime) and re.fullmatch(_DATE, str(value).strip()) is not None


def _with_its_t(text: str) -> str:
    """A time with a T behind its date, where digits or a zone follow that at once."""
    compact = re.fullmatch(_COMPACT_TIME, text)
    if compact:
        return f"{compact['date']}T{compact['rest']}"
    midnight = re.fullmatch(_DATE_IN_A_ZONE, text)
    if midnight:
        return f"{midnight['date']}T00{midnight['zone']}"
    return text


def parse_range(term: str, option: str, parse: Callable[[str, str], T]) -> tuple[T, T, timedelta | None]:
    """The ends of `FIRST..LAST/STEP` and its step, if it has one. A single value is both ends."""
    span, has_step, step_text = term.partition("/") if ".." in term else (term, "", "")
    ends = [parse(end, option) for end in span.split("..", 1)]
    step = parse_duration(step_text, option) if has_step else None
    if step is not None and step <= timedelta(0):
        raise UsageError(f"{option}: the step of {term} must be longer than 0")
    return min(ends), max(ends), step


def stepped(first: T, last: T, step: timedelta, option: str) -> list[T]:
    count = (last - first) // step + 1
    if count > MOST_IN_A_RANGE:
        raise UsageError(f"{option}: a range may have at most {MOST_IN_A_RANGE:,} values, and one has {count:,}")
    return [first + number * step for number in range(count)]


def parse_number(value: Any, option: str) -> float:
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not math.isfinite(number):
        raise UsageError(f"{option}: {value!r} is not a number")
    return number


def parse_length(value: Any, option: str, least: float, most: float) -> float:
    """Metres, from text such as "20km" or "100m". A bare number is refused, as it could be in either."""
    match = re.fullmatch(r"([0-9]{1,9}(?:\.[0-9]{1,3})?) ?(k?m)", str(value).strip().lower())
    metres = round(float(match[1]) * (1000 if match[2] == "km" else 1), 3) if match else math.nan
    if not least <= metres <= most:
        raise UsageError(
            f"{option} takes a length from {length_label(least)} to {length_label(most)}, with its unit; not {value!r}"
        )
    return metres


def length_label(metres: float) -> str:
    """A length as `parse_length` takes it."""
    return f"{metres / 1000:.10g}km" if metres >= 1000 and metres % 1 == 0 else f"{metres:.10g}m"


def parse_switch(value: Any, name: str) -> bool:
    """Whether a keyword is on. Text counts by its meaning, since "False" from a file of settings must not overwrite."""
    if not isinstance(value, str):
        return bool(value)
    word = value.strip().lower()
    if word not in _SWITCHES:
        raise UsageError(f"{name} is True or False, not {value!r}")
    return _SWITCHES[word]


def parse_size(value: int | str, option: str) -> int:
    """Parse a size into bytes. `GB` is decimal; `GiB` and a bare `G` are binary."""
    match = _SIZE.fullmatch(str(value).strip().lower())
    if match:
        amount = float(match["amount"])
        least = _LEAST_WITH_PREFIX if match["prefix"] else _LEAST_WITHOUT_PREFIX
        if least <= amount < math.inf:
            is_decimal = match["bytes"] and not match["binary"]
            base = 1000 if is_decimal else 1024
            return int(amount * base ** _PREFIX_POWERS[match["prefix"]])
    raise UsageError(f"{option}: {value!r} is not a size; write it as 512MiB or 4GB")
