"""The steps at which the sources have every channel, and the samples that those make."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta

import numpy as np

from gpudecode.errors import UsageError
from gpudecode.grib.labels import duration_label
from gpudecode.loader.channels import Channel
from gpudecode.loader.survey import Found, FoundChannels, Integers
from gpudecode.model.layout import run_label
from gpudecode.phrases import brief_list, counted


@dataclass(frozen=True)
class Samples:
    """Every sample, in the order of run, member and lead time, whatever the order of the files."""

    run: Integers  # for each sample, in seconds since 1970
    member: Integers
    lead_time: Integers  # of its first step, in seconds
    steps: Integers  # (sample, step): a row of the next two
    records: Integers  # (row, channel): the keys in the `Records`
    sizes: Integers  # (row,): bytes in the cache
    units: tuple[str, ...]  # for each channel, as --units names them; empty for those of the files
    interval: int | None  # seconds from one step to the next; None if a sample has only one
    left_out: int
    why_left_out: str

    def __len__(self) -> int:
        return len(self.run)

    def describe(self, sample: int) -> str:
        lead_time = duration_label(timedelta(seconds=int(self.lead_time[sample])))
        return f"member {self.member[sample]} of {run_label(int(self.run[sample]))} + {lead_time}"

    def digest(self) -> str:
        return hashlib.sha256(np.array([self.run, self.member, self.lead_time], "<i8").tobytes()).hexdigest()


def find_samples(survey: FoundChannels, channels: Sequence[Channel], steps: int, interval: int | None) -> Samples:
    """Raises UsageError if there is none."""
    runs, members, lead_times = (np.array(axis, np.int64) for axis in (survey.runs, survey.members, survey.lead_times))
    if lead_times.size == 0:
        raise UsageError(f"no field matches the selection and the channel {channels[0].text}")
    shape = (runs.size, members.size, lead_times.size)
    places = [_places_of(found, runs, members, lead_times) for found in survey.found]
    has_channel = np.zeros((len(channels), *shape), bool)
    for has, own in zip(has_channel, places, strict=True):
        has[own] = True

    # A sample may begin at any lead time that leaves room for its steps. Where one falls between two, it is absent.
    if interval is None:
        interval = int(np.diff(lead_times).min()) if lead_times.size > 1 else 1
    firsts = lead_times[lead_times <= int(lead_times[-1]) - (steps - 1) * interval]
    if firsts.size == 0:
        raise UsageError(f"there is no room for {steps} steps {_apart(interval, lead_times)}")
    wanted = firsts[:, None] + np.array([step * interval for step in range(steps)])
    step_indices = lead_times.searchsorted(wanted)
    is_on_axis = (lead_times[step_indices] == wanted).all(axis=1)

    is_whole = np.ones((*shape[:2], firsts.size), bool)
    reasons = []
    for channel, has in zip(channels, has_channel, strict=True):
        has_every_step = has[:, :, step_indices].all(axis=-1) & is_on_axis
        is_whole &= has_every_step
        if not has_every_step.all():
            reasons.append(f"{np.count_nonzero(~has_every_step):,} lack {channel.text}")
    why_left_out = brief_list(reasons)
    if not is_whole.any():
        spacing = f". Its steps are {_apart(interval, lead_times)}; interval= sets another" if steps > 1 else ""
        raise UsageError(f"of {counted(is_whole.size, 'sample')}, none is whole: {why_left_out}{spacing}")

    run, member, first = np.nonzero(is_whole)
    used, rows = np.unique(
        np.ravel_multi_index((run[:, None], member[:, None], step_indices[first]), shape), return_inverse=True
    )
    records = np.empty((used.size, len(channels)), np.int64)
    sizes = np.zeros(used.size, np.int64)
    for column, (found, own) in enumerate(zip(survey.found, places, strict=True)):
        entries = np.zeros(shape, np.int64)
        entries[own] = np.arange(found.record.size)[:, None]
        records[:, column] = found.record[entries.flat[used]]
        sizes += found.size[entries.flat[used]]
    return Samples(
        run=runs[run],
        member=members[member],
        lead_time=firsts[first],
        steps=rows.reshape(-1, steps),
        records=records,
        sizes=sizes,
        units=survey.units,
        interval=interval if steps > 1 else None,
        left_out=is_whole.size - run.size,
        why_left_out=why_left_out,
    )


def _places_of(found: Found, runs: Integers, members: Integers, lead_times: Integers) -> tuple[Integers, ...]:
    """The indices on the three axes, with a row for each entry. An entry without a member has those of all."""
    member = np.arange(members.size)[None, :] if found.member is None else members.searchsorted(found.member)[:, None]
    return runs.searchsorted(found.run)[:, None], member, lead_times.searchsorted(found.lead_time)[:, None]


def _apart(interval: int, lead_times: Integers) -> str:
    labels = brief_list(duration_label(timedelta(seconds=time)) for time in lead_times.tolist())
    spacing = f"{duration_label(timedelta(seconds=interval))} apart, " if lead_times.size > 1 else ""
    return f"{spacing}among the lead times {labels}"
