"""Where sources meet back ends: the bytes of fields, ready to decode."""

from collections.abc import Sequence
from typing import cast

from gpudecode.backends.protocol import Packed
from gpudecode.errors import Failure, InputError
from gpudecode.execute.stored_cells import StoredCells
from gpudecode.grib.field import Field, Source
from gpudecode.ledger.held import read_held
from gpudecode.model.task import HeldField, StandIns, StoredField
from gpudecode.sinks.stored import DamagedObjectError
from gpudecode.sources.fetch import Fetched, fetch
from gpudecode.statistics import Values


class FieldBytes:
    """The bytes of some fields, or the failure to read them, found by each field's source and offset.

    A field whose file is gone comes from its stand-in. If that is a stored cell, it has values and no bytes.
    """

    def __init__(self, fields: Sequence[Field], stand_ins: StandIns, stored: StoredCells | None) -> None:
        self._stand_ins = stand_ins
        self._stored = stored
        self._loaded: dict[tuple[Source, int], Packed | StoredField | Failure] = {}
        self._extracted: dict[tuple[Source, int], Values] = {}
        in_files = self._load_stand_ins(fields) if stand_ins else fields
        for field, found in zip(in_files, load(in_files), strict=True):
            self._loaded[field.file, field.offset] = found

    def __getitem__(self, field: Field) -> Packed | StoredField | Failure:
        return self._loaded[field.file, field.offset]

    @property
    def size(self) -> int:
        return sum(len(found.data) for found in self._loaded.values() if isinstance(found, Packed))

    def is_unread(self, field: Field) -> bool:
        """Whether the field's own file could not be read, which may pass."""
        return isinstance(self[field], Failure) and (field.file, field.offset) not in self._stand_ins

    def extracted(self, field: Field) -> Values | None:
        """The values that the output takes of a field, if a GPU has decoded it already."""
        return self._extracted.get((field.file, field.offset)) if self._extracted else None

    def set_extracted(self, field: Field, values: Values) -> None:
        self._extracted[field.file, field.offset] = values

    def stored_values(self, field: StoredField) -> Values | Failure:
        assert self._stored
        try:
            values: Values = self._stored.read(field)[0]
        except DamagedObjectError as error:
            cause = "the object is missing or damaged, and other values are computed from it"
            return Failure(f"{self._stored.store.name}/{error.key}", None, cause)
        return values

    def _load_stand_ins(self, fields: Sequence[Field]) -> list[Field]:
        """Take the fields that have a stand-in, and return the others."""
        assert self._stored
        in_files = []
        held: list[tuple[Field, HeldField]] = []
        for field in fields:
            stand_in = self._stand_ins.get((field.file, field.offset))
            if stand_in is None:
                in_files.append(field)
            elif isinstance(stand_in, HeldField):
                held.append((field, stand_in))
            else:
                self._loaded[field.file, field.offset] = stand_in
        copies = read_held(self._stored.store, [place for _, place in held])
        for (field, _), found in zip(held, copies, strict=True):
            self._loaded[field.file, field.offset] = _packed(field, found)
        return in_files


def load(fields: Sequence[Field]) -> list[Packed | Failure]:
    """Fetch each field, or say why its file cannot be read."""
    return list(map(_packed, fields, fetch(fields)))


def _packed(field: Field, found: Fetched | Failure) -> Packed | Failure:
    return found if isinstance(found, Failure) else Packed(field.packing, *found)


def load_all(fields: Sequence[Field]) -> list[Packed]:
    """Fetch each field, and raise InputError if any cannot be read."""
    loaded = load(fields)
    failures = [item for item in loaded if isinstance(item, Failure)]
    if failures:
        raise InputError(*dict.fromkeys(failures))
    return cast(list[Packed], loaded)
