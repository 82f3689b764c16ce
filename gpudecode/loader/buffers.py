"""Memory for batches on the host. Fresh pages cost as much as decoding into them, so used ones go round again."""

import weakref
from collections import deque
from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

_ALIGNMENT = 64  # bytes; JAX copies an array that has less
_MOST_SPARE = 2


class Buffers:
    """Memory comes back only when nothing refers to it: no array, no view of one, and no tensor of a framework."""

    def __init__(self, most_bytes: int) -> None:
        self._bytes = most_bytes
        self._spare: deque[NDArray[np.uint8]] = deque(maxlen=_MOST_SPARE)

    def take(self, shape: tuple[int, ...], dtype: np.dtype[Any]) -> NDArray[Any]:
        try:
            memory = self._spare.pop()
        except IndexError:
            memory = np.empty(self._bytes + _ALIGNMENT, np.uint8)
        # NumPy makes this array the base of all its views, since its own base is no array.
        values = np.frombuffer(memory.data, dtype, prod(shape), offset=-memory.ctypes.data % _ALIGNMENT)
        weakref.finalize(values, self._spare.append, memory).atexit = False
        return values.reshape(shape)
