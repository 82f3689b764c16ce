"""The output's folder or bucket. An object appears whole or not at all."""

import os
import tempfile
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import IO, TypeVar

from gpudecode.errors import OutputError
from gpudecode.storage import Options, StorageError, explain, file_system, local_path, persist, redact

T = TypeVar("T")

LEDGER = "_gpudecode"  # Parquet readers pass over names that begin with an underscore
DRAFTS = f"{LEDGER}/drafts"

_ATOMIC_PROTOCOLS = {"s3", "s3a", "gs", "gcs", "abfs", "az", "oss", "memory"}


class Store:
    """Keys are paths below the output. Every failure is an OutputError."""

    def __init__(self, url: str, options: Options) -> None:
        self.folder = local_path(url)
        self.name = self.folder or redact(url).rstrip("/")
        self._options = options
        if self.folder is None:
            self._system, root = file_system(url, options)
            self._root = root.rstrip("/")
            protocols = self._system.protocol
            self._atomic = not _ATOMIC_PROTOCOLS.isdisjoint([protocols] if isinstance(protocols, str) else protocols)
        else:
            self._root = self.folder

    @property
    def remote(self) -> bool:
        return self.folder is None

    def read(self, key: str) -> bytes | None:
        def request() -> bytes | None:
            try:
                if self.remote:
                    return bytes(self._system.cat_file(self._path(key)))
                with open(self._path(key), "rb") as file:
                    return file.read()
            except (FileNotFoundError, NotADirectoryError):
                return None

        return self._do("read", key, request)

    def write(self, key: str, data: bytes, *, durable: bool = False) -> None:
        """With `durable`, a local file also survives a power cut."""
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

        return self._do("write", key, request)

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
        path, start = self._path(prefix), len(self._root) + 1
        if self.remote:
            self._system.invalidate_cache()
            found = self._do("list", prefix, lambda: self._system.find(path, detail=True))
            yield from (
                (name[start:], info["size"]) for name, info in found.items() if name[start:] and name[-1] != "/"
            )
            return
        for folder, _, names in os.walk(path):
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
            return [name for entry in entries if (name := entry["name"][len(self._root) :].strip("/"))]

        return self._do("list", "", request)

    def delete(self, keys: Iterable[str]) -> None:
        paths = [self._path(key) for key in keys]

        def request() -> None:
            if self.remote and self._atomic and self._system.async_impl:  # in bulk, and absent ones are no error
                with suppress(FileNotFoundError):
                    self._system.rm(paths)
                return
            for path in paths:
                with suppress(FileNotFoundError):
                    (self._system.rm_file if self.remote else os.unlink)(path)

        if paths:
            self._do("delete from", "", request)

    def prune(self, prefix: str = "") -> None:
        """Remove local folders that hold nothing."""
        for folder, _, _ in os.walk(self._path(prefix), topdown=False) if self.folder else ():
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

        self._do("write", key, request)

    def _make_parent(self, path: str) -> None:
        if not self.remote:
            os.makedirs(os.path.dirname(path), exist_ok=True)
        elif not self._atomic:
            self._system.makedirs(path.rpartition("/")[0], exist_ok=True)

    def _path(self, key: str) -> str:
        return f"{self._root}/{key}".rstrip("/")

    def _do(self, verb: str, key: str, request: Callable[[], T]) -> T:
        try:
            return persist(request, self._options)
        except StorageError as error:
            place = f"{self.name}/{key}" if key and not key.startswith(LEDGER) else self.name
            raise OutputError(f"{place}: cannot {verb}: {error}") from None


class Draft:
    def __init__(self, file: IO[bytes], publish: Callable[[], None]) -> None:
        self.file = file
        self._publish = publish

    def publish(self) -> int:
        """Put the object in its place, and return its size."""
        size = self.file.tell()
        self._publish()
        return size
