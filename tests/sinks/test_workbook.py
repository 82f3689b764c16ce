"""Workbooks as openpyxl and pandas read them, and the user's own columns in CSV."""

import json
from datetime import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest
from openpyxl.utils.escape import unescape

import gpudecode
from tests.support import timelines as t
from tests.support.command import cli
from tests.support.timelines import deliver, forecast, instant

NAMES = ["S01", "007", "=1+1", "#N/A", "1-2", "TRUE", "東京", "a\x01b", "_x0041_"]
LIST = 'name,lat,lon,MW,code,model,"=a, b"\nS01,40,130,12.50,007,V90,=SUM(A1)\nS02,39,131,-3,12,,"say ""hi"""\n'


@pytest.fixture
def inbox(tmp_path):
    return deliver(tmp_path, forecast(0, 24))


@pytest.fixture
def sites(tmp_path):
    (tmp_path / "sites.csv").write_text(LIST)
    return tmp_path / "sites.csv"


@pytest.mark.parametrize("options", [{}, {"daily": "sum,mean"}, {"every": "30min"}, {"points": None}])
def test_a_workbook_has_the_rows_of_the_csv_file(inbox, tmp_path, options):
    options = {"points": t.SITE, "timezone": "-03:00", "units": "degC", "extra_columns": True} | options
    for name in ("a.csv", "a.xlsx", "a.xlsx"):
        assert gpudecode.run(inbox, tmp_path / name, **options).ok
    times = ["date"] if "daily" in options else ["init_time", "valid_time"]
    expected = pd.read_csv(tmp_path / "a.csv", parse_dates=times).drop(columns=["member", "level"])
    pd.testing.assert_frame_equal(pd.read_excel(tmp_path / "a.xlsx"), expected, check_dtype=False, rtol=1e-14)
    assert set(expected.model) == {"MSM"}


def test_it_states_its_units_its_zone_and_its_model(inbox, tmp_path):
    gpudecode.run(inbox, tmp_path / "a.xlsx", points=t.SITE, timezone="Asia/Tokyo", units="degC,mm", every="30min")
    workbook = openpyxl.load_workbook(tmp_path / "a.xlsx")
    titles, first, *_ = workbook["data"].rows
    shown = {cell.value: cell.number_format for cell in titles}
    assert (shown["valid_time"], shown["temperature"]) == ('@" [Asia/Tokyo]"', '@" [degC]"')
    assert (first[1].value, first[1].is_date) == (datetime(2026, 7, 14, 9), True)
    about = {name: rest for name, *rest in workbook["about"].values}
    assert about["precipitation_accum"] == ["mm", "precipitation accum, over the 30min before"]
    assert (about["time zone"][0], about["models"][0]) == ("Asia/Tokyo", "MSM")


def test_names_stay_text_and_unchanged(inbox, tmp_path):
    gpudecode.run(inbox, tmp_path / "a.xlsx", points=[(name, 40, 130) for name in NAMES], lead_time="0h")
    cells = openpyxl.load_workbook(tmp_path / "a.xlsx")["data"]["D"][1:]
    assert [(unescape(cell.value), cell.data_type) for cell in cells] == [(name, "s") for name in NAMES]


def test_the_other_columns_of_the_list_come_along(inbox, sites, tmp_path):
    gpudecode.run(inbox, tmp_path / "a.xlsx", points=sites, lead_time="0h")
    rows = [row[6:11] for row in openpyxl.load_workbook(tmp_path / "a.xlsx")["data"].rows]
    assert [[cell.value for cell in row] for row in rows] == [
        ["MW", "code", "site_model", "=a, b", "model"],
        [12.5, "007", "V90", "=SUM(A1)", "MSM"],
        [-3, "12", None, 'say "hi"', "MSM"],
    ]
    assert all(cell.data_type != "f" for row in rows for cell in row)


def test_csv_carries_them_on_request(inbox, sites, tmp_path):
    output = tmp_path / "a.csv"
    for _ in range(2):
        cli("run", inbox, "-o", output, "--points", sites, "--lead-time", "0h", "--extra-columns")
    assert pd.read_csv(output, dtype=str, keep_default_na=False).iloc[:, [5, *range(8, 13)]].to_dict("list") == {
        "site": ["S01", "S02"],
        "MW": ["12.50", "-3"],
        "code": ["'007", "12"],
        "site_model": ["V90", ""],
        "'=a, b": ["'=SUM(A1)", 'say "hi"'],
        "model": ["MSM", "MSM"],
    }
    cli("run", inbox, "-o", output, "--points", sites, "--lead-time", "0h")
    assert list(pd.read_csv(output).columns[8:]) == ["temperature"]
    assert "is for a .csv file" in cli("run", inbox, "-o", tmp_path / "a.nc", "--extra-columns", status=2).stderr


def test_the_properties_of_geojson_come_along(inbox, tmp_path):
    point = {"type": "Point", "coordinates": [130, 40]}
    feature = {"type": "Feature", "geometry": point, "properties": {"name": "A", "MW": 2, "owner": "A"}}
    (tmp_path / "sites.json").write_text(json.dumps(feature))
    gpudecode.run(inbox, tmp_path / "a.xlsx", points=tmp_path / "sites.json", lead_time="0h")
    assert pd.read_excel(tmp_path / "a.xlsx").iloc[0, 6:9].to_dict() == {"MW": 2, "owner": "A", "model": "MSM"}


def test_other_columns_are_no_part_of_a_stores_options(inbox, sites, tmp_path):
    assert gpudecode.run(inbox, tmp_path / "a.zarr", points=sites).ok
    sites.write_text(LIST.replace("V90", "V112"))
    assert gpudecode.run(inbox, tmp_path / "a.zarr", points=sites).ok


def test_missing_and_infinite_values(tmp_path):
    gpudecode.run(deliver(tmp_path, instant(0, 0, [np.inf, 1])), tmp_path / "a.xlsx", points=[(40, 130), (0, 0)])
    assert [row[-1] for row in openpyxl.load_workbook(tmp_path / "a.xlsx")["data"].values][1:] == ["inf", None]


def test_a_workbook_that_the_user_has_saved_is_not_replaced(inbox, tmp_path):
    output = tmp_path / "a.xlsx"
    cli("run", inbox, "-o", output)
    openpyxl.load_workbook(output).save(output)
    assert "is not as gpudecode wrote it" in cli("run", inbox, "-o", output, status=2).stderr


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (forecast(0, 24), {"every": "1min", "points": [(str(n), 40, 130) for n in range(728)]}, "1,048,575 rows"),
        (forecast(0, 0), {"points": [("x" * 32768, 40, 130)]}, "32,767 characters"),
        (instant(-1_200_000, -1_200_000, 1), {}, "no date before 1900-03-01"),
    ],
    ids=["rows", "characters", "dates"],
)
def test_what_excel_cannot_hold_is_refused(tmp_path, content, options, message):
    with pytest.raises(gpudecode.UsageError, match=message):
        gpudecode.run(deliver(tmp_path, content), tmp_path / "a.xlsx", **options)
    assert [path.name for path in tmp_path.iterdir()] == ["inbox"]


def test_too_many_columns_are_refused(inbox, sites, tmp_path):
    titles = ",".join(f"c{number}" for number in range(16_380))
    sites.write_text(f"name,lat,lon,{titles}\nA,40,130\n")
    with pytest.raises(gpudecode.UsageError, match="a workbook can hold 16,384"):
        gpudecode.run(inbox, tmp_path / "a.xlsx", points=sites)


def test_without_openpyxl_the_message_says_what_to_install(inbox, tmp_path, monkeypatch):
    monkeypatch.setattr("gpudecode.sinks.formats.find_spec", lambda name: None)
    assert "install the xlsx extra" in cli("run", inbox, "-o", tmp_path / "a.xlsx", status=2).stderr


def test_the_numbers_and_dates_of_a_workbook_of_sites_keep_their_types(inbox, tmp_path):
    rows = [["A", 40, 130, 1 / 3, datetime(2020, 4, 1)], ["B", 39, 131, 1e-7, datetime(2021, 5, 2, 9, 30)]]
    pd.DataFrame(rows, columns=["name", "lat", "lon", "share", "since"]).to_excel(tmp_path / "s.xlsx", index=False)
    gpudecode.run(inbox, tmp_path / "a.xlsx", points=tmp_path / "s.xlsx", lead_time="0h")
    found = list(openpyxl.load_workbook(tmp_path / "a.xlsx")["data"].values)[1:]
    assert [list(row[6:8]) for row in found] == [row[3:] for row in rows]
