"""Finds the sections of a GRIB1 message, and makes a field of them.

A message is 8 octets that begin with `GRIB`, a product definition, a grid description and a bitmap if the
definition says so, the data, and `7777`. Each section opens with its length, in 3 octets.
"""

import struct
from typing import NamedTuple

from gpudecode.arithmetic import ceil_div
from gpudecode.grib.edition1.floats import as_ieee
from gpudecode.grib.edition1.grids import read_description
from gpudecode.grib.edition1.products import read_definition
from gpudecode.grib.field import Field, Source, Span
from gpudecode.grib.octets import HeaderError
from gpudecode.grib.packing import SIMPLE, Packing, check_counts, parse_packing
from gpudecode.grib.search import END, Read

INDICATOR_OCTETS = 8

_DEFINITION_OCTETS = 28
_DESCRIPTION_OCTETS = 28
_BITMAP_HEAD = 6
_DATA_HEAD = 11
# Octet 8 of the definition
_HAS_DESCRIPTION = 0x80
_HAS_BITMAP = 0x40
# Octet 4 of the data
_SPECTRAL = 0x80
_SECOND_ORDER = 0x40
_MORE_FLAGS = 0x10
# ECMWF counts the length of a long message in units, and puts what that overstates in place of the data's length.
_LONG = 0x800000
_LONG_UNIT = 120

_REPRESENTATION = struct.Struct(">IBIH4s2s2sBx")  # section 5 of GRIB2, with template 5.0


class Parts(NamedTuple):
    """The headers of a message, and where the rest of it lies."""

    start: int
    end: int
    definition: bytes
    description: bytes  # empty if it has none
    bitmap_head: bytes  # likewise
    bitmap: Span | None
    data_head: bytes
    data: Span


class Values(NamedTuple):
    """How a message's values are packed, in GRIB2's terms."""

    packing: Packing
    section: bytes
    bitmap: Span | None  # without its padding


class CutShortError(HeaderError):
    """The file ends within the message."""


def find_parts(read: Read, start: int, size: int) -> Parts:
    """Follow the sections of the message at `start`. Raises HeaderError unless they lead to its end marker."""
    window = read(start, min(INDICATOR_OCTETS, size - start))
    window_start = start
    stated_length = int.from_bytes(window[4:7])
    latest_end = start + (stated_length - _LONG) * _LONG_UNIT if stated_length > _LONG else 0
    latest_end = max(latest_end, start + stated_length)

    def take(position: int, length: int) -> bytes:
        nonlocal window, window_start
        if position + length > latest_end:
            raise HeaderError(f"the sections of a GRIB1 message run past its length of {stated_length:,} octets")
        if position + length > size:
            raise CutShortError("the headers of a GRIB1 message")
        if position + length > window_start + len(window):
            window, window_start = read(position, length), position
        return window[position - window_start : position - window_start + length]

    def length_at(position: int, shortest: int, name: str) -> int:
        length = int.from_bytes(take(position, 3))
        if length < shortest:
            raise HeaderError(f"the {name} of a GRIB1 message claims {length} octets")
        return length

    position = start + INDICATOR_OCTETS
    definition = take(position, length_at(position, _DEFINITION_OCTETS, "product definition"))
    position += len(definition)
    description = bitmap_head = b""
    bitmap = None
    if definition[7] & _HAS_DESCRIPTION:
        description = take(position, length_at(position, _DESCRIPTION_OCTETS, "grid description"))
        position += len(description)
    if definition[7] & _HAS_BITMAP:
        length = length_at(position, _BITMAP_HEAD, "bitmap")
        bitmap_head = take(position, _BITMAP_HEAD)
        bitmap = Span(position + _BITMAP_HEAD, length - _BITMAP_HEAD)
        position += length
    data_head = take(position, _DATA_HEAD)
    data_length = int.from_bytes(data_head[:3])
    end = start + stated_length
    if stated_length > _LONG and data_length < _LONG_UNIT:
        end = start + (stated_length - _LONG) * _LONG_UNIT - data_length + len(END)
        data_length = end - len(END) - position
    if not _DATA_HEAD <= data_length <= end - len(END) - position:
        raise HeaderError(f"the data of a GRIB1 message claim {data_length:,} octets, which do not fit it")
    data = Span(position + _DATA_HEAD, data_length - _DATA_HEAD)
    return Parts(start, end, definition, description, bitmap_head, bitmap, data_head, data)


def field_of(source: Source, parts: Parts, read: Read) -> Field:
    """The field of a message. Raises HeaderError."""
    _require_simple_packing(parts.data_head[3])
    if not parts.description:
        raise HeaderError(f"the GRIB1 message has no grid description, only the predefined grid {parts.definition[6]}")
    grid, coefficients = read_description(parts.description)
    message, product = read_definition(parts.definition, coefficients)
    packing, section, bitmap = values_of(parts, grid.points, read)
    return Field(source, parts.start + INDICATOR_OCTETS, message, grid, product, packing, section, bitmap, parts.data)


def values_of(parts: Parts, points: int, read: Read) -> Values:
    """Translate the packing. GRIB1 does not say how many values there are, so a bitmap is read and counted."""
    _require_simple_packing(parts.data_head[3])
    count = points
    bitmap = parts.bitmap
    if bitmap:
        if any(parts.bitmap_head[4:]):
            raise HeaderError(f"the GRIB1 message names the predefined bitmap {int.from_bytes(parts.bitmap_head[4:])}")
        if 8 * bitmap.length < points:
            raise HeaderError(f"the bitmap has {8 * bitmap.length:,} bits for {points:,} points")
        bitmap = Span(bitmap.offset, ceil_div(points, 8))
        bits = int.from_bytes(read(*bitmap)[: bitmap.length])
        count = (bits >> (-points % 8)).bit_count()
    head = parts.data_head
    scaling = (as_ieee(head[6:10]), head[4:6], parts.definition[26:28], head[10])
    section = _REPRESENTATION.pack(_REPRESENTATION.size, 5, count, SIMPLE, *scaling)
    packing = parse_packing(section)
    check_counts(packing, points, bitmap is not None, parts.data.length)
    return Values(packing, section, bitmap)


def _require_simple_packing(flags: int) -> None:
    if flags & _SPECTRAL:
        raise HeaderError("the field holds spectral coefficients (GRIB1), not grid points")
    if flags & _SECOND_ORDER:
        raise HeaderError(
            "second-order packing of GRIB1 is not supported; grib_set -r -s packingType=grid_simple repacks it"
        )
    if flags & _MORE_FLAGS:
        raise HeaderError("GRIB1's packings of matrices and of IEEE floats are not supported")
