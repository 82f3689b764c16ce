"""From the fields of a block to its cells: what each slot of the output is computed from."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator

from gpudecode.grib.field import Field
from gpudecode.grib.kinship import partner_of
from gpudecode.ledger.block import Block
from gpudecode.model.cell import Cell, CellKey, Copies, Recipe
from gpudecode.model.layout import Group, Series, Slot, from_seconds, seconds
from gpudecode.products.accumulation import Interval, Intervals

_Timeline = dict[Interval, Copies]  # the fields of one variable in one run, member and level
_Timelines = dict[tuple[int, int, int], _Timeline]  # by the indices of the run, the member and the level


def cells_of(block: Block) -> Iterator[Cell]:
    """Every cell that the fields of a block give."""
    group = block.group
    timelines = _timelines_by_variable(block)
    arrays = group.arrays_by_series()
    for name, series in group.series.items():
        amounts = list(_amounts_of(series, timelines[series.key, series.has_members], group))
        partner = partner_of(series.key) if series.takes_both_components else None
        if partner:
            others = dict(_amounts_of(series, timelines[partner.key, series.has_members], group))
            amounts = [(slot, amount._replace(partner=others[slot])) for slot, amount in amounts if slot in others]
        if (name, False) in arrays:
            for slot, amount in amounts:
                yield Cell(CellKey(name, is_statistic=False, slot=slot), (amount,))
        if (name, True) in arrays:
            for slot, members in _ensembles(amounts, group.member):
                yield Cell(CellKey(name, is_statistic=True, slot=slot), members)


def label_of(field: Field, key: str = "") -> Hashable:
    """All that decides which slot of which series a field goes to; with a `key`, that of another variable beside it."""
    key = key or field.product.variable.key
    return key, field.init_time, field.lead_time, field.window, field.member, field.level


def interval_of(field: Field) -> Interval:
    """A field's start and end, in seconds from the initial time. An instant starts where it ends."""
    end = seconds(field.lead_time)
    if not field.window:
        return end, end
    return end - seconds(field.window), end


def _timelines_by_variable(block: Block) -> dict[tuple[str, bool], _Timelines]:
    """The fields of a block, by the key of their variable and by whether they have members."""
    group = block.group
    run_index = {from_seconds(time): index for time, index in group.runs_of(block.number).items()}
    member_index = _indices(group.member)
    level_index = _indices(group.level)

    timelines: dict[tuple[str, bool], _Timelines] = defaultdict(lambda: defaultdict(dict))
    for field in block.fields:
        product = field.product
        has_members = product.member is not None
        place = run_index[field.init_time], member_index.get(product.member, 0), level_index.get(field.level, 0)
        timeline = timelines[product.variable.key, has_members][place]
        interval = interval_of(field)
        timeline[interval] = (*timeline.get(interval, ()), field)
    return timelines


def _amounts_of(series: Series, timelines: _Timelines, group: Group) -> Iterator[tuple[Slot, Recipe]]:
    """What each slot of a series is made of, member by member."""
    lead_index = _indices(group.lead_time)
    plain = group.plain_series_of(series)
    for (run, member, level), timeline in sorted(timelines.items()):
        if series.summed_over:
            amounts = _summed_amounts(timeline, series)
        else:
            amounts = _delivered_amounts(timeline, series, plain, group.init_time[run])
        for end, amount in amounts:
            if end in lead_index:  # a field may be there only as a term of a later window
                yield Slot(run, lead_index[end], member, level), amount


def _delivered_amounts(timeline: _Timeline, series: Series, plain: Series, run: int) -> Iterator[tuple[int, Recipe]]:
    """The fields that a series takes. It leaves to the `plain` series of its variable those that this has too."""
    for (start, end), copies in timeline.items():
        length = end - start
        is_described = series.windows is None or series.window_at(run, end) == length
        if is_described and (series is plain or plain.window_at(run, end) != length):
            yield end, Recipe((copies,))


def _summed_amounts(timeline: _Timeline, series: Series) -> Iterator[tuple[int, Recipe]]:
    intervals = Intervals(timeline)
    for end, length in (series.windows or {}).items():
        terms = intervals.terms(end - length, end)
        if terms:
            added, subtracted = (tuple(timeline[interval] for interval in side) for side in terms)
            shares = tuple((stop - start) / length for side in terms for start, stop in side)
            needs_weights = series.is_averaged and len(shares) > 1
            yield end, Recipe(added, subtracted, weights=shares if needs_weights else ())


def _ensembles(amounts: list[tuple[Slot, Recipe]], members: list[int]) -> Iterator[tuple[Slot, tuple[Recipe, ...]]]:
    """The members of each slot, in the order of their numbers, so that sums do not depend on the order of arrival."""
    ensembles: dict[Slot, dict[int, Recipe]] = defaultdict(dict)
    for slot, amount in amounts:
        without_member = Slot(slot.init_time, slot.lead_time, 0, slot.level)
        ensembles[without_member][members[slot.member]] = amount
    for slot, by_number in ensembles.items():
        yield slot, tuple(by_number[number] for number in sorted(by_number))


def _indices(axis: Iterable[float]) -> dict[float | None, int]:
    return {label: index for index, label in enumerate(axis)}
