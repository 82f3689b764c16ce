"""The words on a picture: its title, its caption, units, times and places."""

import re
import textwrap
import warnings
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.font_manager import findSystemFonts, fontManager, get_font

from gpudecode.errors import printable, printable_lines
from gpudecode.grib.labels import duration_label
from gpudecode.grib.value_kinds import Trait, has_trait
from gpudecode.products.units import parameter_of
from gpudecode.zones import in_zone

_LETTERS_AN_INCH = 10.5  # of a title
_SMALL_LETTERS_AN_INCH = 14  # of a caption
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
# Parts of names, and their words. They are replaced in this order.
_SPELLINGS = (
    (r"^share of members with", "probability of"),
    (r" >= ", " \u2265 "),
    (r" <= ", " \u2264 "),
    (r" == ", " = "),
    (r" accum\b", ""),
    (r"^(.*) avg\b", r"\1 (mean)"),
    (r" msl\b", " at sea level"),
    (r" max ([0-9p]+)km\b", r" (maximum within \1 km)"),
    (r" ([0-9p]+)m\b", r" at \1 m"),
    (r" ([0-9]+)(h|min)\b", r" over \1 \2"),
    (r"(?<=[0-9])p(?=[0-9])", "."),
    (r"\bwind ([uvw])\b", r"wind component \1"),
    (r"\b(min|max)(?= of| \(|$)(?<![0-9] min)", r"\1imum"),
)


def save(figure: Figure, path: str, ending: str) -> bool:
    """Write a picture. Returns whether some font had every letter."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", "Glyph .* missing")
        figure.savefig(path, format=ending.removeprefix("."))
    return not any("Glyph" in str(warning.message) for warning in caught)


def add_title(figure: Figure, lines: list[str]) -> None:
    """A line that is too long for the figure is broken."""
    letters = int(figure.get_figwidth() * _LETTERS_AN_INCH)
    broken = [part for line in printable_lines(lines).split("\n") for part in textwrap.wrap(line, letters)]
    figure.suptitle("\n".join(broken), parse_math=False)


def add_caption(figure: Figure, caption: str) -> None:
    text = printable_lines(caption.split("\n"))
    letters = int(figure.get_figwidth() * _SMALL_LETTERS_AN_INCH)
    text = "\n".join(textwrap.fill(line, letters) for line in text.split("\n"))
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
    """What a field holds, in words: with its model, and its level and its member if it has one of each."""
    words = [_quantity_of(field)]
    if field.attrs.get("standard_name") in ("x_wind", "y_wind"):
        words.append("along the grid")
    if "level" in field.coords:
        units = field["level"].attrs.get("units", "1")
        level = float(field["level"])
        words.append(f"level {level:g}" if units == "1" else f"{level:g} {units}")
    if "member" in field.coords and "member" not in field.dims:
        words.append(member_label(int(field["member"])))
    methods = field.attrs.get("cell_methods") or field.attrs.get("comment", "")
    is_maximum = methods.count("area: maximum") > ("within" in words[0])
    is_of_areas = not {"area", "area_name"}.isdisjoint(field.coords)
    if is_maximum or (is_of_areas and "area: mean" in methods):
        pooled, place = "maximum" if is_maximum else "mean", "area" if is_of_areas else "cell"
        if is_share(field):  # the members are counted last
            words[0] = words[0].replace(" of ", f" of each {place}'s {pooled} ", 1)
        else:
            words.append(f"{pooled} over each {place}")
    model = field.attrs.get("model", "").replace(",", ", then ")
    test = "TEST PRODUCT: " if field.attrs.get("production_status") == "test" else ""
    subject = ", ".join(words)
    return f"{test}{model}: {subject}" if model else f"{test}{subject[:1].upper()}{subject[1:]}"


def _quantity_of(field: xr.DataArray) -> str:
    """The long name, with the names of variables in it spelled out."""
    text = str(field.attrs.get("long_name") or field.name)
    if str(field.name).startswith("param_"):
        return f"{text} ({field.name})" if "param" not in text else str(field.name)
    if is_rain(field):
        text = re.sub(r"[_ ]([0-9]+)(h|min)(?![a-z])", r" in \1 \2", text.replace(" kg m-2", " mm"))
    for units, symbol in _SYMBOLS.items():
        text = re.sub(f"(?<=[0-9] ){units}$", symbol, text)
    for pattern, replacement in _SPELLINGS:
        text = re.sub(pattern, replacement, text.replace("_", " "))
    return text


def is_rain(field: xr.DataArray) -> bool:
    """Whether a variable is of rain, snow or runoff, or a statistic of those."""
    return has_trait(*parameter_of(field.attrs), Trait.FALLS)


def origin_of(field: xr.DataArray, timezone: str) -> str:
    """Which runs a field or a series comes from. An observation has none."""
    if "init_time" not in field.coords:  # of --daily or --prefer
        return f"by calendar day in {field.attrs['timezone']}" if "date" in field.coords else "the newest forecast"
    lead_times = field["lead_time"].values
    if (lead_times[~np.isnat(lead_times)] <= np.timedelta64(0, "s")).all():
        window = field.attrs.get("window")
        return "observed" if window and (field[window] > np.timedelta64(0, "s")).any() else "analysis"
    runs = np.unique(field["init_time"].values)
    last = time_label(runs[-1], timezone)
    if runs.size > 1:
        return f"the newest forecast of {runs.size} runs, the last of {last}"
    return f"run {last}" if lead_times.ndim else f"run {last} + {length_label(lead_times)}"


def is_share(field: xr.DataArray) -> bool:
    """Whether a variable was made by --probability."""
    return str(field.attrs.get("long_name")).startswith("share of members")


def units_label(field: xr.DataArray) -> str:
    units = str(field.attrs.get("units", ""))
    if is_share(field):
        return "share of members"
    if units == "kg m-2" and is_rain(field):
        return "mm"
    return _SYMBOLS.get(units, printable(units))


def value_label(value: xr.DataArray) -> str:
    number = value.item()
    if is_share(value):
        return f"{number:.0%}"
    digits = f"{number:,.0f}" if abs(number) >= 100 else f"{number:.1f}" if is_rain(value) else f"{number:.3g}"
    return f"{digits} {units_label(value)}".strip()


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
