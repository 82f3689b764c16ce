"""Format versions 2 and 3 of the ledger: every name and key that is stored, spelled out.

    _gpudecode/ledger.json                  the root: the options, the name of the index, and the documents
    _gpudecode/index/NAME.json.gz           the layout, and the top pages of the files and of the blocks
    _gpudecode/pages/NAME.json.gz           a page of scanned files, or of summaries of blocks
    _gpudecode/blocks/NAME.json.gz          the fields of one block, and what is stored of them
    _gpudecode/receipts/INDEX/TASK.json.gz  one for each finished task of that index
    _gpudecode/held/NAME                    packed inputs: HELD_HEADER, then pieces with a CRC32C behind each
    _gpudecode/attached/NAME.npz.gz         the polygons of --areas, or the coordinates of an unstructured grid
    _gpudecode/suspects.json.gz             the objects that `status --verify` found damaged
    _gpudecode/sorted/KEY                   the new objects of a sort, until they are moved into place
    _gpudecode/lock                         as in version 1
    _seal_of_gpudecode                      the seal of the newest ledger that has changed the output

An Icechunk index has only the index, its pages, the blocks and the lock. Its root is in the metadata of its commits,
under COMMIT_KEY.

Version 3 only adds to version 2: the attachments, the options in `_OPTIONS_OF_3`, the `labels` of a block and of a
delivery (see `stored_labels`), a delivery's `originals`, a block's `withdrawn`, a group's `inputs`, `pooled` and
`coordinates`, and a series' `kind`, `floor`, `rate_seconds` and `radius_km`. What version 2 did not change is taken
from `format_v1`.

Each function that decodes takes a record of any version, because a block keeps its version until a plan changes it.
"""

import json
import re
import zlib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any, Generic, NamedTuple

from gpudecode.attachment import Attachment
from gpudecode.grib.field import Field
from gpudecode.grib.grid import parse_grid
from gpudecode.grib.value_kinds import ValueKind
from gpudecode.ledger import format_v1 as v1
from gpudecode.ledger.block import Block, Delivery, FieldHeader, FileIdentity, HeldCopy, Resolve
from gpudecode.ledger.format_v1 import Record, decode_failures, encode_failures, known, to_text
from gpudecode.ledger.manifest import BlockSummary, FileRecord, HeldRun, Manifest, Root, Seal, Sorting, StoredDocument
from gpudecode.ledger.pages import K, Page, PagedMap, V
from gpudecode.ledger.stored_labels import Layers, decode_labels, encode_labels
from gpudecode.model.layout import BlockKey, Group, Origin, Series
from gpudecode.model.state import ObjectRecord, Provenance, ShardState, awaiting
from gpudecode.model.task import Receipt
from gpudecode.products.formulas import FORMULAS
from gpudecode.storage.store import LEDGER
from gpudecode.version import VERSION

FORMAT = 3

SEAL = "_seal_of_gpudecode"
SUSPECTS = f"{LEDGER}/suspects.json.gz"
COMMIT_KEY = "gpudecode_ledger"
STAGING = f"{LEDGER}/sorted"
HELD_HEADER = b"gpudecode held inputs, format version 2\n"

_OPTIONS_OF_2 = "model earth_winds plain_as_control join_codes join_models derive units regrid timezone"
_OPTIONS_OF_3 = "group areas neighbourhood height"
OPTIONS = f"{v1.OPTIONS} {_OPTIONS_OF_2} {_OPTIONS_OF_3}"
_INDEX_KEYS = (
    "groups reserved expected archives dropped_runs seal unlisted held sorting "
    "files failed_files has_remote_files blocks open_blocks"
)
_UNITS = (
    "",
    "degC",
    "degF",
    "hPa",
    "knots",
    "km/h",
    "mm_from_m",
    "mm/h",
    "mm/h_from_m",
    "ug/m3",
    "W/m2",
    "mm/h_from_days",
)
_MAX_AXIS = 1 << 22

Relabel = Callable[[list[Field]], list[Field]]


class NewerFormatError(Exception):
    """A later release wrote the ledger. The argument is its format version."""


def page_key(name: str) -> str:
    return f"{LEDGER}/pages/{name}.json.gz"


def held_key(name: str) -> str:
    return f"{LEDGER}/held/{name}"


def attached_key(name: str) -> str:
    return f"{LEDGER}/attached/{name}.npz.gz"


def decode_attachment(name: Any) -> Attachment:
    """The attachment that a record names. It is read once the ledger has connected it."""
    if not re.fullmatch("[0-9a-f]{32}", name):
        raise ValueError("the name of an attachment is damaged")
    return Attachment(name)


def staged_key(key: str) -> str:
    return f"{STAGING}/{key}"


def document_checksum(content: bytes) -> int:
    """A document's CRC32. A CRC32C would not do: it is the same for all chunks that end in their own."""
    return zlib.crc32(content)


# The root, the seal and the suspects


def encode_root(root: Root) -> bytes:
    assert root.options.keys() <= set(OPTIONS.split()), "a new stored option needs a new format version"
    documents = {key: [stored.revision, stored.size, stored.checksum] for key, stored in root.documents.items()}
    record = {"options": root.options, "index": root.generation, "documents": documents}
    return to_text(root.format_version, written_by=f"gpudecode {VERSION}", **record, check=root_check(record))


def root_check(record: Record) -> int:
    """The checksum of the root, which is the one object of the ledger that gzip does not give one."""
    return zlib.crc32(json.dumps([record["options"], record["index"], record["documents"]]).encode())


def decode_root(text: bytes) -> Root:
    version, record = _parse(text)
    if version == v1.FORMAT:
        return v1.decode_root(record)
    known(record, "written_by options index documents check")
    options = v1.decode_options(record["options"], OPTIONS)
    if record["check"] != root_check(record):
        raise ValueError("the root is damaged")
    return Root(
        format_version=version,
        options=options,
        generation=v1.decode_generation(record["index"]),
        documents={
            key: StoredDocument(revision=revision, size=size, checksum=checksum)
            for key, (revision, size, checksum) in record["documents"].items()
        },
    )


def encode_seal(seal: Seal) -> bytes:
    return to_text(FORMAT, serial=seal.serial, digest=seal.digest, check=_seal_check(seal))


def decode_seal(text: bytes) -> Seal:
    record = json.loads(text)
    seal = Seal(serial=int(record["serial"]), digest=record["digest"])
    if record["check"] != _seal_check(seal):
        raise ValueError("the seal is damaged")
    return seal


def _seal_check(seal: Seal) -> int:
    return zlib.crc32(f"{seal.serial} {seal.digest}".encode())


def encode_suspects(keys: Iterable[str]) -> bytes:
    return to_text(FORMAT, objects=sorted(keys))


def decode_suspects(text: bytes) -> set[str]:
    _, record = _parse(text)
    return set(map(str, known(record, "objects")["objects"]))


# The index and its pages


def encode_manifest(manifest: Manifest, version: int = FORMAT) -> bytes:
    """The index, whose maps must have been saved."""
    return to_text(
        version,
        groups=[_encode_group(group, manifest) for group in manifest.groups],
        reserved=_encode_times(manifest.reserved),
        expected=_encode_times(manifest.expected),
        **({"archives": manifest.archives} if manifest.archives else {}),
        dropped_runs=_encode_times(sorted(manifest.dropped_runs)),
        seal=[manifest.seal.serial, manifest.seal.digest],
        unlisted=encode_failures(manifest.unlisted),
        held=[[held.group, held.run, held.bytes] for held in manifest.held],
        sorting={"obsolete": manifest.sorting.obsolete, "staged": manifest.sorting.staged}
        if manifest.sorting
        else None,
        files=_encode_map(manifest.files, FILES),
        failed_files=sorted(manifest.failed_files),
        has_remote_files=manifest.has_remote_files,
        blocks=_encode_map(manifest.blocks, BLOCKS),
        open_blocks=[_encode_block_key(key) for key in sorted(manifest.open_blocks)],
    )


def decode_manifest(text: bytes) -> Manifest:
    version, record = _parse(text)
    if version == v1.FORMAT:
        return v1.decode_manifest(record)
    known(record, _INDEX_KEYS)
    serial, digest = record["seal"]
    return Manifest(
        groups=[_decode_group(group) for group in record["groups"]],
        runs={group["name"]: set(_decode_times(group["runs"])) for group in record["groups"]},
        revisions={group["name"]: group["revision"] for group in record["groups"]},
        reserved=_decode_times(record["reserved"]),
        expected=_decode_times(record["expected"]),
        archives=[str(name) for name in record.get("archives", ())],
        dropped_runs=set(_decode_times(record["dropped_runs"])),
        seal=Seal(serial=serial, digest=digest),
        unlisted=decode_failures(record["unlisted"]),
        held=[HeldRun(group=group, run=run, bytes=size) for group, run, size in record["held"]],
        sorting=_decode_sorting(record["sorting"]) if record["sorting"] else None,
        files=_decode_map(record["files"], FILES),
        failed_files=set(record["failed_files"]),
        has_remote_files=record["has_remote_files"],
        blocks=_decode_map(record["blocks"], BLOCKS),
        open_blocks=set(map(_decode_block_key, record["open_blocks"])),
    )


def _decode_sorting(record: Record) -> Sorting:
    known(record, "obsolete staged")
    return Sorting(obsolete=record["obsolete"], staged=record["staged"])


def _encode_group(group: Group, manifest: Manifest) -> Record:
    return {
        "name": group.name,
        "origins": [_encode_origin(origin) for origin in group.origins],
        "grid": group.grid.hex(),
        "vertical": group.vertical,
        "init_time": _encode_times(group.init_time),
        "lead_time": _encode_times(group.lead_time),
        "member": group.member,
        "level": group.level,
        "series": {name: _encode_series(series) for name, series in group.series.items()},
        "arrays": [v1.encode_array(array) for array in group.arrays.values()],
        "shard": v1.encode_shape(group.shard),
        "chunk": v1.encode_shape(group.chunk),
        "tile": list(group.tile),
        "laid_out_in": group.format_version,
        "coefficients": group.coefficients,
        "model_versions": [[run, version] for run, version in group.model_versions.items()],
        "runs": _encode_times(sorted(manifest.runs.get(group.name, ()))),
        "revision": manifest.revisions.get(group.name),
        **({"inputs": sorted(group.inputs)} if group.inputs else {}),
        **({"pooled": True} if group.is_pooled else {}),
        **({"coordinates": group.coordinates.name} if group.coordinates else {}),
    }


def _decode_group(record: Record) -> Group:
    added = "shard chunk laid_out_in coefficients model_versions runs revision inputs pooled coordinates"
    known(record, f"{v1.GROUP_KEYS} {added}")
    group = v1.decode_group_labels(record, list(map(_decode_origin, record["origins"])), _decode_series)
    group.init_time = _decode_times(record["init_time"])
    group.lead_time = _decode_times(record["lead_time"])
    group.shard = v1.decode_shape(record["shard"])
    group.chunk = v1.decode_shape(record["chunk"])
    group.format_version = record["laid_out_in"]
    group.coefficients = None if record["coefficients"] is None else list(map(float, record["coefficients"]))
    group.model_versions = {int(run): int(version) for run, version in record["model_versions"]}
    group.inputs = {(str(key), bool(has_members)) for key, has_members in record.get("inputs", ())}
    group.is_pooled = bool(record.get("pooled"))
    group.coordinates = decode_attachment(record["coordinates"]) if "coordinates" in record else None
    return group


def _encode_origin(origin: Origin) -> list[Any]:
    return [origin.kind, origin.model, origin.grid, origin.has_vectors, origin.coefficients, origin.version_rank]


def _decode_origin(record: list[Any]) -> Origin:
    kind, model, grid, has_vectors, coefficients, version_rank = record
    return Origin(
        kind=kind, model=model, grid=grid, has_vectors=has_vectors, coefficients=coefficients, version_rank=version_rank
    )


def _encode_series(series: Series) -> Record:
    """A series. The keys from `bitmap` on are there only where they apply."""
    record = {
        **v1.encode_series(series),
        "other_windows": [[run, end, length] for (run, end), length in series.other_windows.items()],
        "turned": series.is_turned,
    }
    if series.deflated_bitmap is not None:
        record["bitmap"] = series.deflated_bitmap.hex()
    computed = {
        "averaged": series.is_averaged,
        "derived": series.derived,
        "units": series.units,
        "kind": None if series.kind is ValueKind.CONTINUOUS else str(series.kind),
        "floor": series.floor,
        "rate_seconds": series.rate_seconds,
        "radius_km": series.radius,
    }
    return record | {key: value for key, value in computed.items() if value}


def _decode_series(record: Record) -> Series:
    other_windows = {(run, end): length for run, end, length in record.pop("other_windows")}
    is_turned = record.pop("turned")
    bitmap = bytes.fromhex(record.pop("bitmap")) if "bitmap" in record else None
    is_averaged = record.pop("averaged", False)
    derived = record.pop("derived", "")
    units = record.pop("units", "")
    kind = ValueKind(record.pop("kind", ValueKind.CONTINUOUS))
    floor = float(record.pop("floor")) if "floor" in record else None
    rate_seconds = int(record.pop("rate_seconds", 0))
    radius = float(record.pop("radius_km", 0))
    if derived not in ("", *FORMULAS) or units not in _UNITS:
        raise ValueError("the series is computed in an unknown way")
    return replace(
        v1.decode_series(record),
        other_windows=other_windows,
        is_turned=is_turned,
        deflated_bitmap=bitmap,
        is_averaged=is_averaged,
        derived=derived,
        units=units,
        kind=kind,
        floor=floor,
        rate_seconds=rate_seconds,
        radius=radius,
    )


def _encode_times(times: Sequence[int]) -> list[list[int]]:
    """Times as stretches of [first, step, count], which keeps a regular axis short however long it grows."""
    stretches = []
    start = 0
    while start < len(times):
        stop = min(start + 2, len(times))
        step = times[stop - 1] - times[start]
        if start == 0 and _is_regular(times, step):  # as nearly every axis is
            stop = len(times)
        while stop < len(times) and times[stop] - times[stop - 1] == step:
            stop += 1
        stretches.append([times[start], step, stop - start])
        start = stop
    return stretches


def _is_regular(times: Sequence[int], step: int) -> bool:
    return step != 0 and list(times) == list(range(times[0], times[0] + len(times) * step, step))


def _decode_times(stretches: list[list[int]]) -> list[int]:
    times: list[int] = []
    for first, step, count in stretches:
        if not isinstance(first, int) or not isinstance(step, int) or len(times) + count > _MAX_AXIS:
            raise ValueError("the axis is damaged")
        times += range(first, first + count * step, step) if step else [first] * count
    return times


class Entries(NamedTuple, Generic[K, V]):
    """How the keys and the values of one paged map are spelled."""

    encode_key: Callable[[K], Any]
    decode_key: Callable[[Any], K]
    encode_value: Callable[[V], Any]
    decode_value: Callable[[Any], V]


def encode_page(page: Page[K, V], entries: Entries[K, V]) -> bytes:
    return to_text(FORMAT, **_page_record(page, entries))


def decode_page(text: bytes, entries: Entries[K, V]) -> Page[K, V]:
    _, record = _parse(text)
    return _page_of(known(record, "entries children"), entries)


def _encode_map(paged: PagedMap[K, V], entries: Entries[K, V]) -> Record:
    return {"count": paged.count, **_page_record(paged.top, entries)}


def _decode_map(record: Record, entries: Entries[K, V]) -> PagedMap[K, V]:
    known(record, "count entries children")
    return PagedMap(_page_of(record, entries), record["count"])


def _page_record(page: Page[K, V], entries: Entries[K, V]) -> Record:
    return {
        "entries": [[entries.encode_key(key), entries.encode_value(value)] for key, value in page.entries.items()],
        "children": [[entries.encode_key(key), name] for key, name in page.children.items()],
    }


def _page_of(record: Record, entries: Entries[K, V]) -> Page[K, V]:
    return Page(
        entries={entries.decode_key(key): entries.decode_value(value) for key, value in record["entries"]},
        children={entries.decode_key(key): name for key, name in record["children"]},
    )


def _encode_file(file: FileRecord) -> list[Any]:
    """A file. In an index, one that has fields also has its inode and its runs."""
    record: list[Any] = [file.size, file.version, encode_failures(file.failures)]
    if file.inode or file.runs:
        record += [file.inode, _encode_times(file.runs)]
    return record


def _decode_file(record: list[Any]) -> FileRecord:
    file = v1.decode_file(record[:3])
    if len(record) == 3:
        return file
    inode, runs = record[3:]
    return file._replace(inode=int(inode), runs=tuple(_decode_times(runs)))


def _encode_block_key(key: BlockKey) -> list[Any]:
    return [key.group, key.number]


def _decode_block_key(record: list[Any]) -> BlockKey:
    group, number = record
    return BlockKey(group=group, number=number)


def _encode_summary(summary: BlockSummary) -> Record:
    return {
        "name": summary.name,
        "pending": {v1.encode_task_key(task): weight for task, weight in summary.pending.items()},
        "failures": encode_failures(summary.failures),
        "losses": encode_failures(summary.losses),
        "gaps": summary.gaps,
        "stored": summary.stored_cells,
        "objects": summary.objects,
        "bytes": summary.bytes,
        "checksum": summary.checksum,
        "absent_members": summary.absent_members,
        "steps": [[run, _encode_times(steps)] for run, steps in summary.steps.items()],
        "held": summary.held,
    }


def _decode_summary(record: Record) -> BlockSummary:
    known(record, "name pending failures losses gaps stored objects bytes checksum absent_members steps held")
    return BlockSummary(
        name=record["name"],
        pending={v1.decode_task_key(task): weight for task, weight in record["pending"].items()},
        failures=decode_failures(record["failures"]),
        losses=decode_failures(record["losses"]),
        gaps=record["gaps"],
        stored_cells=record["stored"],
        objects=record["objects"],
        bytes=record["bytes"],
        checksum=record["checksum"],
        absent_members=record["absent_members"],
        steps={run: _decode_times(steps) for run, steps in record["steps"]},
        held=record["held"],
    )


FILES: Entries[str, FileRecord] = Entries(str, str, _encode_file, _decode_file)
BLOCKS = Entries(_encode_block_key, _decode_block_key, _encode_summary, _decode_summary)


# Blocks and receipts


def encode_block(block: Block) -> bytes:
    """A block. Its key is there only so that two blocks never have the same text, and so the same name."""
    layers = Layers()
    deliveries = [encode_delivery(delivery, block.group.grid, layers) for delivery in block.deliveries]
    return to_text(
        FORMAT,
        key=_encode_block_key(block.key),
        labels=layers.encode(),
        deliveries=deliveries,
        shards={v1.encode_shard_name(key): _encode_state(state) for key, state in block.shards.items()},
        dropped=[[file.run, file.name, file.size, file.version] for file in sorted(block.dropped)],
        withdrawn=[[field.run, field.digest] for field in sorted(block.withdrawn)],
    )


def decode_block(text: bytes, group: Group, number: int, resolve: Resolve, relabel: Relabel = list) -> Block:
    """A block. Before version 3 no labels were stored, so `relabel` applies the output's options to those parsed."""
    version, record = _parse(text)
    decode = v1.decode_block if version == v1.FORMAT else _decode_block
    block = decode(record, group, number, resolve)
    if version < FORMAT:
        for delivery in block.deliveries:
            delivery.fields = relabel(delivery.fields)
            delivery.outdated = relabel(delivery.outdated)
    return block


def _decode_block(record: Record, group: Group, number: int, resolve: Resolve) -> Block:
    known(record, "key labels deliveries shards dropped withdrawn")
    layers = Layers.decode(record["labels"]) if "labels" in record else Layers()
    return Block(
        group=group,
        number=number,
        deliveries=[decode_delivery(delivery, group.grid, layers, resolve) for delivery in record["deliveries"]],
        shards={
            v1.decode_shard_name(group.name, name): _decode_state(state) for name, state in record["shards"].items()
        },
        dropped={
            FileIdentity(run=run, name=name, size=size, version=version)
            for run, name, size, version in record["dropped"]
        },
        withdrawn={FieldHeader(run=run, digest=digest) for run, digest in record.get("withdrawn", ())},
    )


def encode_delivery(delivery: Delivery, usual_grid: bytes, layers: Layers) -> Record:
    """A delivery, with its section 3 unless that is the usual one of its group."""
    held = delivery.held
    grid = delivery.fields[0].grid.section
    fields = delivery.fields + delivery.outdated
    record = {
        **v1.encode_delivery(replace(delivery, fields=fields)),
        "labels": encode_labels(fields, layers),
        "current": len(delivery.fields),  # the rest are outdated
        "grid": None if grid == usual_grid else grid.hex(),
        "taken_in": delivery.format_version,
        "held": [held.name, list(held.places.items())] if held else None,
    }
    if delivery.source.is_shard:
        record["in_shard"] = True
    if delivery.source.originals:
        record["originals"] = [delivery.source.originals[field.offset] for field in fields]
    return record


def decode_delivery(record: Record, usual_grid: bytes, layers: Layers, resolve: Resolve) -> Delivery:
    held = record.pop("held")
    current = record.pop("current")
    own_grid = record.pop("grid")
    grid = parse_grid(bytes.fromhex(own_grid) if own_grid else usual_grid)
    is_shard = bool(record.pop("in_shard", False))
    originals = None
    if "originals" in record:
        pairs = zip(record["fields"], record.pop("originals"), strict=True)
        originals = {offset: str(original) for (offset, *_), original in pairs}
    labels = decode_labels(record.pop("labels"), record, layers) if "labels" in record else None
    delivery = v1.decode_delivery(
        record, grid, resolve, record.pop("taken_in"), labels, is_shard=is_shard, originals=originals
    )
    if not 1 <= current <= len(delivery.fields):
        raise ValueError(f"a delivery of {len(delivery.fields)} fields cannot have {current} current ones")
    delivery.fields, delivery.outdated = delivery.fields[:current], delivery.fields[current:]
    if held:
        name, places = held
        delivery.held = HeldCopy(name=name, places=dict(places))
    return delivery


def encode_receipt(receipt: Receipt, version: int = FORMAT) -> bytes:
    if version == v1.FORMAT:
        return v1.encode_receipt(receipt)
    task = v1.encode_task_key(receipt.key)
    return to_text(version, task=task, shard=_encode_state(receipt.state), failures=encode_failures(receipt.failures))


def decode_receipt(text: bytes) -> Receipt:
    version, record = _parse(text)
    if version == v1.FORMAT:
        return v1.decode_receipt(record)
    known(record, "task shard failures")
    return Receipt(
        key=v1.decode_task_key(record["task"]),
        state=_decode_state(record["shard"]),
        failures=decode_failures(record["failures"]),
    )


def _encode_state(state: ShardState) -> Record:
    return {
        "cells": {v1.encode_cell_key(key): _encode_provenance(provenance) for key, provenance in state.cells.items()},
        "objects": {key: [stored.size, stored.checksum] for key, stored in state.objects.items()},
        "revision": state.revision,
        "damaged": state.damaged,
        "before_loss": _encode_state(state.before_loss) if state.before_loss else None,
    }


def _decode_state(record: Record) -> ShardState:
    known(record, "cells objects revision damaged before_loss")
    return ShardState(
        cells={v1.decode_cell_key(key): _decode_provenance(text) for key, text in record["cells"].items()},
        objects={
            key: ObjectRecord(size=size, checksum=checksum) for key, (size, checksum) in record["objects"].items()
        },
        revision=record["revision"],
        damaged=record["damaged"],
        before_loss=_decode_state(record["before_loss"]) if record["before_loss"] else None,
    )


def _encode_provenance(provenance: Provenance) -> str:
    """As in version 1, and `?INPUTS` for a cell that awaits those inputs."""
    if provenance.is_confirmed or provenance in v1.NOT_STORED.values():
        return v1.encode_provenance(provenance)
    return f"?{provenance.inputs}"


def _decode_provenance(text: str) -> Provenance:
    return awaiting(text.removeprefix("?")) if text.startswith("?") else v1.decode_provenance(text)


def _parse(text: bytes) -> tuple[int, Record]:
    """The format version of a record, and its other keys."""
    record = json.loads(text)
    version = record.pop("format_version")
    if version > FORMAT:
        raise NewerFormatError(version)
    return version, record
