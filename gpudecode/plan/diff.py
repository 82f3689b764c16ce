"""The difference between what was delivered to a block and what is stored of it, as tasks.

Resuming, appending, correcting a file, filling a late window and repairing a lost object are all this one
comparison. Tasks are never stored: every process derives the same ones from the same block.
"""

from collections import defaultdict
from enum import Enum, auto

from gpudecode.grib.field import Source
from gpudecode.ledger.block import Block
from gpudecode.ledger.format_v1 import identity_of
from gpudecode.model.cell import Amount, Cell, CellKey, Copies
from gpudecode.model.layout import Group
from gpudecode.model.task import IN_DOUBT, CellUpdate, Provenance, Shard, ShardKey, ShardState, Task
from gpudecode.plan.cells import cells_of
from gpudecode.sinks.protocol import Sink


class Action(Enum):
    """What the next task must do about one cell."""

    NOTHING = auto()
    WRITE = auto()
    COMPARE_DUPLICATES = auto()
    SOURCE_GONE = auto()  # it should be written, and cannot be


def action_for(wanted: Provenance, stored: Provenance, *, readable: bool) -> Action:
    """Decide what the next task must do about one cell.

    | Stored from the same inputs | New duplicates | Inputs can be read | Action             |
    |-----------------------------|----------------|--------------------|--------------------|
    | no                          |                | yes                | WRITE              |
    | no                          |                | no                 | SOURCE_GONE        |
    | yes                         | yes            | yes                | COMPARE_DUPLICATES |
    | yes                         | yes            | no                 | NOTHING            |
    | yes                         | no             |                    | NOTHING            |
    """
    if stored.inputs != wanted.inputs:
        return Action.WRITE if readable else Action.SOURCE_GONE
    has_new_duplicates = wanted.duplicates not in ("", stored.duplicates)
    if has_new_duplicates and readable:
        return Action.COMPARE_DUPLICATES
    return Action.NOTHING


def diff(block: Block, sink: Sink) -> tuple[list[Task], set[str]]:
    """The tasks that bring a block's shards up to date, and the deleted files that stand in the way of more."""
    sharding = _Sharding(block.group, sink)
    gone = block.gone_sources
    delivered: set[CellKey] = set()
    updates: dict[ShardKey, list[CellUpdate]] = defaultdict(list)
    deleted_sources: set[str] = set()

    for cell in cells_of(block):
        delivered.add(cell.key)
        shard = sharding.key_of(cell.key)
        inputs = cell.inputs
        wanted = provenance_of(inputs, gone)
        stored = block.shards[shard].cells.get(cell.key, IN_DOUBT) if shard in block.shards else IN_DOUBT
        unreadable = _unreadable_sources(inputs, gone)
        match action_for(wanted, stored, readable=not unreadable):
            case Action.WRITE:
                updates[shard].append(CellUpdate(_without(cell, gone), wanted, compare_with=None))
            case Action.COMPARE_DUPLICATES:
                updates[shard].append(CellUpdate(_without(cell, gone), wanted, compare_with=cell.fields[0]))
            case Action.SOURCE_GONE:
                deleted_sources |= unreadable

    revision = sink.revision(block.group)
    tasks = []
    for key in sorted(updates.keys() | block.shards.keys(), key=lambda key: (key.position, key.owner)):
        state = block.shards.get(key) or ShardState()
        withdrawn = [cell for cell in state.cells if cell not in delivered]
        is_outdated = bool(state.objects) and state.revision != revision
        if updates[key] or withdrawn or is_outdated:
            tasks.append(Task(sharding.shard(key), updates[key], withdrawn, state, revision))
    return tasks, deleted_sources


def provenance_of(inputs: list[Copies], gone: set[Source]) -> Provenance:
    """The provenance that a cell has once it is stored from these inputs. A deleted duplicate no longer counts."""
    first_copies = [copies[0] for copies in inputs]
    duplicates = [copy for copies in inputs for copy in copies[1:] if copy.file not in gone]
    return Provenance(identity_of(first_copies), identity_of(duplicates) if duplicates else "")


def _unreadable_sources(inputs: list[Copies], gone: set[Source]) -> set[str]:
    """The files of the inputs of which no copy is left."""
    if not gone:
        return set()
    return {copies[0].source for copies in inputs if all(copy.file in gone for copy in copies)}


def _without(cell: Cell, gone: set[Source]) -> Cell:
    """The cell with only the copies that can still be read."""
    if not gone:
        return cell

    def readable(terms: tuple[Copies, ...]) -> tuple[Copies, ...]:
        return tuple(tuple(copy for copy in copies if copy.file not in gone) for copies in terms)

    members = (Amount(readable(amount.added), readable(amount.subtracted)) for amount in cell.members)
    return Cell(cell.key, tuple(members))


class _Sharding:
    """Says which shard of a group holds a cell, and which arrays a shard holds."""

    def __init__(self, group: Group, sink: Sink) -> None:
        self._group = group
        arrays = group.arrays_by_series()
        self._owners = {kind: sink.owner_of(found) for kind, found in arrays.items()}
        self._shapes = {kind: group.shard_of(found[0]) for kind, found in arrays.items()}

    def key_of(self, cell: CellKey) -> ShardKey:
        kind = cell.series, cell.is_statistic
        return ShardKey(self._group.name, self._owners[kind], cell.slot.divided_by(self._shapes[kind]))

    def shard(self, key: ShardKey) -> Shard:
        arrays = self._group.arrays.values()
        owned = [array for array in arrays if self._owners[array.series, array.is_statistic] == key.owner]
        return Shard(key, self._group, owned)
