"""A long job on many cores runs in several processes, and is in every other way the same job."""

import gzip
import os
import signal
import subprocess
import sys
from contextlib import nullcontext
from unittest.mock import Mock

import fsspec
import pytest

import gpudecode
from gpudecode import parallel
from gpudecode.backends.cuda import driver
from gpudecode.execute import gpu_choice, processes, spreading
from gpudecode.request.resources import Resources
from tests.emulator import emulated_cupy
from tests.support.command import SIGKILL, cli
from tests.support.counting import counted
from tests.support.forecasts import assert_holds, deliver

pytestmark = pytest.mark.slow

GIB = 1 << 30
MANY = {"threads": 8, "max_memory": "4GiB"}


@pytest.fixture
def children(monkeypatch, small_objects):
    """The processes that are started. Any job is long enough for them."""
    started = []

    class Noted(processes._Child):
        def __init__(self, assignment):
            super().__init__(assignment)
            started.append(self._process)

    monkeypatch.setattr(spreading, "WEIGHT_A_PROCESS", 1)
    monkeypatch.setattr(processes, "_Child", Noted)
    yield started
    assert all(process.poll() is not None for process in started)


@pytest.fixture
def fields(inbox):
    return {slot: values for run in range(6) for slot, values in deliver(inbox / f"{run}", run=run).items()}


def test_the_output_and_the_report_are_those_of_threads(children, fields, inbox, output, monkeypatch):
    monkeypatch.chdir(output.parent)
    (output.parent / "numpy.py").write_text("raise SystemExit('a module of the working directory')")
    report = gpudecode.run(inbox, output.name, **MANY)
    assert [process.returncode for process in children] == [0, 0]
    assert_holds(output, fields)
    cli("status", output, "--verify")

    alone = gpudecode.run(inbox, f"other{output.suffix}", threads=2)
    assert len(children) == 2
    for name in ("ok", "backend", "backend_reason", "tasks_done", "fields_decoded", "fields_written", "bytes_read"):
        assert getattr(report, name) == getattr(alone, name)


def test_processes_read_from_a_bucket_and_write_to_one(children, fields, inbox, bucket):
    for path in inbox.iterdir():
        bucket.put(f"in/{path.name}", path.read_bytes())
    report = gpudecode.run(f"{bucket.url}/in", f"{bucket.url}/out.zarr", storage_options=bucket.options, **MANY)
    assert (report.ok, len(children)) == (True, 2)
    assert_holds(f"{bucket.url}/out.zarr", fields, storage_options=bucket.options)


def test_what_fsspec_was_configured_with_reaches_them(children, fields, inbox, bucket, monkeypatch):
    monkeypatch.setenv("AWS_ENDPOINT_URL", f"{bucket.front.url}/not-configured")  # so that no request leaves loopback
    monkeypatch.setitem(fsspec.config.conf, "s3", bucket.options)
    assert gpudecode.run(inbox, f"{bucket.url}/out.zarr", **MANY).ok
    assert len(children) == 2
    assert_holds(f"{bucket.url}/out.zarr", fields)


def test_workers_spread_too(children, fields, inbox, tmp_path):
    cli("plan", inbox, "-o", output := tmp_path / "out.zarr")
    cli("worker", output, "--part", "0/1", "--threads", 8, "--max-memory", "4GiB")
    assert len(children) == 2
    assert_holds(output, fields)


def test_tasks_with_files_that_only_this_process_can_read_stay_here(children, fields, inbox, tmp_path):
    fields |= deliver(other := tmp_path / "other", run=6)
    report = gpudecode.run([inbox, counted(other)], tmp_path / "out.zarr", **MANY)
    assert (report.ok, len(children)) == (True, 2)
    assert_holds(tmp_path / "out.zarr", fields)


@pytest.mark.parametrize("case", ["a GPU", "an output in memory", "little memory", "archives", "an odd option"])
def test_jobs_that_stay_on_threads(children, fields, inbox, tmp_path, case):
    options = MANY | {"a GPU": {"backend": "cuda"}, "little memory": {"max_memory": "1GiB"}}.get(case, {})
    if case == "an odd option":
        options["storage_options"] = {"credentials": lambda: None}
    output = f"memory://{tmp_path.name}.zarr" if case == "an output in memory" else tmp_path / "out.zarr"
    if case == "archives":
        for path in inbox.iterdir():
            path.write_bytes(gzip.compress(path.read_bytes()))
    with emulated_cupy() if case == "a GPU" else nullcontext():
        assert gpudecode.run(inbox, output, **options).fields_written == len(fields)
    assert not children


def test_a_failure_of_a_source_comes_back(children, fields, inbox, tmp_path, monkeypatch):
    start = processes._Child.__init__
    monkeypatch.setattr(processes._Child, "__init__", lambda *both: (start(*both), (inbox / "3").unlink(True))[0])
    report = gpudecode.run(inbox, tmp_path / "out.zarr", **MANY)
    assert {failure.source for failure in report.failures} == {(inbox / "3").as_posix()}
    assert report.fields_written == len(fields) - 2


def test_an_error_of_the_output_comes_back(children, fields, inbox, tmp_path, monkeypatch):
    run = processes.run_in_processes

    def blocked(*arguments):
        (tmp_path / "out.zarr/surface/wind_u/c").touch()
        return run(*arguments)

    monkeypatch.setattr(processes, "run_in_processes", blocked)
    with pytest.raises(gpudecode.OutputError, match="wind_u/c"):
        gpudecode.run(inbox, tmp_path / "out.zarr", **MANY)


def test_a_process_that_is_killed_ends_the_job_and_the_same_command_finishes_it(
    children, fields, inbox, tmp_path, monkeypatch
):
    give = processes._Child.give
    ending = "killed by signal 9" if os.name == "posix" else "ended with 1"
    with monkeypatch.context() as patch:
        patch.setattr(processes._Child, "give", lambda *both: (children[0].kill(), give(*both)))
        with pytest.raises(gpudecode.OutputError, match=f"{ending}.*the same command"):
            gpudecode.run(inbox, tmp_path / "out.zarr", **MANY)
    assert gpudecode.run(inbox, tmp_path / "out.zarr", threads=2).ok
    assert_holds(tmp_path / "out.zarr", fields)


SCRIPT = """
import os, signal, sys, time, gpudecode
from gpudecode.execute import processes
from gpudecode.execute import spreading
from gpudecode.sinks import shapes
signal.signal(signal.SIGINT, signal.default_int_handler)  # tests that a shell runs in the background ignore it
spreading.WEIGHT_A_PROCESS = shapes._FIELDS_A_BLOCK = 1
take = processes._Child.take
def slowly(child):
    outcome = take(child)
    print(child._process.pid, flush=True)
    time.sleep(60)
processes._Child.take = slowly
gpudecode.run(sys.argv[1], sys.argv[2], threads=8, max_memory="4GiB")
"""


@pytest.mark.parametrize("number", [signal.SIGINT, SIGKILL])
@pytest.mark.posix
def test_a_script_needs_no_guard_and_its_processes_end_with_it(fields, inbox, tmp_path, number):
    (tmp_path / "script.py").write_text(SCRIPT)
    command = [sys.executable, tmp_path / "script.py", inbox, tmp_path / "out.zarr"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, text=True, start_new_session=True, **pipes) as script:
        assert int(script.stdout.readline()) != script.pid
        (os.killpg if number == signal.SIGINT else os.kill)(script.pid, number)
        _, errors = script.communicate(timeout=50)  # the pipes close only when the children have ended too
    assert errors.count("KeyboardInterrupt") == errors.count("Traceback") == (number == signal.SIGINT)


@pytest.mark.parametrize(
    ("threads", "memory", "files", "tasks", "expected"),
    [
        (4, 64, 100, 100, []),
        (5, 64, 100, 100, [3, 2]),
        (96, 24, 100, 96, [4] * 24),
        (96, 2, 100, 96, [32] * 3),
        (96, 24, 3, 96, []),
        (96, 24, 8, 96, [24] * 4),
        (96, 24, 100, 5, [48] * 2),
    ],
)
def test_the_shares_add_up_to_what_the_job_may_use(threads, memory, files, tasks, expected):
    resources = Resources.parse({"threads": threads, "max_memory": memory * GIB})
    shares = spreading.shares_of(resources, files * 290_000_000, tasks)
    assert [share.threads for share in shares] == expected
    assert sum(share.max_memory for share in shares) <= resources.task_memory


def test_a_task_that_outgrows_a_share_of_memory_stays_here(children, fields, inbox, tmp_path, monkeypatch):
    monkeypatch.setattr(spreading, "_CHUNKS_IN_MEMORY", GIB)
    assert gpudecode.run(inbox, tmp_path / "out.zarr", **MANY).ok
    assert not children


@pytest.mark.parametrize(
    ("url", "options", "expected"),
    [
        ("/data/a", {}, True),
        ("s3://bucket/a", {"anon": True}, True),
        ("s3://bucket/a", {"max_connections": 4}, False),
        ("gs://bucket/a", {"gs": {"requests_per_minute": 60}}, False),
        ("simplecache::s3://bucket/a", {}, False),
        ("https://example.org/a", {}, False),
        ("sftp://example.org/a", {}, False),
    ],
)
def test_servers_that_are_spared_keep_one_process(url, options, expected):
    assert spreading.is_portable(url, options) == expected


@pytest.mark.parametrize(
    ("own", "limits", "threads", "expected"),
    [
        ("0::/", {}, 2, 1),
        ("0::/", {"memory.max": "max"}, 96, 24),
        ("0::/job/step", {"job/memory.max": 16 * GIB, "job/step/memory.max": "max"}, 96, 8),
        ("4:cpu:/\n3:memory:/slurm/job", {"memory/slurm/job/memory.limit_in_bytes": 6 * GIB}, 96, 3),
        ("0::/", {"memory.max": GIB}, 96, 1),
        ("0::/", {}, 1000, 96),
    ],
)
def test_the_default_memory_follows_the_threads_and_the_limits(tmp_path, monkeypatch, own, limits, threads, expected):
    for name, content in {"own": own, **limits}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    monkeypatch.setattr(parallel, "_CGROUPS", tmp_path)
    monkeypatch.setattr(parallel, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(parallel, "physical_memory", lambda: 192 * GIB)
    assert Resources.parse({"threads": threads}).max_memory == expected * GIB


@pytest.mark.parametrize("case", ["no CuPy", "no task suits the GPU", "the GPU pays"])
def test_an_nvidia_driver_keeps_only_the_tasks_of_its_gpu_from_the_processes(
    children, fields, inbox, tmp_path, monkeypatch, case
):
    monkeypatch.setattr(gpu_choice, "START_SECONDS", 0)
    if case != "no task suits the GPU":
        monkeypatch.setattr(gpu_choice, "FEWEST_POINTS", 1)
    with emulated_cupy(), monkeypatch.context() as patch:
        if case == "no CuPy":
            patch.setattr(driver, "import_cupy", Mock(side_effect=ModuleNotFoundError(name="cupy")))
        report = gpudecode.run(inbox, tmp_path / "out.zarr", **MANY)
    assert (report.backend, len(children)) == (("cuda", 0) if case == "the GPU pays" else ("cpu", 2))
    assert any("CuPy is not installed" in notice for notice in report.notices) == (case == "no CuPy")
    assert_holds(tmp_path / "out.zarr", fields)
