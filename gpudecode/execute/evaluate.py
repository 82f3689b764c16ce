"""From the bytes of fields to the values of cells: decode, compare duplicates, extract and derive."""

import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import groupby
from typing import NamedTuple, cast

import numpy as np

from gpudecode.backends.dispatch import decode_batch, is_native, normalised
from gpudecode.backends.protocol import Backend, Member, Packed, Reducer
from gpudecode.errors import Failure
from gpudecode.execute.loading import FieldBytes
from gpudecode.grib.field import Field, failure
from gpudecode.grib.grid import parse_grid
from gpudecode.grib.packing import COMPLEX, DIFFERENCED, SIMPLE, Packing
from gpudecode.model.cell import Amount, Cell, Copies
from gpudecode.model.task import Shard
from gpudecode.products.accumulation import combine
from gpudecode.products.extraction import Extraction
from gpudecode.report import Meter
from gpudecode.statistics import Values, summarise

_REDUCIBLE = (SIMPLE, COMPLEX, DIFFERENCED)

_local = threading.local()


class CellResult(NamedTuple):
    """How the evaluation of one cell went. It can have both values and failures, as when one member is damaged."""

    has_values: bool
    failures: Sequence[Failure] = ()


_SUCCESS = CellResult(has_values=True)


def conflict(duplicate: Field, first: Field) -> Failure:
    """The failure of a duplicate whose values differ from those of the first copy."""
    return failure(
        duplicate,
        f"its values differ from those of the same field in {first.source}, offset {first.offset}, which are kept",
    )


def backend_takes_statistics(backend: Backend, extraction: Extraction, packings: Iterable[Packing]) -> bool:
    """Whether the back end can take the statistics while it decodes. Otherwise all members are held in memory.

    Sites have to be interpolated before any statistic, but they are few.
    """
    if extraction.is_sites or not isinstance(backend, Reducer):
        return False
    return all(packing.constant or packing.template in _REDUCIBLE for packing in packings)


class Evaluator:
    """Computes the cells of one shard into the rows of their chunk's buffer.

    | A cell                                   | Is computed                                   |
    |------------------------------------------|-----------------------------------------------|
    | is one field, delivered once             | with its neighbours, in one call              |
    | is statistics that the back end can take | in one call, and no member is ever held       |
    | is anything else, or a field of it fails | member by member, and the rest of it in NumPy |
    """

    def __init__(self, backend: Backend, shard: Shard, extraction: Extraction, meter: Meter) -> None:
        self._backend = backend
        self._shard = shard
        self._grid = parse_grid(shard.group.grid)
        self._extraction = extraction
        self._meter = meter

    def evaluate(self, cells: Sequence[Cell], packed: FieldBytes, out: Values) -> list[CellResult]:
        """Compute cells into `out`. The rows of a cell whose result has no values are undefined."""

        def is_one_field(cell: Cell) -> bool:
            field = cell.only_field
            return field is not None and isinstance(packed[field], Packed)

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
        with self._whole_grids(out, rows) as values:
            failures = self._decode(fields, packed, values)
        results = [_SUCCESS] * len(cells)
        for number, cause in failures.items():
            results[number] = CellResult(has_values=False, failures=[cause])
        return results

    def _evaluate_cell(self, cell: Cell, packed: FieldBytes, out: Values) -> CellResult:
        failures = [found for copies in cell.inputs for found in self._compare_duplicates(copies, packed)]
        if cell.key.is_statistic and self._reduce_on_backend(cell, packed, out):
            return CellResult(has_values=True, failures=failures)

        members = np.empty((len(cell.members), self._extraction.size), np.float32)
        count = 0
        for amount in cell.members:
            values = self._evaluate_amount(amount, packed)
            if isinstance(values, Failure):  # the statistics are then those of the other members
                failures.append(values)
            else:
                members[count] = values
                count += 1
        if not count:
            return CellResult(has_values=False, failures=failures)

        rows = self._shard.rows_of(cell.key)
        if cell.key.is_statistic:
            out[rows] = summarise(members[:count], self._shard.statistics_of(cell.key.series))
        else:
            out[rows] = members
        return CellResult(has_values=True, failures=failures)

    def _evaluate_amount(self, amount: Amount, packed: FieldBytes) -> Values | Failure:
        terms: list[Values] = []
        for first, *_ in amount.terms:
            values = self._scratch(1)
            failures = self._decode([first], packed, values)
            if failures:
                return failures[0]
            terms.append(self._extraction.take(values)[0].copy())
        if len(terms) == 1:
            return terms[0]
        added = len(amount.added)
        return combine(terms[:added], terms[added:], amount.tolerance)

    def _reduce_on_backend(self, cell: Cell, packed: FieldBytes, out: Values) -> bool:
        """Have the back end take the statistics of a cell. Returns whether it did."""
        first_copies = [first for first, *_ in cell.inputs]
        if any(isinstance(packed[field], Failure) for field in first_copies):
            return False
        if not backend_takes_statistics(self._backend, self._extraction, (field.packing for field in first_copies)):
            return False

        def loaded(terms: tuple[Copies, ...]) -> list[Packed]:
            return [normalised(cast(Packed, packed[first])) for first, *_ in terms]

        members = [Member(loaded(amount.added), loaded(amount.subtracted), amount.tolerance) for amount in cell.members]
        statistics = self._shard.statistics_of(cell.key.series)
        with self._whole_grids(out, self._shard.rows_of(cell.key)) as values:
            if not cast(Reducer, self._backend).reduce(members, statistics, values):
                return False
            self._grid.put_in_row_order(values)
        self._meter.count(fields_decoded=len(first_copies))
        return True

    def _compare_duplicates(self, copies: Copies, packed: FieldBytes) -> Iterator[Failure]:
        """The failures of the duplicates of a field that differ from its first copy, or cannot be read."""
        first, *duplicates = copies
        for duplicate in duplicates:
            if _same_bytes(packed[first], packed[duplicate]):
                continue
            values = self._scratch(2)
            failures = self._decode([first, duplicate], packed, values)
            if failures:
                yield from failures.values()
            elif not np.array_equal(values[0], values[1], equal_nan=True):
                yield conflict(duplicate, first)

    def _decode(self, fields: Sequence[Field], packed: FieldBytes, out: Values) -> dict[int, Failure]:
        """Decode whole grids into `out`, and return the failures by row. If any field is unread, none is decoded."""
        loaded = [packed[field] for field in fields]
        unread = {row: found for row, found in enumerate(loaded) if isinstance(found, Failure)}
        if unread:
            return unread
        batch = cast(list[Packed], loaded)
        faults = decode_batch(self._backend, batch, out)
        self._grid.put_in_row_order(out)
        self._meter.count(fields_decoded=len(batch), fields_decoded_on_host=self._count_on_host(batch))
        return {row: failure(fields[row], fault.cause) for row, fault in faults.items()}

    def _count_on_host(self, batch: list[Packed]) -> int:
        """How many of the fields a GPU's back end had to leave to the host."""
        if self._backend.runs_on_host:
            return 0
        return len([field for field in batch if not is_native(self._backend, field.packing)])

    @contextmanager
    def _whole_grids(self, out: Values, rows: list[int]) -> Iterator[Values]:
        """Where to decode for these rows: straight into them, if they are adjacent and hold the whole grid."""
        start = rows[0]
        stop = start + len(rows)
        if self._extraction.is_whole_grid and rows == list(range(start, stop)):
            yield out[start:stop]
        else:
            values = self._scratch(len(rows))
            yield values
            out[rows] = self._extraction.take(values)

    def _scratch(self, rows: int) -> Values:
        """This thread's buffer for whole grids, which is in cache and has been paged in."""
        size = rows * self._grid.points
        if len(getattr(_local, "values", ())) < size:
            _local.values = np.empty(size, np.float32)
        values: Values = _local.values[:size].reshape(rows, -1)
        return values


def _same_bytes(one: Packed | Failure, other: Packed | Failure) -> bool:
    if isinstance(one, Failure) or isinstance(other, Failure):
        return False
    return (
        one.packing == other.packing
        and bytes(one.data) == bytes(other.data)
        and bytes(one.bitmap or b"") == bytes(other.bitmap or b"")
    )
