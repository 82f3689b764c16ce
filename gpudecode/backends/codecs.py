"""Decompresses fields in JPEG 2000, PNG and CCSDS, through imagecodecs.

Each holds the integers of simple packing, compressed. They are turned back into simple packing here, so that
scaling and bitmaps stay the back ends' business. The `cpu` back end has its own decoder for CCSDS, and libaec is
the reference for it.
"""

import struct
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpudecode.backends.long_png import LIBPNG_MAX_SIDE, decode_long_png
from gpudecode.backends.protocol import Backend, Bytes, DamagedDataError, Fault, Packed
from gpudecode.grib.packing import CCSDS, JPEG2000, MAX_BITS, PNG, SIMPLE, Packing

TEMPLATES = frozenset({JPEG2000, PNG, CCSDS})

# A JPEG 2000 code stream opens with the markers SOC and SIZ. Offsets are in octets from there.
_JPEG2000_START = b"\xff\x4f\xff\x51"
_JPEG2000_SIZES_OFFSET = 8
_JPEG2000_COMPONENTS_OFFSET = 40
_JPEG2000_ONE_COMPONENT = b"\0\1"
_JPEG2000_MAX_TILES = 4096

_PNG_HEADER_OFFSET = 16  # of the content of the IHDR chunk
_PNG_DEPTHS = (1, 2, 4, 8, 16)  # bits a channel; fewer than 8 only for grey
_PNG_CHANNELS = {0: 1, 2: 3, 4: 2, 6: 4}  # by colour type: grey, RGB, grey with alpha, RGB with alpha

# The flags of libaec, which template 5.42 stores as they are.
_AEC_SIGNED = 1
_AEC_3BYTE = 2
_AEC_MSB = 4
_AEC_RESTRICTED = 16
_AEC_BLOCK_SIZES = (8, 16, 32, 64)  # values
_AEC_MAX_INTERVAL = 4096  # blocks from one reference sample to the next
_AEC_SEGMENT = 64  # blocks


def to_simple_packing(field: Packed, host: Backend) -> Packed:
    """The same field with its integers decompressed, by `host` if that can. Raises DamagedDataError."""
    packing = field.packing
    if packing.size == 0:
        return field._replace(packing=packing._replace(template=SIMPLE))
    decompress = {JPEG2000: _jpeg2000, PNG: _png, CCSDS: _ccsds}[packing.template]
    if packing.template in host.templates:
        decompress = partial(_on_host, host)
    try:
        data, bits = decompress(packing, field.data)
    except (RuntimeError, ValueError, IndexError, KeyError, struct.error):  # imagecodecs raises the first two
        raise DamagedDataError(Fault.CODEC) from None
    _require(8 * len(data) >= packing.size * bits)
    simple = packing._replace(template=SIMPLE, bits=bits, ccsds=None)
    return Packed(simple, data, field.bitmap)


def octets_for(bits: int) -> int:
    """The size of the smallest machine integer that holds so many bits."""
    return next(octets for octets in (1, 2, 4) if bits <= 8 * octets)


def _on_host(host: Backend, packing: Packing, data: Bytes) -> tuple[Bytes, int]:
    octets = octets_for(packing.bits)
    unscaled = packing._replace(reference=0.0, binary_scale=0, decimal_scale=0)
    integers = np.empty((1, packing.size), np.float32 if octets < 4 else np.float64)
    _require(not host.decode([Packed(unscaled, data)], integers))
    return integers.astype(f">u{octets}").tobytes(), 8 * octets


def _jpeg2000(packing: Packing, data: Bytes) -> tuple[Bytes, int]:
    import imagecodecs

    # The size is checked first, so that a small file cannot ask for a huge image.
    stream = bytes(data)
    start = stream.index(_JPEG2000_START)
    sizes = struct.unpack_from(">6I", stream, start + _JPEG2000_SIZES_OFFSET)
    width, height, left, top, tile_width, tile_height = sizes
    _require((width - left) * (height - top) == packing.size)
    _require(stream.startswith(_JPEG2000_ONE_COMPONENT, start + _JPEG2000_COMPONENTS_OFFSET))
    _require(tile_width * tile_height * _JPEG2000_MAX_TILES >= packing.size)
    image = imagecodecs.jpeg2k_decode(stream[start:])
    _require(image.size == packing.size and image.min() >= 0)
    return _big_endian(image), 8 * image.itemsize


def _png(packing: Packing, data: Bytes) -> tuple[Bytes, int]:
    import imagecodecs

    width, height, depth, colour_type = struct.unpack_from(">IIBB", data, _PNG_HEADER_OFFSET)
    channels = _PNG_CHANNELS[colour_type]
    bits = depth * channels
    _require(width * height == packing.size and bits <= MAX_BITS)
    if max(width, height) > LIBPNG_MAX_SIDE:
        _require(depth in _PNG_DEPTHS and (depth >= 8 or channels == 1))
        image = decode_long_png(bytes(data), bits)
    else:
        image = imagecodecs.png_decode(data)
        _require(image.size == packing.size * channels)
    if depth < 8:  # both decoders stretch such greys to 0..255
        highest = (1 << depth) - 1
        stretch = np.uint8(255 // highest)
        return (image // stretch).tobytes(), 8
    return _big_endian(image), bits


def _ccsds(packing: Packing, data: Bytes) -> tuple[Bytes, int]:
    import imagecodecs

    flags, block_size, interval = packing.ccsds or (0, 0, 0)
    _require(block_size in _AEC_BLOCK_SIZES and 0 < interval <= _AEC_MAX_INTERVAL)
    if flags & _AEC_RESTRICTED:  # that set of codes is for up to 4 bits, and libaec ignores the flag above 8
        _require(not 4 < packing.bits <= 8)
    octets = octets_for(packing.bits)
    # The stream may run on to the end of its last reference interval, or segment.
    spare_values = block_size * (interval + _AEC_SEGMENT)
    out = bytearray((packing.size + spare_values) * octets)
    flags = (flags & ~_AEC_3BYTE) | _AEC_MSB  # so that values come out big-endian, in 1, 2 or 4 octets
    decoded = imagecodecs.aec_decode(
        data, bitspersample=packing.bits, flags=flags, blocksize=block_size, rsi=interval, out=out
    )
    if flags & _AEC_SIGNED:  # libaec extends the highest bit, but X has no sign
        dtype = f">u{octets}"
        mask = (1 << packing.bits) - 1
        decoded = (np.frombuffer(decoded, dtype) & mask).astype(dtype).tobytes()
    return memoryview(decoded), 8 * octets


def _big_endian(image: NDArray[Any]) -> bytes:
    return image.astype(f">u{image.itemsize}").tobytes()


def _require(condition: object) -> None:
    if not condition:
        raise DamagedDataError(Fault.CODEC)
