"""Reaches CUDA through CuPy, and says what is wrong where it cannot."""

import ctypes
import importlib
from typing import Any

from gpudecode.errors import BackendError
from gpudecode.system import CUDA_DRIVER

INSTALL = (
    "the cuda12 extra, or `pip install cupy-cuda12x 'cuda-toolkit[cudart,nvrtc]==12.*'` "
    "(13 in place of 12 needs driver 580 or later)"
)

FORKED = (
    "this process was forked from one that had used CUDA, which does not survive a fork; "
    "start it with multiprocessing's 'spawn' or 'forkserver', or give a DataLoader num_workers=0"
)

# Of cudaError_t.
OUT_OF_MEMORY = 2
CANNOT_INITIALISE = 3
OLD_OR_NO_DRIVER = 35
NO_DEVICE = 100
NOT_READY = 802
MISMATCHED_DRIVER = 803

_NEEDED_DRIVER = "install version 525 or later (580 for CUDA 13), and start containers with `--gpus all`"
_CAUSES: dict[int | None, str] = {
    CANNOT_INITIALISE: f"CUDA does not start. Most often, {FORKED}",
    NOT_READY: "the GPUs are not ready; on a node with NVSwitch, start nvidia-fabricmanager in the driver's version",
    MISMATCHED_DRIVER: (
        "the NVIDIA kernel module and libcuda have different versions; "
        "reboot after an upgrade of the driver, and take any cuda-compat folder out of LD_LIBRARY_PATH"
    ),
}


def import_cupy() -> Any:
    """The only way from this package to CUDA. The tests' emulator takes its place."""
    return importlib.import_module("cupy")


def has_driver() -> bool:
    """Whether NVIDIA's driver is installed. To ask this first spares other machines the import of CuPy."""
    try:
        ctypes.CDLL(CUDA_DRIVER)
    except OSError:
        return False
    return True


def load_cupy() -> Any:
    try:
        return import_cupy()
    except Exception as error:  # a broken installation raises more than ImportError
        if isinstance(error, ModuleNotFoundError) and error.name == "cupy":
            cause = "CuPy is not installed" if has_driver() else "CuPy is not installed, nor is an NVIDIA driver"
            raise BackendError(f"{cause}; for a GPU, add it with {INSTALL}") from None
        raise BackendError(f"CuPy does not load ({gist(error)}); reinstall it with {INSTALL}") from error


def count_devices() -> int:
    """How many CUDA devices there are. Raises BackendError if CuPy or the driver does not work."""
    runtime = load_cupy().cuda.runtime
    try:
        return int(runtime.getDeviceCount())
    except Exception as error:
        status = getattr(error, "status", None)
        if status == NO_DEVICE:
            return 0
        if status == OLD_OR_NO_DRIVER:
            cause = "the NVIDIA driver is too old" if runtime.driverGetVersion() else "no NVIDIA driver"
            raise BackendError(f"{cause}; {_NEEDED_DRIVER}") from None
        raise BackendError(cause_of(error, "CUDA does not start")) from error


def current_device() -> int:
    """The calling thread's GPU, as `torch.cuda.set_device` chooses it. It is 0 until one is chosen."""
    return int(load_cupy().cuda.runtime.getDevice()) if count_devices() > 1 else 0


def cause_of(error: Exception, otherwise: str) -> str:
    """What an error of CUDA means for the user."""
    return _CAUSES.get(getattr(error, "status", None), f"{otherwise} ({gist(error)})")


def gist(error: Exception) -> str:
    """The most telling line of a message that may be a whole compiler log."""
    lines = [line.strip() for line in str(error).splitlines() if any(map(str.isalpha, line))]
    return next((line for line in lines if "error" in line.lower()), lines[0] if lines else repr(error))
