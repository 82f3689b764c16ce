"""The categories of parameters whose values are codes, as CF's `flag_values` and `flag_meanings`."""

from gpudecode.grib.effects import Effect
from gpudecode.grib.parameters import JMA, MRMS, NCEP, defining_centre
from gpudecode.grib.tables import Code
from gpudecode.grib.variable import Variable


def _counted(words: str, first: int = 0) -> dict[int, str]:
    return dict(enumerate(words.split(), start=first))


# The WMO's, under the numbers of their code tables
_PRECIPITATION_TYPE = _counted(  # 4.201
    "no_precipitation rain thunderstorm freezing_rain mixed_or_ice snow wet_snow rain_and_snow ice_pellets graupel "
    "hail drizzle freezing_drizzle hail_below_5mm hail_from_5mm"
)
_THUNDERSTORM_COVERAGE = _counted("none isolated few scattered numerous")  # 4.204
_PRESENCE = _counted("not_present present")  # 4.206
_ICING = _counted("none light moderate severe trace heavy")  # 4.207
_TURBULENCE = _counted("none light moderate severe extreme")  # 4.208
_NO_YES = _counted("no yes")  # 4.222
_ICING_SEVERITY = _counted("none trace light moderate severe")  # 4.228
_THUNDERSTORM_INTENSITY = _counted("no_thunderstorm weak moderate severe")  # 4.246
_PRECIPITATION_INTENSITY = _counted("no_precipitation light moderate heavy")  # 4.247

# JMA renamed its two highest levels of risk in June 2022. These words fit both sets of names.
_JMA_RISK = _counted("below_advisory advisory warning danger extreme_danger")
_MRMS_PRECIPITATION = {
    -3: "no_coverage",
    0: "no_precipitation",
    1: "warm_stratiform_rain",
    3: "snow",
    6: "convective_rain",
    7: "rain_and_hail",
    10: "cold_stratiform_rain",
    91: "tropical_stratiform_rain",
    96: "tropical_convective_rain",
}

_FLAGS: dict[tuple[int | None, Code], dict[int, str]] = {
    (None, (0, 1, 19)): _PRECIPITATION_TYPE,
    (None, (0, 1, 122)): _PRECIPITATION_INTENSITY,
    (None, (0, 1, 123)): _PRECIPITATION_TYPE,
    (None, (0, 6, 10)): _THUNDERSTORM_COVERAGE,
    (None, (0, 7, 20)): _THUNDERSTORM_INTENSITY,
    (None, (0, 19, 4)): _PRESENCE,
    (None, (0, 19, 7)): _ICING,
    (None, (0, 19, 10)): _TURBULENCE,
    (None, (0, 19, 36)): _NO_YES,
    (None, (0, 19, 37)): _ICING_SEVERITY,
    **{(None, (0, 1, number)): _NO_YES for number in (33, 34, 35, 36, 88, 124, 125, 126)},
    **{(NCEP, (0, 1, number)): _NO_YES for number in (192, 193, 194, 195)},
    (JMA, (0, 1, 208)): {-2: "sea", -1: "not_assessed"} | _JMA_RISK,
    (JMA, (0, 1, 216)): _JMA_RISK,
    (JMA, (0, 1, 217)): _JMA_RISK,
    (JMA, (0, 1, 218)): _JMA_RISK,
    (JMA, (0, 191, 192)): _counted("clear cloudy rain rain_or_snow snow", first=1),
    (JMA, (0, 193, 0)): _counted("none likelihood_1 likelihood_2", first=1),
    (JMA, (0, 193, 1)): _counted("none activity_1 activity_2 activity_3 activity_4", first=1),
    (MRMS, (209, 6, 0)): _MRMS_PRECIPITATION,
}


def flags_of(variable: Variable) -> dict[int, str]:
    """Each category's value and word; empty if there are none, or a statistic has mixed them."""
    if variable.effect != Effect.PICKS:
        return {}
    centre = defining_centre(variable.centre, variable.code)
    return dict(_FLAGS.get((centre, variable.code), {}))
