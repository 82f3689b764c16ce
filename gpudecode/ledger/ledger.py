"""Reads and writes the ledger of an output, under `_gpudecode/`. `format_v3` describes the ledger's objects.

A commit writes new objects beside the old ones, including a manifest whose random name is the generation. Only then
does the commit point the root at that manifest. So a planner that dies leaves the previous state whole.
"""

import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial
from typing import Self, TypeVar

from gpudecode.attachment import Attachment
from gpudecode.errors import Failure, OutputError, UsageError
from gpudecode.ledger import format_v1, format_v3
from gpudecode.ledger.block import Block, Resolve
from gpudecode.ledger.erasure import is_own_key, objects_to_erase
from gpudecode.ledger.format_v1 import LOCK, RECEIPTS, ROOT
from gpudecode.ledger.manifest import BlockSummary, Manifest, Root, Seal, StoredDocument
from gpudecode.ledger.pages import K, Page, PagedMap, V
from gpudecode.ledger.reading import DamagedError, read_compressed, read_if_there
from gpudecode.model.layout import BlockKey
from gpudecode.model.task import Receipt, ShardKey
from gpudecode.parallel import REQUESTS_AT_ONCE, map_threads
from gpudecode.request.conversion import Conversion
from gpudecode.sites.areas import Areas
from gpudecode.storage.store import Store

T = TypeVar("T")

_BLOCKS_AT_ONCE = 8  # each block is loaded into memory whole


class ReplacedError(OutputError):
    """A planner has committed since this ledger was loaded."""


class Ledger:
    """One generation of an output's ledger: its manifest in memory, and access to its blocks and receipts."""

    def __init__(
        self,
        store: Store,
        conversion: Conversion,
        generation: str | None = None,
        format_version: int = format_v3.FORMAT,
    ) -> None:
        self.store = store
        self.conversion = conversion
        self.generation = generation  # None until the first commit
        self.format_version = format_version  # of this generation; every commit writes the newest version
        self.documents: dict[str, StoredDocument] = {}
        self.stored_seal: Seal | None = None  # the copy of the seal that is stored with the data
        self.must_erase = False  # the output has objects that this ledger does not describe
        self.check_lock: Callable[[], None] | None = None  # set for the planner, which holds the lock
        self._root_size = {ROOT: 0}  # passed to `Store.verifying`, so that each write of the root is confirmed
        self._adopt(Manifest(), b"")

    @classmethod
    def load(cls, store: Store) -> "Ledger | None":
        """The ledger that a store has now, if it has one."""
        while True:
            ledger = read_if_there(store, ROOT, partial(cls._from_root, store))
            if ledger is None or ledger.generation is None:
                return ledger
            with suppress(ReplacedError):  # a planner committed between reading the root and the manifest
                ledger._read_manifest(ledger.generation)
                return ledger

    @property
    def threads(self) -> int:
        """How many ledger objects to read or write at once. Only a remote store gains from several."""
        return REQUESTS_AT_ONCE if self.store.remote else 1

    def map_blocks(self, function: Callable[[BlockKey], T], keys: Iterable[BlockKey]) -> list[T]:
        """Call a function for each block, in parallel as far as the store and the memory allow."""
        keys = list(keys)
        self.manifest.blocks.prefetch(keys)
        return list(map_threads(function, keys, min(self.threads, len(keys), _BLOCKS_AT_ONCE)))

    def check_ownership(self) -> None:
        """Raise if this process may no longer write: a planner has lost its lock, or a worker's plan is replaced."""
        if self.check_lock:
            self.check_lock()
        else:
            self.check_current()

    def check_current(self) -> None:
        """Raise ReplacedError unless the root still names this generation."""
        root = read_if_there(self.store, ROOT, format_v3.decode_root)
        if root is None or root.generation is None:
            raise ReplacedError(f"{self.store.name} has no plan now: it is being replaced, or cannot be seen from here")
        if root.generation != self.generation:
            raise ReplacedError(
                f"{self.store.name}: a newer plan has replaced this worker's plan; start the worker again"
            )

    def has_changed(self) -> bool:
        """Whether the manifest in memory differs from the stored manifest."""
        if self.manifest.files.has_changes or self.manifest.blocks.has_changes:
            return True
        return format_v3.encode_manifest(self.manifest, self.format_version) != self._manifest_text

    def commit(self) -> None:
        """Store the manifest and its pages, confirm them, and switch the root. Only then delete the previous state."""
        self.check_ownership()
        generation = uuid.uuid4().hex
        texts: dict[str, bytes] = {}
        obsolete = _save(self.manifest.files, format_v3.FILES, texts)
        obsolete |= _save(self.manifest.blocks, format_v3.BLOCKS, texts)
        manifest_text = texts[format_v1.index_key(generation)] = format_v3.encode_manifest(self.manifest)
        list(map_threads(lambda key: self._write(key, texts[key]), texts, min(self.threads, len(texts))))

        objects_now = {key for summary in self._changed_blocks.values() for key in objects_of(summary)}
        self._confirm({*texts, *self.write_attachments(), *(objects_now - self._objects_before)})
        obsolete |= (self._objects_before | self._objects_since) - objects_now
        if self.generation:
            obsolete.add(format_v1.index_key(self.generation))
        if self._may_have_receipts:
            obsolete.update(key for key, _ in self.store.sizes(format_v1.receipts_folder(self.generation)))

        self.generation = generation
        self.format_version = format_v3.FORMAT
        self.write_root()
        self._adopt(self.manifest, manifest_text)
        self.write_seal()
        self._delete(obsolete)

    def write_attachments(self) -> set[str]:
        """Store the attachments that the store lacks, and return the keys of all."""
        by_key = {format_v3.attached_key(attachment.name): attachment for attachment in self._attachments()}
        for key in by_key.keys() - (self.store.sizes_of(by_key) if by_key else ()):
            self._write(key, by_key[key].loaded())
        return set(by_key)

    def write_root(self) -> None:
        root = Root(self.format_version, self.conversion.describe(), self.generation, self.documents)
        text = format_v3.encode_root(root)
        self.store.verifying(self._root_size).write(ROOT, text)
        self._root_size = {ROOT: len(text)}

    def write_seal(self) -> None:
        """Store a copy of the ledger's seal with the data, unless the stored copy is current."""
        if self.stored_seal != self.manifest.seal:
            self.store.verifying({format_v3.SEAL: 0}).write(format_v3.SEAL, format_v3.encode_seal(self.manifest.seal))
            self.stored_seal = self.manifest.seal

    def unnamed(self, keys: set[str]) -> set[str]:
        """The ledger objects among `keys` that this generation does not refer to. Reads all pages of the manifest."""
        pages = [*self.manifest.files.all_pages(), *self.manifest.blocks.all_pages()]
        named = {ROOT, LOCK, format_v1.index_key(self.generation or ""), *map(format_v3.page_key, pages)}
        named.update(format_v3.attached_key(attachment.name) for attachment in self._attachments())
        for summary in self.manifest.blocks.read_all().values():
            named |= objects_of(summary)
        receipts = format_v1.receipts_folder(self.generation)
        return {key for key in keys - named if is_own_key(key) and not key.startswith(receipts)}

    def sweep(self, keys: set[str]) -> None:
        """Delete the unreferenced ledger objects among `keys`, such as the leftovers of processes that died."""
        if keys:
            self._delete(self.unnamed(keys))

    def erase(self) -> list[str]:
        """Delete the earlier output, and return the keys of the foreign objects that stay in its folder.

        The root records the erasure first, so that an interrupted erasure is resumed.
        """
        own, foreign = objects_to_erase(self.store)
        self.generation = None
        self.documents = {}
        self.write_root()
        self.store.delete(own)
        for folder in {key.partition("/")[0] for key in own}:
            self.store.prune(folder)
        self.must_erase = False
        return foreign

    def damage_to(self, key: str) -> Failure:
        """The failure of a stored object that has just been found missing or damaged."""
        cause = "the object is missing or damaged; run again to repair it, or to learn what is lost with its sources"
        return Failure(f"{self.store.name}/{key}", None, cause)

    def block_label(self, key: BlockKey) -> str:
        return self.conversion.sink.block_label(self.manifest.group(key.group), key.number)

    def list_by_block(self) -> Iterator[tuple[BlockKey | None, str, int]]:
        """Yield (block, key, size) for every object in the output. The block follows from the key, or is None."""
        blocks = {self.block_label(key): key for key in self.manifest.blocks.read_all()}
        for key, size in self.store.sizes():
            yield blocks.get(self.conversion.sink.block_label_of(key)), key, size

    def read_block(self, key: BlockKey, resolve: Resolve) -> Block:
        """Read the block that the manifest names. A block that is not in the manifest yet is empty."""
        group = self.manifest.group(key.group)
        summary = self.manifest.blocks.get(key)
        if summary is None:
            return Block(group, key.number)
        relabel = self.conversion.labelling.relabel
        decode = partial(format_v3.decode_block, group=group, number=key.number, resolve=resolve, relabel=relabel)
        block = self._read_current(format_v1.block_key(summary.name), decode)
        block.pending = dict(summary.pending)
        block.failures = list(summary.failures)
        block.losses = summary.losses
        block.gaps = summary.gaps
        return block

    def write_block(self, block: Block) -> None:
        """Store a block if it has changed, and enter it in the manifest. The change takes effect at the next commit."""
        text = format_v3.encode_block(block)
        summary = summarise(block, format_v1.content_name(text))
        earlier = self.manifest.blocks.get(block.key)
        if earlier is None or earlier.name != summary.name:
            self._write(format_v1.block_key(summary.name), text)
        if earlier and block.key not in self._changed_blocks:
            self._objects_before.update(objects_of(earlier))
        self._objects_since.update(objects_of(summary))
        self._changed_blocks[block.key] = summary
        self.manifest.set_block(block.key, summary)

    def write_receipt(self, receipt: Receipt) -> None:
        """Store a receipt, in the plan's format version, so that the release that made the plan can read it."""
        text = format_v3.encode_receipt(receipt, self.format_version)
        self._write(format_v1.receipt_key(self.generation, receipt.key), text)

    def finished(self, tasks: list[ShardKey]) -> set[ShardKey]:
        """The given tasks that have a receipt."""
        if not tasks:
            return set()
        sizes = dict(self.store.sizes(format_v1.receipts_folder(self.generation)))
        return {task for task in tasks if sizes.get(format_v1.receipt_key(self.generation, task))}

    def read_receipts(self, tasks: list[ShardKey]) -> Iterator[Receipt]:
        """The receipts of finished tasks. A damaged receipt is left out, so that its task counts as not done."""

        def read(task: ShardKey) -> Receipt | None:
            key = format_v1.receipt_key(self.generation, task)
            try:
                return read_compressed(self.store, key, format_v3.decode_receipt)
            except DamagedError:
                return None

        return filter(None, map_threads(read, tasks, min(self.threads, len(tasks))))

    @classmethod
    def _from_root(cls, store: Store, data: bytes) -> Self:
        root = format_v3.decode_root(data)
        areas = Areas(format_v3.decode_attachment(root.options["areas"])) if "areas" in root.options else None
        try:
            conversion = Conversion.parse({**root.options, "areas": areas})
        except UsageError as error:
            raise format_v1.UnknownKeyError(f"an option ({error})") from None
        ledger = cls(store, conversion, root.generation, root.format_version)
        ledger.documents = root.documents
        ledger.must_erase = root.generation is None
        ledger._root_size = {ROOT: len(data)}
        return ledger

    def _read_manifest(self, generation: str) -> None:
        def adopt(text: bytes) -> None:
            self._adopt(format_v3.decode_manifest(text), text)

        self._read_current(format_v1.index_key(generation), adopt)

    def _adopt(self, manifest: Manifest, text: bytes) -> None:
        """Treat a manifest as the committed state. `text` is its stored form, for `has_changed` to compare with."""
        self.manifest = manifest
        self._manifest_text = text
        self._connect(manifest.files, format_v3.FILES)
        self._connect(manifest.blocks, format_v3.BLOCKS)
        for attachment in self._attachments():
            attachment.read = partial(read_compressed, self.store, format_v3.attached_key(attachment.name), _checked)
        self._may_have_receipts = bool(manifest.open_blocks)
        self._changed_blocks: dict[BlockKey, BlockSummary] = {}  # since the last commit
        self._objects_before: set[str] = set()  # the ledger objects that the changed blocks had at the last commit
        self._objects_since: set[str] = set()  # the ledger objects that the changed blocks have had since

    def _attachments(self) -> list[Attachment]:
        coordinates = [group.coordinates for group in self.manifest.groups if group.coordinates]
        return coordinates + ([self.conversion.areas.attachment] if self.conversion.areas else [])

    def _connect(self, paged: PagedMap[K, V], entries: format_v3.Entries[K, V]) -> None:
        decode = partial(format_v3.decode_page, entries=entries)
        paged.read_page = lambda name: self._read_current(format_v3.page_key(name), decode)
        paged.threads = self.threads

    def _read_current(self, key: str, decode: Callable[[bytes], T]) -> T:
        """Read an object of this generation. Raises ReplacedError if a later commit has deleted the object."""
        try:
            return read_compressed(self.store, key, decode)
        except DamagedError:
            self.check_current()
            raise

    def _write(self, key: str, text: bytes) -> None:
        self.store.write(key, format_v1.compress(text))

    def _confirm(self, keys: set[str]) -> None:
        if self.store.sizes_of(keys).keys() != keys:
            raise OutputError(f"{self.store.name}: part of the ledger is missing just after it was written; run again")

    def _delete(self, keys: set[str]) -> None:
        if keys:
            self.store.delete(sorted(keys))
            self.store.prune(RECEIPTS)


def _checked(content: bytes) -> bytes:
    """The content of an attachment. An absent object comes as an empty one."""
    if not content:
        raise ValueError("the attachment is missing")
    return content


def summarise(block: Block, name: str) -> BlockSummary:
    """The manifest's summary of a block that is stored under `name`."""
    sizes = block.sizes
    return BlockSummary(
        name=name,
        pending=dict(block.pending),
        failures=list(dict.fromkeys(block.failures)),
        losses=block.losses,
        gaps=block.gaps,
        stored_cells=block.count_stored_cells(),
        objects=len(sizes),
        bytes=sum(sizes.values()),
        checksum=sum(format_v1.object_checksum(key, size) for key, size in sizes.items()),
        absent_members=block.absent_members(),
        steps=block.stored_steps(),
        held=sorted({delivery.held.name for delivery in block.deliveries if delivery.held}),
    )


def objects_of(summary: BlockSummary) -> set[str]:
    """The objects of the ledger that belong to one block."""
    return {format_v1.block_key(summary.name), *map(format_v3.held_key, summary.held)}


def _save(paged: PagedMap[K, V], entries: format_v3.Entries[K, V], texts: dict[str, bytes]) -> set[str]:
    """Save a paged map: add its new pages to `texts`, by key, and return the keys of its obsolete pages."""

    def add_page(page: Page[K, V]) -> str:
        text = format_v3.encode_page(page, entries)
        name = format_v1.content_name(text)
        texts[format_v3.page_key(name)] = text
        return name

    return set(map(format_v3.page_key, paged.save(add_page)))
