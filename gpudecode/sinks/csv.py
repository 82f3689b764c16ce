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
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpudecode.grib.geometry import Geometry
from gpudecode.model.layout import Group, Slot, from_seconds
from gpudecode.model.task import Shard
from gpudecode.phrases import brief_list
from gpudecode.sinks.csv_text import write_with_arrow, write_with_python
from gpudecode.sinks.rows import (
    MEANING,
    MICROSECONDS_A_SECOND,
    Band,
    Column,
    Texts,
    bands_of,
    column_names,
    meaning_columns,
    with_meaning_columns,
)
from gpudecode.statistics import Values
from gpudecode.storage.one_file import FileEnds
from gpudecode.zones import in_zone, is_ambiguous

EXCEL_ROWS = 1 << 20  # with the header
CELLS_WITHOUT_ARROW = 100_000  # Python spells about so many in the time that it takes to import Arrow

_HEADER = re.compile(re.escape(BOM_UTF8) + rb"(group,)?init_time,valid_time,lead_minutes,member,level,[\w,]+\r\n")
_TEXT = rb'"(?:[^"]|"")*"'
_TIME = rb"-?\d+-\d\d-\d\d \d\d:\d\d:\d\d"
_NUMBER = rb"(?:-?(?:\d+(?:\.\d*[1-9])?(?:e[-+]?\d+)?|inf)|nan)?"
_SPELLINGS = {b"group": _TEXT, b"site": _TEXT, b"init_time": _TIME, b"valid_time": _TIME}
_LONGEST_ROW = 1 << 16  # bytes
_MOST_TITLES = 5  # in a notice, of the variables that are named by their numbers
_ROWS_AT_ONCE = 1 << 14  # whose text is held

_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_IS_RUN = re.compile(r"\s*[-=+@'\u2212]|[\t\r\n]")
_IS_CONVERTED = re.compile(
    rf"true|false|#[a-z0/]+[!?]?|(?=.*\d)([mtshr]|令和|平成|昭和)?([-+\d\s.,:/%()$¥\\€£年月日時分秒]|e|[ap]m|{_MONTH})+"
)
# Excel shows these as they are: the number of a station, and a place such as 35.69,139.75.
_IS_KEPT = re.compile(r"0|[1-9]\d{0,10}|\d+\.\d+,-?\d+\.\d+", re.ASCII)


class CsvFile:
    """Writes one CSV file, as `WholeFile` describes it."""

    def __init__(self, path: str, groups: Sequence[tuple[Group, Geometry]], compression: str, timezone: str) -> None:
        self._names = with_meaning_columns(column_names(groups), [group for group, _ in groups])
        arrays = (array for group, _ in groups for array in group.arrays.values())
        self._numbered = {array.name: array.attributes for array in arrays if array.name.startswith("param_")}
        self._timezone = timezone
        self._rows = 0
        self._cells = 0
        self._guarded: set[str] = set()
        self._ambiguous: set[str] = set()  # the clock times that stand for two moments
        self._file = open(path, "wb")  # noqa: SIM115
        self._file.write(BOM_UTF8 + ",".join(self._names).encode() + b"\r\n")

    @staticmethod
    def is_own(file: FileEnds) -> bool:
        """CSV has no room for a mark. Excel, pandas and editors give themselves away by how they spell a row."""
        header = _HEADER.match(file.head)
        if header is None or not file.tail.endswith(b"\r\n"):
            return False
        row = _row_pattern(header[0].removeprefix(BOM_UTF8).split(b","))
        position = header.end()
        while found := row.match(file.head, position):
            position = found.end()
        is_cut_short = not file.head.endswith(file.tail)  # the head then ends in the middle of a row
        return position == len(file.head) or (is_cut_short and len(file.head) - position < _LONGEST_ROW)

    def encoder(self, shard: Shard, geometry: Geometry) -> "_BandEncoder":
        return _BandEncoder(shard, geometry)

    def append(self, shard: Shard, position: Slot, encoded: Iterator[Band]) -> None:
        for band in encoded:
            self._write(band._replace(columns=band.columns | meaning_columns(shard, band)))

    def notices(self) -> Iterator[str]:
        if not self._timezone:
            yield "the times in the file are in UTC; --timezone gives those of another zone, such as Asia/Tokyo"
        titles = [
            f"{name} is {about['long_name']}" + (f", in {about['units']}" if about.get("units", "1") != "1" else "")
            for name, about in self._numbered.items()
            if "param" not in about["long_name"]
        ]
        if titles:
            yield "; ".join(titles[:_MOST_TITLES]) + ("; inspect names the others" if titles[_MOST_TITLES:] else "")
        if self._ambiguous:
            yield (
                f"the clocks of {self._timezone} show {brief_list(sorted(self._ambiguous), 5)} twice, as summer time "
                "ends, so two rows can have the same times. UTC or an offset, as in --timezone +01:00, keeps them apart"
            )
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

    def _write(self, band: Band) -> None:
        columns = dict(band.columns)
        for name in ("init_time", "valid_time"):
            columns[name] = self._clock_times(np.asarray(columns[name]))
        if isinstance(sites := columns.get("site"), Texts):
            columns["site"] = sites._replace(distinct=list(map(self._as_text, sites.distinct)))

        self._rows += band.size
        self._cells += band.size * len(columns)
        write = write_with_arrow if self._cells > CELLS_WITHOUT_ARROW else write_with_python
        for start in range(0, band.size, _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            some = [_part_of(columns.get(name), rows) for name in self._names]
            write(self._file, some, min(_ROWS_AT_ONCE, band.size - start))

    def _clock_times(self, microseconds: NDArray[np.int64]) -> NDArray[np.datetime64]:
        """The times as the zone's clocks show them. Neighbouring rows mostly have the same."""
        starts = np.flatnonzero(np.diff(microseconds, prepend=microseconds[0] - 1))
        seconds = microseconds[starts] // MICROSECONDS_A_SECOND
        shown = seconds.astype("datetime64[s]")
        if self._timezone:
            local = [in_zone(from_seconds(time), self._timezone) for time in seconds.tolist()]
            self._ambiguous.update(f"{time:%Y-%m-%d %H:%M}" for time in filter(is_ambiguous, local))
            shown = np.array([time.replace(tzinfo=None) for time in local], "datetime64[s]")
        return np.repeat(shown, np.diff(starts, append=len(microseconds)))

    def _as_text(self, site: str) -> str:
        if not excel_would_change(site):
            return site
        self._guarded.add(site)
        return f"'{site}"


class _BandEncoder(NamedTuple):
    """Cuts chunks into bands, as `Encoder` describes it."""

    shard: Shard
    geometry: Geometry

    def encode(self, position: Slot, values: Values, filled: NDArray[np.bool_]) -> Iterator[Band]:
        return bands_of(self.shard, self.geometry, position, values, filled)

    def stored_encoding(self, position: Slot) -> None:
        return None


def _part_of(column: Column | None, rows: slice) -> Column | None:
    if isinstance(column, Texts):
        return column._replace(indices=column.indices[rows])
    return None if column is None else column[rows]


def _row_pattern(columns: list[bytes]) -> re.Pattern[bytes]:
    names = [name.strip() for name in columns]
    cells = (b"(?:%b)?" % _TEXT if name.endswith(MEANING.encode()) else _SPELLINGS.get(name, _NUMBER) for name in names)
    return re.compile(b",".join(cells) + b"\r\n")


@lru_cache(maxsize=1 << 16)
def excel_would_change(name: str) -> bool:
    """Whether Excel takes a name for a formula, a date or a number that it shows otherwise.

    A name that begins with an apostrophe counts too, so that to remove one always gives the name back.
    """
    if _IS_KEPT.fullmatch(name):
        return False
    plain = unicodedata.normalize("NFKC", name).lower()  # Japanese Excel reads full-width signs as the plain ones
    return bool(_IS_RUN.match(plain) or _IS_CONVERTED.fullmatch(plain.strip()))
