"""What a statistic does to a parameter's values, and so to its units, standard name and categories."""

from enum import IntEnum

from gpudecode.grib.parameters import FIRST_LOCAL_CODE, JMA, NCEP, table_owner
from gpudecode.grib.units import squared


class Effect(IntEnum):
    """How far a statistic takes the values from the parameter's own. Of several, the greatest holds."""

    PICKS = 0  # some of the values themselves, such as a maximum: categories are still categories
    BLENDS = 1  # still the quantity, such as a mean: the standard name holds
    DEPARTS = 2  # in the quantity's units, but not the quantity: a spread, an error, an anomaly, a part
    SQUARES = 3  # a variance
    NORMALISES = 4  # a pure number, such as a ratio
    REPLACES = 5  # in units that the file does not give, such as a return period


JMA_REPRESENTATIVE = 196  # the value that stands for the interval

# Code table 4.10
_OF_PROCESS = {
    0: Effect.BLENDS,  # average
    1: Effect.BLENDS,  # accumulation
    2: Effect.PICKS,  # maximum
    3: Effect.PICKS,  # minimum
    7: Effect.SQUARES,  # covariance (temporal variance)
    9: Effect.NORMALISES,  # ratio
    10: Effect.NORMALISES,  # standardised anomaly
    11: Effect.BLENDS,  # summation
    12: Effect.REPLACES,  # return period
    13: Effect.BLENDS,  # median
    100: Effect.PICKS,  # severity
    101: Effect.PICKS,  # mode
    102: Effect.REPLACES,  # index processing
    255: Effect.PICKS,  # none is named
}
_NCEP_AVERAGES = (*range(192, 201), *range(204, 208))


def effect_of(process: int, centre: int, *, has_inner_range: bool = False) -> Effect:
    """The effect of a statistical process. One that is not known is not taken for the quantity itself."""
    if centre == JMA and process == JMA_REPRESENTATIVE:
        return Effect.PICKS
    # JMA's guidance takes the greatest of several amounts with a local process. Without an inner range,
    # its nowcast uses the same number for an estimate of error.
    if centre == JMA and process >= FIRST_LOCAL_CODE and has_inner_range:
        return Effect.BLENDS
    if table_owner(centre) == NCEP and process in _NCEP_AVERAGES:
        return Effect.BLENDS
    return _OF_PROCESS.get(process, Effect.DEPARTS)


def units_after(effect: Effect, units: str) -> str:
    if effect == Effect.SQUARES:
        return squared(units)
    if effect == Effect.NORMALISES:
        return "1"
    if effect == Effect.REPLACES:
        return ""
    return units
