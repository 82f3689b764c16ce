"""Parquet and Arrow. A shard is one file, with a column for every array of its group."""

import base64
import re
import threading
import zlib
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from math import prod
from typing import IO

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from gpudecode.grib.geometry import Geometry
from gpudecode.model.checksum import crc_of
from gpudecode.model.layout import VALUE_BYTES, Array, Group, Slot, from_seconds
from gpudecode.model.task import Shard
from gpudecode.sinks import shapes
from gpudecode.sinks.protocol import Document, UnreadableError
from gpudecode.sinks.rows import RowEncoder, Rows
from gpudecode.sinks.table_files import ArrowFile, ParquetFile, StoredBatch
from gpudecode.sinks.table_schema import metadata_by_group, schema_of
from gpudecode.statistics import Values

_READ_BYTES = 1 << 20
_MAX_FILE_BYTES = 64 << 20
_ROWS_A_CHUNK = 1 << 14  # the least that makes a row group worth its overhead
_MAX_WRITER_BYTES = 48 << 20  # a batch of rows, and its encoded pages
_WRITER_BYTES_A_VALUE_BYTE = 16  # the key columns outweigh the values


class TableSink:
    """Parquet or Arrow files, as `Sink` describes them."""

    has_axes = False
    encodes_while_appending = True
    stores_lz4_frames = False

    def __init__(self, file_type: type[ParquetFile | ArrowFile], compression: str, timezone: str) -> None:
        self.file_type = file_type
        self.compression = compression
        self.timezone = timezone

    def choose_shapes(self, group: Group, grid: tuple[int, ...], asked: shapes.ChunkSizes, steps_at_once: int) -> None:
        slot_bytes = VALUE_BYTES * prod(grid) * len(group.arrays)
        shard = shapes.choose_shard(group, slot_bytes, _MAX_FILE_BYTES)
        chunk = shapes.fill(shard, _ROWS_A_CHUNK // prod(grid))
        shapes.set_shapes(group, shard, chunk, shapes.choose_tile(grid, chunk, asked))

    def owner_of(self, arrays: Sequence[Array]) -> str:
        """The arrays with members share their rows, and so do all those without."""
        return "members" if arrays[0].has_members else "all"

    def is_packed(self, group: Group, array: Array) -> bool:
        return False

    def encoded_bytes(self, chunk_bytes: int) -> int:
        """None: the rows point into the chunk's values."""
        return 0

    def writer_bytes(self, chunk_bytes: int) -> int:
        return min(_WRITER_BYTES_A_VALUE_BYTE * chunk_bytes, _MAX_WRITER_BYTES)

    def documents(self, groups: Sequence[tuple[Group, Geometry]]) -> Iterator[list[Document]]:
        return iter(())

    def revision(self, group: Group) -> str:
        """The number of arrays: all files of a group have one schema, so a new array adds its column to each."""
        return str(len(group.arrays))

    def block_label(self, group: Group, block: int) -> str:
        first_run = from_seconds(group.init_time[block * group.shard.init_time])
        return f"{group.name}/{first_run:%Y%m%dT%H%M%S}"

    def block_label_of(self, key: str) -> str:
        folder, _, _ = key.rpartition("/")
        return folder

    def block_folders(self, group: Group, block: int) -> list[str]:
        return [self.block_label(group, block)]

    def is_shard_object(self, group: Group, key: str) -> bool:
        pattern = rf"{re.escape(group.name)}/\d+T\d+/part-\d+-(\d+|all)-\d+\.{self.file_type.ending}"
        return re.fullmatch(pattern, key) is not None

    def object_keys(self, shard: Shard, geometry: Geometry) -> list[str]:
        position = shard.key.position
        folder = self.block_label(shard.group, position.init_time)
        members = f"{position.member:03}" if shard.has_members else "all"
        return [f"{folder}/part-{position.lead_time:03}-{members}-{position.level:03}.{self.file_type.ending}"]

    def open_object(self, shard: Shard, geometry: Geometry, data: bytes) -> "_StoredTable":
        return _StoredTable(self, shard, data)

    def writer(
        self,
        shard: Shard,
        geometry: Geometry,
        files: Sequence[IO[bytes]],
        stored: Sequence["_StoredTable"],
        *,
        compact: bool = False,
    ) -> "_TableWriter":
        (file,) = files
        return _TableWriter(self, shard, geometry, file)


class _TableWriter(RowEncoder):
    """Writes the file of one shard, as `Writer` describes it.

    Beside each batch goes a note of the places that it has rows for, so that a later task can add to the file.
    """

    def __init__(self, sink: TableSink, shard: Shard, geometry: Geometry, file: IO[bytes]) -> None:
        super().__init__(schema_of([(shard.group, geometry)], sink.timezone), shard, geometry)
        self._file = file
        self._table = sink.file_type(file, self.schema, sink.compression)

    def append(self, position: Slot, encoded: Iterator[Rows]) -> None:
        for rows in encoded:
            note = {"stack": list(position), "start": rows.start, "rows": _encode_mask(rows.kept)}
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


class _StoredTable:
    """A stored file, as `StoredObject` describes it. Its checksum is that of all its bytes."""

    def __init__(self, sink: TableSink, shard: Shard, data: bytes) -> None:
        self.checksum = crc_of(data)
        self._names = [array.name for array in shard.arrays]
        self._batches: dict[Slot, list[StoredBatch]] = defaultdict(list)
        self._lock = threading.Lock()
        with self._reading():
            for batch in sink.file_type.batches(data):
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
