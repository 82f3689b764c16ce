"""Scans files for their fields, reading as little of them as pays."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from gpudecode.errors import Failure
from gpudecode.grib.field import Field, Source
from gpudecode.grib.scanner import scan_fields
from gpudecode.grib.search import Read
from gpudecode.parallel import REQUESTS_AT_ONCE, map_threads, usable_cores
from gpudecode.sources.containers import SNIFF_BYTES, is_container, unpack
from gpudecode.sources.hopping import HOP, MAX_SCOUTS, Hopper
from gpudecode.sources.readers import NoRangesError, Reader, open_stored
from gpudecode.storage.filesystems import CONNECTIONS
from gpudecode.storage.retries import StorageError
from gpudecode.storage.urls import local_path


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
    scouts = min(CONNECTIONS // max(len(files), 1), MAX_SCOUTS)  # many files keep the connections busy by themselves
    return map_threads(lambda file: _scan_file(file, all_wanted, scouts), files, min(threads, len(files)))


def _scan_file(source: Source, all_wanted: bool, scouts: int) -> ScannedFile:
    try:
        try:
            with open_stored(source) as reader:
                read = Hopper(reader, all_wanted=all_wanted, scouts=scouts).read if reader.remote else _local(reader)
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
    return lambda offset, length: read(offset, length if length > HOP else HOP)
