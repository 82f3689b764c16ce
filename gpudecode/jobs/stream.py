"""`to_arrow` and `run -o -`: the plan and tasks of a table, with no store and no ledger."""

from collections.abc import Generator
from contextlib import closing
from functools import partial
from typing import IO, TYPE_CHECKING, Unpack

from gpudecode.errors import UsageError, warn_of
from gpudecode.jobs.one_pass import OnePass
from gpudecode.report import Observer
from gpudecode.report_file import reporting
from gpudecode.request.request import Request, StreamOptions, check_names
from gpudecode.sources.listing import Sources

if TYPE_CHECKING:
    import pyarrow

Batches = Generator["pyarrow.RecordBatch", None, None]


def to_arrow(sources: Sources, **options: Unpack[StreamOptions]) -> "pyarrow.RecordBatchReader":
    """The rows that `run` would write to Parquet, decoded as they are read.

    Several groups come under one schema, with a `group` column. Input that fails is named in a warning
    after the last batch. If no field can be read at all, InputError is raised.

    The options are described by `help(gpudecode.run)`:
        which fields      variable, level, member, lead_time, init_time, model, group, mirror
        along valid time  latest, valid_time, every, daily, prefer, timezone
        where             bbox, points, areas, regrid, interpolate, grid
        what to compute   accumulate, derive, height, neighbourhood, earth_winds, units
        over the members  ensemble, probability, keep_members
        labels            plain_as_control, join_models, join_codes
        resources         backend, device, threads, max_memory, storage_options

    Example:
        table = gpudecode.to_arrow("leps", points=(35.69, 139.75), derive="wind_speed").read_all()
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

    one_pass = OnePass(request, observer)
    conversion = one_pass.conversion
    schema = schema_of(conversion.with_geometry(one_pass.groups), conversion.timezone)
    if not conversion.timing.joins_runs:  # after which the intervals are no longer those of the files
        schema = schema.with_metadata({**schema.metadata, **metadata_by_group(one_pass.surveyed_groups)})
    return schema, _batches(one_pass, schema)


def _batches(one_pass: OnePass, schema: "pyarrow.Schema") -> Batches:
    from gpudecode.sinks.batches import RowEncoder

    # The batches point into the values of their chunk, and the reader may keep them.
    with closing(one_pass.chunks(partial(RowEncoder, schema), reuse=False)) as chunks:
        for _, _, encoded in chunks:
            for rows in encoded:
                yield rows.batch
