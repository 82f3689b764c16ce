"""A cell: one slot of a series, and the fields that its values are computed from."""

from collections.abc import Callable
from itertools import chain
from operator import mul
from typing import Any, NamedTuple

from gpudecode.grib.field import Field
from gpudecode.model.layout import Group, Slot

# One field, as often as it was delivered. The first copy counts, and the others are duplicates that must agree.
Copies = tuple[Field, ...]


def packing_step(field: Field) -> float:
    return field.packing.step


class CellKey(NamedTuple):
    """Names a cell within its group."""

    series: str
    is_statistic: bool  # the cell fills all statistics of the series, and not the array of its members
    slot: Slot


class Input(NamedTuple):
    """In an expression: the values of one input of a recipe."""

    number: int


class Call(NamedTuple):
    """An expression: a formula's function with its arguments. `products/formulas.py` makes and evaluates them."""

    function: Callable[..., Any]
    arguments: tuple[Any, ...]  # each is a Call, an Input, a number, or the name of a component of north
    dtype: type  # in which the function takes its arrays


class Recipe(NamedTuple):
    """How one member's values are made: a field as it is, a sum and difference of fields, or a formula of such sums.

    A recipe's own sum is input 0 of its expression, and `others` are the further inputs.
    The order of the inputs is stored as part of a cell's provenance, so it must never change for a released formula.
    """

    added: tuple[Copies, ...]
    subtracted: tuple[Copies, ...] = ()
    weights: tuple[float, ...] = ()  # one for each of its own terms, where means become amounts or the reverse
    others: tuple["Recipe", ...] = ()
    expression: Call | None = None
    fallbacks: tuple["Recipe", ...] = ()  # a formula's worse methods, by which a cell may have been stored earlier

    @property
    def own_terms(self) -> tuple[Copies, ...]:
        return self.added + self.subtracted

    @property
    def terms(self) -> tuple[Copies, ...]:
        """The fields of all inputs, in their order."""
        terms = self.added + self.subtracted
        for other in self.others:
            terms += other.own_terms
        return terms

    @property
    def is_plain_sum(self) -> bool:
        """Whether the recipe only adds and subtracts, which every back end can do while it decodes."""
        return not (self.expression or self.weights)

    @property
    def is_one_field(self) -> bool:
        return not (self.expression or self.subtracted or self.weights) and len(self.added) == 1

    @property
    def tolerance(self) -> float:
        """How far below 0 the packing of the terms can bring a difference that is 0."""
        tolerance: float = self.tolerance_by(packing_step)
        return tolerance

    def tolerance_by(self, step_of: Callable[[Field], Any]) -> Any:
        """The tolerance, where a function gives the step of each field's packing: as a number, or for each place."""
        if not self.subtracted:
            return 0.0
        steps = [step_of(first) for first, *_ in self.own_terms]
        return sum(map(mul, steps, self.weights) if self.weights else steps)

    def with_copies(self, chosen: Callable[[Copies], Copies]) -> "Recipe":
        """The same recipe with only some copies of each of its fields."""
        return self._replace(
            added=tuple(map(chosen, self.added)),
            subtracted=tuple(map(chosen, self.subtracted)),
            others=tuple(other.with_copies(chosen) for other in self.others),
        )


class Cell(NamedTuple):
    """One slot of a series, with what it is computed from: one member, or all of them for the statistics."""

    key: CellKey
    members: tuple[Recipe, ...]

    @property
    def inputs(self) -> list[Copies]:
        if len(self.members) == 1:  # as for most cells, and quicker
            return list(self.members[0].terms)
        return [copies for recipe in self.members for copies in recipe.terms]

    @property
    def fields(self) -> list[Field]:
        """Every copy of every input."""
        return list(chain.from_iterable(self.inputs))

    @property
    def plain_copies(self) -> Copies | None:
        """The copies of the field that this cell is, if it needs no sum and no statistic."""
        if self.key.is_statistic:
            return None
        (recipe,) = self.members
        return recipe.added[0] if recipe.is_one_field else None

    def copies_stored_as_they_are(self, group: Group) -> Copies | None:
        """The copies of the field that this cell can stand in for, because it has the field's values and units."""
        is_changed = group.is_pooled or group.series[self.key.series].units
        return None if is_changed else self.plain_copies
