"""Sections 1 and 4: who made a field, what it measures, when, and for which member."""

from collections.abc import Callable
from datetime import datetime, timedelta
from functools import lru_cache
from typing import NamedTuple

from gpudecode.grib import qualifiers as q
from gpudecode.grib.labels import duration_label
from gpudecode.grib.levels import Level, parse_level
from gpudecode.grib.octets import HeaderError, need, timestamp, unsigned
from gpudecode.grib.parameters import ECMWF, JMA, NCEP
from gpudecode.grib.times import parse_times
from gpudecode.grib.variable import Qualifier, Variable, describe, process_label

_TEST_PRODUCT = 1  # code table 1.3
_CONTROL, _NEGATIVE = (0, 1), 2  # code table 4.6
_NO_LEVEL = b"\xff" * 12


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


Part = tuple[int, Callable[[bytes, int], Qualifier | None] | None]  # octets, and what reads them


class _Template(NamedTuple):
    """In wire order: the parameter, `before`, the 23 octets of 4.0, a member, `after`, an interval."""

    before: tuple[Part, ...] = ()
    member: bool = False
    after: Part = (0, None)
    interval: bool = False


def _family(before: tuple[Part, ...], *numbers: int | None) -> dict[int, _Template]:
    """The numbers of a template at an instant, for a member, over an interval, and for both."""
    shapes = ((False, False), (True, False), (False, True), (True, True))
    return {
        number: _Template(before, member, interval=interval)
        for number, (member, interval) in zip(numbers, shapes, strict=True)
        if number is not None
    }


def _pair(after: Part, instant: int, interval: int) -> dict[int, _Template]:
    return {instant: _Template(after=after), interval: _Template(after=after, interval=True)}


_CHEMICAL, _SOURCE = (2, q.constituent), (1, q.source_or_sink)
_SIZE, _WAVELENGTH = (11, q.size), (11, q.wavelength)
_TEMPLATES = {
    **_family((), 0, 1, 8, 11),
    **_pair((2, q.derived), 2, 12),
    **_pair((34, q.cluster), 3, 13),
    **_pair((30, q.cluster), 4, 14),
    **_pair((13, q.probability), 5, 9),
    **_pair((1, q.percentile), 6, 10),
    7: _Template(),
    15: _Template(after=(3, q.spatial)),
    **_family((_CHEMICAL,), 40, 41, 42, 43),
    **_family((_CHEMICAL, _SIZE), 44, 45, 46, 47),
    **_family((_CHEMICAL, _SIZE), 50, None, None, 85),
    **_family((_CHEMICAL, _SIZE, _WAVELENGTH), 48, 49, None, None),
    60: _Template(member=True, after=(7, None)),
    61: _Template(member=True, after=(7, None), interval=True),
    **_family((_CHEMICAL, _SOURCE), 76, 77, 78, 79),
    **_family((_CHEMICAL, _SOURCE, _SIZE, _WAVELENGTH), 80, 81, None, None),
    **_family((_CHEMICAL, _SOURCE, _SIZE), None, None, 82, 83),
    **_family((_CHEMICAL, _SOURCE, _SIZE), None, None, None, 84),
    **_pair((4, q.quantile), 86, 87),
}
_DISTRIBUTIONS = (57, 58, 67, 68)  # their length depends on octet 20
_SATELLITE = 32
_JMA_TEMPLATES = range(50000, 50100)


class _Layout(NamedTuple):
    """Where the parts of a template begin, counting from 0."""

    template: _Template
    process: int
    after: int
    interval: int
    length: int


@lru_cache(maxsize=1024)
def parse_message(discipline: int, section: bytes) -> Message:
    need(section, 21, "the identification")
    init_time = timestamp(section, 13, "the reference time")
    return Message(section, discipline, unsigned(section, 6, 2), init_time, section[19] == _TEST_PRODUCT)


def parse_product(message: Message, section: bytes) -> Product:
    if len(section) < 11:
        need(section, 11, "a product definition")
    number = section[7] << 8 | section[8]
    layout, octets = _LAYOUTS.get(number), section
    if layout is None or number == 44:
        layout, octets = _irregular(message, number, section)
        if layout is None:
            return _unknown(message, number, section)
    template, process, after, interval, length = layout
    if len(octets) < length:
        need(octets, length, f"template 4.{number}")

    member, ensemble_size = None, 0
    if template.member:
        kind, member, ensemble_size = octets[after - 3 : after]
        member = 0 if kind in _CONTROL else -member if kind == _NEGATIVE else member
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


def _lay_out(template: _Template) -> _Layout:
    process = 11 + sum(octets for octets, _ in template.before)
    after = process + 23 + 3 * template.member
    interval = after + template.after[0]
    return _Layout(template, process, after, interval, interval + 24 * template.interval)


_LAYOUTS = {number: _lay_out(template) for number, template in _TEMPLATES.items()}


def _irregular(message: Message, number: int, section: bytes) -> tuple[_Layout | None, bytes]:
    """Templates that follow the common order only after a look at the section, or a patch to it."""
    if number == 44:  # as first published, its forecast time has two octets
        short = len(section) - 4 * unsigned(section, 6, 2) == 45
        return _LAYOUTS[44], section[:31] + b"\0\0" + section[31:] if short else section
    if number in _DISTRIBUTIONS:
        distribution = (7 + 5 * unsigned(section, 20), q.opaque)
        return _lay_out(_family((_CHEMICAL, distribution), *_DISTRIBUTIONS)[number]), section
    if number == _SATELLITE:  # bands in place of the surfaces
        bands = (1 + 11 * unsigned(section, 23), q.opaque)
        return _lay_out(_Template(after=bands)), section[:22] + _NO_LEVEL + section[22:]
    if message.centre == JMA and number in _JMA_TEMPLATES:
        # JMA adds to 4.0 or 4.8 what went into the product, such as the state of each radar.
        if number == _JMA_TEMPLATES[0]:
            return _LAYOUTS[0], section
        if len(section) >= 58 and unsigned(section, 42) == 1 and _is_date(section, 35):
            return _LAYOUTS[8], section
    return None, section


def _is_date(section: bytes, octet: int) -> bool:
    try:
        return timestamp(section, octet, "").year >= 1900
    except HeaderError:
        return False


def _unknown(message: Message, number: int, section: bytes) -> Product:
    level = parse_level(_NO_LEVEL, message.centre)
    parts = [Qualifier(f"template{number}", f"template={number}"), q.opaque(section, message.centre)]
    code = (message.discipline, section[9], section[10])
    variable = describe(message.centre, code, level, None, parts, numeric=True)
    return Product(section, variable, level, "", timedelta(0), None, None, 0)


@lru_cache(maxsize=8192)
def _meaning(
    centre: int, discipline: int, template: _Template, head: bytes, surfaces: bytes, after: bytes, ranges: bytes
) -> tuple[Variable, Level, str]:
    """All that is the same for each step and member. `head` runs from the parameter to the process."""
    found, position = [], 2
    for octets, read in template.before:
        found.append(read(head[position : position + octets], centre) if read else None)
        position += octets
    for start in range(1, len(ranges) - 11, 12):  # the time ranges within the first
        inner = ranges[start : start + 12]
        length, _ = parse_times(datetime(2001, 1, 1), inner[2:7], b"")
        label = f"of_{duration_label(length)}_{process_label(inner[0], centre)}"
        found.append(Qualifier(label, f"within={inner.hex()}"))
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
