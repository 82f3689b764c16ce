"""NetCDF, as xarray, GDAL and cdo read it."""

import json
import shutil
import subprocess
from datetime import datetime

import netCDF4
import numpy as np
import pytest
import xarray as xr

import gpudecode
from tests.support import kinds, packer
from tests.support import messages as m
from tests.support.reference import assert_agrees, open_store, read_expected

SITES = [("東京", 35.69, 139.75), ("=1+1", 26.2, 127.7), ("off", 0, 0)]


def call(program, *arguments):
    if not shutil.which(program):
        pytest.skip(f"{program} is not installed")
    return subprocess.run([program, *map(str, arguments)], capture_output=True, text=True, check=True).stdout


@pytest.fixture
def convert(tmp_path):
    def to_netcdf(sources, **options):
        report = gpudecode.run(sources, tmp_path / "out.nc", **options)
        assert report.ok, report.failures
        return tmp_path / "out.nc"

    return to_netcdf


@pytest.fixture
def two_runs(sample):
    return sample("msm", (0, 1)) + sample("msm", (1, 2), init_time=datetime(2026, 7, 14, 15))


def test_one_run_lies_at_the_root_along_plain_time_with_the_values_of_eccodes(convert, sample):
    paths = sample("leps", (0, 3))
    path = convert(paths)
    dataset = xr.load_dataset(path)
    assert dataset.precipitation_accum.dims == ("time", "member", "latitude", "longitude")
    assert dataset.init_time == np.datetime64("2026-07-14T12")
    assert dataset.precipitation_accum.attrs["cell_methods"] == "time: sum"
    assert dataset.precipitation_accum[0].isnull().all()
    by_number = {(array.grib_category, array.grib_number): array for array in dataset.data_vars.values()}
    for field in read_expected(paths):
        found = by_number[field.code[1:]].sel(time=field.init_time + field.lead_time, member=field.member)
        assert_agrees(found.values, field)
    with netCDF4.Dataset(path) as file:
        assert (file.data_model, file.Conventions, file.gpudecode_format_version) == ("NETCDF4", "CF-1.11", 3)
        assert file["pressure_msl"].filters()["zlib"]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"chunks": "lead_time=2,init_time=all,y=30,x=7", "compression": "small"},
        {"compression": "none", "max_memory": "4MiB"},
        {"points": SITES, "accumulate": "1h", "derive": "wind_speed", "units": "degC"},
    ],
)
def test_several_runs_are_the_zarr_store(options, convert, two_runs, tmp_path):
    assert gpudecode.run(two_runs, tmp_path / "out.zarr", **options).ok
    xr.testing.assert_equal(xr.load_dataset(convert(two_runs, **options)), open_store(tmp_path / "out.zarr")["surface"])


@pytest.mark.parametrize(
    ("product", "options"),
    [
        ("gsm", {}),
        ("meps-pressure", {"ensemble": "mean", "keep_members": True, "chunks": "member=4,level=4"}),
        ("meps-pressure", {"ensemble": "mean", "keep_members": True, "level": 850}),
        ("meps-pressure", {"member": 0}),
        ("lfm-model-levels", {"level": "1..2"}),
    ],
)
def test_every_group_has_the_values_and_places_of_the_zarr_store(product, options, convert, sample, tmp_path):
    paths = sample(product, (6,) if product == "gsm" else (0, 3))
    assert gpudecode.run(paths, tmp_path / "out.zarr", **options).ok
    groups = open_store(tmp_path / "out.zarr")
    with xr.open_datatree(convert(paths, **options)) as tree:
        for name, group in groups.items():
            written = tree[name] if len(groups) > 1 else tree
            for variable in (*group.data_vars, "latitude", "longitude", "lead_time", "level"):
                if variable in group.variables:
                    np.testing.assert_array_equal(written[variable].squeeze(), group[variable].squeeze())


@pytest.mark.parametrize(
    ("product", "options", "corner", "transform"),
    [
        ("msm", {}, "GEOGCRS", [119.75, 0.5, 0, 47.8, 0, -0.4]),
        ("lfm-terrain", {}, "Lambert Conic Conformal", [-2_260_000, 40_000, 0, 1_820_000, 0, -40_000]),
        ("lfm-terrain", {"regrid": 0.5, "bbox": "130,30,140,40"}, "GEOGCRS", [129.75, 0.5, 0, 40.25, 0, -0.5]),
    ],
)
def test_gdal_georeferences_it(product, options, corner, transform, convert, sample):
    variable = "pressure_msl" if product == "msm" else "terrain_height"
    path = convert(sample(product, (0,)), variable=variable, **options)
    about = json.loads(call("gdalinfo", "-json", f"NETCDF:{path}:{variable}"))
    assert corner in about["coordinateSystem"]["wkt"]
    assert about["geoTransform"] == pytest.approx(transform, rel=1e-6)
    at_first_pixel = call("gdallocationinfo", "-valonly", f"NETCDF:{path}:{variable}", 0, 0)
    assert float(at_first_pixel) == pytest.approx(xr.load_dataset(path)[variable].values.flat[0])


def test_chunks_that_do_not_fit_in_memory_are_refused(convert, sample):
    with pytest.raises(gpudecode.UsageError, match="need --max-memory"):
        convert(sample("leps", (0, 3)), chunks="lead_time=all,member=all", max_memory="2MiB")


def test_gdal_places_a_rotated_grid(convert, tmp_path):
    path = convert(m.write(tmp_path, m.message(grid=m.latlon(first=(2, 1), last=(0, 4), pole=(-40, 10)))))
    about = json.loads(call("gdalinfo", "-json", f"NETCDF:{path}:temperature"))
    assert about["geoTransform"] == pytest.approx([0.5, 1, 0, 2.5, 0, -1])


@pytest.mark.parametrize(
    ("product", "options"),
    [
        ("msm", {}),
        ("leps", {"points": SITES}),
        ("meps-pressure", {"level": 850}),
        ("meps-pressure", {"member": 0}),
        ("lfm-model-levels", {"level": "1..2"}),
    ],
)
def test_cdo_reads_every_variable_time_and_value(product, options, convert, sample):
    path = convert(sample(product, (0, 3)), **options)
    dataset = xr.load_dataset(path)
    assert call("cdo", "-s", "showname", path).split() == list(dataset.data_vars)
    assert call("cdo", "-s", "showtimestamp", path).split() == ["2026-07-14T12:00:00", "2026-07-14T15:00:00"]
    name = next(iter(dataset.data_vars))
    values = np.array(call("cdo", "-s", "outputf,%.9g", f"-selname,{name}", path).split(), "f4")
    np.testing.assert_array_equal(values, dataset[name].values.ravel())


@pytest.mark.parametrize(
    ("product", "notice"), [("gsm", "cdo reads only a file of one"), ("meps-pressure", "cdo skips")]
)
def test_what_cdo_cannot_read_is_a_notice(product, notice, sample, tmp_path):
    assert notice in gpudecode.run(sample(product, (6,)), tmp_path / "out.nc").notices[-1]


def test_cdo_weights_a_gaussian_grid_by_area_and_gdal_still_places_it(convert, tmp_path):
    north = np.degrees(np.arcsin(np.polynomial.legendre.leggauss(8)[0][-1]))
    grid = m.latlon(8, 16, (north, 0), (-north, 337.5), gaussian=4, steps=(0, 22.5))
    values = [row**2 for row in range(8) for _ in range(16)]
    source = m.write(tmp_path, m.message(m.field(case=packer.ieee(values, 32)), grid=grid))
    path = convert(source)
    assert "gaussian" in call("cdo", "-s", "griddes", path)
    ours, of_grib = (float(call("cdo", "-s", "outputf,%.9g", "-fldmean", file)) for file in (path, source))
    assert ours == pytest.approx(of_grib, rel=1e-5)
    assert "GEOGCRS" in call("gdalinfo", f"NETCDF:{path}:temperature")


def hourly_rain(hours):
    """1 mm an hour on the first day from 00 UTC, and 2 mm on the second, beside a temperature."""
    init = datetime(2026, 3, 2)
    rain = (kinds.over(hour - 1, hour, 1 + (hour > 24), (1, 8), init=init) for hour in hours)
    return b"".join([*rain, *(kinds.of([280], (0, 0), hour=hour, init=init) for hour in hours)])


def test_cdo_sums_by_day_with_the_time_bounds_of_files_that_ncrcat_has_joined(tmp_path):
    for name, hours in (("a", range(1, 31)), ("b", range(31, 49))):
        assert gpudecode.run(m.write(tmp_path, hourly_rain(hours)), tmp_path / f"{name}.nc").notices == []
    call("ncrcat", tmp_path / "a.nc", tmp_path / "b.nc", tmp_path / "both.nc")
    by_day = ["-fldmax", "-daysum", "-selname,precipitation_accum", tmp_path / "both.nc"]
    assert call("cdo", "-s", "--use_time_bounds", "outputf,%g", *by_day).split() == ["24", "48"]
    first = xr.load_dataset(tmp_path / "a.nc")
    assert set(first.data_vars) == {"precipitation_accum", "temperature"}
    assert first.temperature.cell_methods == "time: point"


def test_variables_with_different_intervals_have_no_time_bounds(tmp_path):
    totals = b"".join(kinds.over(0, end, end, (1, 8)) for end in (3, 6))
    (notice,) = gpudecode.run(m.write(tmp_path, totals), tmp_path / "out.nc", accumulate="3h").notices
    assert "its time has no bounds, as precipitation_accum, precipitation_3h do not all cover" in notice
    assert "time_bounds" not in xr.load_dataset(tmp_path / "out.nc").variables
