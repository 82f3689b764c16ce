"""The step that brings packed fields to the device and checks them. All decoding there begins with it."""

from gpudecode.arithmetic import ceil_div
from gpudecode.backends.cuda.device import WARPS, Device
from gpudecode.backends.cuda.staging import Layout
from gpudecode.backends.cuda.transfers import Download
from gpudecode.backends.protocol import Fault

_RANK_BYTES = 4
_CHECKPOINT_BYTES = 16


class Checking:
    """Uploads a batch, settles the status of each field, and leaves the ranks and checkpoints that decoding needs."""

    def __init__(self, device: Device, layout: Layout) -> None:
        self._device = device
        self._layout = layout
        self._staged = device.pinned(layout.size)
        self.uploaded = device.empty(layout.size)
        self.status = self.uploaded[layout.status]
        self.routes = self.uploaded[layout.routes]
        self.fields = self.uploaded[layout.fields]
        self.bitmaps = self.uploaded[layout.bitmaps]
        self.data = self.uploaded[layout.data]
        self._returned_status = Download(device, self.status)
        self.ranks = device.empty(_RANK_BYTES * layout.bitmap_count * (layout.tiles + 1))
        self.checkpoints = device.empty(_CHECKPOINT_BYTES * layout.checkpoint_count)
        layout.write(self._staged)

    def queue(self) -> None:
        self.uploaded.set(self._staged)
        launch = self._device.launch
        layout = self._layout
        tile_warps = (ceil_div(layout.tiles, WARPS), layout.bitmap_count)
        launch("count_marks", tile_warps, self.bitmaps, layout.points, self.ranks)
        launch("scan_marks", (layout.bitmap_count,), layout.points, self.ranks)

        chunk_warps = (ceil_div(layout.most_chunks, WARPS), layout.field_count)
        findings = (self.checkpoints, self.status, self.routes)
        launch("sum_groups", chunk_warps, self.fields, self.data, *findings)
        launch("scan_groups", (layout.field_count,), self.fields, self.ranks, layout.points, *findings)

    def queue_download(self) -> None:
        self._returned_status.queue()

    def faults(self) -> dict[int, Fault]:
        """Valid once the stream has done the download."""
        return self._layout.faults(self._returned_status.arrived)
