"""Byte ranges of a file that is local, remote, or unpacked into a temporary file."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Protocol

from gpudecode.grib.field import Source
from gpudecode.sources.listing import UNKNOWN_SIZE, current_version, local_version
from gpudecode.storage.filesystems import file_system, protocols
from gpudecode.storage.retries import StorageError, explain, with_retries
from gpudecode.storage.urls import local_path

CHANGED = "the file has changed since it was scanned; run again to take the new version"
_RANGE_NOT_SATISFIABLE = 416  # an HTTP status
_DOWNLOAD_BLOCK = 1 << 22  # bytes at a time


class Reader(Protocol):
    """Reads byte ranges of one file, wherever it lies."""

    size: int
    remote: bool

    def read(self, offset: int, length: int) -> bytes:
        """Exactly these bytes, cut at the end of the file. Raises StorageError."""
        ...


class NoRangesError(Exception):
    """The server sends whole files only, so the file has to be downloaded."""


class LocalReader:
    """Reads ranges within a stretch of an open file. It keeps the file open for as long as it lives."""

    remote = False

    def __init__(self, file: IO[bytes], start: int, size: int) -> None:
        self._file = file
        self._descriptor = file.fileno()
        self._start = start
        self.size = size

    def read(self, offset: int, length: int) -> bytes:
        length = min(length, self.size - offset)
        try:
            data = os.pread(self._descriptor, length, self._start + offset) if length > 0 else b""
        except OSError as error:
            raise StorageError(explain(error, {})) from None
        if len(data) < length:
            raise StorageError(CHANGED)
        return data


class RemoteReader:
    """Reads ranges of a file through fsspec, with one request each, and tries again where that can help."""

    remote = True

    def __init__(self, source: Source) -> None:
        self._system, self._path = file_system(*source.access)
        self._options = source.access.options
        self._source = source
        self.size = source.size

    def read(self, offset: int, length: int) -> bytes:
        """As `Reader.read`. Raises NoRangesError if the server tells no size, or sends more than the range."""
        if self.size == UNKNOWN_SIZE:
            raise NoRangesError
        end = min(offset + length, self.size)
        if end <= offset:
            return b""
        try:
            data = with_retries(lambda: self._request_range(offset, end), self._options)
        except StorageError as error:
            if error.status == _RANGE_NOT_SATISFIABLE:  # the file has shrunk
                raise StorageError(CHANGED) from None
            raise
        if len(data) > end - offset:
            raise NoRangesError
        return data

    def download(self, target: IO[bytes]) -> None:
        """Replace the content of `target` with the whole file."""
        # With a block size of 0, fsspec streams the file and asks for no ranges.
        open_options = {"block_size": 0} if "http" in protocols(self._system) else {}
        with_retries(lambda: self._request_whole(target, open_options), self._options)
        target.flush()

    def _request_range(self, start: int, end: int) -> bytes:
        data: bytes = self._system.cat_file(self._path, start=start, end=end)
        if len(data) < end - start:
            raise self._shortfall(len(data), end - start)
        return data

    def _request_whole(self, target: IO[bytes], open_options: dict[str, int]) -> None:
        target.seek(0)
        target.truncate()
        with self._system.open(self._path, "rb", **open_options) as stream:
            while block := stream.read(_DOWNLOAD_BLOCK):
                target.write(block)
        if self.size not in (UNKNOWN_SIZE, target.tell()):
            raise self._shortfall(target.tell(), self.size)

    def _shortfall(self, received: int, expected: int) -> Exception:
        """The error for an answer of the wrong length. It leads to another attempt, unless the file has changed."""
        if _has_changed(self._source):
            return ValueError(CHANGED)
        return ConnectionError(f"the store sent {received:,} of {expected:,} bytes")


@contextmanager
def open_stored(source: Source) -> Iterator[LocalReader | RemoteReader]:
    """Open a file as it is stored, without unpacking it.

    Leaving the block raises StorageError if the file is no longer the version that was scanned.
    """
    path = local_path(source.access.url)
    if path is None:
        yield RemoteReader(source)
        changed = _has_changed(source)
    else:
        with with_retries(lambda: open(path, "rb", buffering=0), {}) as file:
            yield LocalReader(file, 0, source.size)
            changed = local_version(os.fstat(file.fileno())) != (source.size, source.version)
    if changed:
        raise StorageError(CHANGED)


def _has_changed(source: Source) -> bool:
    return current_version(source.access) != (source.size, source.version)
