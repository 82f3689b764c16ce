"""Compares the fields delivered to a block with the block's stored cells, and turns the difference into tasks.

Resuming, appending, correcting a file, filling a late window and repairing a lost object are all this one
comparison. Tasks are never stored: every process derives the same tasks from the same block.
"""

from collections import defaultdict
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple

from gpudecode.archive.inputs import Inputs
from gpudecode.ledger.block import Block
from gpudecode.model.cell import Cell, CellKey
from gpudecode.model.state import IN_DOUBT, LOST, Provenance, ShardState, awaiting
from gpudecode.model.task import CellUpdate, Comparison, ShardKey, Task
from gpudecode.sinks.protocol import Sink
from gpudecode.sinks.sharding import Sharding


class Action(Enum):
    """What the next task must do about one cell."""

    NOTHING = auto()
    WRITE = auto()
    COMPARE_DUPLICATES = auto()
    BLANK = auto()  # the cell cannot be made, and may have outdated values
    AWAIT_SOURCE = auto()  # the cell cannot be made, and has no wrong values


def action_for(wanted: Provenance, stored: Provenance, *, readable: bool) -> Action:
    """Decide what the next task must do about one cell.

    | The cell is                                   | Its inputs can be read | They cannot  |
    |-----------------------------------------------|------------------------|--------------|
    | stored from these inputs                      | NOTHING                | NOTHING      |
    | stored from these inputs, with new duplicates | COMPARE_DUPLICATES     | NOTHING      |
    | awaiting these inputs, or lost                | WRITE                  | AWAIT_SOURCE |
    | from other inputs, or in doubt                | WRITE                  | BLANK        |
    """
    if stored.is_confirmed and stored.inputs == wanted.inputs:
        has_new_duplicates = wanted.duplicates not in ("", stored.duplicates)
        return Action.COMPARE_DUPLICATES if has_new_duplicates and readable else Action.NOTHING
    if readable:
        return Action.WRITE
    return Action.AWAIT_SOURCE if stored in (LOST, awaiting(wanted.inputs)) else Action.BLANK


class Diff(NamedTuple):
    """The tasks that bring a block's shards up to date, and the cells that no task can repair."""

    tasks: list[Task]
    lost: dict[ShardKey, list[CellKey]]  # cells that were stored, but whose objects are missing or damaged
    unmade: dict[str, list[CellKey]]  # cells that cannot be made, by the deleted file that they need


@dataclass
class _ShardDiff:
    """What must change in one shard."""

    state: ShardState
    updates: list[CellUpdate] = field(default_factory=list)
    blanked: dict[CellKey, Provenance] = field(default_factory=dict)
    is_blocked: bool = False  # the shard is damaged and cannot be rewritten in full, so it must not be touched


def diff(block: Block, cells: list[Cell], sink: Sink) -> Diff:
    """Compare the cells that a block's fields give with what is stored."""
    sharding = Sharding(block.group, sink)
    inputs = Inputs(block, cells, sharding)
    shards = {key: _ShardDiff(state) for key, state in block.shards.items()}
    result = Diff([], defaultdict(list), defaultdict(list))

    for cell in cells:
        key = sharding.key_of(cell.key)
        if key not in shards:
            shards[key] = _ShardDiff(ShardState())
        _compare(cell, key, shards[key], inputs, result)

    delivered = {cell.key for cell in cells}
    revision = sink.revision(block.group)
    changing: dict[ShardKey, list[CellKey]] = {}  # with the cells to withdraw
    for key in sorted(shards, key=lambda key: (key.position, key.owner)):
        withdrawn = [cell for cell in shards[key].state.cells if cell not in delivered]
        if _needs_a_task(shards[key], withdrawn, revision):
            changing[key] = withdrawn

    for key, withdrawn in changing.items():
        shard = shards[key]
        stand_ins = inputs.stand_ins((update.cell for update in shard.updates), changing)
        task = Task(sharding.shard(key), shard.updates, withdrawn, shard.blanked, shard.state, revision, stand_ins)
        result.tasks.append(task)
    return result


def _compare(cell: Cell, key: ShardKey, shard: _ShardDiff, inputs: Inputs, result: Diff) -> None:
    """Note what is to be done about one cell."""
    wanted = inputs.provenance_of(cell)
    stored = shard.state.cells.get(cell.key)
    is_in_damaged_object = bool(shard.state.damaged) and stored is not None and stored != awaiting(wanted.inputs)
    if is_in_damaged_object:
        stored = LOST
    if stored == wanted:
        return

    missing_files = inputs.missing_files(cell)
    if missing_files and stored and _is_stored_by_a_fallback(cell, stored, inputs):
        return
    match action_for(wanted, stored or IN_DOUBT, readable=not missing_files):
        case Action.WRITE:
            shard.updates.append(CellUpdate(inputs.readable(cell), wanted))
        case Action.COMPARE_DUPLICATES:
            shard.updates.append(CellUpdate(inputs.readable(cell), wanted, _comparison(cell)))
        case Action.AWAIT_SOURCE if stored == LOST:
            result.lost[key].append(cell.key)
            shard.is_blocked = shard.is_blocked or is_in_damaged_object
        case Action.AWAIT_SOURCE | Action.BLANK as action:
            for file in missing_files:
                result.unmade[file].append(cell.key)
            if action is Action.BLANK:
                shard.blanked[cell.key] = awaiting(wanted.inputs)


def _is_stored_by_a_fallback(cell: Cell, stored: Provenance, inputs: Inputs) -> bool:
    """Whether a formula's stored values are sound, though by a worse method than the deliveries now allow.

    Such values stay if the better method needs a file that has been deleted.
    """
    by_method = zip(*(recipe.fallbacks for recipe in cell.members), strict=False)
    earlier_inputs = (inputs.provenance_of(cell._replace(members=members)).inputs for members in by_method)
    return stored.is_confirmed and stored.inputs in earlier_inputs


def _needs_a_task(shard: _ShardDiff, withdrawn: list[CellKey], revision: str) -> bool:
    if shard.is_blocked:
        return False
    is_outdated = bool(shard.state.objects) and shard.state.revision != revision
    return is_outdated or bool(shard.updates or shard.blanked or withdrawn or shard.state.damaged)


def _comparison(cell: Cell) -> Comparison:
    """The duplicate to name if a cell comes out differently: the latest copy of the last input with duplicates."""
    first, *duplicates = next(copies for copies in reversed(cell.inputs) if len(copies) > 1)
    return Comparison(duplicates[-1], first)
