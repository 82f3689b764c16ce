"""What the chunks of a packed array lack, and its `zarr.json` says once: an order of points, a bitmap, a floor."""

import base64
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from gpudecode.arithmetic import ceil_div
from gpudecode.errors import GpudecodeError
from gpudecode.model.layout import Array, Group
from gpudecode.packed.order import ORDERS, Order, order_of

CODEC_NAME = "gpudecode.grib"
CODEC_VERSION = 2  # the first that has `floor`. An array without one is still written as version 1
MAX_DEFLATED_BYTES = 1 << 20  # of a bitmap, which every reader of the metadata has to load

_KEYS = {"version", "order", "bitmap", "floor"}
_LARGEST_FLOOR = 1e38  # in size, as float32 has room for


class PackedError(GpudecodeError, ValueError):
    """A packed chunk, or the configuration of its codec, is not what the format calls for."""


@dataclass(frozen=True)
class Configuration:
    """The configuration of the codec for one array."""

    order: Order = Order.ROWS
    deflated_bitmap: bytes | None = None  # the one that indicator 254 refers to
    floor: float | None = None  # the numbers below it are codes for "no value"

    @classmethod
    def of(cls, group: Group, array: Array) -> "Configuration":
        grid = group.parsed_grid
        series = group.series[array.series]
        return cls(order_of(grid, grid), series.deflated_bitmap, series.floor)

    @classmethod
    def from_json(cls, record: Any) -> "Configuration":
        """Read a configuration that may come from anywhere. Raises PackedError."""
        if not isinstance(record, Mapping) or type(record.get("version")) is not int:
            raise PackedError(f"the codec {CODEC_NAME} has no version")
        if not 1 <= record["version"] <= CODEC_VERSION:
            raise PackedError(
                f"the codec {CODEC_NAME} has version {record['version']}, and this gpudecode reads up to version "
                f"{CODEC_VERSION}; upgrade gpudecode"
            )
        unknown = sorted(map(str, record.keys() - _KEYS))
        if unknown:
            raise PackedError(f"the codec {CODEC_NAME} has the unknown key {unknown[0][:40]!r}")
        order = record.get("order")
        if type(order) is not int or order not in ORDERS:
            raise PackedError(f"the order of the codec {CODEC_NAME} is no number from 0 to {ORDERS[-1]}")
        floor = record.get("floor")
        if "floor" in record and not (type(floor) in (int, float) and abs(record["floor"]) < _LARGEST_FLOOR):
            raise PackedError(f"the floor of the codec {CODEC_NAME} is no number below {_LARGEST_FLOOR:g}")
        return cls(Order(order), _from_base64(record["bitmap"]) if "bitmap" in record else None, floor)

    def to_json(self) -> dict[str, Any]:
        """The codec's entry in `zarr.json`."""
        record: dict[str, Any] = {"version": 1, "order": int(self.order)}
        if self.floor is not None:
            record |= {"version": CODEC_VERSION, "floor": self.floor}
        if self.deflated_bitmap is not None:
            record["bitmap"] = base64.b64encode(self.deflated_bitmap).decode()
        return {"name": CODEC_NAME, "configuration": record}

    def bitmap(self, points: int) -> bytes | None:
        """The shared bitmap, for chunks of so many points. Raises PackedError."""
        if self.deflated_bitmap is None:
            return None
        return _inflate(self.deflated_bitmap, ceil_div(points, 8))


def deflate(bitmap: bytes | memoryview) -> bytes | None:
    """A bitmap as a configuration holds it, or None if it is too large for that."""
    deflated = zlib.compress(bitmap, 9)
    return deflated if len(deflated) <= MAX_DEFLATED_BYTES else None


def _from_base64(text: Any) -> bytes:
    try:
        deflated = base64.b64decode(text, validate=True)
    except (TypeError, ValueError):
        raise PackedError(f"the bitmap of the codec {CODEC_NAME} is not in Base64") from None
    if len(deflated) > MAX_DEFLATED_BYTES:
        raise PackedError(f"the bitmap of the codec {CODEC_NAME} has over {MAX_DEFLATED_BYTES:,} bytes")
    return deflated


@lru_cache(maxsize=16)
def _inflate(deflated: bytes, size: int) -> bytes:
    """Inflate no more than the grid calls for, whatever the stream holds."""
    inflater = zlib.decompressobj()
    try:
        bitmap = inflater.decompress(deflated, size + 1)
    except zlib.error:
        bitmap = b""
    if len(bitmap) != size or not inflater.eof or inflater.unused_data:
        raise PackedError(f"the bitmap of the codec {CODEC_NAME} is damaged, or does not have {size:,} bytes")
    return bitmap
