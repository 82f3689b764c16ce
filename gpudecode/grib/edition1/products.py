"""GRIB1's product definition as sections 1 and 4 of GRIB2."""

import struct
from functools import lru_cache

from gpudecode.grib.edition1.levels import GROUND, surfaces_of
from gpudecode.grib.edition1.local import FIRST_OCTET, read_local
from gpudecode.grib.edition1.parameters import meaning_of
from gpudecode.grib.edition1.times import CLIMATOLOGY, timing_of
from gpudecode.grib.octets import MISSING
from gpudecode.grib.product import FROM_EDITION_1, Message, Product, parse_message, parse_product

_HYBRID = 105  # code table 4.5
_CLIMATOLOGICAL = 9  # code table 4.3
# By whether it has a member, is derived from members, and has an interval
_TEMPLATES = {(0, 0, 0): 0, (1, 0, 0): 1, (0, 1, 0): 2, (0, 0, 1): 8, (1, 0, 1): 11, (0, 1, 1): 12}
_START_OF_FORECAST = 1  # code table 1.2

_DEFINITION = struct.Struct(">3xBBB2xBBH5s6sxBB")  # octets 1 to 26
_IDENTIFICATION = struct.Struct(">IBHHBBBH4s3x")
_PRODUCT = struct.Struct(">IBHH5B3x")  # up to the forecast time


def read_definition(section: bytes, coefficients: bytes) -> tuple[Message, Product]:
    """Translate a product definition. `coefficients` are those of the hybrid levels, from the grid description."""
    table, centre, process, number, level_kind, level, date, times, century, subcentre = _DEFINITION.unpack_from(
        section
    )
    meaning = meaning_of(centre, subcentre, table, number)
    discipline, category, parameter = meaning.code
    message = _message(discipline, centre, subcentre, century, date)
    local = read_local(centre, subcentre, number, section[FIRST_OCTET - 1 :])
    timing = timing_of(centre, message.init_time, times, meaning, local)
    surfaces = (level_kind == GROUND and meaning.surfaces) or surfaces_of(centre, level_kind, level)
    if surfaces[0] != _HYBRID:
        coefficients = b""
    kind = _CLIMATOLOGICAL if times[3] == CLIMATOLOGY else local.kind
    template = _TEMPLATES[bool(local.member), bool(local.derived), bool(timing.interval)]
    rest = timing.forecast + surfaces + local.member + local.derived + timing.interval + coefficients
    length = _PRODUCT.size + len(rest)
    head = _PRODUCT.pack(length, 4, len(coefficients) // 4, template, category, parameter, kind, MISSING, process)
    product = parse_product(message, head + rest)
    return message, product._replace(doubt=timing.doubt) if timing.doubt else product


@lru_cache(maxsize=1024)
def _message(discipline: int, centre: int, subcentre: int, century: int, date: bytes) -> Message:
    year = 100 * max(century - 1, 0) + date[0]
    length = _IDENTIFICATION.size + len(FROM_EDITION_1)
    section = _IDENTIFICATION.pack(length, 1, centre, subcentre, MISSING, 0, _START_OF_FORECAST, year, date[1:])
    return parse_message(discipline, section + FROM_EDITION_1)
