"""The jobs that a user starts: run, plan, worker and watch."""

import os
import time
from collections.abc import Callable, Generator, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from typing import Any, Unpack

from gpudecode.backends.cuda import device_count
from gpudecode.errors import Failure, UsageError
from gpudecode.jobs.plan.agenda import Agenda
from gpudecode.jobs.plan.planner import Planner
from gpudecode.jobs.plan.uploads import Uploads
from gpudecode.jobs.plan.whereabouts import Whereabouts
from gpudecode.jobs.record.difference import Task
from gpudecode.jobs.record.ledger import Ledger
from gpudecode.jobs.record.opening import open_locked, open_planned, output_store
from gpudecode.jobs.report import Observer, Outcome, Report, reporting
from gpudecode.jobs.request.conversion import Conversion
from gpudecode.jobs.request.options import Resources, RunOptions, check_names, format_of, parse_reservation
from gpudecode.jobs.work.executors import connect, on_dask, on_threads
from gpudecode.jobs.work.parts import Share
from gpudecode.jobs.work.workshop import Workshop
from gpudecode.sinks.layout import seconds
from gpudecode.sources.listing import Listing, Sources, as_patterns, list_sources
from gpudecode.sources.readers import CHANGED
from gpudecode.storage.options import options_for
from gpudecode.storage.store import Store
from gpudecode.storage.urls import local_path, redact

Outcomes = Generator[Outcome | Failure, None, None]
Executor = Callable[[Iterator[Task], Planner], Outcomes]

# Seconds. A watching service audits the store and tries failures again this often, and gives an upload this long.
PATIENCE = 600.0


def run(sources: Sources, output: str | os.PathLike[str], **options: Unpack[RunOptions]) -> Report:
    """Convert GRIB2 files into a Zarr store, or Parquet or Arrow files, adding to what is there.

    The options are those of `gpudecode run`. Input that fails does not raise: the rest is written, and
    the report names each failure.
    """
    check_names(options, RunOptions.__annotations__, "run")
    observer = Observer()
    convert(sources, os.fspath(output), options, observer)
    return observer.report


def convert(
    sources: Sources,
    output: str,
    options: Mapping[str, Any],
    observer: Observer,
    *,
    work: bool = True,
    watch: float | None = None,
) -> None:
    """Plan, and unless `work` is false, carry the plan out. With `watch`, do so every so many seconds, for ever."""
    if output == "-":
        raise UsageError("only gpudecode run streams to stdout; in Python, use to_arrow")
    conversion = Conversion.parse({**options, "format": format_of(output, options.get("format"))})
    resources, patterns = Resources.parse(options), as_patterns(sources)
    reserved = set(map(seconds, parse_reservation(options.get("reserve"))))
    store = output_store(output, resources)
    if not patterns:
        raise UsageError("no source is given")
    for pattern in patterns:
        if f"{local_path(pattern) or redact(pattern)}/".startswith(f"{store.name}/"):
            raise UsageError(f"the source {redact(pattern)} lies in the output")

    def look() -> Listing:
        with observer.timing("scan"):
            return list_sources(patterns, options_for("source", resources.storage), exclude=store.name)

    def on_cluster(tasks: Iterator[Task], planner: Planner) -> Outcomes:
        share = replace(resources, threads=options.get("threads") or 1)  # Dask has a thread a core
        return on_dask(tasks, client, output, planner.ledger, share, observer)

    def here(tasks: Iterator[Task], planner: Planner) -> Outcomes:
        return on_threads(tasks, workshop, planner.ledger, planner.check_lock, remote=_is_remote(planner.ledger))

    with reporting(store.name, options, observer, is_service=bool(watch)) as save_report, ExitStack() as held:
        if scheduler := options.get("scheduler"):
            client = held.enter_context(connect(scheduler))
        elif work:
            workshop = held.enter_context(_workshop(conversion, resources, store, observer))
        execute = on_cluster if scheduler else here
        overwrite = bool(options.get("overwrite"))
        ledger, check_lock = held.enter_context(open_locked(store, conversion, observer.inform, overwrite=overwrite))
        planner = Planner(ledger, conversion, resources, observer, check_lock)
        if watch:
            for _ in _plan_repeatedly(planner, look, reserved, watch):
                if _carry_out(planner, execute, ignored=CHANGED):  # the next look finds the new version
                    observer.rest()
                save_report()
        else:
            planner.plan(listing := look(), reserved)
            if work:
                _carry_out(planner, execute)
            elif any(file.url != file.access.url for file in listing.files):
                observer.notice(
                    "a plan keeps no password or query of a URL, so workers cannot use them; "
                    "give credentials with --storage-option, or use run"
                )


def _plan_repeatedly(planner: Planner, look: Callable[[], Listing], reserved: set[int], pause: float) -> Iterator[None]:
    uploads, next_audit = Uploads(max(PATIENCE, 3 * pause)), time.monotonic()
    for failure in (listing := look()).unmatched:  # which may well be a slip of the pen
        planner.observer.inform(f"{failure}, so far")
    while True:
        if thorough := time.monotonic() >= next_audit:
            next_audit = time.monotonic() + PATIENCE
        planner.plan(listing, reserved, uploads=uploads, thorough=thorough)
        yield
        time.sleep(pause)
        listing = look()


def _carry_out(planner: Planner, execute: Executor, ignored: str | None = None) -> bool:
    """Returns whether there was anything to do."""
    observer, pending = planner.observer, planner.ledger.index.pending
    if not pending:
        return False
    observer.begin("convert", sum(pending.values()))
    with closing(execute(planner.agenda.tasks(pending), planner)) as outcomes:
        for outcome in outcomes:
            planner.check_lock()
            if isinstance(outcome, Failure):
                observer.fail(outcome)
                continue
            planner.agenda.remember(receipt := outcome.receipt)
            failures = [failure for failure in receipt.failures if failure.cause != ignored]
            observer.enter(outcome._replace(receipt=receipt._replace(failures=failures)))
    observer.conclude()
    with observer.timing("plan"):
        planner.settle()
    return True


def work_share(output: str, share: Share, options: Mapping[str, Any], observer: Observer) -> None:
    """Carry out one part of the planned tasks. Any number of parts may run at once, anywhere."""
    resources = Resources.parse(options)
    if resources.device is None and resources.backend in ("auto", "cuda") and (devices := device_count()) > 1:
        resources = replace(resources, device=share.device(devices, os.environ))
    ledger = open_planned(output, resources)
    assert ledger.conversion
    agenda = Agenda(ledger, ledger.conversion.sink, Whereabouts(resources.storage).resolve)
    pending = ledger.index.pending
    mine = share.of(pending)
    with (
        reporting(ledger.store.name, options, observer),
        _workshop(ledger.conversion, resources, ledger.store, observer) as workshop,
    ):
        receipts = {receipt.task: receipt for receipt in ledger.read_receipts(ledger.finished(t for _, t in mine))}
        mine = [(block, task) for block, task in mine if task not in receipts or receipts[task].failures]
        observer.report.tasks_planned = len(mine)
        for block in dict.fromkeys(block for block, _ in mine):
            observer.note_absent(block[0], ledger.index.blocks[block].absent_members)
        observer.begin("convert", sum(pending[key] for key in mine))
        # A task that failed in part builds on what it did store.
        tasks = (t._replace(stored=receipts[t.key].part) if t.key in receipts else t for t in agenda.tasks(mine))
        outcomes = on_threads(tasks, workshop, ledger, ledger.check_current, remote=_is_remote(ledger))
        with closing(outcomes):
            for outcome in outcomes:
                observer.enter(outcome)
        observer.conclude()


def _is_remote(ledger: Ledger) -> bool:
    return ledger.store.remote or any("://" in url for url in ledger.index.files)


@contextmanager
def _workshop(conversion: Conversion, resources: Resources, store: Store, observer: Observer) -> Iterator[Workshop]:
    with closing(Workshop(conversion, resources, uploads=store.remote)) as workshop:
        workshop.report_to(observer)
        yield workshop
