"""Byte ranges of a file that is local, remote, or unpacked into a temporary file."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Protocol

from gpudecode.grib.field import Source
from gpudecode.sources.copies import Copy, large_copies, recent_copies
from gpudecode.sources.listing import current_version, local_version
from gpudecode.storage.caches import cached_copy, find_cache, lock_for
from gpudecode.storage.filesystems import download, file_system, is_single_server
from gpudecode.storage.retries import NoRangesError, StorageError, explain, with_retries
from gpudecode.storage.urls import local_path
from gpudecode.storage.versions import UNKNOWN_SIZE, is_same_version
from gpudecode.system import handle_of, read_at

CHANGED = "the file has changed since it was scanned; run again to take the new version"
SMALL_FILE = 1 << 22  # bytes; from a web, FTP or SFTP server, a file up to this size is taken in one request
PAUSED_FILE = 1 << 29  # likewise, where a pause follows each request

_RANGE_NOT_SATISFIABLE = 416  # an HTTP status


class Reader(Protocol):
    """Reads byte ranges of one file, wherever it lies."""

    size: int
    remote: bool

    def read(self, offset: int, length: int) -> bytes:
        """Exactly these bytes, cut at the end of the file. Raises StorageError."""
        ...


class LocalReader:
    """Reads ranges within a stretch of an open file. It keeps the file open for as long as it lives."""

    remote = False

    def __init__(self, file: IO[bytes], start: int, size: int) -> None:
        self._file = file
        self._start = start
        self.size = size

    @property
    def stretch(self) -> tuple[int, int, int]:
        """The open file, the start and the size, for C code that reads by itself while this reader lives."""
        return handle_of(self._file), self._start, self.size

    def read(self, offset: int, length: int) -> bytes:
        length = min(length, self.size - offset)
        try:
            data = read_at(self._file, self._start + offset, length) if length > 0 else b""
        except OSError as error:
            raise StorageError(explain(error, {})) from None
        if len(data) < length:
            raise StorageError(CHANGED)
        return data


class RemoteReader:
    """Reads ranges of a remote file, with one request each, and tries again where that can help."""

    remote = True

    def __init__(self, source: Source) -> None:
        self._system, self._path = file_system(*source.access)
        self._options = source.access.options
        self._source = source
        self.size = source.size

    @property
    def is_best_taken_whole(self) -> bool:
        return 0 < self.size <= (PAUSED_FILE if self.is_paused else SMALL_FILE) and is_single_server(self._system)

    @property
    def is_paused(self) -> bool:
        """Whether a pause follows each request, so that a file must take as few as possible."""
        return bool(self._options.get("pause_seconds"))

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
        with_retries(lambda: self._request_whole(target), self._options)

    def _request_range(self, start: int, end: int) -> bytes:
        data: bytes = self._system.cat_file(self._path, start=start, end=end)
        if len(data) < end - start:
            raise self._shortfall(len(data), end - start)
        return data

    def _request_whole(self, target: IO[bytes]) -> None:
        download(self._system, self._path, target)
        if self.size not in (UNKNOWN_SIZE, target.tell()):
            raise self._shortfall(target.tell(), self.size)

    def _shortfall(self, received: int, expected: int) -> Exception:
        """The error for an answer of the wrong length. It leads to another attempt, unless the file has changed."""
        if _has_changed(self._source):
            return ValueError(CHANGED)
        return ConnectionError(f"the store sent {received:,} of {expected:,} bytes")


@contextmanager
def open_stored(source: Source, *, for_scan: bool = False) -> Iterator[LocalReader | RemoteReader]:
    """Open a file as it is stored, without unpacking it.

    Entering or leaving the block raises StorageError if the file is no longer the version that was scanned.
    """
    path = local_path(source.access.url)
    if path is not None:
        with with_retries(lambda: open(path, "rb", buffering=0), {}) as file:
            yield LocalReader(file, 0, source.size)
            if local_version(os.fstat(file.fileno())) != (source.size, source.version):
                raise StorageError(CHANGED)
        return

    remote = RemoteReader(source)
    cache = find_cache(*source.access)
    if cache and cache.folder and not cache.outer and source.version:
        with _open_cached(source, remote, cache.folder, for_scan) as file:
            yield LocalReader(file, 0, os.fstat(file.fileno()).st_size)
    elif remote.is_best_taken_whole:
        copy = _copy_of(source, remote, for_scan)
        yield LocalReader(copy.spool.reader, copy.start, source.size)
    else:
        yield remote
        _check_unchanged(source)


def _open_cached(source: Source, remote: RemoteReader, folder: Path, for_scan: bool) -> IO[bytes]:
    """Open the copy of a file in the cache that its URL names."""

    def download_unchanged(target: IO[bytes]) -> None:
        remote.download(target)
        _check_unchanged(source)

    path = cached_copy(folder, source.url, (source.size, source.version), download_unchanged)
    if not for_scan:  # which follows a listing
        _check_unchanged(source)
    return with_retries(lambda: open(path, "rb", buffering=0), {})


def _copy_of(source: Source, remote: RemoteReader, for_scan: bool) -> Copy:
    """A copy of a small file. A scan always makes a new one, which the decoding then uses.

    The server is asked for the file's version before a copy is first decoded. That also tells whether the file
    changed while it was downloaded, so that a scan needs no request but the one for the bytes.
    Where requests are paused, the listing alone tells the version.
    """
    key = (source.access.url, source.size, source.version)
    copies = large_copies if remote.is_paused else recent_copies
    with lock_for(key):
        copy = None if for_scan and not remote.is_paused else copies.get(key)
        if copy is None:
            try:
                with tempfile.SpooledTemporaryFile(SMALL_FILE) as file:
                    remote.download(file)
                    file.seek(0)
                    copy = copies.add(key, file.read())
            except OSError as error:
                raise StorageError(f"cannot download into {tempfile.gettempdir()}: {explain(error, {})}") from None
        if not (for_scan or copy.is_confirmed or remote.is_paused):
            _check_unchanged(source)
            copy.confirm()
    return copy


def _check_unchanged(source: Source) -> None:
    if _has_changed(source):
        raise StorageError(CHANGED)


def _has_changed(source: Source) -> bool:
    return not is_same_version((source.size, source.version), current_version(source.access))
