"""Adapts a parameter's CF standard name to its level, and to an accumulation."""

from enum import Enum, auto

from gpudecode.grib.levels import Level
from gpudecode.grib.parameters import NCEP, table_owner


class _Place(Enum):
    """Where a level lies, as far as CF's names tell levels apart."""

    UNSTATED = auto()
    GROUND = auto()
    SEA_LEVEL = auto()
    AIR = auto()
    COLUMN = auto()
    CLOUD_BASE = auto()
    CLOUD_TOP = auto()
    CONVECTIVE_CLOUD = auto()
    TROPOPAUSE = auto()
    TOP = auto()  # of the atmosphere
    SOIL = auto()
    SNOW = auto()
    SEA = auto()
    SEA_ICE = auto()
    WAVE_PARTITION = auto()
    ELSEWHERE = auto()


# Code table 4.5
_IN_THE_AIR = (4, 5, 6, *range(11, 30), 36, 37, 100, 102, 103, 104, 105, 107, 108, 109, 111, 113, 115, 118, 119, 150)
_PLACES = dict.fromkeys(_IN_THE_AIR, _Place.AIR) | {
    1: _Place.GROUND,
    2: _Place.CLOUD_BASE,
    3: _Place.CLOUD_TOP,
    7: _Place.TROPOPAUSE,
    8: _Place.TOP,
    10: _Place.COLUMN,
    101: _Place.SEA_LEVEL,
    106: _Place.SOIL,
    114: _Place.SNOW,
    151: _Place.SOIL,
    152: _Place.SEA_ICE,
    160: _Place.SEA,
    168: _Place.SEA,
    255: _Place.UNSTATED,
}
_IN_THE_AIR_AT_NCEP = (*range(204, 235), *range(242, 255))
_PLACES_AT_NCEP = (
    _PLACES
    | dict.fromkeys(_IN_THE_AIR_AT_NCEP, _Place.AIR)
    | {200: _Place.COLUMN, 241: _Place.WAVE_PARTITION, 244: _Place.CONVECTIVE_CLOUD}
)
_OUT_OF_THE_AIR = {_Place.SOIL, _Place.SNOW, _Place.SEA, _Place.SEA_ICE, _Place.ELSEWHERE}

# These hold at any level. All others are properties of the air, or of a surface as a whole.
_HOLD_OUT_OF_THE_AIR = ("soil_", "sea_water_", "sea_ice_", "root_depth", "runoff_amount")

_AT_PLACE = {
    "air_temperature": {
        _Place.GROUND: "surface_temperature",
        _Place.CLOUD_TOP: "air_temperature_at_cloud_top",
        _Place.TROPOPAUSE: "tropopause_air_temperature",
        _Place.SOIL: "soil_temperature",
        _Place.SNOW: "temperature_in_surface_snow",
        _Place.SEA: "sea_water_temperature",
        _Place.SEA_ICE: "sea_ice_temperature",
    },
    "air_potential_temperature": {_Place.SEA: "sea_water_potential_temperature"},
    "air_density": {_Place.SEA: "sea_water_density"},
    "air_pressure": {
        _Place.GROUND: "surface_air_pressure",
        _Place.SEA_LEVEL: "air_pressure_at_mean_sea_level",
        _Place.CLOUD_BASE: "air_pressure_at_cloud_base",
        _Place.CLOUD_TOP: "air_pressure_at_cloud_top",
        _Place.TROPOPAUSE: "tropopause_air_pressure",
    },
    "tendency_of_air_pressure": {_Place.GROUND: "tendency_of_surface_air_pressure"},
    "geopotential": {_Place.GROUND: "surface_geopotential"},
    "cloud_area_fraction": {
        _Place.AIR: "cloud_area_fraction_in_atmosphere_layer",
        _Place.CONVECTIVE_CLOUD: "convective_cloud_area_fraction",
    },
    "downwelling_shortwave_flux_in_air": {
        _Place.GROUND: "surface_downwelling_shortwave_flux_in_air",
        _Place.TOP: "toa_incoming_shortwave_flux",
    },
    "upwelling_shortwave_flux_in_air": {
        _Place.GROUND: "surface_upwelling_shortwave_flux_in_air",
        _Place.TOP: "toa_outgoing_shortwave_flux",
    },
    "downwelling_longwave_flux_in_air": {_Place.GROUND: "surface_downwelling_longwave_flux_in_air"},
    "upwelling_longwave_flux_in_air": {
        _Place.GROUND: "surface_upwelling_longwave_flux_in_air",
        _Place.TOP: "toa_outgoing_longwave_flux",
    },
    # CF's names are for all swell together.
    "sea_surface_swell_wave_significant_height": {_Place.WAVE_PARTITION: ""},
    "sea_surface_swell_wave_mean_period": {_Place.WAVE_PARTITION: ""},
}

_AMOUNTS = {
    "precipitation_flux": "precipitation_amount",
    "rainfall_flux": "rainfall_amount",
    "snowfall_flux": "snowfall_amount",
    "convective_precipitation_flux": "convective_precipitation_amount",
    "convective_rainfall_flux": "convective_rainfall_amount",
    "convective_snowfall_flux": "convective_snowfall_amount",
    "stratiform_precipitation_flux": "stratiform_precipitation_amount",
    "stratiform_rainfall_flux": "stratiform_rainfall_amount",
    "stratiform_snowfall_flux": "stratiform_snowfall_amount",
    "lwe_precipitation_rate": "lwe_thickness_of_precipitation_amount",
    "lwe_convective_precipitation_rate": "lwe_thickness_of_convective_precipitation_amount",
    "lwe_stratiform_precipitation_rate": "lwe_thickness_of_stratiform_precipitation_amount",
    "lwe_snowfall_rate": "lwe_thickness_of_snowfall_amount",
    "surface_downwelling_shortwave_flux_in_air": "integral_wrt_time_of_surface_downwelling_shortwave_flux_in_air",
    "surface_downwelling_longwave_flux_in_air": "integral_wrt_time_of_surface_downwelling_longwave_flux_in_air",
    "toa_outgoing_longwave_flux": "integral_wrt_time_of_toa_outgoing_longwave_flux",
}


def standard_name_at(level: Level, centre: int, name: str) -> str:
    """The standard name that is true at this level, or none."""
    place = _place_of(level, centre)
    if place in _AT_PLACE.get(name, {}):
        return _AT_PLACE[name][place]
    if place in _OUT_OF_THE_AIR and not name.startswith(_HOLD_OUT_OF_THE_AIR):
        return ""
    return name


def standard_name_of_amount(name: str) -> str:
    """The standard name of a rate or a flux once it is accumulated, or none."""
    return _AMOUNTS.get(name, "")


def standard_name_of_rate(name: str) -> str:
    """The reverse of `standard_name_of_amount`."""
    return next((rate for rate, amount in _AMOUNTS.items() if amount == name), "")


def _place_of(level: Level, centre: int) -> _Place:
    known = _PLACES_AT_NCEP if table_owner(centre) == NCEP else _PLACES
    kinds = [int(surface.partition("=")[0]) for surface in level.code.split("/")]
    places = {known.get(kind, _Place.ELSEWHERE) for kind in kinds}
    if len(places) == 1:
        return places.pop()
    # A layer between two kinds of surface
    if places == {_Place.GROUND, _Place.TOP}:
        return _Place.COLUMN
    places -= {_Place.GROUND, _Place.SEA_LEVEL, _Place.UNSTATED}
    if not places & _OUT_OF_THE_AIR:
        return _Place.AIR
    return places.pop() if len(places) == 1 else _Place.ELSEWHERE
