"""`gpudecode doctor`: which back ends work here, and what `auto` will do."""

import time
from importlib.util import find_spec
from typing import NamedTuple

from gpudecode.backends.choice import NAMES, open_backend
from gpudecode.backends.cuda import SelfCheckError
from gpudecode.backends.protocol import Backend
from gpudecode.errors import BackendError

# A module that each extra brings, but for those of the GPU.
_EXTRAS = {
    "areas": "pyogrio",
    "azure": "adlfs",
    "dask": "distributed",
    "gcs": "gcsfs",
    "geotiff": "rasterio",
    "icechunk": "icechunk",
    "netcdf": "h5py",
    "plot": "matplotlib",
    "sftp": "paramiko",
    "xlsx": "openpyxl",
}


class Finding(NamedTuple):
    """A back end, or else the reason that it does not work."""

    name: str
    backend: Backend | None
    text: str
    seconds: float  # that it took to open
    is_wrong: bool = False  # it runs, but has failed its self-check


def examine(device: int | None) -> list[Finding]:
    return [_examine(name, device if name == "cuda" else None) for name in NAMES]


def what_auto_takes(findings: list[Finding]) -> str:
    working = [finding.name for finding in findings if finding.backend]
    on_host = next(name for name in working if name != "cuda")
    if "cuda" in working:
        return f"cuda for long jobs whose results shrink on the GPU, and otherwise {on_host}"
    return on_host


def missing_extras() -> list[str]:
    return [extra for extra, module in _EXTRAS.items() if find_spec(module) is None]


def _examine(name: str, device: int | None) -> Finding:
    start = time.perf_counter()
    try:
        backend, _ = open_backend(name, device)
    except BackendError as error:
        return Finding(name, None, f"unavailable: {error}", 0, is_wrong=isinstance(error, SelfCheckError))
    return Finding(name, backend, f"works: {backend.description}", time.perf_counter() - start)
