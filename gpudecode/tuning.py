"""Settings of a whole process. The command and its own processes take them; the library leaves them to its caller."""

import gc
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from gpudecode.system import reuse_freed_memory

_is_own_process = False


def tune_process() -> None:
    global _is_own_process
    _is_own_process = True
    # No linear algebra is done here, and OpenBLAS would start a spinning thread a core on import.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Imports and fields make many objects and no garbage.
    gc.set_threshold(100_000)
    reuse_freed_memory()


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
