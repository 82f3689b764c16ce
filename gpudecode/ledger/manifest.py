"""The parts of the ledger that every job reads: the root, and the manifest of files and blocks."""

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from gpudecode.errors import Failure
from gpudecode.grib.field import Source
from gpudecode.ledger.pages import PagedMap
from gpudecode.model.layout import BlockKey, Group
from gpudecode.model.task import ShardKey


class StoredDocument(NamedTuple):
    """The record of a metadata object, such as `zarr.json`, as it was last written."""

    revision: str
    size: int
    checksum: int | None  # None if it was written in format version 1


class Root(NamedTuple):
    """The object that names the current manifest. A commit takes effect when the root is replaced."""

    format_version: int
    options: dict[str, Any]  # as `Conversion.describe` spells them
    generation: str | None  # the name of the manifest; None while the output is being erased
    documents: dict[str, StoredDocument]


class Seal(NamedTuple):
    """A fingerprint of the history of an output's content. `archive/seal.py` explains its purpose."""

    serial: int = 0  # the number of changes
    digest: str = ""  # a hash over all changes


class FileRecord(NamedTuple):
    """A source file as it was last scanned."""

    size: int
    version: str | None  # None if the file must be scanned again, whatever its version is by then
    failures: list[Failure]
    # Only an Icechunk index records these:
    inode: int = 0  # of a local file
    runs: tuple[int, ...] = ()  # the runs that the file has fields of

    def describes(self, file: Source) -> bool:
        return self.size == file.size and self.version == file.scanned_version


class HeldRun(NamedTuple):
    """A run whose packed inputs have held copies in the output."""

    group: str
    run: int
    bytes: int


class Sorting(NamedTuple):
    """The remaining steps of a sort whose new order is already committed to the ledger."""

    obsolete: list[str]  # the objects to delete first
    staged: list[str]  # the objects to move into place afterwards


@dataclass
class BlockSummary:
    """The manifest's summary of a block, so that a finished block never has to be read."""

    name: str  # of the ledger object that stores the block
    pending: dict[ShardKey, int]  # this field and the next three are as in `Block`
    failures: list[Failure]
    losses: list[Failure]
    gaps: list[str]
    stored_cells: int
    objects: int
    bytes: int
    checksum: int  # over the keys and sizes of its objects
    absent_members: dict[str, list[int]]
    steps: dict[int, list[int]]  # the stored lead times of each delivered run
    held: list[str]  # the names of the block's held copies of inputs

    @property
    def is_open(self) -> bool:
        """Whether the block has pending tasks, failures or losses."""
        return bool(self.pending or self.failures or self.losses)


@dataclass
class Manifest:
    """The layout of an output, the source files that it has scanned, and a summary of each block.

    Files and blocks are many, so they are stored in pages. What an append must know about all files or all blocks
    is stored outside the pages.
    """

    groups: list[Group] = field(default_factory=list)
    reserved: list[int] = field(default_factory=list)  # initial times that every group keeps room for
    expected: list[int] = field(default_factory=list)  # the lead times of a whole run, if the user gave them
    archives: list[str] = field(default_factory=list)  # the public ones among its sources, which know their runs
    dropped_runs: set[int] = field(default_factory=set)  # every run that was ever dropped
    seal: Seal = field(default_factory=Seal)
    unlisted: list[Failure] = field(default_factory=list)  # the sources that the last plan could not list
    held: list[HeldRun] = field(default_factory=list)  # the run with the latest delivery comes last
    sorting: Sorting | None = None

    files: PagedMap[str, FileRecord] = field(default_factory=PagedMap)  # by URL; change it with `set_file`
    failed_files: set[str] = field(default_factory=set)
    has_remote_files: bool = False

    blocks: PagedMap[BlockKey, BlockSummary] = field(default_factory=PagedMap)  # change it with `set_block`
    open_blocks: set[BlockKey] = field(default_factory=set)
    runs: dict[str, set[int]] = field(default_factory=dict)  # by group, the runs that have fields
    revisions: dict[str, str] = field(default_factory=dict)  # by group, the sink revision of its planned blocks

    def set_file(self, url: str, record: FileRecord) -> None:
        self.files[url] = record
        self.has_remote_files = self.has_remote_files or "://" in url
        if record.failures:
            self.failed_files.add(url)
        else:
            self.failed_files.discard(url)

    def set_block(self, key: BlockKey, summary: BlockSummary) -> None:
        self.blocks[key] = summary
        runs = self.runs.setdefault(key.group, set())
        runs.difference_update(self.group(key.group).runs_of(key.number))
        runs.update(summary.steps)
        if summary.is_open:
            self.open_blocks.add(key)
        else:
            self.open_blocks.discard(key)

    def open_summaries(self) -> dict[BlockKey, BlockSummary]:
        """The summaries of the open blocks, in the order of the runs."""
        keys = sorted(self.open_blocks, key=lambda key: (key.number, key.group))
        self.blocks.prefetch(keys)
        return {key: self.blocks[key] for key in keys}

    @property
    def failures(self) -> list[Failure]:
        """Every recorded failure: of listings, files and tasks, and every loss."""
        self.files.prefetch(self.failed_files)
        failures = list(self.unlisted)
        for url in sorted(self.failed_files):
            failures += self.files[url].failures
        for summary in self.open_summaries().values():
            failures += summary.failures + summary.losses
        return list(dict.fromkeys(failures))

    @property
    def losses(self) -> list[Failure]:
        return [loss for summary in self.open_summaries().values() for loss in summary.losses]

    @property
    def pending(self) -> dict[ShardKey, int]:
        """The weight of each planned task, in the order of the runs."""
        weights: dict[ShardKey, int] = {}
        for summary in self.open_summaries().values():
            weights |= summary.pending
        return weights

    def group(self, name: str) -> Group:
        return next(group for group in self.groups if group.name == name)

    def blocks_with(self, runs: Collection[int]) -> set[BlockKey]:
        """The blocks, of all groups, that have fields of these runs."""
        keys = set()
        for group in self.groups:
            keys |= group.blocks_of(self.runs.get(group.name, set()).intersection(runs))
        return keys

    def has_scanned(self, file: Source) -> bool:
        """Whether this exact version of a file has been scanned."""
        record = self.files.get(file.url)
        return record is not None and record.describes(file)

    def scan_again(self, url: str) -> None:
        """Mark a file so that the next plan that lists the file scans it, whatever its version."""
        self.files[url] = self.files[url]._replace(version=None)
