"""Finds the runs that are absent from an otherwise even series."""

from collections import Counter
from collections.abc import Collection
from itertools import pairwise

_DAY = 86400
_MOST_CANDIDATES = 1_000_000


def absent_runs(runs: Collection[int], dropped: Collection[int]) -> list[int]:
    """The initial times between the first run and the last that the rhythm of the runs calls for, and that are absent.

    A series is even if most runs follow one another at its shortest interval, and the others at multiples of that.
    A time of day that never has a run, day after day, is no part of the series.
    """
    if not runs:
        return []
    first, last = min(runs), max(runs)
    series = sorted({*runs, *(run for run in dropped if first < run < last)})
    intervals = [later - earlier for earlier, later in pairwise(series)]
    rhythm = min(intervals, default=0)
    if 2 * intervals.count(rhythm) <= len(intervals) or any(interval % rhythm for interval in intervals):
        return []

    candidates = range(first, last, rhythm)[:_MOST_CANDIDATES]
    absent = sorted(set(candidates).difference(series))
    usual_times = {run % _DAY for run in series}
    days_absent = Counter(run % _DAY for run in absent)
    return [run for run in absent if run % _DAY in usual_times or days_absent[run % _DAY] == 1]
