"""Walks a file from header to header and lists its fields, and all that is wrong with it.

A message is 16 octets that begin with `GRIB`, then numbered sections, then the 4 octets `7777`. Each section
opens with 5 octets: its length and its number. Section 6 has a sixth, which says whether a bitmap follows.

Sections: 1 identification, 2 local use, 3 grid, 4 product, 5 packing, 6 bitmap, 7 data.
A message of edition 1 has other sections, which the package `edition1` translates.
"""

import struct
from typing import NamedTuple

from gpudecode.errors import Failure
from gpudecode.grib.edition1 import message as edition1
from gpudecode.grib.field import Field, Source, Span
from gpudecode.grib.grid import Grid, parse_grid
from gpudecode.grib.limits import MAX_FAILURES, MAX_HEADER_OCTETS
from gpudecode.grib.octets import HeaderError
from gpudecode.grib.packing import check_counts, parse_packing
from gpudecode.grib.product import Message, Product, parse_message, parse_product
from gpudecode.grib.search import (
    END,
    SUCCESSORS,
    Inheritance,
    Read,
    describe_other_content,
    find_field,
    find_message,
    section_ends_at,
)
from gpudecode.grib.tally import Tally

_HEADER = struct.Struct(">IB")  # every section begins with its length and its number
_TAIL = struct.Struct(">5sBIB")  # a section 6 without a bitmap, and the header of section 7
_NO_NEW_BITMAP = b"\0\0\0\6\6"
_NEW_BITMAP = b"\6\0"  # the number of section 6, and the indicator that a bitmap follows
# Code table 6.0
_BITMAP_FOLLOWS = 0
_BITMAP_AS_BEFORE = 254
_NO_BITMAP = 255

INDICATOR_OCTETS = 16  # section 0
_MAX_UNFINISHED_OCTETS = 1024  # a smaller file without a message may yet become GRIB
_SNIFFED_OCTETS = 512  # that are looked at to tell what else a file is
_MAX_PADDING = 64  # octets; a section with more to spare may have swallowed a field


class Scanned(NamedTuple):
    """The sound fields of one file, and the faults that were found in it."""

    fields: list[Field]
    failures: list[Failure]
    unfinished: bool = False  # the file ends too early, as it would while it is being written


class Break(NamedTuple):
    """A section is not where the one before it says."""

    position: int
    cause: str  # empty where the file ends first
    previous: int  # the number of the section before
    previous_position: int


def scan_fields(source: Source, size: int, read: Read, tally: Tally) -> Scanned:
    """List the fields in `size` bytes. Damage costs only the fields that it touches or puts in doubt.

    Raises LimitError if there are too many fields or faults. The members of an archive share one `tally`.
    """
    return Scanner(source, size, read, tally).scan()


def scan_stretch(source: Source, start: int, end: int, read: Read, tally: Tally) -> Scanned:
    """As `scan_fields`, for the messages between two places of a file."""
    scanner = Scanner(source, end, read, tally)
    scanner.walk(start)
    return Scanned(scanner.fields, scanner.failures)


class Scanner:
    """One pass over one file, with what it has found and what the current message has declared so far."""

    def __init__(self, source: Source, size: int, read: Read, tally: Tally) -> None:
        self.source = source
        self.size = size
        self.read = read
        self.tally = tally
        self.fields: list[Field] = []
        self.failures: list[Failure] = []
        self.faults = 0  # with those that are not named
        self.unfinished = False
        # What the fields of a message take from its earlier sections.
        self.discipline = 0
        self.identification = self.grid_section = b""
        self.bitmap: Span | None = None
        self.grid_varies = False

    def scan(self) -> Scanned:
        self.walk()
        if self.faults > MAX_FAILURES:
            cause = f"{self.faults - MAX_FAILURES:,} further faults are not listed"
            self.failures.append(Failure(str(self.source), None, cause))
        if not self.fields and not self.failures:
            self.unfinished = self.size < _MAX_UNFINISHED_OCTETS
            head = self.read(0, min(self.size, _SNIFFED_OCTETS)) if self.size else b""
            self._fail(0, describe_other_content(head))
        return Scanned(self.fields, self.failures, self.unfinished)

    def walk(self, position: int = 0) -> None:
        """Go through the file from message to message."""
        ended_cleanly = True  # otherwise the bytes that follow are part of a fault that has been named
        while position < self.size:
            start, has_stray_bytes = find_message(self.read, position, self.size)
            holds_no_message = position == 0 and start == self.size
            if has_stray_bytes and ended_cleanly and not holds_no_message:
                self._fail(position, f"{start - position:,} bytes belong to no GRIB message")
            if start + INDICATOR_OCTETS > self.size:
                if start < self.size:
                    self._truncated(start, "the start of a message")
                break
            head = self.read(start, INDICATOR_OCTETS)
            edition = head[7]
            if edition == 2:
                self.discipline = head[6]
                end = start + int.from_bytes(head[8:16])
                position, ended_cleanly = self._message(start, end)
            else:
                position, ended_cleanly = self._message_of_edition_1(start)

    def _message_of_edition_1(self, start: int) -> tuple[int, bool]:
        """List the field of a GRIB1 message. Returns what `_message` does."""
        try:
            parts = edition1.find_parts(self.read, start, self.size)
        except edition1.CutShortError as error:
            self._truncated(start, str(error))
        except HeaderError as error:
            self._fail(start, str(error))
        else:
            if self._is_closed(start, parts.end):
                self._add_of_edition_1(parts)
                return parts.end, True
            if parts.end > self.size:
                self._truncated(start, f"a message that should end at byte {parts.end:,}")
            else:
                self._fail(start, f"the GRIB1 message has no end marker at byte {parts.end - len(END):,}")
        return start + len(b"GRIB"), False

    def _add_of_edition_1(self, parts: edition1.Parts) -> None:
        self.tally.add_fields(1, parts.start)
        try:
            self.fields.append(edition1.field_of(self.source, parts, self.read))
        except HeaderError as error:
            self._fail(parts.start, str(error))

    def _message(self, start: int, end: int) -> tuple[int, bool]:
        """List the fields of one message, and carry on after any damage in it.

        Returns where the search for the next message begins, and whether this one is known to end there.
        """
        self.identification = self.grid_section = b""
        self.bitmap = None
        self.grid_varies = False
        position = start + INDICATOR_OCTETS
        previous = 0
        first_field = len(self.fields)
        while broken := self._sections(position, previous, end):
            # A wrong length may have led past the next field, or over the start of another message.
            search_from = broken.previous_position + _HEADER.size if broken.previous else start + len(b"GRIB")
            at_marker = broken.position + 4 <= self.size and self.read(broken.position, 4)[:4] == END
            is_closed = self._is_closed(start, end)
            if at_marker or not is_closed:
                # Later fields may then belong to a message whose start is lost, so none is looked for.
                after_magic = position - INDICATOR_OCTETS + len(b"GRIB")
                following, _ = find_message(self.read, after_magic if at_marker else search_from, self.size)
                if following < end or not is_closed:
                    self._give_up(broken, first_field, following, end)
                    return following, False
            doubted = self._doubt_previous(broken, end)
            cause = broken.cause or "a section claims to run past the end of the file"
            self._fail(broken.position if doubted is None else doubted, cause)
            if not self.identification:
                break
            if broken.previous == 3 and self.grid_section:  # or it would be taken for the trace of another
                search_from = broken.position
            inherited = Inheritance(b"" if self.grid_varies else self.grid_section, self.bitmap)
            found = find_field(self.read, search_from, end - len(END), inherited)
            if found is None:
                break
            position, inherited = found
            self.grid_section = inherited.grid_section
            self.bitmap = inherited.bitmap
            previous = 7
        return end, True

    def _sections(self, position: int, previous: int, end: int) -> Break | None:
        """Follow the sections from `position`, which comes after a section numbered `previous`, and add their fields.

        Returns where the chain breaks, or None at the end of the message. Each field takes one read.
        """
        size = self.size
        window = b""  # the bytes that were read last
        window_start = 0
        product = packing = b""
        field_offset = indicator = 0
        previous_position = position
        while True:
            if position + 6 > window_start + len(window):
                window = self.read(position, 6) if position < size else b""
                window_start = position
            at = position - window_start
            if window[at : at + 4] == END:
                if previous != 7:
                    cause = f"the message ends after section {previous}"
                elif position + 4 != end:
                    cause = f"the message ends here, but its length points to byte {end:,}"
                else:
                    return None
                return Break(position, cause, previous, previous_position)
            if position + 5 > size:
                return Break(position, "", previous, previous_position)
            length, number = _HEADER.unpack_from(window, at)
            if number == 4 and previous == 7:
                reached = self._run_of_fields(position, window, at)
                if reached:
                    previous_position, position = reached
                    continue
            shortest = 6 if number == 6 else 5
            if number not in SUCCESSORS[previous] or length < shortest:
                if position + 4 == end:
                    cause = "the end marker is missing"
                else:
                    cause = f"section {previous} is followed by a section {number} of {length:,} octets"
                return Break(position, cause, previous, previous_position)
            if position + length > size or (length > MAX_HEADER_OCTETS and number in (1, 3, 4, 5)):
                file_ends_first = size < position + length <= end
                cause = "" if file_ends_first else f"section {number} claims {length:,} octets"
                return Break(position, cause, previous, previous_position)

            if number == 7:
                self._add(field_offset, product, packing, indicator, Span(position + 5, length - 5))
            elif number == 6:
                indicator = window[at + 5]
                if indicator == _BITMAP_FOLLOWS:
                    self.bitmap = Span(position + 6, length - 6)
                elif indicator < _BITMAP_AS_BEFORE or (self.bitmap and self.bitmap.length == length - 6):
                    self.bitmap = None  # replaced by a predefined one, or by one whose indicator is damaged
            elif number != 2:
                if at + length > len(window):
                    window = self.read(position, length)
                    window_start = position
                    at = 0
                section = window[at : at + length]
                if number == 4:
                    product = section
                    field_offset = position
                elif number == 5:
                    packing = section
                elif number == 3:
                    if self.grid_section and self.grid_section != section:
                        self.grid_varies = True
                    self.grid_section = section
                else:
                    self.identification = section
            previous = number
            previous_position = position
            position += length

    def _run_of_fields(self, position: int, window: bytes, at: int) -> tuple[int, int] | None:
        """Take a shortcut through fields that bring no grid or bitmap and have nothing wrong, as most of JMA's do.

        `position` is that of a section 4 in the file, and `at` is the same place in `window`. Returns where the
        last field's section 7 begins and ends. All else is left to `_sections`.
        """
        read = self.read
        unpack_header = _HEADER.unpack_from
        size = self.size
        reached = None
        try:
            while True:
                product_length, product_number = unpack_header(window, at)
                packing_at = at + product_length
                packing_length, packing_number = unpack_header(window, packing_at)
                bitmap_at = packing_at + packing_length
                bitmap_header, indicator, data_length, data_number = _TAIL.unpack_from(window, bitmap_at)
                data_start = position + product_length + packing_length + 6
                data_end = data_start + data_length
                if product_number != 4 or packing_number != 5 or bitmap_header != _NO_NEW_BITMAP or data_number != 7:
                    return reached
                if indicator < _BITMAP_AS_BEFORE:
                    return reached
                if product_length < 5 or packing_length < 5 or data_length < 5 or data_end > size:
                    return reached
                product = window[at:packing_at]
                packing = window[packing_at:bitmap_at]
                self._add(position, product, packing, indicator, Span(data_start + 5, data_length - 5))
                reached = (data_start, data_end)
                position = data_end
                window = read(position, 6) if position < size else b""
                at = 0
        except struct.error:  # the headers run past what was read
            return reached

    def _add(self, offset: int, product: bytes, packing: bytes, indicator: int, data: Span) -> None:
        self.tally.add_fields(1, offset)
        try:
            message = parse_message(self.discipline, self.identification)
            grid = parse_grid(self.grid_section)
            bitmap = None if indicator == _NO_BITMAP else self._bitmap(indicator, grid)
            self.fields.append(make_field(self.source, offset, message, grid, product, packing, bitmap, data))
        except HeaderError as error:
            self._fail(offset, str(error))

    def _bitmap(self, indicator: int, grid: Grid) -> Span:
        """Where the bitmap of the current field lies, without its padding."""
        if indicator not in (_BITMAP_FOLLOWS, _BITMAP_AS_BEFORE):
            raise HeaderError(f"bitmap indicator {indicator} (code table 6.0) names a predefined bitmap")
        if self.bitmap is None:
            raise HeaderError("bitmap indicator 254 refers to an earlier bitmap, but the message has no sound one")
        needed = (grid.points + 7) // 8  # ceil_div, without a call for every field
        spare = self.bitmap.length - needed
        if spare < 0 or (spare > _MAX_PADDING and indicator == _BITMAP_FOLLOWS):
            raise HeaderError(f"the bitmap has {8 * self.bitmap.length:,} bits for {grid.points:,} points")
        return Span(self.bitmap.offset, needed) if spare else self.bitmap

    def _is_closed(self, start: int, end: int) -> bool:
        """Whether a message has its end marker where its length says."""
        earliest_end = start + INDICATOR_OCTETS + 4
        return earliest_end <= end <= self.size and self.read(end - 4, 4)[:4] == END

    def _doubt_previous(self, broken: Break, end: int) -> int | None:
        """Forget whatever the break may have spoilt. Returns the offset of a field that is withdrawn."""
        position = broken.position
        previous = broken.previous
        if previous == 5 and self.read(position, 6)[4:6] == _NEW_BITMAP:
            self.bitmap = None
        if previous not in (1, 3, 7) or section_ends_at(self.read, position, previous, end, self.size):
            return None
        if previous == 1:
            self.identification = b""
        elif previous == 3:
            self.grid_section = b""
        elif self.fields and self.fields[-1].data.offset == broken.previous_position + _HEADER.size:
            return self.fields.pop().offset
        return None

    def _give_up(self, broken: Break, first_field: int, following: int, end: int) -> None:
        """Name the fault of a message that does not end where it says.

        Its fields begin at index `first_field`. Those that run into the next message, at `following`, are withdrawn.
        """
        doubted = self._doubt_previous(broken, end)
        while len(self.fields) > first_field and self.fields[-1].data.end > following:
            doubted = self.fields.pop().offset
        offset = broken.position if doubted is None else doubted
        if following < min(end, self.size - INDICATOR_OCTETS, broken.position + 4):
            self._fail(offset, f"the message is cut short by the start of another at byte {following:,}")
        elif broken.cause:
            self._fail(offset, broken.cause)
        else:
            self._truncated(offset, f"a message that should end at byte {end:,}")

    def _truncated(self, offset: int, inside: str) -> None:
        self.unfinished = True
        self._fail(offset, f"the file is truncated: it ends at byte {self.size:,}, inside {inside}")

    def _fail(self, offset: int, cause: str) -> None:
        self.faults += 1
        if self.faults <= MAX_FAILURES:
            self.failures.append(Failure(str(self.source), offset, cause))
        self.tally.add_fault(offset)


def make_field(
    source: Source,
    offset: int,
    message: Message,
    grid: Grid,
    product: bytes | Product,
    representation: bytes,
    bitmap: Span | None,
    data: Span,
) -> Field:
    """A field from its sections 4 and 5. A ledger gives section 4 parsed."""
    packing = parse_packing(representation)
    check_counts(packing, grid.points, bitmap is not None, data.length)
    parsed = product if isinstance(product, Product) else parse_product(message, product)
    return Field(source, offset, message, grid, parsed, packing, representation, bitmap, data)
