"""Finds the next message among other bytes, and the next field after damage."""

import re
from collections.abc import Callable

from gpudecode.grib.field import Span

# read(offset, length) gives at least `length` bytes, unless the file ends first, and may give more.
Read = Callable[[int, int], bytes]

_MESSAGE = re.compile(rb"GRIB(?:...[\x01\x02]|.{0,3}\Z)|G(?:RI?)?\Z", re.DOTALL)
_PRODUCT = re.compile(rb"\0(?=\0..\x04)", re.DOTALL)
# What bulletin headers and padding are made of.
_FILLER = bytes([0, 1, 3, 9, 10, 13, 255, *range(32, 127)])
_REACHES = (1 << 16, 1 << 21, 1 << 26)


def find_message(read: Read, start: int, size: int) -> tuple[int, bool]:
    """Where the next message begins, or `size`; and whether the bytes before it look like a lost one."""
    position, step, binary, has_end = start, 16, 0, False
    while position < size:
        block = read(position, step)
        last = position + len(block) >= size
        match = _MESSAGE.search(block)
        found = match is not None and (len(match[0]) == 8 or (last and position + match.start() > 0))
        found |= match is not None and last and match[0].startswith(b"GRIB")
        skipped = block[: match.start()] if match and (found or not last) else block
        binary += len(skipped.translate(None, _FILLER))
        has_end |= b"7777" in skipped
        position += len(skipped)
        if found:
            break
        step = min(step * 16, 1 << 22)
    # Fortran's record marks put up to eight binary bytes between messages.
    return position, binary > 32 or (has_end and binary > 8)


def find_field(
    read: Read, start: int, end: int, grid_section: bytes, bitmap: Span | None
) -> tuple[int, Span | None] | None:
    """The next whole field after `start`, and the bitmap that it may inherit.

    None if there is none, or if a new grid may lie in the bytes that were passed over.
    """
    if not grid_section or start >= end:
        return None
    for reach in _REACHES:
        length = min(end - start, reach)
        block = read(start, length)[:length]
        for match in _PRODUCT.finditer(block, 1):
            if _is_field(read, start + match.start(), end):
                skipped = block[: match.start()]
                if grid_section[:5] in skipped or skipped[4:5] == b"\3":
                    return None
                replaced = bitmap and (bitmap.length + 6).to_bytes(4) + b"\6\0" in skipped
                return start + match.start(), None if replaced or skipped[4:6] == b"\6\0" else bitmap
    return None


def _is_field(read: Read, position: int, end: int) -> bool:
    for number in (4, 5, 6, 7):
        header = read(position, 5) if position + 5 <= end else b""
        if header[4:5] != bytes([number]) or int.from_bytes(header[:4]) < 5:
            return False
        position += int.from_bytes(header[:4])
    return position <= end


def describe_other_content(head: bytes) -> str:
    """Why a file holds no message, judging by its first bytes."""
    text = head.lstrip(b"\xef\xbb\xbf \t\r\n").lower()
    if not head:
        return "the file is empty"
    if text.startswith((b"<!doctype", b"<html", b"<?xml", b"<head", b"<error")):
        return "this is an HTML or XML page, not GRIB; the download probably failed"
    if head.startswith((b"CDF", b"\x89HDF")):
        return "this is a NetCDF or HDF file, not GRIB"
    return "the file holds no GRIB message"
