"""Brings the ledger up to date: with new files, with the receipts of finished tasks, and with the store."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import partial

from gpudecode.ledger.index import BlockSummary
from gpudecode.ledger.ledger import Ledger
from gpudecode.ledger.opening import open_locked
from gpudecode.model.layout import BlockKey
from gpudecode.model.task import Receipt, Task
from gpudecode.parallel import map_threads
from gpudecode.phrases import brief_list, counted
from gpudecode.plan.audit import Audit, losses, take_audit
from gpudecode.plan.chunk_limits import check_chunks
from gpudecode.plan.corrections import merge
from gpudecode.plan.diff import diff
from gpudecode.plan.documents import publish_documents
from gpudecode.plan.gaps import gaps_of
from gpudecode.plan.new_fields import NewFields
from gpudecode.plan.pending import PendingTasks
from gpudecode.plan.scan import scan_new_files
from gpudecode.plan.source_files import SourceFiles
from gpudecode.report import Observer
from gpudecode.request.request import Request
from gpudecode.sources.listing import Listing, list_sources

BLOCKS_AT_ONCE = 8  # each is held in memory


@contextmanager
def open_planner(request: Request, observer: Observer, upload_patience: float | None = None) -> Iterator["Planner"]:
    """A planner that holds the lock of the output. A service gives uploads `upload_patience` seconds to finish."""
    with open_locked(request, observer.inform) as ledger:
        yield Planner(request, ledger, observer, SourceFiles(request.resources.source_storage, upload_patience))


class Planner:
    """Compares the sources with the ledger, and records the tasks that are due and what became of them.

    An output has one planner at a time.
    """

    def __init__(self, request: Request, ledger: Ledger, observer: Observer, files: SourceFiles) -> None:
        self.ledger = ledger
        self._request = request
        self._observer = observer
        self._files = files
        self._sink = request.conversion.sink
        self._pending = PendingTasks(ledger, files.resolve)

    def list_sources(self) -> Listing:
        request = self._request
        with self._observer.timing("scan"):
            return list_sources(request.sources, request.resources.source_storage, exclude=request.output_name)

    def plan(self, listing: Listing, *, thorough: bool = True) -> int:
        """Take in the listed files, and commit the tasks that are due. Returns their total weight.

        With `thorough`, also audit the store, and try again what has failed before.
        """
        index = self.ledger.index
        self._pending = PendingTasks(self.ledger, self._files.resolve)
        with closing(NewFields()) as new_fields:
            self._scan(listing, new_fields)
            if index.groups:  # nothing is written, and nothing erased, until there is something to store
                with self._observer.timing("plan"):
                    self._update_ledger(new_fields, thorough=thorough)
        pending = index.pending
        self._observer.report.tasks_planned += len(pending)
        return sum(pending.values())

    def tasks(self) -> Iterator[Task]:
        return self._pending.tasks(self.ledger.index.pending)

    def record(self, receipt: Receipt) -> None:
        """Note that a task has finished."""
        self.ledger.check_ownership()
        self._pending.hold_receipt(receipt)

    def commit(self) -> None:
        """Enter the receipts in their blocks, so that the next plan starts from a quiet ledger."""
        summaries = self.ledger.index.blocks
        keys = [key for key, summary in summaries.items() if summary.pending]
        with self._observer.timing("plan"):
            self._pending.look_for_receipts()
            settled = list(map_threads(self._settle_block, keys, self._threads_for(keys)))
            summaries.update(zip(keys, settled, strict=True))
            self.ledger.check_ownership()
            self.ledger.commit()
        self._pending = PendingTasks(self.ledger, self._files.resolve)

    def _scan(self, listing: Listing, new_fields: NewFields) -> None:
        """Scan the new files, and report the failures of all that are listed, old or new."""
        index = self.ledger.index
        index.reserved = sorted(self._request.reserved.union(index.reserved))
        self._files.note_listing(listing.files)
        with self._observer.timing("scan"):
            self._files.forgive_deleted(index)
            scan_new_files(listing, self._files, index, new_fields, self._request.conversion, self._observer)
        failures = list(index.unlisted)
        for file in listing.files:
            if file.url in index.files:
                failures += index.files[file.url].failures
        for failure in failures:
            self._observer.fail(failure)

    def _update_ledger(self, new_fields: NewFields, *, thorough: bool) -> None:
        ledger = self.ledger
        for group in ledger.index.groups:
            check_chunks(group, self._request)
        ledger.check_ownership()
        if ledger.must_erase:
            ledger.erase()

        # 1. See what has happened to the output since the last commit.
        has_receipts = self._pending.look_for_receipts()
        audit = take_audit(ledger) if thorough and ledger.generation else None

        # 2. Plan each block that may need tasks.
        keys = new_fields.blocks(ledger.index) | self._unsettled_blocks(thorough=thorough)
        if audit:
            keys |= audit.suspects.keys()
        self._plan_blocks(sorted(keys), new_fields, audit)

        # 3. Commit. A plan that is the same keeps its generation, so that the workers that have it go on.
        ledger.check_ownership()
        if has_receipts or ledger.has_changed():
            ledger.commit()
        elif audit and not ledger.index.pending:
            ledger.sweep(audit.ledger_keys)

        # 4. Describe the layout to readers.
        publish_documents(ledger, audit, self._request.resources.threads)
        for failure in losses(ledger):
            self._observer.fail(failure)

    def _unsettled_blocks(self, *, thorough: bool) -> set[BlockKey]:
        index = self.ledger.index
        revisions = {group.name: self._sink.revision(group) for group in index.groups}
        return {
            key for key, summary in index.blocks.items() if is_unsettled(summary, revisions[key.group], retry=thorough)
        }

    def _plan_blocks(self, keys: list[BlockKey], new_fields: NewFields, audit: Audit | None) -> None:
        plan_block = partial(self._plan_block, new_fields=new_fields, audit=audit)
        planned = list(map_threads(plan_block, keys, self._threads_for(keys)))
        damaged = []
        gaps = []
        for key, (summary, damaged_objects) in zip(keys, planned, strict=True):
            self.ledger.index.blocks[key] = summary
            self._observer.note_absent(key.group, summary.absent_members)
            damaged += damaged_objects
            gaps += summary.gaps
        if damaged:
            self._observer.notice(
                f"{counted(len(damaged), 'stored object')} missing or of the wrong size, "
                f"to be written again: {brief_list(damaged, 5)}"
            )
        self._observer.note_gaps(gaps)

    def _plan_block(self, key: BlockKey, new_fields: NewFields, audit: Audit | None) -> tuple[BlockSummary, list[str]]:
        """Work out the tasks of one block, and store it. Returns its summary, and the objects found damaged."""
        # What is stored.
        block = self._pending.reconcile(key)
        damaged = audit.mark_losses(block) if audit else []

        # What was delivered. Here a corrected file takes the place of its earlier version.
        arrivals = new_fields.take(block.group, block.number, self._files.resolve)
        block.deliveries = merge(block.deliveries, arrivals, new_fields.new_versions)
        self._files.mark_gone(block.deliveries, self.ledger.index)

        # The difference.
        tasks, deleted_sources = diff(block, self._sink)
        block.plan(tasks)
        block.gaps = gaps_of(block, deleted_sources)
        block.revision = self._sink.revision(block.group)
        self._pending.hold(block, tasks)
        return self.ledger.write_block(block), damaged

    def _settle_block(self, key: BlockKey) -> BlockSummary:
        return self.ledger.write_block(self._pending.reconcile(key))

    def _threads_for(self, keys: list[BlockKey]) -> int:
        return min(self.ledger.threads, len(keys), BLOCKS_AT_ONCE)


def is_unsettled(summary: BlockSummary, revision: str, *, retry: bool) -> bool:
    """Whether a block must be planned again, even if no field has come for it."""
    if summary.pending or summary.revision != revision:
        return True
    return retry and bool(summary.failures or summary.lost_cells)
