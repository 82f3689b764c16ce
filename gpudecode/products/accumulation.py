"""Amounts over a window, from the intervals that a source has.

Times are the nodes of a graph and intervals its edges, to be added when walked forward and subtracted when
walked back. One search then covers totals since the initial time, fixed intervals and buckets alike.
"""

from collections import defaultdict, deque
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

Interval = tuple[int, int]  # start and end


class Intervals:
    """The intervals that a source has, from which amounts over other windows can be put together."""

    def __init__(self, intervals: Iterable[Interval]) -> None:
        self._neighbours: dict[int, list[int]] = defaultdict(list)
        for start, end in sorted(intervals):
            self._neighbours[start].append(end)
            self._neighbours[end].append(start)

    def terms(self, start: int, end: int) -> tuple[list[Interval], list[Interval]] | None:
        """The fewest intervals to add and to subtract for the amount from start to end, if there are any."""
        came_from = {start: start}
        queue = deque([start])
        while queue and end not in came_from:
            time = queue.popleft()
            for neighbour in self._neighbours.get(time, ()):
                if neighbour not in came_from:
                    came_from[neighbour] = time
                    queue.append(neighbour)
        if end not in came_from:
            return None
        added = []
        subtracted = []
        time = end
        while time != start:
            origin = came_from[time]
            if origin < time:
                added.append((origin, time))
            else:
                subtracted.append((time, origin))
            time = origin
        return sorted(added), sorted(subtracted)


def combine(
    added: Sequence[NDArray[np.float32]], subtracted: Sequence[NDArray[np.float32]], tolerance: float
) -> NDArray[np.float32]:
    """Add and subtract amounts. A result from -tolerance up to 0 is an effect of packing, and becomes 0.

    It gives the bits that a back end gives for a `Member`.
    """
    total = np.zeros(added[0].shape)
    for values in added:
        total += values
    for values in subtracted:
        total -= values
    amounts = total.astype(np.float32)
    amounts[(amounts <= 0) & (amounts >= np.float64(-tolerance))] = 0
    return amounts
