"""Reads a list of sites as people and spreadsheets save it."""

import codecs
import csv
import io
import re
import unicodedata
from pathlib import Path
from typing import NamedTuple

from gpudecode.errors import UsageError

_HEADERS = {
    # Earlier ones win where a file has both, such as a name and an id.
    "name": (
        "site",
        "sitename",
        "name",
        "地点名",
        "地点",
        "名称",
        "名前",
        "station",
        "stationname",
        "観測所名",
        "location",
        "id",
        "siteid",
        "stationid",
        "地点番号",
        "観測所番号",
    ),
    "latitude": ("latitude", "lat", "緯度", "北緯"),
    "longitude": ("longitude", "lon", "lng", "long", "経度", "東経"),
}
_DELIMITERS = ",\t;|"
_NUMBER = re.compile(r"([NSEW]?) ?([+-]?(?:\d+\.?\d*|\.\d+)(?:E[+-]?\d+)?) ?[°度]? ?([NSEW]?)")


class Site(NamedTuple):
    name: str
    latitude: float
    longitude: float


def read_sites(path: Path) -> tuple[Site, ...]:
    try:
        text = _decode(path.read_bytes(), path)
    except OSError as error:
        raise UsageError(f"--points: {path}: {error.strerror}") from None
    delimiter, columns, width, rows = _table(text, path)
    sites: dict[str, tuple[int, Site]] = {}
    for line, row in rows:
        place = f"{path}, line {line}"
        if any(row[width:]):
            advice = "; with decimal commas, separate the columns by semicolons or tabs" if delimiter == "," else ""
            raise UsageError(f"{place}: {len(row)} cells under {width} headers{advice}")
        cells = {role: row[column] if column < len(row) else "" for role, column in columns.items()}
        if _roles(row).keys() >= {"latitude", "longitude"}:  # the header again, from joined files
            continue
        name = cells.get("name", str(len(sites) + 1))
        latitude = _degrees(cells["latitude"], "latitude", "NS", place)
        longitude = _degrees(cells["longitude"], "longitude", "EW", place)
        if abs(latitude) > 90:
            raise UsageError(f"{place}: latitude {latitude:g} is beyond 90; are the columns swapped?")
        if not -180 <= longitude <= 360:
            raise UsageError(f"{place}: longitude {longitude:g} is outside -180 to 360")
        if not name:
            raise UsageError(f"{place}: the site has no name")
        site = Site(name, latitude, longitude)
        if (first := sites.setdefault(name, (line, site)))[1] != site:
            raise UsageError(f"{place}: {name!r} is also the name of another place, on line {first[0]}")
    if not sites:
        raise UsageError(f"{path}: there is no site below the header")
    return tuple(site for _, site in sites.values())


def _decode(data: bytes, path: Path) -> str:
    if data.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
        raise UsageError(f"{path}: this is a workbook; save the sheet as CSV")
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encodings = ["utf-32"]
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encodings = ["utf-16"]
    elif 8 * data.rstrip(b"\0").count(0) > len(data):  # digits and commas have a zero byte in UTF-16
        encodings = ["utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"]
    else:
        encodings = ["utf-8-sig", "cp932"]
    place = ""
    for encoding in encodings:
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError as error:
            place = place or f", line {data[: error.start].count(10) + 1}"
            continue
        if encoding != "cp932" or _looks_japanese(text):
            return text.replace("\ufeff", "").rstrip("\x1a\0")
    raise UsageError(f"{path}{place}: the text is not UTF-8, UTF-16 or Shift-JIS; save it as UTF-8")


def _looks_japanese(text: str) -> bool:
    """Other code pages often pass for Shift-JIS. Japanese headers settle it; otherwise their traces do."""
    if "緯度" in text or "北緯" in text:
        return True
    kanji, half_width_kana, wide = "[\u4e00-\u9fff]", "[\uff61-\uff9f]", "[^\x00-\x7f]"
    traces = (
        "[\x80-\x9f\ue000-\uf8ff]",  # codes that no Japanese text uses
        f"{kanji}{half_width_kana}|{half_width_kana}{kanji}",  # EUC and GBK
        f"[A-Za-z]{wide}(?!{wide})|(?<!{wide}){wide}[a-z]",  # one accented letter in a Western word
    )
    return not re.search("|".join(traces), text)


def _table(text: str, path: Path) -> tuple[str, dict[str, int], int, list[tuple[int, list[str]]]]:
    """The delimiter under which a row names both coordinates; its columns and width; and the rows below it."""
    for delimiter in _DELIMITERS:
        reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
        try:
            rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
        except csv.Error as error:
            raise UsageError(f"{path}, line {reader.line_num}: {error}") from None
        for position, (line, row) in enumerate(rows):
            roles = _roles(row)
            if "latitude" not in roles or "longitude" not in roles:
                continue
            width = max(column for column, cell in enumerate(row) if cell) + 1
            others = [column for column in range(width) if column not in roles["latitude"] + roles["longitude"]]
            body = [(n, cells) for n, cells in rows[position + 1 :] if any(cells)]
            body = [(n, cells) for n, cells in body if not cells[0].startswith("#") or sum(map(bool, cells)) > 2]
            others = [column for column in others if any("".join(cells[column : column + 1]) for _, cells in body)]
            if "name" not in roles and len(others) > 1:
                raise UsageError(f"{path}, line {line}: which column names the sites? Head it name, site, id or 地点")
            for role in ("latitude", "longitude"):
                if len(roles[role]) > 1:
                    titles = " and ".join(repr(row[column]) for column in roles[role])
                    raise UsageError(f"{path}, line {line}: {titles} could each be the {role}; keep one")
            columns = {role: found[0] for role, found in ({"name": others} | roles).items() if found}
            return delimiter, columns, width, body
    raise UsageError(
        f"{path}: no row has headers for both latitude (lat, latitude or 緯度) and longitude (lon, lng, "
        "longitude or 経度), separated by commas, tabs or semicolons"
    )


def _roles(row: list[str]) -> dict[str, list[int]]:
    """The columns that could hold each of name, latitude and longitude, the likeliest first."""
    titles = [
        re.sub(r"\(.*\)|\[.*\]|[\W_]|(?<=[\W_])(deg(rees)?|dd)$", "", unicodedata.normalize("NFKC", cell).casefold())
        for cell in row
    ]
    roles = {
        role: [column for header in headers for column, title in enumerate(titles) if title == header]
        for role, headers in _HEADERS.items()
    }
    return {role: columns for role, columns in roles.items() if columns}


def _degrees(cell: str, what: str, hemispheres: str, place: str) -> float:
    text = unicodedata.normalize("NFKC", cell).upper().replace("\N{MINUS SIGN}", "-").replace(",", ".")
    match = _NUMBER.fullmatch(text.removeprefix("'"))
    letter = match[1] + match[3] if match else ""
    if not match or letter not in ("", *hemispheres) or (letter and match[2].startswith("-")):
        problem = f"{cell!r} is not a number of degrees, such as 35.68" if cell else "is empty"
        raise UsageError(f"{place}: the {what} {problem}")
    return -float(match[2]) if letter == hemispheres[1] else float(match[2])
