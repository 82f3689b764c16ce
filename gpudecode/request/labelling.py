"""The options that change how fields are labelled, where producers code one thing in two ways."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

from gpudecode.grib.field import Field
from gpudecode.grib.kinship import could_be_member, joined
from gpudecode.grib.twins import usual_code
from gpudecode.parsing import parse_switch

_CONTROL = 0


@dataclass(frozen=True)
class Labelling:
    """Which labels of the headers the user overrules."""

    plain_as_control: bool = False  # a field without a member is member 0
    join_codes: bool = False  # a quantity is one variable, under whichever of its codes it comes
    join_models: bool = False  # the models on one grid share a group

    @classmethod
    def parse(cls, options: Mapping[str, Any]) -> "Labelling":
        return cls(**{name: parse_switch(options.get(name), name) for name in cls.__annotations__})

    def describe(self) -> dict[str, bool]:
        return asdict(self)

    @property
    def changes_fields(self) -> bool:
        return self.plain_as_control or self.join_codes

    def idle_flags(self, fields: list[Field]) -> set[str]:
        """The flags that are given, and that change nothing about these fields as their headers label them."""
        idle = set()
        if self.plain_as_control and not any(map(_may_be_control, fields)):
            idle.add("--plain-as-control")
        if self.join_codes and not any(usual_code(field.product.variable) for field in fields):
            idle.add("--join-codes")
        return idle

    def relabel(self, fields: list[Field]) -> list[Field]:
        """Label fields as the options say."""
        if not self.changes_fields:
            return fields
        return [self._relabel(field) for field in fields]

    def _relabel(self, field: Field) -> Field:
        product = field.product
        if self.join_codes:
            product = product._replace(variable=joined(field))
        if self.plain_as_control and _may_be_control(field):
            product = product._replace(member=_CONTROL)
        return replace(field, product=product)


def _may_be_control(field: Field) -> bool:
    return field.member is None and could_be_member(field.product.variable.key)
