"""A colour scale that suits a quantity, and the values that have colours of their own: categories and sentinels."""

import math
from collections.abc import Sequence
from itertools import cycle
from typing import Any, NamedTuple

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.colors import BoundaryNorm, LinearSegmentedColormap, ListedColormap, Normalize
from numpy.typing import NDArray

from gpudecode.grib.flags import meanings_in
from gpudecode.grib.value_kinds import ValueKind, kind_of_parameter
from gpudecode.pictures.statistics import statistic_of
from gpudecode.pictures.words import is_rain
from gpudecode.products.units import parameter_of

# The levels of rain in mm, by the most hours that they suit. The first are those of JMA's rain maps, and serve rates.
_RAIN_LEVELS = {
    1: (0.1, 1, 5, 10, 20, 30, 50, 80),
    3: (0.1, 1, 10, 20, 30, 50, 100, 150),
    6: (0.1, 5, 10, 30, 50, 100, 150, 200),
    12: (1, 10, 30, 50, 100, 150, 200, 300),
    25: (1, 10, 50, 100, 150, 200, 300, 400),
    72: (1, 20, 50, 100, 200, 300, 400, 600),
    math.inf: (1, 50, 100, 200, 400, 600, 800, 1000),
}
_RAIN_COLOURS = ("#ffffff", "#dcebfa", "#a0d2ff", "#218cff", "#0041ff", "#faf500", "#ff9900", "#ff2800", "#b40068")
_SIGNED_WORDS = ("wind_u", "wind_v", "wind_w", "omega", "vorticity", "divergence", "anomaly", "increment", "difference")
_RAIN_UNITS = ("kg m-2", "mm", "mm h-1")
_PROBABILITY_STEPS = (0.01, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1)
_PERCENTILES = (0.2, 99.8)  # the ends of a scale, so that a few outliers do not flatten the picture
_TINY = 1e-30  # prevents a scale of zero length
_TEMPERATURE_UNITS = ("K", "degC", "degF")

_COMMON_SENTINELS = (-9999, -999, 9999)
_SENTINEL_COLOUR = "#f0f0f0"
# The categories with a fixed colour. Other categories cycle through _CATEGORY_COLOURS.
_COLOURS_OF_WORDS = {
    **dict.fromkeys(("no", "none", "not present", "no precipitation", "no thunderstorm", "below advisory"), "#ffffff"),
    "clear": "#ffb347",
    "cloudy": "#a6a6a6",
    "rain": "#2166d9",
    "rain or snow": "#8f6bd1",
    "snow": "#9fe3f5",
    "advisory": "#f2e700",
    "warning": "#ff2800",
    "danger": "#aa00aa",
    "extreme danger": "#0c000c",
}
_CATEGORY_COLOURS = ("#2ca02c", "#ff7f0e", "#d62728", "#1f77b4", "#9467bd", "#e377c2", "#8c564b", "#bcbd22", "#17becf")
_MOST_CATEGORIES = 32
_MOST_LISTED = 16  # of a longer table, only the categories that occur are shown


class Scale(NamedTuple):
    """How values become colours, and at which ends the colour bar shows that values go beyond it."""

    colours: Any
    norm: Normalize
    extend: str = "neither"


class Swatch(NamedTuple):
    """A category or a sentinel value. It gets an entry in the legend instead of a position on the colour scale."""

    value: float
    label: str
    colour: str


def is_angle(field: xr.DataArray) -> bool:
    is_direction = kind_of_parameter(*parameter_of(field.attrs)) is ValueKind.ANGLE
    return is_direction and field.attrs.get("units") == "degree" and not _is_spread(field)


def is_category(field: xr.DataArray) -> bool:
    """Whether the values are codes, with words for them or without."""
    keeps_the_codes = statistic_of(field)[0] in ("", "mode", "min", "max")
    is_plain = len(field.attrs.get("grib_key", "").split()) == 2 and keeps_the_codes
    is_coded = kind_of_parameter(*parameter_of(field.attrs)) is ValueKind.CATEGORY
    is_counted = str(field.attrs.get("long_name")).startswith(("share of members", "number of members"))
    return bool(meanings_in(field.attrs)) or (is_coded and is_plain and not is_counted)


def category_swatches(field: xr.DataArray) -> list[Swatch]:
    """A swatch for each category, and for each other value that occurs. Empty if interpolation blended the codes."""
    if not is_category(field):
        return []
    present = np.unique(field.values[~np.isnan(field.values)]).tolist()
    categories = meanings_in(field.attrs)
    if len(categories) > _MOST_LISTED:
        categories = {value: word for value, word in categories.items() if value in present}
    others = [value for value in present if value not in categories]
    if len(others) > _MOST_CATEGORIES or not all(value.is_integer() for value in others):
        return []
    colours = cycle(_CATEGORY_COLOURS)
    return [
        Swatch(value, f"{value:g}: {word}", _COLOURS_OF_WORDS.get(word) or next(colours))
        for value, word in (categories | dict.fromkeys(others, "unknown code")).items()
    ]


def sentinel_swatches(field: xr.DataArray) -> list[Swatch]:
    """Swatches for the codes that mean no measurement. A code counts only if it lies well beyond all other values."""
    values = field.values
    others = values[~np.isnan(values) & ~np.isin(values, _COMMON_SENTINELS)]
    low = others.min(initial=np.inf)
    high = others.max(initial=-np.inf)
    margin = high - low if others.size else 0
    return [
        Swatch(value, f"{value}: missing", _SENTINEL_COLOUR)
        for value in _COMMON_SENTINELS
        if not low - margin <= value <= high + margin and (values == value).any()
    ]


def scale_for(field: xr.DataArray, values: NDArray[Any]) -> Scale:
    """Choose a scale by what a variable means, and fit it to the values."""
    name, units = str(field.name), field.attrs.get("units", "")
    parameter = parameter_of(field.attrs)
    low, high = _value_range(values)
    if "_prob_" in name:
        certain = 100 if units == "%" else 1
        steps = np.array(_PROBABILITY_STEPS) * certain
        bands = len(steps) - 1
        shades = mpl.colormaps["YlOrRd"](np.linspace(0.1, 1, bands))
        colours = ListedColormap(shades).with_extremes(under="white")
        return Scale(colours, BoundaryNorm(steps, bands), "min")
    if _is_spread(field) or name.endswith("_member_count"):
        return Scale(mpl.colormaps["magma_r"], Normalize(0, max(high, _TINY)), "max")
    is_difference = kind_of_parameter(*parameter) is ValueKind.DIFFERENCE
    if (is_difference and low < 0 < high) or any(word in name for word in _SIGNED_WORDS):
        reach = max(abs(low), abs(high))
        return Scale(mpl.colormaps["RdBu_r"], Normalize(-reach, reach), "both")
    if units in _RAIN_UNITS and is_rain(field):
        levels = next(levels for hours, levels in _RAIN_LEVELS.items() if _hours_of(field) <= hours)
        norm = BoundaryNorm(levels, len(_RAIN_COLOURS), extend="both")
        return Scale(ListedColormap(_RAIN_COLOURS), norm, "both")
    if is_angle(field):
        return Scale(mpl.colormaps["hsv"], Normalize(0, 360))  # hsv is cyclic, and lacks the grey of missing values
    if units == "%":
        return Scale(mpl.colormaps["Blues" if "cloud" in name else "YlGnBu"], Normalize(0, 100))
    return Scale(mpl.colormaps["RdYlBu_r" if units in _TEMPERATURE_UNITS else "viridis"], Normalize(low, high), "both")


def with_levels(scale: Scale, levels: Sequence[float]) -> Scale:
    """The same colours, in bands between the user's levels."""
    bands = len(levels) + 1
    colours = scale.colours
    if bands > colours.N:
        colours = LinearSegmentedColormap.from_list("", colours(np.arange(colours.N)))
    shades = colours(np.linspace(0, 1, bands))
    shades[0] = scale.colours.get_under()
    return Scale(ListedColormap(shades), BoundaryNorm(levels, bands, extend="both"), "both")


def _hours_of(field: xr.DataArray) -> float:
    """The length of the interval that an amount has fallen in. A rate counts as that of one hour."""
    if field.attrs.get("units") == "mm h-1":
        return 1
    if "window" in field.attrs:
        return float(np.nan_to_num(field[field.attrs["window"]].values / np.timedelta64(1, "h")))
    return 24 if "date: sum" in field.attrs.get("cell_methods", "") else 1


def _is_spread(field: xr.DataArray) -> bool:
    return str(field.name).endswith(("_spread", "_std"))


def _value_range(values: NDArray[Any]) -> tuple[float, float]:
    present = values[np.isfinite(values)]
    if not present.size:
        return 0, 1
    low, high = np.percentile(present, _PERCENTILES).tolist()
    if low == high:  # nearly constant, so scale to the few values that differ
        low = float(present.min())
        high = float(max(present.max(), present.min() + 1))
    return low, high
