"""Finds all that is wrong with an output, as a plan would, but without taking the lock or changing the output."""

from gpudecode.archive.audit import Audit
from gpudecode.archive.diff import diff
from gpudecode.archive.documents import is_outdated, stale_documents
from gpudecode.archive.losses import damage_to_record, losses_of
from gpudecode.archive.pending import PendingTasks
from gpudecode.archive.seal import OutdatedLedgerError, check_seal
from gpudecode.archive.sorting import notices_of_order
from gpudecode.archive.source_files import SourceFiles
from gpudecode.errors import Failure
from gpudecode.layout.advice.idle_options import notices_of_unstored_names
from gpudecode.layout.cells import cells_of
from gpudecode.ledger.format_v1 import block_key
from gpudecode.ledger.ledger import Ledger, summarise
from gpudecode.ledger.reading import DamagedError
from gpudecode.ledger.suspects import note_suspects
from gpudecode.ledger.upgrade import complete_summaries
from gpudecode.model.layout import BlockKey
from gpudecode.phrases import counted
from gpudecode.request.resources import Resources

_METADATA_BEHIND = "its metadata is not written yet; wait for the job that is adding to it, or repeat that job"


def examine(ledger: Ledger, resources: Resources, *, verify: bool) -> tuple[list[Failure], list[str]]:
    """Update the manifest in memory from the receipts and the store. Returns the failures and the notices.

    Raises ReplacedError if a planner commits meanwhile.

    | What is wrong                                | The failure names    |
    |----------------------------------------------|----------------------|
    | the ledger is outdated, or a sort unfinished | the output, alone    |
    | a source or a task failed                    | its file and offset  |
    | a file that is needed is gone                | that file            |
    | a shard or a document is missing or damaged  | its object           |
    | a block of the ledger is missing or damaged  | its object           |
    """
    complete_summaries(ledger)
    try:
        check_seal(ledger)
        if ledger.manifest.sorting:
            cause = "a sort has not finished; wait for it, or run gpudecode sort again"
            return [Failure(ledger.store.name, None, cause)], []
        return _examine_content(ledger, resources, verify=verify)
    except OutdatedLedgerError as error:
        return [Failure(ledger.store.name, None, str(error).removeprefix(f"{ledger.store.name}/"))], []


def _examine_content(ledger: Ledger, resources: Resources, *, verify: bool) -> tuple[list[Failure], list[str]]:
    pending = PendingTasks(ledger, SourceFiles(resources.source_storage).resolve)
    pending.look_for_receipts()
    audit = Audit(ledger, reads_everything=verify)
    to_check = audit.list_output()
    ledger.manifest.files.all_pages()  # read only to detect a damaged page
    stale = [document for wave in stale_documents(ledger, audit) for document in wave]
    damaged = {document.key for document in stale if not is_outdated(document, ledger)}
    is_metadata_behind = len(damaged) < len(stale)
    bad_records: set[BlockKey] = set()

    def examine_block(key: BlockKey) -> None:
        try:
            damaged.update(_update_summary(ledger, pending, audit, key))
        except DamagedError:
            bad_records.add(key)

    ledger.map_blocks(examine_block, sorted(to_check))
    failures = ledger.manifest.failures
    failures += [ledger.damage_to(key) for key in sorted(damaged)]
    failures += [damage_to_record(ledger, key) for key in sorted(bad_records)]
    if is_metadata_behind and not ledger.manifest.pending:  # pending tasks already imply this
        failures.append(Failure(ledger.store.name, None, _METADATA_BEHIND))
    ledger.check_current()

    notices = [*notices_of_order(ledger), *notices_of_unstored_names(ledger.manifest.groups, ledger.conversion)]
    if verify and (damaged or bad_records):
        note_suspects(ledger.store, damaged.union(block_key(ledger.manifest.blocks[key].name) for key in bad_records))
    if verify and audit.unverifiable:
        objects = counted(audit.unverifiable, "object")
        notices.append(f"{objects} of format version 1 had no checksum to test, so damage to values may go unseen")
    return list(dict.fromkeys(failures)), notices


def _update_summary(ledger: Ledger, pending: PendingTasks, audit: Audit, key: BlockKey) -> list[str]:
    """Bring the summary of one block up to date, and return the objects that are newly found damaged."""
    block = pending.reconcile(key)
    damaged = audit.check(block)
    # An object of an open block may have been restored, or a task may have failed.
    if not damaged and key in ledger.manifest.open_blocks:
        found = diff(block, list(cells_of(block)), ledger.conversion.sink)
        block.losses = losses_of(block, found, ledger)
        # A loss supersedes the failure of the task that ran into it. An earlier failure to read the block's record
        # is obsolete too, since the record has just been read.
        superseded = {failure.source for failure in [*block.losses, damage_to_record(ledger, key)]}
        block.failures = [failure for failure in block.failures if failure.source not in superseded]
        if not block.failures:
            block.pending |= {task.key: task.weight for task in found.tasks}
    ledger.manifest.set_block(key, summarise(block, ledger.manifest.blocks[key].name))
    return damaged
