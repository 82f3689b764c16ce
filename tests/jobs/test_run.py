import logging
from datetime import timedelta

import numpy as np
import pytest
import xarray as xr

import gpudecode
from gpudecode.backends import choice, cpu
from gpudecode.samples import PRODUCTS, write_sample
from tests.emulator import emulated_cupy
from tests.support.command import cli
from tests.support.corpus import MEPS, MSM_GUIDANCE, corpus_file
from tests.support.reference import assert_store_holds, count_fields, open_store

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.slow
@pytest.mark.parametrize("product", PRODUCTS)
def test_every_sample_product_is_stored_as_eccodes_reads_it_and_as_the_engine_opens_it(product, sample, tmp_path):
    files = sample(product)
    report = gpudecode.run(files, tmp_path / "out.zarr", backend="cpu")
    assert report.ok
    assert report.fields_written == len(gpudecode.scan(files))
    assert_store_holds(tmp_path / "out.zarr", files)
    opened = xr.open_datatree(files[0].parent, engine="gpudecode")
    xr.testing.assert_identical(opened, xr.open_datatree(tmp_path / "out.zarr", engine="zarr"))


@pytest.mark.parametrize(
    ("name", "dump", "number"), [(MEPS, "meps-wgrib2-le.bin", 3), (MSM_GUIDANCE, "msmguid-wgrib2-le.bin", 1)]
)
def test_real_files_match_wgrib2_and_eccodes_bit_for_bit(name, dump, number, tmp_path):
    path = corpus_file(name)
    cli("run", path, "-o", tmp_path / "out.zarr", "--backend", "cpu")
    assert_store_holds(tmp_path / "out.zarr", path)
    field = gpudecode.scan(path)[number - 1]
    labels = {"lead_time": field.lead_time, "member": field.member, "level": field.level}
    stored = open_store(tmp_path / "out.zarr")[field.group][field.variable]
    values = stored.sel({key: label for key, label in labels.items() if label is not None}).values
    expected = np.fromfile(corpus_file(f"expected/{dump}"), "<f4")
    assert np.array_equal(values.ravel(), np.where(expected > 9e20, np.nan, expected), equal_nan=True)


def test_the_member_axis_is_whole_and_absent_members_are_nan(sample, tmp_path):
    files = sample("leps", absent_members=(0, 10))
    report = gpudecode.run(files, tmp_path / "out.zarr")
    temperature = xr.open_zarr(tmp_path / "out.zarr", group="surface").temperature_1p5m
    assert temperature.dims == ("init_time", "lead_time", "member", "latitude", "longitude")
    assert temperature.member.values.tolist() == list(range(-10, 11))
    absent = temperature.isnull().all(["latitude", "longitude"]).squeeze()
    assert temperature.member[absent.values].values.tolist() == [0, 10]
    assert report.absent_members == {"surface": {"2026-07-14T12:00": [0, 10]}}


def test_an_interval_lies_at_its_end_and_has_its_window_beside_it(sample, tmp_path):
    gpudecode.run(sample("leps", (0, 3, 6)), tmp_path / "out.zarr")
    surface = open_store(tmp_path / "out.zarr")["surface"]
    hours = np.timedelta64(1, "h")
    np.testing.assert_equal(surface.precipitation_accum_window.values / hours, [np.nan, 3, 6])
    np.testing.assert_equal(surface.shortwave_down_avg_window.values / hours, [np.nan, 3, 3])
    assert surface.valid_time.values[0, 2] == np.datetime64("2026-07-14T18:00")
    assert surface.precipitation_accum.cell_methods == "lead_time: sum"
    assert surface.precipitation_accum.isel(lead_time=0).isnull().all()


def test_the_lambert_grid_passes_through_30n_140e(sample, tmp_path):
    gpudecode.run(sample("lfm-terrain"), tmp_path / "out.zarr")
    surface = open_store(tmp_path / "out.zarr")["surface"]
    point = surface.isel(y=45, x=56)
    assert (float(point.latitude), float(point.longitude)) == pytest.approx((30, 140), abs=1e-5)
    assert surface.latitude[0, 56] > surface.latitude[-1, 56]
    assert surface.crs.grid_mapping_name == "lambert_conformal_conic"


def test_small_fields_share_objects(sample, tmp_path):
    report = gpudecode.run(sample("weekly-global"), tmp_path / "out.zarr")
    assert report.fields_written > 2000
    assert report.objects_written < 20


def test_models_grids_and_test_products_each_get_a_group(sample, tmp_path):
    files = [*sample("meps-surface", (3,)), *sample("msm", (3,)), *sample("leps", test_product=True)]
    report = gpudecode.run(files, tmp_path / "out.zarr")
    groups = open_store(tmp_path / "out.zarr")
    assert {name: "member" in group.dims for name, group in groups.items()} == {
        "surface": True,
        "surface_2": False,
        "surface_test": True,
    }
    assert any("test products" in notice for notice in report.notices)


@pytest.mark.parametrize("options", [{"backend": "numpy"}, {"threads": 1}, {"threads": 5, "max_memory": "6MiB"}])
def test_resources_do_not_change_the_values(options, sample, tmp_path):
    assert gpudecode.run(sample("leps"), tmp_path / "out.zarr", **options).ok
    assert_store_holds(tmp_path / "out.zarr", sample("leps"))


def test_the_cuda_back_end_gives_the_same_store(sample, tmp_path):
    with emulated_cupy():
        result = cli("run", *sample("lfm-pressure"), "-o", tmp_path / "out.zarr", "--backend", "cuda", "--device", 0)
    assert "on the cuda back end" in result.stdout
    assert_store_holds(tmp_path / "out.zarr", sample("lfm-pressure"))


def test_under_cuda_the_summary_counts_what_the_host_decoded(tmp_path):
    path = corpus_file("CB_T+24_0600.grib2")
    with emulated_cupy():
        result = cli("run", path, "-o", tmp_path / "out.zarr", "--backend", "cuda")
    assert "3 fields decoded on the host" in result.stdout
    assert_store_holds(tmp_path / "out.zarr", path)


def test_without_the_extension_auto_says_that_it_runs_on_numpy(sample, tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(cpu, "_LOAD_ERROR", "no compiler")
    monkeypatch.setattr(choice, "_on_host", choice._on_host.__wrapped__)
    with caplog.at_level(logging.WARNING, "gpudecode"):
        assert gpudecode.run(sample("gsm"), tmp_path / "out.zarr").backend == "numpy"
    assert "running on NumPy" in caplog.text
    with pytest.raises(gpudecode.BackendError, match="C compiler"):
        gpudecode.run(sample("gsm"), tmp_path / "other.zarr", backend="cpu")


def test_a_damaged_field_is_named_and_the_others_are_written(tmp_path):
    (path,) = write_sample("lfm-surface", tmp_path, lead_times=[timedelta(hours=12)])
    fields, data = gpudecode.scan(path), bytearray(path.read_bytes())
    victim = next(field for field in fields if field.variable == "temperature_1p5m")
    data[victim.data.offset : victim.data.offset + victim.data.length] = b"\xff" * victim.data.length
    path.write_bytes(data)
    result = cli("run", path, "-o", tmp_path / "out.zarr", status=1)
    assert f"{path}, offset {victim.offset}: temperature_1p5m" in result.stderr
    groups = open_store(tmp_path / "out.zarr")
    assert groups["surface"].temperature_1p5m.isnull().all()
    assert count_fields(groups) == len(fields) - 1


def test_a_misspelt_keyword_is_a_type_error_with_a_suggestion(sample, tmp_path):
    with pytest.raises(TypeError, match="did you mean 'variable'"):
        gpudecode.run(sample("gsm"), tmp_path / "out.zarr", variables=["temperature"])
