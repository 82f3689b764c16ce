"""`gpudecode run` into one CSV or NetCDF file, which is written whole and has no ledger."""

import os
from contextlib import closing

from gpudecode.errors import OutputError, UsageError
from gpudecode.jobs.one_pass import OnePass
from gpudecode.report import Observer
from gpudecode.report_file import reporting
from gpudecode.request.request import Request
from gpudecode.sinks.formats import FORMATS
from gpudecode.storage.one_file import OneFile

_HEAD_BYTES = 1 << 20  # which tell whether a file is gpudecode's


def export(request: Request, observer: Observer) -> None:
    """Write the file anew. An earlier one stays as it is until the new one is complete."""
    conversion = request.conversion
    load_type = FORMATS[conversion.format].whole_file
    assert load_type
    file_type = load_type()
    target = OneFile(request.output, request.resources.output_storage)
    with reporting(request, observer):
        earlier = b"" if request.overwrite else target.head(_HEAD_BYTES)
        if earlier and not file_type.is_own(earlier):
            raise UsageError(f"{target.name} exists, and is not as gpudecode wrote it; --overwrite replaces it")
        with target.draft() as path:
            one_pass = OnePass(request, observer)
            file = file_type(
                path, conversion.with_geometry(one_pass.groups), conversion.compression, conversion.timezone
            )
            with closing(file), closing(one_pass.chunks(file.encoder, reuse=True)) as chunks:
                for shard, position, encoded in chunks:
                    with observer.timing("write"):
                        file.append(shard, position, encoded)
            if observer.report.failures and not observer.report.fields_written:
                raise OutputError(f"{target.name} is not written, as no field could be decoded")
            size = os.path.getsize(path)
        observer.add({"objects_written": 1, "bytes_written": size}, {})
        if earlier:
            observer.notice(f"{target.name} has replaced the earlier file; only Zarr, Parquet and Arrow are added to")
        for notice in file.notices():
            observer.notice(notice)
