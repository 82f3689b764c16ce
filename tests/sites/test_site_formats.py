"""JMA's tables of stations, zip files, workbooks and GeoJSON."""

# ruff: noqa: RUF001

import io
import json
import sys
import zipfile
from datetime import date, time, timedelta

import pytest

from gpudecode import UsageError
from gpudecode.sites import files
from tests.support.sites import SOUTHWEST, TOKYO, near, read, saved, workbook, zipped

# JMA's header, over made-up stations that have the quirks of the real ones.
MASTER = (
    "都府県振興局,観測所番号,種類,観測所名,ｶﾀｶﾅ名,気象情報等に表記する名称,所在地,緯度(度),緯度(分),経度(度),経度(分),"
    "海面上の高さ(ｍ),風速計の高さ(ｍ),温度計の高さ(ｍ),観測開始年月日,備考1,備考2\r\n"
    "ｵﾎｰﾂｸ,17001,雨,金山,ｶﾅﾔﾏ,北町金山,北町　金山,44,30,143,6,26,－,－,#,－,－\r\n"
    "東京,44001,官,東京,ﾄｳｷｮｳ,東京,公園,35,41.5,139,45,25,－,－,平19.11.1,44900,気温、雨\r\n"
    "東京,44001,官,東京,ﾄｳｷｮｳ,東京,公園,35,41.5,139,45.3,20,35.3,－,平19.11.1,－,風、日照\r\n"
    "山形,35001,四,金山,ｶﾈﾔﾏ,南町金山,南町,38,0,140,15,-3,－,1.5,#昭51.11.29,－,気温\r\n"
    "山形,35001,四,金山,ｶﾈﾔﾏ,南町金山,南町,38,0,140,15,2,10,－,#昭51.11.29,－,風\r\n"
)
STATIONS = near(
    ("金山 (17001)", 44.5, 143.1),
    ("東京", 35.691666667, 139.75),
    ("東京 #2", 35.691666667, 139.755),
    ("金山 (35001)", 38, 140.25),
    ("金山 (35001) #2", 38, 140.25),
)
HEADER = ["name", "lat", "lon"]
SHEET = "xl/worksheets/sheet1.xml"


def refusal(tmp_path, content):
    with pytest.raises(UsageError, match=r"sites\.csv") as error:
        read(tmp_path, content)
    return str(error.value)


@pytest.mark.parametrize(
    "content",
    [
        MASTER.encode("cp932"),
        MASTER * 2,
        zipped({"ame_master_20260401.csv": MASTER.encode("cp932"), "notes.pdf": "", "__MACOSX/._a.csv": ""}),
        saved(workbook(stations=[line.split(",") for line in MASTER.splitlines()])),
    ],
    ids=["csv", "joined", "zip", "xlsx"],
)
def test_each_row_of_the_amedas_table_is_a_site(content, tmp_path):
    assert read(tmp_path, content) == STATIONS


def test_the_amedas_table_in_json(tmp_path):
    table = {
        "17001": {"type": "C", "lat": [44, 30.0], "lon": [143, 6.0], "alt": 26, "kjName": "金山", "enName": "K"},
        "44001": {"type": "A", "lat": [35, 41.5], "lon": [139, 45.0], "alt": 25, "kjName": "東京", "enName": "T"},
        "35001": {"type": "C", "lat": [38, 0], "lon": [140, 15], "alt": -3, "kjName": "金山", "enName": "K"},
    }
    assert read(tmp_path, json.dumps(table, ensure_ascii=False)) == (STATIONS[0], STATIONS[1], STATIONS[3])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('{"1": {"kjName": "A", "lat": 35.5, "lon": [139, 0]}}', "station 1: lat is not a list of degrees and minutes"),
        ('{"1": {"kjName": "A", "lat": [35, 61], "lon": [139, 0]}}', "station 1: the latitude '35 61' has 61 minutes"),
        ('{"1": {"kjName": "A", "lat": [139, 0], "lon": [35, 0]}}', "swapped"),
        ('{"1": {"kjName": ""}}', "station 1: the station has no kjName"),
        ('[{"lat": 35, "lon": 139}]', "neither GeoJSON nor"),
        ('{"type":\n}', "line 2, column 1: the JSON is not valid"),
        ('{"type": "\\ud800"}', "the JSON is not valid"),
        pytest.param("[" * 100_000, "the JSON is not valid", id="deep"),
        pytest.param(zipped({}), "has no CSV or JSON file", id="empty"),
        pytest.param(zipped({"a.csv": "", "b.csv": ""}), "has a.csv, b.csv; unpack it", id="two"),
        pytest.param(zipped({"a.csv": "lat,lon\n99,0"}), "a.csv, line 2", id="member"),
        pytest.param(zipped({"content.xml": ""}), "save it as .xlsx or CSV", id="ods"),
        pytest.param(zipped({"xl/workbook.xml": "<"}), "the workbook is damaged", id="damaged"),
    ],
)
def test_a_faulty_json_or_zip_file(content, message, tmp_path):
    assert message in refusal(tmp_path, content)


def test_a_zip_file_that_unpacks_to_too_much(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "_MAX_UNPACKED_BYTES", 1000)
    assert "unpacks to 2.0 KiB" in refusal(tmp_path, zipped({"a.csv": "lat,lon\n1,2".ljust(2048)}))


def edited(data, *replacements):
    """A workbook with texts replaced in its XML, for what openpyxl cannot write."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = {name: archive.read(name).decode().replace(" />", "/>") for name in archive.namelist()}
    members = {name: text.replace("<v></v>", "<v/>") for name, text in members.items()}  # as it is with lxml
    for name, old, new in replacements:
        assert old in members[name]
        members[name] = members[name].replace(old, new)
    return zipped(members)


def test_ids_in_a_workbook_stay_as_they_are_shown(tmp_path):
    book = workbook(sites=[HEADER, [7, 35.125, 139], [44132, 36, 140], ["008", "37", "141"]])
    book["sites"]["A2"].number_format = "000"
    book["sites"]["B2"].number_format = "0"
    data = edited(saved(book), (SHEET, "<v>44132</v>", "<v>44132.0</v>"), (SHEET, 'ref="A1:C4"', 'ref="A1:C2"'))
    assert read(tmp_path, data) == (("007", 35.125, 139), ("44132", 36, 140), ("008", 37, 141))


@pytest.mark.parametrize("units", [[], [[None, "度", "分", "度", "分"]]])
def test_merged_cells_on_a_later_sheet(units, tmp_path):
    rows = [
        ["Our sites"],
        ["地点", "緯度", None, "経度"],
        *units,
        ["Tokyo", 35, 41.5, 139, 45],
        ["SW", -33, 54, -70, 36],
    ]
    book = workbook(notes=[["Read me"]], template=[HEADER], sites=rows)
    for cells in ["A1:E1", "B2:C2", "D2:E2"] + ["A2:A3"] * len(units):
        book["sites"].merge_cells(cells)
    assert read(tmp_path, saved(book)) == near(TOKYO, SOUTHWEST)


def test_of_two_sheets_with_sites_one_must_be_hidden(tmp_path):
    book = workbook(old=[HEADER, ["A", 1, 2]], new=[HEADER, ["B", 3, 4]])
    assert "the sheets 'old', 'new' each have sites" in refusal(tmp_path, saved(book))
    book["old"].sheet_state = "hidden"
    assert read(tmp_path, saved(book)) == (("B", 3, 4),)


def test_angles_that_a_spreadsheet_took_for_durations(tmp_path):
    rows = [
        ["Tokyo", timedelta(hours=35, minutes=41, seconds=30), timedelta(hours=139, minutes=45)],
        ["B", time(0, 35, 41, 500_000), time(9, 30)],
    ]
    book = workbook(sites=[HEADER, *rows])
    book["sites"]["B3"].number_format = "mm:ss.0"
    assert read(tmp_path, saved(book)) == near(TOKYO, ("B", 35.691666667, 9.5))


def test_a_formula_counts_by_its_saved_result(tmp_path):
    data = saved(workbook(sites=[[*HEADER, "note"], ["A", "=35+1/2", 139, "=1+1"]]))
    unsaved = "sheet 'sites', row 2: column 2 ('lat') has a formula whose result was not saved"
    assert unsaved in refusal(tmp_path, data)
    assert read(tmp_path, edited(data, (SHEET, "1/2</f><v/>", "1/2</f><v>35.5</v>"))) == (("A", 35.5, 139),)
    zero = (SHEET, "1/2</f><v/>", "1/2</f><v>0</v>")
    assert unsaved in refusal(tmp_path, edited(data, zero))
    calculated = ("xl/workbook.xml", 'fullCalcOnLoad="1"', "")
    assert read(tmp_path, edited(data, zero, calculated)) == (("A", 0, 139),)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([["lat", None, "lon"], [35, "=40+1", 139, "=40+5"]], "formula whose result was not saved"),
        ([["name", "lat", "a", "lon", "b"], ["A", 35, "=40+1", 139, "=40+5"]], "may hold minutes"),
        ([HEADER, [], ["A", date(2026, 3, 4), 139]], "row 3: the latitude '2026-03-04T00:00:00' is not a number"),
        ([HEADER, ["A", True, 139]], "'True' is not a number"),
        ([["Read me"]], "no sheet has sites"),
    ],
)
def test_a_faulty_sheet(rows, message, tmp_path):
    assert message in refusal(tmp_path, saved(workbook(sites=rows)))


def test_a_faulty_row_number_does_not_stall_the_reader(tmp_path, monkeypatch):
    monkeypatch.setattr("gpudecode.sites.workbook._LAST_ROW", 10)
    data = edited(saved(workbook(sites=[HEADER, ["A", 1, 2]])), (SHEET, '<row r="2"', '<row r="11"'))
    assert "a sheet has too many rows" in refusal(tmp_path, data)


def test_without_openpyxl_the_extra_is_named(tmp_path, monkeypatch):
    data = saved(workbook(sites=[HEADER, ["A", 1, 2]]))
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    assert "install the xlsx extra, or pip install openpyxl" in refusal(tmp_path, data)


def point(*coordinates):
    return {"type": "Point", "coordinates": coordinates}


def feature(geometry, properties=None, **members):
    return {"type": "Feature", "geometry": geometry, "properties": properties, **members}


def collection(*features, crs=None):
    document = {"type": "FeatureCollection", "features": features}
    return document | {"crs": {"type": "name", "properties": {"name": crs}}} if crs else document


HERE = point(139.75, 35.69)
TWO_POINTS = {"type": "MultiPoint", "coordinates": [[139.75, 35.69], [-70.6, -33.9]]}
THERE = point(-70.6, -33.9, 520)


@pytest.mark.parametrize(
    ("document", "names"),
    [
        (HERE, ["1"]),
        (TWO_POINTS, ["1", "2"]),
        (feature(HERE, {"NAME": "東京", "id": 3}), ["東京"]),
        (feature(TWO_POINTS, {"name": "A"}), ["A #1", "A #2"]),
        (collection(feature(HERE, id=44132.0), feature(THERE, {"name": None, "id": "007"})), ["44132", "007"]),
        (collection(feature(HERE, {"name": "A"}, id=0), feature(THERE, {"name": "A"}, id=1)), ["A (0)", "A (1)"]),
        (collection(feature(HERE), crs="urn:ogc:def:crs:OGC:1.3:CRS84"), ["1"]),
        (collection(feature(HERE), crs="urn:ogc:def:crs:EPSG::6668"), ["1"]),
        (HERE | {"crs": {"type": "EPSG", "properties": {"code": 4326}}}, ["1"]),
    ],
)
def test_geojson(document, names, tmp_path):
    places = [(35.69, 139.75), (-33.9, -70.6)]
    expected = tuple((name, *place) for name, place in zip(names, places, strict=False))
    assert read(tmp_path, json.dumps(document, indent=1)) == expected


@pytest.mark.parametrize(
    ("document", "message"),
    [
        (collection(feature(HERE), feature({"type": "Polygon"})), "feature 2: the geometry is 'Polygon'"),
        (collection(feature(None)), "has no geometry"),
        (collection(HERE), "not a Feature"),
        (collection(), "there is no feature"),
        ({"type": "FeatureCollection"}, "no list of features"),
        ({"type": "MultiPoint", "coordinates": []}, "has no coordinates"),
        (point(35.69, 139.75), "GeoJSON has the longitude first"),
        (point(139.75), "not two numbers"),
        (point(True, 35), "not two numbers"),
        (point(float("nan"), 35), "longitude nan"),
        (point(15556899, 4258049), "are not degrees"),
        (collection(feature(point(10, 20)), crs="EPSG:6677"), "'EPSG:6677' is not in degrees"),
        (collection(feature(HERE | {"crs": "EPSG:3857"})), "is not in degrees"),
        (collection(feature(HERE, crs="EPSG:3857")), "is not in degrees"),
        (collection(feature(HERE), crs="EPSG:4301"), "older datum"),
        (collection(feature(HERE), crs="ours"), "the crs 'ours' is unknown"),
        (collection(feature(HERE, {"name": "A"}), feature(THERE, {"name": "A"})), "another place, on feature 1"),
    ],
)
def test_faulty_geojson(document, message, tmp_path):
    assert message in refusal(tmp_path, json.dumps(document))
