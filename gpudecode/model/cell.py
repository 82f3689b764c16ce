"""A cell: one slot of a series, and the fields that its values are computed from."""

from operator import mul
from typing import NamedTuple

from gpudecode.grib.field import Field
from gpudecode.model.layout import Group, Slot

# One field, as often as it was delivered. The first copy counts, and the others are duplicates that must agree.
Copies = tuple[Field, ...]


class CellKey(NamedTuple):
    """Names a cell within its group."""

    series: str
    is_statistic: bool  # the cell fills all statistics of the series, and not the array of its members
    slot: Slot


class Recipe(NamedTuple):
    """The values of one member: a field as it is, or a sum and difference of fields."""

    added: tuple[Copies, ...]
    subtracted: tuple[Copies, ...] = ()
    partner: "Recipe | None" = None  # the other component, if this is one of a vector that is turned or derived from
    weights: tuple[float, ...] = ()  # one for each of its own terms, if those are means and not amounts

    @property
    def own_terms(self) -> tuple[Copies, ...]:
        return self.added + self.subtracted

    @property
    def terms(self) -> tuple[Copies, ...]:
        return self.own_terms + self.partner.own_terms if self.partner else self.own_terms

    @property
    def is_plain_sum(self) -> bool:
        """Whether it takes only to add and subtract, which every back end can do while it decodes."""
        return not (self.partner or self.weights)

    @property
    def tolerance(self) -> float:
        """How far below 0 the packing of the terms can bring a difference that is 0."""
        if not self.subtracted:
            return 0.0
        steps = [first.packing.step for first, *_ in self.own_terms]
        return sum(map(mul, steps, self.weights) if self.weights else steps)


class Cell(NamedTuple):
    """One slot of a series, with what it is computed from: one member, or all of them for the statistics."""

    key: CellKey
    members: tuple[Recipe, ...]

    @property
    def inputs(self) -> list[Copies]:
        return [copies for amount in self.members for copies in amount.terms]

    @property
    def fields(self) -> list[Field]:
        """Every copy of every input."""
        return [copy for copies in self.inputs for copy in copies]

    @property
    def plain_copies(self) -> Copies | None:
        """The copies of the field that this cell is, if it needs no sum and no statistic."""
        if self.key.is_statistic:
            return None
        (amount,) = self.members
        if amount.subtracted or amount.partner or len(amount.added) > 1:
            return None
        return amount.added[0]

    def copies_stored_as_they_are(self, group: Group) -> Copies | None:
        """The copies of the field that this cell can stand in for, because it has the field's values and units."""
        is_converted = bool(group.series[self.key.series].units)
        return None if is_converted else self.plain_copies
