"""Decides whether a field's chunk needs its own bitmap or order of points, or can use those of its array."""

from gpudecode.backends.protocol import Bytes
from gpudecode.grib.field import Field, Source, Span
from gpudecode.model.layout import Array, Group
from gpudecode.packed.chunk import NO_BITMAP, OWN_BITMAP, SHARED_BITMAP, build_chunk
from gpudecode.packed.configuration import Configuration
from gpudecode.packed.order import Order, order_of


class Fitting:
    """Makes chunks of the fields of one packed array."""

    def __init__(self, group: Group, array: Array) -> None:
        self._grid = group.parsed_grid
        self._configuration = Configuration.of(group, array)
        self._compared: tuple[Source, Span | None] | None = None  # the last bitmap, which most neighbours share
        self._was_the_same = False

    def own_order(self, field: Field) -> Order | None:
        """The order of a field's points, if it is not that of the array."""
        if field.grid.section == self._grid.section:
            return None
        order = order_of(field.grid, self._grid)
        return None if order == self._configuration.order else order

    def has_bitmap_of_array(self, field: Field, bitmap: Bytes) -> bool:
        if self._compared != (field.file, field.bitmap):
            self._compared = (field.file, field.bitmap)
            self._was_the_same = bytes(bitmap) == self._configuration.bitmap(self._grid.points)
        return self._was_the_same

    def chunk_of(self, field: Field, data: Bytes, bitmap: Bytes | None) -> bytes:
        order = self.own_order(field)
        if bitmap is None:
            return build_chunk(field.packing_section, data, NO_BITMAP, b"", order)
        if self.has_bitmap_of_array(field, bitmap):
            return build_chunk(field.packing_section, data, SHARED_BITMAP, b"", order)
        return build_chunk(field.packing_section, data, OWN_BITMAP, bitmap, order)
