"""Maps for people who act on them: areas, overlays, colour levels and titles in words."""

import statistics
from datetime import timedelta

import numpy as np
import pytest
import shapely
import xarray as xr
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_rgb

import gpudecode
from gpudecode.pictures.words import subject_of
from tests.support import maps
from tests.support import messages as m
from tests.support.command import cli

GRID = maps.Grid()
HALVES = np.where(GRID.longitude < 137.4, 25.0, 90.0) + np.zeros(GRID.shape)
AREAS = {
    "west": shapely.box(135.2, 35.4, 137, 37.6) - shapely.box(135.4, 36.8, 136, 37.4),
    "east": shapely.box(138, 35.4, 139.5, 37.6),
    "off the grid": shapely.box(140.2, 35.4, 141, 37.6),
}
PURPLE, YELLOW, GREY, PAPER = "#b40068", "#faf500", "#d9d9d9", "#f4f1ea"


@pytest.fixture
def drawn(monkeypatch, tmp_path):
    def plot(source, *flags):
        figures = []
        monkeypatch.setattr("gpudecode.pictures.words.save", lambda figure, *place: figures.append(figure) or True)
        cli("plot", source, "-o", tmp_path / "a.png", *flags)
        return figures[0]

    return plot


def colours_at(figure, *places):
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    pixels = np.asarray(canvas.buffer_rgba())[::-1, :, :3]
    centres = figure.axes[0].transData.transform(places).astype(int)
    patches = (pixels[y - 4 : y + 5, x - 4 : x + 5].reshape(-1, 3) for x, y in centres)  # a coast may cross one
    return ["#{:02x}{:02x}{:02x}".format(*statistics.mode(map(tuple, patch))) for patch in patches]


@pytest.mark.parametrize("kind", ["grib", "zarr", "nc"])
def test_areas_are_coloured_by_their_values(tmp_path, drawn, kind):
    source = maps.write(tmp_path, GRID.section, maps.total(HALVES, 0, 1))
    flags = ["--areas", maps.geojson(tmp_path / "a.geojson", AREAS)]
    if kind != "grib":
        cli("run", source, "-o", tmp_path / f"a.{kind}", *flags)
        source = tmp_path / f"a.{kind}"
    if kind == "nc":
        assert "needs their shapes" in cli("plot", source, "-o", tmp_path / "a.png", status=2).stderr
    figure = drawn(source, *([] if kind == "zarr" else flags))
    places = (136.7, 35.7), (138.3, 36.1), (140.6, 37.2), (135.65, 37.13)
    assert colours_at(figure, *places) == [YELLOW, PURPLE, GREY, PAPER]
    assert [text.get_text() for text in figure.axes[0].texts] == [
        "west\n25.0 mm",
        "east\n90.0 mm",
        "off the grid\nno value",
    ]
    assert figure.get_suptitle().splitlines()[0].endswith("precipitation, mean over each area")
    assert drawn(source, *flags, "--site", "east").axes[0].get_title("left").startswith("east")


def test_areas_across_the_date_line_lie_side_by_side(tmp_path, drawn):
    grid = maps.Grid(west=178)
    areas = maps.geojson(
        tmp_path / "a.geojson", {"a": shapely.box(179, 36, 180, 37), "b": shapely.box(-180, 36, -179, 37)}
    )
    limits = drawn(maps.write(tmp_path, grid.section, grid.random()), "--areas", areas).axes[0].get_xlim()
    assert limits == pytest.approx((178.92, 181.08))


@pytest.mark.parametrize(
    "section", [GRID.section, m.conic(30, 40, (35, 135), 30, 140, 12_000, (60, 30))], ids=["latlon", "lambert"]
)
def test_an_overlay_lies_where_its_file_says(tmp_path, drawn, section):
    shapes = {
        "border": AREAS["east"],
        "river": shapely.LineString([(136, 36), (137, 37)]),
        "town": shapely.Point(137, 36),
    }
    source = maps.write(tmp_path, section, GRID.random())
    plot = drawn(source, "--overlay", maps.geojson(tmp_path / "a.geojson", shapes)).axes[0]
    whole = maps.opened(source)
    for line, (east, north) in zip(plot.lines[-3:], [(138, 36.5), (136.5, 36.5), (137, 36)], strict=True):
        row, column = np.unravel_index(maps.km_between(north, east, *maps.positions(whole)).argmin(), GRID.shape)
        y, x = (whole[axis].values[index] for axis, index in zip(whole["temperature"].dims, (row, column), strict=True))
        unit, step = (1000, 12) if "x" in whole.dims else (1, 0.125)
        assert np.nanmin(np.hypot(*(line.get_xydata() - (x / unit, y / unit)).T)) < step
    assert to_rgb(plot.lines[-2].get_color())[2] > 0.5  # the river is blue
    assert plot.get_xlim() == drawn(source).axes[0].get_xlim()


def test_the_levels_of_rain_suit_the_window_or_are_the_users(tmp_path, drawn):
    def colours(hours, *flags):
        amounts = np.array([85, 120, 180, 250, 350, 513]).repeat(7)[:40] + np.zeros(GRID.shape)
        figure = drawn(maps.write(tmp_path, GRID.section, maps.total(amounts, 0, hours)), *flags)
        return colours_at(figure, *((135.37 + 0.875 * band, 37.83) for band in range(6)))

    assert set(colours(1)) == {PURPLE}
    assert len(set(colours(24))) == 6
    low, same, middle, *high = colours(24, "--colour-levels", "150,200")
    assert (low, low, set(high)) == (same, "#ffffff", {PURPLE})
    assert middle not in (low, PURPLE)
    assert "rising numbers" in cli("plot", "in", "-o", "a.png", "--colour-levels", "5,1", status=2).stderr


def test_an_observation_names_no_run(tmp_path, drawn):
    for hour in range(3):
        init = m.INIT + timedelta(hours=hour)
        after = m.interval(init, m.time_range(1, 1))
        definition = m.product(8, (1, 8), time=-1, after=after, process=(0, 150, 255))
        maps.write(tmp_path, GRID.section, maps.field(HALVES, definition), name=f"{hour}.bin", init=init)
    assert drawn(tmp_path, "--accumulate", "2h").get_suptitle().splitlines() == [
        "precipitation-analysis: precipitation in 2 h",
        "2026-07-14 11:00 to 2026-07-14 13:00 UTC",
        "observed",
    ]
    assert drawn(tmp_path, "--points", "37,136").get_suptitle().endswith("\nobserved")


def test_a_mean_is_drawn_over_its_interval(tmp_path, drawn):
    fields = [
        maps.field(HALVES + end, m.accumulation(start, end, (4, 7), process=0))
        for start, end in ((0, 3), (3, 6), (9, 12))
    ]
    line = drawn(maps.write(tmp_path, GRID.section, *fields), "--points", "37,136").axes[0].lines[0]
    hours = (line.get_xdata() - np.datetime64(m.INIT)) / np.timedelta64(1, "h")
    points = [(hour, value) for hour, value in zip(hours, line.get_ydata(), strict=True) if not np.isnan(value)]
    assert list(dict.fromkeys(points)) == [(0, 28), (3, 28), (3, 31), (6, 31), (9, 37), (12, 37)]
    assert np.isnan(line.get_ydata()[np.flatnonzero(hours == 6)[-1]])


def test_titles_are_in_words(sample):
    options = {"accumulate": "3h", "neighbourhood": "2.5km", "ensemble": "max", "derive": "wind_speed", "units": "degC"}
    events = "precipitation_3h_max_2p5km>=50,wind_speed_10m>15"
    surface = gpudecode.open(sample("leps"), probability=events, keep_members=True, **options)["surface"]
    titles = {
        "temperature_1p5m": "temperature at 1.5 m",
        "pressure_msl_max": "ensemble maximum of pressure at sea level",
        "shortwave_down_3h": "shortwave down over 3 h",
        "precipitation_3h_max_2p5km": "maximum within 2.5 km of precipitation in 3 h",
        "precipitation_3h_max_2p5km_prob_ge_50": "probability of precipitation in 3 h (maximum within 2.5 km) ≥ 50 mm",
        "wind_speed_10m_prob_gt_15": "probability of wind speed at 10 m > 15 m/s",
    }
    for name, title in titles.items():
        assert subject_of(xr.DataArray(name=name, attrs=surface[name].attrs | {"model": "LEPS"})) == f"LEPS: {title}"
