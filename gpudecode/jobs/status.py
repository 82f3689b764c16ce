"""What an output holds and lacks, from its ledger and a listing. Nothing is written."""

from dataclasses import dataclass, field

from gpudecode.errors import Failure
from gpudecode.jobs.options import Resources
from gpudecode.jobs.planner import Planner
from gpudecode.jobs.report import Observer
from gpudecode.jobs.run import existing_ledger
from gpudecode.parallel import map_threads
from gpudecode.units import counted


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
    ledger = existing_ledger(output, resources)
    assert ledger.conversion
    planner, index, name = (Planner(ledger, ledger.conversion, resources, Observer()), ledger.index, ledger.store.name)
    # Receipts are listed before objects, so that a task that ends meanwhile counts as pending, not as lost.
    finished = planner.finished(list(index.blocks))
    audit = planner.audit()
    damaged = [document.key for wave in planner.stale_documents(audit) for document in wave]
    lost = {key: summary.lost for key, summary in index.blocks.items()}

    def examine(key: tuple[str, int]) -> None:
        block, summary = planner.settled(key, finished)
        lost[key] = 0 if summary.pending else summary.lost
        damaged.extend(block.verify(audit.suspects[key], set(summary.pending)))
        index.blocks[key] = planner.summarise(block, summary.pending)
        index.blocks[key].failures = summary.failures

    list(map_threads(examine, audit.suspects, min(ledger.threads, 8)))
    failures = index.failures + [
        Failure(f"{name}/{key}", None, "the object is missing or damaged; run again to repair it")
        for key in sorted(damaged)
    ]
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
        if lost[key] and not summary.failures:
            folder = ledger.conversion.sink.folder(index.group(key[0]), key[1])
            cause = f"{counted(lost[key], 'field')} of {folder} were lost from the store; run again with their sources"
            failures.append(Failure(name, None, cause))
    return Status(name, len(index.files), groups, failures)
