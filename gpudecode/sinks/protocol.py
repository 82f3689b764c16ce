"""What an output format must provide. `formats.py` lists those that there are."""

from collections.abc import Callable, Iterator, Sequence
from typing import IO, Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from gpudecode.grib.geometry import Geometry
from gpudecode.model.layout import Array, Group, Slot
from gpudecode.model.task import Shard
from gpudecode.sinks.shapes import ChunkSizes
from gpudecode.sites import Site
from gpudecode.statistics import Values
from gpudecode.storage.one_file import FileEnds


class Document(NamedTuple):
    """An object that describes the output, such as `zarr.json` or a coordinate."""

    key: str
    revision: str  # the document is rendered and written only if the stored one has another
    render: Callable[[], bytes]
    has_attributes: bool = False  # which another release words differently, though the layout is the same
    is_of_grid: bool = False  # an axis of the grid, which never changes, but which another machine may round otherwise


class UnreadableError(Exception):
    """The bytes of an object are not what its format calls for."""


class StoredObject(Protocol):
    """The content of one stored object of a shard. Any thread may call it.

    A chunk's position is counted in chunks from the start of the axes. Its values have the shape
    (arrays, slots in C order, points), with NaN where there is nothing.
    """

    checksum: int  # the same that `Writer.finish` gave, unless the object has changed

    def read(self, position: Slot, out: Values) -> None:
        """Read the values that this object's arrays have in a chunk. Raises UnreadableError."""
        ...

    def read_all(self) -> None:
        """Decode everything, only to raise UnreadableError if that cannot be done."""
        ...


class Encoder(Protocol):
    """Turns the chunks of one shard into their stored form. Any thread may call it."""

    def encode(self, position: Slot, values: Values, filled: NDArray[np.bool_]) -> Any:
        """The chunk in the form that `Writer.append` takes. `filled` tells which of its slots hold a field."""
        ...

    def stored_encoding(self, position: Slot) -> Any:
        """The stored chunk in the form that `Writer.append` takes, or None if it has to be encoded again."""
        ...


class Writer(Encoder, Protocol):
    """Writes a new version of one shard into files. Its caller puts those in the store."""

    def append(self, position: Slot, encoded: Any) -> None:
        """Add a chunk. One thread calls this, in the order of the positions."""
        ...

    def finish(self) -> list[int]:
        """Complete the files, and return the checksum of each. The same input must give the same checksums."""
        ...

    def close(self) -> None:
        """Let go of the files, whether they are complete or not."""
        ...


class Sink(Protocol):
    """An output format: how it cuts a group into shards, what it needs to write one, and how it describes them."""

    has_axes: bool  # whether readers see the order of a group's axes
    encodes_while_appending: bool  # whether most of the encoding is done by `Writer.append`, and so by one thread
    stores_lz4_frames: bool  # whether computed chunks are Blosc frames of shuffled LZ4, which a GPU can make

    def choose_shapes(self, group: Group, grid: tuple[int, ...], asked: ChunkSizes, steps_at_once: int) -> None:
        """Set the shapes of a new group's shards and chunks. They hold for as long as the group does.

        `steps_at_once` is the number of lead times that have come with the group's first fields.
        """
        ...

    def owner_of(self, arrays: Sequence[Array]) -> str:
        """Name the shards that store the arrays of one cell. Arrays with the same owner share their shards."""
        ...

    def is_packed(self, group: Group, array: Array) -> bool:
        """Whether the chunks of an array are copies of GRIB fields."""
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
        """The same label, from the key of such an object. It is given every key in the output, of any kind."""
        ...

    def block_folders(self, group: Group, block: int) -> list[str]:
        """The folders below which the objects of one block lie, and those of no other."""
        ...

    def is_shard_object(self, group: Group, key: str) -> bool:
        """Whether a key is one that `object_keys` could give for a group, unlike those of metadata and stray files."""
        ...

    def object_keys(self, shard: Shard, geometry: Geometry) -> list[str]:
        """The keys of a shard's objects. Each holds an equal share of its arrays, in their order."""
        ...

    def open_object(self, shard: Shard, geometry: Geometry, data: bytes) -> StoredObject:
        """Open the bytes of one of a shard's objects. Raises UnreadableError."""
        ...

    def writer(
        self,
        shard: Shard,
        geometry: Geometry,
        files: Sequence[IO[bytes]],
        stored: Sequence[Any],
        *,
        compact: bool = False,
    ) -> Writer:
        """A writer into one file for each object. `stored` has the objects that these replace, if there are any.

        With `compact`, it need not keep anything in place for the readers of those.
        """
        ...


class FileOptions(NamedTuple):
    compression: str
    timezone: str
    sites: Sequence[Site] = ()
    extra_columns: bool = False


class WholeFile(Protocol):
    """Writes a format that is one local file, from start to end. It has no ledger, and cannot be added to."""

    def __init__(self, path: str, groups: Sequence[tuple[Group, Geometry]], options: FileOptions) -> None: ...

    @staticmethod
    def is_own(file: FileEnds) -> bool:
        """Whether a file is as gpudecode wrote it, and so may be replaced without asking."""
        ...

    def encoder(self, shard: Shard, geometry: Geometry) -> Encoder: ...

    def append(self, shard: Shard, position: Slot, encoded: Any) -> None:
        """Add a chunk. One thread calls this."""
        ...

    def finish(self) -> None:
        """All chunks have come. Write what had to wait for that."""
        ...

    def notices(self) -> Iterator[str]:
        """What the user should know before opening the file."""
        ...

    def close(self) -> None: ...
