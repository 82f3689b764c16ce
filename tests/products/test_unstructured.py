"""ICON's own grid, with coordinates from the sources or from --grid. The right points come from a search of all."""

import shutil
from datetime import timedelta
from uuid import UUID

import netCDF4
import numpy as np
import pandas as pd
import pytest
import shapely

import gpudecode
from tests.support import grids, maps
from tests.support import messages as m
from tests.support.command import cli

IDENTITY = UUID("a27b8de6-18c4-11e4-820a-b5b098c6a5c0")
OTHER = UUID(int=5)


def triangles(side=14, step=0.2):
    """The centres of equilateral triangles, in no order."""
    row, column = np.indices((side, 2 * side)).reshape(2, -1)
    points_up = (row + column) % 2
    places = 48 + step * 0.866 * (row + (2 - points_up) / 3), 8 + step * column / 2 / np.cos(np.radians(49))
    return np.array(places, np.float32)[:, np.random.default_rng(0).permutation(row.size)]


LATITUDE, LONGITUDE = triangles()
VALUES = np.arange(LATITUDE.size, dtype=np.float32)
SITES = [
    (str(n), *place) for n, place in enumerate(np.random.default_rng(1).uniform([48.1, 8.3], [50.3, 11.9], (200, 2)))
]
NEAREST = [maps.km_between(north, east, LATITUDE, LONGITUDE).argmin() for _, north, east in SITES]


def write(folder, name, values, code=(0, 0), identity=IDENTITY, time=0, init=m.INIT):
    section = grids.without_rows(101, LATITUDE.size, b"\6", m.number(26, 3), b"\1", identity.bytes)
    return maps.write(
        folder, section, maps.field(values, m.product(code=code, time=time)), name=name, centre=78, init=init
    )


def coordinates(folder, **options):
    earlier = m.INIT - timedelta(days=9)
    pairs = (("z_clat", LATITUDE, (191, 1)), ("z_clon", LONGITUDE, (191, 2)))
    return [write(folder, *pair, init=earlier, **options) for pair in pairs]


def grid_file(path, identity=IDENTITY):
    with netCDF4.Dataset(path, "w") as file:
        file.uuidOfHGrid = str(identity)
        file.createDimension("cell", LATITUDE.size)
        for name, degrees in (("clat", LATITUDE), ("clon", LONGITUDE)):
            file.createVariable(name, "f8", "cell")[:] = np.radians(degrees.astype(float))
            file[name].units = "radian"
    return path


@pytest.mark.parametrize("where", ["sources", "grib", "netcdf"])
def test_sites_take_the_nearest_triangle(tmp_path, where):
    write(tmp_path / "in", "t", VALUES)
    files = coordinates(tmp_path / ("in" if where == "sources" else "grid"))
    grid = {"sources": None, "grib": files, "netcdf": grid_file(tmp_path / "icon.nc").rename(tmp_path / "格子.nc")}[
        where
    ]
    found = maps.opened(tmp_path / "in", points=[*SITES, ("far", 35, 135), ("near", 47.5, 9)], grid=grid)
    assert list(found) == ["temperature"]
    np.testing.assert_array_equal(found["temperature"], [*NEAREST, np.nan, np.nan])


def test_boxes_new_grids_areas_and_maps_work_on_it(tmp_path):
    source, grid = write(tmp_path, "t", VALUES), {"grid": grid_file(tmp_path / "icon.nc")}
    box = maps.opened(source, bbox="9,49,10,50", **grid)
    inside = (abs(LATITUDE - 49.5) <= 0.5) & (abs(LONGITUDE - 9.5) <= 0.5)
    np.testing.assert_array_equal(box["temperature"], VALUES[inside])
    new = maps.opened(source, bbox="9,49,10,50", regrid=0.25, **grid)
    north, east = maps.positions(new)
    np.testing.assert_array_equal(
        new["temperature"], maps.km_between(north[..., None], east[..., None], LATITUDE, LONGITUDE).argmin(-1)
    )

    source = write(tmp_path, "t", LATITUDE + LONGITUDE)
    areas = maps.geojson(tmp_path / "a.geojson", {"box": shapely.box(9, 49, 11, 50)})
    assert maps.opened(source, areas=areas, **grid)["temperature"].item() == pytest.approx(59.5, abs=0.01)
    means = maps.opened(source, regrid=0.5, interpolate="mean", bbox="9,49,11,50", **grid)
    np.testing.assert_allclose(means["temperature"], np.add(*maps.positions(means)), atol=0.03)
    cli("plot", source, "-o", tmp_path / "a.png", "--grid", grid["grid"])


def test_a_table_of_the_whole_grid_keeps_its_numbers_and_gains_places(tmp_path):
    write(tmp_path / "in", "t", VALUES)
    coordinates(tmp_path / "in")
    gpudecode.run(tmp_path / "in", tmp_path / "a.csv")
    table = pd.read_csv(tmp_path / "a.csv").dropna(subset="temperature")
    assert "point_latitude" in table
    np.testing.assert_array_equal(table["point"], VALUES)
    np.testing.assert_allclose(table[["latitude", "longitude"]], np.c_[LATITUDE, LONGITUDE], atol=1e-5)


def test_a_store_waits_for_the_coordinates_and_then_keeps_them(tmp_path):
    folder, output = tmp_path / "in", tmp_path / "a.zarr"
    write(folder, "t0", VALUES)
    (failure,) = gpudecode.run(folder, output, points=SITES).failures
    assert f"as {IDENTITY}. Add its latitude and longitude fields" in failure.cause
    _, longitudes = coordinates(folder)
    longitudes.rename(tmp_path / "late")
    assert not gpudecode.run(folder, output, points=SITES).ok
    (tmp_path / "late").rename(longitudes)
    assert gpudecode.run(folder, output, points=SITES).ok

    shutil.rmtree(folder)
    assert gpudecode.run(write(folder, "t1", VALUES + 1, time=1), output, points=SITES).ok
    np.testing.assert_array_equal(maps.opened(output)["temperature"], np.add(NEAREST, [[0], [1]]))
    cli("status", output, "--verify")


def test_a_packed_store_hands_its_coordinates_on(tmp_path):
    source = write(tmp_path, "t", VALUES)
    gpudecode.run(source, tmp_path / "a.zarr", compression="grib", grid=grid_file(tmp_path / "icon.nc"))
    np.testing.assert_array_equal(maps.opened(tmp_path / "a.zarr", points=SITES)["temperature"], NEAREST)


def test_the_coordinates_of_another_grid_are_never_taken(tmp_path):
    source = write(tmp_path / "in", "t", VALUES)
    for grid in (grid_file(tmp_path / "icon.nc", OTHER), coordinates(tmp_path / "in", identity=OTHER)):
        with pytest.raises(gpudecode.UsageError, match=f"--grid has the grid {OTHER} .* the sources are on {IDENTITY}"):
            gpudecode.open(source, points=SITES, grid=grid)
    with pytest.raises(gpudecode.InputError, match="only names the grid"):
        gpudecode.open(tmp_path / "in", points=SITES)


def test_files_that_give_no_coordinates_are_refused(tmp_path):
    source = write(tmp_path, "t", VALUES)
    with pytest.raises(gpudecode.UsageError, match="lacks the latitudes or the longitudes"):
        gpudecode.open(source, grid=coordinates(tmp_path)[0])
    with pytest.raises(gpudecode.InputError, match="its values are no degrees"):
        gpudecode.open(source, grid=write(tmp_path, "clat", VALUES, (191, 1)))
    with pytest.raises(gpudecode.UsageError, match="is no grid file of ICON"):
        gpudecode.open(source, grid=grid_file(tmp_path / "a.nc", "none"))
    with pytest.raises(gpudecode.InputError, match=r"absent\.nc"):
        gpudecode.open(source, grid=tmp_path / "absent.nc")
