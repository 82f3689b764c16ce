"""Where sources meet back ends: the bytes of fields, ready to decode."""

from collections.abc import Sequence
from typing import cast

from gpudecode.backends.protocol import Packed
from gpudecode.errors import Failure, InputError
from gpudecode.grib.field import Field
from gpudecode.sources.fetch import fetch


class FieldBytes:
    """The bytes of some fields, or the failure to read them, found by each field's source and offset."""

    def __init__(self, fields: Sequence[Field]) -> None:
        self._loaded = {(field.file, field.offset): found for field, found in zip(fields, load(fields), strict=True)}

    def __getitem__(self, field: Field) -> Packed | Failure:
        return self._loaded[field.file, field.offset]

    @property
    def size(self) -> int:
        return sum(len(found.data) for found in self._loaded.values() if isinstance(found, Packed))


def load(fields: Sequence[Field]) -> list[Packed | Failure]:
    """Fetch each field, or say why its file cannot be read."""
    return [
        found if isinstance(found, Failure) else Packed(field.packing, *found)
        for field, found in zip(fields, fetch(fields), strict=True)
    ]


def load_all(fields: Sequence[Field]) -> list[Packed]:
    """Fetch each field, and raise InputError if any cannot be read."""
    loaded = load(fields)
    failures = [item for item in loaded if isinstance(item, Failure)]
    if failures:
        raise InputError(*dict.fromkeys(failures))
    return cast(list[Packed], loaded)
