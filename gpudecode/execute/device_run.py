"""Runs a task with a GPU.

The threads that fetch ahead hand many fields at a time to the device, and sleep until it has finished. They hold
no core meanwhile. The cores take what has come back, and compute what the device has left.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from gpudecode.backends.cuda.staging import takes
from gpudecode.errors import DeviceError
from gpudecode.execute.chunks import CellBatch, ChunkBuilder, ReadStored
from gpudecode.execute.device_fit import MOST_CHUNK_POINTS, cut_for, downloaded_values, fields_within
from gpudecode.execute.device_work import DeviceWork, cells_in
from gpudecode.execute.gpu_choice import FAILED
from gpudecode.execute.memory import PREFETCHES, Footprint, footprint_of
from gpudecode.execute.task import TaskRun
from gpudecode.model import codec
from gpudecode.model.cell import Cell
from gpudecode.model.layout import VALUE_BYTES
from gpudecode.products.findings import Extremes
from gpudecode.sinks.protocol import Encoder
from gpudecode.sinks.zarr_shards import Tiles, tiles_of_frames
from gpudecode.values.loading import FieldBytes
from gpudecode.values.reader import SUCCESS, CellResult, can_fall, result_with_least

_MOST_TASKS = 8  # that share the memory; more would only wait for the device
_CALLS_HELD = PREFETCHES + 1  # those that are under way, and the one whose results are being used


class DeviceRun(TaskRun):
    """One task while it runs on a GPU."""

    fetches_in_bulk = True

    def _prepare(self) -> None:
        assert self._choice.gpu
        shard = self._task.shard
        grid = shard.group.parsed_grid
        self._cut = cut_for(shard, self.extraction, self._runtime.conversion.sink)
        self._work = DeviceWork(self._choice.gpu, shard, self.extraction, self._cut, self.meter)
        self._fields_a_call = min(fields_within(self._choice.gpu.batch_points, grid), self._fields_that_fit())
        self._fields_a_whole_chunk = fields_within(MOST_CHUNK_POINTS, grid) if self._cut else 0

    def _fields_that_fit(self) -> int:
        """The most fields that a call may have, if each task that runs is to stay within its share of the memory."""
        resources = self._runtime.resources
        share = resources.task_memory // min(resources.threads + 1, _MOST_TASKS)
        cells = [update.cell for update in self._task.updates]
        fields = sum(len(cell.fields) for cell in cells)
        return fields * share // (_CALLS_HELD * max(self._bytes_of(cells), 1))

    def _batches_of(self, chunk: ChunkBuilder) -> list[CellBatch]:
        fields = [field for update in chunk.updates for field in update.cell.fields]
        if not any(takes(field.packing) for field in fields):
            return super()._batches_of(chunk)
        if len(fields) <= self._fields_a_whole_chunk:
            return chunk.cut(len(fields))  # one batch, so that the device can compress it
        return chunk.cut(self._fields_a_call)

    def _footprint(self) -> Footprint:
        on_host = footprint_of(self._task, self._batches, self.extraction, self._runtime, prefetches=False)
        calls = [self._bytes_of(cells_in(batches)) for batches in self._fetches()]
        held = min(sum(calls), _CALLS_HELD * max(calls))
        waiting = max((self._bytes_of(cells_in([batch])) for batch in self._batches), default=0)
        return replace(on_host, fixed=on_host.fixed + held, a_core=on_host.a_core + waiting)

    def _useful_batches_ahead(self) -> int:
        if all(self._work.encodes(batch) or not batch.updates for batch in self._batches):
            return 1  # only checksums are left to do
        return super()._useful_batches_ahead()

    def _bytes_of(self, cells: list[Cell]) -> int:
        """The packed fields, their copy in pinned memory, and the results if they do not compress at all."""
        packed = sum(field.data.length for cell in cells for field in cell.fields)
        return 2 * packed + VALUE_BYTES * downloaded_values(self._task.shard, self.extraction, cells)

    def _fetches(self) -> Iterator[list[CellBatch]]:
        """The batches, in runs that are each fetched in one go and make one call."""
        batches: list[CellBatch] = []
        fields = 0
        for batch in self._batches:
            if batches and fields + len(batch.fields) > self._fields_a_call:
                yield batches
                batches = []
                fields = 0
            batches.append(batch)
            fields += len(batch.fields)
        yield batches

    def _prefetch(self, batches: list[CellBatch]) -> list[CellBatch]:
        fields = [field for batch in batches for field in batch.fields]
        packed = self._load(fields)
        batches = [batch._replace(packed=packed) for batch in batches]
        self.meter.count(fields_decoded_on_host=sum(not takes(field.packing) for field in fields))
        gpus = self._runtime.gpus
        if self.extraction.is_resampled and not all(map(self._reader.holds_members_of, cells_in(batches))):
            return batches  # the host resamples such members a part at a time
        if not gpus.has_failed:
            try:
                with self.meter.timing("decode"):
                    return self._work.carry_out(batches, packed)
            except DeviceError as error:
                gpus.give_up(error)
        self._choice = FAILED
        return batches

    def _compute(self, batch: CellBatch, encoder: Encoder, read_stored: ReadStored) -> tuple[ChunkBuilder, Any] | None:
        if batch.frames is None:
            return super()._compute(batch, encoder, read_stored)
        chunk = batch.chunk
        chunk.add_results(batch, [SUCCESS] * len(batch.updates))
        chunk.finish_without_encoding(read_stored)
        self._note_progress(batch)
        with self.meter.timing("encode"):
            encoded = tiles_of_frames(batch.frames, len(self._task.shard.arrays))
            self._note_probabilities(chunk, encoded)
        return chunk, encoded

    def _evaluate(self, batch: CellBatch, packed: FieldBytes) -> list[CellResult]:
        """Take the device's values, and compute the other cells one by one, as a core's scratch holds few."""
        out = batch.chunk.rows()
        group = self._task.shard.group
        results = []
        for update in batch.updates:
            cell = update.cell
            rows = self._task.shard.rows_of(cell.key)
            if cell.key in batch.values:
                values = batch.values[cell.key]
                out[rows] = values[: len(rows)]
                self._reader.convert_units(cell.key, out, rows)
                results.append(result_with_least(SUCCESS, values[-1]) if can_fall(group, cell) else SUCCESS)
            else:
                results += self._reader.read([cell], out, [rows], packed)
        return results

    def _note_probabilities(self, chunk: ChunkBuilder, encoded: list[Tiles]) -> None:
        """Note the extremes of each probability. Only its frames are at hand, whose padding is NaN."""
        assert self._cut
        for array, tiles in zip(self._task.shard.arrays, encoded, strict=True):
            if not array.is_probability:
                continue
            extremes = Extremes()
            for tile in filter(None, tiles):
                shares = codec.decode(tile.data, "fast", self._cut.frame_values)
                extremes = extremes.with_those_of(Extremes.of(shares))
            chunk.findings.note_probability(self._task.shard, array, extremes)
