"""From the bytes of fields to the values of cells: decode, compare copies, extract, derive."""

import threading
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import groupby
from typing import NamedTuple, cast

import numpy as np

from gpudecode.backends.dispatch import decode_batch, is_native, normalised
from gpudecode.backends.protocol import Backend, Member, Packed, Reducer
from gpudecode.errors import Failure
from gpudecode.grib.field import Field, failure
from gpudecode.grib.grid import Grid
from gpudecode.grib.packing import COMPLEX, DIFFERENCED, SIMPLE, Packing
from gpudecode.jobs.record.cells import Amount, Cell, Copies
from gpudecode.jobs.report import Meter
from gpudecode.products.accumulation import combine
from gpudecode.products.extraction import Extraction
from gpudecode.statistics import Statistic, Values, summarise

Loaded = Mapping[int, Packed | Failure]  # by the id() of a field

_local = threading.local()


class Order(NamedTuple):
    """A cell, and the rows of a buffer that its values go to: one, or one for each statistic."""

    cell: Cell
    rows: list[int]
    statistics: Sequence[Statistic]


class Result(NamedTuple):
    has_values: bool
    failures: Sequence[Failure] = ()


_DONE = Result(True)


def conflict(field: Field, other: Field) -> Failure:
    return failure(
        field,
        f"its values differ from those of the same field in {other.source}, offset {other.offset}, which are kept",
    )


class Evaluator:
    def __init__(self, backend: Backend, grid: Grid, extraction: Extraction, meter: Meter) -> None:
        self._backend, self._grid, self._extraction, self._meter = backend, grid, extraction, meter

    def evaluate(self, orders: Sequence[Order], loaded: Loaded, out: Values) -> list[Result]:
        """Rows of `out` whose result has no values are undefined."""

        def is_simple(order: Order) -> bool:
            copies = order.cell.members[0].added[0]
            return order.cell.is_plain and len(copies) == 1 and isinstance(loaded[id(copies[0])], Packed)

        results: list[Result] = []
        for simple, run in groupby(orders, is_simple):
            if simple:
                results += self._fields(list(run), loaded, out)
            else:
                results += (self._derived(order, loaded, out) for order in run)
        return results

    def leaves_statistics_to_backend(self, packings: Iterable[Packing]) -> bool:
        """Otherwise all members are held. Sites are few, and must be interpolated first."""
        takes = all(packing.constant or packing.template in (SIMPLE, COMPLEX, DIFFERENCED) for packing in packings)
        return takes and isinstance(self._backend, Reducer) and not self._extraction.is_sites

    def _fields(self, orders: list[Order], loaded: Loaded, out: Values) -> Iterator[Result]:
        """The common case: one call for many fields."""
        fields, rows = ([order.cell.members[0].added[0][0] for order in orders], [order.rows[0] for order in orders])
        with self._whole_grids(out, rows) as values:
            faults = self._decode(fields, loaded, values)
        return (Result(False, [faults[index]]) if index in faults else _DONE for index in range(len(fields)))

    def _derived(self, order: Order, loaded: Loaded, out: Values) -> Result:
        cell = order.cell
        failures = [item for copies in cell.inputs for item in self._disagreements(copies, loaded)]
        if cell.reduced and self._reduce(order, loaded, out):
            return Result(True, failures)
        members, present = np.empty((len(cell.members), self._extraction.size), np.float32), 0
        for amount in cell.members:
            values = self._amount(amount, loaded)
            if isinstance(values, Failure):  # the statistics are then those of the other members
                failures.append(values)
            else:
                members[present], present = values, present + 1
        if present:
            out[order.rows] = summarise(members[:present], order.statistics) if cell.reduced else members
        return Result(present > 0, failures)

    def _amount(self, amount: Amount, loaded: Loaded) -> Values | Failure:
        terms = []
        for field, *_ in amount.added + amount.subtracted:
            values = self._scratch(1)
            if faults := self._decode([field], loaded, values):
                return faults[0]
            terms.append(np.array(self._extraction.take(values)[0]))
        return (
            terms[0]
            if len(terms) == 1
            else combine(terms[: len(amount.added)], terms[len(amount.added) :], amount.tolerance)
        )

    def _reduce(self, order: Order, loaded: Loaded, out: Values) -> bool:
        """Returns whether the back end has taken the statistics."""
        backend, inputs = cast(Reducer, self._backend), [loaded[id(copies[0])] for copies in order.cell.inputs]
        fields = [normalised(item) for item in inputs if isinstance(item, Packed)]
        if len(fields) < len(inputs) or not self.leaves_statistics_to_backend(item.packing for item in fields):
            return False
        queue = iter(fields)
        members = [
            Member([next(queue) for _ in amount.added], [next(queue) for _ in amount.subtracted], amount.tolerance)
            for amount in order.cell.members
        ]
        with self._whole_grids(out, order.rows) as values:
            if not backend.reduce(members, order.statistics, values):
                return False
            self._grid.put_in_row_order(values)
        self._meter.count(fields_decoded=len(fields))
        return True

    @contextmanager
    def _whole_grids(self, out: Values, rows: list[int]) -> Iterator[Values]:
        """Where to decode for these rows: straight into them, if they are adjacent and hold the whole grid."""
        if self._extraction.points is None and rows == list(range(rows[0], rows[0] + len(rows))):
            yield out[rows[0] : rows[0] + len(rows)]
        else:
            yield (values := self._scratch(len(rows)))
            out[rows] = self._extraction.take(values)

    def _disagreements(self, copies: Copies, loaded: Loaded) -> Iterator[Failure]:
        """The same field delivered twice is taken once, but only if it is the same."""
        first = loaded[id(copies[0])]
        for copy in copies[1:]:
            other = loaded[id(copy)]
            if isinstance(first, Packed) and isinstance(other, Packed) and _same_bytes(first, other):
                continue
            values = self._scratch(2)
            if faults := self._decode([copies[0], copy], loaded, values):
                yield from faults.values()
            elif not np.array_equal(values[0], values[1], equal_nan=True):
                yield conflict(copy, copies[0])

    def _decode(self, fields: Sequence[Field], loaded: Loaded, out: Values) -> dict[int, Failure]:
        items = [loaded[id(field)] for field in fields]
        batch = [item for item in items if isinstance(item, Packed)]
        if len(batch) < len(items):
            return {index: item for index, item in enumerate(items) if isinstance(item, Failure)}
        faults = decode_batch(self._backend, batch, out)
        self._grid.put_in_row_order(out)
        on_host = (
            sum(not is_native(self._backend, item.packing) for item in batch) if not self._backend.runs_on_host else 0
        )
        self._meter.count(fields_decoded=len(batch), fields_decoded_on_host=on_host)
        return {index: failure(fields[index], fault.cause) for index, fault in faults.items()}

    def _scratch(self, rows: int) -> Values:
        """This thread's buffer, which is in cache and has been paged in."""
        size = rows * self._grid.points
        if len(getattr(_local, "values", ())) < size:
            _local.values = np.empty(size, np.float32)
        values: Values = _local.values[:size].reshape(rows, -1)
        return values


def _same_bytes(one: Packed, other: Packed) -> bool:
    return one.packing == other.packing and all(
        bytes(a or b"") == bytes(b or b"") for a, b in zip(one[1:], other[1:], strict=True)
    )
