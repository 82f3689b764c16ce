"""The physics of moist air, as functions on arrays. Temperatures are in K, pressures in Pa, and humidities in kg/kg.

Every measure of humidity is first turned into the pressure of the water vapour, and all else is computed from that.
Saturation follows Ambaum (2020), Quarterly Journal of the Royal Meteorological Society 146, 4252-4258. The
condensation level and the equivalent potential temperature follow Bolton (1980), Monthly Weather Review 108, 1046-1053.
"""

from typing import Any, NamedTuple

import numpy as np

Array = Any  # of float64; a pressure may be one number

GRAVITY = 9.80665  # m s-2, by which geopotential metres are defined
_FREEZING = 273.15
_DRY_AIR = 287.04749  # the gas constant, J kg-1 K-1
_VAPOUR = 461.52312  # likewise
_EPSILON = _DRY_AIR / _VAPOUR
_KAPPA = 2 / 7  # the gas constant of dry air over its heat capacity
_LATENT_HEAT = 2.50084e6  # of evaporation at 0 degC, J kg-1
_REFERENCE_PRESSURE = 1e5
_TRIPLE_POINT = 273.16
_SATURATION_AT_TRIPLE_POINT = 611.2
_HEAT_CAPACITY_OF_VAPOUR = 1860.078  # J kg-1 K-1
_JMA_ALL_ICE = _FREEZING - 15
_DRIEST = 1e-3  # Pa of vapour, taken for air that has none, so that the air still has a condensation level
_ADIABAT_STEPS = 4  # of Runge and Kutta's method


class _Phase(NamedTuple):
    """Water or ice, whose latent heat changes linearly with the temperature."""

    latent_heat: float  # at the triple point, J kg-1
    heat_capacity: float

    def logarithm(self, temperature: Array) -> Array:
        """Of the saturation pressure over this phase, as a multiple of that at the triple point."""
        change = self.heat_capacity - _HEAT_CAPACITY_OF_VAPOUR
        of_heat = (self.latent_heat + change * _TRIPLE_POINT) * (1 / _TRIPLE_POINT - 1 / temperature)
        return (of_heat + change * np.log(_TRIPLE_POINT / temperature)) / _VAPOUR

    def slope(self, temperature: Array) -> Array:
        """Of that logarithm, by the equation of Clausius and Clapeyron."""
        change = self.heat_capacity - _HEAT_CAPACITY_OF_VAPOUR
        return (self.latent_heat - change * (temperature - _TRIPLE_POINT)) / (_VAPOUR * temperature**2)


_WATER = _Phase(_LATENT_HEAT, 4219.4)
_ICE = _Phase(2.83454e6, 2090)


def geopotential(height: Array) -> Array:
    return GRAVITY * height


def saturation_over_water(temperature: Array) -> Array:
    return _SATURATION_AT_TRIPLE_POINT * np.exp(_WATER.logarithm(temperature))


def saturation_as_at_jma(temperature: Array) -> Array:
    """Over water from 0 degC up, over ice from -15 degC down, and linear in the temperature between."""
    over_ice = _SATURATION_AT_TRIPLE_POINT * np.exp(_ICE.logarithm(temperature))
    part_of_water = np.clip((temperature - _JMA_ALL_ICE) / (_FREEZING - _JMA_ALL_ICE), 0, 1)
    return over_ice + part_of_water * (saturation_over_water(temperature) - over_ice)


def vapour_of_depression(temperature: Array, depression: Array) -> Array:
    return saturation_over_water(temperature - depression)


def vapour_of_specific_humidity(humidity: Array, pressure: Array) -> Array:
    humidity = np.maximum(humidity, 0)  # spectral models give slightly negative values
    return pressure * humidity / (_EPSILON + (1 - _EPSILON) * humidity)


def vapour_of_mixing_ratio(ratio: Array, pressure: Array) -> Array:
    ratio = np.maximum(ratio, 0)
    return pressure * ratio / (_EPSILON + ratio)


def vapour_of_relative_humidity(saturation: Array, percent: Array) -> Array:
    return saturation * np.maximum(percent, 0) / 100


def dewpoint(vapour: Array) -> Array:
    """The dew point over water. Air without any vapour has none."""
    logarithm = np.log(vapour / _SATURATION_AT_TRIPLE_POINT)
    guess = _FREEZING + 243.5 * logarithm / (17.67 - logarithm)  # Bolton's curve, which can be inverted
    return guess + (logarithm - _WATER.logarithm(guess)) / _WATER.slope(guess)  # one of Newton's steps is enough


def dewpoint_depression(temperature: Array, vapour: Array) -> Array:
    return temperature - dewpoint(vapour)


def relative_humidity(saturation: Array, vapour: Array) -> Array:
    return 100 * vapour / saturation


def specific_humidity(vapour: Array, pressure: Array) -> Array:
    return _EPSILON * vapour / (pressure - (1 - _EPSILON) * vapour)


def potential_temperature(temperature: Array, pressure: Array) -> Array:
    return temperature * (_REFERENCE_PRESSURE / pressure) ** _KAPPA


def equivalent_potential_temperature(temperature: Array, vapour: Array, pressure: Array) -> Array:
    ratio = _mixing_ratio(vapour, pressure)
    condensation = _condensation_temperature(temperature, vapour)
    of_dry_air = potential_temperature(temperature, pressure - vapour) * (temperature / condensation) ** (0.28 * ratio)
    return of_dry_air * np.exp((3036 / condensation - 1.78) * ratio * (1 + 0.448 * ratio))


def wet_bulb_temperature(temperature: Array, vapour: Array, pressure: Array) -> Array:
    """By Normand's rule: the air is lifted until it condenses, and brought back down saturated."""
    condensation = _condensation_temperature(temperature, vapour)
    return _along_moist_adiabat(condensation, _dry_adiabat_pressure(temperature, pressure, condensation), pressure)


def showalter_index(temperature: Array, vapour: Array, pressure: Array, aloft: Array, pressure_aloft: Array) -> Array:
    """The temperature aloft, less that of the air from below once it has been lifted there."""
    if_dry = temperature * (pressure_aloft / pressure) ** _KAPPA
    condensation = np.maximum(_condensation_temperature(temperature, vapour), if_dry)  # dry air never condenses
    start = _dry_adiabat_pressure(temperature, pressure, condensation)
    return aloft - _along_moist_adiabat(condensation, start, pressure_aloft)


def water_vapour_flux(temperature: Array, vapour: Array, wind_speed: Array) -> Array:
    """The density of the vapour times the speed of the wind, in kg m-2 s-1."""
    return vapour / (_VAPOUR * temperature) * wind_speed


def _mixing_ratio(vapour: Array, pressure: Array) -> Array:
    return _EPSILON * vapour / (pressure - vapour)


def _condensation_temperature(temperature: Array, vapour: Array) -> Array:
    """The temperature at which lifted air becomes saturated."""
    dew = np.minimum(dewpoint(np.maximum(vapour, _DRIEST)), temperature)
    return 56 + 1 / (1 / (dew - 56) + np.log(temperature / dew) / 800)


def _dry_adiabat_pressure(temperature: Array, pressure: Array, later_temperature: Array) -> Array:
    return pressure * (later_temperature / temperature) ** (1 / _KAPPA)


def _along_moist_adiabat(temperature: Array, pressure: Array, end_pressure: Array) -> Array:
    """The temperature of saturated air that is moved to another pressure, and loses what condenses."""
    step = np.log(end_pressure / pressure) / _ADIABAT_STEPS
    half_step = np.exp(step / 2)  # as a ratio of pressures
    for _ in range(_ADIABAT_STEPS):
        halfway = pressure * half_step
        first = _moist_lapse(temperature, pressure)
        second = _moist_lapse(temperature + first * step / 2, halfway)
        third = _moist_lapse(temperature + second * step / 2, halfway)
        pressure = halfway * half_step
        fourth = _moist_lapse(temperature + third * step, pressure)
        temperature = temperature + (first + 2 * (second + third) + fourth) * step / 6
    return temperature


def _moist_lapse(temperature: Array, pressure: Array) -> Array:
    """The change of saturated air's temperature with the logarithm of its pressure."""
    latent = _LATENT_HEAT * _mixing_ratio(saturation_over_water(temperature), pressure)
    return (_DRY_AIR * temperature + latent) / (_DRY_AIR / _KAPPA + latent * _LATENT_HEAT / (_VAPOUR * temperature**2))
