"""A packed store as a source. Each object of a packed array stands for a file, whose fields are its chunks."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import groupby
from typing import TYPE_CHECKING

from gpudecode.archive.packed_object import PackedObject
from gpudecode.archive.pending import PendingTasks
from gpudecode.archive.recorded_fields import as_in_header, notices_of_labels
from gpudecode.archive.seal import check_seal
from gpudecode.errors import Failure, OutputError
from gpudecode.grib.field import Field, Source
from gpudecode.grib.octets import HeaderError
from gpudecode.layout.cells import cells_of
from gpudecode.ledger.block import Block, FieldHeader, without_secrets
from gpudecode.ledger.format_v1 import object_checksum
from gpudecode.ledger.ledger import Ledger
from gpudecode.model.layout import BlockKey
from gpudecode.model.state import ShardState
from gpudecode.model.task import Shard
from gpudecode.packed.configuration import PackedError
from gpudecode.phrases import brief_list, counted
from gpudecode.sinks.protocol import UnreadableError
from gpudecode.sinks.sharding import Sharding
from gpudecode.sources.fetch import fetch_spans
from gpudecode.sources.listing import list_sources
from gpudecode.sources.scan import ScannedFile
from gpudecode.storage.options import Options

if TYPE_CHECKING:
    from gpudecode.storage.icechunk.repository import Repository

_KEY = re.compile(r"(?<=/)(?P<group>[^/]+)/[^/]+/c/(?P<block>\d+)(/\d+)+$")
_DAMAGED = "the object is not as the ledger of its store records it; gpudecode status says more"


class PackedSource:
    """A packed store, as `Archive` describes it. Raises OutputError if its ledger cannot be trusted just now.

    The order of the steps matters. Receipts are looked for before the objects are listed, so an object that has one is
    final. The ledger is confirmed after that, so the versions that were listed are those that it describes.
    """

    def __init__(self, url: str, ledger: Ledger, options: Options) -> None:
        self._ledger = ledger
        self.groups = ledger.manifest.groups
        self.repository: Repository | None = None
        if ledger.manifest.sorting:
            raise OutputError("it is being sorted; let gpudecode sort finish, or run it")
        check_seal(ledger)
        self._pending = PendingTasks(ledger, without_secrets)
        self._pending.look_for_receipts()

        arrays = {
            f"{group.name}/{name}": group.has_fields_in(array)
            for group in ledger.manifest.groups
            for name, array in group.arrays.items()
        }
        packed = [path for path, is_packed in arrays.items() if is_packed]
        if not packed:
            raise OutputError("all of its arrays are computed, so it holds no GRIB field")
        listing = list_sources([f"{url.rstrip('/')}/{path}/c/" for path in packed], options)
        ledger.check_current()

        objects = [replace(file, is_shard=True) for file in listing.files if _KEY.search(file.url)]
        self.files = sorted(objects, key=_block_of)
        self.failures = listing.failures + list(self._shortfalls())
        self.notices = notices_of_labels(ledger)
        computed = [path for path, is_packed in arrays.items() if not is_packed]
        if computed:
            self.notices.append(f"{ledger.store.name}: passed over, as they are computed: {brief_list(computed)}")

    def scan(self, files: Sequence[Source]) -> Iterator[ScannedFile]:
        for key, of_block in groupby(files, _block_of):
            objects = list(of_block)
            try:
                scanned = list(self._scan_block(self._pending.reconcile(key), objects))
            except OutputError as error:
                scanned = [_unread(file, str(error)) for file in objects]
            yield from scanned

    def _shortfalls(self) -> Iterator[Failure]:
        """What the store should hold and does not. Only a block whose listing differs from its summary is read."""
        ledger = self._ledger
        sizes = {_key_of(file): file.size for file in self.files}
        checksums: Counter[BlockKey] = Counter()
        for file in self.files:
            checksums[_block_of(file)] += object_checksum(_key_of(file), file.size)

        unfinished = 0
        has_failures = bool(ledger.manifest.unlisted or ledger.manifest.failed_files)
        for key, summary in ledger.manifest.blocks.read_all().items():
            yield from summary.losses
            has_failures = has_failures or bool(summary.failures)
            if summary.pending or checksums[key] != summary.checksum:
                block = self._pending.reconcile(key)
                unfinished += len(block.pending)
                has_failures = has_failures or bool(block.failures)
                for name in _packed_shards(block, ledger).keys() - sizes.keys():
                    yield Failure(f"{ledger.store.name}/{name}", None, "the object is missing")
        if has_failures:
            cause = "some of its own sources have failed, so fields are missing; gpudecode status names them"
            yield Failure(ledger.store.name, None, cause)
        if unfinished:
            cause = f"it has {counted(unfinished, 'task')} pending, so fields are missing; run again once they are done"
            yield Failure(ledger.store.name, None, cause)

    def _scan_block(self, block: Block, files: list[Source]) -> Iterator[ScannedFile]:
        shards = _packed_shards(block, self._ledger)
        copies = {cell.key: cell.inputs[0] for cell in cells_of(block) if cell.plain_copies}
        objects = {}
        for file in files:
            shard, state = shards.get(_key_of(file), (None, None))
            if shard and state and shard.key not in block.pending and state.stored_bytes == file.size:
                objects[file] = PackedObject(file, shard, state)

        indexes = fetch_spans({file: {found.index_span} for file, found in objects.items()})
        for file in files:
            index = indexes.get(file)
            if index is None:
                yield _unread(file, "the object is being written, or is damaged; gpudecode status says which")
            elif isinstance(index, Failure):
                yield _unread(file, index.cause)
            else:
                try:
                    fields = objects[file].fields(index[objects[file].index_span], copies)
                except (UnreadableError, PackedError, HeaderError):
                    yield _unread(file, _DAMAGED)
                else:
                    fields = [as_in_header(field, self._ledger) for field in fields]
                    yield ScannedFile(file, fields, [], may_withdraw=partial(_is_among, block.withdrawn))


def _is_among(headers: set[FieldHeader], field: Field) -> bool:
    return bool(headers) and FieldHeader.of(field) in headers


def _packed_shards(block: Block, ledger: Ledger) -> dict[str, tuple[Shard, ShardState]]:
    """The stored shards of a block's packed arrays, each by the key of its one object."""
    sharding = Sharding(block.group, ledger.conversion.sink)
    shards = {}
    for key, state in block.shards.items():
        shard = sharding.shard(key)
        if block.group.has_fields_in(shard.arrays[0]):
            shards.update(dict.fromkeys(state.objects, (shard, state)))
    return shards


def _match(file: Source) -> re.Match[str]:
    match = _KEY.search(file.url)
    assert match
    return match


def _key_of(file: Source) -> str:
    return _match(file)[0]


def _block_of(file: Source) -> BlockKey:
    match = _match(file)
    return BlockKey(match["group"], int(match["block"]))


def _unread(file: Source, cause: str) -> ScannedFile:
    return ScannedFile(file, [], [Failure(file.url, None, cause)], unread=True)
