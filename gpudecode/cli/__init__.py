"""The command line: Typer commands, thin over the jobs. Each imports what it needs only when it runs."""

import ctypes
import gc
import io
import os
import sys

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # of glibc's mallopt


def main() -> None:
    tune_process()
    from gpudecode.cli.app import app

    try:
        app(prog_name="gpudecode")
    finally:
        gc.freeze()  # spares a collection at exit


def tune_process() -> None:
    """Settings of the whole process, which the library leaves to its caller."""
    # No linear algebra is done here, and OpenBLAS would start a spinning thread a core on import.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Imports and fields make many objects and no garbage.
    gc.set_threshold(100_000)
    # Buffers of a few MiB come and go with every field. Returned to the system, each would be paged in again.
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(_M_MMAP_THRESHOLD, 16 << 20)
        mallopt(_M_TRIM_THRESHOLD, 32 << 20)
    # A name may not fit the locale's encoding.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
