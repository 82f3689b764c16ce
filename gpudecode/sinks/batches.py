"""The rows of a table as Arrow record batches, which point into the values of their chunk."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from gpudecode.grib.geometry import Geometry
from gpudecode.model.layout import Slot
from gpudecode.model.task import Shard
from gpudecode.sinks.rows import Band, Column, Texts, bands_of
from gpudecode.statistics import Values


class Rows(NamedTuple):
    """A band, as a batch."""

    batch: pa.RecordBatch
    band: Band


class RowEncoder:
    """Turns chunks into batches, as `Encoder` describes it."""

    def __init__(self, schema: pa.Schema, shard: Shard, geometry: Geometry) -> None:
        self.schema = schema
        self.shard = shard
        self._geometry = geometry

    def stored_encoding(self, position: Slot) -> None:
        return None

    def encode(self, position: Slot, values: Values, filled: NDArray[np.bool_]) -> Iterator[Rows]:
        for band in bands_of(self.shard, self._geometry, position, values, filled):
            arrays = [as_array(band.columns.get(column.name), band.size, column.type) for column in self.schema]
            yield Rows(pa.RecordBatch.from_arrays(arrays, schema=self.schema), band)


def as_array(column: Column | None, size: int, kind: pa.DataType) -> pa.Array:
    """A column as Arrow has it; all null for None. `pa.array` would import pandas, which outweighs a small job."""
    if column is None:
        return pa.nulls(size, kind)
    if isinstance(column, Texts):
        return _as_strings(column)
    validity = None
    if column.dtype == np.float32 and not (valid := column == column).all():
        validity = pa.py_buffer(np.packbits(valid, bitorder="little"))
    return pa.Array.from_buffers(kind, size, [validity, pa.py_buffer(column)])


def _as_strings(texts: Texts) -> pa.Array:
    encoded = np.array([text.encode() for text in texts.distinct], object)
    lengths: NDArray[Any] = np.fromiter(map(len, encoded), np.int32)
    offsets = np.zeros(len(texts.indices) + 1, np.int32)
    np.cumsum(lengths[texts.indices], out=offsets[1:])
    content = encoded[0] * len(texts.indices) if len(encoded) == 1 else b"".join(encoded[texts.indices].tolist())
    return pa.Array.from_buffers(pa.string(), len(texts.indices), [None, pa.py_buffer(offsets), pa.py_buffer(content)])
