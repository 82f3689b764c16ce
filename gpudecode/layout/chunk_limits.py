"""Refuses a --chunks that cannot be written, before any output is written."""

from math import prod

from gpudecode.arithmetic import ceil_div
from gpudecode.errors import UsageError
from gpudecode.model.layout import VALUE_BYTES, Group
from gpudecode.phrases import counted, size_label
from gpudecode.request.request import Request
from gpudecode.request.resources import memory_for

_MAX_TILE_BYTES = (1 << 31) - 64  # Blosc's limit
_MAX_TILES_A_SHARD = 1 << 20
_MIB = 1 << 20


def check_chunks(group: Group, request: Request) -> None:
    """Raise if the chunks that the user asked for are too large or too many.

    Chunks that gpudecode chose are never refused. If such a chunk is too large for memory, it is buffered on disk.
    """
    if not request.conversion.chunks:
        return
    resources = request.resources
    extraction = request.conversion.extraction_of(group)
    tiles = prod(map(ceil_div, extraction.geometry.shape, group.tile))
    tile_bytes = VALUE_BYTES * group.chunk.slots * prod(group.tile)

    needed = 2 * tiles * tile_bytes  # once as values, and once encoded
    if needed > resources.task_memory:
        raise UsageError(
            f"{group.name}: chunks over {counted(group.chunk.slots, 'field')} of {extraction.size:,} points need "
            f"--max-memory {ceil_div(memory_for(needed), _MIB)}MiB, and it is {size_label(resources.max_memory)}; "
            "raise it, or choose smaller --chunks"
        )
    if tile_bytes > _MAX_TILE_BYTES:
        raise UsageError(f"--chunks: a chunk of {group.name} would exceed 2 GiB, the limit of its codec")
    if tiles * group.shard.counted_in(group.chunk).slots > _MAX_TILES_A_SHARD:
        raise UsageError(
            f"--chunks: an object of {group.name} would have over {_MAX_TILES_A_SHARD:,} chunks; enlarge them"
        )
