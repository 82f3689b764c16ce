"""The output formats. To add one, write its `Sink` and give it a row in FORMATS.

A sink's module is imported only when it is used, as its libraries are slow to load.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from gpudecode.sinks.protocol import Sink


class Format(NamedTuple):
    """What is known of a format before its sink is loaded."""

    open_sink: Callable[[str], "Sink"]  # given --compression
    takes_chunks: bool = False  # whether --chunks applies
    takes_packed: bool = False  # whether --compression grib does


def _zarr(compression: str) -> "Sink":
    from gpudecode.sinks.zarr import ZarrSink

    return ZarrSink(compression)


def _parquet(compression: str) -> "Sink":
    from gpudecode.sinks.table_files import ParquetFile
    from gpudecode.sinks.tables import TableSink

    return TableSink(ParquetFile, compression)


def _arrow(compression: str) -> "Sink":
    from gpudecode.sinks.table_files import ArrowFile
    from gpudecode.sinks.tables import TableSink

    return TableSink(ArrowFile, compression)


# By the name that --format takes, which is also the ending of an output. The first is the default.
FORMATS = {
    "zarr": Format(_zarr, takes_chunks=True, takes_packed=True),
    "parquet": Format(_parquet),
    "arrow": Format(_arrow),
}


def format_names(prefix: str = "") -> str:
    """The formats as help texts and messages list them: `zarr, parquet or arrow`."""
    *others, last = (prefix + name for name in FORMATS)
    return f"{', '.join(others)} or {last}"
