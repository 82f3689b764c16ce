"""The jobs and the formulas that make one side of a batch on a GPU.

A plain channel goes from its fields straight into the batch. The fields of other channels go into an array for all
steps whose recipes have one form. CuPy follows the recipes there, and a last launch normalises the results.
"""

from collections import defaultdict
from collections.abc import Sequence
from functools import cache, cached_property
from math import prod
from typing import NamedTuple, cast

import numpy as np

from gpudecode.backends.cuda.backend import CudaBackend
from gpudecode.backends.cuda.device import DeviceArray
from gpudecode.backends.cuda.jobs import FINISHING, Jobs, Table, finishings_for
from gpudecode.backends.cuda.kept import KeptMembers
from gpudecode.backends.cuda.resident import Resident
from gpudecode.backends.parts import Parts
from gpudecode.loader.crops import Corner
from gpudecode.loader.sides import OpenSide
from gpudecode.loader.steps import PackedStep, Segment, by_grid
from gpudecode.model.layout import VALUE_BYTES
from gpudecode.products.units import UNITS
from gpudecode.products.winds import North
from gpudecode.values.recipes import follow_alike

_NUMBER_BYTES = 8


class DeviceSide:
    """What all batches of a side share."""

    def __init__(self, gpu: CudaBackend, side: OpenSide, first_flag: int) -> None:
        settings = side.settings
        channels = len(settings.names)
        self.cupy = gpu.device.cupy
        self.crops = side.crops
        self.size = prod(side.crops.shape)
        self.whole_rows = Parts.whole(self.size)
        self.flags = range(first_flag, first_flag + channels)
        self.may_overflow = settings.dtype == np.float16
        self.finishings = finishings_for(channels, settings.normalisations, settings.dtype, first_flag)
        self.channel_bytes = self.size * settings.dtype.itemsize
        self.sample_bytes = side.sample_bytes
        # For each of a sample's steps: where the step begins in the sample, and the first channel that it fills.
        self.slots = [(step * channels * self.channel_bytes, own.start) for step, own in side.slots]
        self._side = side

    def allocate(self, draws: int) -> DeviceArray:
        return self.cupy.empty((draws, *self._side.sample_shape), self._side.settings.dtype)

    def north_at(self, first_points: DeviceArray) -> North:
        """North at some crops, given the number of each one's first point in the area, as a column."""
        north, crop = self._north
        return north.at(first_points + crop)

    @cached_property
    def _north(self) -> tuple[North, DeviceArray]:
        """North on the whole area, and the numbers of the points of the crop at its first corner."""
        area = self.crops.area_shape
        crop = np.arange(prod(area)).reshape(area)[tuple(map(slice, self.crops.shape))].ravel()
        return North(*map(self.cupy.asarray, self.crops.whole_north())), self.cupy.asarray(crop)


class _Computed(NamedTuple):
    """A segment of one step of one draw, whose channels the kernels cannot make by themselves."""

    segment: Segment
    parts: tuple[Parts, int]
    corner: Corner
    out: int  # the device address of its first channel


class SideWork:
    """Puts one side's jobs into a batch's table. `queue` launches them once the table is on its way."""

    def __init__(
        self,
        table: Table,
        side: DeviceSide,
        values: DeviceArray,
        steps: Sequence[Sequence[PackedStep]],
        corners: Sequence[Corner],
    ) -> None:
        self._side = side
        self._jobs = jobs = Jobs(table)
        finishings = table.add(side.finishings)
        computed: dict[tuple[object, int], list[_Computed]] = defaultdict(list)  # by form and first channel
        sample = values.data.ptr
        for own, corner in zip(steps, corners, strict=True):
            each_parts = by_grid(own, side.crops.shifted_parts, corner)
            for step, parts, (start, channel) in zip(own, each_parts, side.slots, strict=True):
                for segment in step.segments:
                    out = sample + start + channel * side.channel_bytes
                    if segment.recipes is None:
                        jobs.add(_resident_of(segment), *parts, out, finishings + channel * FINISHING.size)
                    else:
                        computed[segment.form, channel].append(_Computed(segment, parts, corner, out))
                    channel += len(segment.units)
            sample += side.sample_bytes
        self._formulas = [
            _Formulas(side, table, jobs, alike, finishings + channel * FINISHING.size)
            for (_, channel), alike in computed.items()
        ]
        jobs.close()

    def queue(self) -> None:
        rows = self._side.cupy.empty(self._jobs.row_values, np.float32)
        self._jobs.queue_rows(rows)
        self._jobs.queue_channels(rows)
        for formulas in self._formulas:
            formulas.queue()


class _Formulas:
    """Segments of one form. Their fields are decoded with the side's other `jobs`."""

    def __init__(self, side: DeviceSide, table: Table, jobs: Jobs, alike: list[_Computed], finishings: int) -> None:
        self._side = side
        self._table = table
        self._first = first = alike[0].segment
        field_count = _resident_of(first).field_count
        self._decoded = side.cupy.empty((len(alike), field_count, side.size), np.float32)
        self._numbers = table.add(b"".join(each.segment.numbers for each in alike))
        width = side.crops.area_shape[-1]
        first_points = [row * width + column for row, column in (each.corner for each in alike)]
        self._first_points = table.add(np.array(first_points, np.int64).tobytes())

        self._storing = Jobs(table)
        results = Resident.of_rows(len(first.units))
        decoded = self._decoded.data.ptr
        for segment, parts, _, out in alike:
            jobs.add(_resident_of(segment), *parts, decoded)
            self._storing.add(results, side.whole_rows, 0, out, finishings)
            decoded += field_count * side.size * VALUE_BYTES
        self._storing.close()

    def queue(self) -> None:
        side, first, count = self._side, self._first, len(self._decoded)
        numbers = self._table.view(self._numbers, np.float64, (count, len(first.numbers) // _NUMBER_BYTES))
        north = cache(lambda: side.north_at(self._table.view(self._first_points, np.int64, (count, 1))))
        results = side.cupy.empty((count, len(first.units), side.size), np.float32)
        follow_alike(first.recipes or (), self._decoded, numbers, north, results)
        for channel, name in enumerate(first.units):
            if name:
                UNITS[name].convert(results[:, channel])
        self._storing.queue_channels(results)


def _resident_of(segment: Segment) -> Resident:
    return cast(KeptMembers, segment.kept).resident
