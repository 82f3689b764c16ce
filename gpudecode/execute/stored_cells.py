"""Reads fields back from the cells of the output that they are stored in."""

import threading
from collections import OrderedDict
from typing import Any

import numpy as np

from gpudecode.model.layout import Slot
from gpudecode.model.task import ShardKey, StoredField
from gpudecode.request.conversion import Conversion
from gpudecode.sinks.stored import StoredShard
from gpudecode.sinks.zarr_packed import encoded_in
from gpudecode.statistics import Values
from gpudecode.storage.store import Store

OPEN_SHARDS = 3  # each is held in memory, with the values of one chunk


class _OpenShard:
    """A stored shard, and the chunk of it that was read last."""

    def __init__(self, store: Store, conversion: Conversion, field: StoredField) -> None:
        shard = field.shard
        extraction = conversion.extraction_of(shard.group)
        self._stored = StoredShard(store, conversion.sink, shard, extraction.geometry, field.objects)
        self._stored.check_against_record()
        self._values = np.empty(shard.buffer_shape(extraction.size), np.float32)
        self._position: Slot | None = None

    def rows_of(self, field: StoredField) -> Values:
        position = field.cell.slot.divided_by(field.shard.chunk_shape)
        if position != self._position:
            self._position = None
            self._stored.read(position, self._values)
            self._position = position
        rows: Values = self._values.reshape(-1, self._values.shape[-1])[field.shard.rows_of(field.cell)]
        return rows

    def encoding_of(self, field: StoredField) -> Any:
        (stored,) = self._stored.objects()
        return encoded_in(stored, field.cell.slot)


class StoredCells:
    """Reads cells from the store, and keeps the last few shards open. Any thread may call it."""

    def __init__(self, store: Store, conversion: Conversion) -> None:
        self.store = store
        self._conversion = conversion
        self._open: OrderedDict[ShardKey, _OpenShard] = OrderedDict()
        self._lock = threading.Lock()

    def read(self, field: StoredField) -> Values:
        """The values of a cell: one row, or one for each statistic. Raises DamagedObjectError."""
        with self._lock:
            return self._shard_of(field).rows_of(field)

    def read_packed(self, field: StoredField) -> Any:
        """The chunk of a packed cell, in the form that `Writer.append` takes. Raises DamagedObjectError."""
        with self._lock:
            return self._shard_of(field).encoding_of(field)

    def close(self) -> None:
        self._open.clear()

    def _shard_of(self, field: StoredField) -> _OpenShard:
        key = field.shard.key
        if key not in self._open:
            if len(self._open) == OPEN_SHARDS:
                self._open.popitem(last=False)
            self._open[key] = _OpenShard(self.store, self._conversion, field)
        self._open.move_to_end(key)
        return self._open[key]
