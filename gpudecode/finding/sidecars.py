"""Parses the lists of fields that lie beside a GRIB file: NOAA's `.idx`, and ECMWF's `.index`."""

import json
import re
from itertools import pairwise
from typing import Any, NamedTuple

from gpudecode.finding.guesses import Guesses, from_eccodes, from_wgrib2
from gpudecode.grib.field import Span
from gpudecode.grib.parameters import NCEP

MOST_BYTES = 1 << 24

_LINE = re.compile(
    r"([0-9]{1,9})(?:\.([0-9]{1,9}))?:([0-9]{1,18}):d=([0-9]{10})[0-9]{0,4}:([^:]*):([^:]*):([^:]*):?(.*)"
)
_SHORTEST_MESSAGE = 50  # octets


class Entry(NamedTuple):
    """What a sidecar says of one field."""

    message: Span
    guesses: Guesses
    run: str  # as 2026071412
    member: int | None = None
    is_at_start: bool = False  # of the forecast, when there are no amounts yet


class Sidecar(NamedTuple):
    entries: list[Entry]  # in the order of the file
    covers_the_file: bool  # whether its messages are known to add up to the file, so that no line can be lost


def parse_sidecar(content: bytes, size: int) -> Sidecar | None:
    """The sidecar of a file of this size; None if it is strange in any way, or cannot be of that file."""
    if not content.isascii() or len(content) >= MOST_BYTES:
        return None
    lines = list(dict.fromkeys(filter(None, map(str.strip, content.decode().splitlines()))))
    if not lines:
        return None
    is_ecmwfs = lines[0].startswith("{")
    entries = _of_ecmwf(lines) if is_ecmwfs else _of_noaa(lines, size)
    messages = list(dict.fromkeys(entry.message for entry in entries))
    if not messages or messages[0].offset != 0 or messages[-1].end != size:
        return None
    is_chain = all(one.end == following.offset for one, following in pairwise(messages))
    is_sound = is_chain and all(message.length >= _SHORTEST_MESSAGE for message in messages)
    return Sidecar(entries, is_ecmwfs) if is_sound else None


def _of_noaa(lines: list[str], size: int) -> list[Entry]:
    """A message ends before the next other offset. The fields of one message are numbered 7.1, 7.2 and so on."""
    matches = [match for match in map(_LINE.fullmatch, lines) if match]
    if len(matches) < len(lines):
        return []
    offsets = list(dict.fromkeys(int(match[3]) for match in matches))
    spans = {
        start: (number, Span(start, end - start)) for number, (start, end) in enumerate(pairwise([*offsets, size]), 1)
    }
    entries: list[Entry] = []
    within = 0
    for match in matches:
        number, sub_number, offset, run, name, level, time, extra = match.groups("1")
        due_number, span = spans[int(offset)]
        within = within + 1 if entries and entries[-1].message == span else 1
        if (int(number), int(sub_number)) != (due_number, within):  # a line is lost
            return []
        guesses = from_wgrib2(NCEP, name, level, time, extra.rstrip(":"))
        entries.append(Entry(span, guesses, run, is_at_start=time == "anl"))
    return entries


def _of_ecmwf(lines: list[str]) -> list[Entry]:
    try:
        return sorted((_entry_of(json.loads(line)) for line in lines), key=lambda entry: entry.message)
    except (ValueError, TypeError, KeyError, AttributeError, RecursionError, OverflowError):
        return []


def _entry_of(keys: dict[str, Any]) -> Entry:
    guesses = from_eccodes(str(keys["param"]), str(keys.get("levtype")), str(keys.get("levelist")))
    if keys.get("type", "fc") not in ("an", "fc", "cf", "pf"):  # a statistic, whose name says so
        guesses = tuple(guess._replace(is_exact=False) for guess in guesses)
    run = f"{keys.get('date', '')}{str(keys.get('time', ''))[:2]}"
    member = int(keys["number"]) if "number" in keys else None
    return Entry(Span(int(keys["_offset"]), int(keys["_length"])), guesses, run, member)
