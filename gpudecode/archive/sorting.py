"""The ledger's side of `gpudecode sort`: where each cell goes, and how the new objects take their places.

Whenever a sort dies, a reader finds each field under its right labels, or NaN:

1. The new objects are written inside the ledger's folder. Nothing else changes.
2. The sorted ledger is committed. From here on, any job that takes the lock finishes the sort.
3. The old objects are deleted, the coordinates written, and the new objects moved into place, in that order.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

from gpudecode.archive.documents import publish_documents
from gpudecode.layout.advice.gaps import gaps_of
from gpudecode.ledger.block import Block
from gpudecode.ledger.format_v3 import STAGING, staged_key
from gpudecode.ledger.ledger import Ledger
from gpudecode.ledger.manifest import Sorting
from gpudecode.model.cell import CellKey
from gpudecode.model.layout import AXES, Group, Slot
from gpudecode.model.state import ShardState
from gpudecode.model.task import ShardKey, StoredField
from gpudecode.parallel import map_threads
from gpudecode.request.conversion import Conversion
from gpudecode.sinks.sharding import Sharding

_MOVES_AT_ONCE = 4  # on an object store, each passes through memory


class SortedBlock(NamedTuple):
    """A block in the new order. The shards that must be rewritten have no objects yet."""

    block: Block
    moves: dict[ShardKey, dict[CellKey, StoredField]]  # for each shard to rewrite, where each cell is stored now


def notices_of_order(ledger: Ledger) -> Iterator[str]:
    """A notice for each axis that readers see out of order."""
    if not ledger.conversion.sink.has_axes:
        return
    for group in ledger.manifest.groups:
        for axis in group.unordered_axes:
            prevention = {"init_time": "--reserve", "lead_time": "--expect"}.get(axis)
            advice = f". To prevent this, give {prevention}" if prevention else ""
            yield (
                f"{group.name}: {axis} is out of order, so slices and differences along it go wrong. "
                f'Fix it with gpudecode sort, or read it with gpudecode.open or .sortby("{axis}"){advice}'
            )


def in_order(group: Group) -> Group:
    """The group with its axes ascending."""
    axes: dict[str, Any] = {axis: sorted(getattr(group, axis)) for axis in AXES}
    return replace(group, **axes)


class Reordering:
    """Maps the ledger's record of one group from the old order of its axes to ascending order."""

    def __init__(self, old: Group, conversion: Conversion) -> None:
        self._conversion = conversion
        self.group = in_order(old)
        self._old = old
        self._sharding = Sharding(self.group, conversion.sink)
        self._old_sharding = Sharding(old, conversion.sink)
        self._new_index = {}
        for axis in AXES:
            places = {label: index for index, label in enumerate(getattr(self.group, axis))}
            self._new_index[axis] = [places[label] for label in getattr(old, axis)]

    def sorted_block(self, number: int, old_blocks: list[Block]) -> SortedBlock:
        """One block of the new order, from the old blocks that have its runs."""
        runs = self.group.runs_of(number)
        block = Block(self.group, number)
        moves: dict[ShardKey, dict[CellKey, StoredField]] = defaultdict(dict)
        for old in old_blocks:
            block.deliveries += [delivery for delivery in old.deliveries if delivery.run in runs]
            block.dropped |= {file for file in old.dropped if file.run in runs}
            block.withdrawn |= {field for field in old.withdrawn if field.run in runs}
            block.losses = block.losses + old.losses  # the next plan assigns each loss to its block
            for old_key, state in old.shards.items():
                old_shard = self._old_sharding.shard(old_key)
                for cell, provenance in state.cells.items():
                    if self._old.init_time[cell.slot.init_time] not in runs:
                        continue
                    moved = cell._replace(slot=self._moved(cell.slot, old_shard.has_members))
                    key = self._sharding.key_of(moved)
                    block.shards.setdefault(key, ShardState()).cells[moved] = provenance
                    if provenance.is_confirmed:
                        moves[key][moved] = StoredField(old_shard, state.objects, cell)
        block.gaps = gaps_of(block, self._conversion)

        for old in old_blocks:
            for key, state in old.shards.items():
                has_same_cells = key in block.shards and block.shards[key].cells == state.cells
                if has_same_cells and all(cell == source.cell for cell, source in moves[key].items()):
                    block.shards[key] = state
                    del moves[key]
        return SortedBlock(block, moves)

    def _moved(self, slot: Slot, has_members: bool) -> Slot:
        return Slot(
            init_time=self._new_index["init_time"][slot.init_time],
            lead_time=self._new_index["lead_time"][slot.lead_time],
            member=self._new_index["member"][slot.member] if has_members else 0,
            level=self._new_index["level"][slot.level] if self.group.level else 0,
        )


def finish_sort(ledger: Ledger, cores: int) -> None:
    """Finish a committed sort, if there is one: make the store match the sorted ledger."""
    sorting = ledger.manifest.sorting
    if sorting is None:
        return
    store = ledger.store
    ledger.write_seal()
    if sorting.obsolete:
        store.delete_with_folders(sorting.obsolete)
        ledger.manifest.sorting = Sorting([], sorting.staged)  # some keys are about to be used again
        ledger.commit()
    publish_documents(ledger, None, cores)

    def move(key: str) -> None:
        ledger.check_ownership()
        store.move(staged_key(key), key)

    list(map_threads(move, sorting.staged, min(ledger.threads, _MOVES_AT_ONCE)))
    ledger.manifest.sorting = None
    ledger.commit()
    store.prune(STAGING)
