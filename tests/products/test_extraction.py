import eccodes
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import gpudecode
from gpudecode.products.extraction import BoundingBox, UnplacedError, at_sites, region
from gpudecode.sites import Site
from tests.support import grids as g
from tests.support import messages as m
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
    ("section", "reason"),
    [(m.grid(65000, 3, 4), "template 3.65000"), (m.latlon(first=(140, 0)), "contradicts itself")],
    ids=["unknown", "contradictory"],
)
def test_sites_and_boxes_are_refused_with_the_true_reason(section, reason):
    with pytest.raises(UnplacedError, match=reason):
        at_sites(g.geometry(section), [Site("A", 47, 8)], bilinear=True)
    with pytest.raises(UnplacedError, match=reason):
        region(g.geometry(section), BoundingBox(0, 0, 10, 10))


# Each grid with a box that holds some of its points, and a place outside the grid if there is one.
RARE_GRIDS = {
    "subdomain": (g.renumbered(g.lambert(), 33, g.SUBDOMAIN), (240, 23, 248, 29), (0, 0)),
    "albers": (g.albers(), (242, 25, 250, 31), (0, 0)),
    "azimuthal": (g.azimuthal(), (-12, 47, 0, 52), (0, 0)),
    "transverse mercator": (g.transverse_mercator(), (-1.99, 52.6, -1.9, 53), (0, 0)),
    "NCEP": (g.ncep_rotated(9, 11, (-10, 221), (54, 254), (46, 22)), (230, 30, 280, 60), (-60, 100)),
    "variable": (g.variable([-1, 2, 2.5], [357, 359.5, 0, 4]), (-1, 0, 1, 3), (9, 9)),
    "space view": (g.space_view(), (120, 20, 150, 50), (0, 0)),
    "space view, whole disc": (g.space_view(), (0, -90, 360, 90), (0, 0)),
    "space view, to the horizon": (g.space_view(), (141, -89, 300, 89), (0, 0)),
    "healpix": (g.healpix(8), (-20, 20, 30, 60), None),
    "healpix, nested": (g.healpix(8, nested=True), (-20, 20, 30, 60), None),
    "rotated and reduced": (g.rotated_reduced(), (-20, 20, 30, 60), None),
    "interleaved": (g.lambert(scan=0x44), (240, 23, 248, 29), (0, 0)),
    "interleaved, short rows": (g.lambert(scan=0x45, points=33), (240, 23, 248, 29), (0, 0)),
    "irregular": (g.irregular((35, 139), (43, 141), (26, 127), (34, 135)), (130, 30, 140, 40), (35, 150)),
}


def numbered_points(section, folder):
    """A file in which each point holds its own number."""
    return m.write(folder, m.message(m.field(case=m.counting(0, g.positions(section).shape[1])), grid=section))


@pytest.mark.parametrize("name", RARE_GRIDS)
def test_a_box_on_a_rare_grid_holds_its_points_in_their_places(name, tmp_path):
    section, (west, south, east, north), _ = RARE_GRIDS[name]
    latitude, longitude = g.positions(section)
    expected = np.flatnonzero((latitude >= south) & (latitude <= north) & ((longitude - west) % 360 <= east - west))
    shape = g.geometry(section).shape
    if len(shape) == 2:
        rows, columns = np.divmod(expected, shape[1])
        numbers = np.arange(latitude.size).reshape(shape)
        expected = numbers[rows.min() : rows.max() + 1, columns.min() : columns.max() + 1].ravel()
    part, _ = convert(numbered_points(section, tmp_path), tmp_path, "part", bbox=(west, south, east, north))
    (values,) = part.data_vars.values()
    assert values.values.ravel().tolist() == expected.tolist()
    stored = [array.values.ravel() for array in xr.broadcast(part.latitude, part.longitude)]
    np.testing.assert_allclose(stored, [latitude[expected], longitude[expected]], atol=1e-4)


@pytest.mark.parametrize("name", RARE_GRIDS)
def test_a_site_on_a_rare_grid_has_the_value_of_its_point(name, tmp_path):
    section, _, outside = RARE_GRIDS[name]
    latitude, longitude = g.positions(section)
    points = np.flatnonzero(~np.isnan(latitude))[::3]
    sites = [(f"p{point}", latitude[point], longitude[point]) for point in points]
    sites += [("outside", *outside)] if outside else []
    found, _ = convert(numbered_points(section, tmp_path), tmp_path, "sites", points=sites)
    (values,) = found.data_vars.values()
    np.testing.assert_array_equal(values.values.ravel(), [*points, np.nan] if outside else points)


@pytest.mark.parametrize("section", [g.healpix(8, nested=True), g.rotated_reduced()], ids=["healpix", "rotated"])
def test_any_place_on_a_global_grid_gets_the_nearest_of_all_points(section):
    def vectors(latitude, longitude):
        north, east = np.radians([latitude, longitude])
        return np.array([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)])

    places = np.random.default_rng(1).uniform((-90, -180), (90, 180), (300, 2))
    found = at_sites(g.geometry(section), [Site(str(place), *place) for place in places], bilinear=False)
    assert not found.outside.any()
    assert found.points.tolist() == (vectors(*places.T).T @ vectors(*g.positions(section))).argmax(axis=1).tolist()


def test_a_listed_point_reaches_as_far_as_its_next_neighbour():
    sites = [Site("near", 35, 138.1), Site("far", 35, 137.9)]
    found = at_sites(g.geometry(g.irregular((35, 140), (35, 139), (35, 139))), sites, bilinear=False)
    assert (found.points[0], found.outside.tolist()) == (1, [False, True])
    assert at_sites(g.geometry(g.irregular((35, 139))), sites, bilinear=False).outside.all()


@pytest.mark.parametrize(
    "section",
    [g.space_view(), g.space_view((2, 2)), g.healpix(4), g.lambert(scan=0x44)],
    ids=["disc", "space only", "healpix", "interleaved"],
)
def test_a_rare_grid_can_be_plotted(section, tmp_path):
    pytest.importorskip("matplotlib")
    cli("plot", numbered_points(section, tmp_path), "-o", tmp_path / "map.png")
    assert (tmp_path / "map.png").stat().st_size > 5000


def test_a_view_with_space_in_its_middle_still_has_meridians(tmp_path):
    pytest.importorskip("matplotlib")
    cli("plot", numbered_points(g.space_view(nadir=(1, 1)), tmp_path), "-o", tmp_path / "map.svg")
    assert "°E" in (tmp_path / "map.svg").read_text()


@pytest.mark.parametrize(
    "sites", [{"123": (35, 139)}, pd.DataFrame([["123", 35, 139]]), np.array([["123", "35", "139"]])]
)
def test_sites_may_be_a_mapping_a_frame_or_an_array(sites, sample):
    (row,) = gpudecode.to_arrow(sample("gsm"), points=sites, variable="pressure_msl").read_all().to_pylist()
    assert (row["site"], row["latitude"], row["longitude"]) == ("123", 35, 139)
