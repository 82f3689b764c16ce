"""How many slots make a shard and a chunk. Shapes are (initial times, lead times, members, levels)."""

import pytest

from gpudecode.model.layout import Array, Group, Series, Shape
from gpudecode.request.conversion import Conversion
from gpudecode.sinks.shapes import fill

LEPS, LFM, MODEL_LEVELS, WEEKLY, SITES = (1261, 1201), (2521, 2401), (2601, 3161), (73, 144), (100,)


@pytest.mark.parametrize(
    ("room", "shape"),
    [
        (0, (1, 1, 1, 1)),
        (20, (1, 1, 11, 1)),  # an even share, and not 20 and 1
        (21, (1, 1, 21, 1)),
        (63, (1, 1, 21, 2)),
        (84 * 3, (1, 3, 21, 4)),
        (10**6, (5, 8, 21, 4)),
    ],
)
def test_members_fill_the_room_first_then_levels_steps_and_runs(room, shape):
    assert fill(Shape(5, 8, 21, 4), room) == shape


@pytest.mark.parametrize(
    ("options", "grid", "steps", "members", "levels", "shard", "chunk", "tile"),
    [
        # 128 MiB hold 22 fields of LEPS.
        ({}, LEPS, 8, 21, 0, (1, 1, 21, 1), (1, 1, 1, 1), LEPS),
        # A field above 8 MiB is cut into bands, and five fit a shard.
        ({}, LFM, 10, 0, 0, (1, 5, 1, 1), (1, 1, 1, 1), (841, 2401)),
        ({}, MODEL_LEVELS, 5, 0, 17, (1, 1, 1, 4), (1, 1, 1, 1), (651, 3161)),
        # A small run leaves room for steps, up to 8 MiB. A chunk has about 1 MiB.
        ({}, WEEKLY, 1, 25, 0, (1, 7, 25, 1), (1, 1, 25, 1), WEEKLY),
        # Sites leave room for ten runs as well. A chunk has one, and at most 16 KiB of steps that are yet to come.
        ({}, SITES, 1, 0, 0, (10, 64, 1, 1), (1, 32, 1, 1), SITES),
        ({"chunks": "timeseries"}, LEPS, 8, 21, 0, (1, 8, 2, 1), (1, 8, 1, 1), (64, 64)),
        ({"chunks": "member=4,level=3,x=9999"}, LEPS, 8, 0, 0, (1, 8, 1, 1), (1, 1, 1, 1), LEPS),
        ({"chunks": "site=30,y=2"}, SITES, 1, 0, 0, (5, 64, 1, 1), (1, 1, 1, 1), (30,)),
        # A table's 64 MiB are shared by its two arrays, and a chunk has about 16,384 rows.
        ({"format": "parquet"}, LEPS, 8, 21, 0, (1, 1, 5, 1), (1, 1, 1, 1), LEPS),
        ({"format": "arrow"}, SITES, 1, 0, 0, (10, 64, 1, 1), (2, 64, 1, 1), SITES),
    ],
)
def test_the_shapes_of_a_new_group(options, grid, steps, members, levels, shard, chunk, tile):
    group = Group("surface", [], b"", "surface", [0], list(range(steps)), list(range(members)), list(range(levels)))
    for name in ("a", "b"):
        group.series[name] = Series(name, bool(members), None)
        group.arrays[name] = Array(name, name, bool(members), None, {})
    conversion = Conversion.parse(options)
    conversion.sink.choose_shapes(group, grid, conversion.chunks, steps_at_once=steps)
    assert (group.shard, group.chunk, group.tile) == (shard, chunk, tile)
