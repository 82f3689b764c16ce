"""Ensemble statistics as plain data, shared by the NumPy definitions and the kernels that follow them."""

from enum import IntEnum
from typing import NamedTuple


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
