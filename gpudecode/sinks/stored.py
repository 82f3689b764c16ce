"""The objects of one shard as they are in the store now, whatever their format."""

import threading
from collections.abc import Mapping, Sequence
from math import prod
from typing import IO

import numpy as np

from gpudecode.grib.geometry import Geometry
from gpudecode.model.layout import Slot
from gpudecode.model.state import ObjectRecord
from gpudecode.model.task import Shard
from gpudecode.sinks.protocol import Sink, StoredObject, UnreadableError
from gpudecode.statistics import Values
from gpudecode.storage.store import Store


class DamagedObjectError(Exception):
    """An object that should be there is absent, unreadable, or not the one that was written."""

    def __init__(self, key: str) -> None:
        super().__init__(key)
        self.key = key


class StoredShard:
    """Reads the stored version of a shard, once, and compares it with its record. Any thread may call it."""

    def __init__(
        self, store: Store, sink: Sink, shard: Shard, geometry: Geometry, records: Mapping[str, ObjectRecord]
    ) -> None:
        self.keys = sink.object_keys(shard, geometry)
        self._store = store.verifying({key: record.size for key, record in records.items()})
        self._sink = sink
        self._shard = shard
        self._geometry = geometry
        self._records = records
        self._objects: list[StoredObject] = []
        self._damaged_key: str | None = None
        self._lock = threading.Lock()

    def objects(self) -> list[StoredObject]:
        """The objects, in the order of `keys`. Raises DamagedObjectError."""
        with self._lock:
            if self._damaged_key is None and not self._objects:
                try:
                    self._objects = [self.open(key) for key in self.keys]
                except DamagedObjectError as error:
                    self._damaged_key = error.key
            if self._damaged_key is not None:
                raise DamagedObjectError(self._damaged_key)
            return self._objects

    def open(self, key: str) -> StoredObject:
        """Read one object. Raises DamagedObjectError if the format itself shows it to be damaged."""
        try:
            return self._sink.open_object(self._shard, self._geometry, self._store.read(key) or b"")
        except UnreadableError:
            raise DamagedObjectError(key) from None

    def read(self, position: Slot, out: Values) -> None:
        """Read the values of a chunk into an array (arrays, slots, points). Raises DamagedObjectError."""
        by_object = out.reshape(len(self.keys), -1, *out.shape[1:])
        for key, stored, values in zip(self.keys, self.objects(), by_object, strict=True):
            try:
                stored.read(position, values)
            except UnreadableError:
                raise DamagedObjectError(key) from None

    def check_against_record(self, successors: Sequence[IO[bytes]] = ()) -> None:
        """Raise DamagedObjectError unless each object has its recorded checksum, or else the values of its successor.

        Values count and bytes do not, as a CPU and a GPU compress the same values differently.
        """
        for number, (key, stored) in enumerate(zip(self.keys, self.objects(), strict=True)):
            record = self._records.get(key)
            if record is None or record.checksum in (None, stored.checksum):
                continue
            if not successors or not self._have_same_values(stored, successors[number]):
                raise DamagedObjectError(key)

    def _have_same_values(self, stored: StoredObject, file: IO[bytes]) -> bool:
        shard = self._shard
        file.seek(0)
        successor = self._sink.open_object(shard, self._geometry, file.read())
        if successor.checksum == stored.checksum:
            return True
        if not self._sink.stores_lz4_frames:
            return False  # only the host encodes these, so the bytes would be the same
        shape = (len(shard.arrays) // len(self.keys), shard.chunk_shape.slots, prod(self._geometry.shape))
        old = np.empty(shape, np.float32)
        new = np.empty(shape, np.float32)
        for position in shard.chunk_positions():
            try:
                stored.read(position, old)
                successor.read(position, new)
            except UnreadableError:
                return False
            if not np.array_equal(old, new, equal_nan=True):
                return False
        return True
