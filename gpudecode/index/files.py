"""The source files of an index: which are new, which can be referred to, and which are no longer as they were."""

import glob
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from fnmatch import fnmatchcase

from gpudecode.archive.intake import shortcut_for
from gpudecode.archive.source_files import SourceFiles
from gpudecode.errors import Failure
from gpudecode.grib.field import Source, Span
from gpudecode.ledger.manifest import FileRecord, Manifest
from gpudecode.model.layout import seconds
from gpudecode.request.request import Request
from gpudecode.sources.containers import SNIFF_BYTES, is_container
from gpudecode.sources.listing import Listing
from gpudecode.sources.scan import ScannedFile, scan_files
from gpudecode.storage.folders import literal_root
from gpudecode.storage.icechunk.access import Reference, local_etag, location_of
from gpudecode.storage.icechunk.probe import Probe
from gpudecode.storage.retries import StorageError
from gpudecode.storage.urls import display_name, local_path, redact

_CONTAINER = (
    "an index cannot refer into a compressed file or an archive. Unpack it, or copy its fields with "
    "gpudecode run --compression grib"
)
_RECORDS_A_LISTED_FILE = 4
_NOT_IN_A_PREFIX = re.compile(r"/[^/]*[?#\\\x00-\x1f\ud800-\udfff].*", re.DOTALL)  # Icechunk parses one as a URL


class IndexedFiles:
    """Follows the files of one update, and keeps their records in the ledger.

    An index has no values of its own. So a file that is replaced or gone takes all of its fields with it.
    """

    def __init__(self, manifest: Manifest, request: Request, listing: Listing, roots: Sequence[str] = ()) -> None:
        """`roots` are the folders of templates, whose other files are not looked at."""
        self.sources = SourceFiles(request.resources.source_storage)
        self.sources.note_listing(listing.files)
        self.outdated: dict[str, tuple[int, ...]] = {}  # by URL, the runs of each file that is replaced or gone
        self.vanished: set[str] = set()  # those of them that are not listed now, and so bring nothing new
        self._manifest = manifest
        self._options = request.resources.source_storage
        self._listed = {file.url for file in listing.files}
        self._inodes: dict[str, int] = {}  # of the files that are scanned
        self._runs: dict[str, tuple[int, ...]] = {}  # likewise

        unmatched = {failure.source for failure in listing.unmatched + listing.failures}
        patterns = [display_name(pattern) for pattern in request.sources if redact(pattern) not in unmatched]
        self.folders = sorted({self._folder_of(pattern) for pattern in [*patterns, *map(display_name, roots)]} - {""})
        self._shortcut = shortcut_for(listing, request.conversion, decodes=False)
        self._note_changes(listing.files)
        self.forget_if_changed(self._unlisted_under(patterns) | self._unlisted_twins() | manifest.failed_files)

    def scan(self, files: Sequence[Source]) -> Iterator[ScannedFile]:
        """Read the headers of the files that can be referred to, and refuse the others."""
        if not files:
            return
        starts = [self.reference_to(file, Span(0, min(file.size, SNIFF_BYTES))) for file in files]
        referable = []
        for file, start in zip(files, Probe(self.folders, self._options).read(starts), strict=True):
            if isinstance(start, StorageError):
                yield ScannedFile(file, [], [Failure(file.url, None, f"Icechunk cannot read it: {start}")], unread=True)
            elif is_container(start):
                yield ScannedFile(file, [], [Failure(file.url, None, _CONTAINER)])
            else:
                referable.append(file)
        for scanned in scan_files(referable, shortcut=self._shortcut):
            runs = {field.init_time for field in scanned.fields}
            self._runs[scanned.source.url] = tuple(sorted(map(seconds, runs)))
            yield scanned

    def complete_records(self) -> None:
        """Add to the records of the scanned files what only an index needs."""
        for url, inode in self._inodes.items():
            record = self._manifest.files[url]
            self._manifest.set_file(url, record._replace(inode=inode, runs=self._runs.get(url, ())))

    def forget_if_changed(self, urls: Iterable[str]) -> set[str]:
        """Find which of these files are gone or replaced, though not listed now, and take them off the record."""
        changed = set()
        for url, version in self.sources.versions(set(urls) - self._listed - self.outdated.keys()).items():
            record = self._manifest.files[url]
            is_unread_and_there = record.version is None and version is not None
            if version != (record.size, record.version) and not is_unread_and_there:
                changed.add(url)
                self.outdated[url] = record.runs
                self._manifest.set_file(url, FileRecord(size=0, version=None, failures=[]))
        self.vanished |= changed
        return changed

    def reference_to(self, file: Source, span: Span) -> Reference:
        """A reference that holds only for this version of the file."""
        if local_path(file.url) is None:
            return Reference(location_of(file.url), file.version, *span)
        inode = self._inodes[file.url] if file.url in self._inodes else self._manifest.files[file.url].inode
        return Reference(location_of(file.url), local_etag(inode, int(file.version), file.size), *span)

    def _note_changes(self, files: list[Source]) -> None:
        """Find the listed files that will be scanned. A copy that was put in a file's place has another inode."""
        index = self._manifest
        index.files.prefetch(self._listed)
        for file in files:
            inode = _inode_of(file)
            record = index.files.get(file.url)
            if record and record.describes(file) and record.inode == inode:
                continue
            self._inodes[file.url] = inode
            if record:
                self.outdated[file.url] = record.runs
                index.scan_again(file.url)

    def _unlisted_under(self, patterns: list[str]) -> set[str]:
        """The files on record that these folders and globs would have listed if they were still there."""
        urls = set()
        for pattern in set(patterns) - self._listed:
            root = literal_root(f"{pattern}/")
            for url, record in self._manifest.files.read_between(f"{root}/", f"{root}0").items():  # "0" follows "/"
                is_covered = url.startswith(f"{pattern}/") or any(fnmatchcase(url, pattern + end) for end in ("", "/*"))
                if record.runs and is_covered:
                    urls.add(url)
        return urls

    def _unlisted_twins(self) -> set[str]:
        """The files on record that may be copies of listed ones. If such a file is gone, its twin takes its place.

        This reads the records of all files. So it is left out where a few files are added to a large index.
        """
        if self._inodes and self._manifest.files.count > _RECORDS_A_LISTED_FILE * len(self._listed):
            return set()
        records = {url: record for url, record in self._manifest.files.read_all().items() if record.runs}
        listed = {(record.size, record.runs) for url, record in records.items() if url in self._listed}
        return {url for url, record in records.items() if (record.size, record.runs) in listed} - self._listed

    def _folder_of(self, pattern: str) -> str:
        """The folder in which a source's files lie, or the nearest above it that Icechunk can name."""
        if pattern in self._listed:
            folder, _, _ = pattern.rpartition("/")
        elif glob.has_magic(pattern) and not os.path.isdir(pattern):
            folder = literal_root(pattern)
        else:
            folder = pattern
        return _NOT_IN_A_PREFIX.sub("", folder)


def _inode_of(file: Source) -> int:
    path = local_path(file.url)
    if path is not None:
        with suppress(OSError):  # its scan will say what is wrong
            return os.stat(path).st_ino
    return 0
