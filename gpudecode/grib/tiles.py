"""Joins the tiles of JMA's 250 m radar and nowcast into fields on one grid.

In the file, each tile is a field with a grid of its own, at 250 m or at 1 km. All fit one lattice. A joined field has
that lattice as its grid, and the stretch of the file that holds its tiles as its data. Its section 5 is our own, and
lists where each tile lies on the lattice and in that stretch. So it is fetched, stored and copied as any other field,
and only `backends/tiles.py` knows what is inside.
"""

import struct
from collections import Counter, defaultdict
from collections.abc import Collection, Hashable
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gpudecode.grib.field import Field, Span
from gpudecode.grib.grid import Grid, parse_grid
from gpudecode.grib.octets import to_signed
from gpudecode.grib.packing import TILES, TILES_MARK, parse_packing
from gpudecode.grib.parameters import JMA

# The lattice runs from 48N to 20N, and from 118E to 150E.
ROWS, COLUMNS = 13_440, 10_240
ZOOMS = (1, 4)  # the cells of the lattice along one side of a tile's cell
NO_BITMAP = 0xFFFF_FFFF

# One tile in the directory. Its section 5, its bitmap and its data are given by their offsets in the joined data.
ENTRY = np.dtype(
    [
        *((name, ">u2") for name in ("row", "column", "rows", "columns", "zoom")),
        *((name, ">u4") for name in ("packing", "bitmap", "data", "data_length")),
    ]
)

_NORTH, _WEST = 48, 118
_ROWS_A_DEGREE, _COLUMNS_A_DEGREE = 480, 320
_ROUNDING = 0.01  # of a cell, by which the corners in a header may miss the lattice
_IN_MICRODEGREES = (0, 0xFFFF_FFFF)  # as basic angles
_MICRO = 1_000_000
_LATLON = struct.Struct(">30x2I2I2IB4IB")  # template 3.0, from octet 31


class _Place(NamedTuple):
    """Where a tile lies on the lattice. Its rows and columns are its own."""

    row: int
    column: int
    rows: int
    columns: int
    zoom: int


def may_have_tiles(grids: Collection[Grid]) -> bool:
    return len(grids) > 1 and sum(_place_of(grid) is not None for grid in grids) > 1


def with_tiles_joined(fields: list[Field]) -> list[Field]:
    """The fields of a file, with one for all tiles that have the same labels. A repeated tile begins another."""
    joined: dict[Hashable, list[Field]] = defaultdict(list)
    repeats: Counter[Hashable] = Counter()
    others = []
    for field in fields:
        place = _place_of(field.grid)
        if place and field.message.centre == JMA and field.packing.template != TILES:
            labels = field.file.member, field.message.is_test, field.product[1:]
            repeats[labels, place] += 1
            joined[labels, repeats[labels, place]].append(field)
        else:
            others.append(field)
    if all(len(tiles) == 1 for tiles in joined.values()):
        return fields
    return sorted([*others, *map(_joined, joined.values())], key=lambda field: (field.file.member or "", field.offset))


@lru_cache(maxsize=4096)
def _place_of(grid: Grid) -> _Place | None:
    """Stored steps are rounded too much to be added up, so a tile is placed by its corners."""
    if grid.template != 0 or len(grid.shape) != 2:
        return None
    columns, rows, basic_angle, _, north, west, _, south, east, step, _, scan_mode = _LATLON.unpack_from(grid.section)
    zoom = round(((east - west) / (columns - 1) if columns > 1 else step) / _MICRO * _COLUMNS_A_DEGREE)
    if scan_mode or basic_angle not in _IN_MICRODEGREES or zoom not in ZOOMS:
        return None
    top, bottom = ((_NORTH - latitude / _MICRO) * _ROWS_A_DEGREE - zoom / 2 for latitude in (north, south))
    left, right = ((longitude / _MICRO - _WEST) * _COLUMNS_A_DEGREE - zoom / 2 for longitude in (west, east))
    row, column = round(top), round(left)
    misses = top - row, left - column, bottom - row - zoom * (rows - 1), right - column - zoom * (columns - 1)
    is_inside = 0 <= row <= ROWS - zoom * rows and 0 <= column <= COLUMNS - zoom * columns
    return _Place(row, column, rows, columns, zoom) if is_inside and max(map(abs, misses)) < _ROUNDING else None


def _joined(tiles: list[Field]) -> Field:
    first = tiles[0]
    start = min(min(tile.offset, tile.bitmap.offset) if tile.bitmap else tile.offset for tile in tiles)
    entries = [
        (
            *(_place_of(tile.grid) or ()),
            tile.offset + len(tile.product.section) - start,
            tile.bitmap.offset - start if tile.bitmap else NO_BITMAP,
            tile.data.offset - start,
            tile.data.length,
        )
        for tile in tiles
    ]
    coarsest = max((tile.packing for tile in tiles), key=lambda packing: packing.step)
    scales = to_signed(coarsest.binary_scale, 2) + to_signed(coarsest.decimal_scale, 2)
    body = struct.pack(">IHf4sB", ROWS * COLUMNS, TILES, 0, scales, 0) + TILES_MARK + np.array(entries, ENTRY).tobytes()
    section = struct.pack(">IB", 5 + len(body), 5) + body
    return replace(
        first,
        grid=_lattice(first.grid.section[14:30]),
        packing=parse_packing(section),
        packing_section=section,
        bitmap=None,
        data=Span(start, max(tile.data.end for tile in tiles) - start),
    )


def _lattice(earth: bytes) -> Grid:
    """Template 3.0, in units of half a cell along both axes, in which all its angles are whole."""
    units = 2 * np.lcm(_ROWS_A_DEGREE, _COLUMNS_A_DEGREE).item()
    down, across = units // _ROWS_A_DEGREE, units // _COLUMNS_A_DEGREE
    north, west = _NORTH * units - down // 2, _WEST * units + across // 2
    south, east = north - (ROWS - 1) * down, west + (COLUMNS - 1) * across
    template = _LATLON.pack(COLUMNS, ROWS, 1, units, north, west, 0x30, south, east, across, down, 0)
    return parse_grid(struct.pack(">IBBIHH", len(template), 3, 0, ROWS * COLUMNS, 0, 0) + earth + template[30:])
