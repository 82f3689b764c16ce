"""The record that is kept with an output, under `_gpudecode/`.

    ledger.json         the format version, the options, and the name of the current index
    index/ID.json.gz    the layout, the version of each scanned file, and a summary of each block
    blocks/ID.json.gz   the fields of one block, and what is stored of them
    receipts/ID/        one object for each finished task of the index ID

Only `ledger.json` is ever replaced, so a planner that dies leaves the previous state whole.
"""

import gzip
import json
import uuid
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import astuple, dataclass, field
from typing import Any, NamedTuple

from gpudecode.errors import Failure, OutputError, UsageError
from gpudecode.grib.octets import HeaderError
from gpudecode.jobs.block import Block, Part
from gpudecode.jobs.conversion import Conversion
from gpudecode.jobs.deliveries import Resolve, digest
from gpudecode.parallel import REQUESTS_AT_ONCE, map_threads
from gpudecode.sinks.layout import Group
from gpudecode.sinks.store import LEDGER, Store
from gpudecode.version import FORMAT_VERSION, VERSION

ROOT = f"{LEDGER}/ledger.json"
LOCK = f"{LEDGER}/lock"

BlockKey = tuple[str, int]  # the group's name and the block's number


class Seen(NamedTuple):
    """A file as it was scanned."""

    size: int
    version: str
    failures: list[Failure]


@dataclass
class Summary:
    """What the index knows of a block, so that a finished one need never be read."""

    file: str
    pending: dict[str, int]  # each planned task, with its weight
    failures: list[Failure]  # of its tasks, which the next plan tries again
    stored: int  # cells
    lost: int
    objects: int
    bytes: int
    checksum: int  # over the keys and sizes of its objects
    revision: str
    absent_members: dict[str, list[int]]


class Receipt(NamedTuple):
    task: str
    part: Part
    failures: list[Failure]


@dataclass
class Index:
    groups: list[Group] = field(default_factory=list)
    reserved: list[int] = field(default_factory=list)
    files: dict[str, Seen] = field(default_factory=dict)
    unread: list[Failure] = field(default_factory=list)  # what the last plan could not list or read
    blocks: dict[BlockKey, Summary] = field(default_factory=dict)

    @property
    def failures(self) -> list[Failure]:
        of_files = [failure for seen in self.files.values() for failure in seen.failures]
        return self.unread + of_files + [failure for block in self.blocks.values() for failure in block.failures]

    def group(self, name: str) -> Group:
        return next(group for group in self.groups if group.name == name)

    def to_record(self) -> dict[str, Any]:
        return {
            "groups": [group.to_record() for group in self.groups],
            "reserved": self.reserved,
            "files": self.files,
            "unread": self.unread,
            "blocks": [[*key, vars(summary)] for key, summary in self.blocks.items()],
        }

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Index":
        return cls(
            [Group.from_record(group) for group in record["groups"]],
            record["reserved"],
            {url: Seen(size, version, _failures(found)) for url, (size, version, found) in record["files"].items()},
            _failures(record["unread"]),
            {
                (name, number): Summary(**item | {"failures": _failures(item["failures"])})
                for name, number, item in record["blocks"]
            },
        )


def checksum(key: str, size: int) -> int:
    """Summed over objects, it tells whether a listing matches, in any order."""
    return zlib.crc32(f"{key} {size}".encode())


class Ledger:
    def __init__(self, store: Store) -> None:
        self.store = store
        self.conversion: Conversion | None = None  # None where there is no output yet
        self.generation: str | None = None  # None also while an output is being erased
        self.documents: dict[str, tuple[str, int]] = {}  # the revision and size of each stored Document
        self.index = Index()

    @property
    def threads(self) -> int:
        return REQUESTS_AT_ONCE if self.store.remote else 1

    def load(self) -> "Ledger":
        for last_try in (False, False, True):  # a planner may replace the index between the two reads
            if (root := self._root()) is None:
                return self
            with self._parsing(ROOT):
                self.conversion, self.generation = Conversion.parse(root["options"]), root["index"]
                self.documents = {key: (revision, size) for key, (revision, size) in root["documents"].items()}
            if self.generation is None:
                return self
            key = f"{LEDGER}/index/{self.generation}.json.gz"
            if (data := self.store.read(key)) or last_try:
                with self._parsing(key):
                    self.index = Index.from_record(_unpack(data))
                break
        return self

    def is_current(self) -> bool:
        return (self._root() or {}).get("index") == self.generation

    def commit(self) -> None:
        """Make the index, and the blocks that it names, the truth."""
        self.generation = uuid.uuid4().hex
        self._write(f"{LEDGER}/index/{self.generation}.json.gz", self.index.to_record())
        self.write_root()

    def write_root(self) -> None:
        assert self.conversion
        root = {
            "format_version": FORMAT_VERSION,
            "written_by": f"gpudecode {VERSION}",
            "options": self.conversion.describe(),
            "index": self.generation,
            "documents": self.documents,
        }
        self.store.write(ROOT, json.dumps(root).encode(), durable=True)

    def sweep(self) -> None:
        """Delete what the index does not name: earlier generations, and the drafts of processes that died."""
        named = {ROOT, LOCK, f"{LEDGER}/index/{self.generation}.json.gz"}
        named |= {f"{LEDGER}/blocks/{summary.file}.json.gz" for summary in self.index.blocks.values()}
        current = f"{LEDGER}/receipts/{self.generation}/"
        self.store.delete(
            [key for key, _ in self.store.sizes(LEDGER) if key not in named and not key.startswith(current)]
        )
        self.store.prune(LEDGER)

    def erase(self) -> None:
        """Empty the output. The root says so first, so that an erasure that is cut short is taken up again."""
        self.generation, self.documents = None, {}
        self.write_root()
        self.store.delete([key for key, _ in self.store.sizes() if key not in (ROOT, LOCK)])
        self.store.prune()

    def read_block(self, key: BlockKey, resolve: Resolve) -> Block:
        group, summary = self.index.group(key[0]), self.index.blocks.get(key)
        if summary is None:
            return Block(group, key[1])
        name = f"{LEDGER}/blocks/{summary.file}.json.gz"
        if (data := self.store.read(name)) is None and not self.is_current():
            raise replaced(self.store)
        with self._parsing(name):
            return Block.from_record(_unpack(data), group, key[1], resolve)

    def write_block(self, block: Block) -> str:
        name = uuid.uuid4().hex
        self._write(f"{LEDGER}/blocks/{name}.json.gz", block.to_record())
        return name

    def write_receipt(self, receipt: Receipt) -> None:
        record = {"task": receipt.task, "part": vars(receipt.part), "failures": receipt.failures}
        self._write(self._receipt_key(receipt.task), record, durable=False)

    def finished(self, tasks: Iterable[str]) -> list[str]:
        """Those of the planned tasks that have a receipt."""
        tasks = list(tasks)
        found = dict(self.store.sizes(f"{LEDGER}/receipts/{self.generation}")) if tasks else {}
        return [task for task in tasks if found.get(self._receipt_key(task))]

    def read_receipts(self, tasks: list[str]) -> Iterator[Receipt]:
        def read(task: str) -> Receipt | None:
            try:
                record = _unpack(self.store.read(self._receipt_key(task)))
                return Receipt(task, Part(**record["part"]), _failures(record["failures"]))
            except _DAMAGE:  # then the task counts as not done
                return None

        return filter(None, map_threads(read, tasks, min(self.threads, len(tasks))))

    def _receipt_key(self, task: str) -> str:
        return f"{LEDGER}/receipts/{self.generation}/{digest(task)}.json.gz"

    def _root(self) -> dict[str, Any] | None:
        if (data := self.store.read(ROOT)) is None:
            return None
        with self._parsing(ROOT):
            root: dict[str, Any] = json.loads(data)
            newer = root["format_version"] > FORMAT_VERSION
        if newer:
            raise UsageError(
                f"{self.store.name} has format version {root['format_version']}, and this gpudecode reads up to "
                f"{FORMAT_VERSION}; upgrade gpudecode"
            )
        return root

    def _write(self, key: str, record: dict[str, Any], *, durable: bool = True) -> None:
        text = json.dumps({"format_version": FORMAT_VERSION, **record}, separators=(",", ":"), default=astuple)
        self.store.write(key, gzip.compress(text.encode(), 1, mtime=0), durable=durable)

    @contextmanager
    def _parsing(self, key: str) -> Iterator[None]:
        try:
            yield
        except _DAMAGE:
            raise OutputError(
                f"{self.store.name}/{key} is missing or damaged. The data can still be read, but not added to; "
                "restore the file, or start again with --overwrite"
            ) from None


_DAMAGE = (ValueError, KeyError, TypeError, IndexError, EOFError, gzip.BadGzipFile, zlib.error, HeaderError)


def replaced(store: Store) -> OutputError:
    return OutputError(f"{store.name}: a newer plan has replaced the one that this worker had; start it again")


def _unpack(data: bytes | None) -> Any:
    return json.loads(gzip.decompress(data or b""))


def _failures(records: list[list[Any]]) -> list[Failure]:
    return [Failure(*record) for record in records]
