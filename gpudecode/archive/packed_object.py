"""Finds the fields in one object of a packed store, from the shard's index and the headers in the ledger."""

from dataclasses import replace

from gpudecode.arithmetic import ceil_div
from gpudecode.errors import Failure, OutputError
from gpudecode.grib.field import Field, Source, Span
from gpudecode.grib.packing import parse_packing
from gpudecode.model.cell import CellKey, Copies
from gpudecode.model.checksum import CRC_BYTES, without_crc
from gpudecode.model.state import ShardState
from gpudecode.model.task import Shard
from gpudecode.packed.chunk import NO_BITMAP, OWN_BITMAP, SHARED_BITMAP, Sections, part_of, sections_of, split_chunk
from gpudecode.packed.fit import Fitting
from gpudecode.sinks.protocol import UnreadableError
from gpudecode.sinks.zarr_packed import PackedTiling
from gpudecode.sources.fetch import fetch_spans
from gpudecode.sources.shard_fields import IN_METADATA


class PackedObject:
    """One object of a packed array, read as a source file."""

    def __init__(self, file: Source, shard: Shard, state: ShardState) -> None:
        self._originals: dict[int, str] = {}
        self._file = replace(file, originals=self._originals)
        self._shard = shard
        self._state = state
        self._tiling = PackedTiling(shard, shard.group.parsed_grid.shape)
        self._fitting = Fitting(shard.group, shard.arrays[0])
        self.index_span = Span(max(file.size - self._tiling.index_bytes, 0), min(self._tiling.index_bytes, file.size))

    def fields(self, index_bytes: memoryview, copies: dict[CellKey, Copies]) -> list[Field]:
        """The field of each stored cell, in the order of the slots. Raises if the object is not as recorded."""
        index = self._tiling.parse_index(index_bytes).tolist()
        fields = []
        for cell in sorted(cell for cell, provenance in self._state.cells.items() if provenance.is_confirmed):
            ((offset, length),) = index[self._tiling.number_of(cell.slot)]
            if cell not in copies or offset + length > self._file.size:
                raise UnreadableError
            self._originals[offset] = self._state.cells[cell].inputs
            fields.append(self._from_ledger(copies[cell], offset, length) or self._read(copies[cell], offset, length))
        return fields

    def _from_ledger(self, copies: Copies, offset: int, length: int) -> Field | None:
        """Derive a chunk's field without reading the chunk. None if the cell has duplicates or the length differs."""
        field, *duplicates = copies
        for indicator in (SHARED_BITMAP, OWN_BITMAP) if field.bitmap else (NO_BITMAP,):
            sections = sections_of(field, indicator, self._fitting.own_order(field))
            if not duplicates and sections.length + CRC_BYTES == length:
                return self._placed(field, sections, offset)
        return None

    def _read(self, copies: Copies, offset: int, length: int) -> Field:
        """Read a chunk to get its field. The chunk may come from a duplicate, whose packing can differ."""
        span = Span(offset, length)
        parts = fetch_spans({self._file: {span}})[self._file]
        if isinstance(parts, Failure):
            raise OutputError(str(parts))
        chunk = without_crc(parts[span])
        if chunk is None:
            raise UnreadableError
        sections = split_chunk(chunk, copies[0].grid.points)
        field = next((copy for copy in copies if self._fitting.own_order(copy) == sections.order), None)
        if field is None:
            raise UnreadableError
        section = bytes(part_of(chunk, sections.packing))
        return self._placed(replace(field, packing=parse_packing(section), packing_section=section), sections, offset)

    def _placed(self, field: Field, sections: Sections, offset: int) -> Field:
        bitmap = None
        if sections.indicator == OWN_BITMAP:
            bitmap = Span(offset + sections.bitmap.offset, sections.bitmap.length)
        elif sections.indicator == SHARED_BITMAP:
            bitmap = Span(IN_METADATA, ceil_div(field.grid.points, 8))
        data = Span(offset + sections.data.offset, sections.data.length)
        return replace(field, file=self._file, offset=offset, bitmap=bitmap, data=data)
