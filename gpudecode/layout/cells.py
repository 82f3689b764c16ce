"""From the fields of a block to its cells: what each slot of the output is computed from."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator
from typing import NamedTuple

from gpudecode.grib.field import Field
from gpudecode.grib.grid_templates import geometry_of
from gpudecode.grib.kinship import partner_of
from gpudecode.grib.parameters import JMA
from gpudecode.layout.heights import height_slots
from gpudecode.ledger.block import Block
from gpudecode.model.cell import Cell, CellKey, Copies, Recipe
from gpudecode.model.layout import Group, Series, Slot, from_seconds, seconds
from gpudecode.products.accumulation import Interval, Intervals, is_per_second, weights_for
from gpudecode.products.derived import key_of, setting_of
from gpudecode.products.formulas import FORMULAS, Given, Method, Setting, inputs_of, methods_of, turning

_Timeline = dict[Interval, Copies]  # the fields of one variable in one run, member and level
_Timelines = dict[tuple[int, int, float | None], _Timeline]  # by the indices of the run and the member, and the level
_ByVariable = dict[tuple[str, bool], _Timelines]  # by key, and by whether the fields have members


class FormulaSlot(NamedTuple):
    """A slot of a derived series, with those of its inputs that have arrived."""

    slot: Slot
    inputs: dict[Given, Copies]
    recipe: Recipe | None  # None while the inputs are not enough


def cells_of(block: Block) -> Iterator[Cell]:
    """Every cell that the fields of a block give."""
    group = block.group
    timelines = _timelines_by_variable(block)
    arrays = group.arrays_by_series()
    for name, series in group.series.items():
        if group.is_of_heights:
            recipes = [(slot, recipe) for slot, recipe, _ in height_slots(block, series) if recipe]
        else:
            recipes = _recipes_of(series, timelines, group)
        if (name, False) in arrays:
            for slot, recipe in recipes:
                yield Cell(CellKey(name, is_statistic=False, slot=slot), (recipe,))
        if (name, True) in arrays:
            for slot, members in _ensembles(recipes, group.member):
                yield Cell(CellKey(name, is_statistic=True, slot=slot), members)


def formula_slots_of(block: Block) -> Iterator[tuple[str, list[FormulaSlot]]]:
    """Each derived series by its name, with the slots for which some input has arrived."""
    derived = {name: series for name, series in block.group.series.items() if series.derived}
    timelines = _timelines_by_variable(block) if derived else {}
    for name, series in derived.items():
        yield name, list(_formula_slots(series, timelines, block.group))


def _recipes_of(series: Series, timelines: _ByVariable, group: Group) -> list[tuple[Slot, Recipe]]:
    """What each slot of a series is made of, member by member."""
    if series.derived:
        return [(slot, recipe) for slot, _, recipe in _formula_slots(series, timelines, group) if recipe]

    recipes = list(_sums_of(series, timelines[series.key, series.has_members], group))
    partner = partner_of(series.key) if series.is_turned else None
    if partner is None:
        return recipes
    others = dict(_sums_of(series, timelines[partner.key, series.has_members], group))
    expression = turning(is_u=partner.is_v)
    paired = ((slot, recipe) for slot, recipe in recipes if slot in others)
    return [(slot, recipe._replace(others=(others[slot],), expression=expression)) for slot, recipe in paired]


def _formula_slots(series: Series, timelines: _ByVariable, group: Group) -> Iterator[FormulaSlot]:
    setting = setting_of(series.key, is_isobaric=group.vertical == "isobaric")
    fixed_level = FORMULAS[series.derived].level
    lead_index = _indices(group.lead_time)
    level_index = _indices(group.level) or {None: 0}

    arrived: dict[Slot, dict[Given, Copies]] = defaultdict(dict)
    for given in inputs_of(series.derived, setting):
        for (run, member, level), timeline in timelines[key_of(given, series.key), series.has_members].items():
            result_level = level_index.get(level if fixed_level is None else fixed_level)
            if result_level is not None and given.level in (None, level):
                for (start, end), copies in timeline.items():
                    if end in lead_index and _has_interval(series, group.init_time[run], start, end):
                        arrived[Slot(run, lead_index[end], member, result_level)][given] = copies

    winds_follow_grid = geometry_of(group.parsed_grid).winds_follow_grid
    for slot, inputs in sorted(arrived.items()):
        (field, *_), *_ = inputs.values()
        level = group.level[slot.level] if group.level else None
        own = Setting(setting.is_isobaric, level, setting.is_at_screen, field.message.centre == JMA, winds_follow_grid)
        yield FormulaSlot(slot, inputs, _best_recipe(methods_of(series.derived, own), inputs))


def _best_recipe(methods: Iterable[Method], inputs: dict[Given, Copies]) -> Recipe | None:
    """The recipe of the best method whose inputs have all arrived, in whichever files."""
    recipes = []
    for method in methods:
        if all(given in inputs for given in method.inputs):
            first, *others = (Recipe((inputs[given],)) for given in method.inputs)
            recipes.append(Recipe(first.added, others=tuple(others), expression=method.expression))
    if len(recipes) < 2:
        return recipes[0] if recipes else None
    best, *worse = recipes
    return best if came_in_one_file(best) else best._replace(fallbacks=tuple(worse))


def came_in_one_file(recipe: Recipe) -> bool:
    return len({first.file.url for first, *_ in recipe.terms}) == 1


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


def _timelines_by_variable(block: Block) -> _ByVariable:
    group = block.group
    run_index = {from_seconds(time): index for time, index in group.runs_of(block.number).items()}
    member_index = _indices(group.member)
    timelines: _ByVariable = defaultdict(lambda: defaultdict(dict))
    for field in block.fields:
        product = field.product
        has_members = product.member is not None
        place = run_index[field.init_time], member_index.get(product.member, 0), field.level
        timeline = timelines[product.variable.key, has_members][place]
        interval = interval_of(field)
        timeline[interval] = (*timeline.get(interval, ()), field)
    return timelines


def _sums_of(series: Series, timelines: _Timelines, group: Group) -> Iterator[tuple[Slot, Recipe]]:
    """The fields, or the sums over windows, that fill each slot of a series."""
    lead_index = _indices(group.lead_time)
    level_index = _indices(group.level) or {None: 0}
    plain = group.plain_series_of(series)
    for (run, member, level), timeline in sorted(timelines.items()):
        if level not in level_index:  # the fields are there only for a formula at another level
            continue
        if series.summed_over:
            recipes = _summed_recipes(timeline, series)
        else:
            recipes = _delivered_recipes(timeline, series, plain, group.init_time[run])
        for end, recipe in recipes:
            if end in lead_index:  # a field may be there only as a term of a later window
                yield Slot(run, lead_index[end], member, level_index[level]), recipe


def _delivered_recipes(timeline: _Timeline, series: Series, plain: Series, run: int) -> Iterator[tuple[int, Recipe]]:
    """The fields that a series takes. A further series skips the intervals that the `plain` series has too."""
    needs_a_length = is_per_second(series)
    for (start, end), copies in timeline.items():
        length = end - start
        is_taken = _has_interval(series, run, start, end) and (series is plain or plain.window_at(run, end) != length)
        if is_taken and (length or not needs_a_length):
            yield end, Recipe((copies,), weights=weights_for(series, [length], length))


def _has_interval(series: Series, run: int, start: int, end: int) -> bool:
    return series.windows is None or series.window_at(run, end) == end - start


def _summed_recipes(timeline: _Timeline, series: Series) -> Iterator[tuple[int, Recipe]]:
    intervals = Intervals(timeline)
    for end, length in (series.windows or {}).items():
        terms = intervals.terms(end - length, end)
        if terms:
            added, subtracted = (tuple(timeline[interval] for interval in side) for side in terms)
            lengths = [stop - start for side in terms for start, stop in side]
            yield end, Recipe(added, subtracted, weights=weights_for(series, lengths, length))


def _ensembles(recipes: list[tuple[Slot, Recipe]], members: list[int]) -> Iterator[tuple[Slot, tuple[Recipe, ...]]]:
    """The members of each slot, in the order of their numbers, so that sums do not depend on the order of arrival."""
    ensembles: dict[Slot, dict[int, Recipe]] = defaultdict(dict)
    for slot, recipe in recipes:
        without_member = Slot(slot.init_time, slot.lead_time, 0, slot.level)
        ensembles[without_member][members[slot.member]] = recipe
    for slot, by_number in ensembles.items():
        yield slot, tuple(by_number[number] for number in sorted(by_number))


def _indices(axis: Iterable[float]) -> dict[float | None, int]:
    return {label: index for index, label in enumerate(axis)}
