"""Holds the fields of newly scanned files until the planner comes to their blocks."""

import json
import tempfile
import threading
from collections import defaultdict
from collections.abc import Collection
from typing import IO, NamedTuple

from gpudecode.archive.corrections import NewVersion
from gpudecode.grib.field import Field, Span
from gpudecode.ledger import format_v3
from gpudecode.ledger.block import Delivery, Resolve
from gpudecode.ledger.manifest import Manifest
from gpudecode.ledger.stored_labels import Layers
from gpudecode.model.layout import BlockKey, Group, Origin

FIELDS_IN_MEMORY = 50_000


class _Waiting(NamedTuple):
    """A delivery that no block has taken yet."""

    number: int  # in the order of the sources
    delivery: Delivery | Span  # itself, or its place in the temporary file


class NewFields:
    """The fields that a scan has found, by origin and initial time.

    Beyond FIELDS_IN_MEMORY they wait in a temporary file, so that memory stays flat however many files there are.
    """

    def __init__(self) -> None:
        self.new_versions: dict[tuple[str, int], NewVersion] = {}  # by URL and run, of whole files that came before
        self._waiting: dict[tuple[Origin, int], list[_Waiting]] = defaultdict(list)
        self._delivery_count = 0
        self._field_count = 0
        self._file: IO[bytes] | None = None
        self._layers = Layers()  # of the deliveries in that file
        self._lock = threading.Lock()

    def add(self, origin: Origin, init_time: int, fields: list[Field]) -> None:
        """Take fields of one file. Each member of an archive makes a delivery of its own."""
        by_archive_member = defaultdict(list)
        for field in fields:
            by_archive_member[field.file.member].append(field)
        for found in by_archive_member.values():
            delivery = Delivery(found[0].file, found)
            self._field_count += len(found)
            self._delivery_count += 1
            waiting = delivery if self._field_count <= FIELDS_IN_MEMORY else self._spill(delivery)
            self._waiting[origin, init_time].append(_Waiting(self._delivery_count, waiting))

    @property
    def runs(self) -> list[tuple[Origin, int]]:
        """The origin and initial time of all that is waiting."""
        return list(self._waiting)

    def discard(self, runs: set[int]) -> None:
        for origin, run in self.runs:
            if run in runs:
                del self._waiting[origin, run]

    def keep_only(self, origins: Collection[Origin]) -> None:
        self._waiting = defaultdict(list, {key: found for key, found in self._waiting.items() if key[0] in origins})

    def blocks(self, manifest: Manifest) -> set[BlockKey]:
        """The blocks that get new fields."""
        blocks = set()
        for group in manifest.groups:
            blocks |= group.blocks_of({run for origin, run in self._waiting if origin in group.origins})
        return blocks

    def take(self, group: Group, block: int, resolve: Resolve) -> list[Delivery]:
        """Hand over what has come for a block, in the order of the sources."""
        found: list[_Waiting] = []
        for origin in group.origins:
            for run in group.runs_of(block):
                found += self._waiting.pop((origin, run), [])
        found.sort(key=lambda waiting: waiting.number)
        return [self._in_memory(waiting.delivery, group, resolve) for waiting in found]

    def close(self) -> None:
        if self._file:
            self._file.close()

    def _spill(self, delivery: Delivery) -> Span:
        if self._file is None:
            self._file = tempfile.TemporaryFile()  # noqa: SIM115
        offset = self._file.tell()
        record = format_v3.encode_delivery(delivery, usual_grid=b"", layers=self._layers)
        length = self._file.write(json.dumps(record).encode())
        return Span(offset, length)

    def _in_memory(self, waiting: Delivery | Span, group: Group, resolve: Resolve) -> Delivery:
        if isinstance(waiting, Delivery):
            return waiting
        assert self._file
        with self._lock:
            self._file.seek(waiting.offset)
            text = self._file.read(waiting.length)
        return format_v3.decode_delivery(json.loads(text), group.grid, self._layers, resolve)
