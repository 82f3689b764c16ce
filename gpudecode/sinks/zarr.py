"""Zarr v3. An object is a shard: one box of one variable, over the whole grid."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from math import prod

import google_crc32c
import numpy as np
from numpy.typing import NDArray

from gpudecode.grib.geometry import Geometry
from gpudecode.sinks import zarr_codec, zarr_metadata
from gpudecode.sinks.layout import Group, Index, divide, position
from gpudecode.sinks.protocol import Document, LostObjectError, StackValues, Target
from gpudecode.storage.store import Store

_ABSENT = np.iinfo(np.uint64).max  # as offset and length in a shard's index

# For each array, the chunk of each tile; None for one that was never written.
Chunks = list[list[bytes | memoryview | None]]


class ZarrSink:
    is_table = False

    def __init__(self, compression: str) -> None:
        self._compression = compression

    def documents(self, groups: Sequence[tuple[Group, Geometry]]) -> Iterator[list[Document]]:
        return zarr_metadata.documents(groups, self._compression)

    def revision(self, group: Group) -> str:
        return ""

    def folder(self, group: Group, block: int) -> str:
        return f"{group.name}/{block}"

    def folder_of(self, key: str) -> str:
        parts = key.split("/")  # group, variable, "c", init, lead, and at least one more
        return f"{parts[0]}/{parts[3]}" if len(parts) > 5 else ""

    @contextmanager
    def writer(self, store: Store, target: Target, geometry: Geometry) -> Iterator["_Shards"]:
        with ExitStack() as drafts:
            yield _Shards(store, target, geometry.shape, self._compression, drafts)


class _Shards:
    def __init__(
        self, store: Store, target: Target, grid: tuple[int, ...], compression: str, drafts: ExitStack
    ) -> None:
        group, first = target.group, target.arrays[0]
        self._store, self._grid, self._compression, self._tile = store, grid, compression, group.tile
        self._tiles = [(slice(None), *window) for _, window in zarr_codec.windows(grid, group.tile)]
        self._stacks = divide(group.box_of(first.has_members), target.stack_shape)
        place = "/".join([str(target.corner[axis]) for axis in group.axes_of(first)] + ["0"] * len(grid))
        self._keys = [f"{group.name}/{array.name}/c/{place}" for array in target.arrays]
        self._drafts = [drafts.enter_context(store.draft(key)) for key in self._keys]
        self._index = np.full((len(self._keys), prod(self._stacks), len(self._tiles), 2), _ABSENT, "<u8")
        self._stored: list[tuple[memoryview, NDArray[np.uint64]]] = []
        self._lock = threading.Lock()

    def encode(self, stack: Index, values: StackValues, filled: NDArray[np.bool_]) -> Chunks:
        shape = (values.shape[1], *self._tile)
        return [
            [zarr_codec.encode(zarr_codec.padded(maps[tile], shape, np.nan), self._compression) for tile in self._tiles]
            for maps in values.reshape(*values.shape[:2], *self._grid)
        ]

    def previous(self, stack: Index, out: StackValues) -> None:
        for maps, chunks, key in zip(
            out.reshape(*out.shape[:2], *self._grid), self.carry(stack), self._keys, strict=True
        ):
            for tile, chunk in zip(self._tiles, chunks, strict=True):
                if chunk is None:
                    maps[tile] = np.nan
                    continue
                try:
                    values = zarr_codec.decode(chunk, self._compression).reshape(len(maps), *self._tile)
                except (ValueError, RuntimeError):
                    raise LostObjectError(key) from None
                maps[tile] = values[tuple(map(slice, maps[tile].shape))]

    def carry(self, stack: Index) -> Chunks:
        with self._lock:
            self._stored = self._stored or [self._load(key) for key in self._keys]
        row = position(stack, self._stacks)
        return [
            [None if start == _ABSENT else shard[start : start + length] for start, length in index[row].tolist()]
            for shard, index in self._stored
        ]

    def append(self, stack: Index, encoded: Chunks) -> None:
        row = position(stack, self._stacks)
        for draft, index, chunks in zip(self._drafts, self._index, encoded, strict=True):
            for tile, chunk in enumerate(chunks):
                if chunk is not None:
                    index[row, tile] = draft.file.tell(), len(chunk)
                    draft.file.write(chunk)

    def publish(self) -> dict[str, int]:
        for draft, index in zip(self._drafts, self._index, strict=True):
            draft.file.write(index.tobytes() + _checksum(index.tobytes()))
        return {key: draft.publish() for key, draft in zip(self._keys, self._drafts, strict=True)}

    def _load(self, key: str) -> tuple[memoryview, NDArray[np.uint64]]:
        shard, size = self._store.read(key) or b"", self._index[0].nbytes
        index = shard[-size - 4 : -4]
        if len(index) != size or _checksum(index) != shard[-4:]:
            raise LostObjectError(key)
        return memoryview(shard), np.frombuffer(index, "<u8").reshape(self._index[0].shape)


def _checksum(data: bytes) -> bytes:
    return int(google_crc32c.value(data)).to_bytes(4, "little")
