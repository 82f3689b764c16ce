"""The service, on a clock that the tests move."""

import json
import signal
from types import SimpleNamespace

import pytest

from gpudecode.archive.pending import PendingTasks
from gpudecode.cli.signals import Signalled
from gpudecode.jobs.watch import PATIENCE
from tests.support.command import cli, spawn
from tests.support.faults import running, wait_until
from tests.support.forecasts import assert_holds, data_objects, deliver, forecast


@pytest.fixture
def watch(inbox, output, monkeypatch):
    """Runs the service against a generator, which acts between its looks and yields the seconds that pass."""

    def serve(script):
        now = [0.0]

        def sleep(seconds):
            if (passed := next(script, "end")) == "end":
                raise Signalled(signal.SIGTERM)
            now[0] += passed or seconds

        for module in ("jobs.watch", "archive.source_files"):
            monkeypatch.setattr(f"gpudecode.{module}.time", SimpleNamespace(sleep=sleep, monotonic=lambda: now[0]))
        result = cli("run", inbox, "-o", output, "--watch", 5, "--report", output.with_name("report.json"))
        assert next(script, "end") == "end"
        return result.stderr

    return serve


def report(output):
    return json.loads(output.with_name("report.json").read_text())


def test_files_are_converted_as_they_land_and_idle_looks_write_nothing(watch, inbox, output):
    def script():
        fields = deliver(inbox / "a")
        yield
        assert_holds(output, fields)
        (inbox / "a").unlink()
        fields |= deliver(inbox / "b", run=1)
        yield
        assert_holds(output, fields)
        ledger = (output / "_gpudecode/ledger.json").read_bytes()
        yield
        yield PATIENCE
        assert (output / "_gpudecode/ledger.json").read_bytes() == ledger

    assert "the folder holds no file, so far" in watch(script())
    assert (report(output)["ok"], report(output)["files_scanned"]) == (True, 2)


def test_a_service_without_expect_warns_of_the_order_and_forgets_a_failure_that_is_cleared(watch, inbox, output):
    def script():
        deliver(inbox / "a")
        (inbox / "bad").write_bytes(b"no forecast" * 1000)
        yield
        yield
        assert not report(output)["ok"]
        (inbox / "bad").unlink()
        yield
        assert report(output)["ok"]

    assert ("without --expect" in watch(script())) == (output.suffix == ".zarr")


def test_an_upload_is_waited_for_wherever_it_pauses(watch, inbox, output):
    first, second = forecast(steps=[1]), forecast(steps=[2])

    def script():
        whole = first + second
        for size in (0, 3, 20, len(first) - 2, len(first), len(first) + 2, len(whole) - 30):
            (inbox / "a").write_bytes(whole[:size])
            yield
            yield PATIENCE / 2
        (inbox / "a").write_bytes(whole[:-100] + bytes(100))  # sized first, and filled later
        yield
        fields = deliver(inbox / "a", whole)
        yield
        assert_holds(output, fields)

    assert "failed" not in watch(script())
    assert report(output)["ok"]


def test_a_file_that_stays_short_fails_in_the_end_and_its_whole_fields_are_taken(watch, inbox, output):
    def script():
        fields = deliver(inbox / "a", variables=["temperature"])
        (inbox / "a").write_bytes(forecast()[:-10])
        yield
        yield PATIENCE - 10
        assert report(output)["ok"]
        yield 10
        assert_holds(output, fields)
        yield

    assert watch(script()).count("truncated") == 1
    cli("status", output, status=1)


def test_a_file_that_grows_between_its_scan_and_its_task_is_no_failure(watch, inbox, output, monkeypatch):
    tasks, fields = PendingTasks.tasks, {}

    def grow_first(pending, wanted):
        if not fields:
            fields.update(deliver(inbox / "a", forecast(steps=[1]) + forecast(steps=[2])))
        return tasks(pending, wanted)

    def script():
        deliver(inbox / "a")
        yield
        yield

    monkeypatch.setattr(PendingTasks, "tasks", grow_first)
    assert "failed" not in watch(script())
    assert_holds(output, fields)
    cli("status", output)


def test_the_service_repairs_a_lost_object_at_its_next_audit(watch, inbox, output):
    def script():
        fields = deliver(inbox / "a")
        yield
        data_objects(output)[0].unlink()
        yield PATIENCE
        assert_holds(output, fields)

    watch(script())


@pytest.mark.posix
def test_a_real_service_admits_status_and_workers_but_no_planner_and_ends_well_on_sigterm(inbox, tmp_path):
    output = tmp_path / "out.zarr"
    command = "run", inbox, "-o", output, "--watch", 0.05, "--report", tmp_path / "report.json"
    fields = deliver(tmp_path / "a")
    with running(spawn(*command)) as service:
        wait_until((output / "_gpudecode/lock").exists, service)
        (tmp_path / "a").rename(inbox / "a")
        wait_until(lambda: report(output)["fields_written"] == len(fields), service)
        cli("status", output)
        assert "nothing to do" in cli("worker", output).stdout
        assert "is locked" in cli("plan", inbox, "-o", output, status=2).stderr
        service.terminate()
        assert service.wait(120) == 0
    assert report(output)["ok"]
    assert_holds(output, fields)


def test_an_inbox_that_vanishes_is_a_failure_until_it_is_back(watch, inbox, output):
    def script():
        assert report(output)["ok"]
        inbox.rmdir()
        yield
        assert [failure["source"] for failure in report(output)["failures"]] == [inbox.as_posix()]
        fields = deliver(inbox / "a")
        yield
        assert report(output)["ok"]
        assert_holds(output, fields)

    assert watch(script()).count("no such file or folder") == 1


def test_a_watched_file_may_be_deleted_once_it_is_converted(watch, inbox, output):
    inbox.rmdir()
    deliver(inbox)

    def script():
        inbox.unlink()
        yield
        assert report(output)["ok"]

    assert "failed" not in watch(script())
