"""Zarr v3. Each array of a shard is one object: its chunks, and then an index of where they lie.

The objects are written without zarr-python, so that a field is compressed by the thread that decoded it, while it
is still in the cache.
"""

import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from math import prod
from typing import NamedTuple

import google_crc32c
import numpy as np
from numpy.typing import NDArray

from gpudecode.arithmetic import ceil_div
from gpudecode.grib.geometry import Geometry
from gpudecode.model import codec
from gpudecode.model.layout import VALUE_BYTES, Array, Group, Slot
from gpudecode.model.task import Shard
from gpudecode.sinks import shapes, zarr_metadata
from gpudecode.sinks.protocol import Document, LostObjectError
from gpudecode.statistics import Values
from gpudecode.storage.store import Store

_MAX_SHARD_BYTES = 128 << 20
_CHUNK_BYTES = 1 << 20  # small fields share a chunk until it has so many
_CHUNKS_A_SHARD = 1 << 9  # each has its place in the shard's index, whether it is ever written or not
_ABSENT = np.iinfo(np.uint64).max  # as offset and length in a shard's index
_CHECKSUM_BYTES = 4

# One chunk of one array: the bytes of each tile of the grid, or None for a tile that was never written.
Tiles = list[bytes | memoryview | None]


class ZarrSink:
    """The Zarr format, as `Sink` describes it."""

    has_axes = True
    encodes_while_appending = False

    def __init__(self, compression: str) -> None:
        self._compression = compression

    def choose_shapes(self, group: Group, grid: tuple[int, ...], asked: shapes.ChunkSizes) -> None:
        slot_bytes = VALUE_BYTES * prod(grid)
        shard = shapes.choose_shard(group, slot_bytes, _MAX_SHARD_BYTES)
        if asked:
            chunk = shapes.chunk_as_asked(group, asked)
            chunks_that_fit = min(_MAX_SHARD_BYTES // (slot_bytes * chunk.slots), _CHUNKS_A_SHARD)
            shard = shapes.fill(shard.counted_in(chunk), chunks_that_fit).times(chunk)
        else:
            chunk = shapes.fill(shard, ceil_div(_CHUNK_BYTES, slot_bytes))
        shapes.set_shapes(group, shard, chunk, shapes.choose_tile(grid, chunk, asked))

    def owner_of(self, arrays: Sequence[Array]) -> str:
        """Each array has shards of its own, but for the statistics of a series, which are computed together."""
        return arrays[0].name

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
        match key.split("/"):
            case [group, _array, _c, block, _lead_time, _, *_]:
                return f"{group}/{block}"
        return ""

    @contextmanager
    def writer(self, store: Store, shard: Shard, geometry: Geometry) -> Iterator["_ShardWriter"]:
        with ExitStack() as drafts:
            yield _ShardWriter(store, shard, geometry.shape, self._compression, drafts)


class _StoredObject(NamedTuple):
    """The version of an object that is in the store now."""

    data: memoryview
    spans: NDArray[np.uint64]  # the index: for each chunk and tile, its offset and length

    def tiles(self, chunk: int) -> Tiles:
        spans = self.spans[chunk].tolist()
        return [None if offset == _ABSENT else self.data[offset : offset + length] for offset, length in spans]


class _ShardWriter:
    """Writes the objects of one shard, as `Writer` describes it."""

    def __init__(self, store: Store, shard: Shard, grid: tuple[int, ...], compression: str, drafts: ExitStack) -> None:
        self._store = store
        self._grid = grid
        self._compression = compression
        self._tile = shard.group.tile
        self._windows = [(slice(None), *window) for _, window in codec.windows(grid, self._tile)]
        self._chunks = shard.shape.counted_in(shard.chunk_shape)
        self._index_shape = (self._chunks.slots, len(self._windows), 2)
        self._keys = [_object_key(shard, array, grid) for array in shard.arrays]
        self._drafts = [drafts.enter_context(store.draft(key)) for key in self._keys]
        self._indexes = [np.full(self._index_shape, _ABSENT, "<u8") for _ in self._keys]
        self._stored: list[_StoredObject] = []
        self._lock = threading.Lock()

    def encode(self, position: Slot, values: Values, filled: NDArray[np.bool_]) -> list[Tiles]:
        return [self._encode_tiles(maps) for maps in self._as_maps(values)]

    def read_stored(self, position: Slot, out: Values) -> None:
        for key, tiles, maps in zip(self._keys, self.stored_encoding(position), self._as_maps(out), strict=True):
            try:
                self._decode_tiles(tiles, maps)
            except (ValueError, RuntimeError):
                raise LostObjectError(key) from None

    def stored_encoding(self, position: Slot) -> list[Tiles]:
        with self._lock:
            if not self._stored:
                self._stored = [self._load(key) for key in self._keys]
        chunk = position.number_within(self._chunks)
        return [stored.tiles(chunk) for stored in self._stored]

    def append(self, position: Slot, encoded: list[Tiles]) -> None:
        chunk = position.number_within(self._chunks)
        for draft, index, tiles in zip(self._drafts, self._indexes, encoded, strict=True):
            for number, tile in enumerate(tiles):
                if tile is not None:
                    index[chunk, number] = draft.file.tell(), len(tile)
                    draft.file.write(tile)

    def publish(self) -> dict[str, int]:
        for draft, index in zip(self._drafts, self._indexes, strict=True):
            data = index.tobytes()
            draft.file.write(data + _checksum(data))
        return {key: draft.publish() for key, draft in zip(self._keys, self._drafts, strict=True)}

    def _as_maps(self, values: Values) -> Values:
        arrays, slots, _ = values.shape
        return values.reshape(arrays, slots, *self._grid)

    def _encode_tiles(self, maps: Values) -> Tiles:
        shape = (len(maps), *self._tile)
        tiles = (codec.padded(maps[window], shape, np.nan) for window in self._windows)
        return [codec.encode(tile, self._compression) for tile in tiles]

    def _decode_tiles(self, tiles: Tiles, maps: Values) -> None:
        for window, tile in zip(self._windows, tiles, strict=True):
            if tile is None:
                maps[window] = np.nan
                continue
            values = codec.decode(tile, self._compression).reshape(len(maps), *self._tile)
            without_padding = tuple(map(slice, maps[window].shape))
            maps[window] = values[without_padding]

    def _load(self, key: str) -> _StoredObject:
        data = self._store.read(key) or b""
        index_bytes = self._indexes[0].nbytes
        index = data[-index_bytes - _CHECKSUM_BYTES : -_CHECKSUM_BYTES]
        if len(index) != index_bytes or _checksum(index) != data[-_CHECKSUM_BYTES:]:
            raise LostObjectError(key)
        return _StoredObject(memoryview(data), np.frombuffer(index, "<u8").reshape(self._index_shape))


def _object_key(shard: Shard, array: Array, grid: tuple[int, ...]) -> str:
    position = shard.key.position.along(shard.group.axes_of(array)) + [0] * len(grid)
    return "/".join([shard.group.name, array.name, "c", *map(str, position)])


def _checksum(data: bytes) -> bytes:
    return int(google_crc32c.value(data)).to_bytes(_CHECKSUM_BYTES, "little")
