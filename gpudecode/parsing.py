"""Durations, times, numbers and sizes as users type them."""

import math
import re
from collections.abc import Iterable
from datetime import UTC, date, datetime, timedelta
from typing import Any

import numpy as np

from gpudecode.errors import UsageError

_SECONDS = {"d": 86400, "h": 3600, "min": 60, "m": 60, "s": 1}
_DURATION_PART = r"(\d+(?:\.\d+)?)\s*(d|h|min|m|s)\s*"
_SIZE = re.compile(r"(\d+(?:\.\d+)?)\s*([kmgt]?)(i?)(b?)")


def split_terms(value: Any) -> list[Any]:
    """One value, several, or text with commas, as a flat list."""
    if isinstance(value, str):
        return [term.strip() for term in value.split(",") if term.strip()]
    if isinstance(value, Iterable) and getattr(value, "ndim", None) != 0:
        return [term for item in value for term in split_terms(item)]
    return [] if value is None else [value]


def parse_duration(value: Any, option: str) -> timedelta:
    if isinstance(value, np.timedelta64):
        return timedelta(seconds=int(value / np.timedelta64(1, "s")))
    if isinstance(value, timedelta):
        return timedelta(seconds=value.total_seconds())
    text = str(value).strip().lower()
    if text == "0":
        return timedelta(0)
    if not re.fullmatch(f"[+-]?({_DURATION_PART})+", text) or len(text) > 12:
        raise UsageError(f"{option}: {value!r} is not a duration; write it as 3h, 30min or 2d")
    seconds = sum(float(amount) * _SECONDS[unit] for amount, unit in re.findall(_DURATION_PART, text))
    return timedelta(seconds=round(min(seconds, 1e11)) * (-1 if text.startswith("-") else 1))


def parse_time(value: Any, option: str) -> datetime:
    """In UTC, without a time zone. A time that names no zone is taken as UTC."""
    if isinstance(value, np.datetime64):
        value = str(value.astype("datetime64[s]"))
    text = value.isoformat() if isinstance(value, date) else str(value).strip()
    if re.fullmatch(r"\d{10}(\d\d){0,2}", text):  # as in the names of files
        text = f"{text[:8]}T{text[8:]}"
    try:
        time = datetime.fromisoformat(text)
    except ValueError:
        raise UsageError(f"{option}: {value!r} is not a time; write it as 2026-07-14T12:00") from None
    return time.astimezone(UTC).replace(tzinfo=None) if time.tzinfo else time


def parse_number(value: Any, option: str) -> float:
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not math.isfinite(number):
        raise UsageError(f"{option}: {value!r} is not a number")
    return number


def parse_size(value: int | str, option: str) -> int:
    """Bytes. `GB` is decimal; `GiB` and a bare `G` are binary."""
    match = _SIZE.fullmatch(str(value).strip().lower())
    if not match or float(match[1]) < (1e-9 if match[2] else 1 << 16):  # a small bare number has lost its unit
        raise UsageError(f"{option}: {value!r} is not a size; write it as 512MiB or 4GB")
    base = 1000 if match[4] and not match[3] else 1024
    return int(float(match[1]) * base ** " kmgt".index(match[2] or " "))
