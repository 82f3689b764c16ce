"""Arithmetic on units, which are spelled as UDUNITS parses them: `kg m-2 s-1`."""

import re

_PER_TIME = {"s-1": 1, "min-1": 60, "h-1": 3600, "day-1": 86400}  # each with its seconds
_STRESS = "N m-2"  # a flux of momentum
# Speeds, vorticities and the like have these units as well as rates do, so the parameter's name must tell.
_OF_STATES_TOO = {
    "s-1": "1",
    "s-2": "s-1",
    "m s-1": "m",
    "m s-2": "m s-1",
    "m2 s-1": "m2",
    "m2 s-3": "m2 s-2",
    "K m2 kg-1 s-1": "K m2 kg-1",
}
# ECMWF's rates in metres of water have names such as `precipitation_depth`.
_NAMES_A_RATE = re.compile(r"(?<![a-z])(rate|tendency|acceleration|flux|runoff)(?![a-z])|_depth$", re.IGNORECASE)
_FRACTIONAL_POWER = "/"
_LOGARITHMIC = re.compile(r"dBZ|\(re ")
_SYMBOL_AND_POWER = re.compile(r"([A-Za-z_%]+)(-?\d*)")


def amount_of(units: str, quantity: str) -> str | None:
    """The units of a rate or a flux once it is accumulated over time; None for any other quantity.

    `quantity` is the parameter's name or description.
    """
    if units in _OF_STATES_TOO:
        return _OF_STATES_TOO[units] if _NAMES_A_RATE.search(quantity) else None
    if units == _STRESS:
        return f"{units} s"
    if _FRACTIONAL_POWER in units:
        return None
    factors = units.split()
    for per_time in _PER_TIME:
        if per_time in factors:
            factors.remove(per_time)
            return " ".join(factors) or "1"
    if "W" in factors:
        return " ".join("J" if factor == "W" else factor for factor in factors)
    return None


def seconds_in(units: str) -> int:
    """The length of the unit of time that a rate is counted by; 0 for a flux of energy or momentum."""
    return next((_PER_TIME[factor] for factor in units.split() if factor in _PER_TIME), 0)


def squared(units: str) -> str:
    """The units of a variance; empty where UDUNITS cannot express them."""
    if _FRACTIONAL_POWER in units or _LOGARITHMIC.search(units):
        return ""
    return " ".join(_squared_factor(factor) for factor in units.split())


def _squared_factor(factor: str) -> str:
    match = _SYMBOL_AND_POWER.fullmatch(factor)
    if not match:
        return f"{float(factor) ** 2:g}"
    symbol, power = match.groups()
    if symbol == "degC":
        symbol = "K"
    return f"{symbol}{2 * int(power or 1)}"
