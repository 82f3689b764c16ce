"""Brings the ledger up to date: with new files, with the receipts of finished tasks, and with the store."""

import threading
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from typing import NamedTuple

from gpudecode.errors import UsageError
from gpudecode.grib.field import Access, Source
from gpudecode.jobs.block import IN_DOUBT, LOST, Block, Task
from gpudecode.jobs.conversion import Conversion
from gpudecode.jobs.deliveries import FIELDS_IN_MEMORY
from gpudecode.jobs.intake import Intake, Uploads, check_memory, take_in
from gpudecode.jobs.layout import extraction_of
from gpudecode.jobs.ledger import BlockKey, Ledger, Receipt, Seen, Summary, checksum
from gpudecode.jobs.options import Resources
from gpudecode.jobs.report import Observer
from gpudecode.jobs.survey import seconds
from gpudecode.parallel import map_threads
from gpudecode.sinks.protocol import Document
from gpudecode.sinks.store import LEDGER
from gpudecode.sources.listing import Listing, current_version
from gpudecode.storage import StorageError, options_for
from gpudecode.units import brief_list, counted


class Audit(NamedTuple):
    """The store as it is, held against the ledger."""

    documents: dict[str, int]  # the size of each that is there
    suspects: dict[BlockKey, dict[str, int]]  # the objects of each block whose checksum differs


class Planner:
    """Whoever calls `plan` or `settle` holds the lock."""

    def __init__(self, ledger: Ledger, conversion: Conversion, resources: Resources, observer: Observer) -> None:
        self.ledger, self.conversion, self.resources, self.observer = ledger, conversion, resources, observer
        self.check_lock: Callable[[], None] = lambda: None
        self._listed: dict[str, Source] = {}
        # A small job goes from planning to work to settling without reading back what it wrote.
        self._at_hand: dict[BlockKey, tuple[Block, list[Task]]] = {}
        self._receipts: dict[str, Receipt] = {}
        self._fields_at_hand = 0
        self._lock = threading.Lock()

    def resolve(self, url: str) -> Access:
        listed = self._listed.get(url)
        return listed.access if listed else Access(url, options_for("source", self.resources.storage))

    def plan(
        self, listing: Listing, reserved: set[int], *, uploads: Uploads | None = None, thorough: bool = True
    ) -> None:
        """With `thorough`, also audit the store and try again what failed before."""
        ledger, index, sink = self.ledger, self.ledger.index, self.conversion.sink
        self._listed = {file.url: file for file in listing.files}
        before = None if ledger.generation is None else repr(index.to_record())
        index.reserved = sorted(reserved.union(index.reserved))
        with closing((intake := Intake()).arrivals):
            with self.observer.timing("scan"):
                self._forget_deleted_failures()
                take_in(intake, listing, index, self.conversion, self.observer, uploads)
            with self.observer.timing("plan"):
                check_memory(index.groups, self.conversion, self.resources)
                for failure in index.unread + [
                    item for url in self._listed if url in index.files for item in index.files[url].failures
                ]:
                    self.observer.fail(failure)
                if before is None:
                    if not index.groups:
                        return
                    ledger.erase()
                audit = self.audit() if thorough and before else None
                due = {
                    key
                    for key, summary in index.blocks.items()
                    if summary.pending
                    or summary.revision != sink.revision(index.group(key[0]))
                    or (thorough and (summary.failures or summary.lost))
                }
                self._revise(sorted(due | self._touched(intake) | set(audit.suspects if audit else ())), intake, audit)
                if repr(index.to_record()) != before:
                    self.check_lock()
                    ledger.commit()
                    if before:
                        ledger.sweep()
                self._publish(audit)
        self.observer.report.tasks_planned += sum(len(summary.pending) for summary in index.blocks.values())

    def tasks(self, wanted: list[tuple[BlockKey, str]]) -> Iterator[Task]:
        """The planned tasks of these keys. Blocks are read as they are reached."""
        blocks = defaultdict(set)
        for block, task in wanted:
            blocks[block].add(task)

        def load(key: BlockKey) -> list[Task]:
            if key in self._at_hand:
                return self._at_hand[key][1]
            return self.ledger.read_block(key, self.resolve).tasks(self.conversion.sink)[0]

        for key, tasks in zip(blocks, map_threads(load, blocks, min(self.ledger.threads, 2)), strict=True):
            yield from (task for task in tasks if task.key in blocks[key])

    def remember(self, receipt: Receipt) -> None:
        group, _, number, *_ = receipt.task.split(" ")
        if (group, int(number)) in self._at_hand:
            self._receipts[receipt.task] = receipt

    def settle(self) -> None:
        """Enter the receipts in their blocks, so that the next plan starts from a quiet ledger."""
        index = self.ledger.index
        if due := [key for key, summary in index.blocks.items() if summary.pending]:
            finished = self.finished(due)

            def enter(key: BlockKey) -> Summary:
                block, summary = self.settled(key, finished)
                summary.file = self.ledger.write_block(block)
                return summary

            index.blocks.update(zip(due, list(map_threads(enter, due, self.ledger.threads)), strict=True))
            self.check_lock()
            self.ledger.commit()
            self.ledger.sweep()
        self._at_hand, self._receipts, self._fields_at_hand = {}, {}, 0

    def settled(self, key: BlockKey, finished: set[str]) -> tuple[Block, Summary]:
        """A block and its summary, with the receipts of its tasks entered. Nothing is written."""
        block = self._at_hand[key][0] if key in self._at_hand else self.ledger.read_block(key, self.resolve)
        old = self.ledger.index.blocks.get(key)
        pending, failures = (dict(old.pending), list(old.failures)) if old else ({}, [])
        unseen = [task for task in pending if task in finished and task not in self._receipts]
        for receipt in [*filter(None, map(self._receipts.get, pending)), *self.ledger.read_receipts(unseen)]:
            block.parts[receipt.task.partition(" ")[2]] = receipt.part
            failures += receipt.failures
            del pending[receipt.task]
        summary = self.summarise(block, pending)
        summary.failures = list(dict.fromkeys(failures))
        if old:
            summary.file, summary.revision = old.file, old.revision
        return block, summary

    def summarise(self, block: Block, pending: dict[str, int]) -> Summary:
        marks = Counter(
            mark if mark in (IN_DOUBT, LOST) else None for part in block.parts.values() for mark in part.cells.values()
        )
        objects = {key: size for part in block.parts.values() for key, size in part.objects.items()}
        return Summary(
            file="",
            pending=pending,
            failures=[],
            stored=marks[None],
            lost=marks[LOST],
            objects=len(objects),
            bytes=sum(objects.values()),
            checksum=sum(checksum(*item) for item in objects.items()),
            revision=self.conversion.sink.revision(block.group),
            absent_members=block.absent_members(),
        )

    def audit(self) -> Audit:
        """One listing of the output, and a second only if it differs from the record."""
        ledger, sink = self.ledger, self.conversion.sink
        blocks = {sink.folder(ledger.index.group(key[0]), key[1]): key for key in ledger.index.blocks}
        audit, sums = Audit({}, {}), Counter[BlockKey | None]()
        for key, size in ledger.store.sizes():
            if key in ledger.documents:
                audit.documents[key] = size
            elif not key.startswith(LEDGER):
                sums[blocks.get(sink.folder_of(key))] += checksum(key, size)
        audit.suspects.update(
            {
                key: {}
                for key, summary in ledger.index.blocks.items()
                if sums[key] != summary.checksum or summary.pending
            }
        )
        for key, size in ledger.store.sizes() if audit.suspects else ():
            if (block := blocks.get(sink.folder_of(key))) in audit.suspects:
                audit.suspects[block][key] = size
        return audit

    def finished(self, blocks: list[BlockKey]) -> set[str]:
        summaries = filter(None, map(self.ledger.index.blocks.get, blocks))
        return set(
            self.ledger.finished(
                task for summary in summaries for task in summary.pending if task not in self._receipts
            )
        )

    def _touched(self, intake: Intake) -> set[BlockKey]:
        index, touched = self.ledger.index, set()
        corrected = {seconds(time) for renewal in intake.renewals.values() for time in renewal.lead_times}
        arrived = intake.arrivals.keys()
        for group in index.groups if arrived or corrected else ():
            for position, time in enumerate(group.init_time):
                key = group.name, position // group.box[0]
                if any((origin, time) in arrived for origin in group.origins) or (
                    time in corrected and key in index.blocks
                ):
                    touched.add(key)
        return touched

    def _revise(self, keys: list[BlockKey], intake: Intake, audit: Audit | None) -> None:
        index, finished = self.ledger.index, self.finished(keys)
        damaged, missed = list[str](), set[str]()

        def revise(key: BlockKey) -> Summary:
            block, old = self.settled(key, finished)
            if audit and key in audit.suspects:
                damaged.extend(block.verify(audit.suspects[key], set(old.pending)))
            block.receive(intake.arrivals.take(block.group, key[1], self.resolve), intake.renewals)
            self._look_for_sources(block)
            tasks, blockers = block.tasks(self.conversion.sink)
            missed.update(blockers)
            block.put_in_doubt(tasks)
            summary = self.summarise(block, {task.key: task.weight for task in tasks})
            summary.file = self.ledger.write_block(block)
            with self._lock:
                self._fields_at_hand += sum(len(delivery.fields) for delivery in block.deliveries)
                if tasks and self._fields_at_hand <= FIELDS_IN_MEMORY:
                    self._at_hand[key] = block, tasks
            return summary

        summaries = list(map_threads(revise, keys, min(self.ledger.threads, len(keys), 8)))
        index.blocks.update(zip(keys, summaries, strict=True))
        for (name, _), summary in zip(keys, summaries, strict=True):
            self.observer.note_absent(name, summary.absent_members)
        if damaged:
            self.observer.notice(
                f"{counted(len(damaged), 'stored object')} missing or of the wrong size, "
                f"to be written again: {brief_list(damaged, 5)}"
            )
        if missed:
            self.observer.notice(
                f"some values cannot be computed, as their sources are gone: {brief_list(sorted(missed), 5)}"
            )

    def _look_for_sources(self, block: Block) -> None:
        """A file that is gone is forgotten, so that it is scanned again should it come back."""
        files = self.ledger.index.files
        for delivery in block.deliveries:
            source = delivery.source
            if not delivery.gone and self._version(source.url, source) != (source.size, source.version):
                delivery.gone = True
                if files.get(source.url, ())[:2] == (source.size, source.version):
                    files.pop(source.url, None)

    def _forget_deleted_failures(self) -> None:
        files = self.ledger.index.files
        for url in [url for url, seen in files.items() if seen.failures and url not in self._listed]:
            if self._version(url, files[url]) is None:
                del files[url]

    def _version(self, url: str, known: Source | Seen) -> tuple[int, str] | None:
        """The version that a file has now. If its store does not answer, it is taken to be unchanged."""
        if listed := self._listed.get(url):
            return listed.size, listed.version
        with suppress(StorageError, UsageError):
            return current_version(self.resolve(url))
        return known.size, known.version

    def stale_documents(self, audit: Audit | None) -> Iterator[list[Document]]:
        """The metadata that differs from what is stored, in waves."""
        ledger = self.ledger
        groups = [(group, extraction_of(group, self.conversion).geometry) for group in ledger.index.groups]

        def is_stale(document: Document) -> bool:
            revision, size = ledger.documents.get(document.key, (None, 0))
            return revision != document.revision or (audit is not None and audit.documents.get(document.key) != size)

        return (list(filter(is_stale, wave)) for wave in self.conversion.sink.documents(groups))

    def _publish(self, audit: Audit | None) -> None:
        ledger, threads = self.ledger, 16 if self.ledger.store.remote else min(self.resources.threads, 4)

        def store(document: Document) -> tuple[str, tuple[str, int]]:
            ledger.store.write(document.key, content := document.render())
            return document.key, (document.revision, len(content))

        if stored := [entry for wave in self.stale_documents(audit) for entry in map_threads(store, wave, threads)]:
            ledger.documents.update(stored)
            ledger.write_root()
