"""Maps of one field, or of all members side by side."""

import math
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter, MaxNLocator

from gpudecode.arithmetic import ceil_div
from gpudecode.errors import printable_lines
from gpudecode.pictures import words
from gpudecode.pictures.coastlines import Line, coastlines_for
from gpudecode.pictures.colours import Scale, Swatch, category_swatches, scale_for, sentinel_swatches

_MAX_PIXELS = 1500  # along a side; a finer grid is thinned
_NO_VALUE = "#d9d9d9"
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


def draw(field: xr.DataArray, caption: str, timezone: str = "") -> Figure:
    """Draw a map of a field, or one for each member.

    `field` has the dimensions of its grid, and perhaps `member` before them.
    """
    grid = [name for name in field.dims if name != "member"]
    strides = {name: ceil_div(field.sizes[name], _MAX_PIXELS) for name in grid} if len(grid) == 2 else {}
    field = field.isel({name: slice(None, None, stride) for name, stride in strides.items()})
    thinning = math.prod(strides.values())
    if thinning > 1:
        caption += f"\n1 point in {thinning} is drawn; --bbox shows a part in full detail"
    field = field.load()
    categories = category_swatches(field)
    swatches = categories or sentinel_swatches(field)
    amounts = field.values[~np.isin(field.values, [swatch.value for swatch in swatches])]
    scale = scale_for(field, amounts)
    coasts = coastlines_for(field)

    panels = list(field.sortby("member")) if "member" in field.dims else [field]
    columns, panel_width = _columns_and_width(len(panels))
    rows = ceil_div(len(panels), columns)
    width = columns * panel_width + (0 if categories else _COLOUR_BAR_WIDTH) + (_LEGEND_WIDTH if swatches else 0)
    height = rows * panel_width * _aspect(field) + _TITLES_HEIGHT
    figure = Figure((width, height), dpi=110, layout="compressed")
    axes = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False).ravel()
    for panel, plot in zip(panels, axes, strict=False):
        image = _paint(plot, panel, scale, swatches)
        _label(plot, panel, coasts, small=len(panels) > 1)
        if "member" in field.dims:
            absent = " (absent)" if panel.isnull().all() else ""
            plot.set_title(words.member_label(int(panel["member"])) + absent, fontsize=9, pad=2)
    for plot in axes[len(panels) :]:
        plot.set_visible(False)

    if not categories:
        bar = figure.colorbar(image, ax=axes.tolist(), extend=scale.extend, aspect=30, format="%g")
        bar.set_label(words.units_label(field), parse_math=False)
    if swatches:
        _add_legend(figure, swatches, has_gaps=bool(field.isnull().any()))
    figure.suptitle(_title(field, timezone), parse_math=False)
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


def _paint(plot: Any, field: xr.DataArray, scale: Scale, swatches: list[Swatch]) -> Any:
    """Colour one panel, and return the image from which a colour bar can be made."""
    plot.set_facecolor(_NO_VALUE)
    numbers = np.full(field.shape, np.nan, np.float32)
    for number, swatch in enumerate(swatches):
        numbers[field.values == swatch.value] = number
    if swatches:
        colours = ListedColormap([swatch.colour for swatch in swatches])
        _paint_values(plot, field, numbers, Scale(colours, Normalize(-0.5, len(swatches) - 0.5)))
    return _paint_values(plot, field, np.where(np.isnan(numbers), field.values, np.nan), scale)


def _paint_values(plot: Any, field: xr.DataArray, values: Any, scale: Scale) -> Any:
    style = {"cmap": scale.colours, "norm": scale.norm}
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
        plot.set(xlim=plot.get_xlim(), ylim=plot.get_ylim())  # the coasts must not widen the axes
        width = 0.3 if small else 0.6
        plot.plot(x / unit, y / unit, color="white", alpha=0.5, linewidth=3 * width)  # a halo, for dark colours
        plot.plot(x / unit, y / unit, color="0.1", linewidth=width)
    if "x" in field.dims:
        _label_projected(plot, field, unit, small=small)
        return
    middle = float(field["latitude"].mean())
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


def _aspect(field: xr.DataArray) -> float:
    """A panel's height over its width, kept within what looks well on a page."""
    if "x" in field.dims:
        height = np.ptp(field["y"].values)
        width = np.ptp(field["x"].values)
    else:
        height = np.ptp(field["latitude"].values)
        width = np.ptp(field["longitude"].values)
        width *= math.cos(math.radians(float(field["latitude"].mean())))
    return float(np.clip(height / width, 0.3, 1.4)) if width else 1.0


def _title(field: xr.DataArray, timezone: str) -> str:
    window = field.attrs.get("window")
    valid = f"valid {words.time_label(field['valid_time'].values, timezone)}"
    if "date" in field.coords:
        valid = str(field["date"].values.astype("datetime64[D]"))
    if window and not np.isnat(field[window].values):
        valid += f", over the {words.length_label(field[window].values)} before"
    if "init_time" not in field.coords:
        return printable_lines([words.subject_of(field), valid, words.joined_origin(field)])
    start = words.time_label(field["init_time"].values, timezone)
    run = f"run {start} + {words.length_label(field['lead_time'].values)}"
    return printable_lines([words.subject_of(field), valid, run])
