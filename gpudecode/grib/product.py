"""Sections 1 and 4: who made a field, what it measures, when, and for which member."""

from datetime import datetime, timedelta
from functools import lru_cache
from typing import NamedTuple

from gpudecode.grib import qualifiers as q
from gpudecode.grib.levels import Level, parse_level
from gpudecode.grib.octets import HeaderError, is_missing, need, timestamp, unsigned
from gpudecode.grib.parameters import ECMWF, JMA, NCEP
from gpudecode.grib.product_templates import NO_SURFACES, Template, find_layout
from gpudecode.grib.times import parse_times
from gpudecode.grib.variable import Qualifier, Variable, describe

_TEST_PRODUCT = 1  # code table 1.3
_CONTROL, _NEGATIVE = (0, 1), 2  # code table 4.6


class Message(NamedTuple):
    """What all fields of a message share."""

    section: bytes
    discipline: int
    centre: int
    init_time: datetime
    is_test: bool


class Product(NamedTuple):
    section: bytes
    variable: Variable
    level: Level
    model: str  # the centre and its generating process
    lead_time: timedelta
    window: timedelta | None
    member: int | None
    ensemble_size: int


@lru_cache(maxsize=1024)
def parse_message(discipline: int, section: bytes) -> Message:
    need(section, 21, "the identification")
    init_time = timestamp(section, 13, "the reference time")
    return Message(section, discipline, unsigned(section, 6, 2), init_time, section[19] == _TEST_PRODUCT)


def parse_product(message: Message, section: bytes) -> Product:
    if len(section) < 11:
        need(section, 11, "a product definition")
    number = section[7] << 8 | section[8]
    layout, octets = find_layout(number, message.centre, section)
    if layout is None:
        return _unknown(message, number, section)
    template, process, after, interval, length = layout
    if len(octets) < length:
        if template.interval and len(octets) == length - 12 and octets[interval + 7] == 0:
            octets += b"\xff" * 12  # no time range is given
        else:
            need(section, length - len(octets) + len(section), f"template 4.{number}")

    member, ensemble_size = _member(octets[process + 23 : after]) if template.member_octets else (None, 0)
    times = ranges = b""
    if template.interval:
        times = octets[interval : interval + 19]
        ranges = octets[interval + 12 : interval + 13] + octets[length : length + 12 * (times[7] - 1)]
    variable, level, model = _meaning(
        message.centre,
        message.discipline,
        template,
        octets[9 : process + 3],
        octets[process + 11 : process + 23],
        octets[after:interval] if template.after[1] else b"",
        ranges,
    )
    lead_time, window = parse_times(message.init_time, octets[process + 6 : process + 11], times)
    return Product(section, variable, level, model, lead_time, window, member, ensemble_size)


@lru_cache(maxsize=4096)
def _member(octets: bytes) -> tuple[int, int]:
    """The member's signed number and the ensemble's size, from its type, number and size."""
    kind, width = octets[0], len(octets) // 2
    number, size = unsigned(octets, 2, width), unsigned(octets, 2 + width, width)
    # Some writers leave every member's type at 0, so a control keeps a number if it has one.
    if is_missing(octets, 2, width) and (kind in _CONTROL or width > 1):
        number = 0
    if number >= 1 << 31:
        raise HeaderError(f"member number {number:,} is out of range")
    return -number if kind == _NEGATIVE else number, size


def _unknown(message: Message, number: int, section: bytes) -> Product:
    level = parse_level(NO_SURFACES, message.centre)
    parts = [Qualifier(f"template{number}", f"template={number}"), q.opaque(section, message.centre)]
    code = (message.discipline, section[9], section[10])
    variable = describe(message.centre, code, level, None, parts, numeric=True)
    return Product(section, variable, level, "", *parse_times(message.init_time, bytes(5), b""), None, 0)


@lru_cache(maxsize=8192)
def _meaning(
    centre: int, discipline: int, template: Template, head: bytes, surfaces: bytes, after: bytes, ranges: bytes
) -> tuple[Variable, Level, str]:
    """All that is the same for each step and member. `head` runs from the parameter to the process."""
    found, position = [], 2
    for octets, read in template.before:
        found.append(read(head[position : position + octets], centre) if read else None)
        position += octets
    # The time ranges within the first, as in a monthly mean of daily maxima.
    found += [q.inner_range(ranges[start : start + 12], centre) for start in range(1, len(ranges) - 11, 12)]
    kind, background, process = head[position:]
    found.append(q.process_kind(kind, centre))
    if read := template.after[1]:
        found.append(read(after, centre))
    level = parse_level(surfaces, centre)
    code = (discipline, head[0], head[1])
    variable = describe(centre, code, level, ranges[0] if ranges else None, [part for part in found if part])
    return variable, level, _model(centre, background, process)


def _model(centre: int, background: int, process: int) -> str:
    if centre == JMA:
        return f"{centre}/{background}/{process}"
    if centre == NCEP and process in (81, 82):  # the analyses of GFS are step 0 of its forecasts
        process = 96
    if centre == ECMWF and process >= 100:  # IFS counts its cycles here
        process = 100
    return f"{centre}/{process}"
