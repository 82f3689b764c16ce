"""The record that is kept with an output, under `_gpudecode/`.

    ledger.json         the format version, the options, and the name of the current index
    index/ID.json.gz    the layout, the version of each scanned file, and a summary of each block
    blocks/ID.json.gz   the fields of one block, and what is stored of them
    receipts/ID/        one object for each finished task of the index ID

Only `ledger.json` is ever replaced, so a planner that dies leaves the previous state whole. An index has a
random ID, its generation. A block is named by its content, so that one which has not changed is not written.
"""

import gzip
import hashlib
import json
import uuid
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import astuple
from typing import Any, TypeVar

from gpudecode.errors import OutputError, UsageError
from gpudecode.grib.octets import HeaderError
from gpudecode.jobs.record.block import Block
from gpudecode.jobs.record.deliveries import Resolve, digest
from gpudecode.jobs.record.records import BlockKey, Index, Receipt
from gpudecode.jobs.request.conversion import Conversion
from gpudecode.parallel import REQUESTS_AT_ONCE, map_threads
from gpudecode.storage.store import LEDGER, Store
from gpudecode.version import FORMAT_VERSION, VERSION

T = TypeVar("T")

ROOT = f"{LEDGER}/ledger.json"
LOCK = f"{LEDGER}/lock"

_READS = 3  # a short body looks like damage, but only once
_DAMAGE = (ValueError, KeyError, TypeError, IndexError, EOFError, gzip.BadGzipFile, zlib.error, HeaderError)


class ReplacedError(OutputError):
    """A planner has committed since this ledger was loaded."""


class DamagedError(OutputError):
    pass


class Ledger:
    def __init__(self, store: Store) -> None:
        self.store = store
        self.conversion: Conversion | None = None  # None where there is no output yet
        self.generation: str | None = None  # None also while an output is being erased
        self.documents: dict[str, tuple[str, int]] = {}  # the revision and size of each stored Document
        self.index = Index()
        self.must_erase = False  # the output holds what this ledger does not describe
        self._root_size: dict[str, int] = {}
        self._new_blocks: set[BlockKey] = set()

    @property
    def threads(self) -> int:
        return REQUESTS_AT_ONCE if self.store.remote else 1

    def load(self) -> "Ledger":
        while True:
            self._read(ROOT, self._adopt_root)
            self.must_erase = self.conversion is not None and self.generation is None
            if self.generation is None:
                return self
            with suppress(ReplacedError):  # between the two reads
                self.index = self._read_current(self._index_key, Index.from_record)
                return self

    def check_current(self) -> None:
        generation = self._read(ROOT, lambda data: data and json.loads(data)["index"])
        if generation is None:
            raise ReplacedError(f"{self.store.name} has no plan now: it is being replaced, or cannot be seen from here")
        if generation != self.generation:
            raise ReplacedError(
                f"{self.store.name}: a newer plan has replaced the one that this worker had; start again"
            )

    def commit(self) -> None:
        """Make the index, and the blocks that it names, the truth. The previous state goes only when they are safe."""
        self.generation = uuid.uuid4().hex
        self.store.write(self._index_key, _pack(_text(self.index.to_record())), durable=True)
        present = {key for key, _ in self.store.sizes(LEDGER)}
        if self._index_key not in present or any(self.block_key(key) not in present for key in self._new_blocks):
            raise OutputError(
                f"{self.store.name}: the store accepted part of the ledger, but does not have it; run again"
            )
        self._new_blocks.clear()
        self.write_root()
        self.sweep(present)

    def write_root(self) -> None:
        assert self.conversion
        root = {
            "written_by": f"gpudecode {VERSION}",
            "options": self.conversion.describe(),
            "index": self.generation,
            "documents": self.documents,
        }
        text = _text(root)
        self.store.verifying(self._root_size).write(ROOT, text, durable=True)
        self._root_size = {ROOT: len(text)}

    def sweep(self, present: Iterable[str]) -> None:
        """Delete what the index does not name: earlier generations, and the drafts of processes that died."""
        named = {ROOT, LOCK, self._index_key, *map(self.block_key, self.index.blocks)}
        if unnamed := [key for key in present if key not in named and not key.startswith(self._receipts)]:
            self.store.delete(unnamed)
            self.store.prune(f"{LEDGER}/receipts")

    def erase(self) -> None:
        """Empty the output. The root says so first, so that an erasure that is cut short is taken up again."""
        self.generation, self.documents, self._root_size = None, {}, {ROOT: 0}
        self.write_root()
        self.store.delete(key for key, _ in self.store.sizes() if key not in (ROOT, LOCK))
        self.store.prune()
        self.must_erase = False

    def block_key(self, key: BlockKey) -> str:
        return f"{LEDGER}/blocks/{self.index.blocks[key].file}.json.gz"

    def read_block(self, key: BlockKey, resolve: Resolve) -> Block:
        group = self.index.group(key[0])
        if key not in self.index.blocks:
            return Block(group, key[1])
        return self._read_current(self.block_key(key), lambda record: Block.from_record(record, group, key[1], resolve))

    def write_block(self, block: Block) -> str:
        """Returns the name for its summary."""
        key, text = (block.group.name, block.number), _text(block.to_record())
        name = hashlib.sha256(text).hexdigest()[:32]
        if key not in self.index.blocks or self.index.blocks[key].file != name:
            self.store.write(f"{LEDGER}/blocks/{name}.json.gz", _pack(text), durable=True)
            self._new_blocks.add(key)
        return name

    def write_receipt(self, receipt: Receipt) -> None:
        self.store.write(self._receipt_key(receipt.task), _pack(_text(receipt.to_record())))

    def finished(self, tasks: Iterable[str]) -> list[str]:
        """Those of the planned tasks that have a receipt."""
        tasks = list(tasks)
        found = dict(self.store.sizes(self._receipts)) if tasks else {}
        return [task for task in tasks if found.get(self._receipt_key(task))]

    def read_receipts(self, tasks: list[str]) -> Iterator[Receipt]:
        def read(task: str) -> Receipt | None:
            try:
                return self._read(self._receipt_key(task), lambda data: Receipt.from_record(_unpack(data)))
            except DamagedError:  # then the task counts as not done
                return None

        return filter(None, map_threads(read, tasks, min(self.threads, len(tasks))))

    @property
    def _index_key(self) -> str:
        return f"{LEDGER}/index/{self.generation}.json.gz"

    @property
    def _receipts(self) -> str:
        return f"{LEDGER}/receipts/{self.generation}"

    def _receipt_key(self, task: str) -> str:
        return f"{self._receipts}/{digest(task)}.json.gz"

    def _adopt_root(self, data: bytes | None) -> None:
        if data is None:
            self.conversion = self.generation = None
            return
        root = json.loads(data)
        if root["format_version"] > FORMAT_VERSION:
            raise UsageError(
                f"{self.store.name} has format version {root['format_version']}, and this gpudecode reads up to "
                f"{FORMAT_VERSION}; upgrade gpudecode"
            )
        self.conversion, self.generation = Conversion.parse(root["options"]), root["index"]
        self.documents = {key: (revision, size) for key, (revision, size) in root["documents"].items()}
        self._root_size = {ROOT: len(data)}

    def _read_current(self, key: str, parse: Callable[[Any], T]) -> T:
        """An object of this generation, which a later one may have swept away."""
        try:
            return self._read(key, lambda data: parse(_unpack(data)))
        except DamagedError:
            self.check_current()
            raise

    def _read(self, key: str, parse: Callable[[bytes | None], T]) -> T:
        for _ in range(_READS):
            try:
                return parse(self.store.read(key))
            except UsageError:
                raise
            except _DAMAGE:
                continue
        raise DamagedError(
            f"{self.store.name}/{key} is missing or damaged. The data can still be read, but not added to; "
            "restore the file, or start again with --overwrite"
        )


def _text(record: dict[str, Any]) -> bytes:
    return json.dumps({"format_version": FORMAT_VERSION, **record}, separators=(",", ":"), default=astuple).encode()


def _pack(text: bytes) -> bytes:
    return gzip.compress(text, 1, mtime=0)


def _unpack(data: bytes | None) -> Any:
    return json.loads(gzip.decompress(data or b""))
