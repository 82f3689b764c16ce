"""Decodes crops of many resident batches with one upload and a few launches.

The structures that are written here are declared in jobs.cuh, parts.cu and channels.cu. The methods that are called
for each job do little, since a loader has only microseconds for one.
"""

import struct
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpudecode.arithmetic import ceil_div
from gpudecode.backends.cuda.device import LANES, THREADS, Device, DeviceArray
from gpudecode.backends.cuda.resident import Resident
from gpudecode.backends.cuda.transfers import Download, Upload
from gpudecode.backends.cuda.unpacking import STRIPS_A_BLOCK
from gpudecode.backends.parts import WAYPOINT_SPACING, Parts
from gpudecode.backends.protocol import Normalisation

FINISHING = struct.Struct("<IffII")

_JOB = struct.Struct("<2Q8I")  # behind the Resident
_PARTS_WARPS = 4
_POINTS_A_BLOCK = 16 * THREADS  # of write_channels
_STRETCH_BYTES = 12
_FLAG_BYTES = 4
_ALIGNMENT = 8


class _PartsInTable(NamedTuple):
    """Some `Parts` as a job has them."""

    stretches: int  # their place
    stretch_count: int
    order: int  # its place, or 0
    decoded: int  # points
    wanted: int


class Table:
    """All that the host tells the device about some jobs. It begins with a flag for each of so many channels."""

    def __init__(self, device: Device, flags: int = 0) -> None:
        self.device = device
        self._flag_bytes = _FLAG_BYTES * max(flags, 1)  # so that no other place is 0
        self._content: list[bytes] = []
        self._size = 0
        self._places_of_parts: dict[Parts, _PartsInTable] = {}
        self._flags: Download | None = None
        self.add(bytes(self._flag_bytes))

    def add(self, content: bytes) -> int:
        """Append some bytes, and return their place in the table."""
        place = self._size
        padding = -len(content) % _ALIGNMENT
        self._content += content, bytes(padding)
        self._size += len(content) + padding
        return place

    def places_of(self, parts: Parts) -> _PartsInTable:
        """Add the stretches and the order of some parts, unless the table has them."""
        found = self._places_of_parts.get(parts)
        if found is None:
            stretches, order = _tables_of(parts)
            own = self.add(stretches), len(stretches) // _STRETCH_BYTES, self.add(order) if order else 0
            found = self._places_of_parts[parts] = _PartsInTable(*own, parts.decoded, parts.size)
        return found

    def allocate(self, *, reads_flags: bool = False) -> None:
        """Call this once all has been added."""
        self._upload = Upload(self.device, b"".join(self._content))
        self.array: DeviceArray = self._upload.array
        if reads_flags:
            self._flags = Download(self.device, self.array[: self._flag_bytes])

    def view(self, place: int, dtype: Any, shape: tuple[int, int]) -> DeviceArray:
        """Some numbers that were added, on the device."""
        size = np.dtype(dtype).itemsize * shape[0] * shape[1]
        return self.array[place : place + size].view(dtype).reshape(shape)

    def queue_upload(self) -> None:
        self._upload.queue()

    def queue_download(self) -> None:
        if self._flags:
            self._flags.queue()

    def flags(self) -> list[int]:
        """The flags that are set. Valid once the stream has done the download."""
        return list(np.flatnonzero(self._flags.arrived.view(np.uint32)).tolist()) if self._flags else []


class Jobs:
    """The jobs of one launch of each kernel. Their rows follow each other."""

    def __init__(self, table: Table) -> None:
        self.row_values = 0
        self._table = table
        self._entries: list[bytes] = []
        self._kinds: set[tuple[int, int, int, int, int]] = set()  # the sizes that decide those of the launches

    def add(self, resident: Resident, parts: Parts, first_point: int = 0, out: int = 0, finishings: int = 0) -> None:
        """`parts` count from `first_point`. `out` is a device address, and `finishings` a place in the table."""
        description, field_count, channel_count, points, most_strips, _ = resident
        places = self._table.places_of(parts)
        strips = most_strips if parts.decoded == points else 0
        self._entries += description, _JOB.pack(self.row_values, out, *places, strips > 0, finishings, first_point)
        self._kinds.add((field_count, channel_count, places.stretch_count, strips, places.wanted))
        self.row_values += field_count * parts.decoded

    def close(self) -> None:
        """Put the jobs into the table."""
        self._place = self._table.add(b"".join(self._entries))
        self._fields, self._channels, self._stretches, self._strips, self._size = map(
            max, zip(*self._kinds, strict=True)
        )

    def queue_rows(self, rows: DeviceArray) -> None:
        """Decode the fields into `row_values` of float32. The fast path is first, as it may give a field up."""
        if self._strips:
            self._launch(
                "write_kept_strips", ceil_div(self._strips, STRIPS_A_BLOCK), self._fields, STRIPS_A_BLOCK, rows
            )
        self._launch("write_parts", ceil_div(self._stretches, _PARTS_WARPS * LANES), self._fields, _PARTS_WARPS, rows)

    def queue_channels(self, rows: DeviceArray) -> None:
        blocks = ceil_div(self._size, _POINTS_A_BLOCK)
        self._launch("write_channels", blocks, self._channels, THREADS // LANES, rows, self._table.array)

    def _launch(self, kernel: str, blocks_a_job: int, height: int, warps: int, *arrays: DeviceArray) -> None:
        shift = (blocks_a_job - 1).bit_length()
        grid = len(self._entries) // 2 << shift, height
        self._table.device.launch(kernel, grid, self._table.array, self._place, shift, *arrays, warps=warps)


def finishings_for(channels: int, normalisations: Sequence[Normalisation], dtype: Any, first_flag: int = 0) -> bytes:
    """A FINISHING for each channel. Channel n sets the table's flag `first_flag + n` if it overflows float16."""
    numbers = normalisations or [Normalisation(0, 1)] * channels
    return b"".join(
        FINISHING.pack(bool(normalisations), *own, dtype == np.float16, flag)
        for flag, own in enumerate(numbers, first_flag)
    )


@lru_cache(maxsize=16)
def _tables_of(parts: Parts) -> tuple[bytes, bytes]:
    return _stretch_table(parts).tobytes(), b"" if parts.order is None else parts.order.astype(np.uint32).tobytes()


def _stretch_table(parts: Parts) -> NDArray[np.uint32]:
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
