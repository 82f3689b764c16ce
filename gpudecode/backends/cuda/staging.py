"""Lays a batch out as the one run of bytes that is uploaded: status words, routes, fields, bitmaps and data.

The host reads only section 5 and the few descriptors at the head of section 7. The structure that is
written here is declared in field.cuh.
"""

import struct
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from gpudecode.arithmetic import ceil_div, round_up
from gpudecode.backends.cuda.routes import SHARE, STRIP, Route, is_regular, route_of, scales_in_float32
from gpudecode.backends.protocol import Bytes, Fault, Packed
from gpudecode.grib.octets import from_sign_and_magnitude
from gpudecode.grib.packing import COMPLEX, DIFFERENCED, IEEE, NO_GROUPS, SIMPLE, Groups, Packing

TEMPLATES = frozenset({SIMPLE, COMPLEX, DIFFERENCED})
TILE = 2048  # points
CHUNK = 32  # groups from one checkpoint to the next
MAX_FIELDS = 65_535  # the most that gridDim.y can be

_SOUND = _NO_BITMAP = 0xFFFFFFFF
_SPARE_BYTES = 128  # a warp may read this far past the data
_ALIGNMENT = 128
_FIELD = struct.Struct("<3d5Q2Qq18I2fI4x")


def takes(packing: Packing) -> bool:
    """Whether the kernels decode this packing. A constant field is first restated as simple packing."""
    return packing.template in TEMPLATES or packing.constant


class Layout:
    """Where each part of a batch lies in the upload, and how much scratch its kernels need.

    The fast path makes float32 only. Without `may_go_fast`, every field takes the general one. A batch that is
    `for_parts` has `write_parts` in place of the general path, and may also have fields of IEEE float32.
    """

    def __init__(self, batch: Sequence[Packed], points: int, *, may_go_fast: bool, for_parts: bool = False) -> None:
        self.points = points
        self.tiles = ceil_div(points, TILE)
        self.field_count = len(batch)
        self.first_routes: list[Route] = []
        self.differenced = False
        # The entries of each table on the device, over all fields:
        self.checkpoint_count = self.strip_run_count = self.listed_group_count = self.bookmark_count = 0
        # The most that one field has, which gives the size of a launch:
        self.most_chunks = self.most_strips = self.most_listed_groups = 0

        self._batch = batch
        self._may_go_fast = may_go_fast
        self._for_parts = for_parts
        self._data_bytes = 0
        self._bitmaps: dict[int, tuple[int, Bytes]] = {}  # by identity: its index, and itself
        self._status: list[int] = []
        self._fields: list[bytes] = []
        for field in batch:
            self._add(field)

        self.size = 0
        self.bitmap_count = len(self._bitmaps)
        self.status = self._reserve(4 * self.field_count)
        self.routes = self._reserve(4 * self.field_count)
        self.fields = self._reserve(_FIELD.size * self.field_count)
        self.bitmaps = self._reserve(self.tiles * TILE // 8 * self.bitmap_count)
        self.data = self._reserve(self._data_bytes + _SPARE_BYTES)

    def write(self, buffer: NDArray[np.uint8]) -> None:
        """Fill `size` bytes. Padding is left as it is: no result depends on it."""
        buffer[self.status].view("<u4")[: self.field_count] = self._status
        buffer[self.routes].view("<u4")[: self.field_count] = self.first_routes
        _put(buffer, self.fields.start, b"".join(self._fields))
        for index, bitmap in self._bitmaps.values():
            start = self.bitmaps.start + index * self.tiles * TILE // 8
            _put(buffer, start, memoryview(bitmap)[: ceil_div(self.points, 8)])
        start = self.data.start
        for field in self._batch:
            _put(buffer, start, field.data)
            start += len(field.data)

    def faults(self, status: NDArray[np.uint8]) -> dict[int, Fault]:
        """Read the status words that have come back."""
        words = status.view("<u4")[: self.field_count]
        return {int(index): Fault(words[index]) for index in np.flatnonzero(words != _SOUND)}

    def _reserve(self, size: int) -> slice:
        start = self.size
        self.size += round_up(size, _ALIGNMENT)
        return slice(start, self.size)

    def _add(self, field: Packed) -> None:
        packing, data, bitmap = field
        holds_floats = self._for_parts and packing.template == IEEE and packing.bits == 32
        if packing.template not in TEMPLATES and not holds_floats:
            raise ValueError(f"the kernels do not take packing 5.{packing.template}")
        groups = packing.groups if packing.groups and not packing.constant else NO_GROUPS
        starts = _part_starts(packing, groups)
        fault = self._plain_fault(field, starts[-1])
        if fault:
            groups = NO_GROUPS  # so that no kernel reads the table
        if bitmap is None or fault == Fault.BITMAP:
            bitmap_index = _NO_BITMAP
        else:
            bitmap_index, _ = self._bitmaps.setdefault(id(bitmap), (len(self._bitmaps), bitmap))
        *first_values, minimum = _descriptors(groups, data)
        route = route_of(packing, minimum) if self._may_go_fast and not fault else Route.GENERAL

        self._status.append(fault or _SOUND)
        self.first_routes.append(route)
        self._fields.append(
            _FIELD.pack(
                *_scaling(packing),
                *[8 * (self._data_bytes + start) for start in (*starts, len(data))],
                *first_values,
                minimum,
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
                is_regular(groups, packing.size),
                self.checkpoint_count,
                self.strip_run_count,
                self.listed_group_count,
                self.bookmark_count,
                *_narrow_scaling(packing),
                holds_floats,
            )
        )
        self._data_bytes += len(data)
        self._make_room(groups, route, min(packing.size, self.points))

    def _make_room(self, groups: Groups, route: Route, size: int) -> None:
        """Count the entries that a field takes in each table."""
        chunks = ceil_div(groups.number, CHUNK)
        self.checkpoint_count += chunks + 1
        self.most_chunks = max(self.most_chunks, chunks)
        self.differenced |= groups.order > 0
        if route == Route.GENERAL:
            return
        strips = size // STRIP + 1
        self.strip_run_count += 1 + strips
        self.most_strips = max(self.most_strips, strips)
        if route == Route.FAST_LISTED:
            listed = min(groups.number, size) + 1  # with more groups than values, one is empty and none is listed
            self.listed_group_count += listed
            self.most_listed_groups = max(self.most_listed_groups, listed)
            self.bookmark_count += strips * STRIP // SHARE + 1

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


def _part_starts(packing: Packing, groups: Groups) -> list[int]:
    """The octets at which the references, the widths, the lengths and the values begin."""
    starts = [(groups.order + 1) * groups.descriptor_octets]
    for bits in (packing.bits, groups.width_bits, groups.length_bits):
        starts.append(starts[-1] + ceil_div(groups.number * bits, 8))
    return starts


def _scaling(packing: Packing) -> tuple[float, float, float]:
    """The reference, the binary factor and the decimal factor."""
    if packing.constant:
        return packing.reference, -0.0, 1.0  # adding -0.0 changes nothing, not even the sign of a zero
    return packing.reference, packing.binary_factor, packing.decimal_factor


def _narrow_scaling(packing: Packing) -> tuple[bool, float, float]:
    """Whether float32 will do, and if so the reference and the binary factor."""
    if not scales_in_float32(packing):
        return False, 0.0, 0.0
    reference, binary_factor, _ = _scaling(packing)
    return True, reference, binary_factor


def _descriptors(groups: Groups, data: Bytes) -> tuple[int, int, int]:
    """The two first values and the overall minimum."""
    octets = groups.descriptor_octets
    if not (groups.order and octets):
        return 0, 0, 0
    *first, minimum = (int.from_bytes(data[n * octets : (n + 1) * octets]) for n in range(groups.order + 1))
    return first[0], first[-1], from_sign_and_magnitude(minimum, octets)


def _put(buffer: NDArray[np.uint8], start: int, content: Bytes) -> None:
    buffer[start : start + len(content)] = np.frombuffer(content, np.uint8)  # NumPy copies without the GIL
