"""Parses the options that give times: --reserve, --expect, --keep, --max-age, and the runs to drop.

All become whole seconds.
"""

import re
from collections.abc import Callable
from typing import Any

from gpudecode.errors import UsageError
from gpudecode.grib.limits import FIRST_YEAR, LAST_YEAR, MAX_DURATION_YEARS
from gpudecode.model.layout import seconds
from gpudecode.parsing import parse_duration, parse_time, split_terms

_MAX_RESERVED = 1_000_000
_MAX_EXPECTED = 100_000
_SECONDS_A_YEAR = 365 * 86400


def parse_reserved(value: Any) -> frozenset[int]:
    """The initial times in ranges such as `2025-01-01..2025-12-31T18/6h`."""
    example = "2025-01-01..2025-12-31T18/6h"
    ranges = (_stepped_range(term, "--reserve", _initial_time, example, _MAX_RESERVED) for term in split_terms(value))
    return frozenset().union(*ranges)


def parse_expected(value: Any) -> frozenset[int]:
    """The lead times in a list of single ones and of ranges, such as `0h..18h/1h,21h`."""
    lead_times: set[int] = set()
    for term in split_terms(value):
        if isinstance(term, str) and ".." in term:
            lead_times.update(_stepped_range(term, "--expect", _lead_time, "0h..21h/3h", _MAX_EXPECTED))
        else:
            lead_times.add(_lead_time(term))
    return frozenset(lead_times)


def parse_runs_to_drop(value: Any) -> list[range]:
    """The ranges of initial times that `drop` is given. As it cannot be undone, it takes none that runs backwards."""
    ranges = []
    for term in split_terms(value):
        ends = [seconds(parse_time(end, "--init-time")) for end in str(term).split("..", 1)]
        if ends[0] > ends[-1]:
            raise UsageError(f"--init-time: {term} ends before it begins")
        ranges.append(range(ends[0], ends[-1] + 1))
    if not ranges:
        raise UsageError("--init-time is empty; name the runs to drop")
    return ranges


def parse_age(value: Any, option: str) -> int | None:
    if value is None:
        return None
    if isinstance(value, str) and re.fullmatch(r"[\d.\s]+m", value.strip().lower()):
        raise UsageError(f"{option}: {value!r} could be minutes or months; write it as 30min or 180d")
    age = seconds(parse_duration(value, option))
    if age < 0:
        raise UsageError(f"{option}: {value!r} is negative; write it as 3h or 30d")
    return age


def _stepped_range(term: Any, option: str, parse: Callable[[str], int], example: str, most: int) -> range:
    span, _, step_text = str(term).rpartition("/")
    if ".." not in span:
        raise UsageError(f"{option}: write {term!r} as FIRST..LAST/STEP, such as {example}")
    first, last = map(parse, span.split("..", 1))
    step = seconds(parse_duration(step_text, option))
    if step <= 0 or not 0 <= (last - first) // step < most:
        raise UsageError(f"{option}: {term} must go forward, in at most {most:,} steps")
    return range(first, last + 1, step)


def _initial_time(text: str) -> int:
    time = parse_time(text, "--reserve")
    if not FIRST_YEAR <= time.year <= LAST_YEAR:
        raise UsageError(f"--reserve: {text} is not within the years {FIRST_YEAR} to {LAST_YEAR}")
    return seconds(time)


def _lead_time(value: Any) -> int:
    lead_time = seconds(parse_duration(value, "--expect"))
    if abs(lead_time) > MAX_DURATION_YEARS * _SECONDS_A_YEAR:
        raise UsageError(f"--expect: {value} is more than {MAX_DURATION_YEARS} years")
    return lead_time
