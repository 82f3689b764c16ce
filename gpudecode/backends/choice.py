"""Opens a back end by name, or the best one that works."""

from functools import cache

from gpudecode.backends import cuda
from gpudecode.backends.cpu import CpuBackend
from gpudecode.backends.numpy import NumpyBackend
from gpudecode.backends.protocol import Backend
from gpudecode.errors import BackendError, UsageError

NAMES = ("cuda", "cpu", "numpy")


def open_backend(name: str, device: int | None = None) -> tuple[Backend, str | None]:
    """Open a back end, and return it with a warning if `auto` had to settle for a slower one.

    A back end that is asked for by name never falls back to another.
    """
    if name not in ("auto", *NAMES):
        raise UsageError(f"--backend: {name!r} is none of auto, {', '.join(NAMES)}")
    if device is not None and name not in ("auto", "cuda"):
        raise UsageError(f"--device chooses a GPU, which --backend {name} does not use")
    if name == "cuda" or device is not None:
        return cuda.open_backend(device or 0), None
    if name != "auto":
        return _on_host(name), None
    return _best_that_works()


def _best_that_works() -> tuple[Backend, str | None]:
    warning = None
    if cuda.device_count():
        try:
            return cuda.open_backend(0), None
        except BackendError as error:
            warning = f"the GPU is not used: {error}"
    try:
        return _on_host("cpu"), warning
    except BackendError as error:
        return _on_host("numpy"), f"running on NumPy, which is much slower: {error}"


@cache
def _on_host(name: str) -> Backend:
    """The one instance of a back end that needs no GPU."""
    return CpuBackend() if name == "cpu" else NumpyBackend()
