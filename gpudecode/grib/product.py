"""Sections 1 and 4: who made a field, what it measures, when, and for which member."""

from datetime import datetime, timedelta
from functools import lru_cache
from typing import NamedTuple

from gpudecode.grib import qualifiers
from gpudecode.grib.levels import Level, parse_level
from gpudecode.grib.octets import HeaderError, is_missing, need, timestamp, unsigned
from gpudecode.grib.parameters import ECMWF, JMA, NCEP
from gpudecode.grib.product_templates import NO_SURFACES, TIME_RANGE_OCTETS, Template, find_layout
from gpudecode.grib.times import parse_times
from gpudecode.grib.variable import Qualifier, Variable, describe

_TEST_PRODUCT = 1  # code table 1.3
# Code table 4.6
_CONTROL = (0, 1)
_NEGATIVE = 2
_MEMBER_LIMIT = 1 << 31  # a member's signed number must fit 32 bits

_NO_TIME_RANGE = b"\xff" * TIME_RANGE_OCTETS
_NO_FORECAST_TIME = bytes(5)  # zero minutes

# Generating processes
_GFS_ANALYSES = (81, 82)
_GFS_FORECAST = 96
_FIRST_IFS_CYCLE = 100


class Message(NamedTuple):
    """What all fields of a message share."""

    section: bytes
    discipline: int
    centre: int
    init_time: datetime
    is_test: bool


class Product(NamedTuple):
    """What section 4 says about one field: its variable, level, model, time and member."""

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
    """Read section 4.

    This runs for every field, so it only cuts the section into pieces. Cached functions interpret them.
    """
    if len(section) < 11:
        need(section, 11, "a product definition")
    number = section[7] << 8 | section[8]
    layout, octets = find_layout(number, message.centre, section)
    if layout is None:
        return _unknown(message, number, section)
    template, process_at, after_at, interval_at, length = layout
    if len(octets) < length:
        # An interval has 7 octets for its end, then the number of its time ranges, which may be zero.
        if template.interval and len(octets) == length - TIME_RANGE_OCTETS and octets[interval_at + 7] == 0:
            octets += _NO_TIME_RANGE
        else:
            need(section, length - len(octets) + len(section), f"template 4.{number}")

    member = None
    ensemble_size = 0
    if template.member_octets:
        member, ensemble_size = _member(octets[process_at + 23 : after_at])
    interval = ranges = b""
    if template.interval:
        interval = octets[interval_at : interval_at + 19]  # up to the length of the first time range
        range_count = interval[7]
        statistic = octets[interval_at + 12 : interval_at + 13]
        ranges = statistic + octets[length : length + TIME_RANGE_OCTETS * (range_count - 1)]
    head = octets[9 : process_at + 3]
    forecast = octets[process_at + 6 : process_at + 11]
    surfaces = octets[process_at + 11 : process_at + 23]
    after = octets[after_at:interval_at] if template.after.read else b""
    variable, level, model = _meaning(message.centre, message.discipline, template, head, surfaces, after, ranges)
    lead_time, window = parse_times(message.init_time, forecast, interval)
    return Product(section, variable, level, model, lead_time, window, member, ensemble_size)


@lru_cache(maxsize=4096)
def _member(octets: bytes) -> tuple[int, int]:
    """The member's signed number and the ensemble's size, from its type, number and size."""
    kind = octets[0]
    width = len(octets) // 2
    number = unsigned(octets, 2, width)
    size = unsigned(octets, 2 + width, width)
    # Some writers leave every member's type at 0, so a control keeps a number if it has one.
    if is_missing(octets, 2, width) and (kind in _CONTROL or width > 1):
        number = 0
    if number >= _MEMBER_LIMIT:
        raise HeaderError(f"member number {number:,} is out of range")
    if kind == _NEGATIVE:
        number = -number
    return number, size


def _unknown(message: Message, number: int, section: bytes) -> Product:
    """Name a field of an unknown template by its numbers and a digest, so that it can still be decoded."""
    level = parse_level(NO_SURFACES, message.centre)
    parts = [Qualifier(f"template{number}", f"template={number}"), qualifiers.opaque(section, message.centre)]
    code = (message.discipline, section[9], section[10])
    variable = describe(message.centre, code, level, None, parts, numeric=True)
    lead_time, window = parse_times(message.init_time, _NO_FORECAST_TIME, b"")
    return Product(section, variable, level, "", lead_time, window, member=None, ensemble_size=0)


@lru_cache(maxsize=8192)
def _meaning(
    centre: int, discipline: int, template: Template, head: bytes, surfaces: bytes, after: bytes, ranges: bytes
) -> tuple[Variable, Level, str]:
    """Work out the variable, level and model, which are the same for each step and member.

    `head` runs from the parameter to the generating process. `ranges` is empty at an instant; otherwise it is
    the statistic of the first time range, and then all further ranges.
    """
    category, number = head[:2]
    found = []
    position = 2
    for part in template.before:
        if part.read:
            found.append(part.read(head[position : position + part.octets], centre))
        position += part.octets
    # The time ranges within the first, as in a monthly mean of daily maxima.
    for end in range(1 + TIME_RANGE_OCTETS, len(ranges) + 1, TIME_RANGE_OCTETS):
        found.append(qualifiers.inner_range(ranges[end - TIME_RANGE_OCTETS : end], centre))
    kind, background, process = head[position:]
    found.append(qualifiers.process_kind(kind, centre))
    if template.after.read:
        found.append(template.after.read(after, centre))
    level = parse_level(surfaces, centre)
    code = (discipline, category, number)
    statistic = ranges[0] if ranges else None
    variable = describe(centre, code, level, statistic, [qualifier for qualifier in found if qualifier])
    return variable, level, _model(centre, background, process)


def _model(centre: int, background: int, process: int) -> str:
    """A key that is the same for all fields of one forecast model."""
    if centre == JMA:
        return f"{centre}/{background}/{process}"
    if centre == NCEP and process in _GFS_ANALYSES:  # the analyses of GFS are step 0 of its forecasts
        process = _GFS_FORECAST
    if centre == ECMWF and process >= _FIRST_IFS_CYCLE:  # IFS counts its cycles here
        process = _FIRST_IFS_CYCLE
    return f"{centre}/{process}"
