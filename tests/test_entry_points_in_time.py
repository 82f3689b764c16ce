"""Along valid time, NetCDF, CSV, `gpudecode.open`, the xarray engine and `plot` give the same values."""

import pickle
import re
import tracemalloc
from functools import cache

import fsspec
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import gpudecode
from gpudecode.request.conversion import TimeOptions
from tests.support import messages as m
from tests.support import timelines as t
from tests.support.command import cli
from tests.test_entry_points import drawn  # noqa: F401

SITES = ["39,131", "40,133"]
OPTIONS = [
    {"latest": True, "accumulate": "24h"},
    {"latest": True, "valid_time": "2026-07-14T06..2026-07-14T18", "ensemble": "max"},
    {"every": "1h", "accumulate": "2h", "ensemble": "mean,p90", "keep_members": True, "units": "degC"},
    {"every": "6h", "regrid": "0.5", "interpolate": "bilinear", "chunks": "timeseries"},
    {"daily": "sum,mean,max", "timezone": "Asia/Tokyo", "probability": "precipitation_daily_sum>90", "ensemble": "min"},
    {"daily": "min,sum", "bbox": "131,38,133,39", "valid_time": "2026-07-15"},
    {"prefer": "LEPS,MEPS", "points": SITES, "every": "1h"},
    {"prefer": "LEPS,MEPS", "regrid": "1", "daily": "sum,max", "ensemble": "mean"},
]
matrix = pytest.mark.parametrize("number", range(len(OPTIONS)), ids=["+".join(options) for options in OPTIONS])


def ensemble_run(run, model, **options):
    """Its values differ by time, member and place, and its fields come in an order of its own."""
    fields = []
    for member, hour in np.ndindex(3, 4):
        hour = run + 3 * hour + 3
        values = t.noise(hour, member) + np.arange(12) + run
        labels = {"model": model, "member": member} | options
        fields += [t.instant(run, hour, 280 + values, **labels), t.interval(run, hour - 3, hour, values, **labels)]
    return np.random.default_rng(run).permutation(np.array(fields, object)).tolist()


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    """Gives the sources, the options of a view, and the NetCDF file of `run` under the names of a view."""

    @cache
    def make_case(number):
        folder = tmp_path_factory.mktemp("case")
        options = {"member": "0..2"} | OPTIONS[number]
        inbox = t.deliver(folder, *(ensemble_run(run, "MEPS") for run in range(0, 48, 6)))
        if "prefer" in options:
            t.deliver(folder, ensemble_run(12, "LEPS", grid=m.latlon(first=(40, 132), last=(38, 135))))
        assert gpudecode.run(inbox, folder / "out.nc", **options).ok
        stored = xr.load_dataset(folder / "out.nc").drop_dims("bounds", errors="ignore")
        options.pop("chunks", None)
        return inbox, options, stored.rename(time="valid_time") if "time" in stored.dims else stored

    return make_case


def assert_same_values(view, stored):
    assert set(view.data_vars) == set(stored.data_vars) - {"crs"}
    for name in view.data_vars.keys() - {"model"}:
        assert view[name].dims == stored[name].dims
        np.testing.assert_array_equal(view[name], stored[name])
        np.testing.assert_array_equal(view[view[name].dims[0]], stored[view[name].dims[0]])


def test_the_matrix_has_every_option():
    assert {name for options in OPTIONS for name in options} >= set(TimeOptions.__annotations__)


@matrix
def test_open_and_the_engine_give_what_run_writes(case, number):
    sources, options, stored = case(number)
    assert all(array.notnull().any() for array in stored.data_vars.values())
    assert_same_values(gpudecode.open(sources, **options)["surface"], stored)
    assert_same_values(gpudecode.open(sources, chunks={"member": -1}, **options)["surface"], stored)
    assert_same_values(xr.open_dataset(sources, engine="gpudecode", **options), stored)


@matrix
def test_any_part_of_a_view_is_that_part_of_the_whole(case, number):
    sources, options, stored = case(number)
    part = {axis: [size - 1, 0, 0] if size < 4 else slice(1, None, 2) for axis, size in stored.sizes.items()}
    assert_same_values(gpudecode.open(sources, **options)["surface"].to_dataset().isel(part), stored.isel(part))


@matrix
def test_a_view_whose_headers_lie_on_disk_can_be_pickled(case, number, monkeypatch):
    monkeypatch.setattr("gpudecode.archive.new_fields.FIELDS_IN_MEMORY", 30)
    sources, options, stored = case(number)
    view = gpudecode.open(sources, **options)["surface"].to_dataset()
    assert_same_values(pickle.loads(pickle.dumps(view)), stored)


@matrix
def test_remote_files_and_a_packed_store_give_the_same(case, number, tmp_path):
    sources, options, stored = case(number)
    fsspec.filesystem("memory").put(f"{sources}/", f"/{tmp_path.name}/", recursive=True)
    assert gpudecode.run(sources, tmp_path / "packed.zarr", compression="grib").ok
    for other in (f"memory://{tmp_path.name}", tmp_path / "packed.zarr"):
        assert_same_values(gpudecode.open(other, **options)["surface"], stored)


@matrix
@pytest.mark.parametrize("memory", [400, 4000, None])
def test_a_table_has_the_same_values_in_any_memory(case, number, memory, monkeypatch):
    """With little, one chunk, one member and a few places are read at a time."""
    if memory:
        monkeypatch.setattr("gpudecode.request.resources.Resources.buffer_memory", memory)
        monkeypatch.setattr("gpudecode.sinks.tables._ROWS_A_CHUNK", 24)
        monkeypatch.setattr("gpudecode.view.latest.CELLS_KEPT", 8)
    sources, options, stored = case(number)
    rows = gpudecode.to_arrow(sources, **options).read_pandas()
    time = "date" if "daily" in options else "valid_time"
    rows[time] = pd.to_datetime(rows[time], utc=True).dt.tz_localize(None)
    for name in stored.data_vars.keys() - {"model", "crs"}:
        expected = stored[name].to_series().dropna().sort_index()
        found = rows.dropna(subset=name).set_index(expected.index.names)[name].sort_index()
        assert found.to_dict() == expected.to_dict()


@matrix
def test_plot_draws_what_run_writes(case, drawn, number):  # noqa: F811
    sources, options, stored = case(number)
    name = next(name for name in stored.data_vars if name.startswith("temperature"))
    for field in (drawn(sources, options | {"variable": name}), drawn(sources.parent / "out.nc", {"variable": name})):
        labels = {axis: field[axis].values for axis in ("date", "valid_time", "member") if axis in stored[name].dims}
        np.testing.assert_array_equal(field, stored[name].sel(labels))


@pytest.mark.parametrize("options", [{"daily": "max"}, {"prefer": "MEPS", "regrid": "1"}])
@pytest.mark.parametrize("places", [{}, {"points": "39,131"}])
def test_a_picture_names_the_models_and_the_day_in_place_of_a_run(case, tmp_path, options, places):
    options = {key: value for key, value in (options | places).items() if not (places and key == "regrid")}
    flags = [f"--{name}={value}" for name, value in options.items()]
    cli("plot", case(0)[0], "-o", tmp_path / "a.svg", "--variable", "temperature", *flags)
    words = " ".join(re.findall("<!-- (.*) -->", (tmp_path / "a.svg").read_text()))
    assert "MEPS: " in words
    assert ("by calendar day in UTC" if "daily" in options else "the newest forecast") in words
    assert "run 2" not in words


@pytest.mark.parametrize("options", [{"daily": "mean"}, {"every": "30min"}, {"accumulate": "12h", "latest": True}])
def test_memory_does_not_grow_with_the_series(tmp_path, options):
    """Each field has 250,000 points, and so a megabyte of values."""
    grid = m.latlon(500, 500, (40, 130), (35.01, 134.99), steps=(0.01, 0.01))
    constant = m.packer.Case(m.packer.Packed(m.packer.Packing(0, 250_000, 1.0), b""), None)

    def peak(hours):
        folder = tmp_path / str(hours)
        folder.mkdir()
        fields = (
            m.message(
                m.field(m.product(), constant), m.field(m.accumulation(0, 1), constant), grid=grid, init=t.at(hour)
            )
            for hour in range(hours)
        )
        inbox = t.deliver(folder, *fields)
        tracemalloc.start()
        assert gpudecode.run(inbox, folder / "a.nc", max_memory="32MiB", threads=1, compression="none", **options).ok
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    peak(26)  # for the imports
    filling_the_buffers = 194 if "daily" in options else 50
    assert peak(2 * filling_the_buffers) - peak(filling_the_buffers) < 3_000_000
