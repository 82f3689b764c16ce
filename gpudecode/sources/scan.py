"""Scans files for their fields, reading as little of them as pays."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from gpudecode.errors import Failure
from gpudecode.grib.counting import count_fields
from gpudecode.grib.field import Field, Source
from gpudecode.grib.scanner import scan_fields
from gpudecode.grib.search import Read
from gpudecode.grib.tally import LimitError, Tally
from gpudecode.parallel import REQUESTS_AT_ONCE, map_threads, usable_cores
from gpudecode.sources.containers import SNIFF_BYTES, Unpacked, is_container, unpack
from gpudecode.sources.hopping import HOP, MAX_SCOUTS, Hopper
from gpudecode.sources.readers import LocalReader, Reader, open_stored
from gpudecode.sources.table import Fields, read_table
from gpudecode.storage.filesystems import CONNECTIONS
from gpudecode.storage.retries import NoRangesError, StorageError
from gpudecode.storage.urls import local_path
from gpudecode.storage.versions import UNKNOWN_SIZE

_COMPRESSED_ENDINGS = ("z", "bz2", ".zip")  # "z" stands for .gz, .tgz, .xz and the like
# Bytes that a count of the fields reads at a time. From a remote file, it is many times what the scan takes.
_LOCAL_WINDOW = 1 << 14
_REMOTE_WINDOW = 1 << 24
_LARGE_FIELD = 1 << 16  # bytes; such fields are hopped over, and not read through

Shortcut = Callable[[Source], list[Field] | None]  # gives all wanted fields of a file without a whole scan, if it can


class ScannedFile(NamedTuple):
    """What the scan of one file found: its fields, and whatever could not be read."""

    source: Source
    fields: Fields
    failures: list[Failure]
    unfinished: bool = False  # it ends too early, as it would while it is being uploaded
    unread: bool = False  # the store failed, so nothing is known of the file
    side_files: int = 0
    # Whether the lack of a field that an earlier version had can mean that the producer has withdrawn the field.
    # An archive can also lack a field that it has lost, dropped or never selected.
    may_withdraw: Callable[[Field], bool] = lambda field: True


def scan_files(
    files: Sequence[Source], *, all_wanted: bool = False, shortcut: Shortcut | None = None
) -> Iterator[ScannedFile]:
    """Scan many files at once, and yield the results in the order of the files.

    `all_wanted` says that every field will be decoded, so that saving requests matters more than saving bytes.
    """
    threads = min(_useful_threads(files), len(files))
    scouts = min(CONNECTIONS // max(len(files), 1), MAX_SCOUTS)  # many files keep the connections busy by themselves

    def scan(file: Source) -> ScannedFile:
        fields = shortcut(file) if shortcut else None
        return _scan_file(file, all_wanted, scouts) if fields is None else ScannedFile(file, fields, [])

    return map_threads(scan, files, threads)


def _useful_threads(files: Sequence[Source]) -> int:
    if any(local_path(file.access.url) is None for file in files):
        return REQUESTS_AT_ONCE
    if any(file.url.endswith(_COMPRESSED_ENDINGS) for file in files):
        return usable_cores()
    return 1  # parsing holds the GIL, so threads pay only where files are fetched or decompressed


def _scan_file(source: Source, all_wanted: bool, scouts: int) -> ScannedFile:
    try:
        try:
            with open_stored(source, for_scan=True) as reader:
                if reader.size == UNKNOWN_SIZE:
                    raise NoRangesError
                read: Read
                if reader.remote:
                    read = Hopper(reader, all_wanted=all_wanted, scouts=scouts).read
                else:
                    read = _reading_ahead(reader)
                if not is_container(read(0, SNIFF_BYTES)):
                    tally = Tally(reader.size, partial(_count_file, source, reader, read))
                    return _scan_grib(source, reader, read, tally)
        except NoRangesError:
            pass  # the whole file is downloaded, as a container is
        return _scan_container(source)
    except LimitError as error:
        return ScannedFile(source, [], [Failure(source.url, None, str(error))])
    except StorageError as error:
        return ScannedFile(source, [], [Failure(source.url, None, str(error))], unread=True)


def _scan_grib(source: Source, reader: Reader, read: Read, tally: Tally) -> ScannedFile:
    """Read an ordinary local file as a table, and leave any other to the scanner."""
    table = read_table(source, reader, tally.unsuspicious_fields) if isinstance(reader, LocalReader) else None
    if table:
        tally.add_fields(len(table), reader.size)
        return ScannedFile(source, table, [])
    return ScannedFile(source, *scan_fields(source, reader.size, read, tally))


def _scan_container(source: Source) -> ScannedFile:
    unpacked = unpack(source, for_scan=True)
    fields: list[Field] = []
    unfinished = unpacked.unfinished
    failures = [Failure(str(replace(source, member=name)), None, cause) for name, cause in unpacked.damage]
    size = sum(span.length for span in unpacked.members.values())
    tally = Tally(size, lambda _field_size: _count_members(source, unpacked))
    for name in unpacked.members:
        reader = unpacked.reader(name)
        scanned = _scan_grib(replace(source, member=name), reader, _reading_ahead(reader), tally)
        tally.member_start += reader.size
        fields += scanned.fields
        failures += scanned.failures
        if scanned.unfinished and not name:  # a named member that ends too early was archived that way
            unfinished = True
    if not fields and not failures:
        failures.append(Failure(source.url, None, "the archive holds no GRIB file"))
    return ScannedFile(source, fields, failures, unfinished, side_files=unpacked.side_files)


def _count_file(source: Source, reader: Reader, read_header: Read, field_size: float) -> None:
    """Raise LimitError if a quick count finds the file past the limit."""
    if field_size >= _LARGE_FIELD:  # the scan's own reads serve best, since they share what scouts have fetched
        count_fields(source, reader.size, read_header, Tally(), HOP)
        return
    window_size = _REMOTE_WINDOW if reader.remote else _LOCAL_WINDOW
    count_fields(source, reader.size, reader.read, Tally(), window_size)


def _count_members(source: Source, unpacked: Unpacked) -> None:
    """Raise LimitError if a quick count finds the members together past the limit."""
    tally = Tally()
    for name in unpacked.members:
        reader = unpacked.reader(name)
        count_fields(source, reader.size, reader.read, tally, _LOCAL_WINDOW)


def _reading_ahead(reader: Reader) -> Read:
    """A function that reads at least HOP bytes, so that one call mostly brings all the headers of a field."""
    read = reader.read
    return lambda offset, length: read(offset, length if length > HOP else HOP)
