"""Channels as the user writes them, and the options of `run` that would give them."""

import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from gpudecode.errors import UsageError
from gpudecode.grib.parameters import is_own_name
from gpudecode.grib.short_names import is_short_name
from gpudecode.parsing import split_terms
from gpudecode.products.derived import formulas_named
from gpudecode.sources.selection import parse_level

WINDOW = re.compile(r"_([1-9][0-9]{0,5}(?:h|min|s))(?=_|$)")

_CHANNEL = re.compile(r"(?:(?P<group>\w+)/)?(?P<name>\w+)(?:@(?P<level>\S+))?")
_FURTHER_LEVEL = re.compile(r"[-+]?[0-9.]+(?:hPa)?")
_FURTHER_SERIES = re.compile(r"_(since_init|[0-9]+(h|min|s))$")
_OF_ANY_CENTRE = {"msl": "pressure_msl"}  # AI models list it under ECMWF's name, which ecCodes gives to no other centre


class Channel(NamedTuple):
    """One channel, such as `wind_u@850`."""

    text: str
    group: str | None
    name: str
    level: float | None


def parse_channels(given: Any, keyword: str) -> tuple[Channel, ...]:
    """`t@850,500` is two channels, `t@850` and `t@500`."""
    if isinstance(given, set | frozenset):
        raise UsageError(f"{keyword} must be a list, since a set has no order")
    channels: list[Channel] = []
    for term in split_terms(given):
        if isinstance(term, str) and _FURTHER_LEVEL.fullmatch(term) and channels and channels[-1].level is not None:
            term = f"{channels[-1].text.partition('@')[0]}@{term}"
        match = _CHANNEL.fullmatch(term) if isinstance(term, str) else None
        if not match:
            examples = "'temperature_1p5m', 'wind_u@850', 't@850,500' or 'precipitation_3h'"
            is_path = keyword == "static" and bool(re.search(r"[./\\]", str(term)))
            advice = ["static names channels. Give their file among the sources"] if is_path else []
            raise UsageError(f"write a channel as {examples}, not {term!r}", *advice)
        level = None if match["level"] is None else parse_level(match["level"], f"the level of {term}")
        channels.append(Channel(term, match["group"], _OF_ANY_CENTRE.get(match["name"], match["name"]), level))
    return tuple(channels)


def options_for_channels(channels: Iterable[Channel], options: Mapping[str, Any]) -> dict[str, list[Any]]:
    """The options of `run` under which the channels would be among the variables of an output."""
    names = [channel.name for channel in channels]
    # Intervals that end together, as `precipitation_accum_6h`, are selected under the name of their variable.
    patterns = [_FURTHER_SERIES.sub("*", name) for name in names if _FURTHER_SERIES.search(name)]
    # A result that has given way to a delivered variable, as `dewpoint_2`, is selected together with that variable.
    patterns += [f"{name.removesuffix('_2')}*" for name in names if name.endswith("_2") and formulas_named(name)]
    windows = [window for name in names for window in WINDOW.findall(name)]
    formulas = [formula for name in names for formula in formulas_named(name)]
    # A window of a short name, as `tp_3h`, is selected with the short name.
    stems = (_FURTHER_SERIES.sub("", name) for name in names)
    terms = [
        stem if is_short_name(stem) and not is_own_name(stem) else name for name, stem in zip(names, stems, strict=True)
    ]
    return {
        "variable": terms + patterns,
        "accumulate": [*split_terms(options.get("accumulate")), *windows],
        "derive": [*split_terms(options.get("derive")), *formulas],
    }
