"""An output that is one file, on any store. Readers see the old file or the new one, and never a part."""

import glob
import os
import tempfile
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from gpudecode.errors import OutputError, UsageError
from gpudecode.storage.filesystems import file_system
from gpudecode.storage.options import Options
from gpudecode.storage.retries import StorageError, explain, with_retries
from gpudecode.storage.store import Store, has_atomic_writes
from gpudecode.storage.urls import display_name, local_path

_ABANDONED_SECONDS = 3600  # since a draft was last written to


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

    def head(self, length: int) -> bytes:
        """The first bytes of the file; none if it is not there."""
        return Store(self._url, self._options).read_range("", 0, length)

    @contextmanager
    def draft(self) -> Iterator[str]:
        """A local path to write to. If the block ends well, that becomes the file."""
        folder, name = os.path.split(self._path or os.path.join(tempfile.gettempdir(), "gpudecode"))
        prefix = os.path.join(folder, f".{name[:40]}.")  # listings pass over hidden files
        path = f"{prefix}{uuid.uuid4().hex[:8]}.part"
        _remove_abandoned(prefix)
        try:
            with self._failing():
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
    def _failing(self) -> Iterator[None]:
        try:
            yield
        except (StorageError, OSError) as error:
            raise OutputError(f"{self.name}: cannot write: {explain(error, self._options)}") from None


def _remove_abandoned(prefix: str) -> None:
    """Remove the drafts that killed jobs have left."""
    for path in glob.glob(f"{glob.escape(prefix)}{'[0-9a-f]' * 8}.part"):
        with suppress(OSError):
            if time.time() - os.path.getmtime(path) > _ABANDONED_SECONDS:
                os.unlink(path)


def _put_in_place(draft: str, path: str) -> None:
    with open(draft, "rb") as file:
        os.fsync(file.fileno())
    os.replace(draft, path)
