"""What a variable's values mean, and so what may be computed from them.

| Kind        | Between points | Over members                        | Over a window                   |
|-------------|----------------|-------------------------------------|---------------------------------|
| continuous  | linear         | any statistic but the mode          | nothing                         |
| amount      | linear         | the same                            | its sum                         |
| rate        | linear         | the same                            | its amount; of energy, its mean |
| difference  | linear         | the same                            | nothing                         |
| angle       | as vectors     | the same, around the mean vector    | nothing                         |
| category    | the nearest    | the mode, the least, the greatest   | nothing                         |

descriptions.tsv has the kind of each parameter. A statistic that the producer has taken can change it.
"""

from enum import StrEnum
from functools import lru_cache

from gpudecode.grib.effects import Effect
from gpudecode.grib.parameters import JMA, MRMS, find_description
from gpudecode.grib.tables import Code
from gpudecode.grib.units import amount_of
from gpudecode.grib.variable import ACCUMULATION, Variable


class ValueKind(StrEnum):
    """Ledgers store these words."""

    CONTINUOUS = "continuous"
    AMOUNT = "amount"
    RATE = "rate"
    DIFFERENCE = "difference"  # of two values, so that no origin of a unit applies: an anomaly, a spread, an index
    ANGLE = "angle"  # a direction, in degrees
    CATEGORY = "category"


class Trait(StrEnum):
    """What a parameter's units leave open."""

    WATER = "water"  # over an area, so that 1 kg m-2 is 1 mm
    SPEED = "speed"
    POLLUTANT = "pollutant"  # a mass in a volume of air
    FALLS = "falls"  # rain, snow or their runoff
    SIGNED = "signed"  # a flux or a change that goes both ways, so that its total over time may fall


_SUMS = {ACCUMULATION, 11}  # of code table 4.10

_JMA_LANDSLIDE_RISK = (0, 1, 208)  # -2 is the sea, and -1 is not assessed
# MRMS writes -1 and -3, or -99 and -999, or lower codes, for "missing" and "no coverage".
_MRMS_DISCIPLINE = 209
_MRMS_PRECIPITATION = 6  # a category
_MRMS_SIGNED_UNITS = ("dBZ", "degC", "0.1 lg(re 1)")
_MRMS_SIGNED = {(2, 7), (2, 8), (3, 48), (3, 49), (3, 50), (3, 51)}  # jumps in lightning, and heights above a level
_MRMS_SHEAR_UNITS = "0.001 s-1"


@lru_cache(maxsize=8192)
def kind_of(variable: Variable) -> ValueKind:
    """The kind of a variable's values, after the statistics that its producer has taken."""
    if variable.effect == Effect.DEPARTS:
        return ValueKind.DIFFERENCE
    if variable.effect > Effect.DEPARTS:
        return ValueKind.CONTINUOUS
    own = kind_of_parameter(variable.centre, variable.code)
    is_plain_at_jma = variable.centre == JMA and not variable.cell_methods  # as its radar's intensities are
    if not (_SUMS.isdisjoint(variable.processes) or is_plain_at_jma):
        return ValueKind.AMOUNT
    is_averaged = variable.effect == Effect.BLENDS and (variable.processes or "derived=" in variable.key)
    if own is ValueKind.CATEGORY and is_averaged:
        return ValueKind.CONTINUOUS
    if own is ValueKind.RATE and not amount_of(variable.units, "rate"):
        return ValueKind.CONTINUOUS
    return own


def kind_of_parameter(centre: int, code: Code) -> ValueKind:
    return ValueKind(find_description(centre, code).kind or ValueKind.CONTINUOUS)


@lru_cache(maxsize=8192)
def has_trait(centre: int, code: Code, trait: Trait) -> bool:
    return trait in find_description(centre, code).traits.split()


def floor_of(centre: int, code: Code) -> float | None:
    """The least value of a parameter whose producer writes lower numbers as codes for "no value"."""
    if (centre, code) == (JMA, _JMA_LANDSLIDE_RISK):
        return -0.5
    if (centre, code[0]) != (MRMS, _MRMS_DISCIPLINE):
        return None
    description = find_description(centre, code)
    if description.units == _MRMS_SHEAR_UNITS:
        return -998
    is_signed = description.units in _MRMS_SIGNED_UNITS or code[1:] in _MRMS_SIGNED
    may_be_signed = not description.text and code[1] != _MRMS_PRECIPITATION
    return -98 if is_signed or may_be_signed else -0.5
