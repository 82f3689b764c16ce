"""Calendar days and regular times in a time zone. All times are seconds since 1970, in UTC."""

from collections.abc import Iterator
from datetime import date, datetime, time, timedelta
from typing import NamedTuple

from gpudecode.model.layout import from_seconds
from gpudecode.zones import in_zone, zone_of

ONE_DAY = timedelta(days=1)

_SECONDS_A_DAY = 86400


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


def midnight_after(moment: int, zone: str) -> int:
    """The end of the day that a moment belongs to. That may be the moment itself."""
    return _midnight(date_at(moment - 1, zone) + ONE_DAY, zone)


def regular_times(first: int, last: int, step: int, zone: str) -> list[int]:
    """The times from `first` to `last` at which the clocks show whole steps after midnight."""
    times: set[int] = set()
    for day in days_between(first, last + 1, zone):
        if day.end - day.start == _SECONDS_A_DAY:
            times.update(range(day.start, day.end, step))
            continue
        for seconds in range(0, _SECONDS_A_DAY, step):
            shown = datetime.combine(day.date, time(), zone_of(zone)) + timedelta(seconds=seconds)
            earlier, later = (int(shown.replace(fold=fold).timestamp()) for fold in (0, 1))
            times.update((earlier, max(earlier, later)))  # a time that the clocks skip counts as if they had not
    return sorted(moment for moment in times if first <= moment <= last)


def _midnight(day: date, zone: str) -> int:
    return int(datetime.combine(day, time(), zone_of(zone)).timestamp())
