"""Whole-number arithmetic that Python has no name for."""

from typing import Any

import numpy as np
from numpy.typing import NDArray


def ceil_div(count: int, size: int) -> int:
    """How many parts of `size` it takes to hold `count`."""
    return (count + size - 1) // size


def round_up(count: int, size: int) -> int:
    """The smallest multiple of `size` that is at least `count`."""
    return ceil_div(count, size) * size


def ranges(starts: NDArray[Any], lengths: NDArray[Any]) -> NDArray[Any]:
    """The ranges with these starts and lengths, one after another."""
    offsets = starts - (lengths.cumsum() - lengths)
    joined: NDArray[Any] = np.arange(lengths.sum()) + offsets.repeat(lengths)
    return joined
