"""Lays a batch out as the one run of bytes that is uploaded: status words, fields, bitmaps and data.

The host reads only section 5 and the few descriptors at the head of section 7. The structures written
here are declared in field.cuh and ensemble.cu.
"""

import struct
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from gpudecode.arithmetic import ceil_div
from gpudecode.backends.protocol import Bytes, Fault, Member, Packed
from gpudecode.grib.octets import from_sign_and_magnitude
from gpudecode.grib.packing import COMPLEX, DIFFERENCED, SIMPLE, Groups, Packing
from gpudecode.statistics import Kind, Statistic

TEMPLATES = frozenset({SIMPLE, COMPLEX, DIFFERENCED})
TILE = 2048  # points
CHUNK = 32  # groups from one checkpoint to the next
MAX_FIELDS = 65_535  # the most that gridDim.y can be

_REGULAR_LENGTH = 32
_SOUND = _NO_BITMAP = 0xFFFFFFFF
_SPARE_BYTES = 8  # `read_bits` may look this far past the data
_ALIGNMENT = 128
_FIELD = struct.Struct("<3d5Q2Qq14I")
_MEMBER = struct.Struct("<IId")
_STATISTIC = struct.Struct("<Qd")
_NO_GROUPS = Groups(0, 0, 0, 0, 0, 0, 0, 0)


class Layout:
    """Where each part of a batch lies in the upload, and how much scratch its kernels need."""

    def __init__(self, batch: Sequence[Packed], points: int) -> None:
        self.points, self.tiles, self.field_count = points, ceil_div(points, TILE), len(batch)
        self.checkpoint_count = self.most_chunks = 0
        self.differenced = False
        self._batch = batch
        self._data_bytes = 0
        self._bitmaps: dict[int, tuple[int, Bytes]] = {}  # by identity: its index, and itself
        self._status: list[int] = []
        self._fields: list[bytes] = []
        for field in batch:
            self._add(field)

        self.size = 0
        self.bitmap_count = len(self._bitmaps)
        self.status = self._reserve(4 * self.field_count)
        self.fields = self._reserve(_FIELD.size * self.field_count)
        self.bitmaps = self._reserve(self.tiles * TILE // 8 * self.bitmap_count)
        self.data = self._reserve(self._data_bytes + _SPARE_BYTES)

    def write(self, buffer: NDArray[np.uint8]) -> None:
        """Fills `size` bytes. Padding is left as it is: no result depends on it."""
        buffer[self.status].view("<u4")[: self.field_count] = self._status
        _put(buffer, self.fields.start, b"".join(self._fields))
        for index, bitmap in self._bitmaps.values():
            start = self.bitmaps.start + index * self.tiles * TILE // 8
            _put(buffer, start, memoryview(bitmap)[: ceil_div(self.points, 8)])
        start = self.data.start
        for field in self._batch:
            _put(buffer, start, field.data)
            start += len(field.data)

    def faults(self, status: NDArray[np.uint8]) -> dict[int, Fault]:
        """Reads the status words that have come back."""
        words = status.view("<u4")[: self.field_count]
        return {int(index): Fault(words[index]) for index in np.flatnonzero(words != _SOUND)}

    def _reserve(self, size: int) -> slice:
        start = self.size
        self.size += ceil_div(size, _ALIGNMENT) * _ALIGNMENT
        return slice(start, self.size)

    def _add(self, field: Packed) -> None:
        packing, data, bitmap = field
        if packing.template not in TEMPLATES:
            raise ValueError(f"the kernels do not take packing 5.{packing.template}")
        groups = packing.groups if packing.groups and not packing.constant else _NO_GROUPS
        starts = _part_starts(packing, groups)
        fault = self._plain_fault(field, starts[-1])
        if fault:
            groups = _NO_GROUPS  # so that no kernel reads the table
        if bitmap is None or fault == Fault.BITMAP:
            bitmap_index = _NO_BITMAP
        else:
            bitmap_index, _ = self._bitmaps.setdefault(id(bitmap), (len(self._bitmaps), bitmap))

        self._status.append(fault or _SOUND)
        self._fields.append(
            _FIELD.pack(
                *_scaling(packing),
                *[8 * (self._data_bytes + start) for start in (*starts, len(data))],
                *_descriptors(groups, data),
                packing.size,
                bitmap_index,
                0 if packing.constant else packing.bits,
                groups.number,
                groups.width_reference,
                groups.width_bits,
                groups.length_reference,
                groups.length_increment,
                groups.last_length,
                groups.length_bits,
                groups.missing_management,
                groups.order,
                _is_regular(groups, packing.size),
                self.checkpoint_count,
            )
        )
        chunks = ceil_div(groups.number, CHUNK)
        self.checkpoint_count += chunks + 1
        self.most_chunks = max(self.most_chunks, chunks)
        self.differenced |= groups.order > 0
        self._data_bytes += len(data)

    def _plain_fault(self, field: Packed, values_start: int) -> Fault | None:
        """A fault that shows in the sizes alone. The kernels find the others, and keep the lowest."""
        packing, data, bitmap = field
        if packing.size != self.points if bitmap is None else 8 * len(bitmap) < self.points:
            return Fault.BITMAP
        if values_start > len(data):
            return Fault.TABLE
        if not packing.groups and packing.size * packing.bits > 8 * len(data):
            return Fault.SHORT
        return None


def pack_members(members: Sequence[Member]) -> bytes:
    return b"".join(_MEMBER.pack(len(m.added), len(m.subtracted), m.tolerance) for m in members)


def pack_statistics(statistics: Sequence[Statistic]) -> bytes:
    with np.errstate(over="ignore"):
        return b"".join(
            _STATISTIC.pack(kind, parameter / 100 if kind == Kind.PERCENTILE else np.float32(parameter))
            for kind, parameter in statistics
        )


def _part_starts(packing: Packing, groups: Groups) -> list[int]:
    """The octets at which the references, the widths, the lengths and the values begin."""
    starts = [(groups.order + 1) * groups.descriptor_octets]
    for bits in (packing.bits, groups.width_bits, groups.length_bits):
        starts.append(starts[-1] + ceil_div(groups.number * bits, 8))
    return starts


def _scaling(packing: Packing) -> tuple[float, float, float]:
    if packing.constant:
        return packing.reference, -0.0, 1.0  # adding -0.0 changes nothing, not even the sign of a zero
    return packing.reference, packing.binary_factor, packing.decimal_factor


def _descriptors(groups: Groups, data: Bytes) -> tuple[int, int, int]:
    """The two first values and the overall minimum."""
    octets = groups.descriptor_octets
    if not (groups.order and octets):
        return 0, 0, 0
    *first, minimum = (int.from_bytes(data[n * octets : (n + 1) * octets]) for n in range(groups.order + 1))
    return first[0], first[-1], from_sign_and_magnitude(minimum, octets)


def _is_regular(groups: Groups, size: int) -> bool:
    """Whether every group but the last has 32 values, provided that the lengths add up to `size`.

    None is shorter than the length reference, so if the size leaves no value over, none is longer.
    """
    full_groups = _REGULAR_LENGTH * (groups.number - 1)
    return groups.length_reference == _REGULAR_LENGTH and full_groups + groups.last_length == size


def _put(buffer: NDArray[np.uint8], start: int, content: Bytes) -> None:
    buffer[start : start + len(content)] = np.frombuffer(content, np.uint8)  # NumPy copies without the GIL
