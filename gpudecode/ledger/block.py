"""A block: the runs of one group that share their shards, with all that the ledger knows of them."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from gpudecode.errors import Failure
from gpudecode.grib.field import Access, Field, Source
from gpudecode.model.layout import BlockKey, Group
from gpudecode.model.task import IN_DOUBT, LOST, Provenance, Receipt, ShardKey, ShardState, Task

Resolve = Callable[[str], Access]  # from a stored URL, which has no secrets, to the way to the file


@dataclass
class Delivery:
    """The fields that one version of one file brought to a block."""

    source: Source
    fields: list[Field]
    gone: bool = False  # deleted or replaced: what was stored from it stays, but nothing more can be read


@dataclass
class Block:
    """What was delivered for some runs, what is stored of it, and which tasks are to close the gap.

    The ledger is read and written by block, which keeps memory flat however large the output is.
    """

    group: Group
    number: int
    deliveries: list[Delivery] = field(default_factory=list)  # the earliest first
    shards: dict[ShardKey, ShardState] = field(default_factory=dict)
    # The last plan, which the index keeps:
    pending: dict[ShardKey, int] = field(default_factory=dict)  # each task that has not reported, with its weight
    failures: list[Failure] = field(default_factory=list)  # of the tasks that have; the next plan tries them again
    gaps: list[str] = field(default_factory=list)  # what cannot be computed from the sources as they are
    revision: str = ""  # the sink's

    @property
    def key(self) -> BlockKey:
        return BlockKey(self.group.name, self.number)

    @property
    def fields(self) -> Iterator[Field]:
        for delivery in self.deliveries:
            yield from delivery.fields

    @property
    def gone_sources(self) -> set[Source]:
        return {delivery.source for delivery in self.deliveries if delivery.gone}

    @property
    def objects(self) -> dict[str, int]:
        """The size of each stored object."""
        return {key: size for state in self.shards.values() for key, size in state.objects.items()}

    def count_cells(self) -> Counter[Provenance]:
        return Counter(provenance for state in self.shards.values() for provenance in state.cells.values())

    def plan(self, tasks: list[Task]) -> None:
        """Make these the pending tasks, and put every cell that they will change in doubt.

        A task may replace its objects and die before it reports, so nothing that it touches counts as known.
        """
        self.pending = {task.key: task.weight for task in tasks}
        self.failures = []
        for task in tasks:
            cells = self.shards.setdefault(task.key, task.stored).cells
            written = [update.cell.key for update in task.updates if not update.compare_with]
            for key in written + task.withdrawn:
                if cells.get(key) != LOST:  # a loss stays on record until it is repaired
                    cells[key] = IN_DOUBT

    def enter(self, receipt: Receipt) -> None:
        """Take a pending task's word for what its shard holds now."""
        del self.pending[receipt.key]
        self.shards[receipt.key] = receipt.state
        self.failures += receipt.failures

    def absent_members(self) -> dict[str, list[int]]:
        """For each run, the members that some step lacks."""
        members_of_step = defaultdict(set)
        for item in self.fields:
            if item.member is not None:
                members_of_step[item.init_time, item.lead_time].add(item.member)

        absent: dict[str, set[int]] = defaultdict(set)
        for (init_time, _), members in members_of_step.items():
            run = init_time.isoformat(timespec="minutes")
            absent[run] |= set(self.group.member) - members
        return {run: sorted(members) for run, members in sorted(absent.items()) if members}
