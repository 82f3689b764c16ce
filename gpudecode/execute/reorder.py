"""Writes a shard whose cells are all stored already, in other slots, for `gpudecode sort`."""

from collections import defaultdict
from collections.abc import Mapping
from contextlib import ExitStack, closing

import numpy as np

from gpudecode.execute.stored_cells import StoredCells
from gpudecode.ledger.format_v3 import staged_key
from gpudecode.model.cell import CellKey
from gpudecode.model.layout import Slot
from gpudecode.model.state import ObjectRecord
from gpudecode.model.task import Shard, StoredField
from gpudecode.request.conversion import Conversion
from gpudecode.sinks.protocol import Writer


def stage_shard(
    shard: Shard, sources: Mapping[CellKey, StoredField], stored: StoredCells, conversion: Conversion
) -> dict[str, ObjectRecord]:
    """Write a shard's objects into the ledger's folder. Returns their records, by the keys that they will have."""
    extraction = conversion.extraction_of(shard.group)
    keys = conversion.sink.object_keys(shard, extraction.geometry)
    store = stored.store.verifying({staged_key(key): 0 for key in keys})  # they are about to be the only copy
    with ExitStack() as stack:
        drafts = [stack.enter_context(store.draft(staged_key(key))) for key in keys]
        writer = conversion.sink.writer(shard, extraction.geometry, [draft.file for draft in drafts], [])
        stack.enter_context(closing(writer))
        if conversion.sink.is_packed(shard.group, shard.arrays[0]):
            for cell in sorted(sources):
                writer.append(cell.slot, stored.read_packed(sources[cell]))
        else:
            _append_values(writer, shard, sources, stored, extraction.size)
        checksums = writer.finish()
        sizes = [draft.publish() for draft in drafts]
    return dict(zip(keys, map(ObjectRecord, sizes, checksums), strict=True))


def _append_values(
    writer: Writer, shard: Shard, sources: Mapping[CellKey, StoredField], stored: StoredCells, points: int
) -> None:
    """Gather the values of each chunk from the stored cells, and encode them again."""
    cells_by_chunk: dict[Slot, list[CellKey]] = defaultdict(list)
    for cell in sources:
        cells_by_chunk[cell.slot.divided_by(shard.chunk_shape)].append(cell)

    values = np.empty(shard.buffer_shape(points), np.float32)
    rows = values.reshape(-1, points)
    for position, cells in sorted(cells_by_chunk.items()):
        values[:] = np.nan
        filled = np.zeros(shard.chunk_shape.slots, bool)
        for cell in sorted(cells, key=lambda cell: _stored_chunk(sources[cell])):
            rows[shard.rows_of(cell)] = stored.read(sources[cell])
            filled[cell.slot.number_within(shard.chunk_shape)] = True
        writer.append(position, writer.encode(position, values, filled))


def _stored_chunk(field: StoredField) -> tuple[Slot, Slot]:
    """The order of reading in which each stored chunk is decoded once."""
    return field.shard.key.position, field.cell.slot.divided_by(field.shard.chunk_shape)
