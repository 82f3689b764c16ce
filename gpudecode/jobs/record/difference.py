"""The difference between what was delivered and what is stored, as tasks.

Tasks are never stored. Every process derives the same ones from the same block.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from gpudecode.grib.field import Field, Source
from gpudecode.jobs.record.cells import Amount, Cell, Copies, arrays_by_source, parse_key
from gpudecode.jobs.record.deliveries import digest, fingerprint
from gpudecode.sinks.layout import Array, Group, divide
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


class Difference(NamedTuple):
    tasks: list[Task]
    missed: set[str]  # the files whose deletion stands in the way of more


def part_name(task_key: str) -> str:
    """The key of a task is the name of its group, and then that of the part which it owns."""
    return task_key.partition(" ")[2]


def difference(
    group: Group, cells: Iterable[Cell], parts: Mapping[str, Part], gone: set[Source], sink: Sink
) -> Difference:
    """What turns `parts` into `cells`, without reading the files that are `gone`."""
    arrays, revision, nothing = arrays_by_source(group), sink.revision(group), Part()
    works: dict[str, list[Work]] = defaultdict(list)
    wanted, missed = set[str](), set[str]()
    for cell in cells:
        name, key = _part_of(cell, arrays[cell.series, cell.reduced][0], group, sink), cell.key
        wanted.add(key)
        work = _work(cell, parts.get(name, nothing).cells.get(key, IN_DOUBT), gone)
        if isinstance(work, Work):
            works[name].append(work)
        else:
            missed |= work

    tasks = []
    for name in sorted(works.keys() | parts.keys(), key=lambda name: (parse_key(name)[2], name)):
        stored = parts.get(name) or Part()
        withdrawn = [key for key in stored.cells if key not in wanted]
        if works[name] or withdrawn or (stored.objects and stored.revision != revision):
            owner, _, corner = parse_key(name)
            target = Target(group, _owned(group, owner, sink), corner)
            tasks.append(Task(f"{group.name} {name}", target, works[name], withdrawn, stored, revision))
    return Difference(tasks, missed)


def _part_of(cell: Cell, first: Array, group: Group, sink: Sink) -> str:
    owner = ("members" if first.has_members else "all") if sink.is_table else first.name
    return "{} {} {} {} {}".format(owner, *divide(cell.slot, group.box_of(first.has_members)))


def _owned(group: Group, owner: str, sink: Sink) -> list[Array]:
    if sink.is_table:
        return [array for array in group.arrays.values() if array.has_members == (owner == "members")]
    first = group.arrays[owner]
    return arrays_by_source(group)[first.series, first.statistic is not None]


def _work(cell: Cell, stored: str, gone: set[Source]) -> Work | set[str]:
    """The work that a cell needs; or, with none to do, the deleted files that it would need.

    A mark is the identity of the first copies, and after a plus sign that of the copies found to agree.
    """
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
