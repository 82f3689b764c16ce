"""Fuzzes the readers of sites: tables, JSON, zip files, workbooks and typed places. Needs atheris and openpyxl.

Usage, from the root of the checkout: python -m fuzz.sites [SECONDS [FOLDER]]
The folder keeps the corpus and any findings.
"""

import io
import json
import sys
from zipfile import ZipFile

import atheris

from fuzz.running import fuzz

with atheris.instrument_imports(include=["gpudecode.sites"]):
    from gpudecode.errors import UsageError
    from gpudecode.request.places import parse_sites
    from gpudecode.sites import Site
    from gpudecode.sites.files import sites_in
    from gpudecode.sites.typed import looks_like_places, typed_sites
    from tests.support.sites import saved, workbook, zipped

TYPED = b"\1"
SHEET = b"\2"
SHEET_MEMBER = "xl/worksheets/sheet1.xml"

with ZipFile(io.BytesIO(saved(workbook(sites=[["lat", None, "lon"], [35, 41.5, 139, "=45"]])))) as archive:
    WORKBOOK = {name: archive.read(name) for name in archive.namelist()}


def sites_of(data: bytes) -> tuple[Site, ...]:
    """A leading 1 makes the rest typed places, and a leading 2 the XML of a sheet. Anything else is a file."""
    if data.startswith(TYPED):
        text = data[1:].decode(errors="replace")
        return tuple(dict.fromkeys(typed_sites(text))) if looks_like_places(text) else ()
    if data.startswith(SHEET):
        data = zipped(WORKBOOK | {SHEET_MEMBER: data[1:]})
    return sites_in(data, "file")


def check(data: bytes) -> None:
    """The input is refused in a way that is foreseen, or gives named sites that survive being stored."""
    try:
        sites = sites_of(data)
    except UsageError:
        return
    if sites:
        assert all(site.name.encode() for site in sites)
        assert parse_sites(json.loads(json.dumps(sites))) == sites


def seeds() -> list[bytes]:
    master = "観測所番号,観測所名,緯度(度),緯度(分),経度(度),経度(分)\n1,津,34,44,136,31.1\n1,津,34,44,136,31\n"
    multipoint = {"type": "MultiPoint", "coordinates": [[139, 35], [140.5, 36, 1]]}
    feature = {"type": "Feature", "id": 1, "properties": {"name": "A"}, "geometry": multipoint}
    crs = {"type": "name", "properties": {"name": "EPSG:4326"}}
    texts = [
        master,
        "id,name,lat,lon,elevation\n1,A,35,139,25\n2,A,35°41'30\"S,西経139度45分,3\n",
        "地点,緯度,,,経度,,\n,度,分,秒,度,分,秒\n津,-0,41,30,139,45,\n",
        "lat;min;N/S;lon;lon_min;E/W;min;max\n35;41,5;S;139;45;W;1;2\n",
        "name\tlat (DMS)\tlon (W)\tlat_d\nA\t35:41:30\t139d45m\t35\n",
        json.dumps({"type": "FeatureCollection", "features": [feature]}),
        json.dumps({"type": "Point", "coordinates": [139, 35], "crs": crs}),
        json.dumps({"1": {"kjName": "A", "lat": [35, 41.5], "lon": [139, 45]}}),
    ]
    return [
        *(text.encode() for text in texts),
        master.encode("cp932"),
        master.encode("utf-16"),
        zipped({"a.csv": master}),
        TYPED + "35.69,139.75; 33°54'S,70 36 W".encode(),
        SHEET + WORKBOOK[SHEET_MEMBER],
    ]


def main(seconds: str = "600", folder: str = "build/fuzz-sites") -> None:
    fuzz(check, seeds(), seconds, folder, max_length=2048)


if __name__ == "__main__":
    main(*sys.argv[1:])
