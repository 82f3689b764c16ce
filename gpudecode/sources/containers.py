"""Unpacks compressed files and archives into temporary files, since they allow no ranged reads."""

import bz2
import io
import lzma
import struct
import tempfile
import threading
import weakref
import zlib
from collections import OrderedDict
from collections.abc import Callable
from typing import IO, Any, NamedTuple

from gpudecode.grib.field import Source, Span
from gpudecode.grib.limits import MAX_FIELDS
from gpudecode.sources.readers import LocalReader, RemoteReader, open_stored
from gpudecode.sources.side_files import is_side_file
from gpudecode.sources.tar_count import BLOCK, changes_layout, count_tar_entries
from gpudecode.sources.zip_count import has_more_zip_entries
from gpudecode.storage.retries import StorageError, explain
from gpudecode.storage.scratch import ScratchFile

# A file may unpack to the greater of the floor and so many times its size, up to the ceiling.
UNPACKED_FLOOR = 1 << 29
UNPACKED_RATIO = 200
UNPACKED_CEILING = 1 << 36
MAX_DEPTH = 3  # as in a gzip of a tar of bzip2 files
SNIFF_BYTES = 512  # from the start of a file, which are enough for `is_container`

_TAR_COUNTS = 100  # the most that are begun on the way to the limit of members

# How much stays unpacked for later reads.
_KEPT_FILES = 64
_KEPT_BYTES = 1 << 33

_INPUT_BLOCK = 1 << 14  # bytes read from a compressed stream at a time
_OUTPUT_BLOCK = 1 << 20  # bytes inflated or copied at a time
_GZIP_WBITS = 16 + zlib.MAX_WBITS  # 16 tells zlib to expect the header and trailer of gzip
_XZ_MEMORY_LIMIT = 1 << 30
# By the bytes that a stream begins with.
_DECOMPRESSORS: dict[bytes, Callable[[], Any]] = {
    b"\x1f\x8b\x08": lambda: zlib.decompressobj(wbits=_GZIP_WBITS),
    b"BZh": bz2.BZ2Decompressor,
    b"\xfd7zXZ\0": lambda: lzma.LZMADecompressor(memlimit=_XZ_MEMORY_LIMIT),
}
_ZIP = (b"PK\3\4", b"PK\5\6")  # a zip file begins with a member or, if it is empty, with the end of its directory
_TAR_MAGIC_PLACE = slice(257, 262)
# What the standard library raises for bad data, apart from the errors of tarfile and zipfile.
_BAD_DATA = (OSError, zlib.error, lzma.LZMAError, RuntimeError, ValueError, OverflowError, IndexError, struct.error)


class _TooLargeError(Exception):
    """A container unpacks to more bytes or members than it may, so none of it is used."""


def _too_many_members() -> _TooLargeError:
    return _TooLargeError(f"the archive has more members than the limit of {MAX_FIELDS:,}; none of it is used")


def is_container(head: bytes) -> bool:
    """Whether a file that begins with these bytes is compressed or an archive."""
    return head.startswith((*_DECOMPRESSORS, *_ZIP)) or _is_tar(head)


def _is_tar(head: bytes) -> bool:
    return head[_TAR_MAGIC_PLACE] == b"ustar" and not head.startswith(b"GRIB")


class Damage(NamedTuple):
    """Why a part of a container could not be unpacked."""

    member: str  # empty for the container itself
    cause: str


class Unpacked:
    """Holds the members of a container in one temporary file, ready for ranged reads."""

    def __init__(self) -> None:
        self.members: dict[str, Span] = {}  # where each lies in the temporary file
        self.damage: list[Damage] = []
        self.unfinished = False  # the container ends too early, as it would while it is being uploaded
        self.side_files = 0
        self.size = 0  # of the temporary file, in bytes
        self.lock = threading.Lock()
        self._file: ScratchFile | None = None

    def reader(self, member: str) -> LocalReader:
        if member not in self.members or self._file is None:
            raise StorageError(self.damage[0].cause if self.damage else "the archive no longer has this member")
        reader = LocalReader(self._file.reader, *self.members[member])
        # The file closes when `self` is collected. This finalizer does nothing but hold `self` while the reader lives.
        weakref.finalize(reader, id, self)
        return reader

    def fill(self, source: Source) -> None:
        """Unpack the source, unless that has been done. The caller holds `lock`."""
        if self._file is not None:
            return
        # An earlier attempt may have failed halfway.
        self.members = {}
        self.damage = []
        self.unfinished = False
        self.side_files = 0
        try:
            file = ScratchFile()
            _copy_stored(source, file.writer)
            _Unpacker(self, file).add(Span(0, file.size), name="", depth=0)
        except _TooLargeError as error:
            file.writer.seek(0)
            file.writer.truncate(0)
            self.members = {}
            self.damage = [Damage("", str(error))]
            self.unfinished = False
            self.side_files = 0
        except OSError as error:
            raise StorageError(f"cannot unpack into {tempfile.gettempdir()}: {explain(error, {})}") from None
        self._file = file
        self.size = file.size


def _copy_stored(source: Source, target: IO[bytes]) -> None:
    with open_stored(source) as reader:
        if isinstance(reader, RemoteReader):
            reader.download(target)
        else:
            for offset in range(0, reader.size, _OUTPUT_BLOCK):
                target.write(reader.read(offset, _OUTPUT_BLOCK))


class _Stretch:
    """Presents a span of a file as a file of its own. No read allocates more than the span holds."""

    def __init__(self, file: ScratchFile, span: Span) -> None:
        file.writer.flush()
        self._file = file
        self._span = span
        self._position = 0

    def read(self, length: int = -1) -> bytes:
        data = self.read_at(self._position, self._span.length if length < 0 else length)
        self._position += len(data)
        return data

    def read_at(self, offset: int, length: int) -> bytes:
        """Read without moving the position."""
        return self._file.read(self._span.offset + offset, min(length, self._span.length - offset))

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        origins = {io.SEEK_SET: 0, io.SEEK_CUR: self._position, io.SEEK_END: self._span.length}
        position = origins[whence] + offset
        if position < 0:
            raise OSError("an offset points before the start")
        self._position = position
        return position

    def tell(self) -> int:
        return self._position

    def seekable(self) -> bool:
        return True


class _Unpacker:
    """Opens a container layer by layer, and records its members and its damage in an `Unpacked`.

    Each layer is appended to the file before the next is opened, so that every byte is counted and checked first.
    """

    def __init__(self, unpacked: Unpacked, file: ScratchFile) -> None:
        self._unpacked = unpacked
        self._file = file
        self._stored_size = file.size
        self._limit = min(max(UNPACKED_FLOOR, UNPACKED_RATIO * self._stored_size), UNPACKED_CEILING)
        self._entries = 0

    def add(self, span: Span, name: str, depth: int) -> None:
        """Record a span of the file as a member or, if it is a container itself, unpack it."""
        head = _Stretch(self._file, span).read(SNIFF_BYTES)
        if not is_container(head):
            self._unpacked.members[name] = span
        elif depth == MAX_DEPTH:
            self._unpacked.damage.append(Damage(name, f"containers are nested more than {MAX_DEPTH} deep, the limit"))
        elif head.startswith(_ZIP):
            self._unzip(span, name, depth + 1)
        elif _is_tar(head):
            self._untar(span, name, depth + 1)
        else:
            magic = next(magic for magic in _DECOMPRESSORS if head.startswith(magic))
            self._decompress(_DECOMPRESSORS[magic], span, name, depth + 1)

    def _decompress(self, new_decompressor: Callable[[], Any], span: Span, name: str, depth: int) -> None:
        """Decompress a span that holds one stream, or several that were joined as by `cat`.

        bz2.open and lzma.open are of no use here, because they take a damaged later stream for the end of the file.
        """
        stream = _Stretch(self._file, span)
        damage_before = len(self._unpacked.damage)
        start = self._file.size
        sound_end = start
        try:
            pending = stream.read(_INPUT_BLOCK)
            while pending:
                pending = pending.lstrip(b"\0")  # zeros may pad a stream
                if pending:
                    pending = self._one_stream(new_decompressor(), pending, stream)
                    sound_end = self._file.size
                if not pending:
                    pending = stream.read(_INPUT_BLOCK)
        except EOFError as error:  # what came before a cut is sound
            sound_end = self._file.size
            self._note_damage(name, error)
        except _BAD_DATA as error:  # a checksum fails only at the end, so nothing of that stream can be trusted
            self._note_damage(name, error)
        is_intact = len(self._unpacked.damage) == damage_before
        if sound_end > start or is_intact:
            self.add(Span(start, sound_end - start), name, depth)

    def _one_stream(self, decompressor: Any, pending: bytes, stream: _Stretch) -> bytes:
        """Decompress the stream that begins with `pending`, and return the bytes that were read beyond its end."""
        while True:
            block = decompressor.decompress(pending, _OUTPUT_BLOCK)
            self._append(block)
            if decompressor.eof:
                return bytes(decompressor.unused_data)
            pending = getattr(decompressor, "unconsumed_tail", b"")  # only zlib hands back what it did not take
            if not block and not pending:
                pending = stream.read(_INPUT_BLOCK)
                if not pending:
                    raise EOFError

    def _untar(self, span: Span, name: str, depth: int) -> None:
        import tarfile

        stream: Any = _Stretch(self._file, span)
        count_interval = max(MAX_FIELDS // _TAR_COUNTS, 1)
        counted_to = 0
        try:
            with tarfile.open(fileobj=stream, mode="r:", errors="backslashreplace") as archive:
                for number, entry in enumerate(iter(archive.next, None), start=1):
                    archive.members.clear()  # type: ignore[attr-defined]  # tarfile would keep every entry
                    if entry.size < 0:
                        raise ValueError("a member has a negative size")
                    member = self._admit(name, entry.name, is_file=entry.isfile())
                    is_count_due = number % count_interval == 0 and archive.offset > counted_to
                    if is_count_due and not changes_layout(archive.pax_headers):
                        counted_to = self._count_rest_of_tar(span, archive.offset)
                    if member is None:
                        continue
                    if entry.issparse():
                        content = self._copy(archive.extractfile(entry))
                    else:  # it is read where it lies, as far as the archive reaches
                        available = max(span.length - entry.offset_data, 0)
                        content = Span(span.offset + entry.offset_data, min(entry.size, available))
                    self.add(content, member, depth)
                stream.seek(archive.offset)
            # tarfile takes a cut or damaged header for the end, which is really marked by zeros.
            rest = stream.read(_OUTPUT_BLOCK)
            if len(rest) < tarfile.BLOCKSIZE:
                raise EOFError
            if rest.strip(b"\0"):
                raise ValueError(f"no member begins at byte {archive.offset:,}")
        except (EOFError, tarfile.TarError, *_BAD_DATA) as error:
            is_cut = "end of data" in str(error)
            self._note_damage(name, EOFError() if is_cut else error)

    def _count_rest_of_tar(self, span: Span, offset: int) -> int:
        """Refuse a tar file whose entries from `offset` on would pass the limit. Returns how far they were counted."""
        room = MAX_FIELDS - self._entries
        if span.length - offset <= room * BLOCK:
            return offset
        count = count_tar_entries(_Stretch(self._file, span).read_at, offset, room)
        if count.entries > room:
            raise _too_many_members()
        return count.end

    def _unzip(self, span: Span, name: str, depth: int) -> None:
        import zipfile

        stream: Any = _Stretch(self._file, span)
        if has_more_zip_entries(stream.read_at, span.length, MAX_FIELDS - self._entries):
            raise _too_many_members()
        try:
            archive = zipfile.ZipFile(stream)
        except (zipfile.BadZipFile, *_BAD_DATA) as error:
            is_cut = "not a zip file" in str(error)  # zipfile misses the directory, which comes last
            self._note_damage(name, EOFError() if is_cut else error)
            return
        for entry in archive.infolist():
            member = self._admit(name, entry.filename, is_file=not entry.filename.endswith("/"))
            if member is None:
                continue
            self._check_room(entry.file_size)
            try:
                if entry.compress_type == zipfile.ZIP_BZIP2:
                    # zipfile would inflate a bomb in memory, so it is made to hand over the compressed bytes.
                    entry.compress_type = zipfile.ZIP_STORED
                    entry.file_size = entry.compress_size
                    del entry.CRC  # bzip2 has its own
                    self._decompress(bz2.BZ2Decompressor, self._copy(archive.open(entry)), member, depth)
                else:
                    self.add(self._copy(archive.open(entry)), member, depth)
            except (EOFError, zipfile.BadZipFile, *_BAD_DATA) as error:
                self._note_damage(member, error)

    def _admit(self, parent: str, name: str, *, is_file: bool) -> str | None:
        """Count an entry of an archive, and return its unique name as a member, or None if it is passed over."""
        self._entries += 1
        if self._entries > MAX_FIELDS:
            raise _too_many_members()
        if not is_file:
            return None
        if is_side_file(name):
            self._unpacked.side_files += 1
            return None
        member = f"{parent}/{name}" if parent else name
        if not member or member in self._unpacked.members:
            return f"{member}#{self._entries}"
        return member

    def _copy(self, stream: Any) -> Span:
        """Append a stream to the file, and return where it lies."""
        start = self._file.size
        while block := stream.read(_INPUT_BLOCK):
            self._append(block)
        return Span(start, self._file.size - start)

    def _append(self, block: bytes) -> None:
        self._check_room(len(block))
        self._file.writer.write(block)

    def _check_room(self, length: int) -> None:
        unpacked_size = self._file.size - self._stored_size
        if unpacked_size + length > self._limit:
            raise _TooLargeError(f"the file unpacks to more than its limit of {self._limit:,} bytes")

    def _note_damage(self, name: str, error: Exception) -> None:
        if getattr(error, "errno", None):  # the disk failed, not the data
            raise error
        is_cut = isinstance(error, EOFError)
        if is_cut and not name:
            self._unpacked.unfinished = True
        state = "truncated" if is_cut else f"damaged: {error}"
        damage = Damage(name, f"the compressed file or archive is {state}")
        noted = self._unpacked.damage
        if not noted or noted[-1] != damage:  # a cut shows in each layer
            noted.append(damage)


_recent: OrderedDict[tuple[str, int, str], Unpacked] = OrderedDict()
_recent_lock = threading.Lock()


def unpack(source: Source, *, for_scan: bool = False) -> Unpacked:
    """The members of a file. The most recent files stay unpacked, so that decoding follows scanning for free."""
    key = (source.url, source.size, source.version)
    with _recent_lock:
        if for_scan and not source.version:  # nothing says that it is still the same file
            _recent.pop(key, None)
        unpacked = _recent.setdefault(key, Unpacked())
        _recent.move_to_end(key)
        while len(_recent) > 1 and _too_much_is_kept():
            _recent.popitem(last=False)
    with unpacked.lock:
        unpacked.fill(source)
    return unpacked


def _too_much_is_kept() -> bool:
    return len(_recent) > _KEPT_FILES or sum(unpacked.size for unpacked in _recent.values()) > _KEPT_BYTES
