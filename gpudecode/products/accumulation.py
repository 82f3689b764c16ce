"""Amounts over a window, from the intervals that a source has.

Times are the nodes of a graph and intervals its edges, to be added when walked forward and subtracted when
walked back. One search then covers totals since the initial time, fixed intervals and buckets alike.
"""

from collections import defaultdict, deque
from collections.abc import Iterable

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
