"""The output's folder or bucket. An object appears whole or not at all."""

import copy
import os
import tempfile
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import IO

from gpudecode.errors import OutputError
from gpudecode.parallel import REQUESTS_AT_ONCE, map_threads
from gpudecode.storage.filesystems import file_system, protocols
from gpudecode.storage.folders import Folders
from gpudecode.storage.options import Options
from gpudecode.storage.retries import StorageError, explain, with_retries
from gpudecode.storage.urls import display_name, local_path

LEDGER = "_gpudecode"  # the folder that marks an output; Parquet readers pass over names with such a beginning
DRAFTS = f"{LEDGER}/drafts"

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
        if self.folder is None:
            self._system, root = file_system(url, options)
            self._root = root.rstrip("/")
            self._atomic = not _ATOMIC_PROTOCOLS.isdisjoint(protocols(self._system))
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
                    with open(self._path(key), "rb") as file:
                        return file.read()
                data = bytes(self._system.cat_file(self._path(key)))
                self._check_whole(key, data)
                return data
            except (FileNotFoundError, NotADirectoryError):
                return None

        with self._failing("read", key):
            return with_retries(request, self._options)

    def write(self, key: str, data: bytes, *, durable: bool = False) -> None:
        """Replace an object. With `durable`, a local file also survives a power cut."""
        if self.remote:
            self._upload(key, data)
            return
        with self.draft(key) as draft:
            draft.file.write(data)
            if durable:
                draft.file.flush()
                os.fsync(draft.file.fileno())
            draft.publish()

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
                return with_retries(request, self._options)
            except StorageError as error:
                if error.status == _PRECONDITION_FAILED:  # s3fs knows only Amazon's wording of it
                    return False
                if error.status != _NOT_IMPLEMENTED:
                    raise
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
                file.close()
                self._make_parent(self._path(key))
                os.replace(path, self._path(key))

        try:
            if not self.remote:
                self._make_parent(path)
            with tempfile.TemporaryFile() if self.remote else open(path, "wb") as file:
                yield Draft(file, publish)
        except OSError as error:
            raise OutputError(f"{self.name}/{key}: cannot write: {explain(error, self._options)}") from None
        finally:
            if not self.remote:
                with suppress(OSError):
                    os.unlink(path)

    def sizes(self, prefix: str = "") -> Iterator[tuple[str, int]]:
        """Each object below a folder, with its size."""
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
                        yield f"{folder}/{name}"[start:], os.stat(f"{folder}/{name}").st_size

    def children(self) -> list[str] | None:
        """The names at the top, or None if the output is a file."""

        def request() -> list[str] | None:
            try:
                if not self.remote:
                    return os.listdir(self._root)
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
            return with_retries(request, self._options)

    def delete(self, keys: Iterable[str]) -> None:
        """Delete objects, one request each: fsspec's bulk delete takes names for patterns, and hides refusals."""

        def remove(key: str) -> None:
            with suppress(FileNotFoundError):
                (self._system.rm_file if self.remote else os.unlink)(self._path(key))

        keys = list(keys)
        threads = min(len(keys), REQUESTS_AT_ONCE) if self.remote else 1
        with self._failing("delete from", ""):
            list(map_threads(lambda key: with_retries(lambda: remove(key), self._options), keys, threads))

    def prune(self, prefix: str = "") -> None:
        """Remove local folders that hold nothing."""
        if self.remote:
            return
        for folder, _, _ in os.walk(self._path(prefix), topdown=False):
            with suppress(OSError):
                os.rmdir(folder)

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

    def _path(self, key: str) -> str:
        return f"{self._root}/{key}".rstrip("/")

    @contextmanager
    def _failing(self, verb: str, key: str) -> Iterator[None]:
        try:
            yield
        except (StorageError, OSError) as error:
            place = f"{self.name}/{key}" if key and not key.startswith(LEDGER) else self.name
            raise OutputError(f"{place}: cannot {verb}: {explain(error, self._options)}") from None


class Draft:
    """The next version of an object, while it is being written."""

    def __init__(self, file: IO[bytes], publish: Callable[[], None]) -> None:
        self.file = file
        self._publish = publish

    def publish(self) -> int:
        """Put the object in its place, and return its size."""
        size = self.file.tell()
        self._publish()
        return size
