"""The fields of an ordinary local file as columns, which kernels/headers reads and kernels/cpu can decode from.

A `Field` costs microseconds to build and more to lay out. The runs of one product have the same labels but for their
times, which a table's `signature` shows. So only the first of those files needs its `Field` objects.
"""

import hashlib
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, fields
from datetime import datetime, timedelta
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpudecode.grib.field import Field, Source, Span
from gpudecode.grib.grid import Grid, parse_grid
from gpudecode.grib.octets import HeaderError
from gpudecode.grib.packing import COMPLEX, DIFFERENCED, Groups, Packing
from gpudecode.grib.product import Message, Product, parse_message, parse_product
from gpudecode.grib.product_templates import member_octets, time_octets
from gpudecode.sources.readers import LocalReader

try:
    import gpudecode.sources._walk as _walk
except ImportError:
    IS_BUILT = False
else:
    IS_BUILT = True

# As Record in kernels/headers/record.h.
RECORD = np.dtype(
    [
        *((name, np.uint64) for name in ("offset", "data_offset", "bitmap_offset")),
        *((name, np.uint32) for name in ("data_length", "product_length", "context", "rank")),
        *((name, np.uint32) for name in ("template", "size", "bits")),
        ("reference", np.float32),
        *((name, np.int32) for name in ("binary_scale", "decimal_scale")),
        ("groups", np.uint32, len(Groups._fields)),
        ("ccsds", np.uint32, 3),
    ],
    align=True,
)
_TEMPLATES_WITH_SIGNATURES = 256  # the product templates from 4.0 on
_ATTRIBUTES = tuple(attribute.name for attribute in fields(Field))
_CENTURY = timedelta(days=36_500)
_MOST_SIGNATURES = 1 << 14

_sound_signatures: set[bytes] = set()  # of files whose every section 4 has been parsed


class Context(NamedTuple):
    """What a field takes from the earlier sections of its message."""

    message: Message
    grid: Grid
    bitmap_length: int


class Tools(NamedTuple):
    """What the C code builds fields with."""

    field: type = Field
    attributes: tuple[str, ...] = _ATTRIBUTES
    span: type = Span
    packing: type = Packing
    groups: type = Groups
    product: type = Product
    parse_product: Callable[[Message, bytes], Product] = parse_product
    member_octets: Callable[[int, int], tuple[int, int]] = member_octets


@dataclass(eq=False, slots=True)
class FieldTable:
    """Some fields of one file. Iterating builds them."""

    source: Source
    records: NDArray[Any]  # of RECORD
    sections: list[bytes]  # 4 and 5 of each field
    contexts: list[Context]
    # Two tables with the same signature have the same labels `by_rank`, except for their `init_time`.
    # It is None where that cannot be told, as for monthly means or several runs.
    signature: Hashable | None
    relabel: Callable[[list[Field]], list[Field]] = list  # is applied to the fields as they are built
    built: list[Field] | None = None

    def __len__(self) -> int:
        return len(self.records)

    def __iter__(self) -> Iterator[Field]:
        return iter(self.fields)

    @property
    def fields(self) -> list[Field]:
        if self.built is None:
            self.built = self.relabel(
                _walk.build_fields(Tools(), self.source, self.records, self.sections, self.contexts)
            )
        return self.built

    @property
    def grid(self) -> Grid:
        """That of the first field."""
        context: Context = self.contexts[self.records["context"][0]]
        return context.grid

    @property
    def data_bytes(self) -> int:
        return int(self.records["data_length"].sum())

    @property
    def init_time(self) -> datetime:
        """That of all fields, in a table that has a signature."""
        return self.contexts[0].message.init_time

    @property
    def by_rank(self) -> NDArray[np.intp]:
        """The rows in the order of their labels. In a file, that of the fields is arbitrary."""
        return self.records["rank"].argsort()

    @property
    def steps(self) -> NDArray[np.float64]:
        """As `Packing.step`."""
        steps: NDArray[np.float64] = np.ldexp(10.0 ** -self.records["decimal_scale"], self.records["binary_scale"])
        return steps

    @property
    def oddly_scaled(self) -> int:
        """How many of the fields have a packing that `ignores_decimal_scale`."""
        records = self.records
        if not records["decimal_scale"].any():
            return 0
        has_groups = (records["template"] == COMPLEX) | (records["template"] == DIFFERENCED)
        is_constant = np.where(has_groups, records["groups"][:, Groups._fields.index("number")], records["bits"]) == 0
        return int(np.count_nonzero(is_constant & (records["decimal_scale"] != 0) & (records["reference"] != 0)))

    def take(self, rows: list[int], signature: Hashable | None = None) -> "FieldTable":
        """Some rows, which ascend."""
        records, sections, built = self.records, self.sections, self.built
        if len(rows) < len(records):
            records = records.take(rows)
            sections = [sections[row] for row in rows]
            built = built and [built[row] for row in rows]
        return FieldTable(self.source, records, sections, self.contexts, signature, self.relabel, built)


Fields = list[Field] | FieldTable


def grids_of(fields: Fields) -> set[Grid]:
    """Of a whole table, without building its fields."""
    return {each.grid for each in (fields.contexts if isinstance(fields, FieldTable) else fields)}


def read_table(source: Source, reader: LocalReader, most_fields: int) -> FieldTable | None:
    """The table of a file. None if the file is not ordinary, as kernels/headers/walk.h defines that."""
    headers = _walk.read_headers(reader.stretch, most_fields, _time_octets()) if IS_BUILT else None
    if headers is None:
        return None
    records, sections, contexts, labels = headers
    signature = labels and hashlib.sha256(labels).digest()
    try:
        table = FieldTable(source, np.frombuffer(records, RECORD), sections, list(map(_context, contexts)), signature)
        if signature not in _sound_signatures:
            _parse_products(table)
    except HeaderError:
        return None
    return table


def _parse_products(table: FieldTable) -> None:
    """Raise HeaderError for an unsound section 4. If there is none, other runs with this signature have none."""
    times = {(field.product.lead_time, field.product.window) for field in table.fields}
    if any(abs(lead_time) + (window or timedelta()) > _CENTURY for lead_time, window in times):
        table.signature = None  # in another run, such a time may be out of range
    if isinstance(table.signature, bytes):
        if len(_sound_signatures) >= _MOST_SIGNATURES:
            _sound_signatures.clear()
        _sound_signatures.add(table.signature)


@lru_cache(maxsize=64)
def _context(octets: bytes) -> Context:
    """Parse a discipline that is followed by sections 1 and 3."""
    grid_start = 1 + int.from_bytes(octets[1:5])
    grid = parse_grid(octets[grid_start:])
    return Context(parse_message(octets[0], octets[1:grid_start]), grid, (grid.points + 7) // 8)


@cache
def _time_octets() -> bytes:
    return bytes(octet for number in range(_TEMPLATES_WITH_SIGNATURES) for octet in time_octets(number))
