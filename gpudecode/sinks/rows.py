"""Chunks as the rows of a table: one row a point, one column an array. Nothing here needs Arrow."""

from collections.abc import Iterable, Iterator, Sequence
from math import prod
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpudecode.arithmetic import ceil_div
from gpudecode.grib.flags import meanings_in
from gpudecode.grib.geometry import NAMED_PLACES, Geometry, Scattered
from gpudecode.model.layout import MODEL, Array, Group, LatestGroup, Slot, is_daily, models_of
from gpudecode.model.task import Shard
from gpudecode.statistics import Values

MICROSECONDS_A_SECOND = 10**6  # the times of a table are in microseconds
MEANING = "_meaning"  # ends the name of the column that has the words for a category

# A band, and with it a row group, is at most a part of one field, so that a reader can skip by latitude.
_MAX_ROWS = 1 << 18
_MAX_VALUES = 1 << 22

_Chosen = slice | NDArray[np.bool_]  # all places of a band, without a copy, or some of them


class Texts(NamedTuple):
    """A column of text, without a Python object for each row."""

    distinct: Sequence[str]
    indices: NDArray[np.int32]


Column = NDArray[Any] | Texts  # in a column of float32, NaN stands for null


class Band(NamedTuple):
    """Some rows, and the places of their chunk that they are for. Places count slot by slot, and point by point."""

    columns: dict[str, Column]  # those that the shard has
    size: int
    start: int  # the first place that the band was made from
    kept: NDArray[np.bool_]  # for each of its places, whether that has a row


def column_names(groups: Sequence[tuple[Group, Geometry]], *, with_model: bool = False) -> list[str]:
    """The columns of one group; of several, their union behind a `group` column."""
    places = {place_column(geometry) for _, geometry in groups}
    has_model = with_model or any(models_of(group) for group, _ in groups)
    return [
        *(["group"] if len(groups) > 1 else []),
        *(["date"] if is_daily(groups[0][0]) else ["init_time", "valid_time", "lead_minutes"]),
        *("member", "level"),
        *(name for name in (*NAMED_PLACES, "point") if name in places),
        *("latitude", "longitude"),
        *([MODEL] if has_model else []),
        *sorted({array.name for group, _ in groups for array in value_arrays(group.arrays.values())}),
    ]


def value_arrays(arrays: Iterable[Array]) -> list[Array]:
    """The arrays that are columns of numbers. The models of --prefer are a column of text."""
    return [array for array in arrays if not array.is_of_models]


def with_meaning_columns(names: Sequence[str], groups: Sequence[Group]) -> list[str]:
    """Some columns, with one for the words behind each category. Tables for people have those."""
    arrays = value_arrays(array for group in groups for array in group.arrays.values())
    coded = {array.name for array in arrays if meanings_in(array.attributes)}
    return [column for name in names for column in ([name, name + MEANING] if name in coded else [name])]


def meaning_columns(shard: Shard, band: Band) -> dict[str, Column]:
    """The words for the categories of a band. A missing value, and a code that has no words, get an empty text."""
    columns: dict[str, Column] = {}
    for array in value_arrays(shard.arrays):
        meanings = meanings_in(array.attributes)
        if meanings:
            codes, indices = np.unique(np.asarray(band.columns[array.name]), return_inverse=True)
            words = [meanings.get(code, "") for code in codes.tolist()]
            columns[array.name + MEANING] = Texts(words, indices.astype(np.int32))
    return columns


def place_column(geometry: Geometry) -> str | None:
    """The column that names a row's place, if latitude and longitude are not enough."""
    if geometry.axes[0].name in NAMED_PLACES:
        return geometry.axes[0].name
    is_numbered = not geometry.located or (isinstance(geometry, Scattered) and geometry.is_known_by_number)
    return "point" if is_numbered else None


def bands_of(
    shard: Shard, geometry: Geometry, position: Slot, values: Values, filled: NDArray[np.bool_]
) -> Iterator[Band]:
    """The rows of a chunk. A site always has a row; a grid point only if some array has a value there."""
    arrays, slots, points = values.shape
    band_length = _band_length(arrays, slots, points)
    are_sites = place_column(geometry) in NAMED_PLACES
    for start in range(0, slots * points, band_length):
        places = slice(start, start + band_length)
        band = values.reshape(arrays, -1)[:, places]
        kept = np.repeat(filled, points)[places] if are_sites else np.logical_or.reduce(band == band)
        size = int(np.count_nonzero(kept))
        if not size:
            continue
        chosen: _Chosen = slice(None) if size == kept.size else kept
        columns: dict[str, Column] = {"group": Texts([shard.group.name], np.zeros(size, np.int32))}
        columns |= _key_columns(shard, position, kept.reshape(slots, -1), size)
        columns |= _place_columns(geometry, start, kept.size, chosen)
        columns |= {array.name: column[chosen] for array, column in zip(shard.arrays, band, strict=True)}
        if shard.arrays[-1].is_of_models:
            columns |= _columns_of_models(shard, columns)
        yield Band(columns, size, start, kept)


def _columns_of_models(shard: Shard, columns: dict[str, Column]) -> dict[str, Column]:
    """The models of each row in words, and the run of the first of them."""
    group, array = shard.group, shard.arrays[-1]
    assert isinstance(group, LatestGroup)
    codes = np.nan_to_num(np.asarray(columns[array.name])).astype(np.int32)
    words = Texts(["", *array.attributes["flag_meanings"].split()], codes)
    if group.dates:
        return {MODEL: words}
    valid_time = np.asarray(columns["valid_time"])
    steps = np.searchsorted(group.lead_time, valid_time // MICROSECONDS_A_SECOND)
    first_models = np.log2(np.maximum(codes & -codes, 1)).astype(np.intp)
    init_time = np.array(group.runs_by_model)[first_models, steps] * MICROSECONDS_A_SECOND
    lead_minutes = ((valid_time - init_time) // (60 * MICROSECONDS_A_SECOND)).astype(np.int32)
    return {MODEL: words, "init_time": init_time, "lead_minutes": lead_minutes}


def _band_length(arrays: int, slots: int, points: int) -> int:
    """The places in one band: a whole chunk of small fields, or an even share of one large field."""
    if slots > 1:
        return slots * points
    most_rows = min(_MAX_ROWS, max(_MAX_VALUES // arrays, 1))
    return ceil_div(points, ceil_div(points, most_rows))


def _key_columns(shard: Shard, position: Slot, kept: NDArray[np.bool_], size: int) -> dict[str, Column]:
    """The columns that label the rows. `kept` has the places of each slot."""
    if len(kept) == 1:  # for which np.repeat is slow
        keys = _keys_of_slots(shard, position, np.zeros(1, np.intp))
        return {name: np.full(size, key[0]) for name, key in keys.items()}
    rows_a_slot = kept.sum(axis=1)
    slots = np.flatnonzero(rows_a_slot)
    return {name: np.repeat(key, rows_a_slot[slots]) for name, key in _keys_of_slots(shard, position, slots).items()}


def _keys_of_slots(shard: Shard, position: Slot, slots: NDArray[np.intp]) -> dict[str, NDArray[Any]]:
    """The labels of some slots of a chunk."""
    group = shard.group
    shape = shard.chunk_shape
    offsets = dict(zip(shape._fields, np.unravel_index(slots, shape), strict=True))

    def labels(axis: str, dtype: type, values: list[int] | None = None) -> NDArray[Any]:
        size = getattr(shape, axis)
        first = getattr(position, axis) * size
        in_chunk: NDArray[Any] = np.array((values or getattr(group, axis))[first : first + size], dtype)
        return in_chunk.take(offsets[axis])

    init_time = labels("init_time", np.int64)
    valid_time = init_time + labels("lead_time", np.int64)
    if isinstance(group, LatestGroup):
        init_time = labels("lead_time", np.int64, group.runs)
    keys = {
        "init_time": init_time * MICROSECONDS_A_SECOND,
        "valid_time": valid_time * MICROSECONDS_A_SECOND,
        "lead_minutes": ((valid_time - init_time) // 60).astype(np.int32),
    }
    if isinstance(group, LatestGroup) and group.dates:
        keys = {"date": labels("lead_time", np.int32, group.dates)}
    if shard.has_members:
        keys["member"] = labels("member", np.int32)
    if group.level:
        keys["level"] = labels("level", np.float64)
    return keys


def _place_columns(geometry: Geometry, start: int, length: int, chosen: _Chosen) -> dict[str, Column]:
    """The columns that say where each row lies, for a band of one field or for several whole fields."""
    points = prod(geometry.shape)
    fields = max(length // points, 1)
    stop = min(start + length, points)

    def column(values: NDArray[Any]) -> NDArray[Any]:
        return (np.tile(values, fields) if fields > 1 else values)[chosen]

    if not geometry.located:
        return {"point": column(np.arange(start, stop, dtype=np.int32))}
    latitude, longitude = geometry.positions_between(start, stop)
    columns: dict[str, Column] = {"latitude": column(latitude), "longitude": column(longitude)}
    axis = geometry.axes[0]
    if place_column(geometry) == "point":
        columns["point"] = column(axis.values[start:stop])
    elif axis.name in NAMED_PLACES:
        names = axis.values[start:stop].tolist()
        columns[axis.name] = Texts(names, column(np.arange(len(names), dtype=np.int32)))
    return columns
