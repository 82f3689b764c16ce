"""How batches and their notes are laid down in a Parquet file and in an Arrow IPC file."""

import json
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import IO, Any, NamedTuple

import pyarrow as pa

Note = dict[str, Any]

_NOTES = "gpudecode_rows"
_IPC_CODECS = {"fast": "lz4", "small": "zstd"}
_PARQUET_ZSTD_LEVELS = {"fast": 1, "small": 6}


class StoredBatch(NamedTuple):
    """A batch of a stored file, not yet read."""

    note: Note
    read: Callable[[list[str] | None], pa.Table | pa.RecordBatch]  # gives at least these columns, or all


class ParquetFile:
    """Writes a Parquet file with one row group a batch, and the notes in its footer.

    It keeps to what every reader in docs/readers.md takes. Spark 3.5 refuses BYTE_STREAM_SPLIT, and Trino LZ4_RAW.
    """

    def __init__(self, file: IO[bytes], schema: pa.Schema, compression: str) -> None:
        import pyarrow.parquet as pq

        # Keys repeat, but compressing them plain is faster than a dictionary or deltas, and about as small.
        keys = [field.name for field in schema if field.type != pa.float32()]
        level = _PARQUET_ZSTD_LEVELS.get(compression)
        self._writer = pq.ParquetWriter(
            file,
            schema,
            compression="zstd" if level else "none",
            compression_level=level,
            use_dictionary=keys if compression == "none" else False,
            write_statistics=keys,
            write_page_checksum=True,
            write_batch_size=1 << 16,
            max_rows_per_page=1 << 16,
        )
        self._notes: list[Note] = []

    def write(self, batch: pa.RecordBatch, note: Note) -> None:
        self._writer.write_batch(batch, row_group_size=batch.num_rows)
        self._notes.append(note)

    def finish(self, metadata: dict[str, str]) -> None:
        self._writer.add_key_value_metadata({_NOTES: json.dumps(self._notes), **metadata})
        self._writer.close()

    def abandon(self) -> None:
        with suppress(OSError, pa.ArrowException):
            self._writer.close()
        self._writer.is_open = False

    @staticmethod
    def batches(data: bytes) -> Iterator[StoredBatch]:
        import pyarrow.parquet as pq

        file = pq.ParquetFile(pa.BufferReader(data), page_checksum_verification=True)
        footer = file.metadata.metadata or {}
        for number, note in enumerate(json.loads(footer[_NOTES.encode()])):
            yield StoredBatch(note, partial(file.read_row_group, number, use_threads=False))


class ArrowFile:
    """Writes an Arrow IPC file, with each note in the metadata of its batch."""

    def __init__(self, file: IO[bytes], schema: pa.Schema, compression: str) -> None:
        self._schema = schema
        self._writer = pa.ipc.new_file(file, schema, options=ipc_options(compression))

    def write(self, batch: pa.RecordBatch, note: Note) -> None:
        self._writer.write_batch(batch, custom_metadata={_NOTES: json.dumps(note)})

    def finish(self, metadata: dict[str, str]) -> None:
        """Close the file. Its footer was fixed when it was opened, so an empty last batch carries the metadata."""
        empty = pa.RecordBatch.from_arrays([pa.nulls(0, field.type) for field in self._schema], schema=self._schema)
        self._writer.write_batch(empty, custom_metadata=metadata)
        self._writer.close()

    def abandon(self) -> None:
        """Give the file up. There is nothing to do, as an IPC writer writes nothing when it is dropped."""

    @staticmethod
    def batches(data: bytes) -> Iterator[StoredBatch]:
        def read(number: int, names: list[str] | None) -> pa.RecordBatch:
            return file.get_batch(number)

        file = pa.ipc.open_file(pa.BufferReader(data))
        for number in range(file.num_record_batches - 1):
            note = file.get_batch_with_custom_metadata(number).custom_metadata[_NOTES]
            yield StoredBatch(json.loads(note), partial(read, number))


def ipc_options(compression: str) -> pa.ipc.IpcWriteOptions:
    return pa.ipc.IpcWriteOptions(compression=_IPC_CODECS.get(compression), use_threads=False)
