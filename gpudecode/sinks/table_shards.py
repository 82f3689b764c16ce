"""Writes the Parquet or Arrow file of one shard, and reads it back."""

import base64
import threading
import zlib
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Protocol

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from gpudecode.grib.geometry import Geometry
from gpudecode.model.checksum import crc_of
from gpudecode.model.layout import Slot
from gpudecode.model.task import Shard
from gpudecode.sinks.batches import RowEncoder, Rows
from gpudecode.sinks.protocol import UnreadableError
from gpudecode.sinks.table_files import ArrowFile, ParquetFile, StoredBatch
from gpudecode.sinks.table_schema import metadata_by_group, schema_of
from gpudecode.statistics import Values

FILE_TYPES: dict[str, type[ParquetFile | ArrowFile]] = {"parquet": ParquetFile, "arrow": ArrowFile}

_READ_BYTES = 1 << 20


class TableSettings(Protocol):
    ending: str
    compression: str
    timezone: str


class TableWriter(RowEncoder):
    """Writes the file of one shard, as `Writer` describes it.

    Beside each batch goes a note of the places that it has rows for, so that a later task can add to the file.
    """

    def __init__(self, settings: TableSettings, shard: Shard, geometry: Geometry, file: IO[bytes]) -> None:
        super().__init__(schema_of([(shard.group, geometry)], settings.timezone), shard, geometry)
        self._file = file
        self._table = FILE_TYPES[settings.ending](file, self.schema, settings.compression)

    def append(self, position: Slot, encoded: Iterator[Rows]) -> None:
        for rows in encoded:
            note = {"stack": list(position), "start": rows.band.start, "rows": _encode_mask(rows.band.kept)}
            self._table.write(rows.batch, note)

    def finish(self) -> list[int]:
        group = self.shard.group
        self._table.finish(metadata_by_group([group], group.runs_of(self.shard.key.block.number)))
        self._file.seek(0)
        checksum = 0
        while data := self._file.read(_READ_BYTES):
            checksum = crc_of(data, checksum)
        return [checksum]

    def close(self) -> None:
        self._table.abandon()


class StoredTable:
    """A stored file, as `StoredObject` describes it. Its checksum is that of all its bytes."""

    def __init__(self, settings: TableSettings, shard: Shard, data: bytes) -> None:
        self.checksum = crc_of(data)
        self._names = [array.name for array in shard.arrays]
        self._batches: dict[Slot, list[StoredBatch]] = defaultdict(list)
        self._lock = threading.Lock()
        with self._reading():
            for batch in FILE_TYPES[settings.ending].batches(data):
                self._batches[Slot(*batch.note["stack"])].append(batch)

    def read(self, position: Slot, out: Values) -> None:
        out[:] = np.nan
        with self._reading():
            for batch in self._batches.get(position, ()):
                places = batch.note["start"] + np.flatnonzero(_decode_mask(batch.note["rows"]))
                columns = batch.read(self._names)
                for name, values in zip(self._names, out.reshape(len(self._names), -1), strict=True):
                    if name in columns.schema.names:
                        values[places] = _as_numpy(columns[name])

    def read_all(self) -> None:
        with self._reading():
            for batches in self._batches.values():
                for batch in batches:
                    batch.read(None).validate(full=True)

    @contextmanager
    def _reading(self) -> Iterator[None]:
        """Give the file to one thread, and turn whatever its damage raises into one error."""
        with self._lock:
            try:
                yield
            except (pa.ArrowException, OSError, LookupError, TypeError, ValueError, zlib.error):
                raise UnreadableError from None


def _as_numpy(column: pa.Array | pa.ChunkedArray) -> Values:
    """A column of float32, with NaN for null. Arrow's own conversion imports pandas, which outweighs a small append."""
    if isinstance(column, pa.ChunkedArray):
        column = column.combine_chunks()
    validity, data = column.buffers()
    rows = slice(column.offset, column.offset + len(column))
    values = np.frombuffer(data, np.float32, rows.stop)[rows]
    if not column.null_count:
        return values
    is_valid = np.unpackbits(np.frombuffer(validity, np.uint8), bitorder="little")[rows]
    return np.where(is_valid, values, np.float32(np.nan))


def _encode_mask(mask: NDArray[np.bool_]) -> str:
    compressed = zlib.compress(np.packbits(mask).tobytes(), 1)
    return base64.b64encode(compressed).decode()


def _decode_mask(text: str) -> NDArray[np.uint8]:
    packed = zlib.decompress(base64.b64decode(text))
    return np.unpackbits(np.frombuffer(packed, np.uint8))
