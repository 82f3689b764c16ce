"""The files of --areas: their formats, encodings, coordinate systems, names and faults."""

import json
import zipfile

import numpy as np
import pyproj
import pytest
import shapely
from pyogrio import raw

from gpudecode.errors import UsageError
from gpudecode.products.coverage import areas_of
from gpudecode.sites import area_files, shapes
from gpudecode.sites.area_files import read_areas
from tests.support import maps

SQUARES = [shapely.box(139 + n / 4, 35.5, 139.2 + n / 4, 35.7) for n in range(3)]
NAMES = ["利根川", "荒川", "髙橋①"]


def save(path, polygons, columns, crs="EPSG:4326", **options):
    cells = [np.array(column, object) for column in columns.values()]
    raw.write(str(path), shapely.to_wkb(polygons), cells, list(columns), geometry_type="Polygon", crs=crs, **options)
    return str(path)


def names_in(path):
    return [site.name for site in read_areas(str(path)).sites]


def bounds_of(areas):
    longitude, latitude, *_ = areas.outlines
    return longitude.min(), latitude.min(), longitude.max(), latitude.max()


@pytest.mark.parametrize("ending", ["shp", "gpkg", "geojson"])
@pytest.mark.parametrize("crs", ["EPSG:6668", "EPSG:4301", "EPSG:6677", "EPSG:3857", "EPSG:32654"])
def test_any_declared_crs_is_followed(tmp_path, ending, crs):
    to_crs = pyproj.Transformer.from_crs("EPSG:4326", crs, always_xy=True)
    moved = shapely.transform(shapely.segmentize(SQUARES, 0.01), lambda xy: np.c_[to_crs.transform(*xy.T)])
    areas = read_areas(save(tmp_path / f"a.{ending}", moved, {"name": NAMES}, crs))
    assert [site.name for site in areas.sites] == NAMES
    np.testing.assert_allclose(bounds_of(areas), [139, 35.5, 139.7, 35.7], atol=2e-5)


def test_a_projected_polygon_may_cross_the_date_line_or_hold_a_pole(tmp_path):
    cap = shapely.Point(0, 0).buffer(1e6, 64)
    polygons = [cap, shapely.box(-1e5, 2e6, 1e5, 2.2e6)]
    areas = read_areas(save(tmp_path / "a.gpkg", polygons, {"name": ["cap", "square"]}, "EPSG:6931"))  # equal-area
    np.testing.assert_allclose(areas_of(areas.outlines), shapely.area(polygons) / 1e6, rtol=0.01)  # on the sphere


@pytest.mark.parametrize(("encoding", "has_cpg"), [("cp932", False), ("cp932", True), ("utf-8", False)])
@pytest.mark.parametrize("zipped", [False, True])
def test_a_shapefile_has_its_japanese_names(tmp_path, encoding, has_cpg, zipped):
    path = save(tmp_path / "a.shp", SQUARES, {"番号": ["1", "2", "3"], "名称": NAMES}, encoding=encoding)
    if not has_cpg:
        (tmp_path / "a.cpg").unlink()
    if zipped:
        parts, path = list(tmp_path.iterdir()), tmp_path / "a.zip"
        with zipfile.ZipFile(path, "w") as archive:
            for part in parts:
                archive.write(part, part.name)
    assert names_in(path) == NAMES


def test_western_names_and_shift_jis_in_geojson_stay_right(tmp_path):
    western = ["Zürich", "Genève", "Besançon"]
    path = save(tmp_path / "a.shp", SQUARES, {"name": western}, encoding="ISO-8859-1")
    (tmp_path / "a.cpg").unlink()
    assert names_in(path) == western
    path = maps.geojson(tmp_path / "a.geojson", dict(zip(NAMES, SQUARES, strict=True)))
    path.write_bytes(path.read_text().encode("cp932"))
    assert names_in(path) == NAMES


def test_the_rows_of_japans_municipalities_are_joined_and_told_apart(tmp_path):
    columns = {
        "N03_001": ["東京都", "東京都", "広島県", "東京都"],
        "N03_004": ["府中市", "大島町", "府中市", "大島町"],
        "N03_007": ["13206", "13361", "34208", "13361"],
    }
    path = save(tmp_path / "N03.shp", [*SQUARES, shapely.box(139.3, 35.6, 139.4, 35.9)], columns, encoding="cp932")
    areas = read_areas(path)
    assert [site.name for site in areas.sites] == ["府中市 (13206)", "大島町", "府中市 (34208)"]
    assert areas.sites[1].others["N03_007"] == "13361"
    one, joined, _ = areas_of(areas.outlines)
    assert joined / one == pytest.approx(1.5, rel=2e-3)  # the overlap counts once
    assert names_in(f"{path}#N03_001") == ["東京都", "広島県"]


def test_areas_without_names_get_a_column_that_differs_or_their_numbers(tmp_path):
    path = maps.geojson(
        tmp_path / "a.geojson", [({"kind": "x", "river": n}, s) for n, s in zip("abc", SQUARES, strict=True)]
    )
    assert names_in(path) == ["a", "b", "c"]
    assert "named by river" in read_areas(str(path)).notices[0]
    assert names_in(maps.geojson(path, [({}, square) for square in SQUARES])) == ["1", "2", "3"]


def test_one_of_several_layers_must_be_chosen(tmp_path):
    for layer in ("towns", "basins"):
        path = save(tmp_path / "a.gpkg", SQUARES[:1], {"name": [layer], "code": ["7"]}, layer=layer)
    with pytest.raises(UsageError, match=r"has the layers towns, basins; choose one, as in '.*#towns'"):
        read_areas(path)
    assert (names_in(f"{path}#basins"), names_in(f"{path}#basins#code")) == (["basins"], ["7"])
    with pytest.raises(UsageError, match="no layer or column 'x'"):
        read_areas(f"{path}#basins#x")


@pytest.mark.parametrize(
    ("shape", "fault"),
    [
        (shapely.Polygon([(1, 1), (2, 2), (2, 1), (1, 2)]), "is no valid polygon: self-intersection at 1.5 1.5"),
        (shapely.Point(1, 2), "is a Point, not a polygon"),
        (None, "has no shape"),
        ({"type": "Polygon", "coordinates": [[[1, 1], [2, 2], [2, 1]]]}, "has no shape, or an open ring"),
    ],
)
def test_a_faulty_polygon_is_named(tmp_path, shape, fault):
    path = maps.geojson(tmp_path / "a.geojson", {"good": SQUARES[0], "蝶": shape})
    with pytest.raises(UsageError, match=rf"a\.geojson: '蝶' \(feature 2\) {fault}"):
        read_areas(str(path))


def test_files_that_cannot_be_used_are_refused_with_the_cause(tmp_path, monkeypatch):
    def refusal(path):
        with pytest.raises(UsageError) as raised:
            read_areas(str(path))
        return str(raised.value)

    assert "there is no file" in refusal(tmp_path / "absent.shp")
    for name, cause in (("a.kml", "reads files that end in"), ("a.gpkg", "cannot be read as")):
        (tmp_path / name).write_text("text")
        assert cause in refusal(tmp_path / name)
    path = tmp_path / "a.geojson"
    assert "has no shapes" in refusal(maps.geojson(path, {}))
    assert "no longitudes and latitudes" in refusal(maps.geojson(path, {"swapped": shapely.box(35, 139, 36, 140)}))
    save(tmp_path / "m.shp", [shapely.box(0, 0, 5000, 5000)], {"name": ["a"]}, "EPSG:6677")
    (tmp_path / "m.prj").unlink()
    assert "states no CRS" in refusal(tmp_path / "m.shp")

    maps.geojson(path, dict(zip("abc", SQUARES, strict=True)))
    for module, limit, cause in (
        (area_files, "MOST_AREAS", "has 3 areas, and the most is 2"),
        (shapes, "MOST_FEATURES", "more than 2 features"),
        (shapes, "MOST_BYTES", "is larger than 2 bytes"),
    ):
        monkeypatch.setattr(module, limit, 2)
        assert cause in refusal(path)
    monkeypatch.setattr(shapes, "find_spec", lambda name: None)
    assert "install the areas extra" in refusal(path)


@pytest.mark.parametrize(
    ("properties", "ids", "names", "notice"),
    [
        ([{"kind": "basin"}] * 3, [101, 102, 103], ["101", "102", "103"], None),
        ([{"kind": "basin"}] * 3, None, ["basin"], "3 features make 1 area"),
        ([{"HYBAS": n} for n in (7, 8, 9)], None, ["7", "8", "9"], "named by HYBAS"),
        ([{"site": "q", "name": name} for name in NAMES], None, NAMES, None),
        (
            [
                {"name": name, "N03_007": code}
                for name, code in [("府中市", "13206"), ("府中市", "34208"), ("未定", "")]
            ],
            None,
            ["府中市 (13206)", "府中市 (34208)", "未定"],
            "get their ids",
        ),
    ],
)
def test_what_tells_features_apart(tmp_path, properties, ids, names, notice):
    path = maps.geojson(tmp_path / "a.geojson", list(zip(properties, SQUARES, strict=True)))
    content = json.loads(path.read_text())
    for feature, number in zip(content["features"], ids or (), strict=False):
        feature["id"] = number
    path.write_text(json.dumps(content))
    areas = read_areas(str(path))
    assert [site.name for site in areas.sites] == names
    assert notice in " ".join(areas.notices) if notice else not areas.notices


def test_an_edge_that_takes_the_short_way_gets_a_notice(tmp_path):
    shapes = {"wide": shapely.box(-179, 0, 179, 30), "world": shapely.box(-180, 0, 180, 30), "plain": SQUARES[0]}
    (notice,) = read_areas(str(maps.geojson(tmp_path / "a.geojson", shapes))).notices
    assert notice.endswith("the short way round, in 'wide' (feature 1)")
