"""One pass from the sources to encoded chunks, for the outputs that have no ledger: a stream, CSV and NetCDF."""

from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from typing import Any

from gpudecode.archive.diff import diff
from gpudecode.execute.runs import start_run
from gpudecode.execute.runtime import Runtime
from gpudecode.grib.geometry import Geometry
from gpudecode.layout.chunk_limits import check_chunks
from gpudecode.model.layout import Slot
from gpudecode.model.task import Shard, Task
from gpudecode.report import Observer
from gpudecode.request.request import STDOUT, Request
from gpudecode.sinks.protocol import Encoder
from gpudecode.statistics import Values
from gpudecode.view.cells import View

MakeEncoder = Callable[[Shard, Geometry], Encoder]
Chunk = tuple[Shard, Slot, Any]  # with its position and its encoded form


class OnePass:
    """Scans the sources when it is made, and decodes them as `chunks` is read.

    `groups` is the layout of the output. It differs from `surveyed_groups` only with --latest.
    """

    def __init__(self, request: Request, observer: Observer) -> None:
        self._conversion = request.conversion
        self._observer = observer
        self._runtime = Runtime(request.conversion, request.resources)
        self._runtime.report_to(observer)
        output = None if request.output == STDOUT else request.output_name
        storage = request.resources.source_storage
        self._view = View(request.sources, self._conversion, storage, observer, latest=request.latest, exclude=output)
        self.groups = self._view.groups
        self.surveyed_groups = self._view.groups_by_run
        for group in self.groups:
            check_chunks(group, request)

    def chunks(self, make_encoder: MakeEncoder, *, reuse: bool) -> Generator[Chunk, None, None]:
        """Every chunk, in the order of groups and runs. With `reuse`, one is valid only until the next is asked for."""
        with closing(self._runtime), closing(self._view.blocks()) as blocks:
            for block, cells in blocks:
                tasks = diff(block, cells, self._conversion.sink).tasks
                weight = sum(task.weight for task in tasks)
                self._runtime.gpus.expect(weight)
                self._observer.report.tasks_planned += len(tasks)
                for task in tasks:
                    yield from self._chunks_of(task, make_encoder, reuse=reuse)
        self._observer.conclude()

    def _chunks_of(self, task: Task, make_encoder: MakeEncoder, *, reuse: bool) -> Iterator[Chunk]:
        run = start_run(task, self._runtime)
        encoder = make_encoder(task.shard, run.extraction.geometry)
        with run.reserve_memory(), closing(run.encoded_chunks(encoder, _nothing_stored, reuse=reuse)) as chunks:
            for position, encoded in chunks:
                yield task.shard, position, encoded
        self._observer.enter(run.outcome(objects={}))


def _nothing_stored(position: Slot, out: Values) -> bool:
    return False
