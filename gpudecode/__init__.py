"""Fast, exact GRIB2 decoding on GPUs and CPUs, to Zarr, Parquet, Arrow, NetCDF and CSV.

    run, to_arrow          convert files, into an output or into Arrow batches
    scan, decode           list the fields of files, and decode some into an array
    open                   GRIB files, a Zarr store or an index as a lazy xarray tree
    Loader, PairedLoader   batches for training
    latest_forecast, lagged_ensemble, earth_relative_winds, model_level_heights      work on datasets

The names in `__all__` are the public interface, and so is `open`. That is not among them, so that
`from gpudecode import *` does not hide Python's own. They load on first use, so that the command line starts fast.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from gpudecode.errors import BackendError, Failure, GpudecodeError, InputError, OutputError, UsageError
from gpudecode.version import VERSION

if TYPE_CHECKING:
    from gpudecode.grib.field import Field
    from gpudecode.jobs.decode import decode
    from gpudecode.jobs.open import open as open
    from gpudecode.jobs.run import run
    from gpudecode.jobs.scan import scan
    from gpudecode.jobs.stream import to_arrow
    from gpudecode.loader.loader import Loader
    from gpudecode.loader.paired import PairedLoader
    from gpudecode.products.datasets import earth_relative_winds, lagged_ensemble, model_level_heights
    from gpudecode.products.latest import latest_forecast
    from gpudecode.report import Report
    from gpudecode.sources.catalog import Catalog

__version__ = VERSION
__all__ = [
    "BackendError",
    "Catalog",
    "Failure",
    "Field",
    "GpudecodeError",
    "InputError",
    "Loader",
    "OutputError",
    "PairedLoader",
    "Report",
    "UsageError",
    "decode",
    "earth_relative_winds",
    "lagged_ensemble",
    "latest_forecast",
    "model_level_heights",
    "run",
    "scan",
    "to_arrow",
]

_HOMES = {
    "Catalog": "sources.catalog",
    "Field": "grib.field",
    "Loader": "loader.loader",
    "PairedLoader": "loader.paired",
    "Report": "report",
    "decode": "jobs.decode",
    "earth_relative_winds": "products.datasets",
    "lagged_ensemble": "products.datasets",
    "latest_forecast": "products.latest",
    "model_level_heights": "products.datasets",
    "open": "jobs.open",
    "run": "jobs.run",
    "scan": "jobs.scan",
    "to_arrow": "jobs.stream",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'gpudecode' has no attribute {name!r}")
        return globals().setdefault(name, getattr(import_module(f"gpudecode.{_HOMES[name]}"), name))

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__, *_HOMES})
