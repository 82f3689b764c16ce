"""JPEG 2000, PNG and CCSDS, through imagecodecs.

Each holds the integers of simple packing, compressed. They are turned back into simple packing here, so that
scaling and bitmaps stay the back ends' business.
"""

import struct

import numpy as np

from gpudecode.backends.protocol import Bytes, DamagedDataError, Fault, Packed
from gpudecode.grib.packing import CCSDS, JPEG2000, PNG, SIMPLE, Packing

TEMPLATES = frozenset({JPEG2000, PNG, CCSDS})

_AEC_SIGNED, _AEC_3BYTE, _AEC_MSB, _AEC_RESTRICTED = 1, 2, 4, 16
_PNG_CHANNELS = {0: 1, 2: 3, 4: 2, 6: 4}


def to_simple_packing(field: Packed) -> Packed:
    packing = field.packing
    if packing.size == 0:
        return field._replace(packing=packing._replace(template=SIMPLE))
    decompress = {JPEG2000: _jpeg2000, PNG: _png, CCSDS: _ccsds}[packing.template]
    try:
        data, bits = decompress(packing, field.data)
    except (RuntimeError, ValueError, IndexError, KeyError, struct.error):  # imagecodecs raises the first two
        raise DamagedDataError(Fault.CODEC) from None
    _require(8 * len(data) >= packing.size * bits)
    return Packed(packing._replace(template=SIMPLE, bits=bits, ccsds=None), data, field.bitmap)


def _jpeg2000(packing: Packing, data: Bytes) -> tuple[Bytes, int]:
    import imagecodecs

    # The size is checked first, so that a small file cannot ask for a huge image.
    stream = bytes(data)
    start = stream.index(b"\xff\x4f\xff\x51")
    width, height, left, top, tile_width, tile_height = struct.unpack_from(">6I", stream, start + 8)
    _require((width - left) * (height - top) == packing.size and stream[start + 40 : start + 42] == b"\0\1")
    _require(tile_width * tile_height * 4096 >= packing.size)
    image = imagecodecs.jpeg2k_decode(stream[start:])
    _require(image.size == packing.size and image.min() >= 0)
    return image.astype(f">u{image.itemsize}").tobytes(), 8 * image.itemsize


def _png(packing: Packing, data: Bytes) -> tuple[Bytes, int]:
    import imagecodecs

    width, height, depth, colour = struct.unpack_from(">IIBB", data, 16)
    bits = depth * _PNG_CHANNELS[colour]
    _require(width * height == packing.size and bits <= 32)
    image = imagecodecs.png_decode(data)
    _require(image.size == packing.size * _PNG_CHANNELS[colour])
    if depth < 8:  # libpng stretches such greys to 0..255
        return (image // np.uint8(255 // ((1 << depth) - 1))).tobytes(), 8
    return image.astype(f">u{image.itemsize}").tobytes(), bits


def _ccsds(packing: Packing, data: Bytes) -> tuple[Bytes, int]:
    import imagecodecs

    flags, block, interval = packing.ccsds or (0, 0, 0)
    _require(block in (8, 16, 32, 64) and 0 < interval <= 4096)
    _require(not (4 < packing.bits <= 8 and flags & _AEC_RESTRICTED))
    octets = next(size for size in (1, 2, 4) if packing.bits <= 8 * size)
    # The stream may run on to the end of its last reference interval, or segment of 64 blocks.
    out = bytearray((packing.size + block * (interval + 64)) * octets)
    flags = flags & ~_AEC_3BYTE | _AEC_MSB
    decoded = imagecodecs.aec_decode(
        data, bitspersample=packing.bits, flags=flags, blocksize=block, rsi=interval, out=out
    )
    if flags & _AEC_SIGNED:  # libaec extends the highest bit, but X has no sign
        decoded = (np.frombuffer(decoded, f">u{octets}") & (1 << packing.bits) - 1).astype(f">u{octets}").tobytes()
    return memoryview(decoded), 8 * octets


def _require(condition: object) -> None:
    if not condition:
        raise DamagedDataError(Fault.CODEC)
