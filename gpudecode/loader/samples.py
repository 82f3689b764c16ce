"""The steps at which the sources have every channel, and the samples that those make.

A sample's steps follow each other along a line. Along lead time, each run and member is a line. Along valid time,
each member is one, and has at each time the newest run that has all channels.
"""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpudecode.errors import UsageError
from gpudecode.grib.labels import seconds_label
from gpudecode.loader.options import Settings
from gpudecode.loader.survey import Found, FoundChannels, Integers
from gpudecode.model.layout import run_label
from gpudecode.phrases import brief_list, counted
from gpudecode.request.timing import Periods

MOST_STEPS = 50_000_000  # of all samples together

_ADVICE = "along='valid_time' takes the steps and channels of a sample from several runs, as analyses need"


@dataclass(frozen=True)
class Samples:
    """Every sample, in the order of its labels, whatever the order of the files."""

    run: Integers  # of each sample's first step, in seconds since 1970
    member: Integers
    lead_time: Integers  # of its first step, in seconds
    has_members: bool
    steps: Integers  # (sample, step): a row of the next two
    records: Integers  # (row, channel): the keys in the `Records`
    sizes: Integers  # (row,): bytes in the cache
    interval: int | None  # seconds from one step to the next; None if a sample has only one
    left_out: int
    why_left_out: str

    def __len__(self) -> int:
        return len(self.run)

    @property
    def valid_time(self) -> Integers:
        """Of each sample's first step."""
        return self.run + self.lead_time

    def describe(self, sample: int) -> str:
        return f"member {self.member[sample]} of {run_label(int(self.run[sample]))} + {_span(self.lead_time[sample])}"

    def digest(self) -> str:
        return hashlib.sha256(np.array([self.run, self.member, self.lead_time], "<i8").tobytes()).hexdigest()


class _Slots(NamedTuple):
    """Every run, member and lead time. A slot is numbered in C order among them."""

    runs: Integers
    members: Integers
    lead_times: Integers

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.runs.size, self.members.size, self.lead_times.size

    @property
    def valid_times(self) -> Integers:
        """(run, lead time)"""
        return self.runs[:, None] + self.lead_times

    def entries_of(self, found: Found, *, spreads_analyses: bool) -> Integers:
        """For each slot, the index of a channel's entry, or -1. An entry without a member serves all members."""
        entries = np.full(self.shape, -1)
        members = np.arange(self.members.size)
        if found.member is not None:
            members = self.members.searchsorted(found.member)[:, None]
        runs, lead_times = self.runs.searchsorted(found.run), self.lead_times.searchsorted(found.lead_time)
        entries[runs[:, None], members, lead_times[:, None]] = np.arange(found.run.size)[:, None]
        if not (spreads_analyses and found.run.size) or found.lead_time.any():
            return entries
        # A channel that is only ever analysed, as most of ERA5's are, serves every forecast of its time.
        times = self.valid_times
        analyses = self.runs.searchsorted(times).clip(max=self.runs.size - 1)
        spread = np.where((self.runs[analyses] == times)[..., None], entries[analyses, :, lead_times[0]], -1)
        return spread.swapaxes(1, 2)


class _Lines(NamedTuple):
    times: Integers  # the axis of all lines
    origins: Integers  # for each line, the valid time at 0 of that axis
    slots: Integers  # (line, time): the slot that has all channels, or -1
    has_channel: Sequence[NDArray[np.bool_]]  # for each channel, (line, time)
    name: str  # of the times
    label: Callable[[int], str]  # of one


def find_samples(survey: FoundChannels, settings: Settings) -> Samples:
    """Raises UsageError if there is none."""
    slots = _Slots(*(np.array(axis, np.int64) for axis in (survey.runs, survey.members, survey.lead_times)))
    if slots.lead_times.size == 0:
        raise UsageError(f"no field matches the selection and the channel {settings.channels[0].text}")
    by_time = settings.is_along_valid_time
    has_channel = [slots.entries_of(found, spreads_analyses=by_time) >= 0 for found in survey.found]
    lines = _along_valid_time(slots, has_channel) if by_time else _along_lead_time(slots, has_channel)
    advice = _advice_on_windows(survey, settings)
    if not by_time and slots.runs.size > 1:
        advice.append(_ADVICE)

    # A sample may begin at any time that leaves room for its steps. Where one falls between two, it is absent.
    times, steps = lines.times, settings.steps
    interval = settings.interval or (int(np.diff(times).min()) if times.size > 1 else 1)
    firsts = times[times <= int(times[-1]) - (steps - 1) * interval]
    if firsts.size == 0:
        raise UsageError(f"there is no room for {steps} steps {_apart(interval, lines)}", *advice)
    if len(lines.slots) * firsts.size * steps > MOST_STEPS and steps > 1:
        raise UsageError(f"the samples would have more than {MOST_STEPS:,} steps in all; lower steps=, or select less")
    wanted = firsts[:, None] + np.arange(steps) * (interval if steps > 1 else 0)
    indices = times.searchsorted(wanted)
    is_on_axis = (times[indices] == wanted).all(axis=1)

    is_wanted = _are_within(settings.periods, lines.origins[:, None] + firsts, wanted[0] - firsts[0])

    def has_every_step(has: NDArray[np.bool_]) -> NDArray[np.bool_]:
        result: NDArray[np.bool_] = has[:, indices].all(axis=-1) & is_on_axis & is_wanted
        return result

    count = int(is_wanted.sum())
    is_whole = has_every_step(lines.slots >= 0)
    lacks = [count - np.count_nonzero(has_every_step(has)) for has in lines.has_channel]
    reasons = [f"{lack:,} lack {each.text}" for lack, each in zip(lacks, settings.channels, strict=True) if lack]
    why_left_out = brief_list(reasons) or "no one run has all channels"
    if not is_whole.any():
        spacing = f". Its steps are {_apart(interval, lines)}; interval= sets another" if steps > 1 else ""
        raise UsageError(f"of {counted(count, 'sample')}, none is whole: {why_left_out}{spacing}", *advice)

    line, first = np.nonzero(is_whole.T)[::-1] if by_time else np.nonzero(is_whole)
    chosen = lines.slots[line[:, None], indices[first]]
    used, rows = np.unique(chosen, return_inverse=True)
    records = np.empty((used.size, len(survey.found)), np.int64)
    sizes = np.zeros(used.size, np.int64)
    for column, found in enumerate(survey.found):
        entries = slots.entries_of(found, spreads_analyses=by_time).flat[used]
        records[:, column] = found.record[entries]
        sizes += found.size[entries]
    run, member, lead_time = np.unravel_index(chosen[:, 0], slots.shape)
    return Samples(
        run=slots.runs[run],
        member=slots.members[member],
        lead_time=slots.lead_times[lead_time],
        has_members=any(found.member is not None for found in survey.found),
        steps=rows.reshape(-1, steps),
        records=records,
        sizes=sizes,
        interval=interval if steps > 1 else None,
        left_out=count - run.size,
        why_left_out=why_left_out,
    )


def _are_within(periods: Periods, firsts: Integers, offsets: Integers) -> NDArray[np.bool_]:
    """Which samples lie wholly within `valid_time`, given when they begin. Raises UsageError if none does."""
    if not periods:
        return np.ones(firsts.shape, bool)
    times, numbers = np.unique(firsts[..., None] + offsets, return_inverse=True)
    are_within = np.asarray(np.array(list(map(periods.has, times.tolist())))[numbers].all(axis=-1))
    if not are_within.any():
        reach = f"from {run_label(int(times[0]))} to {run_label(int(times[-1]))} UTC"
        raise UsageError(f"no sample has all its steps within valid_time. The steps reach {reach}")
    return are_within


def _advice_on_windows(survey: FoundChannels, settings: Settings) -> list[str]:
    channels = zip(settings.channels, survey.homes, survey.found, strict=True)
    never = [channel.text for channel, home, found in channels if home.series.summed_over and not found.run.size]
    if not never:
        return []
    return [f"The intervals in the files never add up to {brief_list(never)}; gpudecode inspect --fields lists them"]


def _along_lead_time(slots: _Slots, has_channel: list[NDArray[np.bool_]]) -> _Lines:
    by_line = [has.reshape(-1, slots.lead_times.size) for has in has_channel]
    is_whole = np.logical_and.reduce(by_line)
    numbers = np.where(is_whole, np.arange(is_whole.size).reshape(is_whole.shape), -1)
    return _Lines(slots.lead_times, slots.runs.repeat(slots.members.size), numbers, by_line, "lead times", _span)


def _along_valid_time(slots: _Slots, has_channel: list[NDArray[np.bool_]]) -> _Lines:
    valid_times = slots.valid_times
    reached = valid_times[np.logical_or.reduce(has_channel).any(axis=1)]
    times = np.unique(valid_times[valid_times <= reached.max()] if reached.size else valid_times)
    time_of = times.searchsorted(valid_times)

    def newest(has: NDArray[np.bool_]) -> Integers:
        """A later run has slots with higher numbers."""
        numbers = np.full((slots.members.size, times.size), -1)
        run, member, lead_time = np.nonzero(has)
        np.maximum.at(numbers, (member, time_of[run, lead_time]), np.flatnonzero(has))
        return numbers

    whole = newest(np.logical_and.reduce(has_channel))
    return _Lines(
        times,
        np.zeros(len(whole), np.int64),
        whole,
        [newest(has) >= 0 for has in has_channel],
        "valid times",
        run_label,
    )


def _span(seconds: int) -> str:
    return seconds_label(int(seconds))


def _apart(interval: int, lines: _Lines) -> str:
    spacing = f"{_span(interval)} apart, " if lines.times.size > 1 else ""
    return f"{spacing}among the {lines.name} {brief_list(map(lines.label, lines.times.tolist()))}"
