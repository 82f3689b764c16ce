"""Spells columns as lines of CSV. Both ways give the same text: Arrow is quicker, but takes long to import."""

from collections.abc import Sequence
from itertools import repeat
from typing import IO, Any

import numpy as np

from gpudecode.sinks.rows import Column, Texts

_POSITIONAL = 1e-6, 1e10  # the sizes of the numbers that Arrow spells without an exponent


def write_with_arrow(file: IO[bytes], columns: Sequence[Column | None], rows: int) -> None:
    import pyarrow as pa
    import pyarrow.csv

    from gpudecode.sinks.batches import as_array

    def converted(column: Column | None) -> pa.Array:
        if not isinstance(column, np.ndarray):
            return as_array(column, rows, pa.string())
        numbers = column.view(np.int64) if column.dtype.kind == "M" else column
        numbers = numbers.astype(np.int32) if column.dtype == "datetime64[D]" else numbers
        return as_array(numbers, rows, pa.from_numpy_dtype(column.dtype))

    batch = pa.RecordBatch.from_arrays(list(map(converted, columns)), [""] * len(columns))
    pyarrow.csv.write_csv(batch, file, pyarrow.csv.WriteOptions(include_header=False, eol="\r\n"))


def write_with_python(file: IO[bytes], columns: Sequence[Column | None], rows: int) -> None:
    cells = [repeat("", rows) if column is None else _cells(column) for column in columns]
    file.write("\r\n".join([*map(",".join, zip(*cells, strict=True)), ""]).encode())


def quoted(text: str) -> str:
    return '"' + text.replace('"', '""') + '"'


def _cells(column: Column) -> list[str]:
    if isinstance(column, Texts):
        spelled = list(map(quoted, column.distinct))
        indices: Any = column.indices
    else:
        bits, indices = np.unique(column.view(f"u{column.itemsize}"), return_inverse=True)  # which keeps -0 from 0
        spell = _number if column.dtype.kind == "f" else _time_or_integer
        spelled = list(map(spell, bits.view(column.dtype)))
    cells: list[str] = np.array(spelled, object)[indices].tolist()
    return cells


def _number(value: np.floating) -> str:
    """The fewest digits that give the same value back."""
    least, limit = _POSITIONAL
    if least <= abs(value) < limit or value == 0:
        return np.format_float_positional(value, trim="-")
    if np.isnan(value) and value.dtype == np.float32:
        return ""
    return np.format_float_scientific(value, trim="-", exp_digits=1)


def _time_or_integer(value: Any) -> str:
    return str(value).replace("T", " ")
