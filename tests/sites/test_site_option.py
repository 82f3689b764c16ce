"""What --points and `points=` take besides one file."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gpudecode
from gpudecode import UsageError
from gpudecode.request.places import parse_sites
from tests.support.sites import near

TOKYO = ("35.69,139.75", 35.69, 139.75)
SANTIAGO = ("-33.9,-70.6", -33.9, -70.6)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("a.csv").write_text("name,lat,lon\nA,1,2\n")
    Path("b.csv").write_text("name,lat,lon\nA,3,4\n")


@pytest.mark.parametrize(
    ("value", "sites"),
    [
        ("35.69,139.75", [TOKYO]),
        (" 35.69,139.75; -33.9,-70.6;", [TOKYO, SANTIAGO]),
        ("35°30'N, 139°45'E", [("35°30'N, 139°45'E", 35.5, 139.75)]),
        ("北緯35度30分、東経139度45分", [("北緯35度30分、東経139度45分", 35.5, 139.75)]),
        pytest.param("35.69,139.75;" * 500, [TOKYO], id="longer than a path"),
        (["-33.9,-70.6", "a.csv", Path("a.csv"), "35.69,139.75"], [SANTIAGO, ("A", 1, 2), TOKYO]),
        ((35.69, 139.75), [TOKYO]),
        (np.array([35.69, 139.75]), [TOKYO]),
        ([(35.69, 139.75), [-33.9, -70.6]], [TOKYO, SANTIAGO]),
        (np.array([[35.69, 139.75], [-33.9, -70.6]], "f4"), [TOKYO, SANTIAGO]),
        ([(7, 35, 139)], [("7", 35, 139)]),
        ([("a.csv", "35", -200)], [("a.csv", 35, -200)]),
        (["a.csv", ("B", 35, 139)], [("B", 35, 139)]),
        ({"A": (35, 139)}, [("A", 35, 139)]),
        (pd.DataFrame({"name": ["A"], "lat": [35], "lon": [139]}), [("A", 35, 139)]),
    ],
)
def test_each_form_and_what_is_stored_of_it(value, sites):
    parsed = parse_sites(value)
    assert parsed == near(*sites)
    assert parse_sites(json.loads(json.dumps(parsed))) == parsed


def test_rows_from_a_generator():
    assert parse_sites(zip("AB", (1, 2), (3, 4), strict=True)) == (("A", 1, 3), ("B", 2, 4))


def test_a_file_of_that_name_wins():
    Path("a.csv").rename("35.69,139.75")
    assert parse_sites("35.69,139.75") == (("A", 1, 2),)


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ("139.75,35.69", "latitude 139.75 is beyond 90; the latitude comes first"),
        ((139.75, 35.69), "the latitude comes first"),
        ("35.69", "a place is latitude,longitude"),
        ("35,69,139,75", "a place is latitude,longitude"),
        ("35.69,139.75;Naha", "--points Naha: "),
        ("35.69,", "the longitude is empty"),
        ((float("nan"), 139), "'nan' is not a number"),
        ("35,139.csv", "No such file"),
        (Path("35,139"), "No such file"),
        (["a.csv", "b.csv"], "'A' names one place in a.csv and another in b.csv"),
        ([("A", 1, 2), ("A", 3, 4)], "a name of its own"),
        ([("A", 91, 2)], "a latitude within 90"),
        ([("007", 35)], "one or more rows"),
        ((True, False), "one or more rows"),
        ({35.69, 139.75}, "one or more rows"),
        (pd.DataFrame({"lon": [8.5], "lat": [47.4]}), "one or more rows"),
        (35, "one or more rows"),
    ],
)
def test_what_is_no_place_is_refused(value, message):
    with pytest.raises(UsageError, match=message):
        parse_sites(value)


def test_a_place_gives_the_values_of_a_named_site(sample):
    options = {"variable": "pressure_msl"}
    typed = gpudecode.to_arrow(sample("gsm"), points="35.69,139.75", **options).read_all()
    named = gpudecode.to_arrow(sample("gsm"), points=[TOKYO], **options).read_all()
    assert typed["site"].to_pylist() == ["35.69,139.75"]
    assert typed.to_pylist() == named.to_pylist()
