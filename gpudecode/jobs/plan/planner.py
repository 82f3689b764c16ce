"""Brings the ledger up to date: with new files, with the receipts of finished tasks, and with the store."""

from collections.abc import Callable
from contextlib import closing
from typing import NamedTuple

from gpudecode.jobs.plan.agenda import Agenda
from gpudecode.jobs.plan.intake import Intake, check_memory, take_in
from gpudecode.jobs.plan.uploads import Uploads
from gpudecode.jobs.plan.whereabouts import Whereabouts
from gpudecode.jobs.record.audit import Audit, losses, stale_documents
from gpudecode.jobs.record.corrections import merge
from gpudecode.jobs.record.ledger import Ledger
from gpudecode.jobs.record.records import BlockKey, Summary
from gpudecode.jobs.report import Observer
from gpudecode.jobs.request.conversion import Conversion
from gpudecode.jobs.request.options import Resources
from gpudecode.parallel import map_threads
from gpudecode.phrases import brief_list, counted
from gpudecode.sinks.protocol import Document
from gpudecode.sources.listing import Listing
from gpudecode.storage.filesystems import CONNECTIONS

_BLOCKS_AT_ONCE = 8  # each is held in memory


class _Revised(NamedTuple):
    summary: Summary
    damaged: list[str]  # objects


class Planner:
    """Whoever has one holds the lock."""

    def __init__(
        self,
        ledger: Ledger,
        conversion: Conversion,
        resources: Resources,
        observer: Observer,
        check_lock: Callable[[], None],
    ) -> None:
        self.ledger, self.observer, self.check_lock = ledger, observer, check_lock
        self._conversion, self._resources, self._sink = conversion, resources, conversion.sink
        self._sources = Whereabouts(resources.storage)
        self.agenda = Agenda(ledger, self._sink, self._sources.resolve)

    def plan(
        self, listing: Listing, reserved: set[int], *, uploads: Uploads | None = None, thorough: bool = True
    ) -> None:
        """With `thorough`, also audit the store and try again what failed before."""
        index, observer = self.ledger.index, self.observer
        before = repr(index.to_record())
        index.reserved = sorted(reserved.union(index.reserved))
        self._sources.note(listing.files)
        self.agenda.clear()
        with closing(Intake()) as intake:
            with observer.timing("scan"):
                self._sources.forgive_deleted(index.files)
                take_in(intake, listing, index, self._conversion, observer, uploads)
            of_files = [index.files[file.url].failures for file in listing.files if file.url in index.files]
            for failure in index.unread + [failure for failures in of_files for failure in failures]:
                observer.fail(failure)
            if index.groups:  # nothing is written, and nothing erased, until there is something to store
                with observer.timing("plan"):
                    check_memory(index.groups, self._conversion, self._resources)
                    self._update(intake, before, thorough=thorough)
        observer.report.tasks_planned += len(index.pending)

    def settle(self) -> None:
        """Enter the receipts in their blocks, so that the next plan starts from a quiet ledger."""
        summaries, finished = self.ledger.index.blocks, self.agenda.finished()

        def enter(key: BlockKey) -> Summary:
            block, pending, failures = self.agenda.settled(key, finished)
            old = summaries[key]
            return Summary.of(block, self.ledger.write_block(block), pending, failures, old.revision, old.gaps)

        due = [key for key, summary in summaries.items() if summary.pending]
        summaries.update(zip(due, list(map_threads(enter, due, self._threads(due))), strict=True))
        self.check_lock()
        self.ledger.commit()
        self.agenda.clear()

    def _update(self, intake: Intake, before: str, *, thorough: bool) -> None:
        ledger = self.ledger
        self.check_lock()
        if ledger.must_erase:
            ledger.erase()
        finished = self.agenda.finished()
        audit = Audit.take(ledger, self._sink) if thorough and ledger.generation else None
        due = self._due(thorough=thorough) | intake.touched(ledger.index) | set(audit.suspects if audit else ())
        self._revise(sorted(due), intake, finished, audit)
        self.check_lock()
        # The same plan keeps its generation, so that the workers that have it go on.
        if finished or repr(ledger.index.to_record()) != before:
            ledger.commit()
        elif audit and not ledger.index.pending:
            ledger.sweep(audit.ledger_keys)
        self._publish(audit)
        for failure in losses(ledger, self._sink):
            self.observer.fail(failure)

    def _due(self, *, thorough: bool) -> set[BlockKey]:
        index = self.ledger.index
        return {
            key
            for key, summary in index.blocks.items()
            if summary.pending
            or summary.revision != self._sink.revision(index.group(key[0]))
            or (thorough and (summary.failures or summary.lost))
        }

    def _revise(self, keys: list[BlockKey], intake: Intake, finished: set[str], audit: Audit | None) -> None:
        def revise(key: BlockKey) -> _Revised:
            block, pending, _ = self.agenda.settled(key, finished)
            damaged = block.verify(audit.suspects[key], pending) if audit and key in audit.suspects else []
            arrivals = intake.arrivals.take(block.group, block.number, self._sources.resolve)
            block.deliveries = merge(block.deliveries, arrivals, intake.renewals)
            self._sources.mark_gone(block.deliveries, self.ledger.index.files)
            tasks, missed = block.tasks(self._sink)
            block.put_in_doubt(tasks)
            self.agenda.keep(block, tasks)
            weights, file = {task.key: task.weight for task in tasks}, self.ledger.write_block(block)
            gaps = block.open_windows()
            if missed:
                gaps.append(
                    f"some values cannot be computed, as their sources are gone: {brief_list(sorted(missed), 5)}"
                )
            return _Revised(Summary.of(block, file, weights, [], self._sink.revision(block.group), gaps), damaged)

        results = list(map_threads(revise, keys, self._threads(keys)))
        for key, result in zip(keys, results, strict=True):
            self.ledger.index.blocks[key] = result.summary
            self.observer.note_absent(key[0], result.summary.absent_members)
        if damaged := [key for result in results for key in result.damaged]:
            self.observer.notice(
                f"{counted(len(damaged), 'stored object')} missing or of the wrong size, "
                f"to be written again: {brief_list(damaged, 5)}"
            )
        self.observer.note_gaps([gap for result in results for gap in result.summary.gaps])

    def _publish(self, audit: Audit | None) -> None:
        ledger = self.ledger
        store = ledger.store.verifying({key: size for key, (_, size) in ledger.documents.items()})
        threads = CONNECTIONS if store.remote else min(self._resources.threads, 4)

        def write(document: Document) -> tuple[str, tuple[str, int]]:
            store.write(document.key, content := document.render())
            return document.key, (document.revision, len(content))

        waves = stale_documents(ledger, self._conversion, audit)
        if written := [entry for wave in waves for entry in map_threads(write, wave, min(threads, len(wave)))]:
            ledger.documents.update(written)
            ledger.write_root()

    def _threads(self, keys: list[BlockKey]) -> int:
        return min(self.ledger.threads, len(keys), _BLOCKS_AT_ONCE)
