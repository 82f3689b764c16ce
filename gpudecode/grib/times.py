"""Forecast times and intervals (code table 4.4)."""

import calendar
from datetime import datetime, timedelta
from functools import lru_cache

from gpudecode.grib.octets import HeaderError, is_missing, signed, timestamp, unsigned

_SECONDS = {0: 60, 1: 3600, 2: 86400, 10: 3 * 3600, 11: 6 * 3600, 12: 12 * 3600, 13: 1}
_MONTHS = {3: 1, 4: 12, 5: 120, 6: 360, 7: 1200}


@lru_cache(maxsize=4096)
def parse_times(init_time: datetime, forecast: bytes, interval: bytes) -> tuple[timedelta, timedelta | None]:
    """The lead time, which for an interval is its end, and the interval's length.

    `forecast` is the unit and the forecast time. `interval` runs from the end time to the first time range.
    """
    amount = 0 if is_missing(forecast, 2, 4) else signed(forecast, 2, 4)
    start = _later(init_time, forecast[0], amount)
    if not interval:
        return start - init_time, None

    def stated_end() -> datetime:
        return _later(start, unsigned(interval, 15), unsigned(interval, 16, 4))

    try:
        end = timestamp(interval, 1, "the end of the interval")
    except HeaderError:
        if is_missing(interval, 16, 4):
            raise
        end = stated_end()
    if end > start or is_missing(interval, 15) or is_missing(interval, 16, 4):
        return end - init_time, max(end - start, timedelta(0))
    # NDFD's forecast time marks the end of the interval too; only the time range gives its length.
    return end - init_time, stated_end() - start


def _later(time: datetime, unit: int, amount: int) -> datetime:
    if amount == 0:
        return time
    try:
        if unit in _SECONDS:
            return time + timedelta(seconds=amount * _SECONDS[unit])
        if unit in _MONTHS:
            year, month = divmod(12 * time.year + time.month - 1 + amount * _MONTHS[unit], 12)
            return time.replace(year, month + 1, min(time.day, calendar.monthrange(year, month + 1)[1]))
    except (OverflowError, ValueError):
        raise HeaderError(f"a time of {amount} in unit {unit} (code table 4.4) is out of range") from None
    raise HeaderError(f"time unit {unit} (code table 4.4) is unknown")
