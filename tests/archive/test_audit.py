"""What the audit takes for lost, what `status` says of it, and when a plan is committed."""

import json
import os

import pytest

import gpudecode
from gpudecode.archive.audit import Audit, Finding, finding_for
from gpudecode.ledger.format_v1 import block_key
from gpudecode.ledger.ledger import Ledger
from gpudecode.storage.store import Store
from tests.support.command import cli
from tests.support.forecasts import data_objects, deliver

pytestmark = pytest.mark.usefixtures("small_objects")


@pytest.mark.parametrize(
    ("found", "usually", "if_suspected", "with_task"),
    [
        (100, Finding.SOUND, Finding.MUST_BE_READ, Finding.MUST_BE_READ),
        (99, Finding.DAMAGED, Finding.DAMAGED, Finding.MUST_BE_READ),
        (None, Finding.DAMAGED, Finding.DAMAGED, Finding.DAMAGED),
    ],
)
def test_what_its_size_says_of_an_object_of_100_bytes(found, usually, if_suspected, with_task):
    assert finding_for(100, found, has_task=False, is_suspect=False) is usually
    assert finding_for(100, found, has_task=False, is_suspect=True) is if_suspected
    assert finding_for(100, found, has_task=True, is_suspect=False) is with_task


@pytest.fixture
def output(inbox, tmp_path):
    """Two blocks of one object each."""
    for run in (0, 1):
        deliver(inbox / str(run), run=run, variables=["wind_u"])
    gpudecode.run(inbox, tmp_path / "out.zarr")
    return tmp_path / "out.zarr"


def nothing(inbox, output):
    pass


def delete_a_shard(inbox, output):
    data_objects(output)[1].unlink()


def cut_a_shard(inbox, output):
    os.truncate(data_objects(output)[1], 5)


def add_a_stray_object(inbox, output):
    data_objects(output)[1].with_name("stray").write_text("mine")


def delete_a_document(inbox, output):
    (output / "surface/zarr.json").unlink()


def delete_a_block(inbox, output):
    (output / block_key(Ledger.load(Store(str(output), {})).manifest.blocks["surface", 1].name)).unlink()


def plan_a_step(inbox, output):
    deliver(inbox / "more", run=1, steps=[2], variables=["wind_u"])
    cli("plan", inbox, "-o", output)


def plan_and_do_a_step(inbox, output):
    plan_a_step(inbox, output)
    cli("worker", output)


def lose_a_shard_with_its_source(inbox, output):
    delete_a_shard(inbox, output)
    (inbox / "1").unlink()
    gpudecode.run(inbox, output)


@pytest.mark.parametrize(
    ("event", "suspects", "pending", "cause"),
    [
        (nothing, [], 0, None),
        (delete_a_shard, [1], 0, "the object is missing or damaged"),
        (cut_a_shard, [1], 0, "the object is missing or damaged"),
        (add_a_stray_object, [], 0, None),
        (delete_a_document, [], 0, "the object is missing or damaged"),
        (delete_a_block, [1], 0, "this part of the ledger is missing"),
        (plan_a_step, [1], 1, None),
        (plan_and_do_a_step, [1], 0, None),
        (lose_a_shard_with_its_source, [1], 0, "the store has lost 1 field"),
    ],
)
def test_the_blocks_that_the_audit_reads_and_what_status_says(inbox, output, event, suspects, pending, cause):
    event(inbox, output)
    assert [key.number for key in Audit(Ledger.load(Store(str(output), {}))).list_output()] == suspects
    status = json.loads(cli("status", output, "--json", status=int(bool(cause or pending))).stdout)
    assert status["groups"]["surface"]["pending_tasks"] == pending
    assert [failure["cause"][: len(cause or "")] for failure in status["failures"]] == ([cause] if cause else [])


def deliver_a_run(inbox, output):
    deliver(inbox / "2", run=2, variables=["wind_u"])


def deliver_a_damaged_file(inbox, output):
    (inbox / "bad").write_bytes(b"no forecast")


@pytest.mark.parametrize(
    ("event", "commits"),
    [
        (nothing, False),
        (plan_a_step, False),  # the workers that have this plan go on
        (add_a_stray_object, False),
        (delete_a_document, False),
        (plan_and_do_a_step, True),
        (deliver_a_run, True),
        (deliver_a_damaged_file, True),
        (delete_a_shard, True),
    ],
)
def test_a_plan_gets_a_new_generation_only_if_it_differs(inbox, output, event, commits):
    event(inbox, output)
    before = Ledger.load(Store(str(output), {})).generation
    cli("plan", inbox, "-o", output, status=int(event is deliver_a_damaged_file))
    assert (Ledger.load(Store(str(output), {})).generation != before) is commits
