"""Writes the file that --report names, however the job ends."""

import os
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

from gpudecode.errors import Failure, GpudecodeError, UsageError
from gpudecode.report import Observer, now
from gpudecode.request.request import OutputRequest
from gpudecode.storage.filesystems import file_system
from gpudecode.storage.options import Options
from gpudecode.storage.retries import StorageError, with_retries
from gpudecode.storage.urls import local_path, redact

_UNFINISHED = "the job has not reached its end"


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
        save(_UNFINISHED)
    try:
        yield save
    except BaseException as error:
        with suppress(UsageError):
            if is_service and isinstance(error, KeyboardInterrupt):
                save()
            elif isinstance(error, GpudecodeError):
                save(str(error))
            else:
                save(_UNFINISHED)
        raise
    save()


def _is_stream(url: str) -> bool:
    """Whether the report goes to a pipe or a device, which cannot be written twice."""
    path = local_path(url)
    if path is None:
        return False
    return path.startswith("/dev/std") or (os.path.exists(path) and not os.path.isfile(path))


def _write(url: str, data: bytes, storage: Options) -> None:
    """Write the report whole or not at all, as a monitor may be reading it."""

    def request() -> None:
        path = local_path(url)
        if path is None:
            system, remote_path = file_system(url, storage)
            system.pipe_file(remote_path, data)
        elif _is_stream(url):
            with open(path, "ab") as stream:
                stream.write(data)
        else:
            _replace_file(Path(path).resolve(), data)

    try:
        with_retries(request, storage)
    except StorageError as error:
        raise UsageError(f"--report {redact(url)}: {error}") from None


def _replace_file(path: Path, data: bytes) -> None:
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex}")
    try:
        draft.write_bytes(data)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
