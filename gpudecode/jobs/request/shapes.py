"""How many fields make an object and a chunk. A group's shapes are set once, when it is created."""

from collections.abc import Mapping, Sequence
from math import prod
from typing import Any

from gpudecode.errors import UsageError
from gpudecode.parsing import split_terms
from gpudecode.sinks.layout import AXES, Group, Index

Chunks = tuple[tuple[str, int], ...]

WHOLE = -1
GRID_AXES = {"latitude": 0, "y": 0, "longitude": -1, "x": -1, "point": 0, "site": 0}
_PRESETS = {"maps": "", "timeseries": "lead_time=-1,latitude=64,longitude=64"}

# Sizes before compression. An object is at most _SHARD or _FILE; one that is below _SMALL leaves room for
# steps and runs that have not come yet, at the price of being written again when they do.
_SHARD, _FILE, _SMALL = 128 << 20, 64 << 20, 8 << 20
_CHUNK, _MAX_CHUNK = 1 << 20, 8 << 20
_ROWS = 1 << 14  # the least that makes a row group worth its overhead
_STEPS_TO_COME = 64
_STACKS_A_SHARD = 1 << 9  # each has its place in the shard's index, whether it is ever written or not
_FIELDS_AN_OBJECT, _FIELDS_A_BLOCK = 1 << 14, 1 << 17
_FILL_ORDER = (2, 3, 1, 0)  # members and levels come in one file, steps and runs in several


def parse_chunks(value: Any) -> Chunks:
    if isinstance(value, Mapping):
        value = [f"{name}={size}" for name, size in value.items()]
    chunks = {}
    for term in split_terms([_PRESETS.get(term, term) for term in split_terms(value)]):
        name, _, size = (part.strip() for part in str(term).partition("="))
        if name not in (*AXES, *GRID_AXES) or not (size in ("all", "-1") or (size.isdecimal() and int(size) > 0)):
            raise UsageError(
                f"--chunks: {term!r} is neither maps, timeseries nor DIMENSION=SIZE, where a size is a positive "
                f"number or all, and a dimension one of {', '.join((*AXES, *GRID_AXES))}"
            )
        chunks[name] = WHOLE if size == "all" else int(size)
    return tuple(sorted(chunks.items()))


def choose_shapes(group: Group, grid: tuple[int, ...], chunks: Chunks, *, is_table: bool) -> None:
    has_members = any(array.has_members for array in group.arrays.values())
    extents = [len(group.init_time), len(group.lead_time), len(group.member) * has_members or 1, len(group.level) or 1]
    field_bytes = 4 * prod(grid) * (len(group.arrays) if is_table else 1)

    box = list(_fill([1, *extents[1:]], min((_FILE if is_table else _SHARD) // field_bytes, _FIELDS_AN_OBJECT)))
    if box[1:] == extents[1:]:
        room = min(_SMALL // field_bytes, _FIELDS_AN_OBJECT) // (box[2] * box[3])
        box[1] = max(box[1], min(room, _STEPS_TO_COME))
        # The ledger holds the fields of a box of initial times together, and they must stay few.
        steps = max(extents[1], _STEPS_TO_COME // 4)
        fields_a_run = len(group.series) * steps * max(len(group.member), 1) * extents[3]
        box[0] = max(min(_SMALL // (field_bytes * steps * box[2] * box[3]), _FIELDS_A_BLOCK // fields_a_run), 1)

    if chunks:
        asked = [dict(chunks).get(name, 1) for name in AXES]
        applies = (True, True, has_members, bool(group.level))
        stack = [(extents[n] if size == WHOLE else size) if applies[n] else 1 for n, size in enumerate(asked)]
        room = min(_SHARD // (field_bytes * prod(stack)), _STACKS_A_SHARD)
        boxes = _fill([-(-size // step) for size, step in zip(box, stack, strict=True)], room)
        box = [count * step for count, step in zip(boxes, stack, strict=True)]
    else:
        stack = list(_fill(box, _ROWS // prod(grid) if is_table else -(-_CHUNK // field_bytes)))
    group.stack = _index(stack)
    group.box = _index([-(-size // step) * step for size, step in zip(box, stack, strict=True)])
    group.tile = _tile(grid, chunks, prod(stack))


def _fill(extents: Sequence[int], room: int) -> Index:
    """At most `room` fields: whole axes for as long as they fit, then an even share of the next."""
    sizes = [1] * len(extents)
    for axis in _FILL_ORDER:
        parts = -(-extents[axis] // max(room, 1))
        sizes[axis] = -(-extents[axis] // parts)
        room = room // sizes[axis] if parts == 1 else 1
    return _index(sizes)


def _tile(grid: tuple[int, ...], chunks: Chunks, fields: int) -> tuple[int, ...]:
    tile = list(grid)
    asked = [
        (GRID_AXES[name], size)
        for name, size in chunks
        if name in GRID_AXES and (len(grid) == 1) == (name in ("point", "site"))
    ]
    for axis, size in asked:
        tile[axis] = grid[axis] if size == WHOLE else min(size, grid[axis])
    if not asked:
        bands = -(-4 * fields * prod(grid) // _MAX_CHUNK)
        tile[0] = -(-grid[0] // bands)
    return tuple(tile)


def _index(sizes: Sequence[int]) -> Index:
    return sizes[0], sizes[1], sizes[2], sizes[3]
