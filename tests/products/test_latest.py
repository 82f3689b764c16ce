"""The newest forecast for each valid time, through --latest and through `latest_forecast`."""

from datetime import timedelta

import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import gpudecode
from tests.support import labelled as lab
from tests.support import messages as m
from tests.support.command import cli

SITE = (40, 130)


def step(run, lead, *, rain=False):
    """Its values name it: 100 times the hour of its run, plus its lead time."""
    init = m.INIT + timedelta(hours=run)
    definitions = [m.product(time=lead)]
    if rain:
        since_start = m.interval(init + timedelta(hours=lead), m.time_range(1, lead))
        definitions.append(m.product(8, (1, 8), after=since_start))
    return m.message(*(lab.constant(definition, 100 * run + lead) for definition in definitions), init=init)


def in_every_way(path, folder):
    """The series from each output, as rows of valid hour, run, lead time and temperature."""
    for name in ("out.csv", "out.nc"):
        assert gpudecode.run(path, folder / name, points=SITE, latest=True, overwrite=True).ok
    assert gpudecode.run(path, folder / "out.zarr", points=SITE, overwrite=True).ok
    frames = [
        pd.read_csv(folder / "out.csv", parse_dates=["init_time", "valid_time"]),
        gpudecode.to_arrow(path, points=SITE, latest=True).read_pandas(),
        xr.load_dataset(folder / "out.nc")
        .drop_dims("bounds", errors="ignore")
        .rename(time="valid_time")
        .to_dataframe()
        .reset_index(),
        gpudecode.latest_forecast(gpudecode.open(folder / "out.zarr")["surface"]).to_dataframe().reset_index(),
    ]
    for frame in frames:
        valid, run = (
            (frame[name].dt.tz_localize(None) - m.INIT) / timedelta(hours=1) for name in ("valid_time", "init_time")
        )
        lead = frame.lead_minutes / 60 if "lead_minutes" in frame else frame.lead_time / timedelta(hours=1)
        yield list(zip(valid, run, lead, frame.temperature, strict=True))


@settings(max_examples=12)
@given(st.sets(st.tuples(st.integers(0, 12), st.integers(0, 6)), min_size=1, max_size=40))
def test_each_time_has_the_newest_run_that_has_it_in_order_of_time(tmp_path_factory, steps):
    folder = tmp_path_factory.mktemp("latest")
    newest = {run + lead: (run + lead, run, lead, 100 * run + lead) for run, lead in sorted(steps)}
    path = m.write(folder, b"".join(step(*each) for each in steps))
    for rows in in_every_way(path, folder):
        assert rows == sorted(newest.values())


def test_the_start_of_a_run_has_no_rain_and_gives_way_to_the_run_before(tmp_path):
    path = m.write(tmp_path, b"".join(step(run, lead, rain=lead > 0) for run in (0, 2) for lead in range(4)))
    for rows in in_every_way(path, tmp_path):
        assert [value for *_, value in rows] == [0, 1, 2, 201, 202, 203]
    windows = xr.load_dataset(tmp_path / "out.nc").precipitation_accum_window.to_pandas().dropna()
    assert (windows / timedelta(hours=1)).tolist() == [1, 2, 1, 2, 3]
    notices = gpudecode.run(path, tmp_path / "out.csv", latest=True).notices
    assert any("precipitation_accum: these cover intervals of different lengths" in notice for notice in notices)


def test_a_reserved_run_is_no_forecast(tmp_path):
    path = m.write(tmp_path, step(0, 0) + step(0, 1))
    assert gpudecode.run(path, tmp_path / "out.zarr", reserve="2026-07-14T12..2026-07-14T15/1h").ok
    series = gpudecode.latest_forecast(gpudecode.open(tmp_path / "out.zarr")["surface"])
    assert series.temperature[:, 0, 0].values.tolist() == [0, 1]
    with pytest.raises(gpudecode.UsageError, match="needs the dimensions"):
        gpudecode.latest_forecast(series)


def test_a_store_refuses_the_flag_and_names_the_function(tmp_path):
    result = cli("run", m.write(tmp_path, step(0, 0)), "-o", tmp_path / "out.zarr", "--latest", status=2)
    assert "latest_forecast" in result.stderr


def runs_taken(data, folder, **options):
    """The hours of the runs that --latest takes, which must be those that the function takes of a store."""
    path = m.write(folder, data)
    for name in ("out.nc", "out.zarr"):
        assert gpudecode.run(path, folder / name, latest=name == "out.nc", **options).ok
    (group,) = gpudecode.open(folder / "out.zarr").children.values()
    hours = xr.load_dataset(folder / "out.nc").init_time.dt.hour.values.tolist()
    assert gpudecode.latest_forecast(group).init_time.dt.hour.values.tolist() == hours
    return hours


@pytest.mark.parametrize("options", [{}, {"ensemble": "mean"}, {"ensemble": "mean", "keep_members": True}])
@pytest.mark.parametrize(("members", "levels", "taken"), [(5, 2, 13), (4, 2, 13), (1, 2, 12), (5, 1, 12)])
def test_a_run_that_has_only_partly_arrived_gives_way(members, levels, taken, options, tmp_path):
    def run(hour, members, levels):
        definitions = [
            m.product(1, time=1 - hour, level=(105, 0, level + 1), after=lab.member(member, 5))
            for member in range(members)
            for level in range(levels)
        ]
        return m.message(*map(m.field, definitions), init=m.INIT + timedelta(hours=hour), centre=lab.ECMWF)

    assert runs_taken(run(0, 5, 2) + run(1, members, levels), tmp_path, **options) == [taken]


def test_a_second_total_that_only_later_steps_have_does_not_keep_an_old_run(tmp_path):
    def total(run, start, end):
        init = m.INIT + timedelta(hours=run)
        times = m.interval(init + timedelta(hours=end), m.time_range(1, end - start))
        return m.message(m.field(m.product(8, (1, 8), time=start, after=times)), init=init)

    assert runs_taken(total(0, 6, 9) + total(0, 0, 9) + total(6, 0, 3), tmp_path) == [18]


def test_a_notice_says_what_the_newest_run_lacks_where_it_is_passed_over(tmp_path):
    source = m.write(tmp_path, b"".join(step(run, lead, rain=lead > 0) for run in (0, 3) for lead in range(7)))

    def notices(window):
        report = gpudecode.run(source, tmp_path / "out.nc", latest=True, accumulate=window, overwrite=True)
        return [notice for notice in report.notices if "older run" in notice]

    assert notices("1h") == []
    assert notices("3h") == ["surface: an older run is taken at 2 times, where the newest lacks precipitation_3h"]


@pytest.mark.parametrize(("given", "advice"), [(xr.DataArray(1, name="t"), r"\[\['t'\]\]"), ("a.zarr", "not a str")])
def test_anything_but_a_dataset_is_refused_with_advice(given, advice):
    with pytest.raises(gpudecode.UsageError, match=advice):
        gpudecode.latest_forecast(given)


def notices_of(steps, folder, **options):
    source = m.write(folder, b"".join(step(run, lead) for run, leads in steps.items() for lead in leads))
    return gpudecode.run(source, folder / "out.nc", latest=True, **options).notices


def test_a_file_that_is_missing_in_mid_run_is_named_as_a_hole(tmp_path):
    (notice,) = notices_of({0: (0, 1, 2, 6, 7)}, tmp_path)
    assert notice == "surface: no run has a forecast in the time from 2026-07-14T14:00 to 2026-07-14T18:00 UTC"


def test_steps_that_lengthen_and_a_newer_run_that_is_shorter_need_no_notice(tmp_path):
    assert notices_of({0: (0, 1, 2, 3, 6, 9, 15, 21), 3: (0, 1, 2, 3)}, tmp_path) == []


def test_an_older_run_that_fills_whole_steps_of_the_newest_is_named(tmp_path):
    (notice,) = notices_of({0: range(7), 1: (0, 1, 4, 5)}, tmp_path)
    assert notice == "surface: an older run is taken at 2 times, where the newest lacks temperature"


def test_steps_that_the_user_leaves_out_are_no_hole(tmp_path):
    assert notices_of({0: range(16)}, tmp_path, lead_time="0h..12h/6h,15h") == []


@pytest.mark.parametrize("steps", [{0: (0, 1, 2, 4, 5)}, {0: range(9), 12: range(9)}], ids=["step", "run"])
def test_a_hole_is_named_within_chosen_lead_times_too(steps, tmp_path):
    (notice,) = notices_of(steps, tmp_path, lead_time="0h..5h")
    assert "no run has a forecast" in notice
