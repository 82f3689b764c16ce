"""Forecast times and intervals (code table 4.4)."""

import calendar
from datetime import datetime, timedelta
from functools import lru_cache

from gpudecode.grib.limits import FIRST_YEAR, LAST_YEAR, MAX_DURATION_YEARS
from gpudecode.grib.octets import MISSING, HeaderError, is_missing, signed, timestamp, unsigned

# The length of each unit of time, by its code.
_SECONDS = {0: 60, 1: 3600, 2: 86400, 10: 3 * 3600, 11: 6 * 3600, 12: 12 * 3600, 13: 1}
_MONTHS = {3: 1, 4: 12, 5: 120, 6: 360, 7: 1200}


@lru_cache(maxsize=4096)
def parse_times(init_time: datetime, forecast: bytes, interval: bytes) -> tuple[timedelta, timedelta | None]:
    """The lead time, which for an interval is its end, and the interval's length.

    `forecast` is the unit and the forecast time. `interval` runs from the end time to the first time range.
    """
    start, end = _start_and_end(init_time, forecast, interval)
    for time in (init_time, start, end):
        if not FIRST_YEAR <= time.year <= LAST_YEAR or abs(time.year - end.year) > MAX_DURATION_YEARS:
            raise HeaderError(
                f"the time {time.isoformat(' ')} is out of range; the limits are the years {FIRST_YEAR} to "
                f"{LAST_YEAR}, and {MAX_DURATION_YEARS} years for a lead time or an interval"
            )
    window = max(end - start, timedelta(0)) if interval else None
    return end - init_time, window


def _start_and_end(init_time: datetime, forecast: bytes, interval: bytes) -> tuple[datetime, datetime]:
    amount = 0 if is_missing(forecast, 2, 4) else signed(forecast, 2, 4)
    start = _later(init_time, forecast[0], amount)
    if not interval:
        return start, start

    unit = unsigned(interval, 15)
    length = unsigned(interval, 16, 4)
    has_length = unit != MISSING and not is_missing(interval, 16, 4)
    try:
        end = timestamp(interval, 1, "the end of the interval")
    except HeaderError:
        if not has_length:
            raise
        end = datetime.min
    if end < start and has_length:  # the writer did not fill in the end
        end = _later(start, unit, length)
    if end == start and has_length:  # NDFD's forecast time marks the end too; only the time range gives the length
        start = _later(end, unit, -length)
    return start, end


def _later(time: datetime, unit: int, amount: int) -> datetime:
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
