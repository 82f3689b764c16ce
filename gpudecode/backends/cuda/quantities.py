"""The step from packed fields to what an output takes of them: regions, amounts over windows, and statistics.

The structures that are written here are declared in members.cuh and ensemble.cu.
"""

import struct
from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from gpudecode.arithmetic import ceil_div
from gpudecode.backends.cuda.device import THREADS, Device, DeviceArray
from gpudecode.backends.cuda.jobs import Jobs, Table
from gpudecode.backends.cuda.resident import Settling
from gpudecode.backends.cuda.transfers import Upload
from gpudecode.backends.cuda.unpacking import Unpacking
from gpudecode.backends.parts import Parts
from gpudecode.backends.protocol import Fault, FieldSum, Packed
from gpudecode.statistics import Kind, Statistic

_MEMBER = struct.Struct("<IIf")
_STATISTIC = struct.Struct("<Ifd")
_QUANTITY = struct.Struct("<8I")


class Quantity(NamedTuple):
    """Some statistics of some members, with a row for each. Without statistics, it is its one member."""

    members: Sequence[FieldSum]
    statistics: Sequence[Statistic] = ()

    @property
    def fields(self) -> list[Packed]:
        return [field for member in self.members for field in member.fields]

    @property
    def rows(self) -> int:
        return len(self.statistics) or 1

    @property
    def is_plain(self) -> bool:
        """Whether it is one field, as it is."""
        if self.statistics:
            return False
        (member,) = self.members
        return len(member.added) == 1 and not member.subtracted and not member.tolerance


class Points(NamedTuple):
    """The points of a field, and those of them that are wanted. `CudaBackend.points_of` makes one from Parts."""

    total: int
    taken: DeviceArray | None = None  # uint32: which of the decoded points, in the order of the result; None for all
    stretches: Parts | None = None  # without an order, if only those are decoded

    @property
    def decoded(self) -> int:
        return self.total if self.stretches is None else self.stretches.decoded

    @property
    def size(self) -> int:
        return self.decoded if self.taken is None else int(self.taken.size)


class PartUnpacking:
    """Uploads some fields, and fills a row of `out` for each with some stretches. A field with a fault gets NaN."""

    def __init__(self, device: Device, batch: Sequence[Packed], stretches: Parts, out: DeviceArray) -> None:
        self._settling = Settling(device, batch, stretches.points)
        self._out = out
        self._table = Table(device)
        self._jobs = Jobs(self._table)
        self._jobs.add(self._settling.resident(), stretches)
        self._jobs.close()
        self._table.allocate()

    def queue(self) -> None:
        self._table.queue_upload()
        self._settling.queue()
        self._jobs.queue_rows(self._out)

    def faults(self) -> dict[int, Fault]:
        """Valid once the stream has done the work."""
        return self._settling.faults()


class Computation:
    """Computes some quantities into `results`, in which the rows of one follow those of the one before."""

    def __init__(self, device: Device, quantities: Sequence[Quantity], points: Points) -> None:
        self._device = device
        self._points = points
        self._count = len(quantities)
        self.first_rows = [0, *accumulate(quantity.rows for quantity in quantities)]

        fields_of_each = [quantity.fields for quantity in quantities]
        fields = [field for own in fields_of_each for field in own]
        self._owners = [number for number, own in enumerate(fields_of_each) for _ in own]

        # Each of these is the one before it, where there is nothing to do between them.
        self._decoded = self._taken = self.results = self._rows(len(fields), points.decoded)
        if points.taken is not None:
            self._taken = self.results = self._rows(len(fields), points.size)
        self._tables: list[Upload] = []
        if not all(quantity.is_plain for quantity in quantities):
            self.results = self._rows(self.first_rows[-1], points.size)
            self._tables = [Upload(device, table) for table in _tables_of(quantities)]
        self._unpacking: Unpacking | PartUnpacking
        if points.stretches is None:
            self._unpacking = Unpacking(device, fields, self._decoded)
        else:
            self._unpacking = PartUnpacking(device, fields, points.stretches, self._decoded)

    def queue(self) -> None:
        launch = self._device.launch
        taken = self._points.taken
        size = self._points.size
        blocks = ceil_div(size, THREADS)
        for table in self._tables:
            table.queue()
        self._unpacking.queue()
        if taken is not None:
            rows = self._decoded
            launch("take_points", (blocks, len(rows)), rows, self._points.decoded, taken, size, self._taken)
        if self._tables:
            tables = (table.array for table in self._tables)
            launch("reduce_members", (blocks, self._count), *tables, size, self._taken, self.results)

    def faults(self) -> dict[int, Fault]:
        """By field, counted through all quantities. Valid once the stream has done the work."""
        return self._unpacking.faults()

    def faulty(self) -> set[int]:
        """The quantities that have a field with a fault. Valid once the stream has done the work."""
        return {self._owners[field] for field in self.faults()}

    def _rows(self, count: int, size: int) -> DeviceArray:
        return self._device.cupy.empty((count, size), np.float32)


def _tables_of(quantities: Sequence[Quantity]) -> tuple[bytes, bytes, bytes]:
    """The quantities, their members and their statistics, as `reduce_members` takes them."""
    entries = []
    members: list[bytes] = []
    statistics: list[bytes] = []
    fields = rows = 0
    for quantity in quantities:
        starts = (fields, len(members), len(statistics), rows)
        kinds = sum({1 << statistic.kind for statistic in quantity.statistics})
        counts = (len(quantity.members), len(quantity.statistics))
        entries.append(_QUANTITY.pack(*starts, *counts, kinds, quantity.is_plain))
        members += map(pack_member, quantity.members)
        statistics += map(_pack_statistic, quantity.statistics)
        fields += len(quantity.fields)
        rows += quantity.rows
    return b"".join(entries), b"".join(members), b"".join(statistics)


def pack_member(member: FieldSum) -> bytes:
    with np.errstate(over="ignore"):
        tolerance = np.float32(member.tolerance)
    if float(tolerance) > member.tolerance:
        tolerance = np.nextafter(tolerance, np.float32(0))
    return _MEMBER.pack(len(member.added), len(member.subtracted), -abs(tolerance))


def _pack_statistic(statistic: Statistic) -> bytes:
    if statistic.kind == Kind.PERCENTILE:
        return _STATISTIC.pack(statistic.kind, 0, statistic.parameter / 100)
    with np.errstate(over="ignore"):
        threshold = np.float32(statistic.parameter) or 0.0  # never -0.0
    return _STATISTIC.pack(statistic.kind, threshold, 0)
