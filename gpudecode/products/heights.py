"""Wind and temperature at a height above the ground: which fields they take, and the arithmetic.

A column of known heights is built at each point, and the two around the wanted height are interpolated: temperature
linearly, and wind in the logarithm of the height, as its profile goes near the ground.

| From              | The column is                                                                                 |
|-------------------|-----------------------------------------------------------------------------------------------|
| LFM's own levels  | each level, at zeta + terrain * (f - 1), by JMA's table                                       |
| pressure levels   | the screen or 10 m, and each level whose pressure is less than the ground's                   |

The lowest of those pressure levels gets its height from the pressure and the temperature at the ground, with the
standard lapse rate. The levels above it follow by their differences in geopotential height.
"""

from enum import Enum
from functools import cache, lru_cache
from pathlib import Path

import numpy as np

from gpudecode.grib.effects import Effect
from gpudecode.grib.field import Field
from gpudecode.grib.geometry import Floats
from gpudecode.grib.labels import number_label
from gpudecode.grib.models import model_name
from gpudecode.grib.variable import Variable
from gpudecode.products.formulas import FORMULAS, HEIGHT, PRESSURE, TEMPERATURE, WIND_U, WIND_V
from gpudecode.products.thermodynamics import GRAVITY
from gpudecode.products.winds import direction_of, eastward, northward
from gpudecode.statistics import Values

LOWEST, HIGHEST = 10, 3000  # metres
WIND_HEIGHT = 10

_LEAST_HPA = 300  # above every height, on any mountain where people measure
_LAPSE_RATE = 0.0065  # K/m
_GAS_CONSTANT = 287.05  # of dry air, in J/(kg K)
_TERRAINS = (-200, 5000)  # metres: the least and the most in LFM's domain, with room to spare
_TERRAIN_CODES = {(0, 3, 33), (2, 0, 7), HEIGHT.code}


class Role(Enum):
    """What a field is for, as messages name it."""

    TEMPERATURE = "temperature on levels"
    U = "wind_u on levels"
    V = "wind_v on levels"
    HEIGHT = "geopotential_height on levels"
    GEOPOTENTIAL = "geopotential on levels"
    PRESSURE = "pressure at the ground"
    SCREEN = "temperature at 1.5 m or 2 m"
    GROUND_U = "wind_u_10m"
    GROUND_V = "wind_v_10m"
    TERRAIN = "terrain_height on the same grid"


_ON_LEVELS = {TEMPERATURE.code: Role.TEMPERATURE, WIND_U.code: Role.U, WIND_V.code: Role.V}
_ON_PRESSURE_LEVELS = _ON_LEVELS | {HEIGHT.code: Role.HEIGHT, FORMULAS["geopotential"].code: Role.GEOPOTENTIAL}
_NEAR_GROUND = {
    (PRESSURE.code, "1"): Role.PRESSURE,
    (TEMPERATURE.code, "103=1.5"): Role.SCREEN,
    (TEMPERATURE.code, "103=2.0"): Role.SCREEN,
    (WIND_U.code, "103=10.0"): Role.GROUND_U,
    (WIND_V.code, "103=10.0"): Role.GROUND_V,
}
OF_WIND = {Role.U, Role.V, Role.GROUND_U, Role.GROUND_V}
ALOFT = set(_ON_PRESSURE_LEVELS.values())

_RESULTS = {
    "temperature": (TEMPERATURE.code, "K", "air_temperature"),
    **{name: FORMULAS[name][:3] for name in ("wind_speed", "wind_direction")},
}


def role_of(field: Field, heights: tuple[float, ...]) -> Role | None:
    """What a field does for some heights, if anything."""
    variable, level = field.product.variable, field.product.level
    if field.window is not None or variable.key.count(" ") > 1:  # a statistic
        return None
    if level.value is None:
        return Role.TERRAIN if is_terrain(field) else _NEAR_GROUND.get((variable.code, level.code))
    if level.axis == "isobaric":
        return _ON_PRESSURE_LEVELS.get(variable.code) if level.value >= _LEAST_HPA else None
    is_needed = level.axis == "hybrid" and any(level.value in model_levels_around(height) for height in heights)
    return _ON_LEVELS.get(variable.code) if is_needed and model_name(field.product.model) == "LFM" else None


def is_terrain(field: Field) -> bool:
    return field.product.variable.code in _TERRAIN_CODES and field.product.level.code == "1"


@lru_cache(maxsize=256)
def results_of(role: Role, heights: tuple[float, ...], centre: int) -> list[Variable]:
    """The variables that a field with this role goes into, as a producer would deliver them."""
    names = list(_RESULTS)
    if role is Role.TEMPERATURE or role in OF_WIND:
        names = [name for name in names if name.startswith("wind") == (role in OF_WIND)]
    return [_result(name, height, centre) for name in names for height in heights]


def _result(name: str, height: float, centre: int) -> Variable:
    code, units, standard_name = _RESULTS[name]
    level = f"103={float(height)!r}"
    key = "{}.{}.{} {}".format(*code, level)
    return Variable(
        f"{name}_{number_label(height)}m", key, units, standard_name, "", code, level, False, centre, (), Effect.PICKS
    )


def quantity_and_height(key: str) -> tuple[str, float]:
    """The quantity and the height of a result of --height, given its key."""
    code, _, height = key.partition(" 103=")
    return next(name for name, (own, *_) in _RESULTS.items() if "{}.{}.{}".format(*own) == code), float(height)


def method_in_words(key: str, *, is_isobaric: bool) -> str:
    quantity, _ = quantity_and_height(key)
    way = "linearly in height" if quantity == "temperature" else "in the logarithm of the height"
    lowest = "the screen" if quantity == "temperature" else "10 m"
    between = f"{lowest} and the pressure levels above the ground" if is_isobaric else "the model's levels"
    return f"interpolated {way}, between {between}"


@cache
def lfm_levels() -> Floats:
    """Rows of the levels' numbers, their zeta and their f. A level lies at zeta + terrain * f above the sea."""
    return np.loadtxt(Path(__file__).with_name("lfm_levels.tsv"), skiprows=1, unpack=True)


@lru_cache(maxsize=64)
def model_levels_around(height: float) -> range:
    """LFM's levels that are next to a height over some terrain."""
    _, zeta, factor = lfm_levels()
    below = [int(np.searchsorted(zeta + terrain * (factor - 1), height, "right")) for terrain in _TERRAINS]
    return range(max(min(below), 1), max(below) + 2)


def stacked(*layers: Floats) -> Floats:
    return np.array(layers)


def over_terrain(terrain: Floats, *levels: float) -> Floats:
    """The heights of some of LFM's levels above the ground."""
    _, zeta, factor = lfm_levels()
    return np.array([zeta[int(level) - 1] + terrain * (factor[int(level) - 1] - 1) for level in levels])


def over_ground_pressure(lowest: float, pressure: Floats, screen: Floats, altitudes: Floats, *hpa: float) -> Floats:
    """The height `lowest`, and then those of pressure levels, upwards. NaN for a level that is not above it."""
    ground = np.full(pressure.shape, np.nan)  # its altitude
    heights = [np.where(np.isnan(pressure + screen), np.nan, lowest)]
    for level, altitude in zip(hpa, altitudes, strict=True):
        is_above = 100 * level < pressure
        is_first = is_above & np.isnan(ground)
        ratio = (100 * level / pressure[is_first]) ** (_GAS_CONSTANT * _LAPSE_RATE / GRAVITY)
        ground[is_first] = altitude[is_first] - screen[is_first] / _LAPSE_RATE * (1 - ratio)
        heights.append(np.where(altitude - ground > lowest, altitude - ground, np.nan))
    return np.array(heights)


def linearly(height: float, heights: Floats, values: Floats) -> Floats:
    """The value at a height, from the nearest of `heights` on either side that have one. Those go upwards."""
    lower, upper = np.full((2, 2, *heights.shape[1:]), np.nan)  # each has a height and a value
    for own_height, value in zip(heights, values, strict=True):
        is_known = ~np.isnan(value)
        np.copyto(lower, (own_height, value), where=is_known & (own_height <= height))
        np.copyto(upper, (own_height, value), where=is_known & (own_height > height) & np.isnan(upper[0]))
        if not np.isnan(upper[0]).any():
            break
    between: Floats = lower[1] + (upper[1] - lower[1]) * (height - lower[0]) / (upper[0] - lower[0])
    np.copyto(between, lower[1], where=lower[0] == height)
    return between


def logarithmically(height: float, heights: Floats, values: Floats) -> Floats:
    return linearly(0, np.log(heights / height), values)


def direction_at(height: float, heights: Floats, u: Floats, v: Floats, *north: Floats) -> Values:
    """The direction of the interpolated wind. With `north`, the components follow the axes of the grid."""
    u, v = logarithmically(height, heights, u), logarithmically(height, heights, v)
    return direction_of(eastward(u, v, *north), northward(v, u, *north)) if north else direction_of(u, v)
