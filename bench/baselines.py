"""What a user would write with ecCodes: `python -m bench.baselines JOB OUT FILE...`, one process a core."""

import csv
import os
import sys
from collections import defaultdict
from collections.abc import Iterator
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import eccodes
import numpy as np

SHAPE, MEMBERS = (1261, 1201), 21
NAMES = {
    (3, 1): "pressure_msl",
    (2, 2): "wind_u_10m",
    (2, 3): "wind_v_10m",
    (0, 0): "temperature_1p5m",
    (1, 8): "precipitation_accum",
    (4, 7): "shortwave_down_avg",
}
RAIN = "precipitation_accum"
WINDOWS = ("precipitation_3h", "shortwave_down_3h")
MOST_FIELDS = 100_000


def handles(path: str) -> Iterator[tuple[str, int, Any]]:
    """The variable, the member's index and the handle of each field."""
    eccodes.codes_grib_multi_support_on()
    keys = ("parameterCategory", "parameterNumber", "typeOfEnsembleForecast", "perturbationNumber")
    with open(path, "rb") as file:
        while (handle := eccodes.codes_grib_new_from_file(file)) is not None:
            category, number, kind, member = (eccodes.codes_get_long(handle, key) for key in keys)
            eccodes.codes_set(handle, "missingValue", np.nan)
            yield NAMES[category, number], 10 + (-member if kind == 2 else member), handle
            eccodes.codes_release(handle)
        eccodes.codes_grib_multi_support_reset_file(file)


def values(handle: Any) -> Any:
    return eccodes.codes_get_values(handle).astype(np.float32).reshape(SHAPE)


def create_store(output: str, names: list[str], leading: tuple[int, ...]) -> None:
    import zarr

    codec = zarr.codecs.BloscCodec(cname="lz4", clevel=5, shuffle="shuffle")
    group, chunks = zarr.open_group(output, mode="w"), (1,) * len(leading) + SHAPE
    for name in names:
        group.create_array(name, shape=leading + SHAPE, chunks=chunks, dtype="f4", fill_value=np.nan, compressors=codec)


def to_zarr(output: str, files: list[str], step: int) -> None:
    import zarr

    arrays = dict(zarr.open_group(output, mode="r+").arrays())
    for name, member, handle in handles(files[step]):
        arrays[name][step, member] = values(handle)


def to_netcdf(output: str, files: list[str], step: int) -> None:
    """A file for each step, as processes cannot share one."""
    import netCDF4

    with netCDF4.Dataset(f"{output}/{step}.nc", "w") as file:
        axes = [file.createDimension(*axis) for axis in zip(("member", "y", "x"), (MEMBERS, *SHAPE), strict=True)]
        for name in NAMES.values():
            file.createVariable(name, "f4", axes, "zlib", complevel=1, shuffle=True, chunksizes=(1, *SHAPE))
        for name, member, handle in handles(files[step]):
            file[name][member] = values(handle)


def to_wind(output: str, files: list[str], step: int) -> None:
    import zarr

    winds = {name: np.empty((MEMBERS, *SHAPE), np.float32) for name in ("wind_u_10m", "wind_v_10m")}
    for name, member, handle in handles(files[step]):
        if name in winds:
            winds[name][member] = values(handle)
    speed = np.hypot(*winds.values())
    arrays = dict(zarr.open_group(output, mode="r+").arrays())
    arrays["wind_speed_10m_mean"][step] = speed.mean(axis=0, dtype=np.float64)
    arrays["wind_speed_10m_max"][step] = speed.max(axis=0)


def to_statistics(output: str, files: list[str], step: int) -> None:
    import zarr

    members: dict[str, Any] = defaultdict(lambda: np.empty((MEMBERS, *SHAPE), np.float32))
    for name, member, handle in handles(files[step]):
        members[name][member] = values(handle)
    members["shortwave_down_3h"] = members["shortwave_down_avg"]  # LEPS has it as a mean over 3 hours
    rain = members["precipitation_3h"] = members[RAIN].copy()
    for name, member, handle in handles(files[step - 1]) if step else ():
        if name == RAIN:
            rain[member] = np.maximum(rain[member] - values(handle), 0)
    arrays = dict(zarr.open_group(output, mode="r+").arrays())
    for name, stack in members.items():
        arrays[f"{name}_mean"][step] = stack.mean(axis=0, dtype=np.float64)
        arrays[f"{name}_spread"][step] = stack.std(axis=0, dtype=np.float64)
        arrays[f"{name}_max"][step] = stack.max(axis=0)
    arrays["precipitation_3h_prob_ge_50"][step] = np.where(np.isnan(rain[0]), np.nan, (rain >= 50).mean(axis=0))


def to_parquet(output: str, files: list[str], step: int) -> None:
    latitude, longitude = np.meshgrid(np.linspace(47.6, 22.4, SHAPE[0]), np.linspace(120, 150, SHAPE[1]), indexing="ij")
    members: dict[int, dict[str, Any]] = defaultdict(dict)
    for name, member, handle in handles(files[step]):
        columns = members[member]
        columns[name] = values(handle)
        if len(columns) == len(NAMES):
            kept = ~np.isnan(columns[name])
            columns = {"latitude": latitude, "longitude": longitude, **members.pop(member)}
            table = _table(step, member, {name: column[kept] for name, column in columns.items()})
            _write_parquet(table, f"{output}/{step}-{member:02}.parquet")


def _write_parquet(table: Any, path: str) -> None:
    """With gpudecode's encodings, compression, checksums and statistics, and columns that are never null said so."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    keys = [field.name for field in table.schema if field.type != pa.float32()]
    schema = pa.schema(field.with_nullable(field.name not in keys) for field in table.schema)
    options = {"compression": "zstd", "compression_level": 1, "use_dictionary": False, "write_page_checksum": True}
    pq.write_table(pa.table(table.columns, schema=schema), path, 1 << 18, write_statistics=keys, **options)


def to_plain_zarr(output: str, files: list[str], step: int) -> None:
    """Any product. It is spared the labels: the fields of a file go into one array, in their order."""
    import zarr

    eccodes.codes_grib_multi_support_on()
    codec = zarr.codecs.BloscCodec(cname="lz4", clevel=5, shuffle="shuffle")
    array, count = None, 0
    with open(files[step], "rb") as file:
        while (handle := eccodes.codes_grib_new_from_file(file)) is not None:
            if array is None:
                grid = (eccodes.codes_get_long(handle, "Nj"), eccodes.codes_get_long(handle, "Ni"))
                options = {"chunks": (1, *grid), "dtype": "f4", "fill_value": np.nan, "compressors": codec}
                array = zarr.create_array(f"{output}/{step}", shape=(MOST_FIELDS, *grid), **options)
            eccodes.codes_set(handle, "missingValue", np.nan)
            array[count] = eccodes.codes_get_values(handle).astype(np.float32).reshape(grid)
            eccodes.codes_release(handle)
            count += 1
    array.update_attributes({"fields": count})


def to_sites(output: str, files: list[str], step: int) -> None:
    import pyarrow as pa
    import pyarrow.parquet as pq

    names, north, east = zip(*list(csv.reader(Path(os.environ["SITES"]).read_text().splitlines()))[1:], strict=True)
    places = {"site": np.array(names), "latitude": np.array(north, float), "longitude": np.array(east, float)}
    points = np.round((47.6 - places["latitude"]) / 0.02) * SHAPE[1] + np.round((places["longitude"] - 120) / 0.025)
    members: dict[int, dict[str, Any]] = defaultdict(dict)
    for name, member, handle in handles(files[step]):
        members[member][name] = eccodes.codes_get_values(handle)[points.astype(int)].astype(np.float32)
    tables = [
        _table(step, member, places | dict(sorted(columns.items()))) for member, columns in sorted(members.items())
    ]
    pq.write_table(pa.concat_tables(tables), f"{output}/{step}.parquet")


def _table(step: int, member: int, columns: dict[str, Any]) -> Any:
    import pyarrow as pa

    init, minutes = np.datetime64("2026-07-14T12", "us"), np.int32(180 * (step + 1))
    keys = {
        "init_time": init,
        "valid_time": init + np.timedelta64(minutes, "m"),
        "lead_minutes": minutes,
        "member": np.int32(member - 10),
    }
    return pa.table({name: np.full(len(columns["latitude"]), key) for name, key in keys.items()} | columns)


WORKS = {
    "zarr": to_zarr,
    "netcdf": to_netcdf,
    "parquet": to_parquet,
    "sites": to_sites,
    "ensemble": to_statistics,
    "wind": to_wind,
}


def main(job: str, output: str, *files: str) -> None:
    os.makedirs(output)
    if job == "zarr":
        create_store(output, list(NAMES.values()), (len(files), MEMBERS))
    elif job == "wind":
        create_store(output, ["wind_speed_10m_mean", "wind_speed_10m_max"], (len(files),))
    elif job == "ensemble":
        names = [f"{name}_{kind}" for name in (*NAMES.values(), *WINDOWS) for kind in ("mean", "spread", "max")]
        create_store(output, [*names, "precipitation_3h_prob_ge_50"], (len(files),))
    work = WORKS.get(job, to_plain_zarr)
    with get_context("fork").Pool(len(os.sched_getaffinity(0))) as pool:
        pool.starmap(work, [(output, list(files), step) for step in range(len(files))], 1)


if __name__ == "__main__":
    main(*sys.argv[1:])
