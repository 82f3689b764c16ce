"""The product templates that have lists, lack parts of 4.0, or have their parts in another order.

Each is declared in wire order. A section of one is rearranged into the common order, so that one parser reads all.
"""

from collections.abc import Callable
from datetime import datetime
from enum import Enum, auto
from typing import NamedTuple

from gpudecode.grib import product_parts as parts
from gpudecode.grib import qualifiers, rare_qualifiers
from gpudecode.grib.octets import need, unsigned
from gpudecode.grib.product_parts import LARGE, NO_SURFACES, PARAMETER_END, Layout, Part, Template, lay_out
from gpudecode.grib.times import Times, parse_local_times, parse_times, parse_times_without_end, parse_typhoon_times


class _Role(Enum):
    """Where a run of octets goes in the common order."""

    BEFORE = auto()
    PROCESS = auto()
    FORECAST = auto()
    SURFACES = auto()
    MEMBER = auto()
    AFTER = auto()
    VERSION = auto()
    INTERVAL = auto()
    LOCAL_TIME = auto()


class _List(NamedTuple):
    """A list within a run of octets."""

    count_at: int  # from 0, as if the lists before it were empty
    item_octets: int


class _Run(NamedTuple):
    """A run of octets of a template."""

    role: _Role
    part: Part  # with its lists empty
    lists: tuple[_List, ...] = ()
    convert: Callable[[bytes], bytes] = bytes  # to the octets that the common order has in its place


def _before(part: Part, *lists: _List) -> _Run:
    return _Run(_Role.BEFORE, part, lists)


def _after(part: Part, *lists: _List) -> _Run:
    return _Run(_Role.AFTER, part, lists)


def _interval_without_end(statistic: bytes, length: bytes) -> bytes:
    """An interval of one time range. `length` is its unit and its amount."""
    return b"\xff" * 7 + b"\1" + bytes(4) + statistic + b"\xff" + length + b"\xff" + bytes(4)


_NO_CUTOFF = bytes(3)
_NO_STATISTIC = b"\xff"
_DEFAULTS = {_Role.FORECAST: bytes(8), _Role.SURFACES: NO_SURFACES}

_PROCESS = _Run(_Role.PROCESS, Part(3))
_OBSERVATION = _Run(_Role.PROCESS, Part(2), convert=lambda octets: octets[:1] + b"\xff" + octets[1:])
_FORECAST = _Run(_Role.FORECAST, Part(8))
_SURFACES = _Run(_Role.SURFACES, Part(12))
_MEMBER = _Run(_Role.MEMBER, Part(3))
_UNTYPED_MEMBER = _Run(_Role.MEMBER, Part(2), convert=lambda octets: b"\xff" + octets)
_LARGE_MEMBER = _Run(_Role.MEMBER, Part(1 + 2 * LARGE))
_VERSION = _Run(_Role.VERSION, parts.MODEL_VERSION)
_INTERVAL = _Run(_Role.INTERVAL, Part(12), (_List(7, parts.TIME_RANGE_OCTETS),))
_ONE_RANGE = _Run(_Role.INTERVAL, Part(16), convert=lambda octets: _interval_without_end(octets[4:5], octets[6:11]))
_LOCAL_RANGE = _Run(_Role.INTERVAL, Part(7), convert=lambda octets: _interval_without_end(octets[:1], octets[1:6]))
_LOCAL_TIME = _Run(_Role.LOCAL_TIME, Part(2), (_List(1, 18),))
_TYPHOON_START = _Run(_Role.FORECAST, Part(5), convert=lambda octets: _NO_CUTOFF + octets)
_TYPHOON_END = _Run(_Role.INTERVAL, Part(5), convert=lambda octets: _interval_without_end(_NO_STATISTIC, octets))

_POST_PROCESSING = _before(parts.POST_PROCESSING)
_WAVE_BIN = _before(parts.WAVE_BIN)
_DISTRIBUTION = (_before(parts.CHEMICAL), _before(Part(7, qualifiers.distribution), _List(6, 5)))
_PARTITION = _before(Part(4, rare_qualifiers.partition), _List(1, 2))
_GENERAL_TILE = _before(Part(24, rare_qualifiers.general_tile), _List(5, 1))
_OLD_BANDS = _before(Part(1, qualifiers.opaque), _List(0, 10))
_BANDS = _before(Part(1, qualifiers.opaque), _List(0, 11))
_WIDE_BANDS = _before(Part(1, qualifiers.opaque), _List(0, 19))
_AUXILIARY_BANDS = _before(Part(2, qualifiers.opaque), _List(0, 11))
_QUALITY = _before(Part(1, qualifiers.opaque))
_CATEGORIES = _after(Part(1, rare_qualifiers.categories), _List(0, 12))
_REFERENCE = _after(Part(15, rare_qualifiers.reference_period), _List(2, 5), _List(14, 6))
_VICINITY = _after(Part(18, rare_qualifiers.vicinity), _List(1, 4))
_SCORE = _after(Part(17, rare_qualifiers.verification), _List(6, 5), _List(14, 11))
_DERIVED = _after(parts.DERIVED)
_LARGE_DERIVED = _after(parts.LARGE_DERIVED)
_PROBABILITY = _after(parts.PROBABILITY)
_LARGE_PROBABILITY = _after(parts.LARGE_PROBABILITY)
_QUANTILE = _after(parts.QUANTILE)

_COMMON = (_PROCESS, _FORECAST, _SURFACES)

# What follows the last part that tells a field's labels is left out, such as the frequencies of a wave spectrum.
_TEMPLATES: dict[int, tuple[_Run, ...]] = {
    30: (_OBSERVATION, _OLD_BANDS),
    31: (_OBSERVATION, _BANDS),
    32: (_PROCESS, _FORECAST, _BANDS),
    33: (_PROCESS, _FORECAST, _BANDS, _MEMBER),
    34: (_PROCESS, _FORECAST, _BANDS, _MEMBER, _INTERVAL),
    35: (_OBSERVATION, _QUALITY, _BANDS),
    51: (*_COMMON, _CATEGORIES),
    53: (_PARTITION, *_COMMON),
    54: (_PARTITION, *_COMMON, _MEMBER),
    56: (_before(parts.TILE), *_COMMON, _UNTYPED_MEMBER),
    57: (*_DISTRIBUTION, *_COMMON),
    58: (*_DISTRIBUTION, *_COMMON, _MEMBER),
    67: (*_DISTRIBUTION, *_COMMON, _INTERVAL),
    68: (*_DISTRIBUTION, *_COMMON, _MEMBER, _INTERVAL),
    88: (_PROCESS, _SURFACES, _LOCAL_TIME),
    91: (*_COMMON, _CATEGORIES, _INTERVAL),
    92: (_PROCESS, _SURFACES, _MEMBER, _LOCAL_TIME),
    93: (_POST_PROCESSING, _PROCESS, _SURFACES, _LOCAL_TIME),
    94: (_POST_PROCESSING, _PROCESS, _SURFACES, _MEMBER, _LOCAL_TIME),
    95: (_PROCESS, _SURFACES, _LOCAL_RANGE, _LOCAL_TIME),
    96: (_PROCESS, _SURFACES, _MEMBER, _LOCAL_RANGE, _LOCAL_TIME),
    97: (_POST_PROCESSING, _PROCESS, _SURFACES, _LOCAL_RANGE, _LOCAL_TIME),
    98: (_POST_PROCESSING, _PROCESS, _SURFACES, _MEMBER, _LOCAL_RANGE, _LOCAL_TIME),
    99: (_WAVE_BIN, _PROCESS, _FORECAST),
    100: (_WAVE_BIN, _PROCESS, _FORECAST, _MEMBER),
    101: (_WAVE_BIN, _PROCESS, _FORECAST),
    102: (_WAVE_BIN, _PROCESS, _FORECAST, _MEMBER),
    105: (*_COMMON, _INTERVAL, _REFERENCE),
    106: (*_COMMON, _INTERVAL, _MEMBER, _REFERENCE),
    107: (*_COMMON, _INTERVAL, _DERIVED, _REFERENCE),
    112: (*_COMMON, _INTERVAL, _PROBABILITY, _REFERENCE),
    113: (_GENERAL_TILE, *_COMMON),
    114: (_GENERAL_TILE, *_COMMON, _INTERVAL),
    115: (_GENERAL_TILE, *_COMMON, _LARGE_MEMBER),
    116: (_GENERAL_TILE, *_COMMON, _LARGE_MEMBER, _INTERVAL),
    121: (*_COMMON, _LARGE_PROBABILITY, _VICINITY),
    122: (*_COMMON, _LARGE_PROBABILITY, _INTERVAL, _VICINITY),
    123: (*_COMMON, _INTERVAL, _LARGE_PROBABILITY, _REFERENCE, _VICINITY),
    128: (*_COMMON, _REFERENCE),
    129: (*_COMMON, _MEMBER, _REFERENCE),
    130: (*_COMMON, _DERIVED, _REFERENCE),
    131: (*_COMMON, _PROBABILITY, _REFERENCE),
    132: (*_COMMON, _QUANTILE, _REFERENCE),
    133: (_POST_PROCESSING, *_COMMON, _QUANTILE, _REFERENCE),
    134: (*_COMMON, _QUANTILE, _INTERVAL, _REFERENCE),
    135: (_POST_PROCESSING, *_COMMON, _QUANTILE, _INTERVAL, _REFERENCE),
    136: (*_COMMON, _LARGE_PROBABILITY, _REFERENCE, _VICINITY),
    141: (_WAVE_BIN, _PROCESS, _FORECAST, _VERSION),
    142: (_WAVE_BIN, _PROCESS, _FORECAST, _LARGE_MEMBER, _VERSION),
    143: (_PROCESS, _FORECAST, _after(Part(18, rare_qualifiers.random_pattern)), _SURFACES, _LARGE_MEMBER),
    146: (*_COMMON, _SCORE),
    147: (*_COMMON, _INTERVAL, _SCORE),
    148: (*_COMMON, _LARGE_MEMBER, _SCORE),
    149: (*_COMMON, _LARGE_MEMBER, _INTERVAL, _SCORE),
    150: (*_COMMON, _LARGE_DERIVED, _SCORE),
    151: (*_COMMON, _LARGE_DERIVED, _INTERVAL, _SCORE),
    203: (_OBSERVATION, _WIDE_BANDS),
    204: (_PROCESS, _FORECAST, _WIDE_BANDS),
    205: (_PROCESS, _FORECAST, _WIDE_BANDS, _LARGE_MEMBER),
    206: (_PROCESS, _FORECAST, _WIDE_BANDS, _LARGE_MEMBER, _INTERVAL),
    207: (_OBSERVATION, _QUALITY, _WIDE_BANDS),
    311: (_OBSERVATION, _AUXILIARY_BANDS),
    1000: (_PROCESS, _FORECAST),
    1001: (_PROCESS, _FORECAST, _ONE_RANGE),
    1002: (_PROCESS, _FORECAST, _after(Part(13, qualifiers.opaque))),
    1101: (*_COMMON, _ONE_RANGE),
    50031: (_PROCESS, _after(Part(4, rare_qualifiers.cyclone)), _TYPHOON_START, _TYPHOON_END, _SURFACES),
}
IRREGULAR = frozenset(_TEMPLATES)

# ecCodes gives 4.1001 an interval with an end, which the WMO manual does not.
_CROSS_SECTION = 1001
_CROSS_SECTION_WITH_END = (_PROCESS, _FORECAST, _INTERVAL)
_CROSS_SECTION_OCTETS = 38


def rearrange(number: int, section: bytes) -> tuple[Layout, bytes]:
    """The layout of a section of an irregular template, and its octets in the common order."""
    runs = _TEMPLATES[number]
    if number == _CROSS_SECTION and len(section) - 4 * unsigned(section, 6, 2) > _CROSS_SECTION_OCTETS:
        runs = _CROSS_SECTION_WITH_END
    octets = dict.fromkeys(_Role, b"")
    found: dict[_Role, tuple[Part, ...]] = dict.fromkeys(_Role, ())
    position = PARAMETER_END
    for run in runs:
        size = _size_of(run, section, position, number)
        octets[run.role] += run.convert(section[position : position + size])
        found[run.role] += (run.part._replace(octets=size),)
        position += size

    template = Template(
        before=found[_Role.BEFORE],
        member_octets=len(octets[_Role.MEMBER]) // 2,
        after=found[_Role.AFTER],
        has_version=bool(found[_Role.VERSION]),
        interval=bool(found[_Role.INTERVAL]),
    )
    layout = lay_out(template)._replace(read_times=_reader_of_times(runs, octets[_Role.LOCAL_TIME]))
    in_order = (octets[role] or _DEFAULTS.get(role, b"") for role in _Role if role is not _Role.LOCAL_TIME)
    return layout, section[:PARAMETER_END] + b"".join(in_order)


def _size_of(run: _Run, section: bytes, position: int, number: int) -> int:
    """The octets of a run that begins at `position`, with its lists."""
    listed = 0
    for items in run.lists:
        need(section, position + listed + items.count_at + 1, f"template 4.{number}")
        listed += items.item_octets * section[position + listed + items.count_at]
    need(section, position + listed + run.part.octets, f"template 4.{number}")
    return listed + run.part.octets


def _reader_of_times(runs: tuple[_Run, ...], local_time: bytes) -> Callable[[datetime, bytes, bytes], Times]:
    if local_time:
        return lambda reference_time, _, interval: parse_local_times(reference_time, local_time, interval)
    if _TYPHOON_END in runs:
        return parse_typhoon_times
    return parse_times_without_end if _ONE_RANGE in runs else parse_times
