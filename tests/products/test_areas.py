"""--areas, held to exactextract and to polygons clipped by shapely in an equal-area projection."""

from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
import xarray as xr
from exactextract import exact_extract
from exactextract.raster import NumPyRasterSource

import gpudecode
from gpudecode.products import coverage, pooling
from gpudecode.request.conversion import Conversion
from tests.support import air, grids, maps
from tests.support import messages as m
from tests.support.command import cli

pytestmark = pytest.mark.filterwarnings("ignore:surface. partly")

GRID = maps.Grid()
BOX = shapely.box(136.03, 36.02, 137.4, 37.33)


def stars(count, west=135.6, south=35.6, size=(3.5, 1.8), radius=0.45):
    """Jagged polygons; every third has a hole, and every fourth a second part."""
    random = np.random.default_rng(1)
    shapes = {}
    for number in range(count):
        centre = np.array([west, south]) + random.random(2) * size
        angles = np.linspace(0, 2 * np.pi, 14)[:-1]
        reach = radius * random.uniform(0.05, 1)
        shape = shapely.Polygon(
            centre + reach * random.uniform(0.4, 1, (13, 1)) * np.c_[np.cos(angles), np.sin(angles)]
        )
        if number % 3 == 0:
            shape -= shapely.Point(centre).buffer(0.3 * reach)
        if number % 4 == 0:
            shape |= shapely.Point(centre + 1.2 * reach).buffer(0.2 * reach)
        shapes[f"star {number}"] = shape
    return shapes


def by_exactextract(grid, values, shapes, operation):
    (north, west), (down, across) = (grid.latitude.max(), grid.longitude[0]), grid.step
    bounds = west - across / 2, grid.latitude.min() - down / 2, grid.longitude[-1] + across / 2, north + down / 2
    raster = NumPyRasterSource(values[np.argsort(-grid.latitude)].astype(float), *bounds)
    features = [{"type": "Feature", "properties": {}, "geometry": shape.__geo_interface__} for shape in shapes.values()]
    operation = {"mean": "mean(coverage_weight=area_spherical_km2)"}.get(operation, operation)
    return [next(iter(found["properties"].values())) for found in exact_extract(raster, features, operation)]


def over(folder, source, shapes, **options):
    return maps.opened(source, areas=maps.geojson(folder / "areas.geojson", shapes), **options)


@pytest.mark.parametrize("method", ["mean", "max"])
@pytest.mark.parametrize("scan", [0, 0x40])
def test_means_and_maxima_are_those_of_exactextract(tmp_path, method, scan):
    grid, shapes = maps.Grid(scan=scan), stars(60)
    values = grid.random()
    values[10:14, 12:20] = np.nan
    found = over(tmp_path, maps.write(tmp_path, grid.section, values), shapes, interpolate=method)
    assert found["area"].values.tolist() == list(shapes)
    expected = np.array(by_exactextract(grid, values, shapes, method), float)
    # Within a cell, exactextract counts square degrees, and we count ground.
    np.testing.assert_allclose(found["temperature"], expected, rtol=5e-4 if method == "mean" else 0)
    assert found["temperature"].attrs["cell_methods"] == f"area: {method.replace('max', 'maximum')}"
    places = shapely.points(found["longitude"], found["latitude"])
    assert shapely.contains(list(shapes.values()), places).all()


def test_pieces_and_portions_change_nothing(tmp_path, monkeypatch):
    source = maps.write(tmp_path, GRID.section, GRID.random())
    whole = over(tmp_path, source, stars(30))["temperature"]
    monkeypatch.setattr(pooling, "PIECE_POINTS", 40)
    monkeypatch.setattr(coverage, "_VERTICES_AT_ONCE", 50)
    np.testing.assert_allclose(over(tmp_path, source, stars(31))["temperature"][:30], whole, rtol=1e-6)


def test_a_cell_weighs_by_its_true_area(tmp_path):
    """The mean of sin(latitude) over a band is that of its two sines."""
    grid = maps.Grid(18, 36, north=85, west=5, step=(10, 10))
    sines = np.sin(np.radians(np.arange(90, -91, -10)))
    values = np.broadcast_to(((sines[:-1] + sines[1:]) / 2)[:, None], grid.shape)
    shapes = {"band": shapely.box(-180, 10, 180, 90), "earth": shapely.box(0, -90, 360, 90)}
    shapes["in one cell"] = shapely.box(21, 71, 22, 72)
    found = over(tmp_path, maps.write(tmp_path, grid.section, values), shapes)["temperature"]
    np.testing.assert_allclose(found, [(1 + np.sin(np.radians(10))) / 2, 0, values[1, 0]], atol=1e-6)


@pytest.mark.parametrize("west", [0, -180, 170])
def test_every_way_to_cross_the_date_line_gives_the_same(tmp_path, west):
    grid = maps.Grid(21, 360 if west < 170 else 30, north=10, west=west, step=(1, 1))
    values = np.broadcast_to(grid.longitude % 360, grid.shape)
    hole = [(-179.5, 1), (-178.5, 1), (-178.5, 2), (-179.5, 2)]
    shapes = {
        "cut": shapely.MultiPolygon([shapely.box(177.5, 0, 180, 4), shapely.box(-180, 0, -174.5, 4)]),
        "beyond 180": shapely.box(177.5, 0, 185.5, 4),
        "jumping": shapely.Polygon([(177.5, 0), (-174.5, 0), (-174.5, 4), (177.5, 4)]),
        "with a hole": shapely.Polygon([(177.5, 0), (-174.5, 0), (-174.5, 4), (177.5, 4)], [hole]),
    }
    found = over(tmp_path, maps.write(tmp_path, grid.section, values), shapes)["temperature"]
    np.testing.assert_allclose(found, [181.5] * 3 + [(32 * 181.5 - 181) / 31], atol=1e-4)


PROJECTED = {
    "lambert": (m.conic(40, 50, (30, 130), 30, 140, 30_000, (60, 30)), (133, 33, (8, 4), 2)),
    "polar": (m.conic(41, 41, (64, 135), 60, 180, 100_000), (-170, 80, (340, 5), 3)),
    "rotated": (m.latlon(30, 40, (-4, 355), (4.7, 6.7), 0x40, pole=(-40, 10), steps=(0.3, 0.3)), (6, 48, (8, 4), 1)),
    "mercator": (m.mercator(40, 40, (40, 170), (55.7, 193), 20, 60_000), (175, 44, (10, 6), 2)),
}


@pytest.mark.parametrize("name", PROJECTED)
def test_on_a_projected_grid_cells_weigh_by_their_ground(tmp_path, name):
    section, (west, south, size, radius) = PROJECTED[name]
    geometry = grids.geometry(section)
    values = np.random.default_rng(0).uniform(0, 10, geometry.shape).astype(np.float32)
    shapes = stars(6, west, south, size, radius)
    found = over(tmp_path, maps.write(tmp_path, section, values), shapes)["temperature"]

    y, x = (axis.values for axis in geometry.axes)
    half_y, half_x = (y[1] - y[0]) / 2, (x[1] - x[0]) / 2
    x, y = np.meshgrid(x, y)
    cells = shapely.segmentize(shapely.box(x - half_x, y - half_y, x + half_x, y + half_y), abs(half_x) / 2)
    for shape, mean in zip(shapes.values(), found.values, strict=True):
        equal_area = pyproj.Proj(proj="laea", lon_0=shape.centroid.x, lat_0=shape.centroid.y, R=1)
        on_ground = shapely.transform(cells, lambda xy, to=equal_area: np.c_[to(*geometry.places(*xy.T[::-1])[::-1])])
        outline = shapely.transform(shape.segmentize(0.02), lambda xy, to=equal_area: np.c_[to(*xy.T)])
        weights = shapely.area(shapely.intersection(on_ground, outline))
        assert mean == pytest.approx(np.average(values, weights=weights), rel=2e-3)


def test_on_a_reduced_grid_a_cell_is_the_ground_nearest_to_its_point(tmp_path):
    section = grids.reduced((grids.N4[0], 0), (-grids.N4[0], 348.75), grids.FULL_CIRCLES)
    latitude, longitude = grids.positions(section)
    values = np.random.default_rng(0).uniform(0, 10, latitude.size)
    found = over(tmp_path, maps.write(tmp_path, section, values), {"box": shapely.box(-20, 5, 30, 50)})
    north, east = np.meshgrid(np.arange(5.1, 50, 0.2), np.arange(-19.9, 30, 0.2))
    nearest = maps.km_between(north[..., None], east[..., None], latitude, longitude).argmin(axis=-1)
    assert found["temperature"].item() == pytest.approx(
        np.average(values[nearest], weights=np.cos(np.radians(north))), rel=5e-3
    )


@pytest.mark.parametrize("method", ["mean", "max"])
def test_windows_and_formulas_come_before_the_area_and_statistics_after_it(tmp_path, method):
    first, second, u, v = GRID.random(0, 4, 3)
    fields = []
    for member in range(3):
        fields += [maps.total(first[member], 0, 3, member), maps.total(first[member] + second[member], 0, 6, member)]
        for code, values in (((2, 2), u - 6), ((2, 3), v - 6)):
            after = bytes([3 if member else 0, member, 3])
            fields.append(maps.field(values[member], m.product(1, code, time=6, level=air.TEN_METRES, after=after)))
    rain = np.ravel([by_exactextract(GRID, each, {"": BOX}, method) for each in second])
    speed = np.ravel([by_exactextract(GRID, each, {"": BOX}, method) for each in np.hypot(u - 6, v - 6)])
    event = f"precipitation_3h>={np.sort(rain)[:2].mean():.3f}"
    options = {"accumulate": "3h", "derive": "wind_speed", "ensemble": "mean", "probability": event}
    source = maps.write(tmp_path, GRID.section, *fields)
    found = over(tmp_path, source, {"box": BOX}, interpolate=method, keep_members=True, **options).isel(
        lead_time=1, area=0
    )
    np.testing.assert_allclose(found["precipitation_3h"], rain, rtol=1e-4)
    np.testing.assert_allclose(found["wind_speed_10m_mean"], speed.mean(), rtol=1e-4)
    assert [found[name].item() for name in found if "_prob_" in name] == [pytest.approx(2 / 3)]


def test_the_maximum_of_a_sum_of_analyses_is_not_the_sum_of_their_maxima(tmp_path):
    hours = GRID.random(0, 24)
    for hour, values in enumerate(hours, 1):
        init = m.INIT + timedelta(hours=hour - 12)
        maps.write(tmp_path / "in", GRID.section, maps.total(values, -1, 0, init=init), name=f"{hour}.bin", init=init)
    found = over(tmp_path, tmp_path / "in", {"box": BOX}, interpolate="max", accumulate="3h")
    expected = [by_exactextract(GRID, hours[end - 3 : end].sum(axis=0), {"": BOX}, "max") for end in range(3, 25)]
    np.testing.assert_allclose(found["precipitation_3h"][2:], expected, rtol=1e-6)
    for method in ("max", "mean"):
        daily = over(tmp_path, tmp_path / "in", {"box": BOX}, interpolate=method, daily="sum")
        expected = by_exactextract(GRID, hours.sum(axis=0), {"": BOX}, method)
        np.testing.assert_allclose(daily["precipitation_daily_sum"].values.ravel(), expected, rtol=1e-5)


def test_angles_are_vectors_and_a_category_is_the_one_with_the_most_ground(tmp_path):
    halves = np.broadcast_to(GRID.longitude < 137.05, GRID.shape)
    fields = [
        maps.field(np.where(halves, a, b), m.product(code=code)) for code, a, b in (((2, 0), 350, 10), ((1, 19), 1, 5))
    ]
    shapes = {"even": shapely.box(136.5625, 36, 137.5625, 37), "east": shapely.box(136.9, 36, 138, 37)}
    source = maps.write(tmp_path, GRID.section, *fields)
    found = over(tmp_path, source, shapes)
    assert (found["wind_direction"][0] + 180) % 360 == pytest.approx(180, abs=1e-3)
    assert found["precipitation_type"].values.tolist() == [1, 5]
    np.testing.assert_array_equal(
        over(tmp_path, source, shapes, interpolate="max")["wind_direction"], found["wind_direction"]
    )


def test_an_area_that_is_partly_outside_the_data_says_so(tmp_path):
    values = np.where(GRID.longitude < 138.05, 5.0, np.nan) + np.zeros(GRID.shape)
    shapes = {
        "whole": BOX,
        "at the edge": shapely.box(134.9375, 36, 135.5, 37),
        "a quarter off": shapely.box(134.6875, 36, 135.6875, 37),
        "half masked": shapely.box(137.5625, 36, 138.5625, 37),
        "masked": shapely.box(139, 36, 139.5, 37),
        "far": shapely.box(10, 36, 11, 37),
    }
    areas = maps.geojson(tmp_path / "a.geojson", shapes)
    report = gpudecode.run(maps.write(tmp_path, GRID.section, values), tmp_path / "a.csv", areas=areas)
    assert [notice.removeprefix("surface: ") for notice in report.notices if notice.startswith("surface")] == [
        "outside the grid, and therefore null: far",
        "partly outside the grid, so that only the rest counts: a quarter off (25.0% of it)",
        "outside the bitmap of some fields, and null there: masked",
        "partly without values in some fields, so that only the rest counts: half masked (up to 50.0% of it)",
    ]
    np.testing.assert_array_equal(pd.read_csv(tmp_path / "a.csv")["temperature"], [5, 5, 5, 5, np.nan, np.nan])


@pytest.mark.parametrize("ending", ["csv", "xlsx", "parquet", "nc", "zarr"])
def test_every_output_has_the_areas_by_name(tmp_path, ending):
    shapes = {"利根川": BOX, "007": shapely.box(138, 36, 139, 37)}
    values = GRID.random()
    output = tmp_path / f"out.{ending}"
    cli(
        "run",
        maps.write(tmp_path, GRID.section, values),
        "-o",
        output,
        "--areas",
        maps.geojson(tmp_path / "a.geojson", shapes),
    )
    table = {
        "csv": lambda: pd.read_csv(output, dtype={"area": str}),
        "xlsx": lambda: pd.read_excel(output, dtype={"area": str}),
        "parquet": lambda: pd.read_parquet(output / "surface"),
        "nc": lambda: xr.open_dataset(output).to_dataframe().reset_index(),
        "zarr": lambda: xr.open_zarr(output, group="surface").to_dataframe().reset_index(),
    }[ending]()
    assert [name.lstrip("'") for name in table["area"]] == list(shapes)
    np.testing.assert_allclose(table["temperature"], by_exactextract(GRID, values, shapes, "mean"), rtol=1e-4)


def test_a_store_keeps_its_areas_for_workers_and_its_fields_for_later_windows(tmp_path):
    first, second = GRID.random(0, 2)
    areas, output = maps.geojson(tmp_path / "a.geojson", {"box": BOX}), tmp_path / "out.zarr"
    options = "-o", output, "--areas", areas, "--interpolate", "max", "--accumulate", "3h"
    early = maps.write(tmp_path, GRID.section, maps.total(first, 0, 3), name="3.bin")
    cli("run", early, *options)
    early.unlink()
    late = maps.write(tmp_path, GRID.section, maps.total(first + second, 0, 6), name="6.bin")
    cli("plan", late, *options)
    areas.unlink()
    cli("worker", output)
    cli("status", output, "--verify")
    found = gpudecode.open(output)["surface"]["precipitation_3h"].values.ravel()
    np.testing.assert_allclose(
        found, [by_exactextract(GRID, each, {"": BOX}, "max")[0] for each in (first, second)], rtol=1e-6
    )

    maps.geojson(areas, {"box": BOX.buffer(0.01)})
    assert "different options: --areas was" in cli("run", late, *options, status=2).stderr
    cli("run", late, *options, "--overwrite")
    assert len(list((output / "_gpudecode" / "attached").iterdir())) == 1


def test_only_the_points_of_the_areas_are_decoded(tmp_path):
    (field,) = gpudecode.scan(maps.write(tmp_path, GRID.section, GRID.random()))
    areas = maps.geojson(tmp_path / "a.geojson", {"two cells": shapely.box(135.0625, 37.85, 135.3125, 37.95)})
    (piece,) = Conversion.parse({"areas": areas}).extraction(field.grid).pieces
    assert piece.points.tolist() == [41, 42]


def test_too_many_covered_cells_are_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(coverage, "MOST_CELLS", 100)
    with pytest.raises(gpudecode.InputError, match="cover over 100 of its cells"):
        over(tmp_path, maps.write(tmp_path, GRID.section, GRID.random()), {"large": BOX})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"areas": "a.geojson", "bbox": "1,2,3,4"}, "--bbox and --areas exclude each other"),
        ({"areas": "a.geojson", "interpolate": "bilinear"}, "--areas takes mean, max"),
        ({"points": "35,135", "interpolate": "mean"}, "mean goes with --regrid or --areas"),
        ({"regrid": 1, "interpolate": "nearest-valid"}, "nearest-valid goes with --points"),
        ({"points": "35,135", "interpolate": "nearest-valid:20"}, "with its unit"),
        ({"regrid": 1, "interpolate": "max", "prefer": "LFM,MSM", "daily": "sum"}, "cannot take a maximum"),
        ({"neighbourhood": "501km"}, "from 10m to 500km"),
        ({"areas": [BOX]}, "areas is the path of"),
    ],
)
def test_options_that_cannot_work_are_refused(options, message):
    with pytest.raises(gpudecode.UsageError, match=message):
        gpudecode.run("in.grib2", "out.csv", **options)


def test_a_cell_that_lacks_an_hour_makes_the_maximum_of_the_day_missing(tmp_path):
    for hour in range(1, 49):
        rain = np.where(np.arange(40) < 12, 10.0, 0) + np.zeros(GRID.shape)
        rain[:, 16] = np.nan  # as the sea always is
        if hour == 5:
            rain[:, :12] = np.nan
        init = datetime(2026, 7, 14) + timedelta(hours=hour)
        maps.write(tmp_path / "in", GRID.section, maps.total(rain, -1, 0, init=init), name=f"{hour}.bin", init=init)
    with pytest.warns(UserWarning, match="surface"):
        days = over(tmp_path, tmp_path / "in", {"a": BOX}, daily="sum", interpolate="max")
    assert np.array_equal(days.precipitation_daily_sum.values.ravel(), [np.nan, 240], equal_nan=True)
    means = over(tmp_path, tmp_path / "in", {"a": BOX}, accumulate="3h", daily="max")
    assert means.precipitation_3h_daily_max.cell_methods == "area: mean date: maximum"


def test_prefer_leaves_an_area_to_the_model_that_covers_more_of_it(tmp_path):
    for model, grid, value in [(41, maps.Grid(columns=10), 280), (31, GRID, 300)]:
        field = maps.field(np.full(grid.shape, value), m.product(process=(2, model, 255)))
        maps.write(tmp_path / "in", grid.section, field, name=f"{model}.bin")
    shapes = {"across": BOX, "within": shapely.box(135.2, 36, 135.8, 37)}
    found = over(tmp_path, tmp_path / "in", shapes, prefer="LFM,MSM")
    assert found.temperature.values.ravel().tolist() == [300, 280]
