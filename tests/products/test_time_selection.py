"""--valid-time, and the forms of --init-time."""

from datetime import UTC, date, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest

import gpudecode
from tests.support import timelines as t
from tests.support.command import cli
from tests.support.timelines import deliver, forecast, instant, table


@pytest.fixture
def inbox(tmp_path):
    return deliver(tmp_path, *(forecast(run, 30, 3, since_start=True) for run in range(0, 72, 6)))


def hours_of(times):
    return sorted({(time - t.START) / timedelta(hours=1) for time in pd.to_datetime(times)})


@pytest.mark.parametrize("options", [{}, {"latest": True}, {"every": "1h"}, {"points": None}, {"backend": "numpy"}])
@pytest.mark.parametrize(
    ("term", "first", "last"),
    [
        ("2026-07-15", "2026-07-15 00:00", "2026-07-15 23:59"),
        (date(2026, 7, 15), "2026-07-15 00:00", "2026-07-15 23:59"),
        ("2026-07-15T06..2026-07-16", "2026-07-15 06:00", "2026-07-16 23:59"),
        ("2026-07-15T00Z..2026-07-15T03:00+00:00", "2026-07-15 09:00", "2026-07-15 12:00"),
        (datetime(2026, 7, 15, 3, tzinfo=UTC), "2026-07-15 12:00", "2026-07-15 12:00"),
        (np.datetime64("2026-07-15T03"), "2026-07-15 03:00", "2026-07-15 03:00"),
    ],
)
def test_valid_time_gives_those_rows_of_the_whole_table(inbox, options, term, first, last):
    options = options | {"timezone": "Asia/Tokyo", "accumulate": "6h"}
    whole, _ = table(inbox, **options)
    rows, _ = table(inbox, valid_time=term, **options)
    pd.testing.assert_frame_equal(rows, whole[(whole.index >= first) & (whole.index <= last)], check_dtype=False)


def test_the_lazy_view_has_only_the_runs_and_steps_that_reach_the_time(inbox):
    view = gpudecode.open(inbox, valid_time="2026-07-14T09")["surface"]
    assert hours_of(view.init_time.values) == [0, 6]
    assert view.temperature[:, :, 0, 0].fillna(0).values.tolist() == [
        [0, t.temperature_of(0, 9)],
        [t.temperature_of(6, 9), 0],
    ]


@pytest.mark.parametrize("zone", ["Pacific/Kiritimati", "Pacific/Pago_Pago"])
@pytest.mark.parametrize(("term", "days"), [("today", [0]), ("Tomorrow", [1]), ("yesterday..today", [-1, 0])])
def test_today_is_that_of_the_zone(inbox, monkeypatch, zone, term, days):
    now = t.at(48).replace(tzinfo=UTC)
    monkeypatch.setattr("gpudecode.request.timing.time.time", now.timestamp)
    rows, _ = table(inbox, valid_time=term, timezone=zone, every="1h")
    today = now.astimezone(ZoneInfo(zone)).date()
    assert rows.index.date.tolist() == [today + timedelta(days=day) for day in days for _ in range(24)]


def test_a_day_that_is_covered_in_part_gets_a_notice(inbox):
    assert "only a part" not in table(inbox, valid_time="2026-07-17", latest=True)[1]
    assert "the sources cover only a part of --valid-time" in table(inbox, valid_time="2026-07-18", latest=True)[1]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--valid-time 2026-08-01", "The sources reach from 2026-07-14T00:00 to 2026-07-18T00:00"),
        ("--valid-time 2026-08-01 --latest", "would have no such time"),
        ("--valid-time 2026-07-15T01 --every 3h", "would have no such time"),
        ("--valid-time tomorrow..today", "ends before it begins"),
        ("--valid-time noon", "is not a time"),
        ("--valid-time 0001-01-01", "is not between the years"),
        ("--init-time 2026-07-14T01..2026-07-14T02", "no field matches"),
        ("--init-time latest,2026-07-14", "goes with no other time"),
        ("--init-time 2026-07-14..2026-07-15/0h", "must be longer than 0"),
    ],
)
def test_refusals(inbox, tmp_path, flags, message):
    assert message in cli("run", inbox, "-o", tmp_path / "a.csv", *flags.split(), status=2).stderr


@pytest.mark.parametrize("ending", ["zarr", "parquet", "arrow"])
@pytest.mark.parametrize("flag", ["--daily=sum", "--every=1h", "--prefer=MSM", "--valid-time=today"])
def test_an_output_that_is_added_to_refuses_and_says_what_to_do(inbox, tmp_path, ending, flag):
    result = cli("run", inbox, "-o", tmp_path / f"a.{ending}", flag, "--points", "40,130", status=2)
    assert "Write a .csv, .xlsx or .nc file" in result.stderr
    assert not (tmp_path / f"a.{ending}").exists()


def test_a_range_of_runs_takes_a_step(inbox, tmp_path):
    term = "2026-07-14T15+09:00..2026-07-16T18/24h"
    assert hours_of(table(inbox, init_time=term)[0].init_time) == [6, 30, 54]
    assert hours_of([field.init_time for field in gpudecode.scan(inbox).select(init_time=term)]) == [6, 30, 54]
    for _ in range(2):
        cli("run", inbox, "-o", tmp_path / "a.zarr", "--init-time", term)
    assert hours_of(gpudecode.open(tmp_path / "a.zarr")["surface"].init_time.values) == [6, 30, 54]


def test_a_bare_date_still_means_its_start_and_says_what_that_leaves_out(inbox):
    rows, notices = table(inbox, init_time="2026-07-14..2026-07-15")
    assert hours_of(rows.init_time) == [0, 6, 12, 18, 24]
    assert "leaves out the runs of 2026-07-15T06:00, 2026-07-15T12:00, 2026-07-15T18:00" in notices
    for term in ("2026-07-14..2026-07-15T00", "2026-07-14..2026-07-15/24h"):
        assert not table(inbox, init_time=term)[1]


@pytest.mark.parametrize("in_one_file", [False, True])
def test_latest_is_the_newest_run_of_each_model(tmp_path, in_one_file):
    files = [forecast(6, 3), forecast(0, 30), forecast(7, 1, model="LFM"), forecast(9, 1, status=1), forecast(3, 3)]
    inbox = deliver(tmp_path, *([b"".join(files)] if in_one_file else files))
    tree = gpudecode.open(inbox, init_time="latest")
    found = {
        name: (hours_of(group.init_time.values), group.sizes["lead_time"]) for name, group in tree.children.items()
    }
    assert found == {"surface": ([6], 4), "surface_2": ([7], 2), "surface_test": ([9], 2)}
    assert hours_of([field.init_time for field in gpudecode.scan(inbox).select(init_time="latest")]) == [6, 7, 9]


def test_a_store_takes_the_newest_run_at_each_update_and_the_late_files_of_its_runs(tmp_path):
    output = tmp_path / "a.zarr"
    for files in (
        [forecast(0, 1), forecast(3, 0)],
        [forecast(6, 1), forecast(9, 1), instant(3, 4, 7)],
        [forecast(1, 1)],
    ):
        assert gpudecode.run(deliver(tmp_path, *files), output, init_time="latest").ok
    stored = gpudecode.open(output)["surface"]
    assert hours_of(stored.init_time.values) == [3, 9]
    assert stored.temperature[0, 1, 0, 0] == 7
