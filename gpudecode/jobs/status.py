"""`gpudecode status`: what an output holds and lacks, from its ledger and a listing. Nothing is written."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial

from gpudecode.errors import Failure, OutputError
from gpudecode.ledger.ledger import Ledger, ReplacedError, summarise
from gpudecode.ledger.opening import open_planned
from gpudecode.model.layout import BlockKey
from gpudecode.model.task import LOST
from gpudecode.parallel import map_threads
from gpudecode.plan.audit import Audit, losses, take_audit
from gpudecode.plan.documents import stale_documents
from gpudecode.plan.pending import PendingTasks
from gpudecode.plan.planner import BLOCKS_AT_ONCE
from gpudecode.plan.source_files import SourceFiles
from gpudecode.request.request import OutputRequest

_LOOKS = 5


@dataclass
class GroupStatus:
    """The size of one group, and what it is waiting for. The names are those of `status --json`."""

    variables: int
    init_times: int
    lead_times: int
    stored_fields: int = 0  # the statistics of one ensemble count as one
    objects: int = 0
    bytes: int = 0
    pending_tasks: int = 0
    absent_members: dict[str, list[int]] = field(default_factory=dict)
    gaps: list[str] = field(default_factory=list)  # what cannot be computed from the sources as they are


@dataclass
class Status:
    """The state of an output. The names are those of `status --json`."""

    output: str
    files: int
    groups: dict[str, GroupStatus]
    failures: list[Failure]

    @property
    def ok(self) -> bool:
        return not self.failures and not any(group.pending_tasks for group in self.groups.values())


def read_status(request: OutputRequest) -> Status:
    """Examine an output. If a planner commits meanwhile, start again: a listing fits only the plan of its time."""
    for _ in range(_LOOKS):
        ledger = open_planned(request)
        with suppress(ReplacedError):
            failures = _examine(ledger, SourceFiles(request.resources.source_storage))
            ledger.check_current()
            return Status(ledger.store.name, len(ledger.index.files), _sum_up_groups(ledger), failures)
    raise OutputError(f"{request.output_name} changes faster than it can be examined; try again")


def _examine(ledger: Ledger, files: SourceFiles) -> list[Failure]:
    """Bring the index in memory up to date with the receipts and the store, and return all that is wrong.

    | What is wrong                                | Is named by            |
    |----------------------------------------------|------------------------|
    | a source or a task failed                    | its file and offset    |
    | a shard or a document is missing or damaged  | its object             |
    | a block of the ledger is missing             | its object             |
    | a plan found a loss, and could not repair it | its block, and a count |
    """
    pending = PendingTasks(ledger, files.resolve)
    pending.look_for_receipts()
    audit = take_audit(ledger)

    damaged = [document.key for wave in stale_documents(ledger, audit) for document in wave]
    examine_block = partial(_examine_block, ledger, pending, audit)
    for objects in map_threads(examine_block, audit.suspects, min(ledger.threads, BLOCKS_AT_ONCE)):
        damaged += objects
    missing_blocks = [key for key in map(ledger.block_key, ledger.index.blocks) if key not in audit.ledger_keys]

    def failure_of(key: str, cause: str) -> Failure:
        return Failure(f"{ledger.store.name}/{key}", None, cause)

    return [
        *ledger.index.failures,
        *(failure_of(key, "the object is missing or damaged; run again to repair it") for key in sorted(damaged)),
        *(failure_of(key, "this part of the ledger is missing; restore it") for key in missing_blocks),
        *losses(ledger),
    ]


def _examine_block(ledger: Ledger, pending: PendingTasks, audit: Audit, key: BlockKey) -> list[str]:
    """Bring the summary of one block up to date, and return its damaged objects."""
    block = pending.reconcile(key)
    known_losses = block.count_cells()[LOST]  # new ones are named by their objects, and must not be counted too
    damaged = audit.mark_losses(block)
    summary = summarise(block, ledger.index.blocks[key].name)
    ledger.index.blocks[key] = replace(summary, lost_cells=known_losses)
    return damaged


def _sum_up_groups(ledger: Ledger) -> dict[str, GroupStatus]:
    groups = {
        group.name: GroupStatus(len(group.arrays), len(group.init_time), len(group.lead_time))
        for group in ledger.index.groups
    }
    for key, summary in sorted(ledger.index.blocks.items()):
        group = groups[key.group]
        group.stored_fields += summary.stored_cells
        group.objects += summary.objects
        group.bytes += summary.bytes
        group.pending_tasks += len(summary.pending)
        group.absent_members |= summary.absent_members
        group.gaps += summary.gaps
    return groups
