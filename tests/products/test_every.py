"""--every, and windows over successive runs and analyses, held to pandas."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import gpudecode
from tests.emulator import emulated_cupy
from tests.support import messages as m
from tests.support import timelines as t
from tests.support.command import cli
from tests.support.corpus import corpus_file
from tests.support.timelines import assert_same, deliver, forecast, instant, interval, series, steps, table

ANALYSED_RAIN, INTENSITY = (1, 200), (1, 203)


@pytest.mark.parametrize("since_start", [False, True])
@pytest.mark.parametrize("every", ["10min", "30min", "1h", "3h"])
def test_instants_are_interpolated_and_amounts_split_or_summed(tmp_path, every, since_start):
    inbox = deliver(tmp_path, *(forecast(run, 9, since_start=since_start) for run in (0, 3, 6)))
    hourly, _ = table(inbox, latest=True, accumulate="1h")
    window = {"3h": "1h"}.get(every, every)  # a longer one would pass over the first hours of each run
    rows, notices = table(inbox, every=every, accumulate=window)
    assert_same(rows.temperature, hourly.temperature.resample("1min").interpolate().resample(every).asfreq())
    by_minute = hourly.precipitation_1h.resample("1min").bfill() / 60
    rain = by_minute.resample(every, closed="right", label="right").sum(min_count=2)
    assert_same(rows.precipitation_accum, rain)
    assert_same(rows[f"precipitation_{window}"], rain if window == every else hourly.precipitation_1h[::3])
    assert not notices


def test_a_longer_window_rolls_along_the_finer_steps(tmp_path):
    rows, _ = table(deliver(tmp_path, forecast(0, 6), forecast(3, 6)), every="30min", accumulate="2h,8h")
    assert_same(rows.precipitation_8h, rows.precipitation_accum.rolling(16).sum())
    assert_same(rows.precipitation_2h[:7], rows.precipitation_accum.rolling(4).sum()[:7])


def test_a_row_between_two_runs_names_the_later(tmp_path):
    rows, _ = table(deliver(tmp_path, forecast(0, 3), forecast(1, 1)), every="30min")
    assert rows.lead_minutes.tolist() == [0, 30, 60, 30, 60, 150, 180]


def test_angles_categories_means_and_maxima(tmp_path):
    content = [instant(0, hour, angle, t.DIRECTION) for hour, angle in enumerate((350, 10, 50))]
    content += [instant(0, hour, kind, t.TYPE) for hour, kind in enumerate((1, 5, 8))]
    for code, process in ((t.SUN, t.MEAN), (t.GUST, t.MAX)):
        content += [interval(0, 0, 1, 100, code, process), interval(0, 1, 2, 300, code, process)]
    inbox = deliver(tmp_path, content)
    rows, notices = table(inbox, every="30min")
    assert rows.wind_direction.tolist() == pytest.approx([350, 0, 10, 30, 50])
    assert rows.precipitation_type.tolist() == [1, 1, 5, 5, 8]
    assert rows.shortwave_down_avg.tolist()[1:] == [100, 100, 300, 300]
    assert rows.wind_gust_max.fillna(0).tolist() == [0, 0, 100, 0, 300]
    assert notices == "wind_gust_max: these cannot be split or interpolated, so they keep their own intervals and times"
    rows, _ = table(inbox, every="2h")
    assert rows.iloc[-1][["shortwave_down_avg", "wind_gust_max", "precipitation_type"]].tolist() == [200, 300, 8]


@pytest.mark.parametrize("since_start", [False, True])
@pytest.mark.parametrize(
    ("files", "before", "after"),
    [
        ([(0, 6, [3])], 2, 4),
        ([(0, 6, [5])], 4, 6),
        ([(0, 6, [1])], 0, 2),
        ([(0, 9, [3, 4, 5])], 2, 6),
        ([(0, 2, []), (6, 2, [])], 2, 6),
    ],
)
def test_no_hole_is_bridged(tmp_path, files, before, after, since_start):
    inbox = deliver(
        tmp_path, *(forecast(run, hours, without=gap, since_start=since_start) for run, hours, gap in files)
    )
    rows, notices = table(inbox, every="30min")
    assert rows.temperature.isna().tolist() == [t.at(before) < time < t.at(after) for time in rows.index]
    assert rows.precipitation_accum[t.at(before + 0.5) : t.at(after - 1)].isna().all()
    assert f"no run has a forecast in the time from {t.at(before):%Y-%m-%dT%H:%M}" in notices


def test_steps_that_lengthen_and_a_variable_that_comes_less_often_have_no_hole(tmp_path):
    hours = [0, 1, 2, 3, 6, 9]
    content = [instant(0, hour, hour) for hour in hours] + [instant(0, hour, hour, t.U) for hour in (0, 3, 6, 9)]
    rows, notices = table(deliver(tmp_path, content), every="30min")
    assert rows.temperature.tolist() == rows.wind_u.tolist() == steps(0, 9, 0.5)
    assert not notices


def test_a_missing_analysis_is_a_hole(tmp_path):
    rows, _ = table(deliver(tmp_path, *([instant(hour, hour, hour)] for hour in (0, 1, 3, 4))), every="30min")
    assert rows.temperature.fillna(-1).tolist() == [0, 0.5, 1, -1, -1, -1, 3, 3.5, 4]


def test_the_steps_count_from_midnight_in_the_zone(tmp_path):
    rows, _ = table(deliver(tmp_path, forecast(0, 20)), every="6h", timezone="Asia/Tokyo")
    assert rows.index.hour.tolist() == [12, 18, 0]
    assert rows.precipitation_accum.tolist()[1:] == [t.rain_of(0, 3, 9), t.rain_of(0, 9, 15)]


def test_a_derived_direction_keeps_its_mean_of_the_wind(tmp_path):
    winds = {0: (-10, 0), 1: (0, -1)}
    content = [
        instant(0, hour, value, code, member=member, model="MEPS")
        for hour in (0, 1)
        for member, wind in winds.items()
        for code, value in zip((t.U, t.V), wind, strict=True)
    ]
    content.append(instant(0, 2, 1, t.U, member=0, model="MEPS"))
    rows, notices = table(deliver(tmp_path, content), every="30min", derive="wind_direction", ensemble="mean")
    assert rows.wind_direction_vector_mean.dropna().tolist() == pytest.approx([np.degrees(np.arctan2(10, 1))] * 3)
    assert "wind_direction lacks members at 2h" in notices


def analyses(folder, step, length, code, without=()):
    """Six hours of them. The rain of each 5 minutes is `noise`, and an intensity is in mm/h."""
    fine = series({twelfth / 12: t.noise(twelfth / 12) for twelfth in range(-11, 73)})
    amounts = fine.rolling(length // 5).sum()
    hours = [minute / 60 for minute in range(0, 361, step) if minute not in without]
    factor = 60 / length if code == INTENSITY else 1
    files = ([interval(hour, hour - length / 60, hour, factor * amounts[t.at(hour)], code)] for hour in hours)
    return deliver(folder, *files), fine[t.at(5 / 60 - length / 60) :]


@pytest.mark.parametrize("latest", [False, True])
@pytest.mark.parametrize(
    ("step", "length", "code", "name"),
    [
        (30, 60, ANALYSED_RAIN, "precipitation_amount_1h_3h"),
        (10, 60, ANALYSED_RAIN, "precipitation_amount_1h_3h"),
        (5, 5, INTENSITY, "precipitation_intensity_3h"),
        (10, 10, INTENSITY, "precipitation_intensity_3h"),
    ],
)
def test_analyses_are_summed_and_overlaps_count_once(tmp_path, step, length, code, name, latest):
    inbox, fine = analyses(tmp_path, step, length, code)
    rows, notices = table(inbox, accumulate="3h", latest=latest)
    assert_same(rows[name], fine.rolling(36).sum()[rows.index])
    assert not notices


def test_a_window_with_a_gap_is_missing_and_says_so(tmp_path):
    inbox, fine = analyses(tmp_path, 30, 60, ANALYSED_RAIN, without=[180])
    rows, notices = table(inbox, accumulate="3h")
    expected = fine.rolling(36).sum()[rows.index]
    expected[[t.at(4), t.at(5)]] = np.nan
    assert_same(rows.precipitation_amount_1h_3h, expected)
    assert "precipitation_amount_1h_3h is missing at 2026-07-14T04:00, 2026-07-14T05:00 UTC" in notices


def test_analyses_keep_their_axis_of_runs_unless_the_newest_is_asked_for(tmp_path):
    inbox, fine = analyses(tmp_path, 30, 60, ANALYSED_RAIN)
    options = {"accumulate": "3h", "valid_time": "2026-07-14T04..2026-07-14T05"}
    assert gpudecode.run(inbox, tmp_path / "a.nc", **options).ok
    for by_run in (xr.load_dataset(tmp_path / "a.nc"), gpudecode.open(inbox, **options)["surface"]):
        rain = by_run.precipitation_amount_1h_3h
        assert rain.dims == ("init_time", "lead_time", "latitude", "longitude")
        assert_same(rain[:, 0, 2, 3].to_pandas(), fine.rolling(36).sum()[t.at(4) : t.at(5) : 6])


def test_a_day_of_overlapping_analyses(tmp_path):
    files = ([interval(hour, hour - 1, hour, t.noise(hour), ANALYSED_RAIN)] for hour in steps(0, 24, 0.5))
    inbox = deliver(tmp_path, *files)
    for every in (None, "30min"):
        rows, _ = table(inbox, daily="sum", every=every)
        assert rows.precipitation_amount_1h_daily_sum["2026-07-14"] == sum(map(t.noise, steps(1, 24)))


def test_a_window_that_is_longer_than_the_runs_joins_the_newest(tmp_path):
    inbox = deliver(tmp_path, *(forecast(run, 3, since_start=True) for run in range(6)))
    rows, _ = table(inbox, latest=True, accumulate="1h,5h")
    assert_same(rows.precipitation_5h, rows.precipitation_1h.rolling(5).sum())


@pytest.mark.parametrize(("window", "cause"), [("12h", "do not reach that far"), ("45min", "--every splits them")])
def test_a_window_that_cannot_be_made_gets_its_cause(tmp_path, window, cause):
    inbox, _ = analyses(tmp_path, 30, 60, ANALYSED_RAIN)
    (notice,) = table(inbox, accumulate=window)[1].splitlines()
    assert notice.startswith(f"precipitation_amount_1h_{window} has no values")
    assert notice.endswith(cause)


def test_a_store_says_where_analyses_can_be_summed(tmp_path):
    inbox, _ = analyses(tmp_path, 30, 60, ANALYSED_RAIN)
    assert (
        "It would sum successive analyses" in cli("run", inbox, "-o", tmp_path / "a.zarr", "--accumulate", "3h").stderr
    )
    assert "successive" not in cli("run", inbox, "-o", tmp_path / "b.zarr", "--accumulate", "1h").stderr


@pytest.mark.parametrize("step", ["0", "-1h", "90s", "50min", "2d", "1h,2h"])
def test_a_step_must_divide_a_day(tmp_path, step):
    with pytest.raises(gpudecode.UsageError, match="whole minutes that divides a day"):
        table(deliver(tmp_path, forecast(0, 1)), every=step)


def test_too_many_times_are_refused(tmp_path):
    inbox = deliver(tmp_path, forecast(0, 1), forecast(20_000, 1))
    with pytest.raises(gpudecode.UsageError, match="the most is 1,000,000"):
        table(inbox, every="1min")
    assert len(table(inbox, every="1min", valid_time="2026-07-14")[0]) == 61


def test_a_damaged_field_is_a_failure_and_leaves_its_times_empty(tmp_path):
    damaged = instant(0, 2, [5, 5.5]).replace(b"\0\4\1", b"\0\x63\1", 1)  # a packing that nobody knows
    inbox = deliver(tmp_path, [instant(0, hour, hour) for hour in (0, 1, 3, 4)], damaged)
    report = gpudecode.run(inbox, tmp_path / "a.csv", points=t.SITE, every="30min")
    assert len(report.failures) == 1
    assert pd.read_csv(tmp_path / "a.csv").temperature.fillna(-1).tolist() == [0, 0.5, 1, -1, -1, -1, 3, 3.5, 4]


@pytest.mark.parametrize("hours", [[0, 1, 2, 10, 18], [0, 1, 2, 6, 12]])
def test_long_gaps_at_the_end_of_a_run_are_holes(tmp_path, hours):
    content = [instant(0, hour, 1) for hour in hours] + [interval(0, 0, hour, hour) for hour in hours[1:]]
    rows, notices = table(deliver(tmp_path, content), every="1h")
    assert rows.temperature.dropna().index.hour.tolist() == hours
    assert rows.precipitation_accum.dropna().index.hour.tolist() == [1, 2]
    assert notices.startswith("surface: no run has a forecast in the time from 2026-07-14T02:00")


def test_two_analyses_that_are_days_apart_are_not_joined(tmp_path):
    inbox = deliver(tmp_path, instant(0, 0, 1), instant(72, 72, 2))
    assert table(inbox, every="6h")[0].temperature.count() == 2
    assert table(inbox, daily="mean")[0].temperature_daily_mean.count() == 0


@pytest.mark.parametrize(("day", "hours"), [("2026-10-25", 7), ("2027-03-28", 5)])
def test_the_steps_stay_on_the_clock_when_that_changes(tmp_path, day, hours):
    run = (pd.Timestamp(day) - t.START).days * 24 - 48
    inbox = deliver(tmp_path, [interval(run, hour - 1, hour, 1) for hour in steps(run + 1, run + 96)])
    rows, _ = table(inbox, every="6h", timezone="Europe/Berlin")
    assert set(rows.index.hour) == {0, 6, 12, 18}
    assert rows.precipitation_accum[lambda rain: rain != 6].dropna().to_dict() == {pd.Timestamp(f"{day} 06:00"): hours}
    assert set(table(inbox, every="30min", timezone="Europe/Berlin")[0].precipitation_accum) == {0.5}


def test_real_analysed_rain_is_summed(tmp_path):
    """One real file, as seven analyses that are half an hour apart."""
    real = corpus_file("more/jma-analysed-rain.bin")
    (field,) = gpudecode.scan(real)
    times = (field.init_time + pd.Timedelta(minutes=30 * number) for number in range(7))
    inbox = deliver(tmp_path, *(real.read_bytes().replace(m.date(field.init_time), m.date(time)) for time in times))
    rain = gpudecode.open(inbox, accumulate="3h", latest=True)["surface"].precipitation_amount_1h_3h
    assert rain.units == "mm"
    assert rain[3].isnull().all()
    np.testing.assert_allclose(rain[-1], 3 * gpudecode.decode(field)[0], rtol=1e-6)


def test_the_cuda_back_end_gives_the_same_in_the_emulator(tmp_path):
    inbox = deliver(tmp_path, forecast(0, 3, since_start=True), forecast(2, 3, since_start=True))
    with emulated_cupy():
        rows, _ = table(inbox, every="30min", backend="cuda")
    pd.testing.assert_frame_equal(rows, table(inbox, every="30min", backend="cpu")[0])
