"""Keeps the small files that were downloaded last, so that decoding follows scanning without another request."""

import math
import os
import tempfile
import threading
import time
import weakref
from collections import deque
from collections.abc import Hashable
from typing import IO

SPOOL_BYTES = 1 << 26  # of one temporary file, which holds many copies
SPOOL_COPIES = 4096
SPOOLS = 16  # beyond so many, the oldest is dropped
TRUSTED_FOR = 60.0  # seconds after the server has said that a copy is current


class Copy:
    """Where the bytes of a file lie. They stay there for as long as this lives."""

    __slots__ = ("_confirmed", "_spool", "start")

    def __init__(self, spool: "_Spool", start: int) -> None:
        self._spool = spool
        self.start = start
        self._confirmed = -math.inf

    @property
    def file(self) -> IO[bytes]:
        return self._spool.file

    @property
    def is_confirmed(self) -> bool:
        return time.monotonic() - self._confirmed < TRUSTED_FOR

    def confirm(self) -> None:
        """Note that the server still has this version."""
        self._confirmed = time.monotonic()


class _Spool:
    """A temporary file. It has no name, so that no crash can leave it behind, and closes with its last copy."""

    def __init__(self) -> None:
        self.file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self.file.close)


class Copies:
    """The most recent copies, within a bound on their bytes and on their number."""

    def __init__(self) -> None:
        self.clear()

    def clear(self) -> None:
        self._lock = threading.Lock()
        self._by_spool: deque[dict[Hashable, Copy]] = deque(maxlen=SPOOLS)  # the newest first
        self._newest: _Spool | None = None

    def get(self, key: Hashable) -> Copy | None:
        with self._lock:
            return next((copies[key] for copies in self._by_spool if key in copies), None)

    def add(self, key: Hashable, content: bytes) -> Copy:
        with self._lock:
            spool = self._newest
            if spool is None or spool.file.tell() >= SPOOL_BYTES or len(self._by_spool[0]) >= SPOOL_COPIES:
                spool = self._newest = _Spool()
                self._by_spool.appendleft({})
            copy = Copy(spool, spool.file.tell())
            spool.file.write(content)
            spool.file.flush()
            self._by_spool[0][key] = copy
        return copy


recent_copies = Copies()
os.register_at_fork(after_in_child=recent_copies.clear)  # or both would write to the same temporary file
