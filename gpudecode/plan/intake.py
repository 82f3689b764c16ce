"""Finds the files that sources stand for, and the way to their fields. A source may be a packed store or an index.

The ledger of such an archive has the headers of its fields, so nothing is scanned again.
"""

import glob
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import groupby
from typing import NamedTuple, Protocol

from gpudecode.errors import Failure, OutputError
from gpudecode.grib.field import Source
from gpudecode.ledger.ledger import Ledger
from gpudecode.sources.listing import Listing, Sources, as_patterns, list_sources
from gpudecode.sources.scan import ScannedFile, scan_files
from gpudecode.storage.icechunk import is_repository
from gpudecode.storage.options import Options
from gpudecode.storage.store import LEDGER, Store
from gpudecode.storage.urls import display_name, is_http, local_path, redact

_ARCHIVE_ENDINGS = (".zarr", ".icechunk")


class Intake(NamedTuple):
    """The files of some sources, with the function that gives the fields of any of them."""

    listing: Listing
    scan: Callable[[Sequence[Source]], Iterator[ScannedFile]]
    notices: Sequence[str] = ()


class Archive(Protocol):
    """A packed store or an index, as a source."""

    files: list[Source]  # those that its fields are read from
    failures: list[Failure]  # of what it should have, and lacks
    notices: list[str]

    def scan(self, files: Sequence[Source]) -> Iterator[ScannedFile]:
        """The fields of some of its files, in their order."""
        ...


def take_in(sources: Sources, options: Options, exclude: str | None = None, *, all_wanted: bool = False) -> Intake:
    """List the sources. GRIB files come before the files of archives. `all_wanted` is as for `scan_files`."""
    patterns = as_patterns(sources)
    archives = _open_archives(filter(_looks_like_archive, patterns), options)
    others = [pattern for pattern in patterns if pattern not in archives]
    listing = list_sources(others, options, exclude) if others else Listing([], 0, [], [])

    # A remote archive under another name is found by holding no GRIB file, which costs the others no request.
    unmatched = {failure.source for failure in listing.unmatched}
    unknown = [pattern for pattern in others if redact(pattern) in unmatched and not _looks_like_archive(pattern)]
    archives |= _open_archives([pattern for pattern in unknown if _is_remote_output(pattern, options)], options)

    files = {file.url: file for file in listing.files}
    failures = list(listing.failures)
    notices = []
    homes: dict[str, Archive] = {}
    for archive in archives.values():
        if isinstance(archive, Failure):
            failures.append(archive)
            continue
        failures += archive.failures
        notices += archive.notices
        for file in archive.files:
            if files.setdefault(file.url, file) is file:
                homes[file.url] = archive

    def scan(chosen: Sequence[Source]) -> Iterator[ScannedFile]:
        for home, neighbours in groupby(chosen, lambda file: homes.get(file.url)):
            scan_some = home.scan if home else partial(scan_files, all_wanted=all_wanted)
            yield from scan_some(list(neighbours))

    names = set(map(redact, archives))
    still_unmatched = [failure for failure in listing.unmatched if failure.source not in names]
    return Intake(Listing(list(files.values()), listing.side_files, failures, still_unmatched), scan, notices)


def _looks_like_archive(pattern: str) -> bool:
    path = local_path(pattern)
    if path is not None:
        return os.path.isdir(f"{path}/{LEDGER}")
    return pattern.rstrip("/").endswith(_ARCHIVE_ENDINGS) and not glob.has_magic(pattern)


def _is_remote_output(pattern: str, options: Options) -> bool:
    if local_path(pattern) is not None or is_http(pattern) or "*" in pattern:
        return False
    with suppress(OutputError):  # the listing has said what is wrong with this source
        return LEDGER in (Store(pattern, options).children() or ())
    return False


def _open_archives(patterns: Iterable[str], options: Options) -> dict[str, Archive | Failure]:
    """Those of the sources that are archives, each opened or with the reason why it cannot be."""
    archives: dict[str, Archive | Failure] = {}
    for pattern in patterns:
        try:
            archive = _open_archive(pattern, options)
        except OutputError as error:
            name = display_name(pattern)
            archives[pattern] = Failure(name, None, str(error).removeprefix(name).lstrip(":/ "))
        else:
            if archive:
                archives[pattern] = archive
    return archives


def _open_archive(url: str, options: Options) -> Archive | None:
    """The archive at a URL, if there is one. These modules load only then, and Icechunk only for an index."""
    store = Store(url, options)
    ledger = Ledger.load(store)
    if ledger and ledger.generation and ledger.conversion.keeps_fields_packed:
        from gpudecode.plan.packed_source import PackedSource

        return PackedSource(url, ledger, options)
    if ledger is None and is_repository(store):
        from gpudecode.plan.index_source import IndexSource

        return IndexSource(url, store, options)
    return None
