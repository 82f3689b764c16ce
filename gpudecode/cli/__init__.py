"""The command line: Typer commands, thin over the jobs. Each imports what it needs only when it runs."""

import io
import os
import sys


def main() -> None:
    # No linear algebra is done here, and OpenBLAS would start a spinning thread a core on import.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name may not fit the locale's encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    from gpudecode.cli.app import app

    app(prog_name="gpudecode")
