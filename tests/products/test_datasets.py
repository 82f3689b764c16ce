from datetime import datetime

import numpy as np
import pytest
import xarray as xr

import gpudecode
from tests.support.corpus import corpus_file
from tests.support.reference import open_store


@pytest.fixture(scope="module")
def terrain(sample):
    return xr.open_dataset(sample("lfm-terrain")[0].parent, engine="gpudecode").load()


def with_wind(dataset, u, v):
    ones = xr.ones_like(dataset.latitude, np.float32)
    return dataset.assign(wind_u_10m=u * ones, wind_v_10m=v * ones)


def test_model_levels_follow_the_terrain_less_and_less(terrain):
    heights = gpudecode.model_level_heights(terrain.terrain_height)
    ground = terrain.terrain_height.values.squeeze()
    assert ground.max() > 100
    assert heights.dims == ("level", "y", "x")
    np.testing.assert_allclose(heights.sel(level=1), 10 + ground, rtol=1e-6)
    np.testing.assert_allclose(heights.sel(level=40), 5237.323730 + 0.708890 * ground, rtol=1e-6)
    np.testing.assert_allclose(heights.sel(level=76), 21475.917969 + 0.001576 * ground, rtol=1e-6)
    with pytest.raises(gpudecode.UsageError, match="1 to 76"):
        gpudecode.model_level_heights(terrain.terrain_height, [77])


def test_lambert_winds_turn_by_the_cone_constant_times_the_longitude(terrain):
    first, second = np.radians([30, 60])
    cone = np.log(np.cos(first) / np.cos(second)) / np.log(
        np.tan(np.pi / 4 + second / 2) / np.tan(np.pi / 4 + first / 2)
    )
    angle = cone * np.radians(terrain.longitude - 140)
    turned = gpudecode.earth_relative_winds(with_wind(terrain, 3, 4))
    np.testing.assert_allclose(turned.wind_u_10m, 3 * np.cos(angle) + 4 * np.sin(angle), atol=1e-5)
    np.testing.assert_allclose(turned.wind_v_10m, 4 * np.cos(angle) - 3 * np.sin(angle), atol=1e-5)
    assert turned.wind_u_10m.standard_name == "eastward_wind"
    assert gpudecode.earth_relative_winds(turned) is turned


def test_on_a_rotated_grid_a_wind_along_y_points_at_the_next_row():
    path = corpus_file("20260219T00Z_MSC_HRDPS_CAPE_Sfc_RLatLon0.0225_PT000H.grib2")
    dataset = xr.open_dataset(path, engine="gpudecode").isel(y=[900, 901], x=[2400])
    turned = gpudecode.earth_relative_winds(with_wind(dataset, 0, 1))
    latitude, longitude = dataset.latitude.values[:, 0], dataset.longitude.values[:, 0]
    bearing = np.arctan2(np.diff(longitude) * np.cos(np.radians(latitude.mean())), np.diff(latitude))
    assert np.arctan2(turned.wind_u_10m[0, 0], turned.wind_v_10m[0, 0]).item() == pytest.approx(
        bearing.item(), abs=1e-3
    )


def test_what_is_no_vector_is_not_turned(terrain):
    winds = with_wind(terrain, 3, 4)
    with pytest.raises(gpudecode.UsageError, match="other component"):
        gpudecode.earth_relative_winds(winds.drop_vars("wind_u_10m"))
    with pytest.raises(gpudecode.UsageError, match="is a statistic"):
        gpudecode.earth_relative_winds(winds.rename(wind_u_10m="wind_u_10m_p90", wind_v_10m="wind_v_10m_p90"))


def test_a_lagged_ensemble_joins_the_members_that_share_a_valid_time(sample, tmp_path):
    files = [*sample("leps", (3, 6, 9), init_time=datetime(2026, 7, 14, 9)), *sample("leps", (0, 3, 6))]
    gpudecode.run(
        files,
        tmp_path / "out.zarr",
        accumulate="3h",
        reserve="2026-07-14T06..2026-07-14T18/3h",
        variable="precipitation*,pressure_msl",
        bbox="135,33,137,35",
    )
    surface = open_store(tmp_path / "out.zarr")["surface"]
    lagged = gpudecode.lagged_ensemble(surface)
    assert set(lagged) == {"precipitation_3h", "pressure_msl"}
    assert lagged.pressure_msl.dims == ("valid_time", "member", "latitude", "longitude")
    assert lagged.source_member.values.tolist() == list(range(-10, 11)) * 2
    at_18 = lagged.pressure_msl.sel(valid_time="2026-07-14T18")
    assert np.array_equal(at_18[:21], surface.pressure_msl.sel(init_time="2026-07-14T12", lead_time="6h"))
    assert np.array_equal(at_18[21:], surface.pressure_msl.sel(init_time="2026-07-14T09", lead_time="9h"))
    assert (lagged.precipitation_3h_window == np.timedelta64(3, "h")).all()
    one = gpudecode.lagged_ensemble(surface.sel(member=5), 1, init_time="2026071411")
    assert (one.source_member.item(), one.init_time.dt.hour.item()) == (5, 9)
    with pytest.raises(gpudecode.UsageError, match="2 with values"):
        gpudecode.lagged_ensemble(surface, 3)


def test_winds_say_which_way_they_point_in_every_format_and_without_their_dataset(sample):
    folder = sample("lfm-model-levels", (1,))[0].parent
    hybrid = xr.open_datatree(folder, engine="gpudecode")["hybrid"]
    assert xr.open_dataset(sample("leps")[0], engine="gpudecode").wind_v_10m.standard_name == "northward_wind"
    assert hybrid.wind_u.standard_name == "x_wind"
    schema = gpudecode.to_arrow(folder, variable="wind_u").schema
    assert schema.field("wind_u").metadata[b"standard_name"] == b"x_wind"
    assert (schema.metadata[b"winds"], schema.field("level").metadata[b"units"]) == (b"grid_relative", b"1")
    bare = gpudecode.earth_relative_winds(xr.Dataset({"wind_u": hybrid.wind_u, "wind_v": hybrid.wind_v}))
    assert bare.wind_u.equals(gpudecode.earth_relative_winds(hybrid).wind_u)
    assert not bare.wind_u.equals(hybrid.wind_u)
