"""One CUDA device: its context, its memory and its kernels."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from gpudecode.backends.cuda.compiler import load_kernels
from gpudecode.backends.cuda.driver import INSTALL, OUT_OF_MEMORY, cause_of, count_devices, gist
from gpudecode.errors import BackendError, DeviceError

# CuPy is optional, so its types cannot be named.
DeviceArray: TypeAlias = Any
Stream: TypeAlias = Any

# As in parallel.cuh.
LANES = 32
WARPS = 8
THREADS = WARPS * LANES


class Device:
    """One device, with the kernels compiled for it."""

    def __init__(self, cupy: Any, index: int) -> None:
        count = count_devices()
        if not 0 <= index < count:
            found = f"{count}, numbered from 0" if count else "none"
            raise BackendError(
                f"there is no CUDA device {index} (the driver shows {found}); "
                "check `nvidia-smi` and CUDA_VISIBLE_DEVICES"
            )
        self.cupy = cupy
        self.index = index
        self.around_launch: Callable[[str], AbstractContextManager[Any]] = nullcontext  # given the kernel's name
        with self.current():
            properties = cupy.cuda.runtime.getDeviceProperties(index)
            self.name: str = properties["name"].decode()
            self.architecture: int = 10 * properties["major"] + properties["minor"]
            self.free_bytes()  # makes the context, so that a busy device is not blamed on the compiler
            self._kernels = self._load_kernels()

    @contextmanager
    def current(self) -> Iterator[None]:
        """Make this the calling thread's device for a while. An error of CUDA becomes a DeviceError.

        The thread gets its earlier context back. One that had none keeps this device's: CuPy binds a context
        only once, and to leave its own `Device` would open one on GPU 0, which may be someone else's.
        """
        cuda = self.cupy.cuda
        try:
            earlier = cuda.driver.ctxGetCurrent()
            cuda.runtime.setDevice(self.index)
            stream = cuda.get_current_stream()
            try:
                yield
            finally:
                stream.use()  # the end of a `with stream` forgets a stream that the user has chosen by `use`
                if earlier:
                    cuda.driver.ctxSetCurrent(earlier)
        except (cuda.runtime.CUDARuntimeError, cuda.driver.CUDADriverError) as error:
            raise DeviceError(cause_of(error, f"CUDA device {self.index} has failed")) from error

    def free_bytes(self) -> int:
        """What the driver has left, and what CuPy's pool holds unused. The device must be current."""
        free, _ = self.cupy.cuda.runtime.memGetInfo()
        return int(free + self.cupy.get_default_memory_pool().free_bytes())

    def empty(self, size: int) -> DeviceArray:
        """Bytes of device memory, for use on the current stream. Raises MemoryError."""
        return self.cupy.empty(size, np.uint8)

    def pinned(self, size: int) -> NDArray[np.uint8]:
        """Bytes of page-locked host memory, without which a copy cannot overlap. Raises MemoryError."""
        try:
            memory = self.cupy.cuda.alloc_pinned_memory(max(size, 1))
        except self.cupy.cuda.runtime.CUDARuntimeError as error:
            if error.status == OUT_OF_MEMORY:
                raise MemoryError(f"cannot pin {size} bytes of host memory") from error
            raise
        return np.frombuffer(memory, np.uint8, size)

    def release_memory(self) -> None:
        """Give the driver back the device memory and the pinned memory that CuPy's pools hold unused."""
        with self.current():
            self.cupy.get_default_memory_pool().free_all_blocks()
            self.cupy.get_default_pinned_memory_pool().free_all_blocks()

    def event(self) -> Any:
        """A new event. A thread that waits for it sleeps."""
        return self.cupy.cuda.Event(block=True, disable_timing=True)

    def wait_for(self, event: Any) -> None:
        with self.current():
            event.synchronize()

    def launch(self, kernel: str, grid: tuple[int, ...], *arguments: DeviceArray | int, warps: int = WARPS) -> None:
        """Queue a kernel on the current stream. Every number that a kernel takes is a u32."""
        if all(grid):  # CuPy would launch one block for none
            exact = tuple(np.uint32(value) if isinstance(value, int) else value for value in arguments)
            with self.around_launch(kernel):
                self._kernels[kernel](grid, (warps * LANES,), exact)

    def _load_kernels(self) -> dict[str, Any]:
        try:
            return load_kernels(self.cupy, self.architecture)
        except Exception as error:  # a missing NVRTC or header is reported in many ways
            raise BackendError(
                f"the kernels do not compile for {self.name} ({gist(error)}); "
                f"NVRTC and the CUDA headers come with {INSTALL}"
            ) from error
