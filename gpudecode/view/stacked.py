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
from gpudecode.execute.runtime import Runtime
from gpudecode.layout.advice.gaps import gaps_of
from gpudecode.layout.cells import cells_of
from gpudecode.ledger.block import Block
from gpudecode.model.layout import VALUE_BYTES, Group, from_seconds, seconds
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


class _Kind:
    """What the runs of one stack have in common. It is worked out from the first."""

    def __init__(self, found: FoundBlock, run: "_Run", runtime: Runtime) -> None:
        block = Block(found.group, found.number, list(map(as_delivery, run.tables)))
        self.reader = StackReader(found.group, run.tables, list(cells_of(block)))
        self.absent_members = block.absent_members().get(run.label)
        self._gaps = gaps_of(block, runtime.conversion)
        self._label = run.label

    def gaps_of(self, run: "_Run") -> list[str]:
        return [gap.replace(self._label, run.label) for gap in self._gaps]


@dataclass(eq=False)
class _Run:
    """One run of a block, on its way from its tables to its results."""

    init_time: int
    tables: list[FieldTable] = field(default_factory=list)
    decoded: Values = field(init=False)  # each field at the places
    results: Values | None = None
    is_sound: bool = True

    @property
    def label(self) -> str:
        return from_seconds(self.init_time).isoformat(timespec="minutes")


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
        self._decoder = FieldDecoder(group.parsed_grid, self._extraction, runtime.backend)
        self._kinds: dict[Hashable, _Kind] = {}
        self._windows_vary = any(series.other_windows for series in group.series.values())

        most_values = min(_MOST_BYTES, runtime.resources.task_memory // 16) // VALUE_BYTES
        # An option that adds arrays, such as --ensemble, may give more results than there are fields.
        delivered = sum(not series.is_added for series in group.series.values())
        results_a_field = max(len(group.arrays) / max(delivered, 1), 1)
        self._most_fields = min(int(most_values / results_a_field) // self._extraction.size, _MOST_FIELDS)

    def read(self, blocks: Iterable[FoundBlock]) -> Iterator[tuple[FoundBlock, BlockValues | None]]:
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
        if self._extraction.is_whole_grid or self._runtime.gpus.is_demanded or not isinstance(backend, CpuBackend):
            return []
        runs: dict[int, _Run] = {}
        for table in block.deliveries:
            if not isinstance(table, FieldTable) or local_path(table.source.access.url) is None:
                return []
            if not backend.templates.issuperset(table.records["template"].tolist()):
                return []
            init_time = seconds(table.init_time)
            runs.setdefault(init_time, _Run(init_time)).tables.append(table)
        return list(runs.values())

    def _kind_key(self, run: _Run) -> Hashable:
        return *(table.signature for table in run.tables), self._windows_vary and run.init_time

    def _read_batch(
        self, batch: list[tuple[FoundBlock, list[_Run]]]
    ) -> Iterator[tuple[FoundBlock, BlockValues | None]]:
        stacks: dict[Hashable, list[_Run]] = defaultdict(list)
        first_blocks: dict[Hashable, FoundBlock] = {}
        for block, runs in batch:
            for run in runs:
                key = self._kind_key(run)
                stacks[key].append(run)
                first_blocks.setdefault(key, block)

        def learn_kinds() -> None:
            kept = {key: self._kinds[key] for key in list(self._kinds)[-_KINDS_KEPT:] if key not in stacks}
            self._kinds = kept | {
                key: self._kinds.get(key) or _Kind(first_blocks[key], runs[0], self._runtime)
                for key, runs in stacks.items()
            }

        # Python learns the kinds while the other threads decode.
        jobs = [learn_kinds, *self._decoding_jobs(run for _, runs in batch for run in runs)]
        for _ in self._runtime.map(lambda job: job(), jobs, len(jobs)):
            pass
        for key, runs in stacks.items():
            self._compute(self._kinds[key].reader, runs)
        for block, runs in batch:
            yield block, self._values_of(block, runs) if all(run.is_sound for run in runs) else None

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
                results = reader.read(tables, decoded, self._extraction, self._runtime.backend)
            for number, run in enumerate(sound):
                run.results = results[:, number]
                del run.decoded

    def _values_of(self, block: FoundBlock, runs: list[_Run]) -> BlockValues:
        """Join the results of a block's runs, and tell the observer what the runs lack."""
        kinds = [self._kinds[self._kind_key(run)] for run in runs]
        pairs = sorted(zip(runs, kinds, strict=True), key=lambda pair: pair[0].init_time)
        absent = {run.label: kind.absent_members for run, kind in pairs if kind.absent_members}
        self._observer.note_absent(self._group.name, absent)
        self._observer.note_gaps(list(dict.fromkeys(gap for run, kind in pairs for gap in kind.gaps_of(run))))

        indices = self._group.runs_of(block.number)
        run_of_row = np.repeat([indices[run.init_time] for run in runs], [len(kind.reader.labels) for kind in kinds])
        labels = np.insert(np.concatenate([kind.reader.labels for kind in kinds]), 1, run_of_row, axis=1)
        counts = {
            "fields_decoded": sum(kind.reader.fields_decoded for kind in kinds),
            "fields_written": len(labels),
            "bytes_read": sum(table.data_bytes for run in runs for table in run.tables),
        }
        return BlockValues(self._group, labels, np.concatenate([run.results for run in runs]), counts)
