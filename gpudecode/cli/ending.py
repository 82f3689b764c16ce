"""How a command ends: errors as one message and a status, signals promptly."""

import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

import typer

from gpudecode.errors import DeviceError, GpudecodeError, UsageError, printable

# Exit statuses.
FAILED = 1
WRONG_USAGE = 2
_SIGNALLED = 128  # plus the number of the signal, as shells report it

_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_GRACE = 5.0  # seconds to wind down, after which the process just leaves; the ledger allows that at any moment


class Signalled(KeyboardInterrupt):
    """Unwinds a command that SIGINT or SIGTERM has asked to stop. `number` is that of the signal."""

    def __init__(self, number: int) -> None:
        super().__init__()
        self.number = number


@contextmanager
def orderly_ending() -> Iterator[None]:
    """Turn an error or a signal within the block into one message and an exit status."""
    previous_handlers = {}
    if threading.current_thread() is threading.main_thread():  # no other may set handlers
        for number in _STOP_SIGNALS:
            previous_handlers[number] = signal.signal(number, _on_signal)
    try:
        yield
        sys.stdout.flush()
    except DeviceError as error:
        _leave(f"error: {error}", FAILED)
    except GpudecodeError as error:
        _leave(f"error: {error}", WRONG_USAGE if isinstance(error, UsageError) else FAILED)
    except Signalled as stop:
        _leave("stopped; the same command takes up what is left", _SIGNALLED + stop.number)
    except BrokenPipeError:  # the reader has seen enough, as `head` does
        # Python flushes stdout once more as it exits, which must not fail again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        raise typer.Exit(_SIGNALLED + signal.SIGPIPE) from None
    except MemoryError:
        _leave("error: out of memory; lower --max-memory or --threads", FAILED)
    except OSError as error:  # of stdout or the temporary folder; sources and outputs have errors of their own
        _leave(printable(f"error: {error.filename or 'cannot write'}: {error.strerror or error}"), FAILED)
    finally:
        for number, handler in previous_handlers.items():
            signal.signal(number, handler)


def _on_signal(number: int, frame: FrameType | None) -> None:
    """Begin to wind down. A second signal, or the end of the grace period, ends the process at once."""
    for stop_signal in _STOP_SIGNALS:
        signal.signal(stop_signal, signal.SIG_DFL)
    timer = threading.Timer(_GRACE, os._exit, [_SIGNALLED + number])
    timer.daemon = True
    timer.start()
    raise Signalled(number)


def _leave(message: str, status: int) -> None:
    print(message, file=sys.stderr)
    raise typer.Exit(status)
