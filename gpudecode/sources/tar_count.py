"""Counts the entries of a tar file by hopping over its headers, many times faster than tarfile lists them.

A tar file is a row of blocks of 512 bytes. Each entry is a header block and then its data, if it has any.
Extensions, which have the same form, may come before an entry to give it a long name or further attributes.

The count stops at whatever is damaged or unusual, so it never finds more entries than tarfile would.
"""

import re
import zlib
from collections.abc import Mapping
from typing import NamedTuple

from gpudecode.grib.search import Read

BLOCK = 512

_WINDOW = 1 << 15  # bytes read at a time
_MAX_EXTENSIONS = 4  # before one entry
_MAX_PAX_BYTES = 1 << 16
_WITH_DATA = {b"0", b"7", b"\0"}
_WITHOUT_DATA = {b"1", b"2", b"3", b"4", b"5", b"6"}  # links, devices, folders and pipes
_PAX = b"x"
_EXTENSIONS = {b"x", b"L", b"K"}
_OLD_FILE = b"\0"  # it is a folder if its name ends with a slash

# A number is octal, empty, or binary after a byte of 128.
_NUMBER_8 = rb"(?:[0-7]{7}[ \0]|[0-7]{6}[ \0]{2}|[\0\x80].{7})"
_NUMBER_12 = rb"(?:[0-7]{11}[ \0]|[\0\x80].{11})"
_HEADER = re.compile(
    rb".{100}"  # name
    + _NUMBER_8 * 3  # mode, user, group
    + rb"(?P<size>[0-7]{11})[ \0]"
    + _NUMBER_12  # time
    + rb"(?P<checksum>[0-7]{6,7})[ \0]{1,2}(?<=\A.{156})(?P<kind>.)"
    + rb".{172}"  # link, magic, names of the owners
    + _NUMBER_8 * 2,  # device
    re.DOTALL,
)
_NAME_PLACE = slice(100)
_CHECKSUM_PLACE = slice(148, 156)
_BLANK_CHECKSUM = 8 * ord(" ")  # what the checksum's own place adds to it
_PAX_RECORD = re.compile(rb"(?P<length>[1-9][0-9]{0,5}) (?P<keyword>[A-Za-z][\w.-]*)=")
_LAYOUT_KEYWORDS = ("size", "hdrcharset", "GNU.sparse")  # they change where or whether tarfile goes on
_LAYOUT_KEYWORD_BYTES = tuple(keyword.encode() for keyword in _LAYOUT_KEYWORDS)


class TarCount(NamedTuple):
    """How many entries were found, and the offset at which the count stopped."""

    entries: int
    end: int


def changes_layout(global_pax_headers: Mapping[str, str]) -> bool:
    """Whether the headers that hold for a whole archive keep it from being counted."""
    return any(keyword.startswith(_LAYOUT_KEYWORDS) for keyword in global_pax_headers)


def count_tar_entries(read: Read, position: int, most: int) -> TarCount:
    """Count the entries from the one at `position` on, and stop once there are more than `most`."""
    window = b""
    window_start = position
    entries = 0
    extensions = 0
    while entries <= most and extensions <= _MAX_EXTENSIONS:
        if position + BLOCK > window_start + len(window):
            window = read(position, _WINDOW)
            window_start = position
        at = position - window_start
        header = window[at : at + BLOCK]
        match = _HEADER.match(header)
        if match is None or len(header) < BLOCK:
            break
        size_digits, checksum_digits, kind = match.groups()
        if int(checksum_digits, 8) != _checksum(header):
            break
        size = int(size_digits, 8)
        if kind in _WITH_DATA:
            if kind == _OLD_FILE and size and header[_NAME_PLACE].partition(b"\0")[0].endswith(b"/"):
                break
            entries += 1
            extensions = 0
        elif kind in _WITHOUT_DATA:
            size = 0
            entries += 1
            extensions = 0
        elif kind in _EXTENSIONS:
            if kind == _PAX and (size > _MAX_PAX_BYTES or not _is_plain_pax(read, position + BLOCK, size)):
                break
            extensions += 1
        else:
            break
        position += BLOCK + _padded(size) if size else BLOCK
    return TarCount(entries, position)


def _padded(size: int) -> int:
    return (size + BLOCK - 1) // BLOCK * BLOCK


def _checksum(header: bytes) -> int:
    """The sum of a header's bytes. The low half of Adler-32 is that sum for ASCII, and far quicker to get."""
    total = zlib.adler32(header, 0) & 0xFFFF if header.isascii() else sum(header)
    return total - sum(header[_CHECKSUM_PLACE]) + _BLANK_CHECKSUM


def _is_plain_pax(read: Read, position: int, size: int) -> bool:
    """Whether the records of a pax extension are sound, and say nothing of where the next entry lies."""
    length = _padded(size)
    records = read(position, length)[:length].rstrip(b"\0")
    if b"hdrcharset=" in records:  # tarfile heeds it even within a value
        return False
    at = 0
    while at < len(records):
        match = _PAX_RECORD.match(records, at)
        if match is None or match["keyword"].startswith(_LAYOUT_KEYWORD_BYTES):
            return False
        at += int(match["length"])
        if at <= match.end() or records[at - 1 : at] != b"\n":
            return False
    return True
