"""`to_arrow` and `run -o -`: the plan and tasks of a table, with no store and no ledger."""

from collections.abc import Generator, Iterator
from contextlib import closing
from typing import IO, TYPE_CHECKING, Unpack

from gpudecode.errors import UsageError, warn_of
from gpudecode.execute.runs import start_run
from gpudecode.execute.runtime import Runtime
from gpudecode.ledger.block import Block
from gpudecode.model.layout import Slot
from gpudecode.model.task import Task
from gpudecode.plan.cells import cells_of
from gpudecode.plan.diff import diff
from gpudecode.plan.gaps import gaps_of
from gpudecode.plan.unstored import survey_blocks
from gpudecode.report import Observer
from gpudecode.report_file import reporting
from gpudecode.request.request import Request, StreamOptions, check_names
from gpudecode.sources.listing import Sources
from gpudecode.statistics import Values

if TYPE_CHECKING:
    import pyarrow

Batches = Generator["pyarrow.RecordBatch", None, None]


def to_arrow(sources: Sources, **options: Unpack[StreamOptions]) -> "pyarrow.RecordBatchReader":
    """The rows that `run` would write to Parquet, decoded as they are read.

    Several groups come under one schema, with a `group` column. Input that fails is named in a warning
    after the last batch. If no field can be read at all, InputError is raised.
    """
    import pyarrow as pa

    check_names(options, StreamOptions.__annotations__, "to_arrow")
    observer = Observer()
    schema, batches = _open_stream(Request.for_stream(sources, options), observer)

    def warn_at_the_end() -> Batches:
        yield from batches
        warn_of(observer.report.failures)

    return pa.RecordBatchReader.from_batches(schema, warn_at_the_end())


def write_stream(request: Request, file: IO[bytes], observer: Observer) -> None:
    """Write the rows to a file as an Arrow IPC stream."""
    import pyarrow as pa

    from gpudecode.sinks.table_files import ipc_options

    if file.isatty():
        raise UsageError("-o - writes binary data; pipe it into a program or a file")
    with reporting(request, observer):
        schema, batches = _open_stream(request, observer)
        with closing(batches):
            writer = pa.ipc.new_stream(file, schema, options=ipc_options(request.conversion.compression))
            for batch in batches:
                writer.write_batch(batch)
            writer.close()  # only a whole stream gets its end marker


def _open_stream(request: Request, observer: Observer) -> tuple["pyarrow.Schema", Batches]:
    """Scan the sources now, and return their schema with a generator that decodes."""
    from gpudecode.sinks.table_schema import metadata_by_group, schema_of

    conversion = request.conversion
    runtime = Runtime(conversion, request.resources)
    runtime.report_to(observer)
    groups, blocks = survey_blocks(request.sources, conversion, request.resources.source_storage, observer)
    schema = schema_of(conversion.with_geometry(groups))
    schema = schema.with_metadata({**schema.metadata, **metadata_by_group(groups)})
    return schema, _batches_of_blocks(blocks, schema, runtime, observer)


def _batches_of_blocks(
    blocks: Generator[Block, None, None], schema: "pyarrow.Schema", runtime: Runtime, observer: Observer
) -> Batches:
    with closing(runtime), closing(blocks):
        for block in blocks:
            tasks = diff(block, list(cells_of(block)), runtime.conversion.sink).tasks
            observer.note_absent(block.group.name, block.absent_members())
            observer.note_gaps(gaps_of(block, runtime.conversion))
            runtime.gpus.expect(sum(task.weight for task in tasks))
            for task in tasks:
                yield from _batches_of_task(task, schema, runtime, observer)
    observer.conclude()


def _batches_of_task(
    task: Task, schema: "pyarrow.Schema", runtime: Runtime, observer: Observer
) -> Iterator["pyarrow.RecordBatch"]:
    from gpudecode.sinks.rows import RowEncoder

    run = start_run(task, runtime)
    encoder = RowEncoder(schema, task.shard, run.extraction.geometry)
    # The batches point into the values of their chunk, and the reader may keep them.
    with run.reserve_memory(), closing(run.encoded_chunks(encoder, _nothing_stored, reuse=False)) as chunks:
        for _, encoded in chunks:
            for rows in encoded:
                yield rows.batch
    observer.enter(run.outcome(objects={}))


def _nothing_stored(position: Slot, out: Values) -> bool:
    return False
