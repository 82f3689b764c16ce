import json

import numpy as np
import pytest
import tensorstore
import xarray as xr

import gpudecode
from tests.support.reference import assert_store_holds, open_store

pytestmark = pytest.mark.filterwarnings("error")

LAYOUTS = [
    {},
    {"compression": "small", "chunks": "timeseries"},
    {"compression": "none", "chunks": {"init_time": 2, "lead_time": 2, "member": 4, "latitude": 50, "longitude": 33}},
]


@pytest.mark.parametrize("options", LAYOUTS)
def test_every_layout_is_lossless_and_reads_the_same_in_tensorstore(options, sample, tmp_path):
    files, store = sample("leps", (0, 3, 6)), tmp_path / "out.zarr"
    gpudecode.run(files, store, **options)
    assert_store_holds(store, files)
    for name, variable in xr.open_zarr(store, group="surface", decode_cf=False).variables.items():
        spec = {"driver": "zarr3", "kvstore": {"driver": "file", "path": f"{store}/surface/{name}"}}
        np.testing.assert_array_equal(tensorstore.open(spec).result().read().result(), variable.values)


def test_chunks_are_as_asked(sample, tmp_path):
    gpudecode.run(sample("leps", (0, 3, 6)), tmp_path / "out.zarr", chunks="lead_time=all,latitude=16,longitude=32")
    temperature = xr.open_zarr(tmp_path / "out.zarr", group="surface").temperature_1p5m
    assert temperature.encoding["chunks"] == (1, 3, 1, 16, 32)


def test_small_is_smaller_than_fast_and_fast_than_none(sample, tmp_path):
    sizes = [
        gpudecode.run(sample("leps"), tmp_path / f"{level}.zarr", compression=level).bytes_written
        for level in ("small", "fast", "none")
    ]
    assert sizes[0] < sizes[1] < sizes[2]


def test_a_layout_beyond_the_memory_limit_is_refused_with_a_size_that_is_enough(sample, tmp_path):
    files, options = sample("leps", (0, 3, 6)), {"chunks": "lead_time=all,member=all"}
    with pytest.raises(gpudecode.UsageError, match=r"need --max-memory \d+MiB") as refusal:
        gpudecode.run(files, tmp_path / "out.zarr", max_memory="4MiB", **options)
    assert not (tmp_path / "out.zarr").exists()
    needed = str(refusal.value).split("--max-memory ")[1].split(",")[0]
    assert gpudecode.run(files, tmp_path / "out.zarr", max_memory=needed, **options).ok


def test_consolidated_metadata_is_that_of_each_node(sample, tmp_path):
    gpudecode.run(sample("gsm"), store := tmp_path / "out.zarr")
    root = json.loads((store / "zarr.json").read_text())
    assert root["attributes"]["gpudecode_format_version"] == 3
    nodes = {
        path.parent.relative_to(store).as_posix(): json.loads(path.read_text()) for path in store.glob("*/**/zarr.json")
    }
    consolidated = root["consolidated_metadata"]["metadata"]
    assert consolidated.keys() == nodes.keys()
    assert all(consolidated[name] == node for name, node in nodes.items() if node["node_type"] == "array")


def test_site_names_stay_text(sample, tmp_path):
    names = ["007", "東京", "=1+1", 'a,"b"', "nan"]
    gpudecode.run(sample("gsm"), tmp_path / "out.zarr", points=[(name, 35, 135) for name in names])
    assert open_store(tmp_path / "out.zarr")["surface"].site.values.tolist() == names


def test_time_series_of_a_few_sites_are_not_dwarfed_by_their_index(sample, tmp_path):
    report = gpudecode.run(sample("leps", (0, 3)), tmp_path / "out.zarr", points=[("A", 35, 135)], chunks="timeseries")
    assert report.bytes_written < 10_000 * report.objects_written
