"""A temporary file that one thread appends to while others read it."""

import tempfile
import weakref

from gpudecode.system import read_at, reader_of


class ScratchFile:
    """The system deletes the file when it is closed, so no crash leaves it behind. It closes with this object."""

    def __init__(self) -> None:
        self.writer = tempfile.TemporaryFile()  # noqa: SIM115
        self.reader = reader_of(self.writer)
        self._closers = [weakref.finalize(self, file.close) for file in (self.reader, self.writer)]

    @property
    def size(self) -> int:
        return self.writer.tell()

    def append(self, content: bytes) -> int:
        """Add bytes at the end, and return their offset."""
        offset = self.size
        self.writer.write(content)
        self.writer.flush()
        return offset

    def read(self, offset: int, length: int) -> bytes:
        return read_at(self.reader, offset, length) if length > 0 else b""

    def close(self) -> None:
        for close in self._closers:
            close()
