"""Finds a CUDA device through CuPy and compiles the kernels for it."""

import ctypes
import importlib
import re
from contextlib import AbstractContextManager
from typing import Any, TypeAlias

import gpudecode_kernels
import numpy as np
from numpy.typing import NDArray

from gpudecode.errors import BackendError

# CuPy is optional, so its types cannot be named.
DeviceArray: TypeAlias = Any
Stream: TypeAlias = Any

THREADS = 256  # of a block, as in parallel.cuh
OPTIONS = ("--std=c++17", "--fmad=false")  # a fused multiply-add would round once where NumPy rounds twice

_INSTALL = "`pip install '.[cuda12]'` in gpudecode's checkout (or `[cuda13]`, with driver 580 or later)"
_OUT_OF_MEMORY, _OLD_OR_NO_DRIVER, _NO_DEVICE = 2, 35, 100  # of cudaError_t


def import_cupy() -> Any:
    """The only way from this package to CUDA. The tests' emulator takes its place."""
    return importlib.import_module("cupy")


def has_driver() -> bool:
    """Asked first, so that a machine without a GPU is spared the import of CuPy."""
    try:
        ctypes.CDLL("libcuda.so.1")
    except OSError:
        return False
    return True


def device_count() -> int:
    """How many CUDA devices there are; 0 without CuPy or without a driver."""
    try:
        return _count_devices(load_cupy()) if has_driver() else 0
    except BackendError:
        return 0


def load_cupy() -> Any:
    try:
        return import_cupy()
    except Exception as error:  # a broken installation raises more than ImportError
        if isinstance(error, ModuleNotFoundError) and error.name == "cupy":
            raise BackendError(f"CuPy is not installed; add it with {_INSTALL}") from None
        raise BackendError(f"CuPy does not load ({gist(error)}); reinstall it with {_INSTALL}") from error


def gist(error: Exception) -> str:
    """The most telling line of a message that may be a whole compiler log."""
    lines = [line.strip() for line in str(error).splitlines() if any(map(str.isalpha, line))]
    return next((line for line in lines if "error" in line.lower()), lines[0] if lines else repr(error))


def _count_devices(cupy: Any) -> int:
    try:
        return int(cupy.cuda.runtime.getDeviceCount())
    except Exception as error:
        status = getattr(error, "status", None)
        if status == _NO_DEVICE:
            return 0
        if status != _OLD_OR_NO_DRIVER:
            raise BackendError(f"CUDA does not start ({gist(error)})") from error
        cause = "the NVIDIA driver is too old" if cupy.cuda.runtime.driverGetVersion() else "no NVIDIA driver"
        raise BackendError(
            f"{cause}; install version 525 or later (580 for CUDA 13), and start containers with `--gpus all`"
        ) from None


class Device:
    """One device, with the kernels compiled for it."""

    def __init__(self, cupy: Any, index: int) -> None:
        count = _count_devices(cupy)
        if not 0 <= index < count:
            found = f"{count}, numbered from 0" if count else "none"
            raise BackendError(
                f"there is no CUDA device {index} (the driver shows {found}); "
                "check `nvidia-smi` and CUDA_VISIBLE_DEVICES"
            )
        self.cupy, self.index = cupy, index
        with self.current():
            properties = cupy.cuda.runtime.getDeviceProperties(index)
            self.name: str = properties["name"].decode()
            self.architecture = f"sm_{properties['major']}{properties['minor']}"
            self.free_bytes()  # makes the context, so that a busy device is not blamed on the compiler
            self._kernels = self._compile()

    def _compile(self) -> dict[str, Any]:
        source = gpudecode_kernels.source()
        try:
            module = self.cupy.RawModule(code=source, options=OPTIONS)
            module.compile()
        except Exception as error:  # a missing NVRTC or header is reported in many ways
            raise BackendError(
                f"the kernels do not compile for {self.name} ({gist(error)}); "
                f"NVRTC and the CUDA headers come with {_INSTALL}"
            ) from error
        return {name: module.get_function(name) for name in re.findall(r"^KERNEL (\w+)", source, re.M)}

    def current(self) -> AbstractContextManager[object]:
        """Makes this the calling thread's device, and restores the previous one afterwards."""
        context: AbstractContextManager[object] = self.cupy.cuda.Device(self.index)
        return context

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
            if error.status == _OUT_OF_MEMORY:
                raise MemoryError(f"cannot pin {size} bytes of host memory") from error
            raise
        return np.frombuffer(memory, np.uint8, size)

    def launch(self, kernel: str, grid: tuple[int, ...], *arguments: DeviceArray | int) -> None:
        """Queues a kernel on the current stream. Every number that a kernel takes is a u32."""
        if all(grid):  # CuPy would launch one block for none
            exact = tuple(np.uint32(value) if isinstance(value, int) else value for value in arguments)
            self._kernels[kernel](grid, (THREADS,), exact)
