"""Fetches the fields of a step, and has a back end keep them packed."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from itertools import groupby, islice
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from gpudecode.arithmetic import ceil_div
from gpudecode.backends.cuda.backend import CudaBackend
from gpudecode.backends.dispatch import as_floats, decode_batch, host_backend, restated, restated_bytes
from gpudecode.backends.parts import WAYPOINT_BYTES, WAYPOINT_SPACING, Parts
from gpudecode.backends.protocol import Backend, DamagedDataError, FieldSum, Kept, Normalisation, Packed
from gpudecode.errors import Failure, InputError
from gpudecode.grib.field import Field, failure, shares_bitmap
from gpudecode.grib.grid import Grid
from gpudecode.grib.packing import IEEE, RUN_LENGTH
from gpudecode.grib.value_kinds import floor_of
from gpudecode.loader.buffers import in_own_pages
from gpudecode.loader.crops import Corner, Domain
from gpudecode.model.cell import Cell, Recipe
from gpudecode.model.layout import VALUE_BYTES
from gpudecode.products.units import UNITS
from gpudecode.products.winds import North
from gpudecode.sources.readers import CHANGED
from gpudecode.statistics import Values
from gpudecode.values.arrangement import arrange, has_order_of
from gpudecode.values.duplicates import conflicts_among
from gpudecode.values.loading import FieldBytes
from gpudecode.values.reader import CellReader
from gpudecode.values.recipes import follow, form_of, numbers_of

_BYTES_A_FIELD = 5000  # of what a back end notes beside waypoints
_CHANGED_UNDER_LOADER = "the file has changed since this Loader was made; make a new one, or train on a copy"

T = TypeVar("T")


class Keeping(NamedTuple):
    """How the fields of a step are to be kept."""

    backend: Backend
    for_parts: bool = False
    is_cached: bool = False
    with_domain: bool = False


class Segment(NamedTuple):
    """Neighbouring channels that are decoded in one call."""

    kept: Kept
    # None if the back end makes each channel by itself. Otherwise it keeps single fields, and these recipes follow.
    recipes: list[Recipe] | None
    units: Sequence[str]  # for each channel
    form: object = None  # one token for all segments whose recipes can be followed together
    numbers: bytes = b""  # those of its recipes, in float64


class PackedStep(NamedTuple):
    """The channels of one run and member at one lead time, packed."""

    segments: list[Segment]
    grid: Grid  # in whose order its fields have their points
    domain: Domain | None  # if it was asked for, and some point may lack a value

    @property
    def size(self) -> int:
        return sum(segment.kept.size for segment in self.segments) + (len(self.domain.marks) if self.domain else 0)

    def decode(
        self, parts: Parts, north: Callable[[], North], out: Any, normalisations: Sequence[Normalisation] = ()
    ) -> list[int]:
        """Decode channel i into out[i], as `Kept.decode` does. Returns the channels that overflow float16."""
        overflowing = []
        first = 0
        for kept, recipes, units, _, _ in self.segments:
            own = slice(first, first + len(units))
            rows = out if len(self.segments) == 1 else out[own]
            if recipes is None:
                found = kept.decode(parts, rows, normalisations[own])
            else:
                decoded = np.empty((sum(len(recipe.terms) for recipe in recipes), parts.size), np.float32)
                kept.decode(parts, decoded)
                found = _store(_computed(decoded, recipes, units, north), rows, normalisations[own])
            overflowing += [first + channel for channel in found]
            first = own.stop
        return overflowing


def by_grid(steps: Sequence[PackedStep], for_grid: Callable[[Corner, Grid], T], corner: Corner) -> list[T]:
    """What a crop needs of each step. Neighbouring steps on one grid, as nearly all are, share one result."""
    results: list[T] = []
    grid = None
    for step in steps:
        results.append(results[-1] if step.grid is grid else for_grid(corner, step.grid))
        grid = step.grid
    return results


def expected_bytes(backend: Backend, channels: int, recipe: Recipe) -> int:
    """About what one channel of a step takes in the cache. The channels are taken to share a bitmap that is shared."""
    size = 0
    for field, *_ in recipe.terms:
        points = field.grid.points
        as_it_is = restated_bytes(backend, field.packing, field.data.length, points)
        size += _BYTES_A_FIELD + (as_it_is if _floor_of(field) is None else VALUE_BYTES * points)
        size += WAYPOINT_BYTES * ceil_div(points, WAYPOINT_SPACING)
        if field.bitmap:
            size += ceil_div(points, 8) // (channels if shares_bitmap(field) else 1)
    return size


def float_bytes(grid: Grid) -> int:
    """What one regridded channel of a step takes in the cache."""
    return _BYTES_A_FIELD + VALUE_BYTES * grid.points + WAYPOINT_BYTES * ceil_div(grid.points, WAYPOINT_SPACING)


def fetch_step(keeping: Keeping, recipes: Sequence[Recipe], units: Sequence[str]) -> PackedStep:
    """The channels that have these recipes, and are converted to these units.

    Raises InputError if a field cannot be read, is damaged, or differs from its duplicate.
    """
    terms = [copies for recipe in recipes for copies in recipe.terms]
    fields = [first for first, *_ in terms]
    grid = fields[0].grid
    fetched = FieldBytes([field for copies in terms for field in copies])
    failures = [found for found in map(fetched.__getitem__, fields) if isinstance(found, Failure)]
    _raise_any(failures + conflicts_among(terms, fetched))

    backend = keeping.backend
    packed = _placed(keeping, [_for_keeping(backend, field, cast(Packed, fetched[field]), grid) for field in fields])

    segments = []
    first = 0
    channels = zip(recipes, units, strict=True)
    for is_fused, neighbours in groupby(channels, lambda channel: channel[0].is_plain_sum and not channel[1]):
        own_recipes, own_units = map(list, zip(*neighbours, strict=True))
        own = slice(first, first + sum(len(recipe.terms) for recipe in own_recipes))
        sums = _sums_of(own_recipes, packed[own]) if is_fused else [FieldSum([field]) for field in packed[own]]
        kept = backend.keep(sums, grid.points, for_parts=keeping.for_parts)
        if kept.faults:
            damaged = (failure(fields[first + index], fault.cause) for index, fault in kept.faults.items())
            raise InputError(*dict.fromkeys(damaged))
        segment = Segment(kept, None if is_fused else own_recipes, own_units)
        if not is_fused and isinstance(backend, CudaBackend):
            numbers = np.array(numbers_of(own_recipes), np.float64).tobytes()
            segment = segment._replace(form=_token_of(form_of(own_recipes)), numbers=numbers)
        segments.append(segment)
        first = own.stop
    return PackedStep(segments, grid, _domain_of(packed, recipes, grid) if keeping.with_domain else None)


@lru_cache(maxsize=4096)
def _token_of(form: Hashable) -> object:
    """A token that stands for a form. A batch compares the form of each step, and a token is quicker to compare."""
    return object()


def regrid_step(keeping: Keeping, readers: Sequence[CellReader], cells: Sequence[Cell], grid: Grid) -> PackedStep:
    """As `fetch_step`, for channels that their readers bring to a new grid. They are kept there as float32."""
    fetched = FieldBytes([field for cell in cells for field in cell.fields])
    values = np.empty((1, grid.points), np.float32)
    packed = []
    for reader, cell in zip(readers, cells, strict=True):
        (result,) = reader.read([cell], values, packed=fetched)
        _raise_any(result.failures)
        packed.append(as_floats(values))
    packed = _placed(keeping, packed)
    kept = keeping.backend.keep([FieldSum([field]) for field in packed], grid.points, for_parts=keeping.for_parts)
    segments = [Segment(kept, None, [""] * len(cells))]
    return PackedStep(segments, grid, _domain_of(packed, (), grid) if keeping.with_domain else None)


def _placed(keeping: Keeping, fields: list[Packed]) -> list[Packed]:
    is_on_host = not isinstance(keeping.backend, CudaBackend)
    return in_own_pages(fields) if keeping.is_cached and is_on_host else fields


def _sums_of(recipes: Sequence[Recipe], packed: Sequence[Packed]) -> list[FieldSum]:
    remaining = iter(packed)
    return [
        FieldSum(
            [next(remaining) for _ in recipe.added], [next(remaining) for _ in recipe.subtracted], recipe.tolerance
        )
        for recipe in recipes
    ]


def _computed(decoded: Values, recipes: Sequence[Recipe], units: Sequence[str], north: Callable[[], North]) -> Values:
    """The values of channels that the back end cannot make by itself."""
    values = np.empty((len(recipes), decoded.shape[1]), np.float32)
    follow(recipes, decoded, north, values)
    for row, name in zip(values, units, strict=True):
        if name:
            UNITS[name].convert(row)
    return values


def _store(values: Values, out: Any, normalisations: Sequence[Normalisation]) -> list[int]:
    """Normalise rows and copy them into `out`. Returns the rows in which a finite value has become infinite."""
    with np.errstate(over="ignore"):
        for row, (mean, deviation) in zip(values, normalisations, strict=False):
            row -= np.float32(mean)
            row /= np.float32(deviation)
        out[:] = values
    if out.dtype == values.dtype:
        return []
    return np.flatnonzero((np.isinf(out) & np.isfinite(values)).any(axis=1)).tolist()


def _raise_any(failures: Sequence[Failure]) -> None:
    """Raise InputError for any failures, with advice that suits a Loader in place of that for a command."""
    reworded = (replace(each, cause=_CHANGED_UNDER_LOADER) if each.cause == CHANGED else each for each in failures)
    if failures:
        raise InputError(*dict.fromkeys(reworded))


def _for_keeping(backend: Backend, field: Field, packed: Packed, grid: Grid) -> Packed:
    """A field in a packing that the back end keeps, in the order of the grid's files, and with no code for a gap."""
    floor = _floor_of(field)
    try:
        if has_order_of(grid, field.grid) and floor is None:
            return restated(backend, packed, grid.points)
        in_rows = _decoded(packed, grid.points)
    except DamagedDataError as error:
        raise InputError(failure(field, error.fault.cause)) from None
    if floor is not None:
        in_rows[in_rows < floor] = np.nan
    if has_order_of(grid, field.grid):
        return as_floats(in_rows[0])
    arrange(in_rows, [field], grid)
    values = np.empty(grid.points, np.float32)
    values[grid.file_order_of(np.arange(grid.points))] = in_rows[0]
    return as_floats(values)


def _floor_of(field: Field) -> float | None:
    return floor_of(field.product.variable.centre, field.product.variable.code)


def _domain_of(fields: list[Packed], recipes: Sequence[Recipe], grid: Grid) -> Domain | None:
    bitmaps = {id(field.bitmap): field.bitmap for field in fields if field.bitmap is not None}
    marks = [np.frombuffer(bitmap, np.uint8, ceil_div(grid.points, 8)) for bitmap in bitmaps.values()]
    marks += [np.packbits(~np.isnan(_decoded(field, grid.points))) for field in fields if _may_have_gaps(field)]
    remaining = iter(fields)
    for recipe in recipes:
        own = list(islice(remaining, len(recipe.terms)))
        if recipe.expression:  # dry air has no dew point
            any_north = partial(North, *np.broadcast_to(np.float32(1), (2, grid.points)))
            decoded = np.concatenate([_decoded(field, grid.points) for field in own])
            marks.append(np.packbits(~np.isnan(_computed(decoded, [recipe], [""], any_north))))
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
