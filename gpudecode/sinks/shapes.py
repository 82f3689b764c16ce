"""The rules by which sinks choose how many slots make a shard and a chunk. All sizes are before compression."""

from math import prod

from gpudecode.arithmetic import ceil_div
from gpudecode.model.layout import AXES, VALUE_BYTES, Group, Shape

# --chunks: the name of each dimension that the user gave, with its size.
ChunkSizes = tuple[tuple[str, int], ...]

WHOLE = -1  # as a size: all of the dimension
MAP_DIMENSIONS = {"latitude": 0, "y": 0, "longitude": 1, "x": 1}
POINT_DIMENSIONS = {"point": 0, "site": 0, "area": 0}

_FILL_ORDER = ("member", "level", "lead_time", "init_time")  # the first two come in one file, the others in several
_SMALL_SHARD_BYTES = 8 << 20  # cheap enough to write again whenever a step or a run is added
_MAX_TILE_BYTES = 8 << 20
_STEPS_TO_COME = 64  # that a small shard leaves room for
_LIKELY_STEPS = 16  # that a run is taken to have, however few have come so far
_SLOTS_A_SHARD = 1 << 14
# An append reads and writes all of a block, and of a shard. These two keep that small.
_FIELDS_A_BLOCK = 1 << 14
_RUNS_A_BLOCK = 10


def extent_of(group: Group) -> Shape:
    """The slots that a group has so far."""
    return Shape(
        init_time=len(group.init_time),
        lead_time=len(group.lead_time),
        member=max(len(group.member), 1) if group.has_members else 1,
        level=max(len(group.level), 1),
    )


def choose_shard(group: Group, slot_bytes: int, max_bytes: int, *, grows: bool = True) -> Shape:
    """The shape of a shard of at most `max_bytes`.

    | One run is          | A shard holds                                       |
    |---------------------|-----------------------------------------------------|
    | above `max_bytes`   | an even share of the run                            |
    | up to `max_bytes`   | the run                                             |
    | small               | the run, with room for steps that have not come yet |
    | very small          | up to ten such runs                                 |

    An output that never `grows` needs no room, and its shards hold as many small runs as a block has fields for.
    """
    one_run = extent_of(group)._replace(init_time=1)
    shard = fill(one_run, min(max_bytes // slot_bytes, _SLOTS_A_SHARD))
    if shard != one_run:
        return shard

    small_slots = _SMALL_SHARD_BYTES // slot_bytes
    fields_a_step = len(group.series) * max(len(group.member), 1) * one_run.level
    if not grows:
        fields_a_run = fields_a_step * one_run.lead_time
        runs = min(small_slots // one_run.slots, _FIELDS_A_BLOCK // fields_a_run, len(group.init_time))
        return one_run._replace(init_time=max(runs, 1))

    slots_a_step = one_run.member * one_run.level
    steps_that_fit = min(small_slots, _SLOTS_A_SHARD) // slots_a_step
    steps = max(one_run.lead_time, min(steps_that_fit, _STEPS_TO_COME))

    likely_steps = max(one_run.lead_time, _LIKELY_STEPS)
    fields_a_run = fields_a_step * likely_steps
    runs_that_fit = small_slots // (likely_steps * slots_a_step)
    runs = min(runs_that_fit, _FIELDS_A_BLOCK // fields_a_run, _RUNS_A_BLOCK)
    return one_run._replace(init_time=max(runs, 1), lead_time=steps)


def fill(extent: Shape, room: int) -> Shape:
    """The part of `extent` that has at most `room` slots: whole axes while they fit, then an even share of the next."""
    sizes = {}
    for axis in _FILL_ORDER:
        length = getattr(extent, axis)
        parts = ceil_div(length, max(room, 1))
        sizes[axis] = ceil_div(length, parts)
        room = room // length if parts == 1 else 1
    return Shape(**sizes)


def chunk_as_asked(group: Group, asked: ChunkSizes) -> Shape:
    """The chunk that --chunks describes. An axis that is left out, or that the group lacks, has the size 1."""
    extent = extent_of(group)
    sizes = {}
    for axis, size in asked:
        if axis in AXES:
            sizes[axis] = getattr(extent, axis) if size == WHOLE else size
    if not group.has_members:
        sizes["member"] = 1
    if not group.level:
        sizes["level"] = 1
    return Shape(**sizes)


def is_of_one_field(dimension: str, size: int) -> bool:
    """Whether a size of --chunks is that of a chunk which holds one whole field."""
    return size == (1 if dimension in AXES else WHOLE)


def choose_tile(grid: tuple[int, ...], chunk: Shape, asked: ChunkSizes) -> tuple[int, ...]:
    """The part of the grid in one Zarr chunk: as asked, or else all of it, cut into bands of rows if it is large."""
    dimensions = POINT_DIMENSIONS if len(grid) == 1 else MAP_DIMENSIONS
    sizes = {dimensions[name]: size for name, size in asked if name in dimensions}
    if not sizes:
        rows, *columns = grid
        bands = ceil_div(VALUE_BYTES * chunk.slots * prod(grid), _MAX_TILE_BYTES)
        return (ceil_div(rows, bands), *columns)
    tile = list(grid)
    for dimension, size in sizes.items():
        if size != WHOLE:
            tile[dimension] = min(size, grid[dimension])
    return tuple(tile)


def set_shapes(group: Group, shard: Shape, chunk: Shape, tile: tuple[int, ...]) -> None:
    """Give a group its shapes, with the shard enlarged to a whole number of chunks."""
    group.shard = shard.counted_in(chunk).times(chunk)
    group.chunk = chunk
    group.tile = tile
