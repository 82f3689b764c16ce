import matplotlib.image
import numpy as np
import pytest
import xarray as xr

import gpudecode
from gpudecode.products.colours import scale_for
from gpudecode.products.picture import draw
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
        "precipitation_accum, member -2",
        "valid 2026-07-14 15:00 UTC, over the 3h before",
        "run 2026-07-14 12:00 UTC + 3h",
    ]
    assert figure.axes[-1].get_ylabel() == "kg m-2"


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
    norm = scale_for(name, units, np.array([-2.0] * 9 + [8.0] * 9)).norm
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
