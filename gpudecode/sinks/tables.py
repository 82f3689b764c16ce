"""Parquet and Arrow. A shard is one file, with a column for every array of its group."""

import base64
import threading
import zlib
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from math import prod

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from gpudecode.grib.geometry import Geometry
from gpudecode.model.layout import VALUE_BYTES, Array, Group, Slot, from_seconds
from gpudecode.model.task import Shard
from gpudecode.sinks import shapes
from gpudecode.sinks.protocol import Document, LostObjectError
from gpudecode.sinks.rows import RowEncoder, Rows
from gpudecode.sinks.table_files import ArrowFile, ParquetFile, StoredBatch
from gpudecode.sinks.table_schema import schema_of, window_metadata
from gpudecode.statistics import Values
from gpudecode.storage.store import Draft, Store

_MAX_FILE_BYTES = 64 << 20
_ROWS_A_CHUNK = 1 << 14  # the least that makes a row group worth its overhead
_MAX_WRITER_BYTES = 48 << 20  # a batch of rows, and its encoded pages
_WRITER_BYTES_A_VALUE_BYTE = 16  # the key columns outweigh the values


class TableSink:
    """Parquet or Arrow files, as `Sink` describes them."""

    has_axes = False
    encodes_while_appending = True

    def __init__(self, file_type: type[ParquetFile | ArrowFile], compression: str) -> None:
        self.file_type = file_type
        self.compression = compression

    def choose_shapes(self, group: Group, grid: tuple[int, ...], asked: shapes.ChunkSizes) -> None:
        slot_bytes = VALUE_BYTES * prod(grid) * len(group.arrays)
        shard = shapes.choose_shard(group, slot_bytes, _MAX_FILE_BYTES)
        chunk = shapes.fill(shard, _ROWS_A_CHUNK // prod(grid))
        shapes.set_shapes(group, shard, chunk, shapes.choose_tile(grid, chunk, asked))

    def owner_of(self, arrays: Sequence[Array]) -> str:
        """The arrays with members share their rows, and so do all those without."""
        return "members" if arrays[0].has_members else "all"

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

    @contextmanager
    def writer(self, store: Store, shard: Shard, geometry: Geometry) -> Iterator["_TableWriter"]:
        key = self._object_key(shard)
        with store.draft(key) as draft, closing(_TableWriter(self, store, key, draft, shard, geometry)) as writer:
            yield writer

    def _object_key(self, shard: Shard) -> str:
        position = shard.key.position
        folder = self.block_label(shard.group, position.init_time)
        members = f"{position.member:03}" if shard.has_members else "all"
        return f"{folder}/part-{position.lead_time:03}-{members}-{position.level:03}.{self.file_type.ending}"


class _TableWriter(RowEncoder):
    """Writes the file of one shard, as `Writer` describes it.

    Beside each batch goes a note of the places that it has rows for, so that a later task can add to the file.
    """

    def __init__(self, sink: TableSink, store: Store, key: str, draft: Draft, shard: Shard, geometry: Geometry) -> None:
        super().__init__(schema_of([(shard.group, geometry)]), shard, geometry)
        self._store = store
        self._key = key
        self._draft = draft
        self._file = sink.file_type(draft.file, self.schema, sink.compression)
        self._stored: dict[Slot, list[StoredBatch]] | None = None
        self._lock = threading.Lock()

    def read_stored(self, position: Slot, out: Values) -> None:
        out[:] = np.nan
        with self._lock:
            try:
                for batch in self._stored_batches().get(position, ()):
                    self._read_batch(batch, out)
            except (pa.ArrowException, OSError, KeyError, ValueError, zlib.error):
                raise LostObjectError(self._key) from None

    def append(self, position: Slot, encoded: Iterator[Rows]) -> None:
        for rows in encoded:
            note = {"stack": list(position), "start": rows.start, "rows": _encode_mask(rows.kept)}
            self._file.write(rows.batch, note)

    def publish(self) -> dict[str, int]:
        self._file.finish(window_metadata([self.shard.group]))
        return {self._key: self._draft.publish()}

    def close(self) -> None:
        self._file.abandon()

    def _stored_batches(self) -> dict[Slot, list[StoredBatch]]:
        if self._stored is None:
            by_chunk = defaultdict(list)
            for batch in self._file.batches(self._store.read(self._key) or b""):
                by_chunk[Slot(*batch.note["stack"])].append(batch)
            self._stored = by_chunk
        return self._stored

    def _read_batch(self, batch: StoredBatch, out: Values) -> None:
        names = [array.name for array in self.shard.arrays]
        places = batch.note["start"] + np.flatnonzero(_decode_mask(batch.note["rows"]))
        columns = batch.read(names)
        for name, values in zip(names, out.reshape(len(names), -1), strict=True):
            if name in columns.schema.names:
                values[places] = columns[name].to_numpy(zero_copy_only=False)


def _encode_mask(mask: NDArray[np.bool_]) -> str:
    compressed = zlib.compress(np.packbits(mask).tobytes(), 1)
    return base64.b64encode(compressed).decode()


def _decode_mask(text: str) -> NDArray[np.uint8]:
    packed = zlib.decompress(base64.b64decode(text))
    return np.unpackbits(np.frombuffer(packed, np.uint8))
