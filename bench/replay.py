"""A device that costs nothing: it answers each download with what the emulator gave for the same upload.

The back end's own host code runs on it unchanged. Kernels do nothing, and device memory is never touched.
CuPy's own time, for a launch or an allocation, is not in it.
"""

import ctypes
import hashlib
import math
import threading
import time
import weakref
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any
from unittest import mock

import numpy as np
from numpy.typing import NDArray

from gpudecode.backends import cuda
from gpudecode.backends.cuda import driver, selfcheck
from gpudecode.backends.cuda.staging import Layout

Recording = dict[str, NDArray[np.uint8]]  # each download, by the fields of its piece and its place among them

_SOUND = 0xFF  # each byte of a status word


class _Names(threading.local):
    """Names downloads. The pieces of a thread take turns, but each stays on one stream."""

    latest_piece = ""

    def __init__(self) -> None:
        self._pieces: dict[object, tuple[str, int]] = {}

    def next_on(self, stream: object) -> str:
        piece, count = (self.latest_piece, 0) if self.latest_piece else self._pieces[stream]
        self.latest_piece = ""
        self._pieces[stream] = piece, count + 1
        return f"{piece}-{count}"


@contextmanager
def _naming_pieces() -> Iterator[_Names]:
    """A piece is known by its table of fields, which has their sizes, references and first values."""
    names = _Names()
    write = Layout.write

    def write_and_name(layout: Layout, buffer: NDArray[np.uint8]) -> None:
        names.latest_piece = hashlib.md5(b"".join(layout._fields), usedforsecurity=False).hexdigest()
        write(layout, buffer)

    with mock.patch.object(Layout, "write", write_and_name):
        yield names


@contextmanager
def recording() -> Iterator[Recording]:
    """Use the emulated GPU, and keep all that is downloaded from it."""
    from tests.emulator import emulated_cupy, memory

    recorded: Recording = {}
    get = memory.ndarray.get
    with emulated_cupy() as cupy:
        cuda.open_backend()

        def get_and_keep(array: Any, out: NDArray[Any], blocking: bool) -> None:
            get(array, out=out, blocking=blocking)
            stream = cupy.current_stream()
            name = names.next_on(stream)
            stream.queue(lambda: recorded.update({name: out.reshape(-1).view(np.uint8).copy()}))

        with _naming_pieces() as names, mock.patch.object(memory.ndarray, "get", get_and_keep):
            yield recorded


@contextmanager
def replaying(recorded: Recording) -> Iterator["ReplayingCupy"]:
    """Use a GPU that gives recorded results. It cannot do the self-check, which belongs to the start of a real one.

    Without any recording, it finds every field sound. That is all that a loader downloads.
    """
    with _naming_pieces() as names, mock.patch.object(selfcheck, "find_mismatch", return_value=None):
        cupy = ReplayingCupy(recorded, names)
        with mock.patch.multiple(driver, import_cupy=lambda: cupy, has_driver=lambda: True):
            yield cupy


class ReplayingCupy:
    """Takes the place of the module `cupy`. `copy_seconds` is spent on what a real device would copy by itself."""

    __version__ = "(replayed)"

    def __init__(self, recorded: Recording, names: _Names) -> None:
        self.copy_seconds: list[float] = []
        self._recorded = recorded
        self._names = names
        self._local = threading.local()
        self._pool = _PinnedPool()
        runtime = SimpleNamespace(
            CUDARuntimeError=_NeverRaisedError,
            getDeviceCount=lambda: 1,
            getDeviceProperties=lambda index: {"name": b"Replay", "major": 0, "minor": 0},
            memGetInfo=lambda: (1 << 34, 1 << 34),
            setDevice=_nothing,
        )
        self.cuda = SimpleNamespace(
            runtime=runtime,
            driver=SimpleNamespace(CUDADriverError=_NeverRaisedError, ctxGetCurrent=_nothing, ctxSetCurrent=_nothing),
            Stream=lambda non_blocking: _Stream(self._local),
            get_current_stream=lambda device=None: _Stream(self._local),
            Event=lambda block, disable_timing: SimpleNamespace(synchronize=_nothing),
            alloc_pinned_memory=self._pool.take,
        )
        self.RawModule = lambda **source: SimpleNamespace(compile=_nothing, get_function=lambda name: _nothing)
        self.get_default_pinned_memory_pool = lambda: SimpleNamespace(free_all_blocks=_nothing)
        self.get_default_memory_pool = lambda: SimpleNamespace(free_bytes=lambda: 0, free_all_blocks=_nothing)

    def empty(self, shape: int | tuple[int, ...], dtype: Any) -> "_Array":
        return _Array(self, (shape,) if isinstance(shape, int) else shape, np.dtype(dtype))

    def download(self, out: NDArray[Any]) -> None:
        content = self._recorded[self._names.next_on(self._local.stream)] if self._recorded else _SOUND
        start = time.thread_time()
        out.reshape(-1).view(np.uint8)[:] = content
        self.copy_seconds.append(time.thread_time() - start)


class _Array:
    data = SimpleNamespace(ptr=1 << 40)

    def __init__(self, cupy: ReplayingCupy, shape: tuple[int, ...], dtype: np.dtype[Any]) -> None:
        self._cupy = cupy
        self.shape = shape
        self.dtype = dtype
        self.nbytes = math.prod(shape) * dtype.itemsize

    def __getitem__(self, part: slice) -> "_Array":
        return _Array(self._cupy, (len(range(self.shape[0])[part]), *self.shape[1:]), self.dtype)

    def set(self, source: NDArray[Any]) -> None:
        """A real device fetches pinned memory by itself."""

    def get(self, out: NDArray[Any], blocking: bool) -> None:
        self._cupy.download(out)


class _Stream:
    def __init__(self, local: threading.local) -> None:
        self._local = local

    def __enter__(self) -> None:
        self._local.stream = self

    def __exit__(self, *exception: object) -> None:
        pass

    def record(self, event: object) -> object:
        return event

    def use(self) -> None:
        pass

    def wait_event(self, event: object) -> None:
        pass

    def synchronize(self) -> None:
        pass


class _PinnedPool:
    """Lends memory in powers of two and takes it back, as CuPy's pool does."""

    def __init__(self) -> None:
        self._free: dict[int, list[NDArray[np.uint8]]] = defaultdict(list)

    def take(self, size: int) -> "ctypes.Array[ctypes.c_char]":
        size = 1 << (size - 1).bit_length()
        free = self._free[size]
        try:
            block = free.pop()
        except IndexError:
            block = np.empty(size, np.uint8)
            block[:: 1 << 12] = 0  # to pin memory is to page it in
        loan = (ctypes.c_char * size).from_buffer(block)
        weakref.finalize(loan, free.append, block)
        return loan


class _NeverRaisedError(Exception):
    pass


def _nothing(*arguments: object) -> None:
    pass
