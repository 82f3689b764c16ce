"""The stacks of one task: which row each cell has, how the works are cut up, and what is kept of the stored."""

import threading
from collections.abc import Iterator
from dataclasses import dataclass, field
from math import prod
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpudecode.errors import Failure
from gpudecode.grib.field import Field
from gpudecode.jobs.record.cells import arrays_by_source, parse_key
from gpudecode.jobs.record.difference import IN_DOUBT, LOST, Task, Work
from gpudecode.jobs.work.evaluate import Loaded, Order, Result, conflict
from gpudecode.products.extraction import Extraction
from gpudecode.sinks.layout import Index, divide, position
from gpudecode.statistics import Values


@dataclass(eq=False)
class Stack:
    index: Index
    works: list[Work] = field(default_factory=list)
    kept: list[str] = field(default_factory=list)  # the stored cells that get no new values
    blanked: bool = False  # whether a stored cell is withdrawn
    results: list[tuple[Work, Result]] = field(default_factory=list)
    pieces_left: int = 0
    values: Values | None = None
    lock: threading.Lock = field(default_factory=threading.Lock)


class Piece(NamedTuple):
    """As much of a stack as one core takes at a time."""

    stack: Stack
    works: list[Work]
    fields: list[Field]
    loaded: Loaded | None = None  # their bytes, where they were fetched ahead

    @property
    def packed_bytes(self) -> int:
        return sum(item.data.length for item in self.fields)


class Stacks:
    """Also gathers what the task will report: the mark of each cell, failures, and sites without a value."""

    def __init__(self, task: Task, extraction: Extraction) -> None:
        self._task = task
        self.shape = (len(task.target.arrays), prod(task.target.stack_shape), extraction.size)
        first_rows = {array.name: n * self.shape[1] for n, array in enumerate(task.target.arrays)}
        self._columns = {
            source: ([first_rows[a.name] for a in arrays], [a.statistic for a in arrays if a.statistic])
            for source, arrays in arrays_by_source(task.target.group).items()
            if arrays[0].name in first_rows
        }
        withdrawn = set(task.withdrawn)
        self.marks = {key: mark for key, mark in task.stored.cells.items() if key not in withdrawn}
        self.failures: list[Failure] = []
        self.masked_sites = np.zeros(extraction.outside.size, bool)
        self._lock = threading.Lock()

    def order(self, work: Work) -> Order:
        series, reduced, slot, _ = work.cell
        return Order(work.cell, self._rows(series, reduced, slot), self._columns[series, reduced][1])

    def cut(self, fields_a_piece: int) -> Iterator[Piece]:
        """Every stack that the object will have, in order. One without works is a single, empty piece."""
        task, stacks = self._task, dict[Index, Stack]()

        def stack_at(slot: Index) -> Stack:
            index = divide(slot, task.target.stack_shape)
            return stacks.get(index) or stacks.setdefault(index, Stack(index))

        for work in task.works:
            stack_at(work.cell.slot).works.append(work)
        for key in self.marks.keys() - {work.cell.key for work in task.works}:
            stack_at(parse_key(key)[2]).kept.append(key)
        for key in task.withdrawn:
            stack_at(parse_key(key)[2]).blanked = True

        for _, stack in sorted(stacks.items()):
            pieces = [Piece(stack, [], [])]
            for work in sorted(stack.works, key=lambda work: self._rows(*work.cell[:3])):
                fields = [copy for copies in work.cell.inputs for copy in copies]
                if pieces[-1].works and len(pieces[-1].fields) + len(fields) > fields_a_piece:
                    pieces.append(Piece(stack, [], []))
                pieces[-1].works.append(work)
                pieces[-1].fields.extend(fields)
            stack.pieces_left = len(pieces)
            yield from pieces

    def take_results(self, stack: Stack, rows: Values) -> NDArray[np.bool_]:
        """Mark the cells that have new values, and return their rows. Other stored cells join `stack.kept`."""
        fresh = np.zeros(len(rows), bool)
        for work, (has_values, failures) in stack.results:
            self.failures.extend(failures)
            if has_values and not work.stored_from:
                fresh[self._rows(*work.cell[:3])] = True
                self.marks[work.cell.key] = IN_DOUBT if failures else work.mark
            elif work.cell.key in self.marks and self._task.stored.objects:
                stack.kept.append(work.cell.key)
        if self.masked_sites.size:
            with self._lock:
                self.masked_sites |= np.isnan(rows[fresh]).any(axis=0)
        return fresh

    def keep(self, stack: Stack, rows: Values, stored: Values) -> list[int]:
        """Hold further copies against the stored values, then put those in their rows, which are returned."""
        for work, (has_values, failures) in stack.results:
            if work.stored_from and has_values and not failures:
                own = self._rows(*work.cell[:3])
                if np.array_equal(rows[own], stored[own], equal_nan=True):
                    self.marks[work.cell.key] = work.mark
                else:
                    self.failures.append(conflict(work.cell.inputs[0][-1], work.stored_from))
        kept = [row for key in stack.kept for row in self._rows(*parse_key(key))]
        for row in kept:
            rows[row] = stored[row]
        return kept

    def lose(self, stack: Stack, key: str) -> None:
        """The object that the kept cells were in cannot be read."""
        if known := [cell for cell in stack.kept if self.marks[cell] not in (IN_DOUBT, LOST)]:
            self.marks.update(dict.fromkeys(known, LOST))
            self.failures.append(Failure(key, None, "the stored object is missing or damaged; run again to repair it"))

    def _rows(self, series: str, reduced: bool, slot: Index) -> list[int]:
        offset = position(slot, self._task.target.stack_shape)
        return [first + offset for first in self._columns[series, reduced][0]]
