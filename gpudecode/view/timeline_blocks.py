"""Reads all of a timeline for an output that is written whole, some whole chunks at a time."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import product
from math import prod

import numpy as np
from numpy.typing import NDArray

from gpudecode.backends.choice import open_backend
from gpudecode.execute.runtime import Runtime
from gpudecode.model.layout import VALUE_BYTES, Array, Group, LatestGroup
from gpudecode.report import Observer
from gpudecode.sinks.sharding import Sharding
from gpudecode.view.stacked import BlockValues
from gpudecode.view.timeline import Timeline
from gpudecode.view.timeline_reader import Box, TimelineReader

_ENOUGH_BYTES = 128 << 20  # of results at a time


def blocks_of(timeline: Timeline, runtime: Runtime, observer: Observer) -> Iterator[BlockValues]:
    group, resources, conversion = timeline.group, runtime.resources, runtime.conversion
    backend = open_backend("cuda", resources.device)[0] if runtime.gpus.is_demanded else runtime.backend
    reader = TimelineReader(timeline, conversion, resources, backend)
    observer.note_backend(backend.name, "" if resources.backend != "auto" else "steps along valid time run on the CPU")

    sharding = Sharding(group, conversion.sink)
    owners = defaultdict(list)
    for array in group.arrays.values():
        owners[sharding.owner_of(array)].append(array)
    room = min(resources.buffer_memory // 2, _ENOUGH_BYTES) // (VALUE_BYTES * reader.places)
    for arrays, box in _boxes(timeline, list(owners.values()), room, reader.steps_at_once):
        labels = [_labels_of(array, box, group) for array in arrays]
        values = runtime.take_buffer((sum(map(len, labels)), reader.places))
        parts = np.split(values, np.cumsum(list(map(len, labels)))[:-1])
        outs = [part.reshape(*box.shape_for(array), -1) for array, part in zip(arrays, parts, strict=True)]
        with observer.timing("decode"):
            reader.read(arrays, box, outs)

        reading = reader.take_reading()
        for failure in reading.failures:
            observer.fail(failure)
        observer.note_values(reading.findings)
        written = (len(part) for array, part in zip(arrays, parts, strict=True) if not array.is_of_models)
        counts = {**reading.counts, "fields_written": sum(written) if reading.has_values else 0}
        yield BlockValues(group, np.concatenate(labels), values, counts, is_joined=True)


def _labels_of(array: Array, box: Box, group: Group) -> NDArray[np.int64]:
    """As `BlockValues.labels`, for the fields of one array in a box."""
    grids = np.meshgrid(box.steps, box.members if array.has_members else [0], box.levels, indexing="ij")
    steps, members, levels = (grid.ravel() for grid in grids)
    number = np.full(steps.size, list(group.arrays).index(array.name))
    return np.column_stack([number, *np.divmod(steps, len(group.lead_time)), members, levels])


def _boxes(
    timeline: Timeline, owners: list[list[Array]], room: int, steps_at_once: int
) -> Iterator[tuple[list[Array], Box]]:
    """Cut a timeline into whole chunks, of about `room` fields at a time. `owners` are the arrays that share chunks."""
    group = timeline.group
    members, levels = range(max(len(group.member), 1)), range(max(len(group.level), 1))
    steps_a_chunk = group.chunk.lead_time if isinstance(group, LatestGroup) else group.chunk.init_time

    def fields_of(arrays: list[Array], box: Box) -> int:
        return sum(prod(box.shape_for(array)) for array in arrays)

    everything = [array for arrays in owners for array in arrays]
    chunks_that_fit = room // fields_of(everything, Box(range(steps_a_chunk), members, levels))
    chunks_at_once = max(min(chunks_that_fit, steps_at_once // steps_a_chunk), 1)
    stretches = _cut(range(len(timeline.times)), chunks_at_once * steps_a_chunk)
    for steps, some_levels in product(stretches, _cut(levels, len(levels) if chunks_that_fit else group.chunk.level)):
        box = Box(steps, members, some_levels)
        batches: list[list[Array]] = []
        for arrays in owners:
            if batches and fields_of(batches[-1] + arrays, box) <= room:
                batches[-1] += arrays
            else:
                batches.append(list(arrays))
        for arrays in batches:
            is_cut = fields_of(arrays, box) > room and arrays[0].has_members
            for some_members in _cut(members, group.chunk.member if is_cut else len(members)):
                yield arrays, box._replace(members=some_members)


def _cut(indices: range, size: int) -> Iterator[range]:
    return (indices[start : start + size] for start in range(0, len(indices), size))
