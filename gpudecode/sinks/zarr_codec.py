"""The bytes of Zarr v3 chunks. They are encoded here, on the decoding thread, while the values are in its cache."""

import struct
import threading
from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

# Blosc's compressor, level and shuffle. All are lossless.
_BLOSC = {"fast": ("lz4", 5, "shuffle"), "small": ("zstd", 3, "bitshuffle")}
_SHUFFLES = {"shuffle": 1, "bitshuffle": 2}
_BYTES = {"name": "bytes", "configuration": {"endian": "little"}}
_BLOSC_HEADER = 16

_local = threading.local()


def codecs(compression: str, dtype: np.dtype[Any]) -> list[dict[str, Any]]:
    if dtype.kind == "O":
        return [{"name": "vlen-utf8", "configuration": {}}]
    if compression == "none":
        return [_BYTES]
    name, level, shuffle = _BLOSC[compression]
    blosc = {"cname": name, "clevel": level, "shuffle": shuffle, "typesize": dtype.itemsize, "blocksize": 0}
    return [_BYTES, {"name": "blosc", "configuration": blosc}]


def sharded(chunk: list[int], inner: list[dict[str, Any]]) -> list[dict[str, Any]]:
    index = {"index_codecs": [_BYTES, {"name": "crc32c"}], "index_location": "end"}
    return [{"name": "sharding_indexed", "configuration": {"chunk_shape": chunk, "codecs": inner, **index}}]


def encode(values: NDArray[Any], compression: str) -> bytes:
    if values.dtype.kind == "O":
        texts = [text.encode() for text in values.flat]
        return struct.pack("<I", len(texts)) + b"".join(struct.pack("<I", len(text)) + text for text in texts)
    if compression == "none":
        return values.tobytes()
    import imagecodecs

    # Compressing into a fresh buffer of the worst-case size would cost a page fault every 4 KiB.
    if len(getattr(_local, "buffer", b"")) < values.nbytes + _BLOSC_HEADER:
        _local.buffer = np.empty(values.nbytes + _BLOSC_HEADER, np.uint8)
    name, level, shuffle = _BLOSC[compression]
    encoded = imagecodecs.blosc_encode(
        np.ascontiguousarray(values).reshape(-1),
        level,
        compressor=name,
        shuffle=_SHUFFLES[shuffle],
        typesize=values.itemsize,
        numthreads=1,
        out=_local.buffer,
    )
    return bytes(encoded)


def decode(data: bytes | memoryview, compression: str) -> NDArray[np.float32]:
    """Raises ValueError or RuntimeError if the data is damaged."""
    import imagecodecs

    return np.frombuffer(data if compression == "none" else imagecodecs.blosc_decode(data, numthreads=1), "<f4")


def windows(shape: tuple[int, ...], chunk: tuple[int, ...]) -> Iterator[tuple[tuple[int, ...], tuple[slice, ...]]]:
    """The number and the slices of each chunk, in C order."""
    for number in product(*(range(-(-size // step)) for size, step in zip(shape, chunk, strict=True))):
        yield number, tuple(slice(n * step, (n + 1) * step) for n, step in zip(number, chunk, strict=True))


def padded(values: NDArray[Any], shape: tuple[int, ...], fill: Any) -> NDArray[Any]:
    """A chunk on the edge of an array is stored at full size."""
    if values.shape == shape:
        return values
    whole = np.full(shape, fill, values.dtype)
    whole[tuple(map(slice, values.shape))] = values
    return whole
