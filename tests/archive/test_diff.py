"""What becomes a task, and what a block makes of tasks and receipts."""

import pytest

from gpudecode.archive.diff import Action, action_for
from gpudecode.errors import Failure
from gpudecode.layout.advice.gaps import ends_without_a_window
from gpudecode.model.state import IN_DOUBT, LOST, ObjectRecord, Provenance, ShardState, awaiting
from gpudecode.model.task import Receipt
from tests.support.blocks import block_of, diff_of
from tests.support.forecasts import deliver

A, B = Provenance("a"), Provenance("b")
A_AND_COPY, A_AND_OTHER_COPY = Provenance("a", "x"), Provenance("a", "y")


@pytest.mark.parametrize(
    ("wanted", "stored", "if_readable", "if_not"),
    [
        (A, IN_DOUBT, Action.WRITE, Action.BLANK),
        (A, LOST, Action.WRITE, Action.AWAIT_SOURCE),
        (A, awaiting("a"), Action.WRITE, Action.AWAIT_SOURCE),
        (A, awaiting("b"), Action.WRITE, Action.BLANK),
        (A, B, Action.WRITE, Action.BLANK),
        (A_AND_COPY, B, Action.WRITE, Action.BLANK),
        (A, A, Action.NOTHING, Action.NOTHING),
        (A_AND_COPY, A_AND_COPY, Action.NOTHING, Action.NOTHING),
        (A, A_AND_COPY, Action.NOTHING, Action.NOTHING),
        (A_AND_COPY, A, Action.COMPARE_DUPLICATES, Action.NOTHING),
        (A_AND_COPY, A_AND_OTHER_COPY, Action.COMPARE_DUPLICATES, Action.NOTHING),
    ],
)
def test_the_action_for_a_cell(wanted, stored, if_readable, if_not):
    assert action_for(wanted, stored, readable=True) is if_readable
    assert action_for(wanted, stored, readable=False) is if_not


@pytest.mark.parametrize(
    ("options", "shards"),
    [
        ({"format": "zarr"}, {"temperature": ["temperature"], "wind_u": ["wind_u"]}),
        ({"format": "parquet"}, {"members": ["temperature", "wind_u"]}),
        (
            {"format": "zarr", "variable": "wind_u", "ensemble": "max", "keep_members": True},
            {"wind_u": ["wind_u"], "wind_u_max": ["wind_u_max", "wind_u_member_count"]},
        ),
        (
            {"format": "parquet", "variable": "wind_u", "ensemble": "max", "keep_members": True},
            {"all": ["wind_u_max", "wind_u_member_count"], "members": ["wind_u"]},
        ),
    ],
)
def test_the_sink_says_which_arrays_share_a_shard(inbox, options, shards):
    deliver(inbox / "a", members=[0, 1])
    block, conversion = block_of(inbox, **options)
    tasks = diff_of(block, conversion.sink).tasks
    assert {task.key.owner: [array.name for array in task.shard.arrays] for task in tasks} == shards


@pytest.fixture
def planned(inbox):
    """A block of one cell, its sink, and its one task."""
    deliver(inbox / "a", variables=["wind_u"])
    block, conversion = block_of(inbox)
    (task,) = diff_of(block, conversion.sink).tasks
    return block, conversion.sink, task


@pytest.mark.parametrize(
    ("change", "updates", "withdrawn"),
    [("nothing", None, None), ("source deleted", None, None), ("field withdrawn", 0, 1), ("new revision", 0, 0)],
)
def test_a_stored_shard_gets_a_task_only_if_it_must_change(planned, change, updates, withdrawn):
    block, sink, task = planned
    (update,) = task.updates
    revision = "old" if change == "new revision" else task.revision
    block.shards[task.key] = ShardState({update.cell.key: update.provenance}, {"object": ObjectRecord(1, 0)}, revision)
    block.deliveries[0].gone = change == "source deleted"
    if change == "field withdrawn":
        block.deliveries = []
    tasks, lost, unmade = diff_of(block, sink)
    assert (lost, unmade) == ({}, {})
    assert [(len(t.updates), len(t.withdrawn)) for t in tasks] == ([] if updates is None else [(updates, withdrawn)])


def test_a_cell_whose_source_is_gone_is_blanked_once_and_the_source_is_named(planned, inbox):
    block, sink, task = planned
    (update,) = task.updates
    block.deliveries[0].gone = True
    (task,), _, unmade = diff_of(block, sink)
    assert (task.updates, list(task.blanked)) == ([], [update.cell.key])
    assert unmade == {(inbox / "a").as_posix(): [update.cell.key]}
    block.shards[task.key] = ShardState(task.blanked)
    assert diff_of(block, sink) == ([], {}, unmade)


@pytest.mark.parametrize(
    ("before", "work", "after"),
    [
        (None, "write", "awaiting"),
        ("awaiting", "write", "awaiting"),
        (A, "write", IN_DOUBT),
        (awaiting("a"), "write", IN_DOUBT),
        ("wanted", "write", "wanted"),  # a comparison, or the repair of a damaged object
        (LOST, "write", LOST),
        (A, "withdraw", IN_DOUBT),
        (A, "blank", IN_DOUBT),
    ],
)
def test_a_plan_stops_vouching_for_what_its_tasks_will_change(planned, before, work, after):
    block, _, task = planned
    (update,) = task.updates
    key, named = update.cell.key, {"wanted": update.provenance, "awaiting": awaiting(update.provenance.inputs)}
    if before:
        task.stored.cells[key] = named.get(before, before)
    if work == "withdraw":
        task = task._replace(updates=[], withdrawn=[key])
    elif work == "blank":
        task = task._replace(updates=[], blanked={key: named["awaiting"]})
    block.plan([task])
    assert block.shards[task.key].cells == {key: named.get(after, after)}
    assert list(block.pending) == [task.key]


def test_a_receipt_ends_its_task_and_its_failures_last_until_the_next_plan(planned):
    block, _, task = planned
    block.plan([task])
    receipt = Receipt(
        task.key, ShardState(task.stored.cells, {"object": ObjectRecord(7, 0)}), [Failure("a", 0, "damaged")]
    )
    block.enter(receipt)
    assert (block.pending, block.sizes, block.failures) == ({}, {"object": 7}, receipt.failures)
    block.plan([])
    assert block.failures == []


@pytest.mark.parametrize(
    ("delivered", "missing"),
    [
        ({(0, 3), (0, 6)}, []),
        ({(0, 6)}, [6]),
        ({(0, 3), (0, 9)}, [9]),  # 6 has not been delivered, so it is not missing
        ({(0, 1), (0, 2)}, []),  # these windows would start before the run
        ({(3, 4), (4, 5), (5, 6)}, [4, 5]),
    ],
)
def test_the_steps_at_which_no_window_of_3_can_be_made(delivered, missing):
    assert ends_without_a_window(delivered, 3, set(range(10))) == missing
