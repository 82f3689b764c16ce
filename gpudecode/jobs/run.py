"""The jobs that a user starts: run, plan, worker and watch."""

import os
import time
from collections.abc import Generator, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from itertools import count
from typing import Any, Unpack

from gpudecode.backends.cuda import device_count
from gpudecode.errors import Failure, OutputError, UsageError
from gpudecode.jobs.conversion import Conversion
from gpudecode.jobs.executors import connect, on_dask, on_threads
from gpudecode.jobs.intake import Uploads
from gpudecode.jobs.ledger import ROOT, BlockKey, Ledger
from gpudecode.jobs.lock import planner_lock
from gpudecode.jobs.options import Resources, RunOptions, check_names, format_of, parse_reservation
from gpudecode.jobs.parts import Share
from gpudecode.jobs.planner import Planner
from gpudecode.jobs.report import Observer, Outcome, Report, reporting
from gpudecode.jobs.survey import seconds
from gpudecode.jobs.workshop import Workshop
from gpudecode.sinks.store import LEDGER, Store
from gpudecode.sources.listing import Sources, as_patterns, list_sources
from gpudecode.storage import local_path, options_for, redact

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
    store = Store(output, options_for("output", resources.storage))
    if not patterns:
        raise UsageError("no source is given")
    for pattern in patterns:
        if f"{local_path(pattern) or redact(pattern)}/".startswith(f"{store.name}/"):
            raise UsageError(f"the source {redact(pattern)} lies in the output")

    with reporting(store.name, options, observer) as save_report, ExitStack() as held:
        client = held.enter_context(connect(options["scheduler"])) if options.get("scheduler") else None
        workshop = (
            held.enter_context(_workshop(conversion, resources, store, observer)) if work and not client else None
        )
        check_lock = held.enter_context(planner_lock(store, observer.inform))
        planner = Planner(
            _open_ledger(store, conversion, overwrite=bool(options.get("overwrite"))), conversion, resources, observer
        )
        planner.check_lock = check_lock
        uploads, audited = Uploads(max(PATIENCE, 3 * watch)) if watch else None, -PATIENCE

        for round_number in count():
            listing = list_sources(patterns, options_for("source", resources.storage), exclude=store.name)
            thorough = round_number == 0 or time.monotonic() - audited > PATIENCE
            audited = time.monotonic() if thorough else audited
            planner.plan(listing, reserved, uploads=uploads, thorough=thorough)
            if work and (pending := _pending(planner.ledger)):
                observer.begin("convert", sum(pending.values()))
                tasks = planner.tasks(list(pending))
                if workshop:
                    remote = store.remote or any(local_path(pattern) is None for pattern in patterns)
                    outcomes = on_threads(tasks, workshop, planner.ledger, locked=True, remote=remote)
                    _collect(outcomes, planner)
                else:
                    share = replace(resources, threads=options.get("threads") or 1)  # Dask has a thread a core
                    _collect(on_dask(tasks, client, output, planner.ledger, share, observer.advance), planner)
                with observer.timing("plan"):
                    planner.settle()
                if watch:
                    observer.rest()
            if not watch:
                return
            save_report()
            time.sleep(watch)


def work_share(output: str, share: Share, options: Mapping[str, Any], observer: Observer) -> None:
    """Carry out one part of the planned tasks. Any number of parts may run at once, anywhere."""
    resources = Resources.parse(options)
    if resources.device is None and resources.backend in ("auto", "cuda") and (devices := device_count()) > 1:
        resources = replace(resources, device=share.device(devices, os.environ))
    ledger = existing_ledger(output, resources)
    assert ledger.conversion
    planner, pending = Planner(ledger, ledger.conversion, resources, observer), _pending(ledger)
    mine = share.of(pending)
    with (
        reporting(ledger.store.name, options, observer),
        _workshop(ledger.conversion, resources, ledger.store, observer) as workshop,
    ):
        receipts = ledger.read_receipts(ledger.finished(task for _, task in mine))
        done = {receipt.task for receipt in receipts if not receipt.failures}
        mine = [key for key in mine if key[1] not in done]
        observer.report.tasks_planned = len(mine)
        for block in dict.fromkeys(block for block, _ in mine):
            observer.note_absent(block[0], ledger.index.blocks[block].absent_members)
        observer.begin("convert", sum(pending[key] for key in mine))
        remote = ledger.store.remote or any(local_path(url) is None for url in ledger.index.files)
        _collect(on_threads(planner.tasks(mine), workshop, ledger, locked=False, remote=remote), planner)


def existing_ledger(output: str, resources: Resources) -> Ledger:
    ledger = Ledger(Store(output, options_for("output", resources.storage))).load()
    if ledger.generation is None:
        raise UsageError(f"{ledger.store.name} has no plan; make one with gpudecode plan or gpudecode run")
    return ledger


def _open_ledger(store: Store, conversion: Conversion, *, overwrite: bool) -> Ledger:
    """To overwrite is to start from an empty ledger. Nothing is erased until there is something to write."""
    ledger = Ledger(store) if overwrite else Ledger(store).load()
    if ledger.conversion is None and not overwrite and any(not key.startswith(LEDGER) for key, _ in store.sizes()):
        raise OutputError(f"{store.name}/{ROOT} is missing; restore it, or start again with --overwrite")
    if ledger.conversion and ledger.generation and (differences := conversion.differences(ledger.conversion)):
        raise UsageError(
            f"{store.name} was made with different options: {'; '.join(differences)}. "
            "Give the same ones, choose another output, or start again with --overwrite"
        )
    ledger.conversion = conversion
    return ledger


def _pending(ledger: Ledger) -> dict[tuple[BlockKey, str], int]:
    blocks = sorted(ledger.index.blocks.items(), key=lambda item: item[0][::-1])
    return {(block, task): weight for block, summary in blocks for task, weight in summary.pending.items()}


def _collect(outcomes: Generator[Outcome | Failure, None, None], planner: Planner) -> None:
    with closing(outcomes):
        for outcome in outcomes:
            planner.check_lock()
            if isinstance(outcome, Failure):
                planner.observer.fail(outcome)
            else:
                planner.remember(outcome.receipt)
                planner.observer.enter(outcome)
    planner.observer.conclude()


@contextmanager
def _workshop(conversion: Conversion, resources: Resources, store: Store, observer: Observer) -> Iterator[Workshop]:
    with closing(Workshop(conversion, resources, uploads=store.remote)) as workshop:
        workshop.report_to(observer)
        yield workshop
