"""What a sink is: the metadata of an output, and writers for the objects that one task owns."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from gpudecode.grib.geometry import Geometry
from gpudecode.sinks.layout import Array, Group, Index
from gpudecode.storage.store import Store

# (arrays, fields of the stack in C order, points), NaN where there is nothing.
StackValues = NDArray[np.float32]


class Target(NamedTuple):
    """One box of a group, for some of its arrays. They all have members, or none has."""

    group: Group
    arrays: Sequence[Array]
    corner: Index  # counted in boxes

    @property
    def stack_shape(self) -> Index:
        return self.group.stack_of(self.arrays[0].has_members)


class Document(NamedTuple):
    """An object that describes the output. It is rendered only if the stored one has another revision."""

    key: str
    revision: str
    render: Callable[[], bytes]


class LostObjectError(Exception):
    """An object that should be there is absent or unreadable."""


class Encoder(Protocol):
    """Stacks are counted from the start of the axes. Any thread may call these."""

    def encode(self, stack: Index, values: StackValues, filled: NDArray[np.bool_]) -> Any:
        """What `append` takes. `filled` tells which fields of the stack exist."""
        ...

    def previous(self, stack: Index, out: StackValues) -> None:
        """Read the values that are stored now. Raises LostObjectError."""
        ...

    def carry(self, stack: Index) -> Any:
        """What `append` takes to keep a stack as it is, or None if it must be encoded again."""
        ...


class Writer(Encoder, Protocol):
    def append(self, stack: Index, encoded: Any) -> None: ...

    def publish(self) -> dict[str, int]:
        """Replace the objects, and return the size of each."""
        ...


class Sink(Protocol):
    # Whether an object holds all variables side by side. Its encoded form then points into the stack's values.
    is_table: bool

    def documents(self, groups: Sequence[tuple[Group, Geometry]]) -> Iterator[list[Document]]:
        """In waves: no reader is led to an object before the wave that holds it is stored."""
        ...

    def revision(self, group: Group) -> str:
        """Changes when stored objects have to be written again to stay alike."""
        ...

    def folder(self, group: Group, block: int) -> str:
        """A label of the objects in the `block`th box of initial times."""
        ...

    def folder_of(self, key: str) -> str:
        """The same label from the key of such an object."""
        ...

    def writer(self, store: Store, target: Target, geometry: Geometry) -> AbstractContextManager[Writer]: ...
