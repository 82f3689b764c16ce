"""Carries out one task: fetches, decodes, derives and encodes its stacks.

Whichever thread finishes a stack's last piece encodes it, while the values are still in its cache. The task's own
thread only fetches ahead and takes the stacks in order.
"""

from collections.abc import Generator, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, closing, suppress
from itertools import chain
from math import prod
from typing import Any

import numpy as np

from gpudecode.backends.protocol import Packed
from gpudecode.grib.field import Field
from gpudecode.grib.grid import parse_grid
from gpudecode.jobs.record.difference import Part, Task
from gpudecode.jobs.record.records import Receipt
from gpudecode.jobs.report import Meter, Outcome
from gpudecode.jobs.work.evaluate import Evaluator, Loaded
from gpudecode.jobs.work.loading import load
from gpudecode.jobs.work.stacks import Piece, Stack, Stacks
from gpudecode.jobs.work.workshop import Workshop
from gpudecode.parallel import map_ahead
from gpudecode.sinks.layout import Index
from gpudecode.sinks.protocol import Encoder, LostObjectError
from gpudecode.sources.fetch import is_remote
from gpudecode.statistics import Values

_PREFETCH_BYTES, _PREFETCHES = 24 << 20, 2
_TABLE_WRITER_BYTES = 48 << 20  # a batch of rows, and its encoded pages


class TaskRun:
    def __init__(self, task: Task, workshop: Workshop) -> None:
        group = task.target.group
        self.extraction, self.meter = workshop.conversion.extraction_of(group), Meter()
        self._task, self._workshop, self._grid = task, workshop, parse_grid(group.grid)
        self._evaluator = Evaluator(workshop.backend, self._grid, self.extraction, self.meter)
        self._stacks = Stacks(task, self.extraction)
        self._pieces = list(self._stacks.cut(workshop.backend.batch_points // self._grid.points))
        self._remote = any(is_remote(piece.fields[0]) for piece in self._pieces if piece.fields)
        self._ahead, self._memory = self._demand()

    def reserved(self) -> AbstractContextManager[None]:
        """Holds the task's share of the memory, from its first fetch until its objects are stored."""
        return self._workshop.reserve(self._memory)

    def encoded_stacks(self, encoder: Encoder, *, reuse: bool = True) -> Generator[tuple[Index, Any], None, None]:
        """Each stack as it was encoded. With `reuse`, it is valid only until the next is asked for."""
        with ThreadPoolExecutor(_PREFETCHES, "gpudecode-prefetch") as prefetcher:
            pieces: Iterator[Piece] = iter(self._pieces)
            if self._remote:
                pieces = chain.from_iterable(map_ahead(prefetcher, self._prefetch, self._batches(), _PREFETCHES))
            with closing(self._workshop.map(lambda piece: self._compute(piece, encoder), pieces, self._ahead)) as done:
                for stack, encoded in filter(None, done):
                    yield stack.index, encoded
                    if reuse and stack.values is not None:
                        self._workshop.give_back(stack.values)
                    stack.values = None

    def outcome(self, objects: dict[str, int]) -> Outcome:
        self.meter.count(tasks_done=1, objects_written=len(objects), bytes_written=sum(objects.values()))
        part = Part(self._stacks.marks, objects, self._task.revision)
        receipt = Receipt(self._task.key, part, list(dict.fromkeys(self._stacks.failures)))
        masked = self._stacks.masked_sites & ~self.extraction.outside
        names = list(self.extraction.geometry.axes[0].values[masked]) if masked.size else []
        return Outcome(receipt, self._workshop.backend.name, dict(self.meter.counts), self.meter.seconds, names)

    def _demand(self) -> tuple[int, int]:
        """How many pieces to have under way, and the memory that the task then needs."""
        workshop, pieces, is_table = self._workshop, self._pieces, self._workshop.conversion.sink.is_table
        packed = [piece.packed_bytes for piece in pieces] or [0]
        fields = max((len(piece.fields) for piece in pieces), default=0)
        # A core's scratch holds a batch, or the statistics. Members are held only where the back end cannot reduce.
        scratch = max(workshop.backend.batch_points, self._grid.points * min(fields, self._stacks.shape[0]))
        fused = self._evaluator.leaves_statistics_to_backend(item.packing for piece in pieces for item in piece.fields)
        members = 0 if fused else fields * self.extraction.size
        a_core = max(packed) + 4 * (scratch + members) + self._grid.points * workshop.backend.working_bytes_a_point

        values, stacks = 4 * prod(self._stacks.shape), len({piece.stack for piece in pieces})
        copies = 1 + (not is_table) + bool(self._task.stored.objects)  # as decoded, as encoded, as stored
        a_stack = copies * values
        fixed = sum(self._task.stored.objects.values()) + is_table * min(16 * values, _TABLE_WRITER_BYTES)
        fixed += workshop.uploads * values * stacks
        fixed += self._remote * min(sum(packed), (_PREFETCHES + 1) * max(_PREFETCH_BYTES, *packed))
        pieces_a_stack = min((piece.stack.pieces_left for piece in pieces), default=1)

        def memory(ahead: int) -> int:
            open_stacks = min(-(-ahead // pieces_a_stack) + 1, stacks)
            return fixed + min(ahead, workshop.resources.threads) * a_core + open_stacks * a_stack

        # Several tasks run at once, so one need not look ahead of the cores. A large table is written by one core.
        is_serial = is_table and self.extraction.points is None and fields == 1
        wanted = min(2 if is_serial else workshop.resources.threads, len(pieces))
        ahead = next((n for n in range(wanted, 1, -1) if memory(n) <= workshop.resources.task_memory), 1)
        return ahead, memory(ahead)

    def _batches(self) -> Iterator[list[Piece]]:
        batch, size = list[Piece](), 0
        for piece in self._pieces:
            batch.append(piece)
            size += piece.packed_bytes
            if size >= _PREFETCH_BYTES:
                yield batch
                batch, size = [], 0
        yield batch

    def _prefetch(self, pieces: list[Piece]) -> list[Piece]:
        loaded = self._load([item for piece in pieces for item in piece.fields])
        return [piece._replace(loaded=loaded) for piece in pieces]

    def _load(self, fields: list[Field]) -> Loaded:
        with self.meter.timing("fetch"):
            loaded = dict(zip(map(id, fields), load(fields), strict=True))
        self.meter.count(bytes_read=sum(len(item.data) for item in loaded.values() if isinstance(item, Packed)))
        return loaded

    def _compute(self, piece: Piece, encoder: Encoder) -> tuple[Stack, Any] | None:
        """The piece's stack, encoded, if no other piece of it is left."""
        stack = piece.stack
        if not stack.works and not stack.blanked:
            with suppress(LostObjectError):  # which `_complete` then meets too
                if (carried := encoder.carry(stack.index)) is not None:
                    return stack, carried
        with stack.lock:
            if stack.values is None:
                stack.values = self._workshop.take_buffer(self._stacks.shape)
        loaded = self._load(piece.fields) if piece.loaded is None else piece.loaded
        with self.meter.timing("decode"):
            results = self._evaluator.evaluate(list(map(self._stacks.order, piece.works)), loaded, _rows(stack.values))
        self._workshop.progress(piece.packed_bytes + len(piece.fields) * self._grid.points)
        with stack.lock:
            stack.results += zip(piece.works, results, strict=True)
            stack.pieces_left -= 1
            if stack.pieces_left:
                return None
        with self.meter.timing("encode"):
            return stack, self._complete(stack, stack.values, encoder)

    def _complete(self, stack: Stack, values: Values, encoder: Encoder) -> Any:
        """Fill the rows that have no new values, from the stored object or with NaN, and encode the stack."""
        filled = self._stacks.take_results(stack, _rows(values))
        self.meter.count(fields_written=int(filled.sum()))
        if stack.kept:
            stored = self._workshop.take_buffer(values.shape)
            try:
                encoder.previous(stack.index, stored)
                filled[self._stacks.keep(stack, _rows(values), _rows(stored))] = True
            except LostObjectError as error:
                self._stacks.lose(stack, str(error))
            self._workshop.give_back(stored)
        _rows(values)[~filled] = np.nan
        return encoder.encode(stack.index, values, np.logical_or.reduce(filled.reshape(values.shape[:2])))


def _rows(values: Values) -> Values:
    return values.reshape(-1, values.shape[-1])
