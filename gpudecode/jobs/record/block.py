"""A block is one box of initial times of one group: the fields delivered for it, and what is stored of them."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import Any

from gpudecode.grib.field import Field
from gpudecode.grib.grid import parse_grid
from gpudecode.grib.labels import duration_label
from gpudecode.jobs.record.cells import cells_of, interval_of
from gpudecode.jobs.record.deliveries import Delivery, Resolve
from gpudecode.jobs.record.difference import IN_DOUBT, LOST, Difference, Part, Task, difference, part_name
from gpudecode.phrases import brief_list
from gpudecode.products.accumulation import Interval, Intervals
from gpudecode.sinks.layout import Group
from gpudecode.sinks.protocol import Sink


@dataclass
class Block:
    group: Group
    number: int
    deliveries: list[Delivery] = field(default_factory=list)
    parts: dict[str, Part] = field(default_factory=dict)

    @property
    def fields(self) -> Iterable[Field]:
        return (item for delivery in self.deliveries for item in delivery.fields)

    def tasks(self, sink: Sink) -> Difference:
        runs = self.group.box[0]
        cells = cells_of(self.group, self.fields, self.number * runs, runs)
        gone = {delivery.source for delivery in self.deliveries if delivery.gone}
        return difference(self.group, cells, self.parts, gone, sink)

    def put_in_doubt(self, tasks: list[Task]) -> None:
        """A task may replace its objects and die before it reports. Nothing it touches is taken as known."""
        for task in tasks:
            part = self.parts.setdefault(part_name(task.key), task.stored)
            for key in [*(work.cell.key for work in task.works if not work.stored_from), *task.withdrawn]:
                part.cells[key] = LOST if part.cells.get(key) == LOST else IN_DOUBT

    def verify(self, sizes: Mapping[str, int], in_progress: Collection[str]) -> list[str]:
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

    def open_windows(self) -> list[str]:
        """A sentence for each series of amounts that has steps at which no window can be made."""
        summed = [
            (name, series, series.summed_over) for name, series in self.group.series.items() if series.summed_over
        ]
        runs: dict[str, dict[datetime, set[Interval]]] = defaultdict(lambda: defaultdict(set))
        for item in self.fields if summed else ():
            if item.window:
                runs[item.product.variable.key][item.init_time].add(interval_of(item))
        sentences = []
        for name, series, length in summed:
            for init_time, intervals in sorted(runs[series.key].items()):
                graph, ends = Intervals(intervals), {end for _, end in intervals}.intersection(series.windows or ())
                if missing := [end for end in sorted(ends) if end >= length and not graph.terms(end - length, end)]:
                    steps = brief_list(duration_label(timedelta(seconds=end)) for end in missing)
                    run = init_time.isoformat(timespec="minutes")
                    sentences.append(
                        f"{name} is missing at {steps} of the run of {run}: no intervals so far make it up"
                    )
        return sentences

    def to_record(self) -> dict[str, Any]:
        parts = {name: vars(part) for name, part in self.parts.items()}
        return {"deliveries": [delivery.to_record() for delivery in self.deliveries], "parts": parts}

    @classmethod
    def from_record(cls, record: dict[str, Any], group: Group, number: int, resolve: Resolve) -> "Block":
        deliveries = [Delivery.from_record(item, parse_grid(group.grid), resolve) for item in record["deliveries"]]
        return cls(group, number, deliveries, {name: Part(**part) for name, part in record["parts"].items()})
