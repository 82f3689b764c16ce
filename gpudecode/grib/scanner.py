"""Walks a file from header to header and lists its fields, and all that is wrong with it."""

import struct
from typing import NamedTuple

from gpudecode.errors import Failure
from gpudecode.grib.field import Field, Source, Span
from gpudecode.grib.grid import Grid, parse_grid
from gpudecode.grib.limits import MAX_FAILURES, MAX_FIELDS, MAX_HEADER_OCTETS
from gpudecode.grib.octets import HeaderError
from gpudecode.grib.packing import IEEE, SIMPLE, Packing, parse_packing
from gpudecode.grib.product import Message, parse_message, parse_product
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

_HEADER = struct.Struct(">IB")  # every section begins with its length and its number
_TAIL = struct.Struct(">5sBIB")  # a section 6 without a bitmap, and the header of section 7
_NO_NEW_BITMAP = b"\0\0\0\6\6"
_BITMAP_FOLLOWS, _BITMAP_AS_BEFORE, _NO_BITMAP = 0, 254, 255
_MAX_PADDING = 64  # octets; a section with more to spare may have swallowed a field


class Scanned(NamedTuple):
    fields: list[Field]
    failures: list[Failure]
    unfinished: bool = False  # the file ends too early, as it would while it is being written


class _Break(NamedTuple):
    """A section is not where the one before it says."""

    position: int
    cause: str  # empty where the file ends first
    previous: int  # the number of the section before
    previous_position: int


class _LimitError(Exception):
    pass


def scan_fields(source: Source, size: int, read: Read) -> Scanned:
    """List the fields in `size` bytes. Damage costs only the fields that it touches or puts in doubt."""
    return _Scanner(source, size, read).scan()


class _Scanner:
    def __init__(self, source: Source, size: int, read: Read) -> None:
        self.source, self.size, self.read = source, size, read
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
        try:
            self._messages()
        except _LimitError:
            cause = f"the file has more fields than the limit of {MAX_FIELDS:,}; the rest is not read"
            self.failures.append(Failure(str(self.source), self.fields[-1].offset if self.fields else 0, cause))
        if self.faults > MAX_FAILURES:
            cause = f"{self.faults - MAX_FAILURES:,} further faults are not listed"
            self.failures.append(Failure(str(self.source), None, cause))
        if not self.fields and not self.failures:
            self.unfinished = self.size < 1024
            self._fail(0, describe_other_content(self.read(0, min(self.size, 512)) if self.size else b""))
        return Scanned(self.fields, self.failures, self.unfinished)

    def _messages(self) -> None:
        position, whole = 0, True
        first_grib1 = grib1 = 0
        while position < self.size:
            start, stray = find_message(self.read, position, self.size)
            if stray and whole and (position, start) != (0, self.size):
                self._fail(position, f"{start - position:,} bytes belong to no GRIB message")
            if start + 16 > self.size:
                if start < self.size:
                    self._truncated(start, "the start of a message")
                break
            head = self.read(start, 16)
            if head[7] == 2:
                self.discipline = head[6]
                position, whole = self._message(start, start + int.from_bytes(head[8:16]))
            else:
                first_grib1, grib1 = first_grib1 if grib1 else start, grib1 + 1
                end = start + int.from_bytes(head[4:7])
                whole = self._is_closed(start, end)
                position = end if whole else start + 4
        if grib1:
            more = f", as are {grib1 - 1:,} more" if grib1 > 1 else ""
            self._fail(first_grib1, f"this message is GRIB edition 1 (GRIB1){more}; only GRIB2 is supported")

    def _message(self, start: int, end: int) -> tuple[int, bool]:
        """Returns where the search for the next message begins, and whether this one is known to end there."""
        self.identification = self.grid_section = b""
        self.bitmap, self.grid_varies = None, False
        position, previous, first = start + 16, 0, len(self.fields)
        while broken := self._sections(position, previous, end):
            # A wrong length may have led past the next field, or over the start of another message.
            back = broken.previous_position + 5 if broken.previous else start + 4
            at_marker = broken.position + 4 <= self.size and self.read(broken.position, 4)[:4] == END
            is_closed = self._is_closed(start, end)
            if at_marker or not is_closed:
                # Later fields may then belong to a message whose start is lost, so none is looked for.
                following, _ = find_message(self.read, position - 12 if at_marker else back, self.size)
                if following < end or not is_closed:
                    self._give_up(broken, first, following, end)
                    return following, False
            doubted = self._doubt_previous(broken, end)
            cause = broken.cause or "a section claims to run past the end of the file"
            self._fail(broken.position if doubted is None else doubted, cause)
            if broken.previous == 3 and self.grid_section:  # or it would be taken for the trace of another
                back = broken.position
            inherited = Inheritance(b"" if self.grid_varies else self.grid_section, self.bitmap)
            found = find_field(self.read, back, end - 4, inherited) if self.identification else None
            if found is None:
                break
            (position, (self.grid_section, self.bitmap)), previous = found, 7
        return end, True

    def _sections(self, position: int, previous: int, end: int) -> _Break | None:
        """One pass a section, with one read a field. Returns None at the end of the message."""
        size, window, base = self.size, b"", 0
        product = packing = b""
        field_offset = indicator = 0
        behind = position
        while True:
            if position + 6 > base + len(window):
                window, base = self.read(position, 6) if position < size else b"", position
            at = position - base
            if window[at : at + 4] == END:
                if position + 4 == end and previous == 7:
                    return None
                cause = f"the message ends here, but its length points to byte {end:,}"
                cause = cause if previous == 7 else f"the message ends after section {previous}"
                return _Break(position, cause, previous, behind)
            if position + 5 > size:
                return _Break(position, "", previous, behind)
            length, number = _HEADER.unpack_from(window, at)
            if number == 4 and previous == 7 and (reached := self._run_of_fields(position, window, at)):
                behind, position = reached
                continue
            if number not in SUCCESSORS[previous] or length < 5 + (number == 6):
                cause = f"section {previous} is followed by a section {number} of {length:,} octets"
                return _Break(position, "the end marker is missing" if position + 4 == end else cause, previous, behind)
            if position + length > size or (length > MAX_HEADER_OCTETS and number in (1, 3, 4, 5)):
                cut = size < position + length <= end
                return _Break(position, "" if cut else f"section {number} claims {length:,} octets", previous, behind)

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
                    window, base, at = self.read(position, length), position, 0
                section = window[at : at + length]
                if number == 4:
                    product, field_offset = section, position
                elif number == 5:
                    packing = section
                elif number == 3:
                    self.grid_varies |= self.grid_section not in (b"", section)
                    self.grid_section = section
                else:
                    self.identification = section
            behind, position, previous = position, position + length, number

    def _run_of_fields(self, position: int, window: bytes, at: int) -> tuple[int, int] | None:
        """A shortcut through fields that bring no grid or bitmap and have nothing wrong, as most of JMA's do.

        Returns where the last one's section 7 begins and ends. All else is left to `_sections`.
        """
        read, header, size, reached = self.read, _HEADER.unpack_from, self.size, None
        try:
            while True:
                length, number = header(window, at)
                packing_length, packing_number = header(window, packing := at + length)
                marks, indicator, data_length, data_number = _TAIL.unpack_from(window, tail := packing + packing_length)
                data = position + tail + 6 - at
                if (number, packing_number, marks, data_number) != (4, 5, _NO_NEW_BITMAP, 7):
                    return reached
                if (
                    indicator < _BITMAP_AS_BEFORE
                    or min(length, packing_length, data_length) < 5
                    or data + data_length > size
                ):
                    return reached
                self._add(
                    position, window[at:packing], window[packing:tail], indicator, Span(data + 5, data_length - 5)
                )
                reached = data, (position := data + data_length)
                window, at = read(position, 6) if position < size else b"", 0
        except struct.error:  # the headers run past what was read
            return reached

    def _add(self, offset: int, product: bytes, packing: bytes, indicator: int, data: Span) -> None:
        if len(self.fields) >= MAX_FIELDS:
            raise _LimitError
        try:
            message, grid = parse_message(self.discipline, self.identification), parse_grid(self.grid_section)
            bitmap = None if indicator == _NO_BITMAP else self._bitmap(indicator, grid)
            self.fields.append(make_field(self.source, offset, message, grid, product, packing, bitmap, data))
        except HeaderError as error:
            self._fail(offset, str(error))

    def _bitmap(self, indicator: int, grid: Grid) -> Span:
        if indicator not in (_BITMAP_FOLLOWS, _BITMAP_AS_BEFORE):
            raise HeaderError(f"bitmap indicator {indicator} (code table 6.0) names a predefined bitmap")
        if self.bitmap is None:
            raise HeaderError("bitmap indicator 254 refers to an earlier bitmap, but the message has no sound one")
        needed = (grid.points + 7) // 8
        spare = self.bitmap.length - needed
        if spare < 0 or (spare > _MAX_PADDING and indicator == _BITMAP_FOLLOWS):
            raise HeaderError(f"the bitmap has {8 * self.bitmap.length:,} bits for {grid.points:,} points")
        return Span(self.bitmap.offset, needed) if spare else self.bitmap

    def _is_closed(self, start: int, end: int) -> bool:
        return start + 20 <= end <= self.size and self.read(end - 4, 4)[:4] == END

    def _doubt_previous(self, broken: _Break, end: int) -> int | None:
        """Forget whatever the break may have spoilt. Returns the offset of a field that is withdrawn."""
        position, _, previous, behind = broken
        if previous == 5 and self.read(position, 6)[4:6] == b"\6\0":
            self.bitmap = None
        if previous not in (1, 3, 7) or section_ends_at(self.read, position, previous, end, self.size):
            return None
        if previous == 1:
            self.identification = b""
        elif previous == 3:
            self.grid_section = b""
        elif self.fields and self.fields[-1].data.offset == behind + 5:
            return self.fields.pop().offset
        return None

    def _give_up(self, broken: _Break, first: int, following: int, end: int) -> None:
        """Name the fault of a message that does not end where it says. Its fields begin at index `first`."""
        doubted = self._doubt_previous(broken, end)
        while len(self.fields) > first and sum(self.fields[-1].data) > following:
            doubted = self.fields.pop().offset
        offset = broken.position if doubted is None else doubted
        if following < min(end, self.size - 16, broken.position + 4):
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
        elif self.faults > MAX_FIELDS:
            raise _LimitError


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
    if packing.template in (SIMPLE, IEEE) and packing.size * packing.bits > 8 * data.length:
        raise HeaderError(f"{packing.size:,} values of {packing.bits} bits do not fit {data.length:,} octets")
