"""How a command ends: errors as one message and a status, signals promptly."""

import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

import typer

from gpudecode.errors import GpudecodeError, UsageError

FAILED, WRONG_USAGE = 1, 2
_GRACE = 5.0  # seconds to wind down, after which the process just leaves; the ledger allows that at any moment


class Signalled(KeyboardInterrupt):
    def __init__(self, number: int) -> None:
        super().__init__()
        self.number = number


@contextmanager
def orderly_ending() -> Iterator[None]:
    def on_signal(number: int, frame: FrameType | None) -> None:
        for each in previous:
            signal.signal(each, signal.SIG_DFL)
        timer = threading.Timer(_GRACE, os._exit, [128 + number])
        timer.daemon = True
        timer.start()
        raise Signalled(number)

    handled = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    previous = {number: signal.signal(number, on_signal) for number in handled}
    try:
        yield
        sys.stdout.flush()
    except GpudecodeError as error:
        _leave(f"error: {error}", WRONG_USAGE if isinstance(error, UsageError) else FAILED)
    except Signalled as stop:
        _leave("stopped; the same command takes up what is left", 128 + stop.number)
    except BrokenPipeError:  # the reader has seen enough, as `head` does
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        raise typer.Exit(128 + signal.SIGPIPE) from None
    except MemoryError:
        _leave("error: out of memory; lower --max-memory or --threads", FAILED)
    except OSError as error:  # of stdout or the temporary folder; sources and outputs have errors of their own
        _leave(f"error: {error.filename or 'cannot write'}: {error.strerror or error}", FAILED)
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


def _leave(message: str, status: int) -> None:
    print(printable(message), file=sys.stderr)
    raise typer.Exit(status)


def printable(text: str) -> str:
    """The text, with what a terminal would obey or choke on spelled out. File names can hold anything."""
    return "".join(c if c.isprintable() or c in "\n\u3000" else c.encode("unicode_escape").decode() for c in text)
