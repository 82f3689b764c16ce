"""plan, worker and status, and processes that are stopped or killed."""

import json
import re
import shlex
import signal
import threading
from pathlib import Path

import botocore.session
import botocore.validate
import pytest
import yaml

import gpudecode
from gpudecode.archive.pending import PendingTasks
from gpudecode.jobs.plan import plan
from gpudecode.ledger.ledger import Ledger
from gpudecode.report import Observer
from gpudecode.request.request import Request
from gpudecode.storage.store import Store
from tests.support.command import SIGKILL, cli, spawn
from tests.support.faults import running
from tests.support.forecasts import assert_holds, data_objects, deliver, objects
from tests.support.s3 import serving, web_pages

pytestmark = pytest.mark.usefixtures("small_objects")


@pytest.fixture
def fields(inbox):
    return {slot: values for run in range(4) for slot, values in deliver(inbox / str(run), run=run).items()}


def pending(output):
    status = json.loads(cli("status", output, "--json", status=1).stdout)
    return sum(group["pending_tasks"] for group in status["groups"].values())


def test_worker_processes_at_once_write_each_object_once_and_need_no_further_step(inbox, output, fields, tmp_path):
    cli("plan", inbox, "-o", output)
    assert not data_objects(output)
    tasks, reports = pending(output), [tmp_path / f"{part}.json" for part in range(2)]
    workers = [spawn("worker", output, "--part", f"{n}/2", "--report", path) for n, path in enumerate(reports)]
    messages = [worker.communicate() for worker in workers]
    assert [worker.returncode for worker in workers] == [0, 0], messages
    assert [json.loads(path.read_text())["objects_written"] for path in reports] == [tasks // 2] * 2
    assert_holds(output, fields)
    cli("status", output)
    assert gpudecode.run(inbox, output).tasks_done == 0


def test_a_part_that_is_started_again_has_nothing_left_and_run_does_the_other_parts(inbox, output, fields):
    cli("plan", inbox, "-o", output)
    tasks = pending(output)
    cli("worker", output, "--part", "1/4")
    again = cli("worker", output, "--part", "1/4")
    assert "nothing to do" in again.stdout
    assert f"part 1 of 4 was done already; other parts have {tasks * 3 // 4} tasks left" in again.stderr
    assert pending(output) == gpudecode.run(inbox, output).tasks_done == tasks * 3 // 4
    assert_holds(output, fields)


@pytest.mark.parametrize(("elements", "parts_again"), [(range(1, 5), "4"), (range(0, 8, 2), "0-6:2")])
def test_an_element_of_a_slurm_array_that_is_submitted_again_finishes_the_plan(
    inbox, tmp_path, fields, elements, parts_again
):
    def work(element, array, parts):
        values = {"ID": element, "COUNT": len(array), "MIN": min(array), "MAX": max(array)}
        environment = {f"SLURM_ARRAY_TASK_{name}": str(value) for name, value in values.items()}
        return cli("worker", output, "--parts", parts, env=environment)

    output = tmp_path / "out.zarr"
    cli("plan", inbox, "-o", output)
    *survivors, lost = elements
    for element in survivors:
        is_cautioned = f"give them --parts {parts_again}" in work(element, elements, 4).stderr
        assert is_cautioned == (parts_again != "4")
    assert pending(output)
    work(lost, [lost], parts_again)
    cli("status", output)
    assert_holds(output, fields)


def test_a_worker_has_nothing_to_do_after_a_plan_with_nothing_new(inbox, output, fields):
    cli("run", inbox, "-o", output)
    cli("plan", inbox, "-o", output)
    assert "nothing to do" in cli("worker", output, "--part", "2/3").stdout


def test_workers_do_what_could_be_scanned_and_status_names_the_rest(inbox, output):
    (inbox / "bad").write_bytes(b"no forecast")
    cli("plan", inbox, "-o", output, status=1)
    assert "has no plan" in cli("worker", output, status=2).stderr
    assert not output.exists()
    fields = deliver(inbox / "good")
    cli("plan", inbox, "-o", output, status=1)
    cli("worker", output)
    assert_holds(output, fields)
    assert (inbox / "bad").as_posix() in cli("status", output, status=1).output


def test_a_source_that_changes_after_the_plan_fails_and_the_next_plan_takes_it(inbox, output, fields):
    cli("plan", inbox, "-o", output)
    corrected = deliver(inbox / "0", seed=1)
    assert "changed since it was scanned" in cli("worker", output, status=1).stderr
    assert_holds(output, {slot: values for slot, values in fields.items() if slot not in corrected})
    assert "changed since it was scanned" in cli("status", output, status=1).output
    cli("plan", inbox, "-o", output)
    cli("worker", output)
    assert_holds(output, fields | corrected)


def test_a_task_that_failed_in_part_keeps_what_it_stored_when_it_is_tried_again(inbox, output, tmp_path):
    fields = deliver(inbox / "a") | deliver(inbox / "b", steps=[2])
    cli("plan", inbox, "-o", output)
    (inbox / "b").rename(tmp_path / "b")
    cli("worker", output, status=1)
    (tmp_path / "b").rename(inbox / "b")
    (inbox / "a").unlink()
    cli("worker", output, status=1)
    assert_holds(output, fields)
    assert gpudecode.run(inbox, output).ok
    cli("status", output)


def before_the_first_call(monkeypatch, owner, method, action):
    """Other threads wait for the action. The action's own calls go through."""
    original, lock, actions = getattr(owner, method), threading.RLock(), [action]

    def call(*arguments):
        with lock:
            if actions:
                actions.pop()()
        return original(*arguments)

    monkeypatch.setattr(owner, method, call)


@pytest.mark.parametrize("changed", [False, True])
@pytest.mark.posix
def test_a_worker_goes_on_under_the_same_plan_and_publishes_nothing_under_another(
    inbox, output, fields, monkeypatch, changed
):
    cli("plan", inbox, "-o", output)
    fields |= deliver(inbox / "0", seed=1) if changed else {}
    before_the_first_call(
        monkeypatch, Ledger, "check_current", lambda: plan(Request.parse(inbox, str(output), {}), Observer())
    )
    result = cli("worker", output, status=int(changed))
    if changed:
        assert "a newer plan" in result.stderr
        assert not data_objects(output)
        cli("worker", output)
    assert_holds(output, fields)


def test_a_worker_under_the_lock_of_a_run_does_no_harm(inbox, output, fields, monkeypatch):
    gpudecode.run(inbox, output)
    fields |= deliver(inbox / "more", steps=[2])  # both add to stored objects
    before_the_first_call(monkeypatch, PendingTasks, "tasks", lambda: cli("worker", output))
    assert gpudecode.run(inbox, output).ok
    assert_holds(output, fields)
    cli("status", output)


def test_a_task_that_ends_while_a_planner_lists_the_store_loses_nothing(inbox, output, monkeypatch):
    fields = deliver(inbox / "a")
    gpudecode.run(inbox, output)
    (inbox / "a").unlink()
    fields |= deliver(inbox / "b", steps=[2])
    cli("plan", inbox, "-o", output)
    sizes, workers = Store.sizes, [lambda: cli("worker", output)]

    def list_then_work(store, prefix=""):
        found = list(sizes(store, prefix))
        if not prefix and workers:
            workers.pop()()
        return found

    monkeypatch.setattr(Store, "sizes", list_then_work)
    report = gpudecode.run(inbox, output)
    assert (report.ok, report.notices, workers) == (True, [], [])
    assert_holds(output, fields)


def test_status_looks_again_if_the_plan_changes_under_it(inbox, output, fields, monkeypatch):
    cli("plan", inbox, "-o", output)
    before_the_first_call(monkeypatch, Ledger, "finished", lambda: gpudecode.run(inbox, output))
    cli("status", output)


@pytest.mark.parametrize(
    ("name", "number", "store_hangs", "status"),
    [
        ("out.zarr", SIGKILL, True, -9),
        ("out.parquet", SIGKILL, True, -9),
        ("out.parquet", signal.SIGTERM, False, 143),
        ("out.zarr", signal.SIGTERM, True, 143),
    ],
)
@pytest.mark.posix
def test_a_process_stopped_in_mid_run_is_finished_by_a_rerun(inbox, output, fields, number, store_hangs, status):
    reached, released = threading.Event(), threading.Event()

    def hold_up_the_last_file(request, answer):
        if request.path == "/3" and (output / "_gpudecode/ledger.json").exists():
            reached.set()
            released.wait()
        return answer(request)

    with serving(web_pages({f"/{path.name}": path.read_bytes() for path in inbox.iterdir()})) as site:
        site.meddle, report = hold_up_the_last_file, output.with_name("report.json")
        with running(spawn("run", f"{site.url}/", "-o", output, "--report", report)) as process:
            assert reached.wait(120), process.communicate()
            assert "is locked" in cli("run", inbox, "-o", output, status=2).stderr
            process.send_signal(number)
            if not store_hangs:
                released.set()
            _, errors = process.communicate(timeout=120)
            released.set()
        assert process.returncode == status
        assert "Traceback" not in errors
        assert not json.loads(report.read_text())["ok"]
        if store_hangs:
            assert pending(output)
        else:
            assert "the same command takes up what is left" in errors
            assert not list(output.glob("_gpudecode/drafts/*"))
        left = objects(output)
        assert gpudecode.run(f"{site.url}/", output).files_scanned == 0
    assert_holds(output, fields)
    assert left.items() <= objects(output).items()


def documented(language):
    page = (Path(__file__).parents[2] / "docs/scale.md").read_text()
    (block,) = re.findall(rf"```{language}\n(.*?)```", page, re.DOTALL)
    return block


def kubernetes():
    job = yaml.safe_load(documented("yaml"))["spec"]
    assert job["completionMode"] == "Indexed"
    program, *command = job["template"]["spec"]["containers"][0]["command"]
    assert program == "gpudecode"
    assert all(isinstance(word, str) for word in command)
    return command, [{"JOB_COMPLETION_INDEX": str(index)} for index in range(job["completions"])]


def aws_batch():
    job = json.loads(documented("json"))
    request = botocore.session.Session().get_service_model("batch").operation_model("RegisterJobDefinition")
    botocore.validate.validate_parameters(job, request.input_shape)
    values = {f"Ref::{key}": value for key, value in job["parameters"].items()}
    command = [values.get(word, word) for word in job["containerProperties"]["command"]]
    return command, [{"AWS_BATCH_JOB_ARRAY_INDEX": str(index)} for index in range(int(job["parameters"]["parts"]))]


def slurm():
    script = documented("text")
    count = int(re.search(r"--array=0-(\d+)", script)[1]) + 1
    array = {"SLURM_ARRAY_TASK_COUNT": str(count), "SLURM_ARRAY_TASK_MIN": "0", "SLURM_PROCID": "0"}
    return shlex.split(script, comments=True)[1:], [array | {"SLURM_ARRAY_TASK_ID": str(n)} for n in range(count)]


@pytest.mark.parametrize("scheduler", [kubernetes, aws_batch, slurm])
def test_the_documented_array_jobs_do_each_task_once(inbox, tmp_path, fields, scheduler):
    output, (command, environments) = tmp_path / "out.zarr", scheduler()
    command = [{"s3://mine/leps.zarr": output, "cuda": "cpu"}.get(word, word) for word in command]
    cli("plan", inbox, "-o", output)
    assert pending(output) == len(environments)
    for environment in environments:
        assert "(1 object," in cli(*command, env=environment).stdout
    cli("status", output)
    assert_holds(output, fields)
