"""Calendar days and regular times in a time zone. All times are seconds since 1970, in UTC."""

from collections.abc import Iterator
from datetime import date, datetime, time, timedelta
from typing import NamedTuple

from gpudecode.arithmetic import ceil_div
from gpudecode.model.layout import from_seconds
from gpudecode.zones import in_zone, zone_of

ONE_DAY = timedelta(days=1)


class Day(NamedTuple):
    """A calendar day, from its 00:00 to its 24:00. Where the clocks change, those are 23 or 25 hours apart."""

    date: date
    start: int
    end: int


def day_of(day: date, zone: str) -> Day:
    return Day(day, _midnight(day, zone), _midnight(day + ONE_DAY, zone))


def date_at(moment: int, zone: str) -> date:
    return in_zone(from_seconds(moment), zone).date()


def days_between(begin: int, end: int, zone: str) -> Iterator[Day]:
    """The days that a stretch of time reaches into. One moment at 24:00 belongs to the day that it ends."""
    day = day_of(date_at(min(begin, end - 1), zone), zone)
    while day.start < end:
        if day.start < day.end:  # a zone that moves across the date line skips a day
            yield day
        day = day_of(day.date + ONE_DAY, zone)


def regular_times(first: int, last: int, step: int, zone: str) -> range:
    """The times from `first` to `last` that are whole steps after the midnight before `first`."""
    midnight = _midnight(date_at(first, zone), zone)
    return range(midnight + ceil_div(first - midnight, step) * step, last + 1, step)


def _midnight(day: date, zone: str) -> int:
    return int(datetime.combine(day, time(), zone_of(zone)).timestamp())
