"""Writes and reads the copies of packed inputs that an output holds. `archive/input_copies.py` says which those are."""

from collections.abc import Iterator, Sequence

from gpudecode.errors import Failure
from gpudecode.grib.field import Field, Span
from gpudecode.ledger.block import HeldCopy
from gpudecode.ledger.format_v1 import content_name, identity_of
from gpudecode.ledger.format_v3 import HELD_HEADER, held_key
from gpudecode.model.checksum import CRC_BYTES, crc_of, encode_crc, without_crc
from gpudecode.model.task import HeldField
from gpudecode.parallel import batches_by_size
from gpudecode.sources.fetch import Fetched, coalesce, fetch
from gpudecode.storage.store import Store

_BYTES_AT_ONCE = 16 << 20


def write_copy(store: Store, fields: Sequence[Field]) -> HeldCopy | Failure:
    """Copy the data and bitmaps of some fields of one file into the output, or say why they cannot be read."""
    name = content_name(identity_of(fields).encode())
    places: dict[int, int] = {}
    with store.draft(held_key(name)) as draft:
        draft.file.write(HELD_HEADER)
        for batch in batches_by_size(fields, lambda field: field.data.length, _BYTES_AT_ONCE):
            for field, fetched in zip(batch, fetch(batch), strict=True):
                if isinstance(fetched, Failure):
                    return fetched
                for span, content in zip((field.data, field.bitmap), fetched, strict=True):
                    if span and content is not None and span.offset not in places:
                        places[span.offset] = draft.file.tell()
                        draft.file.writelines([content, encode_crc(crc_of(content))])
        draft.publish()
    return HeldCopy(name, places)


def locate(copy: HeldCopy, field: Field) -> HeldField | None:
    """Where a copy has a field, if it does."""
    if field.data.offset not in copy.places:
        return None
    data = Span(copy.places[field.data.offset], field.data.length + CRC_BYTES)
    bitmap = Span(copy.places[field.bitmap.offset], field.bitmap.length + CRC_BYTES) if field.bitmap else None
    return HeldField(held_key(copy.name), data, bitmap)


def read_held(store: Store, fields: Sequence[HeldField]) -> Iterator[Fetched | Failure]:
    """The bytes of each field, or the failure of a copy that is missing or damaged."""
    spans_by_key: dict[str, set[Span]] = {}
    for field in fields:
        spans_by_key.setdefault(field.key, set()).update(filter(None, (field.data, field.bitmap)))
    pieces = {key: _read_pieces(store, key, spans) for key, spans in spans_by_key.items()}

    for field in fields:
        data = pieces[field.key][field.data]
        bitmap = pieces[field.key][field.bitmap] if field.bitmap else None
        if data is None or (field.bitmap and bitmap is None):
            cause = "this copy of the inputs from a deleted file is missing or damaged"
            yield Failure(f"{store.name}/{field.key}", field.data.offset, cause)
        else:
            yield data, bitmap


def is_sound(store: Store, copy: HeldCopy, fields: Sequence[Field]) -> bool:
    """Whether all that a copy has of these fields can be read."""
    for batch in batches_by_size(fields, lambda field: field.data.length, _BYTES_AT_ONCE):
        places = [place for place in (locate(copy, field) for field in batch) if place]
        if any(isinstance(found, Failure) for found in read_held(store, places)):
            return False
    return True


def _read_pieces(store: Store, key: str, spans: set[Span]) -> dict[Span, memoryview | None]:
    pieces = {}
    for neighbours in coalesce(spans, remote=store.remote):
        start = neighbours[0].offset
        content = memoryview(store.read_range(key, start, neighbours[-1].end - start))
        for span in neighbours:
            piece = content[span.offset - start :][: span.length]
            pieces[span] = without_crc(piece) if len(piece) == span.length else None
    return pieces
