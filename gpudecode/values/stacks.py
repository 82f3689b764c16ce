"""Reads a stack: runs that have the same labels, taken as one run with so many times the places.

Recipes, statistics and units treat each place by itself. So the cells of one run serve the whole stack, and Python
pays for each cell once, however many runs there are.
"""

from collections.abc import Callable, Sequence
from functools import cache
from itertools import accumulate
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpudecode.backends.protocol import Backend
from gpudecode.errors import Failure
from gpudecode.grib.field import Field
from gpudecode.model.cell import Cell
from gpudecode.model.layout import Group
from gpudecode.products.extraction import Extraction
from gpudecode.products.findings import Findings
from gpudecode.sources.table import FieldTable
from gpudecode.statistics import Values
from gpudecode.values.duplicates import compare_duplicates
from gpudecode.values.fields import FieldDecoder
from gpudecode.values.loading import FieldBytes
from gpudecode.values.reader import CellReader

Run = Sequence[FieldTable]  # all that has come of one run for one group


class StackReader:
    """Reads any runs whose tables have the same signatures as those of the run that it was made from.

    `cells` are made of that run's fields. The fields of any run are numbered table by table, by their ranks.
    """

    def __init__(self, group: Group, run: Run, cells: list[Cell]) -> None:
        self._group = group
        self._fields = [table.fields[row] for table in run for row in table.by_rank.tolist()]
        self._rows = {id(field): row for row, field in enumerate(self._fields)}

        inputs = [copies for cell in cells for copies in cell.inputs]
        self.fields_decoded = len(inputs)
        self._duplicates = {tuple(self._rows[id(copy)] for copy in copies) for copies in inputs if len(copies) > 1}
        self._cells = [_without_duplicates(cell) for cell in cells] if self._duplicates else cells

        # For each row of a result: the number of its array in the group, and its lead time, member and level.
        numbers = {name: number for number, name in enumerate(group.arrays)}
        arrays = {kind: [numbers[array.name] for array in found] for kind, found in group.arrays_by_series().items()}
        labels = [(array, *key.slot[1:]) for key, _ in cells for array in arrays[key.series, key.is_statistic]]
        self.labels = np.array(labels, np.int64).reshape(-1, 4)

    def duplicates_agree(self, run: Run) -> bool:
        """Whether each field that a run has more than once has the same values each time, at every point."""
        for rows in self._duplicates:
            copies = tuple(_field_at(run, row) for row in rows)
            if any(compare_duplicates(copies, FieldBytes(copies))):
                return False
        return True

    def read(
        self,
        runs: Sequence[Run],
        decoded: Sequence[Values],
        extraction: Extraction,
        backend: Backend,
        findings: Findings,
    ) -> Values:
        """The results as (rows, runs, places), from the fields of each run at the places, in the order of its files."""
        orders = list(map(_in_order_of_ranks, runs))
        values = np.hstack([fields[order] for fields, order in zip(decoded, orders, strict=True)])

        def steps() -> Any:
            in_files = (np.concatenate([table.steps for table in run]) for run in runs)
            return np.column_stack([each[order] for each, order in zip(in_files, orders, strict=True)])

        decoder = _StackDecoder(self._group, extraction, backend, self._rows, values, cache(steps))
        out = np.empty((len(self.labels), len(runs), extraction.size), np.float32)
        reader = CellReader(self._group, decoder.extraction, backend, decoder=decoder)
        results = reader.read(self._cells, out.reshape(len(out), decoder.extraction.size), packed=_NoBytes([]))
        for cell, result in zip(self._cells, results, strict=True):
            result.tell(findings, self._group, cell.key)
        return out


class _StackDecoder(FieldDecoder):
    """Answers for a field of one run with the values that all runs of the stack have for it, side by side."""

    def __init__(
        self,
        group: Group,
        extraction: Extraction,
        backend: Backend,
        rows: dict[int, int],  # by the identity of a field
        values: Values,  # of each row
        steps: Callable[[], Any],  # gives those of the packings, for each row and run
    ) -> None:
        self._places_a_run = extraction.size
        places = np.arange(values.shape[1]) % extraction.size
        super().__init__(group, Extraction(extraction.geometry, places, places=places), backend)
        self._values = values
        self._rows = rows
        self._steps = steps

    def decode(self, fields: Sequence[Field], packed: FieldBytes, out: Values) -> dict[int, Failure]:
        out[:] = self._values[[self._rows[id(field)] for field in fields]]
        return {}

    def step_of(self, field: Field) -> Any:
        return self._steps()[self._rows[id(field)]].repeat(self._places_a_run)


class _NoBytes(FieldBytes):
    """For fields that are decoded already. Having no bytes, they are never given to a back end to reduce or keep."""

    def __getitem__(self, field: Field) -> None:
        return None

    def to_decode(self, field: Field) -> None:
        return None


def _in_order_of_ranks(run: Run) -> NDArray[np.intp]:
    starts = accumulate(map(len, run), initial=0)
    return np.concatenate([start + table.by_rank for table, start in zip(run, starts, strict=False)])


def _field_at(run: Run, row: int) -> Field:
    starts = accumulate(map(len, run), initial=0)
    table, start = next((table, start) for table, start in zip(run, starts, strict=False) if row < start + len(table))
    (field,) = table.take([int(table.by_rank[row - start])])
    return field


def _without_duplicates(cell: Cell) -> Cell:
    return cell._replace(members=tuple(recipe.with_copies(lambda copies: copies[:1]) for recipe in cell.members))
