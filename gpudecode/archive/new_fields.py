"""Holds the fields of newly scanned files until the planner comes to their blocks."""

import json
import marshal
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from gpudecode.archive.corrections import NewVersion
from gpudecode.grib.field import Field, Span
from gpudecode.ledger.block import Delivery, Resolve
from gpudecode.ledger.manifest import Manifest
from gpudecode.ledger.stored_labels import Layers
from gpudecode.model.layout import BlockKey, Group, Origin
from gpudecode.sources.table import RECORD, Fields, FieldTable
from gpudecode.storage.scratch import ScratchFile

FIELDS_IN_MEMORY = 50_000

Found = Delivery | FieldTable  # the fields of one run and origin in one file

_NO_RECORDS = np.empty(0, RECORD)


class _Spilled(NamedTuple):
    """A delivery that lies in the temporary file."""

    place: Span
    table: FieldTable | None  # the table without its rows, if the delivery is a table


class _Waiting(NamedTuple):
    """A delivery that no block has taken yet."""

    number: int  # in the order of the sources
    delivery: Found | _Spilled


class NewFields:
    """The fields that a scan has found, by origin and initial time.

    Beyond FIELDS_IN_MEMORY they wait in a temporary file, so that memory stays flat however many files there are.
    """

    def __init__(self) -> None:
        self.new_versions: dict[tuple[str, int], NewVersion] = {}  # by URL and run, of whole files that came before
        self._waiting: dict[tuple[Origin, int], list[_Waiting]] = defaultdict(list)
        self._delivery_count = 0
        self._field_count = 0
        self._file: ScratchFile | None = None
        self._layers = Layers()  # of the deliveries in that file

    def add(self, origin: Origin, init_time: int, fields: Fields) -> None:
        """Take fields of one file. Each member of an archive makes a delivery of its own."""
        deliveries: Sequence[Found] = [fields] if isinstance(fields, FieldTable) else _by_archive_member(fields)
        for found in deliveries:
            self._field_count += len(found if isinstance(found, FieldTable) else found.fields)
            self._delivery_count += 1
            waiting = found if self._field_count <= FIELDS_IN_MEMORY else self._spill(found)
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
        return list(map(as_delivery, self.take_as_found(group, block, resolve)))

    def take_as_found(self, group: Group, block: int, resolve: Resolve) -> list[Found]:
        """As `take`, but a table stays a table."""
        keys = product(group.origins, group.runs_of(block))
        return self._in_order([found for key in keys for found in self._waiting.pop(key, [])], group, resolve)

    def look_at(self, group: Group, run: int, resolve: Resolve) -> list[Found]:
        """What has come for one run. It stays here, and any thread may ask."""
        waiting = [found for origin in group.origins for found in self._waiting.get((origin, run), [])]
        return self._in_order(waiting, group, resolve)

    def __getstate__(self) -> dict[str, Any]:
        """For Dask, which sends a lazy view to its workers."""
        content = self._file.read(0, self._file.size) if self._file else b""
        return vars(self) | {"_file": content}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _file=None)
        if state["_file"]:
            self._append(state["_file"])

    def _in_order(self, found: list[_Waiting], group: Group, resolve: Resolve) -> list[Found]:
        found.sort(key=lambda waiting: waiting.number)
        return [self._in_memory(waiting.delivery, group, resolve) for waiting in found]

    def _append(self, content: bytes) -> Span:
        if self._file is None:
            self._file = ScratchFile()
        return Span(self._file.append(content), len(content))

    def close(self) -> None:
        if self._file:
            self._file.close()

    def _spill(self, found: Found) -> _Spilled:
        if isinstance(found, FieldTable):
            content = marshal.dumps((found.records.tobytes(), found.sections))
            rest = replace(found, records=_NO_RECORDS, sections=[], built=None)
        else:
            from gpudecode.ledger import format_v3

            content = json.dumps(format_v3.encode_delivery(found, usual_grid=b"", layers=self._layers)).encode()
            rest = None
        return _Spilled(self._append(content), rest)

    def _in_memory(self, waiting: Found | _Spilled, group: Group, resolve: Resolve) -> Found:
        if not isinstance(waiting, _Spilled):
            return waiting
        assert self._file
        content = self._file.read(*waiting.place)
        if waiting.table is None:
            from gpudecode.ledger import format_v3

            return format_v3.decode_delivery(json.loads(content), group.grid, self._layers, resolve)
        records, sections = marshal.loads(content)
        return replace(waiting.table, records=np.frombuffer(records, RECORD), sections=sections)


def as_delivery(found: Found) -> Delivery:
    return Delivery(found.source, list(found)) if isinstance(found, FieldTable) else found


def _by_archive_member(fields: list[Field]) -> list[Delivery]:
    by_member = defaultdict(list)
    for field in fields:
        by_member[field.file.member].append(field)
    return [Delivery(found[0].file, found) for found in by_member.values()]
