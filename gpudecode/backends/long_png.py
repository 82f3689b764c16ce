"""Decodes a PNG that is wider or taller than libpng allows, as is a large field under a bitmap: one long row.

libspng has no such limit, but imagecodecs cannot have it decode every kind of pixel. A PNG's filters relate each
octet only to the same octet of neighbouring pixels, so each octet is decoded as a grey image of its own.
"""

import struct
import zlib
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from gpudecode.arithmetic import ceil_div

LIBPNG_MAX_SIDE = 1_000_000  # pixels; imagecodecs has no way to raise it

_SIGNATURE = b"\x89PNG\r\n\x1a\n"
_HEADER = struct.Struct(">IIBBBBB")  # width, height, depth, colour type, compression, filtering, interlacing
_HEADER_OFFSET = 16
_GREY = 0
# Each pass over an image, as its first column, first row, and the steps between its columns and its rows.
_ONE_PASS = ((0, 0, 1, 1),)
_ADAM7_PASSES = ((0, 0, 8, 8), (4, 0, 8, 8), (0, 4, 4, 8), (2, 0, 4, 4), (0, 2, 2, 4), (1, 0, 2, 2), (0, 1, 1, 2))


def decode_long_png(png: bytes, pixel_bits: int) -> NDArray[np.uint8]:
    """The image as (rows, columns, octets of a pixel). Raises ValueError, RuntimeError or struct.error if damaged.

    Greys of fewer than 8 bits are stretched to an octet, as libpng does it.
    """
    import imagecodecs

    width, height, _, _, *methods, interlacing = _HEADER.unpack_from(png, _HEADER_OFFSET)
    octets = ceil_div(pixel_bits, 8)
    grey_header = _HEADER.pack(width, height, min(pixel_bits, 8), _GREY, *methods, interlacing)
    passes = _filtered_passes(png, list(_pass_shapes(width, height, pixel_bits, interlacing)))
    image = np.empty((height, width, octets), np.uint8)
    for octet in range(octets):
        # Each line opens with the number of its filter.
        lines = b"".join(np.hstack([part[:, :1], part[:, 1 + octet :: octets]]).tobytes() for part in passes)
        chunks = _chunk(b"IHDR", grey_header), _chunk(b"IDAT", zlib.compress(lines, 0)), _chunk(b"IEND", b"")
        image[:, :, octet] = imagecodecs.spng_decode(b"".join([_SIGNATURE, *chunks]))
    return image


def _pass_shapes(width: int, height: int, pixel_bits: int, interlacing: int) -> Iterator[tuple[int, int]]:
    """The number of lines in each pass that has any, and the octets in each of them."""
    for left, top, column_step, row_step in _ADAM7_PASSES if interlacing else _ONE_PASS:
        columns = ceil_div(width - left, column_step)
        rows = ceil_div(height - top, row_step)
        if columns > 0 and rows > 0:
            yield rows, 1 + ceil_div(columns * pixel_bits, 8)


def _filtered_passes(png: bytes, shapes: list[tuple[int, int]]) -> list[NDArray[np.uint8]]:
    """Inflate the image's lines, and no more than those, however much the stream holds."""
    sizes = [rows * line_octets for rows, line_octets in shapes]
    inflater = zlib.decompressobj()
    try:
        lines = inflater.decompress(b"".join(_image_data(png)), sum(sizes) + 1)
    except zlib.error as error:
        raise ValueError(error) from None
    if len(lines) != sum(sizes) or not inflater.eof:
        raise ValueError("the stream does not hold exactly the image's lines")
    parts = np.split(np.frombuffer(lines, np.uint8), np.cumsum(sizes[:-1], dtype=np.intp))
    return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]


def _image_data(png: bytes) -> Iterator[bytes]:
    """The contents of the IDAT chunks. Their checksums and the header's are verified."""
    if not png.startswith(_SIGNATURE + struct.pack(">I4s", _HEADER.size, b"IHDR")):
        raise ValueError("not a PNG")
    start = len(_SIGNATURE)
    while True:
        length, kind = struct.unpack_from(">I4s", png, start)
        if kind == b"IEND":
            return
        content = png[start + 8 : start + 8 + length]
        if kind in (b"IHDR", b"IDAT") and not png.startswith(_chunk(kind, content), start):
            raise ValueError("a chunk is cut or has the wrong checksum")
        if kind == b"IDAT":
            yield content
        start += 12 + length  # the length, the kind and the checksum take four octets each


def _chunk(kind: bytes, content: bytes) -> bytes:
    return len(content).to_bytes(4) + kind + content + zlib.crc32(kind + content).to_bytes(4)
