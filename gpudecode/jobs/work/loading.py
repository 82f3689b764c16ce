"""Where sources meet back ends: the bytes of fields, ready to decode."""

from collections.abc import Sequence

from gpudecode.backends.protocol import Packed
from gpudecode.errors import Failure
from gpudecode.grib.field import Field
from gpudecode.sources.fetch import fetch


def load(fields: Sequence[Field]) -> list[Packed | Failure]:
    return [
        found if isinstance(found, Failure) else Packed(field.packing, found[0], found[1])
        for field, found in zip(fields, fetch(fields), strict=True)
    ]
