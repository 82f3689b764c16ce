"""Where the inputs of a block's cells can be read, now that some of their files are gone.

| The first copy of an input               | It is read from                   |
|------------------------------------------|-----------------------------------|
| has its file                             | that file                         |
| is held by the output, packed            | the held copy                     |
| is a cell of its own, in its own units   | that cell                         |
| has a duplicate whose file is there      | the duplicate                     |
| has none of these                        | nowhere: its cell cannot be made  |
"""

from collections.abc import Collection, Iterable
from functools import cached_property, partial

from gpudecode.grib.field import Field, Source
from gpudecode.ledger.block import Block
from gpudecode.ledger.format_v1 import identity_of
from gpudecode.ledger.held import locate
from gpudecode.model.cell import Cell, CellKey, Copies
from gpudecode.model.state import Provenance
from gpudecode.model.task import HeldField, ShardKey, StandIns, StoredField
from gpudecode.sinks.sharding import Sharding

Address = tuple[Source, int]  # of a field: its source and offset


def address_of(field: Field) -> Address:
    return field.file, field.offset


class Inputs:
    """Answers, for the cells of one block, what they are made from and whether that can still be read."""

    def __init__(self, block: Block, cells: list[Cell], sharding: Sharding) -> None:
        self._block = block
        self._cells = cells
        self._sharding = sharding
        self._gone = {delivery.source for delivery in block.deliveries if delivery.gone}

    def provenance_of(self, cell: Cell) -> Provenance:
        """The provenance that a cell has once it is stored. A duplicate whose file is gone no longer counts."""
        inputs = cell.inputs
        first_copies = [copies[0] for copies in inputs]
        duplicates = [copy for copies in inputs for copy in copies[1:] if copy.file not in self._gone]
        return Provenance(identity_of(first_copies), identity_of(duplicates) if duplicates else "")

    def missing_files(self, cell: Cell) -> set[str]:
        """The files of those inputs of a cell that cannot be read anywhere."""
        if not self._gone:
            return set()
        return {copies[0].source for copies in cell.inputs if not self._readable_copies(copies, cell)}

    def readable(self, cell: Cell) -> Cell:
        """The cell with only the copies that are to be read."""
        if not self._gone:
            return cell
        readable = partial(self._readable_copies, cell=cell)
        return Cell(cell.key, tuple(recipe.with_copies(readable) for recipe in cell.members))

    def stand_ins(self, cells: Iterable[Cell], changing: Collection[ShardKey]) -> StandIns:
        """Where a task finds those fields of its readable cells whose files are gone.

        The shards that are `changing` have tasks too, so their checksums are not known at the time of reading.
        """
        if not self._gone:
            return {}
        addresses = {address_of(field) for cell in cells for field in cell.fields if field.file in self._gone}
        return {address: self._held.get(address) or self._stored_field(address, changing) for address in addresses}

    def _readable_copies(self, copies: Copies, cell: Cell) -> Copies:
        first = copies[0]
        duplicates = tuple(copy for copy in copies[1:] if copy.file not in self._gone)
        if first.file not in self._gone or address_of(first) in self._held:
            return (first, *duplicates)
        is_stored_elsewhere = self._stored.get(address_of(first), cell.key) != cell.key
        if is_stored_elsewhere and not self._sharding.is_packed(cell.key):  # values cannot be packed again
            return (first,)  # that other cell is compared with the duplicates
        return duplicates

    def _stored_field(self, address: Address, changing: Collection[ShardKey]) -> StoredField:
        cell = self._stored[address]
        key = self._sharding.key_of(cell)
        objects = self._block.shards[key].objects
        if key in changing:
            objects = {name: record._replace(checksum=None) for name, record in objects.items()}
        return StoredField(self._sharding.shard(key), objects, cell)

    @cached_property
    def _held(self) -> dict[Address, HeldField]:
        held = {}
        for delivery in self._block.deliveries:
            if delivery.gone and delivery.held:
                for field in delivery.fields:
                    place = locate(delivery.held, field)
                    if place:
                        held[address_of(field)] = place
        return held

    @cached_property
    def _stored(self) -> dict[Address, CellKey]:
        """For each field whose file is gone, the cell that is that field, if it is known to be stored and sound."""
        stored: dict[Address, CellKey] = {}
        for cell in self._cells:
            copies = cell.copies_stored_as_they_are(self._block.group)
            if not copies or copies[0].file not in self._gone:
                continue
            state = self._block.shards.get(self._sharding.key_of(cell.key))
            provenance = state.cells.get(cell.key) if state and not state.damaged else None
            if provenance and provenance.is_confirmed and provenance.inputs == identity_of(copies[:1]):
                stored.setdefault(address_of(copies[0]), cell.key)
        return stored
