"""Fetches the fields of a step, and has a back end keep them packed."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpudecode.arithmetic import ceil_div
from gpudecode.backends.cuda import CudaBackend
from gpudecode.backends.dispatch import as_floats, decode_batch, host_backend, restated, restated_bytes
from gpudecode.backends.parts import WAYPOINT_BYTES, WAYPOINT_SPACING
from gpudecode.backends.protocol import Backend, DamagedDataError, FieldSum, Kept, Packed
from gpudecode.errors import Failure, InputError
from gpudecode.grib.field import Field, failure, shares_bitmap
from gpudecode.grib.grid import Grid
from gpudecode.grib.packing import IEEE, RUN_LENGTH
from gpudecode.loader.buffers import in_own_pages
from gpudecode.loader.crops import Domain
from gpudecode.model.cell import Recipe
from gpudecode.sources.readers import CHANGED
from gpudecode.statistics import Values
from gpudecode.values.arrangement import arrange, has_order_of
from gpudecode.values.duplicates import check_duplicates
from gpudecode.values.loading import load_all

_BYTES_A_FIELD = 5000  # of what a back end notes beside waypoints
_CHANGED_UNDER_LOADER = "the file has changed since this Loader was made; make a new one, or train on a copy"


class PackedStep(NamedTuple):
    """The channels of one run and member at one lead time, packed."""

    kept: Kept
    grid: Grid  # in whose order its fields have their points
    domain: Domain | None  # if it was asked for, and some point may lack a value

    @property
    def size(self) -> int:
        return self.kept.size + (len(self.domain.marks) if self.domain else 0)


def expected_bytes(backend: Backend, channels: int, amount: Recipe) -> int:
    """About what one channel of a step takes in the cache. The channels are taken to share a bitmap that is shared."""
    size = 0
    for field, *_ in amount.terms:
        points = field.grid.points
        size += _BYTES_A_FIELD + restated_bytes(backend, field.packing, field.data.length, points)
        size += WAYPOINT_BYTES * ceil_div(points, WAYPOINT_SPACING)
        if field.bitmap:
            size += ceil_div(points, 8) // (channels if shares_bitmap(field) else 1)
    return size


def fetch_step(
    backend: Backend, amounts: Sequence[Recipe], *, for_parts: bool, is_cached: bool = False, with_domain: bool = False
) -> PackedStep:
    """Raises InputError if a field cannot be read, is damaged, or differs from its duplicate."""
    terms = [copies for amount in amounts for copies in amount.terms]
    fields = [first for first, *_ in terms]
    grid = fields[0].grid
    try:
        for copies in terms:
            check_duplicates(copies, grid)
        loaded = load_all(fields)
    except InputError as error:
        raise InputError(*map(_for_loader, error.failures)) from None
    packed = [_for_keeping(backend, field, own, grid) for field, own in zip(fields, loaded, strict=True)]

    if is_cached and not isinstance(backend, CudaBackend):
        packed = in_own_pages(packed)
    remaining = iter(packed)
    members = [
        FieldSum(
            [next(remaining) for _ in amount.added], [next(remaining) for _ in amount.subtracted], amount.tolerance
        )
        for amount in amounts
    ]
    kept = backend.keep(members, grid.points, for_parts=for_parts)
    if kept.faults:
        raise InputError(*dict.fromkeys(failure(fields[index], fault.cause) for index, fault in kept.faults.items()))
    return PackedStep(kept, grid, _domain_of(packed, grid) if with_domain else None)


def _for_loader(found: Failure) -> Failure:
    """The failure, with advice that suits a Loader in place of that for a command."""
    return replace(found, cause=_CHANGED_UNDER_LOADER) if found.cause == CHANGED else found


def _for_keeping(backend: Backend, field: Field, packed: Packed, grid: Grid) -> Packed:
    """A field in a packing that the back end keeps, with its points in the order of the grid's files."""
    try:
        if has_order_of(grid, field.grid):
            return restated(backend, packed, grid.points)
        in_rows = _decoded(packed, grid.points)
    except DamagedDataError as error:
        raise InputError(failure(field, error.fault.cause)) from None
    arrange(in_rows, [field], grid)
    values = np.empty(grid.points, np.float32)
    values[grid.file_order_of(np.arange(grid.points))] = in_rows[0]
    return as_floats(values)


def _domain_of(fields: list[Packed], grid: Grid) -> Domain | None:
    bitmaps = {id(field.bitmap): field.bitmap for field in fields if field.bitmap is not None}
    marks = [np.frombuffer(bitmap, np.uint8, ceil_div(grid.points, 8)) for bitmap in bitmaps.values()]
    marks += [np.packbits(~np.isnan(_decoded(field, grid.points))) for field in fields if _may_have_gaps(field)]
    return Domain(grid, np.bitwise_and.reduce(marks).tobytes()) if marks else None


def _may_have_gaps(field: Packed) -> bool:
    """Whether a point can be missing though its bitmap marks it."""
    packing = field.packing
    return packing.template in (IEEE, RUN_LENGTH) or bool(packing.groups and packing.groups.missing_management)


def _decoded(field: Packed, points: int) -> Values:
    values = np.empty((1, points), np.float32)
    for fault in decode_batch(host_backend(), [field], values).values():
        raise DamagedDataError(fault)
    return values
