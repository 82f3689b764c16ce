"""`gpudecode run` into one CSV file, workbook or NetCDF file, which is written whole and has no ledger."""

import os
import re
from contextlib import closing, suppress

from gpudecode.archive.source_files import SourceFiles
from gpudecode.errors import NothingYetError, OutputError
from gpudecode.jobs.one_pass import OnePass
from gpudecode.report import Observer
from gpudecode.report_file import reporting
from gpudecode.request.request import Request
from gpudecode.sinks.formats import FORMATS
from gpudecode.sinks.protocol import FileOptions
from gpudecode.storage.one_file import FileEnds, OneFile

_GRIB = re.compile(rb"GRIB...[\x01\x02]", re.DOTALL)
_BULLETIN_BYTES = 256  # of a header before the first message


class Export:
    """Writes the file of a request, as often as it is asked to."""

    def __init__(self, request: Request) -> None:
        self._request = request
        load_type = FORMATS[request.conversion.format].whole_file
        assert load_type
        self._file_type = load_type()
        self._target = OneFile(request.output, request.resources.output_storage)

    def check_replaceable(self, *, overwrite: bool) -> bool:
        """Raise UsageError if the name is taken. Returns whether an earlier file of ours is replaced unasked."""
        if not overwrite:
            refusal = "is not as gpudecode wrote it; --overwrite replaces it"
            return self._target.check_replaceable(self._file_type.is_own, refusal)
        with suppress(OutputError):  # the user may be allowed to write there, and not to read
            self._target.check_replaceable(_is_not_grib, "is a GRIB file, which not even --overwrite replaces")
        return False

    def write(self, observer: Observer, files: SourceFiles | None = None) -> list[str]:
        """Write the file anew, and return its notices. An earlier file stays as it is until the new one is complete."""
        report = observer.report
        written_before = report.fields_written
        with self._target.draft() as path:
            one_pass = OnePass(self._request, observer, files)
            conversion = one_pass.conversion
            options = FileOptions(
                conversion.compression, conversion.timezone, conversion.named_places, self._request.extra_columns
            )
            with closing(self._file_type(path, conversion.with_geometry(one_pass.groups), options)) as file:
                with closing(one_pass.chunks(file.encoder, reuse=True)) as chunks:
                    for shard, position, encoded in chunks:
                        with observer.timing("write"):
                            file.append(shard, position, encoded)
                if report.failures and report.fields_written == written_before:
                    raise OutputError(f"{self._target.name} is not written, as no field could be decoded")
                if conversion.derivation.height and report.fields_written == written_before:
                    raise NothingYetError(f"{self._target.name} is not written, as --height can compute nothing")
                with observer.timing("write"):
                    file.finish()
            size = os.path.getsize(path)
        observer.add({"objects_written": 1, "bytes_written": size}, {})
        return list(file.notices())


def export(request: Request, observer: Observer) -> None:
    file = Export(request)
    with reporting(request, observer):
        has_earlier = file.check_replaceable(overwrite=request.overwrite)
        notices = file.write(observer)
        if has_earlier:
            added_to = "only Zarr, Parquet and Arrow are added to"
            observer.notice(f"{request.output_name} has replaced the earlier file; {added_to}")
        observer.notice_all(notices)


def _is_not_grib(file: FileEnds) -> bool:
    return not _GRIB.search(file.head, 0, _BULLETIN_BYTES)
