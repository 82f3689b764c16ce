"""`run`, `gpudecode.open`, the xarray engine, the Loader and `plot` give the same values under the same options.

Every option that chooses or computes has a row in OPTIONS, and every formula gets one by itself.
"""

from functools import cache

import numpy as np
import pytest
import shapely
import xarray as xr

import gpudecode
from gpudecode.loader.options import SourceOptions
from gpudecode.products.formulas import FORMULAS
from gpudecode.request.conversion import ContentOptions
from tests.support import air, grids, labelled, maps
from tests.support import messages as m
from tests.support.archives import make
from tests.support.command import cli

GRIDS = {"latlon": None, "lambert": labelled.lambert()}
PLACES = {
    "latlon": {"bbox": "131,38,133,39", "points": ["39.2,131.4", "38.1,132.9", "10,10"], "regrid": "0.4"},
    # The last site is half a step beyond the edge of the grid.
    "lambert": {
        "bbox": "-118.2,34.2,-117.2,35",
        "points": ["34.3,-117.9", "34.5,-117.6", "33.88,-118.1"],
        "regrid": "0.2",
    },
}
AREAS = {
    "latlon": {
        "a": shapely.box(130.2, 38.1, 131.9, 39.4),
        "b": shapely.box(132, 39, 135, 41),
        "c": shapely.box(0, 0, 1, 1),
    },
    "lambert": {"a": shapely.box(-118.2, 34.1, -117.7, 34.5), "b": shapely.box(-117.8, 34.4, -117, 35.5)},
}
HERE = object()  # stands for the value in PLACES
OPTIONS = [
    {},
    *({"derive": name} for name in FORMULAS),
    {"variable": "TMP", "level": "850", "member": "1..2", "lead_time": "6h", "init_time": "2026-07-14T15"},
    {"model": "34/0/0", "group": "isobaric", "timezone": "Asia/Tokyo"},
    {"variable": "d2m,si10", "derive": "dewpoint,wind_speed", "units": "degF,knots"},
    {"variable": "showalter_index", "derive": "showalter_index", "level": "850"},
    {"accumulate": "3h,6h", "units": "degC,hPa,mm"},
    {"earth_winds": True, "derive": "wind_direction", "bbox": HERE},
    {"points": HERE, "derive": "wind_direction,wet_bulb_temperature"},
    {"points": HERE, "interpolate": "bilinear", "ensemble": "mean,p90", "derive": "wind_direction"},
    {"regrid": HERE, "interpolate": "bilinear", "derive": "water_vapour_flux"},
    {"regrid": HERE, "bbox": HERE, "ensemble": "max", "member": "0..1", "group": "surface"},
    {"ensemble": "mean,spread", "units": "degF", "derive": "dewpoint", "keep_members": True, "group": "surface"},
    {"accumulate": "3h", "probability": "precipitation_3h>=3,temperature_2m>15", "units": "degC"},
    {"areas": HERE, "accumulate": "3h", "derive": "wind_direction", "ensemble": "mean", "units": "degC"},
    {"areas": HERE, "interpolate": "max", "derive": "wind_speed", "neighbourhood": "120km"},
    {"regrid": HERE, "interpolate": "mean", "derive": "dewpoint", "ensemble": "p90"},
    {"points": HERE, "interpolate": "nearest-valid", "derive": "wind_speed"},
    {"neighbourhood": "120km", "accumulate": "3h", "probability": "precipitation_3h_max_120km>=4"},
    {"height": "100m", "ensemble": "mean,max", "keep_members": True, "bbox": HERE},
    {"plain_as_control": True, "join_codes": True, "join_models": True, "derive": "potential_temperature"},
]
_AXES = ("init_time", "lead_time", "member", "level")


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    """Gives the sources on a grid, the options with their places, and what `run` stores."""

    @cache
    def make_case(grid, number):
        folder = tmp_path_factory.mktemp("case")
        (folder / "in").mkdir()
        for run in (0, 1):
            m.write(folder / "in", air.weather(GRIDS[grid], run), f"{run}.grib2")
        places = PLACES[grid] | {"areas": maps.geojson(folder / "areas.geojson", AREAS[grid])}
        options = {name: places[name] if value is HERE else value for name, value in OPTIONS[number].items()}
        assert gpudecode.run(folder / "in", folder / "out.zarr", **options).ok
        return folder / "in", options, gpudecode.open(folder / "out.zarr").load()

    return make_case


@pytest.fixture
def drawn(monkeypatch, tmp_path):
    """Runs `plot`, and gives the variable that it hands over to be drawn."""
    found = []
    monkeypatch.setattr("gpudecode.pictures.maps.draw", lambda field, *more: found.append(field))
    monkeypatch.setattr(
        "gpudecode.pictures.time_series.draw_series", lambda data, name, *more: found.append(data[name])
    )
    monkeypatch.setattr("gpudecode.pictures.words.save", lambda *given: True)

    def plot(source, options):
        flags = []
        for name, given in options.items():
            for value in given if isinstance(given, list) else [given]:
                flags.append(f"--{name.replace('_', '-')}" + ("" if value is True else f"={value}"))
        cli("plot", source, "-o", tmp_path / "a.png", *flags)
        return found[-1]

    return plot


def matrix(test):
    numbers = pytest.mark.parametrize("number", range(len(OPTIONS)), ids=["+".join(options) for options in OPTIONS])
    return pytest.mark.parametrize("grid", GRIDS)(numbers(test))


def to_compare(group):
    """The variables that the options have computed, and two more."""
    names = sorted(group.data_vars, key=lambda name: "comment" not in group[name].attrs and "_3h" not in name)
    return list(dict.fromkeys([*names[:3], names[-1]]))


def test_the_matrix_has_every_option():
    assert {name for options in OPTIONS for name in options} == set(ContentOptions.__annotations__)


@matrix
def test_open_and_the_engine_give_what_run_stores(case, grid, number):
    sources, options, stored = case(grid, number)
    assert all(array.notnull().any() for group in stored.children.values() for array in group.data_vars.values())
    xr.testing.assert_identical(gpudecode.open(sources, **options), stored)
    for name, group in stored.children.items():
        opened = xr.open_dataset(sources, engine="gpudecode", **(options | {"group": name}))
        xr.testing.assert_identical(opened, group.to_dataset())


@matrix
def test_any_part_of_a_view_is_that_part_of_the_whole(case, grid, number):
    sources, options, stored = case(grid, number)
    for name, group in gpudecode.open(sources, **options).children.items():
        part = {axis: [size - 1, 0, 0] if size < 4 else slice(1, None, 2) for axis, size in group.sizes.items()}
        xr.testing.assert_equal(group.to_dataset().isel(part), stored[name].to_dataset().isel(part))


@matrix
def test_the_loader_gives_what_run_stores(case, grid, number):
    sources, options, stored = case(grid, number)
    if not options.keys() <= SourceOptions.__annotations__.keys():
        with pytest.raises(TypeError, match="unexpected keyword"):
            gpudecode.Loader(sources, "temperature_2m", **options)
        return
    shared = {name: value for name, value in options.items() if name not in ("variable", "derive", "accumulate")}
    for group in stored.children.values():
        level = {"level": 850} if "level" in group.dims else {}
        names = [name for name in group.data_vars if "_6h" not in name]
        channels = [f"{name}@850" if level else name for name in names]
        expected = group.to_dataset().sel(level)[names].to_dataarray()
        loader = gpudecode.Loader(sources, channels, crop=2, **shared)
        assert loader.samples == expected.init_time.size * expected.lead_time.size * expected.member.size
        for batch in loader:
            whole = expected.sel(init_time=batch.init_time[0], lead_time=batch.lead_time[0], member=batch.member[0])
            (row,), (column,) = batch.row, batch.column
            np.testing.assert_array_equal(batch.values[0, 0], whole.values[:, row : row + 2, column : column + 2])


@matrix
def test_plot_draws_what_run_stores(case, drawn, grid, number):
    sources, options, stored = case(grid, number)
    for group_name, group in stored.children.items():
        for name in to_compare(group):
            field = drawn(sources, options | {"variable": name, "group": group_name})
            expected = gpudecode.latest_forecast(group.to_dataset()[[name]]) if "site" in field.dims else group
            labels = {axis: field[axis].values for axis in _AXES if axis in expected[name].dims}
            np.testing.assert_array_equal(field, expected[name].sel(labels))
            assert field.attrs.get("units") == group[name].attrs.get("units")


@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize("output", ["all.zarr", "all.nc"])
@pytest.mark.parametrize("place", ["points", "bbox"])
def test_plot_takes_from_stored_values_the_places_that_run_takes(case, drawn, tmp_path, grid, output, place):
    sources, _, _ = case(grid, 0)
    gpudecode.run(sources, tmp_path / output, variable="temperature_2m")
    options = {place: PLACES[grid][place], "variable": "temperature_2m", "units": "degC"}
    field = drawn(tmp_path / output, options)
    np.testing.assert_array_equal(field, drawn(sources, options))
    assert place == "bbox" or field.isel(site=-1).isnull().all()


def test_a_variable_that_is_not_drawn_has_no_say_in_the_newest_forecast(drawn, inbox):
    """A run has no rain at step 0, so with rain among the variables the run before gives that time."""
    cli("sample", "msm", "--init-time", "2026-07-14T00..2026-07-14T03", "--lead-time", "0h..3h", "-o", inbox)
    options = {"latest": True, "variable": "temperature_1p5m", "points": "35,139"}
    series = drawn(inbox, options)
    assert series.init_time.sel(valid_time="2026-07-14T03").values == np.datetime64("2026-07-14T03")


def test_a_grid_that_is_not_drawn_cannot_fail_a_picture(drawn, inbox):
    m.write(inbox, air.weather(), "a")
    m.write(inbox, m.message(air.field("geopotential_height", air.GROUND, 1), grid=grids.unstructured()), "b")
    assert drawn(inbox, {"variable": "temperature_2m", "points": "39,131"}).name == "temperature_2m"


@pytest.mark.parametrize("options", [{}, {"derive": "dewpoint", "ensemble": "mean", "accumulate": "3h"}])
def test_the_newest_forecast_is_the_same_everywhere(case, drawn, tmp_path, options):
    sources, _, _ = case("latlon", 0)
    options = options | {"latest": True, "group": "surface"}
    gpudecode.run(sources, tmp_path / "out.nc", **options)
    written = xr.load_dataset(tmp_path / "out.nc").rename(time="valid_time")
    opened = gpudecode.open(sources, **options)["surface"].to_dataset()
    xr.testing.assert_equal(opened, written)
    xr.testing.assert_identical(xr.open_dataset(sources, engine="gpudecode", chunks={}, **options).load(), opened)
    field = drawn(sources, options | {"variable": "temperature_2m", "init_time": "2026-07-14T15"})
    assert field.init_time.values == np.datetime64("2026-07-14T15")


@pytest.mark.parametrize("kind", ["zarr", "icechunk"])
def test_a_packed_store_and_an_index_take_the_options_too(case, drawn, tmp_path, kind):
    sources, options, stored = case("lambert", OPTIONS.index({"derive": "dewpoint"}))
    archive = tmp_path / f"archive.{kind}"
    make(sources, archive)
    xr.testing.assert_identical(gpudecode.open(archive, allow=sources, **options), stored)
    assert drawn(archive, options).name == "dewpoint_2m"


@pytest.mark.parametrize("options", [{}, {"ensemble": "mean"}])
def test_earth_relative_winds_turns_what_earth_winds_turns(case, options):
    sources, _, _ = case("lambert", 0)
    along_grid, on_earth = (
        gpudecode.open(sources, earth_winds=turns, **options)["surface"].to_dataset() for turns in (False, True)
    )
    names = [name for name in along_grid.data_vars if "count" not in name]
    assert sum(not along_grid[name].equals(on_earth[name]) for name in names) == 4
    turned = gpudecode.earth_relative_winds(along_grid[names])
    xr.testing.assert_allclose(turned, on_earth[names], atol=1e-5)
    assert [turned[name].attrs for name in names] == [on_earth[name].attrs for name in names]
