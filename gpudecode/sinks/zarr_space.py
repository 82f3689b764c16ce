"""Finds room for chunks in a new version of a shard's object, without misleading a reader of the old one.

A reader fetches the index, and then a chunk by its offset and length. If the object is replaced in between, those
bytes must still be that chunk. So no chunk ever moves, and the new version keeps every chunk of the old one, even
those that it no longer refers to. Only the version after that uses their room again.
"""

from collections.abc import Iterable

from gpudecode.grib.field import Span
from gpudecode.model.checksum import without_crc


class FreeSpace:
    """The room in the body of an object that its chunks leave: the gaps between them, and all behind the last."""

    def __init__(self, body: bytes | memoryview = b"", chunks: Iterable[Span] = ()) -> None:
        self.end = 0  # of the last chunk, old or new
        self._body = memoryview(body)
        self._gaps: list[Span] = []
        for chunk in sorted(chunks):
            if chunk.offset > self.end:
                self._gaps.append(Span(self.end, chunk.offset - self.end))
            self.end = chunk.end

    def take(self, length: int) -> int:
        """The offset for a new chunk: in the first gap that is large enough, or else at the end."""
        for number, gap in enumerate(self._gaps):
            if gap.length < length:
                continue
            offset = self._unmistakable(gap.offset, length)
            left = gap.end - offset - length
            if left >= 0:
                self._gaps[number] = Span(offset + length, left)
                return offset
        offset = self._unmistakable(self.end, length)
        self.end = offset + length
        return offset

    def _unmistakable(self, offset: int, length: int) -> int:
        """The offset, moved by a byte if a chunk of just that length lay there in an earlier version.

        A reader that still has the index of that version then meets a wrong checksum, and not another chunk.
        """
        earlier = self._body[offset : offset + length]
        if len(earlier) == length and without_crc(earlier) is not None:
            return offset + 1
        return offset
