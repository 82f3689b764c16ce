"""Counts the fields and faults of a file without parsing them, so that one past the limit is refused early.

The count takes the scanner's path through the file. It hops over section lengths where that path is plain,
and leaves the rest to the scanner's own code. It may find less than a scan would, but never more.
"""

import re
import struct

from gpudecode.grib.edition1.message import Parts
from gpudecode.grib.field import Source, Span
from gpudecode.grib.limits import MAX_HEADER_OCTETS
from gpudecode.grib.scanner import INDICATOR_OCTETS, Break, Scanner
from gpudecode.grib.search import END, MESSAGE, SUCCESSORS, Read
from gpudecode.grib.tally import Tally

_HEADER = struct.Struct(">IB")  # of a section: its length and its number
_INDICATOR = struct.Struct(">7xBQ")  # section 0: the edition, and the length of the message
_END_AS_LENGTH = int.from_bytes(END)
# The lengths that the scanner accepts, by the number of the section.
_SHORTEST = [6 if number == 6 else 5 for number in range(8)]
_LONGEST = [MAX_HEADER_OCTETS if number in (1, 3, 4, 5) else 1 << 32 for number in range(8)]
_MESSAGE_OR_FIELD = re.compile(rb"GRIB|\0\0\0[\x12-\xff]\x04")
_SHORT_READ = 384  # octets that the scanner's own code is given at least


def count_fields(source: Source, size: int, read: Read, tally: Tally, window_size: int) -> None:
    """Add the fields and faults in `size` bytes to the tally, which raises LimitError at the limit."""
    _Counter(source, size, read, tally, window_size).walk()


class _Counter(Scanner):
    """A scanner that keeps nothing, and reads the file through a window."""

    def __init__(self, source: Source, size: int, read: Read, tally: Tally, window_size: int) -> None:
        super().__init__(source, size, self._read_in_window, tally)
        self._read_file = read
        self._window_size = window_size
        self._window = b""
        self._window_start = 0

    def _add(self, offset: int, product: bytes, packing: bytes, indicator: int, data: Span) -> None:
        self.tally.add_fields(1, offset)

    def _add_of_edition_1(self, parts: Parts) -> None:
        self.tally.add_fields(1, parts.start)

    def _fail(self, offset: int, cause: str) -> None:
        self.tally.add_fault(offset)

    def _doubt_previous(self, broken: Break, end: int) -> int | None:
        """As the scanner's, without the costly look at a section 7, which has no bearing on the path."""
        return None if broken.previous == 7 else super()._doubt_previous(broken, end)

    def _message(self, start: int, end: int) -> tuple[int, bool]:
        """Count this message, and those that follow it within the window. Stray bytes between them go uncounted."""
        while True:
            position, ended_cleanly = self._hop_over_message(start, end)
            window = self._window
            at = position - self._window_start
            match = MESSAGE.search(window, at) if 0 <= at < len(window) else None
            if match is None or match.start() + INDICATOR_OCTETS > len(window):
                return position, ended_cleanly
            edition, length = _INDICATOR.unpack_from(window, match.start())
            if edition != 2:
                return position, ended_cleanly
            start = self._window_start + match.start()
            end = start + length

    def _hop_over_message(self, start: int, end: int) -> tuple[int, bool]:
        """Count one message. Returns what `Scanner._message` does."""
        size = self.size
        unpack_header = _HEADER.unpack_from
        window = self._window
        window_start = self._window_start
        last_header = window_start + len(window) - _HEADER.size if window_start <= start else -1
        room = self.tally.limit - self.tally.fields
        position = start + INDICATOR_OCTETS
        previous_position = position
        previous = 0
        fields = 0
        while True:
            if position > last_header:
                if position + _HEADER.size > size:
                    at_marker = self.read(position, len(END)) == END
                    break
                self._move_window(position, _HEADER.size)
                window = self._window
                window_start = position
                last_header = position + len(window) - _HEADER.size
            length, number = unpack_header(window, position - window_start)
            at_marker = length == _END_AS_LENGTH
            if at_marker or number not in SUCCESSORS[previous]:
                break
            if not _SHORTEST[number] <= length <= _LONGEST[number] or position + length > size:
                break
            previous = number
            previous_position = position
            position += length
            if number == 7:
                fields += 1
                if fields > room:
                    self.tally.add_fields(fields, start)  # raises

        if at_marker and previous == 7 and position + len(END) == end:
            self.tally.add_fields(fields, start)
            return end, True
        resumed = self._after_break(start, end, previous, previous_position, at_marker)
        if resumed is None:
            return super()._message(start, end)
        self.tally.add_fields(fields, start)
        self.tally.add_fault(start)
        return resumed, False

    def _after_break(self, start: int, end: int, previous: int, previous_position: int, at_marker: bool) -> int | None:
        """Where the scanner looks for the next message after a broken one, or None if only it can tell."""
        if at_marker and previous == 6:  # the marker may be the length of a large section 7
            return None
        from_start = at_marker or previous == 0
        search_from = start + len(b"GRIB") if from_start else previous_position + _HEADER.size
        if not self._is_closed(start, end):
            return search_from
        if not search_from < end <= search_from + self._window_size:
            return None
        rest = self.read(search_from, end - search_from)
        holds_more = _MESSAGE_OR_FIELD.search(rest, 0, end - search_from)
        return None if holds_more else end

    def _is_closed(self, start: int, end: int) -> bool:
        """As the scanner's, but the window stays where it is, however far away the message claims to end."""
        if not start + INDICATOR_OCTETS + len(END) <= end <= self.size:
            return False
        at = end - len(END) - self._window_start
        if 0 <= at <= len(self._window) - len(END):
            return self._window.startswith(END, at)
        return self._read_file(end - len(END), len(END)).startswith(END)

    def _read_in_window(self, offset: int, length: int) -> bytes:
        length = min(length, self.size - offset)
        if length <= 0:
            return b""
        at = offset - self._window_start
        if at < 0 or at + length > len(self._window):
            self._move_window(offset, length)
            at = 0
        return self._window[at : at + max(length, _SHORT_READ)]

    def _move_window(self, offset: int, length: int) -> None:
        self._window = self._read_file(offset, max(length, self._window_size))
        self._window_start = offset
