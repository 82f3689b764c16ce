"""Turns SIGINT and SIGTERM into an exception in the main thread, and sees to it that the process then ends.

Python runs a handler only in the main thread, and only while that is awake. A signal that another thread receives, or
that comes just as the main thread begins to wait, does not wake it. So a thread of ours watches for signals too.
"""

import os
import signal
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from types import FrameType

from gpudecode.system import STOP_SIGNALS, WAKE_SIGNAL, wake_main_thread

_WAKE_PAUSE = 0.1  # seconds
_GRACE = 5.0  # seconds to wind down, after which the process just leaves; the ledger allows that at any moment


class Signalled(KeyboardInterrupt):
    """Unwinds a command that SIGINT or SIGTERM has asked to stop. `number` is that of the signal."""

    def __init__(self, number: int) -> None:
        super().__init__()
        self.number = number


def exit_status_of(number: int) -> int:
    """The status of a process that a signal has ended, as shells report it."""
    return 128 + number


@contextmanager
def stopping_on_signals() -> Iterator[None]:
    """Raise Signalled within the block on SIGINT or SIGTERM, and end the process if it outlives the grace period."""
    with ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():  # no other may set handlers
            if WAKE_SIGNAL:
                stack.enter_context(_handling(WAKE_SIGNAL, lambda number, frame: None))
            stack.enter_context(_watching())
            for number in STOP_SIGNALS:
                stack.enter_context(_handling(number, _begin_to_stop))
        yield


@contextmanager
def _handling(number: int, handler: Callable[[int, FrameType | None], None]) -> Iterator[None]:
    earlier = signal.signal(number, handler)
    try:
        yield
    finally:
        signal.signal(number, earlier)


def _begin_to_stop(number: int, frame: FrameType | None) -> None:
    """Unwind the command. A second signal ends the process at once."""
    for stop_signal in STOP_SIGNALS:
        signal.signal(stop_signal, signal.SIG_DFL)
    raise Signalled(number)


@contextmanager
def _watching() -> Iterator[None]:
    """Have Python write the number of each signal into a socket, at whose other end a thread waits."""
    receiver, sender = socket.socketpair()
    with sender:
        sender.setblocking(False)
        threading.Thread(target=_enforce_stop, args=[receiver], name="gpudecode-signals", daemon=True).start()
        earlier = signal.set_wakeup_fd(sender.fileno())
        try:
            yield
        finally:
            signal.set_wakeup_fd(earlier)


def _enforce_stop(receiver: socket.socket) -> None:
    """After a stop signal, wake the main thread until it has run the handler, and leave when the grace period ends."""
    number = _next_stop_signal(receiver)
    if number is None:
        receiver.close()
        return
    deadline = time.monotonic() + _GRACE
    while time.monotonic() < deadline:
        time.sleep(_WAKE_PAUSE)
        if signal.getsignal(number) is _begin_to_stop:
            wake_main_thread()
    os._exit(exit_status_of(number))


def _next_stop_signal(receiver: socket.socket) -> int | None:
    """Wait for a stop signal. Gives None if the socket is closed first."""
    while received := receiver.recv(1):
        if received[0] in STOP_SIGNALS:
            return received[0]
    return None
