"""Brings the ledger up to date: with new files, with the receipts of finished tasks, and with the store."""

from collections.abc import Collection, Iterator
from contextlib import closing, contextmanager

from gpudecode.archive.audit import Audit
from gpudecode.archive.block_planner import BlockPlanner
from gpudecode.archive.documents import publish_documents
from gpudecode.archive.freeing import freeing
from gpudecode.archive.input_copies import copy_inputs, release_inputs
from gpudecode.archive.intake import Intake, take_in
from gpudecode.archive.new_fields import NewFields
from gpudecode.archive.output_scan import report_unmatched, scan_for_output
from gpudecode.archive.pending import PendingTasks
from gpudecode.archive.seal import check_seal, next_seal
from gpudecode.archive.sorting import finish_sort, notices_of_order
from gpudecode.archive.source_files import SourceFiles
from gpudecode.layout.chunk_limits import check_chunks
from gpudecode.ledger.format_v3 import SUSPECTS
from gpudecode.ledger.ledger import Ledger
from gpudecode.ledger.opening import open_locked, open_planned_locked
from gpudecode.model.layout import BlockKey
from gpudecode.model.task import Receipt, ShardKey, Task
from gpudecode.phrases import brief_list
from gpudecode.report import Observer
from gpudecode.request.request import OutputRequest, Request
from gpudecode.sources.readers import CHANGED

_BLOCKS_ALWAYS_LISTED = 16


@contextmanager
def open_planner(request: Request, observer: Observer, upload_patience: float | None = None) -> Iterator["Planner"]:
    """A planner that holds the lock of the output. A service gives uploads `upload_patience` seconds to finish."""
    with open_locked(request, observer.inform) as ledger:
        check_seal(ledger)
        finish_sort(ledger, request.resources.threads)
        yield Planner(request, ledger, observer, upload_patience)


@contextmanager
def reopen_planner(request: OutputRequest, observer: Observer) -> Iterator["Planner"]:
    """A planner that holds the lock of an existing output, whatever options the output was made with."""
    with open_planned_locked(request, observer.inform) as ledger:
        check_seal(ledger)
        finish_sort(ledger, request.resources.threads)
        yield Planner(request, ledger, observer)


def pays_to_list_output(blocks: int, listed_files: int, *, has_new_fields: bool) -> bool:
    """Whether a plan audits the whole output, and not only the blocks that it changes.

    Appending a file must cost no more in a large archive. So a plan with new fields lists the output only if the
    output is small, or no larger than the listing of the sources.
    """
    return not has_new_fields or blocks <= _BLOCKS_ALWAYS_LISTED + listed_files


class Planner:
    """Compares the sources with the ledger, and records the tasks that are due and what became of them.

    An output has one planner at a time.
    """

    def __init__(
        self, request: OutputRequest, ledger: Ledger, observer: Observer, upload_patience: float | None = None
    ) -> None:
        self.ledger = ledger
        self._threads = request.resources.threads
        self._observer = observer
        self._files = SourceFiles(request.resources.source_storage, upload_patience)
        self._pending = PendingTasks(ledger, self._files.resolve)
        self._due: dict[ShardKey, int] = {}
        self._written: dict[str, int] = {}  # the sizes of the objects that this job's tasks have stored
        self._leftovers: set[str] = set()  # objects that dead processes left in the ledger's folder

    def list_sources(self, request: Request) -> Intake:
        with self._observer.timing("scan"):
            storage = request.resources.source_storage
            return take_in(request.sources, storage, request.output_name, request.conversion)

    def plan(self, request: Request, intake: Intake, *, thorough: bool = True) -> int:
        """Take in the listed files, and commit the tasks that are due. Returns their total weight.

        With `thorough`, also audit the store, and retry what has failed before.
        """
        manifest = self.ledger.manifest
        if self.ledger.must_erase:
            request.refuse_sources_in_output(file.access.url for file in intake.listing.files)
        with closing(NewFields()) as new_fields:
            expired_runs = self._scan(request, intake, new_fields)
            if not manifest.groups:  # nothing is written, and nothing erased, until there is something to store
                return 0
            for group in manifest.groups:
                check_chunks(group, request)
            lists_output = self._files.are_watched or pays_to_list_output(
                manifest.blocks.count, len(intake.listing.files), has_new_fields=bool(new_fields.runs)
            )
            self._update_ledger(new_fields, expired_runs, retry=thorough, lists_output=thorough and lists_output)
        self._observer.notice_all(notices_of_order(self.ledger))
        self._observer.fail_all(manifest.losses)
        return self._make_due(manifest.open_blocks)

    def plan_drop(self, runs: Collection[int]) -> int:
        """Commit the tasks that take these runs out of the output. Returns their total weight."""
        with closing(NewFields()) as nothing:
            self._update_ledger(nothing, runs, retry=True, lists_output=False)
        for loss in self.ledger.manifest.losses:  # these belong to other runs, so the drop does not fail
            self._observer.notice(str(loss))
        return self._make_due({key for group in self.ledger.manifest.groups for key in group.blocks_of(runs)})

    def tidy(self) -> None:
        """Enter the receipts, audit the whole output, and commit the tasks that are still needed."""
        with closing(NewFields()) as nothing:
            self._update_ledger(nothing, (), retry=True, lists_output=True)

    def tasks(self) -> Iterator[Task]:
        return self._pending.tasks(self._due)

    def record(self, receipt: Receipt) -> None:
        """Note that a task has finished."""
        self.ledger.check_ownership()
        self._pending.cache_receipt(receipt)
        if self.ledger.store.remote and not receipt.state.damaged:
            self._written |= receipt.state.sizes

    def commit(self) -> None:
        """Enter the receipts in their blocks, so that the next plan starts with no receipts outstanding."""
        ledger = self.ledger
        with self._observer.timing("plan"):
            self._pending.look_for_receipts()
            found = ledger.store.sizes_of(self._written)  # a store may accept an object, and then not have it
            dropped_writes = {key for key, size in self._written.items() if found.get(key) != size}

            def settle(key: BlockKey) -> None:
                block = self._pending.reconcile(key)
                for name in sorted(dropped_writes.intersection(block.sizes)):
                    block.failures.append(ledger.damage_to(name))
                    self._observer.fail(ledger.damage_to(name))
                ledger.write_block(block)

            ledger.map_blocks(
                settle, [key for key, summary in ledger.manifest.open_summaries().items() if summary.pending]
            )
            release_inputs(ledger, self._pending)
            ledger.commit()
            self._sweep()
        self._pending = PendingTasks(ledger, self._files.resolve)
        self._written = {}

    def _scan(self, request: Request, intake: Intake, new_fields: NewFields) -> set[int]:
        """Scan the new files. Returns the runs that have expired."""
        if not self._files.are_watched:
            report_unmatched(intake.listing.unmatched, self.ledger.manifest, self._observer)
        self._files.note_listing(intake.listing.files)
        with self._observer.timing("scan"):
            self._files.restate_etags(self.ledger.manifest)
            self._files.forgive_deleted(self.ledger.manifest)
            return scan_for_output(intake, self._files, self.ledger, new_fields, request, self._observer)

    def _update_ledger(
        self, new_fields: NewFields, runs_to_drop: Collection[int], *, retry: bool, lists_output: bool
    ) -> None:
        ledger = self.ledger
        self._pending = PendingTasks(ledger, self._files.resolve)
        with self._observer.timing("plan"), freeing(ledger, runs_to_drop) as freed:
            ledger.check_ownership()
            if ledger.must_erase and (foreign := ledger.erase()):
                self._observer.notice(f"left in the output, as gpudecode did not write them: {brief_list(foreign, 5)}")

            # 1. See what has happened to the output since the last commit.
            has_receipts = self._pending.look_for_receipts()
            keys = self._unsettled_blocks(retry=retry)
            audit = Audit(ledger, may_be_absent=freed)
            if lists_output or (retry and ledger.store.sizes_of([SUSPECTS])):
                keys |= audit.list_output()
            self._leftovers = ledger.unnamed(audit.ledger_keys) if audit.ledger_keys else set()

            # 2. Plan each block that may need tasks.
            self._plan_blocks(BlockPlanner(ledger, self._pending, self._files, audit, new_fields, runs_to_drop), keys)

            # 3. Commit. An unchanged plan keeps its generation, so that its workers can continue.
            ledger.check_ownership()
            is_new_plan = has_receipts or ledger.has_changed()
            if is_new_plan:
                ledger.commit()
            ledger.write_seal()

            # 4. Describe the layout to readers, and clear away what is left over.
            publish_documents(ledger, audit, self._threads)
            if is_new_plan or not ledger.manifest.pending:  # otherwise leftovers may be workers' drafts
                self._sweep()

    def _sweep(self) -> None:
        self.ledger.sweep(self._leftovers)
        self._leftovers = set()

    def _unsettled_blocks(self, *, retry: bool) -> set[BlockKey]:
        """The blocks that must be planned again even if no field has come for them."""
        manifest = self.ledger.manifest
        keys = {key for key, summary in manifest.open_summaries().items() if retry or summary.pending}
        for group in manifest.groups:
            revision = self.ledger.conversion.sink.revision(group)
            if manifest.revisions.get(group.name) != revision:
                keys |= group.blocks_of(manifest.runs.get(group.name, set()))
                manifest.revisions[group.name] = revision
        return keys

    def _plan_blocks(self, blocks: BlockPlanner, unsettled: set[BlockKey]) -> None:
        manifest = self.ledger.manifest
        keys = sorted(unsettled | blocks.blocks_that_change())
        self.ledger.map_blocks(blocks.plan, keys)
        self._pending.forget_receipts()
        if blocks.changes:
            manifest.seal = next_seal(manifest.seal, "\n".join(sorted(blocks.changes)))

        for failure in copy_inputs(self.ledger, self._pending, blocks.bytes_to_copy, blocks.delivered_runs):
            if failure.cause != CHANGED:  # the task notices a changed file too, and knows whether that matters
                self._observer.fail(failure)
        release_inputs(self.ledger, self._pending)

        self._observer.notice_all(blocks.notices())
        self._observer.fail_all(blocks.damaged_records)
        for key in keys:
            self._observer.note_absent(key.group, manifest.blocks[key].absent_members)
        self._observer.note_gaps([gap for key in keys for gap in manifest.blocks[key].gaps])

    def _make_due(self, blocks: Collection[BlockKey]) -> int:
        """Select the pending tasks of these blocks for this job to run, and return their total weight."""
        self._due = {key: weight for key, weight in self.ledger.manifest.pending.items() if key.block in blocks}
        self._observer.report.tasks_planned += len(self._due)
        return sum(self._due.values())
