"""The step from rows of values on the device to the Blosc frames of Zarr chunks. blosc.cu has the format."""

from collections.abc import Sequence
from itertools import pairwise
from math import prod
from typing import NamedTuple

import numpy as np

from gpudecode.arithmetic import ceil_div
from gpudecode.backends.cuda.device import WARPS, Device, DeviceArray
from gpudecode.backends.cuda.transfers import Download, Upload
from gpudecode.model.layout import VALUE_BYTES

BLOCK_VALUES = 8192

_BLOCK_SLACK = 160
_ENCODERS_A_BLOCK = 4
_HEADER_BYTES = 16
_BYTES_A_BLOCK = 8  # its start and its size
_NO_ROW = 0xFFFFFFFF


class Cut(NamedTuple):
    """How the values of a chunk are cut into frames: each has all of its slots over one tile of the grid."""

    slots: int
    grid: tuple[int, ...]  # of one or two axes
    tile: tuple[int, ...]

    @property
    def tiles(self) -> int:
        return prod(map(ceil_div, self.grid, self.tile))

    @property
    def frame_values(self) -> int:
        return self.slots * prod(self.tile)


class Compression:
    """Compresses chunks. `rows` names the row of `values` for each slot of each, or None for one that is NaN.

    How much there is to download is known only once the device has done what `queue` asks of it.
    """

    def __init__(self, device: Device, values: DeviceArray, rows: Sequence[int | None], cut: Cut) -> None:
        self._device = device
        self._values = values
        self._cut = cut
        self._rows = Upload(device, np.array([_NO_ROW if row is None else row for row in rows], "<u4").tobytes())

        frames = len(rows) // cut.slots * cut.tiles
        self._blocks_a_frame = ceil_div(cut.frame_values, BLOCK_VALUES)
        self._blocks = frames * self._blocks_a_frame
        self._overhead = _HEADER_BYTES + _BYTES_A_BLOCK * self._blocks_a_frame  # of one frame

        size = VALUE_BYTES * frames * cut.frame_values
        self._shuffled = device.empty(size)
        self._encoded = device.empty(size + _BLOCK_SLACK * self._blocks)
        self._frames = device.empty(size + frames * self._overhead)
        self._sums = device.cupy.empty(self._blocks + 1, np.uint32)
        self._returned_sums = Download(device, self._sums)

    def queue(self) -> None:
        launch = self._device.launch
        cut = self._cut
        blocks = self._blocks
        shapes = (cut.slots, *_as_two_axes(cut.grid), *_as_two_axes(cut.tile))
        sizes = (cut.frame_values, blocks)
        encoders = (ceil_div(blocks, _ENCODERS_A_BLOCK),)
        self._rows.queue()
        launch("shuffle_blocks", (blocks,), self._values, self._rows.array, *shapes, self._shuffled)
        launch("encode_blocks", encoders, self._shuffled, *sizes, self._encoded, self._sums, warps=_ENCODERS_A_BLOCK)
        launch("scan_blocks", (1,), blocks, self._sums)
        parts = (self._shuffled, self._encoded, self._sums)
        launch("write_frames", (ceil_div(blocks, WARPS),), *parts, *sizes, self._frames)
        self._returned_sums.queue()

    def queue_download(self) -> list[memoryview]:
        """Return the frames, as views of the pinned memory in which they will arrive."""
        sums = self._returned_sums.arrived[:: self._blocks_a_frame].tolist()
        starts = [before + number * self._overhead for number, before in enumerate(sums)]
        self._download = Download(self._device, self._frames[: starts[-1]])
        self._download.queue()
        return [self._download.arrived.data[start:end] for start, end in pairwise(starts)]


def _as_two_axes(shape: tuple[int, ...]) -> tuple[int, int]:
    return prod(shape[:-1]), shape[-1]
