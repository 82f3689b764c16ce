"""A field that was delivered more than once: its first copy counts, and the others must agree with it."""

import numpy as np

from gpudecode.backends.dispatch import decode_batch, host_backend
from gpudecode.backends.protocol import Packed
from gpudecode.errors import Failure, InputError
from gpudecode.grib.field import Field, failure
from gpudecode.grib.grid import Grid
from gpudecode.model.cell import Copies
from gpudecode.values.arrangement import arrange, has_order_of
from gpudecode.values.loading import load_all


def check_duplicates(copies: Copies, grid: Grid) -> None:
    """Read all copies of a field that has several, and raise InputError if one differs or is damaged."""
    first, *duplicates = copies
    for duplicate in duplicates:
        pair = [first, duplicate]
        packed = load_all(pair)
        if has_order_of(first.grid, duplicate.grid) and same_bytes(*packed):
            continue
        values = np.empty((2, grid.points), np.float32)
        faults = decode_batch(host_backend(), packed, values)
        if faults:
            raise InputError(*(failure(pair[index], fault.cause) for index, fault in faults.items()))
        arrange(values, pair, grid)
        if not np.array_equal(values[0], values[1], equal_nan=True):
            raise InputError(conflict(duplicate, first))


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


def same_bytes(one: object, other: object) -> bool:
    """Whether two copies of a field have been read, and are packed alike."""
    if not isinstance(one, Packed) or not isinstance(other, Packed):
        return False
    return (
        one.packing == other.packing
        and bytes(one.data) == bytes(other.data)
        and bytes(one.bitmap or b"") == bytes(other.bitmap or b"")
    )
