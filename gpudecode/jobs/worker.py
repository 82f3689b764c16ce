"""`gpudecode worker`: the second half of a run, for one part of a plan."""

import os
from contextlib import closing
from functools import partial

from gpudecode.archive.pending import PendingTasks
from gpudecode.archive.seal import check_seal
from gpudecode.archive.source_files import SourceFiles
from gpudecode.execute.executors import open_local
from gpudecode.execute.worker_part import WorkerPart
from gpudecode.ledger.ledger import Ledger
from gpudecode.ledger.opening import open_planned
from gpudecode.phrases import counted
from gpudecode.report import Observer
from gpudecode.report_file import reporting
from gpudecode.request.request import OutputRequest


def work(request: OutputRequest, part: WorkerPart, observer: Observer) -> None:
    """Carry out one part of the planned tasks. Any number of parts may run at once, anywhere."""
    ledger = open_planned(request)
    check_seal(ledger)
    pending = PendingTasks(ledger, SourceFiles(request.resources.source_storage).resolve)
    weights = ledger.manifest.pending
    own_gpu = partial(part.device, environment=os.environ)  # so that the workers of a node do not all take the first
    with reporting(request, observer), open_local(request, ledger.conversion, observer, own_gpu) as executor:
        pending.look_for_receipts()
        own = part.of(weights)
        keys = pending.unfinished(own)
        if part.caution:
            observer.notice(part.caution)
        if own and not keys:
            _note_other_parts(part, ledger, observer)
        observer.report.tasks_planned = len(keys)
        for block in dict.fromkeys(key.block for key in keys):
            observer.note_absent(block.group, ledger.manifest.blocks[block].absent_members)

        weight = sum(weights[key] for key in keys)
        observer.begin("convert", weight)
        with closing(executor.run(pending.tasks(keys), weight, ledger)) as outcomes:
            for outcome in outcomes:
                observer.enter(outcome)
        observer.conclude()


def _note_other_parts(part: WorkerPart, ledger: Ledger, observer: Observer) -> None:
    """Say that the plan is unfinished, as a worker whose part was done before may have been meant for another."""
    planned = list(ledger.manifest.pending)
    tasks_left = len(planned) - len(ledger.finished(planned))
    if tasks_left:
        left = counted(tasks_left, "task")
        observer.notice(f"part {part.part} of {part.parts} was done already; other parts have {left} left")
