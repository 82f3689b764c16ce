"""Time zones as users name them. A zone is kept as the text that Arrow takes: `Asia/Tokyo`, or `+09:00`."""

import re
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from difflib import get_close_matches
from typing import Any
from zoneinfo import ZoneInfo, available_timezones

from gpudecode.errors import UsageError

_OFFSET = re.compile(r"(?:utc)?(?P<sign>[+-])(?P<hours>[01]?[0-9])(?::?(?P<minutes>[0-5][0-9]))?")
_OTHER_NAMES = {"jst": "Asia/Tokyo", "utc": "", "z": ""}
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
        spelled = f"{offset['sign']}{int(offset['hours']):02}:{offset['minutes'] or '00'}"
        return "" if spelled.endswith("00:00") else spelled
    names = {name.lower(): name for name in available_timezones() - _NOT_ZONES}
    if text.lower() in names:
        return names[text.lower()]
    cities = [name for name in names if name.endswith(f"/{text.lower()}")]
    nearest = cities or get_close_matches(text.lower(), names, 1)
    example = names[nearest[0]] if nearest else "Asia/Tokyo"
    raise UsageError(f"--timezone: {text!r} is no time zone; write it as {example}, or as an offset such as +09:00")


def zone_of(spelling: str) -> tzinfo:
    """The zone that `parse_timezone` has spelled."""
    if not spelling:
        return UTC
    offset = _OFFSET.fullmatch(spelling)
    if not offset:
        return ZoneInfo(spelling)
    length = timedelta(hours=int(offset["hours"]), minutes=int(offset["minutes"]))
    return timezone(-length if offset["sign"] == "-" else length)


def in_zone(time: datetime, spelling: str) -> datetime:
    """A time that is in UTC and has no zone, as the clocks of a zone show it."""
    return time.replace(tzinfo=UTC).astimezone(zone_of(spelling))
