"""The quick way through a view that takes few values of each field, as at sites: by stacks of runs, not by tasks.

| For                   | Python                                                          |
|-----------------------|-----------------------------------------------------------------|
| each field            | does nothing                                                    |
| each table            | makes one call of the C kernels, which read the file themselves |
| each kind of run      | builds the fields and cells of one such run                     |
| each batch of blocks  | follows the recipes of those cells once                         |

This way reports no failure. A block that is not quite ordinary, or in which anything fails, is left to its tasks.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpudecode.archive.new_fields import as_delivery
from gpudecode.backends.cpu import CpuBackend
from gpudecode.execute.gathering import chunks_at_once
from gpudecode.execute.runtime import Runtime
from gpudecode.layout.advice.gaps import Lack
from gpudecode.layout.cells import cells_of
from gpudecode.ledger.block import Block
from gpudecode.model.layout import VALUE_BYTES, Group, seconds
from gpudecode.products.findings import Findings
from gpudecode.report import Observer
from gpudecode.sources.table import FieldTable
from gpudecode.statistics import Values
from gpudecode.storage.urls import local_path
from gpudecode.values.fields import FieldDecoder
from gpudecode.values.stacks import StackReader
from gpudecode.view.cells import FoundBlock

_MOST_BYTES = 32 << 20  # of the values of one batch of blocks
_MOST_FIELDS = 100_000  # in one batch of blocks
_BYTES_A_JOB = 8 << 20  # of packed data, that a thread decodes at a time
_KINDS_KEPT = 4  # from one batch to the next; a model's runs may take turns in their length


class BlockValues(NamedTuple):
    """All results of one block, with a row for each field that it writes."""

    group: Group
    labels: NDArray[np.int64]  # of each row: the number of its array in the group, and its slot
    values: Values
    counts: dict[str, int]  # as in Report
    is_joined: bool = False  # the values are of a timeline, so a missing one need not be missing in the files


_Result = tuple[FoundBlock, BlockValues | None]


@dataclass(eq=False)
class _Run:
    """One run of a block, on its way from its tables to its results."""

    init_time: int
    tables: list[FieldTable]
    kind: Hashable  # the signatures of its tables. Runs of one kind have the same cells, and make a stack
    decoded: Values = field(init=False)  # each field at the places
    results: Values | None = None
    is_sound: bool = True


class _Piece(NamedTuple):
    """Some rows of a table, and where their values go."""

    run: _Run
    table: FieldTable
    rows: slice
    out: Values


class Stacker:
    """Reads the blocks of one group."""

    def __init__(self, group: Group, runtime: Runtime, observer: Observer) -> None:
        self._group = group
        self._runtime = runtime
        self._observer = observer
        self._extraction = runtime.conversion.extraction_of(group)
        self._decoder = FieldDecoder(group, self._extraction, runtime.backend)
        self._readers: dict[Hashable, StackReader] = {}  # by kind
        self._examples: dict[Hashable, int] = {}  # a run of each kind that the last block has
        self._lack = Lack({}, [])  # of those runs

        most_values = min(_MOST_BYTES, runtime.resources.task_memory // 16) // VALUE_BYTES
        # An option that adds arrays, such as --ensemble, may give more results than there are fields.
        delivered = sum(not series.is_added for series in group.series.values())
        results_a_field = max(len(group.arrays) / max(delivered, 1), 1)
        self._most_fields = min(int(most_values / results_a_field) // self._extraction.size, _MOST_FIELDS)
        if chunks_at_once(group, self._extraction, runtime) == 0:
            self._most_fields = 0

    def read(self, blocks: Iterable[FoundBlock]) -> Iterator[_Result]:
        """Each block in its order, with its values, or with None if it is left to its tasks."""
        batch: list[tuple[FoundBlock, list[_Run]]] = []
        fields = 0
        for block in blocks:
            runs = self._runs_of(block)
            own_fields = sum(len(table) for run in runs for table in run.tables)
            if fields + own_fields > self._most_fields or not runs:
                yield from self._read_batch(batch)
                batch, fields = [], 0
            if runs and own_fields <= self._most_fields:
                batch.append((block, runs))
                fields += own_fields
            else:
                yield block, None
        yield from self._read_batch(batch)

    def _runs_of(self, block: FoundBlock) -> list[_Run]:
        """The runs of a block; none if the kernels cannot decode all of it from its files."""
        backend = self._runtime.backend
        if self._group.is_pooled:
            return []
        if self._extraction.is_whole_grid or self._runtime.gpus.is_demanded or not isinstance(backend, CpuBackend):
            return []
        by_run: dict[int, list[FieldTable]] = defaultdict(list)
        for table in block.deliveries:
            if not isinstance(table, FieldTable) or local_path(table.source.access.url) is None:
                return []
            if not backend.templates.issuperset(table.records["template"].tolist()):
                return []
            by_run[seconds(table.init_time)].append(table)
        return [
            _Run(init_time, tables, tuple(table.signature for table in tables)) for init_time, tables in by_run.items()
        ]

    def _read_batch(self, batch: list[tuple[FoundBlock, list[_Run]]]) -> Iterator[_Result]:
        stacks: dict[Hashable, list[_Run]] = defaultdict(list)
        first_blocks: dict[Hashable, FoundBlock] = {}
        for block, runs in batch:
            for run in runs:
                stacks[run.kind].append(run)
                first_blocks.setdefault(run.kind, block)

        def make_readers() -> None:
            for kind in list(self._readers)[:-_KINDS_KEPT]:
                if kind not in stacks:
                    del self._readers[kind]
            for kind, (run, *_) in stacks.items():
                if kind not in self._readers:
                    cells = list(cells_of(_block_of(first_blocks[kind], [run])))
                    self._readers[kind] = StackReader(self._group, run.tables, cells)

        # Python makes the readers while the other threads decode.
        jobs = [make_readers, *self._decoding_jobs(run for _, runs in batch for run in runs)]
        for _ in self._runtime.map(lambda job: job(), jobs, len(jobs)):
            pass
        for kind, runs in stacks.items():
            self._compute(self._readers[kind], runs)

        for block, runs in batch:
            if all(run.is_sound for run in runs):
                self._tell_what_is_lacking(block, runs)
                yield block, self._values_of(block, runs)
            else:
                yield block, None

    def _decoding_jobs(self, runs: Iterable[_Run]) -> Iterator[Callable[[], None]]:
        pieces: list[_Piece] = []
        size = 0
        for run in runs:
            run.decoded = np.empty((sum(map(len, run.tables)), self._extraction.size), np.float32)
            out = run.decoded
            for table in run.tables:
                field_bytes = max(table.data_bytes // len(table), 1)
                at_once = max(_BYTES_A_JOB // field_bytes, 1)
                for start in range(0, len(table), at_once):
                    rows = slice(start, min(start + at_once, len(table)))
                    pieces.append(_Piece(run, table, rows, out[rows]))
                    size += field_bytes * (rows.stop - rows.start)
                    if size >= _BYTES_A_JOB // 2:
                        yield partial(self._decode, pieces)
                        pieces, size = [], 0
                out = out[len(table) :]
        yield partial(self._decode, pieces)

    def _decode(self, pieces: list[_Piece]) -> None:
        with self._observer.timing("decode"):
            for run, table, rows, out in pieces:
                if not self._decoder.decode_table(table, rows, out):
                    run.is_sound = False

    def _compute(self, reader: StackReader, runs: list[_Run]) -> None:
        for run in runs:
            run.is_sound = run.is_sound and reader.duplicates_agree(run.tables)
        sound = [run for run in runs if run.is_sound]
        if sound:
            with self._observer.timing("decode"):
                tables, decoded = [run.tables for run in sound], [run.decoded for run in sound]
                findings = Findings()
                results = reader.read(tables, decoded, self._extraction, self._runtime.backend, findings)
            self._observer.note_values(findings)
            for number, run in enumerate(sound):
                run.results = results[:, number]
                del run.decoded

    def _values_of(self, block: FoundBlock, runs: list[_Run]) -> BlockValues:
        """Join the results of a block's runs."""
        readers = [self._readers[run.kind] for run in runs]
        indices = self._group.runs_of(block.number)
        run_of_row = np.repeat([indices[run.init_time] for run in runs], [len(reader.labels) for reader in readers])
        labels = np.insert(np.concatenate([reader.labels for reader in readers]), 1, run_of_row, axis=1)
        counts = {
            "fields_decoded": sum(reader.fields_decoded for reader in readers),
            "fields_written": len(labels),
            "bytes_read": sum(table.data_bytes for run in runs for table in run.tables),
        }
        return BlockValues(self._group, labels, np.concatenate([run.results for run in runs]), counts)

    def _tell_what_is_lacking(self, block: FoundBlock, runs: list[_Run]) -> None:
        """Look at one run of each kind that the block has, and say the same of the other runs of that kind."""
        examples = {run.kind: run for run in reversed(runs)}
        if self._examples.keys() != examples.keys():
            self._examples = {kind: run.init_time for kind, run in examples.items()}
            self._lack = Lack.of(_block_of(block, examples.values()), self._runtime.conversion)
        absent_members, gaps = self._lack.restated({run.init_time: self._examples[run.kind] for run in runs})
        self._observer.note_absent(self._group.name, absent_members)
        self._observer.note_gaps(gaps)


def _block_of(found: FoundBlock, runs: Iterable[_Run]) -> Block:
    """A block with only some of its runs, whose fields this builds."""
    return Block(found.group, found.number, [as_delivery(table) for run in runs for table in run.tables])
