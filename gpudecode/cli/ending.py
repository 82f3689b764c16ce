"""How a command ends: an error or a signal becomes one message and an exit status."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager

import typer

from gpudecode.cli.signals import Signalled, exit_status_of, stopping_on_signals
from gpudecode.errors import DeviceError, GpudecodeError, UsageError, printable
from gpudecode.system import is_broken_pipe

# Exit statuses.
FAILED = 1
WRONG_USAGE = 2
_BROKEN_PIPE = exit_status_of(13)  # SIGPIPE


@contextmanager
def orderly_ending() -> Iterator[None]:
    """Turn an error or a signal within the block into one message and an exit status."""
    try:
        with stopping_on_signals():
            yield
            sys.stdout.flush()
    except DeviceError as error:
        _leave(f"error: {error}", FAILED)
    except GpudecodeError as error:
        _leave(f"error: {error}", WRONG_USAGE if isinstance(error, UsageError) else FAILED)
    except Signalled as stop:
        _leave("stopped; the same command takes up what is left", exit_status_of(stop.number))
    except MemoryError:
        _leave("error: out of memory; lower --max-memory or --threads", FAILED)
    except OSError as error:  # of stdout or the temporary folder; sources and outputs have errors of their own
        if is_broken_pipe(error):  # the reader has seen enough, as `head` does
            # Python flushes stdout once more as it exits, which must not fail again.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            raise typer.Exit(_BROKEN_PIPE) from None
        _leave(printable(f"error: {error.filename or 'cannot write'}: {error.strerror or error}"), FAILED)


def _leave(message: str, status: int) -> None:
    print(message, file=sys.stderr)
    raise typer.Exit(status)
