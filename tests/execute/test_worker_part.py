"""Which tasks and which GPU a worker takes."""

from contextlib import suppress
from itertools import combinations
from math import comb

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gpudecode import UsageError
from gpudecode.execute.worker_part import WorkerPart


def array(index, count, first=0, step=1):
    values = {"ID": index, "COUNT": count, "MIN": first, "STEP": step}
    return {f"SLURM_ARRAY_TASK_{key}": str(value) for key, value in values.items()} | {"SLURM_PROCID": "0"}


def submitted(elements, parts):
    """What each element of a Slurm array makes of its variables."""
    last = {"SLURM_ARRAY_TASK_MAX": str(max(elements))}
    return {
        element: WorkerPart.parse(None, parts, array(element, len(elements), min(elements)) | last)
        for element in elements
    }


def assert_covers_and_repeats(elements, parts, again):
    whole = submitted(elements, parts)
    assert sorted(whole.values()) == [WorkerPart(part, len(elements)) for part in range(len(elements))]
    assert submitted(again, parts) == {element: whole[element] for element in again}


def some_of(elements):
    return st.sets(st.sampled_from(sorted(elements)), min_size=1)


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
        (None, "5", {"JOB_COMPLETION_INDEX": "4"}, (4, 5)),
        (None, None, {"AWS_BATCH_JOB_ARRAY_INDEX": "0", "GPUDECODE_PARTS": "3"}, (0, 3)),
        (None, None, array(3, 4), (3, 4)),
        (None, None, array(4, 4, first=1), (0, 4)),
        (None, None, array(30, 3, first=10, step=10), (0, 3)),
        (None, None, array(6, 4, step=2), (3, 4)),
        (None, "8", array(3, 1, first=3), (3, 8)),
        (None, "8", array(3, 8, first=1), (3, 8)),
        (None, "8", {"SLURM_ARRAY_TASK_ID": "3"}, (3, 8)),
        (None, None, array(9, 1, first=9) | {"GPUDECODE_PARTS": "1,5-9:2%2"}, (3, 4)),
        (None, None, {"SLURM_PROCID": "2", "SLURM_STEP_NUM_TASKS": "4"}, (2, 4)),
        (None, None, {"SLURM_PROCID": "0"}, (0, 1)),
    ],
)
def test_the_part_comes_from_the_flag_or_else_from_the_scheduler(part, parts, environment, share):
    assert WorkerPart.parse(part, parts, environment) == WorkerPart(*share)


@pytest.mark.parametrize(
    ("part", "parts", "environment", "reason"),
    [
        ("4/4", None, {}, "parts count from 0"),
        ("0/0", None, {}, "no part 0 of 0"),
        ("half", None, {}, "I/N"),
        ("0/2", "2", {}, "does not go with --parts"),
        (None, "4", {}, "needs an index"),
        (None, None, {"JOB_COMPLETION_INDEX": "0"}, "add --parts"),
        (None, "2", {"AWS_BATCH_JOB_ARRAY_INDEX": "2"}, "no part 2 of 2"),
        (None, "2", {"JOB_COMPLETION_INDEX": "one"}, "not a number"),
        (None, "8", array(8, 9), "no part 8 of 8"),
        (None, "0-14:2", array(3, 1, first=3), "not among the elements"),
        (None, "8-1", array(3, 8), "nor an array"),
        (None, "1-8:0", array(3, 8), "nor an array"),
    ],
)
def test_a_part_that_cannot_be_is_refused(part, parts, environment, reason):
    with pytest.raises(UsageError, match=reason):
        WorkerPart.parse(part, parts, environment)


@given(st.integers(0, 200), st.integers(1, 12), st.data())
def test_consecutive_elements_do_every_part_and_the_same_one_when_submitted_again(first, count, data):
    elements = range(first, first + count)
    assert_covers_and_repeats(elements, str(count), data.draw(some_of(elements)))


@given(st.sets(st.integers(0, 40), min_size=2, max_size=8), st.data())
def test_so_do_any_elements_that_parts_lists(elements, data):
    assert_covers_and_repeats(elements, ",".join(map(str, elements)), data.draw(some_of(elements)))


@given(st.integers(0, 20), st.integers(2, 12), st.integers(2, 12), st.data())
def test_an_array_with_steps_does_every_part_and_says_how_to_repeat_one_if_that_needs_saying(first, step, count, data):
    elements = range(first, first + step * count, step)
    whole = submitted(elements, str(count))
    assert sorted(chosen.part for chosen in whole.values()) == list(range(count))
    advised = whole[first].caution.partition("--parts ")[2]
    for element, chosen in submitted(data.draw(some_of(elements)), advised or str(count)).items():
        assert chosen.part == whole[element].part


@pytest.mark.parametrize("parts", [None, "4"])
def test_no_array_leaves_a_part_out_unless_an_element_fails(parts):
    refused = 0
    for elements in combinations(range(11), 4):
        try:
            assert {chosen.part for chosen in submitted(elements, parts).values()} == {0, 1, 2, 3}
        except UsageError:
            refused += 1
    assert refused == comb(11, 4) - (8 + 5 + 2)  # all but the even ones, in steps of 1, 2 and 3


@settings(max_examples=300)
@given(st.text("0123-:,%", max_size=8) | st.text(max_size=4))
def test_any_text_for_parts_gives_a_part_or_a_refusal(text):
    with suppress(UsageError):
        chosen = WorkerPart.parse(None, text, array(1, 1, first=1))
        assert 0 <= chosen.part < chosen.parts


@pytest.mark.parametrize(
    ("environment", "device"), [({}, 2), ({"SLURM_LOCALID": "1"}, 1), (array(6, 8) | {"SLURM_LOCALID": "0"}, 2)]
)
def test_workers_on_one_node_spread_over_its_gpus(environment, device):
    assert WorkerPart(6, 8).device(4, environment) == device
