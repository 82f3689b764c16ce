"""Settings of a whole process. The command and its own processes take them; the library leaves them to its caller."""

import ctypes
import gc
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # of glibc's mallopt

_is_own_process = False


def tune_process() -> None:
    global _is_own_process
    _is_own_process = True
    # No linear algebra is done here, and OpenBLAS would start a spinning thread a core on import.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Imports and fields make many objects and no garbage.
    gc.set_threshold(100_000)
    # Buffers of a few MiB come and go with every field. Returned to the system, each would be paged in again.
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(_M_MMAP_THRESHOLD, 16 << 20)
        mallopt(_M_TRIM_THRESHOLD, 32 << 20)


@contextmanager
def as_if_absent(*packages: str) -> Iterator[None]:
    """Keep a library from importing optional packages that are slow to load, and that we do not use it with."""
    hidden = [name for name in packages if name not in sys.modules] if _is_own_process else []
    sys.modules.update(dict.fromkeys(hidden))  # type: ignore[arg-type]  # None makes an import fail
    try:
        yield
    finally:
        for name in hidden:
            del sys.modules[name]
