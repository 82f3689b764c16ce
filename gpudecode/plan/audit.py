"""Holds the store as it is against the ledger."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field

from gpudecode.errors import Failure
from gpudecode.ledger.block import Block
from gpudecode.ledger.format_v1 import object_checksum
from gpudecode.ledger.ledger import Ledger
from gpudecode.model.layout import BlockKey
from gpudecode.model.task import IN_DOUBT, LOST, ShardState
from gpudecode.phrases import counted
from gpudecode.storage.store import LEDGER


@dataclass
class Audit:
    """What a listing of the output showed."""

    ledger_keys: set[str] = field(default_factory=set)
    document_sizes: dict[str, int] = field(default_factory=dict)
    # The size of each object, but only for the blocks that may differ from their record.
    suspects: dict[BlockKey, dict[str, int]] = field(default_factory=dict)

    def mark_losses(self, block: Block) -> list[str]:
        """Mark the cells of a block as lost where their objects are not as recorded. Returns those objects."""
        if block.key not in self.suspects:
            return []
        sizes = self.suspects[block.key]
        damaged = []
        for key, state in block.shards.items():
            has_task = key in block.pending
            wrong = [name for name, size in state.objects.items() if is_lost(size, sizes.get(name), has_task=has_task)]
            if wrong:
                damaged += wrong
                _lose(state)
            else:
                state.objects = {name: sizes[name] for name in state.objects}
        return damaged


def take_audit(ledger: Ledger) -> Audit:
    """List the output, and find the blocks that may differ from their record.

    | A block                                | Is                                             |
    |----------------------------------------|------------------------------------------------|
    | has pending tasks                      | a suspect, as they may have replaced objects   |
    | has another checksum of keys and sizes | a suspect; a second listing gathers its sizes  |
    | has the recorded checksum              | sound, and is never read                       |

    Look for receipts first. Otherwise a task that ends between the two listings seems to have lost its objects.
    """
    summaries = ledger.index.blocks
    audit = Audit(suspects={key: {} for key, summary in summaries.items() if summary.pending})
    checksums: Counter[BlockKey] = Counter()
    for block, key, size in _list_by_block(ledger):
        if key.startswith(f"{LEDGER}/"):
            audit.ledger_keys.add(key)
        elif key in ledger.documents:
            audit.document_sizes[key] = size
        elif block in audit.suspects:
            audit.suspects[block][key] = size
        elif block:
            checksums[block] += object_checksum(key, size)

    differing = {
        key for key, summary in summaries.items() if not summary.pending and checksums[key] != summary.checksum
    }
    if differing:
        audit.suspects.update((block, {}) for block in sorted(differing))
        for block, key, size in _list_by_block(ledger):
            if block in differing:
                audit.suspects[block][key] = size
    return audit


def is_lost(recorded_size: int, found_size: int | None, *, has_task: bool) -> bool:
    """Whether an object is absent or damaged. One whose task is pending may have been replaced, at any size."""
    if found_size is None:
        return True
    return found_size != recorded_size and not has_task


def losses(ledger: Ledger) -> Iterator[Failure]:
    """What has vanished from the store, and no planned task is going to bring back."""
    for key, summary in sorted(ledger.index.blocks.items()):
        if summary.lost_cells and not summary.pending and not summary.failures:
            lost = f"{counted(summary.lost_cells, 'field')} of {_label(ledger, key)}"
            yield Failure(ledger.store.name, None, f"the store has lost {lost}; run again with their sources")


def _lose(state: ShardState) -> None:
    state.objects = {}
    for key, provenance in state.cells.items():
        if provenance != IN_DOUBT:
            state.cells[key] = LOST


def _list_by_block(ledger: Ledger) -> Iterator[tuple[BlockKey | None, str, int]]:
    """The key and size of every object in the output, each behind the block that it would belong to."""
    blocks = {_label(ledger, key): key for key in ledger.index.blocks}
    for key, size in ledger.store.sizes():
        yield blocks.get(ledger.conversion.sink.block_label_of(key)), key, size


def _label(ledger: Ledger, key: BlockKey) -> str:
    return ledger.conversion.sink.block_label(ledger.index.group(key.group), key.number)
