"""Zarr v3. Each array of a shard is one object."""

import re
from collections.abc import Iterator, Sequence
from math import prod
from typing import IO

from gpudecode.arithmetic import ceil_div
from gpudecode.grib.geometry import Geometry
from gpudecode.model.codec import PACKED, is_shuffled_lz4
from gpudecode.model.layout import VALUE_BYTES, Array, Group, Shape
from gpudecode.model.task import Shard
from gpudecode.sinks import shapes, zarr_metadata
from gpudecode.sinks.protocol import Document
from gpudecode.sinks.zarr_packed import PackedTiling
from gpudecode.sinks.zarr_shards import ShardWriter, Tiling, ZarrObject

_MAX_SHARD_BYTES = 128 << 20
_CHUNK_BYTES = 1 << 20  # small fields share a chunk until it has so many
_CHUNKS_A_SHARD = 1 << 9  # each has its place in the shard's index, whether it is ever written or not
_SMALL_CHUNK_BYTES = 16 << 10  # cheap enough to write again whenever a step is added
_OBJECT_KEY = re.compile(r"(?P<group>[^/]+)/(?P<array>[^/]+)/c/(?P<block>\d+)(/\d+){2,}")


class ZarrSink:
    """The Zarr format, as `Sink` describes it."""

    has_axes = True
    encodes_while_appending = False

    def __init__(self, compression: str) -> None:
        self._compression = compression
        self.stores_lz4_frames = is_shuffled_lz4(compression)

    def choose_shapes(self, group: Group, grid: tuple[int, ...], asked: shapes.ChunkSizes, steps_at_once: int) -> None:
        slot_bytes = VALUE_BYTES * prod(grid)
        shard = shapes.choose_shard(group, slot_bytes, _MAX_SHARD_BYTES)
        if self._compression == PACKED:
            shapes.set_shapes(group, shard, chunk=Shape(), tile=grid)
            return
        if asked:
            chunk = shapes.chunk_as_asked(group, asked)
            chunks_that_fit = min(_MAX_SHARD_BYTES // (slot_bytes * chunk.slots), _CHUNKS_A_SHARD)
            shard = shapes.fill(shard.counted_in(chunk), chunks_that_fit).times(chunk)
        else:
            chunk = _default_chunk(shard, slot_bytes, steps_at_once)
        shapes.set_shapes(group, shard, chunk, shapes.choose_tile(grid, chunk, asked))

    def owner_of(self, arrays: Sequence[Array]) -> str:
        """Each array has shards of its own, but for the statistics of a series, which are computed together."""
        return arrays[0].name

    def is_packed(self, group: Group, array: Array) -> bool:
        return self._compression == PACKED and group.has_fields_in(array)

    def encoded_bytes(self, chunk_bytes: int) -> int:
        return chunk_bytes

    def writer_bytes(self, chunk_bytes: int) -> int:
        return 0

    def documents(self, groups: Sequence[tuple[Group, Geometry]]) -> Iterator[list[Document]]:
        return zarr_metadata.documents(groups, self._compression)

    def revision(self, group: Group) -> str:
        return ""

    def block_label(self, group: Group, block: int) -> str:
        return f"{group.name}/{block}"

    def block_label_of(self, key: str) -> str:
        match = _OBJECT_KEY.fullmatch(key)
        return f"{match['group']}/{match['block']}" if match else ""

    def block_folders(self, group: Group, block: int) -> list[str]:
        return [f"{group.name}/{array}/c/{block}" for array in group.arrays]

    def is_shard_object(self, group: Group, key: str) -> bool:
        match = _OBJECT_KEY.fullmatch(key)
        return match is not None and match["group"] == group.name and match["array"] in group.arrays

    def object_keys(self, shard: Shard, geometry: Geometry) -> list[str]:
        position = shard.key.position.along(shard.group.axes_of(shard.arrays[0])) + [0] * len(geometry.shape)
        return ["/".join([shard.group.name, array.name, "c", *map(str, position)]) for array in shard.arrays]

    def open_object(self, shard: Shard, geometry: Geometry, data: bytes) -> ZarrObject:
        return ZarrObject(self._tiling(shard, geometry), data)

    def writer(
        self,
        shard: Shard,
        geometry: Geometry,
        files: Sequence[IO[bytes]],
        stored: Sequence[ZarrObject],
        *,
        compact: bool = False,
    ) -> ShardWriter:
        return ShardWriter(self._tiling(shard, geometry), files, stored, compact=compact)

    def _tiling(self, shard: Shard, geometry: Geometry) -> Tiling:
        if self.is_packed(shard.group, shard.arrays[0]):
            return PackedTiling(shard, geometry.shape)
        return Tiling(shard, geometry.shape, self._compression)


def _default_chunk(shard: Shape, slot_bytes: int, steps_at_once: int) -> Shape:
    """A chunk of one run, and of the steps that arrive together, so that an append seldom writes one again."""
    steps_that_are_small = _SMALL_CHUNK_BYTES // (slot_bytes * shard.member * shard.level)
    steps = max(steps_at_once, steps_that_are_small, 1)
    room = min(steps * shard.member * shard.level, ceil_div(_CHUNK_BYTES, slot_bytes))
    return shapes.fill(shard._replace(init_time=1), room)
