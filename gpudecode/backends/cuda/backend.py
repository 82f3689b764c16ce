"""The back end: what can be asked of a device, and the piece of work that each request makes."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import accumulate, islice, pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from gpudecode.backends.cuda.device import Device, DeviceArray
from gpudecode.backends.cuda.frames import Compression, Cut
from gpudecode.backends.cuda.kept import KeptMembers
from gpudecode.backends.cuda.pieces import Piece, Pipeline
from gpudecode.backends.cuda.quantities import Computation, Points, Quantity
from gpudecode.backends.cuda.staging import MAX_FIELDS, TEMPLATES, TILE
from gpudecode.backends.cuda.streams import STREAMS_PER_CALL, Streams
from gpudecode.backends.cuda.transfers import Download
from gpudecode.backends.cuda.unpacking import Unpacking
from gpudecode.backends.parts import Parts
from gpudecode.backends.protocol import Fault, FieldSum, Kept, Packed
from gpudecode.errors import BackendError, UsageError
from gpudecode.statistics import Kind, Statistic, Values

# It has not been tuned on a device. A piece is some thousands of warps, so that a few fill a large one.
PIECE_POINTS = 1 << 23

_MOST_FOR_PARTS = 0.25  # of a field's points

# Roughly what a piece takes of the device's memory, in bytes a point, beside its packed fields.
_COMPUTING_BYTES = 8
_COMPRESSING_BYTES = 20


class Chunk(NamedTuple):
    """What one Zarr chunk of some arrays is made of."""

    quantities: Sequence[Quantity]
    rows: Sequence[int | None]  # for each slot of each array, one of the rows of all quantities; None is NaN


class CudaBackend:
    """Made by `open_backend`. Every method returns only when the device has finished, or raises DeviceError."""

    name = "cuda"
    templates = TEMPLATES
    batch_points = PIECE_POINTS * STREAMS_PER_CALL
    working_bytes_a_point = 8
    is_reference = False

    def __init__(self, device: Device) -> None:
        self.device = device
        self.description = (
            f"{device.name} (device {device.index}, sm_{device.architecture}), CuPy {device.cupy.__version__}"
        )
        self.streams = Streams(device)

    def decode(self, batch: Sequence[Packed], out: NDArray[Any], threads: int = 1) -> dict[int, Fault]:
        _check_dtype(out.dtype)
        faults: dict[int, Fault] = {}

        def piece_of(rows: slice) -> Piece:
            values = self.device.cupy.empty(out[rows].shape, out.dtype)
            download = Download(self.device, values)
            unpacking = Unpacking(self.device, batch[rows], values)
            unpacking.queue()
            download.queue()
            yield
            out[rows] = download.arrived
            faults.update(_renumbered(unpacking.faults(), rows))

        self._run([max(out.shape[1], TILE)] * len(batch), out.itemsize, piece_of)
        return faults

    def decode_on_device(
        self, batch: Sequence[Packed], points: int, dtype: DTypeLike
    ) -> tuple[DeviceArray, dict[int, Fault]]:
        """Like `decode`, into a new CuPy array that any stream or library may use at once."""
        _check_dtype(np.dtype(dtype))
        faults: dict[int, Fault] = {}
        # The array is the caller's, so it comes from the pool of the caller's stream. Work that is still
        # queued there may be using the same memory under an earlier name.
        with self.on_callers_stream():
            out = self.device.cupy.empty((len(batch), points), dtype)

        def piece_of(rows: slice) -> Piece:
            unpacking = Unpacking(self.device, batch[rows], out[rows])
            unpacking.queue()
            yield
            faults.update(_renumbered(unpacking.faults(), rows))

        self._run([max(points, TILE)] * len(batch), 1, piece_of)
        return out, faults

    def decode_parts(self, batch: Sequence[Packed], parts: Parts, out: NDArray[np.float32]) -> dict[int, Fault]:
        points = self.points_of(parts)
        quantities = [Quantity([FieldSum([field])]) for field in batch]
        faults: dict[int, Fault] = {}

        def piece_of(rows: slice) -> Piece:
            computation = Computation(self.device, quantities[rows], points)
            download = Download(self.device, computation.results)
            computation.queue()
            download.queue()
            yield
            out[rows] = download.arrived
            faults.update(_renumbered(computation.faults(), rows))

        self._run([_points_of([quantity], points) for quantity in quantities], _COMPUTING_BYTES, piece_of)
        return faults

    def keep(self, members: Sequence[FieldSum], points: int, *, for_parts: bool = True) -> Kept:
        return KeptMembers(self.device, self.streams, members, points, for_whole_fields=not for_parts)

    def points_of(self, parts: Parts) -> Points:
        """Upload which points are wanted. Beyond `_MOST_FOR_PARTS`, they are picked out of the whole field."""
        if parts.decoded <= _MOST_FOR_PARTS * parts.points:
            order = None if parts.order is None else self.upload(parts.order.astype(np.uint32))
            return Points(parts.points, order, replace(parts, order=None))
        if parts.order is None and parts.decoded == parts.points:
            return Points(parts.points)
        wanted = parts.decoded_points()[slice(None) if parts.order is None else parts.order]
        return Points(parts.points, self.upload(wanted.astype(np.uint32)))

    def compute(self, quantities: Sequence[Quantity], points: Points) -> list[Values | None]:
        """The rows of each quantity, in pinned memory, or None if one of its fields has a fault."""
        results: list[Values | None] = [None] * len(quantities)

        def piece_of(items: slice) -> Piece:
            computation = Computation(self.device, quantities[items], points)
            download = Download(self.device, computation.results)
            computation.queue()
            download.queue()
            yield
            faulty = computation.faulty()
            for number, (start, stop) in enumerate(pairwise(computation.first_rows)):
                results[items.start + number] = None if number in faulty else download.arrived[start:stop]

        self._run([_points_of([quantity], points) for quantity in quantities], _COMPUTING_BYTES, piece_of)
        return results

    def compress(self, chunks: Sequence[Chunk], points: Points, cut: Cut) -> list[list[memoryview] | None]:
        """The frames of each chunk, in pinned memory, or None if one of its fields has a fault.

        They come array by array, and within one tile by tile. A chunk may have up to 2^29 values.
        """
        results: list[list[memoryview] | None] = [None] * len(chunks)

        def piece_of(items: slice) -> Piece:
            own = chunks[items]
            firsts = [0, *accumulate(len(chunk.quantities) for chunk in own)]
            computation = Computation(self.device, [quantity for chunk in own for quantity in chunk.quantities], points)
            rows = [
                None if row is None else computation.first_rows[first] + row
                for chunk, first in zip(own, firsts, strict=False)
                for row in chunk.rows
            ]
            compression = Compression(self.device, computation.results, rows, cut)
            computation.queue()
            compression.queue()
            yield
            frames = iter(compression.queue_download())
            yield
            faulty = computation.faulty()
            for number, chunk in enumerate(own):
                of_chunk = list(islice(frames, len(chunk.rows) // cut.slots * cut.tiles))
                is_sound = faulty.isdisjoint(range(firsts[number], firsts[number + 1]))
                results[items.start + number] = of_chunk if is_sound else None

        values_a_row = cut.tiles * cut.frame_values // cut.slots
        sizes = [max(_points_of(chunk.quantities, points), len(chunk.rows) * values_a_row) for chunk in chunks]
        self._run(sizes, _COMPRESSING_BYTES, piece_of)
        return results

    def reduce(
        self,
        members: Sequence[FieldSum],
        statistics: Sequence[Statistic],
        out: NDArray[Any],
        parts: Parts | None = None,
    ) -> bool:
        quantity = Quantity(members, statistics or [Statistic(Kind.COUNT)])
        (values,) = self.compute([quantity], self.points_of(parts) if parts else Points(out.shape[1]))
        if values is not None:
            out[...] = values[: len(statistics)]
        return values is not None

    def upload(self, values: NDArray[Any]) -> DeviceArray:
        """A copy on the device, which any stream or library may use at once."""
        with self.on_callers_stream():
            return self.device.cupy.asarray(values, order="C")

    @contextmanager
    def on_callers_stream(self) -> Iterator[None]:
        """For CuPy's own work on arrays of this device. That work is complete when the block ends."""
        with self.device.current(), self.streams.naming_lack_of_memory():
            yield
            self.device.cupy.cuda.get_current_stream().synchronize()

    def _run(self, points_of_each: Sequence[int], bytes_a_point: int, piece_of: Callable[[slice], Piece]) -> None:
        """Carry out the pieces of a call. They leave half of the free memory to other calls and libraries."""

        def work(streams: Sequence[Any]) -> None:
            share = self.device.free_bytes() // (2 * len(streams))
            limit = min(PIECE_POINTS, share // bytes_a_point)
            Pipeline(self.device, streams).run(points_of_each, limit, piece_of)

        self.streams.run(work)


def _points_of(quantities: Sequence[Quantity], points: Points) -> int:
    """The size of the work on some quantities. A field that is smaller than a tile takes a whole block."""
    fields = sum(len(quantity.fields) for quantity in quantities)
    if fields > MAX_FIELDS:
        raise BackendError(f"an ensemble of {fields} fields; the kernels take at most {MAX_FIELDS}")
    rows = sum(quantity.rows for quantity in quantities)
    return max(fields, rows) * max(points.total, points.size, TILE)


def _renumbered(faults: dict[int, Fault], rows: slice) -> dict[int, Fault]:
    return {rows.start + index: fault for index, fault in faults.items()}


def _check_dtype(dtype: np.dtype[Any]) -> None:
    if dtype not in (np.float32, np.float64):
        raise UsageError(f"values are float32 or float64, not {dtype}")
