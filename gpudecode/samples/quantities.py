"""Each quantity's GRIB code, and how its values follow from the made-up weather."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpudecode.samples.geometry import coordinates
from gpudecode.samples.schema import GROUND, HEIGHT, HYBRID, ISOBARIC, Level, SampleField
from gpudecode.samples.weather import Floats, Moment, Weather

_SEA_LEVEL_PA = 101_325
_SCALE_HEIGHT_M = 8000
_TROPOPAUSE_M = 14_000
_LAPSE_RATE = 0.0058  # K m-1, of cooling up to the tropopause
_STRATOSPHERE_WARMING = 0.001  # K m-1
_GAS_CONSTANT = 287.0  # of dry air, J kg-1 K-1


class Air:
    """The weather at the level and time of one field."""

    def __init__(self, weather: Weather, field: SampleField) -> None:
        self.weather = weather
        self.field = field
        self.height_m = _height_m(field.variable.level)
        follows_ground = field.variable.level.type in (GROUND, HEIGHT, HYBRID)
        self.lift_m = weather.terrain_m * math.exp(-self.height_m / 6000) if follows_ground else 0.0

    @property
    def now(self) -> Moment:
        return self.weather.moment(self.field.member or 0, self.field.lead_time)

    def layer(self, middle_m: float, depth_m: float) -> float:
        """1 in the middle of a layer, falling to 0 at `depth_m` above and below."""
        return max(0.0, 1 - ((self.height_m - middle_m) / depth_m) ** 2)

    def temperature(self) -> Floats:
        cooling = _LAPSE_RATE * (min(self.height_m, _TROPOPAUSE_M) + self.lift_m)
        warming = _STRATOSPHERE_WARMING * max(self.height_m - _TROPOPAUSE_M, 0)
        return self.now.temperature_k - cooling + warming

    def pressure(self) -> Floats:
        thinning = np.exp(-(self.height_m + self.lift_m) / _SCALE_HEIGHT_M, dtype=np.float32)
        return np.asarray((_SEA_LEVEL_PA + self.now.pressure_pa) * thinning)

    def geopotential_height(self) -> Floats:
        thickness = self.height_m * (1 + (self.now.temperature_k - 290) / 350)
        return thickness + self.now.pressure_pa * (math.exp(-self.height_m / _SCALE_HEIGHT_M) / 12)

    def wind(self) -> NDArray[np.complex64]:
        friction = 1 - 0.3 * math.exp(-self.height_m / 300)
        jet = self.layer(12_000, 12_000) ** 2
        return self.now.wind * (friction * math.exp(-self.height_m / 12_000)) + self.now.jet * jet

    def ascent(self) -> Floats:
        return (0.04 * self.now.rain_mm_h + 0.03 * self.now.eddies) * (0.1 + self.layer(6000, 6500))

    def relative_humidity(self) -> Floats:
        dry = 15 + 45 * math.exp(-self.height_m / 3000)
        return dry + (100 - dry) * self.now.moisture

    def specific_humidity(self) -> Floats:
        saturation_pa = 611 * np.exp(19.8 - 5410 / self.temperature())
        return np.asarray(0.00622 * self.relative_humidity() * saturation_pa / self.pressure())

    def cloud_cover(self, onset: float) -> Floats:
        """The cover in per cent. The sky is clear where the moisture is below `onset`."""
        return np.asarray(np.clip(250 * (self.now.moisture - onset), 0, 100))

    def content(self, at_10_mm_h: float, middle_m: float, depth_m: float) -> Floats:
        """The water or ice in a layer of cloud, in proportion to the rain below it."""
        return self.now.rain_mm_h * (at_10_mm_h / 10 * self.layer(middle_m, depth_m))

    def precipitation(self) -> Floats:
        return self.weather.rain_mm(self.field.member or 0, self.field.start, self.field.lead_time)

    def frozen(self, share: float) -> Floats:
        """The share of the precipitation that falls frozen. In July, only the mountains see any."""
        return np.asarray(self.precipitation() * share * np.clip(self.weather.terrain_m / 1000 - 1, 0, 1))

    def shortwave_down(self) -> Floats:
        start = self.field.start
        length = self.field.lead_time - start
        sunshine = sum(self.weather.sunshine(start + length * share) for share in (1 / 6, 3 / 6, 5 / 6)) / 3
        return sunshine * (1000 - 8 * self.cloud_cover(0.3))

    def point_latitude(self) -> Floats:
        latitude, _ = self._exact_coordinates()
        return latitude.astype(np.float32)

    def point_longitude(self) -> Floats:
        _, longitude = self._exact_coordinates()
        return longitude.astype(np.float32)

    def _exact_coordinates(self) -> tuple[Floats, Floats]:
        """The coordinates of every point of the grid. Interpolation from the mesh would not be exact."""
        grid = self.weather.grid
        return coordinates(grid, (grid.rows, grid.columns))


def _height_m(level: Level) -> float:
    value = (level.value or 0) * 10.0 ** -(level.scale or 0)
    if level.type == ISOBARIC:  # in the standard atmosphere
        return 44_330 * (1 - math.pow(value / _SEA_LEVEL_PA, 0.19))
    if level.type == HYBRID:  # close to the heights of the local model's 76 levels
        return 10 + 20 * (value - 1) + 2.3 * (value - 1) ** 2 + 0.0166 * (value - 1) ** 3
    return value


class Quantity(NamedTuple):
    """How one quantity is coded in GRIB, and how its values are made."""

    code: tuple[int, int, int]  # discipline, category, number
    values: Callable[[Air], Floats]
    noise: float = 0.0  # the standard deviation from point to point
    relative_noise: float = 0.0  # the same, as a share of the value, so that zero stays zero
    limit: float | None = None  # for quantities that run from 0 to a limit


def _amount(code: tuple[int, int, int], values: Callable[[Air], Floats]) -> Quantity:
    return Quantity(code, values, relative_noise=0.02)


def _cloud_cover(number: int, onset: float) -> Quantity:
    return Quantity((0, 6, number), lambda air: air.cloud_cover(onset), relative_noise=0.01, limit=100)


QUANTITIES: Mapping[str, Quantity] = {
    "temperature": Quantity((0, 0, 0), Air.temperature, noise=0.015),
    "specific_humidity": Quantity((0, 1, 0), Air.specific_humidity, relative_noise=0.001),
    "relative_humidity": Quantity((0, 1, 1), Air.relative_humidity, noise=0.04, limit=100),
    "precipitation": _amount((0, 1, 8), Air.precipitation),
    "rain": _amount((0, 1, 65), Air.precipitation),
    "snow": _amount((0, 1, 66), lambda air: air.frozen(0.02)),
    "ice": _amount((0, 1, 68), lambda air: air.frozen(0.001)),
    "graupel": _amount((0, 1, 75), lambda air: air.frozen(0.05)),
    "cloud_water_content": _amount((0, 1, 83), lambda air: air.content(3e-4, 3000, 3100)),
    "cloud_ice_content": _amount((0, 1, 84), lambda air: air.content(5e-5, 11_000, 5000)),
    "rain_content": _amount((0, 1, 85), lambda air: air.content(6e-4, 1000, 4000)),
    "snow_content": _amount((0, 1, 86), lambda air: air.content(8e-4, 8000, 4000)),
    "graupel_content": _amount((0, 1, 219), lambda air: air.content(4e-4, 6500, 3000)),
    "wind_u": Quantity((0, 2, 2), lambda air: air.wind().real, noise=0.07),
    "wind_v": Quantity((0, 2, 3), lambda air: air.wind().imag, noise=0.07),
    "omega": Quantity((0, 2, 8), lambda air: -8 * air.ascent(), noise=0.01),
    "wind_w": Quantity((0, 2, 9), Air.ascent, noise=0.001),
    "pressure": Quantity((0, 3, 0), Air.pressure, noise=4),
    "pressure_msl": Quantity((0, 3, 1), Air.pressure, noise=4),
    "geopotential_height": Quantity((0, 3, 5), Air.geopotential_height, noise=0.2),
    "density": Quantity((0, 3, 10), lambda air: air.pressure() / (_GAS_CONSTANT * air.temperature()), noise=1e-4),
    "terrain_height": Quantity((0, 3, 33), lambda air: air.weather.terrain_m),
    "shortwave_down": Quantity((0, 4, 7), Air.shortwave_down, relative_noise=0.002),
    "cloud_cover_total": _cloud_cover(1, onset=0.3),
    "cloud_cover_low": _cloud_cover(3, onset=0.45),
    "cloud_cover_mid": _cloud_cover(4, onset=0.55),
    "cloud_cover_high": _cloud_cover(5, onset=0.35),
    "point_latitude": Quantity((0, 191, 1), Air.point_latitude),
    "point_longitude": Quantity((0, 191, 2), Air.point_longitude),
    "land_fraction": Quantity((2, 0, 0), lambda air: air.weather.land, limit=1),
}
