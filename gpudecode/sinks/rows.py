"""Chunks as Arrow record batches: one row a point, one column an array."""

from collections.abc import Iterable, Iterator, Sequence
from math import prod
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from gpudecode.arithmetic import ceil_div
from gpudecode.grib.geometry import Geometry
from gpudecode.model.layout import LatestGroup, Slot
from gpudecode.model.task import Shard
from gpudecode.sinks.table_schema import place_column
from gpudecode.statistics import Values

MICROSECONDS_A_SECOND = 10**6  # the times of a table are in microseconds

# A batch, and with it a row group, is at most a band of one field, so that a reader can skip by latitude.
_MAX_ROWS = 1 << 18
_MAX_VALUES = 1 << 22

_Chosen = slice | NDArray[np.bool_]  # all places of a band, without a copy, or some of them


class Rows(NamedTuple):
    """A batch, and the places of its chunk that it has rows for. Places count slot by slot, and point by point."""

    batch: pa.RecordBatch
    start: int  # the first place of the band that the batch was made from
    kept: NDArray[np.bool_]  # for each place of that band, whether it has a row


class RowEncoder:
    """Turns chunks into rows, as `Encoder` describes it."""

    def __init__(self, schema: pa.Schema, shard: Shard, geometry: Geometry) -> None:
        self.schema = schema
        self.shard = shard
        self._geometry = geometry

    def stored_encoding(self, position: Slot) -> None:
        return None

    def encode(self, position: Slot, values: Values, filled: NDArray[np.bool_]) -> Iterator[Rows]:
        """The rows of a chunk. A site always has a row; a grid point only if some array has a value there."""
        arrays, slots, points = values.shape
        band_length = _band_length(arrays, slots, points)
        keys = _keys_of_slots(self.shard, position)
        types = {name: self.schema.field(name).type for name in keys}
        for start in range(0, slots * points, band_length):
            places = slice(start, start + band_length)
            band = values.reshape(arrays, -1)[:, places]
            has_value = band == band  # false only for NaN
            if place_column(self._geometry) == "site":
                kept = np.repeat(filled, points)[places]
            else:
                kept = has_value.any(axis=0)
            rows_a_slot = [np.count_nonzero(slot) for slot in kept.reshape(slots, -1)]
            size = int(sum(rows_a_slot))
            if not size:
                continue
            chosen: _Chosen = slice(None) if size == kept.size else kept
            columns = {name: wrapped(types[name], _repeat(key, rows_a_slot)) for name, key in keys.items()}
            columns |= _place_columns(self._geometry, start, kept.size, chosen)
            for array, column, valid in zip(self.shard.arrays, band, has_value, strict=True):
                has_nulls = np.count_nonzero(valid) < size
                columns[array.name] = wrapped(pa.float32(), column[chosen], valid[chosen] if has_nulls else None)
            yield Rows(self._batch(columns, size), start, kept)

    def _batch(self, columns: dict[str, pa.Array], size: int) -> pa.RecordBatch:
        """The columns in the order of the schema, with nulls for those that this shard lacks."""
        if "group" in self.schema.names:
            columns["group"] = pa.repeat(self.shard.group.name, size)
        ordered = [
            columns[column.name] if column.name in columns else pa.nulls(size, column.type) for column in self.schema
        ]
        return pa.RecordBatch.from_arrays(ordered, schema=self.schema)


def _band_length(arrays: int, slots: int, points: int) -> int:
    """The places in one batch: a whole chunk of small fields, or an even share of one large field."""
    if slots > 1:
        return slots * points
    most_rows = min(_MAX_ROWS, max(_MAX_VALUES // arrays, 1))
    return ceil_div(points, ceil_div(points, most_rows))


def _keys_of_slots(shard: Shard, position: Slot) -> dict[str, NDArray[Any]]:
    """The key columns, with one value for each slot of a chunk."""
    group = shard.group
    shape = shard.chunk_shape
    offsets = dict(zip(shape._fields, np.unravel_index(np.arange(shape.slots), shape), strict=True))

    def labels(axis: str, dtype: type, values: list[int] | None = None) -> NDArray[Any]:
        size = getattr(shape, axis)
        first = getattr(position, axis) * size
        in_chunk: NDArray[Any] = np.array((values or getattr(group, axis))[first : first + size], dtype)
        return in_chunk.take(offsets[axis], mode="clip")  # slots past the end of the axis get no rows

    init_time = labels("init_time", np.int64)
    valid_time = init_time + labels("lead_time", np.int64)
    if isinstance(group, LatestGroup):
        init_time = labels("lead_time", np.int64, group.runs)
    keys = {
        "init_time": init_time * MICROSECONDS_A_SECOND,
        "valid_time": valid_time * MICROSECONDS_A_SECOND,
        "lead_minutes": ((valid_time - init_time) // 60).astype(np.int32),
    }
    if shard.has_members:
        keys["member"] = labels("member", np.int32)
    if group.level:
        keys["level"] = labels("level", np.float64)
    return keys


def _repeat(keys: NDArray[Any], counts: Sequence[Any]) -> NDArray[Any]:
    """As `np.repeat`, which is slow for a single key."""
    if len(counts) == 1:
        return np.full(counts[0], keys[0])
    return np.repeat(keys, counts)


def _place_columns(geometry: Geometry, start: int, length: int, chosen: _Chosen) -> dict[str, pa.Array]:
    """The columns that say where each row lies, for a band of one field or for several whole fields."""
    points = prod(geometry.shape)
    fields = max(length // points, 1)
    stop = min(start + length, points)

    def column(kind: pa.DataType, values: NDArray[Any]) -> pa.Array:
        if fields > 1:
            values = np.tile(values, fields)
        return wrapped(kind, values[chosen])

    if not geometry.located:
        return {"point": column(pa.int32(), np.arange(start, stop, dtype=np.int32))}
    latitude, longitude = geometry.positions_between(start, stop)
    columns = {"latitude": column(pa.float64(), latitude), "longitude": column(pa.float64(), longitude)}
    if place_column(geometry) == "site":
        names = geometry.axes[0].values[start:stop]
        columns["site"] = repeated_texts(names, len(columns["latitude"]) // len(names))
    return columns


def repeated_texts(texts: Iterable[str], times: int) -> pa.Array:
    """All the texts, so many times over, without a Python object for each row."""
    encoded = [text.encode() for text in texts]
    ends = np.tile([len(text) for text in encoded], times).cumsum()
    offsets = np.concatenate([[0], ends]).astype(np.int32)
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(b"".join(encoded) * times)]
    return pa.Array.from_buffers(pa.string(), times * len(encoded), buffers)


def wrapped(kind: pa.DataType, values: NDArray[Any], valid: NDArray[np.bool_] | None = None) -> pa.Array:
    """The same memory as an Arrow array. `pa.array` would import pandas, which outweighs a small job."""
    validity = None if valid is None else pa.py_buffer(np.packbits(valid, bitorder="little"))
    return pa.Array.from_buffers(kind, len(values), [validity, pa.py_buffer(values)])
