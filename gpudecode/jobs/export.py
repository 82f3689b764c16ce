"""`gpudecode run` into one CSV or NetCDF file, which is written whole and has no ledger."""

import os
import re
from contextlib import closing, suppress

from gpudecode.errors import OutputError
from gpudecode.jobs.one_pass import OnePass
from gpudecode.report import Observer
from gpudecode.report_file import reporting
from gpudecode.request.request import Request
from gpudecode.sinks.formats import FORMATS
from gpudecode.storage.one_file import FileEnds, OneFile

_GRIB = re.compile(rb"GRIB...[\x01\x02]", re.DOTALL)
_BULLETIN_BYTES = 256  # of a header before the first message


def export(request: Request, observer: Observer) -> None:
    """Write the file anew. An earlier one stays as it is until the new one is complete."""
    conversion = request.conversion
    load_type = FORMATS[conversion.format].whole_file
    assert load_type
    file_type = load_type()
    target = OneFile(request.output, request.resources.output_storage)
    with reporting(request, observer):
        if request.overwrite:
            with suppress(OutputError):  # the user may be allowed to write there, and not to read
                target.check_replaceable(_is_not_grib, "is a GRIB file, which not even --overwrite replaces")
        earlier = not request.overwrite and target.check_replaceable(
            file_type.is_own, "is not as gpudecode wrote it; --overwrite replaces it"
        )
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


def _is_not_grib(file: FileEnds) -> bool:
    return not _GRIB.search(file.head, 0, _BULLETIN_BYTES)
