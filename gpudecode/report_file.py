"""Writes the file that --report names, however the job ends."""

import os
import re
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace

from gpudecode.errors import DiskFullError, Failure, GpudecodeError, OutputError, UsageError
from gpudecode.report import Observer, now
from gpudecode.request.request import OutputRequest
from gpudecode.storage.one_file import FileEnds, OneFile
from gpudecode.storage.options import Options
from gpudecode.storage.store import output_error
from gpudecode.storage.urls import local_path

_UNFINISHED = "the job has not reached its end"
_NO_REPORT = "is no report of gpudecode, so it is not replaced. Give --report a file of its own"
_START_OF_REPORT = re.compile(rb'\{\s*"format_version": \d+,\s*"ok": \w+,\s*"output": ".*",\s*"backend":')


@contextmanager
def reporting(request: OutputRequest, observer: Observer, *, is_service: bool = False) -> Iterator[Callable[[], None]]:
    """Time a job and write its report at the end. Yields a function that writes the report as it stands.

    The report is also written before the job starts, with a failure that says that the job has not finished.
    That finds a wrong path early, and it is what a job that is killed leaves behind.

    For a service, a signal is the proper end.
    """
    report = observer.report
    report.output = request.output_name
    start = time.perf_counter()

    def save(cause: str | None = None) -> None:
        report.seconds["total"] = time.perf_counter() - start
        report.time = now()
        if not request.report:
            return
        failures = list(report.failures)
        if cause:
            failures.append(Failure(report.output, None, cause))
        text = replace(report, failures=failures).to_json()
        _write(request.report, f"{text}\n".encode(), request.resources.output_storage)

    if request.report and not _is_stream(request.report):
        with _as_usage_error(), suppress(DiskFullError):  # --keep may free the room that the last report needs
            OneFile(request.report, request.resources.output_storage).check_replaceable(_is_report, _NO_REPORT)
            save(_UNFINISHED)
    try:
        yield save
    except BaseException as error:
        with suppress(UsageError, OutputError):
            if is_service and isinstance(error, KeyboardInterrupt):
                save()
            elif isinstance(error, GpudecodeError):
                save(str(error))
            else:
                save(_UNFINISHED)
        raise
    with _as_usage_error():
        save()


def _is_stream(url: str) -> bool:
    """Whether the report goes to a pipe or a device, which cannot be written twice."""
    path = local_path(url)
    if path is None:
        return False
    return path.startswith("/dev/std") or (os.path.exists(path) and not os.path.isfile(path))


def _is_report(file: FileEnds) -> bool:
    return _START_OF_REPORT.match(file.head) is not None


def _write(url: str, data: bytes, storage: Options) -> None:
    """Write the report whole or not at all, as a monitor may be reading it."""
    if not _is_stream(url):
        with OneFile(url, storage).draft(make_folder=False) as path, open(path, "wb") as file:
            file.write(data)
        return
    try:
        with open(local_path(url) or url, "ab") as stream:
            stream.write(data)
    except OSError as error:
        raise output_error(f"{url}: cannot write", error, {}) from None


@contextmanager
def _as_usage_error() -> Iterator[None]:
    """A report that cannot be written is a fault of the option, and none of the output."""
    try:
        yield
    except (OutputError, UsageError) as error:
        raise UsageError(f"--report {error}") from None
