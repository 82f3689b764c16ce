"""The columns of a table, and the metadata that describes them."""

import json
from collections import defaultdict
from collections.abc import Container, Iterator, Sequence
from typing import Any

import pyarrow as pa

from gpudecode.grib.geometry import Geometry
from gpudecode.grib.levels import AXIS_UNITS
from gpudecode.model.layout import MODEL, Group, run_label
from gpudecode.sinks import cf
from gpudecode.sinks.rows import column_names, place_column, value_arrays

_PLACE_COLUMNS = {"site": pa.string(), "area": pa.string(), "point": pa.int32()}


def schema_of(groups: Sequence[tuple[Group, Geometry]], timezone: str) -> pa.Schema:
    """The types and the metadata of `column_names`.

    A column that cannot be null is declared so, which Parquet writes more than twice as fast.
    """
    columns = [
        *_key_columns([group for group, _ in groups], timezone),
        *_place_columns([geometry for _, geometry in groups]),
        *_value_columns(groups),
    ]
    attributes = [cf.group_attributes(group, geometry) for group, geometry in groups]
    by_name = {column.name: column for column in columns}
    return pa.schema([by_name[name] for name in column_names(groups)], _in_common(attributes))


def metadata_by_group(groups: Sequence[Group], runs: Container[int] | None = None) -> dict[str, str]:
    """What the rows do not say, as JSON by group: the model, and the length of each interval. Of some runs, or all."""
    tables: dict[str, dict[str, Any]] = {
        "gpudecode_models": {group.name: cf.model_of(group) for group in groups},
        "gpudecode_window_minutes": {group.name: _window_minutes(group) for group in groups},
    }
    for group in groups:
        chosen = set(group.init_time) if runs is None else runs
        versions = {run_label(run): run_label(date) for run, date in group.model_versions.items() if run in chosen}
        by_run = {
            "gpudecode_window_minutes_by_run": _other_windows(group, chosen),
            "gpudecode_model_versions": versions,
        }
        for key, table in by_run.items():
            if table:
                tables.setdefault(key, {})[group.name] = table
    return {key: json.dumps(table) for key, table in tables.items()}


def _other_windows(group: Group, runs: Container[int]) -> dict[str, dict[str, dict[str, float]]]:
    """The intervals whose length is not the usual one, by array, run and lead time."""
    minutes: dict[str, dict[str, dict[str, float]]] = {}
    for array in group.arrays.values():
        for (run, end), length in sorted(group.series[array.series].other_windows.items()):
            if run in runs:
                minutes.setdefault(array.name, {}).setdefault(run_label(run), {})[f"{end / 60:.12g}"] = length / 60
    return minutes


def _window_minutes(group: Group) -> dict[str, dict[str, float]]:
    minutes = {}
    for array in group.arrays.values():
        windows = group.series[array.series].windows
        if windows is not None:
            minutes[array.name] = {f"{end / 60:.12g}": length / 60 for end, length in sorted(windows.items())}
    return minutes


def _key_columns(groups: Sequence[Group], timezone: str) -> Iterator[pa.Field]:
    yield pa.field("group", pa.string(), nullable=False)
    for name in ("init_time", "valid_time"):
        yield pa.field(name, pa.timestamp("us", timezone or "UTC"), nullable=False)
    yield pa.field("lead_minutes", pa.int32(), nullable=False)
    yield pa.field("date", pa.date32(), nullable=False)
    yield pa.field(MODEL, pa.string(), nullable=False)

    all_have_members = all(array.has_members for group in groups for array in group.arrays.values())
    yield pa.field("member", pa.int32(), nullable=not all_have_members)

    all_have_levels = all(group.level for group in groups)
    units = {AXIS_UNITS[group.vertical] for group in groups if group.level}
    metadata = {"units": units.pop()} if len(units) == 1 else None
    yield pa.field("level", pa.float64(), nullable=not all_have_levels, metadata=metadata)


def _place_columns(geometries: Sequence[Geometry]) -> Iterator[pa.Field]:
    places = set(map(place_column, geometries))
    for name, kind in _PLACE_COLUMNS.items():
        yield pa.field(name, kind, nullable=len(places) > 1)
    all_located = all(geometry.located for geometry in geometries)
    yield pa.field("latitude", pa.float64(), nullable=not all_located, metadata={"units": "degrees_north"})
    yield pa.field("longitude", pa.float64(), nullable=not all_located, metadata={"units": "degrees_east"})


def _value_columns(groups: Sequence[tuple[Group, Geometry]]) -> Iterator[pa.Field]:
    meanings = defaultdict(list)
    for group, geometry in groups:
        for array in value_arrays(group.arrays.values()):
            meanings[array.name].append(cf.meaning(group, array, geometry))
    for name in meanings:
        yield pa.field(name, pa.float32(), metadata=_in_common(meanings[name]))


def _in_common(attributes: list[dict[str, Any]]) -> dict[str, str]:
    """The attributes on which all agree, as text."""
    first, *others = attributes
    return {key: str(value) for key, value in first.items() if all(other.get(key) == value for other in others)}
