"""Keeps the files and ranges that were downloaded last, so that decoding follows scanning without another request."""

import math
import shutil
import tempfile
import threading
import time
from bisect import bisect_right
from collections import deque
from collections.abc import Hashable, Iterable
from contextlib import suppress

from gpudecode.grib.field import Source, Span
from gpudecode.storage.scratch import ScratchFile
from gpudecode.system import after_fork

SPOOL_BYTES = 1 << 26  # of one temporary file, which holds many copies
SPOOL_COPIES = 4096
SPOOLS = 16  # beyond so many, the oldest is dropped
LARGE_SPOOL_BYTES = 1 << 29
LARGE_SPOOLS = 128  # but they never take more of the disk than they leave free
TRUSTED_FOR = 60.0  # seconds after the server has said that a copy is current


class Copy:
    """Where the bytes of a file lie. They stay there for as long as this lives."""

    __slots__ = ("_confirmed", "spool", "start")

    def __init__(self, spool: ScratchFile, start: int) -> None:
        self.spool = spool
        self.start = start
        self._confirmed = -math.inf

    @property
    def is_confirmed(self) -> bool:
        return time.monotonic() - self._confirmed < TRUSTED_FOR

    def confirm(self) -> None:
        """Note that the server still has this version."""
        self._confirmed = time.monotonic()


class Copies:
    """The most recent copies, within a bound on their bytes and on their number."""

    def __init__(self, *, are_large: bool = False) -> None:
        self._are_large = are_large
        self.clear()

    def clear(self) -> None:
        self._lock = threading.Lock()
        self._by_spool: deque[dict[Hashable, Copy]] = deque()  # the newest first
        self._newest: ScratchFile | None = None

    def get(self, key: Hashable) -> Copy | None:
        with self._lock:
            return next((copies[key] for copies in self._by_spool if key in copies), None)

    def add(self, key: Hashable, content: bytes) -> Copy:
        with self._lock:
            spool = self._newest
            most_bytes = LARGE_SPOOL_BYTES if self._are_large else SPOOL_BYTES
            if spool is None or spool.size >= most_bytes or len(self._by_spool[0]) >= SPOOL_COPIES:
                while self._by_spool and self._is_full():
                    self._by_spool.pop()
                spool = self._newest = ScratchFile()
                self._by_spool.appendleft({})
            copy = Copy(spool, spool.append(content))
            self._by_spool[0][key] = copy
        return copy

    def _is_full(self) -> bool:
        if not self._are_large:
            return len(self._by_spool) >= SPOOLS
        disk = shutil.disk_usage(tempfile.gettempdir())
        return len(self._by_spool) >= LARGE_SPOOLS or disk.free < len(self._by_spool) * LARGE_SPOOL_BYTES


def keep_range(source: Source, start: int, content: bytes) -> None:
    """Keep some whole messages of a remote file, if the disk has room. Their scan has shown them to be sound."""
    with suppress(OSError):
        recent_copies.add((source, Span(start, len(content))), content)
        _kept_ranges.setdefault(source, set()).add(Span(start, len(content)))
        if len(_kept_ranges) > SPOOLS * SPOOL_COPIES:
            _kept_ranges.pop(next(iter(_kept_ranges)), None)


def kept_spans(source: Source, spans: Iterable[Span]) -> dict[Span, memoryview] | None:
    """Some stretches of a file, if all of them are kept."""
    ranges = sorted(_kept_ranges.get(source, ()))
    found = {}
    for span in spans:
        place = bisect_right(ranges, span.offset, key=lambda each: each.offset) - 1
        is_within = place >= 0 and span.end <= ranges[place].end
        copy = recent_copies.get((source, ranges[place])) if is_within else None
        if copy is None:
            return None
        position = copy.start + span.offset - ranges[place].offset
        found[span] = memoryview(copy.spool.read(position, span.length))
    return found


recent_copies = Copies()
large_copies = Copies(are_large=True)  # of the files of a server that is asked as seldom as possible
_kept_ranges: dict[Source, set[Span]] = {}
for _copies in (recent_copies, large_copies):
    after_fork(_copies.clear)  # or both would write to the same temporary file
