"""Works out what a parameter's values mean, from the units and the description that its table gives.

The lists below name the parameters whose tables leave that open.
"""

import re

from gpudecode.grib.parameters import DWD, ECMWF, JMA, MRMS, NCEP, NDFD
from gpudecode.grib.tables import Code
from gpudecode.grib.units import amount_of
from gpudecode.grib.value_kinds import Trait, ValueKind
from tools.parameter_tables import definitions


def _any_of(words: str) -> re.Pattern[str]:
    return re.compile(words, re.IGNORECASE)


_UNITS_OF_CODES = _any_of(r"table|^flag$|^categorical$|^boolean$|wxinfo|^0=none")
_CATEGORIES_WITHOUT_SUCH_UNITS: dict[int | None, set[Code]] = {
    None: {(4, 8, 7)},
    NCEP: {
        *((0, 1, 226), (0, 14, 194), (0, 19, 205), (0, 19, 234), (0, 192, 192), (0, 192, 194)),
        *((1, 0, 194), (2, 0, 198), (2, 1, 192), (2, 3, 194)),
    },
    NDFD: {(0, 1, 192)},
    JMA: {
        *((0, 1, number) for number in (208, 214, 216, 217, 218)),
        *((0, 6, number) for number in (194, 200, 201, 202)),
        *((0, 191, 192), (0, 193, 0), (0, 193, 1)),
    },
    DWD: {
        *((0, 19, number) for number in (199, 200, 205, 206, 207, 208, 209)),
        *((0, 201, number) for number in (1, 2, 3, 4)),
        *((0, 2, 211), (0, 6, 201), (0, 16, 195), (2, 3, 196), (3, 0, 192)),
    },
    ECMWF: {(192, 128, 43)},
}
_DIRECTION = _any_of(r"direction\b|azimuth")
_DIFFERENCE = _any_of(
    r"anomal|depression|(?<!normalized )difference|deviation|error|increment|perturbation|gradient$"
    r"|\bbias\b(?!.correct)|unbalanced"
)
_TEMPERATURE = _any_of(r"temperature|dew ?point|heat index|wind chill|humidex|thermal climate")
_TEMPERATURES_BY_CODE = {(MRMS, (209, 4, 0)), (MRMS, (209, 4, 2))}  # of a satellite's bands
_NOT_A_TEMPERATURE = _any_of(r"tendency|excess|deficit|change|range|scale")
_STABILITY_INDICES = (0, 7)

# By GRIB's discipline and category
_WINDS_AND_CURRENTS = {(0, 2), (10, 1)}
_MOISTURE = {(0, 1), (1, 0), (2, 0)}
_RADIATION = {(0, 4), (0, 5)}
_AEROSOLS_AND_GASES = {(0, 13), (0, 14), (0, 20)}

_SPEED = _any_of(r"wind|gust|current|drift|speed|velocity")
_NOT_A_SPEED = _any_of(r"deposition|sedimentation|transfer|settling")
_WATER = _any_of(r"water|precip|rain|snow|graupel|hail|runoff|evapo|moisture|liquid")
_NOT_WATER = _any_of(r"carbon|co2|ecosystem|respiration|primary prod|biomass|fuel|deposition|aerosol|dust|emission")
_DEPTH_OF_WATER = _any_of(r"water equiv|precipitation|runoff|evaporation|snow ?melt|freezing rain|skin reservoir")
_NO_DEPTH = _any_of(r"non-water|visibility|height|level|diameter|speed|velocity")
_POLLUTANT = _any_of(r"particulate|aerosol|dust|smoke|pm ?(1|2)|\bash\b|ozone")
_FALLS = _any_of(r"precip|rain|snowfall|graupel|hail|runoff|sunshine")
_SIGNED = _any_of(
    r"\bnet\b|evapo|sublim|condens|tendency|forcing|heat|advect|verge|balance|change|minus|stress|drag|momentum"
    r"|flux|exchange|transport|component|velocity|vorticity|budget|rate of|upward|emission|respiration|production"
)
_SHINES = _any_of(r"down|direct|diffuse|global|incident|short.?wave|solar")
_MAY_SHINE_BACK = _any_of(r"\bnet\b.*(long.?wave|thermal)|tendency|forcing|heating")

_WMO_TABLE = re.compile(r"table (4\.2\d\d)", re.IGNORECASE)
_MOST_WORDS = 8  # for one category. Code table 4.225 has sentences, which grib/flags.py puts shortly


def kind_of(centre: int | None, code: Code, description: str, units: str, given_units: str) -> ValueKind:
    """`units` are in our spelling, and `given_units` as the source has them."""
    if _UNITS_OF_CODES.search(given_units) or code in _CATEGORIES_WITHOUT_SUCH_UNITS.get(centre, ()):
        return ValueKind.CATEGORY
    if _DIFFERENCE.search(description):
        return ValueKind.DIFFERENCE
    if units == "degree" and _DIRECTION.search(description):
        return ValueKind.ANGLE
    if units == "K" and not _is_temperature(centre, code, description):
        return ValueKind.DIFFERENCE
    is_water_in_metres = units == "m s-1" and _is_water(code, description, units, given_units)
    return ValueKind.RATE if is_water_in_metres or amount_of(units, description) else ValueKind.CONTINUOUS


def traits_of(code: Code, description: str, units: str, given_units: str) -> list[Trait]:
    is_water = _is_water(code, description, units, given_units)
    is_speed = code[:2] in _WINDS_AND_CURRENTS or (_SPEED.search(description) and not _NOT_A_SPEED.search(description))
    is_radiation = code[:2] in _RADIATION or "radiation" in description.lower()
    falls = _FALLS.search(description) and not _SIGNED.search(description.lower().replace("flux", ""))
    shines = is_radiation and _SHINES.search(description) and not _MAY_SHINE_BACK.search(description)
    found = {
        Trait.WATER: is_water,
        Trait.SPEED: units == "m s-1" and is_speed and not is_water,
        Trait.POLLUTANT: units.endswith("g m-3")
        and (code[:2] in _AEROSOLS_AND_GASES or _POLLUTANT.search(description)),
        Trait.FALLS: falls and is_water,
        Trait.SIGNED: (is_radiation or _SIGNED.search(description)) and not (falls or shines),
    }
    return [trait for trait, holds in found.items() if holds]


def categories_of(given_units: str) -> str:
    """The entries of the WMO's code table that the units name, as in `0=no 1=yes`. Empty if any is long."""
    table = _WMO_TABLE.search(given_units)
    entries = {}
    for value, text in definitions.code_table(table[1]) if table else ():
        words = re.findall(r"[a-z0-9]+", re.sub(r"\(.*?\)", "", text).lower())
        if words and words[0] not in ("reserved", "missing"):
            entries[value] = words
    if any(len(words) > _MOST_WORDS for words in entries.values()):
        return ""
    return " ".join(f"{value}={'_'.join(words)}" for value, words in entries.items())


def _is_temperature(centre: int | None, code: Code, description: str) -> bool:
    if code[:2] == _STABILITY_INDICES or _NOT_A_TEMPERATURE.search(description):
        return False
    return bool(_TEMPERATURE.search(description)) or (centre, code) in _TEMPERATURES_BY_CODE


def _is_water(code: Code, description: str, units: str, given_units: str) -> bool:
    """Whether the values are water over an area, or its rate, so that 1 kg m-2 is 1 mm."""
    if _NOT_WATER.search(description):
        return False
    if units in ("m", "m s-1"):
        return "of water" in given_units or bool(
            _DEPTH_OF_WATER.search(description) and not _NO_DEPTH.search(description)
        )
    if units in ("kg m-2", "kg m-2 s-1", "kg m-2 h-1", "mm", "mm h-1", "mm day-1"):
        return code[:2] in _MOISTURE or bool(_WATER.search(description))
    return False
