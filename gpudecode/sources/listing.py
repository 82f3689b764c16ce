"""From what the user typed to the files that it stands for, each with its version."""

import errno
import glob
import os
import re
import stat
from collections.abc import Iterable, Iterator, Mapping
from datetime import datetime
from functools import cache
from io import IOBase
from typing import Any, NamedTuple

from gpudecode.errors import Failure, UsageError
from gpudecode.grib.field import Access, Source
from gpudecode.parallel import REQUESTS_AT_ONCE, map_threads
from gpudecode.storage.filesystems import file_system
from gpudecode.storage.folders import Folders, literal_root
from gpudecode.storage.options import Options
from gpudecode.storage.retries import StorageError, explain, with_retries
from gpudecode.storage.store import LEDGER
from gpudecode.storage.urls import is_http, local_path, redact

Sources = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]
UNKNOWN_SIZE = -1

_SIDE_FILE = re.compile(
    r"(\.(idx|index|inv|gbx9|ncx\d|md5|sha\d*|(md5|sha\d*)sum|crc|sig|asc|txt|md|json|csv|tsv|log|pdf|png"
    r"|tmp|part|partial|crdownload)|^(readme|license|manifest|_success|md5sums|sha\d+sums|checksums?"
    r"|thumbs\.db|index\.html))$",
    re.IGNORECASE,
)
_VERSION_KEYS = ("ETag", "etag", "generation", "mtime", "LastModified", "Last-Modified", "last_modified", "created")


class Listing(NamedTuple):
    files: list[Source]
    side_files: int
    failures: list[Failure]  # of what could not be listed
    unmatched: list[Failure]  # of sources that stand for no file


def as_patterns(sources: Sources) -> list[str]:
    found = list(sources) if isinstance(sources, Iterable) and not isinstance(sources, str | IOBase) else [sources]
    if wrong := [source for source in found if not isinstance(source, str | os.PathLike)]:
        raise UsageError(f"a source is a path, URL or glob, not a {type(wrong[0]).__name__}")
    return [os.fspath(source) for source in found]


def is_side_file(relative_path: str) -> bool:
    """Indexes, checksums, notes, hidden files, and uploads under a temporary name."""
    parts = relative_path.split("/")
    hidden = any(part.startswith((".", "__MACOSX")) and part not in (".", "..") for part in parts)
    return hidden or _SIDE_FILE.search(parts[-1]) is not None


def list_sources(sources: Sources, options: Options, exclude: str | None = None) -> Listing:
    """Sources keep their order, and the files of each are sorted.

    Nothing under `exclude` is listed, nor anything in an output of gpudecode that lies among the sources.
    """
    patterns = as_patterns(sources)
    files: dict[str, Source] = {}
    side_files, failures, unmatched = set[str](), list[Failure](), list[Failure]()

    def expand(pattern: str) -> list[tuple[str, Source]] | StorageError:
        try:
            path = local_path(pattern)
            found = _remote(pattern, options, failures) if path is None else _local(path, failures)
            return sorted(found, key=lambda entry: entry[1].url)
        except StorageError as error:
            return error

    remote = sum(local_path(pattern) is None for pattern in patterns)
    for pattern, found in zip(patterns, map_threads(expand, patterns, min(remote, REQUESTS_AT_ONCE)), strict=True):
        if isinstance(found, StorageError):
            (unmatched if found.absent else failures).append(Failure(redact(pattern), None, str(found)))
            continue
        found = [entry for entry in found if not (exclude and entry[1].url.startswith(f"{exclude}/"))]
        named_alone = len(patterns) == 1 and len(found) == 1 and not found[0][0]
        for relative, source in found:
            if not named_alone and is_side_file(relative or source.url.rpartition("/")[2]):
                side_files.add(source.url)
            else:
                files.setdefault(source.url, source)
        if not found:
            cause = "the pattern matches no file" if glob.has_magic(pattern) else "the folder holds no file"
            if os.path.isdir(f"{local_path(pattern)}/{LEDGER}"):
                cause = "this is an output of gpudecode, not GRIB; gpudecode status describes it"
            unmatched.append(Failure(redact(pattern), None, cause))
    if side_files and not files:
        unmatched.append(Failure(redact(patterns[0]), None, "there are only side files, such as indexes"))
    return Listing(list(files.values()), len(side_files), sorted(set(failures), key=str), unmatched)


def current_version(access: Access) -> tuple[int, str] | None:
    """The size and version that a file has now, or None if it is gone."""
    try:
        if (local := local_path(access.url)) is not None:
            return local_version(with_retries(lambda: os.stat(local), {}))
        system, path = file_system(*access)
        system.invalidate_cache(path)
        return _remote_version(with_retries(lambda: system.info(path), access.options))
    except StorageError as error:
        if error.absent:
            return None
        raise


def local_version(status: os.stat_result) -> tuple[int, str]:
    return status.st_size, str(status.st_mtime_ns)


def _remote_version(info: Mapping[str, Any]) -> tuple[int, str]:
    version = next((info[key] for key in _VERSION_KEYS if info.get(key)), "")
    if isinstance(version, datetime):
        version = version.timestamp()
    return UNKNOWN_SIZE if info.get("size") is None else info["size"], str(version)


def _local(pattern: str, failures: list[Failure]) -> Iterator[tuple[str, Source]]:
    """Each file with its path below the folder that was named; empty if the file itself was."""
    literal = os.path.lexists(pattern) or not glob.has_magic(pattern)
    if literal:
        with_retries(lambda: os.stat(pattern), {})
    visited = set()

    @cache
    def is_in_output(folder: str) -> bool:
        below_root = len(folder) > len(literal_root(pattern))
        return below_root and (os.path.isdir(f"{folder}/{LEDGER}") or is_in_output(os.path.dirname(folder).rstrip("/")))

    def walk(path: str, relative: str) -> Iterator[tuple[str, Source]]:
        try:
            status = os.stat(path)
            if stat.S_ISREG(status.st_mode):
                yield relative, Source(path, *local_version(status), Access(path, {}))
            elif not stat.S_ISDIR(status.st_mode):
                failures.append(Failure(path, None, "not a regular file; pipes and devices cannot be read"))
            elif (status.st_dev, status.st_ino) not in visited:  # links may lead in a circle
                visited.add((status.st_dev, status.st_ino))
                names = os.listdir(path)
                for name in names if LEDGER not in names else ():
                    yield from walk(os.path.join(path, name), f"{relative}/{name}".lstrip("/"))
        except OSError as error:
            if os.path.lexists(path) or not isinstance(error, FileNotFoundError):  # else it was just moved away
                failures.append(Failure(path, None, explain(error, {})))

    if literal:
        yield from walk(pattern, "")
        return
    failures += _closed_folders(pattern)
    for path in glob.glob(pattern, recursive=True):
        if not is_in_output(os.path.dirname(path)):
            yield from walk(path, "" if os.path.isdir(path) else os.path.basename(path))


def _closed_folders(pattern: str) -> Iterator[Failure]:
    """Those on the way of a glob that may not be read, which `glob` passes over in silence."""
    while glob.has_magic(pattern):
        pattern = os.path.dirname(pattern)
        for folder in glob.glob(os.path.join(pattern, ""), recursive=True):
            if not os.access(folder, os.R_OK | os.X_OK) and not folder.endswith("/lost+found/"):
                yield Failure(folder.rstrip("/"), None, os.strerror(errno.EACCES))


def _remote(pattern: str, options: Options, failures: list[Failure]) -> Iterator[tuple[str, Source]]:
    system, path = file_system(pattern, options)
    http = is_http(pattern)
    system.invalidate_cache()

    def source(name: str, info: Mapping[str, Any]) -> Source:
        url = name if http else _rebuild(pattern, path, name, system)
        return Source(redact(url), *_remote_version(info), Access(url, options))

    def listed(info: Mapping[str, Any]) -> Source | None:
        try:  # a page of links gives neither size nor version
            return source(info["name"], with_retries(lambda: system.info(info["name"]), options) if http else info)
        except StorageError as error:
            if not is_side_file(info["name"].rpartition("/")[2]):
                failures.append(Failure(redact(info["name"]), None, str(error)))
            return None

    is_glob = "*" in path.partition("?")[0] if http else glob.has_magic(path)
    if not is_glob and not pattern.endswith("/"):
        info = with_retries(lambda: system.info(path), options)
        if info["type"] != "directory":
            yield "", source(path, info)
            return
    folders, root = Folders(system, options), literal_root(path) if is_glob else path.rstrip("/")
    found = folders.files_matching(path) if is_glob else folders.files_below(path)
    outputs = tuple({info["name"].partition(f"/{LEDGER}/")[0] + "/" for info in found if f"/{LEDGER}/" in info["name"]})
    found = [info for info in found if not info["name"].startswith(outputs)]
    sources = map_threads(listed, found, REQUESTS_AT_ONCE if http else 1)
    for info, file in zip(found, sources, strict=True):
        if file:
            yield info["name"].removeprefix(root).lstrip("/"), file


def _rebuild(pattern: str, path: str, name: str, system: Any) -> str:
    """The URL of a listed name, with the protocol, host and chain that the pattern has."""
    head, chain, tail = pattern.partition("::")
    if chain and path.strip("/") not in head:  # a cache in front of the real file system
        return head + chain + _rebuild(tail, path, name, system)
    stem = path.strip("/")
    if stem and head.rstrip("/").endswith(stem):
        return head.rstrip("/").removesuffix(stem) + name.lstrip("/") + chain + tail
    return str(system.unstrip_protocol(name)) + chain + tail
