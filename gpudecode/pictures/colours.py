"""A colour scale that suits a quantity, and the values that have colours of their own: categories and sentinels."""

from itertools import cycle
from typing import Any, NamedTuple

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.colors import BoundaryNorm, ListedColormap, Normalize
from numpy.typing import NDArray

from gpudecode.grib.parameters import MRMS

# The steps of JMA's rain maps, in mm or mm/h.
_RAIN_STEPS = (0.1, 1, 5, 10, 20, 30, 50, 80)
_RAIN_COLOURS = ("#ffffff", "#dcebfa", "#a0d2ff", "#218cff", "#0041ff", "#faf500", "#ff9900", "#ff2800", "#b40068")
_RAIN_WORDS = ("precipitation", "rain", "snow", "graupel")
_SIGNED_WORDS = ("wind_u", "wind_v", "wind_w", "omega", "vorticity", "divergence", "anomaly")
_RAIN_UNITS = ("kg m-2", "mm", "mm h-1")
_PROBABILITY_STEPS = (0.01, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1)
_PERCENTILES = (0.2, 99.8)  # the ends of a scale, so that a few outliers do not flatten the picture
_TINY = 1e-30  # prevents a scale of zero length
_TEMPERATURE_UNITS = ("K", "degC", "degF")

# MRMS writes these codes where other producers use a bitmap.
_MRMS_SENTINELS = {-999: "no coverage", -99: "missing", -3: "no coverage", -1: "missing"}
_COMMON_SENTINELS = (-9999, -999, 9999)
_SENTINEL_COLOURS = {"no coverage": "#b3b3b3", "missing": "#f0f0f0"}
# The categories with a fixed colour. Other categories cycle through _CATEGORY_COLOURS.
_COLOURS_OF_WORDS = _SENTINEL_COLOURS | {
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
    "sea": "#dcebfa",
    "not assessed": "#b3b3b3",
}
_CATEGORY_COLOURS = ("#2ca02c", "#ff7f0e", "#d62728", "#1f77b4", "#9467bd", "#e377c2", "#8c564b", "#bcbd22", "#17becf")
_MOST_CATEGORIES = 32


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


def categories_of(field: xr.DataArray) -> dict[float, str]:
    """The words for the values of a variable whose values are codes."""
    values = np.atleast_1d(field.attrs.get("flag_values", [])).tolist()
    meanings = field.attrs.get("flag_meanings", "").split()
    return {value: meaning.replace("_", " ") for value, meaning in zip(values, meanings, strict=False)}


def category_swatches(field: xr.DataArray) -> list[Swatch]:
    """A swatch for each category, and for each other value that occurs. Empty if interpolation blended the codes."""
    categories = categories_of(field)
    others = np.setdiff1d(field.values[~np.isnan(field.values)], list(categories)).tolist() if categories else []
    if len(others) > _MOST_CATEGORIES or not all(value.is_integer() for value in others):
        return []
    colours = cycle(_CATEGORY_COLOURS)
    return [
        Swatch(value, f"{value:g}: {word}", _COLOURS_OF_WORDS.get(word) or next(colours))
        for value, word in (categories | dict.fromkeys(others, "unknown code")).items()
    ]


def sentinel_swatches(field: xr.DataArray) -> list[Swatch]:
    """Swatches for the codes that mean no measurement. A code counts only if it lies well beyond all other values."""
    is_mrms = field.attrs.get("grib_centre") == MRMS
    candidates = _MRMS_SENTINELS if is_mrms else dict.fromkeys(_COMMON_SENTINELS, "missing")
    values = field.values
    others = values[~np.isnan(values) & ~np.isin(values, list(candidates))]
    low = others.min(initial=np.inf)
    high = others.max(initial=-np.inf)
    margin = 0 if is_mrms or not others.size else high - low
    return [
        Swatch(value, f"{value}: {word}", _SENTINEL_COLOURS[word])
        for value, word in candidates.items()
        if not low - margin <= value <= high + margin and (values == value).any()
    ]


def scale_for(name: str, units: str, values: NDArray[Any]) -> Scale:
    """Choose a scale by the variable's name and units, and fit it to the values."""
    low, high = _value_range(values)
    if "_prob_" in name:
        certain = 100 if units == "%" else 1
        steps = np.array(_PROBABILITY_STEPS) * certain
        bands = len(steps) - 1
        shades = mpl.colormaps["YlOrRd"](np.linspace(0.1, 1, bands))
        colours = ListedColormap(shades).with_extremes(under="white")
        return Scale(colours, BoundaryNorm(steps, bands), "min")
    if name.endswith(("_spread", "_std", "_member_count")):
        return Scale(mpl.colormaps["magma_r"], Normalize(0, max(high, _TINY)), "max")
    if any(word in name for word in _RAIN_WORDS) and units in _RAIN_UNITS:
        norm = BoundaryNorm(_RAIN_STEPS, len(_RAIN_COLOURS), extend="both")
        return Scale(ListedColormap(_RAIN_COLOURS), norm, "both")
    if any(word in name for word in _SIGNED_WORDS):
        reach = max(abs(low), abs(high))
        return Scale(mpl.colormaps["RdBu_r"], Normalize(-reach, reach), "both")
    if units == "degree" and "direction" in name:
        return Scale(mpl.colormaps["hsv"], Normalize(0, 360))  # hsv is cyclic, and lacks the grey of missing values
    if units == "%":
        return Scale(mpl.colormaps["Blues" if "cloud" in name else "YlGnBu"], Normalize(0, 100))
    return Scale(mpl.colormaps["RdYlBu_r" if units in _TEMPERATURE_UNITS else "viridis"], Normalize(low, high), "both")


def _value_range(values: NDArray[Any]) -> tuple[float, float]:
    present = values[np.isfinite(values)]
    if not present.size:
        return 0, 1
    low, high = np.percentile(present, _PERCENTILES).tolist()
    if low == high:  # nearly constant, so scale to the few values that differ
        low = float(present.min())
        high = float(max(present.max(), present.min() + 1))
    return low, high
