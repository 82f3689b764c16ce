"""`gpudecode run`: plan a conversion and carry it out."""

import os
from contextlib import closing
from typing import Unpack

from gpudecode.execute.executors import open_executor
from gpudecode.jobs.export import export
from gpudecode.plan.planner import open_planner
from gpudecode.report import Observer, Report
from gpudecode.report_file import reporting
from gpudecode.request.request import Request, RunOptions, check_names
from gpudecode.sources.listing import Sources


def run(sources: Sources, output: str | os.PathLike[str], **options: Unpack[RunOptions]) -> Report:
    """Convert GRIB2 files into a Zarr store, or Parquet or Arrow files, adding to what is there.

    The options are those of `gpudecode run`. Input that fails does not raise: the rest is written, and
    the report names each failure.
    """
    check_names(options, RunOptions.__annotations__, "run")
    observer = Observer()
    convert(Request.parse(sources, os.fspath(output), options), observer)
    return observer.report


def convert(request: Request, observer: Observer) -> None:
    """Bring the output up to date with the sources."""
    if request.is_whole_file:
        export(request, observer)
        return
    with (
        reporting(request, observer),
        open_executor(request, observer) as executor,
        open_planner(request, observer) as planner,
    ):
        # 1. Scan the files that are new, and commit the difference from what is stored as tasks.
        weight = planner.plan(request, planner.list_sources(request))
        if not weight:
            return

        # 2. Run the tasks. Each replaces one shard, and leaves a receipt.
        observer.begin("convert", weight)
        with closing(executor.run(planner.tasks(), weight, planner.ledger)) as outcomes:
            for outcome in outcomes:
                planner.record(outcome.receipt)
                observer.enter(outcome)
        observer.conclude()

        # 3. Enter the receipts in the ledger.
        planner.commit()
