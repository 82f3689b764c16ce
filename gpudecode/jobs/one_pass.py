"""One pass from the sources to encoded chunks, for the outputs that have no ledger: a stream, CSV and NetCDF."""

from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from typing import Any

import numpy as np

from gpudecode.archive.source_files import SourceFiles
from gpudecode.execute.gathering import Gathered, chunks_at_once, gather
from gpudecode.execute.runtime import Runtime
from gpudecode.grib.geometry import Geometry
from gpudecode.layout.chunk_limits import check_chunks
from gpudecode.ledger.block import Block
from gpudecode.model.cell import Cell
from gpudecode.model.layout import Group, Slot
from gpudecode.model.task import Shard
from gpudecode.products.findings import Findings
from gpudecode.report import Observer
from gpudecode.request.request import STDOUT, Request
from gpudecode.sinks.protocol import Encoder
from gpudecode.statistics import Values
from gpudecode.view.cells import BlockWithCells, View
from gpudecode.view.stacked import BlockValues, Stacker

MakeEncoder = Callable[[Shard, Geometry], Encoder]
Chunk = tuple[Shard, Slot, Any]  # with its position and its encoded form


class OnePass:
    """Scans the sources when it is made, and decodes them as `chunks` is read.

    `groups` is the layout of the output. It differs from `surveyed_groups` where runs are joined along valid time.
    """

    def __init__(self, request: Request, observer: Observer, files: SourceFiles | None = None) -> None:
        self._observer = observer
        self._runtime = Runtime(request.conversion, request.resources)
        self._runtime.report_to(observer)
        self._view = View(
            request.sources,
            request.conversion,
            request.resources.source_storage,
            observer,
            latest=request.latest,
            files=files,
            exclude=None if request.output == STDOUT else request.output_name,
            is_one_table=not request.conversion.sink.has_axes,
        )
        self.conversion = self._view.conversion
        self._runtime.conversion = self.conversion
        self.groups = self._view.groups
        self.surveyed_groups = self._view.groups_by_run
        for group in self.groups:
            check_chunks(group, request)

    def chunks(self, make_encoder: MakeEncoder, *, reuse: bool) -> Generator[Chunk, None, None]:
        """Every chunk, in the order of groups and runs. With `reuse`, one is valid only until the next is asked for."""
        with closing(self._view), closing(self._runtime), closing(self._blocks()) as blocks:
            for block in blocks:
                if isinstance(block, BlockValues):
                    yield from self._gathered_chunks(block, make_encoder)
                else:
                    yield from self._chunks_by_tasks(*block, make_encoder, reuse=reuse)
        self._observer.note_values(Findings.expecting(self.groups))
        self._observer.conclude()

    def _blocks(self) -> Generator[BlockValues | BlockWithCells, None, None]:
        """Each block: with its values if it can be read in a stack, and otherwise with its cells."""
        for part in self._view.parts:
            if isinstance(part, Group):
                stacker = Stacker(part, self._runtime, self._observer)
                for found, values in stacker.read(self._view.found_blocks(part)):
                    yield self._within_periods(values) if values else self._view.with_cells(found)
            else:
                from gpudecode.view.latest import LatestCells
                from gpudecode.view.timeline_blocks import blocks_of

                if isinstance(part, LatestCells):
                    yield from part.blocks()
                else:
                    yield from blocks_of(part, self._runtime, self._observer)

    def _within_periods(self, block: BlockValues) -> BlockValues:
        if not self._view.periods:
            return block
        is_kept = np.array(
            [self._view.has(block.group, run, step) for run, step in block.labels[:, 1:3].tolist()], bool
        )
        counts = block.counts | {"fields_written": int(is_kept.sum())}
        return BlockValues(block.group, block.labels[is_kept], block.values[is_kept], counts)

    def _gathered_chunks(self, block: BlockValues, make_encoder: MakeEncoder) -> Iterator[Chunk]:
        extraction = self.conversion.extraction_of(block.group)

        def encoded(chunk: Gathered) -> tuple[Chunk, Findings]:
            shard, position = chunk.shard, chunk.position
            findings = Findings()
            with self._observer.timing("encode"):
                values = self._runtime.take_buffer(shard.buffer_shape(extraction.size))
                is_filled = chunk.fill(block.values, values)
                findings.note(shard, extraction, values, is_filled, are_joined=block.is_joined)
                form = make_encoder(shard, extraction.geometry).encode(
                    position, values, np.logical_or.reduce(is_filled)
                )
            return (shard, position, form), findings

        shards = set()
        chunks = gather(block.group, self.conversion.sink, block.labels)
        for chunk, findings in self._runtime.map(
            encoded, chunks, max(chunks_at_once(block.group, extraction, self._runtime), 1)
        ):
            shards.add(chunk[0].key)
            self._observer.note_values(findings)
            yield chunk
        if not block.is_joined:
            self._observer.note_backend(self._runtime.backend.name, self._runtime.gpus.for_stacks().reason)
        counts = {**block.counts, "tasks_planned": len(shards), "tasks_done": len(shards)}
        self._observer.add(counts, {"fetch": 0.0})  # the kernels read the files, so that time counts as decoding

    def _chunks_by_tasks(
        self, block: Block, cells: list[Cell], make_encoder: MakeEncoder, *, reuse: bool
    ) -> Iterator[Chunk]:
        # These modules take long to import, and a small job that is read in stacks needs none of them.
        from gpudecode.archive.diff import diff
        from gpudecode.execute.runs import start_run

        tasks = diff(block, cells, self.conversion.sink).tasks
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
