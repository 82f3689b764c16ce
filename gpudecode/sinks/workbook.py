"""An Excel workbook, through openpyxl: the rows of a CSV file on the sheet `data`, and their meaning on `about`.

A title is the plain name of its column, for formulas and pandas. Its number format adds the unit or the zone.
The rows wait in a temporary file until all have come, so that too many are refused before the slow part begins.
"""

import math
import pickle
import re
import tempfile
from collections.abc import Iterator, Sequence
from datetime import datetime
from itertools import repeat
from typing import Any
from zipfile import ZipFile

import numpy as np
from openpyxl import Workbook
from openpyxl.cell import WriteOnlyCell
from openpyxl.styles import Font
from openpyxl.utils import get_column_letter

from gpudecode.errors import UsageError
from gpudecode.grib.geometry import Geometry
from gpudecode.grib.labels import seconds_label
from gpudecode.grib.levels import AXIS_UNITS
from gpudecode.model.layout import MODEL, Group, Slot
from gpudecode.model.task import Shard
from gpudecode.sinks import cf
from gpudecode.sinks.protocol import FileOptions
from gpudecode.sinks.rows import MEANING, Band, Column, Texts, value_arrays
from gpudecode.sinks.sheet import EXCEL_ROWS, BandEncoder, Sheet
from gpudecode.sites.site import others_of
from gpudecode.storage.one_file import FileEnds
from gpudecode.version import VERSION

_EXCEL_COLUMNS = 1 << 14
_EXCEL_CHARACTERS = (1 << 15) - 1  # in one cell
_FIRST_DATE = np.datetime64("1900-03-01")  # Excel has no earlier year, and counts a 29 February in that one
_TRAILER = b"written by gpudecode, workbook version 1"  # the comment of the zip file, which no other program keeps
_FORMATS = {"date": "yyyy-mm-dd", "init_time": "yyyy-mm-dd hh:mm", "valid_time": "yyyy-mm-dd hh:mm"}
_KEYS = {
    "date": "the calendar day, from after 00:00 to 24:00",
    "init_time": "the start of the run that the row is from",
    "valid_time": "the time that the row is for; an interval ends at it",
    "lead_minutes": "the time from init_time to valid_time",
    MODEL: "the model that the row is from",
}
_UNITS = {"latitude": "degrees_north", "longitude": "degrees_east"}
# XML cannot hold these characters, so Excel spells them as _x0001_. Text that looks like that has its _ spelled out.
_TO_SPELL_OUT = re.compile(r"[\x00-\x08\x0b-\x1f\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)")
_LEAST_WIDTH = 17  # characters


class WorkbookFile:
    """Writes one .xlsx file, as `WholeFile` describes it."""

    def __init__(self, path: str, groups: Sequence[tuple[Group, Geometry]], options: FileOptions) -> None:
        self._path = path
        self._groups = groups
        self._zone = options.timezone or "UTC"
        self._sheet = Sheet(groups, options, has_extras=True)
        has_axis = {
            "member": any(group.has_members for group, _ in groups),
            "level": any(group.level for group, _ in groups),
        }
        self._names = [name for name in self._sheet.names if has_axis.get(name, True)]
        self._numbers = {name for name, own in self._sheet.own_columns.items() if own.has_numbers}
        self._times = {name for name, own in self._sheet.own_columns.items() if own.has_times}
        self._rows = 1
        _check_fits(self._names, options)
        self._waiting = tempfile.TemporaryFile()  # noqa: SIM115
        self._bands = 0

    @staticmethod
    def is_own(file: FileEnds) -> bool:
        return file.head.startswith(b"PK") and file.tail.endswith(_TRAILER)

    def encoder(self, shard: Shard, geometry: Geometry) -> BandEncoder:
        return BandEncoder(shard, geometry)

    def append(self, shard: Shard, position: Slot, encoded: Iterator[Band]) -> None:
        for band in encoded:
            self._rows += band.size
            if self._rows > EXCEL_ROWS:
                raise UsageError(
                    f"the table has more than the {EXCEL_ROWS - 1:,} rows that a workbook can hold; "
                    "make it smaller with --points, --valid-time or --daily, or write .csv or .parquet"
                )
            columns = self._sheet.columns_of(shard, band)
            if any(np.asarray(columns[name]).min() < _FIRST_DATE for name in _FORMATS if name in columns):
                raise UsageError(f"a workbook holds no date before {_FIRST_DATE}; write .csv or .parquet")
            pickle.dump((band.size, [columns.get(name) for name in self._names]), self._waiting)
            self._bands += 1

    def finish(self) -> None:
        workbook = Workbook(write_only=True)
        workbook.properties.creator = f"gpudecode {VERSION}"
        described = dict(zip(self._names, map(self._describe, self._names), strict=True))
        self._write_data(workbook.create_sheet("data"), {name: units for name, (units, _) in described.items()})
        self._write_about(workbook.create_sheet("about"), described)
        workbook.save(self._path)
        with ZipFile(self._path, "a") as archive:
            archive.comment = _TRAILER

    def notices(self) -> Iterator[str]:
        return self._sheet.notices()

    def close(self) -> None:
        self._waiting.close()

    def _write_data(self, sheet: Any, units: dict[str, str]) -> None:
        titles = []
        for number, name in enumerate(self._names, start=1):
            shown = f" [{units[name]}]" if units[name] not in ("", "1") else ""
            titles.append(_text(sheet, name, is_title=True))
            titles[-1].number_format = f'@"{shown}"' if shown else "@"
            sheet.column_dimensions[get_column_letter(number)].width = min(max(len(name + shown) + 4, _LEAST_WIDTH), 60)
        sheet.freeze_panes = "A2"
        sheet.auto_filter.ref = f"A1:{get_column_letter(len(titles))}{self._rows}"
        sheet.append(titles)

        self._waiting.seek(0)
        for _ in range(self._bands):
            size, columns = pickle.load(self._waiting)
            cells = (self._cells(sheet, name, column, size) for name, column in zip(self._names, columns, strict=True))
            for row in zip(*cells, strict=True):
                sheet.append(row)

    def _cells(self, sheet: Any, name: str, column: Column | None, size: int) -> Iterator[Any]:
        """openpyxl may write the next value of a row into a cell that it is given, so no cell serves twice."""
        if column is None:
            return repeat(None, size)
        if isinstance(column, Texts):
            texts = (column.distinct[index] for index in column.indices.tolist())
            return (self._cell_of_text(sheet, name, text) if text else None for text in texts)
        if name in _FORMATS:
            return (_time(sheet, time, _FORMATS[name]) for time in column.tolist())
        return map(_number, column) if column.dtype.kind == "f" else iter(column.tolist())

    def _cell_of_text(self, sheet: Any, name: str, text: str) -> Any:
        if name in self._times:
            return _time(sheet, datetime.fromisoformat(text), _FORMATS["date" if "T00:00:00" in text else "valid_time"])
        return float(text) if name in self._numbers else _text(sheet, text)

    def _write_about(self, sheet: Any, described: dict[str, tuple[str, str]]) -> None:
        for letter, width in zip("ABC", (36, 24, 70), strict=True):
            sheet.column_dimensions[letter].width = width
        models = ", ".join(dict.fromkeys(cf.model_of(group) for group, _ in self._groups))
        rows: list[tuple[str, ...]] = [(name, *about) for name, about in described.items()]
        rows += [(), ("time zone", self._zone), ("models", models), ("written by", f"gpudecode {VERSION}")]
        sheet.append([_text(sheet, title, is_title=True) for title in ("column", "units", "meaning")])
        for row in rows:
            sheet.append([_text(sheet, text) if text else None for text in row])

    def _describe(self, name: str) -> tuple[str, str]:
        """The units and the meaning of a column."""
        if name in self._sheet.own_columns:
            return "", "from the list of sites"
        if name == "level":
            units = {AXIS_UNITS[group.vertical] for group, _ in self._groups if group.level}
            return " or ".join(sorted(units)), ""
        for group, _ in self._groups:
            for array in value_arrays(group.arrays.values()):
                if array.name == name:
                    interval = _interval_in_words(group.series[array.series].windows)
                    return array.attributes.get("units", ""), array.attributes["long_name"] + interval
        meaning = f"the words for {name.removesuffix(MEANING)}" if name.endswith(MEANING) else _KEYS.get(name, "")
        return self._zone if name in _FORMATS else _UNITS.get(name, ""), meaning


def _interval_in_words(windows: dict[int, int] | None) -> str:
    lengths = set((windows or {}).values())
    if len(lengths) > 1:
        return ", over intervals of different lengths"
    return "".join(f", over the {seconds_label(length)} before" for length in lengths)


def _check_fits(names: list[str], options: FileOptions) -> None:
    if len(names) > _EXCEL_COLUMNS:
        raise UsageError(f"the table has {len(names):,} columns, and a workbook can hold {_EXCEL_COLUMNS:,}")
    for site in options.sites:
        others = others_of(site)
        if any(len(_spelled(text)) > _EXCEL_CHARACTERS for text in (site.name, *others, *others.values())):
            raise UsageError(
                f"the row of {site.name[:40]!r} has a cell of more than the {_EXCEL_CHARACTERS:,} "
                "characters that a workbook can hold"
            )


def _spelled(text: str) -> str:
    return _TO_SPELL_OUT.sub(lambda match: f"_x{ord(match[0]):04X}_", text)


def _text(sheet: Any, text: str, *, is_title: bool = False) -> Any:
    cell = WriteOnlyCell(sheet, _spelled(text))
    cell.data_type = "s"  # also where it looks like a formula or an error
    if is_title:
        cell.font = Font(bold=True)
    return cell


def _time(sheet: Any, time: Any, number_format: str) -> Any:
    cell = WriteOnlyCell(sheet, time)
    cell.number_format = number_format
    return cell


def _number(value: np.floating) -> float | str | None:
    """With the fewest digits that give the same float32 back. Excel has no infinite number."""
    number = float(str(value))
    return number if math.isfinite(number) else None if math.isnan(number) else str(number)
