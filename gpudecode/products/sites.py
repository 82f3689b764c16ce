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
_NUMBER = re.compile(
    r"(?P<before>[NSEW]?) ?(?P<number>[+-]?(?:\d+\.?\d*|\.\d+)(?:E[+-]?\d+)?) ?[°度]? ?(?P<after>[NSEW]?)"
)
# What a header may have besides its title: anything in brackets, punctuation, and a unit at the end.
_DECORATION = re.compile(r"\(.*\)|\[.*\]|[\W_]|(?<=[\W_])(deg(rees)?|dd)$")
_WORKBOOK_MAGIC = (b"PK\3\4", b"\xd0\xcf\x11\xe0")  # .xlsx and .xls
_MAX_COMMENT_CELLS = 2  # a fuller row that begins with # is a site


class Site(NamedTuple):
    """A named place at which values are wanted, in degrees north and east."""

    name: str
    latitude: float
    longitude: float


class _Row(NamedTuple):
    """The cells of one row, and the number of its line for messages."""

    line: int
    cells: list[str]

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    @property
    def is_blank_or_comment(self) -> bool:
        filled = [cell for cell in self.cells if cell]
        if not filled:
            return True
        return self.cells[0].startswith("#") and len(filled) <= _MAX_COMMENT_CELLS


class _Table(NamedTuple):
    """The rows below a header, and what the header says about them."""

    delimiter: str
    columns: dict[str, int]  # of the latitude, the longitude and, if there is one, the name
    width: int  # up to the last cell of the header that is not empty
    rows: list[_Row]


def read_sites(path: Path) -> tuple[Site, ...]:
    """Read the sites of a CSV file, in its order. A site that is listed twice counts once."""
    try:
        text = _decode(path.read_bytes(), path)
    except OSError as error:
        raise UsageError(f"--points: {path}: {error.strerror}") from None
    table = _find_table(text, path)
    sites: dict[str, Site] = {}
    first_lines: dict[str, int] = {}
    for row in table.rows:
        place = f"{path}, line {row.line}"
        if any(row.cells[table.width :]):
            problem = f"{len(row.cells)} cells under {table.width} headers"
            if table.delimiter == ",":
                problem += "; with decimal commas, separate the columns by semicolons or tabs"
            raise UsageError(f"{place}: {problem}")
        if _is_header(row):  # again, from joined files
            continue
        site = _site(row, table.columns, str(len(sites) + 1), place)
        if site.name not in sites:
            sites[site.name] = site
            first_lines[site.name] = row.line
        elif sites[site.name] != site:
            first_line = first_lines[site.name]
            raise UsageError(f"{place}: {site.name!r} is also the name of another place, on line {first_line}")
    if not sites:
        raise UsageError(f"{path}: there is no site below the header")
    return tuple(sites.values())


def _site(row: _Row, columns: dict[str, int], default_name: str, place: str) -> Site:
    name = row.cell(columns["name"]) if "name" in columns else default_name
    latitude = _degrees(row.cell(columns["latitude"]), "latitude", "NS", place)
    longitude = _degrees(row.cell(columns["longitude"]), "longitude", "EW", place)
    if abs(latitude) > 90:
        raise UsageError(f"{place}: latitude {latitude:g} is beyond 90; are the columns swapped?")
    if not -180 <= longitude <= 360:
        raise UsageError(f"{place}: longitude {longitude:g} is outside -180 to 360")
    if not name:
        raise UsageError(f"{place}: the site has no name")
    return Site(name, latitude, longitude)


def _likely_encodings(data: bytes) -> list[str]:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return ["utf-32"]
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return ["utf-16"]
    zero_bytes = data.rstrip(b"\0").count(0)
    if 8 * zero_bytes > len(data):  # digits and commas have a zero byte in UTF-16
        zeros_come_second = data[1::2].count(0) > data[::2].count(0)
        return ["utf-16-le" if zeros_come_second else "utf-16-be"]
    return ["utf-8-sig", "cp932"]


def _decode(data: bytes, path: Path) -> str:
    if data.startswith(_WORKBOOK_MAGIC):
        raise UsageError(f"{path}: this is a workbook; save the sheet as CSV")
    place = ""
    for encoding in _likely_encodings(data):
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError as error:
            line = data[: error.start].count(b"\n") + 1
            place = place or f", line {line}"
            continue
        if encoding != "cp932" or _looks_japanese(text):
            return text.replace("\ufeff", "").rstrip("\x1a\0")
    raise UsageError(f"{path}{place}: the text is not UTF-8, UTF-16 or Shift-JIS; save it as UTF-8")


def _looks_japanese(text: str) -> bool:
    """Whether text that decodes as Shift-JIS really is Japanese.

    Other code pages often decode without an error too. Japanese headers settle it; otherwise their traces do.
    """
    if "緯度" in text or "北緯" in text:
        return True
    kanji = "[\u4e00-\u9fff]"
    half_width_kana = "[\uff61-\uff9f]"
    wide = "[^\x00-\x7f]"
    traces = (
        "[\x80-\x9f\ue000-\uf8ff]",  # codes that no Japanese text uses
        f"{kanji}{half_width_kana}|{half_width_kana}{kanji}",  # EUC and GBK
        f"[A-Za-z]{wide}(?!{wide})|(?<!{wide}){wide}[a-z]",  # one accented letter in a Western word
    )
    return not re.search("|".join(traces), text)


def _find_table(text: str, path: Path) -> _Table:
    """Try each delimiter until some row names both coordinates."""
    for delimiter in _DELIMITERS:
        rows = _split(text, delimiter, path)
        for position, row in enumerate(rows):
            if _is_header(row):
                return _table_under(row, rows[position + 1 :], delimiter, path)
    raise UsageError(
        f"{path}: no row has headers for both latitude (lat, latitude or 緯度) and longitude (lon, lng, "
        "longitude or 経度), separated by commas, tabs or semicolons"
    )


def _split(text: str, delimiter: str, path: Path) -> list[_Row]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    rows = []
    try:
        for cells in reader:
            rows.append(_Row(reader.line_num, [cell.strip() for cell in cells]))
    except csv.Error as error:
        raise UsageError(f"{path}, line {reader.line_num}: {error}") from None
    return rows


def _table_under(header: _Row, below: list[_Row], delimiter: str, path: Path) -> _Table:
    """Decide which column holds what. Without a header for the names, the only other column in use has them."""
    place = f"{path}, line {header.line}"
    roles = _roles(header.cells)
    width = max(column for column, cell in enumerate(header.cells) if cell) + 1
    rows = [row for row in below if not row.is_blank_or_comment]
    if "name" not in roles:
        coordinates = roles["latitude"] + roles["longitude"]
        others = [column for column in range(width) if column not in coordinates]
        in_use = [column for column in others if any(row.cell(column) for row in rows)]
        if len(in_use) > 1:
            raise UsageError(f"{place}: which column names the sites? Head it name, site, id or 地点")
        if in_use:
            roles["name"] = in_use
    for role in ("latitude", "longitude"):
        if len(roles[role]) > 1:
            titles = " and ".join(repr(header.cells[column]) for column in roles[role])
            raise UsageError(f"{place}: {titles} could each be the {role}; keep one")
    columns = {role: candidates[0] for role, candidates in roles.items()}
    return _Table(delimiter, columns, width, rows)


def _is_header(row: _Row) -> bool:
    roles = _roles(row.cells)
    return "latitude" in roles and "longitude" in roles


def _roles(cells: list[str]) -> dict[str, list[int]]:
    """The columns that could hold each of name, latitude and longitude, the likeliest first."""
    titles = [_DECORATION.sub("", unicodedata.normalize("NFKC", cell).casefold()) for cell in cells]
    roles: dict[str, list[int]] = {}
    for role, headers in _HEADERS.items():
        for header in headers:
            for column, title in enumerate(titles):
                if title == header:
                    roles.setdefault(role, []).append(column)
    return roles


def _degrees(cell: str, what: str, hemispheres: str, place: str) -> float:
    """Read an angle that has a sign or a letter. `hemispheres` is the positive letter, then the negative one."""
    text = unicodedata.normalize("NFKC", cell).upper().replace("\N{MINUS SIGN}", "-").replace(",", ".")
    match = _NUMBER.fullmatch(text.removeprefix("'"))
    if match:
        positive, negative = tuple(hemispheres)
        letter = match["before"] + match["after"]
        number = match["number"]
        if not letter:
            return float(number)
        if letter in (positive, negative) and not number.startswith("-"):
            return -float(number) if letter == negative else float(number)
    problem = f"{cell!r} is not a number of degrees, such as 35.68" if cell else "is empty"
    raise UsageError(f"{place}: the {what} {problem}")
