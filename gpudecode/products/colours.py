"""A colour scale that suits a quantity."""

from typing import Any, NamedTuple

import matplotlib as mpl
import numpy as np
from matplotlib.colors import BoundaryNorm, ListedColormap, Normalize
from numpy.typing import NDArray

# The steps of JMA's rain maps, in mm or mm/h.
_RAIN_STEPS = (0.1, 1, 5, 10, 20, 30, 50, 80)
_RAIN_COLOURS = ("#ffffff", "#dcebfa", "#a0d2ff", "#218cff", "#0041ff", "#faf500", "#ff9900", "#ff2800", "#b40068")
_RAIN_WORDS = ("precipitation", "rain", "snow", "graupel")
_SIGNED_WORDS = ("wind_u", "wind_v", "wind_w", "omega", "vorticity", "divergence", "anomaly")
_RAIN_UNITS = ("kg m-2", "mm", "mm h-1")
_PROBABILITY_STEPS = (0.01, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1)
_PERCENTILES = (0.2, 99.8)  # the ends of a scale, so that a few outliers do not flatten the picture
_TINY = 1e-30  # keeps a scale from having no length


class Scale(NamedTuple):
    """How values become colours, and at which ends the colour bar shows that values go beyond it."""

    colours: Any
    norm: Normalize
    extend: str = "neither"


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
    if units == "%":
        return Scale(mpl.colormaps["Blues" if "cloud" in name else "YlGnBu"], Normalize(0, 100))
    return Scale(mpl.colormaps["RdYlBu_r" if units == "K" else "viridis"], Normalize(low, high), "both")


def _value_range(values: NDArray[Any]) -> tuple[float, float]:
    present = values[np.isfinite(values)]
    if not present.size:
        return 0, 1
    low, high = np.percentile(present, _PERCENTILES).tolist()
    if low == high:  # nearly constant, so the few other values are the picture
        low = float(present.min())
        high = float(max(present.max(), present.min() + 1))
    return low, high
