"""Ensemble statistics as JMA defines them: every member weighs the same, the control included.

`summarise` is the definition, which the C and CUDA kernels follow.
"""

from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Values = NDArray[np.float32]


class Kind(IntEnum):
    """What is taken over the members that have a value at a point. The kernels use the same numbers."""

    COUNT = 0
    MEAN = 1
    SPREAD = 2  # standard deviation with divisor N
    MIN = 3
    MAX = 4
    PERCENTILE = 5  # linear between the sorted members; the parameter runs from 0 to 100
    GE = 6  # share of members at or above the parameter, compared as float32
    GT = 7
    LE = 8
    LT = 9


class Statistic(NamedTuple):
    kind: Kind
    parameter: float = 0.0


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
