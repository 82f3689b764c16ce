"""From the bytes of fields to the values of cells: decode, compare duplicates, extract and derive."""

import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import groupby
from typing import NamedTuple, cast

import numpy as np

from gpudecode.backends.dispatch import canonical, decode_batch, decode_parts
from gpudecode.backends.numpy.amounts import combine
from gpudecode.backends.protocol import Backend, Fault, FieldSum, Packed, Reducer
from gpudecode.errors import Failure
from gpudecode.execute.runtime import Runtime
from gpudecode.grib.field import Field, failure
from gpudecode.grib.grid_templates import geometry_of
from gpudecode.grib.kinship import partner_of
from gpudecode.grib.packing import COMPLEX, DIFFERENCED, SIMPLE, Packing
from gpudecode.model.cell import Cell, Copies, Recipe
from gpudecode.model.task import Shard, StoredField
from gpudecode.products.extraction import Extraction
from gpudecode.products.winds import DIRECTION, SPEED, direction_of, north_of, speed_of
from gpudecode.report import Meter
from gpudecode.statistics import Kind, Values, summarise
from gpudecode.values.arrangement import arrange, extracted_parts, has_order_of, put_in_row_order, runs_of_one_grid
from gpudecode.values.duplicates import conflict, same_bytes
from gpudecode.values.loading import FieldBytes

_REDUCIBLE = (SIMPLE, COMPLEX, DIFFERENCED)

_Decoding = Callable[[Sequence[Field], list[Packed], Values], dict[int, Fault]]

_local = threading.local()


class CellResult(NamedTuple):
    """How the evaluation of one cell went. It can have both values and failures, as when one member is damaged."""

    has_values: bool
    failures: Sequence[Failure] = ()
    is_unread: bool = False  # a source could not be read, so it may go better next time
    sound_inputs: Sequence[Field] | None = None  # what its statistics are of, if a damaged member is left out


SUCCESS = CellResult(has_values=True)


def backend_takes_statistics(backend: Backend, extraction: Extraction, packings: Iterable[Packing]) -> bool:
    """Whether the back end can take the statistics while it decodes. Otherwise all members are held in memory.

    Sites and a new grid have to be interpolated before any statistic.
    """
    if extraction.is_resampled or not isinstance(backend, Reducer):
        return False
    return all(packing.constant or packing.template in _REDUCIBLE for packing in packings)


def members_of(cell: Cell, packed: FieldBytes) -> list[FieldSum]:
    """The members of a cell as a back end takes them. The bytes of all its inputs must have been read."""

    def loaded(terms: tuple[Copies, ...]) -> list[Packed]:
        return [canonical(cast(Packed, packed[first])) for first, *_ in terms]

    return [FieldSum(loaded(amount.added), loaded(amount.subtracted), amount.tolerance) for amount in cell.members]


class Evaluator:
    """Computes the cells of one shard into the rows of their chunk's buffer.

    | A cell                                   | Is computed                                   |
    |------------------------------------------|-----------------------------------------------|
    | is one field, delivered once             | with its neighbours, in one call              |
    | is statistics that the back end can take | in one call, and no member is ever held       |
    | is anything else, or a member is damaged | member by member, and the rest of it in NumPy |
    | has an input that cannot be read         | not at all                                    |
    """

    def __init__(self, runtime: Runtime, shard: Shard, extraction: Extraction, meter: Meter) -> None:
        self._runtime = runtime
        self._backend = runtime.backend
        self._shard = shard
        self._grid = shard.group.parsed_grid
        self._extraction = extraction
        self._meter = meter

    def evaluate(self, cells: Sequence[Cell], packed: FieldBytes, out: Values) -> list[CellResult]:
        """Compute cells into `out`. The rows of a cell whose result has no values are undefined."""

        def is_one_field(cell: Cell) -> bool:
            copies = cell.plain_copies
            return copies is not None and len(copies) == 1 and self._is_for_backend(copies[0], packed)

        results: list[CellResult] = []
        for are_fields, neighbours in groupby(cells, is_one_field):
            if are_fields:
                results += self._evaluate_fields(list(neighbours), packed, out)
            else:
                results += [self._evaluate_cell(cell, packed, out) for cell in neighbours]
        return results

    def _evaluate_fields(self, cells: list[Cell], packed: FieldBytes, out: Values) -> list[CellResult]:
        fields = [field for cell in cells for field in cell.fields]
        rows = [row for cell in cells for row in self._shard.rows_of(cell.key)]
        with self._adjacent(out, rows) as values:
            failures = self._decode(fields, packed, values, self._decode_extraction)
        results = [SUCCESS] * len(cells)
        for number, cause in failures.items():
            results[number] = CellResult(has_values=False, failures=[cause])
        return results

    def _evaluate_cell(self, cell: Cell, packed: FieldBytes, out: Values) -> CellResult:
        first_copies = [first for first, *_ in cell.inputs]
        unavailable = [found for found in map(packed.__getitem__, first_copies) if isinstance(found, Failure)]
        if unavailable:
            return CellResult(False, unavailable, is_unread=any(map(packed.is_unread, first_copies)))
        failures = [found for copies in cell.inputs for found in self._compare_duplicates(copies, packed)]
        if cell.key.is_statistic and self._reduce_on_backend(cell, packed, out):
            return CellResult(has_values=True, failures=failures)

        derived = self._shard.group.series[cell.key.series].derived
        members = np.empty((len(cell.members), self._extraction.size), np.float32)
        sound: list[Recipe] = []
        for amount in cell.members:
            values = self._evaluate_amount(amount, derived, packed)
            if not isinstance(values, Failure):
                members[len(sound)] = values
                sound.append(amount)
            elif values.offset is None:  # the fault is the output's own, and none of the member
                return CellResult(has_values=False, failures=[*failures, values])
            else:  # the statistics are then those of the other members
                failures.append(values)
        if not sound:
            return CellResult(has_values=False, failures=failures)

        rows = self._shard.rows_of(cell.key)
        if cell.key.is_statistic:
            statistics = self._shard.statistics_of(cell.key.series)
            out[rows] = summarise(members[: len(sound)], statistics)
            for row, statistic in zip(rows, statistics, strict=True):
                if derived == DIRECTION and statistic.kind is Kind.MEAN:
                    out[row] = self._direction_of_mean(sound, packed)
        else:
            out[rows] = members
        if len(sound) == len(cell.members):
            return CellResult(has_values=True, failures=failures)
        return CellResult(True, failures, sound_inputs=[first for amount in sound for first, *_ in amount.terms])

    def _evaluate_amount(self, amount: Recipe, derived: str, packed: FieldBytes) -> Values | Failure:
        own = self._add_up(amount, packed)
        if amount.partner is None or isinstance(own, Failure):
            return own
        other = self._add_up(amount.partner, packed)
        if isinstance(other, Failure):
            return other
        if derived == SPEED:
            return speed_of(own, other)
        if derived == DIRECTION:
            return direction_of(*self._on_earth(own, other))
        north = north_of(geometry_of(self._grid), self._extraction.geometry)
        partner = partner_of(amount.added[0][0].product.variable.key)
        return north.eastward(own, other) if partner and partner.is_v else north.northward(other, own)

    def _on_earth(self, u: Values, v: Values) -> tuple[Values, Values]:
        """The eastward and the northward component of a wind, whichever axes the file gives it along."""
        whole = geometry_of(self._grid)
        if not whole.winds_follow_grid:
            return u, v
        north = north_of(whole, self._extraction.geometry)
        return north.eastward(u, v), north.northward(u, v)

    def _direction_of_mean(self, members: list[Recipe], packed: FieldBytes) -> Values:
        """The direction of the mean vector of some winds, which have been decoded once and found sound."""
        total = np.zeros((2, self._extraction.size))
        has_a_member = np.zeros(self._extraction.size, bool)
        for amount in members:
            vector = np.array([self._add_up(component, packed) for component in (amount, amount.partner) if component])
            is_whole = ~np.isnan(vector).any(axis=0)
            np.add(total, vector, out=total, where=is_whole)
            has_a_member |= is_whole
        total[:, ~has_a_member] = np.nan
        return direction_of(*self._on_earth(*total.astype(np.float32)))

    def _add_up(self, amount: Recipe, packed: FieldBytes) -> Values | Failure:
        terms: list[Values] = []
        for first, *_ in amount.own_terms:
            values = self._evaluate_field(first, packed)
            if isinstance(values, Failure):
                return values
            terms.append(values)
        if len(terms) == 1:
            return terms[0]
        added = len(amount.added)
        if amount.weights:
            weighted = [term * np.float64(weight) for term, weight in zip(terms, amount.weights, strict=True)]
            return combine(weighted[:added], weighted[added:], amount.tolerance)
        return combine(terms[:added], terms[added:], amount.tolerance)

    def _evaluate_field(self, field: Field, packed: FieldBytes) -> Values | Failure:
        """The values that the output takes of one field, in an array of their own."""
        extracted = packed.extracted(field)
        if extracted is not None:
            return extracted
        found = packed[field]
        if isinstance(found, StoredField):
            return packed.stored_values(found)
        values = np.empty((1, self._extraction.size), np.float32)
        failures = self._decode([field], packed, values, self._decode_extraction)
        return failures[0] if failures else cast(Values, values[0])

    def _is_for_backend(self, field: Field, packed: FieldBytes) -> bool:
        return isinstance(packed[field], Packed) and packed.extracted(field) is None

    def _reduce_on_backend(self, cell: Cell, packed: FieldBytes, out: Values) -> bool:
        """Have the back end take the statistics of a cell. Returns whether it did."""
        first_copies = [first for first, *_ in cell.inputs]
        if not all(amount.is_plain_sum for amount in cell.members):
            return False
        if not all(has_order_of(self._grid, field.grid) for field in first_copies):
            return False
        if not all(self._is_for_backend(field, packed) for field in first_copies):
            return False
        if not backend_takes_statistics(self._backend, self._extraction, (field.packing for field in first_copies)):
            return False

        members = members_of(cell, packed)
        statistics = self._shard.statistics_of(cell.key.series)
        parts = None if self._extraction.is_whole_grid else extracted_parts(self._extraction, self._grid, self._grid)
        with self._adjacent(out, self._shard.rows_of(cell.key)) as values:
            if not cast(Reducer, self._backend).reduce(members, statistics, values, parts):
                return False
            if parts is None:
                put_in_row_order(values, self._grid)
        self._meter.count(fields_decoded=len(first_copies))
        return True

    def _compare_duplicates(self, copies: Copies, packed: FieldBytes) -> Iterator[Failure]:
        """The failures of the duplicates of a field that differ from its first copy, or cannot be read."""
        first, *duplicates = copies
        for duplicate in duplicates:
            if has_order_of(first.grid, duplicate.grid) and same_bytes(packed[first], packed[duplicate]):
                continue
            values = self._scratch(2, self._grid.points)
            failures = self._decode([first, duplicate], packed, values, self._decode_whole)
            if failures:
                yield from failures.values()
            elif not np.array_equal(values[0], values[1], equal_nan=True):
                yield conflict(duplicate, first)

    def _decode(self, fields: Sequence[Field], packed: FieldBytes, out: Values, how: _Decoding) -> dict[int, Failure]:
        """Decode into `out`, and return the failures by row. If any field is unread, none is decoded."""
        loaded = [packed[field] for field in fields]
        unread = {row: found for row, found in enumerate(loaded) if isinstance(found, Failure)}
        if unread:
            return unread
        faults = how(fields, cast(list[Packed], loaded), out)
        self._meter.count(fields_decoded=len(fields))
        return {row: failure(fields[row], fault.cause) for row, fault in faults.items()}

    def _decode_whole(self, fields: Sequence[Field], batch: list[Packed], out: Values) -> dict[int, Fault]:
        faults = decode_batch(self._backend, batch, out)
        arrange(out, fields, self._grid)
        return faults

    def _decode_extraction(self, fields: Sequence[Field], batch: list[Packed], out: Values) -> dict[int, Fault]:
        """Decode what the output takes of each field, and of a region or sites no more than that."""
        extraction = self._extraction
        if extraction.points is None:
            return self._decode_whole(fields, batch, out)
        taken = np.empty((len(batch), extraction.points.size), np.float32) if extraction.is_resampled else out
        faults: dict[int, Fault] = {}
        for own, rows in runs_of_one_grid(fields):
            found = decode_parts(self._backend, batch[rows], extracted_parts(extraction, self._grid, own), taken[rows])
            faults |= {rows.start + index: fault for index, fault in found.items()}
        if extraction.is_resampled:
            taken[list(faults)] = np.nan  # such a row holds anything, over which NumPy might warn
            out[:] = extraction.from_points(taken.reshape(len(batch), *extraction.points.shape))
        return faults

    @contextmanager
    def _adjacent(self, out: Values, rows: list[int]) -> Iterator[Values]:
        """Where to decode for these rows: straight into them, if they are adjacent."""
        start = rows[0]
        stop = start + len(rows)
        if rows == list(range(start, stop)):
            yield out[start:stop]
        else:
            values = self._scratch(len(rows), self._extraction.size)
            yield values
            out[rows] = values

    def _scratch(self, rows: int, columns: int) -> Values:
        """This thread's buffer, which is in cache and has been paged in. A huge one lies on disk."""
        size = rows * columns
        if size > self._backend.batch_points and not self._runtime.fits_in_memory(size):
            return self._runtime.take_buffer((rows, columns))
        if len(getattr(_local, "values", ())) < size:
            _local.values = np.empty(size, np.float32)
        values: Values = _local.values[:size].reshape(rows, -1)
        return values
