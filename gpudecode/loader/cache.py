"""Holds packed steps within a number of bytes, and lets go of those that were used longest ago."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from gpudecode.loader.steps import PackedStep


@dataclass
class _Entry:
    size: int = 0  # what is expected, until the step is there
    step: PackedStep | None = None
    users: int = 0
    fetching: threading.Lock = field(default_factory=threading.Lock)


class StepCache:
    """Room is made before a step is fetched. Only steps that are in use at that moment can exceed the limit."""

    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._size = 0
        self._entries: OrderedDict[int, _Entry] = OrderedDict()
        self._lock = threading.Lock()

    @contextmanager
    def using(self, key: int, expected_size: int, fetch: Callable[[int], PackedStep]) -> Iterator[PackedStep]:
        """A step, which one thread fetches however many ask for it."""
        with self._lock:
            entry = self._entries.get(key) or self._entries.setdefault(key, _Entry())
            self._entries.move_to_end(key)
            entry.users += 1
        try:
            with entry.fetching:
                if entry.step is None:
                    self._resize(entry, expected_size)
                    entry.step = fetch(key)
                    self._resize(entry, entry.step.size)
            yield entry.step
        finally:
            with self._lock:
                entry.users -= 1

    def get(self, key: int, expected_size: int, fetch: Callable[[int], PackedStep]) -> PackedStep:
        """As `using`, but the cache may let go of the step while the caller still holds it."""
        with self.using(key, expected_size, fetch) as step:
            return step

    def cached(self, keys: Iterable[int]) -> dict[int, PackedStep]:
        """As `get`, for those of some steps that need no fetch."""
        found = {}
        with self._lock:
            for key in keys:
                entry = self._entries.get(key)
                if entry and entry.step:
                    self._entries.move_to_end(key)
                    found[key] = entry.step
        return found

    def _resize(self, entry: _Entry, size: int) -> None:
        with self._lock:
            self._size += size - entry.size
            entry.size = size
            while self._size > self._limit:
                oldest = next((key for key, other in self._entries.items() if not other.users), None)
                if oldest is None:
                    return
                self._size -= self._entries.pop(oldest).size
