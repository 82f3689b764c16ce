"""Which runs --init-time chooses: single ones, ranges with or without a step, or the newest of each model."""

from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field
from datetime import date, datetime, timedelta
from typing import Any, NamedTuple

from gpudecode.errors import UsageError
from gpudecode.grib.field import Field
from gpudecode.grib.labels import duration_label, time_label
from gpudecode.parsing import is_bare_date, parse_range, parse_time
from gpudecode.phrases import brief_list

NEWEST = "latest"

Feed = tuple[str, bool]  # a model's key, and whether the fields are test products. Each has a newest run of its own

_DAY = timedelta(days=1)


class RunRange(NamedTuple):
    """The runs from `first` to `last`. With a step, only those that are whole steps after the first."""

    first: datetime
    last: datetime
    step: timedelta = timedelta(0)

    def has(self, run: datetime) -> bool:
        return self.first <= run <= self.last and not (self.step and (run - self.first) % self.step)

    def __str__(self) -> str:
        span = "..".join(map(time_label, dict.fromkeys((self.first, self.last))))
        return f"{span}/{duration_label(self.step)}" if self.step else span


@dataclass(frozen=True)
class RunChoice:
    """An empty choice lets every run through. So does `is_newest`, until a scan has shown which runs there are."""

    ranges: tuple[RunRange, ...] = ()
    is_newest: bool = False
    ending_in_dates: tuple[RunRange, ...] = field(default=(), compare=False)  # those that end in a date without a time

    @classmethod
    def parse(cls, terms: list[Any]) -> "RunChoice":
        if any(isinstance(term, str) and term.lower() == NEWEST for term in terms):
            if len(terms) > 1:
                raise UsageError(f"--init-time {NEWEST} goes with no other time; give either {NEWEST} or the times")
            return cls(is_newest=True)
        ranges = list(map(_parse_range, terms))
        ending_in_dates = (found for found, term in zip(ranges, terms, strict=True) if _ends_in_a_date(term))
        return cls(tuple(sorted(set(ranges))), ending_in_dates=tuple(ending_in_dates))

    def __bool__(self) -> bool:
        return bool(self.ranges) or self.is_newest

    def __str__(self) -> str:
        return NEWEST if self.is_newest else ",".join(map(str, self.ranges))

    def has(self, run: datetime) -> bool:
        return not self.ranges or any(each.has(run) for each in self.ranges)

    def terms_without(self, runs: Collection[datetime]) -> list[str]:
        return [str(each) for each in self.ranges if not any(map(each.has, runs))]

    def notices(self, runs: Collection[datetime]) -> Iterator[str]:
        """Name the runs that are left out because a date means its 00:00, where the user may have meant its day."""
        for each in self.ending_in_dates:
            rest_of_day = each._replace(last=each.last + _DAY - timedelta(seconds=1))
            left_out = sorted(run for run in runs if rest_of_day.has(run) and not self.has(run))
            if left_out:
                yield (
                    f"--init-time: a date alone means its 00:00, which leaves out the runs of "
                    f"{brief_list(map(time_label, left_out), 5)}. To take them, end the range in "
                    f"{time_label(left_out[-1])}"
                )


def feed_of(item: Field) -> Feed:
    return item.product.model, item.message.is_test


def newest_runs(fields: Iterable[Field]) -> dict[Feed, datetime]:
    newest: dict[Feed, datetime] = {}
    for item in fields:
        feed = feed_of(item)
        newest[feed] = max(item.init_time, newest.get(feed, item.init_time))
    return newest


def _parse_range(term: Any) -> RunRange:
    if not isinstance(term, str):
        time = parse_time(term, "--init-time")
        return RunRange(time, time)
    first, last, step = parse_range(term, "--init-time", parse_time)
    return RunRange(first, last, step if step and first < last else timedelta(0))


def _ends_in_a_date(term: Any) -> bool:
    last = term.rpartition("..")[2].partition("/")[0] if isinstance(term, str) else term
    return is_bare_date(last) and parse_time(last, "--init-time").date() < date.max
