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
    EQ = 10
    MODE = 11  # the most frequent value; of several, the least


KINDS_IN_KERNELS = tuple(kind for kind in Kind if kind <= Kind.LT)  # NumPy takes the others


class Statistic(NamedTuple):
    """One statistic to take over the members, such as the 90th percentile."""

    kind: Kind
    parameter: float = 0.0  # the percentile or the threshold, for the kinds that have one


COMPARISONS = {
    Kind.GE: np.greater_equal,
    Kind.GT: np.greater,
    Kind.LE: np.less_equal,
    Kind.LT: np.less,
    Kind.EQ: np.equal,
}
_BLOCK = 1 << 13  # points at a time, so that the float64 temporaries stay in cache


def summarise(members: Values, statistics: Sequence[Statistic]) -> Values:
    """Take statistics over an array of (members, points), and return one of (statistics, points).

    NaN marks a member that has no value at a point. Where no member has one, every statistic is NaN.
    """
    out = np.empty((len(statistics), members.shape[1]), np.float32)
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        for start in range(0, members.shape[1], _BLOCK):
            points = slice(start, start + _BLOCK)
            block = members[:, points]
            count = np.count_nonzero(~np.isnan(block), axis=0)
            for row, statistic in zip(out, statistics, strict=True):
                row[points] = np.where(count, _statistic(block, count, statistic), np.nan)
    return out


def agree(actual: Values, expected: Values) -> bool:
    """Whether two results are the same but for the last place, as the order of a sum is not defined."""
    are_near = np.nextafter(actual, expected) == expected
    return bool((are_near | np.isnan(actual) & np.isnan(expected)).all())


def _statistic(members: Values, count: NDArray[np.intp], statistic: Statistic) -> NDArray[np.generic]:
    """One statistic at each point, given how many members have a value there."""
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
            result = _percentile(members, count, statistic.parameter)
        case Kind.MODE:
            result = _mode(members)[0]
        case kind:
            compare = COMPARISONS[kind]
            threshold = np.float32(statistic.parameter)
            result = np.count_nonzero(compare(members, threshold), axis=0) / count
    return result


def _percentile(members: Values, count: NDArray[np.intp], percent: float) -> NDArray[np.float64]:
    ordered = np.sort(members, axis=0).astype(np.float64)  # NaN sorts last
    rank = np.maximum(count - 1, 0) * (percent / 100)
    points = np.arange(count.size)
    below = ordered[np.floor(rank).astype(np.intp), points]
    above = ordered[np.ceil(rank).astype(np.intp), points]
    result: NDArray[np.float64] = below + (above - below) * (rank - np.floor(rank))
    return result


def _mode(members: Values) -> Values:
    ordered = np.sort(members, axis=0)  # NaN sorts last, and equals nothing
    repeats = np.zeros(ordered.shape, np.int32)
    for row in range(1, len(ordered)):
        repeats[row] = np.where(ordered[row] == ordered[row - 1], repeats[row - 1] + 1, 0)
    return np.take_along_axis(ordered, repeats.argmax(axis=0, keepdims=True), axis=0)
