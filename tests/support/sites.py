"""Writes files of sites, and compares what is read from them."""

import io
import zipfile

import openpyxl
import pytest

from gpudecode.sites.files import read_sites

# 35°41.5'N 139°45'E and 33°54'S 70°36'W, to nine decimals.
TOKYO = ("Tokyo", 35.691666667, 139.75)
SOUTHWEST = ("SW", -33.9, -70.6)


def read(tmp_path, content, name="sites.csv"):
    path = tmp_path / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_sites(path)


def near(*sites):
    """Equal to these sites, to a millimetre."""
    return tuple(
        (name, pytest.approx(latitude, abs=1e-8), pytest.approx(longitude, abs=1e-8))
        for name, latitude, longitude in sites
    )


def zipped(members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def workbook(**sheets):
    """A workbook with these sheets, each a list of rows."""
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    return book


def saved(book):
    buffer = io.BytesIO()
    book.save(buffer)
    return buffer.getvalue()
