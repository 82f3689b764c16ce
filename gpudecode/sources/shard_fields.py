"""The bytes of fields that lie in a packed store, and not in a GRIB file.

Such a field's `offset` is that of its chunk in the object. A checksum follows its data. A bitmap that it shares lies
in the `zarr.json` of its array.
"""

import json
from functools import lru_cache

from gpudecode.errors import Failure, GpudecodeError
from gpudecode.grib.field import Field, Source, Span, failure, shares_bitmap
from gpudecode.model.checksum import CRC_BYTES, without_crc
from gpudecode.packed.chunk import NO_BITMAP, OWN_BITMAP, SHARED_BITMAP, part_of, split_chunk
from gpudecode.packed.configuration import Configuration, PackedError
from gpudecode.storage.store import Store

IN_METADATA = -1  # as the offset of a bitmap

_DAMAGED = "its chunk is damaged; gpudecode status --verify checks the whole store"
_NOT_AS_RECORDED = (
    "its chunk is not the field that the ledger of the store records; gpudecode status --verify checks it"
)


def chunk_span(field: Field) -> Span:
    """Where the chunk of a field lies, with its checksum."""
    return Span(field.offset, field.data.end + CRC_BYTES - field.offset)


def parts_of_chunk(field: Field, stored: memoryview) -> tuple[memoryview, memoryview | None] | Failure:
    """The data and the bitmap of a field, from the bytes at its `chunk_span`."""
    chunk = without_crc(stored)
    if chunk is None:
        return failure(field, _DAMAGED)
    try:
        sections = split_chunk(chunk, field.grid.points)
    except PackedError as error:
        return failure(field, str(error))
    if part_of(chunk, sections.packing) != field.packing_section or sections.indicator != _indicator_of(field):
        return failure(field, _NOT_AS_RECORDED)

    data = part_of(chunk, sections.data)
    if sections.indicator == SHARED_BITMAP:
        bitmap = bitmap_of_array(field)
        return bitmap if isinstance(bitmap, Failure) else (data, bitmap)
    return data, part_of(chunk, sections.bitmap) if field.bitmap else None


def bitmap_of_array(field: Field) -> memoryview | Failure:
    """The bitmap that a field shares with the others of its array."""
    try:
        return _read_bitmap(field.file, field.grid.points)
    except GpudecodeError as error:
        return Failure(field.source, None, f"the bitmap of its array cannot be read: {error}")


def _indicator_of(field: Field) -> int:
    if field.bitmap is None:
        return NO_BITMAP
    return SHARED_BITMAP if shares_bitmap(field) else OWN_BITMAP


@lru_cache(maxsize=64)
def _read_bitmap(shard: Source, points: int) -> memoryview:
    """Read the shared bitmap. The cache is keyed by the object's version, so a rewritten store is read again."""
    array_url, _, _ = shard.access.url.rpartition("/c/")
    text = Store(array_url, shard.access.options).read("zarr.json")
    try:
        (sharding,) = json.loads(text or b"")["codecs"]
        record = sharding["configuration"]["codecs"][0]["configuration"]
    except (ValueError, LookupError, TypeError, RecursionError):
        raise PackedError("zarr.json is missing or damaged") from None
    bitmap = Configuration.from_json(record).bitmap(points)
    if bitmap is None:
        raise PackedError("zarr.json holds no bitmap")
    return memoryview(bitmap)
