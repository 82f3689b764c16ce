"""Ensemble statistics as JMA defines them: every member weighs the same, the control included."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from gpudecode.statistics import Kind, Statistic

Values = NDArray[np.float32]

_COMPARISONS = {Kind.GE: np.greater_equal, Kind.GT: np.greater, Kind.LE: np.less_equal, Kind.LT: np.less}
_BLOCK = 1 << 13  # points at a time, so that the float64 temporaries stay in cache


def summarise(members: Values, statistics: Sequence[Statistic]) -> Values:
    """Statistics over the first axis of (members, points). NaN is an absent member; with none, all is NaN."""
    out = np.empty((len(statistics), members.shape[1]), np.float32)
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        for start in range(0, members.shape[1], _BLOCK):
            block = members[:, start : start + _BLOCK]
            count = np.count_nonzero(~np.isnan(block), axis=0)
            for row, statistic in zip(out, statistics, strict=True):
                row[start : start + _BLOCK] = np.where(count, _statistic(block, count, statistic), np.nan)
    return out


def _statistic(members: Values, count: NDArray[np.intp], statistic: Statistic) -> NDArray[np.generic]:
    result: NDArray[np.generic]
    match statistic.kind:
        case Kind.COUNT:
            result = count
        case Kind.MEAN:
            result = np.nansum(members, axis=0, dtype=np.float64) / count
        case Kind.SPREAD:
            # Two passes in float64: sea-level pressure varies in its sixth digit.
            mean = np.nansum(members, axis=0, dtype=np.float64) / count
            result = np.sqrt(np.nansum((members - mean) ** 2, axis=0) / count)
        case Kind.MIN:
            result = np.fmin.reduce(members, axis=0)
        case Kind.MAX:
            result = np.fmax.reduce(members, axis=0)
        case Kind.PERCENTILE:
            ordered = np.sort(members, axis=0).astype(np.float64)  # NaN sorts last
            rank = np.maximum(count - 1, 0) * (statistic.parameter / 100)
            points = np.arange(count.size)
            below = ordered[np.floor(rank).astype(np.intp), points]
            above = ordered[np.ceil(rank).astype(np.intp), points]
            result = below + (above - below) * (rank - np.floor(rank))
        case kind:
            result = np.count_nonzero(_COMPARISONS[kind](members, np.float32(statistic.parameter)), 0) / count
    return result
