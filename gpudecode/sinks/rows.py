"""Stacks of fields as Arrow record batches: one row a point, one column a variable."""

import json
from collections import defaultdict
from collections.abc import Iterator, Sequence
from math import prod
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from gpudecode.grib.geometry import Geometry
from gpudecode.grib.levels import AXIS_UNITS
from gpudecode.sinks import cf
from gpudecode.sinks.layout import Group, Index
from gpudecode.sinks.protocol import StackValues, Target

# A batch, and with it a row group, is at most a band of one field, so that a reader can skip by latitude.
_MAX_ROWS, _MAX_VALUES = 1 << 18, 1 << 22
_TIME = pa.timestamp("us", "UTC")
_KEYS = {
    "init_time": _TIME,
    "valid_time": _TIME,
    "lead_minutes": pa.int32(),
    "member": pa.int32(),
    "level": pa.float64(),
}
_PLACES = {"site": pa.string(), "point": pa.int32()}


class Rows(NamedTuple):
    """A batch, and which places of its stack, counted field by field and point by point, it has rows for."""

    batch: pa.RecordBatch
    start: int
    kept: NDArray[np.bool_]


def schema_of(groups: Sequence[tuple[Group, Geometry]]) -> pa.Schema:
    """The schema of one group; of several, the union behind a `group` column."""
    # A column that cannot be null is declared so, which Parquet writes more than twice as fast.
    nullable = {
        "member": not all(array.has_members for group, _ in groups for array in group.arrays.values()),
        "level": not all(group.level for group, _ in groups),
    }
    places, unlocated = {_place(geometry) for _, geometry in groups}, not all(g.located for _, g in groups)
    fields = [pa.field("group", pa.string(), False)] if len(groups) > 1 else []
    fields += [pa.field(name, kind, nullable.get(name, False)) for name, kind in _KEYS.items()]
    fields += [pa.field(name, kind, len(places) > 1) for name, kind in _PLACES.items() if name in places]
    fields += [
        pa.field("latitude", pa.float64(), unlocated, {"units": "degrees_north"}),
        pa.field("longitude", pa.float64(), unlocated, {"units": "degrees_east"}),
    ]
    if len(units := {AXIS_UNITS[group.vertical] for group, _ in groups if group.level}) == 1:
        fields = [field.with_metadata({"units": min(units)}) if field.name == "level" else field for field in fields]
    columns = defaultdict(list)
    for group, geometry in groups:
        for array in group.arrays.values():
            columns[array.name].append(cf.meaning(array, geometry))
    fields += [pa.field(name, pa.float32(), metadata=_shared(columns[name])) for name in sorted(columns)]
    return pa.schema(fields, _shared([cf.group_attributes(*group) for group in groups]))


def window_metadata(groups: Sequence[Group]) -> dict[str, str]:
    """By group, variable and lead time, the length of the interval. Both are in minutes."""
    windows = {
        group.name: {
            array.name: {f"{end / 60:.12g}": length / 60 for end, length in sorted(lengths.items())}
            for array in group.arrays.values()
            if (lengths := group.series[array.series].windows) is not None
        }
        for group in groups
    }
    return {"gpudecode_window_minutes": json.dumps(windows)}


def _shared(attributes: list[dict[str, Any]]) -> dict[str, str]:
    return {key: str(value) for key, value in attributes[0].items() if all(a.get(key) == value for a in attributes)}


def _place(geometry: Geometry) -> str | None:
    return "site" if geometry.axes[0].name == "site" else None if geometry.located else "point"


class RowEncoder:
    """Encodes for an output that has nothing stored yet."""

    def __init__(self, schema: pa.Schema, target: Target, geometry: Geometry) -> None:
        self.schema, self.target, self._geometry = schema, target, geometry

    def previous(self, stack: Index, out: StackValues) -> None:
        out[:] = np.nan

    def carry(self, stack: Index) -> None:
        return None

    def encode(self, stack: Index, values: StackValues, filled: NDArray[np.bool_]) -> Iterator[Rows]:
        """A site always has a row. A grid point has one only if some variable has a value there."""
        arrays, fields, points = values.shape
        bands = -(-points // min(_MAX_ROWS, max(_MAX_VALUES // arrays, 1))) if fields == 1 else 1
        step = -(-fields * points // bands)
        keys = _keys(self.target, stack, fields)
        for start in range(0, fields * points, step):
            band = values.reshape(arrays, -1)[:, start : start + step]
            present = band == band
            kept = present.any(axis=0)
            if _place(self._geometry) == "site":
                kept = np.repeat(filled, points)[start : start + step]
            counts = [np.count_nonzero(field) for field in kept.reshape(fields, -1)]
            if not (size := sum(counts)):
                continue
            rows: Any = slice(None) if size == kept.size else kept
            columns = {name: _wrap(_KEYS[name], _spread(key, counts)) for name, key in keys.items()}
            columns |= _places(self._geometry, start, kept.size, rows)
            for array, column, valid in zip(self.target.arrays, band, present, strict=True):
                has_nulls = np.count_nonzero(valid) < size
                columns[array.name] = _wrap(pa.float32(), column[rows], valid[rows] if has_nulls else None)
            if "group" in self.schema.names:
                columns["group"] = pa.repeat(self.target.group.name, size)
            ordered = [columns[f.name] if f.name in columns else pa.nulls(size, f.type) for f in self.schema]
            yield Rows(pa.RecordBatch.from_arrays(ordered, schema=self.schema), start, kept)


def _keys(target: Target, stack: Index, fields: int) -> dict[str, NDArray[Any]]:
    """The key columns, for each field of the stack. Past the end of an axis there are no rows."""
    group, shape = target.group, target.stack_shape
    offsets = np.unravel_index(np.arange(fields), shape)

    def along(axis: int, labels: Sequence[float], dtype: type) -> NDArray[Any]:
        first = stack[axis] * shape[axis]
        return np.array(labels[first : first + shape[axis]], dtype).take(offsets[axis], mode="clip")

    init, lead = along(0, group.init_time, np.int64), along(1, group.lead_time, np.int64)
    keys = {
        "init_time": init * 10**6,
        "valid_time": (init + lead) * 10**6,
        "lead_minutes": (lead // 60).astype(np.int32),
    }
    if target.arrays[0].has_members:
        keys["member"] = along(2, group.member, np.int32)
    if group.level:
        keys["level"] = along(3, group.level, np.float64)
    return keys


def _spread(keys: NDArray[Any], counts: list[Any]) -> NDArray[Any]:
    return np.full(counts[0], keys[0]) if len(counts) == 1 else np.repeat(keys, counts)


def _places(geometry: Geometry, start: int, length: int, rows: Any) -> dict[str, pa.Array]:
    points = prod(geometry.shape)
    repeats, stop = max(length // points, 1), min(start + length, points)

    def column(values: NDArray[Any]) -> NDArray[Any]:
        chosen: NDArray[Any] = (np.tile(values, repeats) if repeats > 1 else values)[rows]
        return chosen

    if not geometry.located:
        return {"point": _wrap(pa.int32(), column(np.arange(start, stop, dtype=np.int32)))}
    latitude, longitude = geometry.positions_between(start, stop)
    columns = {"latitude": _wrap(pa.float64(), column(latitude)), "longitude": _wrap(pa.float64(), column(longitude))}
    if _place(geometry) == "site":
        names = [name.encode() for name in geometry.axes[0].values[start:stop]]
        copies = len(columns["latitude"]) // len(names)
        offsets = np.concatenate([[0], np.tile([len(name) for name in names], copies).cumsum()]).astype(np.int32)
        buffers = [None, pa.py_buffer(offsets), pa.py_buffer(b"".join(names) * copies)]
        columns["site"] = pa.Array.from_buffers(pa.string(), copies * len(names), buffers)
    return columns


def _wrap(kind: pa.DataType, values: NDArray[Any], valid: NDArray[np.bool_] | None = None) -> pa.Array:
    """The same memory as an Arrow array."""
    validity = None if valid is None else pa.py_buffer(np.packbits(valid, bitorder="little"))
    return pa.Array.from_buffers(kind, len(values), [validity, pa.py_buffer(values)])
