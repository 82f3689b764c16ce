"""What a back end is: a batch of packed fields in, an array out."""

from collections.abc import Sequence
from enum import IntEnum
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
from numpy.typing import NDArray

from gpudecode.backends.parts import Parts
from gpudecode.grib.packing import Packing
from gpudecode.statistics import Statistic

Bytes = bytes | memoryview


class Packed(NamedTuple):
    """One field, ready to decode. Neither buffer is padded or aligned."""

    packing: Packing
    data: Bytes  # section 7 from octet 6
    bitmap: Bytes | None = None  # section 6 from octet 7; fields that share a bitmap share the object


def packed_bytes(fields: Sequence[Packed]) -> int:
    """The bytes of some fields, with each shared bitmap once."""
    bitmaps = {id(field.bitmap): len(field.bitmap) for field in fields if field.bitmap is not None}
    return sum(len(field.data) for field in fields) + sum(bitmaps.values())


class Fault(IntEnum):
    """Why a field cannot be decoded. Where several apply, every back end gives the lowest."""

    BITMAP = 1
    TABLE = 2
    WIDTH = 3
    LENGTHS = 4
    SHORT = 5
    RUNS = 6
    CODEC = 7

    @property
    def cause(self) -> str:
        return _CAUSES[self]


_CAUSES = {
    Fault.BITMAP: "the number of packed values differs from the number of points that the bitmap marks",
    Fault.TABLE: "the group table runs past the end of the data section",
    Fault.WIDTH: "a group is more than 32 bits wide",
    Fault.LENGTHS: "the lengths of the groups do not add up to the number of values",
    Fault.SHORT: "the packed values run past the end of the data section",
    Fault.RUNS: "the run lengths do not add up to the number of values",
    Fault.CODEC: "the compressed data is damaged, or does not hold the stated number of values",
}


class DamagedDataError(Exception):
    """Stops the decoding of one field inside a back end, which then reports it as that field's fault."""

    def __init__(self, fault: Fault) -> None:
        super().__init__(fault.cause)
        self.fault = fault


class FieldSum(NamedTuple):
    """One ensemble member, or one channel of a sample: the sum of some fields less the sum of others.

    The fields' float32 values are added in float64, in order, and rounded to float32 once. A result
    from -tolerance up to 0 becomes 0.
    """

    added: Sequence[Packed]
    subtracted: Sequence[Packed] = ()
    tolerance: float = 0.0

    @property
    def fields(self) -> list[Packed]:
        return [*self.added, *self.subtracted]


class Normalisation(NamedTuple):
    """A value becomes (value - mean) / deviation, with both numbers and both operations in float32."""

    mean: float
    deviation: float


class Kept(Protocol):
    """Members that stay packed, in the memory of their back end. Any number of threads may decode parts of them."""

    size: int  # bytes, with the packed ones
    faults: dict[int, Fault]  # by field, counted through all members

    def decode(self, parts: Parts, out: Any, normalisations: Sequence[Normalisation] = ()) -> list[int]:
        """Decode the wanted points of member i into out[i]. The row of a member with a fault is undefined.

        `out` is C-contiguous float32 or float16 of shape (members, parts.size), and on the device if the members
        are. Returns the members of which a finite value is too large for float16, and has become infinite.
        """
        ...


class Backend(Protocol):
    """Turns packed fields into values.

    Every back end gives the same bits and the same faults, and may be called from many threads.
    """

    name: str
    description: str  # one line for summaries and `doctor`
    templates: frozenset[int]  # the packings that `decode` takes; constant fields always arrive as 5.0
    batch_points: int  # how many points one call should get to run at full speed
    working_bytes_a_point: int  # the host memory that a call needs beside `out`, for each point of one field
    is_reference: bool  # the reference never calls our C kernels, so that they can be compared with it

    def decode(self, batch: Sequence[Packed], out: NDArray[Any], threads: int = 1) -> dict[int, Fault]:
        """Decode field i into out[i], in the file's order of points, with NaN where missing.

        `out` is C-contiguous float32 or float64 of shape (len(batch), points). Returns the fault of
        each field that has one; its row is then undefined. `threads` may be spent within a field.
        """
        ...

    def decode_parts(self, batch: Sequence[Packed], parts: Parts, out: NDArray[np.float32]) -> dict[int, Fault]:
        """As `decode`, but only some points of each field, into (len(batch), parts.size). No whole field is held."""
        ...

    def keep(self, members: Sequence[FieldSum], points: int, *, for_parts: bool = True) -> Kept:
        """Check the fields of some members, and note their waypoints. They may also be IEEE float32.

        Without `for_parts` the waypoints may be left out. A part then costs more the later it lies in its field.
        """
        ...


@runtime_checkable
class Reducer(Protocol):
    """A back end that takes ensemble statistics while it decodes, so that members never reach the caller."""

    def reduce(
        self,
        members: Sequence[FieldSum],
        statistics: Sequence[Statistic],
        out: NDArray[Any],
        parts: Parts | None = None,
    ) -> bool:
        """Write statistic k, as `statistics.summarise` defines it, into out[k]: at all points, or the wanted ones.

        `out` is C-contiguous float32 of shape (len(statistics), points). The fields are in packings 5.0, 5.2
        or 5.3, or in 5.42 if the back end takes that. Returns False, with `out` undefined, if any of them has a fault.
        """
        ...
