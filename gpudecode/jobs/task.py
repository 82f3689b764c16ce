"""Carries out one task: fetch, decode, derive and encode its stacks, then replace its objects.

A stack's works are cut into pieces for the cores. Whichever thread finishes a stack's last piece encodes it,
while the values are still in its cache. The task's own thread only fetches ahead and appends in order.
"""

import threading
from collections.abc import Generator, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass, field
from math import prod
from typing import Any, NamedTuple

import numpy as np

from gpudecode.backends.protocol import Packed
from gpudecode.errors import Failure
from gpudecode.grib.field import Field
from gpudecode.grib.grid import parse_grid
from gpudecode.jobs.cells import arrays_by_source, parse_key
from gpudecode.jobs.decode import load
from gpudecode.jobs.difference import IN_DOUBT, LOST, Part, Task, Work
from gpudecode.jobs.evaluate import Evaluator, Loaded, Order, Result, conflict
from gpudecode.jobs.layout import extraction_of
from gpudecode.jobs.records import Receipt
from gpudecode.jobs.report import Meter, Outcome
from gpudecode.jobs.workshop import Workshop
from gpudecode.parallel import map_ahead
from gpudecode.products.extraction import Values
from gpudecode.sinks.layout import Index, divide, position
from gpudecode.sinks.protocol import Encoder, LostObjectError
from gpudecode.sources.fetch import is_remote

_MAX_PIECE_POINTS = 1 << 24
_PREFETCH_BYTES = 24 << 20
# The temporaries of decoding, in bytes a point.
_WORKING_SET = {"numpy": 56, "cpu": 6, "cuda": 10}


@dataclass(eq=False)
class _Stack:
    index: Index
    works: list[Work] = field(default_factory=list)
    kept: list[str] = field(default_factory=list)  # stored cells that no work touches
    blanked: bool = False
    results: list[tuple[Work, Result]] = field(default_factory=list)
    pieces_left: int = 0
    values: Values | None = None
    lock: threading.Lock = field(default_factory=threading.Lock)


class _Piece(NamedTuple):
    stack: _Stack
    works: list[Work]
    fields: list[Field]
    loaded: Loaded | None = None


class TaskRun:
    def __init__(self, task: Task, workshop: Workshop) -> None:
        self.task, self.workshop, self.meter = task, workshop, Meter()
        group = task.target.group
        self.extraction, self._grid = extraction_of(group, workshop.conversion), parse_grid(group.grid)
        self._evaluator = Evaluator(workshop.backend, self._grid, self.extraction, self.meter)
        self._shape = (len(task.target.arrays), prod(task.target.stack_shape), self.extraction.size)
        numbers = {array.name: n for n, array in enumerate(task.target.arrays)}
        # For a kind of cell: the first row of each of its arrays, and their statistics.
        self._columns = {
            source: ([numbers[a.name] * self._shape[1] for a in arrays], [a.statistic for a in arrays if a.statistic])
            for source, arrays in arrays_by_source(group).items()
            if arrays[0].name in numbers
        }
        withdrawn = set(task.withdrawn)
        self._marks = {key: mark for key, mark in task.stored.cells.items() if key not in withdrawn}
        self._pieces = list(self._cut())
        self._remote = any(is_remote(piece.fields[0]) for piece in self._pieces if piece.fields)
        self._failures: list[Failure] = []
        self._masked = np.zeros(self.extraction.outside.size, bool)

    def encoded_stacks(self, writer: Encoder, *, reuse: bool = True) -> Generator[tuple[Index, Any], None, None]:
        """Each stack as the writer encoded it. With `reuse`, it is valid only until the next is asked for."""
        ahead, memory = self._demand()
        with self.workshop.reserve(memory), ThreadPoolExecutor(2, "gpudecode-prefetch") as prefetcher:
            pieces: Iterator[_Piece] = iter(self._pieces)
            if self._remote:
                pieces = (
                    piece for batch in map_ahead(prefetcher, self._prefetch, self._batches(), 2) for piece in batch
                )
            results = self.workshop.map(lambda piece: self._compute(piece, writer), pieces, ahead)
            with closing(results):  # type: ignore[type-var]
                for stack, encoded in filter(None, results):
                    yield stack.index, encoded
                    if reuse and stack.values is not None:
                        self.workshop.give_back(stack.values)
                    stack.values = None

    def outcome(self, objects: dict[str, int]) -> Outcome:
        self.meter.count(tasks_done=1, objects_written=len(objects), bytes_written=sum(objects.values()))
        part = Part(self._marks, objects, self.task.revision)
        receipt = Receipt(self.task.key, part, list(dict.fromkeys(self._failures)))
        masked = self._masked & ~self.extraction.outside
        names = list(self.extraction.geometry.axes[0].values[masked]) if masked.size else []
        return Outcome(receipt, self.workshop.backend.name, dict(self.meter.counts), self.meter.seconds, names)

    def _rows(self, series: str, reduced: bool, slot: Index) -> list[int]:
        offset = position(slot, self.task.target.stack_shape)
        return [first + offset for first in self._columns[series, reduced][0]]

    def _cut(self) -> Iterator[_Piece]:
        shape, stacks = self.task.target.stack_shape, dict[Index, _Stack]()

        def stack_at(slot: Index) -> _Stack:
            index = divide(slot, shape)
            return stacks.get(index) or stacks.setdefault(index, _Stack(index))

        for work in self.task.works:
            stack_at(work.cell.slot).works.append(work)
        for key in self._marks.keys() - {work.cell.key for work in self.task.works}:
            stack_at(parse_key(key)[2]).kept.append(key)
        for key in self.task.withdrawn:
            stack_at(parse_key(key)[2]).blanked = True

        room = min(self.workshop.backend.batch_points, _MAX_PIECE_POINTS) // self._grid.points
        for _, stack in sorted(stacks.items()):
            pieces = [_Piece(stack, [], [])]
            for work in sorted(stack.works, key=lambda work: self._rows(*work.cell[:3])):
                fields = [copy for copies in work.cell.inputs for copy in copies]
                if pieces[-1].works and len(pieces[-1].fields) + len(fields) > room:
                    pieces.append(_Piece(stack, [], []))
                pieces[-1].works.append(work)
                pieces[-1].fields.extend(fields)
            stack.pieces_left = len(pieces)
            yield from pieces

    def _demand(self) -> tuple[int, int]:
        """How many pieces to have under way, and the memory that the task then needs."""
        workshop, stack = self.workshop, 4 * prod(self._shape)
        packed = [sum(item.data.length for item in piece.fields) for piece in self._pieces] or [0]
        fields = max((len(piece.fields) for piece in self._pieces), default=0)
        # A back end that reduces never holds the members; any other holds them all.
        held = min(fields, 4) if workshop.backend.name != "numpy" and not self.extraction.outside.size else 1
        piece = (
            max(packed)
            + self._grid.points * (_WORKING_SET[workshop.backend.name] + 4 * held)
            + 4 * fields * self.extraction.size * (workshop.backend.name == "numpy")
        )
        stack = 0 if workshop.is_too_large(stack) else 2 * stack
        stacks = len({id(piece.stack) for piece in self._pieces})
        fixed = sum(self.task.stored.objects.values()) + workshop.overhead(stack * stacks)
        if self._remote:
            fixed += min(sum(packed), 3 * max(_PREFETCH_BYTES, *packed))
        fewest = min((piece.stack.pieces_left for piece in self._pieces), default=1)

        def memory(ahead: int) -> int:
            return fixed + min(ahead, workshop.resources.threads) * piece + min(-(-ahead // fewest) + 1, stacks) * stack

        ahead = max(min(workshop.resources.threads + 1, len(self._pieces)), 1)
        while ahead > 1 and memory(ahead) > workshop.resources.task_memory:
            ahead -= 1
        return ahead, memory(ahead)

    def _batches(self) -> Iterator[list[_Piece]]:
        batch, size = list[_Piece](), 0
        for piece in self._pieces:
            batch.append(piece)
            size += sum(item.data.length for item in piece.fields)
            if size >= _PREFETCH_BYTES:
                yield batch
                batch, size = [], 0
        yield batch

    def _prefetch(self, pieces: list[_Piece]) -> list[_Piece]:
        loaded = self._load([item for piece in pieces for item in piece.fields])
        return [piece._replace(loaded=loaded) for piece in pieces]

    def _load(self, fields: list[Field]) -> Loaded:
        with self.meter.timing("fetch"):
            loaded = dict(zip(map(id, fields), load(fields), strict=True))
        self.meter.count(bytes_read=sum(len(item.data) for item in loaded.values() if isinstance(item, Packed)))
        return loaded

    def _compute(self, piece: _Piece, writer: Encoder) -> tuple[_Stack, Any] | None:
        stack = piece.stack
        if not stack.works and not stack.blanked:
            try:
                if (carried := writer.carry(stack.index)) is not None:
                    return stack, carried
            except LostObjectError:
                pass  # met again, and dealt with, below
        with stack.lock:
            if stack.values is None:
                stack.values = self.workshop.take_buffer(self._shape)
        rows = stack.values.reshape(-1, self._shape[2])
        loaded = self._load(piece.fields) if piece.loaded is None else piece.loaded
        with self.meter.timing("decode"):
            orders = [Order(cell, self._rows(*cell[:3]), self._columns[cell[:2]][1]) for cell, _, _ in piece.works]
            results = self._evaluator.evaluate(orders, loaded, rows)
        self.workshop.progress(sum(item.data.length + item.grid.points for item in piece.fields))
        with stack.lock:
            stack.results += zip(piece.works, results, strict=True)
            stack.pieces_left -= 1
            if stack.pieces_left:
                return None
        with self.meter.timing("encode"):
            filled = self._complete(stack, rows, writer)
            return stack, writer.encode(stack.index, stack.values, filled)

    def _complete(self, stack: _Stack, rows: Values, writer: Encoder) -> Any:
        """Fill the rows that no work has filled, from the stored object or with NaN, and mark each cell."""
        fresh, kept = np.zeros(len(rows), bool), list(stack.kept)
        checks = []
        for work, (has_values, failures) in stack.results:
            self._failures += failures
            cell = work.cell
            if has_values and not work.stored_from:
                fresh[self._rows(*cell[:3])] = True
                self._marks[cell.key] = IN_DOUBT if failures else work.mark
            elif cell.key in self._marks and self.task.stored.objects:
                kept.append(cell.key)
                checks += [work] * (has_values and not failures)
        self.meter.count(fields_written=int(fresh.sum()))
        if self._masked.size:
            self._masked |= np.isnan(rows[fresh]).any(axis=0)

        if kept and (stored := self._previous(stack, kept, writer)) is not None:
            for work in checks:
                places, last = self._rows(*work.cell[:3]), work.cell.inputs[0][-1]
                if np.array_equal(rows[places], stored[places], equal_nan=True):
                    self._marks[work.cell.key] = work.mark
                elif work.stored_from:
                    self._failures.append(conflict(last, work.stored_from))
            for key in kept:
                for row in self._rows(*parse_key(key)):
                    rows[row], fresh[row] = stored[row], True
            self.workshop.give_back(stored)
        rows[~fresh] = np.nan
        return fresh.reshape(self._shape[:2]).any(axis=0)

    def _previous(self, stack: _Stack, kept: list[str], writer: Encoder) -> Values | None:
        stored = self.workshop.take_buffer(self._shape)
        try:
            writer.previous(stack.index, stored)
        except LostObjectError as error:
            if known := [key for key in kept if self._marks[key] not in (IN_DOUBT, LOST)]:
                self._marks.update(dict.fromkeys(known, LOST))
                self._failures.append(
                    Failure(str(error), None, "the stored object is missing or damaged; run again to repair it")
                )
            return None
        return stored.reshape(-1, self._shape[2])
