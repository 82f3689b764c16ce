"""The output's folder or bucket. An object appears whole or not at all, and is on the disk when it does."""

import copy
import errno
import os
import tempfile
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import IO, Any, TypeVar

from gpudecode.errors import DiskFullError, FileInUseError, OutputError
from gpudecode.parallel import REQUESTS_AT_ONCE, map_threads
from gpudecode.storage.filesystems import file_system, protocols
from gpudecode.storage.folders import HADOOP_MARKER, Folders
from gpudecode.storage.options import Options
from gpudecode.storage.retries import NoRangesError, StorageError, explain, with_retries
from gpudecode.storage.urls import display_name, local_path
from gpudecode.system import IN_USE, copy_permissions, drop_from_cache, sync_folder, when_free, with_slashes

T = TypeVar("T")

LEDGER = "_gpudecode"  # the folder that marks an output; Parquet readers pass over names with such a beginning
DRAFTS = f"{LEDGER}/drafts"

_LARGE_OBJECT = 8 << 20  # bytes
_RENAMES = 3
_DRAFT_BUFFER = 1 << 18  # bytes, so that small chunks do not each cost a system call
_PRECONDITION_FAILED = 412
_NOT_IMPLEMENTED = 501
_ATOMIC_PROTOCOLS = {"s3", "s3a", "gs", "gcs", "abfs", "az", "oss", "memory"}


class Store:
    """Reads, writes and lists the objects of one output.

    A key is a path below the output. Every failure is an OutputError.
    """

    def __init__(self, url: str, options: Options) -> None:
        self.folder = local_path(url)
        self.name = display_name(url)
        self._options = options
        self._recorded: Mapping[str, int] = {}
        self.make_room: Callable[[], None] | None = None  # called if a write finds the disk full, before a second try
        self.creates_exclusively = True  # if not, several who `create` an object at once may all succeed
        if self.folder is None:
            self._system, root = file_system(url, options)
            self._root = root.rstrip("/")
            self._atomic = has_atomic_writes(self._system)
            self.creates_exclusively = "ftp" not in protocols(self._system)
        else:
            self._root = self.folder

    @property
    def remote(self) -> bool:
        return self.folder is None

    def verifying(self, sizes: Mapping[str, int]) -> "Store":
        """The same store, for objects that are on record with these sizes and are about to be replaced.

        What they hold may exist nowhere else. So a short body is not taken for a damaged object, and a write
        is confirmed, since one that was dropped would leave an object that may well pass for the new one.
        """
        store = copy.copy(self)
        store._recorded = sizes
        return store

    def read(self, key: str) -> bytes | None:
        def request() -> bytes | None:
            try:
                if not self.remote:
                    with self._open(key) as file:
                        return file.read()
                data = bytes(self._system.cat_file(self._path(key)))
                self._check_whole(key, data)
                return data
            except (FileNotFoundError, NotADirectoryError):
                return None

        with self._failing("read", key):
            return with_retries(request, self._options)

    def read_range(self, key: str, offset: int, length: int) -> bytes:
        """Some bytes of an object. There are fewer if it ends before them, and none if it is not there."""

        def request() -> bytes:
            try:
                if not self.remote:
                    with self._open(key) as file:
                        file.seek(offset)
                        return file.read(length)
                end = min(offset + length, self._size(key))
                data = bytes(self._system.cat_file(self._path(key), start=offset, end=end)) if end > offset else b""
            except (FileNotFoundError, NotADirectoryError):
                return b""
            except NoRangesError:
                data = bytes(self._system.cat_file(self._path(key)))[offset:end]
            if len(data) < end - offset:
                raise ConnectionError(f"the store sent {len(data):,} of {end - offset:,} bytes")
            return data

        with self._failing("read", key):
            return with_retries(request, self._options)

    def write(self, key: str, data: bytes) -> None:
        """Create or replace an object."""
        if self.remote:
            self._upload(key, data)
            return
        try:
            self._write_locally(key, data)
        except DiskFullError:
            if self.make_room is None:
                raise
            self.make_room()
            self._write_locally(key, data)

    def _write_locally(self, key: str, data: bytes) -> None:
        with self.draft(key) as draft:
            draft.file.write(data)
            draft.publish()

    def move(self, source: str, target: str) -> None:
        """Give an object another key. If it is not there, it counts as moved already."""
        if self.remote:
            data = self.read(source)
            if data is not None:
                self.verifying({target: 0}).write(target, data)
                self.delete([source])
            return
        with self._failing("write", target):
            if os.path.exists(self._path(source)):
                self._put_in_place(self._path(source), target)

    def create(self, key: str, data: bytes) -> bool:
        """Write a remote object only if there is none. Returns whether it was written."""

        def request() -> bool:
            try:
                self._make_parent(self._path(key))
                self._system.pipe_file(self._path(key), data, mode="create")
            except FileExistsError:
                return False
            return True

        with self._failing("write", key):
            try:
                if self.creates_exclusively:
                    return with_retries(request, self._options)
            except StorageError as error:
                if error.status == _PRECONDITION_FAILED:  # s3fs knows only Amazon's wording of it
                    return False
                if error.status != _NOT_IMPLEMENTED:
                    raise
                self.creates_exclusively = False
        absent = self.read(key) is None  # the best that a store without conditional writes allows
        if absent:
            self.write(key, data)
        return absent

    @contextmanager
    def draft(self, key: str) -> Iterator["Draft"]:
        """A file to write in, which is dropped unless it is published."""
        path = self._path(f"{DRAFTS}/{uuid.uuid4().hex}")

        def publish() -> None:
            if self.remote:
                file.seek(0)
                self._upload(key, file.read())
            else:
                file.flush()
                os.fsync(file.fileno())
                if file.tell() >= _LARGE_OBJECT:  # the next object takes its pages, and the sources stay cached
                    drop_from_cache(file)
                file.close()
                self._put_in_place(path, key)

        try:
            if not self.remote:
                self._make_parent(path)
            with tempfile.TemporaryFile() if self.remote else open(path, "w+b", _DRAFT_BUFFER) as file:
                yield Draft(file, publish)
        except OSError as error:
            raise output_error(f"{self.name}/{key}: cannot write", error, self._options) from None
        finally:
            if not self.remote:
                with suppress(OSError):
                    os.unlink(path)

    def sizes(self, prefix: str = "") -> Iterator[tuple[str, int]]:
        """Each object below a folder, with its size. Hadoop's markers are no objects."""
        return ((key, size) for key, size in self._listed_sizes(prefix) if not key.endswith(HADOOP_MARKER))

    def _listed_sizes(self, prefix: str) -> Iterator[tuple[str, int]]:
        path = self._path(prefix)
        start = len(self._root) + 1

        def stumble(error: OSError) -> None:  # a folder that cannot be listed is not an empty one
            if not isinstance(error, FileNotFoundError):
                raise error

        with self._failing("list", prefix):
            if self.remote:
                files = Folders(self._system, self._options).files_below(path)
                yield from ((file["name"][start:], file["size"]) for file in files)
                return
            for folder, _, names in os.walk(path, onerror=stumble):
                for name in names:
                    with suppress(FileNotFoundError):
                        yield with_slashes(f"{folder}/{name}")[start:], os.stat(f"{folder}/{name}").st_size

    def sizes_of(self, keys: Iterable[str]) -> dict[str, int]:
        """The size of each of these objects that is there, without a listing."""

        def size_of(key: str) -> int | None:
            try:
                return self._size(key) if self.remote else os.stat(self._path(key)).st_size
            except (FileNotFoundError, NotADirectoryError):
                return None

        keys = list(keys)
        with self._failing("read", ""):
            sizes = self._for_each(keys, size_of)
        return {key: size for key, size in zip(keys, sizes, strict=True) if size is not None}

    def children(self) -> list[str] | None:
        """The names at the top without Hadoop's markers, or None if the output is a file."""

        def request() -> list[str] | None:
            try:
                if not self.remote:
                    return None if os.path.isfile(self._root) else os.listdir(self._root)
                self._system.invalidate_cache()
                entries = self._system.ls(self._root, detail=True)
            except FileNotFoundError:
                return []
            except NotADirectoryError:
                return None
            if any(entry["name"] == self._root and entry["type"] == "file" for entry in entries):
                return None
            names = (entry["name"][len(self._root) :].strip("/") for entry in entries)
            return [name for name in names if name]

        with self._failing("list", ""):
            names = with_retries(request, self._options)
        return names and [name for name in names if not name.endswith(HADOOP_MARKER)]

    def delete(self, keys: Iterable[str]) -> None:
        """Delete objects, one request each: fsspec's bulk delete takes names for patterns, and hides refusals."""

        def remove(key: str) -> None:
            with suppress(FileNotFoundError):
                if self.remote:
                    self._system.rm_file(self._path(key))
                else:
                    when_free(os.unlink, self._path(key))

        with self._failing("delete from", ""):
            self._for_each(list(keys), remove)

    def delete_with_folders(self, keys: list[str]) -> None:
        """Delete objects for good, and the local folders that this leaves empty."""
        self.delete(keys)
        if self.remote:
            return
        for folder in {os.path.dirname(self._path(key)) for key in keys}:
            with suppress(OSError):
                while folder != self._root:
                    os.rmdir(folder)
                    folder = os.path.dirname(folder)
            with self._failing("delete from", ""):
                sync_folder(folder)

    def prune(self, prefix: str = "") -> None:
        """Remove local folders that hold nothing."""
        if self.remote:
            return
        for folder, _, _ in os.walk(self._path(prefix), topdown=False):
            with suppress(OSError):
                os.rmdir(folder)

    def _for_each(self, keys: list[str], request: Callable[[str], T]) -> list[T]:
        threads = min(len(keys), REQUESTS_AT_ONCE) if self.remote else 1
        return list(map_threads(lambda key: with_retries(lambda: request(key), self._options), keys, threads))

    def _put_in_place(self, path: str, key: str) -> None:
        """Give a local file its key, and see to it that the new name survives a power cut."""
        target = self._path(key)
        folders = [os.path.dirname(target)]
        # Each new folder is an entry in the one above. A drive that is absent has no folder above it.
        while not os.path.isdir(folders[-1]) and (parent := os.path.dirname(folders[-1])) != folders[-1]:
            folders.append(parent)
        copy_permissions(target, path)
        for attempts_left in reversed(range(_RENAMES)):
            try:
                self._make_parent(target)
                when_free(os.replace, path, target)
                break
            except FileNotFoundError:  # another task has removed the folder, having emptied it
                if not attempts_left:
                    raise
        for folder in folders:
            sync_folder(folder)

    def _upload(self, key: str, data: bytes) -> None:
        def request() -> None:
            path = self._path(key if self._atomic else f"{DRAFTS}/{uuid.uuid4().hex}")
            self._make_parent(path)
            self._system.pipe_file(path, data)
            if not self._atomic:
                self._make_parent(self._path(key))
                self._system.mv(path, self._path(key))
            if key in self._recorded and not self._has(key, data):
                raise ConnectionError("the store accepted the object, but does not have it")

        with self._failing("write", key):
            with_retries(request, self._options)

    def _check_whole(self, key: str, data: bytes) -> None:
        """Raise an error that is tried again if a body is not the recorded size because it was cut short."""
        if key not in self._recorded or len(data) == self._recorded[key]:
            return
        size = self._size(key)
        if len(data) < size:
            raise ConnectionError(f"the store sent {len(data):,} of {size:,} bytes")

    def _has(self, key: str, data: bytes) -> bool:
        with suppress(FileNotFoundError):
            if len(data) == self._recorded[key]:
                return bool(self._system.cat_file(self._path(key)) == data)
            return self._size(key) == len(data)
        return False

    def _size(self, key: str) -> int:
        self._system.invalidate_cache(self._path(key))
        return int(self._system.size(self._path(key)))

    def _make_parent(self, path: str) -> None:
        if not self.remote:
            os.makedirs(os.path.dirname(path), exist_ok=True)
        elif not self._atomic:
            self._system.makedirs(path.rpartition("/")[0], exist_ok=True)

    def _open(self, key: str) -> IO[bytes]:
        return when_free(lambda: open(self._path(key), "rb"))

    def _path(self, key: str) -> str:
        return f"{self._root}/{key}".rstrip("/")

    @contextmanager
    def _failing(self, verb: str, key: str) -> Iterator[None]:
        try:
            yield
        except (StorageError, OSError) as error:
            place = f"{self.name}/{key}" if key and not key.startswith(LEDGER) else self.name
            raise output_error(f"{place}: cannot {verb}", error, self._options) from None


class Draft:
    """The next version of an object, while it is being written."""

    def __init__(self, file: IO[bytes], publish: Callable[[], None]) -> None:
        self.file = file
        self._publish = publish

    def publish(self) -> int:
        """Put the object in its place, and return its size."""
        size = self.file.seek(0, os.SEEK_END)
        self._publish()
        return size


def has_atomic_writes(system: Any) -> bool:
    """Whether a remote file system shows an object only once all of it has come."""
    return not _ATOMIC_PROTOCOLS.isdisjoint(protocols(system))


def output_error(action: str, error: Exception, options: Options) -> OutputError:
    """The error for an action on an output that has failed."""
    if isinstance(error, PermissionError) and error.strerror == IN_USE:
        return FileInUseError(f"{action}: {IN_USE}")
    is_full = isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT)
    return (DiskFullError if is_full else OutputError)(f"{action}: {explain(error, options)}")
