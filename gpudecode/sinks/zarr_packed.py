"""The shards of packed arrays, in which a chunk is one field as it came."""

from typing import cast

from gpudecode.model.checksum import crc_of
from gpudecode.model.codec import PACKED
from gpudecode.model.layout import Slot
from gpudecode.model.task import Shard
from gpudecode.packed.chunk import decode_chunk
from gpudecode.packed.configuration import Configuration, PackedError
from gpudecode.sinks.protocol import StoredObject, UnreadableError
from gpudecode.sinks.zarr_shards import Tile, Tiles, Tiling, ZarrObject
from gpudecode.statistics import Values


class PackedTiling(Tiling):
    """A `Tiling` whose one tile is a packed field. Such a chunk is copied, and never encoded from values."""

    def __init__(self, shard: Shard, grid: tuple[int, ...]) -> None:
        super().__init__(shard, grid, PACKED)
        self._configuration = Configuration.of(shard.group, shard.arrays[0])

    def decode_tile(self, tile: Tile) -> Values:
        try:
            return decode_chunk(tile.data, self._configuration, (1, *self._grid))
        except PackedError:
            raise UnreadableError from None


def as_encoded(chunk: bytes | None) -> list[Tiles]:
    """A packed chunk in the form that `Writer.append` takes. None leaves its slot empty."""
    return [[None if chunk is None else Tile(chunk, crc_of(chunk))]]


def encoded_in(stored: StoredObject, position: Slot) -> list[Tiles]:
    """A chunk of a stored object of a packed array, in the same form."""
    return [cast(ZarrObject, stored).tiles(position)]
