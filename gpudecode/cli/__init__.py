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

    # Typer takes a few milliseconds to build each command, so it gets only the one that is named.
    by_name = {getattr(command.callback, "__name__", ""): command for command in app.registered_commands}
    if len(sys.argv) > 1 and sys.argv[1] in by_name:
        app.registered_commands = [by_name[sys.argv[1]]]
    try:
        app(prog_name="gpudecode", windows_expand_args=False)  # or Typer would take --variable wind_* for file names
    finally:
        gc.freeze()  # spares a collection at exit
