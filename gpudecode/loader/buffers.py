"""The memory of batches and of cached fields on the host."""

import weakref
from collections import deque
from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpudecode.backends.protocol import Bytes, Packed, packed_bytes
from gpudecode.system import own_pages

_ALIGNMENT = 64  # bytes; JAX copies an array that has less
_MOST_SPARE = 2
_LEAST_FOR_OWN_PAGES = 1 << 18  # bytes


class Buffers:
    """Memory for batches. Fresh pages cost as much as decoding into them, so used ones go round again.

    They do so only when nothing refers to them: no array, no view of one, and no tensor of a framework.
    """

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


def in_own_pages(fields: list[Packed]) -> list[Packed]:
    """Copies of some fields in memory that goes back to the system with them.

    What one thread reads and another evicts would stay in the allocator's pool of the first, beyond the cache's size.
    """
    size = packed_bytes(fields)
    if size < _LEAST_FOR_OWN_PAGES:
        return fields
    free = memoryview(own_pages(size))

    def copied(content: Bytes) -> memoryview:
        nonlocal free
        copy = free[: len(content)]
        free = free[len(content) :]
        np.frombuffer(copy, np.uint8)[:] = np.frombuffer(content, np.uint8)  # NumPy copies without the GIL
        return copy

    shared = {id(field.bitmap): field.bitmap for field in fields if field.bitmap is not None}
    bitmaps = {key: copied(bitmap) for key, bitmap in shared.items()}
    return [Packed(field.packing, copied(field.data), bitmaps.get(id(field.bitmap))) for field in fields]
