"""The back end: cuts a batch into pieces, and keeps several of them in flight."""

from collections import deque
from collections.abc import Sequence
from contextlib import AbstractContextManager
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from gpudecode.arithmetic import ceil_div
from gpudecode.backends.cuda.device import Device, DeviceArray, Stream
from gpudecode.backends.cuda.launches import DeviceBatch, Download, Reduction
from gpudecode.backends.cuda.staging import MAX_FIELDS, TEMPLATES, TILE
from gpudecode.backends.cuda.streams import STREAMS_PER_CALL, Streams
from gpudecode.backends.protocol import Fault, Member, Packed
from gpudecode.errors import BackendError, UsageError
from gpudecode.statistics import Statistic

# Neither has been tuned on a device. A piece is some thousands of blocks, so that it fills a large one.
PIECE_POINTS = 1 << 22
WINDOW_VALUES = 1 << 25  # that a reduction holds unpacked at once


class _Piece(NamedTuple):
    """Some fields of a batch, queued on one stream."""

    rows: slice
    batch: DeviceBatch
    download: Download | None
    done: Any  # an event


class CudaBackend:
    """Made by `open_backend`. Every method returns only when the device has finished its work."""

    name = "cuda"
    templates = TEMPLATES
    batch_points = PIECE_POINTS * (STREAMS_PER_CALL + 1)
    working_bytes_a_point = 8
    runs_on_host = False
    is_reference = False

    def __init__(self, device: Device) -> None:
        self.device = device
        self.description = (
            f"{device.name} (device {device.index}, {device.architecture}), CuPy {device.cupy.__version__}"
        )
        self._streams = Streams(device)

    def current(self) -> AbstractContextManager[object]:
        """Makes this back end's device current, as CuPy needs for work on the arrays that it returns."""
        return self.device.current()

    def decode(self, batch: Sequence[Packed], out: NDArray[Any], threads: int = 1) -> dict[int, Fault]:
        _check_dtype(out.dtype)
        return self._streams.run(lambda streams: self._decode(batch, out, streams))

    def decode_on_device(
        self, batch: Sequence[Packed], points: int, dtype: DTypeLike
    ) -> tuple[DeviceArray, dict[int, Fault]]:
        """Like `decode`, into a new CuPy array that any stream or library may use at once."""
        _check_dtype(np.dtype(dtype))
        cupy = self.device.cupy

        def work(streams: Sequence[Stream]) -> tuple[DeviceArray, dict[int, Fault]]:
            # The array is the caller's, so it comes from the pool of the caller's stream. Work that is
            # still queued there may be using the same memory under an earlier name.
            out = cupy.empty((len(batch), points), dtype)
            cupy.cuda.get_current_stream().synchronize()
            return out, self._decode(batch, out, streams)

        return self._streams.run(work)

    def upload(self, values: NDArray[Any]) -> DeviceArray:
        """A copy on the device, which any stream or library may use at once."""
        return self._streams.run(lambda _: self.device.cupy.asarray(values, order="C", blocking=True))

    def reduce(self, members: Sequence[Member], statistics: Sequence[Statistic], out: NDArray[Any]) -> bool:
        fields = sum(len(member.added) + len(member.subtracted) for member in members)
        if fields > MAX_FIELDS:
            raise BackendError(f"an ensemble of {fields} fields; the kernels take at most {MAX_FIELDS}")
        points, tile_values = out.shape[1], TILE * max(fields + len(members), 1)

        def prepare() -> Reduction:
            values = min(WINDOW_VALUES, self._share_of_memory() // out.itemsize)
            window = max(min(values // tile_values, ceil_div(points, TILE)), 1)
            while window > 1:
                try:
                    return Reduction(self.device, members, statistics, points, window)
                except MemoryError:
                    window //= 2
            return Reduction(self.device, members, statistics, points, window)

        def work(streams: Sequence[Stream]) -> bool:
            with streams[0]:
                reduction = prepare()
                reduction.start()
                done = self._mark(streams[0])
            done.synchronize()
            out[...] = reduction.result.arrived
            return not reduction.batch.faults()

        return self._streams.run(work)

    def _decode(
        self, batch: Sequence[Packed], out: NDArray[Any] | DeviceArray, streams: Sequence[Stream]
    ) -> dict[int, Fault]:
        """Each piece has a stream to itself, so it overlaps with the others and never waits for them."""
        faults: dict[int, Fault] = {}
        in_flight: deque[_Piece] = deque()
        start, step, turns = 0, self._fields_per_piece(batch, out), cycle(streams)
        while start < len(batch) or in_flight:
            if start < len(batch) and len(in_flight) < len(streams):
                rows = slice(start, min(start + step, len(batch)))
                try:
                    in_flight.append(self._start(batch, rows, out, next(turns)))
                    start = rows.stop
                    continue
                except MemoryError:
                    if rows.stop - start == 1 and not in_flight:
                        raise
                    step = max((rows.stop - start) // 2, 1)
            if in_flight:
                faults |= _finish(in_flight[0], out)
                in_flight.popleft()
        return faults

    def _start(self, batch: Sequence[Packed], rows: slice, out: NDArray[Any] | DeviceArray, stream: Stream) -> _Piece:
        shape = (rows.stop - rows.start, out.shape[1])
        with stream:
            download = Download(self.device, shape, out.dtype) if isinstance(out, np.ndarray) else None
            fields = DeviceBatch(self.device, batch[rows], out.shape[1])
            fields.upload()
            fields.index()
            fields.write(download.rows if download else out[rows])
            fields.download_status()
            if download:
                download.start()
            return _Piece(rows, fields, download, self._mark(stream))

    def _mark(self, stream: Stream) -> Any:
        """An event after all that is queued. A thread that waits for it sleeps, and leaves its core free."""
        return stream.record(self.device.cupy.cuda.Event(block=True, disable_timing=True))

    def _fields_per_piece(self, batch: Sequence[Packed], out: NDArray[Any] | DeviceArray) -> int:
        points: int = max(out.shape[1], TILE)  # a smaller field takes a whole block all the same
        field_bytes: int = points * out.dtype.itemsize + max((len(field.data) for field in batch), default=0)
        return max(min(PIECE_POINTS // points, self._share_of_memory() // field_bytes), 1)

    def _share_of_memory(self) -> int:
        """The bytes that one stream may take, leaving half of what is free to other calls and libraries."""
        return self.device.free_bytes() // (2 * STREAMS_PER_CALL)


def _finish(piece: _Piece, out: NDArray[Any] | DeviceArray) -> dict[int, Fault]:
    piece.done.synchronize()
    if piece.download:
        out[piece.rows] = piece.download.arrived
    return {piece.rows.start + index: fault for index, fault in piece.batch.faults().items()}


def _check_dtype(dtype: np.dtype[Any]) -> None:
    if dtype not in (np.float32, np.float64):
        raise UsageError(f"values are float32 or float64, not {dtype}")
