"""Spaces out a process's requests to a host: as far as the user's limits say, and further when the host asks for it."""

import logging
import math
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

from gpudecode.errors import UsageError
from gpudecode.storage import retries
from gpudecode.storage.options import LIMITS, Options
from gpudecode.system import after_fork

T = TypeVar("T")

LONGEST_PAUSE = 600.0  # seconds; a host that asks for more is not waited for
PAUSES = 8  # in a row without one success, after which a host is given up until the last of them ends

_TURNS = 2 * PAUSES  # that one request gets, where others succeed in between
_LONGEST_OWN_PAUSE = 60.0  # seconds, unless the host asks for more
_PAUSE_WORTH_A_WORD = 5.0  # seconds
_WIDEST_SPACING = 2.0  # seconds between two requests, once a pause is over
_RECOVERY = 0.98  # what each success leaves of that spacing


@dataclass(frozen=True)
class Limits:
    """What one process may ask of one host."""

    max_connections: float = math.inf
    requests_per_minute: float = math.inf
    pause_seconds: float = 0  # from the end of one request to the start of the next

    @classmethod
    def parse(cls, options: Options) -> "Limits":
        """The limits among some storage options. Raises UsageError for a value that makes no sense."""
        given = {name: options[name] for name in LIMITS if options.get(name) is not None}
        for name, value in given.items():
            must_be_whole = name == "max_connections"
            is_number = isinstance(value, int if must_be_whole else int | float) and not isinstance(value, bool)
            if not (is_number and (value > 0 or (value == 0 and name == "pause_seconds"))):
                wanted = "a whole number" if must_be_whole else "a number"
                raise UsageError(f"the storage option {name} must be {wanted} above 0, not {value!r}")
        return cls(**given)


class ThrottledError(Exception):
    """A host keeps answering that it gets too many requests. Trying again at once is of no use."""


class _Urgency(threading.local):
    is_urgent = False


_urgency = _Urgency()


@contextmanager
def urgently() -> Iterator[None]:
    """Let this thread's requests go before all others that wait for their turn."""
    _urgency.is_urgent = True
    try:
        yield
    finally:
        _urgency.is_urgent = False


class Pace:
    """Gives the requests of all threads to one host their turns.

    A 429 pauses them all. Afterwards they start some time apart, which grows with each pause and shrinks with
    each success. Without limits and without a 429, no request waits.
    """

    def __init__(self, host: str) -> None:
        self._host = host
        self._changed = threading.Condition()
        self._under_way = 0
        self._urgent_waiting = 0
        self._last_start = -math.inf  # this and the next two are times of the monotonic clock
        self._last_end = -math.inf
        self._pause_end = -math.inf
        self._spacing = 0.0  # seconds
        self._pauses = 0  # ever
        self._pauses_in_a_row = 0
        self._refusal: str | None = None  # why requests fail during this pause, rather than wait for its end

    def send(self, request: Callable[[], T], limits: Limits) -> T:
        """Make a request when its turn comes, and again if it is throttled. Raises ThrottledError in the end."""
        for _ in range(_TURNS):
            pauses_before = self._take_turn(limits)
            try:
                result = request()
            except Exception as error:
                if not retries.is_throttling(error):
                    raise
                status = retries.status_of(error)
                self._slow_down(pauses_before, status, retries.asked_wait(error))
            else:
                self._speed_up(pauses_before)
                return result
            finally:
                self._end_turn()
        raise ThrottledError(_too_many(status, f"tried {_TURNS} times"))

    def _take_turn(self, limits: Limits) -> int:
        """Wait until a request may start. Returns the number of pauses so far."""
        urgent = 1 if _urgency.is_urgent else 0
        with self._changed:
            self._urgent_waiting += urgent
            try:
                while (wait := self._time_to_wait(limits)) > 0:
                    self._changed.wait(min(wait, LONGEST_PAUSE))
            finally:
                if urgent:
                    self._urgent_waiting -= 1
                    self._changed.notify_all()
            self._under_way += 1
            self._last_start = time.monotonic()
            return self._pauses

    def _time_to_wait(self, limits: Limits) -> float:
        """The seconds until this thread's turn, or infinity if that depends on another thread."""
        now = time.monotonic()
        if self._refusal and now < self._pause_end:
            raise ThrottledError(self._refusal)
        yields_to_another = self._urgent_waiting > 0 and not _urgency.is_urgent
        if yields_to_another or self._under_way >= limits.max_connections:
            return math.inf
        spacing = max(self._spacing, 60 / limits.requests_per_minute)
        return max(self._pause_end, self._last_start + spacing, self._last_end + limits.pause_seconds) - now

    def _end_turn(self) -> None:
        with self._changed:
            self._under_way -= 1
            self._last_end = time.monotonic()
            self._changed.notify_all()

    def _speed_up(self, pauses_before: int) -> None:
        with self._changed:
            if pauses_before == self._pauses:  # a request from before the last pause says nothing of the time after
                self._pauses_in_a_row = 0
                self._spacing *= _RECOVERY

    def _slow_down(self, pauses_before: int, status: int | None, asked_wait: float | None) -> None:
        """Begin a pause. Requests that were under way together count as one, but each may lengthen it."""
        with self._changed:
            is_new_pause = pauses_before == self._pauses
            if is_new_pause:
                self._pauses += 1
                self._pauses_in_a_row += 1
                self._spacing = min(max(2 * self._spacing, retries.FIRST_DELAY / 2), _WIDEST_SPACING)
                self._refusal = None
            doublings = min(max(self._pauses_in_a_row - 1, 0), PAUSES)
            own_pause = min(10 * retries.FIRST_DELAY * 2**doublings, _LONGEST_OWN_PAUSE)
            pause = max(asked_wait or 0, own_pause)
            self._pause_end = max(self._pause_end, time.monotonic() + min(pause, LONGEST_PAUSE))
            if pause > LONGEST_PAUSE:
                self._refusal = _too_many(status, f"it asks for a pause of {pause:,.0f} s")
            elif self._pauses_in_a_row >= PAUSES:
                self._refusal = _too_many(status, f"even after {PAUSES - 1} pauses")
            elif is_new_pause and pause >= _PAUSE_WORTH_A_WORD:
                logging.getLogger("gpudecode").warning("%s has too many requests; waiting %.0f s", self._host, pause)


def _too_many(status: int | None, detail: str) -> str:
    advice = "try later, with --storage-option requests_per_minute=N"
    return f"the server answered {status}, that it has too many requests ({detail}); {advice}"


_paces: dict[str, Pace] = {}
after_fork(_paces.clear)  # the parent's requests never end there


def pace_of(host: str) -> Pace:
    """The pace that all threads of this process share for a host."""
    return _paces.get(host) or _paces.setdefault(host, Pace(host))


class Paced:
    """A file system whose requests wait for their turn."""

    _REQUESTS = frozenset(
        {"cat_file", "download", "find", "info", "ls", "makedirs", "mv", "pipe_file", "put_file", "rm_file", "size"}
    )

    def __init__(self, system: Any, pace: Pace, limits: Limits) -> None:
        self._system = system
        self._pace = pace
        self._limits = limits

    def __getattr__(self, name: str) -> Any:
        attribute = getattr(self._system, name)
        if name not in self._REQUESTS:
            return attribute
        return lambda *arguments, **options: self.send(lambda: attribute(*arguments, **options))

    def send(self, request: Callable[[], T]) -> T:
        return self._pace.send(request, self._limits)
