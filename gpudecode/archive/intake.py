"""Finds the files that sources stand for, and the way to their fields. A source may be a packed store or an index.

The ledger of such an archive has the headers of its fields, so nothing is scanned again.
"""

import glob
import os
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import groupby
from typing import TYPE_CHECKING, NamedTuple, Protocol

from gpudecode.errors import Failure, OutputError, UsageError
from gpudecode.finding.templates import PUBLIC, is_template
from gpudecode.grib.field import Source
from gpudecode.model.layout import Group
from gpudecode.request.conversion import Conversion
from gpudecode.sources.listing import Listing, Sources, as_patterns, joined_listings, list_sources
from gpudecode.sources.scan import ScannedFile, Shortcut, scan_files
from gpudecode.storage.icechunk import is_repository
from gpudecode.storage.options import Options
from gpudecode.storage.store import LEDGER, Store
from gpudecode.storage.urls import display_name, is_http, local_path, redact
from gpudecode.system import with_slashes

if TYPE_CHECKING:
    from gpudecode.finding.expansion import Expanded
    from gpudecode.storage.icechunk.repository import Repository

_ARCHIVE_ENDINGS = (".zarr", ".icechunk")

Scan = Callable[[Sequence[Source]], Iterator[ScannedFile]]


class Intake(NamedTuple):
    """The files of some sources, with the function that gives the fields of any of them."""

    listing: Listing
    scan: Scan
    notices: Sequence[str] = ()
    groups: Sequence[Group] = ()  # of the archives among the sources
    indexes: Sequence["Repository"] = ()  # among the sources
    archives: Sequence[str] = ()  # the names of the public ones among the sources
    steps: Collection[int] = ()  # that their runs are known to have


class Archive(Protocol):
    """A packed store or an index, as a source."""

    files: list[Source]  # those that its fields are read from
    failures: list[Failure]  # of what it should have, and lacks
    notices: list[str]
    groups: list[Group]
    repository: "Repository | None"  # of an index

    def scan(self, files: Sequence[Source]) -> Iterator[ScannedFile]:
        """The fields of some of its files, in their order."""
        ...


def take_in(
    sources: Sources,
    options: Options,
    exclude: str | None = None,
    conversion: Conversion | None = None,
    *,
    decodes: bool = True,
) -> Intake:
    """List the sources. GRIB files come before the files of archives.

    With a conversion, templates are filled in, and a scan may leave out the fields that it does not need.
    """
    given = as_patterns(sources)
    expansions = expand_templates(given, conversion, options, exclude)
    patterns = [pattern for pattern in given if pattern not in expansions]
    archives = _open_archives(filter(_looks_like_archive, patterns), options)
    others = [pattern for pattern in patterns if pattern not in archives]
    plain = take_in_files(others, expansions.values(), options, exclude)
    listing = plain.listing

    unmatched = {failure.source for failure in listing.unmatched}
    matched = set()
    for pattern in others:
        found = _open_archives(_outputs_of(pattern, options, exclude, redact(pattern) in unmatched), options)
        archives |= found
        if found:
            matched.add(redact(pattern))
    listing = listing._replace(unmatched=[failure for failure in listing.unmatched if failure.source not in matched])

    shortcut = shortcut_for(listing, conversion, decodes=decodes)
    all_wanted = conversion is not None and decodes and not conversion.selection
    offers = _Offers(listing, partial(scan_files, all_wanted=all_wanted, shortcut=shortcut))
    offers.notices += plain.notices
    for archive in archives.values():
        offers.add(archive)
    opened = [archive for archive in archives.values() if not isinstance(archive, Failure)]
    groups = [group for archive in opened for group in archive.groups]
    indexes = [archive.repository for archive in opened if archive.repository]
    steps = next(iter(expansions.values())).steps if expansions and len(given) == 1 else ()
    return Intake(offers.listing(), offers.scan, offers.notices, groups, indexes, plain.archives, steps)


def take_in_files(
    patterns: list[str], expansions: Collection["Expanded"], options: Options, exclude: str | None
) -> Intake:
    """List plain sources, and add the files of expanded templates. No packed store or index is opened."""
    listings = [list_sources(patterns, options, exclude)] if patterns else []
    listing = joined_listings([*listings, *(each.listing for each in expansions)])
    notices = [notice for each in expansions for notice in each.notices]
    public = [each.archive for each in expansions if each.archive]
    return Intake(listing, scan_files, notices, archives=public)


def expand_templates(
    patterns: list[str], conversion: Conversion | None, options: Options, exclude: str | None
) -> dict[str, "Expanded"]:
    """What the templates and the public archives among some sources stand for. Raises UsageError."""
    if conversion and conversion.mirror and not any(pattern.startswith(PUBLIC) for pattern in patterns):
        raise UsageError("--mirror gives another root to a public archive, such as public:msm, and no source is one")
    templates = list(filter(is_template, patterns))
    if not templates:
        return {}
    from gpudecode.finding.expansion import expand

    conversion = conversion or Conversion.parse({})
    return {each: found for each in templates if (found := expand(each, conversion, options, exclude))}


def shortcut_for(listing: Listing, conversion: Conversion | None, *, decodes: bool) -> Shortcut | None:
    """The way through sidecars, which only remote files take."""
    if conversion is None or all("://" not in file.url for file in listing.files):
        return None
    from gpudecode.finding.sidecar_scan import SidecarScan, pays_for

    return SidecarScan(conversion, decodes=decodes) if pays_for(conversion) else None


class _Offers:
    """Joins the files of archives to those of a listing. Several indexes may each offer some fields of one file."""

    def __init__(self, listing: Listing, scan_listed: Scan) -> None:
        self.notices: list[str] = []
        self._listing = listing
        self._scan_listed = scan_listed
        self._files = {file.url: file for file in listing.files}
        self._failures = list(listing.failures)
        self._homes: dict[str, tuple[Archive, ...]] = {}

    def add(self, archive: Archive | Failure) -> None:
        if isinstance(archive, Failure):
            self._failures.append(archive)
            return
        self._failures += archive.failures
        self.notices += archive.notices
        for file in archive.files:
            known = self._files.setdefault(file.url, file)
            if known is file:
                self._homes[file.url] = (archive,)
            elif known.extent and known != file:
                cause = "two indexes have different versions of it; run gpudecode index again for both"
                self._failures.append(Failure(file.url, None, cause))
            elif known.extent:
                self._files[file.url] = replace(known, extent=f"{known.extent}+{file.extent}")
                self._homes[file.url] += (archive,)

    def listing(self) -> Listing:
        return self._listing._replace(files=list(self._files.values()), failures=self._failures)

    def scan(self, files: Sequence[Source]) -> Iterator[ScannedFile]:
        for homes, same_homes in groupby(files, lambda file: self._homes.get(file.url)):
            neighbours = list(same_homes)
            if homes is None:
                yield from self._scan_listed(neighbours)
            else:
                yield from map(_joined, zip(*(home.scan(neighbours) for home in homes), strict=True))


def _joined(parts: tuple[ScannedFile, ...]) -> ScannedFile:
    """What several archives have of one file, with each field once."""
    if len(parts) == 1:
        return parts[0]
    fields = {field.offset: field for part in parts for field in part.fields}
    failures = dict.fromkeys(failure for part in parts for failure in part.failures)
    unread = any(part.unread for part in parts)
    return ScannedFile(
        parts[0].source,
        [fields[offset] for offset in sorted(fields)],
        list(failures),
        unread=unread,
        may_withdraw=lambda field: any(part.may_withdraw(field) for part in parts),
    )


def _looks_like_archive(pattern: str) -> bool:
    path = local_path(pattern)
    if path is not None:
        return os.path.isdir(f"{path}/{LEDGER}")
    return pattern.rstrip("/").endswith(_ARCHIVE_ENDINGS) and not glob.has_magic(pattern)


def _outputs_of(pattern: str, options: Options, exclude: str | None, has_no_file: bool) -> list[str]:
    """The outputs that a local glob matches, or the remote one that a source names without the usual ending.

    The latter is looked for only where no GRIB file is found, so that other sources cost no further request.
    """
    path = local_path(pattern)
    if path is not None:
        is_simple_glob = glob.has_magic(path) and "**" not in path
        ledgers = sorted(map(with_slashes, glob.glob(f"{path}/{LEDGER}/"))) if is_simple_glob else []
        outputs = [ledger.removesuffix(f"/{LEDGER}/") for ledger in ledgers]
        return [output for output in outputs if output != exclude]
    if not has_no_file or is_http(pattern) or "*" in pattern or _looks_like_archive(pattern):
        return []
    with suppress(OutputError):  # the listing has said what is wrong with this source
        if LEDGER in (Store(pattern, options).children() or ()):
            return [pattern]
    return []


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
    from gpudecode.ledger.ledger import Ledger

    store = Store(url, options)
    ledger = Ledger.load(store)
    if ledger and ledger.generation and ledger.conversion.keeps_fields_packed:
        from gpudecode.archive.packed_source import PackedSource

        return PackedSource(url, ledger, options)
    if ledger is None and is_repository(store):
        from gpudecode.archive.index_source import IndexSource

        return IndexSource(url, store, options)
    return None
