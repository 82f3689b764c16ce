"""--height, in made-up air whose profiles are known, and on the samples against NumPy's own interpolation."""

import shutil
from datetime import timedelta

import numpy as np
import pytest
from metpy.calc import height_to_pressure_std
from metpy.units import units

import gpudecode
from tests.support import air, maps
from tests.support import messages as m

FINE = maps.Grid(9, 11, step=(0.05, 0.0625))
COARSE = maps.Grid(5, 7, step=(0.1, 0.125))  # its last column lies beyond the fine grid
TERRAIN = np.random.default_rng(0).uniform(0, 1400, FINE.shape)
TERRAIN[0, 0] = 0
GROUND = np.c_[TERRAIN[::2, ::2], np.full(5, np.nan)]
LEVELS = (1000, 975, 950, 925, 900, 850, 800, 700)
BELOW_GROUND = 9999


def pressure_at(altitude):
    return height_to_pressure_std(altitude * units.m).m_as("Pa")


def temperature_at(altitude):
    return 288 - 0.0065 * altitude


def speed_at(height):
    return 1.5 * np.log(height / 0.1)


def field(name, level, values, time=0):
    return maps.field(values, m.product(code=air.CODES[name], level=level, time=time, process=(2, 31, 255)))


def surface_file(folder, time=0, without=()):
    """The wind blows from the direction of (3, 4)."""
    wind = np.full(FINE.shape, speed_at(10))
    fields = {
        "pressure": (air.GROUND, pressure_at(TERRAIN)),
        "temperature": (air.SCREEN, temperature_at(TERRAIN + 2)),
        "wind_u": (air.TEN_METRES, -0.6 * wind),
        "wind_v": (air.TEN_METRES, -0.8 * wind),
    }
    parts = [field(name, *fields[name], time) for name in fields if name not in without]
    return maps.write(folder, FINE.section, *parts, name=f"surface{time}")


def levels_file(folder, time=0):
    parts = []
    for hpa in LEVELS:
        altitude = np.interp(-100 * hpa, -pressure_at(np.arange(5000.0)), np.arange(5000.0))
        above = altitude - np.nan_to_num(GROUND)
        speed = speed_at(above.clip(1))
        for name, values in (
            ("temperature", temperature_at(altitude)),
            ("wind_u", -0.6 * speed),
            ("wind_v", -0.8 * speed),
        ):
            parts.append(field(name, air.isobaric(hpa), np.where(above > 0, values, BELOW_GROUND), time))
        heights = np.where(above > 0, altitude, BELOW_GROUND)
        parts.append(field("geopotential_height", air.isobaric(hpa), heights, time))
    return maps.write(folder, COARSE.section, *parts, name=f"levels{time}")


def assert_right(found, height=100):
    np.testing.assert_allclose(found[f"temperature_{height}m"], temperature_at(GROUND + height), atol=0.02)
    np.testing.assert_allclose(found[f"wind_speed_{height}m"], speed_at(height) + 0 * GROUND, atol=0.02)
    np.testing.assert_allclose(found[f"wind_direction_{height}m"], 36.87 + 0 * GROUND, atol=0.01)


def test_pressure_levels_and_the_surface_give_the_profile_and_no_level_below_ground_counts(tmp_path):
    sources = [surface_file(tmp_path), levels_file(tmp_path), surface_file(tmp_path, 1)]
    tree = gpudecode.open(sources, height="10m,100m,1km")
    assert list(tree) == ["surface", "isobaric", "height"]
    found = tree["height"].to_dataset().squeeze()
    for height in (10, 100, 1000):
        assert_right(found, height)
    assert "logarithm of the height, between 10 m and the pressure levels" in found["wind_speed_100m"].attrs["comment"]


def test_a_height_is_chosen_by_name_and_goes_on_to_sites_and_units(tmp_path):
    sources = [surface_file(tmp_path), levels_file(tmp_path)]
    options = {"variable": "temperature_100m", "units": "degC", "points": "37.85,135.25", "interpolate": "bilinear"}
    found = maps.opened(sources, height="100m", level="850", **options)
    assert list(found) == ["temperature_100m"]
    assert found["temperature_100m"].item() == pytest.approx(
        temperature_at(GROUND[1:3, 2].mean() + 100) - 273.15, abs=0.02
    )


@pytest.mark.parametrize("first", [0, 1])
def test_a_store_joins_files_that_come_apart(tmp_path, first):
    folder, output = tmp_path / "in", tmp_path / "a.zarr"
    for time in (0, 3):
        for write in (surface_file, levels_file)[:: 1 - 2 * first]:
            write(folder, time)
            assert gpudecode.run(folder, output, height="100m").ok
            if time:  # the group is there by now, and keeps what it needs
                shutil.rmtree(folder)
    found = gpudecode.open(output)["height"].to_dataset().squeeze()
    for step in range(2):
        assert_right(found.isel(lead_time=step))


def test_what_is_lacking_is_named(tmp_path):
    sources = [surface_file(tmp_path, without=["pressure"]), levels_file(tmp_path)]
    notices = "\n".join(gpudecode.run(sources, tmp_path / "a.nc", height="100m").notices)
    assert (
        "wind_speed_100m is missing at 0h of the run of 2026-07-14T12:00: --height needs pressure at the ground"
        in notices
    )
    assert "--height: nothing is computed" in "".join(
        gpudecode.run(sources[0], tmp_path / "a.nc", height="100m").notices
    )
    with pytest.raises(gpudecode.UsageError, match="from 10m to 3km"):
        gpudecode.open(sources, height="2m")


@pytest.fixture
def lfm(sample):
    levels = sample("lfm-model-levels", (1,))
    return levels, sample("lfm-terrain", init_time=m.INIT - timedelta(days=100))


def by_numpy(levels, terrain, height):
    model = (
        gpudecode.open(levels, earth_winds=True, variable="temperature,wind_u,wind_v")["hybrid"].to_dataset().squeeze()
    )
    ground = gpudecode.open(terrain)["surface"]["terrain_height"].squeeze()
    above = (gpudecode.model_level_heights(ground, model["level"].values) - ground).values.reshape(
        model.sizes["level"], -1
    )

    def at_height(values, scale):
        columns = zip(above.T, values.values.reshape(above.shape).T, strict=True)
        return np.reshape([np.interp(scale(height), scale(z), own) for z, own in columns], ground.shape)

    u, v = (at_height(model[name], np.log) for name in ("wind_u", "wind_v"))
    return {
        "temperature": at_height(model["temperature"], np.positive),
        "wind_speed": at_height(np.hypot(model["wind_u"], model["wind_v"]), np.log),
        "wind_direction": np.degrees(np.arctan2(-u, -v)) % 360,
    }


@pytest.mark.parametrize("height", [10, 100, 800])
def test_lfms_model_levels_take_their_heights_from_a_terrain_of_any_date(lfm, height):
    levels, terrain = lfm
    found = maps.opened([*levels, *terrain], height=f"{height}m", group="height", lead_time="1h", init_time="latest")
    for name, expected in by_numpy(levels, terrain, height).items():
        np.testing.assert_allclose(found[f"{name}_{height}m"], expected, atol=5e-3)


def test_later_runs_take_the_terrain_that_a_store_has(sample, lfm, tmp_path):
    levels, terrain = lfm
    options = {"height": "100m", "variable": "temperature_100m"}
    output = tmp_path / "a.zarr"
    assert "--height needs terrain_height" in "".join(gpudecode.run(levels, output, **options).notices)
    assert gpudecode.run([*levels, *terrain], output, **options).ok
    later = sample("lfm-model-levels", (1,), init_time=m.INIT + timedelta(hours=1))
    assert gpudecode.run(later, output, **options).ok
    assert gpudecode.run([*levels, *later, *terrain], output, **options).fields_written == 0
    for found, files in zip(maps.opened(output)["temperature_100m"], (levels, later), strict=True):
        np.testing.assert_allclose(found, by_numpy(files, terrain, 100)["temperature"], atol=1e-3)
