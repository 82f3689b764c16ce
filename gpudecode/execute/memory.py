"""How much memory a task needs, as plain arithmetic. Every size is in bytes."""

from collections import Counter
from dataclasses import dataclass

from gpudecode.arithmetic import ceil_div
from gpudecode.backends.parts import WAYPOINT_BYTES, WAYPOINT_SPACING
from gpudecode.execute.chunks import CellBatch
from gpudecode.execute.runtime import Runtime
from gpudecode.execute.stored_cells import OPEN_SHARDS
from gpudecode.model.layout import VALUE_BYTES
from gpudecode.model.task import StoredField, Task
from gpudecode.products.extraction import Extraction
from gpudecode.products.pieces import PIECE_POINTS
from gpudecode.values.arrangement import extracted_parts
from gpudecode.values.fields import values_in_blocks
from gpudecode.values.reader import backend_takes_statistics, kernels_give, may_go_in_blocks

PREFETCH_BYTES = 24 << 20  # of remote fields, fetched in one go
PREFETCHES = 2  # under way at a time
_NUMPY_TEMPORARIES = 8  # fields' worth that it takes to follow one recipe, part of it in float64


@dataclass(frozen=True)
class Footprint:
    """The memory of one task, in terms that tell how it grows with the number of batches under way."""

    fixed: int  # from start to end: the stored objects, the writer, the upload, and what is fetched ahead
    a_core: int  # for each batch that is being computed: its packed bytes, and scratch to decode in
    a_chunk: int  # for each open chunk: its values, their encoded form, and the stored values
    chunks: int  # the number that the task has
    batches_a_chunk: int  # the fewest that any of them has

    def total(self, batches_ahead: int, threads: int) -> int:
        """The most that the task holds with so many batches under way."""
        cores = min(batches_ahead, threads)
        being_computed = ceil_div(batches_ahead, self.batches_a_chunk)
        open_chunks = min(being_computed + 1, self.chunks)  # one more is being written
        return self.fixed + cores * self.a_core + open_chunks * self.a_chunk

    def batches_that_fit(self, wanted: int, threads: int, limit: int) -> int:
        """The most batches, up to `wanted`, that can be under way within the limit. One always can."""
        for batches in range(wanted, 1, -1):
            if self.total(batches, threads) <= limit:
                return batches
        return 1


def footprint_of(
    task: Task, batches: list[CellBatch], extraction: Extraction, runtime: Runtime, *, prefetches: bool
) -> Footprint:
    sink = runtime.conversion.sink
    chunk_bytes = task.shard.buffer_bytes(extraction.size)
    batch_counts = Counter(batch.chunk for batch in batches)

    a_chunk = chunk_bytes + sink.encoded_bytes(chunk_bytes)
    if task.stored.objects:
        a_chunk += chunk_bytes

    fixed = task.stored.stored_bytes + sink.writer_bytes(chunk_bytes) + _stand_in_bytes(task, extraction)
    if runtime.uploads:
        fixed += len(batch_counts) * chunk_bytes
    if prefetches:
        fixed += _prefetched_bytes([batch.packed_bytes for batch in batches])

    return Footprint(
        fixed=fixed,
        a_core=_core_bytes(task, batches, extraction, runtime),
        a_chunk=a_chunk,
        chunks=len(batch_counts),
        batches_a_chunk=min(batch_counts.values(), default=1),
    )


def useful_batches_ahead(batches: list[CellBatch], extraction: Extraction, runtime: Runtime) -> int:
    """How many batches it pays to have under way. Several tasks run at once, so one need not outrun the cores."""
    has_large_fields = extraction.is_whole_grid and _most_fields(batches) == 1
    if has_large_fields and runtime.conversion.sink.encodes_while_appending:
        return min(2, len(batches))  # the one thread that appends sets the pace
    return min(runtime.resources.threads, len(batches))


def _core_bytes(task: Task, batches: list[CellBatch], extraction: Extraction, runtime: Runtime) -> int:
    backend = runtime.backend
    grid = task.shard.group.parsed_grid
    points = grid.points
    fields = _most_fields(batches)
    packed = max((batch.packed_bytes for batch in batches), default=0)
    if task.shard.group.is_pooled:
        terms = max((len(recipe.terms) for update in task.updates for recipe in update.cell.members), default=0)
        piece = max(min(points, PIECE_POINTS), backend.batch_points)
        members = min(fields * extraction.size, runtime.resources.buffer_memory // VALUE_BYTES)
        return packed + VALUE_BYTES * ((terms + _NUMPY_TEMPORARIES) * piece + members)

    # A core's scratch holds what is decoded of one batch, or of the statistics of one cell.
    decoded = points if extraction.is_whole_grid else extracted_parts(extraction, grid, grid).decoded
    statistics = min(fields, len(task.shard.arrays) + 1)  # with the least member of a window
    one_batch = min(backend.batch_points, fields * decoded)
    values = max(one_batch, statistics * decoded)
    packings = (field.packing for batch in batches for field in batch.fields)
    needs_numpy = not all(recipe.is_plain_sum for update in task.updates for recipe in update.cell.members)
    of_each_series = {
        update.cell.key.series: update.cell.key for update in task.updates if update.cell.key.is_statistic
    }
    for series, key in of_each_series.items():
        needs_numpy = needs_numpy or not kernels_give(task.shard.group, key, task.shard.statistics_of(series))
    if needs_numpy:
        values += _NUMPY_TEMPORARIES * extraction.size
    if needs_numpy or _stored_stand_ins(task) or not backend_takes_statistics(backend, extraction, packings):
        values += max((_member_values(task, batch, extraction, runtime) for batch in batches), default=0)

    return packed + VALUE_BYTES * values + backend.working_bytes_a_point * points


def _member_values(task: Task, batch: CellBatch, extraction: Extraction, runtime: Runtime) -> int:
    """The values of a batch's members that are held at once, where the back end does not take the statistics."""
    whole = min(len(batch.fields) * extraction.size, runtime.resources.buffer_memory // VALUE_BYTES)
    if len(batch.updates) != 1 or task.stand_ins or not may_go_in_blocks(task.shard.group, batch.updates[0].cell.key):
        return whole
    block = values_in_blocks(runtime.backend, extraction, [field.packing for field in batch.fields])
    if block is None:
        return whole
    waypoints = len(batch.fields) * task.shard.group.parsed_grid.points // WAYPOINT_SPACING
    return 2 * block + waypoints * WAYPOINT_BYTES // VALUE_BYTES


def _stored_stand_ins(task: Task) -> list[StoredField]:
    return [stand_in for stand_in in task.stand_ins.values() if isinstance(stand_in, StoredField)]


def _stand_in_bytes(task: Task, extraction: Extraction) -> int:
    """The memory of the other shards that a task reads its inputs from, as many as are open at once."""
    sizes = {}
    for shard, objects, _ in _stored_stand_ins(task):
        sizes[shard.key] = shard.buffer_bytes(extraction.size) + sum(record.size for record in objects.values())
    return sum(sorted(sizes.values())[-OPEN_SHARDS:])


def _prefetched_bytes(batch_sizes: list[int]) -> int:
    """The packed bytes that are held at once: the fetches under way, and the one that is being decoded."""
    one_fetch = max([PREFETCH_BYTES, *batch_sizes])
    return min(sum(batch_sizes), (PREFETCHES + 1) * one_fetch)


def _most_fields(batches: list[CellBatch]) -> int:
    return max((len(batch.fields) for batch in batches), default=0)
