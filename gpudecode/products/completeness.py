"""Which run's forecast of a valid time counts, and where the series of those has holes.

The most complete one counts, and of those the newest. So the start of a run, which has no rain yet, does not take the
place of an earlier run's forecast that has. Nor does a run of which only some levels or members have arrived. A few
absent members are no reason to pass a run over.
"""

from bisect import bisect_left
from collections.abc import Collection, Iterable, Iterator, Mapping
from itertools import accumulate, pairwise


def completeness(shares: Collection[float]) -> tuple[int, int]:
    """A rank, given the share of its members that a forecast has of each variable and level; 1 without members."""
    return sum(share > 0.5 for share in shares), sum(share > 0 for share in shares)


def holes_in(series: Mapping[int, int], lead_times: Iterable[int]) -> Iterator[tuple[int, int]]:
    """The valid times before and after each stretch that a series skips.

    `series` gives the lead time that is taken for each valid time, and `lead_times` are the steps of all runs.
    A model's steps only lengthen with the lead time. So one that is longer than a later one has passed over a file.
    """
    axis = sorted(set(lead_times))
    steps = [later - earlier for earlier, later in pairwise(axis)]
    if not steps:
        return
    shortest_from = list(accumulate(reversed(steps), min))[::-1]

    def usual_step(lead_time: int) -> int:
        return shortest_from[min(bisect_left(axis, lead_time), len(steps) - 1)]

    for before, after in pairwise(sorted(series)):
        if after - before > max(usual_step(series[before]), usual_step(series[after])):
            yield before, after
