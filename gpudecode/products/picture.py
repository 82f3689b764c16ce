"""Maps of one field, or of all members side by side."""

import math
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.font_manager import fontManager
from matplotlib.ticker import FuncFormatter, MaxNLocator

from gpudecode.arithmetic import ceil_div
from gpudecode.errors import printable, printable_lines
from gpudecode.grib.labels import duration_label
from gpudecode.products.colours import Scale, scale_for

_MAX_PIXELS = 1500  # along a side; a finer grid is thinned
_NO_VALUE = "#d9d9d9"
_JAPANESE_FONT = re.compile("CJK|JP|IPA|Takao|Hiragino|Meiryo")
_METRES_A_KM = 1000
_SEAM_DEGREES = 170  # meridians further from the middle are left out, or contours would crowd where longitude jumps

# Inches
_COLOUR_BAR_WIDTH = 1.6
_TITLES_HEIGHT = 1.3
_SINGLE_PANEL_WIDTH = 6.5
_PAIRED_PANEL_WIDTH = 5
_ROW_WIDTH = 14
_MIN_PANEL_WIDTH = 1.4


def draw(field: xr.DataArray, caption: str) -> Figure:
    """Draw a map of a field, or one for each member.

    `field` has the dimensions of its grid, and perhaps `member` before them.
    """
    grid = [name for name in field.dims if name != "member"]
    if len(grid) == 2:
        field = field.isel({name: slice(None, None, ceil_div(field.sizes[name], _MAX_PIXELS)) for name in grid})
    field = field.load()
    panels = list(field.sortby("member")) if "member" in field.dims else [field]
    columns, panel_width = _columns_and_width(len(panels))
    rows = ceil_div(len(panels), columns)
    width = columns * panel_width + _COLOUR_BAR_WIDTH
    height = rows * panel_width * _aspect(field) + _TITLES_HEIGHT
    figure = Figure((width, height), dpi=110, layout="compressed")
    axes = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False).ravel()
    units = str(field.attrs.get("units", ""))
    scale = scale_for(str(field.name), units, field.values)
    for panel, plot in zip(panels, axes, strict=False):
        image = _map(plot, panel, scale, small=len(panels) > 1)
        if "member" in field.dims:
            absent = " (absent)" if panel.isnull().all() else ""
            plot.set_title(_member(int(panel["member"])) + absent, fontsize=9, pad=2)
    for plot in axes[len(panels) :]:
        plot.set_visible(False)
    bar = figure.colorbar(image, ax=axes.tolist(), extend=scale.extend, aspect=30, format="%g")
    bar.set_label("" if units == "1" else printable(units), parse_math=False)
    figure.suptitle(_title(field), parse_math=False)
    caption = printable_lines(caption.split("\n"))
    figure.supxlabel(caption, fontsize=8, color="0.35", family=_families(), parse_math=False)
    return figure


def save(figure: Figure, path: Path) -> None:
    with warnings.catch_warnings():  # a caption in a script that no font has shows as boxes, which says enough
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(path)


def _columns_and_width(panels: int) -> tuple[int, float]:
    """How many panels stand side by side, and the width of each in inches."""
    if panels == 1:
        return 1, _SINGLE_PANEL_WIDTH
    if panels == 2:
        return 2, _PAIRED_PANEL_WIDTH
    columns = math.ceil(math.sqrt(2 * panels))  # about twice as many columns as rows
    return columns, max(_ROW_WIDTH / columns, _MIN_PANEL_WIDTH)


def _families() -> list[str]:
    """Matplotlib's own font, then any that is installed for Japanese."""
    japanese = {font.name for font in fontManager.ttflist if _JAPANESE_FONT.search(font.name)}
    return ["DejaVu Sans", *sorted(japanese)]


def _map(plot: Any, field: xr.DataArray, scale: Scale, *, small: bool) -> Any:
    """Draw one panel, and return the image from which a colour bar can be made."""
    style = {"cmap": scale.colours, "norm": scale.norm}
    plot.set_facecolor(_NO_VALUE)
    plot.tick_params(labelsize=7 if small else 9)
    if field.ndim == 1:
        # The points of a reduced grid stand for more longitude towards the poles.
        size_at_equator = np.clip(2.5e5 / field.size, 1, 60)
        cosine = np.cos(np.radians(field["latitude"].values))
        size = size_at_equator / np.maximum(cosine, 0.2) ** 2
        image = plot.scatter(field["longitude"], field["latitude"], size, field.values, linewidths=0, **style)
    else:
        y, x = (field[name] for name in field.dims)
        unit = _METRES_A_KM if x.attrs.get("units") == "m" else 1
        image = plot.pcolormesh(x / unit, y / unit, field.values, shading="nearest", rasterized=True, **style)
        if x.name == "x":
            _label_projected(plot, field, unit, small=small)
            return image
    middle = float(field["latitude"].mean())
    plot.set_aspect(1 / max(math.cos(math.radians(middle)), 0.3))
    plot.xaxis.set_major_formatter(FuncFormatter(lambda degrees, _: _east(degrees)))
    plot.yaxis.set_major_formatter(FuncFormatter(lambda degrees, _: _north(degrees)))
    for axis in (plot.xaxis, plot.yaxis):
        axis.set_major_locator(MaxNLocator(3 if small else "auto", steps=[1, 2, 3, 5, 6, 10]))
    plot.grid(color="0.4", linewidth=0.3)
    return image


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
    for degrees, label in ((field["latitude"].values, _north), (meridians, _east)):
        lines = plot.contour(
            field["x"] / unit, field["y"] / unit, degrees, 6, colors="0.3", linewidths=0.4, linestyles="solid"
        )
        if not small:
            plot.clabel(lines, fmt=label, fontsize=8)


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


def _title(field: xr.DataArray) -> str:
    def duration(name: str) -> str:
        return duration_label(field[name].values.astype("timedelta64[s]").item())

    def time(name: str) -> str:
        return str(np.datetime_as_string(field[name].values, "m")).replace("T", " ")

    what = [str(field.name)]
    if "level" in field.coords:
        units = field["level"].attrs.get("units", "1")
        level = float(field["level"])
        what.append(f"level {level:g}" if units == "1" else f"{level:g} {units}")
    if "member" in field.coords and "member" not in field.dims:
        what.append(_member(int(field["member"])))
    window = field.attrs.get("window")
    valid = f"valid {time('valid_time')} UTC"
    if window and not np.isnat(field[window].values):
        valid += f", over the {duration(window)} before"
    run = f"run {time('init_time')} UTC + {duration('lead_time')}"
    return printable_lines([", ".join(what), valid, run])


def _member(number: int) -> str:
    return f"member {number:+d}" if number else "control"


def _north(degrees: float) -> str:
    if degrees == 0:
        return "0°"
    hemisphere = "N" if degrees > 0 else "S"
    return f"{abs(degrees):g}°{hemisphere}"


def _east(degrees: float) -> str:
    degrees = (degrees + 180) % 360 - 180
    if degrees in (0, -180):
        return f"{abs(degrees):g}°"
    hemisphere = "E" if degrees > 0 else "W"
    return f"{abs(degrees):g}°{hemisphere}"
