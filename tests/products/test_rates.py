"""Amounts from rates, means from amounts, formulas of means, and the units that go with them."""

import numpy as np
import pytest

import gpudecode
from gpudecode.grib.parameters import ECMWF, JMA
from tests.support import labelled as lab
from tests.support import messages as m
from tests.support import packer
from tests.support.command import cli
from tests.support.kinds import of, over, table

BUCKETS = [over(*hours, rate, (1, 7), process=0) for hours, rate in {(0, 3): 1e-4, (0, 6): 2e-4, (6, 9): 1e-4}.items()]


def test_mean_rates_give_amounts_over_a_window(tmp_path):
    rows, _ = table(tmp_path, *BUCKETS, accumulate="3h,9h")
    assert rows.precipitation_flux_3h.tolist() == pytest.approx([1.08, 3.24, 1.08])
    assert rows.precipitation_flux_9h.tolist() == pytest.approx([np.nan, np.nan, 5.4], nan_ok=True)
    source = tmp_path / "input.grib2"
    amount = gpudecode.open(source, accumulate="3h")["surface"].precipitation_flux_3h
    assert (amount.units, amount.standard_name, amount.cell_methods) == (
        "kg m-2",
        "precipitation_amount",
        "lead_time: sum",
    )
    batches = gpudecode.Loader(source, "precipitation_flux_3h")
    assert [batch.values.max() for batch in batches] == pytest.approx([1.08, 3.24, 1.08])


def test_jmas_intensities_give_amounts_and_a_mean_heat_flux_stays_a_mean(tmp_path):
    intensities = [over(hour, hour + 1, 2 + hour, (1, 203), centre=JMA) for hour in (0, 1)]
    assert table(tmp_path, *intensities, accumulate="2h")[0].precipitation_intensity_2h[1] == 5
    fluxes = [over(0, end, flux, (0, 10), process=0) for end, flux in ((3, 10), (6, 0))]
    rows, notices = table(tmp_path, *fluxes, accumulate="3h")
    assert (rows.latent_heat_flux_3h.tolist(), notices) == ([10, -10], "")


def test_amounts_of_energy_give_watts_on_request(tmp_path):
    totals = {0: (0, 0), 3: (100, 300), 6: (300, 500)}
    content = [
        over(0, end, watts * end * 3600, (4, 7), member=number, centre=ECMWF)
        for end, members in totals.items()
        for number, watts in enumerate(members)
    ]
    options = {"accumulate": "3h", "units": "W/m2", "ensemble": "mean", "probability": "shortwave_down_3h>=600"}
    rows, _ = table(tmp_path, *content, **options)
    assert rows.shortwave_down_accum_mean.tolist() == [200, 400]
    assert rows.shortwave_down_3h_mean.tolist() == [200, 600]
    assert rows.shortwave_down_3h_prob_ge_600.tolist() == [0, 0.5]
    mean = gpudecode.open(tmp_path / "input.grib2", units="W m-2")["surface"].shortwave_down_accum
    assert (mean.units, mean.cell_methods) == ("W m-2", "lead_time: mean")
    assert mean.standard_name == "surface_downwelling_shortwave_flux_in_air"


def test_plot_converts_stored_amounts_of_energy(tmp_path, monkeypatch):
    drawn = []
    monkeypatch.setattr("gpudecode.pictures.maps.draw", lambda field, *more: drawn.append(field))
    monkeypatch.setattr("gpudecode.pictures.words.save", lambda *given: True)
    gpudecode.run(m.write(tmp_path, over(0, 3, 100 * 3 * 3600, (4, 7))), tmp_path / "out.zarr")
    cli("plot", tmp_path / "out.zarr", "--units", "W/m2", "-o", tmp_path / "a.png")
    assert (drawn[0].units, drawn[0].max()) == ("W m-2", 100)


@pytest.mark.parametrize(
    ("content", "units", "value", "symbol"),
    [
        (over(0, 6, 0.002, (0, 201), discipline=2, centre=ECMWF), "mm", 2, "mm"),
        (of([0.002], (128, 205), discipline=192, centre=ECMWF), "mm", 2, "mm"),
        (of([0.002], (1, 254), centre=ECMWF), "mm", 2, "mm"),
        (of([2], (3, 20), discipline=2), "mm", 2, "mm"),
        (of([0.001], (1, 7)), "mm/h", 3.6, "mm h-1"),
        (of([1e-6], (1, 193), centre=ECMWF), "mm/h", 3.6, "mm h-1"),
        (of([2e-8], (13, 192), centre=JMA), "\N{MICRO SIGN}g/m3", 20, "ug m-3"),
        (of([2e-8], (20, 0)), "\N{GREEK SMALL LETTER MU}g/m³", 20, "ug m-3"),
        (of([1], (0, 21), discipline=10), "km/h", 3.6, "km h-1"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_unit_converts_every_variable_of_its_kind(tmp_path, content, units, value, symbol):
    (array,) = gpudecode.open(m.write(tmp_path, content), units=units)["surface"].data_vars.values()
    assert (float(array.max()), array.units) == (pytest.approx(value), symbol)


@pytest.mark.parametrize(
    ("code", "units", "notice"),
    [
        ((1, 11), "mm", "snow_depth: these stay in m, as mm does not suit"),
        ((1, 7), "mm", "precipitation_flux: these stay in kg m-2 s-1, as they are rates. mm/h converts them"),
        ((3, 10), "ug/m3", "density: these stay in kg m-3"),
        ((0, 0), "W/m2", "--units W/m2: it replaces J m-2, which no chosen variable is in"),
        ((4, 7), "W/m2", "--units W/m2 changes nothing, as the files give these values in W m-2"),
    ],
)
def test_a_unit_names_what_it_leaves(tmp_path, code, units, notice):
    rows, notices = table(tmp_path, of([2], code), units=units)
    assert rows.iloc[0, -1] == 2
    assert notices.startswith(notice)


def totals(*values, code=(1, 8), member=None):
    return [over(0, 3 * step, value, code, member=member) for step, value in enumerate(values, 1)]


@pytest.mark.parametrize("options", [{"points": (40, 130)}, {}, {"latest": True}], ids=["stacks", "tasks", "latest"])
@pytest.mark.parametrize("ensemble", [None, "mean"])
def test_a_total_that_falls_gets_a_notice_even_if_a_mean_hides_it(tmp_path, options, ensemble):
    content = totals(5.5, 9.5, 7, 7.5, member=0) + totals(10, 20, 30, 40, member=1)
    rows, notices = table(tmp_path, *content, accumulate="3h", ensemble=ensemble, **{"points": None} | options)
    assert "precipitation_3h is negative at 9h, down to -2.5 kg m-2" in notices
    assert rows[f"precipitation_3h{'_mean' * bool(ensemble)}"].min() == (3.75 if ensemble else -2.5)


def test_a_lazy_window_that_is_negative_warns(tmp_path):
    rain = gpudecode.open(m.write(tmp_path, b"".join(totals(5, 3))), accumulate="3h")["surface"].precipitation_3h
    with pytest.warns(UserWarning, match="precipitation_3h is negative at 6h, down to -2 kg m-2"):
        rain.load()


def test_rounding_and_what_may_be_negative_get_no_notice(tmp_path):
    rounded = [m.field(m.accumulation(0, end), packer.simple([total] * 12, 8)) for end, total in ((3, 5), (6, 4))]
    evaporation = totals(5, 3, code=(1, 6))
    assert "negative" not in table(tmp_path, m.message(*rounded), *evaporation, accumulate="3h")[1]


@pytest.mark.parametrize("code", [(1, 13), (1, 16), (4, 9), (17, 2), (1, 250)])
def test_any_total_that_is_not_known_to_go_both_ways_gets_the_notice(tmp_path, code):
    assert "is negative at 6h, down to -4" in table(tmp_path, *totals(9, 5, code=code), accumulate="3h")[1]


def test_the_anomalies_of_totals_give_windows_of_either_sign(tmp_path):
    content = [over(0, end, value, (1, 8), kind=23) for end, value in ((3, 2), (6, -1))]
    rows, notices = table(tmp_path, *content, accumulate="3h")
    assert rows.precipitation_3h_anomaly.tolist() == [2, -3]
    assert "negative" not in notices


def test_the_speed_of_the_mean_wind_is_named_so(tmp_path):
    means = [lab.wind(part, value, template=2, after=b"\0\5", grid=m.latlon()) for part, value in (("u", 3), ("v", 4))]
    rows, _ = table(tmp_path, *means, derive="wind_speed,wind_direction", variable="wind_speed*,wind_dir*")
    assert rows.iloc[0, 8:].to_dict() == pytest.approx(
        {"wind_speed_10m_of_ens_mean": 5, "wind_direction_10m_of_ens_mean": 216.8699}
    )


def test_the_means_of_u_and_v_over_time_are_paired_by_their_intervals(tmp_path):
    given = {(0, 6): (30, 40), (3, 6): (3, 4), (0, 3): (6, 8)}
    means = [over(*hours, pair[n], (2, 2 + n), process=0) for n in (0, 1) for hours, pair in given.items()]
    speed = gpudecode.open(m.write(tmp_path, b"".join(means[:3] + means[:2:-1])), derive="wind_speed")["surface"]
    assert lab.at_first_point(speed.wind_speed_of_avg) == [10, 5]
    assert (speed.wind_speed_of_avg_window == np.timedelta64(3, "h")).all()
    assert "cell_methods" not in speed.wind_speed_of_avg.attrs


SPREADS = [lab.wind(part, 1, template=2, after=b"\2\5", grid=m.latlon()) for part in "uv"]
MEMBERS = [of([1], (0, 0), member=number) for number in (0, 1)]


@pytest.mark.parametrize(
    ("content", "options", "notice"),
    [
        ([of([1], (1, 7))], {"accumulate": "3h"}, "precipitation_flux: a rate at an instant gives no amount"),
        ([of([1], (0, 0))], {"accumulate": "3h"}, "--accumulate: the sources have no accumulation"),
        (SPREADS, {"derive": "wind_speed"}, "The sources have only wind_u_10m_ens_std, wind_v_10m_ens_std"),
        ([of([1], (0, 0))], {"derive": "wind_speed"}, "It needs wind_u and wind_v, which the sources lack"),
        (
            MEMBERS + totals(1, member=0),
            {"accumulate": "3h", "probability": "temperature>0"},
            ". --probability must let",
        ),
        ([of([1], (0, 0))], {"earth_winds": True}, "--earth-winds changes nothing"),
        ([of([1], (0, 0))], {"join_models": True}, "--join-models changes nothing"),
        ([of([1], (0, 0))], {"join_codes": True}, "--join-codes changes nothing"),
        (MEMBERS, {"plain_as_control": True}, "--plain-as-control changes nothing"),
        (MEMBERS, {"ensemble": "mean,mode"}, "--ensemble mode changes nothing"),
        (MEMBERS, {"probability": "temperature>0", "units": "hPa"}, "--units hPa: it replaces Pa"),
        (MEMBERS, {"points": None, "bbox": (100, 0, 150, 50)}, "--bbox changes nothing"),
        ([of([np.nan], (0, 0)), of([1], (0, 6))], {}, "empty in all that was just written: temperature"),
        ([over(0, 6, 1, (1, 8), centre=JMA)], {"accumulate": "3h"}, "precipitation_3h is missing at 6h"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_notice_gives_the_true_cause(tmp_path, content, options, notice):
    later_step = of([1], (3, 5), hour=3, member=0 if content[0] in MEMBERS else None)
    _, notices = table(tmp_path, *content, later_step, **options)
    assert notice in notices
    assert "--variable" not in notices


@pytest.mark.parametrize("name", ["out.zarr", "out.parquet", "out.nc"])
def test_an_empty_variable_gets_a_notice_in_every_output(tmp_path, name):
    report = gpudecode.run(m.write(tmp_path, of([np.nan], (0, 0)) + of([np.nan] * 11 + [1], (0, 6))), tmp_path / name)
    assert report.notices == ["surface: empty in all that was just written: temperature"]
