"""What the ledger says: of each file, of each block, and of each finished task."""

import zlib
from collections import Counter
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from gpudecode.errors import Failure
from gpudecode.grib.field import Source
from gpudecode.jobs.record.block import Block
from gpudecode.jobs.record.difference import IN_DOUBT, LOST, Part
from gpudecode.sinks.layout import Group

BlockKey = tuple[str, int]  # the group's name and the block's number


class Seen(NamedTuple):
    """A file as it was scanned."""

    size: int
    version: str | None  # None where it must be scanned again, whatever version it then has
    failures: list[Failure]

    def describes(self, file: Source) -> bool:
        return (self.size, self.version) == (file.size, file.version)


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
    gaps: list[str]  # what cannot be computed from the sources as they are, which is no failure

    @classmethod
    def of(
        cls, block: Block, file: str, pending: dict[str, int], failures: list[Failure], revision: str, gaps: list[str]
    ) -> "Summary":
        marks = Counter(mark for part in block.parts.values() for mark in part.cells.values())
        objects = {key: size for part in block.parts.values() for key, size in part.objects.items()}
        return cls(
            file,
            pending,
            list(dict.fromkeys(failures)),
            stored=marks.total() - marks[IN_DOUBT] - marks[LOST],
            lost=marks[LOST],
            objects=len(objects),
            bytes=sum(objects.values()),
            checksum=sum(checksum(*item) for item in objects.items()),
            revision=revision,
            absent_members=block.absent_members(),
            gaps=gaps,
        )


class Receipt(NamedTuple):
    task: str
    part: Part
    failures: list[Failure]

    def to_record(self) -> dict[str, Any]:
        return {"task": self.task, "part": vars(self.part), "failures": self.failures}

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Receipt":
        return cls(record["task"], Part(**record["part"]), _failures(record["failures"]))


@dataclass
class Index:
    groups: list[Group] = field(default_factory=list)
    reserved: list[int] = field(default_factory=list)
    files: dict[str, Seen] = field(default_factory=dict)
    unread: list[Failure] = field(default_factory=list)  # what the last plan could not list
    blocks: dict[BlockKey, Summary] = field(default_factory=dict)

    @property
    def failures(self) -> list[Failure]:
        of_files = [failure for seen in self.files.values() for failure in seen.failures]
        return self.unread + of_files + [failure for block in self.blocks.values() for failure in block.failures]

    @property
    def pending(self) -> dict[tuple[BlockKey, str], int]:
        """The weight of each planned task, in the order of initial times."""
        blocks = sorted(self.blocks.items(), key=lambda item: item[0][::-1])
        return {(block, task): weight for block, summary in blocks for task, weight in summary.pending.items()}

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


def _failures(records: list[list[Any]]) -> list[Failure]:
    return [Failure(*record) for record in records]
