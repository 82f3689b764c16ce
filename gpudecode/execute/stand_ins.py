"""The bytes of a task's fields, where some of their files are gone and the output has something in their place."""

from collections.abc import Sequence

from gpudecode.errors import Failure
from gpudecode.execute.stored_cells import StoredCells
from gpudecode.grib.field import Field
from gpudecode.ledger.held import read_held
from gpudecode.model.task import HeldField, StandIns, StoredField
from gpudecode.sinks.stored import DamagedObjectError
from gpudecode.statistics import Values
from gpudecode.values.loading import FieldBytes, as_packed


class BytesWithStandIns(FieldBytes):
    """A held copy gives a field's bytes. A stored cell gives its values, and no bytes."""

    def __init__(self, fields: Sequence[Field], stand_ins: StandIns, stored: StoredCells) -> None:
        super().__init__([field for field in fields if (field.file, field.offset) not in stand_ins])
        self._stand_ins = stand_ins
        self._stored = stored

        held: list[tuple[Field, HeldField]] = []
        for field in fields:
            stand_in = stand_ins.get((field.file, field.offset))
            if isinstance(stand_in, HeldField):
                held.append((field, stand_in))
            elif stand_in:
                self._loaded[field.file, field.offset] = None
        copies = read_held(stored.store, [place for _, place in held])
        for (field, _), found in zip(held, copies, strict=True):
            self._loaded[field.file, field.offset] = as_packed(field, found)

    def is_unread(self, field: Field) -> bool:
        return super().is_unread(field) and (field.file, field.offset) not in self._stand_ins

    def extracted(self, field: Field) -> Values | Failure:
        stand_in = self._stand_ins.get((field.file, field.offset))
        if not isinstance(stand_in, StoredField):
            return super().extracted(field)
        try:
            values: Values = self._stored.read(stand_in)[0]
        except DamagedObjectError as error:
            cause = "the object is missing or damaged, and other values are computed from it"
            return Failure(f"{self._stored.store.name}/{error.key}", None, cause)
        return values
