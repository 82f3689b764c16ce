"""Puts into words what a block has lost, and what the user can do about it."""

from collections.abc import Iterable

from gpudecode.errors import Failure
from gpudecode.ledger.block import Block
from gpudecode.ledger.ledger import Ledger
from gpudecode.model.cell import CellKey
from gpudecode.model.layout import Group, run_label
from gpudecode.phrases import brief_list, counted
from gpudecode.plan.diff import Diff


def losses_of(block: Block, found: Diff, ledger: Ledger) -> list[Failure]:
    """A failure for each shard that has lost cells, and for each deleted file that cells are waiting for."""
    losses = []
    for key, cells in found.lost.items():
        state = block.shards[key]
        vanished = list(state.before_loss.objects) if state.before_loss else []
        objects = state.damaged or vanished or [ledger.block_label(block.key)]
        cause = f"the store has lost {counted(len(cells), 'field')}, as this object is missing or damaged"
        if state.damaged:
            cause += ". It is left as it is, and nothing is added to it"
        remedy = f"Restore it, run again with the sources, or {_accept(block.group, cells)}"
        losses += [Failure(f"{ledger.store.name}/{name}", None, f"{cause}. {remedy}") for name in objects]
    for file, cells in sorted(found.unmade.items()):
        cause = f"the file is gone, and without it {describe(block.group, cells)} cannot be made"
        losses.append(Failure(file, None, f"{cause}. Run again with it, or {_accept(block.group, cells)}"))
    return losses


def describe(group: Group, cells: list[CellKey]) -> str:
    """Some cells in a few words, such as `2 fields of surface (wind_u; run of 2026-07-14T12:00)`."""
    names = brief_list(sorted({cell.series for cell in cells}))
    return f"{counted(len(cells), 'field')} of {group.name} ({names}; run of {brief_list(_runs(group, cells))})"


def _accept(group: Group, cells: list[CellKey]) -> str:
    return f"accept the loss with gpudecode drop --init-time {','.join(_runs(group, cells))}"


def _runs(group: Group, cells: Iterable[CellKey]) -> list[str]:
    runs = {group.init_time[cell.slot.init_time] for cell in cells}
    return [run_label(run) for run in sorted(runs)]
