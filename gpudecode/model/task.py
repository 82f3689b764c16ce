"""A task: the shard that it owns, what it must change there, and the receipt that it leaves."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import product, starmap
from math import prod
from typing import NamedTuple

from gpudecode.errors import Failure
from gpudecode.grib.field import Field, Source, Span
from gpudecode.model.cell import Cell, CellKey
from gpudecode.model.layout import VALUE_BYTES, Array, BlockKey, Group, Shape, Slot
from gpudecode.model.state import ObjectRecord, Provenance, ShardState
from gpudecode.statistics import Statistic


class ShardKey(NamedTuple):
    """Names a shard, and with it the task that writes it."""

    group: str
    owner: str  # the sink's name for the arrays that are stored together
    position: Slot  # counted in shards

    @property
    def block(self) -> BlockKey:
        return BlockKey(self.group, self.position.init_time)

    def __str__(self) -> str:
        return " ".join([self.group, self.owner, *map(str, self.position)])


@dataclass(frozen=True)
class Shard:
    """The part of an output that one task writes: a range of slots of some arrays, over the whole grid.

    A shard is one table file, or one Zarr object for each array. Either all of its arrays have members, or none has.

    Each chunk is computed in one buffer with a row for each field: the slots of the first array in C order,
    then those of the second, and so on.
    """

    key: ShardKey
    group: Group
    arrays: list[Array]

    @property
    def has_members(self) -> bool:
        return self.arrays[0].has_members

    @property
    def shape(self) -> Shape:
        return self.group.shard_of(self.arrays[0])

    @cached_property
    def chunk_shape(self) -> Shape:
        return self.group.chunk_of(self.arrays[0])

    def chunk_positions(self) -> Iterator[Slot]:
        """The position of each chunk that the shard has room for, counted in chunks from the start of the axes."""
        counts = self.shape.counted_in(self.chunk_shape)
        ranges = (range(own * count, (own + 1) * count) for own, count in zip(self.key.position, counts, strict=True))
        return starmap(Slot, product(*ranges))

    def buffer_shape(self, points: int) -> tuple[int, int, int]:
        """The shape of the values of one chunk: arrays, slots and points."""
        return len(self.arrays), self.chunk_shape.slots, points

    def buffer_bytes(self, points: int) -> int:
        return VALUE_BYTES * prod(self.buffer_shape(points))

    def rows_of(self, cell: CellKey) -> list[int]:
        """The rows that a cell fills in the buffer of its chunk: one, or one for each statistic."""
        number = cell.slot.number_within(self.chunk_shape)
        return [first + number for first in self._first_rows[cell.series, cell.is_statistic]]

    def statistics_of(self, series: str) -> list[Statistic]:
        """The statistics that are taken of a series, in the order of their rows."""
        return [array.statistic for array in self.arrays if array.series == series and array.statistic]

    @cached_property
    def _first_rows(self) -> dict[tuple[str, bool], list[int]]:
        rows = defaultdict(list)
        for number, array in enumerate(self.arrays):
            rows[array.series, array.is_statistic].append(number * self.chunk_shape.slots)
        return rows


class HeldField(NamedTuple):
    """Where the output holds a copy of a field's packed bytes."""

    key: str
    data: Span
    bitmap: Span | None


class StoredField(NamedTuple):
    """Where the output stores a field's values, as a cell made from that field alone."""

    shard: Shard
    objects: dict[str, ObjectRecord]
    cell: CellKey


# What to read in place of each field whose file is gone, by the field's source and offset.
StandIns = dict[tuple[Source, int], HeldField | StoredField]


class Comparison(NamedTuple):
    """A new duplicate, and the first copy whose stored values it must agree with."""

    duplicate: Field
    first: Field


class CellUpdate(NamedTuple):
    """A cell that a task must compute, either to write it or to compare it with the stored values."""

    cell: Cell  # with only the copies that can still be read
    provenance: Provenance  # the cell's provenance once the update has succeeded
    comparison: Comparison | None = None  # set where the cell is stored already


class Task(NamedTuple):
    """The work that brings one shard up to date.

    A task is plain data. No two tasks write the same object, and running a task twice does no harm.
    """

    shard: Shard
    updates: list[CellUpdate]
    withdrawn: list[CellKey]  # cells that nothing delivers any longer; they become NaN, and leave the ledger
    blanked: dict[CellKey, Provenance]  # cells that cannot be recomputed; they become NaN, and await their inputs
    stored: ShardState  # the shard's state in the ledger; the cells that this task changes are already unconfirmed
    revision: str  # the sink's current revision
    stand_ins: StandIns
    compacts: bool = False  # whether to free the space of removed chunks at once, which can make a reader fail

    @property
    def key(self) -> ShardKey:
        return self.shard.key

    @property
    def unchanged_cells(self) -> list[CellKey]:
        """The stored cells whose values stay as they are."""
        changing = {update.cell.key for update in self.updates if not update.comparison}
        changing.update(self.withdrawn, self.blanked)
        return [key for key in self.stored.cells if key not in changing]

    @property
    def weight(self) -> int:
        """What the task costs, in bytes read and points decoded. It is never 0."""
        fields = (copy for update in self.updates for copy in update.cell.fields)
        decoding = sum(copy.data.length + copy.grid.points for copy in fields)
        return 1 + self.stored.stored_bytes + decoding


class Receipt(NamedTuple):
    """A finished task's report: the new state of its shard, and what failed."""

    key: ShardKey
    state: ShardState
    failures: list[Failure]
