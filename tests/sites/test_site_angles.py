"""Degrees, minutes and seconds, in one cell and in columns of their own."""

# ruff: noqa: RUF001

from fractions import Fraction

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gpudecode import UsageError
from gpudecode.sites.files import sites_in
from tests.support.sites import SOUTHWEST, TOKYO, near, read

IN_MINUTES = "Tokyo,35,41.5,139,45\nSW,-33,54,-70,36.0\n"
IN_SECONDS = "Tokyo,35,41,30,139,45,0\nSW,-33,54,0,-70,36,\n"


@pytest.mark.parametrize(
    "cell",
    [
        *("35°41′30″", "35°41'30\"N", "N 35° 41' 30''", "35º41’30”", "35˚41´30´´", "35°41.5'", "35°41′.5", "35°41.5"),
        *("35度41.5分", "北緯35度41分30秒", "北緯 35度 41分 30.0秒", "３５度４１．５分", "３５゜４１＇３０＂Ｎ"),
        *("35 41 30", "35　41　30", "35 41,5", "35:41:30", "３５：４１：３０", "35-41-30N", "+35:41.5"),
        *("35d41m30s", "35 deg 41 min 30 sec North", "'35:41:30"),
    ],
)
def test_an_angle_in_one_cell(cell, tmp_path):
    assert read(tmp_path, f"name\tlat\tlon\nTokyo\t{cell}\t東経139度45分\n") == near(TOKYO)


@pytest.mark.parametrize(
    ("cell", "degrees"),
    [("-0°30′", -0.5), ("0°30′S", -0.5), ("南緯33度54分", -33.9), ("−33 54", -33.9), ("33d54m00S", -33.9)],
)
def test_a_southern_angle_in_one_cell(cell, degrees, tmp_path):
    assert read(tmp_path, f"name,lat,lon\nA,{cell},西経70度36分\n") == near(("A", degrees, -70.6))


@pytest.mark.parametrize(
    "header",
    [
        "地点,緯度,分,経度,分",
        "地点,緯度(度),緯度(分),経度(度),経度(分)",
        "地点,緯度（度）,緯度（分）,経度（度）,経度（分）",
        "地点,緯度_度,緯度_分,経度_度,経度_分",
        "地点,北緯度,北緯分,東経度,東経分",
        "地点,緯度(世界測地系)[度],緯度(世界測地系)[分],経度(世界測地系)[度],経度(世界測地系)[分]",
        "name,lat_deg,lat_min,lon_deg,lon_min",
        "name,Latitude (degrees),Latitude (minutes),Longitude (degrees),Longitude (minutes)",
        "name,Degrees of latitude,Minutes of latitude,Degrees of longitude,Minutes of longitude",
        "name,lat °,lat ′,lon °,lon ′",
        "name,lat,min,lon,min",
        "name,lat,′,lon,′",
        "name,lat,lat_min,lon,minutes",
        "name,lat_d,lat_m,lon_d,lon_m",
        "name,LatDeg,LatMin,LongDeg,LongMin",
        "town,lat,min,lon,min",
        "地点,緯度,,経度,",
        "地点,緯度,,経度",
        "地点,緯度(度分),,経度(度分),",
        "地点,緯度,緯度,経度,経度",
        "地点,緯度,Unnamed: 2,経度,Unnamed: 4",
        "name,lat,lat.1,lon,lon.1",
        "地点,緯度,,経度,\n,度,分,度,分",
        "地点,緯度,,経度,\n,,分,,分",
        ",緯度,,経度,\n地点,(度),(分),(度),(分)",
        "地点,緯度,緯度,経度,経度\n地点,度,分,度,分",
        "name,Latitude,,Longitude,\n,°,′,°,′",
        "地点,緯度,,経度,\nname,lat_deg,lat_min,lon_deg,lon_min",
    ],
)
def test_degrees_and_minutes_however_they_are_headed(header, tmp_path):
    assert read(tmp_path, f"{header}\n{IN_MINUTES}") == near(TOKYO, SOUTHWEST)
    assert read(tmp_path, f"{header}\n{IN_MINUTES}" * 2) == near(TOKYO, SOUTHWEST)


@pytest.mark.parametrize(
    "header",
    [
        "name,lat_deg,lat_min,lat_sec,lon_deg,lon_min,lon_sec",
        "name,LatD,LatM,LatS,LonD,LonM,LonS",
        "name,lat (d),lat (m),lat (s),lon (d),lon (m),lon (s)",
        "name,lat,m,s,lon,m,s",
        "地点,緯度,分,秒,経度,分,秒",
        "地点,緯度,,,経度,,",
        "地点,緯度,緯度,緯度,経度,経度,経度",
        "地点,緯度,,,経度,,\n,度,分,秒,度,分,秒",
        "name,lat,lat,lat,lon,lon,lon\n,d,m,s,d,m,s",
    ],
)
def test_seconds_too(header, tmp_path):
    assert read(tmp_path, f"{header}\n{IN_SECONDS}") == near(TOKYO, SOUTHWEST)


@pytest.mark.parametrize(
    "text",
    [
        "name,lon_min,lat_min,lon_deg,lat_deg\nTokyo,45,41.5,139,35\nSW,36,54,-70,-33",
        "name;lat;min;lon;min\nTokyo;35;41,5;139;45\nSW;-33;-54;-70;-36",
        "name,lat,min,lon,min\nTokyo,35°,41.5′N,139度,45分\nSW,S33,54',70°,36'W",
        "name,lat,min,lon,min\nTokyo,35,41.5,139,45\nSW,-33.9,,-70.6,",
        "name,lat,min,lon,min\nTokyo,35.6916666667,41.5,139.75,45\nSW,-33.9,54,-70.6,36",
        "name,lat,,,,lon,,,\nTokyo,35,度,41.5,分,139,度,45,分\nSW,-33,度,54,分,-70,度,36,分",
        "name,lat,min,N/S,lon,min,E/W\nTokyo,35,41.5,N,139,45,E\nSW,33,54,S,70,36,W",
        "name,,lat,,,lon,\nTokyo,北緯,35,41.5,東経,139,45\nSW,南緯,33,54,西経,70,36",
        "name,lat,lat,lat,lon,lon,lon\nTokyo,35,41.5,N,139,45,E\nSW,33,54,S,70,36,W",
        "name,lat,min,dir,lon,min,dir\nTokyo,35,41.5,n,139,45,e\nSW,33,54,s,70,36,w",
        "name,lat,lon,lat_dir,lon_dir\nTokyo,35°41.5',139.75,,\nSW,33.9,-70.6,South,West",
        "name,lat,lon,hemisphere,hemisphere\nTokyo,35°41.5',139.75,N,E\nSW,33.9,70.6,S,W",
        "name,Latitude (N/S),Longitude (E/W)\nTokyo,35°41.5'N,139.75E\nSW,33.9S,70.6W",
        "lat,min,ns,lon,min,ew,city\n35,41.5,N,139,45,E,Tokyo\n33,54,S,70,36,W,SW",
        "name,緯度,経度,緯度_度,緯度_分,経度_度,経度_分\nTokyo,35.6916666667,139.75,35,41,139,45\nSW,-33.9,-70.6,,,,",
        "name,緯度(度),緯度(分),経度(度),経度(分),緯度,経度\nTokyo,35,41,139,45,35.6916666667,139.75\nSW,,,,,-33.9,-70.6",
    ],
)
def test_other_layouts_and_hemispheres(text, tmp_path):
    assert read(tmp_path, text) == near(TOKYO, SOUTHWEST)


@pytest.mark.parametrize("header", ["name,南緯,西経", "name,Latitude (S),Longitude (°W)"])
@pytest.mark.parametrize("row", ["SW,33.9,70.6", "SW,-33.9,-70.6"])
def test_a_hemisphere_in_the_title(header, row, tmp_path):
    assert read(tmp_path, f"{header}\n{row}") == (SOUTHWEST,)


@pytest.mark.parametrize("title", ["lat (degrees)", "lat_degs", "Degrees Latitude", "lat (-S)", "'lat", "'lat'"])
def test_titles_that_do_not_mean_south(title, tmp_path):
    assert read(tmp_path, f"{title},lon\n35.5,139") == (("1", 35.5, 139),)


@pytest.mark.parametrize("encoding", ["cp1252", "cp932", "utf-8"])
def test_a_degree_sign_in_any_code_page(encoding, tmp_path):
    assert read(tmp_path, "name,lat (°),lon\nTokyo,35°41'30\",139°45'".encode(encoding)) == near(TOKYO)


def test_less_than_a_degree_south_and_west(tmp_path):
    assert read(tmp_path, "lat,min,lon,min\n-0,30,0,-15\n") == (("1", -0.5, -0.25),)


@pytest.mark.parametrize(
    ("text", "name"),
    [
        ("name,lat,lon,elevation\nA,35,139,25", "A"),
        ("lat,lon,elevation\n35,139,25", "25"),
        ("name,lat,lon,m\nA,35,139,25", "A"),
        ("name,lat,lon,temp,wind\nA,35,139,25,3", "A"),
        ("name,hour,minute,lat,lon,second,long_term_mean\nA,9,30,35,139,15,12", "A"),
        ("name,lat,a,lon,b\nA,35,0,139,0", "A"),
        ("name,lat,,lon,m\nA,35,S1,139,25", "A"),
        ("name,lat,lon,min,max\nA,35,139,5,12", "A"),
        ("name,lat,lon,min_temp,区分,徒歩(分)\nA,35,139,5,1,12", "A"),
        ("name,lat,elevation,lon,rank\nA,35,25,139,3", "A"),
        ("name,lat,lat_error,lon,lon_error\nA,35,1,139,1", "A"),
        ("name,lat,lat_min,lat_max,lon,lon_min,lon_max\nA,35,34,36,139,138,140", "A"),
        ("name,lat,,lon,\nA,35,,139,", "A"),
        ("name,lat,min,lon,min\nA,35,,139,", "A"),
        ("name,lat,lon,wind_dir\nA,35,139,W", "A"),
        ("name,lat,lon,lat_dms,lon_dms\nA,35,139,35°0',139°0'", "A"),
        ("name,lat,lon,long_name\nA,35,139,Aa", "A"),
        ("lat,id,lon,floor\n35,7,139,3", "7"),
    ],
)
def test_whole_degrees_beside_other_things(text, name, tmp_path):
    assert read(tmp_path, text) == ((name, 35, 139),)


@pytest.mark.parametrize("header", ["name,lat,a,lon,b", "name,lat,lon,lat_min,lon_min", "name,lat,,lon,min"])
def test_decimal_degrees_beside_other_numbers(header, tmp_path):
    ((_, latitude, _),) = read(tmp_path, f"{header}\nA,35.5,34.5,33.5,32.5")
    assert latitude == 35.5


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name,lat,a,lon,b\nA,35,41.5,139,45", r"line 1: .* column 3 \('a'\) may hold minutes. Head .* lat_min"),
        ("lat,a,lon,b\n35,41'30\",139,45'", "may hold minutes"),
        ("name,lat,a,lon,b\nA,35,41.5,139,45\nB,35,?,139,99", "may hold minutes"),
        ("name,lat,lon,min,min\nA,35,139,41.5,45", "may hold minutes"),
        ("name,lat,lon,min1,min2\nA,35,139,41.5,45", "may hold minutes"),
        ("name,lat,lon,lat2,lon2\nA,35,139,41.5,45", "may hold minutes"),
        ("name,緯度,経度,緯度の端数,経度の端数\nA,35,139,41.5,45", "may hold minutes"),
        ("name,lat,a,lon,b\nA,35,0,139,45", "longitude is in whole degrees"),
        ("name,lat,lon,m1,m2\nA,35,139,41.5,45", "may hold minutes"),
        ("name,lat,分秒,lon,分秒\nA,35,4130,139,4500", "may hold minutes"),
        ("name,min,lat,min,lon,,note\nA,41,35,45,139,3,", "may hold minutes"),
        ("name,lat,lon,hemisphere\nA,35,70,NW", "may hold the hemisphere of the longitude"),
        ("lat,min,lon\n35,41.5,139", "may hold minutes"),
        ("name,lat,,lon\nA,35,41.5,139", "column 3 may hold minutes"),
        ("name,lat,lat_min,lon,x\nA,35,41.5,139,45", "longitude is in whole degrees"),
        ("name,lat,min,a,lon,min,b\nA,35,41,30,139,45,10", "may hold seconds"),
        ("name,lat,lon\nA,35,139,41.5,45", "5 cells under 3 headers"),
        ("name,緯度(1),緯度(2),経度(1),経度(2)\nA,35,41.5,139,45", "head them lat_deg and lat_min"),
        ("name,lat,lat,lon,lon\nA,35.5,35.6,139.5,139.6", "could each be the latitude"),
        ("name,lat,lat_m,lat_min,lon\nA,35,1,2,139", "could each be the minutes of latitude"),
        ("name,lat (min),lon (min)\nA,41.5,45", "no column has the degrees of latitude"),
        ("name,lat,min,lon,min\nA,35,60,139,45", "line 2: .* 60 minutes; minutes must be below 60"),
        ("name,lat,,lon,\nA,35,41,139,75", "minutes must be below 60"),
        ("name,lat,lon\nA,35°41′60″,139", "seconds must be below 60"),
        ("name,lat,lon\nA,35 60,139", "minutes must be below 60"),
        ("name,lat,lon\nA,35 41.5 30,139", "seconds after minutes that are not whole"),
        ("name,lat,lon\nA,35°30″,139", "is not a number of degrees"),
        ("name,lat,lon\nA,41′,139", "is not a number of degrees"),
        ("name,lat,min,lon,min\nA,35.5,41.5,139,45", "minutes after degrees that are not whole"),
        ("name,lat,min,lon,min\nA,35,41.5,139,45\nB,35,,139,45", "line 3: the latitude has no minutes"),
        ("name,lat,min,lon,min\nA,35,x,139,45", "'x' for its minutes"),
        ("name,lat,min,lon,min\nA,35,30″,139,45", "not a number of minutes"),
        ("name,lat,min,lon,min\nA,35,-41,139,45", "a minus after positive degrees"),
        ("name,lat,lon\nA,3541.5,13945.0", "if degrees and minutes are packed together"),
        ("name,緯度(度分秒),経度(度分秒)\nA,35.4130,139.4500", "is headed as degrees and minutes"),
        ("name,lat (WGS84 DMS),lon (WGS84 DMS)\nA,35.4130,139.4500", "is headed as degrees and minutes"),
        ("name,lat,ns,lon,ew\nA,-35,N,139,E", "both a minus and the hemisphere N"),
        ("name,lat,lon\nA,-35S,139", "both a minus and the hemisphere S"),
        ("name,lat,ns,lon,ew\nA,35S,N,139,E", "contradicts its hemisphere"),
        ("name,lat,ns,lon,ew\nA,35,S,139,E\nB,35,?,139,E", "line 3: .* hemisphere is given as"),
        ("name,lat,ns,lon,ew\nA,35,N,139,E\nB,35,,139,E", "line 3: the latitude has no hemisphere"),
        ("name,lat,lon,a,b\nA,33.9,70.6,S,W", "may hold the hemisphere of the latitude"),
        ("name,lat,lon (W)\nA,35,70\nB,35,-139", "has both signs"),
    ],
)
def test_what_is_wrong_or_may_be_minutes_is_refused(text, message, tmp_path):
    with pytest.raises(UsageError, match=rf"sites\.csv.*{message}"):
        read(tmp_path, text)


TITLES = st.sampled_from(["", "{axis}", "{axis}_min", "{axis} (2)", "{axis}2", "min", "m", "分", "Minuten", "x", "'"])


@settings(derandomize=True, max_examples=200, deadline=None)
@given(TITLES, TITLES, st.lists(st.tuples(st.integers(-89, 89), st.integers(1, 599)), min_size=1, max_size=3))
def test_minutes_beside_both_coordinates_are_read_or_refused(first, second, angles):
    lines = [f"name,lat,{first.format(axis='lat')},lon,{second.format(axis='lon')}"]
    expected = []
    for number, (degrees, tenths) in enumerate(angles):
        lines.append(f"s{number},{degrees},{tenths / 10},{degrees},{tenths / 10}")
        size = float(abs(degrees) + Fraction(tenths, 600))
        angle = -size if degrees < 0 else size
        expected.append((f"s{number}", angle, angle))
    try:
        sites = sites_in("\n".join(lines).encode(), "sites.csv")
    except UsageError:
        return
    assert sites == near(*expected)
