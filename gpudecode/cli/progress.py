"""A progress bar on a terminal, plain lines off one, and the closing summary."""

import logging
import sys
import threading
import time
from typing import Any

from gpudecode.errors import printable
from gpudecode.phrases import brief_list, counted, size_label
from gpudecode.report import Observer, Report

_PREFIXES = {logging.INFO: "", logging.WARNING: "notice: ", logging.ERROR: "failed: "}
_STAGES = {"scan": "scanning", "convert": "converting", "drop": "dropping", "sort": "sorting", "index": "indexing"}
_SECONDS_A_LINE = 10


class Display(Observer):
    """Shows a job's progress, notices and failures on stderr."""

    def __init__(self) -> None:
        super().__init__()
        self._bar: Any = None
        self._lock = threading.Lock()
        self._stage = ""
        self._total = 0
        self._done = 0
        self._logged = 0.0  # when the last plain line of progress was printed

    def begin(self, stage: str, total: int) -> None:
        self.close()
        self._stage = _STAGES[stage]
        self._total = max(total, 1)
        self._done = 0
        self._logged = time.monotonic()
        if not sys.stderr.isatty():
            self.inform(f"scanning {counted(total, 'file')}" if stage == "scan" else self._stage)
            return
        from rich import progress
        from rich.console import Console

        columns = (
            "{task.description}",
            progress.BarColumn(),
            progress.TaskProgressColumn(),
            progress.TimeElapsedColumn(),
            "left",
            progress.TimeRemainingColumn(),
        )
        self._bar = progress.Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False)
        self._task = self._bar.add_task(self._stage, total=self._total)
        self._bar.start()

    def advance(self, amount: int) -> None:
        with self._lock:
            self._done += amount
            if self._bar:
                self._bar.update(self._task, completed=self._done)
            elif self._stage and time.monotonic() - self._logged > _SECONDS_A_LINE:
                self._logged = time.monotonic()
                self.inform(f"{self._stage}: {min(self._done / self._total, 1):.0%}")

    def rest(self) -> None:
        self.close()
        self.inform(f"{counted(self.report.fields_written, 'field')} written so far; watching")

    def show(self, level: int, text: str) -> None:
        line = _PREFIXES[level] + printable(text)
        if self._bar:
            self._bar.console.print(line, markup=False, highlight=False, emoji=False, soft_wrap=True)
        else:
            print(line if sys.stderr.isatty() else f"{time.strftime('%H:%M:%S')} {line}", file=sys.stderr, flush=True)

    def close(self) -> None:
        with self._lock:
            if self._bar:
                self._bar.stop()
            self._bar = None
            self._stage = ""


def summary(report: Report, *, planned_only: bool = False) -> str:
    if planned_only:
        outcome = f"{counted(report.tasks_planned, 'task')} planned"
    elif report.tasks_done:
        spent = f" in {report.seconds['total']:.1f} s" if "total" in report.seconds else ""
        stored = f" ({counted(report.objects_written, 'object')}, {size_label(report.bytes_written)})"
        fields = counted(report.fields_written, "field") + (stored if report.objects_written else "")
        outcome = f"wrote {fields}{spent} on the {report.backend} back end"
    else:
        outcome = "nothing to do" if report.ok else "nothing was written"
    return _with_details(report, outcome)


def index_summary(report: Report) -> str:
    if report.fields_written:
        return _with_details(
            report, f"indexed {counted(report.fields_written, 'field')} in {report.seconds['total']:.1f} s"
        )
    return _with_details(report, "no field is new" if report.ok else "no field was indexed")


def _with_details(report: Report, outcome: str) -> str:
    counts = (
        (report.files_scanned, "file", "scanned"),
        (report.files_unchanged, "file", "unchanged"),
        (report.side_files, "side file", "passed over"),
    )
    files = [f"{counted(number, noun)} {fate}" for number, noun, fate in counts if number]
    lines = [f"{report.output}: {outcome}", ", ".join(files)]
    if report.backend_reason:
        lines.append(f"--backend auto took {report.backend}: {report.backend_reason}")
    if report.fields_decoded_on_host:
        lines.append(
            f"{counted(report.fields_decoded_on_host, 'field')} decoded on the host, in packings that the GPU lacks"
        )
    for group, runs in report.absent_members.items():
        lines.append(absent_members(group, runs))
    if report.failures:
        lines.append(f"{counted(len(report.failures), 'failure')}, named above")
    return "\n  ".join(printable(line) for line in lines if line)


def absent_members(group: str, runs: dict[str, list[int]]) -> str:
    listed = (f"{' '.join(map(str, members))} in the run of {run}" for run, members in runs.items())
    return f"absent members of {group}: {brief_list(listed, 5)}"
