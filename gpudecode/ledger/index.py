"""The parts of the ledger that every job reads: its root, and its index of files and blocks."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from gpudecode.errors import Failure
from gpudecode.grib.field import Source
from gpudecode.model.layout import BlockKey, Group
from gpudecode.model.task import ShardKey


class StoredDocument(NamedTuple):
    """An object of metadata, as it was last written."""

    revision: str
    size: int


class Root(NamedTuple):
    """The one object of the ledger that is ever replaced. It names the current index."""

    options: dict[str, Any]  # as `Conversion.describe` spells them
    generation: str | None  # the name of the index; None while the output is being erased
    documents: dict[str, StoredDocument]


class FileRecord(NamedTuple):
    """A source file as it was last scanned."""

    size: int
    version: str | None  # None where it must be scanned again, whatever version it then has
    failures: list[Failure]

    def describes(self, file: Source) -> bool:
        return self.size == file.size and self.version == file.version


@dataclass
class BlockSummary:
    """What the index knows of a block, so that a finished one need never be read."""

    name: str  # of the object that holds the block
    pending: dict[ShardKey, int]  # these four are as in `Block`
    failures: list[Failure]
    gaps: list[str]
    revision: str
    stored_cells: int
    lost_cells: int
    objects: int
    bytes: int
    checksum: int  # over the keys and sizes of its objects
    absent_members: dict[str, list[int]]


@dataclass
class Index:
    """The layout of an output, the files that it has taken, and a summary of each block."""

    groups: list[Group] = field(default_factory=list)
    reserved: list[int] = field(default_factory=list)  # initial times that every group keeps room for
    files: dict[str, FileRecord] = field(default_factory=dict)  # by URL
    unlisted: list[Failure] = field(default_factory=list)  # the sources that the last plan could not list
    blocks: dict[BlockKey, BlockSummary] = field(default_factory=dict)

    @property
    def failures(self) -> list[Failure]:
        of_files = [failure for record in self.files.values() for failure in record.failures]
        of_tasks = [failure for summary in self.blocks.values() for failure in summary.failures]
        return self.unlisted + of_files + of_tasks

    @property
    def pending(self) -> dict[ShardKey, int]:
        """The weight of each planned task, in the order of the runs."""
        weights: dict[ShardKey, int] = {}
        for key in sorted(self.blocks, key=lambda key: (key.number, key.group)):
            weights |= self.blocks[key].pending
        return weights

    def group(self, name: str) -> Group:
        return next(group for group in self.groups if group.name == name)

    def has_scanned(self, file: Source) -> bool:
        """Whether this very version of a file has been taken."""
        return file.url in self.files and self.files[file.url].describes(file)

    def scan_again(self, url: str) -> None:
        """Have the next plan that lists a file scan it, whatever version it has."""
        self.files[url] = self.files[url]._replace(version=None)
