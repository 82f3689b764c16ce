"""Where sources meet back ends: the bytes of fields, ready to decode."""

import warnings
from collections.abc import Sequence
from typing import cast

from gpudecode.backends.protocol import Packed
from gpudecode.errors import Failure, InputError
from gpudecode.grib.field import Field, Source
from gpudecode.sources.fetch import Fetched, fetch
from gpudecode.statistics import Values


class FieldBytes:
    """The bytes of some fields, or the failure to read them. They are fetched in one go."""

    def __init__(self, fields: Sequence[Field]) -> None:
        self._loaded: dict[tuple[Source, int], Packed | Failure | None] = {}
        self._extracted: dict[tuple[Source, int], Values] = {}
        for field, found in zip(fields, load(fields), strict=True):
            self._loaded[field.file, field.offset] = found

    def __getitem__(self, field: Field) -> Packed | Failure | None:
        """None for a field that has no bytes, and only `extracted` values."""
        return self._loaded[field.file, field.offset]

    @property
    def size(self) -> int:
        return sum(len(found.data) for found in self._loaded.values() if isinstance(found, Packed))

    def is_unread(self, field: Field) -> bool:
        """Whether the field's own file could not be read, which may pass."""
        return isinstance(self[field], Failure)

    def to_decode(self, field: Field) -> Packed | None:
        """The bytes of a field, if they have been read and nothing else gives its values."""
        found = self._loaded[field.file, field.offset]
        is_extracted = self._extracted and (field.file, field.offset) in self._extracted
        return found if isinstance(found, Packed) and not is_extracted else None

    def extracted(self, field: Field) -> Values | Failure:
        """For a field that is not `to_decode`: the values that the output takes of it, or why there are none."""
        found = self[field]
        return found if isinstance(found, Failure) else self._extracted[field.file, field.offset]

    def set_extracted(self, field: Field, values: Values) -> None:
        """Take the values that a GPU has made of a field."""
        self._extracted[field.file, field.offset] = values


def load(fields: Sequence[Field]) -> list[Packed | Failure]:
    """Fetch each field, or say why its file cannot be read."""
    return list(map(as_packed, fields, fetch(fields)))


def as_packed(field: Field, found: Fetched | Failure) -> Packed | Failure:
    return found if isinstance(found, Failure) else Packed(field.packing, *found)


def load_all(fields: Sequence[Field]) -> list[Packed]:
    """Fetch each field, and raise InputError if any cannot be read."""
    loaded = load(fields)
    failures = [item for item in loaded if isinstance(item, Failure)]
    if failures:
        raise InputError(*dict.fromkeys(failures))
    return cast(list[Packed], loaded)


def warn_of_scales(fields: list[Field]) -> None:
    if any(field.packing.ignores_decimal_scale for field in fields):
        message = "a constant field has a decimal scale; its value is the unscaled reference, as in ecCodes"
        warnings.warn(message, stacklevel=3)
