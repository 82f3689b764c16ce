"""The options that work along valid time: --valid-time, --every, --daily and --prefer."""

import time
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date, timedelta
from typing import Any, NamedTuple

from gpudecode.errors import NothingYetError, UsageError
from gpudecode.grib.labels import seconds_label
from gpudecode.grib.limits import FIRST_YEAR, LAST_YEAR
from gpudecode.grib.variable import Variable
from gpudecode.model.layout import run_label, seconds
from gpudecode.parsing import is_bare_date, parse_duration, parse_time, split_terms
from gpudecode.phrases import brief_list, flag_of
from gpudecode.products.days import ONE_DAY, Day, date_at, day_of
from gpudecode.products.neighbourhood import without_neighbourhood
from gpudecode.zones import zone_of

DAILY_STATISTICS = ("sum", "mean", "min", "max")
MOST_PREFERRED = 6  # models; each combination of them has a code

_DAYS_FROM_TODAY = {"yesterday": -1, "today": 0, "tomorrow": 1}
_MOST_PERIODS = 1000
_MINUTE = timedelta(minutes=1)


class Period(NamedTuple):
    """A stretch of valid time, with both its ends, in seconds since 1970."""

    first: int
    last: int

    def __str__(self) -> str:
        return "..".join(dict.fromkeys(run_label(end - end % 60) for end in self))


class Periods(tuple[Period, ...]):
    """What --valid-time chooses. Without any period, that is every time."""

    def has(self, moment: int) -> bool:
        return not self or any(first <= moment <= last for first, last in self)

    def reach_into(self, start: int, end: int) -> bool:
        """Whether any time between these two is chosen."""
        return not self or any(first < end and start < last for first, last in self)

    def has_day(self, day: Day) -> bool:
        """A period that ends at 24:00 does not reach into the next day."""
        return not self or any(first < day.end and day.start < max(last, first + 1) for first, last in self)

    def widened(self, margin: int) -> "Periods":
        """One period that has all of these, and so many seconds on either side."""
        return Periods([Period(min(self).first - margin, max(last for _, last in self) + margin)] if self else [])

    def none_in(self, first: int, last: int) -> NothingYetError:
        return NothingYetError(
            f"--valid-time is {brief_list(map(str, self), 5)} in UTC, and the output would have no such time. "
            f"The sources reach from {run_label(first)} to {run_label(last)}"
        )


@dataclass(frozen=True)
class Timing:
    """Which valid times an output has, and how the runs and the models are joined to give them."""

    valid_time: tuple[Any, ...] = ()  # as given, since `today` means another day tomorrow
    every: int = 0  # seconds
    daily: tuple[str, ...] = ()
    prefer: tuple[str, ...] = ()  # in upper case

    @classmethod
    def parse(cls, options: Mapping[str, Any]) -> "Timing":
        names = ("valid_time", "every", "daily", "prefer")
        terms = {name: split_terms(options.get(name)) for name in names}
        for name in names:
            if options.get(name) is not None and not terms[name]:
                raise UsageError(f"{flag_of(name)} is empty; give it a value, or leave it out")
        timing = cls(
            valid_time=tuple(terms["valid_time"]),
            every=_step(terms["every"]),
            daily=_daily_statistics(terms["daily"]),
            prefer=tuple(dict.fromkeys(str(term).upper() for term in terms["prefer"])),
        )
        if len(timing.prefer) > MOST_PREFERRED:
            raise UsageError(f"--prefer takes at most {MOST_PREFERRED} models")
        if len(timing.valid_time) > _MOST_PERIODS:
            raise UsageError(f"--valid-time takes at most {_MOST_PERIODS:,} terms; join them into ranges, FIRST..LAST")
        timing.periods("")
        return timing

    @property
    def joins_runs(self) -> bool:
        """Whether the output is computed from the newest forecast."""
        return bool(self.every or self.daily or self.prefer)

    def periods(self, zone: str) -> Periods:
        """What --valid-time means at present."""
        return Periods(_period(term, zone) for term in self.valid_time)

    def describe(self) -> dict[str, str]:
        described = {
            "valid_time": ",".join(map(str, self.valid_time)),
            "every": seconds_label(self.every) if self.every else "",
            "daily": ",".join(self.daily),
            "prefer": ",".join(self.prefer),
        }
        return {name: text for name, text in described.items() if text}

    def daily_names(self, name: str, variable: Variable) -> list[str]:
        """The names that --daily could give to what it makes of a series."""
        return [daily_name(name, variable, each) for each in (*self.daily, "mode")] if self.daily else []


def daily_name(name: str, variable: Variable, statistic: str) -> str:
    """As in the name of a window, the word for the files' own interval goes: `precipitation_daily_sum`.

    A neighbourhood is taken of the day's values, so it stays last: `precipitation_daily_sum_max_20km`.
    """
    word = "_accum" if variable.accumulated else "_avg"
    own = without_neighbourhood(name)
    stem = own if f"_of{word}" in own else own.replace(word, "", 1)
    return f"{stem}_daily_{statistic}{name.removeprefix(own)}"


def _period(term: Any, zone: str) -> Period:
    ends = [_moment_or_day(end, zone) for end in (term.split("..", 1) if isinstance(term, str) else [term])]
    if ends[0].first > ends[-1].last:
        raise UsageError(f"--valid-time: {term} ends before it begins")
    return Period(ends[0].first, ends[-1].last)


def _moment_or_day(value: Any, zone: str) -> Period:
    word = str(value).strip().lower()
    if word in _DAYS_FROM_TODAY:
        return _whole_day(date_at(int(time.time()), zone) + _DAYS_FROM_TODAY[word] * ONE_DAY, zone)
    on_the_clock = parse_time(value, "--valid-time")
    if not FIRST_YEAR < on_the_clock.year < LAST_YEAR:
        raise UsageError(f"--valid-time: {value} is not between the years {FIRST_YEAR} and {LAST_YEAR}")
    if is_bare_date(value):
        return _whole_day(on_the_clock.date(), zone)
    moment = seconds(parse_time(value, "--valid-time", zone_of(zone)))
    return Period(moment, moment)


def _whole_day(day: date, zone: str) -> Period:
    _, start, end = day_of(day, zone)
    return Period(start, end - 1)


def _step(terms: list[Any]) -> int:
    if not terms:
        return 0
    step = parse_duration(terms[0], "--every")
    if len(terms) > 1 or step < _MINUTE or step % _MINUTE or ONE_DAY % step:
        raise UsageError("--every takes one step of whole minutes that divides a day, such as 10min, 30min or 3h")
    return seconds(step)


def _daily_statistics(terms: list[Any]) -> tuple[str, ...]:
    for term in terms:
        if str(term).lower() not in DAILY_STATISTICS:
            raise UsageError(f"--daily: {term!r} is none of {', '.join(DAILY_STATISTICS)}")
    return tuple(name for name in DAILY_STATISTICS if name in (str(term).lower() for term in terms))
