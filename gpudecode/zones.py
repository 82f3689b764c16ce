"""Time zones as users name them. A zone is kept as the text that Arrow takes: `Asia/Tokyo`, or `+09:00`."""

import re
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from typing import Any

from gpudecode.errors import UsageError

_OFFSET = re.compile(r"(?:utc)?(?P<sign>[+-])(?P<hours>[01]?[0-9])(?::?(?P<minutes>[0-5][0-9]))?")
_OTHER_NAMES = {"jst": "Asia/Tokyo", "utc": "", "z": ""}
_CONTINENTS = ("africa/", "america/", "asia/", "atlantic/", "europe/", "indian/", "pacific/", "australia/")
_NO_CITIES = ("north", "south", "west", "act", "nsw", "lhi")  # old names of Australia's zones
_NOT_ZONES = {"localtime", "Factory"}  # the first would mean another zone on each machine


def parse_timezone(value: Any) -> str:
    """The one spelling of a zone, given its name, its offset or a `tzinfo`. That of UTC is empty."""
    if value is None:
        return ""
    text = str(timezone(value.utcoffset(None)) if isinstance(value, timezone) else value).strip()
    if text.lower() in _OTHER_NAMES:
        return _OTHER_NAMES[text.lower()]
    offset = _OFFSET.fullmatch(text.lower())
    if offset:
        spelled = _spelled(offset)
        return "" if spelled.endswith("00:00") else spelled
    from zoneinfo import available_timezones

    names = {name.lower(): name for name in available_timezones() - _NOT_ZONES}
    if text.lower() in names:
        return names[text.lower()]
    raise UsageError(f"--timezone: {text!r} is no time zone; {_advice(text.lower(), names)}")


def _advice(text: str, names: dict[str, str]) -> str:
    """How to write a zone. A similar name is never offered: KST is not MST, and Etc/GMT+9 is nine hours behind UTC."""
    offset = _OFFSET.fullmatch(text.replace(" ", "").replace("gmt", "utc"))
    if offset:
        return f"write it as {_spelled(offset)}"
    city = text.replace(" ", "_")
    zones = [zone for name, zone in names.items() if name.startswith(_CONTINENTS) and f"/{name}".endswith(f"/{city}")]
    if len(zones) == 1 and city not in _NO_CITIES:
        return f"write it as {zones[0]}"
    return "give its IANA name, in the form Area/City, or its offset from UTC, in the form +HH:MM"


def _spelled(offset: re.Match[str]) -> str:
    return f"{offset['sign']}{int(offset['hours']):02}:{offset['minutes'] or '00'}"


def zone_of(spelling: str) -> tzinfo:
    """The zone that `parse_timezone` has spelled."""
    if not spelling:
        return UTC
    offset = _OFFSET.fullmatch(spelling)
    if not offset:
        from zoneinfo import ZoneInfo

        return ZoneInfo(spelling)
    length = timedelta(hours=int(offset["hours"]), minutes=int(offset["minutes"]))
    return timezone(-length if offset["sign"] == "-" else length)


def in_zone(time: datetime, spelling: str) -> datetime:
    """A time that is in UTC and has no zone, as the clocks of a zone show it."""
    return time.replace(tzinfo=UTC).astimezone(zone_of(spelling))


def is_ambiguous(time: datetime) -> bool:
    """Whether the clocks of a time's zone show that time twice, as when summer time ends."""
    return time.replace(fold=0).utcoffset() != time.replace(fold=1).utcoffset()
