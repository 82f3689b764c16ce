"""CRC32C, as Zarr's `crc32c` codec stores it behind the bytes that it covers."""

from typing import Any

import google_crc32c
import numpy as np

CRC_BYTES = 4


def crc_of(data: bytes | memoryview, earlier: int = 0) -> int:
    """The checksum of some bytes. With `earlier`, they continue the bytes that had that checksum."""
    # The library refuses a memoryview, but takes an array of the same memory.
    readable: Any = data if isinstance(data, bytes) else np.frombuffer(data, np.uint8)
    return int(google_crc32c.extend(earlier, readable))


def encode_crc(crc: int) -> bytes:
    return crc.to_bytes(CRC_BYTES, "little")


def with_crc(data: bytes) -> bytes:
    return data + encode_crc(crc_of(data))


def without_crc(data: bytes | memoryview) -> memoryview | None:
    """The bytes before a checksum, or None if they do not have that checksum."""
    view = memoryview(data)
    body = view[:-CRC_BYTES]
    return body if view[-CRC_BYTES:] == encode_crc(crc_of(body)) else None
