import pytest

from gpudecode import UsageError
from tests.support.sites import read

SITES = (("東京", 35.68, 139.77), ("007", -33.9, -70.6))
PLAIN = "name,lat,lon\n東京,35.68,139.77\n007,-33.9,-70.6\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp932"])
def test_encodings(encoding, tmp_path):
    assert read(tmp_path, PLAIN.encode(encoding)) == SITES


@pytest.mark.parametrize(
    "text",
    [
        PLAIN.replace("\n", "\r\n"),
        PLAIN.replace("\n", "\r"),
        PLAIN.replace(",", "\t"),
        PLAIN.replace(",", ";").replace(".", ","),
        PLAIN.replace(",", " , "),
        PLAIN.replace("\n", ",,\n"),
        "Our sites, July 2026\n\n" + PLAIN.replace("\n", "\n,,\n\n"),
        "[Our sites]\n" + PLAIN,
        "name,lat,lon\n,degrees_north,degrees_east\n東京,35.68,139.77\n007,-33.9,-70.6\n",
        "地点,番号,位置,\n,,緯度,経度\n東京,1,35.68,139.77\n007,2,-33.9,-70.6\n",
        "sep=;\n" + PLAIN.replace(",", ";"),
        PLAIN + PLAIN,
        "LNG,Site,Latitude (deg),note\n139.77,東京,35.68,capital\n-70.6,007,-33.9,\n",
        "地点,緯度,経度\n東京,３５．６８,139.77\n007,\N{MINUS SIGN}33.9,-70.6",  # noqa: RUF001
        'ID,Name,LAT,LON\n1,東京,"35,68","139,77"\n2,007,33.9°S,70.6 W\n',
        "place,lat_deg,lon_deg\n東京,35.68,139.77\n007,-33.9,-70.6\n",
        "No,サイト名,北緯,東経\n1,東京,35.68,139.77\n2,007,-33.9,-70.6\n",
        "No,発電所名,緯度,経度\n1,東京,35.68,139.77\n2,007,-33.9,-70.6\n",
    ],
)
def test_ways_to_save_the_same_sites(text, tmp_path):
    assert read(tmp_path, text) == SITES


@pytest.mark.parametrize("name", ["津", "A地点", "ｻｯﾎﾟﾛ", "さいたま", "髙松"])
def test_short_names_in_shift_jis(name, tmp_path):
    assert read(tmp_path, f"name,lat,lon\n{name},35,135\n".encode("cp932"))[0].name == name


def test_sites_without_names_are_numbered(tmp_path):
    assert read(tmp_path, "lat,lon\n35,135\n36,136\n") == (("1", 35, 135), ("2", 36, 136))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no row has headers"),
        ("東京,35.68,139.77\n", "no row has headers"),
        ("name,lat,lon\n", "no site below"),
        ("name,lat,lon\nTokyo,35,68,139,77\n", "line 2: 5 cells under 3 headers; with decimal commas"),
        ("name,lat,lon\nTokyo,139.77,35.68\n", "line 2: latitude 139.77 is beyond 90; are the columns swapped"),
        ("name,lat,lon\nTokyo,35.68,\n", "line 2: the longitude is empty"),
        ("name,lat,lon\nTokyo,nan,139\n", "'nan' is not a number of degrees"),
        ("name,lat,lon\nTokyo,35E,139\n", "is not a number of degrees"),
        ("name,lat,lon\nA,1,2\n\nA,3,4\n", "line 4: 'A' is also the name of another place, on line 2"),
        pytest.param('name,lat,lon\n"' + "A" * 200_000, "line 2: field larger than", id="unclosed quote"),
        ("name,lat,lon\n,1,2\n", "has no name"),
        ("name,lat,latitude,lon\nA,1,2,3\n", "could each be the latitude"),
        ("town,owner,lat,lon\nA,B,1,2\n", "which column names the sites"),
        ("name,lat,lon\nZürich,47.4,8.5\n".encode("cp1252"), "save it as UTF-8"),
        ("name,lat,lon\nMálaga,36.7,-4.4\n".encode("cp1252"), "save it as UTF-8"),
        ("name,lat,lon\n大阪,34.7,135.5\n".encode("euc_jp"), "save it as UTF-8"),
        ("name,lat,lon\n東京,35.7,139.7\n".encode("gbk"), "save it as UTF-8"),
        (b"PK\3\4...", "workbook or zip file cannot be read"),
        (b"\xd0\xcf\x11\xe0...", r"an .xls workbook.*save it as .xlsx or CSV"),
        ("name,lat,lon\nA,1,2\nname,lon,lat\nB,3,4\n", "line 3: this header differs"),
        ("id,name,lat,lon\n1,A,1,2\n1,A,3,4\n", r"line 3: 'A \(1\)' is also the name of another place, on line 2"),
        ("id,name,lat,lon\n,A,1,2\n,A,3,4\n", "give each an id of its own"),
        ("id,name,lat,lon\n1,A,1,2\n2,A,3,4\n3,A (1),5,6\n", "line 4: .* is also the name of another place"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_named(content, message, tmp_path):
    with pytest.raises(UsageError, match=message) as error:
        read(tmp_path, content)
    assert "sites.csv" in str(error.value)


@pytest.mark.parametrize("title", ["id", "Station ID", "地点番号", "code", "No."])
def test_an_id_settles_only_the_names_that_clash(title, tmp_path):
    text = f"{title},name,lat,lon\n01,府中,35,139\n02,津,34,136\n03,府中,34,133\n01,府中,35,139\n"
    assert read(tmp_path, text) == (("府中 (01)", 35, 139), ("津", 34, 136), ("府中 (03)", 34, 133))


def test_the_id_that_tells_sites_apart_is_used(tmp_path):
    sites = read(tmp_path, "id,code,name,lat,lon\n1,x,A,35,139\n1,y,A,34,133\n")
    assert [site.name for site in sites] == ["A (x)", "A (y)"]


def test_one_place_under_two_ids_counts_once(tmp_path):
    assert read(tmp_path, "id,name,lat,lon\n1,A,35,139\n2,A,35,139\n") == (("A", 35, 139),)
