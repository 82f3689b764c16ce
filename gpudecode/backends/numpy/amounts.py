"""Sums and differences of decoded fields, as a `FieldSum` defines them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray


def combine(
    added: Sequence[NDArray[np.floating]], subtracted: Sequence[NDArray[np.floating]], tolerance: Any
) -> NDArray[np.float32]:
    """Add and subtract amounts. A result from -tolerance up to 0 is an effect of packing, and becomes 0."""
    total = np.zeros(added[0].shape)
    for values in added:
        total += values
    for values in subtracted:
        total -= values
    amounts = total.astype(np.float32)
    amounts[(amounts <= 0) & (amounts >= -np.asarray(tolerance, np.float64))] = 0
    return amounts
