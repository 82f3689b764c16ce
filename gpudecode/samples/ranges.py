"""The lead times, runs and members that `gpudecode sample` is given, as single values or as ranges."""

from datetime import datetime, timedelta
from typing import Any

from gpudecode.errors import UsageError
from gpudecode.parsing import (
    MOST_IN_A_RANGE,
    parse_duration,
    parse_number,
    parse_range,
    parse_time,
    split_terms,
    stepped,
)
from gpudecode.samples.schema import Product


def lead_times_in(value: Any, product: Product) -> list[timedelta]:
    """A range without a step of its own, such as `0h..6h`, has those of the product that lie within it."""
    lead_times: list[timedelta] = []
    for term in split_terms(value):
        first, last, step = parse_range(term, "--lead-time", parse_duration)
        if step or first == last:
            lead_times += stepped(first, last, step or product.step, "--lead-time")
        else:
            lead_times += [lead_time for lead_time in product.lead_times if first <= lead_time <= last] or [first]
    return lead_times


def reaches_past_the_end(value: Any, product: Product) -> bool:
    """Whether a range of lead times goes on after the product's last step."""
    ends = (parse_range(term, "--lead-time", parse_duration)[1] for term in split_terms(value))
    return any(end > product.last_step for end in ends)


def init_times_in(value: Any, product: Product) -> list[datetime]:
    """A range without a step of its own has a run as often as the model makes one."""
    ranges = [parse_range(term, "--init-time", parse_time) for term in split_terms(value)]
    if not ranges:
        raise UsageError("--init-time is empty; write it as 2026-07-14T12")
    cycle = product.model.cycle
    return sorted({time for first, last, step in ranges for time in stepped(first, last, step or cycle, "--init-time")})


def members_in(value: Any) -> list[int]:
    members: list[int] = []
    for term in split_terms(value):
        ends = [parse_number(end, "--absent-member") for end in term.split("..", 1)]
        if not all(end.is_integer() and abs(end) < MOST_IN_A_RANGE for end in ends):
            raise UsageError(f"--absent-member: {term!r} is no member; write it as 0, -3 or 1..10")
        members += range(int(min(ends)), int(max(ends)) + 1)
    return members
