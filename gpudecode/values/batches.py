"""Reads any number of cells on several threads, with a bounded number of packed bytes in memory."""

import threading
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from gpudecode.arithmetic import ceil_div
from gpudecode.errors import Failure
from gpudecode.model.cell import Cell
from gpudecode.model.layout import Group
from gpudecode.parallel import share_out
from gpudecode.products.findings import Findings
from gpudecode.statistics import Values
from gpudecode.values.loading import FieldBytes
from gpudecode.values.reader import CellReader

_POINTS_AT_ONCE = 1 << 24  # whose packed bytes a thread holds
_POINTS_FOR_THREADS = 1 << 15  # of a grid. For smaller fields Python is most of the work, and threads fight for the GIL

Found = Sequence[tuple[int, Cell]]  # for one array: a row of the result, and the cell that fills it


@dataclass
class Reading:
    """What the reading of some cells has shown."""

    failures: list[Failure] = field(default_factory=list)
    findings: Findings = field(default_factory=Findings)
    counts: Counter[str] = field(default_factory=Counter)  # as in Report
    has_values: bool = False


def read_in_batches(
    reader: CellReader, group: Group, found: Found, out: Values, threads: int, reading: Reading
) -> None:
    """Fill all rows of `out`. One is NaN if it has no cell, or if its cell fails."""
    is_empty = np.ones(len(out), bool)
    lock = threading.Lock()

    def read(batch: Found) -> None:
        cells = [cell for _, cell in batch]
        fields = [each for cell in cells for each in cell.fields]
        packed = FieldBytes(fields)
        results = reader.read(cells, out, [[row] for row, _ in batch], packed)
        with lock:
            reading.counts.update(fields_decoded=len(fields), bytes_read=packed.size)
            is_empty[[row for (row, _), result in zip(batch, results, strict=True) if result.has_values]] = False
            for cell, result in zip(cells, results, strict=True):
                reading.failures += result.failures
                result.tell(reading.findings, group, cell.key)

    threads = threads if group.parsed_grid.points >= _POINTS_FOR_THREADS else 1
    share_out(read, _batches(found, group, threads), threads)
    out[is_empty] = np.nan
    reading.has_values |= not is_empty.all()


def _batches(found: Found, group: Group, threads: int) -> Iterator[Found]:
    """As many cells at a time as give every thread some, and bound the packed bytes."""
    if found:
        points = len(found[0][1].inputs) * group.parsed_grid.points
        at_once = max(min(_POINTS_AT_ONCE // points, ceil_div(len(found), threads)), 1)
        yield from (found[start : start + at_once] for start in range(0, len(found), at_once))
