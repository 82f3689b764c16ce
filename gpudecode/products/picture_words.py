"""The words on a picture: its title, its caption, units, times and places."""

import re
import warnings
from pathlib import Path
from typing import Any

import xarray as xr
from matplotlib.figure import Figure
from matplotlib.font_manager import fontManager

from gpudecode.errors import printable, printable_lines
from gpudecode.grib.labels import duration_label
from gpudecode.zones import in_zone

_JAPANESE_FONT = re.compile("CJK|JP|IPA|Takao|Hiragino|Meiryo")
_SYMBOLS = {"1": "", "degC": "°C", "degF": "°F", "m s-1": "m/s", "km h-1": "km/h", "mm h-1": "mm/h", "W m-2": "W/m²"}


def save(figure: Figure, path: Path) -> bool:
    """Write a picture. Returns whether some font had every letter."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", "Glyph .* missing")
        figure.savefig(path)
    return not any("Glyph" in str(warning.message) for warning in caught)


def add_caption(figure: Figure, caption: str) -> None:
    text = printable_lines(caption.split("\n"))
    figure.supxlabel(text, fontsize=8, color="0.35", family=font_families(), parse_math=False)


def font_families() -> list[str]:
    """Matplotlib's own font, then any that is installed for Japanese."""
    japanese = {font.name for font in fontManager.ttflist if _JAPANESE_FONT.search(font.name)}
    return ["DejaVu Sans", *sorted(japanese)]


def subject_of(field: xr.DataArray) -> str:
    """The name of a field, with its level and its member if it has one of each."""
    words = [str(field.name)]
    if field.attrs.get("standard_name") in ("x_wind", "y_wind"):
        words.append("along the grid")
    if "level" in field.coords:
        units = field["level"].attrs.get("units", "1")
        level = float(field["level"])
        words.append(f"level {level:g}" if units == "1" else f"{level:g} {units}")
    if "member" in field.coords and "member" not in field.dims:
        words.append(member_label(int(field["member"])))
    return ", ".join(words)


def units_label(field: xr.DataArray) -> str:
    units = str(field.attrs.get("units", ""))
    if str(field.attrs.get("long_name")).startswith("share of members"):
        return "share of members"
    return _SYMBOLS.get(units, printable(units))


def time_label(time: Any, timezone: str) -> str:
    return f"{in_zone(time.astype('datetime64[s]').item(), timezone):%Y-%m-%d %H:%M %Z}"


def length_label(length: Any) -> str:
    return duration_label(length.astype("timedelta64[s]").item())


def member_label(number: int) -> str:
    return f"member {number:+d}" if number else "control"


def north_label(degrees: float) -> str:
    if degrees == 0:
        return "0°"
    hemisphere = "N" if degrees > 0 else "S"
    return f"{abs(degrees):g}°{hemisphere}"


def east_label(degrees: float) -> str:
    degrees = (degrees + 180) % 360 - 180
    if degrees in (0, -180):
        return f"{abs(degrees):g}°"
    hemisphere = "E" if degrees > 0 else "W"
    return f"{abs(degrees):g}°{hemisphere}"
