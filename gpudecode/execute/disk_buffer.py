"""A buffer that is too large for memory, such as that of a field of the 250 m radar."""

import mmap
import tempfile
import threading
import time
import weakref
from math import prod

import numpy as np

from gpudecode.model.layout import VALUE_BYTES
from gpudecode.statistics import Values

_PAUSE = 0.005  # seconds, in which a few cores touch some tens of MiB


def disk_buffer(shape: tuple[int, ...]) -> Values:
    """Pages that have been touched count as the process's memory, so a thread keeps handing them back to the file."""
    with tempfile.TemporaryFile() as file:
        file.truncate(VALUE_BYTES * prod(shape))
        pages = mmap.mmap(file.fileno(), 0)
    if hasattr(mmap, "MADV_DONTNEED"):
        threading.Thread(target=_hand_back, args=(weakref.ref(pages),), name="gpudecode-pages", daemon=True).start()
    return np.ndarray(shape, np.float32, pages)


def _hand_back(reference: "weakref.ref[mmap.mmap]") -> None:
    while (pages := reference()) is not None:
        pages.madvise(mmap.MADV_DONTNEED)
        del pages
        time.sleep(_PAUSE)
