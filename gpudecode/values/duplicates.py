"""A field that was delivered more than once: its first copy counts, and the others must agree with it."""

from collections.abc import Iterable, Iterator
from typing import cast

import numpy as np

from gpudecode.backends.dispatch import decode_batch, host_backend
from gpudecode.backends.protocol import Packed
from gpudecode.errors import Failure
from gpudecode.grib.field import Field, failure
from gpudecode.model.cell import Copies
from gpudecode.values.arrangement import arrange, has_order_of
from gpudecode.values.loading import FieldBytes


def conflicts_among(inputs: Iterable[Copies], packed: FieldBytes) -> list[Failure]:
    return [found for copies in inputs if len(copies) > 1 for found in compare_duplicates(copies, packed)]


def compare_duplicates(copies: Copies, packed: FieldBytes) -> Iterator[Failure]:
    """A failure for each duplicate of a field that differs from the first copy, or cannot be compared with it."""
    first, *duplicates = copies
    for duplicate in duplicates:
        pair = [first, duplicate]
        loaded = [packed[field] for field in pair]
        unread = [found for found in loaded if isinstance(found, Failure)]
        if unread:
            yield from unread
            continue
        batch = cast(list[Packed], loaded)  # a field that a stored cell stands in for comes without its duplicates
        if has_order_of(first.grid, duplicate.grid) and _have_same_bytes(*batch):
            continue

        values = np.empty((2, first.grid.points), np.float32)
        faults = decode_batch(host_backend(), batch, values)
        yield from (failure(pair[index], fault.cause) for index, fault in faults.items())
        arrange(values, pair, first.grid)
        if not (faults or np.array_equal(values[0], values[1], equal_nan=True)):
            yield conflict(duplicate, first)


def conflict(duplicate: Field, first: Field, *, stands_for_others: bool = False) -> Failure:
    """The failure of a duplicate whose values differ from those of the first copy.

    It `stands_for_others` if only a result of several fields could be compared, so that any of them may differ.
    """
    if stands_for_others:
        cause = f"the values that are computed from it and other fields differ from those of {first.source}"
    else:
        cause = f"its values differ from those of the same field in {first.source}, offset {first.offset}"
    cause += ", which are kept"
    if duplicate.source != first.source:
        cause += ". If this is a correction, move it to that name"
    return failure(duplicate, cause)


def _have_same_bytes(one: Packed, other: Packed) -> bool:
    return (
        one.packing == other.packing
        and bytes(one.data) == bytes(other.data)
        and bytes(one.bitmap or b"") == bytes(other.bitmap or b"")
    )
