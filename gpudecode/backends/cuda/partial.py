"""The steps that decode parts of fields on the device: find their waypoints, and write some stretches from those.

The structures that are written here are declared in walker.cuh and parts.cu.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpudecode.arithmetic import ceil_div
from gpudecode.backends.cuda.checking import Checking
from gpudecode.backends.cuda.device import LANES, THREADS, Device, DeviceArray
from gpudecode.backends.cuda.staging import Layout
from gpudecode.backends.parts import WAYPOINT_SPACING, Parts
from gpudecode.backends.protocol import Fault, Packed

_WARPS_A_BLOCK = 4
_PLACE_BYTES = 16
_RUN_BYTES = 24
_STRETCH_BYTES = 12


class Resident(NamedTuple):
    """Packed fields and their waypoints in device memory, in the order in which `write_parts` takes them."""

    fields: DeviceArray
    status: DeviceArray
    data: DeviceArray
    bitmaps: DeviceArray
    places: DeviceArray
    runs: DeviceArray
    origins: DeviceArray
    points: int

    def queue_writing(self, device: Device, stretches: DeviceArray, out: DeviceArray) -> None:
        """Decode the stretches of a `stretch_table` into a row of float32 for each field."""
        field_count, size = out.shape
        count = stretches.nbytes // _STRETCH_BYTES
        blocks = (ceil_div(count, _WARPS_A_BLOCK * LANES), field_count)
        device.launch("write_parts", blocks, *self, stretches, count, size, out, warps=_WARPS_A_BLOCK)


class Waypointing:
    """Uploads some fields, checks them, and finds their waypoints. Only `resident` need outlive the work."""

    def __init__(self, device: Device, batch: Sequence[Packed], points: int) -> None:
        self._device = device
        self._layout = Layout(batch, points, may_go_fast=False, for_parts=True)
        self._checking = checked = Checking(device, self._layout)
        self._legs = ceil_div(points, WAYPOINT_SPACING)
        places = device.empty(_PLACE_BYTES * len(batch) * self._legs)
        runs = device.empty(_RUN_BYTES * len(batch) * self._legs)
        origins = device.empty(_RUN_BYTES * len(batch))
        inputs = (checked.fields, checked.status, checked.data, checked.bitmaps)
        self.resident = Resident(*inputs, places, runs, origins, points)
        self.size: int = sum(array.nbytes for array in (checked.uploaded, places, runs, origins))

    def queue(self) -> None:
        launch = self._device.launch
        checked = self._checking
        checked.queue_upload()
        checked.queue_kernels()
        fields, status, data, bitmaps, places, runs, origins, points = self.resident
        count = self._layout.field_count
        tables = (checked.ranks, checked.checkpoints)
        leg_threads = (ceil_div(self._legs, THREADS), count)
        launch("sum_legs", leg_threads, fields, status, data, bitmaps, *tables, points, places, runs)
        if self._layout.differenced:
            launch("scan_legs", (count,), fields, status, data, places, points, runs, origins)
        checked.queue_download()

    def faults(self) -> dict[int, Fault]:
        """Valid once the stream has done the work."""
        return self._checking.faults()


class PartUnpacking:
    """Uploads some fields, and fills a row of `out` for each with some stretches. A field with a fault gets NaN."""

    def __init__(
        self, device: Device, batch: Sequence[Packed], points: int, stretches: DeviceArray, out: DeviceArray
    ) -> None:
        self._device = device
        self._waypointing = Waypointing(device, batch, points)
        self._stretches = stretches
        self._out = out

    def queue(self) -> None:
        self._waypointing.queue()
        self._waypointing.resident.queue_writing(self._device, self._stretches, self._out)

    def faults(self) -> dict[int, Fault]:
        """Valid once the stream has done the work."""
        return self._waypointing.faults()


def stretch_table(parts: Parts) -> NDArray[np.uint32]:
    """A row for each thread: its first point, how many it decodes, and its column. Long stretches are cut."""
    starts, lengths = parts.stretches.astype(np.int64)
    ends = starts + lengths
    first_legs = starts // WAYPOINT_SPACING
    shares = np.where(lengths > WAYPOINT_SPACING, (ends - 1) // WAYPOINT_SPACING - first_legs + 1, 1)
    stretch = np.repeat(np.arange(starts.size), shares)
    share = np.arange(stretch.size) - (np.cumsum(shares) - shares)[stretch]
    leg_starts = (first_legs[stretch] + share) * WAYPOINT_SPACING
    firsts = np.maximum(starts[stretch], leg_starts)
    counts = np.where(share == shares[stretch] - 1, ends[stretch], leg_starts + WAYPOINT_SPACING) - firsts
    return np.stack([firsts, counts, np.cumsum(counts) - counts], axis=1).astype(np.uint32)
