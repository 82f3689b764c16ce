"""Fuzzes the quick counts of archive members against tarfile and zipfile. Needs atheris.

Usage, from the root of the checkout: python -m fuzz.archives [SECONDS [FOLDER]]
The folder keeps the corpus and any findings.
"""

import io
import sys
import tarfile
import zipfile
from contextlib import suppress
from unittest import mock

import atheris

from fuzz.running import fuzz

with atheris.instrument_imports(include=["gpudecode.sources.tar_count", "gpudecode.sources.zip_count"]):
    from gpudecode.sources.tar_count import BLOCK, count_tar_entries
    from gpudecode.sources.zip_count import has_more_zip_entries


def with_checksums(data: bytes) -> bytes:
    """Put right the checksum of each block that looks like a tar header, so that a mutation of it gets further."""
    mended = bytearray(data)
    for start in range(0, len(data) - BLOCK + 1, BLOCK):
        header = data[start : start + BLOCK]
        if header[257:262] == b"ustar":
            checksum = sum(header[:148] + b" " * 8 + header[156:])
            mended[start + 148 : start + 156] = b"%06o\0 " % checksum
    return bytes(mended)


def check_tar(data: bytes) -> None:
    counted = count_tar_entries(lambda offset, length: data[offset : offset + length], 0, len(data)).entries
    listed = 0
    with suppress(Exception), tarfile.open(fileobj=io.BytesIO(data), mode="r:", errors="backslashreplace") as archive:
        while listed < counted and archive.next():
            listed += 1
    assert listed == counted


def check_zip(data: bytes) -> None:
    def has_more(most: int) -> bool:
        return has_more_zip_entries(lambda offset, length: data[offset : offset + length], len(data), most)

    has_more(1)  # it must not raise, whatever zipfile makes of the data
    try:
        listed = len(zipfile.ZipFile(io.BytesIO(data)).infolist())
    except (zipfile.BadZipFile, NotImplementedError, ValueError, OverflowError):
        return  # no member is taken in any case
    assert not has_more(listed)
    assert listed == 0 or has_more(listed - 1)


def check(data: bytes) -> None:
    check_zip(data)
    check_tar(data)
    check_tar(with_checksums(data))


def tar_seed(form: int, names: list[str]) -> bytes:
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w", format=form) as archive:
        for name in names:
            entry = tarfile.TarInfo(name)
            entry.size = 1 if name == "data" else 0
            entry.type = tarfile.DIRTYPE if name.endswith("/") else tarfile.REGTYPE
            archive.addfile(entry, io.BytesIO(b"1"))
    return buffer.getvalue()[: 7 * BLOCK]


def zip_seed(comment: bytes) -> bytes:
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.comment = comment
        for name in ("a", "folder/", "b"):
            archive.writestr(name, b"")
    return buffer.getvalue()


def seeds() -> list[bytes]:
    with mock.patch.object(zipfile, "ZIP_FILECOUNT_LIMIT", 1):
        zip64 = zip_seed(b"")
    return [
        tar_seed(tarfile.USTAR_FORMAT, ["a", "folder/", "data", "b"]),
        tar_seed(tarfile.GNU_FORMAT, ["a", "long" * 30, "data"]),
        tar_seed(tarfile.PAX_FORMAT, ["\u00e9", "data", "b"]),
        zip_seed(b""),
        zip_seed(b"a comment"),
        zip64,
    ]


def main(seconds: str = "600", folder: str = "build/fuzz-archives") -> None:
    fuzz(check, seeds(), seconds, folder, max_length=4096)


if __name__ == "__main__":
    main(*sys.argv[1:])
