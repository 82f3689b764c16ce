"""The CUDA back end. Importing this package imports neither CuPy nor the host code of the kernels."""

import os
import threading
from typing import TYPE_CHECKING, Any

from gpudecode.backends.cuda.driver import FORKED, gist, load_cupy
from gpudecode.errors import BackendError, DeviceError

if TYPE_CHECKING:
    from gpudecode.backends.cuda.backend import CudaBackend


class SelfCheckError(BackendError):
    """The kernels run on this device, but do not give NumPy's results."""


# By CuPy, process and device. CUDA does not survive a fork, so a child must not inherit a back end.
_checked: dict[tuple[Any, int, int], tuple["CudaBackend", str | None]] = {}
_opening = threading.Lock()


def open_backend(device: int = 0) -> "CudaBackend":
    """The back end of a device, compiled and checked on first use. Raises BackendError if it cannot run."""
    cupy = load_cupy()
    key = (cupy, os.getpid(), device)
    if any(opened is cupy and process != os.getpid() for opened, process, _ in list(_checked)):
        raise BackendError(FORKED)
    with _opening:
        if key not in _checked:
            _checked[key] = _open_and_check(cupy, device)
    backend, mismatch = _checked[key]
    if mismatch:
        raise SelfCheckError(
            f"the self-check failed: {backend.description} differs from NumPy on {mismatch}; "
            "use the cpu back end, and please report this"
        )
    return backend


def _open_and_check(cupy: Any, index: int) -> "tuple[CudaBackend, str | None]":
    from gpudecode.backends.cuda.backend import CudaBackend
    from gpudecode.backends.cuda.device import Device
    from gpudecode.backends.cuda.selfcheck import find_mismatch

    try:
        backend = CudaBackend(Device(cupy, index))
        return backend, find_mismatch(backend)
    except DeviceError as error:
        raise BackendError(*error.args) from error  # no work has begun
    except BackendError:
        raise
    except Exception as error:  # whatever a first run meets, `auto` must be able to go on without the GPU
        raise BackendError(f"CUDA device {index} cannot run the kernels ({gist(error)})") from error
