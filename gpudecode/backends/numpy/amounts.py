"""Sums and differences of decoded fields, as a `FieldSum` defines them. The arrays may be CuPy's."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray


def combine(
    added: Sequence[NDArray[np.floating]], subtracted: Sequence[NDArray[np.floating]], tolerance: Any
) -> NDArray[np.float32]:
    """Add and subtract amounts. A result from -tolerance up to 0 is an effect of packing, and becomes 0."""
    total = added[0].astype(np.float64)
    for values in added[1:]:
        total += values
    for values in subtracted:
        total -= values
    amounts = total.astype(np.float32)
    return np.where((amounts <= 0) & (amounts >= np.negative(tolerance, dtype=np.float64)), np.float32(0), amounts)
