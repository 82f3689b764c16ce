"""Reads the headers of a remote file in few round trips, and with little of the data between them.

Each header tells only where the next one is, so plain hopping takes a round trip a field. Where fields are
small, it is quicker to read straight through. Where they are large, scouts start at several places at once,
look for a header, and hop on from there. They only fetch ahead: the scanner still follows the chain from the
start, so a scout that goes astray costs a request and changes no result.
"""

import re
import time
from bisect import bisect_right
from functools import partial
from itertools import chain, pairwise
from typing import NamedTuple

from gpudecode.parallel import map_threads
from gpudecode.sources.readers import Reader

HOP = 384  # covers sections 0 to 7 of a common message, up to its data
MAX_SCOUTS = 16

_SMALL_FILE = 1 << 15  # bytes; such a file is read whole
_SMALL_FIELD = 1 << 16  # bytes; smaller fields get no scouts
_MANY_FIELDS = 1000  # a file with more small fields than this is read straight through
_MAX_GAP = 1 << 18  # bytes; a longer hop is always worth a request
_BLOCK = 1 << 21  # bytes a request, when reading straight through
_SHORT_HOPS_BEFORE_READING_THROUGH = 2
_BYTES_A_SECOND = 50e6  # what one connection to an object store carries

_HOPS_BEFORE_SCOUTING = 3  # enough to estimate the size of a field
_SCOUTED_FILE = 1 << 22  # bytes; a smaller file gets no scouts
_FIELDS_A_SCOUT = 12  # each reads about one field to find its first header
_SEARCH_REQUESTS = 4  # a scout that finds no header in so many gives up
_REQUESTS_A_FIELD = 8  # the most that a scout may make, for each field that is expected in its stretch

# Sections 1 to 7 begin with their length, in four octets, and their number. The other two have a fixed length.
_LENGTH_OCTETS = 4
_SECTION_HEAD = _LENGTH_OCTETS + 1
_FIXED_LENGTHS = {b"GRIB": 16, b"7777": 4}
_SECTION_4 = re.compile(rb"\0\0\0(?P<length>[\x12-\xff])\x04")
_SECTION_5 = re.compile(rb"\0\0\0.\x05", re.DOTALL)


class _Block(NamedTuple):
    """Bytes that were fetched, and where in the file they begin."""

    start: int
    data: bytes


class Hopper:
    """Serves the scanner's reads of a remote file, and fetches ahead where that saves round trips.

    `all_wanted` says that every field will be decoded. Reading through the data between two headers is then
    accepted wherever it is quicker than another request.
    """

    def __init__(self, reader: Reader, *, all_wanted: bool, scouts: int) -> None:
        self._reader = reader
        self._all_wanted = all_wanted
        self._scouts = scouts if reader.size >= _SCOUTED_FILE else 1  # the scanner alone counts as one
        self._scouted: list[_Block] = []  # in file order
        self._block = b""  # the one that served the last read
        self._block_start = 0
        self._previous_offset = 0
        self._hops = 0
        self._short_hops = 0  # in a row
        self._latency = float("inf")  # seconds that the quickest request took

    def read(self, offset: int, length: int) -> bytes:
        """The bytes at `offset`: `length` of them, cut at the end of the file, or up to HOP if those are at hand."""
        length = min(length, self._reader.size - offset)
        distance = offset - self._previous_offset
        if distance > HOP:
            self._hops += 1
            self._short_hops = self._short_hops + 1 if self._is_short(distance) else 0
        self._previous_offset = offset
        is_at_hand = self._block_start <= offset and offset + length <= self._block_start + len(self._block)
        if not is_at_hand:
            self._block_start, self._block = self._fetch(offset, length)
        first = offset - self._block_start
        return self._block[first : first + max(length, HOP)]

    def _fetch(self, offset: int, length: int) -> _Block:
        """A block that holds these bytes, from a scout if one has brought it."""
        if self._scouts > 1 and self._hops >= _HOPS_BEFORE_SCOUTING:
            field_size = offset // self._hops
            if field_size >= _SMALL_FIELD:
                self._send_scouts(offset, field_size)
        place = bisect_right(self._scouted, offset, key=lambda block: block.start)
        if place > 0:
            nearest = self._scouted[place - 1]
            if offset + length <= nearest.start + len(nearest.data):
                return nearest

        hops_are_short = self._short_hops >= _SHORT_HOPS_BEFORE_READING_THROUGH and not self._scouted
        reads_through = hops_are_short or self._reader.size <= _SMALL_FILE
        began = time.perf_counter()
        data = self._reader.read(offset, max(length, _BLOCK if reads_through else HOP))
        self._latency = min(self._latency, time.perf_counter() - began)
        return _Block(offset, data)

    def _is_short(self, distance: int) -> bool:
        """Whether reading through so many bytes is better than hopping over them."""
        if distance < _SMALL_FIELD and self._reader.size > distance * _MANY_FIELDS:
            return True
        bytes_a_round_trip = self._latency * _BYTES_A_SECOND
        return self._all_wanted and distance < min(bytes_a_round_trip, _MAX_GAP)

    def _send_scouts(self, offset: int, field_size: int) -> None:
        """Share the file from the header at `offset` on among the scouts, and keep what they bring."""
        rest = self._reader.size - offset
        scouts = min(self._scouts, rest // (field_size * _FIELDS_A_SCOUT))
        self._scouts = 1  # they are sent only once
        if scouts < 2:
            return
        borders = [offset + rest * number // scouts for number in range(scouts + 1)]
        scout = partial(_scout, self._reader, known_header=offset, field_size=field_size)
        self._scouted = sorted(chain.from_iterable(map_threads(scout, pairwise(borders), scouts)))


def _scout(reader: Reader, stretch: tuple[int, int], *, known_header: int, field_size: int) -> list[_Block]:
    """Fetch the headers in one stretch of the file."""
    start, end = stretch
    first_header = start if start == known_header else _find_header(reader, start, min(field_size, _BLOCK))
    if first_header is None:
        return []
    max_requests = _REQUESTS_A_FIELD * (end - start) // field_size
    return _hop(reader, first_header, end, max_requests)


def _find_header(reader: Reader, start: int, step: int) -> int | None:
    """Where a section 4 that is followed by a section 5 begins, soon after `start`."""
    end = min(start + _SEARCH_REQUESTS * step, reader.size)
    for offset in range(start, end, step):
        block = reader.read(offset, step + HOP)
        for match in _SECTION_4.finditer(block):
            next_section = match.start() + int.from_bytes(match["length"])
            if _SECTION_5.match(block, next_section):
                return offset + match.start()
    return None


def _hop(reader: Reader, position: int, end: int, max_requests: int) -> list[_Block]:
    """The bytes at each header from `position` on, up to the first field that begins after `end`."""
    blocks: list[_Block] = []
    block = _Block(position, b"")
    while position < reader.size and len(blocks) < max_requests:
        # The octet after the head is needed too: in section 6, it says whether a bitmap follows.
        if position + _SECTION_HEAD + 1 > block.start + len(block.data):
            block = _Block(position, reader.read(position, HOP))
            blocks.append(block)
        first = position - block.start
        head = block.data[first : first + _SECTION_HEAD]
        length = _FIXED_LENGTHS.get(head[:_LENGTH_OCTETS])
        if length is None:
            if len(head) < _SECTION_HEAD:
                break
            length = int.from_bytes(head[:_LENGTH_OCTETS])
            section_number = head[_LENGTH_OCTETS]
            is_astray = length < _SECTION_HEAD or not 1 <= section_number <= 7
            is_for_next_scout = section_number == 4 and position >= end
            if is_astray or is_for_next_scout:
                break
        position += length
    return blocks
