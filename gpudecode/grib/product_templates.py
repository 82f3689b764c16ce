"""The product templates (code table 4.0), each as the parts that it is made of."""

from gpudecode.grib import qualifiers
from gpudecode.grib.irregular_templates import IRREGULAR, rearrange
from gpudecode.grib.octets import HeaderError, timestamp, unsigned
from gpudecode.grib.parameters import ECMWF, JMA
from gpudecode.grib.product_parts import (
    CHEMICAL,
    COMMON_OCTETS,
    DERIVED,
    LARGE,
    LARGE_DERIVED,
    LARGE_PROBABILITY,
    MODEL_VERSION,
    PERIOD,
    POST_PROCESSING,
    PROBABILITY,
    QUANTILE,
    SIZE,
    SOURCE,
    TILE,
    WAVELENGTH,
    Layout,
    Part,
    Template,
    lay_out,
)

_RELEASE = Part(15, qualifiers.opaque)
_EXECUTION_TIME = Part(7)

_AEROSOL = (CHEMICAL, SIZE)
_OPTICAL = (CHEMICAL, SIZE, WAVELENGTH)
_EMITTED_CHEMICAL = (CHEMICAL, SOURCE)
_EMITTED_AEROSOL = (CHEMICAL, SOURCE, SIZE)
_EMITTED_OPTICAL = (CHEMICAL, SOURCE, SIZE, WAVELENGTH)
_RADIONUCLIDE = (CHEMICAL, SOURCE, _RELEASE, _EXECUTION_TIME)

# The number at an instant, the number over an interval, `before`, `member_octets` and `after`.
_ROWS: list[tuple[int | None, int | None, tuple[Part, ...], int, tuple[Part, ...]]] = [
    (0, 8, (), 0, ()),
    (1, 11, (), 1, ()),
    (2, 12, (), 0, (DERIVED,)),
    (3, 13, (), 0, (Part(34, qualifiers.cluster),)),
    (4, 14, (), 0, (Part(30, qualifiers.cluster),)),
    (5, 9, (), 0, (PROBABILITY,)),
    (6, 10, (), 0, (Part(1, qualifiers.percentile),)),
    (7, None, (), 0, ()),
    (15, None, (), 0, (Part(3, qualifiers.spatial),)),
    (40, 42, (CHEMICAL,), 0, ()),
    (41, 43, (CHEMICAL,), 1, ()),
    (44, 46, _AEROSOL, 0, ()),
    (45, 47, _AEROSOL, 1, ()),
    (48, 156, _OPTICAL, 0, ()),
    (49, None, _OPTICAL, 1, ()),
    (50, None, _AEROSOL, 0, ()),
    (55, 62, (TILE,), 0, ()),
    (59, 63, (TILE,), 1, ()),
    (60, 61, (), 1, (MODEL_VERSION,)),
    (70, 72, (POST_PROCESSING,), 0, ()),
    (71, 73, (POST_PROCESSING,), 1, ()),
    (76, 78, _EMITTED_CHEMICAL, 0, ()),
    (77, 79, _EMITTED_CHEMICAL, 1, ()),
    (80, 158, _EMITTED_OPTICAL, 0, ()),
    (81, None, _EMITTED_OPTICAL, 1, ()),
    (None, 82, _EMITTED_AEROSOL, 0, ()),
    (None, 83, _EMITTED_AEROSOL, 1, ()),
    (None, 84, _EMITTED_AEROSOL, 1, ()),
    (None, 85, _AEROSOL, 1, ()),
    (86, 87, (), 0, (QUANTILE,)),
    (89, 90, (POST_PROCESSING,), 0, (QUANTILE,)),
    (103, 144, (PERIOD,), 0, ()),
    (104, None, (PERIOD,), 1, ()),
    (108, 110, (WAVELENGTH,), 0, ()),
    (109, 111, (WAVELENGTH,), 1, ()),
    (117, 118, (), LARGE, ()),
    (119, 120, (), 0, (LARGE_PROBABILITY,)),
    (124, 126, _RADIONUCLIDE, 0, ()),
    (125, 127, _RADIONUCLIDE, 1, ()),
    (137, 138, (), 0, (LARGE_DERIVED, MODEL_VERSION)),
    (139, None, (PERIOD,), 0, (MODEL_VERSION,)),
    (140, None, (PERIOD,), LARGE, (MODEL_VERSION,)),
    (None, 145, (PERIOD,), LARGE, ()),
    (152, 153, (CHEMICAL,), LARGE, (MODEL_VERSION,)),
    (154, 155, (), LARGE, (MODEL_VERSION,)),
    (None, 157, _OPTICAL, LARGE, ()),
    (None, 159, _EMITTED_OPTICAL, LARGE, ()),
    (160, 161, (PERIOD,), 0, (LARGE_DERIVED,)),
    (162, 163, (PERIOD,), 0, (LARGE_PROBABILITY,)),
    (164, 165, (PERIOD,), 0, (QUANTILE,)),
    (199, 200, (POST_PROCESSING,), 0, (LARGE_DERIVED,)),
    (201, 202, (POST_PROCESSING,), 0, (LARGE_PROBABILITY,)),
    (224, None, _EMITTED_AEROSOL, 0, ()),
    (225, None, _EMITTED_AEROSOL, LARGE, ()),
    (226, None, _EMITTED_AEROSOL, 0, (LARGE_DERIVED,)),
    (227, None, _EMITTED_AEROSOL, 0, (QUANTILE,)),
    (228, None, _EMITTED_AEROSOL, 0, (LARGE_PROBABILITY,)),
    (1100, None, (), 0, ()),
]
# 4.166 to 4.198 are the same eleven templates for each of three statistics of an ensemble.
for _first, _statistic in ((166, LARGE_DERIVED), (177, QUANTILE), (188, LARGE_PROBABILITY)):
    _ROWS += [
        (_first, _first + 1, (CHEMICAL,), 0, (_statistic,)),
        (_first + 2, _first + 8, _AEROSOL, 0, (_statistic,)),
        (_first + 3, _first + 9, _OPTICAL, 0, (_statistic,)),
        (_first + 4, _first + 5, _EMITTED_CHEMICAL, 0, (_statistic,)),
        (_first + 6, _first + 10, _EMITTED_OPTICAL, 0, (_statistic,)),
        (None, _first + 7, _EMITTED_AEROSOL, 0, (_statistic,)),
    ]

_FORECAST_UNIT = 6  # octets after the type of process
_FIRST_LOCAL_TEMPLATE = 32768
# Local templates, by their centre and number: the number under which each is declared.
_LOCAL = {(ECMWF, 40033): 33, (ECMWF, 40034): 34, (ECMWF, 65533): 117, (ECMWF, 65534): 118, (JMA, 50031): 50031}
_JMA_TEMPLATES = range(50000, 50100)
_FIRST_AEROSOL = 62000  # code table 4.233
_WITH_TWO_FORMS = (44, 47, 83)  # writers differ on where their octets lie


def _fixed_layouts() -> dict[int, Layout]:
    layouts = {}
    for instant, over_time, before, member_octets, after in _ROWS:
        has_version = MODEL_VERSION in after
        template = Template(before, member_octets, after[:-1] if has_version else after, has_version)
        if instant is not None:
            layouts[instant] = lay_out(template)
        if over_time is not None:
            layouts[over_time] = lay_out(template._replace(interval=True))
    return layouts


_LAYOUTS = _fixed_layouts()


def find_layout(number: int, centre: int, section: bytes) -> tuple[Layout | None, bytes]:
    """The layout, or None for an unknown template; and the section, with its octets in the common order."""
    if number >= _FIRST_LOCAL_TEMPLATE:
        if (centre, number) not in _LOCAL:
            return extended_by_jma(number, centre, section), section
        number = _LOCAL[centre, number]
    if number in _WITH_TWO_FORMS:
        section = _in_common_order(number, section)
    if number in IRREGULAR:
        return rearrange(number, section)
    return _LAYOUTS.get(number), section


def member_octets(number: int, centre: int) -> tuple[int, int]:
    """Where the member lies in every section of a template, on which nothing else depends. Otherwise (0, 0)."""
    if number >= _FIRST_LOCAL_TEMPLATE:
        number = _LOCAL.get((centre, number), number)
    layout = _layout_of_every_section(number)
    if layout is None or not layout.template.member_octets:
        return 0, 0
    return layout.process + COMMON_OCTETS, layout.after


def time_octets(number: int) -> tuple[int, int]:
    """Where the unit of the forecast time and the end of the interval lie in every section of a WMO template.

    The latter is 0 at an instant. Both are 0 if the places vary, or if the template holds any other date.
    """
    layout = _layout_of_every_section(number)
    if layout is None or layout.template.has_version:
        return 0, 0
    return layout.process + _FORECAST_UNIT, layout.interval if layout.template.interval else 0


def _layout_of_every_section(number: int) -> Layout | None:
    """None for a template that is unknown, or whose octets do not always lie in the same places."""
    return None if number in _WITH_TWO_FORMS or number in IRREGULAR else _LAYOUTS.get(number)


def extended_by_jma(number: int, centre: int, section: bytes) -> Layout | None:
    """JMA adds to 4.0 or 4.8 what went into the product, such as the state of each radar."""
    if centre != JMA or number not in _JMA_TEMPLATES:
        return None
    if number == _JMA_TEMPLATES[0]:
        return _LAYOUTS[0]
    has_one_time_range = len(section) >= _LAYOUTS[8].length and unsigned(section, 42) == 1
    return _LAYOUTS[8] if has_one_time_range and _is_date(section, 35) else None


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
