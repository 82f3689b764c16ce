"""Quantities that have two codes, and the one code under which both can be joined."""

from gpudecode.grib.parameters import DWD, NCEP, defining_centre
from gpudecode.grib.tables import Code
from gpudecode.grib.variable import ACCUMULATION, Variable

_MAXIMUM = 2
_MINIMUM = 3

# Local codes that the WMO has adopted, and WMO codes that it has replaced or defined twice.
_ALWAYS: dict[int | None, dict[Code, Code]] = {
    None: {
        (0, 1, 3): (0, 1, 64),  # water vapour in the column
        (0, 1, 7): (0, 1, 52),  # precipitation rate
        (0, 1, 12): (0, 1, 53),  # snowfall rate
        (0, 6, 17): (0, 1, 80),  # total condensate
        (0, 6, 18): (0, 1, 69),  # cloud water in the column
        (0, 6, 19): (0, 1, 70),  # cloud ice in the column
        (0, 6, 20): (0, 1, 81),  # condensate in the column
        (0, 14, 0): (0, 14, 2),  # ozone in the column
        (2, 0, 2): (2, 3, 18),  # soil temperature
        (2, 0, 22): (2, 3, 19),  # soil moisture
        (2, 0, 23): (2, 3, 20),  # soil water in the column
    },
    NCEP: {
        (0, 0, 192): (0, 0, 16),  # heat flux of snow's phase change
        (0, 0, 206): (20, 0, 2),  # wet-bulb globe temperature
        (0, 1, 192): (0, 1, 33),  # categorical rain
        (0, 1, 193): (0, 1, 34),  # categorical freezing rain
        (0, 1, 194): (0, 1, 35),  # categorical ice pellets
        (0, 1, 195): (0, 1, 36),  # categorical snow
        (0, 1, 196): (0, 1, 37),  # convective precipitation rate
        (0, 1, 199): (0, 1, 40),  # potential evaporation
        (0, 1, 200): (0, 1, 41),  # potential evaporation rate
        (0, 1, 201): (0, 1, 42),  # snow cover
        (0, 1, 202): (0, 1, 43),  # rain's fraction of liquid water
        (0, 1, 203): (0, 1, 44),  # rime factor
        (0, 1, 204): (0, 1, 45),  # rain in the column
        (0, 1, 205): (0, 1, 46),  # snow in the column
        (0, 1, 208): (0, 0, 18),  # snow temperature
        (0, 2, 192): (0, 2, 25),  # vertical speed shear
        (0, 2, 193): (0, 2, 26),  # horizontal momentum flux
        (0, 2, 194): (0, 2, 27),  # storm motion, u
        (0, 2, 195): (0, 2, 28),  # storm motion, v
        (0, 2, 196): (0, 2, 29),  # drag coefficient
        (0, 2, 197): (0, 2, 30),  # friction velocity
        (0, 3, 193): (0, 3, 15),  # 5-wave height
        (0, 3, 194): (0, 3, 16),  # gravity wave stress, u
        (0, 3, 195): (0, 3, 17),  # gravity wave stress, v
        (0, 3, 196): (0, 3, 18),  # boundary layer height
        (0, 3, 197): (0, 3, 19),  # 5-wave height anomaly
        (0, 4, 192): (0, 4, 7),  # shortwave down
        (0, 4, 193): (0, 4, 8),  # shortwave up
        (0, 4, 196): (0, 4, 52),  # shortwave down, clear sky
        (0, 4, 198): (0, 4, 53),  # shortwave up, clear sky
        (0, 4, 206): (0, 4, 63),  # diffuse shortwave, clear sky
        (0, 5, 192): (0, 5, 3),  # longwave down
        (0, 5, 193): (0, 5, 4),  # longwave up
        (0, 5, 196): (0, 5, 8),  # longwave down, clear sky
        (0, 6, 192): (0, 6, 14),  # non-convective cloud cover
        (0, 6, 193): (0, 6, 15),  # cloud work function
        (0, 6, 194): (0, 6, 16),  # convective cloud efficiency
        (0, 6, 195): (0, 1, 80),  # total condensate
        (0, 6, 196): (0, 1, 69),  # cloud water in the column
        (0, 6, 197): (0, 1, 70),  # cloud ice in the column
        (0, 6, 198): (0, 1, 81),  # condensate in the column
        (0, 6, 199): (0, 6, 21),  # ice's fraction of the condensate
        (0, 6, 201): (0, 6, 33),  # sunshine duration
        (0, 7, 192): (0, 7, 10),  # surface lifted index
        (0, 7, 193): (0, 7, 11),  # best lifted index
        (0, 7, 194): (0, 7, 12),  # Richardson number
        (0, 7, 197): (0, 7, 15),  # updraft helicity
        (0, 7, 198): (2, 0, 28),  # leaf area index
        (0, 14, 192): (0, 14, 1),  # ozone mixing ratio
        (0, 15, 192): (0, 15, 3),  # vertically integrated liquid
        (0, 16, 192): (0, 16, 0),  # reflectivity factor of rain
        (0, 16, 193): (0, 16, 1),  # reflectivity factor of snow
        (0, 16, 194): (0, 16, 2),  # reflectivity factor of convection
        (0, 16, 195): (0, 16, 4),  # reflectivity
        (0, 16, 196): (0, 16, 5),  # composite reflectivity
        (0, 16, 197): (0, 16, 3),  # echo top
        (0, 19, 192): (0, 19, 17),  # maximum snow albedo
        (0, 19, 193): (0, 19, 18),  # snow-free albedo
        (0, 19, 236): (0, 19, 40),  # snow level
        (0, 191, 192): (0, 191, 1),  # latitude
        (0, 191, 193): (0, 191, 2),  # longitude
        (1, 0, 192): (1, 0, 5),  # baseflow runoff
        (1, 0, 193): (1, 0, 6),  # storm runoff
        (1, 1, 193): (0, 1, 39),  # frozen share of precipitation
        (2, 0, 192): (2, 0, 9),  # volumetric soil moisture
        (2, 0, 193): (2, 0, 10),  # ground heat flux
        (2, 0, 194): (2, 0, 11),  # moisture availability
        (2, 0, 195): (2, 0, 12),  # exchange coefficient
        (2, 0, 196): (2, 0, 13),  # canopy water
        (2, 0, 197): (2, 0, 14),  # Blackadar's mixing length
        (2, 0, 199): (2, 0, 15),  # canopy conductance
        (2, 0, 200): (2, 0, 16),  # minimal stomatal resistance
        (2, 0, 201): (2, 0, 17),  # wilting point
        (2, 0, 202): (2, 0, 18),  # solar parameter of canopy conductance
        (2, 0, 203): (2, 0, 19),  # its temperature parameter
        (2, 0, 204): (2, 0, 20),  # its humidity parameter
        (2, 0, 205): (2, 0, 21),  # its soil moisture parameter
        (2, 3, 192): (2, 3, 5),  # liquid soil moisture
        (2, 3, 193): (2, 3, 6),  # soil layers in the root zone
        (2, 3, 195): (2, 3, 7),  # onset of transpiration stress
        (2, 3, 196): (2, 3, 8),  # end of direct evaporation
        (2, 3, 197): (2, 3, 9),  # soil porosity
    },
    DWD: {(0, 17, 192): (0, 17, 1)},  # lightning potential index
}
# Codes with a statistic built in, which are the plain parameter where a time range has that statistic.
_WITH_PROCESS: dict[tuple[int | None, Code, int], Code] = {
    (None, (0, 0, 4), _MAXIMUM): (0, 0, 0),  # temperature
    (None, (0, 0, 5), _MINIMUM): (0, 0, 0),
    (None, (0, 1, 27), _MAXIMUM): (0, 1, 1),  # relative humidity
    (NCEP, (0, 1, 198), _MINIMUM): (0, 1, 1),
    (NCEP, (0, 1, 219), _MAXIMUM): (0, 1, 0),  # specific humidity
    (NCEP, (0, 1, 220), _MINIMUM): (0, 1, 0),
    (None, (0, 2, 21), _MAXIMUM): (0, 2, 1),  # wind speed
    (None, (0, 1, 6), ACCUMULATION): (0, 1, 79),  # evaporation
    (None, (0, 1, 8), ACCUMULATION): (0, 1, 52),  # precipitation
    (None, (0, 1, 9), ACCUMULATION): (0, 1, 54),  # large-scale precipitation
    (None, (0, 1, 10), ACCUMULATION): (0, 1, 37),  # convective precipitation
    (None, (0, 1, 14), ACCUMULATION): (0, 1, 55),  # convective snow
    (None, (0, 1, 15), ACCUMULATION): (0, 1, 56),  # large-scale snow
    (None, (0, 1, 29), ACCUMULATION): (0, 1, 57),  # depth of snowfall
    (None, (0, 1, 50), ACCUMULATION): (0, 1, 53),  # snowfall
}
# Accumulated, NCEP uses this code for the snow that fell and not for the snow that lies.
_AT_AN_INSTANT: dict[Code, Code] = {(0, 1, 13): (0, 1, 60)}  # water equivalent of snow
# Codes that are twins at one level only, by the level's code.
_AT_LEVEL: dict[tuple[Code, str], Code] = {
    ((0, 3, 0), "101"): (0, 3, 1),  # pressure at mean sea level
    ((0, 4, 0), "1"): (0, 4, 9),  # net shortwave at the ground
    ((0, 4, 1), "8"): (0, 4, 9),  # and at the top
    ((0, 5, 0), "1"): (0, 5, 5),  # net longwave at the ground
    ((0, 5, 1), "8"): (0, 5, 5),  # and at the top
}


def usual_code(variable: Variable) -> Code | None:
    """The code that gives the same quantity in the same units, at the variable's level and with its statistics.

    None if the variable has the usual code already, or its quantity has no other. The code is always the WMO's.
    """
    code = variable.code
    centre = defining_centre(variable.centre, code)
    if code in _ALWAYS.get(centre, {}):
        return _ALWAYS[centre][code]
    if (code, variable.level_code) in _AT_LEVEL:
        return _AT_LEVEL[code, variable.level_code]
    if variable.processes:
        innermost = variable.processes[-1]
        return _WITH_PROCESS.get((centre, code, innermost))
    return _AT_AN_INSTANT.get(code)


def twin_codes(variable: Variable) -> list[Code]:
    """The other codes whose usual one is the variable's."""
    always = (code for codes in _ALWAYS.values() for code in codes)
    candidates = {*always, *(code for _, code, _ in _WITH_PROCESS), *_AT_AN_INSTANT, *(code for code, _ in _AT_LEVEL)}
    return [code for code in sorted(candidates) if usual_code(variable._replace(code=code)) == variable.code]
