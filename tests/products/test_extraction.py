import eccodes
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import gpudecode
from tests.support.command import cli
from tests.support.corpus import corpus_file
from tests.support.reference import messages, open_store, read_expected


def convert(files, folder, name, **options):
    report = gpudecode.run(files, folder / f"{name}.zarr", **options)
    assert report.ok
    return open_store(folder / f"{name}.zarr")["surface"], report


def test_a_box_includes_its_edges(sample, tmp_path):
    whole, _ = convert(sample("leps"), tmp_path, "whole")
    part, _ = convert(sample("leps"), tmp_path, "part", bbox="135,33.2,141,37")
    assert (part.sizes["latitude"], part.sizes["longitude"]) == (20, 25)
    xr.testing.assert_identical(part, whole.sel(longitude=slice(135, 141), latitude=slice(37, 33.2)))


@pytest.mark.parametrize(
    ("west", "east", "longitudes"),
    [
        (-12, 11, [-10, -5, 0, 5, 10]),
        (350, 10, [-10, -5, 0, 5, 10]),
        (170, -170, [170, 175, 180, 185, 190]),
        (-100, -90, [260, 265, 270]),
        (-180, 180, range(0, 360, 5)),
    ],
)
def test_a_box_may_cross_the_prime_meridian_or_the_date_line(west, east, longitudes, sample, tmp_path):
    (field,) = [field for field in read_expected(sample("gsm")) if field.code == (0, 3, 1)]
    part, _ = convert(sample("gsm"), tmp_path, "part", bbox=(west, 0, east, 10), variable="pressure_msl")
    assert part.longitude.values.tolist() == list(longitudes)
    columns = np.array(longitudes) % 360 // 5
    assert np.array_equal(part.pressure_msl.squeeze(), field.values[16:19, columns])


@pytest.mark.parametrize("box", [(135, 33, 141, 37), (100, 10, 125, 30), (139.9, 29.9, 140.1, 30.1), (0, -90, 360, 90)])
def test_a_box_on_a_projected_grid_is_the_smallest_rectangle_with_its_points(box, sample, tmp_path):
    whole, _ = convert(sample("lfm-terrain"), tmp_path, "whole")
    part, _ = convert(sample("lfm-terrain"), tmp_path, "part", bbox=box)
    latitude, longitude = whole.latitude.values, whole.longitude.values
    rows, columns = np.nonzero(
        (longitude >= box[0]) & (latitude >= box[1]) & (longitude <= box[2]) & (latitude <= box[3])
    )
    xr.testing.assert_identical(
        part, whole.isel(y=slice(rows.min(), rows.max() + 1), x=slice(columns.min(), columns.max() + 1))
    )


def test_a_box_beside_the_grid_is_an_error(sample, tmp_path):
    result = cli("run", *sample("leps"), "-o", tmp_path / "out.zarr", "--bbox", "0,40,10,50", status=2)
    assert "holds no point" in result.stderr


def test_nearest_and_bilinear_values_are_those_of_the_formulas(sample, tmp_path):
    (field,) = [f.values for f in read_expected(sample("leps")) if (f.code, f.member) == ((0, 0, 0), 2)]
    site = [("A", 35.75, 139.8)]  # a quarter of a row below row 59, a fifth of a column past column 79
    nearest, _ = convert(sample("leps"), tmp_path, "nearest", points=site)
    bilinear, _ = convert(sample("leps"), tmp_path, "bilinear", points=site, interpolate="bilinear")
    assert nearest.temperature_1p5m.sel(member=2).item() == field[59, 79]
    expected = np.array([0.75, 0.25]) @ field[59:61, 79:81] @ [0.8, 0.2]
    assert bilinear.temperature_1p5m.sel(member=2).item() == np.float32(expected)
    assert (bilinear.latitude.item(), bilinear.longitude.item()) == (35.75, 139.8)


@pytest.mark.parametrize("interpolate", ["nearest", "bilinear"])
def test_sites_outside_the_grid_or_the_bitmap_are_reported_and_null(interpolate, sample, tmp_path):
    sites = [("inside", 35, 135), ("just south", 22.39, 135), ("corner", 47.6, 120), ("edge", 35, 150)]
    report = gpudecode.run(sample("leps"), tmp_path / "out.parquet", points=sites, interpolate=interpolate)
    assert [notice.rpartition(": ")[2] for notice in report.notices] == ["just south", "corner"]
    frame = gpudecode.to_arrow(sample("leps"), points=sites, interpolate=interpolate).read_pandas()
    assert frame.groupby("site").size().tolist() == [21] * 4
    assert frame.groupby("site").pressure_msl.count().to_dict() == {
        "inside": 21,
        "just south": 0,
        "corner": 0,
        "edge": 21,
    }


def test_a_global_grid_has_no_seam(sample, tmp_path):
    (field,) = [field.values for field in read_expected(sample("gsm")) if field.code == (0, 3, 1)]
    options = {"points": [("London", 50, -1)], "variable": "pressure_msl"}
    assert convert(sample("gsm"), tmp_path, "a", **options)[0].pressure_msl.item() == field[8, 0]
    between = convert(sample("gsm"), tmp_path, "b", interpolate="bilinear", **options)[0].pressure_msl.item()
    assert between == np.float32(0.2 * field[8, -1] + 0.8 * field[8, 0])


@pytest.mark.parametrize("name", ["reduced_gg.grib2", "ngm.grb", "flux.grb", "y_fast.grib2"])
def test_the_nearest_point_is_the_one_that_eccodes_places_nearest(name):
    handles = messages(corpus_file(name))
    handle = next(handles)
    latitude, longitude, values = (
        eccodes.codes_get_array(handle, key) for key in ("latitudes", "longitudes", "values")
    )
    chosen = np.random.default_rng(0).choice(
        np.flatnonzero((latitude > 35) & (latitude < 50) & (abs(longitude - 260) < 20)), 20, False
    )
    sites = [(str(n), latitude[n] + 0.1, longitude[n] - 360.1) for n in chosen]
    handles.close()
    field = gpudecode.scan(corpus_file(name))[0]
    table = gpudecode.to_arrow(corpus_file(name), points=sites, variable=field.variable).read_all()
    assert np.allclose(table[field.variable].to_numpy(), values[chosen], rtol=2e-7, atol=0)


def test_a_grid_without_coordinates_cannot_give_sites(tmp_path):
    report = gpudecode.run(corpus_file("test_icon.grib"), tmp_path / "out.zarr", points=[("A", 47, 8)])
    assert "does not say where" in report.failures[0].cause


@pytest.mark.parametrize(
    "sites", [{"123": (35, 139)}, pd.DataFrame([["123", 35, 139]]), np.array([["123", "35", "139"]])]
)
def test_sites_may_be_a_mapping_a_frame_or_an_array(sites, sample):
    (row,) = gpudecode.to_arrow(sample("gsm"), points=sites, variable="pressure_msl").read_all().to_pylist()
    assert (row["site"], row["latitude"], row["longitude"]) == ("123", 35, 139)
