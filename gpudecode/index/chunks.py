"""Makes the chunks of an index from fields.

| A field                                       | Is                | Of its file are read            |
|-----------------------------------------------|-------------------|---------------------------------|
| has no bitmap, or its own                     | referred to       | the headers                     |
| shares the bitmap that its array has          | referred to       | those, and that bitmap once     |
| shares another, or has its points in another  | copied, with what | all of the field                |
| order than its array                          | it lacks          |                                 |
| is a duplicate                                | compared          | all of it, and of the first     |
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import TypeVar

from gpudecode.errors import Failure
from gpudecode.grib.field import Field, Source, Span, shares_bitmap
from gpudecode.grib.packing import TILES
from gpudecode.index.files import IndexedFiles
from gpudecode.index.places import Places
from gpudecode.model.cell import CellKey, Copies
from gpudecode.model.layout import Group
from gpudecode.packed.chunk import span_in_file
from gpudecode.packed.fit import Fitting
from gpudecode.sources.fetch import fetch, fetch_bitmaps
from gpudecode.storage.icechunk.access import Reference
from gpudecode.storage.icechunk.transaction import Transaction
from gpudecode.values.duplicates import compare_duplicates
from gpudecode.values.loading import FieldBytes

T = TypeVar("T")

_FIELDS_AT_ONCE = 16  # that are held in memory


class ChunkWriter:
    """Enters the fields of one group in a transaction."""

    def __init__(self, group: Group, files: IndexedFiles, transaction: Transaction) -> None:
        self.places = Places(group)
        self.written = 0
        self.copied = 0  # of those that are written
        self._group = group
        self._files = files
        self._transaction = transaction
        self._fittings = {name: Fitting(group, array) for name, array in group.arrays.items()}

    def write(self, cells: dict[CellKey, Field]) -> list[Failure]:
        """Refer to each cell's field, or copy it. A field that must be copied and cannot be read is a failure."""
        bitmaps = _shared_bitmaps(list(cells.values()))
        references: dict[str, list[tuple[list[int], Reference]]] = defaultdict(list)
        whole_files: dict[Source, Reference] = {}
        misfits = []
        for cell, field in cells.items():
            if not self._fits(cell, field, bitmaps):
                misfits.append((cell, field))
                continue
            if field.file not in whole_files:
                whole_files[field.file] = self._files.reference_to(field.file, Span(0, field.file.size))
            location, etag, _, _ = whole_files[field.file]
            position = self.places.position_of(cell.series, cell.slot)
            references[cell.series].append((position, Reference(location, etag, *span_in_file(field))))

        for series, found in references.items():
            self._transaction.refer(f"/{self._group.name}/{series}", found)
            self.written += len(found)
        return [unread for batch in _batches(misfits) for unread in self._copy(batch)]

    def compare(self, cells: dict[CellKey, Copies]) -> Iterator[Failure]:
        """The failures of the duplicates whose values differ from the first copy's, or cannot be read."""
        for batch in _batches([copies for copies in cells.values() if len(copies) > 1]):
            packed = FieldBytes([field for copies in batch for field in copies])
            for copies in batch:
                yield from compare_duplicates(copies, packed)

    def _fits(self, cell: CellKey, field: Field, bitmaps: dict[tuple[Source, Span | None], memoryview]) -> bool:
        """Whether the bytes of a field are a chunk of its array just as they lie in the file."""
        fitting = self._fittings[cell.series]
        if fitting.own_order(field) is not None or field.packing.template == TILES:
            return False
        if not shares_bitmap(field):
            return True
        bitmap = bitmaps.get((field.file, field.bitmap))
        return bitmap is not None and fitting.has_bitmap_of_array(field, bitmap)

    def _copy(self, cells: Sequence[tuple[CellKey, Field]]) -> list[Failure]:
        copies = {}
        unread = {}
        for (cell, _), chunk in zip(cells, self._chunks_of(cells), strict=True):
            if isinstance(chunk, Failure):
                unread[self.places.key_of(cell)] = chunk
            else:
                copies[self.places.key_of(cell)] = chunk
        self._transaction.write(copies.items())
        self._transaction.delete(unread)
        self.written += len(copies)
        self.copied += len(copies)
        return list(unread.values())

    def _chunks_of(self, cells: Sequence[tuple[CellKey, Field]]) -> list[bytes | Failure]:
        fetched = fetch([field for _, field in cells])
        return [
            found if isinstance(found, Failure) else self._fittings[cell.series].chunk_of(field, *found)
            for (cell, field), found in zip(cells, fetched, strict=True)
        ]


def _shared_bitmaps(fields: list[Field]) -> dict[tuple[Source, Span | None], memoryview]:
    """The bitmaps that these fields share, as far as they can be read. Those that are equal are held once."""
    samples = list({(field.file, field.bitmap): field for field in fields if shares_bitmap(field)}.values())
    distinct: dict[bytes, memoryview] = {}
    bitmaps = {}
    for batch in _batches(samples):
        for field, found in zip(batch, fetch_bitmaps(batch), strict=True):
            if not isinstance(found, Failure):
                content = bytes(found)
                bitmaps[field.file, field.bitmap] = distinct.setdefault(content, memoryview(content))
    return bitmaps


def _batches(items: Sequence[T]) -> Iterator[Sequence[T]]:
    return (items[start : start + _FIELDS_AT_ONCE] for start in range(0, len(items), _FIELDS_AT_ONCE))
