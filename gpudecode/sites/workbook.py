"""Reads the sheets of an .xlsx workbook as rows of text, through openpyxl."""

import io
import re
import warnings
from contextlib import closing
from datetime import date, time, timedelta
from importlib.util import find_spec
from typing import Any, NamedTuple
from zipfile import ZipFile

from gpudecode.errors import UsageError
from gpudecode.sites.rows import Row

WORKBOOK_MEMBER = "xl/workbook.xml"

_ZERO_PADDED = re.compile(r"(?P<zeros>0+)(_.)?(;.*)?")  # a number format, such as 000
_RECALCULATE_ON_OPENING = re.compile(rb'fullCalcOnLoad="(1|true)"')
_LAST_ROW = 1 << 20  # the most rows that a sheet can have


class Sheet(NamedTuple):
    """A sheet's rows that are not empty. In a merged range only the first cell has the text, as in a CSV file."""

    name: str
    is_visible: bool
    rows: list[Row]


def read_sheets(data: bytes, source: str) -> list[Sheet]:
    """The sheets of a workbook, with the saved result of each formula."""
    if not find_spec("openpyxl"):
        raise UsageError(
            f"{source}: reading a workbook needs openpyxl: install the xlsx extra, or pip install openpyxl. "
            "Or save the sheet as CSV"
        )
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # openpyxl warns of features that saving the workbook would lose
            return _sheets(data)
    except Exception as error:  # openpyxl lets through whatever its parsers raise
        raise UsageError(f"{source}: the workbook is damaged ({error}); save it again, or as CSV") from None


def _sheets(data: bytes) -> list[Sheet]:
    from openpyxl import load_workbook

    with ZipFile(io.BytesIO(data)) as archive:
        # Programs that cannot calculate save 0 for each formula, and ask for it to be recalculated.
        zeros_are_placeholders = bool(_RECALCULATE_ON_OPENING.search(archive.read(WORKBOOK_MEMBER)))
    with (
        closing(load_workbook(io.BytesIO(data), read_only=True, data_only=True)) as results,
        closing(load_workbook(io.BytesIO(data), read_only=True)) as formulas,
    ):
        return [
            Sheet(sheet.title, sheet.sheet_state == "visible", _rows(sheet, twin, zeros_are_placeholders))
            for sheet, twin in zip(results.worksheets, formulas.worksheets, strict=True)
        ]


def _rows(results: Any, formulas: Any, zeros_are_placeholders: bool) -> list[Row]:
    """The rows of a sheet that is open twice, since openpyxl shows either formulas or their results."""
    results.reset_dimensions()  # some programs state a size that leaves rows out
    formulas.reset_dimensions()
    rows = []
    for number, (cells, twins) in enumerate(zip(results.rows, formulas.rows, strict=True), start=1):
        if number > _LAST_ROW:
            raise ValueError("a sheet has too many rows")
        texts = [_text(cell) for cell in cells]
        uncomputed = set()
        for column, (cell, twin) in enumerate(zip(cells, twins, strict=True)):
            is_missing = cell.value is None and cell.data_type != "str"
            is_placeholder = zeros_are_placeholders and cell.value == 0
            if twin.data_type == "f" and (is_missing or is_placeholder):
                uncomputed.add(column)
                texts[column] = "="
        if any(texts):
            rows.append(Row(f"row {number}", texts, frozenset(uncomputed)))
    return rows


def _text(cell: Any) -> str:
    """A cell with all its digits, and with the leading zeros that its format shows."""
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, time):
        value = timedelta(hours=value.hour, minutes=value.minute, seconds=value.second, microseconds=value.microsecond)
    if isinstance(value, timedelta):
        return _with_colons(value, cell.number_format)
    if isinstance(value, date):
        return value.isoformat()
    if isinstance(value, bool) or not isinstance(value, int | float):
        return str(value).strip()
    text = repr(value).removesuffix(".0")
    padded = _ZERO_PADDED.fullmatch(cell.number_format)
    return text.zfill(len(padded["zeros"])) if padded and text.isdigit() else text


def _with_colons(duration: timedelta, number_format: str) -> str:
    """Recover the typed text where a spreadsheet took an angle such as 35:41:30 or 35:41.5 for a duration."""
    sign = "-" if duration < timedelta(0) else ""
    minutes, rest = divmod(abs(duration), timedelta(minutes=1))
    seconds = f"{rest.total_seconds():09.6f}".rstrip("0").removesuffix(".")
    if "h" not in number_format.lower():
        return f"{sign}{minutes}:{seconds}"
    hours, minutes = divmod(minutes, 60)
    return f"{sign}{hours}:{minutes:02}:{seconds}"
