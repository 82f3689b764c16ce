"""Keeps the whole files that a URL such as `simplecache::s3://…` asks to have kept.

fsspec's caches know a file by its name alone, and so give its old bytes after a correction. This one knows it
by its version too.
"""

import hashlib
import os
import tempfile
import threading
import time
from collections.abc import Callable, Hashable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import IO, Any, NamedTuple
from weakref import WeakValueDictionary

from gpudecode.storage.options import Options
from gpudecode.storage.retries import StorageError, explain

_WHOLE_FILE_CACHES = ("simplecache", "filecache")
_CACHES = (*_WHOLE_FILE_CACHES, "blockcache", "cached")
_CACHE_OPTIONS = {"cache_storage", "cache_check", "check_files", "expiry_time", "same_names", "cache_mapper"}
_DRAFT = "draft-"
_ABANDONED_AFTER = 3600.0  # seconds without a write to a draft


class CacheLink(NamedTuple):
    """A chained URL, taken apart at its cache."""

    outer: str  # what comes before the cache, as in zip://a.bin::simplecache::…; mostly nothing
    inner: str  # what is cached
    options: dict[str, Any]  # without the cache's own
    folder: Path | None  # None for a cache of blocks, which is passed by


def find_cache(url: str, options: Options) -> CacheLink | None:
    """The first cache in a chain of URLs, if it has one."""
    links = url.split("::")
    for place, link in enumerate(links[:-1]):
        name = link.removesuffix("://")
        if name not in _CACHES:
            continue
        own = {**options.get(name, {}), **options}
        others = {key: value for key, value in options.items() if key != name and key not in _CACHE_OPTIONS}
        folder = _folder(own.get("cache_storage", "TMP")) if name in _WHOLE_FILE_CACHES else None
        return CacheLink("::".join(links[:place]), "::".join(links[place + 1 :]), others, folder)
    return None


def _folder(storage: Any) -> Path:
    """The folder that fsspec's `cache_storage` names. Of several, the last is the one to write in."""
    last = storage[-1] if isinstance(storage, list | tuple) else storage
    return Path(_temporary_folder().name) if last == "TMP" else Path(last).expanduser().absolute()


@cache
def _temporary_folder() -> tempfile.TemporaryDirectory[str]:
    """It is removed when the process ends."""
    return tempfile.TemporaryDirectory(prefix="gpudecode-")


def cached_copy(folder: Path, url: str, version: tuple[int, str], download: Callable[[IO[bytes]], None]) -> Path:
    """The path of a copy of one version of a file. If there is none, it is downloaded, and replaces older ones."""
    copies = folder / _digest(url)
    path = copies / _digest(repr(version))
    try:
        with lock_for(path):
            if not path.exists():
                copies.mkdir(parents=True, exist_ok=True)
                _publish(path, download)
                _remove_others(path)
    except OSError as error:
        raise StorageError(f"cannot write to the cache {folder}: {explain(error, {})}") from None
    return path


def _remove_others(path: Path) -> None:
    """Remove the other versions of a file, and the drafts that killed processes have left."""
    for other in path.parent.iterdir():
        with suppress(FileNotFoundError, PermissionError):  # Windows deletes no file that is being read
            is_under_way = other.name.startswith(_DRAFT) and time.time() - other.stat().st_mtime < _ABANDONED_AFTER
            if other != path and not is_under_way:
                other.unlink()


def _publish(path: Path, download: Callable[[IO[bytes]], None]) -> None:
    """Write a file whole or not at all."""
    draft = path.with_name(f"{_DRAFT}{os.urandom(8).hex()}")
    try:
        with open(draft, "w+b") as file:
            download(file)
            file.flush()
            os.fsync(file.fileno())
        with suppress(PermissionError):  # on Windows, another process is reading its own copy of this version
            draft.replace(path)
    finally:
        with suppress(FileNotFoundError):
            draft.unlink()


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="surrogateescape")).hexdigest()[:32]


_locks: WeakValueDictionary[Hashable, Any] = WeakValueDictionary()
_locks_lock = threading.Lock()


def lock_for(key: Hashable) -> threading.Lock:
    """The lock under which threads that want the same file download it only once."""
    with _locks_lock:
        lock: threading.Lock = _locks.setdefault(key, threading.Lock())
    return lock
