"""An output that is one file, on any store. Readers see the old file or the new one, and never a part.

gpudecode deletes or replaces only what it has written, and never what the job reads. This module keeps that rule for
single files: tables, reports, pictures and samples. `ledger/erasure.py` keeps it for folders.
"""

import glob
import os
import tempfile
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple

from gpudecode.errors import UsageError
from gpudecode.storage.filesystems import file_system
from gpudecode.storage.options import Options
from gpudecode.storage.retries import StorageError, with_retries
from gpudecode.storage.store import Store, has_atomic_writes, output_error
from gpudecode.storage.urls import display_name, local_path
from gpudecode.system import check_free, copy_permissions, real_path, when_free

_ABANDONED_SECONDS = 3600  # since a draft was last written to
_HEAD_BYTES = 1 << 20
_TAIL_BYTES = 256


class FileEnds(NamedTuple):
    """The first and the last bytes of a file, which tell who wrote it."""

    head: bytes
    tail: bytes


class OneFile:
    """Looks at and replaces one file. Every failure of its store is an OutputError."""

    def __init__(self, url: str, options: Options) -> None:
        self.name = display_name(url)
        self._url = url
        self._options = options
        path = local_path(url)
        self._path = path and real_path(path)  # a link stays a link
        if self._path and os.path.exists(self._path) and not os.path.isfile(self._path):
            raise UsageError(f"{self.name} is a folder or a device; this format is written as one file")

    def check_replaceable(self, is_own: Callable[[FileEnds], bool], refusal: str) -> bool:
        """Raise UsageError if the file holds something that is not ours. Returns whether there is an earlier file."""
        store = Store(self._url, self._options)
        head = store.read_range("", 0, _HEAD_BYTES)
        if not head:
            return False
        tail = head[-_TAIL_BYTES:]
        if len(head) == _HEAD_BYTES:
            tail = store.read_range("", store.sizes_of([""]).get("", _TAIL_BYTES) - _TAIL_BYTES, _TAIL_BYTES)
        if not is_own(FileEnds(head, tail)):
            raise UsageError(f"{self.name} exists, and {refusal}")
        return True

    @contextmanager
    def draft(self, *, make_folder: bool = True) -> Iterator[str]:
        """A local path to write to. If the block ends well, that becomes the file, with the earlier permissions."""
        folder, name = os.path.split(self._path or os.path.join(tempfile.gettempdir(), "gpudecode"))
        prefix = os.path.join(folder, f".{name[:40]}.")  # listings pass over hidden files
        path = f"{prefix}{uuid.uuid4().hex[:8]}.part"
        _remove_abandoned(prefix)
        try:
            with self._failing():
                if make_folder:
                    os.makedirs(folder, exist_ok=True)
                # A wrong place shows before the work is done. The earlier file may be private, so its draft is too.
                if self._path:
                    check_free(self._path)
                is_new = self._path and not os.path.exists(self._path)
                os.close(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o666 if is_new else 0o600))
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
            raise output_error(f"{self.name}: cannot write", error, self._options) from None


def _remove_abandoned(prefix: str) -> None:
    """Remove the drafts that killed jobs have left."""
    for path in glob.glob(f"{glob.escape(prefix)}{'[0-9a-f]' * 8}.part"):
        with suppress(OSError):
            if time.time() - os.path.getmtime(path) > _ABANDONED_SECONDS:
                os.unlink(path)


def _put_in_place(draft: str, path: str) -> None:
    with open(draft, "r+b") as file:
        os.fsync(file.fileno())
    copy_permissions(path, draft)
    when_free(os.replace, draft, path)
