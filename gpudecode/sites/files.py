"""Reads a file of sites. The format is detected from the content, not from the file name."""

import io
import json
import lzma
import re
import zlib
from pathlib import Path
from typing import Any
from zipfile import BadZipFile, ZipFile

from gpudecode.errors import UsageError
from gpudecode.phrases import brief_list, size_label
from gpudecode.sites.amedas import is_json_table, json_table_entries
from gpudecode.sites.encodings import decode_text
from gpudecode.sites.geojson import geojson_entries
from gpudecode.sites.names import named_sites
from gpudecode.sites.rows import DELIMITERS, split_rows
from gpudecode.sites.site import Site
from gpudecode.sites.table import HEADERS_WANTED, find_table
from gpudecode.sites.table_entries import table_entries
from gpudecode.sites.workbook import WORKBOOK_MEMBER, read_sheets

_ZIP_MAGIC = (b"PK\3\4", b"PK\5\6")  # with and without members
_XLS_MAGIC = b"\xd0\xcf\x11\xe0"  # also of an .xlsx with a password
_OTHER_WORKBOOK_MEMBERS = {"xl/workbook.bin", "content.xml", "Index/Document.iwa"}  # .xlsb, .ods, .numbers
_TEXT_ENDINGS = (".csv", ".tsv", ".json", ".geojson")
_JSON_OPENING = re.compile(r"""\s*(\{\s*["'}]|\[\s*[{[])""")  # a bracket alone may open the title above a table
_MAX_UNPACKED_BYTES = 256 << 20
_ZIP_DAMAGE = (BadZipFile, zlib.error, lzma.LZMAError, EOFError, OSError, RuntimeError, ValueError, OverflowError)


def read_sites(path: Path) -> tuple[Site, ...]:
    """Read the sites of a file, in its order. A site that is listed twice counts once."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise UsageError(f"--points: {path}: {error.strerror}") from None
    return sites_in(data, str(path))


def sites_in(data: bytes, source: str) -> tuple[Site, ...]:
    """The sites in the bytes of a file. `source` names the file in an error."""
    if data.startswith(_XLS_MAGIC):
        raise UsageError(f"{source}: this is an .xls workbook, or one with a password; save it as .xlsx or CSV")
    if data.startswith(_ZIP_MAGIC):
        return _sites_in_zip(data, source)
    return _sites_in_text(decode_text(data, source), source)


def _sites_in_zip(data: bytes, source: str) -> tuple[Site, ...]:
    """The sites of a workbook, which is a zip file, or of the one table that is packed in a zip file."""
    try:
        with ZipFile(io.BytesIO(data)) as archive:
            name = _member_with_sites(archive, source)
            content = archive.read(name)
    except UsageError:
        raise
    except _ZIP_DAMAGE as error:
        raise UsageError(f"{source}: the workbook or zip file cannot be read: {error}") from None
    if name == WORKBOOK_MEMBER:
        return _sites_in_workbook(data, source)
    member = f"{source}, {name}"
    return _sites_in_text(decode_text(content, member), member)


def _member_with_sites(archive: ZipFile, source: str) -> str:
    size = sum(member.file_size for member in archive.infolist())
    if size > _MAX_UNPACKED_BYTES:
        raise UsageError(f"{source}: it unpacks to {size_label(size)}; save the sites alone, as CSV")
    names = archive.namelist()
    if WORKBOOK_MEMBER in names:
        return WORKBOOK_MEMBER
    if _OTHER_WORKBOOK_MEMBERS.intersection(names):
        raise UsageError(f"{source}: this kind of workbook is not read; save it as .xlsx or CSV")
    tables = [name for name in names if name.lower().endswith(_TEXT_ENDINGS) and not name.startswith("__MACOSX/")]
    if len(tables) != 1:
        found = brief_list(tables) or "no CSV or JSON file"
        raise UsageError(f"{source}: the zip file has {found}; unpack it, and give the file of sites")
    return tables[0]


def _sites_in_workbook(data: bytes, source: str) -> tuple[Site, ...]:
    """The sites of the only sheet that has sites. Hidden sheets count only if no visible sheet has sites."""
    tables = {}
    visible = {}
    for sheet in read_sheets(data, source):
        table = find_table(sheet.rows, f"{source}, sheet {sheet.name!r}")
        if table and table.rows:
            tables[sheet.name] = table
            if sheet.is_visible:
                visible[sheet.name] = table
    tables = visible or tables
    if not tables:
        raise UsageError(f"{source}: no sheet has sites below {HEADERS_WANTED}")
    if len(tables) > 1:
        names = brief_list(repr(name) for name in tables)
        raise UsageError(f"{source}: the sheets {names} each have sites; hide or remove all but one")
    (table,) = tables.values()
    return named_sites(table_entries(table), table.source)


def _sites_in_text(text: str, source: str) -> tuple[Site, ...]:
    if _JSON_OPENING.match(text):
        return _sites_in_json(_parse_json(text, source), source)
    for delimiter in DELIMITERS:
        table = find_table(split_rows(text, delimiter, source), source)
        if table:
            return named_sites(table_entries(table, delimiter), source)
    raise UsageError(f"{source}: no row has {HEADERS_WANTED}, separated by commas, tabs or semicolons")


def _parse_json(text: str, source: str) -> Any:
    try:
        document = json.loads(text)
        json.dumps(document, ensure_ascii=False).encode()  # refuses half of a surrogate pair, which no name can hold
    except json.JSONDecodeError as error:
        place = f"{source}, line {error.lineno}, column {error.colno}"
        raise UsageError(f"{place}: the JSON is not valid: {error.msg}") from None
    except (ValueError, RecursionError) as error:
        raise UsageError(f"{source}: the JSON is not valid: {error}") from None
    return document


def _sites_in_json(document: Any, source: str) -> tuple[Site, ...]:
    if isinstance(document, dict) and "type" in document:
        return named_sites(geojson_entries(document, source), source)
    if isinstance(document, dict) and is_json_table(document):
        return named_sites(json_table_entries(document, source), source)
    raise UsageError(f"{source}: the JSON is neither GeoJSON nor JMA's amedastable.json")
