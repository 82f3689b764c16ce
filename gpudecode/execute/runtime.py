"""What the tasks of one process share: a back end, a GPU, threads, memory, and the signal to stop."""

import threading
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from math import prod
from typing import TypeVar, cast

import numpy as np

from gpudecode.backends.choice import open_backend
from gpudecode.execute.disk_buffer import disk_buffer
from gpudecode.execute.gpu_choice import GpuChoice
from gpudecode.model.layout import VALUE_BYTES
from gpudecode.parallel import map_ahead
from gpudecode.report import Observer
from gpudecode.request.conversion import Conversion
from gpudecode.request.resources import Resources
from gpudecode.statistics import Values

T = TypeVar("T")
R = TypeVar("R")


class StoppedError(Exception):
    """The job is ending, so a task gives up. It publishes nothing, and stays pending."""


class Runtime:
    """Lends the back end, the cores and the memory of one process to its tasks, within --threads and --max-memory."""

    def __init__(
        self,
        conversion: Conversion,
        resources: Resources,
        *,
        uploads: bool = False,
        gpus: GpuChoice | None = None,
    ) -> None:
        self.conversion = conversion
        self.resources = resources
        self.uploads = uploads  # a remote object is held in memory while it is sent
        self._owns_gpus = gpus is None
        self.gpus = gpus or GpuChoice(resources, conversion.sink)
        # This one runs on the host, where there is work even with a GPU.
        self.backend, self._backend_warning = open_backend("auto" if self.gpus.is_demanded else resources.backend)
        self.stop = threading.Event()
        self.progress: Callable[[int], None] = lambda weight: None
        self._pool = ThreadPoolExecutor(resources.threads, "gpudecode")
        self._cores = threading.Semaphore(resources.threads)
        self._memory = threading.Condition()
        self._free_bytes = resources.task_memory
        self._spare_buffers: list[Values] = []

    def report_to(self, observer: Observer) -> None:
        self.progress = observer.advance
        observer.report.backend = "cuda" if self.gpus.is_demanded else self.backend.name
        if self._backend_warning:
            observer.notice(self._backend_warning)

    def close(self) -> None:
        self.stop.set()
        self._pool.shutdown(cancel_futures=True)
        self._spare_buffers.clear()
        if self._owns_gpus:
            self.gpus.release_memory()

    def map(self, function: Callable[[T], R], items: Iterable[T], ahead: int) -> Generator[R, None, None]:
        """Compute on the cores, and give the results in order."""

        def on_core(item: T) -> R:
            with self.core():
                return function(item)

        yield from map_ahead(self._pool, on_core, items, ahead)

    @contextmanager
    def core(self) -> Iterator[None]:
        """Wait for a turn to compute. At most --threads threads have one, however many wait for a store."""
        with self._cores:
            if self.stop.is_set():
                raise StoppedError
            yield

    @contextmanager
    def reserve(self, size: int) -> Iterator[None]:
        """Wait until so many bytes are free. A task that needs more than there is runs alone."""
        size = min(size, self.resources.task_memory)
        with self._memory:
            self._memory.wait_for(lambda: self._free_bytes >= size)
            self._free_bytes -= size
        try:
            yield
        finally:
            with self._memory:
                self._free_bytes += size
                self._memory.notify_all()

    def take_buffer(self, shape: tuple[int, ...]) -> Values:
        """A buffer for the values of a chunk. One that is too large for memory, as of a huge grid, lies on disk.

        Used buffers go out first, since a fresh one costs a page fault for every page.
        """
        size = prod(shape)
        if VALUE_BYTES * size > self.resources.buffer_memory:
            return disk_buffer(shape)
        with self._memory:
            spare = self._spare_buffers.pop() if self._spare_buffers else None
        if spare is None or not size <= spare.size <= 2 * size:
            spare = np.empty(size, np.float32)
        return spare[:size].reshape(shape)

    def give_back(self, buffer: Values) -> None:
        if not isinstance(buffer, np.memmap):
            with self._memory:
                self._spare_buffers.append(cast(Values, buffer.base))
