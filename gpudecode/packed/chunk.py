"""The bytes of a packed chunk: sections 5, 6 and 7 of one GRIB2 field. docs/codec.md specifies them.

    section 2   only if the field lists its points in another order than its array: one octet, with its own
    section 5   how the values are packed
    section 6   indicator 0 and a bitmap, 254 for that of the array, or 255 for none
    section 7   the packed values

So the bytes of most fields are a chunk just as they lie in their file. An index may also refer to a GRIB1 message.
"""

import struct
from typing import NamedTuple

import numpy as np

from gpudecode.arithmetic import ceil_div
from gpudecode.backends.dispatch import decode_batch, host_backend
from gpudecode.backends.protocol import Bytes, Packed
from gpudecode.grib.edition1 import message as edition1
from gpudecode.grib.field import Field, Span
from gpudecode.grib.limits import MAX_HEADER_OCTETS
from gpudecode.grib.octets import HeaderError
from gpudecode.grib.packing import check_counts, parse_packing
from gpudecode.packed.configuration import Configuration, PackedError
from gpudecode.packed.order import ORDERS, Order, in_rows
from gpudecode.statistics import Values

# Code table 6.0
OWN_BITMAP = 0
SHARED_BITMAP = 254
NO_BITMAP = 255

_HEAD = struct.Struct(">IB")  # every section begins with its length and its number
_ORDER_SECTION = 2
_ONE_OCTET_SECTION = _HEAD.size + 1


class Sections(NamedTuple):
    """Where the parts of a chunk lie, counted from its start."""

    order: Order | None  # the field's own
    packing: Span  # all of section 5
    indicator: int
    bitmap: Span  # empty unless it is the field's own
    data: Span

    @property
    def length(self) -> int:
        return self.data.end


def build_chunk(packing_section: bytes, data: Bytes, indicator: int, bitmap: Bytes, order: Order | None) -> bytes:
    """A chunk from its parts. The bitmap and the order are those that the field has of its own, if any."""
    parts: list[Bytes] = []
    if order is not None:
        parts += [_HEAD.pack(_ONE_OCTET_SECTION, _ORDER_SECTION), bytes([order])]
    parts.append(packing_section)
    parts += [_HEAD.pack(_ONE_OCTET_SECTION + len(bitmap), 6), bytes([indicator]), bitmap]
    parts += [_HEAD.pack(_HEAD.size + len(data), 7), data]
    return b"".join(parts)


def sections_of(field: Field, indicator: int, order: Order | None) -> Sections:
    """Where `build_chunk` puts the parts of a field."""
    packing = Span(0 if order is None else _ONE_OCTET_SECTION, len(field.packing_section))
    bitmap_length = field.bitmap.length if field.bitmap and indicator == OWN_BITMAP else 0
    bitmap = Span(packing.end + _ONE_OCTET_SECTION, bitmap_length)
    data = Span(bitmap.end + _HEAD.size, field.data.length)
    return Sections(order, packing, indicator, bitmap, data)


def span_in_file(field: Field) -> Span:
    """Where the chunk of a field lies in its GRIB file: sections 5 to 7, or a GRIB1 message up to its last value."""
    is_translated = field.message.edition == 1
    start = field.offset - edition1.INDICATOR_OCTETS if is_translated else field.offset + len(field.product.section)
    return Span(start, field.data.end - start)


def split_chunk(chunk: memoryview, points: int) -> Sections:
    """Find the parts of a chunk that may come from anywhere. Raises PackedError."""
    position = 0
    order = None
    if chunk[_HEAD.size - 1 : _HEAD.size] == bytes([_ORDER_SECTION]):
        position = _end_of_section(chunk, position, _ORDER_SECTION)
        if position != _ONE_OCTET_SECTION or chunk[_HEAD.size] not in ORDERS:
            raise PackedError("the order of the chunk's points is unknown")
        order = Order(chunk[_HEAD.size])

    bitmap_section = _end_of_section(chunk, position, 5)
    data_section = _end_of_section(chunk, bitmap_section, 6)
    end = _end_of_section(chunk, data_section, 7)
    if end != len(chunk):
        raise PackedError(f"the chunk has {len(chunk) - end:,} bytes behind section 7")
    if bitmap_section - position > MAX_HEADER_OCTETS:
        raise PackedError(f"section 5 of the chunk claims {bitmap_section - position:,} octets")

    bitmap_start = bitmap_section + _ONE_OCTET_SECTION
    indicator = chunk[bitmap_start - 1]
    if bitmap_start > data_section or indicator not in (OWN_BITMAP, SHARED_BITMAP, NO_BITMAP):
        raise PackedError("section 6 of the chunk has no known bitmap indicator")
    bitmap = Span(bitmap_start, ceil_div(points, 8) if indicator == OWN_BITMAP else 0)
    if bitmap.end > data_section:
        raise PackedError(f"the chunk's bitmap has {8 * (data_section - bitmap_start):,} bits for {points:,} points")

    data_start = data_section + _HEAD.size
    return Sections(
        order, Span(position, bitmap_section - position), indicator, bitmap, Span(data_start, end - data_start)
    )


def decode_chunk(chunk: Bytes, configuration: Configuration, shape: tuple[int, ...]) -> Values:
    """The values of a chunk, in the shape of its grid. The C kernels decode without the GIL. Raises PackedError."""
    view = memoryview(chunk)
    *_, rows, columns = (1, *shape)  # a grid without rows has one
    points = rows * columns
    order = configuration.order
    if bytes(view[:4]) == b"GRIB" and bytes(view[7:8]) == b"\1":
        field = _of_edition_1(view, points)
    else:
        sections = split_chunk(view, points)
        field = _as_packed(view, sections, configuration, points)
        order = order if sections.order is None else sections.order
    values = np.empty((1, points), np.float32)
    for fault in decode_batch(host_backend(), [field], values).values():
        raise PackedError(f"the chunk is damaged: {fault.cause}")
    if configuration.floor is not None:
        values[values < configuration.floor] = np.nan
    return in_rows(values, order, rows, columns).reshape(shape)


def part_of(chunk: memoryview, span: Span) -> memoryview:
    return chunk[span.offset : span.end]


def _as_packed(chunk: memoryview, sections: Sections, configuration: Configuration, points: int) -> Packed:
    bitmap: Bytes | None = None
    if sections.indicator == OWN_BITMAP:
        bitmap = part_of(chunk, sections.bitmap)
    elif sections.indicator == SHARED_BITMAP:
        bitmap = configuration.bitmap(points)
        if bitmap is None:
            raise PackedError("the chunk refers to a shared bitmap, and its array has none; open the store again")
    try:
        packing = parse_packing(bytes(part_of(chunk, sections.packing)))
        check_counts(packing, points, bitmap is not None, sections.data.length)
    except HeaderError as error:
        raise PackedError(f"the chunk cannot be decoded: {error}") from None
    return Packed(packing, part_of(chunk, sections.data), bitmap)


def _of_edition_1(chunk: memoryview, points: int) -> Packed:
    def read(offset: int, length: int) -> bytes:
        return bytes(chunk[offset : offset + length])

    try:
        parts = edition1.find_parts(read, 0, len(chunk))
        if parts.data.end != len(chunk):
            raise HeaderError(f"its values end at byte {parts.data.end:,} of {len(chunk):,}")
        packing, _, bitmap = edition1.values_of(parts, points, read)
    except HeaderError as error:
        raise PackedError(f"the chunk cannot be decoded: {error}") from None
    return Packed(packing, part_of(chunk, parts.data), part_of(chunk, bitmap) if bitmap else None)


def _end_of_section(chunk: memoryview, position: int, number: int) -> int:
    """Where the section ends that must begin at `position`."""
    if position + _HEAD.size > len(chunk):
        raise PackedError(f"the chunk ends before its section {number}")
    length, found = _HEAD.unpack_from(chunk, position)
    if found != number:
        raise PackedError(f"the chunk has a section {found} where section {number} belongs")
    if not _HEAD.size <= length <= len(chunk) - position:
        raise PackedError(f"section {number} of the chunk claims {length:,} octets")
    return position + int(length)
