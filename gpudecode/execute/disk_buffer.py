"""A buffer that is too large for memory, such as that of a field of the 250 m radar."""

import mmap
import tempfile
import threading
import time
import weakref
from typing import cast

import numpy as np

from gpudecode.statistics import Values
from gpudecode.system import hand_back

_PAUSE = 0.005  # seconds, in which a few cores touch some tens of MiB


def disk_buffer(shape: tuple[int, ...]) -> Values:
    """Pages that have been touched count as the process's memory, so a thread keeps handing them back to the file."""
    with tempfile.TemporaryFile() as file:
        values = np.memmap(file, np.float32, "w+", shape=shape)
    pages = weakref.ref(cast(mmap.mmap, values.base))
    threading.Thread(target=_keep_handing_back, args=(pages,), name="gpudecode-pages", daemon=True).start()
    return values


def _keep_handing_back(reference: "weakref.ref[mmap.mmap]") -> None:
    while (pages := reference()) is not None:
        hand_back(pages)
        del pages
        time.sleep(_PAUSE)
