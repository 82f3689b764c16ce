"""What an output holds and lacks, from its ledger and a listing. Nothing is written."""

from contextlib import suppress
from dataclasses import dataclass, field

from gpudecode.errors import Failure, OutputError
from gpudecode.jobs.plan.agenda import Agenda
from gpudecode.jobs.plan.whereabouts import Whereabouts
from gpudecode.jobs.record.audit import Audit, losses, stale_documents
from gpudecode.jobs.record.ledger import Ledger, ReplacedError
from gpudecode.jobs.record.opening import open_planned
from gpudecode.jobs.record.records import BlockKey, Summary
from gpudecode.jobs.request.options import Resources
from gpudecode.parallel import map_threads

_LOOKS = 5


@dataclass
class GroupStatus:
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
    output: str
    files: int
    groups: dict[str, GroupStatus]
    failures: list[Failure]

    @property
    def ok(self) -> bool:
        return not self.failures and not any(group.pending_tasks for group in self.groups.values())


def read_status(output: str, resources: Resources) -> Status:
    for _ in range(_LOOKS):
        ledger = open_planned(output, resources)
        with suppress(ReplacedError):  # a listing can only be held against the plan that it belongs to
            failures = _examine(ledger, resources)
            ledger.check_current()
            return _status(ledger, failures)
    raise OutputError(f"{ledger.store.name} changes faster than it can be examined; try again")


def _examine(ledger: Ledger, resources: Resources) -> list[Failure]:
    """Enter the receipts in the summaries, in memory, and return all that is wrong."""
    assert ledger.conversion
    sink, summaries = ledger.conversion.sink, ledger.index.blocks
    agenda = Agenda(ledger, sink, Whereabouts(resources.storage).resolve)
    finished = agenda.finished()
    audit = Audit.take(ledger, sink)
    damaged = [document.key for wave in stale_documents(ledger, ledger.conversion, audit) for document in wave]

    def examine(key: BlockKey) -> None:
        block, pending, failures = agenda.settled(key, finished)
        old, known_losses = summaries[key], Summary.of(block, "", {}, [], "", []).lost
        damaged.extend(block.verify(audit.suspects[key], pending))
        summaries[key] = Summary.of(block, old.file, pending, failures, old.revision, old.gaps)
        summaries[key].lost = known_losses  # the new ones are named by their objects

    list(map_threads(examine, audit.suspects, min(ledger.threads, 8)))
    absent_records = [key for key in map(ledger.block_key, summaries) if key not in audit.ledger_keys]
    causes = dict.fromkeys(sorted(damaged), "the object is missing or damaged; run again to repair it")
    causes |= dict.fromkeys(absent_records, "this part of the ledger is missing; restore it")
    objects = [Failure(f"{ledger.store.name}/{key}", None, cause) for key, cause in causes.items()]
    return [*ledger.index.failures, *objects, *losses(ledger, sink)]


def _status(ledger: Ledger, failures: list[Failure]) -> Status:
    index = ledger.index
    groups = {
        group.name: GroupStatus(len(group.arrays), len(group.init_time), len(group.lead_time)) for group in index.groups
    }
    for key, summary in sorted(index.blocks.items()):
        group = groups[key[0]]
        group.stored_fields += summary.stored
        group.objects += summary.objects
        group.bytes += summary.bytes
        group.pending_tasks += len(summary.pending)
        group.absent_members |= summary.absent_members
        group.gaps += summary.gaps
    return Status(ledger.store.name, len(index.files), groups, failures)
