"""Compressed files and archives. They allow no ranged reads, so each is unpacked into a temporary file."""

import bz2
import io
import lzma
import os
import shutil
import struct
import tempfile
import threading
import weakref
import zlib
from collections import OrderedDict
from collections.abc import Callable
from typing import IO, Any

from gpudecode.grib.field import Source, Span
from gpudecode.grib.limits import MAX_FIELDS
from gpudecode.sources.listing import is_side_file
from gpudecode.sources.readers import LocalReader, RemoteReader, open_stored
from gpudecode.storage.retries import StorageError, explain
from gpudecode.storage.urls import local_path

# A file may unpack to the greater of the floor and so many times its size, up to the ceiling.
UNPACKED_FLOOR, UNPACKED_RATIO, UNPACKED_CEILING = 1 << 29, 200, 1 << 36
MAX_DEPTH = 3  # as in a gzip of a tar of bzip2 files
SNIFF_BYTES = 512

_KEPT_FILES, _KEPT_BYTES = 64, 1 << 33
_INPUT_BLOCK, _OUTPUT_BLOCK = 1 << 14, 1 << 20
_DECOMPRESSORS: dict[bytes, Callable[[], Any]] = {
    b"\x1f\x8b\x08": lambda: zlib.decompressobj(wbits=31),
    b"BZh": bz2.BZ2Decompressor,
    b"\xfd7zXZ\0": lambda: lzma.LZMADecompressor(memlimit=1 << 30),
}
_ZIP = (b"PK\3\4", b"PK\5\6")
# What the standard library raises for bad data, apart from the errors of tarfile and zipfile.
_BAD_DATA = (OSError, zlib.error, lzma.LZMAError, RuntimeError, ValueError, OverflowError, IndexError, struct.error)


class _TooLargeError(Exception):
    pass


def is_container(head: bytes) -> bool:
    return head.startswith((*_DECOMPRESSORS, *_ZIP)) or _is_tar(head)


def _is_tar(head: bytes) -> bool:
    return head[257:262] == b"ustar" and head[:4] != b"GRIB"


class Unpacked:
    """The members of a container, in a file without a name, which no crash can leave behind."""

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
        self.members, self.damage, self.unfinished, self.side_files = {}, [], False, 0
        try:
            file = tempfile.TemporaryFile()  # noqa: SIM115
            weakref.finalize(self, file.close)
            with open_stored(source) as reader:
                if isinstance(reader, RemoteReader):
                    reader.download(file)
                else:
                    with open(str(local_path(source.access.url)), "rb") as stored:
                        shutil.copyfileobj(stored, file, _OUTPUT_BLOCK)
            _Unpacker(self, file).add(Span(0, file.tell()), "", 0)
        except _TooLargeError as error:
            file.truncate(file.seek(0))
            self.members, self.damage = {}, [("", str(error))]
        except OSError as error:
            raise StorageError(f"cannot unpack into {tempfile.gettempdir()}: {explain(error, {})}") from None
        self._file, self.size = file, file.tell()


class _Stretch:
    """A span of a file, as a file of its own. No read allocates more than the span holds."""

    def __init__(self, file: IO[bytes], span: Span) -> None:
        file.flush()
        self._descriptor, self._span, self._position = file.fileno(), span, 0

    def read(self, length: int = -1) -> bytes:
        left = self._span.length - self._position
        if left <= 0:
            return b""
        data = os.pread(self._descriptor, left if length < 0 else min(length, left), self._span.offset + self._position)
        self._position += len(data)
        return data

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        position = offset + (0, self._position, self._span.length)[whence]
        if position < 0:
            raise OSError("an offset points before the start")
        self._position = position
        return position

    def tell(self) -> int:
        return self._position

    def seekable(self) -> bool:
        return True


class _Unpacker:
    """Appends each layer to the file before it opens the next, so that every byte is counted and checked first."""

    def __init__(self, unpacked: Unpacked, file: IO[bytes]) -> None:
        self._unpacked, self._file, self._stored = unpacked, file, file.tell()
        self._limit = min(max(UNPACKED_FLOOR, UNPACKED_RATIO * self._stored), UNPACKED_CEILING)
        self._entries = 0

    def add(self, span: Span, name: str, depth: int) -> None:
        head = _Stretch(self._file, span).read(SNIFF_BYTES)
        if not is_container(head):
            self._unpacked.members[name] = span
        elif depth == MAX_DEPTH:
            self._unpacked.damage.append((name, f"containers are nested more than {MAX_DEPTH} deep, the limit"))
        elif head.startswith(_ZIP):
            self._unzip(span, name, depth + 1)
        elif _is_tar(head):
            self._untar(span, name, depth + 1)
        else:
            make = next(make for magic, make in _DECOMPRESSORS.items() if head.startswith(magic))
            self._decompress(make, span, name, depth + 1)

    def _decompress(self, make: Callable[[], Any], span: Span, name: str, depth: int) -> None:
        """Stream after stream, as `cat` joins them. bz2.open and lzma.open would take a bad one for the end."""
        stream, pending, damage = _Stretch(self._file, span), b"", len(self._unpacked.damage)
        start = sound = self._file.tell()
        try:
            while pending or (pending := stream.read(_INPUT_BLOCK)):
                if pending := pending.lstrip(b"\0"):
                    pending = self._one_stream(make(), pending, stream)
                    sound = self._file.tell()
        except EOFError as error:  # what came before a cut is sound
            sound = self._file.tell()
            self._note(name, error)
        except _BAD_DATA as error:  # a checksum fails only at the end, so nothing of that stream can be trusted
            self._note(name, error)
        if sound > start or len(self._unpacked.damage) == damage:
            self.add(Span(start, sound - start), name, depth)

    def _one_stream(self, decompressor: Any, pending: bytes, stream: _Stretch) -> bytes:
        """Returns the bytes that were read beyond its end."""
        while True:
            block = decompressor.decompress(pending, _OUTPUT_BLOCK)
            self._append(block)
            if decompressor.eof:
                return bytes(decompressor.unused_data)
            pending = getattr(decompressor, "unconsumed_tail", b"")  # only zlib hands back what it did not take
            if not (block or pending or (pending := stream.read(_INPUT_BLOCK))):
                raise EOFError

    def _untar(self, span: Span, name: str, depth: int) -> None:
        import tarfile

        stream: Any = _Stretch(self._file, span)
        try:
            with tarfile.open(fileobj=stream, mode="r:", errors="backslashreplace") as tape:
                for item in tape:
                    if item.size < 0:
                        raise ValueError("a member has a negative size")
                    if not (member := self._admit(name, item.name, is_file=item.isfile())):
                        continue
                    length = max(min(item.size, span.length - item.offset_data), 0)
                    stored = Span(span.offset + item.offset_data, length)
                    self.add(self._copy(tape.extractfile(item)) if item.issparse() else stored, member, depth)
                stream.seek(tape.offset)
            # tarfile takes a cut or damaged header for the end, which is really marked by zeros.
            rest = stream.read(_OUTPUT_BLOCK)
            if len(rest) < tarfile.BLOCKSIZE:
                raise EOFError
            if rest.strip(b"\0"):
                raise ValueError(f"no member begins at byte {tape.offset:,}")
        except (EOFError, tarfile.TarError, *_BAD_DATA) as error:
            self._note(name, EOFError() if "end of data" in str(error) else error)

    def _unzip(self, span: Span, name: str, depth: int) -> None:
        import zipfile

        stream: Any = _Stretch(self._file, span)
        try:
            archive = zipfile.ZipFile(stream)
        except (zipfile.BadZipFile, *_BAD_DATA) as error:
            self._note(name, EOFError() if "not a zip file" in str(error) else error)  # its directory comes last
            return
        for entry in archive.infolist():
            if member := self._admit(name, entry.filename, is_file=not entry.filename.endswith("/")):
                self._check_room(entry.file_size)
                try:
                    if entry.compress_type == zipfile.ZIP_BZIP2:  # zipfile would inflate a bomb in memory
                        entry.compress_type, entry.file_size = zipfile.ZIP_STORED, entry.compress_size
                        del entry.CRC  # bzip2 has its own
                        self._decompress(bz2.BZ2Decompressor, self._copy(archive.open(entry)), member, depth)
                    else:
                        self.add(self._copy(archive.open(entry)), member, depth)
                except (EOFError, zipfile.BadZipFile, *_BAD_DATA) as error:
                    self._note(member, error)

    def _admit(self, parent: str, name: str, *, is_file: bool) -> str | None:
        self._entries += 1
        if self._entries > MAX_FIELDS:
            raise _TooLargeError(f"the archive has more members than the limit of {MAX_FIELDS:,}")
        if not is_file or is_side_file(name):
            self._unpacked.side_files += is_file
            return None
        member = f"{parent}/{name}" if parent else name
        return member if member and member not in self._unpacked.members else f"{member}#{self._entries}"

    def _copy(self, stream: Any) -> Span:
        start = self._file.tell()
        while block := stream.read(_INPUT_BLOCK):
            self._append(block)
        return Span(start, self._file.tell() - start)

    def _append(self, block: bytes) -> None:
        self._check_room(len(block))
        self._file.write(block)

    def _check_room(self, length: int) -> None:
        if self._file.tell() - self._stored + length > self._limit:
            raise _TooLargeError(f"the file unpacks to more than its limit of {self._limit:,} bytes")

    def _note(self, name: str, error: Exception) -> None:
        if getattr(error, "errno", None):  # the disk failed, not the data
            raise error
        is_cut = isinstance(error, EOFError)
        self._unpacked.unfinished |= is_cut and not name
        entry = name, f"the compressed file or archive is {'truncated' if is_cut else f'damaged: {error}'}"
        if self._unpacked.damage[-1:] != [entry]:  # a cut shows in each layer
            self._unpacked.damage.append(entry)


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
