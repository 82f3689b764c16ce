"""Where the cells of a group lie in an index, whose axes are in order while those of the ledger only grow."""

from bisect import bisect_left

from gpudecode.model.cell import CellKey
from gpudecode.model.layout import AXES, Group, Slot


class Places:
    """Gives each cell of a group its array, and the position of its chunk there."""

    def __init__(self, group: Group) -> None:
        self._group = group
        self._ranks = {axis: _ranks(getattr(group, axis)) for axis in AXES}
        self._axes = {name: group.axes_of(array) for name, array in group.arrays.items()}
        self._on_the_grid = [0] * len(group.parsed_grid.shape)

    def position_of(self, series: str, slot: Slot) -> list[int]:
        """The position of a chunk in the one array of a series, which has its name."""
        return [self._ranks[axis][getattr(slot, axis)] for axis in self._axes[series]] + self._on_the_grid

    def key_of(self, cell: CellKey) -> str:
        position = self.position_of(cell.series, cell.slot)
        return "/".join([self._group.name, cell.series, "c", *map(str, position)])


def displaced_runs(before: Group, after: Group) -> set[int]:
    """The runs whose chunks must move, because a new label comes before one that was there."""
    if any(_displaced(getattr(before, axis), getattr(after, axis)) for axis in AXES if axis != "init_time"):
        return set(before.init_time)
    return set(_displaced(before.init_time, after.init_time))


def _displaced(before: list[int], after: list[int]) -> list[int]:
    """The labels that lie behind a new one. An axis of the ledger has its new labels at the end."""
    new_labels = after[len(before) :]
    if not new_labels:
        return []
    in_order = sorted(before)
    return in_order[bisect_left(in_order, min(new_labels)) :]


def _ranks(axis: list[float]) -> list[int]:
    """Where each label of an axis comes in ascending order."""
    rank_of = {label: rank for rank, label in enumerate(sorted(axis))}
    return [rank_of[label] for label in axis]
