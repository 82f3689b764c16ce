"""Forecast times and intervals (code table 4.4), and what to believe where a header contradicts itself."""

import calendar
from datetime import datetime, timedelta
from functools import lru_cache
from typing import NamedTuple

from gpudecode.grib.limits import FIRST_YEAR, LAST_YEAR, MAX_DURATION_YEARS
from gpudecode.grib.octets import MISSING, HeaderError, is_missing, signed, timestamp, unsigned

# The length of each unit of time, by its code.
_SECONDS = {0: 60, 1: 3600, 2: 86400, 10: 3 * 3600, 11: 6 * 3600, 12: 12 * 3600, 13: 1}
_MONTHS = {3: 1, 4: 12, 5: 120, 6: 360, 7: 1200}

_ALL_ONES = (1 << 32) - 1  # missing, or -1 in two's complement
_FIRST_TWOS_COMPLEMENT = 3 << 30  # from here on, that reading is nearer to 0 than sign and magnitude
_FORECAST_USED_OCTETS = 18  # of each forecast in a template at local time


class Times(NamedTuple):
    """When a field is valid."""

    init_time: datetime
    lead_time: timedelta  # of an interval, its end
    window: timedelta | None  # the length of the interval
    doubt: str = ""  # what was guessed, or believed against another part of the header


class _Period(NamedTuple):
    """The start and the end of a field's time. They are the same for an instant."""

    start: datetime
    end: datetime
    doubt: str = ""


class _Length(NamedTuple):
    """The length of an interval's first time range."""

    unit: int
    amount: int


@lru_cache(maxsize=4096)
def parse_times(init_time: datetime, forecast: bytes, interval: bytes) -> Times:
    """Read the times of most templates.

    `forecast` is the unit and the forecast time. `interval` runs from the end time to the length of the first time
    range, and is empty at an instant.
    """
    start = _start(init_time, forecast, interval)
    period = _period(start, interval) if interval else start
    return _times(init_time, period, is_interval=bool(interval))


def parse_times_without_end(init_time: datetime, forecast: bytes, interval: bytes) -> Times:
    """Read the times of a template that gives only the start and the length of its interval."""
    start = _start(init_time, forecast, b"")
    length = _length(interval)
    if length is None:
        return _times(init_time, start._replace(doubt="the interval has no length, and is put at its start"), True)
    return _times(init_time, start._replace(end=later(start.start, *length)), is_interval=True)


def parse_local_times(local_time: datetime, forecasts: bytes, interval: bytes) -> Times:
    """Read the times of a field that is put together for one local time everywhere.

    `forecasts` lists those that it is made from. As in ecCodes, its run is the latest one before the local time.
    """
    offsets = range(2, len(forecasts), _FORECAST_USED_OCTETS)
    runs = [timestamp(forecasts, offset + 1, "the start of a forecast") for offset in offsets]
    init_time = max((run for run in runs if run <= local_time), default=min(runs, default=local_time))
    length = _length(interval) if interval else None
    start = later(local_time, length.unit, -length.amount) if length else local_time
    doubt = "the time is the local time at each point, and is stored as if it were UTC"
    return _times(init_time, _Period(start, local_time, doubt), is_interval=bool(interval))


def parse_typhoon_times(init_time: datetime, forecast: bytes, interval: bytes) -> Times:
    """Read the two times of JMA's template 4.50031, of which the second is the end or the length of its period."""
    start = _start(init_time, forecast, b"").start
    second = _length(interval) or _Length(MISSING, 0)
    end = later(init_time, *second)
    meaning = "end"
    if end <= start:
        end = later(start, *second)
        meaning = "length"
    doubt = f"the second time of JMA's template 4.50031 is taken as the {meaning} of the period"
    return _times(init_time, _Period(start, end, doubt), is_interval=True)


def parse_times_of_format_1(init_time: datetime, forecast: bytes, interval: bytes) -> Times:
    """Read times as the release that wrote format version 1 did, which knew no two's complement."""
    amount = 0 if is_missing(forecast, 2, 4) else signed(forecast, 2, 4)
    start = later(init_time, forecast[0], amount)
    if not interval:
        return _times(init_time, _Period(start, start), is_interval=False)
    length = _length(interval)
    if length:
        length = length._replace(amount=unsigned(interval, 16, 4))
    return _times(init_time, _reconcile(start, _stated_end(interval, length), length), is_interval=True)


def _times(init_time: datetime, period: _Period, is_interval: bool) -> Times:
    start, end, doubt = period
    for time in (init_time, start, end):
        if not FIRST_YEAR <= time.year <= LAST_YEAR or abs(time.year - end.year) > MAX_DURATION_YEARS:
            raise HeaderError(
                f"the time {time.isoformat(' ')} is out of range; the limits are the years {FIRST_YEAR} to "
                f"{LAST_YEAR}, and {MAX_DURATION_YEARS} years for a lead time or an interval"
            )
    window = max(end - start, timedelta(0)) if is_interval else None
    return Times(init_time, end - init_time, window, doubt)


def _start(init_time: datetime, forecast: bytes, interval: bytes) -> _Period:
    """The instant that the forecast time names."""
    unit = forecast[0]
    raw = unsigned(forecast, 2, 4)
    if raw == _ALL_ONES and not _starts_one_unit_early(init_time, unit, interval):
        return _Period(init_time, init_time, "the forecast time is missing, and is taken as 0")
    start = later(init_time, unit, _negative_either_way(forecast, 2))
    if raw >= _FIRST_TWOS_COMPLEMENT:
        return _Period(start, start, "the forecast time is read as a negative number in two's complement")
    return _Period(start, start)


def _starts_one_unit_early(init_time: datetime, unit: int, interval: bytes) -> bool:
    """Whether the end and the length of an interval show that a forecast time of all ones means -1."""
    length = _length(interval) if interval else None
    end = _stated_end(interval, length) if length else None
    if not (length and end):
        return False
    start = _later_if_known(end, length.unit, -length.amount)
    return start is not None and start == _later_if_known(init_time, unit, -1)


def _period(instant: _Period, interval: bytes) -> _Period:
    start = instant.start
    length = _length(interval)
    end = _stated_end(interval, length)
    unit = unsigned(interval, 15)
    if length is None and end == _later_if_known(start, unit, -1):
        length = _Length(unit, -1)
    if length and length.amount < 0:
        end = end or later(start, *length)
        doubt = "the length of the interval is negative, and is counted back from its end"
        return _Period(later(end, *length), end, doubt)
    period = _reconcile(start, end, length)
    return period if period.doubt else period._replace(doubt=instant.doubt)


def _reconcile(start: datetime, end: datetime | None, length: _Length | None) -> _Period:
    """Decide on an interval from the three things that the header says of it. It has an end or a length.

    | The end is               | Believed are         |
    |--------------------------|----------------------|
    | no date, or too early    | the start and length |
    | the start, as in NDFD    | the end and length   |
    | later                    | the start and end    |
    """
    if length is None:
        assert end
        if end < start:
            return _Period(start, end, "the interval ends before it starts; its end is believed, with no length")
        return _Period(start, end)
    if end is None or end < start:
        doubt = "the end of the interval is no date or lies before its start; the start and the length are used"
        return _Period(start, later(start, *length), doubt)
    if end == start and length.amount:
        doubt = "the interval has a length, but starts at its end; the end and the length are used"
        return _Period(later(end, length.unit, -length.amount), end, doubt)
    if end != _later_if_known(start, *length):
        doubt = "the start, length and end of the interval disagree; the start and the end are used"
        return _Period(start, end, doubt)
    return _Period(start, end)


def _length(interval: bytes) -> _Length | None:
    unit = unsigned(interval, 15)
    if unit == MISSING or is_missing(interval, 16, 4):
        return None
    return _Length(unit, _negative_either_way(interval, 16))


def _stated_end(interval: bytes, length: _Length | None) -> datetime | None:
    """The end of an interval. It need not be a date if there is a length."""
    try:
        return timestamp(interval, 1, "the end of the interval")
    except HeaderError:
        if length is None:
            raise
        return None


def _negative_either_way(section: bytes, octet: int) -> int:
    """Read four octets that may be negative in sign and magnitude, as the standard says, or in two's complement."""
    raw = unsigned(section, octet, 4)
    return raw - (1 << 32) if raw >= _FIRST_TWOS_COMPLEMENT else signed(section, octet, 4)


def _later_if_known(time: datetime, unit: int, amount: int) -> datetime | None:
    try:
        return later(time, unit, amount)
    except HeaderError:
        return None


def seconds_of_unit(unit: int) -> int:
    if unit not in _SECONDS:
        raise HeaderError(f"time unit {unit} (code table 4.4) has no fixed length")
    return _SECONDS[unit]


def later(time: datetime, unit: int, amount: int) -> datetime:
    """The time that lies so many units of code table 4.4 later."""
    if amount == 0:
        return time
    try:
        if unit in _SECONDS:
            return time + timedelta(seconds=amount * _SECONDS[unit])
        if unit in _MONTHS:
            months = 12 * time.year + time.month - 1 + amount * _MONTHS[unit]
            year = months // 12
            month = months % 12 + 1
            _, last_day = calendar.monthrange(year, month)
            return time.replace(year, month, min(time.day, last_day))
    except (OverflowError, ValueError):
        raise HeaderError(f"a time of {amount} in unit {unit} (code table 4.4) is out of range") from None
    raise HeaderError(f"time unit {unit} (code table 4.4) is unknown")
