"""Reads the headers of a remote file in few round trips, and with little of the data between them.

Each header tells only where the next one is, so plain hopping takes a round trip a field. Where fields are
small, it is quicker to read straight through. Where they are large, scouts start at several places at once,
look for a header, and hop on from there. They only fetch ahead: the scanner still follows the chain from the
start, so a scout that goes astray costs a request and changes no result.
"""

import re
import time
from bisect import bisect_right
from itertools import pairwise

from gpudecode.parallel import map_threads
from gpudecode.sources.readers import Reader

HOP = 384  # covers sections 0 to 7 of a common message, up to its data
MAX_SCOUTS = 16

_SMALL_FILE = 1 << 15
_SMALL_FIELD, _MANY_FIELDS = 1 << 16, 1000
_MAX_GAP, _BLOCK = 1 << 18, 1 << 21
_BYTES_A_SECOND = 50e6  # what one connection to an object store carries

_HOPS_BEFORE_SCOUTING = 3  # enough to estimate the size of a field
_SCOUTED_FILE = 1 << 22
_FIELDS_A_SCOUT = 12  # each reads about one field to find its first header
_SECTION_4 = re.compile(rb"\0\0\0[\x12-\xff]\x04")


class Hopper:
    """With `all_wanted`, bytes matter less than requests."""

    def __init__(self, reader: Reader, *, all_wanted: bool, scouts: int) -> None:
        self._reader, self._all_wanted = reader, all_wanted
        self._scouts = scouts if reader.size >= _SCOUTED_FILE else 1
        self._block, self._start = b"", 0
        self._scouted: list[tuple[int, bytes]] = []
        self._previous = self._hops = self._short_hops = 0
        self._latency = float("inf")

    def read(self, offset: int, length: int) -> bytes:
        length = min(length, self._reader.size - offset)
        if offset > self._previous + HOP:
            self._hops += 1
            self._short_hops = self._short_hops + 1 if self._is_short(offset - self._previous) else 0
        self._previous = offset
        if not self._start <= offset <= self._start + len(self._block) - length:
            self._start, self._block = self._fetch(offset, length)
        return self._block[offset - self._start : offset - self._start + max(length, HOP)]

    def _fetch(self, offset: int, length: int) -> tuple[int, bytes]:
        if self._scouts > 1 and self._hops >= _HOPS_BEFORE_SCOUTING and offset // self._hops >= _SMALL_FIELD:
            self._send_scouts(offset, offset // self._hops)
        if place := bisect_right(self._scouted, offset, key=lambda found: found[0]):
            start, block = self._scouted[place - 1]
            if offset + length <= start + len(block):
                return start, block
        through = (self._short_hops >= 2 and not self._scouted) or self._reader.size <= _SMALL_FILE
        began = time.perf_counter()
        block = self._reader.read(offset, max(length, _BLOCK if through else HOP))
        self._latency = min(self._latency, time.perf_counter() - began)
        return offset, block

    def _is_short(self, hop: int) -> bool:
        if hop < _SMALL_FIELD and self._reader.size > hop * _MANY_FIELDS:
            return True
        return self._all_wanted and hop < min(self._latency * _BYTES_A_SECOND, _MAX_GAP)

    def _send_scouts(self, offset: int, field_size: int) -> None:
        rest = self._reader.size - offset
        scouts, self._scouts = min(self._scouts, rest // (field_size * _FIELDS_A_SCOUT)), 1
        if scouts < 2:
            return

        def scout(stretch: tuple[int, int]) -> list[tuple[int, bytes]]:
            start, end = stretch
            first = start if start == offset else _find_header(self._reader, start, min(field_size, _BLOCK))
            return [] if first is None else _hop(self._reader, first, end, 8 * (end - start) // field_size)

        stretches = pairwise(offset + rest * number // scouts for number in range(scouts + 1))
        self._scouted = sorted(block for blocks in map_threads(scout, stretches, scouts) for block in blocks)


def _find_header(reader: Reader, start: int, step: int) -> int | None:
    """Where a section 4 that is followed by a section 5 begins, soon after `start`."""
    for offset in range(start, min(start + 4 * step, reader.size), step):
        block = reader.read(offset, step + HOP)
        for match in _SECTION_4.finditer(block):
            following = block[match.start() + match[0][3] :][:5]
            if following[:3] == b"\0\0\0" and following[4:] == b"\5":
                return offset + match.start()
    return None


def _hop(reader: Reader, position: int, end: int, most: int) -> list[tuple[int, bytes]]:
    """The bytes at each header from `position` on, up to the first field that begins after `end`."""
    blocks, start, block = list[tuple[int, bytes]](), position, b""
    while position < reader.size and len(blocks) < most:
        if position + 6 > start + len(block):
            start, block = position, reader.read(position, HOP)
            blocks.append((start, block))
        head = block[position - start :][:5]
        length = {b"7777": 4, b"GRIB": 16}.get(head[:4])
        if length is None:
            length = int.from_bytes(head[:4])
            if len(head) < 5 or length < 5 or not 1 <= head[4] <= 7 or (head[4] == 4 and position >= end):
                break
        position += length
    return blocks
