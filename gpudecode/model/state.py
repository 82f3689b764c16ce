"""The ledger's record of what one shard stores.

A cell is in one of these states. `Block.plan`, the audit and the receipt of a task change the state.

| Its provenance       | The store has                     | The cell enters this state when                     |
|----------------------|-----------------------------------|-----------------------------------------------------|
| confirmed            | the values of those inputs        | a task has written it                               |
| awaiting some inputs | NaN, or those inputs' values      | its first write is planned, or it has been blanked  |
| IN_DOUBT             | anything, perhaps outdated values | a change to it is planned                           |
| LOST                 | NaN                               | the objects that stored it have vanished            |
"""

from dataclasses import dataclass, field
from typing import NamedTuple

from gpudecode.model.cell import CellKey


class Provenance(NamedTuple):
    """What a cell is made from. The cell is up to date while its inputs still have this identity."""

    inputs: str  # the identity of the first copy of each input
    duplicates: str = ""  # the identity of the further copies that were found to agree
    is_confirmed: bool = True


def awaiting(inputs: str) -> Provenance:
    """The provenance of a cell that should be made from these inputs, and has no values from other inputs."""
    return Provenance(inputs, is_confirmed=False)


IN_DOUBT = Provenance("<in doubt>", is_confirmed=False)
LOST = Provenance("<lost>", is_confirmed=False)


class ObjectRecord(NamedTuple):
    """An object as it was written."""

    size: int
    checksum: int | None  # as the sink computes it; None for an object of format version 1


@dataclass
class ShardState:
    """The cells and objects of one shard, and any damage or loss."""

    cells: dict[CellKey, Provenance] = field(default_factory=dict)
    objects: dict[str, ObjectRecord] = field(default_factory=dict)  # by key
    revision: str = ""  # the sink's revision when the objects were written
    damaged: list[str] = field(default_factory=list)  # the objects that are not as recorded
    before_loss: "ShardState | None" = None  # the state to return to if vanished objects are restored

    @property
    def sizes(self) -> dict[str, int]:
        return {key: record.size for key, record in self.objects.items()}

    @property
    def stored_bytes(self) -> int:
        return sum(record.size for record in self.objects.values())

    def vanished(self) -> "ShardState":
        """The state once all objects are gone. `before_loss` records the state before the first loss."""
        cells = {key: LOST if known.is_confirmed or known == IN_DOUBT else known for key, known in self.cells.items()}
        remembered = ShardState(self.cells, self.objects, self.revision)
        return ShardState(cells, before_loss=self.before_loss or remembered)

    def restored(self) -> "ShardState":
        """The state once the vanished objects are back. Whatever was written in their place is lost in turn."""
        assert self.before_loss
        cells = self.vanished().cells | self.before_loss.cells
        return ShardState(cells, self.before_loss.objects, self.before_loss.revision)
