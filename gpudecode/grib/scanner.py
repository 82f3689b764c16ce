"""Walks a file from header to header and lists its fields, and all that is wrong with it."""

import struct
from typing import NamedTuple

from gpudecode.errors import Failure
from gpudecode.grib.field import Field, Source, Span
from gpudecode.grib.grid import Grid, parse_grid
from gpudecode.grib.limits import MAX_FAILURES, MAX_FIELDS, MAX_HEADER_OCTETS
from gpudecode.grib.octets import HeaderError
from gpudecode.grib.packing import SIMPLE, Packing, parse_packing
from gpudecode.grib.product import Message, parse_message, parse_product
from gpudecode.grib.search import Read, describe_other_content, find_field, find_message

_HEADER = struct.Struct(">IB")  # every section begins with its length and its number
_END = b"7777"
_MAY_FOLLOW = {0: (1,), 1: (2, 3), 2: (3,), 3: (4,), 4: (5,), 5: (6,), 6: (7,), 7: (2, 3, 4)}
_BITMAP_FOLLOWS, _BITMAP_AS_BEFORE, _NO_BITMAP = 0, 254, 255


class Scanned(NamedTuple):
    fields: list[Field]
    failures: list[Failure]
    unfinished: bool = False  # the file ends too early, as it would while it is being written


class _BrokenChainError(Exception):
    """A section is not where the one before it says."""


class _LimitError(Exception):
    pass


def scan_fields(source: Source, size: int, read: Read) -> Scanned:
    """List the fields in `size` bytes. Damage costs only the fields that it touches."""
    scanner = _Scanner(source, size, read)
    try:
        scanner.scan()
    except _LimitError as error:
        scanner.failures.append(Failure(str(source), scanner.position, f"{error}; the rest is not read"))
    return Scanned(scanner.fields, scanner.failures, scanner.unfinished)


class _Scanner:
    def __init__(self, source: Source, size: int, read: Read) -> None:
        self.source, self.size, self.read = source, size, read
        self.fields: list[Field] = []
        self.failures: list[Failure] = []
        self.unfinished = False
        self.position = 0
        # What later fields of a message inherit from earlier sections.
        self.identification = self.grid_section = b""
        self.bitmap: Span | None = None

    def scan(self) -> None:
        grib1: list[int] = []
        after_damage = False
        while self.position < self.size:
            start, stray = find_message(self.read, self.position, self.size)
            if start == self.size and self.position == 0:
                break
            if stray and not after_damage:
                self._fail(self.position, f"{start - self.position:,} bytes belong to no GRIB message")
            self.position, after_damage = start, False
            if start == self.size:
                break
            head = self.read(start, 16)[:16]
            if len(head) < 16:
                self._truncated(start, "the start of a message")
                break
            if head[7] == 2:
                after_damage = not self._message(start, head[6], start + int.from_bytes(head[8:]))
            else:
                grib1.append(start)
                end = start + int.from_bytes(head[4:7])
                after_damage = not (start + 16 < end <= self.size and self.read(end - 4, 4)[:4] == _END)
                self.position = start + 8 if after_damage else end
        if grib1:
            more = f", and so are {len(grib1) - 1} more" if len(grib1) > 1 else ""
            self._fail(grib1[0], f"this message is GRIB edition 1 (GRIB1){more}; only GRIB2 is supported")
        if not self.fields and not self.failures:
            self.unfinished = self.size < 1024
            self._fail(0, describe_other_content(self.read(0, min(self.size, 512)) if self.size else b""))

    def _message(self, start: int, discipline: int, end: int) -> bool:
        """Scan one message and move to where the search for the next begins. Returns whether it was whole."""
        self.position, previous = start + 16, 0
        self.identification = self.grid_section = b""
        self.bitmap = None
        first, following = len(self.fields), 0
        while True:
            try:
                return self._sections(discipline, end, previous)
            except _BrokenChainError as error:
                broken_at, cause = self.position, str(error)
            # A wrong length may have led past the next field, or over the start of another message.
            last = self.fields[-1] if len(self.fields) > first else None
            back = last.data.offset if last and last.data.offset + last.data.length == broken_at else broken_at
            if following < back:
                following, _ = find_message(self.read, back, self.size)
                following = following if following + 16 <= self.size else self.size
            if last and following < broken_at:
                self._fail(self.fields.pop().offset, "the field is cut short by the start of another message")
            elif cause:
                self._fail(broken_at, cause)
            elif following < self.size:
                self._fail(broken_at, "the message is cut short by the start of another")
            elif find_field(self.read, back, self.size, self.grid_section, self.bitmap):
                self._fail(broken_at, "a section claims to run past the end of the file")
            else:
                self._truncated(broken_at, f"a message that should end at byte {end:,}")
            found = find_field(self.read, back, min(following, end), self.grid_section, self.bitmap)
            if found is None:
                self.position = max(following, start + 16)
                return False
            (self.position, self.bitmap), previous, first = found, 7, len(self.fields)

    def _sections(self, discipline: int, end: int, previous: int) -> bool:
        """The hot loop: one pass a section, with one read a field."""
        size, position = self.size, self.position
        window, base = b"", 0
        product = packing = b""
        field_offset = indicator = 0
        while True:
            self.position = position
            if position + 6 > base + len(window):
                window, base = self.read(position, 6) if position < size else b"", position
            at = position - base
            if window[at : at + 4] == _END:
                if position + 4 != end:
                    self._fail(position, f"the message ends here, but its length points to byte {end:,}")
                elif previous != 7:
                    self._fail(position, f"the message ends after section {previous}")
                self.position += 4
                return position + 4 == end
            if position + 6 > size:
                raise _BrokenChainError("" if position < end else "the message has no end marker")
            length, number = _HEADER.unpack_from(window, at)
            if number not in _MAY_FOLLOW[previous] or length < 5 + (number == 6):
                raise _BrokenChainError(
                    "the message has no end marker"
                    if position + 4 == end
                    else f"section {previous} is followed by a section {number} of {length:,} octets"
                )
            if position + length > size or position < end < position + length + 4 <= size:
                if number == 6:
                    self.bitmap = None
                elif number == 3:
                    self.grid_section = b""
                overrun = f"section {number} claims {length:,} octets, more than its message has"
                raise _BrokenChainError("" if end > size else overrun)

            if number == 7:
                data = Span(position + 5, length - 5)
                self._add(discipline, field_offset, product, packing, indicator, data)
            elif number == 6:
                indicator = window[at + 5]
                if indicator == _BITMAP_FOLLOWS:
                    self.bitmap = Span(position + 6, length - 6)
            elif number != 2:
                if length > MAX_HEADER_OCTETS:
                    raise _BrokenChainError(f"section {number} claims {length:,} octets")
                if at + length > len(window):
                    window, base, at = self.read(position, length), position, 0
                section = window[at : at + length]
                if number == 4:
                    product, field_offset = section, position
                elif number == 5:
                    packing = section
                elif number == 3:
                    self.grid_section = section
                else:
                    self.identification = section
            position, previous = position + length, number

    def _add(self, discipline: int, offset: int, product: bytes, packing: bytes, mode: int, data: Span) -> None:
        if len(self.fields) == MAX_FIELDS:
            raise _LimitError(f"the file has more fields than the limit of {MAX_FIELDS:,}")
        try:
            message, grid = parse_message(discipline, self.identification), parse_grid(self.grid_section)
            bitmap = None if mode == _NO_BITMAP else self._bitmap(mode, grid)
            self.fields.append(make_field(self.source, offset, message, grid, product, packing, bitmap, data))
        except HeaderError as error:
            self._fail(offset, str(error))

    def _bitmap(self, indicator: int, grid: Grid) -> Span:
        if indicator not in (_BITMAP_FOLLOWS, _BITMAP_AS_BEFORE):
            raise HeaderError(f"bitmap indicator {indicator} (code table 6.0) names a predefined bitmap")
        if self.bitmap is None:
            raise HeaderError("bitmap indicator 254 refers to an earlier bitmap, but the message has none")
        if 8 * self.bitmap.length < grid.points:
            raise HeaderError(f"the bitmap has {8 * self.bitmap.length:,} bits for {grid.points:,} points")
        return self.bitmap

    def _truncated(self, offset: int, inside: str) -> None:
        self.unfinished = True
        self._fail(offset, f"the file is truncated: it ends at byte {self.size:,}, inside {inside}")

    def _fail(self, offset: int, cause: str) -> None:
        self.failures.append(Failure(str(self.source), offset, cause))
        if len(self.failures) == MAX_FAILURES:
            raise _LimitError(f"the file has {MAX_FAILURES:,} faults")


def make_field(
    source: Source,
    offset: int,
    message: Message,
    grid: Grid,
    product: bytes,
    representation: bytes,
    bitmap: Span | None,
    data: Span,
) -> Field:
    """A field from its sections 4 and 5, whether they come from a file or from a ledger."""
    packing = parse_packing(representation)
    _check_counts(packing, grid, bitmap, data)
    parsed = parse_product(message, product)
    return Field(source, offset, message, grid, parsed, packing, representation, bitmap, data)


def _check_counts(packing: Packing, grid: Grid, bitmap: Span | None, data: Span) -> None:
    if packing.size != grid.points and (bitmap is None or packing.size > grid.points):
        raise HeaderError(f"{packing.size:,} values are packed for a grid of {grid.points:,} points")
    if packing.template == SIMPLE and packing.size * packing.bits > 8 * data.length:
        raise HeaderError(f"{packing.size:,} values of {packing.bits} bits do not fit {data.length:,} octets")
