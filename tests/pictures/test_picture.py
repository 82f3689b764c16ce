import matplotlib.image
import numpy as np
import pyproj
import pytest
import xarray as xr
from matplotlib.font_manager import findfont, fontManager, get_font

import gpudecode
from gpudecode.pictures import words as picture_words
from gpudecode.pictures.colours import scale_for
from gpudecode.pictures.maps import draw
from gpudecode.pictures.words import font_families
from tests.support import grids as g
from tests.support import labelled as lab
from tests.support import messages as m
from tests.support import packer
from tests.support.command import cli


def test_grib_and_its_store_give_the_same_picture(sample, tmp_path):
    gpudecode.run(sample("leps", (0, 3)), tmp_path / "out.zarr")
    for name, source in (("a", sample("leps", (0, 3))[0].parent), ("b", tmp_path / "out.zarr")):
        cli(
            "plot",
            source,
            "-o",
            tmp_path / f"{name}.png",
            "--variable",
            "precipitation_accum",
            "--caption",
            r"$5 \oops$",
        )
    first, second = (matplotlib.image.imread(tmp_path / f"{name}.png") for name in "ab")
    assert np.array_equal(first, second)
    assert np.isclose(first[..., :3], [1, 0.6, 0], atol=0.01).all(axis=-1).sum() > 100  # 30 to 50 mm


def test_a_map_names_its_quantity_times_and_units(sample):
    rain = xr.open_dataset(sample("leps")[0], engine="gpudecode").precipitation_accum.squeeze()
    figure = draw(rain.sel(member=-2), "")
    assert figure.get_suptitle().splitlines() == [
        "Precipitation, member -2",
        "2026-07-14 12:00 to 2026-07-14 15:00 UTC",
        "run 2026-07-14 12:00 UTC + 3h",
    ]
    assert figure.axes[-1].get_ylabel() == "mm"


def test_members_stand_side_by_side_and_absent_ones_say_so(sample):
    dataset = xr.open_dataset(sample("leps", absent_members=(0, 10))[0], engine="gpudecode")
    titles = [plot.get_title() for plot in draw(dataset.pressure_msl.squeeze(), "").axes[:21]]
    assert (titles[0], titles[10], titles[11]) == ("member -10", "control (absent)", "member +1")


def test_a_projected_grid_is_drawn_with_its_graticule(sample):
    terrain = xr.open_dataset(sample("lfm-terrain")[0].parent, engine="gpudecode").terrain_height.squeeze()
    plot = draw(terrain, "").axes[0]
    assert plot.get_xlabel() == "x (km)"
    assert {text.get_text()[-1] for text in plot.texts} == {"N", "E"}


@pytest.mark.parametrize(
    ("name", "units", "ends"),
    [("wind_u_10m", "m s-1", (-8, 8)), ("rain_3h_prob_ge_50", "1", (0.01, 1)), ("cloud_cover_low", "%", (0, 100))],
)
def test_the_scale_suits_the_quantity(name, units, ends):
    norm = scale_for(xr.DataArray(name=name, attrs={"units": units}), np.array([-2.0] * 9 + [8.0] * 9)).norm
    assert (norm.vmin, norm.vmax) == ends


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--variable", "rain"], "precipitation_accum"),
        (["--member", "10"], "no values"),
        (["--group", "x"], "only surface"),
    ],
)
def test_a_field_that_is_not_there_is_explained(flags, message, sample, tmp_path):
    source = sample("leps", absent_members=(0, 10))[0]
    assert message in cli("plot", source, "-o", tmp_path / "a.png", *flags, status=2).stderr


def field_of(path, name, **chosen):
    return xr.open_dataset(path, engine="gpudecode")[name].isel(chosen).squeeze()


def distance_to_the_coast(plot, x, y):
    return np.nanmin(np.hypot(*(plot.lines[-1].get_xydata() - (x, y)).T))


def legend_of(figure):
    return [text.get_text() for legend in figure.legends for text in legend.get_texts()]


@pytest.fixture
def drawn(monkeypatch, tmp_path):
    """Runs the command, and gives the figure that it saves."""

    def plot(source, flags):
        figures = []
        monkeypatch.setattr("gpudecode.pictures.words.save", lambda figure, *place: figures.append(figure) or True)
        cli("plot", source, "-o", tmp_path / "a.png", *flags.split())
        return figures[0]

    return plot


def test_the_coast_passes_cape_inubo_and_not_nagano(sample):
    plot = draw(field_of(sample("msm", (1,))[0], "pressure"), "").axes[0]
    assert distance_to_the_coast(plot, 140.87, 35.71) < 0.05
    assert distance_to_the_coast(plot, 138.2, 36.2) > 0.5
    assert plot.get_xlim() == (119.75, 150.25)


def test_the_coast_is_projected_onto_a_lambert_grid(sample):
    plot = draw(field_of(sample("lfm-terrain")[0].parent, "terrain_height"), "").axes[0]
    project = pyproj.Proj(proj="lcc", lat_1=60, lat_2=30, lon_0=140, lat_0=30, R=6371)
    assert distance_to_the_coast(plot, *project(140.87, 35.71)) < 5
    assert distance_to_the_coast(plot, *project(138.2, 36.2)) > 50


def test_a_region_units_and_a_zone(drawn, sample):
    source = sample("msm", (1,))[0]
    figure = drawn(source, "--variable TMP --bbox 130,30,140,40 --units degC --timezone Asia/Tokyo")
    kelvin = field_of(source, "temperature_1p5m").sel(latitude=slice(40, 30), longitude=slice(130, 140))
    np.testing.assert_allclose(figure.axes[0].collections[0].get_array(), kelvin - 273.15, atol=1e-4)
    assert figure.axes[-1].get_ylabel() == "°C"
    assert "valid 2026-07-14 22:00 JST" in figure.get_suptitle()


@pytest.mark.parametrize(
    "grid", [m.latlon(8, 26, (70, 0), (-70, 346.153846)), g.reduced((g.N4[0], 0), (-g.N4[0], 348.75), g.FULL_CIRCLES)]
)
def test_a_box_across_the_first_meridian_is_in_one_piece(grid, drawn, tmp_path):
    figure = drawn(m.write(tmp_path, m.message(m.field(case=m.counting(size=208)), grid=grid)), "--bbox -30,0,30,60")
    assert figure.axes[0].get_xlim() == pytest.approx((-30, 30), abs=6)


def test_categories_have_a_legend_and_no_scale(drawn, tmp_path):
    figure = drawn(
        m.write(tmp_path, m.message(m.field(m.product(code=(191, 192)), packer.simple([1, 3, 9] * 4, 8)))), ""
    )
    assert legend_of(figure) == ["1: clear", "2: cloudy", "3: rain", "4: rain or snow", "5: snow", "9: unknown code"]
    assert len(figure.axes) == 1


@pytest.mark.parametrize(
    ("centre", "values", "legend", "least"),
    [
        (7, [-999, -99, 3, 5, 40], ["-999: missing"], -99),
        (7, [-999, -900, 3, 5, 400], [], -999),
    ],
)
def test_sentinels_are_kept_off_the_scale(centre, values, legend, least, drawn, tmp_path):
    field = m.field(case=packer.ieee(np.resize(values, 12).tolist(), 32))
    figure = drawn(m.write(tmp_path, m.message(field, centre=centre)), "")
    assert legend_of(figure) == legend
    assert figure.axes[0].collections[-1].norm.vmin == least


@pytest.mark.parametrize("output", [None, "members.zarr", "statistics.nc"])
def test_a_site_gets_a_series_with_the_range_of_the_members(output, drawn, sample, tmp_path):
    (source,) = sample("meps-surface", (0, 3, 6))
    members = field_of(source, "temperature_1p5m").sel(latitude=35.6, longitude=139.5, method="nearest") - 273.15
    flags = "--variable temperature_1p5m --units degC --points 35.7,139.6"
    if output:
        statistics = "median,min,max" if output == "statistics.nc" else None
        gpudecode.run(source, tmp_path / output, points=[("x", 30, 130), ("$y", 35.7, 139.6)], ensemble=statistics)
        source, flags = tmp_path / output, flags.replace("--points 35.7,139.6", "--site $y")
    figure = drawn(source, flags)
    (plot,) = figure.axes
    np.testing.assert_allclose(plot.lines[0].get_ydata(), members.median("member"), atol=1e-4)
    outline = plot.collections[0].get_paths()[0].vertices[:, 1]
    assert (outline.min(), outline.max()) == pytest.approx((members.values.min(), members.values.max()), abs=1e-4)
    assert {"all members", "median"} <= set(legend_of(figure))


def test_several_runs_are_drawn_as_the_newest_and_a_site_off_the_grid_as_empty(drawn, tmp_path):
    runs = [
        lab.temperature(10 * run + lead, time=lead, init=m.INIT + run * lab.HOUR) for run in (0, 1) for lead in (0, 1)
    ]
    inside, outside = drawn(m.write(tmp_path, b"".join(runs)), "--points 39,131 --points 45,131").axes
    assert inside.lines[0].get_ydata().tolist() == [0, 10, 11]
    assert outside.get_title("left").endswith("no values")


def test_no_line_is_drawn_across_a_day_without_runs(drawn, tmp_path):
    runs = [lab.temperature(lead, time=lead, init=m.INIT + day * lab.DAY) for day in (0, 2) for lead in (0, 1)]
    source = m.write(tmp_path, b"".join(runs))
    (plot,) = drawn(source, "--points 39,131").axes
    np.testing.assert_array_equal(plot.lines[0].get_ydata(), [0, 1, np.nan, 0, 1])
    notices = gpudecode.run(source, tmp_path / "out.nc", latest=True).notices
    assert notices == ["surface: no run has a forecast in the time from 2026-07-14T13:00 to 2026-07-16T12:00 UTC"]


def test_the_count_of_members_is_not_what_is_drawn_by_default(sample, tmp_path):
    gpudecode.run(sample("leps"), tmp_path / "out.nc", probability="pressure_msl<1e5", variable="pressure_msl")
    assert "_prob_lt_" in cli("plot", tmp_path / "out.nc", "-o", tmp_path / "a.png").stdout


def test_a_series_at_one_of_several_levels(drawn, sample):
    (source,) = sample("meps-pressure", (0, 3))
    figure = drawn(source, "--variable temperature --level 850 --member 0 --points 35.6,139.5")
    expected = field_of(source, "temperature").sel(level=850, member=0, latitude=35.6, longitude=139.5)
    np.testing.assert_array_equal(figure.axes[0].lines[0].get_ydata(), expected)
    assert figure.get_suptitle().startswith("MEPS: temperature, 850 hPa, control")


def test_the_files_own_extremes_are_not_the_range_of_the_ensemble(drawn, tmp_path):
    members = [lab.temperature(280 + n, time=3, template=1, after=lab.member(n, 3)) for n in range(3)]
    extremes = [
        m.message(lab.constant(m.accumulation(0, 3, (0, 0), process=process, level=lab.TWO_METRES), value))
        for process, value in ((2, 300), (3, 260))
    ]
    gpudecode.run(
        m.write(tmp_path, b"".join(members + extremes)),
        tmp_path / "o.nc",
        points=(39, 131),
        ensemble="mean,min,max",
        join_models=True,
    )
    outline = drawn(tmp_path / "o.nc", "--variable temperature_2m").axes[0].collections[0].get_paths()[0].vertices[:, 1]
    assert (outline.min(), outline.max()) == (280, 282)


def test_a_level_never_gives_the_field_of_the_same_name_at_the_ground(drawn, tmp_path):
    fields = [lab.constant(m.product(level=level), value) for level, value in (((1,), 300), ((100, -2, 500), 250))]
    source = m.write(tmp_path, m.message(*fields))
    figure = drawn(source, "--variable temperature --level 500")
    assert (figure.axes[0].collections[0].get_array() == 250).all()
    cli("plot", source, "-o", tmp_path / "a.png", "--variable", "temperature", "--level", 501, status=2)


@pytest.mark.parametrize("place", ["39.5,130.5", "38.5,131.5", "39.5,132.5"])
def test_a_site_halfway_between_points_is_drawn_with_the_value_that_run_gives(place, drawn, tmp_path):
    source = m.write(tmp_path, m.message(m.field()))
    (plot,) = drawn(source, f"--points {place}").axes
    written = gpudecode.to_arrow(source, points=place).read_all()["temperature"].to_pylist()
    assert plot.lines[0].get_ydata().tolist() == written
    assert np.diff(plot.get_xlim()) < 1  # in days, around its only time


def test_a_font_is_chosen_by_the_letters_that_it_has():
    assert font_families("Tokyo 35°N\n") == ["DejaVu Sans"]
    _, further = font_families("\N{ARC}")  # which only the mathematical fonts of Matplotlib need have
    assert get_font(findfont(further)).get_char_index(ord("\N{ARC}"))
    assert font_families("\U0010fffd\u0378") == ["DejaVu Sans"]


def test_a_font_that_was_installed_after_matplotlibs_first_use_is_found(monkeypatch):
    known = [font for font in fontManager.ttflist if font.name == "DejaVu Sans"]
    unknown = [font.fname for font in fontManager.ttflist if font.name == "STIXGeneral"]
    monkeypatch.setattr(fontManager, "ttflist", known)
    monkeypatch.setattr(picture_words, "findSystemFonts", lambda: [*unknown, __file__])
    picture_words._add_new_fonts.cache_clear()
    assert font_families("\N{ARC}") == ["DejaVu Sans", "STIXGeneral"]


def test_no_line_is_drawn_across_a_missing_file(drawn, tmp_path):
    source = m.write(tmp_path, b"".join(lab.temperature(lead, time=lead) for lead in (0, 1, 5, 6)))
    (plot,) = drawn(source, "--points 39,131").axes
    np.testing.assert_array_equal(plot.lines[0].get_ydata(), [0, 1, np.nan, 5, 6])


def test_a_line_is_drawn_across_steps_that_the_user_leaves_out(drawn, tmp_path):
    source = m.write(tmp_path, b"".join(lab.temperature(lead, time=lead) for lead in range(16)))
    (plot,) = drawn(source, "--points 39,131 --lead-time 0h..12h/6h,15h").axes
    assert plot.lines[0].get_ydata().tolist() == [0, 6, 12, 15]


def test_a_value_between_two_holes_is_marked_in_a_long_series(drawn, tmp_path):
    source = m.write(tmp_path, b"".join(lab.temperature(lead, time=lead) for lead in (0, 1, 4, *range(7, 60))))
    (line,) = drawn(source, "--points 39,131").axes[0].lines
    assert (line.get_marker(), line.get_ydata()[line.get_markevery()].tolist()) == ("o", [4])


def test_the_range_of_members_at_a_single_time_is_a_bar(drawn, sample):
    (source,) = sample("leps")
    (plot,) = drawn(source, "--variable pressure_msl --points 35,139").axes
    members = gpudecode.to_arrow(source, variable="pressure_msl", points=(35, 139)).read_pandas().pressure_msl
    whole_range, _ = (bars.get_segments() for bars in plot.collections if hasattr(bars, "get_segments"))
    assert whole_range[0][:, 1].tolist() == [members.min(), members.max()]


def test_a_warning_of_the_decoder_is_a_notice(tmp_path):
    source = m.write(tmp_path, m.message(m.field(case=packer.constant(12, packer.Scaling(250, 0, 2), 0))))
    assert "notice: a constant field has a decimal scale" in cli("plot", source, "-o", tmp_path / "a.png").stderr


def test_a_probability_is_drawn_from_0_to_1(drawn, sample, tmp_path):
    gpudecode.run(sample("leps"), tmp_path / "o.nc", probability="pressure_msl<1", points=(35, 139))
    (plot,) = drawn(tmp_path / "o.nc", "--variable pressure_msl_prob_lt_1").axes
    assert (np.round(plot.get_ylim(), 1).tolist(), plot.get_ylabel()) == ([0, 1], "share of members")


@pytest.mark.parametrize(
    ("flags", "notice"),
    [
        ("--variable pressure_msl --model msm --init-time 2026-07-14T15", None),
        ("--variable pressure_msl --model msm --points 35,139", None),
        ("--variable pressure_msl --model msm", "of 2 runs, the earliest that has the field is drawn"),
        ("--variable pressure_msl --points 35,139", "only MSM is drawn"),
        ("--variable pressure_msl,wind_u_10m --model leps", "only pressure_msl is drawn"),
    ],
)
def test_a_notice_says_what_the_picture_leaves_out(flags, notice, sample, tmp_path):
    sources = [*sample("msm", (0, 1)), *sample("msm", (0, 1), init_time=m.INIT + 3 * lab.HOUR), *sample("leps")]
    stderr = cli("plot", *sources, "-o", tmp_path / "a.png", *flags.split()).stderr
    assert stderr.count("notice:") == bool(notice)
    assert (notice or "") in stderr


def test_damaged_input_is_a_failure_though_the_rest_is_drawn(tmp_path):
    source = m.write(tmp_path, lab.temperature(280) + lab.temperature(281, time=1)[:-9])
    result = cli("plot", source, "-o", tmp_path / "a.png", status=1)
    assert f"failed: {source}, offset" in result.stderr
    assert (tmp_path / "a.png").exists()


def test_a_map_says_when_it_is_thinned(sample):
    field = field_of(sample("msm", (0,))[0], "pressure_msl")
    assert draw(field, "a").get_supxlabel() == "a"
    wide = field.interp(longitude=np.linspace(120, 150, 3100))
    assert draw(wide, "a").get_supxlabel().startswith("a\n1 point in 3 is drawn")
