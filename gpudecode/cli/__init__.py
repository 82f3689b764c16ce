"""The command line: Typer commands, thin over the jobs. Each imports what it needs only when it runs."""

import gc
import io
import os
import sys


def main() -> None:
    # No linear algebra is done here, and OpenBLAS would start a spinning thread a core on import.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name may not fit the locale's encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    # Imports and fields make many objects and no garbage, so the collector is seldom run, and not at exit.
    gc.set_threshold(100_000)
    from gpudecode.cli.app import app

    try:
        app(prog_name="gpudecode")
    finally:
        gc.freeze()
