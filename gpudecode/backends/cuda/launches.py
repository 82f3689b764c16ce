"""The memory and the kernel launches of one batch.

Constructors allocate and may raise MemoryError, but queue nothing; the other methods queue work on the
current stream, but neither allocate nor wait. So running out of memory never leaves work half queued.
Whoever queues work keeps the object until the stream has done it, because copies use its buffers.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from gpudecode.arithmetic import ceil_div
from gpudecode.backends.cuda.device import THREADS, Device, DeviceArray
from gpudecode.backends.cuda.staging import TILE, Layout, pack_members, pack_statistics
from gpudecode.backends.protocol import Fault, Member, Packed
from gpudecode.statistics import Statistic

_WARPS = THREADS // 32
_RANK_BYTES, _CHECKPOINT_BYTES, _RUN_BYTES, _HEADS_BYTES = 4, 16, 24, 16


class DeviceBatch:
    """Fields on their way through `upload`, `index` and `write`."""

    def __init__(self, device: Device, batch: Sequence[Packed], points: int) -> None:
        self._device = device
        self.layout = layout = Layout(batch, points)
        self._staged = device.pinned(layout.size)
        self._returned_status = device.pinned(layout.status.stop - layout.status.start)
        self._uploaded = device.empty(layout.size)
        self._status, self._fields, self._bitmaps, self._data = (
            self._uploaded[part] for part in (layout.status, layout.fields, layout.bitmaps, layout.data)
        )
        self._ranks = device.empty(_RANK_BYTES * layout.bitmap_count * (layout.tiles + 1))
        self._checkpoints = device.empty(_CHECKPOINT_BYTES * layout.checkpoint_count)
        self._runs = device.empty(_RUN_BYTES * layout.field_count * layout.tiles)
        self._heads = device.empty(_HEADS_BYTES * layout.field_count * layout.tiles)
        self._origins = device.empty(_RUN_BYTES * layout.field_count)
        layout.write(self._staged)

    def upload(self) -> None:
        self._uploaded.set(self._staged)

    def index(self) -> None:
        """Checks the fields and finds what each tile starts from, in at most six launches."""
        launch, layout = self._device.launch, self.layout
        points, tiles, count = layout.points, layout.tiles, layout.field_count
        fields, status, data = self._fields, self._status, self._data
        ranks, checkpoints, runs, heads = self._ranks, self._checkpoints, self._runs, self._heads
        launch("count_marks", (ceil_div(tiles, _WARPS), layout.bitmap_count), self._bitmaps, points, ranks)
        launch("scan_marks", (layout.bitmap_count,), points, ranks)
        launch("sum_groups", (ceil_div(layout.most_chunks, _WARPS), count), fields, data, checkpoints, status)
        launch("scan_groups", (count,), fields, ranks, points, checkpoints, status)
        if layout.differenced:
            launch("sum_tiles", (tiles, count), fields, status, data, ranks, checkpoints, points, runs, heads)
            launch("scan_tiles", (count,), fields, status, heads, tiles, runs, self._origins)

    def write(self, out: DeviceArray, first_tile: int = 0) -> None:
        """Fills a row of `out` for each field, from a tile on, to the end of the row or of the field."""
        layout, stride = self.layout, out.shape[1]
        self._device.launch(
            f"write_{out.dtype.name}",
            (min(ceil_div(stride, TILE), layout.tiles - first_tile), layout.field_count),
            *(self._fields, self._status, self._data, self._bitmaps),
            *(self._ranks, self._checkpoints, self._runs, self._origins),
            *(layout.points, first_tile, stride, out),
        )

    def download_status(self) -> None:
        self._status.get(out=self._returned_status, blocking=False)

    def faults(self) -> dict[int, Fault]:
        """Valid once the stream has done `download_status`."""
        return self.layout.faults(self._returned_status)


class Download:
    """Rows on the device, and the pinned memory in which they arrive."""

    def __init__(self, device: Device, shape: tuple[int, int], dtype: np.dtype[np.floating]) -> None:
        self.rows: DeviceArray = device.cupy.empty(shape, dtype)
        self.arrived: NDArray[np.floating] = device.pinned(self.rows.nbytes).view(dtype).reshape(shape)

    def start(self) -> None:
        self.rows.get(out=self.arrived, blocking=False)


class Reduction:
    """Statistics of an ensemble. Only a window of tiles is ever unpacked, however large the grid."""

    def __init__(
        self,
        device: Device,
        members: Sequence[Member],
        statistics: Sequence[Statistic],
        points: int,
        window_tiles: int,
    ) -> None:
        fields = [field for member in members for field in (*member.added, *member.subtracted)]
        self._device, self._window_tiles = device, window_tiles
        self._member_count, self._statistic_count = len(members), len(statistics)
        self._field_values = device.cupy.empty((len(fields), window_tiles * TILE), np.float32)
        self._member_values = device.cupy.empty((len(members), window_tiles * TILE), np.float32)
        self._members = _Table(device, pack_members(members))
        self._statistics = _Table(device, pack_statistics(statistics))
        self.result = Download(device, (len(statistics), points), np.dtype(np.float32))
        self.batch = DeviceBatch(device, fields, points)

    def start(self) -> None:
        """Queues everything from the upload to the download."""
        for part in (self._members, self._statistics, self.batch):
            part.upload()
        self.batch.index()
        layout, stride = self.batch.layout, self._window_tiles * TILE
        for first_tile in range(0, layout.tiles, self._window_tiles):
            first_point = first_tile * TILE
            count = min(stride, layout.points - first_point)
            self.batch.write(self._field_values, first_tile)
            self._device.launch(
                "reduce_members",
                (ceil_div(count, THREADS),),
                *(self._field_values, self._members.rows, self._member_count),
                *(self._statistics.rows, self._statistic_count),
                *(count, stride, self._member_values, first_point, layout.points, self.result.rows),
            )
        self.batch.download_status()
        self.result.start()


class _Table:
    def __init__(self, device: Device, content: bytes) -> None:
        self.rows: DeviceArray = device.empty(len(content))
        self._staged = device.pinned(len(content))
        self._staged[:] = np.frombuffer(content, np.uint8)

    def upload(self) -> None:
        self.rows.set(self._staged)
