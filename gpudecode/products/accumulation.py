"""Amounts over a window, from the intervals that a source has.

Times are the nodes of a graph and intervals its edges, to be added when walked forward and subtracted when
walked back. One search then covers totals since the initial time, fixed intervals and buckets alike.
"""

from collections import defaultdict, deque
from collections.abc import Iterable

from gpudecode.grib.standard_names import standard_name_of_amount
from gpudecode.grib.units import amount_of, seconds_in
from gpudecode.grib.variable import ACCUMULATION, Variable
from gpudecode.model.layout import Series
from gpudecode.products.units import UNITS

Interval = tuple[int, int]  # start and end


class Intervals:
    """The intervals that a source has, from which amounts over other windows can be put together."""

    def __init__(self, intervals: Iterable[Interval]) -> None:
        self._neighbours: dict[int, list[int]] = defaultdict(list)
        for start, end in sorted(intervals):
            self._neighbours[start].append(end)
            self._neighbours[end].append(start)

    def shortest_ending_at(self, end: int) -> int | None:
        """The length of the shortest window with this end that the intervals make up, if there is one."""
        starts = sorted((time for time in self._neighbours if time < end), reverse=True)
        return next((end - start for start in starts if self.terms(start, end)), None)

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


def rate_seconds_of(variable: Variable) -> int:
    """As `Series.rate_seconds`, for the windows of a variable. A mean flux of energy or momentum stays a mean."""
    return 0 if variable.accumulated else seconds_in(variable.units)


def as_amount(rate: Variable) -> Variable:
    """What a mean rate becomes over a window."""
    return rate._replace(
        units=amount_of(rate.units, "rate") or "",
        standard_name=standard_name_of_amount(rate.standard_name),
        cell_methods="lead_time: sum",
        accumulated=True,
        processes=(ACCUMULATION,),
    )


def is_per_second(series: Series) -> bool:
    """Whether --units divides the amounts of a series by the lengths of their intervals."""
    return bool(series.units) and UNITS[series.units].is_per_second


def weights_for(series: Series, lengths: list[int], window: int) -> tuple[float, ...]:
    """The factor of each term of a window, given the terms' lengths in seconds. Empty if they are just summed."""
    if series.rate_seconds:
        weights = [length / series.rate_seconds for length in lengths]
    elif series.is_averaged and len(lengths) > 1:
        weights = [length / window for length in lengths]
    else:
        weights = []
    if is_per_second(series):
        weights = [weight / window for weight in weights or [1] * len(lengths)]
    return tuple(weights)
