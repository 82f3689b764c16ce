"""The lead times, runs and members that `gpudecode sample` is given, as single values or as ranges."""

from collections.abc import Callable, Iterator
from datetime import datetime, timedelta
from typing import Any, TypeVar

from gpudecode.errors import UsageError
from gpudecode.parsing import parse_duration, parse_number, parse_time, split_terms
from gpudecode.samples.schema import Product

T = TypeVar("T", timedelta, datetime)

_MOST_VALUES = 10_000  # in one range


def lead_times_in(value: Any, product: Product) -> list[timedelta]:
    """A range without a step of its own, such as `0h..6h`, has those of the product that lie within it."""
    lead_times: list[timedelta] = []
    for term in split_terms(value):
        first, last, step = _range(term, "--lead-time", parse_duration)
        if step or first == last:
            lead_times += _stepped(first, last, step or product.step, "--lead-time")
        else:
            lead_times += [lead_time for lead_time in product.lead_times if first <= lead_time <= last] or [first]
    return lead_times


def init_times_in(value: Any, product: Product) -> list[datetime]:
    """A range without a step of its own has a run as often as the model makes one."""
    ranges = [_range(term, "--init-time", parse_time) for term in split_terms(value)]
    if not ranges:
        raise UsageError("--init-time is empty; write it as 2026-07-14T12")
    cycle = product.model.cycle
    return sorted(
        {time for first, last, step in ranges for time in _stepped(first, last, step or cycle, "--init-time")}
    )


def members_in(value: Any) -> list[int]:
    members: list[int] = []
    for term in split_terms(value):
        ends = [parse_number(end, "--absent-member") for end in term.split("..", 1)]
        if not all(end.is_integer() and abs(end) < _MOST_VALUES for end in ends):
            raise UsageError(f"--absent-member: {term!r} is no member; write it as 0, -3 or 1..10")
        members += range(int(min(ends)), int(max(ends)) + 1)
    return members


def _range(term: str, option: str, parse: Callable[[str, str], T]) -> tuple[T, T, timedelta | None]:
    """The ends of `FIRST..LAST/STEP` and its step, if it has one. A single value is both ends."""
    span, has_step, step_text = term.partition("/") if ".." in term else (term, "", "")
    ends = [parse(end, option) for end in span.split("..", 1)]
    step = parse_duration(step_text, option) if has_step else None
    if step is not None and step <= timedelta(0):
        raise UsageError(f"{option}: the step of {term} must be longer than 0")
    return min(ends), max(ends), step


def _stepped(first: T, last: T, step: timedelta, option: str) -> Iterator[T]:
    count = (last - first) // step + 1
    if count > _MOST_VALUES:
        raise UsageError(f"{option}: a range may have at most {_MOST_VALUES:,} values, and one has {count:,}")
    return (first + number * step for number in range(count))
