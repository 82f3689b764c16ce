"""Shares a device's streams, and so its memory, among the threads that call the back end."""

import queue
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import TypeVar

from gpudecode.backends.cuda.device import Device, Stream
from gpudecode.backends.cuda.driver import gist
from gpudecode.errors import DeviceError

CALLS = 4  # that use the device at once; further threads wait, which bounds pinned and device memory
STREAMS_PER_CALL = 3  # one can upload while one computes and one downloads

Result = TypeVar("Result")


class Streams:
    """The same few streams are used over and over, because CuPy keeps a pool of memory for each."""

    def __init__(self, device: Device) -> None:
        self._device = device
        self._idle: queue.LifoQueue[list[Stream]] = queue.LifoQueue()
        self._gathering = threading.Lock()
        with device.current():
            self._keeping = device.cupy.cuda.Stream(non_blocking=True)
            self._batching = device.cupy.cuda.Stream(non_blocking=True)
            for _ in range(CALLS):
                self._idle.put([device.cupy.cuda.Stream(non_blocking=True) for _ in range(STREAMS_PER_CALL)])

    def run(self, work: Callable[[Sequence[Stream]], Result]) -> Result:
        """Call `work` with streams of its own. If memory runs out, call it again once it is alone."""
        with self._device.current():
            try:
                with self._borrow() as streams:
                    return work(streams)
            except MemoryError:
                pass  # the exception holds the attempt's memory until this block ends
            with self.naming_lack_of_memory(), self._borrow_all() as streams:
                return work(streams)

    def run_for_keeping(self, work: Callable[[Sequence[Stream]], None]) -> None:
        """Call `work` with the one stream for memory that is kept. In one pool, what a cache frees is used again."""
        with self._device.current(), self.naming_lack_of_memory(), _finishing_on_error([self._keeping]):
            work([self._keeping])

    @contextmanager
    def for_batches(self) -> Iterator[Stream]:
        """Make this the thread's device, and give the stream on which loaders queue their batches without waiting."""
        with self._device.current(), self.naming_lack_of_memory(), _finishing_on_error([self._batching]):
            yield self._batching

    @contextmanager
    def naming_lack_of_memory(self) -> Iterator[None]:
        try:
            yield
        except MemoryError as error:
            raise DeviceError(f"CUDA device {self._device.index} has too little free memory ({gist(error)})") from None

    @contextmanager
    def _borrow(self) -> Iterator[list[Stream]]:
        with self._gathering:
            streams = self._idle.get()
        with self._returning(streams):
            yield streams

    @contextmanager
    def _borrow_all(self) -> Iterator[list[Stream]]:
        with ExitStack() as stack:
            with self._gathering:  # two threads that each held some would wait for ever
                held = [stack.enter_context(self._returning(self._idle.get())) for _ in range(CALLS)]
            yield held[0]

    @contextmanager
    def _returning(self, streams: list[Stream]) -> Iterator[list[Stream]]:
        try:
            with _finishing_on_error(streams):
                yield streams
        finally:
            self._idle.put(streams)


@contextmanager
def _finishing_on_error(streams: Sequence[Stream]) -> Iterator[None]:
    try:
        yield
    except BaseException:
        for stream in streams:
            stream.synchronize()  # queued copies finish before the traceback lets go of their buffers
        raise
