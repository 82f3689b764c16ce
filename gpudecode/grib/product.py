"""Sections 1 and 4: who made a field, what it measures, when, and for which member."""

from datetime import datetime, timedelta
from functools import lru_cache
from typing import NamedTuple

from gpudecode.grib import qualifiers
from gpudecode.grib.levels import Level, parse_level
from gpudecode.grib.limits import FIRST_YEAR, LAST_YEAR
from gpudecode.grib.models import model_key
from gpudecode.grib.octets import HeaderError, is_missing, need, timestamp, unsigned
from gpudecode.grib.product_parts import NO_SURFACES, TIME_RANGE_OCTETS, Layout, Part, Template
from gpudecode.grib.product_templates import find_layout
from gpudecode.grib.times import parse_times
from gpudecode.grib.variable import Qualifier, Variable, describe

# Code table 1.2
_VERIFYING_TIME = 2
_LOCAL_TIME = 4
_TEST_PRODUCTS = (1, 5, 7, 9, 11, 13, 15, 17)  # code table 1.3
# Code table 4.6
_CONTROL = (0, 1)
_NEGATIVE = 2
_MEMBER_LIMIT = 1 << 31  # a member's signed number must fit 32 bits

FROM_EDITION_1 = b"from GRIB1, version 1"  # ends a section 1 that is translated

_NO_TIME_RANGE = b"\xff" * TIME_RANGE_OCTETS
_NO_FORECAST_TIME = bytes(5)  # zero minutes
_FORECAST = b"\2"  # code table 4.3


class Message(NamedTuple):
    """What all fields of a message share."""

    section: bytes
    discipline: int
    centre: int
    init_time: datetime
    is_test: bool
    significance: int  # of the reference time
    knows_later_kinds: bool = True  # False to label its fields as format versions 1 and 2 did

    @property
    def production_status(self) -> int:
        return unsigned(self.section, 20)

    @property
    def edition(self) -> int:
        return 1 if self.section.endswith(FROM_EDITION_1) else 2


class Product(NamedTuple):
    """What section 4 says about one field: its variable, level, model, time and member."""

    section: bytes
    variable: Variable
    level: Level
    model: str  # the centre and its generating process
    init_time: datetime
    lead_time: timedelta
    window: timedelta | None
    member: int | None
    ensemble_size: int
    model_version: datetime | None = None  # the date of the model that made a reforecast
    doubt: str = ""  # what was guessed about its time, or believed against another part of the header


@lru_cache(maxsize=1024)
def parse_message(discipline: int, section: bytes) -> Message:
    need(section, 21, "the identification")
    init_time = timestamp(section, 13, "the reference time")
    is_test = unsigned(section, 20) in _TEST_PRODUCTS
    return Message(section, discipline, unsigned(section, 6, 2), init_time, is_test, unsigned(section, 12))


def message_in_format_2(message: Message) -> Message:
    """A message as format versions 1 and 2 read it: with one status of tests, and without increments and anomalies."""
    return message._replace(is_test=message.production_status == 1, knows_later_kinds=False)


def parse_product(message: Message, section: bytes) -> Product:
    """Read section 4."""
    if len(section) < 11:
        need(section, 11, "a product definition")
    layout, octets = find_layout(section[7] << 8 | section[8], message.centre, section)
    return read_product(message, section, layout, octets)


def read_product(message: Message, section: bytes, layout: Layout | None, octets: bytes) -> Product:
    """Read a section whose `octets` are in the common order.

    This runs for every field, so it only cuts them into pieces. Cached functions interpret those.
    """
    if layout is None:
        return _unknown(message, section)
    template, process_at, after_at, version_at, interval_at, length, read_times = layout
    if len(octets) < length:
        # An interval has 7 octets for its end, then the number of its time ranges, which may be zero.
        if template.interval and len(octets) == length - TIME_RANGE_OCTETS and octets[interval_at + 7] == 0:
            octets += _NO_TIME_RANGE
        else:
            need(section, length - len(octets) + len(section), f"template 4.{unsigned(section, 8, 2)}")

    member = None
    ensemble_size = 0
    if template.member_octets:
        member, ensemble_size = _member(octets[process_at + 23 : after_at])
    version = _model_version(octets[version_at:interval_at]) if template.has_version else None
    interval = ranges = b""
    if template.interval:
        interval = octets[interval_at : interval_at + 19]  # up to the length of the first time range
        range_count = interval[7]
        statistic = octets[interval_at + 12 : interval_at + 13]
        ranges = statistic + octets[length : length + TIME_RANGE_OCTETS * (range_count - 1)]
    head = octets[9 : process_at + 3]
    forecast = octets[process_at + 6 : process_at + 11]
    surfaces = octets[process_at + 11 : process_at + 23]
    after = octets[after_at:version_at]
    if not message.knows_later_kinds and head[-3] in qualifiers.LATER_KINDS:
        head = head[:-3] + _FORECAST + head[-2:]
    variable, level, model = _meaning(message.centre, message.discipline, template, head, surfaces, after, ranges)
    init_time, lead_time, window, doubt = read_times(message.init_time, forecast, interval)
    if message.significance in (_VERIFYING_TIME, _LOCAL_TIME):
        doubt = _doubt_of_reference_time(message, lead_time) or doubt
    return Product(section, variable, level, model, init_time, lead_time, window, member, ensemble_size, version, doubt)


def _doubt_of_reference_time(message: Message, lead_time: timedelta) -> str:
    if message.significance == _LOCAL_TIME:
        return "the reference time is marked as a local time, and is stored as if it were UTC"
    if lead_time:
        return "the reference time is marked as the verifying time, but is taken as the start of the forecast"
    return ""


@lru_cache(maxsize=256)
def _model_version(octets: bytes) -> datetime | None:
    try:
        version = timestamp(octets, 1, "")
    except HeaderError:  # writers leave it at zero or missing
        return None
    return version if FIRST_YEAR <= version.year <= LAST_YEAR else None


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


def _unknown(message: Message, section: bytes) -> Product:
    """Name a field of an unknown template by its numbers and a digest, so that it can still be decoded."""
    number = unsigned(section, 8, 2)
    level = parse_level(NO_SURFACES, message.centre)
    parts = [Qualifier(f"template{number}", f"template={number}"), qualifiers.opaque(section, message.centre)]
    code = (message.discipline, section[9], section[10])
    variable = describe(message.centre, code, level, None, parts, numeric=True)
    init_time, lead_time, window, _ = parse_times(message.init_time, _NO_FORECAST_TIME, b"")
    doubt = f"product template 4.{number} is unknown, so the lead time is taken as 0"
    return Product(section, variable, level, "", init_time, lead_time, window, None, ensemble_size=0, doubt=doubt)


@lru_cache(maxsize=8192)
def _meaning(
    centre: int, discipline: int, template: Template, head: bytes, surfaces: bytes, after: bytes, ranges: bytes
) -> tuple[Variable, Level, str]:
    """Work out the variable, level and model, which are the same for each step and member.

    `head` runs from the parameter to the generating process. `ranges` is empty at an instant; otherwise it is
    the statistic of the first time range, and then all further ranges.
    """
    category, number = head[:2]
    found = _qualifiers(template.before, head[2:], centre)
    # The time ranges within the first, as in a monthly mean of daily maxima.
    for end in range(1 + TIME_RANGE_OCTETS, len(ranges) + 1, TIME_RANGE_OCTETS):
        found.append(qualifiers.inner_range(ranges[end - TIME_RANGE_OCTETS : end], centre))
    kind, background, process = head[-3:]
    found.append(qualifiers.process_kind(kind, centre))
    found += _qualifiers(template.after, after, centre)
    level = parse_level(surfaces, centre)
    code = (discipline, category, number)
    statistic = ranges[0] if ranges else None
    variable = describe(centre, code, level, statistic, [qualifier for qualifier in found if qualifier])
    return variable, level, model_key(centre, background, process)


def _qualifiers(parts: tuple[Part, ...], octets: bytes, centre: int) -> list[Qualifier | None]:
    found = []
    position = 0
    for part in parts:
        if part.read:
            found.append(part.read(octets[position : position + part.octets], centre))
        position += part.octets
    return found
