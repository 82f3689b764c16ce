"""CSV that is made to be opened in Excel by a double click. It has the columns of Parquet, and words for categories.

| Excel would                                   | So the file has                               |
|-----------------------------------------------|-----------------------------------------------|
| read it in the code page of its Windows       | a byte order mark, which says UTF-8           |
| leave a time with a `T` or a zone as text     | `2026-07-14 21:00:00`, in the chosen zone     |
| run `=1+1`, and make a date of `1-2`          | an apostrophe before such a name of a site    |
"""

import re
import unicodedata
from codecs import BOM_UTF8
from collections.abc import Iterator, Sequence
from functools import lru_cache

from gpudecode.grib.geometry import NAMED_PLACES, Geometry
from gpudecode.model.layout import MODEL, Group, Slot
from gpudecode.model.task import Shard
from gpudecode.phrases import brief_list
from gpudecode.sinks.csv_text import quoted, write_with_arrow, write_with_python
from gpudecode.sinks.protocol import FileOptions
from gpudecode.sinks.rows import MEANING, Band, Column, Texts
from gpudecode.sinks.sheet import EXCEL_ROWS, BandEncoder, Sheet
from gpudecode.storage.one_file import FileEnds

CELLS_WITHOUT_ARROW = 100_000  # Python spells about so many in the time that it takes to import Arrow

_TEXT = rb'"(?:[^"]|"")*"'
_TITLE = re.compile(rb"\w+|" + _TEXT)  # only the user's own columns have their titles in quotes
_KEYS = rb"(group,)?(init_time,valid_time,lead_minutes|date),member,level"
_HEADER = re.compile(re.escape(BOM_UTF8) + _KEYS + rb"(,(%b))+\r\n" % _TITLE.pattern)
_DATE = rb"-?\d+-\d\d-\d\d"
_TIME = _DATE + rb" \d\d:\d\d:\d\d"
_NUMBER = rb"(?:-?(?:\d+(?:\.\d*[1-9])?(?:e[-+]?\d+)?|inf)|nan)?"
_SPELLINGS = {
    **dict.fromkeys((b"group", b"site", b"area", MODEL.encode()), _TEXT),
    **dict.fromkeys((b"init_time", b"valid_time"), _TIME),
    b"date": _DATE,
}
_LONGEST_ROW = 1 << 16  # bytes
_MOST_TITLES = 5  # in a notice, of the variables that are named by their numbers
_ROWS_AT_ONCE = 1 << 14  # whose text is held

_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_IS_RUN = re.compile(r"\s*[-=+@'\u2212]|[\t\r\n]")
_ERA = r"([mtshr]|令和|平成|昭和)(?=.*\d[-./年])"  # begins a date such as H30.4.1, and not a code such as S01
_IS_CONVERTED = re.compile(
    rf"true|false|#[a-z0/]+[!?]?|(?=.*\d)({_ERA})?([-+\d\s.,:/%()$¥\\€£年月日時分秒]|e|[ap]m|{_MONTH})+"
)
# Excel shows these as they are: the number of a station, and a place such as 35.69,139.75.
_IS_KEPT = re.compile(r"0|[1-9]\d{0,10}|\d+\.\d+,-?\d+\.\d+", re.ASCII)


class CsvFile:
    """Writes one CSV file, as `WholeFile` describes it."""

    def __init__(self, path: str, groups: Sequence[tuple[Group, Geometry]], options: FileOptions) -> None:
        self._sheet = Sheet(groups, options, has_extras=options.extra_columns)
        own_columns = self._sheet.own_columns
        self._users_texts = [*NAMED_PLACES, *(name for name, own in own_columns.items() if not own.has_numbers)]
        arrays = (array for group, _ in groups for array in group.arrays.values())
        self._numbered = {array.name: array.attributes for array in arrays if array.name.startswith("param_")}
        self._rows = 0
        self._cells = 0
        self._guarded: set[str] = set()
        titles = (quoted(self._as_text(name)) if name in own_columns else name for name in self._sheet.names)
        self._file = open(path, "wb")  # noqa: SIM115
        self._file.write(BOM_UTF8 + ",".join(titles).encode() + b"\r\n")

    @staticmethod
    def is_own(file: FileEnds) -> bool:
        """CSV has no room for a mark. Excel, pandas and editors give themselves away by how they spell a row."""
        header = _HEADER.match(file.head)
        if header is None or not file.tail.endswith(b"\r\n"):
            return False
        row = _row_pattern(_TITLE.findall(header[0].removeprefix(BOM_UTF8)))
        position = header.end()
        while found := row.match(file.head, position):
            position = found.end()
        is_cut_short = not file.head.endswith(file.tail)  # the head then ends in the middle of a row
        return position == len(file.head) or (is_cut_short and len(file.head) - position < _LONGEST_ROW)

    def encoder(self, shard: Shard, geometry: Geometry) -> BandEncoder:
        return BandEncoder(shard, geometry)

    def append(self, shard: Shard, position: Slot, encoded: Iterator[Band]) -> None:
        for band in encoded:
            self._write(self._sheet.columns_of(shard, band), band.size)

    def finish(self) -> None:
        self._file.flush()

    def notices(self) -> Iterator[str]:
        yield from self._sheet.notices()
        titles = [
            f"{name} is {about['long_name']}" + (f", in {about['units']}" if about.get("units", "1") != "1" else "")
            for name, about in self._numbered.items()
            if "param" not in about["long_name"]
        ]
        if titles:
            yield "; ".join(titles[:_MOST_TITLES]) + ("; inspect names the others" if titles[_MOST_TITLES:] else "")
        if self._guarded:
            names = brief_list(sorted(self._guarded), 5)
            yield f"written with an apostrophe in front, so that Excel keeps them as text: {names}"
        if self._rows >= EXCEL_ROWS:
            yield (
                f"the file has {self._rows:,} rows, and Excel shows only {EXCEL_ROWS - 1:,}; "
                "--points, --bbox or --lead-time make it smaller"
            )

    def close(self) -> None:
        self._file.close()

    def _write(self, columns: dict[str, Column], size: int) -> None:
        for name in self._users_texts:
            if isinstance(texts := columns.get(name), Texts):
                columns[name] = texts._replace(distinct=list(map(self._as_text, texts.distinct)))

        self._rows += size
        self._cells += size * len(self._sheet.names)
        write = write_with_arrow if self._cells > CELLS_WITHOUT_ARROW else write_with_python
        for start in range(0, size, _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            some = [_part_of(columns.get(name), rows) for name in self._sheet.names]
            write(self._file, some, min(_ROWS_AT_ONCE, size - start))

    def _as_text(self, text: str) -> str:
        if not excel_would_change(text):
            return text
        self._guarded.add(text)
        return f"'{text}"


def _part_of(column: Column | None, rows: slice) -> Column | None:
    if isinstance(column, Texts):
        return column._replace(indices=column.indices[rows])
    return None if column is None else column[rows]


def _row_pattern(titles: list[bytes]) -> re.Pattern[bytes]:
    def spelling(title: bytes) -> bytes:
        return b"(?:%b)?" % _TEXT if title.endswith((MEANING.encode(), b'"')) else _SPELLINGS.get(title, _NUMBER)

    return re.compile(b",".join(map(spelling, titles)) + b"\r\n")


@lru_cache(maxsize=1 << 16)
def excel_would_change(name: str) -> bool:
    """Whether Excel takes a name for a formula, a date or a number that it shows otherwise.

    A name that begins with an apostrophe counts too, so that to remove one always gives the name back.
    """
    if _IS_KEPT.fullmatch(name):
        return False
    plain = unicodedata.normalize("NFKC", name).lower()  # Japanese Excel reads full-width signs as the plain ones
    return bool(_IS_RUN.match(plain) or _IS_CONVERTED.fullmatch(plain.strip()))
