"""Parquet and Arrow files. An object is one box of all variables of a group."""

import base64
import threading
import zlib
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from typing import Any

import numpy as np
import pyarrow as pa

from gpudecode.grib.geometry import Geometry
from gpudecode.sinks.layout import Group, Index, from_seconds
from gpudecode.sinks.protocol import Document, LostObjectError, StackValues, Target
from gpudecode.sinks.rows import RowEncoder, Rows, schema_of, window_metadata
from gpudecode.sinks.table_files import FORMATS
from gpudecode.storage.store import Draft, Store


class TableSink:
    is_table = True

    def __init__(self, file_format: str, compression: str) -> None:
        self.format, self.compression = file_format, compression

    def documents(self, groups: Sequence[tuple[Group, Geometry]]) -> Iterator[list[Document]]:
        return iter(())

    def revision(self, group: Group) -> str:
        """All files of a group have one schema, so a new variable adds its column to each."""
        return str(len(group.arrays))

    def folder(self, group: Group, block: int) -> str:
        first = from_seconds(group.init_time[block * group.box[0]])
        return f"{group.name}/{first:%Y%m%dT%H%M%S}"

    def folder_of(self, key: str) -> str:
        return key.rpartition("/")[0]

    @contextmanager
    def writer(self, store: Store, target: Target, geometry: Geometry) -> Iterator["_Table"]:
        block, lead, member, level = target.corner
        members = f"{member:03}" if target.arrays[0].has_members else "all"
        key = f"{self.folder(target.group, block)}/part-{lead:03}-{members}-{level:03}.{self.format}"
        with store.draft(key) as draft, closing(_Table(self, store, key, draft, target, geometry)) as table:
            yield table


class _Table(RowEncoder):
    """Beside each batch goes a note of the places that it has rows for, so that a later task can add to it."""

    def __init__(
        self, sink: TableSink, store: Store, key: str, draft: Draft, target: Target, geometry: Geometry
    ) -> None:
        super().__init__(schema_of([(target.group, geometry)]), target, geometry)
        self._store, self._key, self._draft = store, key, draft
        self._format = FORMATS[sink.format]
        self._file = self._format(draft.file, self.schema, sink.compression)
        self._stored: dict[Index, list[tuple[dict[str, Any], Any]]] | None = None
        self._lock = threading.Lock()

    def previous(self, stack: Index, out: StackValues) -> None:
        out[:] = np.nan
        names = [array.name for array in self.target.arrays]
        with self._lock:
            try:
                for note, read in self._batches().get(stack, ()):
                    mask = np.frombuffer(zlib.decompress(base64.b64decode(note["rows"])), np.uint8)
                    places, batch = note["start"] + np.flatnonzero(np.unpackbits(mask)), read(names)
                    for name, values in zip(names, out.reshape(len(names), -1), strict=True):
                        if name in batch.schema.names:
                            values[places] = batch[name].to_numpy(zero_copy_only=False)
            except (pa.ArrowException, OSError, KeyError, ValueError, zlib.error):
                raise LostObjectError(self._key) from None

    def append(self, stack: Index, encoded: Iterator[Rows]) -> None:
        for batch, start, kept in encoded:
            mask = base64.b64encode(zlib.compress(np.packbits(kept).tobytes(), 1)).decode()
            self._file.write(batch, {"stack": stack, "start": start, "rows": mask})

    def publish(self) -> dict[str, int]:
        self._file.finish(window_metadata([self.target.group]))
        return {self._key: self._draft.publish()}

    def close(self) -> None:
        self._file.abandon()

    def _batches(self) -> dict[Index, list[tuple[dict[str, Any], Any]]]:
        if self._stored is None:
            found = defaultdict(list)
            for note, read in self._format.batches(self._store.read(self._key) or b""):
                found[tuple(note["stack"])].append((note, read))
            self._stored = found
        return self._stored
