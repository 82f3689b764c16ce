"""The categories of parameters whose values are codes, as CF's `flag_values` and `flag_meanings`.

The words here are short ones for the common tables, and those of local tables. descriptions.tsv has the WMO's others.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gpudecode.grib.parameters import JMA, MRMS, NCEP, defining_centre, find_description
from gpudecode.grib.tables import Code
from gpudecode.grib.value_kinds import ValueKind, kind_of
from gpudecode.grib.variable import Variable


def _counted(words: str, first: int = 0) -> dict[int, str]:
    return dict(enumerate(words.split(), start=first))


def _by_strength(word: str) -> str:
    return " ".join(f"intermittent_{strength}_{word} {strength}_{word}" for strength in ("light", "moderate", "heavy"))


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
_PRESENT_WEATHER = {  # 4.225, as far as models forecast it
    **_counted("clear mainly_clear partly_cloudy overcast smoke haze dust"),
    10: "mist",
    17: "dry_thunderstorm",
    18: "squalls",
    19: "funnel_cloud",
    45: "fog",
    **_counted("rime_fog rime_fog_hiding_the_sky", first=48),
    **_counted(_by_strength("drizzle"), first=50),
    **_counted("light_freezing_drizzle freezing_drizzle light_drizzle_and_rain drizzle_and_rain", first=56),
    **_counted(_by_strength("rain"), first=60),
    **_counted("light_freezing_rain freezing_rain light_rain_and_snow rain_and_snow", first=66),
    **_counted(_by_strength("snow"), first=70),
    **_counted("diamond_dust snow_grains snow_crystals ice_pellets", first=76),
    **_counted("light_rain_showers rain_showers violent_rain_showers", first=80),
    **_counted("light_showers_of_rain_and_snow showers_of_rain_and_snow light_snow_showers snow_showers", first=83),
    **_counted("light_graupel_showers graupel_showers light_hail_showers hail_showers", first=87),
    **_counted("thunderstorm thunderstorm_with_hail heavy_thunderstorm thunderstorm_with_dust", first=95),
    99: "heavy_thunderstorm_with_hail",
}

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
    (None, (0, 19, 25)): _PRESENT_WEATHER,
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
    if kind_of(variable) is not ValueKind.CATEGORY:
        return {}
    centre = defining_centre(variable.centre, variable.code)
    entries = (entry.split("=") for entry in find_description(variable.centre, variable.code).categories.split())
    return dict(_FLAGS.get((centre, variable.code)) or ((int(value), word) for value, word in entries))


def meanings_in(attributes: Mapping[str, Any]) -> dict[float, str]:
    """The words for the values of a variable with these attributes; empty unless it has flags."""
    words = attributes.get("flag_meanings", "").split()
    values = np.atleast_1d(attributes.get("flag_values", [])).tolist()  # a NetCDF file gives one value bare
    return {value: word.replace("_", " ") for value, word in zip(values, words, strict=False)}
