"""The recipes of a group of --height, whose block has the fields on levels and those near the ground."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from gpudecode.grib.grid_templates import geometry_of
from gpudecode.ledger.block import Block
from gpudecode.model.cell import Call, Copies, Input, Recipe
from gpudecode.model.layout import Series, Slot, seconds
from gpudecode.products import heights
from gpudecode.products.formulas import NORTH
from gpudecode.products.heights import Role
from gpudecode.products.thermodynamics import GRAVITY

_Inputs = dict[tuple[Role, float | None], Copies]  # by role and level


class HeightSlot(NamedTuple):
    slot: Slot
    recipe: Recipe | None
    lacking: list[Role]  # if there is no recipe


class _LackError(Exception):
    """Its arguments are the roles that no field has."""


def height_slots(block: Block, series: Series) -> Iterator[HeightSlot]:
    """The slots of a series for which some field on levels has arrived."""
    group = block.group
    quantity, height = heights.quantity_and_height(series.key)
    runs = group.runs_of(block.number)
    steps = {lead_time: index for index, lead_time in enumerate(group.lead_time)}
    terrains: dict[int, _Inputs] = defaultdict(dict)
    arrived: dict[Slot, _Inputs] = defaultdict(dict)
    for field in block.fields:
        role = heights.role_of(field, (height,))
        run, step = runs[seconds(field.init_time)], steps.get(seconds(field.lead_time))
        if role is Role.TERRAIN:
            terrains[run].setdefault((role, None), (field,))
        elif role and step is not None and field.member in (group.member if series.has_members else [None]):
            inputs = arrived[Slot(run, step, 0 if field.member is None else group.member.index(field.member), 0)]
            inputs[role, field.level] = (*inputs.get((role, field.level), ()), field)

    turns = geometry_of(group.parsed_grid).winds_follow_grid
    for slot, inputs in sorted(arrived.items()):
        if any(role in heights.ALOFT for role, _ in inputs):
            column = _Column(inputs | terrains[slot.init_time], height, is_isobaric=group.vertical == "isobaric")
            try:
                yield HeightSlot(slot, column.recipe_of(quantity, turns=turns), [])
            except _LackError as error:
                yield HeightSlot(slot, None, list(error.args))


class _Column:
    """Writes the expression for one slot, and numbers the inputs that it takes."""

    def __init__(self, inputs: _Inputs, height: float, *, is_isobaric: bool) -> None:
        self._inputs = inputs
        self._height = height
        self._is_isobaric = is_isobaric
        self._taken: dict[tuple[Role, float | None], Input] = {}
        has_geopotential_only = Role.HEIGHT not in self._roles and Role.GEOPOTENTIAL in self._roles
        self._altitude = Role.GEOPOTENTIAL if has_geopotential_only else Role.HEIGHT

    @property
    def _roles(self) -> set[Role]:
        return {role for role, _ in self._inputs}

    def recipe_of(self, quantity: str, *, turns: bool) -> Recipe:
        """Raises _LackError."""
        expression = self._temperature() if quantity == "temperature" else self._wind(quantity, turns=turns)
        first, *others = (Recipe((self._inputs[key],)) for key in self._taken)
        return Recipe(first.added, others=tuple(others), expression=expression)

    def _temperature(self) -> Call:
        levels = self._levels([Role.TEMPERATURE], [])
        values = self._profile(Role.TEMPERATURE, Role.SCREEN, levels)
        screen = self._inputs.get((Role.SCREEN, None))
        lowest = float(screen[0].product.level.code.partition("=")[2]) if screen else 0
        return _call(heights.linearly, self._height, self._heights(levels, lowest), values)

    def _wind(self, quantity: str, *, turns: bool) -> Call:
        levels = self._levels([Role.U, Role.V], [Role.GROUND_U, Role.GROUND_V])
        u, v = self._profile(Role.U, Role.GROUND_U, levels), self._profile(Role.V, Role.GROUND_V, levels)
        known = self._heights(levels, heights.WIND_HEIGHT)
        if quantity == "wind_speed":  # the speed of the interpolated vector would dip where the wind turns
            return _call(heights.logarithmically, self._height, known, _call(np.hypot, u, v))
        return _call(heights.direction_at, self._height, known, u, v, *(NORTH if turns else ()))

    def _levels(self, aloft: list[Role], near_ground: list[Role]) -> list[float]:
        """The levels that have all these roles, upwards."""
        if self._is_isobaric:
            aloft, near_ground = [*aloft, self._altitude], [*near_ground, Role.PRESSURE, Role.SCREEN]
        else:
            near_ground = [Role.TERRAIN]
        of_roles = [{level for role, level in self._inputs if role is each and level} for each in aloft]
        levels = sorted(set.intersection(*of_roles), reverse=self._is_isobaric)
        lacking = [role for role in (*aloft, *near_ground) if role not in self._roles]
        if lacking or len(levels) < (1 if self._is_isobaric else 2):
            raise _LackError(*(lacking or aloft))
        return levels

    def _profile(self, aloft: Role, near_ground: Role, levels: list[float]) -> Call:
        on_levels = [self._input(aloft, level) for level in levels]
        return _call(heights.stacked, *([self._input(near_ground)] if self._is_isobaric else []), *on_levels)

    def _heights(self, levels: list[float], lowest: float) -> Call:
        if not self._is_isobaric:
            return _call(heights.over_terrain, self._input(Role.TERRAIN), *levels)
        altitudes = _call(heights.stacked, *(self._input(self._altitude, level) for level in levels))
        if self._altitude is Role.GEOPOTENTIAL:
            altitudes = _call(np.divide, altitudes, GRAVITY)
        ground = self._input(Role.PRESSURE), self._input(Role.SCREEN)
        return _call(heights.over_ground_pressure, lowest, *ground, altitudes, *levels)

    def _input(self, role: Role, level: float | None = None) -> Input:
        return self._taken.setdefault((role, level), Input(len(self._taken)))


def _call(function: Callable[..., Any], *arguments: Any) -> Call:
    return Call(function, arguments, np.float64)
