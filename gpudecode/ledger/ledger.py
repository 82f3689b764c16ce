"""Reads and writes the ledger of an output, under `_gpudecode/`. `format_v1` says what its objects hold.

Only the root is ever replaced, so a planner that dies leaves the previous state whole. Each commit writes a new
index under a random name, its generation, and then points the root at it.
"""

import hashlib
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import TypeVar

from gpudecode.errors import OutputError, UsageError
from gpudecode.ledger import format_v1
from gpudecode.ledger.block import Block, Resolve
from gpudecode.ledger.format_v1 import LOCK, RECEIPTS, ROOT
from gpudecode.ledger.index import BlockSummary, Index, Root, StoredDocument
from gpudecode.model.layout import BlockKey
from gpudecode.model.task import IN_DOUBT, LOST, Receipt, ShardKey
from gpudecode.parallel import REQUESTS_AT_ONCE, map_threads
from gpudecode.request.conversion import Conversion
from gpudecode.storage.store import LEDGER, Store

T = TypeVar("T")

_READS = 3  # a short body looks like damage, but only once


class ReplacedError(OutputError):
    """A planner has committed since this ledger was loaded."""


class DamagedError(OutputError):
    """An object of the ledger is missing, or cannot be made out."""


class Ledger:
    """One generation of an output's ledger: its index in memory, and the way to its blocks and receipts."""

    def __init__(self, store: Store, conversion: Conversion, generation: str | None = None) -> None:
        self.store = store
        self.conversion = conversion
        self.generation = generation  # None until the first commit
        self.index = Index()
        self.documents: dict[str, StoredDocument] = {}
        self.must_erase = False  # the output holds what this ledger does not describe
        self.check_lock: Callable[[], None] | None = None  # set for the planner, which holds the lock
        self._root_size: dict[str, int] = {}
        self._index_digest = b""  # of the index as it is stored
        self._new_blocks: set[BlockKey] = set()

    @classmethod
    def load(cls, store: Store) -> "Ledger | None":
        """The ledger that a store has now, if it has one."""
        while True:
            ledger = _read(store, ROOT, lambda data: None if data is None else cls._from_root(store, data))
            if ledger is None or ledger.generation is None:
                return ledger
            with suppress(ReplacedError):  # between the two reads
                ledger._read_current(format_v1.index_key(ledger.generation), ledger._adopt_index)
                return ledger

    @property
    def threads(self) -> int:
        """How many of the ledger's objects it pays to read or write at once."""
        return REQUESTS_AT_ONCE if self.store.remote else 1

    def check_ownership(self) -> None:
        """Raise if this process may no longer write: a planner has lost its lock, or a worker's plan is replaced."""
        if self.check_lock:
            self.check_lock()
        else:
            self.check_current()

    def check_current(self) -> None:
        """Raise ReplacedError unless the root still names this generation."""
        root = _read(self.store, ROOT, lambda data: None if data is None else format_v1.decode_root(data))
        if root is None or root.generation is None:
            raise ReplacedError(f"{self.store.name} has no plan now: it is being replaced, or cannot be seen from here")
        if root.generation != self.generation:
            raise ReplacedError(
                f"{self.store.name}: a newer plan has replaced the one that this worker had; start again"
            )

    def has_changed(self) -> bool:
        """Whether the index in memory differs from the stored one."""
        return _digest(format_v1.encode_index(self.index)) != self._index_digest

    def commit(self) -> None:
        """Make the index, and the blocks that it names, the truth. The previous state goes only when they are safe."""
        self.generation = uuid.uuid4().hex
        text = format_v1.encode_index(self.index)
        index_key = format_v1.index_key(self.generation)
        self.store.write(index_key, format_v1.compress(text), durable=True)

        present = {key for key, _ in self.store.sizes(LEDGER)}
        written = {index_key, *map(self.block_key, self._new_blocks)}
        if not written <= present:
            raise OutputError(
                f"{self.store.name}: the store accepted part of the ledger, but does not have it; run again"
            )
        self.write_root()
        self._index_digest = _digest(text)
        self._new_blocks.clear()
        self.sweep(present)

    def write_root(self) -> None:
        text = format_v1.encode_root(Root(self.conversion.describe(), self.generation, self.documents))
        self.store.verifying(self._root_size).write(ROOT, text, durable=True)
        self._root_size = {ROOT: len(text)}

    def sweep(self, present: Iterable[str]) -> None:
        """Delete what the index does not name: earlier generations, and the drafts of processes that died."""
        assert self.generation
        named = {ROOT, LOCK, format_v1.index_key(self.generation), *map(self.block_key, self.index.blocks)}
        receipts = format_v1.receipts_folder(self.generation)
        unnamed = [key for key in present if key not in named and not key.startswith(receipts)]
        if unnamed:
            self.store.delete(unnamed)
            self.store.prune(RECEIPTS)

    def erase(self) -> None:
        """Empty the output. The root says so first, so that an erasure that is cut short is taken up again."""
        self.generation = None
        self.documents = {}
        self._root_size = {ROOT: 0}  # so that the write is confirmed
        self.write_root()
        self.store.delete(key for key, _ in self.store.sizes() if key not in (ROOT, LOCK))
        self.store.prune()
        self.must_erase = False

    def block_key(self, key: BlockKey) -> str:
        """The key of the object that holds a block."""
        return format_v1.block_key(self.index.blocks[key].name)

    def read_block(self, key: BlockKey, resolve: Resolve) -> Block:
        """A block as it was committed. One that the index does not know yet is empty."""
        group = self.index.group(key.group)
        summary = self.index.blocks.get(key)
        if summary is None:
            return Block(group, key.number)
        block = self._read_current(
            self.block_key(key), lambda text: format_v1.decode_block(text, group, key.number, resolve)
        )
        block.pending = dict(summary.pending)
        block.failures = list(summary.failures)
        block.gaps = summary.gaps
        block.revision = summary.revision
        return block

    def write_block(self, block: Block) -> BlockSummary:
        """Store a block if it has changed, and return its summary. It counts once the index with that is committed."""
        text = format_v1.encode_block(block)
        name = format_v1.block_name(text)
        earlier = self.index.blocks.get(block.key)
        if earlier is None or earlier.name != name:
            self.store.write(format_v1.block_key(name), format_v1.compress(text), durable=True)
            self._new_blocks.add(block.key)
        return summarise(block, name)

    def write_receipt(self, receipt: Receipt) -> None:
        key = format_v1.receipt_key(self.generation, receipt.key)
        self.store.write(key, format_v1.compress(format_v1.encode_receipt(receipt)))

    def finished(self, tasks: list[ShardKey]) -> set[ShardKey]:
        """Those of the tasks that have a receipt."""
        if not tasks:
            return set()
        sizes = dict(self.store.sizes(format_v1.receipts_folder(self.generation)))
        return {task for task in tasks if sizes.get(format_v1.receipt_key(self.generation, task))}

    def read_receipts(self, tasks: list[ShardKey]) -> Iterator[Receipt]:
        """The receipts of finished tasks. A damaged one is left out, so that its task counts as not done."""

        def read(task: ShardKey) -> Receipt | None:
            try:
                return _read_compressed(
                    self.store, format_v1.receipt_key(self.generation, task), format_v1.decode_receipt
                )
            except DamagedError:
                return None

        return filter(None, map_threads(read, tasks, min(self.threads, len(tasks))))

    @classmethod
    def _from_root(cls, store: Store, data: bytes) -> "Ledger":
        root = format_v1.decode_root(data)
        try:
            conversion = Conversion.parse(root.options)
        except UsageError as error:
            raise format_v1.UnknownKeyError(f"an option ({error})") from None
        ledger = cls(store, conversion, root.generation)
        ledger.documents = root.documents
        ledger.must_erase = root.generation is None
        ledger._root_size = {ROOT: len(data)}
        return ledger

    def _adopt_index(self, text: bytes) -> None:
        self.index = format_v1.decode_index(text)
        self._index_digest = _digest(text)

    def _read_current(self, key: str, decode: Callable[[bytes], T]) -> T:
        """Read an object of this generation. If it is gone because a later one swept it away, say that instead."""
        try:
            return _read_compressed(self.store, key, decode)
        except DamagedError:
            self.check_current()
            raise


def summarise(block: Block, name: str) -> BlockSummary:
    """What the index is to know of a block that is stored under that name."""
    cells = block.count_cells()
    objects = block.objects
    return BlockSummary(
        name=name,
        pending=dict(block.pending),
        failures=list(dict.fromkeys(block.failures)),
        gaps=block.gaps,
        revision=block.revision,
        stored_cells=cells.total() - cells[IN_DOUBT] - cells[LOST],
        lost_cells=cells[LOST],
        objects=len(objects),
        bytes=sum(objects.values()),
        checksum=sum(format_v1.object_checksum(key, size) for key, size in objects.items()),
        absent_members=block.absent_members(),
    )


def _read_compressed(store: Store, key: str, decode: Callable[[bytes], T]) -> T:
    return _read(store, key, lambda data: decode(format_v1.decompress(data or b"")))


def _read(store: Store, key: str, decode: Callable[[bytes | None], T]) -> T:
    """Read and decode an object of the ledger, or say in the user's terms why that cannot be done."""
    for _ in range(_READS):
        try:
            return decode(store.read(key))
        except format_v1.NewerFormatError as error:
            raise UsageError(
                f"{store.name} has format version {error}, and this gpudecode reads up to {format_v1.FORMAT}; "
                "upgrade gpudecode"
            ) from None
        except format_v1.UnknownKeyError as error:
            raise UsageError(
                f"{store.name}/{key} has {error}, which this gpudecode does not know. "
                "Upgrade gpudecode, or restore the file if it has been changed"
            ) from None
        except format_v1.DAMAGE:
            continue
    raise DamagedError(
        f"{store.name}/{key} is missing or damaged. The data can still be read, but not added to; "
        "restore the file, or start again with --overwrite"
    )


def _digest(text: bytes) -> bytes:
    return hashlib.sha256(text).digest()
