"""Where sources meet back ends: the bytes of fields, ready to decode."""

from collections.abc import Sequence
from typing import cast

from gpudecode.backends.protocol import Packed
from gpudecode.errors import Failure, InputError
from gpudecode.grib.field import Field
from gpudecode.sources.fetch import fetch


def load(fields: Sequence[Field]) -> list[Packed | Failure]:
    return [
        found if isinstance(found, Failure) else Packed(field.packing, found[0], found[1])
        for field, found in zip(fields, fetch(fields), strict=True)
    ]


def load_all(fields: Sequence[Field]) -> list[Packed]:
    """As `load`, but raises InputError if any field cannot be read."""
    loaded = load(fields)
    if failures := [item for item in loaded if isinstance(item, Failure)]:
        raise InputError(*dict.fromkeys(failures))
    return cast(list[Packed], loaded)
