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

_COMPRESSED_ENDINGS = ("z", "bz2", ".zip")  # "z" stands for .gz, .tgz, .xz and the like


class ScannedFile(NamedTuple):
    """What the scan of one file found: its fields, and whatever could not be read."""

    source: Source
    fields: list[Field]
    failures: list[Failure]
    unfinished: bool = False  # it ends too early, as it would while it is being uploaded
    unread: bool = False  # the store failed, so nothing is known of the file
    side_files: int = 0


def scan_files(files: Sequence[Source], *, all_wanted: bool = False) -> Iterator[ScannedFile]:
    """Scan many files at once, and yield the results in the order of the files.

    `all_wanted` says that every field will be decoded, so that saving requests matters more than saving bytes.
    """
    threads = min(_useful_threads(files), len(files))
    scouts = min(CONNECTIONS // max(len(files), 1), MAX_SCOUTS)  # many files keep the connections busy by themselves
    return map_threads(lambda file: _scan_file(file, all_wanted, scouts), files, threads)


def _useful_threads(files: Sequence[Source]) -> int:
    if any(local_path(file.access.url) is None for file in files):
        return REQUESTS_AT_ONCE
    if any(file.url.endswith(_COMPRESSED_ENDINGS) for file in files):
        return usable_cores()
    return 1  # parsing holds the GIL, so threads pay only where files are fetched or decompressed


def _scan_file(source: Source, all_wanted: bool, scouts: int) -> ScannedFile:
    try:
        try:
            with open_stored(source) as reader:
                read: Read
                if reader.remote:
                    read = Hopper(reader, all_wanted=all_wanted, scouts=scouts).read
                else:
                    read = _reading_ahead(reader)
                if not is_container(read(0, SNIFF_BYTES)):
                    scanned = scan_fields(source, reader.size, read)
                    return ScannedFile(source, scanned.fields, scanned.failures, scanned.unfinished)
        except NoRangesError:
            pass  # the whole file is downloaded, as a container is
        return _scan_container(source)
    except StorageError as error:
        return ScannedFile(source, [], [Failure(source.url, None, str(error))], unread=True)


def _scan_container(source: Source) -> ScannedFile:
    unpacked = unpack(source)
    fields = []
    unfinished = unpacked.unfinished
    failures = [Failure(str(replace(source, member=name)), None, cause) for name, cause in unpacked.damage]
    for name in unpacked.members:
        reader = unpacked.reader(name)
        scanned = scan_fields(replace(source, member=name), reader.size, _reading_ahead(reader))
        fields += scanned.fields
        failures += scanned.failures
        if scanned.unfinished and not name:  # a named member that ends too early was archived that way
            unfinished = True
    if not fields and not failures:
        failures.append(Failure(source.url, None, "the archive holds no GRIB file"))
    return ScannedFile(source, fields, failures, unfinished, side_files=unpacked.side_files)


def _reading_ahead(reader: Reader) -> Read:
    """A function that reads at least HOP bytes, so that one call mostly brings all the headers of a field."""
    read = reader.read
    return lambda offset, length: read(offset, length if length > HOP else HOP)
