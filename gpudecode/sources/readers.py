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
_RANGE_NOT_SATISFIABLE = 416


class Reader(Protocol):
    size: int
    remote: bool

    def read(self, offset: int, length: int) -> bytes:
        """Exactly these bytes, cut at the end of the file. Raises StorageError."""
        ...


class NoRangesError(Exception):
    """The server sends whole files only, so the file has to be downloaded."""


class LocalReader:
    """A stretch of an open file. It keeps the file open for as long as it lives."""

    remote = False

    def __init__(self, file: IO[bytes], start: int, size: int) -> None:
        self._file, self._descriptor, self._start, self.size = file, file.fileno(), start, size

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
    remote = True

    def __init__(self, source: Source) -> None:
        self._system, self._path = file_system(*source.access)
        self._options, self.size = source.access.options, source.size
        self._source = source

    def read(self, offset: int, length: int) -> bytes:
        if self.size == UNKNOWN_SIZE:
            raise NoRangesError
        end = min(offset + length, self.size)

        def request() -> bytes:
            data: bytes = self._system.cat_file(self._path, start=offset, end=end)
            if len(data) < end - offset:
                raise self._shortfall(len(data), end - offset)
            return data

        try:
            data = with_retries(request, self._options) if offset < end else b""
        except StorageError as error:
            if error.status == _RANGE_NOT_SATISFIABLE:  # the file has shrunk
                raise StorageError(CHANGED) from None
            raise
        if len(data) > max(end - offset, 0):
            raise NoRangesError
        return data

    def download(self, target: IO[bytes]) -> None:
        streaming = {"block_size": 0} if "http" in protocols(self._system) else {}

        def request() -> None:
            target.seek(0)
            target.truncate()
            with self._system.open(self._path, "rb", **streaming) as stream:
                while block := stream.read(1 << 22):
                    target.write(block)
            if self.size not in (UNKNOWN_SIZE, target.tell()):
                raise self._shortfall(target.tell(), self.size)

        with_retries(request, self._options)
        target.flush()

    def _shortfall(self, received: int, expected: int) -> Exception:
        """An error that is tried again, unless the file is no longer the one that was scanned."""
        if _has_changed(self._source):
            return ValueError(CHANGED)
        return ConnectionError(f"the store sent {received:,} of {expected:,} bytes")


@contextmanager
def open_stored(source: Source) -> Iterator[LocalReader | RemoteReader]:
    """The file as it is stored. Leaving the block checks that all that was read is of the scanned version."""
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
