"""Puts into words what a block has lost, and what the user can do about it."""

from collections.abc import Iterable

from gpudecode.archive.diff import Diff
from gpudecode.errors import Failure
from gpudecode.ledger.block import Block
from gpudecode.ledger.format_v1 import block_key
from gpudecode.ledger.ledger import Ledger
from gpudecode.ledger.manifest import Manifest
from gpudecode.model.cell import CellKey
from gpudecode.model.layout import BlockKey, Group, run_label
from gpudecode.model.state import ShardState
from gpudecode.phrases import brief_list, counted


def losses_of(block: Block, found: Diff, ledger: Ledger) -> list[Failure]:
    """A failure for each shard that has lost cells, and for each deleted file that cells are waiting for."""
    losses = []
    for key, cells in found.lost.items():
        state = block.shards[key]
        vanished = list(state.before_loss.objects) if state.before_loss else []
        objects = state.damaged or vanished or list(state.objects) or [ledger.block_label(block.key)]
        cause = _loss_message(state, counted(len(cells), "field"), _accept(block.group, cells))
        losses += [Failure(f"{ledger.store.name}/{name}", None, cause) for name in objects]
    for file, cells in sorted(found.unmade.items()):
        cause = f"the file is gone, and without it {describe(block.group, cells)} cannot be made"
        losses.append(Failure(file, None, f"{cause}. Run again with it, or {_accept(block.group, cells)}"))
    return losses


def _loss_message(state: ShardState, fields: str, accept: str) -> str:
    """What has happened to a shard, and the remedies."""
    loss = f"the store has lost {fields}"
    remedies = f"again with their sources, or {accept}"
    if state.objects and not state.damaged:  # the shard has been rewritten or restored since the loss
        warning = ". To restore it would replace the fields that it has now" if state.before_loss else ""
        return f"{loss} that another version of this object had{warning}. Run {remedies}"
    message = f"{loss}, as this object is missing or damaged. Restore it, run {remedies}"
    if not state.damaged:
        return message
    way_in = ", unless you delete it" if len(state.objects) == 1 else ""
    return f"{message}. Until then it is left as it is, and new fields for its shard wait{way_in}"


def damage_to_record(ledger: Ledger, key: BlockKey) -> Failure:
    """The failure of a block whose record in the ledger cannot be read."""
    runs = ",".join(map(run_label, sorted(runs_on_record(ledger.manifest, key))))
    remedy = f"restore it, or give its runs up with gpudecode drop --init-time {runs}" if runs else "run again"
    name = block_key(ledger.manifest.blocks[key].name)
    return Failure(f"{ledger.store.name}/{name}", None, f"this part of the ledger is missing or damaged; {remedy}")


def runs_on_record(manifest: Manifest, key: BlockKey) -> set[int]:
    """The runs that a block has fields of. A summary of format version 1 lists none, so all the block's runs count."""
    summary = manifest.blocks[key]
    if summary.steps or not (summary.objects or summary.pending):
        return set(summary.steps)
    return set(manifest.group(key.group).runs_of(key.number))


def describe(group: Group, cells: list[CellKey]) -> str:
    """Describe cells briefly, such as `2 fields of surface (wind_u; run of 2026-07-14T12:00)`."""
    names = brief_list(sorted({cell.series for cell in cells}))
    return f"{counted(len(cells), 'field')} of {group.name} ({names}; run of {brief_list(_runs(group, cells))})"


def _accept(group: Group, cells: list[CellKey]) -> str:
    return f"accept the loss with gpudecode drop --init-time {','.join(_runs(group, cells))}"


def _runs(group: Group, cells: Iterable[CellKey]) -> list[str]:
    runs = {group.init_time[cell.slot.init_time] for cell in cells}
    return [run_label(run) for run in sorted(runs)]
