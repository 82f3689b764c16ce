"""CSV: the rows of Parquet, in a form that Excel leaves as it is."""

import csv
from datetime import datetime, timedelta, timezone
from zoneinfo import ZoneInfo

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpudecode
from gpudecode.sinks.csv import excel_would_change
from gpudecode.zones import parse_timezone, zone_of
from tests.support import messages as m
from tests.support.forecasts import deliver
from tests.support.reference import read_expected

CHANGED = ["=1+1", "+81", "-5m", "@home", "\t=A1", " =1", "'x", "007", "1-2", "1/2", "3月4日", "1E5", "12:30"]
CHANGED += ["TRUE", "#N/A", "Mar-3", "(5)", "50%", "123456789012", "０１", "＝1", "R5.4.1", "H30/4", "1.50", "35,139"]  # noqa: RUF001
KEPT = ["東京", "Naha", "47662", "a,b", 'say "hi"', "two\nlines", "A-1", "1号機", "e", "May", "35.69N", "35.6,139.7"]
KEPT += ["S01", "T1", "H30"]


def rows_of(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize("options", [{"bbox": "120,40,123,47.6"}, {"points": (35.5, 139.5), "ensemble": "p90"}])
def test_it_has_the_columns_and_the_values_of_parquet(options, sample, tmp_path):
    for name in ("out.csv", "out.parquet"):
        assert gpudecode.run(sample("leps", (0, 3)), tmp_path / name, **options).ok
    table = pd.read_parquet(tmp_path / "out.parquet/surface")
    times = {name: table[name].dt.tz_localize(None) for name in ("init_time", "valid_time")}
    text = pd.read_csv(tmp_path / "out.csv", parse_dates=list(times))
    table = table.assign(**times)
    assert text.astype(table.dtypes).equals(table)


def test_the_values_are_those_of_eccodes(sample, tmp_path):
    assert gpudecode.run(sample("msm", (1,)), tmp_path / "out.csv", variable="TMP").ok
    (expected,) = (field for field in read_expected(sample("msm", (1,))) if field.code == (0, 0, 0))
    values = pd.read_csv(tmp_path / "out.csv").temperature_1p5m.to_numpy("f4")
    assert (values == expected.values.astype("f4").ravel()).all()


def test_names_stay_text_and_one_apostrophe_gives_them_back(tmp_path):
    sites = [(name, 40, 130) for name in CHANGED + KEPT]
    report = gpudecode.run(m.write(tmp_path, m.message()), tmp_path / "out.csv", points=sites)
    content = (tmp_path / "out.csv").read_bytes()
    assert content.startswith(b"\xef\xbb\xbfinit_time,")
    assert content.endswith(b",40,130,0\r\n")
    assert [row["site"] for row in rows_of(tmp_path / "out.csv")] == [f"'{name}" for name in CHANGED] + KEPT
    assert any("with an apostrophe" in notice for notice in report.notices)


@given(st.sampled_from("=+-@"), st.text())
def test_nothing_that_begins_as_a_formula_passes(sign, rest):
    assert excel_would_change(sign + rest)


def test_several_groups_come_behind_a_column(sample, tmp_path):
    assert gpudecode.run(sample("gsm"), tmp_path / "out.csv", points=(35, 140)).ok
    assert {row["group"] for row in rows_of(tmp_path / "out.csv")} == {"surface", "isobaric", "isobaric_2"}


def test_more_rows_than_excel_shows_are_a_notice(monkeypatch, tmp_path):
    monkeypatch.setattr("gpudecode.sinks.csv.EXCEL_ROWS", 12)
    report = gpudecode.run(m.write(tmp_path, m.message()), tmp_path / "out.csv")
    assert any("has 12 rows, and Excel shows only 11" in notice for notice in report.notices)


@pytest.mark.parametrize(
    ("zone", "init_time", "valid_time"),
    [
        (None, "2026-07-14 12:00:00", "2027-01-10 12:00:00"),
        ("Asia/Tokyo", "2026-07-14 21:00:00", "2027-01-10 21:00:00"),
        ("-03:30", "2026-07-14 08:30:00", "2027-01-10 08:30:00"),
        ("Europe/Paris", "2026-07-14 14:00:00", "2027-01-10 13:00:00"),
    ],
)
def test_times_are_those_of_the_zone_in_every_table(zone, init_time, valid_time, tmp_path):
    source = m.write(tmp_path, m.message(m.field(m.product(time=180 * 24))))
    for name in ("out.csv", "out.parquet"):
        assert gpudecode.run(source, tmp_path / name, timezone=zone).ok
    row = rows_of(tmp_path / "out.csv")[0]
    assert (row["init_time"], row["valid_time"]) == (init_time, valid_time)
    stream = gpudecode.to_arrow(source, timezone=zone).read_pandas()
    for table in (pd.read_parquet(tmp_path / "out.parquet/surface"), stream):
        assert str(table.valid_time[0]).startswith(valid_time)
        assert table.init_time[0] == pd.Timestamp(m.INIT, tz="UTC")


def test_a_table_keeps_its_zone_and_a_store_has_none(tmp_path):
    source = m.write(tmp_path, m.message())
    assert gpudecode.run(source, tmp_path / "out.parquet", timezone="Asia/Tokyo").ok
    with pytest.raises(gpudecode.UsageError, match="--timezone was Asia/Tokyo"):
        gpudecode.run(source, tmp_path / "out.parquet")
    assert "are in UTC" in gpudecode.run(source, tmp_path / "out.zarr", timezone="Asia/Tokyo").notices[0]
    assert gpudecode.run(source, tmp_path / "out.zarr").ok


def test_spellings_of_zones():
    assert {parse_timezone(zone) for zone in ("JST", "asia/tokyo", ZoneInfo("Asia/Tokyo"))} == {"Asia/Tokyo"}
    assert {parse_timezone(zone) for zone in ("+9", "UTC+0900", timezone(timedelta(hours=9), "x"))} == {"+09:00"}
    assert {parse_timezone(zone) for zone in (None, "UTC", "+00:00")} == {""}
    assert zone_of("-03:30").utcoffset(datetime(2026, 1, 1)) == timedelta(hours=-3.5)
    for zone in ("Tokyo", "Asia/Tokio", "../etc/passwd", "localtime", "+25"):
        with pytest.raises(gpudecode.UsageError, match="is no time zone"):
            parse_timezone(zone)


@pytest.mark.parametrize(
    ("typed", "hint"),
    [
        ("GMT+9", "+09:00"),
        ("GMT-3:30", "-03:30"),
        ("UTC +9", "+09:00"),
        ("new york", "America/New_York"),
        ("Tokyo", "Asia/Tokyo"),
        *((typed, None) for typed in ("KST", "CEST", "Asia/Osaka", "Eastern", "West", "Etc/GMT+15")),
    ],
)
def test_the_hint_for_a_zone_is_right_or_absent(typed, hint):
    with pytest.raises(gpudecode.UsageError) as error:
        parse_timezone(typed)
    advice = str(error.value).partition("; ")[2]
    assert advice == f"write it as {hint}" if hint else "write it as" not in advice


@pytest.mark.parametrize(("zone", "is_told"), [("Europe/Berlin", True), ("+01:00", False), ("Asia/Tokyo", False)])
def test_an_hour_that_the_clocks_show_twice_gets_a_notice(inbox, tmp_path, zone, is_told):
    deliver(inbox / "a", run=102, steps=[23, 24, 25, 26])  # summer time ends on 25 October 2026 at 01:00 UTC
    notices = gpudecode.run(inbox, tmp_path / "out.csv", timezone=zone).notices
    assert ["show 2026-10-25 02:00 twice" in notice for notice in notices] == [True] * is_told
