"""The rows of a conversion as a stream: the plan and tasks of a table, with no store and no ledger."""

from collections.abc import Generator, Mapping
from contextlib import closing
from typing import IO, TYPE_CHECKING, Any, Unpack

from gpudecode.errors import UsageError, warn_of
from gpudecode.jobs.plan.intake import survey_blocks
from gpudecode.jobs.report import Observer, reporting
from gpudecode.jobs.request.conversion import Conversion
from gpudecode.jobs.request.options import Resources, StreamOptions, check_names
from gpudecode.jobs.work.task import TaskRun
from gpudecode.jobs.work.workshop import Workshop
from gpudecode.sources.listing import Sources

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
    schema, batches = stream(sources, options, observer)

    def warn_at_the_end() -> Batches:
        yield from batches
        warn_of(observer.report.failures)

    return pa.RecordBatchReader.from_batches(schema, warn_at_the_end())


def write_stream(sources: Sources, file: IO[bytes], options: Mapping[str, Any], observer: Observer) -> None:
    """An Arrow IPC stream, which is compressed only on request."""
    import pyarrow as pa

    from gpudecode.sinks.table_files import ipc_options

    for name in ("scheduler", "watch", "overwrite", "reserve"):
        if options.get(name):
            raise UsageError(f"--{name} needs a stored output, and does not go with -o -")
    if options.get("format") not in (None, "arrow"):
        raise UsageError(f"-o - streams Arrow; {options['format']} needs a folder")
    if file.isatty():
        raise UsageError("-o - writes binary data; pipe it into a program or a file")
    with reporting("stdout", options, observer):
        schema, batches = stream(sources, options, observer)
        with closing(batches):
            writer = pa.ipc.new_stream(file, schema, options=ipc_options(options.get("compression") or "none"))
            for batch in batches:
                writer.write_batch(batch)
            writer.close()  # only a whole stream gets its end marker


def stream(sources: Sources, options: Mapping[str, Any], observer: Observer) -> tuple["pyarrow.Schema", Batches]:
    from gpudecode.sinks.rows import RowEncoder, schema_of, window_metadata

    conversion, resources = Conversion.parse({**options, "format": "arrow"}), Resources.parse(options)
    workshop = Workshop(conversion, resources)
    workshop.report_to(observer)
    groups, blocks = survey_blocks(sources, conversion, resources.storage, observer)
    schema = schema_of([(group, conversion.extraction_of(group).geometry) for group in groups])
    schema = schema.with_metadata({**schema.metadata, **window_metadata(groups)})

    def batches() -> Batches:
        with closing(workshop), closing(blocks):
            for block in blocks:
                observer.note_absent(block.group.name, block.absent_members())
                observer.note_gaps(block.open_windows())
                for task in block.tasks(conversion.sink)[0]:
                    run = TaskRun(task, workshop)
                    encoder = RowEncoder(schema, task.target, run.extraction.geometry)
                    with run.reserved(), closing(run.encoded_stacks(encoder, reuse=False)) as stacks:
                        yield from (rows.batch for _, encoded in stacks for rows in encoded)
                    observer.enter(run.outcome({}))
        observer.conclude()

    return schema, batches()
