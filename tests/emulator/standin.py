"""A strict stand-in for the part of CuPy that gpudecode uses.

Work on a stream is only queued. It is done when something waits for it, and no sooner, which is the
least that CUDA promises. So host code that forgets a wait, or lets go of a buffer, fails every time.
"""

import ctypes
import functools
import math
import random
import threading
import time
from collections import deque
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np

from gpudecode.backends.cuda.compiler import OPTIONS
from tests.emulator import library
from tests.emulator.library import EmulatorError, Launch, Region
from tests.emulator.memory import Allocation, PinnedMemory, Storage, ndarray

ILLEGAL_ADDRESS = 700

# By the letters of cuda.h: what must be passed, and what NVRTC may call it.
PARAMETERS = {"P": (ndarray, {"u64", "b64"}), "I": (np.uint32, {"u32", "b32"})}


class CUDARuntimeError(RuntimeError):
    def __init__(self, status):
        super().__init__(f"cudaError {status}")
        self.status = status


class CUDADriverError(RuntimeError):
    pass


class OutOfMemoryError(MemoryError):
    pass


class Record(NamedTuple):
    """One thing that the host asked for: an upload, a download, a wait, to compile, to free or to unpin a pool, one
    of CuPy's own elementwise kernels, or one of ours by its name.
    """

    what: str
    size: int  # bytes copied, or blocks launched
    stream: object


class Device:
    """As in CuPy, leaving it selects the device that was current, which is 0 in a thread that had none."""

    def __init__(self, cupy, device=None):
        self._cupy, self.id = cupy, cupy.current_device() if device is None else device

    def __enter__(self):
        self._earlier = self._cupy.current_device()
        self._cupy.set_device(self.id)
        return self

    def __exit__(self, *exception):
        self._cupy.set_device(self._earlier)


class Stream:
    def __init__(self, cupy, *, non_blocking=False):
        self._cupy, self.device = cupy, cupy.current_device()
        self.pending = deque()

    def __enter__(self):
        self._cupy.scopes().append(self)
        return self.use()

    def __exit__(self, *exception):
        """As in CuPy, the stream of the block around becomes current, and not one that `use` had chosen."""
        scopes = self._cupy.scopes()
        scopes.pop()
        self._cupy.chosen()[self.device] = next((each for each in scopes[::-1] if each.device == self.device), None)

    def use(self):
        self._cupy.chosen()[self.device] = self
        return self

    def queue(self, action, storages=(), record=None):
        devices = {self.device, self._cupy.current_device(), *(s.stream.device for s in storages if s.stream)}
        if len(devices) > 1:
            raise EmulatorError("the current device, the stream and the arrays do not belong together")
        self._cupy.ensure_context()
        if record:
            self._cupy.log.append(Record(*record, self))
        self.pending.append((action, storages))

    def record(self, event=None):
        event.stream, event.reached = self, False
        self.queue(lambda: setattr(event, "reached", time.perf_counter()))
        return event

    def launch_host_func(self, callback, arg):
        self.queue(functools.partial(callback, arg))

    def wait_event(self, event):
        """The device waits, and the host does not."""
        self.queue(lambda: event.stream.run_until(lambda: event.reached, by_host=False))

    def synchronize(self):
        self.run_until(lambda: not self.pending)

    def run_until(self, condition, *, by_host=True):
        if by_host:
            self._cupy.log.append(Record("wait", 0, self))
        with self._cupy.executing:
            if self._cupy.has_failed():
                self.pending.clear()
                raise CUDARuntimeError(ILLEGAL_ADDRESS)
            while not condition():
                action, storages = self.pending.popleft()
                try:
                    for storage in storages:
                        storage.check_use(self)
                    action()
                except EmulatorError:
                    self.pending.clear()  # what follows would fail too, and hide the cause
                    raise


class Event:
    def __init__(self, block=False, disable_timing=False):
        self.stream = None

    def synchronize(self):
        if self.stream:
            self.stream.run_until(lambda: self.reached)


class RawModule:
    """Machine code cannot be emulated here, so a file at `path` must hold source text."""

    def __init__(self, cupy, code=None, *, path=None, options=()):
        self._cupy, self._code, self._path, self._options = cupy, code, path, options

    def compile(self):
        if self._path:
            self._code, self._options = Path(self._path).read_text("latin-1"), OPTIONS
            if "KERNEL" not in self._code:
                raise CUDADriverError("CUDA_ERROR_INVALID_IMAGE")
        else:
            self._cupy.log.append(Record("compile", 0, None))
        self._library = library.load(self._cupy.edit(self._code), self._options, self._cupy.sanitize)

    def get_function(self, name):
        return RawKernel(self._cupy, self._library, name)


class RawKernel:
    def __init__(self, cupy, built, name):
        self._cupy, self._library, self._name = cupy, built, name
        self._kernel = built.kernel(name)

    def __call__(self, grid, block, args):
        self._check(grid, block, args)
        cupy, (grid_x, grid_y) = self._cupy, (*grid, 1)[:2]
        arrays = [value for value in args if isinstance(value, ndarray)]
        given = [array.region() for array in arrays]
        launch = Launch(ctypes.pointer(self._kernel), None, 0, grid_x, grid_y, block[0])
        stream = cupy.current_stream()
        launch.trace_requests = cupy.requests is not None
        launch.seed = cupy.random.getrandbits(30)
        launch.arguments[: len(args)] = [
            value.region().begin if isinstance(value, ndarray) else int(value) for value in args
        ]
        if cupy.skipped_barrier:
            launch.skipped_file, launch.skipped_line = (
                cupy.skipped_barrier[0].encode(),
                cupy.skipped_barrier[1],
            )

        def run():
            regions = given + [
                storage.region(*place) for place, storage in addressed.items() if storage.is_usable(stream)
            ]
            launch.regions, launch.region_count = (Region * len(regions))(*regions), len(regions)
            self._library.run(launch)
            cupy.traffic.per_launch += launch.bytes_per_launch
            cupy.traffic.per_block += launch.bytes_per_block
            if launch.trace_requests:
                cupy.requests[self._name] = max(cupy.requests.get(self._name, 0), launch.widest_request)

        addressed = cupy.addressed.copy()  # so that their bytes stay, though they may be freed
        stream.queue(run, [array.storage for array in arrays], (self._name, grid_x * grid_y))

    def _check(self, grid, block, args):
        if not (len(grid) <= 2 and all(0 < n <= most for n, most in zip(grid, (2**31 - 1, 65535), strict=False))):
            raise EmulatorError(f"{self._name}: a grid of {grid}")
        if len(block) != 1 or block[0] % 32 or not 0 < block[0] <= 1024:
            raise EmulatorError(f"{self._name}: a block of {block}")
        ptx_types = self._library.ptx_types[self._name]
        if len(args) != len(ptx_types):
            raise EmulatorError(f"{self._name} takes {len(ptx_types)} arguments, not {len(args)}")
        for value, letter, ptx_type in zip(args, self._kernel.parameters.decode(), ptx_types, strict=True):
            wanted, spellings = PARAMETERS.get(letter, (None, ()))
            if type(value) is not wanted or ptx_type not in spellings:
                raise EmulatorError(f"{self._name}: {type(value).__name__} passed for a .{ptx_type} parameter")


class StandIn:
    """Takes the place of the module `cupy`. Tests may set and read these:

    memory           bytes that each device has; `hidden` more are reported free but cannot be had
    pinnable         the largest pinned allocation that succeeds
    skipped_barrier  (file, line) of a `__syncthreads()` or `__syncwarp()` that does nothing
    fails_after      the length of the log from which on every wait fails, as after a fault of the device
    contexts         the devices on which a context has been opened
    log              a Record of each copy, launch and wait, in the order in which they were asked for
    traffic          bytes of global memory that kernels have touched; counted only with `sanitize`
    requests         set it to {} for the most sectors that one load or store of a warp touches, by kernel
    """

    __version__ = "(emulated)"
    ndarray = ndarray

    def __init__(self, *, sanitize, devices, edit):
        self.sanitize, self.edit = sanitize, edit
        self.memory, self.hidden, self.pinnable, self.skipped_barrier = 1 << 32, 0, 1 << 32, None
        self.log, self.traffic, self.requests = [], SimpleNamespace(per_launch=0, per_block=0), None
        self.random, self.pinned, self.executing = random.Random(0), PinnedMemory(), threading.RLock()
        self._local, self._default_streams, self._allocated = threading.local(), {}, {}
        self.fails_after, self.contexts, self.addressed = None, set(), {}
        self.RawModule = functools.partial(RawModule, self)
        self.cuda = SimpleNamespace(
            Device=functools.partial(Device, self),
            Stream=functools.partial(Stream, self),
            Event=Event,
            get_elapsed_time=lambda start_event, end_event: 1000 * (end_event.reached - start_event.reached),
            alloc_pinned_memory=self._alloc_pinned_memory,
            get_current_stream=lambda device_id=None: self.current_stream(device_id),
            driver=SimpleNamespace(
                CUDADriverError=CUDADriverError,
                ctxGetCurrent=lambda: getattr(self._local, "context", 0),
                ctxSetCurrent=lambda context: setattr(self._local, "context", context),
            ),
            runtime=SimpleNamespace(
                setDevice=self.set_device,
                CUDARuntimeError=CUDARuntimeError,
                driverGetVersion=lambda: 12090,
                getDevice=self.current_device,
                getDeviceCount=lambda: devices,
                getDeviceProperties=lambda device: {"name": b"Emulator", "major": 7, "minor": 5},
                memGetInfo=lambda: (self.memory - self.used_bytes() + self.hidden, self.memory),
            ),
        )

    def empty(self, shape, dtype=float):
        shape, dtype = (shape,) if isinstance(shape, int) else tuple(shape), np.dtype(dtype)
        size, stream = math.prod(shape) * dtype.itemsize, self.current_stream()
        if self.used_bytes() + size > self.memory:
            raise OutOfMemoryError(f"Out of memory allocating {size:,} bytes")
        storage = Storage(size, stream, self.sanitize)
        self._allocated[id(storage)] = (stream.device, size)
        # The pool may hand out memory that work already queued on this stream still uses.
        stream.queue(functools.partial(setattr, storage, "ready", True))
        return ndarray(Allocation(self, storage), storage.bytes[:size].view(dtype).reshape(shape))

    def asarray(self, a, dtype=None, order=None, *, blocking=False):
        host = np.asarray(a, dtype, order="C")
        array = self.empty(host.shape, host.dtype)
        array.set(host)
        if blocking:
            self.current_stream().synchronize()
        return array

    def get_default_memory_pool(self):
        return SimpleNamespace(free_bytes=lambda: 0, free_all_blocks=lambda: self.log.append(Record("free", 0, None)))

    def get_default_pinned_memory_pool(self):
        return SimpleNamespace(free_all_blocks=lambda: self.log.append(Record("unpin", 0, None)))

    def _alloc_pinned_memory(self, size):
        if size > self.pinnable:
            raise CUDARuntimeError(2)
        return self.pinned.allocate(size)

    # The rest is not CuPy's.

    def release(self, storage):
        storage.freed = True
        del self._allocated[id(storage)]
        for place in storage.places:
            self.addressed.pop(place, None)

    def used_bytes(self):
        return sum(size for device, size in self._allocated.copy().values() if device == self.current_device())

    def scopes(self):
        return vars(self._local).setdefault("scopes", [])

    def chosen(self):
        """The thread's current stream on each device, where it is not the default one."""
        return vars(self._local).setdefault("chosen", {})

    def has_failed(self):
        return self.fails_after is not None and len(self.log) > self.fails_after

    def ensure_context(self):
        """As CuPy does, bind a context only at a thread's first use of the device."""
        if not getattr(self._local, "has_bound", False):
            self._local.has_bound = True
            self.set_device(self.current_device())
        if not self.cuda.driver.ctxGetCurrent():
            raise CUDADriverError("CUDA_ERROR_INVALID_CONTEXT")

    def set_device(self, device):
        """Since CUDA 12, this opens the device's context at once. A context is named by its device, plus 1."""
        self.contexts.add(device)
        self._local.context = device + 1

    def current_device(self):
        return max(self.cuda.driver.ctxGetCurrent() - 1, 0)

    def current_stream(self, device=None):
        device = self.current_device() if device is None else device
        if chosen := self.chosen().get(device):
            return chosen
        stream = Stream(self)
        stream.device = device
        return self._default_streams.setdefault(device, stream)
