"""Expands paths, URLs and globs into the files that they stand for, each with its version."""

import errno
import glob
import os
import stat
from collections.abc import Iterable, Iterator
from functools import partial
from io import IOBase
from typing import Any, NamedTuple

from gpudecode.errors import Failure, UsageError
from gpudecode.grib.field import Access, Source
from gpudecode.parallel import REQUESTS_AT_ONCE, map_threads
from gpudecode.sources.remote_listing import Found, RemoteLister
from gpudecode.sources.side_files import is_side_file
from gpudecode.storage.filesystems import file_system
from gpudecode.storage.folders import literal_root
from gpudecode.storage.options import Options
from gpudecode.storage.retries import StorageError, explain, with_retries
from gpudecode.storage.store import LEDGER
from gpudecode.storage.urls import local_path, redact
from gpudecode.storage.versions import remote_version
from gpudecode.system import with_slashes

Sources = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]

ABSENT = "the file is absent"  # which a template or a public archive stands for

_EMPTY_FOLDER = "the folder holds no file"
_NO_MATCH = "the pattern matches no file"
_ONLY_SIDE_FILES = "there are only side files, such as indexes"
_SAME_NAME = (
    "the URLs of two different files differ only in what may be a secret, such as key=…, "
    "so one is left out; add a parameter that tells them apart, such as &n=2"
)


class Listing(NamedTuple):
    """The files that some sources stand for, and what was passed over or went wrong in finding them."""

    files: list[Source]
    side_files: int
    failures: list[Failure]  # of what could not be listed
    unmatched: list[Failure]  # of sources that stand for no file


def as_patterns(sources: Sources) -> list[str]:
    """One source or several, as a list of strings. Raises UsageError for anything but text and paths."""
    given: list[Any] = [sources]
    if isinstance(sources, Iterable) and not isinstance(sources, str | IOBase):  # text and open files iterate too
        given = list(sources)
    for source in given:
        if not isinstance(source, str | os.PathLike):
            raise UsageError(f"a source is a path, URL or glob, not a {type(source).__name__}")
    return [source if "://" in source else with_slashes(source) for source in map(os.fspath, given)]


def list_sources(sources: Sources, options: Options, exclude: str | None = None) -> Listing:
    """Find the files that the sources stand for. Sources keep their order, and the files of each are sorted.

    Nothing at or under `exclude` is listed, nor anything in an output of gpudecode that lies among the sources.
    """
    patterns = as_patterns(sources)
    files: dict[str, Source] = {}
    side_files: set[str] = set()
    failures: list[Failure] = []
    unmatched: list[Failure] = []

    remote_patterns = sum(1 for pattern in patterns if local_path(pattern) is None)
    expand = partial(_expand, options=options, failures=failures)
    expansions = map_threads(expand, patterns, min(remote_patterns, REQUESTS_AT_ONCE))
    for pattern, found in zip(patterns, expansions, strict=True):
        if isinstance(found, StorageError):
            failure = Failure(redact(pattern), None, str(found))
            if found.absent:
                unmatched.append(failure)
            else:
                failures.append(failure)
            continue
        if exclude:
            found = [entry for entry in found if not f"{entry.source.url}/".startswith(f"{exclude}/")]
        # A file that is the only source is read whatever it is called.
        named_alone = len(patterns) == 1 and len(found) == 1 and not found[0].relative_path
        for relative_path, source in found:
            if not named_alone and is_side_file(relative_path or os.path.basename(source.url)):
                side_files.add(source.url)
            elif _is_another_file(source, files.setdefault(source.url, source)):
                failures.append(Failure(source.url, None, _SAME_NAME))
        if not found:
            unmatched.append(Failure(redact(pattern), None, _why_no_file(pattern)))
    if side_files and not files:
        unmatched.append(Failure(redact(patterns[0]), None, _ONLY_SIDE_FILES))
    return Listing(list(files.values()), len(side_files), sorted(set(failures), key=str), unmatched)


def joined_listings(listings: list[Listing]) -> Listing:
    """All that some listings have, with each file once."""
    return Listing(
        list({file.url: file for listing in listings for file in listing.files}.values()),
        sum(listing.side_files for listing in listings),
        [failure for listing in listings for failure in listing.failures],
        [failure for listing in listings for failure in listing.unmatched],
    )


def _is_another_file(source: Source, namesake: Source) -> bool:
    """Whether two files that are known by one name, once their secrets are hidden, cannot be the same."""
    is_same_version = (source.size, source.version) == (namesake.size, namesake.version)
    return not is_same_version and source.access.url != namesake.access.url


def is_empty_inbox(unmatched: Failure) -> bool:
    """Whether a source that stands for no file is a place where files may yet come, and no wrong path."""
    if unmatched.cause == _NO_MATCH:
        pattern = local_path(unmatched.source)
        return pattern is None or os.path.isdir(literal_root(pattern) or "/")
    return unmatched.cause in (_EMPTY_FOLDER, _ONLY_SIDE_FILES)


def is_awaited(unmatched: Failure) -> bool:
    """Whether a service just waits for the files of a source that stands for none."""
    return unmatched.cause == ABSENT or is_empty_inbox(unmatched)


def _expand(pattern: str, options: Options, failures: list[Failure]) -> list[Found] | StorageError:
    """The sorted files of one pattern, or why it cannot be listed. Trouble with a part is added to `failures`."""
    try:
        path = local_path(pattern)
        if path is None:
            found = RemoteLister(pattern, options, failures).files()
        else:
            found = list(_LocalLister(path, failures).files())
        return sorted(found, key=lambda entry: entry.source.url)
    except StorageError as error:
        return error


def _why_no_file(pattern: str) -> str:
    if os.path.isdir(f"{local_path(pattern)}/{LEDGER}"):
        return "this is an output of gpudecode, not GRIB; only one made with --compression grib can be a source of run"
    return _NO_MATCH if glob.has_magic(pattern) else _EMPTY_FOLDER


def current_version(access: Access) -> tuple[int, str] | None:
    """The size and version that a file has now, or None if it is gone."""
    try:
        local = local_path(access.url)
        if local is not None:
            return local_version(with_retries(lambda: os.stat(local), {}))
        system, path = file_system(*access)
        system.invalidate_cache(path)
        return remote_version(with_retries(lambda: system.info(path), access.options))
    except StorageError as error:
        if error.absent:
            return None
        raise


def local_version(status: os.stat_result) -> tuple[int, str]:
    """The size and version of a local file. Its time of modification serves as the version."""
    return status.st_size, str(status.st_mtime_ns)


class _LocalLister:
    """Finds the files of one local path or glob. What cannot be read is added to `failures`."""

    def __init__(self, pattern: str, failures: list[Failure]) -> None:
        self._pattern = pattern
        self._failures = failures
        self._visited: set[tuple[int, int]] = set()  # the device and inode of each folder
        self._in_output: dict[str, bool] = {}  # by folder

    def files(self) -> Iterator[Found]:
        pattern = self._pattern
        is_literal = os.path.lexists(pattern) or not glob.has_magic(pattern)
        if is_literal:
            with_retries(lambda: os.stat(pattern), {})  # raises StorageError if it is not there
            yield from self._walk(pattern, "")
            return
        self._failures.extend(_closed_folders(pattern))
        for path in map(with_slashes, glob.glob(pattern, recursive=True)):
            if not self._is_in_output(os.path.dirname(path)):
                relative_path = "" if os.path.isdir(path) else os.path.basename(path)
                yield from self._walk(path, relative_path)

    def _walk(self, path: str, relative_path: str) -> Iterator[Found]:
        try:
            status = os.stat(path)
            if stat.S_ISREG(status.st_mode):
                yield Found(relative_path, Source(path, *local_version(status), Access(path, {})))
            elif not stat.S_ISDIR(status.st_mode):
                self._failures.append(Failure(path, None, "not a regular file; pipes and devices cannot be read"))
            elif (status.st_dev, status.st_ino) not in self._visited:  # links may lead in a circle
                self._visited.add((status.st_dev, status.st_ino))
                names = os.listdir(path)
                if LEDGER in names:  # an output of gpudecode
                    return
                for name in names:
                    yield from self._walk(f"{path.rstrip('/')}/{name}", f"{relative_path}/{name}".lstrip("/"))
        except OSError as error:
            was_moved_away = not os.path.lexists(path) and isinstance(error, FileNotFoundError)
            if not was_moved_away:
                self._failures.append(Failure(path, None, explain(error, {})))

    def _is_in_output(self, folder: str) -> bool:
        """Whether the wildcards have led to an output of gpudecode, or to a folder within one."""
        if folder not in self._in_output:
            is_below_root = len(folder) > len(literal_root(self._pattern))
            parent = os.path.dirname(folder).rstrip("/")
            self._in_output[folder] = is_below_root and (
                os.path.isdir(f"{folder}/{LEDGER}") or self._is_in_output(parent)
            )
        return self._in_output[folder]


def _closed_folders(pattern: str) -> Iterator[Failure]:
    """A failure for each folder on the way of a glob that may not be read. `glob` passes over them in silence."""
    while glob.has_magic(pattern):
        pattern = os.path.dirname(pattern)
        for folder in map(with_slashes, glob.glob(os.path.join(pattern, ""), recursive=True)):
            if not os.access(folder, os.R_OK | os.X_OK) and not folder.endswith("/lost+found/"):
                yield Failure(folder.rstrip("/"), None, os.strerror(errno.EACCES))
