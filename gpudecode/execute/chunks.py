"""Builds the chunks of a shard from new values and from what is stored, and says what became of each cell."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpudecode.errors import Failure
from gpudecode.execute.evaluate import CellResult, conflict
from gpudecode.execute.loading import FieldBytes
from gpudecode.execute.runtime import Runtime
from gpudecode.grib.field import Field
from gpudecode.model.cell import CellKey
from gpudecode.model.layout import Slot
from gpudecode.model.task import IN_DOUBT, LOST, CellUpdate, Provenance, Task
from gpudecode.products.extraction import Extraction
from gpudecode.sinks.protocol import Encoder, LostObjectError
from gpudecode.statistics import Values


class Batch(NamedTuple):
    """As much of a chunk as one core computes at a time."""

    chunk: "ChunkBuilder"
    updates: list[CellUpdate]
    fields: list[Field]
    packed: FieldBytes | None = None  # the bytes of the fields, where they were fetched ahead

    @property
    def packed_bytes(self) -> int:
        return sum(field.data.length for field in self.fields)


class ChunkBuilder:
    """Builds one chunk, and is the one owner of its state: its buffer, and the fate of its cells.

    Several threads may evaluate its batches at once. The one that adds the last results calls `finish`.

    | A cell                                    | Gets              | Its provenance becomes     |
    |-------------------------------------------|-------------------|----------------------------|
    | is computed                               | its new values    | the new one                |
    | is computed, but one of its fields failed | its new values    | IN_DOUBT, to be done again |
    | cannot be computed                        | its stored values | unchanged                  |
    | has new duplicates that agree             | its stored values | the new one                |
    | has new duplicates that differ            | its stored values | unchanged, with a failure  |
    | has no update                             | its stored values | unchanged                  |
    | needs stored values that cannot be read   | NaN               | LOST, with a failure       |
    | is withdrawn                              | NaN               | none: it leaves the ledger |
    """

    def __init__(self, task: Task, position: Slot, extraction: Extraction, runtime: Runtime) -> None:
        self.position = position
        # What the task asks for:
        self.updates: list[CellUpdate] = []
        self.kept: list[CellKey] = []  # the stored cells that get no new values
        self.has_withdrawals = False
        # What comes of it:
        self.provenance: dict[CellKey, Provenance] = {}  # of the cells where it has changed
        self.failures: list[Failure] = []
        self.fields_written = 0
        self.masked_sites: NDArray[np.bool_] | None = None  # those at which a new field has no value

        self._task = task
        self._extraction = extraction
        self._runtime = runtime
        self._values: Values | None = None
        self._results: list[tuple[CellUpdate, CellResult]] = []
        self._batches_left = 0
        self._lock = threading.Lock()

    def cut(self, fields_a_batch: int) -> list[Batch]:
        """Cut the updates into batches, in the order of their rows. Without updates there is one, which is empty."""
        batches = [Batch(self, [], [])]
        for update in sorted(self.updates, key=lambda update: self._task.shard.rows_of(update.cell.key)):
            fields = update.cell.fields
            last = batches[-1]
            if last.updates and len(last.fields) + len(fields) > fields_a_batch:
                last = Batch(self, [], [])
                batches.append(last)
            last.updates.append(update)
            last.fields.extend(fields)
        self._batches_left = len(batches)
        return batches

    def unchanged_encoding(self, encoder: Encoder) -> Any:
        """The stored chunk as it is encoded, if nothing in it changes and the sink can copy it. Otherwise None."""
        if self.updates or self.has_withdrawals:
            return None
        with suppress(LostObjectError):  # which `finish` then meets too, and reports
            return encoder.stored_encoding(self.position)
        return None

    def rows(self) -> Values:
        """The buffer that the cells are computed into, with the rows that `Shard.rows_of` gives."""
        return _as_rows(self._buffer())

    def add_results(self, batch: Batch, results: Sequence[CellResult]) -> bool:
        """Take the results of a batch. Returns whether it was the last."""
        with self._lock:
            self._results += zip(batch.updates, results, strict=True)
            self._batches_left -= 1
            return self._batches_left == 0

    def finish(self, encoder: Encoder) -> Any:
        """Fill the rows that have no new values, from the store or with NaN, and return the encoded chunk."""
        values = self._buffer()
        rows = _as_rows(values)
        is_filled = np.zeros(len(rows), bool)

        is_filled[self._accept_new_values()] = True
        self.fields_written = int(is_filled.sum())
        if self._extraction.is_sites:
            self.masked_sites = np.logical_or.reduce(np.isnan(rows[is_filled]))
        if self.kept:
            is_filled[self._keep_stored_values(encoder)] = True
        rows[~is_filled] = np.nan

        arrays, slots, _ = values.shape
        return encoder.encode(self.position, values, np.logical_or.reduce(is_filled.reshape(arrays, slots)))

    def release(self, *, reuse_buffer: bool) -> None:
        """Let go of the values, once the encoded chunk has been used."""
        if reuse_buffer and self._values is not None:
            self._runtime.give_back(self._values)
        self._values = None

    def _buffer(self) -> Values:
        with self._lock:
            if self._values is None:
                self._values = self._runtime.take_buffer(buffer_shape(self._task, self._extraction))
            return self._values

    def _accept_new_values(self) -> list[int]:
        """Note the cells that have new values, and return their rows. The other stored cells are kept."""
        stored = self._task.stored
        rows = []
        for update, result in self._results:
            key = update.cell.key
            self.failures += result.failures
            if result.has_values and not update.compare_with:
                rows += self._task.shard.rows_of(key)
                self.provenance[key] = IN_DOUBT if result.failures else update.provenance
            elif stored.objects and key in stored.cells:
                self.kept.append(key)
        return rows

    def _keep_stored_values(self, encoder: Encoder) -> list[int]:
        """Copy the stored values of the kept cells into their rows, and return those."""
        values = self._buffer()
        stored = self._runtime.take_buffer(values.shape)
        try:
            encoder.read_stored(self.position, stored)
            self._compare_duplicates(_as_rows(values), _as_rows(stored))
            rows = [row for key in self.kept for row in self._task.shard.rows_of(key)]
            _copy_rows(rows, _as_rows(stored), _as_rows(values))
            return rows
        except LostObjectError as error:
            self._lose_kept_cells(str(error))
            return []
        finally:
            self._runtime.give_back(stored)

    def _compare_duplicates(self, computed: Values, stored: Values) -> None:
        for update, result in self._results:
            if not update.compare_with or not result.has_values or result.failures:
                continue
            rows = self._task.shard.rows_of(update.cell.key)
            if np.array_equal(computed[rows], stored[rows], equal_nan=True):
                self.provenance[update.cell.key] = update.provenance
            else:
                latest_duplicate = update.cell.inputs[0][-1]
                self.failures.append(conflict(latest_duplicate, update.compare_with))

    def _lose_kept_cells(self, object_key: str) -> None:
        lost = [key for key in self.kept if self._task.stored.cells[key].is_stored]
        if lost:
            self.provenance |= dict.fromkeys(lost, LOST)
            cause = "the stored object is missing or damaged; run again to repair it"
            self.failures.append(Failure(object_key, None, cause))


def chunks_of(task: Task, extraction: Extraction, runtime: Runtime) -> Iterator[ChunkBuilder]:
    """A builder for every chunk that the shard will have, in the order in which they are stored."""
    builders: dict[Slot, ChunkBuilder] = {}

    def builder_of(cell: CellKey) -> ChunkBuilder:
        position = cell.slot.divided_by(task.shard.chunk_shape)
        if position not in builders:
            builders[position] = ChunkBuilder(task, position, extraction, runtime)
        return builders[position]

    changing = {update.cell.key for update in task.updates}.union(task.withdrawn)
    for update in task.updates:
        builder_of(update.cell.key).updates.append(update)
    for cell in task.withdrawn:
        builder_of(cell).has_withdrawals = True
    for cell in task.stored.cells:
        if cell not in changing:
            builder_of(cell).kept.append(cell)
    return (builders[position] for position in sorted(builders))


def buffer_shape(task: Task, extraction: Extraction) -> tuple[int, int, int]:
    """The shape of the values of one chunk: arrays, slots and points."""
    return len(task.shard.arrays), task.shard.chunk_shape.slots, extraction.size


def _as_rows(values: Values) -> Values:
    return values.reshape(-1, values.shape[-1])


def _copy_rows(rows: list[int], source: Values, target: Values) -> None:
    """Copy row by row. Indexing with the whole list would hold one more copy of them all."""
    for row in rows:
        target[row] = source[row]
