"""The bytes of a Zarr v3 chunk, and the description of its codecs that goes into `zarr.json`."""

import struct
from collections.abc import Iterator
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpudecode.arithmetic import ceil_div


class _Blosc(NamedTuple):
    """Blosc's settings for one --compression. All are lossless."""

    compressor: str
    level: int
    shuffle: str


PACKED = "grib"  # the --compression that keeps fields as they came, and treats what is computed as `fast` does
CRC32C = {"name": "crc32c"}

_FAST = _Blosc("lz4", 5, "shuffle")
_BLOSC = {"fast": _FAST, "small": _Blosc("zstd", 3, "bitshuffle"), PACKED: _FAST}
_SHUFFLES = {"shuffle": 1, "bitshuffle": 2}
_BYTES = {"name": "bytes", "configuration": {"endian": "little"}}
_BLOSC_HEADER = 16


def is_shuffled_lz4(compression: str) -> bool:
    return _BLOSC.get(compression) == _FAST


def codecs(compression: str, dtype: np.dtype[Any], *, checksum: bool) -> list[dict[str, Any]]:
    """The codecs of a chunk, as Zarr names them. The checksum is the caller's to add behind what `encode` gives."""
    encoding = _encoding_codecs(compression, dtype)
    return [*encoding, CRC32C] if checksum else encoding


def _encoding_codecs(compression: str, dtype: np.dtype[Any]) -> list[dict[str, Any]]:
    if dtype.kind == "O":
        return [{"name": "vlen-utf8", "configuration": {}}]
    if compression == "none":
        return [_BYTES]
    blosc = _BLOSC[compression]
    configuration = {
        "cname": blosc.compressor,
        "clevel": blosc.level,
        "shuffle": blosc.shuffle,
        "typesize": dtype.itemsize,
        "blocksize": 0,
    }
    return [_BYTES, {"name": "blosc", "configuration": configuration}]


def sharded(chunk: list[int], inner: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """The codec of a shard whose chunks have that shape and those codecs."""
    configuration = {
        "chunk_shape": chunk,
        "codecs": inner,
        "index_codecs": [_BYTES, CRC32C],
        "index_location": "end",
    }
    return [{"name": "sharding_indexed", "configuration": configuration}]


def encode(values: NDArray[Any], compression: str) -> bytes | memoryview:
    if values.dtype.kind == "O":
        return _encode_texts(values)
    if compression == "none":
        return values.copy().reshape(-1).view(np.uint8).data  # unlike `tobytes`, this lets go of the GIL
    import imagecodecs

    blosc = _BLOSC[compression]
    encoded = imagecodecs.blosc_encode(
        np.ascontiguousarray(values).reshape(-1),
        blosc.level,
        compressor=blosc.compressor,
        shuffle=_SHUFFLES[blosc.shuffle],
        typesize=values.itemsize,
        numthreads=1,
        out=np.empty(values.nbytes + _BLOSC_HEADER, np.uint8),  # only the pages that are written take memory
    )
    return memoryview(encoded)


def decode(data: bytes | memoryview, compression: str, count: int) -> NDArray[np.float32]:
    """The `count` values of a chunk of float32. Raises ValueError or RuntimeError if the data is damaged."""
    import imagecodecs

    size = count * np.dtype(np.float32).itemsize
    if compression != "none":
        # Blosc trusts the two lengths in its header, which a chunk without a checksum may have wrong.
        if len(data) < _BLOSC_HEADER or struct.unpack_from("<4xI4xI", data) != (size, len(data)):
            raise ValueError("the header of the chunk is damaged")
        data = imagecodecs.blosc_decode(data, numthreads=1)
    if len(data) != size:
        raise ValueError("the chunk has another size")
    return np.frombuffer(data, "<f4")


def windows(shape: tuple[int, ...], chunk: tuple[int, ...]) -> Iterator[tuple[tuple[int, ...], tuple[slice, ...]]]:
    """The position and the slices of each chunk of an array, in C order."""
    counts = map(ceil_div, shape, chunk)
    for position in product(*map(range, counts)):
        slices = (slice(index * size, (index + 1) * size) for index, size in zip(position, chunk, strict=True))
        yield position, tuple(slices)


def padded(values: NDArray[Any], shape: tuple[int, ...], fill: Any) -> NDArray[Any]:
    """The values at the full size of a chunk, which is how a chunk on the edge of an array is stored."""
    if values.shape == shape:
        return values
    whole = np.full(shape, fill, values.dtype)
    whole[tuple(map(slice, values.shape))] = values
    return whole


def _encode_texts(values: NDArray[Any]) -> bytes:
    texts = [text.encode() for text in values.flat]
    items = (struct.pack("<I", len(text)) + text for text in texts)
    return struct.pack("<I", len(texts)) + b"".join(items)
