"""Format version 1 of the ledger: every name, key and digest that is stored, spelled out.

    _gpudecode/ledger.json                  the root: the options, the name of the index, and the documents
    _gpudecode/index/NAME.json.gz           the layout, each scanned file, and a summary of each block
    _gpudecode/blocks/NAME.json.gz          the fields of one block, and what is stored of them
    _gpudecode/receipts/INDEX/TASK.json.gz  one for each finished task of that index
    _gpudecode/lock                         empty on a local disk, and a lease on an object store

Nothing here is taken from the name or the order of an attribute, so the classes can change and the format cannot.
A record with a key that is not spelled out here is refused: to rewrite the record would erase what the key says.

This version is read, and a worker that finishes one of its plans writes its receipts. All else that is written is in
`format_v3`, which takes from here whatever has not changed.
"""

import gzip
import hashlib
import json
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import lru_cache
from typing import Any

from gpudecode.errors import Failure
from gpudecode.grib.field import Field, Source, Span
from gpudecode.grib.grid import Grid, parse_grid
from gpudecode.grib.octets import HeaderError
from gpudecode.grib.product import Message, Product, message_in_format_2, parse_message, parse_product
from gpudecode.grib.products_of_format_1 import product_in_format_1
from gpudecode.grib.scanner import make_field
from gpudecode.ledger.block import Block, Delivery, Resolve
from gpudecode.ledger.manifest import BlockSummary, FileRecord, Manifest, Root, StoredDocument
from gpudecode.model.cell import CellKey
from gpudecode.model.layout import Array, BlockKey, Group, Origin, Series, Shape, Slot
from gpudecode.model.state import IN_DOUBT, LOST, ObjectRecord, Provenance, ShardState
from gpudecode.model.task import Receipt, ShardKey
from gpudecode.statistics import Kind, Statistic
from gpudecode.storage.store import LEDGER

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
    10: Kind.EQ,  # from format version 3 on
    11: Kind.MODE,
}
_STATISTIC_NUMBERS = {kind: number for number, kind in _STATISTICS.items()}
NOT_STORED = {"": IN_DOUBT, "lost": LOST}
GROUP_KEYS = "name origins grid vertical init_time lead_time member level series arrays tile"
_SOURCES_GONE = "some values cannot be computed, as their sources are gone"  # a gap then, and now a loss

# What the functions that decode raise if an object is not what it should be.
DAMAGE = (
    ValueError,
    LookupError,
    TypeError,
    AttributeError,
    ArithmeticError,
    StopIteration,
    RecursionError,
    EOFError,
    gzip.BadGzipFile,
    zlib.error,
    HeaderError,
)


class UnknownKeyError(Exception):
    """A record has a key that this format lacks. The message says which."""


# Names and digests


def index_key(generation: str) -> str:
    return f"{LEDGER}/index/{generation}.json.gz"


def content_name(text: bytes) -> str:
    """An object's name, from its content, so that one which has not changed is not written again."""
    return hashlib.sha256(text).hexdigest()[:32]


def block_key(name: str) -> str:
    return f"{LEDGER}/blocks/{name}.json.gz"


def receipts_folder(generation: str | None) -> str:
    return f"{RECEIPTS}/{generation}"


def receipt_key(generation: str | None, task: ShardKey) -> str:
    return f"{receipts_folder(generation)}/{_digest(encode_task_key(task).encode())}.json.gz"


def grid_digest(section: bytes) -> str:
    return _digest(section)


def identity_of(fields: Sequence[Field]) -> str:
    """A text that changes if any of the fields comes from another place, or from another version of its file.

    A field of a packed store keeps the identity of its original, however often its object is written again.
    """
    if len(fields) == 1:
        return _identity_of_field(fields[0])
    return _digest(" ".join(map(_identity_of_field, fields)).encode())


def _identity_of_field(field: Field) -> str:
    originals = field.file.originals
    return originals[field.offset] if originals else f"{_fingerprint(field.file)}@{field.offset}"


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


def decode_root(record: Record) -> Root:
    known(record, "written_by options index documents")
    return Root(
        format_version=FORMAT,
        options=decode_options(record["options"], OPTIONS),
        generation=decode_generation(record["index"]),
        documents={
            key: StoredDocument(revision=revision, size=size, checksum=None)
            for key, (revision, size) in record["documents"].items()
        },
    )


def decode_options(options: Record, names: str) -> Record:
    known(options, names, "option")
    sites = options.get("points", [])
    if not isinstance(sites, list) or not all(isinstance(site, list) for site in sites):  # text would name a file
        raise TypeError
    return options


def decode_generation(name: Any) -> str | None:
    if not isinstance(name, str | None):
        raise TypeError
    return name


# The index


def decode_manifest(record: Record) -> Manifest:
    """The index, less the steps of its blocks, which only the blocks themselves can tell."""
    known(record, "groups reserved files unread blocks")
    manifest = Manifest(groups=[_decode_group(group) for group in record["groups"]], reserved=record["reserved"])
    manifest.unlisted = decode_failures(record["unread"])
    for url, file in record["files"].items():
        manifest.set_file(url, decode_file(file))
    for group, number, summary in record["blocks"]:
        key = BlockKey(group=group, number=number)
        manifest.set_block(key, _decode_summary(summary))
        manifest.revisions[group] = summary["revision"]
        if summary["lost"] or any(gap.startswith(_SOURCES_GONE) for gap in summary["gaps"]):
            manifest.open_blocks.add(key)
    return manifest


def decode_file(record: list[Any]) -> FileRecord:
    size, version, failures = record
    return FileRecord(size=size, version=version, failures=decode_failures(failures))


def _decode_group(record: Record) -> Group:
    known(record, f"{GROUP_KEYS} box stack")
    origins = [Origin(kind=kind, model=model, grid=grid) for kind, model, grid in record["origins"]]
    group = decode_group_labels(record, origins, decode_series)
    group.init_time = record["init_time"]
    group.lead_time = record["lead_time"]
    group.shard = decode_shape(record["box"])
    group.chunk = decode_shape(record["stack"])
    group.format_version = FORMAT
    return group


def decode_group_labels(record: Record, origins: list[Origin], series_of: Callable[[Record], Series]) -> Group:
    """A group, without its times and shapes."""
    arrays = [_decode_array(array) for array in record["arrays"]]
    return Group(
        name=record["name"],
        origins=origins,
        grid=bytes.fromhex(record["grid"]),
        vertical=record["vertical"],
        member=record["member"],
        level=record["level"],
        series={name: series_of(series) for name, series in record["series"].items()},
        arrays={array.name: array for array in arrays},
        tile=tuple(record["tile"]),
    )


def encode_shape(shape: Shape) -> list[int]:
    return [shape.init_time, shape.lead_time, shape.member, shape.level]


def decode_shape(sizes: list[int]) -> Shape:
    init_time, lead_time, member, level = sizes
    return Shape(init_time=init_time, lead_time=lead_time, member=member, level=level)


def encode_series(series: Series) -> Record:
    return {
        "key": series.key,
        "has_members": series.has_members,
        "windows": None if series.windows is None else [[end, length] for end, length in series.windows.items()],
        "summed_over": series.summed_over,
        "label": series.suffix,
    }


def decode_series(record: Record) -> Series:
    known(record, "key has_members windows summed_over label")
    return Series(
        key=record["key"],
        has_members=record["has_members"],
        windows=None if record["windows"] is None else dict(record["windows"]),
        summed_over=record["summed_over"],
        suffix=record["label"],
    )


def encode_array(array: Array) -> Record:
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
    known(record, "name series has_members statistic attributes")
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


def _decode_summary(record: Record) -> BlockSummary:
    known(record, "file pending failures stored lost objects bytes checksum revision absent_members gaps")
    return BlockSummary(
        name=record["file"],
        pending={decode_task_key(task): weight for task, weight in record["pending"].items()},
        failures=decode_failures(record["failures"]),
        stored_cells=record["stored"],
        losses=[],
        objects=record["objects"],
        bytes=record["bytes"],
        checksum=record["checksum"],
        absent_members=record["absent_members"],
        gaps=[gap for gap in record["gaps"] if not gap.startswith(_SOURCES_GONE)],
        steps={},
        held=[],
    )


# Blocks


def decode_block(record: Record, group: Group, number: int, resolve: Resolve) -> Block:
    known(record, "deliveries parts")
    grid = parse_grid(group.grid)
    return Block(
        group=group,
        number=number,
        deliveries=[decode_delivery(delivery, grid, resolve, FORMAT) for delivery in record["deliveries"]],
        shards={decode_shard_name(group.name, name): _decode_state(state) for name, state in record["parts"].items()},
    )


def encode_delivery(delivery: Delivery) -> Record:
    """A delivery, with its headers as GRIB's own sections."""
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


def decode_delivery(
    record: Record,
    grid: Grid,
    resolve: Resolve,
    format_version: int,
    labels: Iterable[tuple[Message, Product]] | None = None,
    *,
    is_shard: bool = False,
    originals: dict[int, str] | None = None,
) -> Delivery:
    """A delivery. Without stored `labels`, its headers are parsed as by the release that wrote that format version."""
    known(record, "source gone messages fields")
    file = known(record["source"], "url size version member")
    source = Source(
        url=file["url"],
        size=file["size"],
        version=file["version"],
        member=file["member"],
        access=resolve(file["url"]),
        is_shard=is_shard,
        originals=originals,
    )
    fields = []
    labels = _parsed_labels(record, format_version) if labels is None else labels
    for (message, product), (offset, _, _, packing, bitmap, data) in zip(labels, record["fields"], strict=True):
        bitmap_span = _decode_span(bitmap) if bitmap else None
        section = bytes.fromhex(packing)
        fields.append(make_field(source, offset, message, grid, product, section, bitmap_span, _decode_span(data)))
    if not fields:
        raise ValueError("a delivery has no field")
    return Delivery(source=source, fields=fields, gone=record["gone"], format_version=format_version)


def _parsed_labels(record: Record, format_version: int) -> Iterator[tuple[Message, Product]]:
    messages = [parse_message(discipline, bytes.fromhex(section)) for discipline, section in record["messages"]]
    messages = list(map(message_in_format_2, messages))
    parse = product_in_format_1 if format_version == FORMAT else parse_product
    for _, message, product, *_ in record["fields"]:
        yield messages[message], parse(messages[message], bytes.fromhex(product))


def _decode_span(numbers: list[int]) -> Span:
    offset, length = numbers
    return Span(offset=offset, length=length)


def _encode_state(state: ShardState) -> Record:
    return {
        "cells": {encode_cell_key(key): encode_provenance(provenance) for key, provenance in state.cells.items()},
        "objects": state.sizes,
        "revision": state.revision,
    }


def _decode_state(record: Record) -> ShardState:
    known(record, "cells objects revision")
    cells = {decode_cell_key(key): decode_provenance(text) for key, text in record["cells"].items()}
    objects = {key: ObjectRecord(size=size, checksum=None) for key, size in record["objects"].items()}
    return ShardState(cells=cells, objects=objects, revision=record["revision"])


def encode_provenance(provenance: Provenance) -> str:
    """`INPUTS` or `INPUTS+DUPLICATES`; empty for a cell in doubt, and `lost` for a lost one."""
    if not provenance.is_confirmed:
        return "lost" if provenance == LOST else ""
    if provenance.duplicates:
        return f"{provenance.inputs}+{provenance.duplicates}"
    return provenance.inputs


def decode_provenance(text: str) -> Provenance:
    if text in NOT_STORED:
        return NOT_STORED[text]
    inputs, _, duplicates = text.partition("+")
    return Provenance(inputs=inputs, duplicates=duplicates)


# Receipts and the lease


def encode_receipt(receipt: Receipt) -> bytes:
    return to_text(
        FORMAT,
        task=encode_task_key(receipt.key),
        part=_encode_state(receipt.state),
        failures=encode_failures(receipt.failures),
    )


def decode_receipt(record: Record) -> Receipt:
    known(record, "task part failures")
    return Receipt(
        key=decode_task_key(record["task"]),
        state=_decode_state(record["part"]),
        failures=decode_failures(record["failures"]),
    )


def encode_lease(holder: str, host: str, machine: str, process: int, beat: float) -> bytes:
    return to_text(FORMAT, id=holder, host=host, machine=machine, process=process, beat=beat)


# Keys


def encode_task_key(key: ShardKey) -> str:
    """`GROUP OWNER INIT_TIME LEAD_TIME MEMBER LEVEL`, with the position counted in shards."""
    return f"{key.group} {encode_shard_name(key)}"


def decode_task_key(text: str) -> ShardKey:
    group, _, name = text.partition(" ")
    return decode_shard_name(group, name)


def encode_shard_name(key: ShardKey) -> str:
    return _encode_place(key.owner, key.position)


def decode_shard_name(group: str, text: str) -> ShardKey:
    owner, position = _decode_place(text)
    return ShardKey(group=group, owner=owner, position=position)


def encode_cell_key(key: CellKey) -> str:
    """`SERIES INIT_TIME LEAD_TIME MEMBER LEVEL`, with a star after the series for its statistics."""
    return _encode_place(f"{key.series}*" if key.is_statistic else key.series, key.slot)


def decode_cell_key(text: str) -> CellKey:
    name, slot = _decode_place(text)
    return CellKey(series=name.removesuffix("*"), is_statistic=name.endswith("*"), slot=slot)


def _encode_place(name: str, slot: Slot) -> str:
    return f"{name} {slot.init_time} {slot.lead_time} {slot.member} {slot.level}"


def _decode_place(text: str) -> tuple[str, Slot]:
    name, init_time, lead_time, member, level = text.split(" ")
    return name, Slot(init_time=int(init_time), lead_time=int(lead_time), member=int(member), level=int(level))


# What all records share


def encode_failures(failures: Iterable[Failure]) -> list[list[Any]]:
    return [[failure.source, failure.offset, failure.cause] for failure in failures]


def decode_failures(records: list[list[Any]]) -> list[Failure]:
    return [Failure(source=source, offset=offset, cause=cause) for source, offset, cause in records]


def to_text(version: int, /, **record: Any) -> bytes:
    return json.dumps({"format_version": version, **record}, separators=(",", ":"), check_circular=False).encode()


def known(record: Record, keys: str, what: str = "key") -> Record:
    """The record, if it has no other keys than these."""
    unknown = record.keys() - keys.split()
    if unknown:
        raise UnknownKeyError(f"the {what} {min(unknown)!r}")
    return record
