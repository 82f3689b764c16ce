"""The product templates (code table 4.0), each as the parts that it is made of."""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

from gpudecode.grib import qualifiers as q
from gpudecode.grib.octets import HeaderError, timestamp, unsigned
from gpudecode.grib.parameters import JMA
from gpudecode.grib.variable import Qualifier

Part = tuple[int, Callable[[bytes, int], Qualifier | None] | None]  # octets, and what reads them

NO_SURFACES = b"\xff" * 12


class Template(NamedTuple):
    """In wire order: the parameter, `before`, the 23 octets of 4.0, a member, `after`, an interval."""

    before: tuple[Part, ...] = ()
    member_octets: int = 0  # of the member's number, and of the ensemble's size
    after: Part = (0, None)
    interval: bool = False


class Layout(NamedTuple):
    """Where the parts of a template begin, counting from 0."""

    template: Template
    process: int
    after: int
    interval: int
    length: int  # with one time range


_NOTHING: Part = (0, None)
_CHEMICAL, _SOURCE = (2, q.constituent), (1, q.source_or_sink)
_SIZE, _WAVELENGTH, _PERIOD = (11, q.size), (11, q.wavelength), (11, q.wave_period)
_QUANTILE, _MODEL_VERSION = (4, q.quantile), (7, None)
# The forms for large ensembles, which count their members in four octets.
_LARGE, _LARGE_DERIVED, _LARGE_PROBABILITY = 4, (5, q.derived), (18, q.probability)

_AEROSOL, _OPTICAL = (_CHEMICAL, _SIZE), (_CHEMICAL, _SIZE, _WAVELENGTH)
_EMITTED_CHEMICAL, _EMITTED_AEROSOL = (_CHEMICAL, _SOURCE), (_CHEMICAL, _SOURCE, _SIZE)
_EMITTED_OPTICAL = (_CHEMICAL, _SOURCE, _SIZE, _WAVELENGTH)
_RADIONUCLIDE = (_CHEMICAL, _SOURCE, (15, q.opaque), (7, None))  # the release, then when the model was run

# The number at an instant, the number over an interval, `before`, `member_octets` and `after`.
_ROWS: list[tuple[int | None, int | None, tuple[Part, ...], int, Part]] = [
    (0, 8, (), 0, _NOTHING),
    (1, 11, (), 1, _NOTHING),
    (2, 12, (), 0, (2, q.derived)),
    (3, 13, (), 0, (34, q.cluster)),
    (4, 14, (), 0, (30, q.cluster)),
    (5, 9, (), 0, (13, q.probability)),
    (6, 10, (), 0, (1, q.percentile)),
    (7, None, (), 0, _NOTHING),
    (15, None, (), 0, (3, q.spatial)),
    (40, 42, (_CHEMICAL,), 0, _NOTHING),
    (41, 43, (_CHEMICAL,), 1, _NOTHING),
    (44, 46, _AEROSOL, 0, _NOTHING),
    (45, 47, _AEROSOL, 1, _NOTHING),
    (48, 156, _OPTICAL, 0, _NOTHING),
    (49, None, _OPTICAL, 1, _NOTHING),
    (50, None, _AEROSOL, 0, _NOTHING),
    (55, 62, ((6, q.tile),), 0, _NOTHING),
    (59, 63, ((6, q.tile),), 1, _NOTHING),
    (60, 61, (), 1, _MODEL_VERSION),
    (70, 72, ((5, q.post_processing),), 0, _NOTHING),
    (71, 73, ((5, q.post_processing),), 1, _NOTHING),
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
for _n, _statistic in ((166, _LARGE_DERIVED), (177, _QUANTILE), (188, _LARGE_PROBABILITY)):
    _ROWS += [
        (_n, _n + 1, (_CHEMICAL,), 0, _statistic),
        (_n + 2, _n + 8, _AEROSOL, 0, _statistic),
        (_n + 3, _n + 9, _OPTICAL, 0, _statistic),
        (_n + 4, _n + 5, _EMITTED_CHEMICAL, 0, _statistic),
        (_n + 6, _n + 10, _EMITTED_OPTICAL, 0, _statistic),
        (None, _n + 7, _EMITTED_AEROSOL, 0, _statistic),
    ]

# Templates of varying length: `member_octets` and `interval`.
_DISTRIBUTIONS = {57: (0, False), 58: (1, False), 67: (0, True), 68: (1, True)}
_SATELLITES = {32: (0, False), 33: (1, False), 34: (1, True)}
_JMA_TEMPLATES = range(50000, 50100)
_FIRST_AEROSOL = 62000  # code table 4.233


@lru_cache(maxsize=512)
def _lay_out(template: Template) -> Layout:
    process = 11 + sum(octets for octets, _ in template.before)
    after = process + 23 + (1 + 2 * template.member_octets if template.member_octets else 0)
    interval = after + template.after[0]
    return Layout(template, process, after, interval, interval + 24 * template.interval)


_LAYOUTS = {
    number: _lay_out(Template(before, member_octets, after, interval))
    for instant, over_time, before, member_octets, after in _ROWS
    for number, interval in ((instant, False), (over_time, True))
    if number is not None
}


def find_layout(number: int, centre: int, section: bytes) -> tuple[Layout | None, bytes]:
    """The layout, or None for an unknown template; and the section, with its octets in the common order."""
    if number in _LAYOUTS:
        return _LAYOUTS[number], _in_common_order(number, section) if number in (44, 47, 83) else section
    if number in _DISTRIBUTIONS:
        member_octets, interval = _DISTRIBUTIONS[number]
        distribution = (7 + 5 * unsigned(section, 20), q.distribution)
        return _lay_out(Template((_CHEMICAL, distribution), member_octets, interval=interval)), section
    if number in _SATELLITES:  # bands stand in place of the surfaces
        member_octets, interval = _SATELLITES[number]
        bands = section[22 : 23 + 11 * unsigned(section, 23)]
        layout = _lay_out(Template(((len(bands), q.opaque),), member_octets, interval=interval))
        return layout, section[:11] + bands + section[11:22] + NO_SURFACES + section[22 + len(bands) :]
    if centre == JMA and number in _JMA_TEMPLATES:
        # JMA adds to 4.0 or 4.8 what went into the product, such as the state of each radar.
        if number == _JMA_TEMPLATES[0]:
            return _LAYOUTS[0], section
        if len(section) >= 58 and unsigned(section, 42) == 1 and _is_date(section, 35):
            return _LAYOUTS[8], section
    return None, section


def _in_common_order(number: int, section: bytes) -> bytes:
    if number == 44:  # as first published, its forecast time has two octets
        is_short = len(section) - 4 * unsigned(section, 6, 2) == 45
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
