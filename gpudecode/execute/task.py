"""Computes the chunks of one task: fetches, decodes, derives and encodes them.

Whichever thread finishes the last batch of a chunk encodes it, while the values are still in its cache. The task's
own thread only fetches ahead and takes the chunks in order.
"""

from collections.abc import Generator, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any

from gpudecode.errors import Failure
from gpudecode.execute.chunks import CellBatch, ChunkBuilder, ReadStored, chunks_of
from gpudecode.execute.gpu_choice import Choice
from gpudecode.execute.memory import PREFETCH_BYTES, PREFETCHES, Footprint, footprint_of, useful_batches_ahead
from gpudecode.execute.runtime import Runtime
from gpudecode.execute.stand_ins import BytesWithStandIns
from gpudecode.execute.stored_cells import StoredCells
from gpudecode.grib.field import Field
from gpudecode.model.layout import Slot
from gpudecode.model.state import LOST, ObjectRecord, ShardState
from gpudecode.model.task import Receipt, Task
from gpudecode.parallel import batches_by_size, map_ahead
from gpudecode.products.findings import Findings
from gpudecode.report import Meter, Outcome
from gpudecode.sinks.protocol import Encoder
from gpudecode.sources.fetch import is_remote
from gpudecode.storage.store import Store
from gpudecode.values.loading import FieldBytes
from gpudecode.values.reader import CellReader, CellResult

# A region or sites give few values, so their batches have this many times more fields, to spend less time in Python.
_LARGER_FOR_PARTS = 6


class TaskRun:
    """One task while it runs: spreads its batches over the cores, and gives its chunks in order."""

    fetches_in_bulk = False  # whether the fields of local files too are fetched for many batches at once
    appends_on_a_core = True  # whether to wait for a turn to compute before a chunk is written

    def __init__(self, task: Task, runtime: Runtime, choice: Choice, store: Store | None) -> None:
        self.extraction = runtime.conversion.extraction_of(task.shard.group)
        self.meter = Meter()
        self._task = task
        self._runtime = runtime
        self._choice = choice
        self._points = task.shard.group.parsed_grid.points
        self._stored_cells = StoredCells(store, runtime.conversion) if store else None
        self._reader = CellReader(
            task.shard.group,
            self.extraction,
            runtime.backend,
            arrays=task.shard.arrays,
            memory=runtime.resources.buffer_memory,
            allocate=runtime.take_buffer,
            meter=self.meter,
        )
        self._prepare()

        self._chunks = list(chunks_of(task, self.extraction, runtime))
        self._batches = [batch for chunk in self._chunks for batch in self._batches_of(chunk)]
        first_fields = (batch.fields[0] for batch in self._batches if batch.fields)
        self._prefetches = self.fetches_in_bulk or any(map(is_remote, first_fields))

        resources = runtime.resources
        footprint = self._footprint()
        useful = self._useful_batches_ahead()
        self._batches_ahead = footprint.batches_that_fit(useful, resources.threads, resources.task_memory)
        self._memory = footprint.total(self._batches_ahead, resources.threads)

    @property
    def has_chunks(self) -> bool:
        return bool(self._chunks)

    @property
    def has_unread_sources(self) -> bool:
        return any(chunk.has_unread_sources for chunk in self._chunks)

    @contextmanager
    def reserve_memory(self) -> Iterator[None]:
        """Hold the task's share of the memory. It needs that from its first fetch until its objects are stored."""
        with self._runtime.reserve(self._memory):
            try:
                yield
            finally:
                if self._stored_cells:
                    self._stored_cells.close()

    def encoded_chunks(
        self, encoder: Encoder, read_stored: ReadStored, *, reuse: bool = True
    ) -> Generator[tuple[Slot, Any], None, None]:
        """Each chunk's position and encoded form. With `reuse`, the next chunk overwrites its buffer."""
        compute = partial(self._compute, encoder=encoder, read_stored=read_stored)
        with ThreadPoolExecutor(PREFETCHES, "gpudecode-prefetch") as prefetcher:
            batches: Iterator[CellBatch] = iter(self._batches)
            if self._prefetches:
                batches = chain.from_iterable(map_ahead(prefetcher, self._prefetch, self._fetches(), PREFETCHES))
            with closing(self._runtime.map(compute, batches, self._batches_ahead)) as results:
                for chunk, encoded in filter(None, results):
                    yield chunk.position, encoded
                    chunk.release(reuse_buffer=reuse)

    def outcome(self, objects: dict[str, ObjectRecord]) -> Outcome:
        """What the task has done, given the objects that it has stored."""
        task = self._task
        cells = task.stored.cells | task.blanked
        for key in task.withdrawn:
            cells.pop(key, None)
        for chunk in self._chunks:
            cells |= chunk.provenance
        before_loss = task.stored.before_loss if LOST in cells.values() else None
        state = ShardState(cells, objects, task.revision, before_loss=before_loss)
        self.meter.count(
            tasks_done=1,
            fields_written=sum(chunk.fields_written for chunk in self._chunks),
            objects_written=len(objects),
            bytes_written=state.stored_bytes,
        )
        return self._outcome(state, [])

    def outcome_of_damage(self, key: str, failure: Failure) -> Outcome:
        """The outcome of a task that has changed nothing, because that stored object is damaged."""
        return self._outcome(replace(self._task.stored, damaged=[key]), [failure])

    def _prepare(self) -> None:
        """Set up what another kind of run needs before its batches are cut."""

    def _batches_of(self, chunk: ChunkBuilder) -> list[CellBatch]:
        points = self._runtime.backend.batch_points
        if self.extraction.size < self._points // _LARGER_FOR_PARTS:
            points *= _LARGER_FOR_PARTS
        return chunk.cut(points // self._points)

    def _footprint(self) -> Footprint:
        return footprint_of(self._task, self._batches, self.extraction, self._runtime, prefetches=self._prefetches)

    def _useful_batches_ahead(self) -> int:
        return useful_batches_ahead(self._batches, self.extraction, self._runtime)

    def _outcome(self, state: ShardState, failures: list[Failure]) -> Outcome:
        failures = failures + [failure for chunk in self._chunks for failure in chunk.failures]
        findings = Findings()
        for chunk in self._chunks:
            findings.add(chunk.findings)
        return Outcome(
            receipt=Receipt(self._task.key, state, list(dict.fromkeys(failures))),
            backend=(self._choice.gpu or self._runtime.backend).name,
            backend_reason=self._choice.reason,
            backend_notice=self._runtime.gpus.notice,
            counts=dict(self.meter.counts),
            seconds=self.meter.seconds,
            findings=findings,
        )

    def _compute(self, batch: CellBatch, encoder: Encoder, read_stored: ReadStored) -> tuple[ChunkBuilder, Any] | None:
        """Evaluate a batch. If it is the last of its chunk, return that chunk and its encoded form."""
        chunk = batch.chunk
        unchanged = chunk.unchanged_encoding(encoder)
        if unchanged is not None:
            return chunk, unchanged

        packed = batch.packed or self._load(batch.fields)
        with self.meter.timing("decode"):
            results = self._evaluate(batch, packed)
        self._note_progress(batch)

        if not chunk.add_results(batch, results):
            return None
        with self.meter.timing("encode"):
            return chunk, chunk.finish(encoder, read_stored)

    def _evaluate(self, batch: CellBatch, packed: FieldBytes) -> list[CellResult]:
        cells = [update.cell for update in batch.updates]
        rows = [self._task.shard.rows_of(cell.key) for cell in cells]
        return self._reader.read(cells, batch.chunk.rows(), rows, packed)

    def _note_progress(self, batch: CellBatch) -> None:
        self._runtime.progress(batch.packed_bytes + len(batch.fields) * self._points)

    def _fetches(self) -> Iterator[list[CellBatch]]:
        """The batches, in runs that are each fetched in one go."""
        return batches_by_size(self._batches, lambda batch: batch.packed_bytes, PREFETCH_BYTES)

    def _prefetch(self, batches: list[CellBatch]) -> list[CellBatch]:
        packed = self._load([field for batch in batches for field in batch.fields])
        return [batch._replace(packed=packed) for batch in batches]

    def _load(self, fields: list[Field]) -> FieldBytes:
        with self.meter.timing("fetch"):
            if self._task.stand_ins and self._stored_cells:
                packed: FieldBytes = BytesWithStandIns(fields, self._task.stand_ins, self._stored_cells)
            else:
                packed = FieldBytes(fields)
        self.meter.count(bytes_read=packed.size)
        return packed
