"""Decodes a field that `grib/tiles.py` has joined: a band of rows at a time, and only the tiles that are wanted."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpudecode.arithmetic import ceil_div, ranges
from gpudecode.backends.parts import Parts
from gpudecode.backends.protocol import DamagedDataError, Fault, Packed
from gpudecode.grib.octets import HeaderError
from gpudecode.grib.packing import TILES, check_counts, parse_packing
from gpudecode.grib.tiles import COLUMNS, ENTRY, NO_BITMAP, ROWS, ZOOMS

Decode = Callable[[Sequence[Packed], NDArray[Any]], dict[int, Fault]]  # whole fields of any packing

_BAND_ROWS = 160  # as JMA's tiles have
_BAND_POINTS = _BAND_ROWS * COLUMNS

_parse_packing = lru_cache(maxsize=256)(parse_packing)  # most tiles share theirs


def decode_tiles(field: Packed, parts: Parts, out: NDArray[Any] | None, decode: Decode) -> Fault | None:
    """Write the stretches of `parts` into `out`; without one, only check their tiles. No tile means no value."""
    starts, lengths = parts.stretches.astype(np.intp)
    ends = starts + lengths
    canvas = np.empty(_BAND_POINTS, np.float32 if out is None else out.dtype)
    written = 0
    try:
        tiles = _directory_of(field, parts)
        for first in range(starts[0] // _BAND_POINTS * _BAND_POINTS, ends[-1], _BAND_POINTS):
            some = slice(ends.searchsorted(first, "right"), starts.searchsorted(first + _BAND_POINTS))
            begins = (starts[some] - first).clip(0)
            sizes = (ends[some] - first).clip(max=_BAND_POINTS) - begins
            if not sizes.size:
                continue
            top = first // COLUMNS
            _paint(canvas.reshape(_BAND_ROWS, COLUMNS), top, _touched(tiles, top, begins, sizes), field, decode)
            if out is not None:
                taken = canvas[begins[0] :][: sizes[0]] if sizes.size == 1 else canvas[ranges(begins, sizes)]
                out[written : written + taken.size] = taken
                written += taken.size
    except DamagedDataError as error:
        return error.fault
    return None


def _directory_of(field: Packed, parts: Parts) -> NDArray[Any]:
    """The tiles, with the coarse ones first, so that a fine one is painted over them."""
    directory = field.packing.tiles
    if len(directory) % ENTRY.itemsize or parts.points != ROWS * COLUMNS or field.bitmap is not None:
        raise DamagedDataError(Fault.CODEC)
    tiles = np.frombuffer(directory, ENTRY).astype([(name, np.intp) for name in ENTRY.names or ()])
    zoom = tiles["zoom"]
    fits = (tiles["row"] + zoom * tiles["rows"] <= ROWS) & (tiles["column"] + zoom * tiles["columns"] <= COLUMNS)
    if not (fits & np.isin(zoom, ZOOMS) & (tiles["rows"] * tiles["columns"] > 0)).all():
        raise DamagedDataError(Fault.CODEC)
    return tiles[np.argsort(-zoom, kind="stable")]


def _touched(tiles: NDArray[Any], top: int, begins: NDArray[np.intp], sizes: NDArray[np.intp]) -> NDArray[Any]:
    """The tiles of a band that lie in the columns of some of its stretches."""
    tiles = tiles[(tiles["row"] < top + _BAND_ROWS) & (tiles["row"] + tiles["zoom"] * tiles["rows"] > top)]
    left = begins % COLUMNS
    right = left + sizes.clip(max=COLUMNS)  # beyond COLUMNS, a stretch goes on in the next row
    changes = np.bincount(left, minlength=2 * COLUMNS) - np.bincount(right, minlength=2 * COLUMNS)
    is_wanted = (changes.cumsum() > 0).reshape(2, COLUMNS).any(axis=0)
    wanted_before = np.append(0, is_wanted.cumsum())
    touched: NDArray[Any] = tiles[
        wanted_before[tiles["column"] + tiles["zoom"] * tiles["columns"]] > wanted_before[tiles["column"]]
    ]
    return touched


def _paint(band: NDArray[Any], top: int, tiles: NDArray[Any], field: Packed, decode: Decode) -> None:
    band[:] = np.nan
    for row, column, rows, columns, zoom, *offsets in tiles.tolist():
        values = np.empty((1, rows * columns), band.dtype)
        for fault in decode([_tile_in(memoryview(field.data), rows * columns, *offsets)], values).values():
            raise DamagedDataError(fault)
        first, stop = max(row, top), min(row + zoom * rows, top + _BAND_ROWS)
        lines = values.reshape(rows, columns).repeat(zoom, axis=1)
        band[first - top : stop - top, column : column + zoom * columns] = lines[
            np.arange(first - row, stop - row) // zoom
        ]


def _tile_in(data: memoryview, points: int, packing_at: int, bitmap_at: int, data_at: int, data_length: int) -> Packed:
    section = data[packing_at:][: int.from_bytes(data[packing_at : packing_at + 4])]
    bitmap = None if bitmap_at == NO_BITMAP else data[bitmap_at:][: ceil_div(points, 8)]
    values = data[data_at:][:data_length]
    try:
        packing = _parse_packing(bytes(section))
        check_counts(packing, points, bitmap is not None, len(values))
    except HeaderError:
        raise DamagedDataError(Fault.CODEC) from None
    if packing.template == TILES or (bitmap is not None and 8 * len(bitmap) < points):
        raise DamagedDataError(Fault.CODEC)
    return Packed(packing, values, bitmap)
