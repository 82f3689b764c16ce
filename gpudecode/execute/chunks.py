"""Builds the chunks of a shard from new values and from what is stored, and says what became of each cell."""

import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from gpudecode.errors import Failure
from gpudecode.execute.runtime import Runtime
from gpudecode.grib.field import Field
from gpudecode.ledger.format_v1 import identity_of
from gpudecode.model.cell import CellKey
from gpudecode.model.layout import Slot
from gpudecode.model.state import Provenance, awaiting
from gpudecode.model.task import CellUpdate, Task
from gpudecode.products.extraction import Extraction
from gpudecode.products.findings import Findings
from gpudecode.sinks.protocol import Encoder
from gpudecode.statistics import Values, agree
from gpudecode.values.duplicates import conflict
from gpudecode.values.loading import FieldBytes
from gpudecode.values.reader import CellResult

ReadStored = Callable[[Slot, Values], bool]  # reads the stored values of a chunk, and returns whether there are any


class CellBatch(NamedTuple):
    """As much of a chunk as one core computes at a time."""

    chunk: "ChunkBuilder"
    updates: list[CellUpdate]
    fields: list[Field]
    packed: FieldBytes | None = None  # the bytes of the fields, where they were fetched ahead
    # What a GPU has made of it:
    frames: list[memoryview] | None = None  # the whole chunk, encoded
    values: Mapping[CellKey, Values] = MappingProxyType({})  # the rows of cells

    @property
    def packed_bytes(self) -> int:
        return sum(field.data.length for field in self.fields)


class ChunkBuilder:
    """Builds one chunk, and is the one owner of its state: its buffer, and the fate of its cells.

    Several threads may evaluate its batches at once. The one that adds the last results calls `finish`.

    | A cell                                     | Gets              | Its provenance becomes        |
    |--------------------------------------------|-------------------|-------------------------------|
    | is computed                                | its new values    | the new one                   |
    | is computed, and a duplicate fails         | its new values    | the new one, less duplicates  |
    | is computed without a damaged member       | its new values    | that of the other members     |
    | has a source that cannot be read just now  | its stored values | unchanged                     |
    | has a damaged input                        | NaN               | awaiting its inputs           |
    | has new duplicates that agree              | its stored values | the new one                   |
    | has new duplicates that differ             | its stored values | unchanged                     |
    | has no update                              | its stored values | unchanged                     |
    | is withdrawn or blanked                    | NaN               | as the task says              |
    """

    def __init__(self, task: Task, position: Slot, extraction: Extraction, runtime: Runtime) -> None:
        self.position = position
        # What the task asks for:
        self.updates: list[CellUpdate] = []
        self.unchanged: list[CellKey] = []  # the stored cells that get no new values
        self.has_removals = False  # whether a cell is withdrawn or blanked
        # What comes of it:
        self.provenance: dict[CellKey, Provenance] = {}  # of the cells where it has changed
        self.failures: list[Failure] = []
        self.has_unread_sources = False
        self.fields_written = 0
        self.findings = Findings()

        self._task = task
        self._extraction = extraction
        self._runtime = runtime
        self._values: Values | None = None
        self._results: list[tuple[CellUpdate, CellResult]] = []
        self._batches_left = 0
        self._lock = threading.Lock()

    def cut(self, fields_a_batch: int) -> list[CellBatch]:
        """Cut the updates into batches, in the order of their rows. Without updates there is one, which is empty."""
        batches = [CellBatch(self, [], [])]
        for update in sorted(self.updates, key=lambda update: self._task.shard.rows_of(update.cell.key)):
            fields = update.cell.fields
            last = batches[-1]
            if last.updates and len(last.fields) + len(fields) > fields_a_batch:
                last = CellBatch(self, [], [])
                batches.append(last)
            last.updates.append(update)
            last.fields.extend(fields)
        self._batches_left = len(batches)
        return batches

    def unchanged_encoding(self, encoder: Encoder) -> Any:
        """The stored chunk as it is encoded, if nothing in it changes and the sink can copy it. Otherwise None."""
        if self.updates or self.has_removals:
            return None
        return encoder.stored_encoding(self.position)

    def rows(self) -> Values:
        """The buffer that the cells are computed into, with the rows that `Shard.rows_of` gives."""
        return _as_rows(self._buffer())

    def add_results(self, batch: CellBatch, results: Sequence[CellResult]) -> bool:
        """Take the results of a batch. Returns whether it was the last."""
        with self._lock:
            self._results += zip(batch.updates, results, strict=True)
            self._batches_left -= 1
            return self._batches_left == 0

    def finish(self, encoder: Encoder, read_stored: ReadStored) -> Any:
        """Fill the rows that have no new values, from the store or with NaN, and return the encoded chunk."""
        values = self._buffer()
        rows = _as_rows(values)
        is_filled = np.zeros(len(rows), bool)

        is_filled[self._accept_new_values()] = True
        self.fields_written = int(is_filled.sum())
        self.findings.note(self._task.shard, self._extraction, values, is_filled.reshape(values.shape[:2]))
        if self.unchanged:
            is_filled[self._keep_stored_values(read_stored)] = True
        rows[~is_filled] = np.nan

        arrays, slots, _ = values.shape
        return encoder.encode(self.position, values, np.logical_or.reduce(is_filled.reshape(arrays, slots)))

    def finish_without_encoding(self, read_stored: ReadStored) -> None:
        """Decide the fate of the cells, for a chunk that comes encoded. Stored values are read only to compare."""
        self.fields_written = len(self._accept_new_values())
        self.findings.note_unseen(self._task.shard)
        if any(update.comparison for update in self.updates):
            self._keep_stored_values(read_stored)

    def release(self, *, reuse_buffer: bool) -> None:
        """Let go of the values, once the encoded chunk has been used."""
        if reuse_buffer and self._values is not None:
            self._runtime.give_back(self._values)
        self._values = None

    def _buffer(self) -> Values:
        with self._lock:
            if self._values is None:
                self._values = self._runtime.take_buffer(self._task.shard.buffer_shape(self._extraction.size))
            return self._values

    def _accept_new_values(self) -> list[int]:
        """Note the cells that have new values, and return their rows. The other stored cells are kept."""
        rows = []
        for update, result in self._results:
            key = update.cell.key
            stored = self._task.stored.cells.get(key)
            self.failures += result.failures
            self.has_unread_sources = self.has_unread_sources or result.is_unread
            if update.comparison:
                self.unchanged.append(key)
            elif result.has_values:
                rows += self._task.shard.rows_of(key)
                self.provenance[key] = _provenance_of(update, result)
                result.tell(self.findings, self._task.shard.group, key)
            elif stored and (result.is_unread or stored.is_confirmed):
                self.unchanged.append(key)
            else:
                self.provenance[key] = awaiting(update.provenance.inputs)
        return rows

    def _keep_stored_values(self, read_stored: ReadStored) -> list[int]:
        """Copy the stored values of the kept cells into their rows, and return those."""
        values = self._buffer()
        stored = self._runtime.take_buffer(values.shape)
        try:
            if not read_stored(self.position, stored):
                return []
            self._compare_duplicates(_as_rows(values), _as_rows(stored))
            rows = [row for key in self.unchanged for row in self._task.shard.rows_of(key)]
            _copy_rows(rows, _as_rows(stored), _as_rows(values))
            return rows
        finally:
            self._runtime.give_back(stored)

    def _compare_duplicates(self, computed: Values, stored: Values) -> None:
        for update, result in self._results:
            if not update.comparison or not result.has_values or result.failures:
                continue
            rows = self._task.shard.rows_of(update.cell.key)
            # Another back end or release may have rounded a stored mean or spread the other way.
            are_equal = agree if update.cell.key.is_statistic else partial(np.array_equal, equal_nan=True)
            if are_equal(computed[rows], stored[rows]):
                self.provenance[update.cell.key] = update.provenance
            else:
                duplicate, first = update.comparison
                self.failures.append(conflict(duplicate, first, stands_for_others=len(update.cell.inputs) > 1))


def _provenance_of(update: CellUpdate, result: CellResult) -> Provenance:
    """What a cell's new values are made from. After a failure it is not the wanted one, so the cell is tried again."""
    if not result.failures:
        return update.provenance
    if result.sound_inputs:
        return Provenance(identity_of(result.sound_inputs))
    return Provenance(update.provenance.inputs)


def chunks_of(task: Task, extraction: Extraction, runtime: Runtime) -> Iterator[ChunkBuilder]:
    """A builder for every chunk that the shard will have, in the order in which they are stored."""
    builders: dict[Slot, ChunkBuilder] = {}

    def builder_of(cell: CellKey) -> ChunkBuilder:
        position = cell.slot.divided_by(task.shard.chunk_shape)
        if position not in builders:
            builders[position] = ChunkBuilder(task, position, extraction, runtime)
        return builders[position]

    removed = {*task.withdrawn, *task.blanked}
    changing = removed.union(update.cell.key for update in task.updates)
    for update in task.updates:
        builder_of(update.cell.key).updates.append(update)
    for cell in task.stored.cells:
        if cell not in changing:
            builder_of(cell).unchanged.append(cell)
    for cell in removed:
        position = cell.slot.divided_by(task.shard.chunk_shape)
        if position in builders:  # otherwise nothing is left of the chunk
            builders[position].has_removals = True
    return (builders[position] for position in sorted(builders))


def _as_rows(values: Values) -> Values:
    return values.reshape(-1, values.shape[-1])


def _copy_rows(rows: list[int], source: Values, target: Values) -> None:
    """Copy row by row. Indexing with the whole list would hold one more copy of them all."""
    for row in rows:
        target[row] = source[row]
