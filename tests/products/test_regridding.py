"""--regrid, against SciPy's interpolation between places that PROJ and ecCodes give."""

import numpy as np
import pyproj
import pytest
from scipy.interpolate import RegularGridInterpolator
from scipy.spatial import KDTree

import gpudecode
from tests.support import grids as g
from tests.support import labelled as lab
from tests.support import messages as m
from tests.support.command import cli
from tests.support.labelled import Archive
from tests.support.reference import messages, open_store, places, read_expected

JMA_BOX = "120,22.4,150,47.6"


def regrid(sources, folder, step, **options):
    report = gpudecode.run(sources, folder / "out.zarr", regrid=step, overwrite=True, **options)
    assert report.ok, report.failures
    (group,) = open_store(folder / "out.zarr").values()
    return group.squeeze()


def on_sphere(latitude, longitude):
    north, east = np.radians(latitude).ravel(), np.radians(longitude).ravel()
    return np.stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)], axis=1)


@pytest.mark.parametrize("backend", ["cpu", "numpy"])
@pytest.mark.parametrize(("interpolate", "method"), [("nearest", "nearest"), ("bilinear", "linear")])
def test_lfms_lambert_grid(interpolate, method, backend, sample, tmp_path):
    paths = [path for path in sample("lfm-model-levels", (1,)) if "Lm01-17_Ptemperature" in path.name]
    found = regrid(paths, tmp_path, 0.23, level=2, interpolate=interpolate, backend=backend)
    (field,) = (field for field in read_expected(paths) if field.level == 2 and field.level_type == 105)

    # JMA's published projection and first point. The sample has every 40th row and column.
    project = pyproj.Proj(proj="lcc", lat_1=60, lat_2=30, lon_0=140, lat_0=30, R=6371000)
    left, top = project(110.994015, 42.757018)
    rows, columns = field.values.shape
    axes = top - 40_000 * np.arange(rows), left + 40_000 * np.arange(columns)
    x, y = project(*np.meshgrid(found.longitude, found.latitude))
    expected = RegularGridInterpolator(axes, field.values, method, bounds_error=False)((y, x))
    assert 0.05 < np.isnan(expected).mean() < 0.4
    np.testing.assert_allclose(found.temperature, expected, atol=1e-4)

    longitude, latitude = project(*np.meshgrid(axes[1], axes[0]), inverse=True)
    for new, old in ((found.latitude, latitude), (found.longitude, longitude)):
        assert old.min() <= new.min() < old.min() + 0.23
        assert old.max() - 0.23 < new.max() <= old.max()


@pytest.mark.parametrize("interpolate", ["nearest", "bilinear"])
def test_jmas_own_steps_give_its_grid_and_its_values_back(interpolate, sample, tmp_path):
    assert gpudecode.run(sample("leps"), tmp_path / "plain.zarr", member=0).ok
    plain = open_store(tmp_path / "plain.zarr")["surface"].squeeze()
    assert regrid(sample("leps"), tmp_path, "0.2,0.25", member=0, interpolate=interpolate).equals(plain)


def test_two_grids_line_up(sample, tmp_path):
    options = {"bbox": JMA_BOX, "variable": "temperature", "interpolate": "bilinear"}
    levels = regrid(sample("lfm-model-levels", (1,)), tmp_path, "0.2,0.25", level=1, **options)
    assert gpudecode.run(sample("lfm-pressure"), tmp_path / "plain.zarr", level=850, variable="temperature").ok
    plain = open_store(tmp_path / "plain.zarr")["isobaric"]
    assert np.array_equal(levels.latitude, plain.latitude)
    assert np.array_equal(levels.longitude, plain.longitude)


def test_a_global_grid_is_interpolated_across_its_seam(tmp_path):
    path = m.write(tmp_path, m.message(grid=m.latlon(first=(10, 0), last=(-10, 270), steps=(10, 90))))
    whole = regrid(path, tmp_path, "10,45", interpolate="bilinear")
    assert whole.longitude.values.tolist() == list(range(0, 360, 45))
    assert whole.temperature[0].values.tolist() == [0, 0.5, 1, 1.5, 2, 2.5, 3, 1.5]
    across = regrid(path, tmp_path, "10,45", interpolate="bilinear", bbox="-45,0,45,10")
    assert across.temperature.sel(latitude=10).to_pandas().to_dict() == {-45: 1.5, 0: 0, 45: 0.5}


def test_a_grid_around_a_pole_reaches_it_and_goes_all_round(tmp_path):
    path = m.write(tmp_path, m.message(grid=m.conic(3, 4, (70, 300), 60, 0, 1_200_000)))
    found = regrid(path, tmp_path, 5)
    assert (found.latitude[0], found.longitude.size) == (90, 72)
    assert found.temperature[0].notnull().all()


def test_a_reduced_grid_gives_the_nearest_on_the_sphere(tmp_path):
    grid = g.reduced((g.N4[0], 0), (-g.N4[0], 348.75), g.FULL_CIRCLES)
    path = m.write(tmp_path, m.message(m.field(case=m.counting(size=sum(g.FULL_CIRCLES))), grid=grid))
    found = regrid(path, tmp_path, 7.3, bbox="-180,-70,180,70")
    old = on_sphere(*next(map(places, messages(path))))
    new = on_sphere(*np.meshgrid(found.latitude, found.longitude, indexing="ij"))
    distances, _ = KDTree(old).query(new)
    np.testing.assert_allclose(
        np.linalg.norm(old[found.temperature.values.ravel().astype(int)] - new, axis=1), distances
    )


def test_winds_along_the_old_grid_are_turned(tmp_path):
    archive = Archive(tmp_path, regrid=0.1, variable="wind_u_10m")
    assert "wind_u_10m: turned to east and north" in archive.take(lab.wind("u", 10), lab.wind("v", 4))
    east = archive.surface.wind_u_10m.squeeze()
    angle = np.radians(np.sin(np.radians(38.5)) * (east.longitude + 97.5))
    assert east.count() > 20
    assert abs(east - (10 * np.cos(angle) + 4 * np.sin(angle))).max() < 1e-4
    assert east.attrs["standard_name"] == "eastward_wind"


def test_members_are_interpolated_before_their_statistics(sample, tmp_path):
    options = {"variable": "pressure_msl", "ensemble": "max", "keep_members": True, "interpolate": "bilinear"}
    found = regrid(sample("leps"), tmp_path, 0.33, **options)
    np.testing.assert_array_equal(found.pressure_msl_max, found.pressure_msl.values.max(axis=0))


@pytest.mark.parametrize(
    ("flags", "status", "message"),
    [
        ("--regrid 0", 2, "takes a step from"),
        ("--regrid 1,2,3", 2, "takes a step from"),
        ("--regrid nan", 2, "not a number"),
        ("--regrid 1 --points 35,139", 2, "exclude each other"),
        ("--regrid 1 --compression grib", 2, "--regrid would cut it"),
        ("--regrid 1 --bbox 0,0,5,5", 2, "holds no point"),
        ("--regrid 0.0001", 1, "choose a larger step"),
        ("--regrid 90", 1, "choose a smaller step"),
    ],
)
def test_what_cannot_be_done_is_explained(flags, status, message, tmp_path):
    source = m.write(tmp_path, m.message())
    assert message in cli("run", source, "-o", tmp_path / "out.zarr", *flags.split(), status=status).stderr
