"""Counts the entries of a zip file from its directory, before zipfile builds an object for each.

A zip file ends with its directory, then a zip64 record and its locator if it needs them, and then the end record.
The number of entries that these records claim is not used: it may have wrapped round, and zipfile ignores it too.
"""

import struct

from gpudecode.grib.field import Span
from gpudecode.grib.search import Read

_ENTRY = struct.Struct("<4s24x3H12x")  # the magic, and the lengths of the name, extra field and comment that follow
_ENTRY_MAGIC = b"PK\1\2"
_END = struct.Struct("<4s8xI4xH")  # the magic, the length of the directory, and that of the comment that follows
_END_MAGIC = b"PK\5\6"
_ZIP64_END = struct.Struct("<4s36xQ8x4s16x")  # the magic, the length of the directory, and the magic of the locator
_ZIP64_MAGICS = (b"PK\6\6", b"PK\6\7")
_MAX_COMMENT = 1 << 16
_WINDOW = 1 << 20  # bytes read at a time


def has_more_zip_entries(read: Read, size: int, most: int) -> bool:
    """Whether the directory of a zip file of `size` bytes lists more than `most` entries."""
    if size <= most * _ENTRY.size:
        return False
    directory = _find_directory(read, size)
    if directory is None or directory.length <= most * _ENTRY.size:
        return False
    position = directory.offset
    end = directory.offset + directory.length
    window = b""
    window_start = position
    for _ in range(most + 1):
        if position + _ENTRY.size > end:
            return False
        if position + _ENTRY.size > window_start + len(window):
            window = read(position, _WINDOW)
            window_start = position
        magic, name, extra, comment = _ENTRY.unpack_from(window, position - window_start)
        if magic != _ENTRY_MAGIC:
            return False
        position += _ENTRY.size + name + extra + comment
    return True


def _find_directory(read: Read, size: int) -> Span | None:
    """Where zipfile will look for the directory."""
    tail_start = max(size - _MAX_COMMENT - _END.size, 0)
    tail = read(tail_start, size - tail_start)
    last_place = len(tail) - _END.size
    has_no_comment = tail.startswith(_END_MAGIC, last_place) and tail.endswith(b"\0\0")
    at = last_place if has_no_comment else tail.rfind(_END_MAGIC)
    if not 0 <= at <= last_place:
        return None
    _, length, _ = _END.unpack_from(tail, at)
    end = tail_start + at
    if end >= _ZIP64_END.size:
        magic, zip64_length, locator_magic = _ZIP64_END.unpack_from(read(end - _ZIP64_END.size, _ZIP64_END.size))
        if (magic, locator_magic) == _ZIP64_MAGICS:
            length = zip64_length
            end -= _ZIP64_END.size
    return Span(end - length, length) if length <= end else None
