"""What an output format must provide. `formats.py` lists those that there are."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from gpudecode.grib.geometry import Geometry
from gpudecode.model.layout import Array, Group, Slot
from gpudecode.model.task import Shard
from gpudecode.sinks.shapes import ChunkSizes
from gpudecode.statistics import Values
from gpudecode.storage.store import Store


class Document(NamedTuple):
    """An object that describes the output, such as `zarr.json` or a coordinate."""

    key: str
    revision: str  # the document is rendered and written only if the stored one has another
    render: Callable[[], bytes]


class LostObjectError(Exception):
    """An object that should be there is absent or unreadable. The argument is its key."""


class Encoder(Protocol):
    """Turns the chunks of one shard into their stored form, and back. Any thread may call it.

    A chunk's position is counted in chunks from the start of the axes. Its values have the shape
    (arrays, slots in C order, points), with NaN where there is nothing.
    """

    def encode(self, position: Slot, values: Values, filled: NDArray[np.bool_]) -> Any:
        """The chunk in the form that `Writer.append` takes. `filled` tells which of its slots hold a field."""
        ...

    def read_stored(self, position: Slot, out: Values) -> None:
        """Read the values that the chunk has in the store. Raises LostObjectError."""
        ...

    def stored_encoding(self, position: Slot) -> Any:
        """The stored chunk in the form that `Writer.append` takes, or None if it has to be encoded again."""
        ...


class Writer(Encoder, Protocol):
    """Writes a new version of one shard. Readers see nothing of it until it is published."""

    def append(self, position: Slot, encoded: Any) -> None:
        """Add a chunk. One thread calls this, in the order of the positions."""
        ...

    def publish(self) -> dict[str, int]:
        """Replace the shard's objects, and return the size of each."""
        ...


class Sink(Protocol):
    """An output format: how it cuts a group into shards, what it needs to write one, and how it describes them."""

    has_axes: bool  # whether readers see the order of a group's axes
    encodes_while_appending: bool  # whether most of the encoding is done by `Writer.append`, and so by one thread

    def choose_shapes(self, group: Group, grid: tuple[int, ...], asked: ChunkSizes) -> None:
        """Set the shapes of a new group's shards and chunks. They hold for as long as the group does."""
        ...

    def owner_of(self, arrays: Sequence[Array]) -> str:
        """Name the shards that store the arrays of one cell. Arrays with the same owner share their shards."""
        ...

    def encoded_bytes(self, chunk_bytes: int) -> int:
        """The most memory that an encoded chunk takes beside its values."""
        ...

    def writer_bytes(self, chunk_bytes: int) -> int:
        """The most memory that a writer itself takes."""
        ...

    def documents(self, groups: Sequence[tuple[Group, Geometry]]) -> Iterator[list[Document]]:
        """The output's metadata, in waves. No reader is led to an object before the wave that holds it is stored."""
        ...

    def revision(self, group: Group) -> str:
        """A text that changes when all stored shards of a group have to be written again to stay alike."""
        ...

    def block_label(self, group: Group, block: int) -> str:
        """A label for the objects of one block, by which the audit sorts a listing."""
        ...

    def block_label_of(self, key: str) -> str:
        """The same label, from the key of such an object."""
        ...

    def writer(self, store: Store, shard: Shard, geometry: Geometry) -> AbstractContextManager[Writer]: ...
