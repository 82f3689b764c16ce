"""One pass from the sources to encoded chunks, for the outputs that have no ledger: a stream, CSV and NetCDF."""

from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from itertools import groupby
from typing import Any

import numpy as np

from gpudecode.execute.gathering import Gathered, chunks_at_once, gather
from gpudecode.execute.runtime import Runtime
from gpudecode.grib.geometry import Geometry
from gpudecode.layout.chunk_limits import check_chunks
from gpudecode.ledger.block import Block
from gpudecode.model.cell import Cell
from gpudecode.model.layout import Slot
from gpudecode.model.task import Shard
from gpudecode.products.findings import Findings
from gpudecode.report import Observer
from gpudecode.request.request import STDOUT, Request
from gpudecode.sinks.protocol import Encoder
from gpudecode.statistics import Values
from gpudecode.view.cells import View
from gpudecode.view.latest import BlockWithCells
from gpudecode.view.stacked import BlockValues, Stacker

MakeEncoder = Callable[[Shard, Geometry], Encoder]
Chunk = tuple[Shard, Slot, Any]  # with its position and its encoded form


class OnePass:
    """Scans the sources when it is made, and decodes them as `chunks` is read.

    `groups` is the layout of the output. It differs from `surveyed_groups` only with --latest.
    """

    def __init__(self, request: Request, observer: Observer) -> None:
        self._conversion = request.conversion
        self._observer = observer
        self._is_latest = request.latest
        self._runtime = Runtime(request.conversion, request.resources)
        self._runtime.report_to(observer)
        output = None if request.output == STDOUT else request.output_name
        storage = request.resources.source_storage
        self._view = View(
            request.sources,
            self._conversion,
            storage,
            observer,
            latest=request.latest,
            exclude=output,
            is_one_table=not self._conversion.sink.has_axes,
        )
        self.groups = self._view.groups
        self.surveyed_groups = self._view.groups_by_run
        for group in self.groups:
            check_chunks(group, request)

    def chunks(self, make_encoder: MakeEncoder, *, reuse: bool) -> Generator[Chunk, None, None]:
        """Every chunk, in the order of groups and runs. With `reuse`, one is valid only until the next is asked for."""
        with closing(self._runtime), closing(self._blocks()) as blocks:
            for block in blocks:
                if isinstance(block, BlockValues):
                    yield from self._gathered_chunks(block, make_encoder)
                else:
                    yield from self._chunks_by_tasks(*block, make_encoder, reuse=reuse)
        self._observer.note_values(Findings.expecting(self.groups))
        self._observer.conclude()

    def _blocks(self) -> Generator[BlockValues | BlockWithCells, None, None]:
        """Each block: with its values if it can be read in a stack, and otherwise with its cells."""
        if self._is_latest:
            yield from self._view.blocks()
            return
        with closing(self._view.found_blocks()) as found_blocks:
            for group, blocks in groupby(found_blocks, lambda found: found.group):
                for found, values in Stacker(group, self._runtime, self._observer).read(blocks):
                    yield values or self._view.with_cells(found)

    def _gathered_chunks(self, block: BlockValues, make_encoder: MakeEncoder) -> Iterator[Chunk]:
        extraction = self._conversion.extraction_of(block.group)

        def encoded(chunk: Gathered) -> tuple[Chunk, Findings]:
            shard, position = chunk.shard, chunk.position
            findings = Findings()
            with self._observer.timing("encode"):
                values = np.empty((len(shard.arrays), shard.chunk_shape.slots, extraction.size), np.float32)
                is_filled = chunk.fill(block.values, values)
                findings.note(shard, extraction, values, is_filled)
                form = make_encoder(shard, extraction.geometry).encode(
                    position, values, np.logical_or.reduce(is_filled)
                )
            return (shard, position, form), findings

        shards = set()
        chunks = gather(block.group, self._conversion.sink, block.labels)
        for chunk, findings in self._runtime.map(
            encoded, chunks, chunks_at_once(block.group, extraction, self._runtime)
        ):
            shards.add(chunk[0].key)
            self._observer.note_values(findings)
            yield chunk
        self._observer.note_backend(self._runtime.backend.name, self._runtime.gpus.for_stacks().reason)
        counts = {**block.counts, "tasks_planned": len(shards), "tasks_done": len(shards)}
        self._observer.add(counts, {"fetch": 0.0})  # the kernels read the files, so that time counts as decoding

    def _chunks_by_tasks(
        self, block: Block, cells: list[Cell], make_encoder: MakeEncoder, *, reuse: bool
    ) -> Iterator[Chunk]:
        # These modules take long to import, and a small job that is read in stacks needs none of them.
        from gpudecode.archive.diff import diff
        from gpudecode.execute.runs import start_run

        tasks = diff(block, cells, self._conversion.sink).tasks
        self._runtime.gpus.expect(sum(task.weight for task in tasks))
        self._observer.report.tasks_planned += len(tasks)
        for task in tasks:
            run = start_run(task, self._runtime)
            encoder = make_encoder(task.shard, run.extraction.geometry)
            with run.reserve_memory(), closing(run.encoded_chunks(encoder, _nothing_stored, reuse=reuse)) as chunks:
                for position, encoded in chunks:
                    yield task.shard, position, encoded
            self._observer.enter(run.outcome(objects={}))


def _nothing_stored(position: Slot, out: Values) -> bool:
    return False
