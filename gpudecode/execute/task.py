"""Carries out one task: fetches, decodes, derives and encodes its chunks, and stores its shard.

Whichever thread finishes the last batch of a chunk encodes it, while the values are still in its cache. The task's
own thread only fetches ahead and takes the chunks in order.
"""

from collections.abc import Generator, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, closing
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from gpudecode.execute.chunks import Batch, ChunkBuilder, chunks_of
from gpudecode.execute.evaluate import Evaluator
from gpudecode.execute.loading import FieldBytes
from gpudecode.execute.memory import PREFETCH_BYTES, PREFETCHES, footprint_of, useful_batches_ahead
from gpudecode.execute.runtime import Runtime
from gpudecode.grib.field import Field
from gpudecode.grib.grid import parse_grid
from gpudecode.ledger.ledger import Ledger
from gpudecode.model.layout import Slot
from gpudecode.model.task import Receipt, ShardState, Task
from gpudecode.parallel import map_ahead
from gpudecode.report import Meter, Outcome
from gpudecode.sinks.protocol import Encoder
from gpudecode.sources.fetch import is_remote


def run_task(task: Task, runtime: Runtime, ledger: Ledger) -> Outcome:
    """Write the shard of a task, and then its receipt. Threads, array jobs and Dask all call this."""
    run = TaskRun(task, runtime)
    sink = runtime.conversion.sink
    store = ledger.store.verifying(task.stored.objects)
    appending = "encode" if sink.encodes_while_appending else "write"
    with run.reserve_memory(), sink.writer(store, task.shard, run.extraction.geometry) as writer:
        with closing(run.encoded_chunks(writer)) as chunks:
            for position, encoded in chunks:
                with runtime.core(), run.meter.timing(appending):
                    writer.append(position, encoded)
        ledger.check_ownership()  # a newer plan may have given the shard to another task
        with run.meter.timing("write"):
            objects = writer.publish()
    outcome = run.outcome(objects)
    ledger.write_receipt(outcome.receipt)
    return outcome


class TaskRun:
    """One task while it runs: spreads its batches over the cores, and gives its chunks in order."""

    def __init__(self, task: Task, runtime: Runtime) -> None:
        self.extraction = runtime.conversion.extraction_of(task.shard.group)
        self.meter = Meter()
        self._task = task
        self._runtime = runtime
        self._points = parse_grid(task.shard.group.grid).points
        self._evaluator = Evaluator(runtime.backend, task.shard, self.extraction, self.meter)

        fields_a_batch = runtime.backend.batch_points // self._points
        self._chunks = list(chunks_of(task, self.extraction, runtime))
        self._batches = [batch for chunk in self._chunks for batch in chunk.cut(fields_a_batch)]
        self._prefetches = any(is_remote(batch.fields[0]) for batch in self._batches if batch.fields)

        resources = runtime.resources
        footprint = footprint_of(task, self._batches, self.extraction, runtime, prefetches=self._prefetches)
        useful = useful_batches_ahead(self._batches, self.extraction, runtime)
        self._batches_ahead = footprint.batches_that_fit(useful, resources.threads, resources.task_memory)
        self._memory = footprint.total(self._batches_ahead, resources.threads)

    def reserve_memory(self) -> AbstractContextManager[None]:
        """Hold the task's share of the memory. It needs that from its first fetch until its objects are stored."""
        return self._runtime.reserve(self._memory)

    def encoded_chunks(self, encoder: Encoder, *, reuse: bool = True) -> Generator[tuple[Slot, Any], None, None]:
        """Each chunk's position and encoded form. With `reuse`, that is valid only until the next is asked for."""
        compute = partial(self._compute, encoder=encoder)
        with ThreadPoolExecutor(PREFETCHES, "gpudecode-prefetch") as prefetcher:
            batches: Iterator[Batch] = iter(self._batches)
            if self._prefetches:
                batches = chain.from_iterable(map_ahead(prefetcher, self._prefetch, self._fetches(), PREFETCHES))
            with closing(self._runtime.map(compute, batches, self._batches_ahead)) as results:
                for chunk, encoded in filter(None, results):
                    yield chunk.position, encoded
                    chunk.release(reuse_buffer=reuse)

    def outcome(self, objects: dict[str, int]) -> Outcome:
        """What the task has done, given the sizes of the objects that it has stored."""
        self.meter.count(
            tasks_done=1,
            fields_written=sum(chunk.fields_written for chunk in self._chunks),
            objects_written=len(objects),
            bytes_written=sum(objects.values()),
        )
        return Outcome(
            receipt=self._receipt(objects),
            backend=self._runtime.backend.name,
            counts=dict(self.meter.counts),
            seconds=self.meter.seconds,
            masked_sites=self._masked_sites(),
        )

    def _receipt(self, objects: dict[str, int]) -> Receipt:
        task = self._task
        cells = dict(task.stored.cells)
        for key in task.withdrawn:
            cells.pop(key, None)
        failures = []
        for chunk in self._chunks:
            cells |= chunk.provenance
            failures += chunk.failures
        return Receipt(task.key, ShardState(cells, objects, task.revision), list(dict.fromkeys(failures)))

    def _masked_sites(self) -> list[str]:
        """The sites that lie inside the grid, and at which some new field has no value."""
        masks = [chunk.masked_sites for chunk in self._chunks if chunk.masked_sites is not None]
        if not masks:
            return []
        return self.extraction.site_names(np.any(masks, axis=0) & ~self.extraction.outside)

    def _compute(self, batch: Batch, encoder: Encoder) -> tuple[ChunkBuilder, Any] | None:
        """Evaluate a batch. If it is the last of its chunk, return that chunk and its encoded form."""
        chunk = batch.chunk
        unchanged = chunk.unchanged_encoding(encoder)
        if unchanged is not None:
            return chunk, unchanged

        packed = batch.packed or self._load(batch.fields)
        with self.meter.timing("decode"):
            results = self._evaluator.evaluate([update.cell for update in batch.updates], packed, chunk.rows())
        self._runtime.progress(batch.packed_bytes + len(batch.fields) * self._points)

        if not chunk.add_results(batch, results):
            return None
        with self.meter.timing("encode"):
            return chunk, chunk.finish(encoder)

    def _fetches(self) -> Iterator[list[Batch]]:
        """The batches, in runs that are each fetched in one go."""
        batches = []
        size = 0
        for batch in self._batches:
            batches.append(batch)
            size += batch.packed_bytes
            if size >= PREFETCH_BYTES:
                yield batches
                batches = []
                size = 0
        yield batches

    def _prefetch(self, batches: list[Batch]) -> list[Batch]:
        packed = self._load([field for batch in batches for field in batch.fields])
        return [batch._replace(packed=packed) for batch in batches]

    def _load(self, fields: list[Field]) -> FieldBytes:
        with self.meter.timing("fetch"):
            packed = FieldBytes(fields)
        self.meter.count(bytes_read=packed.size)
        return packed
