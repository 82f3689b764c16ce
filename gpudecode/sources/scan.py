"""Scans files for their fields, reading as little of them as pays."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from gpudecode.errors import Failure
from gpudecode.grib.field import Field, Source
from gpudecode.grib.scanner import scan_fields
from gpudecode.grib.search import Read
from gpudecode.parallel import REQUESTS_AT_ONCE, map_threads, usable_cores
from gpudecode.sources.containers import SNIFF_BYTES, is_container, unpack
from gpudecode.sources.readers import NoRangesError, Reader, open_stored
from gpudecode.storage import StorageError, local_path

_HOP = 384  # covers sections 0 to 7 of a common message, up to its data
_SMALL_FILE = 1 << 15
_SMALL_FIELD, _MANY_FIELDS = 1 << 16, 1000
_MAX_GAP, _BLOCK = 1 << 18, 1 << 21
_BYTES_A_SECOND = 50e6  # what one connection to an object store carries


class ScannedFile(NamedTuple):
    source: Source
    fields: list[Field]
    failures: list[Failure]
    unfinished: bool = False  # it ends too early, as it would while it is being uploaded
    unread: bool = False  # the store failed, so nothing is known of the file
    side_files: int = 0


def scan_files(files: Sequence[Source], *, all_wanted: bool = False) -> Iterator[ScannedFile]:
    """In order, many at once. With `all_wanted`, bytes matter less than requests."""
    if any(local_path(file.access.url) is None for file in files):
        threads = REQUESTS_AT_ONCE
    else:  # parsing holds the GIL, so threads pay only where files are decompressed
        threads = usable_cores() if any(file.url.endswith(("z", "bz2", ".zip")) for file in files) else 1
    return map_threads(lambda file: _scan_file(file, all_wanted), files, min(threads, len(files)))


def _scan_file(source: Source, all_wanted: bool) -> ScannedFile:
    try:
        try:
            with open_stored(source) as reader:
                read = _ReadAhead(reader, all_wanted).read if reader.remote else _local(reader)
                if not is_container(read(0, SNIFF_BYTES)):
                    return ScannedFile(source, *scan_fields(source, reader.size, read))
        except NoRangesError:
            pass
        return _scan_container(source)
    except StorageError as error:
        return ScannedFile(source, [], [Failure(source.url, None, str(error))], unread=True)


def _scan_container(source: Source) -> ScannedFile:
    unpacked = unpack(source)
    fields, unfinished = [], unpacked.unfinished
    failures = [Failure(str(replace(source, member=name)), None, cause) for name, cause in unpacked.damage]
    for name in unpacked.members:
        reader = unpacked.reader(name)
        scanned = scan_fields(replace(source, member=name), reader.size, _local(reader))
        fields += scanned.fields
        failures += scanned.failures
        unfinished |= scanned.unfinished and not name
    if not fields and not failures:
        failures.append(Failure(source.url, None, "the archive holds no GRIB file"))
    return ScannedFile(source, fields, failures, unfinished, side_files=unpacked.side_files)


def _local(reader: Reader) -> Read:
    read = reader.read
    return lambda offset, length: read(offset, length if length > _HOP else _HOP)


class _ReadAhead:
    """Hops from header to header, and reads straight through where the hops would be short."""

    def __init__(self, reader: Reader, all_wanted: bool) -> None:
        self._reader, self._all_wanted = reader, all_wanted
        self._block, self._start = b"", 0
        self._previous = 0
        self._short_hops = 0
        self._latency = float("inf")

    def read(self, offset: int, length: int) -> bytes:
        length = min(max(length, _HOP), self._reader.size - offset)
        if offset > self._previous + _HOP:
            self._short_hops = self._short_hops + 1 if self._is_short(offset - self._previous) else 0
        self._previous = offset
        if not self._start <= offset <= self._start + len(self._block) - length:
            through = self._short_hops >= 2 or self._reader.size <= _SMALL_FILE
            began = time.perf_counter()
            self._block = self._reader.read(offset, max(length, _BLOCK) if through else length)
            self._start, self._latency = offset, min(self._latency, time.perf_counter() - began)
        return self._block[offset - self._start : offset - self._start + length]

    def _is_short(self, hop: int) -> bool:
        if hop < _SMALL_FIELD and self._reader.size > hop * _MANY_FIELDS:
            return True
        return self._all_wanted and hop < min(self._latency * _BYTES_A_SECOND, _MAX_GAP)
