"""What a chunk makes of each cell, and by which way a cell is computed."""

from contextlib import closing

import numpy as np
import pytest

from gpudecode.backends.cpu import CpuBackend
from gpudecode.errors import Failure
from gpudecode.execute.chunks import chunks_of
from gpudecode.execute.runtime import Runtime
from gpudecode.model.state import IN_DOUBT, Provenance, ShardState, awaiting
from gpudecode.model.task import Comparison
from gpudecode.request.resources import Resources
from gpudecode.values.reader import CellReader, CellResult
from tests.support.blocks import block_of, diff_of
from tests.support.forecasts import RAIN, deliver

STORED, COMPUTED = 1.0, 2.0
DAMAGE = Failure("a", 0, "damaged")


class PlainEncoder:
    """Encodes a chunk as its first value."""

    def encode(self, position, values, filled):
        return float(values[0, 0, 0]) if filled[0] else None


def read_stored(position, out):
    out[:] = STORED
    return True


@pytest.mark.parametrize(
    ("work", "computed", "result", "value", "provenance", "failed"),
    [
        ("write", COMPUTED, CellResult(True), COMPUTED, "new", 0),
        ("write", COMPUTED, CellResult(True, [DAMAGE]), COMPUTED, "without duplicates", 1),
        ("write", None, CellResult(False, [DAMAGE], is_unread=True), STORED, None, 1),
        ("write", None, CellResult(False, [DAMAGE]), None, "awaiting", 1),
        ("compare", STORED, CellResult(True), STORED, "new", 0),
        ("compare", COMPUTED, CellResult(True), STORED, None, 1),
        ("compare", None, CellResult(False, [DAMAGE]), STORED, None, 1),
        ("keep", None, None, STORED, None, 0),
    ],
)
def test_the_fate_of_a_stored_cell(inbox, work, computed, result, value, provenance, failed):
    for name in "ab":
        deliver(inbox / name, variables=["wind_u"])
    block, conversion = block_of(inbox, chunks="lead_time=1")
    (task,) = diff_of(block, conversion.sink).tasks
    (update,) = task.updates
    key, inputs = update.cell.key, update.provenance.inputs
    updates = {"write": [update], "compare": [update._replace(comparison=Comparison(*update.cell.fields))]}.get(
        work, []
    )
    task = task._replace(updates=updates, stored=ShardState({key: IN_DOUBT if work == "write" else Provenance(inputs)}))

    with closing(Runtime(conversion, Resources.parse({}))) as runtime:
        (chunk,) = chunks_of(task, conversion.extraction_of(block.group), runtime)
        (batch,) = chunk.cut(1)
        chunk.rows()[:] = computed or -1
        assert chunk.add_results(batch, [result for _ in updates])
        assert chunk.finish(PlainEncoder(), read_stored) == value
    named = {"new": update.provenance, "without duplicates": Provenance(inputs), "awaiting": awaiting(inputs)}
    assert chunk.provenance.get(key) == named.get(provenance)
    assert len(chunk.failures) == failed


@pytest.mark.parametrize(
    ("options", "places", "failed"), [({"ensemble": "mean"}, 1, 0), ({"ensemble": "mean"}, 2, 1), ({}, 1, 1)]
)
def test_only_a_statistic_of_duplicates_may_differ_in_its_last_place(inbox, options, places, failed):
    for name in "ab":
        deliver(inbox / name, variables=["wind_u"], members=[0])
    block, conversion = block_of(inbox, chunks="lead_time=1", **options)
    task, *_ = diff_of(block, conversion.sink).tasks
    (update,) = task.updates
    stored = ShardState({update.cell.key: Provenance(update.provenance.inputs)})
    task = task._replace(updates=[update._replace(comparison=Comparison(*update.cell.fields))], stored=stored)

    with closing(Runtime(conversion, Resources.parse({}))) as runtime:
        (chunk,) = chunks_of(task, conversion.extraction_of(block.group), runtime)
        (batch,) = chunk.cut(1)
        chunk.rows()[:] = STORED + places * np.finfo(np.float32).eps
        chunk.add_results(batch, [CellResult(True)])
        chunk.finish(PlainEncoder(), read_stored)
    assert len(chunk.failures) == failed


class Spy(CpuBackend):
    def __init__(self):
        super().__init__()
        self.calls = []

    def decode(self, batch, out, threads=1):
        self.calls.append(len(batch))
        return super().decode(batch, out, threads)

    def decode_parts(self, batch, parts, out):
        self.calls.append(f"{len(batch)} in part")
        return super().decode_parts(batch, parts, out)

    def reduce(self, members, statistics, out, parts=None):
        self.calls.append("reduce in part" if parts else "reduce")
        return super().reduce(members, statistics, out, parts)


@pytest.mark.parametrize(
    ("options", "event", "calls", "have_values"),
    [
        ({}, None, [2], [True, True]),
        ({}, "duplicate", [2], [True, True]),  # one with the same bytes is not decoded
        ({}, "deletion", [1], [True, False]),
        ({"ensemble": "max"}, None, ["reduce"], [True]),
        ({"ensemble": "max"}, "deletion", [], [False]),  # never the statistics of fewer members
        ({"ensemble": "max", "points": [("a", 40, 135)]}, None, ["2 in part"], [True]),
    ],
)
def test_the_way_that_cells_are_computed(inbox, options, event, calls, have_values):
    members = [deliver(inbox / str(member), variables=[RAIN], members=[member]) for member in (0, 1)]
    if event == "duplicate":
        deliver(inbox / "copy", variables=[RAIN], members=[1])
    block, conversion = block_of(inbox, **options)
    if event == "deletion":
        (inbox / "1").unlink()
        members.pop()
    (task,) = diff_of(block, conversion.sink).tasks
    extraction, backend = conversion.extraction_of(block.group), Spy()
    cells = [update.cell for update in task.updates]
    out = np.zeros((len(task.shard.arrays) * task.shard.chunk_shape.slots, extraction.size), np.float32)

    rows = [task.shard.rows_of(cell.key) for cell in cells]
    results = CellReader(block.group, extraction, backend).read(cells, out, rows)
    assert backend.calls == calls
    assert [result.has_values for result in results] == have_values
    assert bool(results[-1].failures) is (event == "deletion")
    values = [values for fields in members for values in fields.values()]
    expected = np.max(values, axis=0) if options else values[0]
    if have_values[0]:
        assert out[task.shard.rows_of(cells[0].key)[0]].tolist() == expected[: extraction.size].tolist()
