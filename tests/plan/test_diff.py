"""What becomes a task, and what a block makes of tasks and receipts."""

import pytest

from gpudecode.errors import Failure
from gpudecode.model.task import IN_DOUBT, LOST, Provenance, Receipt, ShardState
from gpudecode.plan.diff import Action, action_for, diff
from gpudecode.plan.gaps import ends_without_a_window
from tests.support.blocks import block_of
from tests.support.forecasts import deliver

A, B = Provenance("a"), Provenance("b")
A_AND_COPY, A_AND_OTHER_COPY = Provenance("a", "x"), Provenance("a", "y")


@pytest.mark.parametrize(
    ("wanted", "stored", "if_readable", "if_not"),
    [
        (A, IN_DOUBT, Action.WRITE, Action.SOURCE_GONE),
        (A, LOST, Action.WRITE, Action.SOURCE_GONE),
        (A, B, Action.WRITE, Action.SOURCE_GONE),
        (A_AND_COPY, B, Action.WRITE, Action.SOURCE_GONE),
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
    tasks, _ = diff(block, conversion.sink)
    assert {task.key.owner: [array.name for array in task.shard.arrays] for task in tasks} == shards


@pytest.fixture
def planned(inbox):
    """A block of one cell, its sink, and its one task."""
    deliver(inbox / "a", variables=["wind_u"])
    block, conversion = block_of(inbox)
    (task,), _ = diff(block, conversion.sink)
    return block, conversion.sink, task


@pytest.mark.parametrize(
    ("change", "updates", "withdrawn"),
    [("nothing", None, None), ("source deleted", None, None), ("field withdrawn", 0, 1), ("new revision", 0, 0)],
)
def test_a_stored_shard_gets_a_task_only_if_it_must_change(planned, change, updates, withdrawn):
    block, sink, task = planned
    (update,) = task.updates
    revision = "old" if change == "new revision" else task.revision
    block.shards[task.key] = ShardState({update.cell.key: update.provenance}, {"object": 1}, revision)
    block.deliveries[0].gone = change == "source deleted"
    if change == "field withdrawn":
        block.deliveries = []
    tasks, deleted_sources = diff(block, sink)
    assert not deleted_sources
    assert [(len(t.updates), len(t.withdrawn)) for t in tasks] == ([] if updates is None else [(updates, withdrawn)])


def test_a_cell_whose_source_is_gone_gets_no_task_and_the_source_is_named(planned, inbox):
    block, sink, _ = planned
    block.deliveries[0].gone = True
    assert diff(block, sink) == ([], {str(inbox / "a")})


@pytest.mark.parametrize(
    ("before", "work", "after"),
    [
        (None, "write", IN_DOUBT),
        (A, "write", IN_DOUBT),
        (A, "withdraw", IN_DOUBT),
        (A, "compare", A),
        (LOST, "write", LOST),
    ],
)
def test_a_planned_task_puts_what_it_will_change_in_doubt(planned, before, work, after):
    block, _, task = planned
    (update,) = task.updates
    if before:
        task.stored.cells[update.cell.key] = before
    if work == "withdraw":
        task = task._replace(updates=[], withdrawn=[update.cell.key])
    elif work == "compare":
        task = task._replace(updates=[update._replace(compare_with=update.cell.fields[0])])
    block.plan([task])
    assert block.shards[task.key].cells == {update.cell.key: after}
    assert list(block.pending) == [task.key]


def test_a_receipt_ends_its_task_and_its_failures_last_until_the_next_plan(planned):
    block, _, task = planned
    block.plan([task])
    receipt = Receipt(task.key, ShardState(objects={"object": 7}), [Failure("a", 0, "damaged")])
    block.enter(receipt)
    assert (block.pending, block.objects, block.failures) == ({}, {"object": 7}, receipt.failures)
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
