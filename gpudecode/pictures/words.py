"""The words on a picture: its title, its caption, units, times and places."""

import re
import warnings
from contextlib import suppress
from functools import cache
from typing import Any

import xarray as xr
from matplotlib.figure import Figure
from matplotlib.font_manager import findSystemFonts, fontManager, get_font

from gpudecode.errors import printable, printable_lines
from gpudecode.grib.labels import duration_label
from gpudecode.zones import in_zone

_OWN_FONT = "DejaVu Sans"
_FONT_OF_BOXES = "Last Resort"  # Matplotlib ships this font, which draws every letter as a box
_JAPANESE_FONT = re.compile("JP|IPA|Takao|Hiragino|Meiryo")
_SYMBOLS = {
    "1": "",
    "degC": "°C",
    "degF": "°F",
    "m s-1": "m/s",
    "km h-1": "km/h",
    "mm h-1": "mm/h",
    "W m-2": "W/m²",
    "ug m-3": "µg/m³",
}


def save(figure: Figure, path: str, ending: str) -> bool:
    """Write a picture. Returns whether some font had every letter."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", "Glyph .* missing")
        figure.savefig(path, format=ending.removeprefix("."))
    return not any("Glyph" in str(warning.message) for warning in caught)


def add_caption(figure: Figure, caption: str) -> None:
    text = printable_lines(caption.split("\n"))
    figure.supxlabel(text, fontsize=8, color="0.35", family=font_families(text), parse_math=False)


def font_families(text: str) -> list[str]:
    """Matplotlib's own font, then installed fonts for the letters of `text` that it lacks, Japanese fonts first."""
    families = [_OWN_FONT]
    missing = _letters_not_in(fontManager.findfont(_OWN_FONT), set(filter(str.isprintable, text)))
    if not missing:
        return families
    _add_new_fonts()
    installed = (font for font in fontManager.ttflist if not font.name.startswith(_FONT_OF_BOXES))
    for font in sorted(installed, key=lambda font: (not _JAPANESE_FONT.search(font.name), font.name)):
        if not missing:
            break
        still_missing = _letters_not_in(font.fname, missing)
        if still_missing != missing:
            families.append(font.name)
        missing = still_missing
    return families


@cache
def _add_new_fonts() -> None:
    """Tell Matplotlib of the fonts that were installed after its first use, since it never looks again."""
    known = {font.fname for font in fontManager.ttflist}
    for path in sorted(set(findSystemFonts()) - known):
        with suppress(OSError, RuntimeError, ValueError):  # Matplotlib cannot use every font
            fontManager.addfont(path)


def _letters_not_in(path: str, letters: set[str]) -> set[str]:
    try:
        font = get_font(path)
    except (OSError, RuntimeError):  # the font has been removed or damaged since Matplotlib listed it
        return letters
    return {letter for letter in letters if not font.get_char_index(ord(letter))}


def subject_of(field: xr.DataArray) -> str:
    """The name of a field, with its level and its member if it has one of each."""
    words = [str(field.name)]
    title = str(field.attrs.get("long_name", ""))
    if words[0].startswith("param_") and title and "param" not in title:
        words = [f"{title} ({field.name})"]
    if field.attrs.get("production_status") == "test":
        words[0] = f"TEST PRODUCT: {words[0]}"
    if field.attrs.get("standard_name") in ("x_wind", "y_wind"):
        words.append("along the grid")
    if "level" in field.coords:
        units = field["level"].attrs.get("units", "1")
        level = float(field["level"])
        words.append(f"level {level:g}" if units == "1" else f"{level:g} {units}")
    if "member" in field.coords and "member" not in field.dims:
        words.append(member_label(int(field["member"])))
    return ", ".join(words)


def joined_origin(field: xr.DataArray) -> str:
    """Where the values of --daily or --prefer come from, which have no one run."""
    days = f", by calendar day in {field.attrs['timezone']}" if "date" in field.coords else ""
    return f"the newest forecast of {field.attrs.get('model', '').replace(',', ', then ') or 'the sources'}{days}"


def is_share(field: xr.DataArray) -> bool:
    """Whether a variable was made by --probability."""
    return str(field.attrs.get("long_name")).startswith("share of members")


def units_label(field: xr.DataArray) -> str:
    units = str(field.attrs.get("units", ""))
    if is_share(field):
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
