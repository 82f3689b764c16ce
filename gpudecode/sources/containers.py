"""Compressed files and archives. They allow no ranged reads, so each is unpacked into a temporary file."""

import bz2
import gzip
import io
import lzma
import tempfile
import threading
import weakref
import zlib
from collections import OrderedDict
from collections.abc import Callable
from contextlib import ExitStack
from typing import IO, Any

from gpudecode.grib.field import Source, Span
from gpudecode.grib.limits import MAX_FIELDS
from gpudecode.sources.listing import is_side_file
from gpudecode.sources.readers import LocalReader, RemoteReader, open_stored
from gpudecode.storage import StorageError, explain, local_path

# A file may unpack to the greater of the floor and so many times its size, up to the ceiling.
UNPACKED_FLOOR, UNPACKED_RATIO, UNPACKED_CEILING = 1 << 29, 200, 1 << 36
MAX_DEPTH = 3  # as in a gzip of a tar of bzip2 files
SNIFF_BYTES = 512

_KEPT_FILES, _KEPT_BYTES = 64, 1 << 33
_DECOMPRESSORS: dict[bytes, Callable[[Any], Any]] = {
    b"\x1f\x8b\x08": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ\0": lzma.open,
}
_ZIP = (b"PK\3\4", b"PK\5\6")


class _TooLargeError(Exception):
    pass


def is_container(head: bytes) -> bool:
    return head.startswith((*_DECOMPRESSORS, *_ZIP)) or _is_tar(head)


def _is_tar(head: bytes) -> bool:
    return head[257:262] == b"ustar" and head[:4] != b"GRIB"


class Unpacked:
    """The members of a container, end to end in a file without a name, which no crash can leave behind."""

    def __init__(self) -> None:
        self.members: dict[str, Span] = {}
        self.damage: list[tuple[str, str]] = []  # member and cause
        self.unfinished = False
        self.side_files = 0
        self.size = 0
        self.lock = threading.Lock()
        self._file: IO[bytes] | None = None

    def reader(self, member: str) -> LocalReader:
        if member not in self.members or self._file is None:
            raise StorageError(self.damage[0][1] if self.damage else "the archive no longer has this member")
        reader = LocalReader(self._file, *self.members[member])
        weakref.finalize(reader, id, self)  # the file stays open while a reader has it
        return reader

    def fill(self, source: Source) -> None:
        if self._file is not None:
            return
        self.members, self.damage, self.side_files = {}, [], 0
        try:
            file = tempfile.TemporaryFile()  # noqa: SIM115
            weakref.finalize(self, file.close)
            with open_stored(source) as reader, ExitStack() as stack:
                stream: IO[bytes]
                if isinstance(reader, RemoteReader):
                    stream = stack.enter_context(tempfile.TemporaryFile())
                    reader.download(stream)
                else:
                    stream = stack.enter_context(open(str(local_path(source.access.url)), "rb"))
                stored = stream.seek(0, io.SEEK_END)
                stream.seek(0)
                self._limit = min(max(UNPACKED_FLOOR, UNPACKED_RATIO * stored), UNPACKED_CEILING)
                self._add(stream, "", 0, file)
            file.flush()
        except _TooLargeError as error:
            file.truncate(0)
            self.members, self.damage = {}, [("", str(error))]
        except OSError as error:
            raise StorageError(f"cannot unpack into {tempfile.gettempdir()}: {explain(error, {})}") from None
        self._file = file

    def _add(self, stream: Any, name: str, depth: int, file: IO[bytes]) -> None:
        import tarfile
        import zipfile

        before = set(self.members) if depth <= 1 else None
        try:
            head = stream.read(SNIFF_BYTES)
            if not is_container(head):
                self._copy(head, stream, name, file)
                return
            if depth == MAX_DEPTH:
                raise _TooLargeError(f"containers are nested more than {MAX_DEPTH} deep, which is the limit")
            stream.seek(0)
            if head.startswith(_ZIP):
                with zipfile.ZipFile(stream) as archive:
                    for entry in archive.infolist():
                        if not entry.is_dir() and (member := self._admit(name, entry.filename)):
                            self._add(archive.open(entry), member, depth + 1, file)
            elif _is_tar(head):
                with tarfile.open(fileobj=stream, mode="r:") as tape:
                    for item in tape:
                        if item.isfile() and (member := self._admit(name, item.name)):
                            self._add(tape.extractfile(item), member, depth + 1, file)
                    # tarfile takes a damaged header for the end. Reading on also verifies a checksum.
                    stream.seek(tape.offset)
                    if stream.read(1 << 20).strip(b"\0") or stream.tell() == tape.offset:
                        raise EOFError
            else:
                opener = next(opener for magic, opener in _DECOMPRESSORS.items() if head.startswith(magic))
                self._add(opener(stream), name, depth + 1, file)
        except (EOFError, tarfile.ReadError):
            self.unfinished = True
            self.damage.append((name, "the compressed file or archive is truncated"))
        except (OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError, ValueError) as error:
            if getattr(error, "errno", None):  # the disk failed, not the data
                raise
            # A checksum fails only at the end, so nothing that came out of this stream can be trusted.
            for member in set(self.members) - before if before is not None else ():
                del self.members[member]
            self.unfinished |= "not a zip file" in str(error)  # its directory comes last
            self.damage.append((name, f"the compressed file or archive is damaged: {error}"))

    def _admit(self, parent: str, name: str) -> str | None:
        if len(self.members) + self.side_files >= MAX_FIELDS:
            raise _TooLargeError(f"the archive has more members than the limit of {MAX_FIELDS:,}")
        if is_side_file(name):
            self.side_files += 1
            return None
        member = f"{parent}/{name}" if parent else name
        return f"{member}#{len(self.members)}" if member in self.members else member

    def _copy(self, block: bytes, stream: Any, name: str, file: IO[bytes]) -> None:
        start = file.tell()
        try:
            while block:
                self.size += file.write(block)
                if self.size > self._limit:
                    raise _TooLargeError(f"the file unpacks to more than its limit of {self._limit:,} bytes")
                block = stream.read1(1 << 20)
        except EOFError:  # what came before a cut is sound
            self.members[name] = Span(start, file.tell() - start)
            raise
        self.members[name] = Span(start, file.tell() - start)


_recent: OrderedDict[tuple[str, int, str], Unpacked] = OrderedDict()
_recent_lock = threading.Lock()


def unpack(source: Source) -> Unpacked:
    """The members of a file. The most recent files stay unpacked, so that decoding follows scanning for free."""
    key = (source.url, source.size, source.version)
    with _recent_lock:
        unpacked = _recent.setdefault(key, Unpacked())
        _recent.move_to_end(key)
        while len(_recent) > 1 and (
            len(_recent) > _KEPT_FILES or sum(entry.size for entry in _recent.values()) > _KEPT_BYTES
        ):
            _recent.popitem(last=False)
    with unpacked.lock:
        unpacked.fill(source)
    return unpacked
