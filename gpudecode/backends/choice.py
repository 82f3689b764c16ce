"""Opens a back end by name."""

from functools import cache

from gpudecode.backends import cuda
from gpudecode.backends.cpu import CpuBackend
from gpudecode.backends.protocol import Backend
from gpudecode.errors import BackendError, UsageError

NAMES = ("cuda", "cpu", "numpy")


def open_backend(name: str, device: int | None = None) -> tuple[Backend, str | None]:
    """Open a back end, and return it with a warning if `auto` had to settle for NumPy.

    One that is asked for by name never falls back to another. `auto` stays on the host: this is for callers
    that want all values there, and to download them costs more than to decode them.
    """
    if asks_for_gpu(name, device):
        return cuda.open_backend(device or 0), None
    if name != "auto":
        return _on_host(name), None
    try:
        return _on_host("cpu"), None
    except BackendError as error:
        return _on_host("numpy"), f"running on NumPy, which is much slower: {error}"


def current_gpu(name: str) -> int:
    """What `device=True` stands for: the calling thread's GPU. A back end of the host is refused before CuPy loads."""
    asks_for_gpu(name, 0)
    return cuda.driver.current_device()


def asks_for_gpu(name: str, device: int | None) -> bool:
    """Whether --backend and --device leave no choice but a GPU. Raises UsageError if they make no sense."""
    if name not in ("auto", *NAMES):
        raise UsageError(f"--backend: {name!r} is none of auto, {', '.join(NAMES)}")
    if device is not None and name not in ("auto", "cuda"):
        raise UsageError(f"--device chooses a GPU, which --backend {name} does not use")
    return name == "cuda" or device is not None


@cache
def _on_host(name: str) -> Backend:
    """The one instance of a back end that needs no GPU."""
    if name == "cpu":
        return CpuBackend()
    from gpudecode.backends.numpy import NumpyBackend

    return NumpyBackend()
