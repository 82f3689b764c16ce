"""--daily, held to pandas."""

from datetime import datetime

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.stats import circmean

import gpudecode
from tests.support import timelines as t
from tests.support.command import cli
from tests.support.timelines import assert_same, by_day, deliver, forecast, instant, interval, series, steps, table

ALL = "sum,mean,min,max"


def newest(runs, last, step=1):
    """The temperature and the rain of the newest run that has both."""
    run_of = {hour: max(run for run in runs if run < hour) for hour in steps(runs[0] + step, last, step)}
    temperature = series({hour: t.temperature_of(run, hour) for hour, run in run_of.items()})
    return temperature, series({hour: t.rain_of(run, hour - step, hour) for hour, run in run_of.items()})


@pytest.mark.parametrize("since_start", [False, True])
@pytest.mark.parametrize("step", [0.5, 1, 3])
@pytest.mark.parametrize("zone", ["UTC", "Asia/Tokyo"])
def test_whole_days_are_those_of_pandas_and_others_are_missing(tmp_path, zone, step, since_start):
    runs = range(0, 72, 6)
    inbox = deliver(tmp_path, *(forecast(run, 15, step, since_start=since_start) for run in runs))
    rows, notices = table(inbox, daily=ALL, timezone=zone, units="degC")
    temperature, rain = newest(runs, 81, step)
    count = int(24 / step)
    is_whole = by_day(temperature, zone).count() == count
    assert_same(rows.precipitation_daily_sum, by_day(rain, zone).sum(min_count=count))
    for statistic in ("mean", "min", "max"):
        expected = by_day(temperature - 273.15, zone).agg(statistic).where(is_whole)
        assert_same(rows[f"temperature_daily_{statistic}"], expected)
    assert len(rows.columns) == 5 + 4
    assert f"{is_whole.index[-1]:%Y-%m-%d}, as the sources do not cover the whole day in {zone}" in notices


@pytest.mark.parametrize(
    ("zone", "day", "hours"),
    [
        ("Europe/Berlin", "2027-03-28", 23),
        ("Europe/Berlin", "2026-10-25", 25),
        ("America/Santiago", "2026-09-06", 23),  # which has no 00:00
        ("America/Havana", "2026-11-01", 25),  # which has it twice
    ],
)
@pytest.mark.parametrize("every", [None, "30min"])
def test_days_of_23_and_25_hours(tmp_path, zone, day, hours, every):
    run = (datetime.fromisoformat(day) - t.START).days * 24 - 48
    rain = [interval(run, hour - 1, hour, 1) for hour in steps(run + 1, run + 120)]
    inbox = deliver(tmp_path, rain + [instant(run, hour, hour - run) for hour in steps(run, run + 120)])
    rows, _ = table(inbox, daily=ALL, timezone=zone, every=every)
    assert rows.precipitation_daily_sum.dropna().drop(day).unique().tolist() == [24]
    assert rows.precipitation_daily_sum[day] == hours
    assert rows.temperature_daily_max[day] - rows.temperature_daily_min[day] == hours - (0.5 if every else 1)


@pytest.mark.parametrize("hole", [25, 36, 48])
def test_one_missing_step_costs_its_day_and_no_other(tmp_path, hole):
    rows, notices = table(deliver(tmp_path, forecast(0, 72, without=[hole])), daily=ALL)
    assert rows.iloc[:, 5:].isna().to_numpy().tolist() == [[False] * 4, [True] * 4, [False] * 4]
    assert "every value is missing on 2026-07-15" in notices
    assert "no run has a forecast" in notices


def test_a_total_since_the_start_gives_the_day_across_a_missing_step(tmp_path):
    rows, _ = table(deliver(tmp_path, forecast(0, 24, since_start=True, without=[12])), daily=ALL)
    assert rows.precipitation_daily_sum.tolist() == pytest.approx([t.rain_of(0, 0, 24)])
    assert rows.temperature_daily_mean.isna().all()


def test_a_total_of_no_length_at_the_start_of_a_run_hides_no_rain(tmp_path):
    files = [[interval(run, run, hour, hour - run) for hour in steps(run, run + 24, 3)] for run in (0, 12, 24)]
    assert table(deliver(tmp_path, *files), daily="sum")[0].precipitation_daily_sum.tolist() == [24, 24]


def test_steps_that_lead_time_leaves_out_are_still_subtracted(tmp_path):
    inbox = deliver(tmp_path, *(forecast(run, 48, since_start=True) for run in (0, 24)))
    rows, _ = table(inbox, daily="sum", lead_time="25h..48h")
    assert rows.precipitation_daily_sum.tolist() == pytest.approx([t.rain_of(0, 24, 48), t.rain_of(24, 48, 72)])


def test_an_instant_weighs_by_the_step_before_it(tmp_path):
    hours = [*steps(0, 12), *steps(15, 24, 3)]
    rows, _ = table(deliver(tmp_path, [instant(0, hour, 10 * (hour > 12)) for hour in hours]), daily="mean")
    assert rows.temperature_daily_mean.tolist() == [5]


def test_an_interval_across_midnight_is_split_only_on_request(tmp_path):
    inbox = deliver(tmp_path, forecast(0, 48, 6))
    rows, notices = table(inbox, daily=ALL, timezone="Asia/Tokyo")
    assert rows.precipitation_daily_sum.isna().all()
    assert rows.temperature_daily_mean["2026-07-15"] == pytest.approx(newest([0], 48, 6)[0][2:6].mean())
    assert "precipitation_accum: their intervals reach across midnight. --every splits them" in notices
    rows, _ = table(inbox, daily="sum", timezone="Asia/Tokyo", every="1h")
    expected = t.rain_of(0, 12, 18) / 2 + t.rain_of(0, 18, 36) + t.rain_of(0, 36, 42) / 2
    assert rows.precipitation_daily_sum["2026-07-15"] == expected


def test_each_kind_has_its_own_statistics(tmp_path):
    hours = steps(1, 24)
    angles = [(340 + 4 * t.noise(hour)) % 360 for hour in hours]
    content = [instant(0, hour, angle, t.DIRECTION) for hour, angle in zip(hours, angles, strict=True)]
    content += [instant(0, hour, 5 if hour % 3 else 1, t.TYPE) for hour in hours]
    content += [interval(0, hour - 1, hour, hour, t.GUST, t.MAX) for hour in hours]
    content += [interval(0, hour - 1, hour, 3600 * hour, (4, 9), t.SUM) for hour in hours]
    for hour in hours:  # means since the last multiple of 6 hours, as GFS has them
        start = (hour - 1) // 6 * 6
        content += [
            interval(0, start, hour, np.mean(steps(start + 1, hour)), code, t.MEAN) for code in (t.SUN, t.RAIN_RATE)
        ]
    rows, _ = table(deliver(tmp_path, content), daily=ALL, units="W/m2,mm/h")
    assert rows.pop("precipitation_type_daily_mode_meaning").tolist() == ["snow"]
    assert rows.select_dtypes("number").iloc[0, 4:].to_dict() == pytest.approx(
        {
            "wind_direction_daily_mean": circmean(angles, 360),
            "precipitation_type_daily_mode": 5,
            "precipitation_type_daily_min": 1,
            "precipitation_type_daily_max": 5,
            "wind_gust_max_daily_max": 24,
            **{f"{name}_daily_mean": 12.5 for name in ("shortwave_down", "shortwave_net")},
            **{f"{name}_daily_min": 1 for name in ("shortwave_down", "shortwave_net")},
            **{f"{name}_daily_max": 24 for name in ("shortwave_down", "shortwave_net")},
            "precipitation_flux_daily_sum": 300 * 3600,
            "precipitation_flux_daily_mean": 12.5 * 3600,
            "precipitation_flux_daily_min": 3600,
            "precipitation_flux_daily_max": 24 * 3600,
        },
        rel=1e-5,
    )


def test_a_window_gives_the_wettest_hours_and_its_variable_the_sum(tmp_path):
    inbox = deliver(tmp_path, forecast(0, 48))
    rows, _ = table(inbox, daily="sum,max", accumulate="3h", variable="precipitation_3h")
    _, rain = newest([0], 48)
    assert list(rows.columns[5:]) == ["precipitation_3h_daily_max", "precipitation_daily_sum"]
    assert_same(rows.precipitation_daily_sum, by_day(rain).sum())
    assert_same(rows.precipitation_3h_daily_max, by_day(rain.rolling(3).sum()).max(skipna=False))


def test_the_statistics_of_an_ensemble_are_of_each_members_day(tmp_path):
    values = np.array([[t.noise(hour, member) for hour in steps(3, 24, 3)] for member in range(3)])
    content = []
    for (member, step), value in np.ndenumerate(values):
        content += [instant(0, 3 * step + 3, 273.15 + value, member=member, model="MEPS")]
        content += [interval(0, 3 * step, 3 * step + 3, value, member=member, model="MEPS")]
    threshold = np.median(values.sum(axis=1))
    options = {"ensemble": "mean,min", "probability": f"precipitation_daily_sum>={threshold}", "units": "degC"}
    rows, _ = table(deliver(tmp_path, content), daily="sum,max", variable="temperature_daily_max", **options)
    found = rows.iloc[0, 5:].to_dict()
    assert found.pop(next(name for name in found if "_prob_ge_" in name)) == pytest.approx(2 / 3)
    assert found == pytest.approx(
        {
            "temperature_daily_max_mean": values.max(axis=1).mean(),
            "temperature_daily_max_min": values.max(axis=1).min(),
            "temperature_daily_max_member_count": 3,
            "precipitation_daily_sum_member_count": 3,
        },
        abs=1e-4,
    )


def test_valid_time_chooses_days(tmp_path):
    inbox = deliver(tmp_path, *(forecast(run, 24) for run in range(0, 240, 12)))
    whole, _ = table(inbox, daily=ALL, timezone="Asia/Tokyo")
    for term in ("2026-07-18..2026-07-19", "2026-07-18T00:00..2026-07-20T00:00", "2026-07-18T12,2026-07-19"):
        rows, notices = table(inbox, daily=ALL, timezone="Asia/Tokyo", valid_time=term)
        pd.testing.assert_frame_equal(rows, whole["2026-07-18":"2026-07-19"])
        assert not notices


def test_days_lie_along_date_in_netcdf_arrow_and_xarray(tmp_path):
    inbox = deliver(tmp_path, forecast(15, 48))
    options = {"daily": "sum", "timezone": "Asia/Tokyo"}
    assert gpudecode.run(inbox, tmp_path / "a.nc", **options).ok
    stream = gpudecode.to_arrow(inbox, points=t.SITE, **options).read_all()
    assert [str(day) for day in stream["date"].to_pylist()] == ["2026-07-15", "2026-07-16"]
    for days in (xr.load_dataset(tmp_path / "a.nc"), gpudecode.open(inbox, **options)["surface"]):
        rain = days.precipitation_daily_sum
        assert rain.dims == ("date", "latitude", "longitude")
        assert rain.sel(date="2026-07-16").values.flat[0] == t.rain_of(15, 39, 63)
        assert (rain.units, rain.cell_methods, days.attrs["timezone"]) == ("kg m-2", "date: sum", "Asia/Tokyo")


def test_what_is_left_out_is_named(tmp_path):
    _, notices = table(deliver(tmp_path, forecast(0, 24)), daily="max")
    assert notices == "precipitation_accum: left out, as they have only a daily sum"


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--daily median", "'median' is none of sum, mean, min, max"),
        ("--daily sum --variable temperature", "suits none of the chosen variables"),
        ("--daily sum,max --variable precipitation_daily_max,temperature", "gives no precipitation_daily_max"),
        ("--daily sum --valid-time 2026-08-01", "The sources reach from 2026-07-14T00:00 to 2026-07-15T00:00"),
    ],
)
def test_refusals(tmp_path, flags, message):
    result = cli("run", deliver(tmp_path, forecast(0, 24)), "-o", tmp_path / "a.csv", *flags.split(), status=2)
    assert message in result.stderr


def test_a_level_that_lacks_a_step_is_missing_and_named(tmp_path):
    fields = [(hour, level) for hour in steps(1, 24) for level in (500, 850) if (hour, level) != (5, 500)]
    content = [instant(0, hour, 1, level=(100, 0, 100 * level)) for hour, level in fields]
    rows, notices = table(deliver(tmp_path, content), daily="mean")
    assert rows.temperature_daily_mean.isna().tolist() == [True, False]
    assert notices.startswith("temperature: some members or levels are missing at 2026-07-14T05:00 UTC")
