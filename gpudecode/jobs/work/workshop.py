"""What the tasks of one process share: a back end, threads, memory, and the signal to stop."""

import tempfile
import threading
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from math import prod
from typing import TypeVar, cast

import numpy as np

from gpudecode.backends.choice import open_backend
from gpudecode.jobs.report import Observer
from gpudecode.jobs.request.conversion import Conversion
from gpudecode.jobs.request.options import Resources
from gpudecode.parallel import map_ahead
from gpudecode.statistics import Values

T = TypeVar("T")
R = TypeVar("R")


class StoppedError(Exception):
    """The job is ending, so a task gives up. It publishes nothing, and stays pending."""


class Workshop:
    def __init__(self, conversion: Conversion, resources: Resources, *, uploads: bool = False) -> None:
        self.conversion, self.resources, self.uploads = conversion, resources, uploads
        self.backend, self._warning = open_backend(resources.backend, resources.device)
        self.stop = threading.Event()
        self.progress: Callable[[int], None] = lambda weight: None
        self._pool = ThreadPoolExecutor(resources.threads, "gpudecode")
        self._cores = threading.Semaphore(resources.threads)
        self._memory = threading.Condition()
        self._free = resources.task_memory
        self._spare: list[Values] = []

    def report_to(self, observer: Observer) -> None:
        self.progress, observer.report.backend = observer.advance, self.backend.name
        if self._warning:
            observer.notice(self._warning)

    def close(self) -> None:
        self.stop.set()
        self._pool.shutdown(cancel_futures=True)
        self._spare.clear()

    def map(self, function: Callable[[T], R], items: Iterable[T], ahead: int) -> Generator[R, None, None]:
        """Work for the cores, in order."""

        def on_core(item: T) -> R:
            with self.core():
                return function(item)

        yield from map_ahead(self._pool, on_core, items, ahead)

    @contextmanager
    def core(self) -> Iterator[None]:
        """At most `threads` threads compute at a time, however many wait for a store."""
        with self._cores:
            if self.stop.is_set():
                raise StoppedError
            yield

    @contextmanager
    def reserve(self, size: int) -> Iterator[None]:
        """Wait until so many bytes are free. A task that needs more than there is runs alone."""
        size = min(size, self.resources.task_memory)
        with self._memory:
            self._memory.wait_for(lambda: self._free >= size)
            self._free -= size
        try:
            yield
        finally:
            with self._memory:
                self._free += size
                self._memory.notify_all()

    def take_buffer(self, shape: tuple[int, ...]) -> Values:
        """Used buffers go out first, since a fresh one costs a page fault for every page."""
        size = prod(shape)
        if 4 * size > self.resources.task_memory // 2:  # a huge grid, or hundreds of columns, waits on disk
            with tempfile.TemporaryFile() as file:
                return np.memmap(file, np.float32, "w+", shape=shape)
        with self._memory:
            spare = self._spare.pop() if self._spare else None
        if spare is None or not size <= spare.size <= 2 * size:
            spare = np.empty(size, np.float32)
        return spare[:size].reshape(shape)

    def give_back(self, buffer: Values) -> None:
        if not isinstance(buffer, np.memmap):
            with self._memory:
                self._spare.append(cast(Values, buffer.base))
