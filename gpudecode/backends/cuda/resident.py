"""The step that leaves packed fields on the device with all that it takes to decode any part of them later.

The structures that are written here are declared in walker.cuh and jobs.cuh.
"""

import struct
from collections.abc import Sequence
from typing import NamedTuple

from gpudecode.arithmetic import ceil_div
from gpudecode.backends.cuda.checking import Checking
from gpudecode.backends.cuda.device import THREADS, Device, DeviceArray
from gpudecode.backends.cuda.staging import Layout
from gpudecode.backends.cuda.unpacking import StripSums
from gpudecode.backends.parts import WAYPOINT_SPACING
from gpudecode.backends.protocol import Fault, Packed

_PLACE_BYTES = 16
_RUN_BYTES = 24
_ARRAYS = 14
_RESIDENT = struct.Struct(f"<{_ARRAYS}QQ3I4x")


class Resident(NamedTuple):
    """Packed fields in device memory."""

    description: bytes  # as a job has it
    field_count: int
    channel_count: int
    points: int
    most_strips: int  # of a field on the fast path; 0 without that path's tables
    arrays: Sequence[DeviceArray]  # that the description refers to

    @classmethod
    def of(
        cls, arrays: Sequence[DeviceArray], channels: DeviceArray | None, counts: tuple[int, int, int], most_strips: int
    ) -> "Resident":
        """`counts` are those of the fields, the channels and the points. Without `channels`, each field is one."""
        field_count, channel_count, points = counts
        addresses = [array.data.ptr for array in arrays] + [0] * (_ARRAYS - len(arrays))
        own_channels = 0 if channels is None else channels.data.ptr
        description = _RESIDENT.pack(*addresses, own_channels, points, field_count, channel_count)
        return cls(description, field_count, channel_count, points, most_strips, [*arrays, channels])

    @classmethod
    def of_rows(cls, count: int) -> "Resident":
        """For a job whose rows are there already, one for each channel."""
        return cls.of((), None, (count, count, 0), 0)


class Settling:
    """Uploads some fields, checks them, and finds their waypoints. Only the `resident` need outlive the work.

    Fields that will be wanted whole get the fast path's tables too.
    """

    def __init__(self, device: Device, batch: Sequence[Packed], points: int, *, for_whole_fields: bool = False) -> None:
        self._device = device
        self._layout = Layout(batch, points, may_go_fast=for_whole_fields, for_parts=True)
        self._checking = checked = Checking(device, self._layout)
        self._legs = ceil_div(points, WAYPOINT_SPACING)
        self._places = device.empty(_PLACE_BYTES * len(batch) * self._legs)
        self._runs = device.empty(_RUN_BYTES * len(batch) * self._legs)
        self._origins = device.empty(_RUN_BYTES * len(batch))
        self._sums = StripSums(device, self._layout, checked) if self._layout.most_strips else None
        self._tables = [self._places, self._runs, self._origins]
        if self._sums:
            self._tables += [checked.checkpoints, *self._sums.tables]
        self.size: int = sum(array.nbytes for array in (checked.uploaded, *self._tables))

    def resident(self, channels: DeviceArray | None = None, channel_count: int = 0) -> Resident:
        checked, layout = self._checking, self._layout
        arrays = [checked.fields, checked.status, checked.routes, checked.data, checked.bitmaps, *self._tables]
        counts = layout.field_count, channel_count or layout.field_count, layout.points
        return Resident.of(arrays, channels, counts, layout.most_strips)

    def queue(self) -> None:
        launch = self._device.launch
        checked = self._checking
        checked.queue()
        count, points = self._layout.field_count, self._layout.points
        fields = (checked.fields, checked.status, checked.data)
        tables = (checked.bitmaps, checked.ranks, checked.checkpoints)
        launch("sum_legs", (ceil_div(self._legs, THREADS), count), *fields, *tables, points, self._places, self._runs)
        if self._layout.differenced:
            launch("scan_legs", (count,), *fields, self._places, points, self._runs, self._origins)
        if self._sums:
            self._sums.queue()
        checked.queue_download()

    def faults(self) -> dict[int, Fault]:
        """Valid once the stream has done the work."""
        return self._checking.faults()
