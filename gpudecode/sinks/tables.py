"""Parquet and Arrow. A shard is one file, with a column for every array of its group.

Arrow is imported only once a file is written or read, since CSV cuts its work with this sink too.
"""

import re
from collections.abc import Iterator, Sequence
from math import prod
from typing import IO, Any

from gpudecode.grib.geometry import Geometry
from gpudecode.model.layout import VALUE_BYTES, Array, Group, from_seconds
from gpudecode.model.task import Shard
from gpudecode.sinks import shapes
from gpudecode.sinks.protocol import Document, StoredObject, Writer

_MAX_FILE_BYTES = 64 << 20
_ROWS_A_CHUNK = 1 << 14  # the least that makes a row group worth its overhead
_MAX_WRITER_BYTES = 48 << 20  # a batch of rows, and its encoded pages
_WRITER_BYTES_A_VALUE_BYTE = 16  # the key columns outweigh the values


class TableSink:
    """Parquet or Arrow files, as `Sink` describes them."""

    has_axes = False
    encodes_while_appending = True
    stores_lz4_frames = False

    def __init__(self, ending: str, compression: str, timezone: str, *, grows: bool = True) -> None:
        """If the output never `grows`, its shards leave no room for steps to come."""
        self.ending = ending
        self._grows = grows
        self.compression = compression
        self.timezone = timezone

    def choose_shapes(self, group: Group, grid: tuple[int, ...], asked: shapes.ChunkSizes, steps_at_once: int) -> None:
        slot_bytes = VALUE_BYTES * prod(grid) * len(group.arrays)
        shard = shapes.choose_shard(group, slot_bytes, _MAX_FILE_BYTES, grows=self._grows)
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
        pattern = rf"{re.escape(group.name)}/\d+T\d+/part-\d+-(\d+|all)-\d+\.{self.ending}"
        return re.fullmatch(pattern, key) is not None

    def object_keys(self, shard: Shard, geometry: Geometry) -> list[str]:
        position = shard.key.position
        folder = self.block_label(shard.group, position.init_time)
        members = f"{position.member:03}" if shard.has_members else "all"
        return [f"{folder}/part-{position.lead_time:03}-{members}-{position.level:03}.{self.ending}"]

    def open_object(self, shard: Shard, geometry: Geometry, data: bytes) -> StoredObject:
        from gpudecode.sinks.table_shards import StoredTable

        return StoredTable(self, shard, data)

    def writer(
        self,
        shard: Shard,
        geometry: Geometry,
        files: Sequence[IO[bytes]],
        stored: Sequence[Any],
        *,
        compact: bool = False,
    ) -> Writer:
        from gpudecode.sinks.table_shards import TableWriter

        (file,) = files
        return TableWriter(self, shard, geometry, file)
