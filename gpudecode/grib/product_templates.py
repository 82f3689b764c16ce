"""The product templates (code table 4.0), each as the parts that it is made of."""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

from gpudecode.grib import qualifiers
from gpudecode.grib.octets import HeaderError, timestamp, unsigned
from gpudecode.grib.parameters import JMA
from gpudecode.grib.variable import Qualifier

NO_SURFACES = b"\xff" * 12
TIME_RANGE_OCTETS = 12

_PARAMETER_END = 11  # every template has the same first octets, up to the parameter's number
_COMMON_OCTETS = 23  # of template 4.0, from the type of process to the second surface
_INTERVAL_OCTETS = 12 + TIME_RANGE_OCTETS  # its end and two counts, then the first time range


class Part(NamedTuple):
    """A run of octets that some templates add to those of 4.0."""

    octets: int
    read: Callable[[bytes, int], Qualifier | None] | None = None  # None if they do not tell variables apart


_NOTHING = Part(0)


class Template(NamedTuple):
    """The parts that a product template is made of.

    In wire order they are the parameter, `before`, the 23 octets of 4.0, a member, `after` and an interval.
    """

    before: tuple[Part, ...] = ()
    member_octets: int = 0  # of the member's number, and of the ensemble's size
    after: Part = _NOTHING
    interval: bool = False


class Layout(NamedTuple):
    """Where the parts of a template begin, counting from 0."""

    template: Template
    process: int
    after: int
    interval: int
    length: int  # with one time range


_CHEMICAL = Part(2, qualifiers.constituent)
_SOURCE = Part(1, qualifiers.source_or_sink)
_SIZE = Part(11, qualifiers.size)
_WAVELENGTH = Part(11, qualifiers.wavelength)
_PERIOD = Part(11, qualifiers.wave_period)
_QUANTILE = Part(4, qualifiers.quantile)
_TILE = Part(6, qualifiers.tile)
_POST_PROCESSING = Part(5, qualifiers.post_processing)
_MODEL_VERSION = Part(7)
_RELEASE = Part(15, qualifiers.opaque)
_EXECUTION_TIME = Part(7)
# The forms for large ensembles, which count their members in four octets.
_LARGE = 4
_LARGE_DERIVED = Part(5, qualifiers.derived)
_LARGE_PROBABILITY = Part(18, qualifiers.probability)

_AEROSOL = (_CHEMICAL, _SIZE)
_OPTICAL = (_CHEMICAL, _SIZE, _WAVELENGTH)
_EMITTED_CHEMICAL = (_CHEMICAL, _SOURCE)
_EMITTED_AEROSOL = (_CHEMICAL, _SOURCE, _SIZE)
_EMITTED_OPTICAL = (_CHEMICAL, _SOURCE, _SIZE, _WAVELENGTH)
_RADIONUCLIDE = (_CHEMICAL, _SOURCE, _RELEASE, _EXECUTION_TIME)

# The number at an instant, the number over an interval, `before`, `member_octets` and `after`.
_ROWS: list[tuple[int | None, int | None, tuple[Part, ...], int, Part]] = [
    (0, 8, (), 0, _NOTHING),
    (1, 11, (), 1, _NOTHING),
    (2, 12, (), 0, Part(2, qualifiers.derived)),
    (3, 13, (), 0, Part(34, qualifiers.cluster)),
    (4, 14, (), 0, Part(30, qualifiers.cluster)),
    (5, 9, (), 0, Part(13, qualifiers.probability)),
    (6, 10, (), 0, Part(1, qualifiers.percentile)),
    (7, None, (), 0, _NOTHING),
    (15, None, (), 0, Part(3, qualifiers.spatial)),
    (40, 42, (_CHEMICAL,), 0, _NOTHING),
    (41, 43, (_CHEMICAL,), 1, _NOTHING),
    (44, 46, _AEROSOL, 0, _NOTHING),
    (45, 47, _AEROSOL, 1, _NOTHING),
    (48, 156, _OPTICAL, 0, _NOTHING),
    (49, None, _OPTICAL, 1, _NOTHING),
    (50, None, _AEROSOL, 0, _NOTHING),
    (55, 62, (_TILE,), 0, _NOTHING),
    (59, 63, (_TILE,), 1, _NOTHING),
    (60, 61, (), 1, _MODEL_VERSION),
    (70, 72, (_POST_PROCESSING,), 0, _NOTHING),
    (71, 73, (_POST_PROCESSING,), 1, _NOTHING),
    (76, 78, _EMITTED_CHEMICAL, 0, _NOTHING),
    (77, 79, _EMITTED_CHEMICAL, 1, _NOTHING),
    (80, 158, _EMITTED_OPTICAL, 0, _NOTHING),
    (81, None, _EMITTED_OPTICAL, 1, _NOTHING),
    (None, 82, _EMITTED_AEROSOL, 0, _NOTHING),
    (None, 83, _EMITTED_AEROSOL, 1, _NOTHING),
    (None, 84, _EMITTED_AEROSOL, 1, _NOTHING),
    (None, 85, _AEROSOL, 1, _NOTHING),
    (86, 87, (), 0, _QUANTILE),
    (103, 144, (_PERIOD,), 0, _NOTHING),
    (104, None, (_PERIOD,), 1, _NOTHING),
    (108, 110, (_WAVELENGTH,), 0, _NOTHING),
    (109, 111, (_WAVELENGTH,), 1, _NOTHING),
    (117, 118, (), _LARGE, _NOTHING),
    (119, 120, (), 0, _LARGE_PROBABILITY),
    (124, 126, _RADIONUCLIDE, 0, _NOTHING),
    (125, 127, _RADIONUCLIDE, 1, _NOTHING),
    (None, 145, (_PERIOD,), _LARGE, _NOTHING),
    (152, 153, (_CHEMICAL,), _LARGE, _MODEL_VERSION),
    (154, 155, (), _LARGE, _MODEL_VERSION),
    (None, 157, _OPTICAL, _LARGE, _NOTHING),
    (None, 159, _EMITTED_OPTICAL, _LARGE, _NOTHING),
]
# 4.166 to 4.198 are the same eleven templates for each of three statistics of an ensemble.
for _first, _statistic in ((166, _LARGE_DERIVED), (177, _QUANTILE), (188, _LARGE_PROBABILITY)):
    _ROWS += [
        (_first, _first + 1, (_CHEMICAL,), 0, _statistic),
        (_first + 2, _first + 8, _AEROSOL, 0, _statistic),
        (_first + 3, _first + 9, _OPTICAL, 0, _statistic),
        (_first + 4, _first + 5, _EMITTED_CHEMICAL, 0, _statistic),
        (_first + 6, _first + 10, _EMITTED_OPTICAL, 0, _statistic),
        (None, _first + 7, _EMITTED_AEROSOL, 0, _statistic),
    ]

# Templates of varying length: `member_octets` and `interval`.
_DISTRIBUTIONS = {57: (0, False), 58: (1, False), 67: (0, True), 68: (1, True)}
_SATELLITES = {32: (0, False), 33: (1, False), 34: (1, True)}
_JMA_TEMPLATES = range(50000, 50100)
_FIRST_AEROSOL = 62000  # code table 4.233
_WITH_TWO_FORMS = (44, 47, 83)  # writers differ on where their octets lie


@lru_cache(maxsize=512)
def _lay_out(template: Template) -> Layout:
    process = _PARAMETER_END + sum(part.octets for part in template.before)
    after = process + _COMMON_OCTETS
    if template.member_octets:
        after += 1 + 2 * template.member_octets  # the member's type and number, and the ensemble's size
    interval = after + template.after.octets
    length = interval + _INTERVAL_OCTETS if template.interval else interval
    return Layout(template, process, after, interval, length)


def _fixed_layouts() -> dict[int, Layout]:
    layouts = {}
    for instant, over_time, before, member_octets, after in _ROWS:
        if instant is not None:
            layouts[instant] = _lay_out(Template(before, member_octets, after, interval=False))
        if over_time is not None:
            layouts[over_time] = _lay_out(Template(before, member_octets, after, interval=True))
    return layouts


_LAYOUTS = _fixed_layouts()


def find_layout(number: int, centre: int, section: bytes) -> tuple[Layout | None, bytes]:
    """The layout, or None for an unknown template; and the section, with its octets in the common order."""
    if number in _LAYOUTS:
        if number in _WITH_TWO_FORMS:
            section = _in_common_order(number, section)
        return _LAYOUTS[number], section
    if number in _DISTRIBUTIONS:
        member_octets, interval = _DISTRIBUTIONS[number]
        parameter_count = unsigned(section, 20)
        distribution = Part(7 + 5 * parameter_count, qualifiers.distribution)
        return _lay_out(Template((_CHEMICAL, distribution), member_octets, interval=interval)), section
    if number in _SATELLITES:  # bands stand in place of the surfaces
        member_octets, interval = _SATELLITES[number]
        band_count = unsigned(section, 23)
        bands = section[22 : 23 + 11 * band_count]
        layout = _lay_out(Template((Part(len(bands), qualifiers.opaque),), member_octets, interval=interval))
        return layout, section[:11] + bands + section[11:22] + NO_SURFACES + section[22 + len(bands) :]
    if centre == JMA and number in _JMA_TEMPLATES:
        # JMA adds to 4.0 or 4.8 what went into the product, such as the state of each radar.
        if number == _JMA_TEMPLATES[0]:
            return _LAYOUTS[0], section
        has_one_time_range = len(section) >= _LAYOUTS[8].length and unsigned(section, 42) == 1
        if has_one_time_range and _is_date(section, 35):
            return _LAYOUTS[8], section
    return None, section


def _in_common_order(number: int, section: bytes) -> bytes:
    """Rearrange a template that writers lay out in two ways, so that one layout reads both."""
    if number == 44:  # as first published, its forecast time has two octets
        coordinate_octets = 4 * unsigned(section, 6, 2)  # of the vertical coordinates that follow the template
        is_short = len(section) - coordinate_octets == 45
        return section[:31] + b"\0\0" + section[31:] if is_short else section
    # The WMO manual puts the type of process before the aerosol in 4.47 and 4.83, and ecCodes puts it after.
    if unsigned(section, 12, 2) < _FIRST_AEROSOL <= unsigned(section, 13, 2):
        end = _LAYOUTS[number].process + 1
        return section[:11] + section[12:end] + section[11:12] + section[end:]
    return section


def _is_date(section: bytes, octet: int) -> bool:
    try:
        return timestamp(section, octet, "").year >= 1900
    except HeaderError:
        return False
