"""Maps of one field, or of all members side by side."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.path import Path
from matplotlib.ticker import FuncFormatter, MaxNLocator, PercentFormatter

from gpudecode.arithmetic import ceil_div
from gpudecode.grib.geometry import Floats
from gpudecode.pictures import words
from gpudecode.pictures.coastlines import Line, coastlines_for
from gpudecode.pictures.colours import Scale, Swatch, category_swatches, scale_for, sentinel_swatches, with_levels
from gpudecode.pictures.overlays import Overlay, draw_overlay, extent_of, label_areas, paint_areas, paths_of
from gpudecode.sites.areas import Areas

_MAX_PIXELS = 1500  # along a side; a finer grid is thinned
_NO_VALUE = "#d9d9d9"
_BESIDE_AREAS = "#f4f1ea"
_METRES_A_KM = 1000
_SEAM_DEGREES = 170  # meridians further from the middle are left out, or contours would crowd where longitude jumps

# Inches
_COLOUR_BAR_WIDTH = 1.6
_LEGEND_WIDTH = 2.6
_TITLES_HEIGHT = 1.3
_SINGLE_PANEL_WIDTH = 6.5
_PAIRED_PANEL_WIDTH = 5
_ROW_WIDTH = 14
_MIN_PANEL_WIDTH = 1.4


class Additions(NamedTuple):
    """What a map has beside its field."""

    areas: Areas | None = None  # of a field along `area`
    overlays: Sequence[Overlay] = ()
    levels: Sequence[float] = ()  # between the colours, if the user has chosen them


_NOTHING = Additions()


def thinned(field: xr.DataArray) -> xr.DataArray:
    """As much of a field as a map has pixels for."""
    grid = [name for name in field.dims if name != "member"]
    strides = {name: ceil_div(field.sizes[name], _MAX_PIXELS) for name in grid} if len(grid) == 2 else {}
    return field.isel({name: slice(None, None, stride) for name, stride in strides.items()})


def draw(field: xr.DataArray, caption: str, timezone: str = "", additions: Additions = _NOTHING) -> Figure:
    """Draw a map of a field, or one for each member.

    `field` has the dimensions of its grid or `area`, and perhaps `member` before them.
    """
    points, field = field.size, thinned(field)
    thinning = round(points / field.size)
    if thinning > 1:
        caption += f"\n1 point in {thinning} is drawn; --bbox shows a part in full detail"
    field = field.load()
    categories = category_swatches(field)
    swatches = categories or sentinel_swatches(field)
    amounts = field.values[~np.isin(field.values, [swatch.value for swatch in swatches])]
    scale = scale_for(field, amounts)
    if additions.levels:
        scale = with_levels(scale, additions.levels)
    paths = paths_of(additions.areas, field) if additions.areas and "area" in field.dims else []
    longitudes, latitudes = extent_of(paths) if paths else _positions_of(field)
    coasts = coastlines_for(field, latitudes)

    panels = list(field.sortby("member")) if "member" in field.dims else [field]
    columns, panel_width = _columns_and_width(len(panels))
    rows = ceil_div(len(panels), columns)
    width = columns * panel_width + (0 if categories else _COLOUR_BAR_WIDTH) + (_LEGEND_WIDTH if swatches else 0)
    height = rows * panel_width * _aspect(field, longitudes, latitudes) + _TITLES_HEIGHT
    figure = Figure((width, height), dpi=110, layout="compressed")
    axes = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False).ravel()
    for panel, plot in zip(panels, axes, strict=False):
        image = _paint(plot, panel, paths, scale, swatches)
        plot.set(xlim=plot.get_xlim(), ylim=plot.get_ylim())  # the lines must not widen the axes
        _label(plot, panel, coasts, small=len(panels) > 1)
        for overlay in additions.overlays:
            draw_overlay(plot, panel, overlay, _unit_of(field), small=len(panels) > 1)
        if paths and len(panels) == 1 and not categories:
            label_areas(plot, panel)
        if "member" in field.dims:
            absent = " (absent)" if panel.isnull().all() else ""
            plot.set_title(words.member_label(int(panel["member"])) + absent, fontsize=9, pad=2)
    for plot in axes[len(panels) :]:
        plot.set_visible(False)

    if not categories:
        numbers = PercentFormatter(1, decimals=0) if words.is_share(field) else "%g"
        bar = figure.colorbar(image, ax=axes.tolist(), extend=scale.extend, aspect=30, format=numbers)
        bar.set_label(words.units_label(field), parse_math=False)
    if swatches:
        _add_legend(figure, swatches, has_gaps=bool(field.isnull().any()))
    words.add_title(figure, [words.subject_of(field), _time_of(field, timezone), words.origin_of(field, timezone)])
    words.add_caption(figure, caption)
    return figure


def _columns_and_width(panels: int) -> tuple[int, float]:
    """How many panels stand side by side, and the width of each in inches."""
    if panels == 1:
        return 1, _SINGLE_PANEL_WIDTH
    if panels == 2:
        return 2, _PAIRED_PANEL_WIDTH
    columns = math.ceil(math.sqrt(2 * panels))  # about twice as many columns as rows
    return columns, max(_ROW_WIDTH / columns, _MIN_PANEL_WIDTH)


def _paint(plot: Any, field: xr.DataArray, paths: list[Path], scale: Scale, swatches: list[Swatch]) -> Any:
    """Colour one panel, and return the image from which a colour bar can be made."""
    plot.set_facecolor(_BESIDE_AREAS if paths else _NO_VALUE)
    if paths:
        paint_areas(plot, paths, np.zeros(field.shape), {"cmap": ListedColormap([_NO_VALUE])})
    numbers = np.full(field.shape, np.nan, np.float32)
    for number, swatch in enumerate(swatches):
        numbers[field.values == swatch.value] = number
    if swatches:
        colours = ListedColormap([swatch.colour for swatch in swatches])
        _paint_values(plot, field, paths, numbers, Scale(colours, Normalize(-0.5, len(swatches) - 0.5)))
    return _paint_values(plot, field, paths, np.where(np.isnan(numbers), field.values, np.nan), scale)


def _paint_values(plot: Any, field: xr.DataArray, paths: list[Path], values: Any, scale: Scale) -> Any:
    style = {"cmap": scale.colours, "norm": scale.norm}
    if paths:
        return paint_areas(plot, paths, values, style)
    if field.ndim == 1:
        # The points of a reduced grid stand for more longitude towards the poles.
        size_at_equator = np.clip(2.5e5 / field.size, 1, 60)
        cosine = np.cos(np.radians(field["latitude"].values))
        size = size_at_equator / np.maximum(cosine, 0.2) ** 2
        return plot.scatter(field["longitude"], field["latitude"], size, values, linewidths=0, **style)
    y, x = (field[name] / _unit_of(field) for name in field.dims)
    return plot.pcolormesh(x, y, values, shading="nearest", rasterized=True, **style)


def _unit_of(field: xr.DataArray) -> int:
    """The number of grid units in one unit of the picture's axes: 1000 where metres are shown as km."""
    return _METRES_A_KM if "x" in field.dims and field["x"].attrs.get("units") == "m" else 1


def _add_legend(figure: Figure, swatches: list[Swatch], *, has_gaps: bool) -> None:
    colours = {swatch.label: swatch.colour for swatch in swatches} | ({"no value": _NO_VALUE} if has_gaps else {})
    patches = [Patch(facecolor=colour, edgecolor="0.4", label=label) for label, colour in colours.items()]
    figure.legend(handles=patches, loc="outside right center", fontsize=9, frameon=False)


def _label(plot: Any, field: xr.DataArray, coasts: Line | None, *, small: bool) -> None:
    """Add coasts, parallels and meridians to a panel."""
    unit = _unit_of(field)
    plot.tick_params(labelsize=7 if small else 9)
    if coasts:
        x, y = coasts
        width = 0.3 if small else 0.6
        plot.plot(x / unit, y / unit, color="white", alpha=0.5, linewidth=3 * width)  # a halo, for dark colours
        plot.plot(x / unit, y / unit, color="0.1", linewidth=width)
    if "x" in field.dims:
        _label_projected(plot, field, unit, small=small)
        return
    middle = float(np.clip(plot.get_ylim(), -90, 90).mean())
    plot.set_aspect(1 / max(math.cos(math.radians(middle)), 0.3))
    plot.xaxis.set_major_formatter(FuncFormatter(lambda degrees, _: words.east_label(degrees)))
    plot.yaxis.set_major_formatter(FuncFormatter(lambda degrees, _: words.north_label(degrees)))
    south, north = plot.get_ylim()
    plot.set_ylim(max(south, -90), min(north, 90))
    is_global = np.ptp(plot.get_xlim()) > 180  # on a global map, steps of 50 degrees would give 160W and 10W
    for axis in (plot.xaxis, plot.yaxis):
        axis.set_major_locator(
            MaxNLocator(3 if small else "auto", steps=[3, 6, 9] if is_global else [1, 2, 3, 5, 6, 10])
        )
    plot.grid(color="0.4", linewidth=0.3)
    plot.set_axisbelow("area" in field.dims)  # where a parallel would look like a border


def _label_projected(plot: Any, field: xr.DataArray, unit: int, *, small: bool) -> None:
    """Label the grid's own axes, and draw parallels and meridians over them."""
    plot.set_aspect(1)
    kind = "km" if unit == _METRES_A_KM else field["x"].attrs.get("units", "index")
    if not small:
        plot.set(xlabel=f"x ({kind})", ylabel=f"y ({kind})")
    if "latitude" not in field.coords or min(field.shape) < 2:
        return
    longitude = field["longitude"].values
    rows, columns = longitude.shape
    on_earth = longitude[~np.isnan(longitude)]  # a satellite's picture shows space too
    if on_earth.size == 0:
        return
    middle = longitude[rows // 2, columns // 2]
    if np.isnan(middle):
        middle = on_earth[on_earth.size // 2]
    turned = (longitude - middle + 180) % 360 - 180
    meridians = np.ma.masked_where(abs(turned) > _SEAM_DEGREES, turned + middle)
    for degrees, label in ((field["latitude"].values, words.north_label), (meridians, words.east_label)):
        lines = plot.contour(
            field["x"] / unit, field["y"] / unit, degrees, 6, colors="0.3", linewidths=0.4, linestyles="solid"
        )
        if not small:
            for text in plot.clabel(lines, fmt=label, fontsize=8):
                text.set_bbox({"facecolor": "white", "alpha": 0.6, "linewidth": 0, "pad": 1})  # for dark colours


def _positions_of(field: xr.DataArray) -> tuple[Floats, Floats]:
    """The longitudes and the latitudes that a field has; NaN if it has none."""
    unknown = np.array([np.nan])
    return (field["longitude"].values, field["latitude"].values) if "latitude" in field.coords else (unknown, unknown)


def _aspect(field: xr.DataArray, longitudes: Floats, latitudes: Floats) -> float:
    """A panel's height over its width, kept within what looks well on a page."""
    if "x" in field.dims:
        height = np.ptp(field["y"].values)
        width = np.ptp(field["x"].values)
    else:
        height = np.ptp(latitudes)
        width = np.ptp(longitudes) * math.cos(math.radians(latitudes.mean()))
    return float(np.clip(height / width, 0.3, 1.4)) if width else 1.0


def _time_of(field: xr.DataArray, timezone: str) -> str:
    if "date" in field.coords:
        return str(field["date"].values.astype("datetime64[D]"))
    end = field["valid_time"].values
    length = field[field.attrs["window"]].values if "window" in field.attrs else np.timedelta64(0, "s")
    if not length > np.timedelta64(0, "s"):
        return f"valid {words.time_label(end, timezone)}"
    return f"{words.time_label(end - length, timezone).rpartition(' ')[0]} to {words.time_label(end, timezone)}"
