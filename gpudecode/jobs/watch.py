"""`gpudecode run --watch`: a service that converts files as they arrive."""

import time
from contextlib import closing
from typing import NoReturn

from gpudecode.archive.planner import Planner, open_planner
from gpudecode.errors import Failure
from gpudecode.execute.executors import Executor, open_executor
from gpudecode.jobs.watch_file import watch_file
from gpudecode.ledger.manifest import Manifest
from gpudecode.report import Observer, Outcome
from gpudecode.report_file import reporting
from gpudecode.request.request import Request
from gpudecode.sources.listing import Listing, is_awaited
from gpudecode.sources.readers import CHANGED
from gpudecode.storage.urls import local_path

# Seconds. The service audits the store and tries failures again this often, and gives an upload this long.
PATIENCE = 600.0
_LOOKS_AN_UPLOAD = 3  # an upload also gets at least so many looks
_MOST_AWAITED_NAMED = 20
_WITHOUT_EXPECT = (
    "without --expect, steps are laid out in the order in which they arrive, so a late file or a start in mid-run "
    "leaves lead_time out of order; give the steps of a whole run, as in --expect 0h..21h/3h"
)


def watch(request: Request, pause: float, observer: Observer) -> NoReturn:
    """Bring the output up to date every `pause` seconds, until a signal or an error ends the service."""
    patience = max(PATIENCE, _LOOKS_AN_UPLOAD * pause)
    if request.is_whole_file:
        watch_file(request, pause, patience, observer)
    with (
        reporting(request, observer, is_service=True) as save_report,
        open_executor(request, observer) as executor,
        open_planner(request, observer, upload_patience=patience) as planner,
    ):
        next_audit = time.monotonic()
        intake = planner.list_sources(request)
        wrong_paths = _wrong_paths(intake.listing, planner.ledger.manifest)
        for failure in intake.listing.unmatched[:_MOST_AWAITED_NAMED]:  # which may well be a slip of the pen
            if failure not in wrong_paths:
                observer.inform(f"{failure}, so far")
        if (
            not (request.expected or planner.ledger.manifest.expected or intake.archives)
            and request.conversion.sink.has_axes
        ):
            observer.notice(_WITHOUT_EXPECT)
        while True:
            audit_is_due = time.monotonic() >= next_audit
            if audit_is_due:
                next_audit = time.monotonic() + PATIENCE
            weight = planner.plan(request, intake, thorough=audit_is_due)
            if weight:
                _carry_out(planner, executor, weight, observer)
            wrong_paths = _wrong_paths(intake.listing, planner.ledger.manifest)
            observer.fail_all(wrong_paths)
            observer.forget_failures_but([*planner.ledger.manifest.failures, *wrong_paths])
            save_report()
            time.sleep(pause)
            intake = planner.list_sources(request)


def _wrong_paths(listing: Listing, manifest: Manifest) -> list[Failure]:
    """The local sources that do not exist, as after a slip of the pen or a lost mount.

    A file that was converted may be deleted, and a folder on an object store vanishes whenever it is empty.
    """
    absent = (failure for failure in listing.unmatched if not is_awaited(failure))
    paths = {failure: local_path(failure.source) for failure in absent}
    return [failure for failure, path in paths.items() if path and manifest.files.get(path) is None]


def _carry_out(planner: Planner, executor: Executor, weight: int, observer: Observer) -> None:
    observer.begin("convert", weight)
    with closing(executor.run(planner.tasks(), weight, planner.ledger)) as outcomes:
        for outcome in outcomes:
            planner.record(outcome.receipt)
            observer.enter(_without_changed_files(outcome))
    observer.conclude()
    planner.commit()
    observer.rest()


def _without_changed_files(outcome: Outcome) -> Outcome:
    """The outcome, less the failures of files that changed under the task. The next look finds their new version."""
    failures = [failure for failure in outcome.receipt.failures if failure.cause != CHANGED]
    return outcome._replace(receipt=outcome.receipt._replace(failures=failures))
