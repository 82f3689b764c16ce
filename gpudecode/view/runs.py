"""The cells of a group, one step of one run at a time and in any order, in bounded memory.

Runs whose tables have the same signatures have the same cells. Those are worked out once, for a pattern. Another run
then builds only the fields of the steps that are asked for, and puts them in place of the pattern's.
"""

import threading
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Generic, NamedTuple, TypeVar

from gpudecode.archive.new_fields import Found, NewFields, as_delivery
from gpudecode.grib.field import Field
from gpudecode.layout.cells import cells_of, interval_of
from gpudecode.ledger.block import Block, Resolve
from gpudecode.model.cell import Cell, Copies, Recipe
from gpudecode.model.layout import Group, Series, Shape
from gpudecode.products.accumulation import Interval, Intervals
from gpudecode.products.completeness import completeness
from gpudecode.sources.table import FieldTable

T = TypeVar("T")

BY_STEP = -1  # as `Series.summed_over`: at each step, over the shortest interval that the run can give
CELLS_KEPT = 1 << 14

_PATTERNS_KEPT = 6
_RUNS_KEPT = 4

StepCells = dict[str, list[Cell]]  # by series


@dataclass(frozen=True, eq=False)
class Step:
    """What a run has at one lead time. Equal steps are one object."""

    completeness: tuple[int, int]
    lengths: dict[str, int]  # of the interval of each series that has a cell; 0 for an instant
    fields: dict[str, int]  # that each of those series has, over its members and levels


class _Recent(Generic[T]):
    """Keeps the values that were made last, up to a total weight. Any thread may call it, and a pickle is empty."""

    def __init__(self, most: int) -> None:
        self._most = most
        self._weight = 0
        self._values: dict[Hashable, tuple[T, int]] = {}
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return _Recent, (self._most,)

    def get(self, key: Hashable, make: Callable[[], T], weigh: Callable[[T], int] = lambda value: 1) -> T:
        with self._lock:
            if key not in self._values:
                value = make()
                weight = weigh(value)
                while self._values and self._weight + weight > self._most:
                    self._weight -= self._values.pop(next(iter(self._values)))[1]
                self._values[key] = value, weight
                self._weight += weight
            return self._values[key][0]


class Pattern:
    """The cells of one run, whose slots all have the initial time 0."""

    def __init__(self, group: Group, run: int, found: list[Found]) -> None:
        self.run = run
        self._found = found
        deliveries = list(map(as_delivery, found))
        self.block = Block(replace(group, init_time=[run], shard=Shape()), 0, deliveries)
        self.block.group.series = _with_lengths_of_steps(group.series, self.block)
        self.cells: dict[int, StepCells] = defaultdict(lambda: defaultdict(list))  # by lead time
        for cell in cells_of(self.block):
            self.cells[group.lead_time[cell.key.slot.lead_time]][cell.key.series].append(cell)
        self._needs: dict[int, dict[int, list[tuple[int, int]]]] = {}

    def steps(self) -> Iterator[tuple[int, Step]]:
        """The lead time and the Step of each step up to the run's last. A step that the run lacks has no series."""
        group = self.block.group
        last = max(self.cells, default=None)
        for lead_time in sorted(group.lead_time):
            if last is not None and lead_time <= last:
                cells = self.cells.get(lead_time, {})
                lengths = {name: group.series[name].window_at(self.run, lead_time) or 0 for name in cells}
                fields = {name: sum(len(cell.members) for cell in found) for name, found in cells.items()}
                yield lead_time, Step(completeness(_shares_of_members(group, cells)), lengths, fields)

    def cells_of_another(self, lead_time: int, tables: list["_Table"]) -> StepCells:
        """The cells of a step, made of the fields of another run with the same signatures."""
        fields: dict[int, Field] = {}  # by the identity of the pattern's
        for number, needs in self._needs_of(lead_time).items():
            table, by_rank = tables[number]
            rows, identities = zip(*sorted((by_rank[rank], identity) for rank, identity in needs), strict=True)
            fields.update(zip(identities, table.take(list(rows)), strict=True))

        def swapped(terms: tuple[Copies, ...]) -> tuple[Copies, ...]:
            return tuple([tuple([fields[id(copy)] for copy in copies]) for copies in terms])

        def like(recipe: Recipe) -> Recipe:
            added, subtracted, weights, others, expression, _ = recipe
            return Recipe(swapped(added), swapped(subtracted), weights, tuple(map(like, others)), expression)

        return {
            name: [Cell(key, tuple(map(like, members))) for key, members in cells]
            for name, cells in self.cells.get(lead_time, {}).items()
        }

    def _needs_of(self, lead_time: int) -> dict[int, list[tuple[int, int]]]:
        """By the number of a table: the rank and the identity of each field that a step takes from it."""
        if lead_time not in self._needs:
            needs = defaultdict(list)
            cells = (cell for found in self.cells.get(lead_time, {}).values() for cell in found)
            for identity in {id(field) for cell in cells for field in cell.fields}:
                number, rank = self._places[identity]
                needs[number].append((rank, identity))
            self._needs[lead_time] = needs
        return self._needs[lead_time]

    @cached_property
    def _places(self) -> dict[int, tuple[int, int]]:
        return {
            id(delivery.fields[row]): (number, rank)
            for number, (delivery, table) in enumerate(zip(self.block.deliveries, _tables(self._found), strict=True))
            for rank, row in enumerate(table.by_rank)
        }


class _Table(NamedTuple):
    table: FieldTable
    by_rank: list[int]


class Runs:
    """The runs of one group. Any thread may call it."""

    def __init__(self, group: Group, new_fields: NewFields, resolve: Resolve) -> None:
        self.group = group
        self._new_fields = new_fields
        self._resolve = resolve
        self._patterns: _Recent[Pattern] = _Recent(_PATTERNS_KEPT)
        self._loaded: _Recent[tuple[Pattern, list[_Table]]] = _Recent(_RUNS_KEPT)
        self._cells: _Recent[StepCells] = _Recent(CELLS_KEPT)

    def look_at(self, run: int) -> tuple[Hashable, Callable[[], Pattern]]:
        """A key that the runs with the same cells share, and a function that gives their pattern."""
        found = self._new_fields.look_at(self.group, run, self._resolve)
        return _kind_of(run, found), lambda: self._pattern_of(run, found)

    def cells(self, run: int, lead_time: int) -> StepCells:
        def make() -> StepCells:
            pattern, tables = self._loaded.get(run, lambda: self._load(run))
            return pattern.cells_of_another(lead_time, tables) if tables else pattern.cells.get(lead_time, {})

        return self._cells.get((run, lead_time), make, _weight_of)

    def _load(self, run: int) -> tuple[Pattern, list[_Table]]:
        found = self._new_fields.look_at(self.group, run, self._resolve)
        pattern = self._pattern_of(run, found)
        return pattern, [] if pattern.run == run else _tables(found)

    def _pattern_of(self, run: int, found: list[Found]) -> Pattern:
        return self._patterns.get(_kind_of(run, found), lambda: Pattern(self.group, run, found))


def _kind_of(run: int, found: list[Found]) -> Hashable:
    signatures = tuple(each.signature if isinstance(each, FieldTable) else None for each in found)
    return run if None in signatures else signatures


def _tables(found: list[Found]) -> list[_Table]:
    return [_Table(table, table.by_rank.tolist()) for table in found if isinstance(table, FieldTable)]


def _weight_of(cells: StepCells) -> int:
    return 1 + sum(len(found) * len(found[0].members) for found in cells.values())


def _with_lengths_of_steps(series: dict[str, Series], block: Block) -> dict[str, Series]:
    """The series, in which those that are summed BY_STEP have the windows that one run allows."""
    intervals: dict[tuple[str, bool], set[Interval]] = {
        (each.key, each.has_members): set() for each in series.values() if each.summed_over == BY_STEP
    }
    for field in block.fields if intervals else ():
        intervals.get((field.product.variable.key, field.member is not None), set()).add(interval_of(field))

    def windows_of(own: set[Interval]) -> dict[int, int]:
        graph = Intervals(own)
        return {end: length for end in {end for _, end in own} if (length := graph.shortest_ending_at(end))}

    windows = {kind: windows_of(own) for kind, own in intervals.items()}
    return {
        name: replace(each, windows=windows[each.key, each.has_members]) if each.summed_over == BY_STEP else each
        for name, each in series.items()
    }


def _shares_of_members(group: Group, cells: StepCells) -> list[float]:
    """The share of its members that each variable has at each level. Intervals that end together are one variable."""
    members: dict[Hashable, set[int | None]] = defaultdict(set)
    for name, found in cells.items():
        series = group.series[name]
        for cell in found:
            variable = series.key, series.summed_over, series.derived, cell.key.slot.level
            members[variable].update(recipe.added[0][0].member for recipe in cell.members)
    return [1 if None in found else len(found) / len(group.member) for found in members.values()]
