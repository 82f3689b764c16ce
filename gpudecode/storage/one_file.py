"""An output that is one file, on any store. Readers see the old file or the new one, and never a part."""

import os
import tempfile
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import IO

from gpudecode.errors import OutputError, UsageError
from gpudecode.storage.filesystems import file_system
from gpudecode.storage.options import Options
from gpudecode.storage.retries import StorageError, explain, with_retries
from gpudecode.storage.store import has_atomic_writes
from gpudecode.storage.urls import display_name, local_path


class OneFile:
    """Looks at and replaces one file. Every failure of its store is an OutputError."""

    def __init__(self, url: str, options: Options) -> None:
        self.name = display_name(url)
        self._url = url
        self._options = options
        path = local_path(url)
        self._path = path and os.path.realpath(path)  # a link stays a link
        if self._path and os.path.exists(self._path) and not os.path.isfile(self._path):
            raise UsageError(f"{self.name} is a folder or a device; this format is written as one file")

    def passes(self, test: Callable[[IO[bytes]], bool]) -> bool | None:
        """Whether the file passes a test. None if there is no such file, or it is empty."""

        def request() -> bool | None:
            try:
                with self._open() as file:
                    if not file.read(1):
                        return None
                    file.seek(0)
                    return test(file)
            except FileNotFoundError:
                return None

        with self._failing("read"):
            return with_retries(request, self._options)

    @contextmanager
    def draft(self) -> Iterator[str]:
        """A local path to write to. If the block ends well, that becomes the file."""
        folder, name = os.path.split(self._path or os.path.join(tempfile.gettempdir(), "gpudecode"))
        path = os.path.join(folder, f".{name[:40]}.{uuid.uuid4().hex[:8]}.part")  # listings pass over hidden files
        try:
            with self._failing("write"):
                os.makedirs(folder, exist_ok=True)
                with open(path, "xb"):  # a wrong place shows before the work is done
                    pass
                yield path
                if self._path:
                    _put_in_place(path, self._path)
                else:
                    with_retries(lambda: self._upload(path), self._options)
        finally:
            with suppress(OSError):
                os.unlink(path)

    def _open(self) -> IO[bytes]:
        if self._path:
            return open(self._path, "rb")
        system, path = file_system(self._url, self._options)
        system.invalidate_cache(path)
        file: IO[bytes] = system.open(path, "rb", block_size=1 << 16)
        return file

    def _upload(self, local: str) -> None:
        system, path = file_system(self._url, self._options)
        if has_atomic_writes(system):
            system.put_file(local, path)
            return
        folder, _, name = path.rpartition("/")
        draft = f"{folder}/.{name}.part"
        system.makedirs(folder, exist_ok=True)
        system.put_file(local, draft)
        system.mv(draft, path)

    @contextmanager
    def _failing(self, verb: str) -> Iterator[None]:
        try:
            yield
        except (StorageError, OSError) as error:
            raise OutputError(f"{self.name}: cannot {verb}: {explain(error, self._options)}") from None


def _put_in_place(draft: str, path: str) -> None:
    with open(draft, "rb") as file:
        os.fsync(file.fileno())
    os.replace(draft, path)
