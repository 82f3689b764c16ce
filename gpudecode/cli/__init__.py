"""The command line: Typer commands, thin over the jobs. Each imports what it needs only when it runs."""

import gc
import io
import sys

from gpudecode.tuning import tune_process


def main() -> None:
    tune_process()
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name may not fit the locale's encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    from gpudecode.cli.app import app

    try:
        app(prog_name="gpudecode")
    finally:
        gc.freeze()  # spares a collection at exit
