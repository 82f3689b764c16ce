"""Reads the fields of an archive without gpudecode, even where one of its objects is damaged."""

import json
from contextlib import suppress
from datetime import timedelta
from itertools import product

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import xarray as xr

from tests.support.forecasts import FIRST_RUN, Slot

INDEX_ENTRY_BYTES = 16
CHECKSUM_BYTES = 4
NO_CHUNK = 2**64 - 1


def agree(values, wanted):
    return wanted is not None and np.array_equal(values, wanted.astype(np.float32))


def is_same(found, wanted):
    return found.keys() == wanted.keys() and all(agree(found[slot], wanted[slot]) for slot in found)


def data_objects(output):
    """The shards or tables, those of windows and statistics included."""
    patterns = ["*/*/part-*.parquet", "*/*/part-*.arrow", "*/*/c/*/*/*/**/[0-9]*"]
    return sorted(path for pattern in patterns for path in output.glob(pattern) if path.is_file())


def parts_of(path, content):
    """The offsets of some bytes that hold live values, and of those of the index or footer."""
    if path.suffix in (".parquet", ".arrow"):
        magic_bytes = 4 if path.suffix == ".parquet" else 6
        end = len(content) - magic_bytes - 4
        footer = end - int.from_bytes(content[end : end + 4], "little")
        return range(magic_bytes, footer), range(footer, len(content))
    array = next(folder for folder in path.parents if (folder / "zarr.json").exists())
    metadata = json.loads((array / "zarr.json").read_text())
    shard = metadata["chunk_grid"]["configuration"]["chunk_shape"]
    sharding = metadata["codecs"][0]["configuration"]
    chunks = int(np.prod(shard) // np.prod(sharding["chunk_shape"]))
    index_bytes = chunks * INDEX_ENTRY_BYTES + CHECKSUM_BYTES
    start = 0 if sharding.get("index_location") == "start" else len(content) - index_bytes
    entries = np.frombuffer(content, "<u8", 2 * chunks, start).reshape(chunks, 2).tolist()
    live = [byte for offset, size in entries if offset != NO_CHUNK for byte in range(offset, offset + size)]
    return live, range(start, start + index_bytes)


def open_surface(output):
    return xr.open_zarr(output, group="surface", chunks=None)


def read_zarr(output, damaged):
    fields = {}
    with open_surface(output) as surface:
        runs = (surface["init_time"].values - np.datetime64(FIRST_RUN)) / np.timedelta64(1, "D")
        steps = surface["lead_time"].values / np.timedelta64(1, "h")
        for name, array in surface.data_vars.items():
            if "init_time" not in array.dims:
                continue
            members = surface["member"].values.tolist() if "member" in array.dims else [None]
            is_damaged = damaged is not None and name in damaged.parts
            values = read_what_is_sound(array) if is_damaged else array.values
            labels = list(product(runs.tolist(), steps.tolist(), members))
            for (run, step, member), points in zip(labels, values.reshape(len(labels), -1), strict=True):
                if not np.isnan(points).all():
                    slot = Slot(name, run, step, member)
                    assert agree(points, fields.setdefault(slot, points)), f"{slot} is there twice"
    return fields


def read_what_is_sound(array):
    values = np.full(array.shape, np.nan, np.float32)
    for place in range(len(values)):
        with suppress(ValueError, RuntimeError):
            values[place] = array[place].values
    return values


def read_tables(output, damaged):
    """A row that was written twice makes its field too long. A footer has no checksum, so `damaged` is left out."""
    points = {}
    for path in data_objects(output):
        if path == damaged:
            continue
        if path.suffix == ".parquet":
            table = pq.ParquetFile(path, page_checksum_verification=True).read()
        else:
            table = pa.ipc.open_file(path.read_bytes()).read_all()
        variables = table.schema.names[table.schema.names.index("longitude") + 1 :]
        for row in table.to_pylist():
            run = (row["init_time"].replace(tzinfo=None) - FIRST_RUN) / timedelta(days=1)
            for name in variables:
                if row[name] is not None:
                    slot = Slot(name, run, row["lead_minutes"] / 60, row["member"])
                    points.setdefault(slot, []).append((-row["latitude"], row["longitude"], row[name]))
    return {slot: np.array([value for *_, value in sorted(found)], np.float32) for slot, found in points.items()}
