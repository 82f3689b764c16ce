"""The fields that one version of one file brought, and their stored form."""

import hashlib
import json
import tempfile
import threading
from collections import defaultdict
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import lru_cache
from typing import IO, Any

from gpudecode.grib.field import Access, Field, Source, Span
from gpudecode.grib.grid import Grid, parse_grid
from gpudecode.grib.product import parse_message
from gpudecode.grib.scanner import make_field
from gpudecode.sinks.layout import Group, Origin

Resolve = Callable[[str], Access]  # from a stored URL, which has no secrets, to the way to the file
FIELDS_IN_MEMORY = 50_000


@dataclass
class Delivery:
    source: Source
    fields: list[Field]
    gone: bool = False  # deleted or replaced: what was stored from it stays, but nothing more can be read

    def to_record(self) -> dict[str, Any]:
        """Headers are kept as GRIB's own sections, which mean the same to every version of the parser."""
        messages: dict[tuple[int, str], int] = {}
        fields = [
            [
                field.offset,
                messages.setdefault((field.message.discipline, field.message.section.hex()), len(messages)),
                field.product.section.hex(),
                field.packing_section.hex(),
                field.bitmap,
                field.data,
            ]
            for field in self.fields
        ]
        source = {name: getattr(self.source, name) for name in ("url", "size", "version", "member")}
        return {"source": source, "gone": self.gone, "messages": list(messages), "fields": fields}

    @classmethod
    def from_record(cls, record: dict[str, Any], grid: Grid, resolve: Resolve) -> "Delivery":
        source = Source(**record["source"], access=resolve(record["source"]["url"]))
        messages = [parse_message(discipline, bytes.fromhex(section)) for discipline, section in record["messages"]]
        fields = [
            make_field(
                source,
                offset,
                messages[message],
                grid,
                bytes.fromhex(product),
                bytes.fromhex(packing),
                bitmap and Span(*bitmap),
                Span(*data),
            )
            for offset, message, product, packing, bitmap, data in record["fields"]
        ]
        return cls(source, fields, record["gone"])


@lru_cache(maxsize=4096)
def fingerprint(source: Source) -> str:
    return digest(json.dumps([source.url, source.size, source.version, source.member]))


def digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]


class Arrivals:
    """New fields by origin and initial time. Beyond a bound they wait in a temporary file, so memory stays flat."""

    def __init__(self) -> None:
        self._waiting: dict[tuple[Origin, int], list[tuple[int, Delivery | Span]]] = defaultdict(list)
        self._deliveries = self._in_memory = 0
        self._file: IO[bytes] | None = None
        self._lock = threading.Lock()

    def add(self, origin: Origin, init_time: int, fields: list[Field]) -> None:
        members = defaultdict(list)
        for field in fields:
            members[field.file.member].append(field)
        for found in members.values():
            delivery = Delivery(found[0].file, found)
            self._in_memory += len(found)
            self._deliveries += 1
            held = delivery if self._in_memory <= FIELDS_IN_MEMORY else self._spill(delivery)
            self._waiting[origin, init_time].append((self._deliveries, held))

    def keys(self) -> Collection[tuple[Origin, int]]:
        return self._waiting.keys()

    def take(self, group: Group, block: int, resolve: Resolve) -> list[Delivery]:
        """What has come for a block, in the order of the sources."""
        times, grid = (group.init_time[block * group.box[0] : (block + 1) * group.box[0]], parse_grid(group.grid))
        keys = [(origin, time) for origin in group.origins for time in times]
        found = sorted((entry for key in keys for entry in self._waiting.pop(key, ())), key=lambda entry: entry[0])
        return [
            Delivery.from_record(self._read(held), grid, resolve) if isinstance(held, Span) else held
            for _, held in found
        ]

    def close(self) -> None:
        if self._file:
            self._file.close()

    def _spill(self, delivery: Delivery) -> Span:
        self._file = self._file or tempfile.TemporaryFile()  # noqa: SIM115
        return Span(self._file.tell(), self._file.write(json.dumps(delivery.to_record()).encode()))

    def _read(self, span: Span) -> Any:
        assert self._file
        with self._lock:
            self._file.seek(span.offset)
            return json.loads(self._file.read(span.length))
