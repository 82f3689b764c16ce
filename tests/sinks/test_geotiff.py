"""-o FILE.tif, as rasterio and Debian's own GDAL read it."""

import json
import shutil
import subprocess

import numpy as np
import pyproj
import pytest
import rasterio

import gpudecode
from gpudecode.sinks import formats
from tests.support import air, grids, maps
from tests.support import messages as m
from tests.support.command import cli

GRIDS = {
    "southward": maps.Grid().section,
    "northward": maps.Grid(scan=0x40).section,
    "global": maps.Grid(19, 36, 90, 0, (10, 10)).section,
    "american": maps.Grid(west=250).section,
    "lambert": m.conic(30, 40, (30, 130), 30, 140, 30_000, (60, 30)),
    "polar": m.conic(21, 31, (64, 135), 60, 180, 100_000),
}


@pytest.mark.parametrize("name", GRIDS)
def test_every_value_lies_at_its_place(tmp_path, name):
    latitude, longitude = grids.positions(GRIDS[name])
    values = np.where(np.arange(latitude.size) % 7, np.arange(latitude.size), np.nan)
    gpudecode.run(maps.write(tmp_path, GRIDS[name], values), tmp_path / "a.tif")
    with rasterio.open(tmp_path / "a.tif") as raster:
        crs = pyproj.CRS(raster.crs)
        x, y = pyproj.Transformer.from_crs(crs.geodetic_crs, crs, always_xy=True).transform(
            (longitude + 180) % 360 - 180, latitude
        )
        np.testing.assert_array_equal(np.ravel(list(raster.sample(zip(x, y, strict=True)))), values)
        assert raster.transform.e < 0 < raster.transform.a
        assert np.isnan(raster.nodata)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.tif", "in.grib2"]


def test_each_map_is_a_named_band(tmp_path):
    source = m.write(tmp_path, air.weather())
    options = {"variable": "temperature,precipitation_6h", "accumulate": "6h", "member": "0,2", "units": "degC"}
    gpudecode.run(source, tmp_path / "a.tif", **options)
    tree = gpudecode.open(source, **options)
    with rasterio.open(tmp_path / "a.tif") as raster:
        assert raster.count == len(set(raster.descriptions)) == 2 + 8  # no window of 6 h ends at 3 h
        band = 1 + raster.descriptions.index(
            "isobaric/temperature, 850 hPa, member 2, 2026-07-14T18:00Z, run 2026-07-14T12:00Z"
        )
        np.testing.assert_array_equal(raster.read(band), tree["isobaric"]["temperature"].sel(level=850, member=2)[0, 1])
        assert raster.units[band - 1] == "degC"
        assert (
            raster.tags(raster.count).items() >= {"variable": "precipitation_6h", "window": "6h", "member": "2"}.items()
        )


def test_the_newest_forecast_and_days_name_their_bands(sample, tmp_path):
    for options, name in (
        ({"latest": True}, "temperature_1p5m, 2026-07-14T12:00Z"),
        (
            {"daily": "max", "timezone": "Asia/Tokyo", "valid_time": "2026-07-15"},
            "temperature_1p5m_daily_max, 2026-07-15",
        ),
    ):
        gpudecode.run(sample("msm", tuple(range(28))), tmp_path / "a.tif", variable="temperature_1p5m", **options)
        with rasterio.open(tmp_path / "a.tif") as raster:
            assert raster.descriptions[0] == name


@pytest.mark.skipif(not shutil.which("gdalinfo"), reason="GDAL is not installed")
def test_gdal_takes_it_for_a_cloud_optimised_geotiff_with_overviews(tmp_path):
    grid = maps.Grid(600, 700, step=(0.01, 0.01))
    gpudecode.run(maps.write(tmp_path, grid.section, grid.random()), tmp_path / "a.tif")
    told = subprocess.run(["gdalinfo", "-json", tmp_path / "a.tif"], capture_output=True, check=True)
    info = json.loads(told.stdout)
    assert (info["metadata"]["IMAGE_STRUCTURE"]["LAYOUT"], told.stderr) == ("COG", b"")
    assert [overview["size"] for overview in info["bands"][0]["overviews"]] == [[350, 300], [175, 150]]


def test_only_our_own_file_is_replaced(tmp_path):
    source, output = m.write(tmp_path, m.message()), tmp_path / "a.tif"
    for _ in range(2):
        cli("run", source, "-o", output)
    rasterio.shutil.copy(output, tmp_path / "copy.tif")
    assert "--overwrite replaces it" in cli("run", source, "-o", tmp_path / "copy.tif", status=2).stderr


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (m.message(), {"points": "39,131"}, "a GeoTIFF holds maps"),
        (m.message(), {"bbox": "131,39,131,39"}, "two or more evenly spaced"),
        (m.message(grid=m.latlon(pole=(-40, 10))), {}, "add --regrid"),
        (m.message() + m.message(grid=m.latlon(first=(41, 130), last=(39, 133))), {}, "choose one with --group"),
        (m.message(*(m.field(m.product(time=n)) for n in range(1001))), {}, "1,001 bands"),
    ],
    ids=["sites", "one point", "rotated", "two grids", "bands"],
)
def test_what_a_geotiff_cannot_hold_is_refused(tmp_path, data, options, message):
    with pytest.raises(gpudecode.UsageError, match=message):
        gpudecode.run(m.write(tmp_path, data), tmp_path / "a.tif", **options)
    assert not (tmp_path / "a.tif").exists()


def test_the_extra_is_named(monkeypatch):
    monkeypatch.setattr(formats, "find_spec", lambda name: None)
    with pytest.raises(gpudecode.UsageError, match="install the geotiff extra"):
        gpudecode.run("in.grib2", "a.tif")
