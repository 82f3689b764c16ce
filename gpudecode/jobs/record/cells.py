"""From fields to cells: what each slot of the output is computed from."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from gpudecode.grib.field import Field
from gpudecode.products.accumulation import Interval, Intervals
from gpudecode.sinks.layout import Array, Group, Index, from_seconds, seconds

Copies = tuple[Field, ...]  # one field, as often as it was delivered
_ByPlace = dict[tuple[int, int, int], dict[Interval, Copies]]  # by initial time, member and level


class Amount(NamedTuple):
    """The values of one member: a field, or a sum and difference of fields."""

    added: tuple[Copies, ...]
    subtracted: tuple[Copies, ...] = ()

    @property
    def tolerance(self) -> float:
        """How far below 0 the packing of the terms can bring a difference that is 0."""
        return sum(copies[0].packing.step for copies in self.added + self.subtracted) if self.subtracted else 0.0


class Cell(NamedTuple):
    """One slot of the arrays of a series: either of its members' array, or of all its statistics."""

    series: str
    reduced: bool
    slot: Index
    members: tuple[Amount, ...]

    @property
    def key(self) -> str:
        return "{}{} {} {} {} {}".format(self.series, "*" * self.reduced, *self.slot)

    @property
    def inputs(self) -> list[Copies]:
        return [copies for added, subtracted in self.members for copies in added + subtracted]

    @property
    def is_plain(self) -> bool:
        """Whether the cell is one field as it is."""
        return not self.reduced and len(self.members[0].added) == 1 and not self.members[0].subtracted


def parse_key(key: str) -> tuple[str, bool, Index]:
    series, init, lead, member, level = key.split(" ")
    return series.rstrip("*"), series.endswith("*"), (int(init), int(lead), int(member), int(level))


def interval_of(field: Field) -> Interval:
    """In seconds from the initial time. An instant starts where it ends."""
    end = seconds(field.lead_time)
    return end - seconds(field.window) if field.window else end, end


def arrays_by_source(group: Group) -> dict[tuple[str, bool], list[Array]]:
    """The arrays that a cell fills, by its `series` and `reduced`."""
    arrays = defaultdict(list)
    for array in group.arrays.values():
        arrays[array.series, array.statistic is not None].append(array)
    return dict(arrays)


def cells_of(group: Group, fields: Iterable[Field], first_init: int = 0, inits: int | None = None) -> Iterator[Cell]:
    """The cells that the fields give. Their initial times are among `inits` from the index `first_init` on."""
    times = group.init_time[first_init : None if inits is None else first_init + inits]
    init_index = {from_seconds(time): first_init + n for n, time in enumerate(times)}
    lead_index, member_index = _positions(group.lead_time), _positions(group.member)
    level_index = _positions(group.level)

    found: dict[tuple[str, bool], _ByPlace] = defaultdict(lambda: defaultdict(dict))
    for field in fields:
        product, interval = field.product, interval_of(field)
        place = init_index[field.init_time], member_index.get(product.member, 0), level_index.get(field.level, 0)
        intervals = found[product.variable.key, product.member is not None][place]
        intervals[interval] = (*intervals.get(interval, ()), field)

    made = arrays_by_source(group)
    for name, series in group.series.items():
        ensembles = defaultdict(list)
        for (init, member, level), intervals in sorted(found.get((series.key, series.has_members), {}).items()):
            amounts = _sums(intervals, series.windows) if series.summed_over else _own(intervals, series.windows)
            for end, amount in amounts:
                if (lead := lead_index.get(end)) is None:
                    continue
                if (name, False) in made:
                    yield Cell(name, False, (init, lead, member, level), (amount,))
                if (name, True) in made:
                    ensembles[init, lead, 0, level].append((group.member[member], amount))
        for slot, members in ensembles.items():  # by number, so that sums do not depend on the order of arrival
            yield Cell(name, True, slot, tuple(amount for _, amount in sorted(members, key=lambda pair: pair[0])))


def _positions(axis: Iterable[float]) -> dict[float | None, int]:
    return {value: n for n, value in enumerate(axis)}


def _own(intervals: dict[Interval, Copies], windows: dict[int, int] | None) -> Iterator[tuple[int, Amount]]:
    for (start, end), copies in intervals.items():
        if windows is None or windows.get(end) == end - start:
            yield end, Amount((copies,))


def _sums(intervals: dict[Interval, Copies], windows: dict[int, int] | None) -> Iterator[tuple[int, Amount]]:
    graph = Intervals(intervals)
    for end, length in (windows or {}).items():
        if terms := graph.terms(end - length, end):
            yield end, Amount(*(tuple(intervals[interval] for interval in side) for side in terms))
