"""Which tasks and which GPU a worker takes."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gpudecode import UsageError
from gpudecode.execute.worker_part import WorkerPart


def array(index, count, first=0, step=1):
    values = {"ID": index, "COUNT": count, "MIN": first, "STEP": step}
    return {f"SLURM_ARRAY_TASK_{key}": str(value) for key, value in values.items()} | {"SLURM_PROCID": "0"}


@given(st.lists(st.integers(1, 10**9), max_size=60), st.integers(1, 20))
def test_parts_cover_each_task_once_and_none_exceeds_its_share_by_more_than_a_task(weights, parts):
    shares = [WorkerPart(part, parts).of(dict(enumerate(weights))) for part in range(parts)]
    assert [task for share in shares for task in share] == list(range(len(weights)))
    for share in shares:
        assert sum(weights[task] for task in share) <= sum(weights) / parts + max(weights, default=0)


@pytest.mark.parametrize(
    ("part", "parts", "environment", "share"),
    [
        (None, None, {}, (0, 1)),
        ("2/5", None, {"JOB_COMPLETION_INDEX": "4"}, (2, 5)),
        (None, 5, {"JOB_COMPLETION_INDEX": "4"}, (4, 5)),
        (None, None, {"AWS_BATCH_JOB_ARRAY_INDEX": "0", "GPUDECODE_PARTS": "3"}, (0, 3)),
        (None, None, array(3, 4), (3, 4)),
        (None, None, array(4, 4, first=1), (3, 4)),
        (None, None, array(30, 3, first=10, step=10), (2, 3)),
        (None, 8, array(3, 1, first=3), (3, 8)),
        (None, None, {"SLURM_PROCID": "2", "SLURM_STEP_NUM_TASKS": "4"}, (2, 4)),
        (None, None, {"SLURM_PROCID": "0"}, (0, 1)),
    ],
)
def test_the_part_comes_from_the_flag_or_else_from_the_scheduler(part, parts, environment, share):
    assert WorkerPart.parse(part, parts, environment) == share


@pytest.mark.parametrize(
    ("part", "parts", "environment", "reason"),
    [
        ("4/4", None, {}, "parts count from 0"),
        ("0/0", None, {}, "no part 0 of 0"),
        ("half", None, {}, "I/N"),
        ("0/2", 2, {}, "does not go with --parts"),
        (None, 4, {}, "needs an index"),
        (None, None, {"JOB_COMPLETION_INDEX": "0"}, "add --parts"),
        (None, 2, {"AWS_BATCH_JOB_ARRAY_INDEX": "2"}, "no part 2 of 2"),
        (None, 2, {"JOB_COMPLETION_INDEX": "one"}, "not a number"),
    ],
)
def test_a_part_that_cannot_be_is_refused(part, parts, environment, reason):
    with pytest.raises(UsageError, match=reason):
        WorkerPart.parse(part, parts, environment)


@pytest.mark.parametrize(
    ("environment", "device"), [({}, 2), ({"SLURM_LOCALID": "1"}, 1), (array(6, 8) | {"SLURM_LOCALID": "0"}, 2)]
)
def test_workers_on_one_node_spread_over_its_gpus(environment, device):
    assert WorkerPart(6, 8).device(4, environment) == device
