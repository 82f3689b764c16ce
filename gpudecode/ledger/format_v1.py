"""Format version 1 of the ledger: every name, key and digest that is stored, spelled out.

    _gpudecode/ledger.json                  the root: the options, the name of the index, and the documents
    _gpudecode/index/NAME.json.gz           the layout, each scanned file, and a summary of each block
    _gpudecode/blocks/NAME.json.gz          the fields of one block, and what is stored of them
    _gpudecode/receipts/INDEX/TASK.json.gz  one for each finished task of that index
    _gpudecode/lock                         empty on a local disk, and a lease on an object store

Nothing here is taken from the name or the order of an attribute, so the classes can change and the format cannot.
A record with a key that is not spelled out here is refused: to rewrite the record would erase what the key says.
"""

import gzip
import hashlib
import json
import zlib
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Any

from gpudecode.errors import Failure
from gpudecode.grib.field import Field, Source, Span
from gpudecode.grib.grid import Grid, parse_grid
from gpudecode.grib.octets import HeaderError
from gpudecode.grib.product import parse_message
from gpudecode.grib.scanner import make_field
from gpudecode.ledger.block import Block, Delivery, Resolve
from gpudecode.ledger.index import BlockSummary, FileRecord, Index, Root, StoredDocument
from gpudecode.model.cell import CellKey
from gpudecode.model.layout import Array, BlockKey, Group, Origin, Series, Shape, Slot
from gpudecode.model.task import IN_DOUBT, LOST, Provenance, Receipt, ShardKey, ShardState
from gpudecode.statistics import Kind, Statistic
from gpudecode.storage.store import LEDGER
from gpudecode.version import VERSION

Record = dict[str, Any]

FORMAT = 1

ROOT = f"{LEDGER}/ledger.json"
LOCK = f"{LEDGER}/lock"
RECEIPTS = f"{LEDGER}/receipts"

OPTIONS = (
    "format variable level member lead_time init_time accumulate ensemble probability keep_members "
    "bbox points interpolate chunks compression"
)
_STATISTICS = {
    0: Kind.COUNT,
    1: Kind.MEAN,
    2: Kind.SPREAD,
    3: Kind.MIN,
    4: Kind.MAX,
    5: Kind.PERCENTILE,
    6: Kind.GE,
    7: Kind.GT,
    8: Kind.LE,
    9: Kind.LT,
}
_STATISTIC_NUMBERS = {kind: number for number, kind in _STATISTICS.items()}
_NOT_STORED = {"": IN_DOUBT, "lost": LOST}
_NOT_STORED_TEXTS = {provenance: text for text, provenance in _NOT_STORED.items()}

# What the functions that decode raise if an object is not what it should be.
DAMAGE = (
    ValueError,
    LookupError,
    TypeError,
    AttributeError,
    RecursionError,
    EOFError,
    gzip.BadGzipFile,
    zlib.error,
    HeaderError,
)


class UnknownKeyError(Exception):
    """A record has a key that this format lacks. The message says which."""


class NewerFormatError(Exception):
    """A later release wrote the ledger. The argument is its format version."""


# Names and digests


def index_key(generation: str) -> str:
    return f"{LEDGER}/index/{generation}.json.gz"


def block_name(text: bytes) -> str:
    """A block's name, from its content, so that one which has not changed is not written again."""
    return hashlib.sha256(text).hexdigest()[:32]


def block_key(name: str) -> str:
    return f"{LEDGER}/blocks/{name}.json.gz"


def receipts_folder(generation: str | None) -> str:
    return f"{RECEIPTS}/{generation}"


def receipt_key(generation: str | None, task: ShardKey) -> str:
    return f"{receipts_folder(generation)}/{_digest(_encode_task_key(task).encode())}.json.gz"


def grid_digest(section: bytes) -> str:
    return _digest(section)


def identity_of(fields: Sequence[Field]) -> str:
    """A text that changes if any of the fields comes from another place, or from another version of its file."""
    text = " ".join([f"{_fingerprint(field.file)}@{field.offset}" for field in fields])
    return text if len(fields) == 1 else _digest(text.encode())


def object_checksum(key: str, size: int) -> int:
    """One object's term in the checksum of its block. A sum can be taken over a listing in any order."""
    return zlib.crc32(f"{key} {size}".encode())


@lru_cache(maxsize=4096)
def _fingerprint(source: Source) -> str:
    return _digest(json.dumps([source.url, source.size, source.version, source.member]).encode())


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]


def compress(text: bytes) -> bytes:
    return gzip.compress(text, 1, mtime=0)


def decompress(data: bytes) -> bytes:
    return gzip.decompress(data)


# The root


def encode_root(root: Root) -> bytes:
    assert root.options.keys() <= set(OPTIONS.split()), "a new stored option needs a new format version"
    documents = {key: [document.revision, document.size] for key, document in root.documents.items()}
    return _text(written_by=f"gpudecode {VERSION}", options=root.options, index=root.generation, documents=documents)


def decode_root(text: bytes) -> Root:
    record = _parse(text, "written_by options index documents")
    options = _known(record["options"], OPTIONS, "option")
    generation = record["index"]
    if not isinstance(generation, str | None) or not isinstance(options.get("points", []), list):
        raise TypeError
    documents = {key: StoredDocument(revision, size) for key, (revision, size) in record["documents"].items()}
    return Root(options=options, generation=generation, documents=documents)


# The index


def encode_index(index: Index) -> bytes:
    return _text(
        groups=[_encode_group(group) for group in index.groups],
        reserved=index.reserved,
        files={url: [file.size, file.version, _encode_failures(file.failures)] for url, file in index.files.items()},
        unread=_encode_failures(index.unlisted),
        blocks=[[key.group, key.number, _encode_summary(summary)] for key, summary in index.blocks.items()],
    )


def decode_index(text: bytes) -> Index:
    record = _parse(text, "groups reserved files unread blocks")
    return Index(
        groups=[_decode_group(group) for group in record["groups"]],
        reserved=record["reserved"],
        files={
            url: FileRecord(size=size, version=version, failures=_decode_failures(failures))
            for url, (size, version, failures) in record["files"].items()
        },
        unlisted=_decode_failures(record["unread"]),
        blocks={
            BlockKey(group=group, number=number): _decode_summary(summary)
            for group, number, summary in record["blocks"]
        },
    )


def _encode_group(group: Group) -> Record:
    return {
        "name": group.name,
        "origins": [[origin.kind, origin.model, origin.grid] for origin in group.origins],
        "grid": group.grid.hex(),
        "vertical": group.vertical,
        "init_time": group.init_time,
        "lead_time": group.lead_time,
        "member": group.member,
        "level": group.level,
        "series": {name: _encode_series(series) for name, series in group.series.items()},
        "arrays": [_encode_array(array) for array in group.arrays.values()],
        "box": _encode_shape(group.shard),
        "stack": _encode_shape(group.chunk),
        "tile": list(group.tile),
    }


def _decode_group(record: Record) -> Group:
    _known(record, "name origins grid vertical init_time lead_time member level series arrays box stack tile")
    arrays = [_decode_array(array) for array in record["arrays"]]
    return Group(
        name=record["name"],
        origins=[Origin(kind=kind, model=model, grid=grid) for kind, model, grid in record["origins"]],
        grid=bytes.fromhex(record["grid"]),
        vertical=record["vertical"],
        init_time=record["init_time"],
        lead_time=record["lead_time"],
        member=record["member"],
        level=record["level"],
        series={name: _decode_series(series) for name, series in record["series"].items()},
        arrays={array.name: array for array in arrays},
        shard=_decode_shape(record["box"]),
        chunk=_decode_shape(record["stack"]),
        tile=tuple(record["tile"]),
    )


def _encode_shape(shape: Shape) -> list[int]:
    return [shape.init_time, shape.lead_time, shape.member, shape.level]


def _decode_shape(sizes: list[int]) -> Shape:
    init_time, lead_time, member, level = sizes
    return Shape(init_time=init_time, lead_time=lead_time, member=member, level=level)


def _encode_series(series: Series) -> Record:
    return {
        "key": series.key,
        "has_members": series.has_members,
        "windows": None if series.windows is None else [[end, length] for end, length in series.windows.items()],
        "summed_over": series.summed_over,
        "label": series.suffix,
    }


def _decode_series(record: Record) -> Series:
    _known(record, "key has_members windows summed_over label")
    return Series(
        key=record["key"],
        has_members=record["has_members"],
        windows=None if record["windows"] is None else dict(record["windows"]),
        summed_over=record["summed_over"],
        suffix=record["label"],
    )


def _encode_array(array: Array) -> Record:
    statistic = None
    if array.statistic:
        statistic = [_STATISTIC_NUMBERS[array.statistic.kind], array.statistic.parameter]
    return {
        "name": array.name,
        "series": array.series,
        "has_members": array.has_members,
        "statistic": statistic,
        "attributes": array.attributes,
    }


def _decode_array(record: Record) -> Array:
    _known(record, "name series has_members statistic attributes")
    statistic = None
    if record["statistic"] is not None:
        number, parameter = record["statistic"]
        statistic = Statistic(kind=_STATISTICS[number], parameter=parameter)
    return Array(
        name=record["name"],
        series=record["series"],
        has_members=record["has_members"],
        statistic=statistic,
        attributes=record["attributes"],
    )


def _encode_summary(summary: BlockSummary) -> Record:
    return {
        "file": summary.name,
        "pending": {_encode_task_key(task): weight for task, weight in summary.pending.items()},
        "failures": _encode_failures(summary.failures),
        "stored": summary.stored_cells,
        "lost": summary.lost_cells,
        "objects": summary.objects,
        "bytes": summary.bytes,
        "checksum": summary.checksum,
        "revision": summary.revision,
        "absent_members": summary.absent_members,
        "gaps": summary.gaps,
    }


def _decode_summary(record: Record) -> BlockSummary:
    _known(record, "file pending failures stored lost objects bytes checksum revision absent_members gaps")
    return BlockSummary(
        name=record["file"],
        pending={_decode_task_key(task): weight for task, weight in record["pending"].items()},
        failures=_decode_failures(record["failures"]),
        stored_cells=record["stored"],
        lost_cells=record["lost"],
        objects=record["objects"],
        bytes=record["bytes"],
        checksum=record["checksum"],
        revision=record["revision"],
        absent_members=record["absent_members"],
        gaps=record["gaps"],
    )


# Blocks


def encode_block(block: Block) -> bytes:
    return _text(
        deliveries=[encode_delivery(delivery) for delivery in block.deliveries],
        parts={_encode_shard_name(key): _encode_state(state) for key, state in block.shards.items()},
    )


def decode_block(text: bytes, group: Group, number: int, resolve: Resolve) -> Block:
    record = _parse(text, "deliveries parts")
    grid = parse_grid(group.grid)
    return Block(
        group=group,
        number=number,
        deliveries=[decode_delivery(delivery, grid, resolve) for delivery in record["deliveries"]],
        shards={_decode_shard_name(group.name, name): _decode_state(state) for name, state in record["parts"].items()},
    )


def encode_delivery(delivery: Delivery) -> Record:
    """A delivery, with its headers as GRIB's own sections, which mean the same to every version of the parser."""
    messages: dict[tuple[int, str], int] = {}  # the discipline and section 1 of each, to its number
    fields = []
    for field in delivery.fields:
        message = messages.setdefault((field.message.discipline, field.message.section.hex()), len(messages))
        bitmap = [field.bitmap.offset, field.bitmap.length] if field.bitmap else None
        data = [field.data.offset, field.data.length]
        fields.append([field.offset, message, field.product.section.hex(), field.packing_section.hex(), bitmap, data])
    source = delivery.source
    return {
        "source": {"url": source.url, "size": source.size, "version": source.version, "member": source.member},
        "gone": delivery.gone,
        "messages": list(messages),
        "fields": fields,
    }


def decode_delivery(record: Record, grid: Grid, resolve: Resolve) -> Delivery:
    _known(record, "source gone messages fields")
    file = _known(record["source"], "url size version member")
    source = Source(
        url=file["url"],
        size=file["size"],
        version=file["version"],
        member=file["member"],
        access=resolve(file["url"]),
    )
    messages = [parse_message(discipline, bytes.fromhex(section)) for discipline, section in record["messages"]]
    fields = [
        make_field(
            source,
            offset,
            messages[message],
            grid,
            bytes.fromhex(product),
            bytes.fromhex(packing),
            _decode_span(bitmap) if bitmap else None,
            _decode_span(data),
        )
        for offset, message, product, packing, bitmap, data in record["fields"]
    ]
    return Delivery(source=source, fields=fields, gone=record["gone"])


def _decode_span(numbers: list[int]) -> Span:
    offset, length = numbers
    return Span(offset=offset, length=length)


def _encode_state(state: ShardState) -> Record:
    return {
        "cells": {_encode_cell_key(key): _encode_provenance(provenance) for key, provenance in state.cells.items()},
        "objects": state.objects,
        "revision": state.revision,
    }


def _decode_state(record: Record) -> ShardState:
    _known(record, "cells objects revision")
    cells = {_decode_cell_key(key): _decode_provenance(text) for key, text in record["cells"].items()}
    return ShardState(cells=cells, objects=record["objects"], revision=record["revision"])


def _encode_provenance(provenance: Provenance) -> str:
    """`INPUTS` or `INPUTS+DUPLICATES`; empty for a cell in doubt, and `lost` for a lost one."""
    if provenance.duplicates:
        return f"{provenance.inputs}+{provenance.duplicates}"
    return _NOT_STORED_TEXTS.get(provenance, provenance.inputs)


def _decode_provenance(text: str) -> Provenance:
    if text in _NOT_STORED:
        return _NOT_STORED[text]
    inputs, _, duplicates = text.partition("+")
    return Provenance(inputs=inputs, duplicates=duplicates)


# Receipts and the lease


def encode_receipt(receipt: Receipt) -> bytes:
    return _text(
        task=_encode_task_key(receipt.key),
        part=_encode_state(receipt.state),
        failures=_encode_failures(receipt.failures),
    )


def decode_receipt(text: bytes) -> Receipt:
    record = _parse(text, "task part failures")
    return Receipt(
        key=_decode_task_key(record["task"]),
        state=_decode_state(record["part"]),
        failures=_decode_failures(record["failures"]),
    )


def encode_lease(holder: str, host: str, machine: str, process: int, beat: float) -> bytes:
    return _text(id=holder, host=host, machine=machine, process=process, beat=beat)


# Keys


def _encode_task_key(key: ShardKey) -> str:
    """`GROUP OWNER INIT_TIME LEAD_TIME MEMBER LEVEL`, with the position counted in shards."""
    return f"{key.group} {_encode_shard_name(key)}"


def _decode_task_key(text: str) -> ShardKey:
    group, _, name = text.partition(" ")
    return _decode_shard_name(group, name)


def _encode_shard_name(key: ShardKey) -> str:
    return _encode_place(key.owner, key.position)


def _decode_shard_name(group: str, text: str) -> ShardKey:
    owner, position = _decode_place(text)
    return ShardKey(group=group, owner=owner, position=position)


def _encode_cell_key(key: CellKey) -> str:
    """`SERIES INIT_TIME LEAD_TIME MEMBER LEVEL`, with a star after the series for its statistics."""
    return _encode_place(f"{key.series}*" if key.is_statistic else key.series, key.slot)


def _decode_cell_key(text: str) -> CellKey:
    name, slot = _decode_place(text)
    return CellKey(series=name.removesuffix("*"), is_statistic=name.endswith("*"), slot=slot)


def _encode_place(name: str, slot: Slot) -> str:
    return f"{name} {slot.init_time} {slot.lead_time} {slot.member} {slot.level}"


def _decode_place(text: str) -> tuple[str, Slot]:
    name, init_time, lead_time, member, level = text.split(" ")
    return name, Slot(init_time=int(init_time), lead_time=int(lead_time), member=int(member), level=int(level))


# What all records share


def _encode_failures(failures: Iterable[Failure]) -> list[list[Any]]:
    return [[failure.source, failure.offset, failure.cause] for failure in failures]


def _decode_failures(records: list[list[Any]]) -> list[Failure]:
    return [Failure(source=source, offset=offset, cause=cause) for source, offset, cause in records]


def _text(**record: Any) -> bytes:
    return json.dumps({"format_version": FORMAT, **record}, separators=(",", ":")).encode()


def _parse(text: bytes, keys: str) -> Record:
    record = json.loads(text)
    if record["format_version"] > FORMAT:
        raise NewerFormatError(record["format_version"])
    return _known(record, f"format_version {keys}")


def _known(record: Record, keys: str, what: str = "key") -> Record:
    """The record, if it has no other keys than these."""
    unknown = record.keys() - keys.split()
    if unknown:
        raise UnknownKeyError(f"the {what} {min(unknown)!r}")
    return record
