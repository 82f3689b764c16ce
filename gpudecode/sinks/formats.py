"""The output formats. To add one, write its `Sink` or its `WholeFile`, and give it a row in FORMATS.

Their modules are imported only when they are used, as their libraries are slow to load.
"""

from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from typing import TYPE_CHECKING, NamedTuple

from gpudecode.errors import UsageError

if TYPE_CHECKING:
    from gpudecode.sinks.protocol import Sink, WholeFile


class Format(NamedTuple):
    """What is known of a format before its code is loaded."""

    open_sink: Callable[[str, str], "Sink"]  # given --compression and --timezone
    # Of a format that is one file without a ledger. Its sink then only cuts the work into tasks.
    whole_file: Callable[[], type["WholeFile"]] | None = None
    takes_chunks: bool = False  # whether --chunks applies
    takes_packed: bool = False  # whether --compression grib does
    takes_timezone: bool = False
    takes_named_places: bool = True  # --points and --areas


def _zarr(compression: str, timezone: str) -> "Sink":
    from gpudecode.sinks.zarr import ZarrSink

    return ZarrSink(compression)


def _plain_arrays(compression: str, timezone: str) -> "Sink":
    return _zarr("none", timezone)


def _table(ending: str, compression: str, timezone: str, *, grows: bool = True) -> "Sink":
    from gpudecode.sinks.tables import TableSink

    return TableSink(ending, compression, timezone, grows=grows)


def _csv() -> type["WholeFile"]:
    from gpudecode.sinks.csv import CsvFile

    return CsvFile


def _workbook() -> type["WholeFile"]:
    if not find_spec("openpyxl"):
        raise UsageError("a workbook needs openpyxl: install the xlsx extra, or pip install openpyxl. Or write .csv")
    from gpudecode.sinks.workbook import WorkbookFile

    return WorkbookFile


def need_netcdf() -> None:
    if not (find_spec("netCDF4") and find_spec("h5py")):
        raise UsageError("NetCDF needs netCDF4 and h5py: install the netcdf extra, or pip install netCDF4 h5py")


def _netcdf() -> type["WholeFile"]:
    need_netcdf()
    from gpudecode.sinks.netcdf import NetcdfFile

    return NetcdfFile


def _geotiff() -> type["WholeFile"]:
    if not find_spec("rasterio"):
        raise UsageError("a GeoTIFF needs rasterio: install the geotiff extra, or pip install rasterio")
    from gpudecode.sinks.geotiff import GeotiffFile

    return GeotiffFile


# By the name that --format takes, which is also the ending of an output. The first is the default.
FORMATS = {
    "zarr": Format(_zarr, takes_chunks=True, takes_packed=True),
    "parquet": Format(partial(_table, "parquet"), takes_timezone=True),
    "arrow": Format(partial(_table, "arrow"), takes_timezone=True),
    "csv": Format(partial(_table, "arrow", grows=False), _csv, takes_timezone=True),
    "xlsx": Format(partial(_table, "arrow", grows=False), _workbook, takes_timezone=True),
    "nc": Format(_plain_arrays, _netcdf, takes_chunks=True),
    "tif": Format(_plain_arrays, _geotiff, takes_named_places=False),
}
OTHER_NAMES = {"netcdf": "nc", "nc4": "nc", "tiff": "tif", "geotiff": "tif"}


def format_names(prefix: str = "") -> str:
    """The formats as help texts and messages list them: `zarr, parquet, ... or nc`."""
    *others, last = (prefix + name for name in FORMATS)
    return f"{', '.join(others)} or {last}"
