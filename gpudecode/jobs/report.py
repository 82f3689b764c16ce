"""What a job did, and the way it tells of its progress."""

import json
import logging
import os
import threading
import time
import uuid
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

from gpudecode.errors import Failure, GpudecodeError, UsageError
from gpudecode.jobs.record.records import Receipt
from gpudecode.phrases import brief_list
from gpudecode.storage.filesystems import file_system
from gpudecode.storage.options import Options, options_for
from gpudecode.storage.retries import StorageError, with_retries
from gpudecode.storage.urls import local_path, redact
from gpudecode.version import FORMAT_VERSION

_UNFINISHED = "the job has not reached its end"

_MOST_GAPS = 10


@dataclass
class Report:
    """The outcome of `run`. A failure does not stop a run, so look at `ok`."""

    output: str = ""
    backend: str = ""
    files_scanned: int = 0
    files_unchanged: int = 0
    side_files: int = 0
    tasks_planned: int = 0
    tasks_done: int = 0
    fields_decoded: int = 0
    fields_decoded_on_host: int = 0  # under `cuda`: those in packings that the GPU does not take
    fields_written: int = 0
    objects_written: int = 0
    bytes_read: int = 0
    bytes_written: int = 0
    # By stage. Fetch, decode, encode and write are summed over threads; scan, plan and total are wall time.
    seconds: dict[str, float] = field(default_factory=dict)
    absent_members: dict[str, dict[str, list[int]]] = field(default_factory=dict)  # by group and initial time
    notices: list[str] = field(default_factory=list)
    failures: list[Failure] = field(default_factory=list)

    @property
    def ok(self) -> bool:
        return not self.failures

    def to_json(self) -> str:
        return json.dumps({"format_version": FORMAT_VERSION, "ok": self.ok, **asdict(self)}, indent=2)


class Outcome(NamedTuple):
    """What one task did."""

    receipt: Receipt
    backend: str
    counts: dict[str, int]
    seconds: dict[str, float]
    masked_sites: list[str]  # inside the grid, where a field has no value


class Meter:
    """Counts and seconds of one task, from any thread. The counts are named as in Report."""

    def __init__(self, seconds: dict[str, float] | None = None) -> None:
        self.counts: Counter[str] = Counter()
        self.seconds = {} if seconds is None else seconds
        self._lock = threading.Lock()

    def count(self, **counts: int) -> None:
        with self._lock:
            self.counts.update(counts)

    @contextmanager
    def timing(self, stage: str) -> Iterator[None]:
        start = time.perf_counter()
        try:
            yield
        finally:
            with self._lock:
                self.seconds[stage] = self.seconds.get(stage, 0) + time.perf_counter() - start


class Observer:
    """Follows a job and fills its report. The command line shows more than this, which only logs."""

    def __init__(self) -> None:
        self.report = Report()
        self._failures: set[Failure] = set()
        self._masked: dict[str, set[str]] = {}

    def begin(self, stage: str, total: int) -> None:
        """A stage starts: `scan` counts files, and `convert` the weight of tasks."""

    def advance(self, amount: int) -> None:
        """May be called from any thread."""

    def rest(self) -> None:
        """A watching service has converted all that had arrived."""

    def show(self, level: int, text: str) -> None:
        logging.getLogger("gpudecode").log(level, "%s", text)

    def inform(self, text: str) -> None:
        self.show(logging.INFO, text)

    def notice(self, text: str) -> None:
        if text not in self.report.notices:
            self.report.notices.append(text)
            self.show(logging.WARNING, text)

    def fail(self, failure: Failure) -> None:
        if failure not in self._failures:
            self._failures.add(failure)
            self.report.failures.append(failure)
            self.show(logging.ERROR, str(failure))

    def enter(self, outcome: Outcome) -> None:
        self.report.backend = outcome.backend
        self.add(outcome.counts, outcome.seconds)
        for failure in outcome.receipt.failures:
            self.fail(failure)
        if outcome.masked_sites:
            self._masked.setdefault(outcome.receipt.task.partition(" ")[0], set()).update(outcome.masked_sites)

    def conclude(self) -> None:
        """The tasks have finished."""
        for group, names in self._masked.items():
            self.notice(f"{group}: outside the bitmap of some fields, and null there: {brief_list(sorted(names), 50)}")

    def note_absent(self, group: str, members: dict[str, list[int]]) -> None:
        if members:
            self.report.absent_members.setdefault(group, {}).update(members)

    def note_gaps(self, gaps: list[str]) -> None:
        for gap in gaps[:_MOST_GAPS]:
            self.notice(gap)
        if len(gaps) > _MOST_GAPS:
            self.notice(f"... and {len(gaps) - _MOST_GAPS:,} more such gaps")

    def add(self, counts: dict[str, int], seconds: dict[str, float]) -> None:
        for name, count in counts.items():
            setattr(self.report, name, getattr(self.report, name) + count)
        for stage, spent in seconds.items():
            self.report.seconds[stage] = self.report.seconds.get(stage, 0) + spent

    def timing(self, stage: str) -> AbstractContextManager[None]:
        return Meter(self.report.seconds).timing(stage)


@contextmanager
def reporting(
    output: str, options: Mapping[str, Any], observer: Observer, *, is_service: bool = False
) -> Iterator[Callable[[], None]]:
    """The report is written however the job ends. For a service, a signal is the proper end.

    It is also written before the job starts, which finds a wrong path early, and says that the job has not
    finished: that is what a job that is killed leaves behind.
    """
    report, start = observer.report, time.perf_counter()
    report.output, url = output, options.get("report") and os.fspath(options["report"])
    storage = options_for("output", options.get("storage_options") or {})
    if url and f"{local_path(url) or redact(url)}/".startswith(f"{output}/"):
        raise UsageError(f"--report {redact(url)} lies in the output; put it beside it")

    def save(*causes: str) -> None:
        report.seconds["total"] = time.perf_counter() - start
        if url:
            failures = report.failures + [Failure(output, None, cause) for cause in causes]
            _write(url, f"{replace(report, failures=failures).to_json()}\n".encode(), storage)

    if url and not _is_stream(url):
        save(_UNFINISHED)
    try:
        yield save
    except BaseException as error:
        with suppress(UsageError):
            if is_service and isinstance(error, KeyboardInterrupt):
                save()
            else:
                save(str(error) if isinstance(error, GpudecodeError) else _UNFINISHED)
        raise
    save()


def _is_stream(url: str) -> bool:
    path = local_path(url)
    return path is not None and (path.startswith("/dev/std") or (os.path.exists(path) and not os.path.isfile(path)))


def _write(url: str, data: bytes, storage: Options) -> None:
    """Whole or not at all, as a monitor may be reading it."""

    def request() -> None:
        if (path := local_path(url)) is None:
            system, path = file_system(url, storage)
            system.pipe_file(path, data)
        elif _is_stream(url):
            with open(path, "ab") as stream:
                stream.write(data)
        else:
            target = Path(path).resolve()
            draft = target.with_name(f".{target.name}.{uuid.uuid4().hex}")
            try:
                draft.write_bytes(data)
                draft.replace(target)
            finally:
                draft.unlink(missing_ok=True)

    try:
        with_retries(request, storage)
    except StorageError as error:
        raise UsageError(f"--report {redact(url)}: {error}") from None
