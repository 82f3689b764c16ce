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


class Scale(NamedTuple):
    colours: Any
    norm: Normalize
    extend: str = "neither"


def scale_for(name: str, units: str, values: NDArray[Any]) -> Scale:
    present = values[np.isfinite(values)]
    low, high = np.percentile(present, [0.2, 99.8]).tolist() if present.size else (0, 1)
    if low == high:  # nearly constant, so the few other values are the picture
        low, high = float(present.min()), float(max(present.max(), present.min() + 1))
    if "_prob_" in name:
        steps = np.array([0.01, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1]) * (100 if units == "%" else 1)
        colours = ListedColormap(mpl.colormaps["YlOrRd"](np.linspace(0.1, 1, 10))).with_extremes(under="white")
        return Scale(colours, BoundaryNorm(steps, 10), "min")
    if name.endswith(("_spread", "_std", "_member_count")):
        return Scale(mpl.colormaps["magma_r"], Normalize(0, max(high, 1e-30)), "max")
    if any(word in name for word in _RAIN_WORDS) and units in ("kg m-2", "mm", "mm h-1"):
        return Scale(
            ListedColormap(_RAIN_COLOURS), BoundaryNorm(_RAIN_STEPS, len(_RAIN_COLOURS), extend="both"), "both"
        )
    if any(word in name for word in _SIGNED_WORDS):
        reach = max(abs(low), abs(high))
        return Scale(mpl.colormaps["RdBu_r"], Normalize(-reach, reach), "both")
    if units == "%":
        return Scale(mpl.colormaps["Blues" if "cloud" in name else "YlGnBu"], Normalize(0, 100))
    return Scale(mpl.colormaps["RdYlBu_r" if units == "K" else "viridis"], Normalize(low, high), "both")
