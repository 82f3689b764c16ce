"""The one way from cells to their values: fetch, compare duplicates, decode, follow the recipes, convert the units.

`run`, the lazy view and `plot` all read through a `CellReader`. The Loader decodes from its cache of packed fields,
and then follows the same recipes.

| A cell                                    | Is computed                                                 |
|-------------------------------------------|-------------------------------------------------------------|
| is one member                             | with its neighbours, whose fields are decoded in one call   |
| is statistics that the back end can take  | in one call, and no member is ever held                     |
| is statistics of a formula                | from packed members, a block that fits the cache at a time  |
| is in a pooled group                      | at the grid's points, and only then taken to its places     |
| is other statistics                       | from all members, a part of the places at a time if need be |
| has an input that cannot be read          | not at all                                                  |
"""

import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import accumulate, groupby, pairwise
from typing import NamedTuple, cast

import numpy as np

from gpudecode.backends.dispatch import canonical, summarise_on_host
from gpudecode.backends.protocol import Backend, FieldSum, Packed, Reducer
from gpudecode.errors import Failure
from gpudecode.grib.field import Field
from gpudecode.grib.packing import CCSDS, COMPLEX, DIFFERENCED, SIMPLE, Packing
from gpudecode.grib.value_kinds import Trait, ValueKind, has_trait, kind_of
from gpudecode.model.cell import Cell, CellKey, Copies, Recipe
from gpudecode.model.layout import VALUE_BYTES, Array, Group
from gpudecode.products.angles import summarise_series
from gpudecode.products.extraction import Extraction
from gpudecode.products.findings import Findings
from gpudecode.products.formulas import is_direction
from gpudecode.products.pieces import Piece, Shortfall
from gpudecode.products.units import UNITS
from gpudecode.report import Meter
from gpudecode.statistics import KINDS_IN_KERNELS, Kind, Statistic, Values
from gpudecode.values.arrangement import has_order_of, put_in_row_order
from gpudecode.values.duplicates import conflicts_among
from gpudecode.values.fields import FieldDecoder
from gpudecode.values.loading import FieldBytes
from gpudecode.values.pooled import pool
from gpudecode.values.recipes import first_copies_of, follow

_REDUCIBLE = frozenset({SIMPLE, COMPLEX, DIFFERENCED, CCSDS})

Rows = Sequence[int]  # of `out`, that one cell fills

_local = threading.local()


class CellResult(NamedTuple):
    """How the reading of one cell went. It can have both values and failures, as when one member is damaged."""

    has_values: bool
    failures: Sequence[Failure] = ()
    is_unread: bool = False  # a source could not be read, so it may go better next time
    sound_inputs: Sequence[Field] | None = None  # what its statistics are of, if a damaged member is left out
    least: float = 0.0  # of its members, if it is a window that has come out negative and cannot be
    shortfall: Shortfall | None = None  # of this cell and its neighbours in the batch

    def tell(self, findings: Findings, group: Group, cell: CellKey) -> None:
        if self.least:
            findings.note_fall(group, cell, self.least)
        if self.shortfall:
            findings.note_shortfall(group.name, self.shortfall)


class _Followed(NamedTuple):
    """How the following of some recipes went."""

    failures: dict[int, Failure]  # the first of each recipe that has any
    shortfall: Shortfall | None = None


SUCCESS = CellResult(has_values=True)


def backend_takes_statistics(backend: Backend, extraction: Extraction, packings: Iterable[Packing]) -> bool:
    """Whether the back end can take the statistics while it decodes. Otherwise all members are held in memory.

    Sites and a new grid have to be interpolated before any statistic.
    """
    if extraction.is_resampled or not isinstance(backend, Reducer):
        return False
    templates = _REDUCIBLE & backend.templates
    return all(packing.constant or packing.template in templates for packing in packings)


def may_go_in_blocks(group: Group, cell: CellKey) -> bool:
    """Whether a cell is statistics of its members' own values. The mean of directions is that of their vectors."""
    return cell.is_statistic and not (group.is_pooled or is_direction(group.series[cell.series].derived))


def kernels_give(group: Group, cell: CellKey, statistics: Sequence[Statistic]) -> bool:
    """Whether a back end that sums and summarises the files' numbers gets the right values for a cell."""
    series = group.series[cell.series]
    is_plain = series.floor is None and not (cell.is_statistic and series.kind is ValueKind.ANGLE)
    return is_plain and not group.is_pooled and all(statistic.kind in KINDS_IN_KERNELS for statistic in statistics)


def can_fall(group: Group, cell: Cell) -> bool:
    """Whether a cell is a difference of totals that only grow. It is negative only if the files are at fault."""
    first = cell.members[0]
    if not (group.series[cell.key.series].summed_over and first.subtracted):
        return False
    variable = first.added[0][0].product.variable
    is_difference = kind_of(variable) is ValueKind.DIFFERENCE
    return not (is_difference or has_trait(variable.centre, variable.code, Trait.SIGNED))


def with_least(statistics: list[Statistic], group: Group, cell: Cell) -> list[Statistic]:
    """The statistics to take for a cell: those of its arrays, and last the least member if the cell `can_fall`."""
    return [*statistics, Statistic(Kind.MIN)] if statistics and can_fall(group, cell) else statistics


def result_with_least(result: CellResult, values: Values) -> CellResult:
    least = float(np.fmin.reduce(values, axis=None, initial=0))
    return result._replace(least=least) if least and result.has_values else result


def sums_of(cell: Cell, packed: FieldBytes) -> list[FieldSum]:
    """The members of a cell as a back end takes them. The bytes of all its inputs must have been read."""

    def loaded(terms: tuple[Copies, ...]) -> list[Packed]:
        return [canonical(cast(Packed, packed[first])) for first, *_ in terms]

    return [FieldSum(loaded(recipe.added), loaded(recipe.subtracted), recipe.tolerance) for recipe in cell.members]


class CellReader:
    """Reads cells of one group at the places of one extraction. Any thread may call it.

    arrays    those to fill, if not all of the group's. A cell has a row for each of its arrays among them
    memory    the most bytes for the members of one cell
    allocate  gives room for rows that are larger than that
    decoder   gives the values of fields, if they are not to be decoded from their bytes
    """

    def __init__(
        self,
        group: Group,
        extraction: Extraction,
        backend: Backend,
        *,
        arrays: Iterable[Array] | None = None,
        memory: int = sys.maxsize,
        allocate: Callable[[tuple[int, int]], Values] = lambda shape: np.empty(shape, np.float32),
        meter: Meter | None = None,
        decoder: FieldDecoder | None = None,
    ) -> None:
        self.extraction = extraction
        self._group = group
        self._decoder = decoder or FieldDecoder(group, extraction, backend)
        self._most_values = memory // VALUE_BYTES
        self._allocate = allocate
        self._meter = meter or Meter()
        self._arrays: dict[tuple[str, bool], list[Array]] = {}
        for array in group.arrays.values() if arrays is None else arrays:
            self._arrays.setdefault((array.series, array.is_statistic), []).append(array)
        self._converts_units = any(group.series[series].units for series, _ in self._arrays)

    def read(
        self, cells: Sequence[Cell], out: Values, rows: Sequence[Rows] | None = None, packed: FieldBytes | None = None
    ) -> list[CellResult]:
        """Compute cells into `out`, which is (rows, places). The rows of a cell that gets no values are undefined.

        By default the cells fill the rows one after another, and their fields are fetched here.
        """
        if packed is None:
            packed = FieldBytes([field for cell in cells for field in cell.fields])
        if rows is None:
            ends = accumulate((len(self._arrays_of(cell.key)) for cell in cells), initial=0)
            rows = [range(start, stop) for start, stop in pairwise(ends)]

        results: list[CellResult] = []
        for (is_statistic, _), neighbours in groupby(zip(cells, rows, strict=True), self._way_of):
            if is_statistic:
                results += [self._read_statistics(cell, packed, out, own) for cell, own in neighbours]
            else:
                members, own_rows = zip(*neighbours, strict=True)
                results += self._read_members(members, packed, out, [row for (row,) in own_rows])

        if self._converts_units:
            for cell, own, result in zip(cells, rows, results, strict=True):
                if result.has_values:
                    self.convert_units(cell.key, out, own)
        return results

    def convert_units(self, cell: CellKey, out: Values, rows: Rows) -> None:
        """Give a cell's rows the units of --units. Every back end computes in the units of the files."""
        units = self._group.series[cell.series].units
        if units:
            for array, row in zip(self._arrays_of(cell), rows, strict=True):
                UNITS[units].convert_statistic(out[row], array.statistic)

    def holds_members_of(self, cell: Cell) -> bool:
        """Whether the members of a cell fit in memory at all places together."""
        return len(cell.members) * self._decoder.extraction.size <= self._most_values

    def _way_of(self, cell_with_rows: tuple[Cell, Rows]) -> tuple[bool, str]:
        """Neighbouring cells that agree in this are read together."""
        key = cell_with_rows[0].key
        return key.is_statistic, key.series if self._group.is_pooled else ""

    def _arrays_of(self, cell: CellKey) -> list[Array]:
        return self._arrays[cell.series, cell.is_statistic]

    def _statistics_of(self, cell: Cell) -> list[Statistic]:
        return with_least(
            [array.statistic for array in self._arrays_of(cell.key) if array.statistic], self._group, cell
        )

    def _read_members(self, cells: Sequence[Cell], packed: FieldBytes, out: Values, rows: Rows) -> list[CellResult]:
        recipes = [recipe for cell in cells for recipe in cell.members]
        with self._adjacent(out, rows) as values:
            failures, shortfall = self._follow(self._decoder, cells[0].key, recipes, packed, values)

        results = [SUCCESS] * len(cells)
        decoded = 0
        for number, recipe in enumerate(recipes):
            terms = recipe.terms
            decoded += len(terms)
            if number in failures:
                results[number] = _unread(terms, packed) or CellResult(has_values=False, failures=[failures[number]])
            elif sum(map(len, terms)) > len(terms):
                results[number] = CellResult(has_values=True, failures=conflicts_among(terms, packed))
            if recipe.subtracted and can_fall(self._group, cells[number]):
                results[number] = result_with_least(results[number], out[rows[number]])
        self._meter.count(fields_decoded=decoded)
        if shortfall:
            results = [result._replace(shortfall=shortfall) for result in results]
        return results

    def _read_statistics(self, cell: Cell, packed: FieldBytes, out: Values, rows: Rows) -> CellResult:
        inputs = cell.inputs
        unread = _unread(inputs, packed)
        if unread:
            return unread
        conflicts = conflicts_among(inputs, packed)
        self._meter.count(fields_decoded=len(inputs))

        damaged: dict[int, Failure] = {}
        has_least = can_fall(self._group, cell)
        result = CellResult(has_values=True, failures=conflicts)
        with self._adjacent(out, rows, spare_rows=int(has_least)) as values:
            if not (self._reduce_on_backend(cell, packed, values) or self._summarise_in_blocks(cell, packed, values)):
                for decoder, places in self._parts_for(cell):
                    failed, shortfall = self._summarise(decoder, cell, packed, values[:, places])
                    damaged |= failed
                    if shortfall:
                        result = result._replace(shortfall=shortfall.with_worst_of(result.shortfall))
            if has_least:
                result = result_with_least(result, values[-1])
        if not damaged:
            return result

        failures = [*conflicts, *damaged.values()]
        is_fault_of_output = any(failure.offset is None for failure in damaged.values())  # and none of a member
        sound = [recipe for number, recipe in enumerate(cell.members) if number not in damaged]
        if is_fault_of_output or not sound:
            return CellResult(has_values=False, failures=failures)
        return result._replace(failures=failures, sound_inputs=first_copies_of(sound))

    def _parts_for(self, cell: Cell) -> Iterator[tuple[FieldDecoder, slice]]:
        """Decoders for as many parts of the places as it takes for the members of each part to fit in memory."""
        whole = self._decoder
        if self.holds_members_of(cell):
            yield whole, slice(None)
            return
        extraction = whole.extraction
        at_once = max(self._most_values // len(cell.members), 1)
        for start in range(0, extraction.size, at_once):
            stop = min(start + at_once, extraction.size)
            part = extraction.part(np.arange(start, stop))
            yield FieldDecoder(self._group, part, whole.backend), slice(start, stop)

    def _summarise(self, decoder: FieldDecoder, cell: Cell, packed: FieldBytes, out: Values) -> _Followed:
        """Decode all members, and take their statistics. Those that fail count as missing."""
        statistics = self._statistics_of(cell)
        members = np.empty((len(cell.members), decoder.extraction.size), np.float32)
        followed = self._follow(decoder, cell.key, cell.members, packed, members)
        out[:] = self._statistics_over(members, cell)
        if is_direction(self._group.series[cell.key.series].derived):
            for row, statistic in enumerate(statistics):
                if statistic.kind is Kind.MEAN:
                    self._write_direction_of_mean(decoder, cell, packed, out[row : row + 1])
        return followed

    def _write_direction_of_mean(self, decoder: FieldDecoder, cell: Cell, packed: FieldBytes, out: Values) -> None:
        def compute(piece: Piece, fields: range, values: Values) -> None:
            _direction_of_mean(decoder.at(piece), cell.members, packed, values)

        if self._group.is_pooled:
            pool(self._group, self._group.series[cell.key.series], decoder.extraction, compute, out, 1)
        else:
            _direction_of_mean(decoder, cell.members, packed, out)

    def _statistics_over(self, members: Values, cell: Cell) -> Values:
        summarise = partial(summarise_on_host, self._decoder.backend)
        return summarise_series(self._group.series[cell.key.series], members, self._statistics_of(cell), summarise)

    def _follow(
        self, decoder: FieldDecoder, cell: CellKey, recipes: Sequence[Recipe], packed: FieldBytes, out: Values
    ) -> _Followed:
        """Write the values of recipe i into out[i]. In a pooled group, all recipes are of the series of `cell`."""
        if not self._group.is_pooled:
            return _Followed(_follow_at_places(decoder, recipes, packed, out))
        failures: dict[int, Failure] = {}

        def compute(piece: Piece, numbers: range, values: Values) -> None:
            found = _follow_at_places(decoder.at(piece), recipes[numbers.start : numbers.stop], packed, values)
            failures.update({numbers[row]: failure for row, failure in found.items()})

        series = self._group.series[cell.series]
        return _Followed(
            failures, pool(self._group, series, decoder.extraction, compute, out, decoder.backend.batch_points)
        )

    def _reduce_on_backend(self, cell: Cell, packed: FieldBytes, out: Values) -> bool:
        """Have the back end take the statistics of a cell. Returns whether it did."""
        decoder = self._decoder
        fields = first_copies_of(cell.members)
        statistics = self._statistics_of(cell)
        if not (kernels_give(self._group, cell.key, statistics) and all(each.is_plain_sum for each in cell.members)):
            return False
        if not all(has_order_of(decoder.grid, field.grid) and packed.to_decode(field) for field in fields):
            return False
        if not backend_takes_statistics(decoder.backend, decoder.extraction, (field.packing for field in fields)):
            return False

        parts = None if decoder.extraction.is_whole_grid else decoder.parts(decoder.grid)
        if not cast(Reducer, decoder.backend).reduce(sums_of(cell, packed), statistics, out, parts):
            return False
        if parts is None:
            put_in_row_order(out, decoder.grid)
        return True

    def _summarise_in_blocks(self, cell: Cell, packed: FieldBytes, out: Values) -> bool:
        """Take a cell's statistics block by block, while the values are in cache. Returns whether it did."""
        decoder = self._decoder
        if not may_go_in_blocks(self._group, cell.key):
            return False
        blocks = decoder.decode_in_blocks(first_copies_of(cell.members), packed)
        for places, decoded in blocks or ():
            members = np.empty((len(cell.members), decoded.shape[1]), np.float32)
            follow(cell.members, decoded, partial(decoder.north_at, places), members)
            out[:, places] = self._statistics_over(members, cell)
        return blocks is not None

    @contextmanager
    def _adjacent(self, out: Values, rows: Rows, spare_rows: int = 0) -> Iterator[Values]:
        """Where to compute these rows, and some more: in place if possible, or else in this thread's buffer."""
        start = rows[0]
        stop = start + len(rows)
        if list(rows) == list(range(start, stop)) and not spare_rows:
            yield out[start:stop]
        else:
            values = self._scratch(len(rows) + spare_rows, out.shape[1])
            yield values
            out[rows] = values[: len(rows)]

    def _scratch(self, rows: int, columns: int) -> Values:
        """This thread's buffer, which is in cache and has been paged in."""
        size = rows * columns
        if size > max(self._decoder.backend.batch_points, self._most_values):
            return self._allocate((rows, columns))
        if len(getattr(_local, "values", ())) < size:
            _local.values = np.empty(size, np.float32)
        values: Values = _local.values[:size].reshape(rows, -1)
        return values


def _follow_at_places(
    decoder: FieldDecoder, recipes: Sequence[Recipe], packed: FieldBytes, out: Values
) -> dict[int, Failure]:
    """Write the values of recipe i into out[i], and return the first failure of each recipe that has any."""
    if all(recipe.is_one_field for recipe in recipes):
        return decoder.decode([recipe.added[0][0] for recipe in recipes], packed, out)

    failures: dict[int, Failure] = {}
    most_terms = max(len(recipe.terms) for recipe in recipes)
    at_once = max(decoder.backend.batch_points // (most_terms * out.shape[1]), 1)
    for start in range(0, len(recipes), at_once):
        some = recipes[start : start + at_once]
        fields = first_copies_of(some)
        decoded = np.empty((len(fields), out.shape[1]), np.float32)
        failed = decoder.decode(fields, packed, decoded)
        follow(some, decoded, decoder.north, out[start : start + at_once], decoder.step_of)
        if failed:
            owners = [number for number, recipe in enumerate(some, start) for _ in recipe.terms]
            failures |= {owners[row]: failed[row] for row in sorted(failed, reverse=True)}
    return failures


def _unread(inputs: Sequence[Copies], packed: FieldBytes) -> CellResult | None:
    """The result of a cell some of whose inputs could not be fetched, or None if all could."""
    fields = [first for first, *_ in inputs]
    failures = [found for found in map(packed.__getitem__, fields) if isinstance(found, Failure)]
    return CellResult(False, failures, is_unread=any(map(packed.is_unread, fields))) if failures else None


def _direction_of_mean(decoder: FieldDecoder, members: Sequence[Recipe], packed: FieldBytes, out: Values) -> None:
    """Write the direction of the members' mean vector. The sum has the same direction as the mean."""
    vector = np.empty((len(members[0].terms), out.shape[1]), np.float32)
    total = np.zeros(vector.shape)
    has_a_member = np.zeros(out.shape[1], bool)
    for recipe in members:
        decoder.decode(first_copies_of([recipe]), packed, vector)
        is_whole = ~np.isnan(vector).any(axis=0)
        np.add(total, vector, out=total, where=is_whole)
        has_a_member |= is_whole
    total[:, ~has_a_member] = np.nan
    follow(members[:1], total.astype(np.float32), decoder.north, out)
