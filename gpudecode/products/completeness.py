"""Which run's forecast of a valid time counts: the most complete one, and of those the newest.

So the start of a run, which has no rain yet, does not take the place of an earlier run's forecast that has. Nor does
a run of which only some levels or members have arrived. A few absent members are no reason to pass a run over.
"""

from collections.abc import Collection


def completeness(shares: Collection[float]) -> tuple[int, int]:
    """A rank, given the share of its members that a forecast has of each variable and level; 1 without members."""
    return sum(share > 0.5 for share in shares), sum(share > 0 for share in shares)
