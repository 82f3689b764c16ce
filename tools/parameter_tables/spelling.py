"""Spells the sources' units as UDUNITS parses them."""

import re

# The sources' ways to say that they give no units. Such a parameter may still have some.
_NOT_GIVEN = {"", "~", "unknown", "various", "keine"}
_PURE_NUMBER = re.compile(
    r"-|(see )?(code )?table .*|numeric|proportion.*|fraction|dimensionless|non-dim|index|flag|categorical|boolean|byte"
    r"|integer.*|wxinfo|ccitt ia5|ph|0=none.*|0 ?- ?1|-1 to 1"
)
# What a description says of a parameter that is a pure number.
_NAMES_A_PURE_NUMBER = re.compile(
    r"\b(index|indicator|type|flag|category|mask|fraction|albedo|emissivity|optical (depth|thickness)|logarithm"
    r"|factor|number of|layer number|counts?|weights"
    r"|anisotropy|asymmetry|convexity|slope|angstrom|outlook|confidence|quality"
    r"|charnock|(drag|exchange) coefficient|coefficient of drag|kurtosis|skewness|peakedness|normalized|coverage"
    r"|string|advisory|cover|interest|discussion|error variance|model surface|relative correction)\b",
    re.IGNORECASE,
)
_WHOLE = {
    "(kg m-3) (m s-1)": "kg m-2 s-1",
    "(10-6 g) m-3": "ug m-3",
    "(m2 s sr )-1": "m-2 s-1 sr-1",
    "(m2 s sr)-1": "m-2 s-1 sr-1",
    "(m2 s sr eV)-1": "m-2 s-1 sr-1 eV-1",
    "(m2 s sr eV/nuc)-1": "m-2 s-1 sr-1 eV-1",
    "10-6 W m-2 sr-1 m-1": "1e-6 W m-2 sr-1 m-1",
    "10-7 s-2": "1e-7 s-2",
    "Bites per day per person": "day-1",
    "C": "degC",
    "deg C": "degC",
    "degrees C": "degC",
    "° c": "degC",
    "deg E": "degrees_east",
    "deg N": "degrees_north",
    "degree per day": "K day-1",
    "degree true": "degree",
    "K K": "K2",
    "kg C m-2 s-1": "kg m-2 s-1",
    "kg kg-1 kg kg-1": "kg2 kg-2",
    "kg m-2s-1": "kg m-2 s-1",
    "kg m-3 -1000": "kg m-3",
    "kg s-1 m-2": "kg m-2 s-1",
    "kg-2 s-1": "kg m-2 s-1",
    "Km kg-1 s-1": "K m kg-1 s-1",
    "ln (kPa)": "ln(re 1 kPa)",
    "log10 (kg m-3)": "lg(re 1 kg m-3)",
    "log10 (ug m-3)": "lg(re 1 ug m-3)",
    "log10(10-6g/m3)": "lg(re 1 ug m-3)",
    "m m6 m-3": "mm6 m-3",
    "m s-1 deg C": "m s-1 degC",
    "m-2s-1": "m-2 s-1",
    "m2/3 s-1": "m2/3 s-1",  # as the WMO writes it, for UDUNITS has no fractional powers
    "Millimetres*100 + number of stations": "",
    "ms-1": "m s-1",
    "Nm-3": "N m-3",
    "Pa Pa": "Pa2",
    "Pa(O3)": "Pa",
    "Pa-3h": "Pa",
    "psu": "1e-3",
    "psu per day": "1e-3 day-1",
    "TECU": "1e16 m-2",
    "TECU/min": "1e16 m-2 min-1",
}
_WORDS = {
    "d": "day",
    "deg": "degree",
    "Deg": "degree",
    "Degree": "degree",
    "degrees": "degree",
    "°": "degree",
    "gpm": "m",
    "hour": "h",
    "hr": "h",
    "Joule": "J",
    "klux": "klx",
    "kt": "knot",
    "PPB": "ppb",
    "ppbV": "ppb",
    "radian": "rad",
    "radians": "rad",
    "years": "year",
}
_REMARKS = re.compile(r" (of water equivalent|MSL|AGL)|^(flashes|Number|Person)\b")


def as_udunits(units: str, description: str) -> str:
    """The units in our spelling; empty where the source gives none, or none that UDUNITS can express."""
    text = units.replace("**", "").replace("^", "").replace("\N{MICRO SIGN}", "u")
    text = text.replace("\N{GREEK SMALL LETTER MU}", "u").strip()
    if text.lower() in _NOT_GIVEN:
        return "1" if _NAMES_A_PURE_NUMBER.search(description) else ""
    if _PURE_NUMBER.fullmatch(text.lower().strip("()")):
        return "1"
    if "per time step" in text:
        return ""
    if text == "dB":
        is_reflectivity = re.search("reflectivity|dbz", description, re.IGNORECASE) and "ifferential" not in description
        return "dBZ" if is_reflectivity else "0.1 lg(re 1)"
    if text in _WHOLE:
        return _WHOLE[text]
    text = _product(_REMARKS.sub("", text))
    return _WHOLE.get(text, text)


def _product(text: str) -> str:
    """Turn `kg/m2*s` into `kg m-2 s`."""
    factors = []
    for divides, symbol, power in re.findall(r"(/?)([^\s/*\d-]+|[\d.]+)(-?\d*)", text):
        exponent = int(power or 1)
        if divides:
            exponent = -exponent
        if symbol != "1":
            factors.append(_WORDS.get(symbol, symbol) + ("" if exponent == 1 else str(exponent)))
    return " ".join(factors) or "1"
