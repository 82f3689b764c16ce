"""Which run's forecast of a valid time counts, and where the series of those has holes.

The most complete one counts, and of those the newest. So the start of a run, which has no rain yet, does not take the
place of an earlier run's forecast that has. Nor does a run of which only some levels or members have arrived. A few
absent members are no reason to pass a run over.
"""

from bisect import bisect_left
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from datetime import timedelta
from itertools import accumulate, pairwise


def completeness(shares: Collection[float]) -> tuple[int, int]:
    """A rank, given the share of its members that a forecast has of each variable and level; 1 without members."""
    return sum(share > 0.5 for share in shares), sum(share > 0 for share in shares)


def holes_in(
    series: Mapping[int, int], lead_times: Iterable[int], is_chosen: Callable[[timedelta], bool]
) -> Iterator[tuple[int, int]]:
    """The valid times before and after each stretch that a series skips.

    `series` gives the lead time that is taken for each valid time, and `lead_times` are the steps of all runs.
    `is_chosen` tells whether the user wants a lead time.
    """
    axis = sorted(set(lead_times))
    steps = list(_usual_steps(axis, is_chosen))
    if not steps:
        return

    def usual_step(lead_time: int) -> int:
        return steps[min(bisect_left(axis, lead_time), len(steps) - 1)]

    for before, after in pairwise(sorted(series)):
        if after - before > max(usual_step(series[before]), usual_step(series[after])):
            yield before, after


def _usual_steps(axis: list[int], is_chosen: Callable[[timedelta], bool]) -> Iterator[int]:
    """How far it would be from each lead time to the next, if no file were missing.

    A model's steps only lengthen with the lead time. So one that is longer than a later one has passed over a file,
    unless the user has left that out.
    """
    steps = [later - earlier for earlier, later in pairwise(axis)]
    shortest_from = list(accumulate(reversed(steps), min))[::-1]
    for (earlier, later), shortest in zip(pairwise(axis), shortest_from, strict=True):
        passed_over = (timedelta(seconds=lead_time) for lead_time in range(earlier + shortest, later, shortest))
        yield shortest if any(map(is_chosen, passed_over)) else later - earlier
