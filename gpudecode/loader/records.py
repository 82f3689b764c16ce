"""Holds what each channel is made of in about a hundred bytes a field, since a training set has millions."""

import pickle
from collections.abc import Hashable
from typing import Any

from gpudecode.grib.field import Field, Span
from gpudecode.grib.packing import parse_packing
from gpudecode.model.cell import Recipe


class Records:
    """Recipes as plain numbers in one run of bytes. What many fields share is held once, and referred to by number."""

    def __init__(self) -> None:
        self._bytes = bytearray()
        self._shared: list[Any] = []
        self._numbers: dict[Hashable, int] = {}

    def add(self, recipe: Recipe) -> int:
        """Returns the key of the recipe."""
        key = len(self._bytes)
        self._bytes += pickle.dumps(self._encoded(recipe))
        return key

    def __getitem__(self, key: int) -> Recipe:
        return self._decoded(pickle.loads(memoryview(self._bytes)[key:]))

    def _encoded(self, recipe: Recipe) -> list[Any]:
        sides = (recipe.added, recipe.subtracted)
        record: list[Any] = [[list(map(self._record_of, copies)) for copies in side] for side in sides]
        if not recipe.is_plain_sum:
            record += [recipe.weights, list(map(self._encoded, recipe.others)), self._number_of(recipe.expression)]
        return record

    def _decoded(self, record: list[Any]) -> Recipe:
        added, subtracted = (tuple(tuple(map(self._field_of, copies)) for copies in side) for side in record[:2])
        if len(record) == 2:
            return Recipe(added, subtracted)
        weights, others, expression = record[2:]
        return Recipe(added, subtracted, weights, tuple(map(self._decoded, others)), self._shared[expression])

    def _record_of(self, field: Field) -> tuple[Any, ...]:
        product = field.product
        kind = product._replace(section=b"", init_time=None, member=None)  # type: ignore[arg-type]
        shared = map(self._number_of, (field.file, field.message, field.grid, kind, product.init_time))
        bitmap = field.bitmap and tuple(field.bitmap)
        return *shared, product.member, field.offset, field.packing_section, bitmap, *field.data

    def _field_of(self, record: tuple[Any, ...]) -> Field:
        *numbers, member, offset, packing_section, bitmap, data_offset, data_length = record
        file, message, grid, kind, init_time = (self._shared[number] for number in numbers)
        return Field(
            file=file,
            offset=offset,
            message=message,
            grid=grid,
            product=kind._replace(init_time=init_time, member=member),
            packing=parse_packing(packing_section),
            packing_section=packing_section,
            bitmap=bitmap and Span(*bitmap),
            data=Span(data_offset, data_length),
        )

    def _number_of(self, shared: Hashable) -> int:
        number = self._numbers.setdefault(shared, len(self._shared))
        if number == len(self._shared):
            self._shared.append(shared)
        return number
