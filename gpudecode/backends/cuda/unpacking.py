"""The step from packed fields to rows of values on the device."""

from collections.abc import Sequence

import numpy as np

from gpudecode.arithmetic import ceil_div
from gpudecode.backends.cuda.checking import Checking
from gpudecode.backends.cuda.device import LANES, WARPS, Device, DeviceArray
from gpudecode.backends.cuda.routes import STRIP
from gpudecode.backends.cuda.staging import CHUNK, TILE, Layout
from gpudecode.backends.protocol import Fault, Packed

STRIPS_A_BLOCK = 4

# The bytes of the kernels' structures.
_WORD = 4
_LINE = _LISTED_GROUP = _BOOKMARK = 8
_SHORT_RUN = 12
_RUN = 24
_HEADS = 16


class StripSums:
    """The tables of the fast path, from which each strip of some checked fields decodes alone."""

    def __init__(self, device: Device, layout: Layout, checked: Checking) -> None:
        self._device = device
        self._layout = layout
        self._checked = checked
        groups = device.empty(_LISTED_GROUP * layout.listed_group_count)
        bookmarks = device.empty(_BOOKMARK * layout.bookmark_count)
        self._runs = device.empty(_SHORT_RUN * layout.strip_run_count)
        self._marks = (
            device.empty(_LINE * layout.bitmap_count * layout.tiles * TILE // LANES),
            device.empty(_WORD * layout.bitmap_count * (layout.points // STRIP + 1)),
        )
        self.tables = (groups, bookmarks, self._runs, *self._marks)
        self._inputs = (checked.fields, checked.routes, checked.data, checked.checkpoints, groups, bookmarks)
        self._strip_warps = (ceil_div(layout.most_strips, STRIPS_A_BLOCK), layout.field_count)

    def queue(self) -> None:
        launch, layout, checked = self._device.launch, self._layout, self._checked
        tile_warps = (ceil_div(layout.tiles, WARPS), layout.bitmap_count)
        launch("list_marks", tile_warps, checked.bitmaps, checked.ranks, layout.points, *self._marks)
        chunk_warps = (ceil_div(layout.most_listed_groups, CHUNK * WARPS), layout.field_count)
        launch("list_groups", chunk_warps, *self._inputs)
        if layout.differenced:
            launch("sum_strips", self._strip_warps, *self._inputs, self._runs, warps=STRIPS_A_BLOCK)
            launch("scan_strips", (layout.field_count,), checked.fields, checked.routes, self._runs)

    def queue_writing(self, out: DeviceArray) -> None:
        arguments = (*self._inputs, self._runs, *self._marks, self._layout.points, out)
        self._device.launch("write_strips", self._strip_warps, *arguments, warps=STRIPS_A_BLOCK)


class Unpacking:
    """Uploads some fields, checks them, and fills a row of `out` for each. A field with a fault gets NaN."""

    def __init__(self, device: Device, batch: Sequence[Packed], out: DeviceArray) -> None:
        self._device = device
        self._out = out
        self._layout = layout = Layout(batch, out.shape[1], may_go_fast=out.dtype == np.float32)

        self._checking = Checking(device, layout)

        self._sums = StripSums(device, layout, self._checking)
        # The general path.
        self._tile_runs = device.empty(_RUN * layout.field_count * layout.tiles)
        self._heads = device.empty(_HEADS * layout.field_count * layout.tiles)
        self._origins = device.empty(_RUN * layout.field_count)

    def queue(self) -> None:
        """The general path always comes last, as only the device knows which fields the fast one has given up."""
        self._checking.queue()
        if self._layout.most_strips:
            self._sums.queue()
            self._sums.queue_writing(self._out)
        self._queue_general_path()
        self._checking.queue_download()

    def faults(self) -> dict[int, Fault]:
        """Valid once the stream has done the work."""
        return self._checking.faults()

    def _queue_general_path(self) -> None:
        launch = self._device.launch
        layout = self._layout
        checked = self._checking
        tile_blocks = (layout.tiles, layout.field_count)
        fields = (checked.fields, checked.status, checked.routes)
        tables = (checked.ranks, checked.checkpoints)
        sums = (self._tile_runs, self._origins)
        if layout.differenced:
            launch(
                "sum_tiles", tile_blocks, *fields, checked.data, *tables, layout.points, self._tile_runs, self._heads
            )
            launch("scan_tiles", (layout.field_count,), *fields, self._heads, layout.tiles, *sums)
        write = f"write_{self._out.dtype.name}"
        launch(write, tile_blocks, *fields, checked.data, checked.bitmaps, *tables, *sums, layout.points, self._out)
