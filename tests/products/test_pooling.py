"""--regrid with mean and max, held to cdo; --neighbourhood and nearest-valid, held to a search of all points."""

import shutil
import subprocess
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import gpudecode
from gpudecode.products import neighbourhood, pooling
from tests.support import grids, maps
from tests.support import messages as m
from tests.support.corpus import corpus_file

pytestmark = pytest.mark.filterwarnings("ignore:surface. (without a value|some new cells)")

GRID = maps.Grid()
GLOBAL = maps.Grid(37, 72, north=90, west=0, step=(5, 5))
LAMBERT = m.conic(60, 70, (30, 130), 30, 140, 10_000, (60, 30))
RADAR = "Z__C_RJTD_20220808000000_RDR_JMAGPV_Ggis1km_Prr10lv_ANAL_grib2.bin"


def by_remapcon(folder, source, like):
    if not shutil.which("cdo"):
        pytest.skip("cdo is not installed")
    gpudecode.run(source, folder / "whole.nc")
    y, x = like["latitude"].values, like["longitude"].values
    (folder / "grid").write_text(
        f"gridtype=lonlat\nxsize={x.size}\nysize={y.size}\nxfirst={x[0]}\nxinc={x[1] - x[0]}\n"
        f"yfirst={y[0]}\nyinc={y[1] - y[0]}\n"
    )
    with xr.load_dataset(folder / "whole.nc", decode_times=False) as whole:
        if "x" in whole.dims:  # cdo works out the corners of the cells only if it has no positions
            del whole[like.name].encoding["coordinates"]
            whole.drop_vars(["latitude", "longitude"]).to_netcdf(folder / "whole.nc")
    subprocess.run(["cdo", "-s", "remapcon,grid", "whole.nc", "cdo.nc"], cwd=folder, check=True, capture_output=True)
    return xr.load_dataset(folder / "cdo.nc", decode_times=False)[like.name].squeeze()


@pytest.mark.parametrize(
    ("grid", "options"),
    [
        (GRID, {"regrid": 0.35}),
        (GRID, {"regrid": "0.04,0.3"}),
        (maps.Grid(scan=0x40), {"regrid": 0.5, "bbox": "133,34,141,39"}),
        (GLOBAL, {"regrid": 7.5}),
        (GLOBAL, {"regrid": 12, "bbox": "-60,-60,60,90"}),
    ],
)
def test_the_mean_is_that_of_remapcon(tmp_path, grid, options):
    values = grid.random()
    values[8:16, 10:22] = np.nan
    source = maps.write(tmp_path, grid.section, values)
    found = maps.opened(source, interpolate="mean", **options)["temperature"]
    np.testing.assert_allclose(found, by_remapcon(tmp_path, source, found), rtol=1e-5)


def test_the_mean_from_a_projected_grid_is_that_of_remapcon(tmp_path):
    source = maps.write(tmp_path, LAMBERT, np.random.default_rng(0).uniform(5, 10, (60, 70)))
    found = maps.opened(source, interpolate="mean", regrid=0.4, bbox="131,32,136,35")["temperature"]
    np.testing.assert_allclose(found, by_remapcon(tmp_path, source, found), rtol=3e-4)


def test_real_radar_keeps_its_rain_and_its_peak(tmp_path):
    source, box = corpus_file(RADAR), {"bbox": "138,36,143,42"}
    (found,) = maps.opened(source, interpolate="mean", regrid=0.05, **box).data_vars.values()
    np.testing.assert_allclose(found, by_remapcon(tmp_path, source, found), rtol=1e-3, atol=2e-3)
    (peaks,) = maps.opened(source, interpolate="max", regrid=0.05).data_vars.values()
    assert peaks.max() == np.nanmax(gpudecode.decode(gpudecode.scan(source)))


def test_the_total_over_the_earth_is_kept(tmp_path):
    def total(values, step):
        parallels = np.radians(np.r_[90, np.arange(90 - step / 2, -90, -step), -90])
        return (-np.diff(np.sin(parallels)) * values.mean(axis=1)).sum()

    values = GLOBAL.random()
    found = maps.opened(maps.write(tmp_path, GLOBAL.section, values), regrid=18, interpolate="mean")
    assert total(found["temperature"].values, 18) == pytest.approx(total(values, 5), rel=1e-6)


def test_the_maximum_is_of_the_cells_within_and_not_of_those_that_touch(tmp_path, monkeypatch):
    monkeypatch.setattr(pooling, "PIECE_POINTS", 300)
    grid = maps.Grid(30, 36, north=37.05 - 1 / 60, west=135 - 1 / 24, step=(1 / 30, 1 / 60))  # rounded in the file
    values = grid.random()
    found = maps.opened(maps.write(tmp_path, grid.section, values), regrid=0.1, interpolate="max")["temperature"]
    np.testing.assert_array_equal(found, values.reshape(10, 3, 6, 6).max(axis=(1, 3)))


def test_rain_that_is_sampled_onto_a_much_coarser_grid_gets_a_notice(tmp_path):
    source = maps.write(tmp_path, GRID.section, maps.total(GRID.random(), 0, 1), GRID.random())

    def notices(**options):
        return [notice for notice in gpudecode.run(source, tmp_path / "a.nc", **options).notices if "totals" in notice]

    assert notices(regrid=0.5)[0].startswith("precipitation_accum: --regrid samples one place in about 20 cells")
    assert not notices(regrid=0.2) + notices(regrid=0.5, interpolate="mean")


def maxima_within(dataset, values, km):
    latitude, longitude = (each.ravel() for each in maps.positions(dataset))
    is_near = maps.km_between(latitude[:, None], longitude[:, None], latitude, longitude) <= km
    maxima = np.fmax.reduce(np.where(is_near, values.ravel(), np.nan), axis=1).reshape(values.shape)
    return np.where(np.isnan(values), np.nan, maxima)


@pytest.fixture
def small_tiles(monkeypatch):
    monkeypatch.setattr(neighbourhood, "_TILE", (16, 16))


@pytest.mark.usefixtures("small_tiles")
@pytest.mark.parametrize(
    ("grid", "km"),
    [(GRID, 5), (GRID, 20), (maps.Grid(scan=0x40), 47.5), (GRID, 480), (maps.Grid(20, 120, 90, 0, (1, 3)), 400)],
)
def test_a_neighbourhood_is_a_disc_on_the_ground(tmp_path, grid, km):
    values = grid.random()
    values[8:16, 10:22] = np.nan
    found = maps.opened(maps.write(tmp_path, grid.section, values), neighbourhood=f"{km}km")
    np.testing.assert_array_equal(found["temperature"], values)
    name = f"temperature_max_{km}km".replace(".", "p")
    np.testing.assert_array_equal(found[name], maxima_within(found, values, km))


@pytest.mark.usefixtures("small_tiles")
@pytest.mark.parametrize(
    "section", [LAMBERT, m.mercator(50, 50, (60, 10), (63.9, 18.8), 0, 20_000)], ids=["lambert", "mercator"]
)
def test_on_a_map_the_disc_follows_the_scale(tmp_path, section):
    values = np.random.default_rng(0).random(grids.geometry(section).shape).astype(np.float32)
    found = maps.opened(maps.write(tmp_path, section, values), neighbourhood="45km")
    least, most = (maxima_within(found, values, 45 * factor) for factor in (0.99, 1.01))
    assert ((least <= found["temperature_max_45km"]) & (found["temperature_max_45km"] <= most)).all()


def test_the_work_grows_with_the_radius_and_not_with_its_square():
    geometry = grids.geometry(maps.Grid(900, 900, step=(0.01, 0.0125)).section)
    lines = np.arange(400, 500)

    def lookups(km):
        moves = neighbourhood._moves(geometry, km, lines, lines)
        return sum((move.rows.stop - move.rows.start) * (move.columns.stop - move.columns.start) for move in moves)

    assert lookups(160) / lookups(20) == pytest.approx(8, rel=0.05)


@pytest.mark.parametrize(
    "places", [{"bbox": "136,36,137,37"}, {"points": ["36.5,136.5", "37.9,139.8"]}, {"regrid": 0.5}], ids=str
)
def test_a_neighbourhood_reaches_beyond_the_places_and_serves_probabilities(tmp_path, places):
    first, second = GRID.random(0, 2, 3).round()
    fields = [maps.total(total[n], 0, end, n) for n in range(3) for end, total in ((3, first), (6, first + second))]
    source = maps.write(tmp_path, GRID.section, *fields)
    options = {"accumulate": "3h", "neighbourhood": "30km", "probability": "precipitation_3h_max_30km>=30"}
    assert gpudecode.run(source, tmp_path / "a.zarr", variable="precipitation_3h_max_30km", **options, **places).ok
    found = maps.opened(tmp_path / "a.zarr").isel(lead_time=1)
    assert set(found) == {"precipitation_3h_max_30km_prob_ge_30", "precipitation_3h_max_30km_member_count"}

    whole = maps.opened(source)
    shares = np.mean([maxima_within(whole, member, 30) >= 30 for member in second], axis=0)
    expected = xr.DataArray(shares, {"latitude": GRID.latitude, "longitude": GRID.longitude})
    expected = expected.sel(latitude=found["latitude"], longitude=found["longitude"], method="nearest")
    np.testing.assert_allclose(found["precipitation_3h_max_30km_prob_ge_30"], expected, rtol=1e-6)


def test_a_neighbourhood_is_taken_after_the_sums_over_time(tmp_path):
    hours = GRID.random(0, 24).round()
    for hour, values in enumerate(hours, 1):
        init = m.INIT + timedelta(hours=hour - 12)
        maps.write(tmp_path, GRID.section, maps.total(values, -1, 0, init=init), name=f"{hour}.bin", init=init)
    found = maps.opened(tmp_path, accumulate="3h", neighbourhood="20km")
    np.testing.assert_array_equal(
        found["precipitation_3h_max_20km"][4], maxima_within(found, hours[2:5].sum(axis=0), 20)
    )
    name = "precipitation_daily_sum_max_20km"
    found = maps.opened(tmp_path, daily="sum", neighbourhood="20km", variable=name)
    assert list(found) == [name]
    np.testing.assert_array_equal(found[name][0], maxima_within(found, hours.sum(axis=0), 20))


def test_a_grid_without_rows_has_no_neighbourhood(tmp_path):
    source = maps.write(tmp_path, grids.irregular((35, 135), (36, 136)), [1, 2])
    with pytest.raises(gpudecode.InputError, match="needs a grid with rows"):
        gpudecode.open(source, neighbourhood="20km")
    with pytest.raises(gpudecode.InputError, match="over 1,000 of its steps"):
        gpudecode.open(
            maps.write(tmp_path, maps.Grid(step=(0.001, 0.001)).section, GRID.random()), neighbourhood="200km"
        )


@pytest.mark.parametrize(
    "section", [GRID.section, LAMBERT, grids.irregular(*np.ndindex(30, 40))], ids=["latlon", "lambert", "list"]
)
def test_a_site_takes_the_nearest_point_that_has_a_value(tmp_path, section):
    random = np.random.default_rng(0)
    latitude, longitude = grids.positions(section)
    values = np.where(random.random(latitude.size) < 0.1, random.random(latitude.size), np.nan).astype(np.float32)
    near = random.choice(np.flatnonzero((latitude < latitude.max() - 1) & (longitude < longitude.max() - 2)), 60)
    places = np.c_[latitude[near] + 0.013, longitude[near] + 0.021]
    apart = np.where(np.isnan(values), np.inf, maps.km_between(*places.T[..., None], latitude, longitude))
    km = round(np.median(apart.min(axis=1)) + 0.5)
    sites = [(str(number), *place) for number, place in enumerate(places)]
    found = maps.opened(maps.write(tmp_path, section, values), points=sites, interpolate=f"nearest-valid:{km}km")
    expected = np.where(apart.min(axis=1) <= km, values[apart.argmin(axis=1)], np.nan)
    is_on_grid = maps.opened(maps.write(tmp_path, section, latitude), points=sites)["temperature"].notnull().values
    np.testing.assert_array_equal(found["temperature"][is_on_grid], expected[is_on_grid])
    assert 10 < np.isnan(expected).sum() < 50


def test_a_beach_gets_real_waves_and_is_told_how_far_off_they_are(tmp_path):
    source = corpus_file("gdaswave.t00z.wcoast.0p16.f000.grib2")
    sites = {"Santa Monica": (34.03, -118.45), "Las Vegas": (36.17, -115.14)}
    report = gpudecode.run(source, tmp_path / "a.csv", points=sites, interpolate="nearest-valid")
    table = pd.read_csv(tmp_path / "a.csv").groupby("site").first()
    assert table.iloc[:, -1].notnull().to_dict() == {"Las Vegas": False, "Santa Monica": True}
    assert any("nearest one within 33 km: Santa Monica (up to 20.2 km away)" in notice for notice in report.notices), (
        report.notices
    )


def test_too_many_candidates_are_refused(tmp_path):
    source = maps.write(tmp_path, maps.Grid(step=(0.001, 0.001)).section, GRID.random())
    with pytest.raises(gpudecode.InputError, match="give a shorter distance"):
        gpudecode.open(source, points="37.99,135.01", interpolate="nearest-valid:900km")


@pytest.mark.parametrize("step", [0.25, 1, 2])
def test_the_new_cells_reach_as_far_as_the_old(tmp_path, step):
    grid = maps.Grid()
    for corner in [(0, 0), (-1, -1)]:
        values = np.zeros(grid.shape)
        values[corner] = 100
        found = maps.opened(maps.write(tmp_path, grid.section, values), regrid=step, interpolate="max").temperature
        assert found.max() == 100
        assert found.notnull().all()


def test_a_new_cell_that_is_partly_missing_gets_a_notice(tmp_path):
    grid = maps.Grid()
    values = grid.random()
    values[10, 10] = np.nan
    report = gpudecode.run(maps.write(tmp_path, grid.section, values), tmp_path / "a.nc", regrid=1, interpolate="mean")
    assert any("the emptiest (1." in notice for notice in report.notices)
