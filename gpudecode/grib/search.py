"""Finds the next message among other bytes, and the next field after damage."""

import re
from collections.abc import Callable
from typing import NamedTuple

from gpudecode.grib.field import Span

# read(offset, length) gives at least `length` bytes, unless the file ends first, and may give more.
Read = Callable[[int, int], bytes]

END = b"7777"
# The sections that may come after each.
SUCCESSORS = {0: (1,), 1: (2, 3), 2: (3,), 3: (4,), 4: (5,), 5: (6,), 6: (7,), 7: (2, 3, 4)}

MESSAGE = re.compile(rb"GRIB...[\x01\x02]", re.DOTALL)
_MESSAGE_OR_STUMP = re.compile(rb"GRIB(?:...[\x01\x02]|.{0,3}\Z)|(?<![ -6]|[8-~])G(?:RI?)?\Z", re.DOTALL)
_GRID_OR_PRODUCT = re.compile(rb"\0(?=\0..[\x03\x04])", re.DOTALL)
_SHORT_SECTION = re.compile(rb"\0(?=\0..[\x03-\x05])", re.DOTALL)
_PAGE = re.compile(rb"<(?:!doctype|html|\?xml|head|error)", re.IGNORECASE)
# What bulletin headers and padding are made of.
_FILLER = bytes([0, 1, 3, 9, 10, 13, 255, *range(32, 127)])
_OVERLAP = 16  # of the blocks of a search, so that nothing hides across their edges
_FIRST_FIELD_BLOCK = 1 << 9
_MAX_BLOCK = 1 << 22
_LOOK_AHEAD = 2048  # octets after a section in which the following headers are sought
_RECORD_MARKS = 8  # Fortran puts up to this many binary bytes between messages
_MAX_BINARY_PADDING = 32
_OTHER_FORMATS = {
    b"CDF": "a NetCDF file",
    b"\x89HDF": "a NetCDF or HDF file",
    b"BUFR": "a BUFR file",
    b"\x28\xb5\x2f\xfd": "a Zstandard file; decompress it first",
    b"\x1f\x9d": "a .Z file; decompress it first",
    b"version https://git-lfs": "a Git LFS pointer",
}


class Inheritance(NamedTuple):
    """What the later fields of a message take from the earlier ones."""

    grid_section: bytes
    bitmap: Span | None


def find_message(read: Read, start: int, size: int) -> tuple[int, bool]:
    """Where the next message begins, or `size`; and whether the bytes before it are more than padding."""
    position = start
    step = 2 * _OVERLAP
    binary = 0  # bytes passed that are not filler
    has_end = has_page = False
    while position < size:
        block = read(position, step)
        is_last = position + len(block) >= size
        pattern = _MESSAGE_OR_STUMP if is_last else MESSAGE
        match = pattern.search(block)
        if match and match.start() == 0:
            break
        seen = block[: match.start()] if match else block
        passed = seen if match or is_last else seen[:-_OVERLAP]
        binary += len(passed.translate(None, _FILLER))
        has_end |= END in seen
        has_page |= _PAGE.search(seen) is not None
        position += len(passed)
        if match:
            break
        step = min(step * 16, _MAX_BLOCK)
    is_lost_message = has_end and binary > _RECORD_MARKS
    return position, binary > _MAX_BINARY_PADDING or is_lost_message or has_page


def find_field(read: Read, start: int, end: int, inherited: Inheritance) -> tuple[int, Inheritance] | None:
    """The next whole field after `start`, with what it may still inherit.

    The bytes passed over may have held another grid or bitmap. A trace of one ends that inheritance, and a
    field that has no grid is passed over too.
    """
    grid, bitmap = inherited
    position = start
    step = _FIRST_FIELD_BLOCK
    while position < end - _OVERLAP:
        length = min(end - position, step)
        block = read(position, length)[:length]
        seen = 0
        for match in _GRID_OR_PRODUCT.finditer(block):
            at = match.start()
            if _leads_to_data(read, position + at, end):
                grid, bitmap = _disinherit(block[seen:at], grid, bitmap)
                brings_grid = block[at + 4] == 3
                if grid or brings_grid:
                    return position + at, Inheritance(grid, bitmap)
                seen = at
        grid, bitmap = _disinherit(block[seen:], grid, bitmap)
        position += length - _OVERLAP
        step = min(step * 4, _MAX_BLOCK)
    return None


def _disinherit(passed: bytes, grid: bytes, bitmap: Span | None) -> Inheritance:
    """Drop the grid or the bitmap if the bytes that were passed over show a trace of another.

    Only one of the same size needs to be noticed here: any other fails the check of the counts.
    """
    grid_header = grid[:5]
    earth_and_shape = grid[14:38]
    if grid_header in passed or earth_and_shape in passed:
        grid = b""
    if bitmap:
        section_length = (bitmap.length + 6).to_bytes(4)
        number_or_indicator = rb"(?:\x06|.\0)"  # either may be the damaged octet
        if re.search(re.escape(section_length) + number_or_indicator, passed, re.DOTALL):
            bitmap = None
    return Inheritance(grid, bitmap)


def _leads_to_data(read: Read, position: int, end: int) -> bool:
    """Whether sections follow each other from here to the end of a section 7."""
    allowed: tuple[int, ...] = (2, 3, 4, 5)
    while position + 5 <= end:
        header = read(position, 5)
        length = int.from_bytes(header[:4])
        number = header[4]
        if number not in allowed or length < 5:
            break
        position += length
        allowed = SUCCESSORS[number]
        if number == 7:
            return position <= end
    return False


def section_ends_at(read: Read, position: int, number: int, end: int, size: int) -> bool:
    """Whether section `number` is whole, although no sound header follows it at `position`.

    GRIB has no checksum. Bytes that were lost, added or wiped within a section show only in that the next
    one is not in its place, so the section counts only if enough of the next header is left to recognise.
    """
    around = read(position - 4, _LOOK_AHEAD)[:_LOOK_AHEAD]
    after = around[4:]
    if END in around[:12]:
        return after.startswith(END)
    if after and b"GRIB".startswith(after[:4]):
        return True
    if position + 4 == end:
        return END.startswith(after)
    if len(after) < 5:
        return True
    length = int.from_bytes(after[:4])
    claimed = after[4]
    if claimed not in SUCCESSORS[number]:  # then its length must be right
        return length >= 5 and _leads_to_data(read, position + length, size)
    if size < position + length <= end:  # the file ends within it
        return True
    # Its length is wrong, so its number must fit the next section that can be found.
    for match in _SHORT_SECTION.finditer(after, 1):
        if _leads_to_data(read, position + match.start(), size):
            next_number = after[match.start() + 4]
            return next_number == claimed + 1
    return False


def describe_other_content(head: bytes) -> str:
    """Why a file holds no message, judging by its first bytes."""
    if not head:
        return "the file is empty"
    if _PAGE.match(head.lstrip(b"\xef\xbb\xbf \t\r\n")):
        return "this is an HTML or XML page, not GRIB; the download probably failed"
    for magic, name in _OTHER_FORMATS.items():
        if head.startswith(magic):
            return f"this is not GRIB but {name}"
    return "the file holds no GRIB message"
