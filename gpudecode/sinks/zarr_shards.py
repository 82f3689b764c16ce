"""Reads and writes the object of one array in a Zarr shard: its chunks, and then an index of where they lie.

The objects are written without zarr-python, so that a field is compressed by the thread that decoded it, while it
is still in the cache.

The checksum that the ledger keeps of an object is that of its index followed by the checksum of each tile, so it
costs no further pass over the data.
"""

from collections.abc import Iterator, Sequence
from math import prod
from typing import IO, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpudecode.grib.field import Span
from gpudecode.model import codec
from gpudecode.model.checksum import CRC_BYTES, crc_of, encode_crc, with_crc, without_crc
from gpudecode.model.layout import Slot
from gpudecode.model.task import Shard
from gpudecode.sinks.protocol import UnreadableError
from gpudecode.sinks.zarr_space import FreeSpace
from gpudecode.statistics import Values

_ABSENT = np.iinfo(np.uint64).max  # as offset and length in the index
_ENTRY_BYTES = 16  # of the two together


class Tile(NamedTuple):
    """The encoded values of one chunk over one tile of the grid."""

    data: bytes | memoryview
    crc: int


Tiles = list[Tile | None]  # one chunk of one array; None for a tile that was never written


def tiles_of_frames(frames: Sequence[memoryview], arrays: int) -> list[Tiles]:
    """A chunk as `ShardWriter.append` takes it, from frames that come array by array. None of them is copied."""
    tiles: Tiles = [Tile(frame, crc_of(frame)) for frame in frames]
    count = len(tiles) // arrays
    return [tiles[start : start + count] for start in range(0, len(tiles), count)]


class Tiling:
    """How the chunks of a shard are numbered, cut into tiles and encoded."""

    def __init__(self, shard: Shard, grid: tuple[int, ...], compression: str) -> None:
        self.crc_bytes = CRC_BYTES if shard.group.has_checksums else 0  # behind each tile
        self._grid = grid
        self._compression = compression
        self._tile = shard.group.tile
        self._slots = shard.chunk_shape.slots
        self._windows = [(slice(None), *window) for _, window in codec.windows(grid, self._tile)]
        self._chunks = shard.shape.counted_in(shard.chunk_shape)

    def empty_index(self) -> NDArray[np.uint64]:
        """For each chunk and tile, an offset and a length."""
        return np.full((self._chunks.slots, len(self._windows), 2), _ABSENT, "<u8")

    @property
    def index_bytes(self) -> int:
        """The length of the index at the end of an object, with its checksum."""
        return _ENTRY_BYTES * self._chunks.slots * len(self._windows) + CRC_BYTES

    def parse_index(self, data: bytes | memoryview) -> NDArray[np.uint64]:
        """The index, from the last `index_bytes` of an object. Raises UnreadableError."""
        index = without_crc(data) if len(data) == self.index_bytes else None
        if index is None:
            raise UnreadableError
        return np.frombuffer(index, "<u8").reshape(self._chunks.slots, len(self._windows), 2)

    def number_of(self, position: Slot) -> int:
        return position.number_within(self._chunks)

    def encode(self, values: Values) -> Tiles:
        maps = values.reshape(self._slots, *self._grid)
        tiles: Tiles = []
        for window in self._windows:
            data = codec.encode(codec.padded(maps[window], (self._slots, *self._tile), np.nan), self._compression)
            tiles.append(Tile(data, crc_of(data)))
        return tiles

    def decode(self, tiles: Tiles, out: Values) -> None:
        maps = out.reshape(self._slots, *self._grid)
        for window, tile in zip(self._windows, tiles, strict=True):
            if tile is None:
                maps[window] = np.nan
            else:
                without_padding = tuple(map(slice, maps[window].shape))
                maps[window] = self.decode_tile(tile)[without_padding]

    def decode_tile(self, tile: Tile) -> Values:
        try:
            return codec.decode(tile.data, self._compression, self._slots * prod(self._tile)).reshape(-1, *self._tile)
        except (ValueError, RuntimeError):
            raise UnreadableError from None


class ZarrObject:
    """A stored object, as `StoredObject` describes it. To open it is to check all of its checksums."""

    def __init__(self, tiling: Tiling, data: bytes) -> None:
        self._tiling = tiling
        self.index = tiling.parse_index(data[-tiling.index_bytes :])
        self.body = memoryview(data)[: -tiling.index_bytes]
        self._crcs = np.zeros(self.index.shape[:2], "<u4")
        for place, span in self.spans():
            self._crcs[place] = self._checked_crc(span)
        self.checksum = _checksum(self.index, self._crcs)

    def spans(self) -> Iterator[tuple[tuple[int, int], Span]]:
        """The chunk's number and the tile's number of each tile that is there, and where it lies."""
        for chunk, tile in np.argwhere(self.index[..., 0] != _ABSENT).tolist():
            yield (chunk, tile), Span(*self.index[chunk, tile].tolist())

    def tiles(self, position: Slot) -> Tiles:
        chunk = self._tiling.number_of(position)
        return [self._tile(chunk, tile) for tile in range(len(self.index[chunk]))]

    def read(self, position: Slot, out: Values) -> None:
        self._tiling.decode(self.tiles(position), out)

    def read_all(self) -> None:
        for place, _ in self.spans():
            tile = self._tile(*place)
            assert tile
            self._tiling.decode_tile(tile)

    def _tile(self, chunk: int, tile: int) -> Tile | None:
        offset, length = self.index[chunk, tile].tolist()
        if offset == _ABSENT:
            return None
        return Tile(self.body[offset : offset + length - self._tiling.crc_bytes], int(self._crcs[chunk, tile]))

    def _checked_crc(self, span: Span) -> int:
        if span.end > len(self.body):
            raise UnreadableError
        data_end = span.end - self._tiling.crc_bytes
        crc = crc_of(self.body[span.offset : data_end])
        if self._tiling.crc_bytes and self.body[data_end : span.end] != encode_crc(crc):
            raise UnreadableError
        return crc


class _ObjectWriter:
    """Writes one object. Given the version that it replaces, it leaves each chunk of that where it is."""

    def __init__(self, tiling: Tiling, file: IO[bytes], earlier: ZarrObject | None) -> None:
        self._tiling = tiling
        self._file = file
        self._earlier = earlier
        self._index = tiling.empty_index()
        self._crcs = np.zeros(self._index.shape[:2], "<u4")
        self._space = FreeSpace()
        self._position: int | None = None  # of the file, behind the last tile
        if earlier:
            file.write(earlier.body)
            self._space = FreeSpace(earlier.body, (span for _, span in earlier.spans()))

    def append(self, position: Slot, tiles: Tiles) -> None:
        chunk = self._tiling.number_of(position)
        for number, tile in enumerate(tiles):
            if tile is None:
                continue
            length = len(tile.data) + self._tiling.crc_bytes
            offset = self._offset_for(chunk, number, length)
            self._index[chunk, number] = offset, length
            self._crcs[chunk, number] = tile.crc
            if offset != self._position:  # a seek would flush the last checksum by itself
                self._file.seek(offset)
            self._file.write(tile.data)
            if self._tiling.crc_bytes:
                self._file.write(encode_crc(tile.crc))
            self._position = offset + length

    def finish(self) -> int:
        """Write the index, and return the object's checksum."""
        end = self._space.end
        if self._earlier and np.array_equal(self._index, self._earlier.index):
            end = len(self._earlier.body)  # so a task that runs twice takes nothing from the readers of its first run
        self._file.seek(end)
        self._file.write(with_crc(self._index.tobytes()))
        self._file.truncate()
        return _checksum(self._index, self._crcs)

    def _offset_for(self, chunk: int, tile: int, length: int) -> int:
        """Where a tile goes. If it has its earlier length, that is its earlier place, whatever its values are."""
        if self._earlier:
            earlier = Span(*self._earlier.index[chunk, tile].tolist())
            if earlier.length == length:
                return earlier.offset
        return self._space.take(length)


class ShardWriter:
    """Writes the objects of one shard, as `Writer` describes it."""

    def __init__(
        self, tiling: Tiling, files: Sequence[IO[bytes]], stored: Sequence[ZarrObject], *, compact: bool
    ) -> None:
        self._tiling = tiling
        self._stored = stored
        earlier = stored if stored and not compact else [None] * len(files)
        self._objects = [_ObjectWriter(tiling, *pair) for pair in zip(files, earlier, strict=True)]

    def encode(self, position: Slot, values: Values, filled: NDArray[np.bool_]) -> list[Tiles]:
        return [self._tiling.encode(of_array) for of_array in values]

    def stored_encoding(self, position: Slot) -> list[Tiles] | None:
        return [stored.tiles(position) for stored in self._stored] or None

    def append(self, position: Slot, encoded: list[Tiles]) -> None:
        for writer, tiles in zip(self._objects, encoded, strict=True):
            writer.append(position, tiles)

    def finish(self) -> list[int]:
        return [writer.finish() for writer in self._objects]

    def close(self) -> None:
        """There is nothing to give up but the files, which are the caller's."""


def _checksum(index: NDArray[np.uint64], crcs: NDArray[np.uint32]) -> int:
    return crc_of(index.tobytes() + crcs.tobytes())
