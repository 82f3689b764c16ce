"""A block is one box of initial times of one group: the fields delivered for it, and what is stored of them.

Tasks are never stored. They are the difference between the two, and every process derives the same ones.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import Any, NamedTuple

from gpudecode.grib.field import Field, Source
from gpudecode.grib.grid import parse_grid
from gpudecode.jobs.cells import Amount, Cell, Copies, arrays_by_source, cells_of, parse_key
from gpudecode.jobs.deliveries import Delivery, Resolve, digest, fingerprint
from gpudecode.sinks.layout import Array, Group, Index, divide
from gpudecode.sinks.protocol import Sink, Target

# A stored cell is marked with the identity of its inputs. These two marks stand in for that.
IN_DOUBT = ""  # a task was to write it, and has not reported success
LOST = "lost"  # it was stored, and its object has since vanished or changed


@dataclass
class Part:
    """What one task owns, as it is stored."""

    cells: dict[str, str] = field(default_factory=dict)  # Cell.key to its mark
    objects: dict[str, int] = field(default_factory=dict)  # key to size
    revision: str = ""


class Work(NamedTuple):
    cell: Cell  # with only the copies that can still be read
    mark: str
    stored_from: Field | None  # set where the cell is stored, and a further copy has only to agree with it


class Task(NamedTuple):
    """Plain data. No two tasks touch one object, and to run one twice does no harm."""

    key: str
    target: Target
    works: list[Work]
    withdrawn: list[str]  # cells to blank
    stored: Part
    revision: str

    @property
    def weight(self) -> int:
        """What the task costs, in bytes read and points decoded."""
        fields = [copy for work in self.works for copies in work.cell.inputs for copy in copies]
        return 1 + sum(self.stored.objects.values()) + sum(copy.data.length + copy.grid.points for copy in fields)


class Renewal(NamedTuple):
    """What the new version of a file holds."""

    lead_times: Mapping[datetime, set[timedelta]]
    whole: bool


@dataclass
class Block:
    group: Group
    number: int
    deliveries: list[Delivery] = field(default_factory=list)
    parts: dict[str, Part] = field(default_factory=dict)

    @property
    def fields(self) -> Iterable[Field]:
        return (item for delivery in self.deliveries for item in delivery.fields)

    def receive(self, arrivals: list[Delivery], renewals: Mapping[str, Renewal]) -> None:
        """A new version of a file replaces the fields that the earlier one had for the same slots.

        If it is whole and has a step in common with the earlier one, it is a correction, and withdraws all
        else that the earlier one had for that run. Otherwise it only reuses a name, and the rest stays.
        """
        fresh = defaultdict(list)
        for delivery in arrivals:
            fresh[delivery.source.url].append(delivery)
        slots = (
            {
                url: {_slot(item) for delivery in found for item in delivery.fields}
                for url, found in fresh.items()
                if any(old.source.url == url for old in self.deliveries)
            }
            if self.deliveries
            else {}
        )
        deliveries = []
        for delivery in self.deliveries:
            url = delivery.source.url
            if url in fresh or url in renewals:
                deliveries += fresh.pop(url, [])
            if url in slots or url in renewals:
                renewal = renewals.get(url)
                corrected = {
                    item.init_time
                    for item in delivery.fields
                    if renewal and renewal.whole and item.lead_time in renewal.lead_times.get(item.init_time, ())
                }
                kept = [
                    item
                    for item in delivery.fields
                    if item.init_time not in corrected and _slot(item) not in slots.get(url, ())
                ]
                delivery = Delivery(delivery.source, kept, gone=True)
            deliveries += [delivery] * bool(delivery.fields)
        self.deliveries = deliveries + [delivery for found in fresh.values() for delivery in found]

    def tasks(self, sink: Sink) -> tuple[list[Task], set[str]]:
        """What is to do, and the files whose deletion stands in the way of more."""
        group, gone = self.group, {delivery.source for delivery in self.deliveries if delivery.gone}
        arrays, revision = arrays_by_source(group), sink.revision(group)
        works: dict[str, list[Work]] = defaultdict(list)
        wanted, missed, nothing = set(), set(), Part()

        def part_of(series: str, reduced: bool, slot: Index) -> str:
            first = arrays[series, reduced][0]
            owner = ("members" if first.has_members else "all") if sink.is_table else first.name
            return "{} {} {} {} {}".format(owner, *divide(slot, group.box_of(first.has_members)))

        for cell in cells_of(group, self.fields, self.number * group.box[0], group.box[0]):
            part, key = part_of(*cell[:3]), cell.key
            wanted.add(key)
            work = _work(cell, self.parts.get(part, nothing).cells.get(key, IN_DOUBT), gone)
            if isinstance(work, Work):
                works[part].append(work)
            else:
                missed |= work

        tasks = []
        for part in sorted(works.keys() | self.parts.keys(), key=lambda part: (parse_key(part)[2], part)):
            stored = self.parts.get(part, Part())
            withdrawn = [key for key in stored.cells if key not in wanted]
            if works[part] or withdrawn or (stored.objects and stored.revision != revision):
                owner, _, corner = parse_key(part)
                target = Target(group, _owned(group, owner, sink), corner)
                tasks.append(Task(f"{group.name} {part}", target, works[part], withdrawn, stored, revision))
        return tasks, missed

    def put_in_doubt(self, tasks: list[Task]) -> None:
        """A task may replace its objects and die before it reports. Nothing it touches is taken as known."""
        for task in tasks:
            part = self.parts.setdefault(task.key.partition(" ")[2], task.stored)
            for key in [*(work.cell.key for work in task.works if not work.stored_from), *task.withdrawn]:
                part.cells[key] = LOST if part.cells.get(key) == LOST else IN_DOUBT

    def verify(self, sizes: Mapping[str, int], in_progress: set[str]) -> list[str]:
        """Mark as lost what the store does not have as recorded, and return the objects concerned."""
        damaged = []
        for name, part in self.parts.items():
            may_differ = f"{self.group.name} {name}" in in_progress
            wrong = [
                key for key, size in part.objects.items() if key not in sizes or (sizes[key] != size and not may_differ)
            ]
            if wrong:
                damaged += wrong
                part.cells = {key: mark and LOST for key, mark in part.cells.items()}
                part.objects = {}
            else:
                part.objects = {key: sizes[key] for key in part.objects}
        return damaged

    def absent_members(self) -> dict[str, list[int]]:
        """For each run, the members that some step lacks."""
        present = defaultdict(set)
        for item in self.fields:
            if item.member is not None:
                present[item.init_time, item.lead_time].add(item.member)
        absent: dict[str, set[int]] = defaultdict(set)
        for (init_time, _), members in present.items():
            absent[init_time.isoformat(timespec="minutes")].update(set(self.group.member) - members)
        return {run: sorted(members) for run, members in sorted(absent.items()) if members}

    def to_record(self) -> dict[str, Any]:
        parts = {name: vars(part) for name, part in self.parts.items()}
        return {"deliveries": [delivery.to_record() for delivery in self.deliveries], "parts": parts}

    @classmethod
    def from_record(cls, record: dict[str, Any], group: Group, number: int, resolve: Resolve) -> "Block":
        deliveries = [Delivery.from_record(item, parse_grid(group.grid), resolve) for item in record["deliveries"]]
        return cls(group, number, deliveries, {name: Part(**part) for name, part in record["parts"].items()})


def _owned(group: Group, owner: str, sink: Sink) -> list[Array]:
    if sink.is_table:
        return [array for array in group.arrays.values() if array.has_members == (owner == "members")]
    first = group.arrays[owner]
    return arrays_by_source(group)[first.series, first.statistic is not None]


def _slot(item: Field) -> tuple[Any, ...]:
    return item.product.variable.key, item.init_time, item.lead_time, item.window, item.member, item.level


def _work(cell: Cell, stored: str, gone: set[Source]) -> Work | set[str]:
    """The work that a cell needs; or, with none to do, the deleted files that it would need."""
    inputs = cell.inputs
    mark = _identity([copies[0] for copies in inputs])
    further = [copy for copies in inputs for copy in copies[1:] if copy.file not in gone]
    is_stored = stored.partition("+")[0] == mark
    if further:
        mark += f"+{_identity(further)}"
    if is_stored and (stored == mark or not further):
        return set()
    if gone:
        if missed := {copies[0].source for copies in inputs if all(copy.file in gone for copy in copies)}:
            return set() if is_stored else missed

        def readable(terms: tuple[Copies, ...]) -> tuple[Copies, ...]:
            return tuple(tuple(copy for copy in copies if copy.file not in gone) for copies in terms)

        cell = cell._replace(members=tuple(Amount(*map(readable, amount)) for amount in cell.members))
    return Work(cell, mark, inputs[0][0] if is_stored else None)


def _identity(fields: list[Field]) -> str:
    text = " ".join([f"{fingerprint(item.file)}@{item.offset}" for item in fields])
    return text if len(fields) == 1 else digest(text)
