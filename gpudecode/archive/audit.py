"""Compares the stored objects with the ledger."""

from collections import Counter
from collections.abc import Collection
from enum import Enum, auto

from gpudecode.archive.seal import check_objects_are_known
from gpudecode.ledger.block import Block
from gpudecode.ledger.format_v1 import object_checksum
from gpudecode.ledger.format_v3 import SUSPECTS, document_checksum, held_key
from gpudecode.ledger.held import is_sound
from gpudecode.ledger.ledger import Ledger, objects_of
from gpudecode.ledger.manifest import StoredDocument
from gpudecode.ledger.suspects import read_suspects
from gpudecode.model.layout import BlockKey
from gpudecode.model.state import ObjectRecord, ShardState
from gpudecode.model.task import Shard
from gpudecode.parallel import map_threads
from gpudecode.sinks.protocol import UnreadableError
from gpudecode.sinks.sharding import Sharding
from gpudecode.sinks.stored import DamagedObjectError, StoredShard
from gpudecode.storage.store import LEDGER


class Finding(Enum):
    """What the size of an object says about it."""

    SOUND = auto()
    DAMAGED = auto()
    MUST_BE_READ = auto()


def finding_for(recorded_size: int, found_size: int | None, *, has_task: bool, is_suspect: bool) -> Finding:
    """Judge an object by its size, as far as that goes.

    | The object is        | With a pending task, which may have replaced it | Without                         |
    |----------------------|-------------------------------------------------|---------------------------------|
    | absent               | DAMAGED                                         | DAMAGED                         |
    | of another size      | MUST_BE_READ                                    | DAMAGED                         |
    | of the recorded size | MUST_BE_READ                                    | SOUND, unless it is suspected   |
    """
    if found_size is None:
        return Finding.DAMAGED
    if has_task:
        return Finding.MUST_BE_READ
    if found_size != recorded_size:
        return Finding.DAMAGED
    return Finding.MUST_BE_READ if is_suspect else Finding.SOUND


class Audit:
    """Checks the objects of blocks against their record.

    By default, `check` lists the folders of each block that it is given. After `list_output`, the audit knows all
    sizes, and which blocks may differ from their record.

    Look for receipts before auditing. Otherwise a task that ends in between seems to have damaged its objects.
    """

    def __init__(self, ledger: Ledger, *, reads_everything: bool = False, may_be_absent: Collection[str] = ()) -> None:
        self.ledger_keys: set[str] | None = None  # all objects of the ledger, once the output is listed
        self.unverifiable = 0  # the objects that were read, and have no checksum on record
        self._ledger = ledger
        self._may_be_absent = may_be_absent  # the objects of runs that are being dropped
        self._suspects: set[str] = set()  # the keys of objects to read even if their size is right
        self._reads_everything = reads_everything
        self._document_sizes: dict[str, int] = {}
        self._listed_sizes: dict[BlockKey, dict[str, int]] = {}  # only of the blocks that may differ

    def list_output(self) -> set[BlockKey]:
        """List the output, and return the blocks that must be checked. The other blocks are never read.

        A block must be checked if it is open, has a suspected object, lacks a ledger object, or has a changed checksum
        of keys and sizes. For such blocks that are not open, a second listing gathers the sizes.
        """
        manifest = self._ledger.manifest
        summaries = manifest.blocks.read_all()
        self.ledger_keys = set()
        self._listed_sizes = {key: {} for key in (summaries if self._reads_everything else manifest.open_blocks)}
        checksums: Counter[BlockKey] = Counter()
        for block, key, size in self._ledger.list_by_block():
            if key.startswith(f"{LEDGER}/"):
                self.ledger_keys.add(key)
            elif key in self._ledger.documents:
                self._document_sizes[key] = size
            elif block in self._listed_sizes:
                self._listed_sizes[block][key] = size
            elif block:
                checksums[block] += object_checksum(key, size)
            else:
                check_objects_are_known(self._ledger, None, [key])

        if SUSPECTS in self.ledger_keys:
            self._suspects = read_suspects(self._ledger.store)
        suspected_labels = set(map(self._ledger.conversion.sink.block_label_of, self._suspects))
        differing = set()
        for block, summary in summaries.items():
            has_suspect = self._ledger.block_label(block) in suspected_labels or objects_of(summary) & self._suspects
            is_in_order = checksums[block] == summary.checksum and objects_of(summary) <= self.ledger_keys
            if (has_suspect or not is_in_order) and block not in self._listed_sizes:
                differing.add(block)
        if differing:
            self._listed_sizes.update((block, {}) for block in differing)
            for block, key, size in self._ledger.list_by_block():
                if block in differing:
                    self._listed_sizes[block][key] = size
        return set(self._listed_sizes)

    def is_damaged_document(self, key: str, stored: StoredDocument) -> bool:
        if self.ledger_keys is None:
            return False
        if self._document_sizes.get(key) != stored.size:
            return True
        if not (self._reads_everything or key in self._suspects):
            return False
        if stored.checksum is None:
            self.unverifiable += 1
            return False
        return document_checksum(self._ledger.store.verifying({key: stored.size}).read(key) or b"") != stored.checksum

    def check(self, block: Block) -> list[str]:
        """Update the states of a block's shards to match the store. Returns the objects newly found damaged."""
        sizes = self._sizes_in(block)
        check_objects_are_known(self._ledger, block, sizes)
        sharding = Sharding(block.group, self._ledger.conversion.sink)
        prefix = f"{self._ledger.store.name}/"
        named_by_tasks = {failure.source.removeprefix(prefix) for failure in block.failures}
        newly_damaged = self._check_held_copies(block, named_by_tasks)
        for key, state in block.shards.items():
            shard = sharding.shard(key)
            if state.before_loss and self._is_restored(shard, state.before_loss, sizes):
                block.shards[key] = state.restored()
                continue
            known_damage = state.damaged
            state.damaged = [
                name
                for name in state.objects
                if not self._is_sound(shard, state, name, sizes, key in block.pending, name in named_by_tasks)
            ]
            is_being_emptied = key in block.pending and not any(cell.is_confirmed for cell in state.cells.values())
            newly_damaged += [
                name
                for name in state.damaged
                if name not in known_damage and name not in self._may_be_absent and not is_being_emptied
            ]
            if state.objects and sizes.keys().isdisjoint(state.objects):
                block.shards[key] = state.vanished()
            repaired = {prefix + name for name in known_damage if name not in state.damaged}
            block.failures = [failure for failure in block.failures if failure.source not in repaired]
        return newly_damaged

    def forget(self, key: BlockKey) -> None:
        """Forget the listed sizes of a block whose objects have been deleted since the listing."""
        self._listed_sizes.pop(key, None)

    def _sizes_in(self, block: Block) -> dict[str, int]:
        if block.key in self._listed_sizes:
            return self._listed_sizes[block.key]
        if self.ledger_keys is not None:
            return block.sizes
        store = self._ledger.store
        folders = self._ledger.conversion.sink.block_folders(block.group, block.number)
        listings = map_threads(
            lambda folder: list(store.sizes(folder)), folders, min(self._ledger.threads, len(folders))
        )
        return {key: size for listing in listings for key, size in listing}

    def _check_held_copies(self, block: Block, named_by_tasks: set[str]) -> list[str]:
        """Stop counting on the held copies that are missing or damaged, and return their keys."""
        damaged = []
        for delivery in block.deliveries:
            if delivery.held is None:
                continue
            key = held_key(delivery.held.name)
            is_missing = self.ledger_keys is not None and key not in self.ledger_keys
            is_suspect = self._reads_everything or key in self._suspects or key in named_by_tasks
            if is_missing or (is_suspect and not is_sound(self._ledger.store, delivery.held, delivery.fields)):
                delivery.held = None
                damaged.append(key)
        return damaged

    def _is_sound(
        self, shard: Shard, state: ShardState, name: str, sizes: dict[str, int], has_task: bool, is_named: bool
    ) -> bool:
        """Whether an object is as recorded. If a task has replaced it with a sound object, record the new object."""
        record = state.objects[name]
        is_suspect = is_named or self._reads_everything or name in self._suspects or name in state.damaged
        finding = finding_for(record.size, sizes.get(name), has_task=has_task, is_suspect=is_suspect)
        if finding is not Finding.MUST_BE_READ:
            return finding is Finding.SOUND
        checksum = self._checksum_of(shard, state, name)
        if checksum is None:
            return False
        if record.checksum in (None, checksum):
            state.objects[name] = record._replace(size=sizes[name])
            return True
        if not has_task or name in state.damaged:
            return False
        state.objects[name] = ObjectRecord(sizes[name], checksum)
        return True

    def _is_restored(self, shard: Shard, before_loss: ShardState, sizes: dict[str, int]) -> bool:
        for name, record in before_loss.objects.items():
            if sizes.get(name) != record.size:
                return False
            checksum = self._checksum_of(shard, before_loss, name)
            if checksum is None or record.checksum not in (None, checksum):
                return False
        return True

    def _checksum_of(self, shard: Shard, state: ShardState, name: str) -> int | None:
        """Read an object, and return its checksum; None if its format shows it to be damaged."""
        conversion = self._ledger.conversion
        geometry = conversion.extraction_of(shard.group).geometry
        recorded = state.objects[name].checksum
        if recorded is None:
            self.unverifiable += 1
        try:
            stored = StoredShard(self._ledger.store, conversion.sink, shard, geometry, state.objects).open(name)
            if stored.checksum != recorded:
                stored.read_all()
        except (DamagedObjectError, UnreadableError):
            return None
        return stored.checksum
