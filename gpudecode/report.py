"""What a job did, and the way it tells of its progress."""

import json
import logging
import threading
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import asdict, dataclass, field
from datetime import UTC, datetime
from time import perf_counter
from typing import TYPE_CHECKING, NamedTuple

from gpudecode.errors import Failure, printable
from gpudecode.model.task import Receipt
from gpudecode.version import JSON_VERSION

if TYPE_CHECKING:
    from gpudecode.products.findings import Findings

_MOST_GAPS = 10


@dataclass
class Report:
    """The outcome of `run`. A failure does not stop a run, so look at `ok`.

    ok               whether nothing has failed
    failures         each with its `source`, `offset` and `cause`
    notices          sentences on what may surprise you, but is no failure
    absent_members   by group and initial time
    seconds          by stage: "scan", "plan", "fetch", "decode", "encode", "write" and "total"
    backend          "cuda", "cpu" or "numpy"; `backend_reason` says why "auto" took it

    The others count files, tasks, fields, objects and bytes.

    Example:
        report = gpudecode.run("leps", "leps.parquet", member=0)
        print(report.ok, report.fields_written, report.notices)
    """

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
    time: str = ""  # when the report was made, in UTC: 2026-07-14T12:00:00+00:00
    backend_reason: str = ""  # why `auto` took that back end; `backend` is cuda if any task ran there

    @property
    def ok(self) -> bool:
        return not self.failures

    def to_json(self) -> str:
        return json.dumps({"format_version": JSON_VERSION, "ok": self.ok, **asdict(self)}, indent=2)


def now() -> str:
    """The time, as reports give it."""
    return datetime.now(UTC).isoformat(timespec="seconds")


class Outcome(NamedTuple):
    """What one task did: its receipt, and its share of the report."""

    receipt: Receipt
    backend: str
    backend_reason: str
    backend_notice: str  # if a GPU that was wanted does not work
    counts: dict[str, int]
    seconds: dict[str, float]
    findings: "Findings"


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
        start = perf_counter()
        try:
            yield
        finally:
            with self._lock:
                self.seconds[stage] = self.seconds.get(stage, 0) + perf_counter() - start


class Observer:
    """Follows a job and fills its report. The command line shows more than this, which only logs."""

    def __init__(self) -> None:
        self.report = Report()
        self._meter = Meter(self.report.seconds)
        self._failures: set[Failure] = set()
        self._findings: Findings | None = None

    def begin(self, stage: str, total: int) -> None:
        """A stage starts: `scan` counts files, and `convert` the weight of tasks."""

    def advance(self, amount: int) -> None:
        """Some of the stage's total is done. Any thread may call this."""

    def rest(self) -> None:
        """A watching service has converted all that had arrived."""

    def show(self, level: int, text: str) -> None:
        logging.getLogger("gpudecode").log(level, "%s", printable(text))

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

    def notice_all(self, texts: Iterable[str]) -> None:
        for text in texts:
            self.notice(text)

    def fail_all(self, failures: Iterable[Failure]) -> None:
        for failure in failures:
            self.fail(failure)

    def forget_failures_but(self, lasting: list[Failure]) -> None:
        """Take the failures that have been cleared out of a service's report."""
        self._failures.intersection_update(lasting)
        self.report.failures = [failure for failure in self.report.failures if failure in self._failures]

    def begin_anew(self) -> None:
        """A service writes its whole file again, so what was found before no longer holds."""
        self.forget_failures_but([])
        self._findings = None
        self.report.notices.clear()
        self.report.absent_members.clear()

    def enter(self, outcome: Outcome) -> None:
        """Add what a task did to the report."""
        self.note_backend(outcome.backend, outcome.backend_reason)
        if outcome.backend_notice:
            self.notice(outcome.backend_notice)
        self.add(outcome.counts, outcome.seconds)
        self.fail_all(outcome.receipt.failures)
        self.note_values(outcome.findings)

    def note_backend(self, backend: str, reason: str) -> None:
        if backend == "cuda" or self.report.backend != "cuda":
            self.report.backend = backend
            self.report.backend_reason = reason

    def note_values(self, findings: "Findings") -> None:
        """Keep what new values have shown, for `conclude`."""
        if self._findings is None:
            self._findings = findings
        else:
            self._findings.add(findings)

    def conclude(self) -> None:
        """Give the notices that sum up all tasks, once they have finished."""
        if self._findings:
            self.notice_all(list(self._findings.notices(self.report.notices)))

    def note_absent(self, group: str, members: dict[str, list[int]]) -> None:
        if members:
            self.report.absent_members.setdefault(group, {}).update(members)

    def note_gaps(self, gaps: list[str]) -> None:
        self.notice_all(gaps[:_MOST_GAPS])
        if len(gaps) > _MOST_GAPS:
            self.notice(f"... and {len(gaps) - _MOST_GAPS:,} more such gaps")

    def add(self, counts: dict[str, int], seconds: dict[str, float]) -> None:
        for name, count in counts.items():
            setattr(self.report, name, getattr(self.report, name) + count)
        for stage, spent in seconds.items():
            self.report.seconds[stage] = self.report.seconds.get(stage, 0) + spent

    def timing(self, stage: str) -> AbstractContextManager[None]:
        """Time a stage. Any thread may call this."""
        return self._meter.timing(stage)
