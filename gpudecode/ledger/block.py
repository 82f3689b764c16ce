"""A block: the runs of one group that share their shards, with the ledger's record of those runs."""

import hashlib
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from gpudecode.errors import Failure
from gpudecode.grib.field import Access, Field, Source
from gpudecode.model.layout import BlockKey, Group, seconds
from gpudecode.model.state import IN_DOUBT, LOST, Provenance, ShardState, awaiting
from gpudecode.model.task import Receipt, ShardKey, Task
from gpudecode.version import FORMAT_VERSION

Resolve = Callable[[str], Access]  # maps a stored URL, which has no secrets, to the full URL and storage options


def without_secrets(url: str) -> Access:
    """A `Resolve` for jobs that read no source."""
    return Access(url, {})


class HeldCopy(NamedTuple):
    """An object of the ledger with the packed bytes of some fields of a delivery."""

    name: str
    places: dict[int, int]  # for each field's data and bitmap: offset in the source -> offset in the copy


class FileIdentity(NamedTuple):
    """Identifies one run in one version of a file. The folder is left out, so that the identity survives a move."""

    run: int
    name: str
    size: int
    version: str

    @classmethod
    def of(cls, run: int, source: Source) -> "FileIdentity":
        return cls(run, file_name(source.url), source.size, source.version)


class FieldHeader(NamedTuple):
    """Names a field by its run and its header, whichever file it comes in and however an output labels it."""

    run: int
    digest: str

    @classmethod
    def of(cls, field: Field) -> "FieldHeader":
        header = bytes([field.message.discipline]) + field.product.section
        return cls(seconds(field.init_time), hashlib.sha256(header).hexdigest()[:16])


@dataclass
class Delivery:
    """The fields of one run that one version of one file brought to a block. There is at least one."""

    source: Source
    fields: list[Field]
    gone: bool = False  # the file has been deleted or replaced: its stored values stay
    held: HeldCopy | None = None
    outdated: list[Field] = field(default_factory=list)  # the file's duplicates of fields that have since been replaced
    format_version: int = FORMAT_VERSION  # of the release that recorded the delivery

    @property
    def run(self) -> int:
        return seconds(self.fields[0].init_time)

    @property
    def file_name(self) -> str:
        return file_name(self.source.url)

    @property
    def identity(self) -> FileIdentity:
        return FileIdentity.of(self.run, self.source)

    @property
    def exact_identity(self) -> FileIdentity:
        """The identity, with an object of a packed store named by its key in that store. It is never stored.

        Many such objects are called `0`, and may well have the same size and time.
        """
        if not self.source.is_shard:
            return self.identity
        array_url, _, position = self.source.url.rpartition("/c/")
        *_, group, array = array_url.split("/")
        return self.identity._replace(name=f"{group}/{array}/c/{position}")


@dataclass
class Block:
    """The fields delivered for some runs, the cells stored from those fields, and the tasks that are still to run.

    The ledger is read and written by block, which keeps memory flat however large the output is.
    """

    group: Group
    number: int
    deliveries: list[Delivery] = field(default_factory=list)  # the earliest first
    shards: dict[ShardKey, ShardState] = field(default_factory=dict)
    dropped: set[FileIdentity] = field(default_factory=set)  # dropped files, left out if delivered again
    withdrawn: set[FieldHeader] = field(default_factory=set)  # by corrections; downstream outputs withdraw them too
    # The last plan, which is stored in the manifest:
    pending: dict[ShardKey, int] = field(default_factory=dict)  # each task that has not reported, with its weight
    failures: list[Failure] = field(default_factory=list)  # of the tasks that have reported; the next plan retries them
    losses: list[Failure] = field(default_factory=list)  # damage that no task can repair
    gaps: list[str] = field(default_factory=list)  # windows and statistics whose inputs have not all come

    @property
    def key(self) -> BlockKey:
        return BlockKey(self.group.name, self.number)

    @property
    def fields(self) -> Iterator[Field]:
        for delivery in self.deliveries:
            yield from delivery.fields

    @property
    def sizes(self) -> dict[str, int]:
        """The size of each stored object."""
        return {key: size for state in self.shards.values() for key, size in state.sizes.items()}

    def plan(self, tasks: list[Task]) -> None:
        """Make `tasks` the pending tasks, and mark the cells that they will change as unconfirmed.

        A task may replace its objects and die before it reports, so nothing that it changes counts as known.
        """
        self.pending = {task.key: task.weight for task in tasks}
        self.failures = []
        for task in tasks:
            cells = self.shards.setdefault(task.key, task.stored).cells
            for update in task.updates:
                cells[update.cell.key] = _while_written(cells.get(update.cell.key), update.provenance)
            for key in [*task.withdrawn, *task.blanked]:
                cells[key] = IN_DOUBT

    def enter(self, receipt: Receipt) -> None:
        """Apply a pending task's receipt: record the shard's new state and the task's failures."""
        del self.pending[receipt.key]
        self.failures += receipt.failures
        if receipt.state.cells:
            self.shards[receipt.key] = receipt.state
        else:
            del self.shards[receipt.key]

    def count_stored_cells(self) -> int:
        sound = (state for state in self.shards.values() if not state.damaged)
        return sum(1 for state in sound for provenance in state.cells.values() if provenance.is_confirmed)

    def stored_steps(self) -> dict[int, list[int]]:
        """For each run that was delivered, the lead times whose cells are all stored."""
        stored: dict[int, set[int]] = defaultdict(set)
        unstored: dict[int, set[int]] = defaultdict(set)
        for state in self.shards.values():
            for cell, provenance in state.cells.items():
                steps = stored if provenance.is_confirmed and not state.damaged else unstored
                steps[cell.slot.init_time].add(cell.slot.lead_time)

        delivered = {delivery.run for delivery in self.deliveries}
        return {
            run: sorted(self.group.lead_time[step] for step in stored[index] - unstored[index])
            for run, index in self.group.runs_of(self.number).items()
            if run in delivered
        }

    def absent_members(self) -> dict[str, list[int]]:
        """For each run, the members that some step lacks."""
        members_of_step = defaultdict(set)
        for item in self.fields:
            if item.member is not None:
                members_of_step[item.init_time, item.lead_time].add(item.member)

        # If the axis was laid out for ± pairs but the members turn out to count from 0, expect no negative members.
        expected = set(self.group.member)
        counts_from_0 = max(expected, default=0) > -min(expected, default=0)
        if counts_from_0 and all(min(members) >= 0 for members in members_of_step.values()):
            expected = {member for member in expected if member >= 0}

        absent: dict[str, set[int]] = defaultdict(set)
        for (init_time, _), members in members_of_step.items():
            run = init_time.isoformat(timespec="minutes")
            absent[run] |= expected - members
        return {run: sorted(members) for run, members in sorted(absent.items()) if members}


def file_name(url: str) -> str:
    """The name of a file without its folder. In a `::` chain of URLs, the first URL with a path gives the name."""
    link = next((link for link in url.split("::") if "/" in link), url)
    return link.rpartition("/")[2]


def _while_written(stored: Provenance | None, wanted: Provenance) -> Provenance:
    """The provenance of a cell while a task may or may not have written it."""
    if stored is None:
        return awaiting(wanted.inputs)
    if stored == LOST or stored.inputs == wanted.inputs:  # a loss stays on record until it is repaired
        return stored
    return IN_DOUBT
