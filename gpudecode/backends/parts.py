"""The parts of a field that are wanted, as stretches of consecutive points in the order of its file."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpudecode.arithmetic import ranges

# A back end notes its bit position and running sums at every so many points. From such a waypoint it decodes
# without anything that comes before. The kernels have the same number.
WAYPOINT_SPACING = 512
WAYPOINT_BYTES = 40  # at most, in any back end

_BRIDGED_GAP = 32  # points; to decode so few costs less than to begin another stretch


@dataclass(frozen=True, eq=False)
class Parts:
    """Some points of a field, and the stretches that have to be decoded for them."""

    points: int  # of the whole field
    stretches: NDArray[np.uint32]  # a row of starts and a row of lengths; they ascend, and do not overlap
    decoded: int  # the points in all stretches
    order: NDArray[np.intp] | None = None  # where each wanted point comes among those; None if they are the same

    @classmethod
    def whole(cls, points: int) -> "Parts":
        return cls(points, np.array([[0], [points]], np.uint32), points)

    @classmethod
    def of_rows(cls, points: int, first: int, pitch: int, shape: tuple[int, int]) -> "Parts":
        """A rectangle, whose rows begin at the point `first` and then every `pitch` points."""
        rows, columns = shape
        if columns == pitch:
            return cls(points, np.array([[first], [rows * columns]], np.uint32), rows * columns)
        stretches = np.full((2, rows), columns, np.uint32)
        stretches[0] = np.arange(first, first + rows * pitch, pitch)
        return cls(points, stretches, rows * columns)

    @classmethod
    def of_points(cls, points: int, wanted: NDArray[np.intp]) -> "Parts":
        """One or more points, in any order and as often as they are named."""
        ascends = bool((wanted[1:] > wanted[:-1]).all())
        ordered = wanted if ascends else np.sort(wanted)
        breaks = np.flatnonzero(np.diff(ordered) > _BRIDGED_GAP)
        starts = ordered[np.append(0, breaks + 1)]
        lengths = ordered[np.append(breaks, -1)] + 1 - starts
        stretches = np.array([starts, lengths], np.uint32)
        decoded = int(lengths.sum())
        if ascends and decoded == wanted.size:
            return cls(points, stretches, decoded)
        left_out_before = starts - (np.cumsum(lengths) - lengths)
        order = wanted - left_out_before[np.searchsorted(starts, wanted, "right") - 1]
        return cls(points, stretches, decoded, order)

    @property
    def size(self) -> int:
        """The number of wanted points."""
        return self.decoded if self.order is None else self.order.size

    def decoded_points(self) -> NDArray[np.int64]:
        """Every point of every stretch."""
        starts, lengths = self.stretches.astype(np.int64)
        return ranges(starts, lengths)

    @contextmanager
    def decoding_for(self, out: NDArray[Any]) -> Iterator[NDArray[Any]]:
        """Rows to decode the stretches into. When the block ends, `out` has the wanted points of each."""
        if self.order is None:
            yield out
        else:
            rows = np.empty((len(out), self.decoded), out.dtype)
            yield rows
            rows.take(self.order, axis=1, out=out, mode="clip")  # the default mode would copy once more
