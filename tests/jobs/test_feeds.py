"""The service that keeps one file current, and `status --complete`, on a clock that the tests move."""

import json
import signal
from datetime import UTC
from types import SimpleNamespace

import pandas as pd
import pytest
import xarray as xr

import gpudecode
from gpudecode.cli.signals import Signalled
from gpudecode.jobs.watch import PATIENCE
from tests.support import timelines as t
from tests.support.command import cli
from tests.support.timelines import deliver, forecast, instant

READERS = {"csv": pd.read_csv, "xlsx": pd.read_excel, "nc": xr.load_dataset}


@pytest.fixture
def clock(monkeypatch):
    """Seconds since START."""
    now = SimpleNamespace(seconds=0.0)
    start = t.START.replace(tzinfo=UTC).timestamp()
    now.module = SimpleNamespace(monotonic=lambda: now.seconds, time=lambda: start + now.seconds)
    for module in ("jobs.watch_file", "archive.source_files", "request.timing", "jobs.status"):
        monkeypatch.setattr(f"gpudecode.{module}.time", now.module)
    return now


@pytest.fixture
def watch(tmp_path, clock):
    """Runs the service against a generator, which acts between its looks and yields the seconds that pass."""

    def serve(script, output, *flags, status=0):
        def sleep(seconds):
            if (passed := next(script, "end")) == "end":
                raise Signalled(signal.SIGTERM)
            clock.seconds += passed or seconds

        clock.module.sleep = sleep
        flags = ["--points", "40,130", "--watch", 5, "--report", tmp_path / "report.json", *flags]
        result = cli("run", deliver(tmp_path), "-o", output, *flags, status=status)
        assert status or next(script, "end") == "end"
        return result.stderr

    return serve


def failures(folder):
    return [failure["cause"] for failure in json.loads((folder / "report.json").read_text())["failures"]]


def times_in(output):
    return READERS[output.suffix[1:]](output).temperature.size


@pytest.mark.parametrize("ending", READERS)
@pytest.mark.posix
def test_the_file_is_replaced_when_the_sources_change_and_only_then(watch, tmp_path, ending):
    output = tmp_path / f"a.{ending}"

    def script():
        assert not output.exists()
        inbox = deliver(tmp_path, forecast(0, 3))
        yield
        assert times_in(output) == 4
        with output.open("rb") as reader:
            before, content = output.stat(), output.read_bytes()
            yield
            yield PATIENCE
            assert output.stat().st_ino == before.st_ino
            deliver(tmp_path, forecast(3, 3))
            yield
            assert times_in(output) == 7
            assert reader.read() == content
        (inbox / "0000.grib2").unlink()
        yield
        assert times_in(output) == 4
        assert not failures(tmp_path)

    assert "the folder holds no file, so far" in watch(script(), output, "--latest")


def test_an_upload_is_waited_for_and_a_damaged_file_fails_until_it_goes(watch, tmp_path):
    output = tmp_path / "a.csv"

    def script():
        inbox = deliver(tmp_path, forecast(0, 3), forecast(3, 3)[:-9])
        yield
        yield
        assert (times_in(output), failures(tmp_path)) == (4, [])
        yield PATIENCE
        assert failures(tmp_path)
        before = output.stat()
        yield
        assert output.stat().st_ino == before.st_ino
        (inbox / "0001.grib2").write_bytes(forecast(3, 3))
        yield
        assert (times_in(output), failures(tmp_path)) == (7, [])

    watch(script(), output, "--latest")


def test_tomorrow_moves_on_at_midnight_and_may_not_have_come_yet(watch, tmp_path):
    output = tmp_path / "a.csv"
    deliver(tmp_path, forecast(0, 3))

    def script():
        assert "would have no such time" in failures(tmp_path)[0]
        deliver(tmp_path, forecast(3, 72))
        yield
        assert pd.read_csv(output).valid_time[0] == "2026-07-15 00:00:00"
        yield 86400
        assert pd.read_csv(output).valid_time[0] == "2026-07-16 00:00:00"
        assert not failures(tmp_path)

    watch(script(), output, "--latest", "--valid-time", "tomorrow")


def test_a_file_that_the_user_has_changed_stays(watch, tmp_path):
    output = tmp_path / "a.csv"
    output.write_text("old")
    deliver(tmp_path, forecast(0, 3))

    def script():
        output.write_text("mine")
        deliver(tmp_path, forecast(3, 3))
        yield
        assert output.read_text() == "mine"
        assert "is not as gpudecode wrote it" in failures(tmp_path)[0]
        output.unlink()
        yield PATIENCE
        assert times_in(output) == 8

    watch(script(), output, "--overwrite")


def test_a_slip_in_the_options_ends_the_service_at_once(watch, tmp_path):
    deliver(tmp_path, forecast(0, 3))
    assert "no field matches" in watch(iter(()), tmp_path / "a.csv", "--variable", "nonsense", status=2)


@pytest.mark.parametrize("expect", [None, "0h..4h/1h"])
def test_half_a_run_does_not_satisfy_complete(tmp_path, clock, expect):
    output = tmp_path / "a.zarr"
    gpudecode.run(deliver(tmp_path, forecast(0, 4), forecast(6, 2)), output, expect=expect)
    clock.seconds = 8 * 3600
    cli("status", output, "--max-age", "6h")
    result = cli("status", output, "--max-age", "6h", "--complete", status=1)
    assert "the newest complete run of MSM, of 2026-07-14T00:00, is 8h 0min old" in result.stdout
    assert ("without --expect" in result.stdout) == (expect is None)
    gpudecode.run(deliver(tmp_path, forecast(6, 4, without=[6, 7, 8])), output, expect=expect)
    cli("status", output, "--max-age", "6h", "--complete")


def test_each_model_is_judged_by_itself_and_a_test_run_is_not(tmp_path, clock):
    output = tmp_path / "a.zarr"
    gpudecode.run(deliver(tmp_path, forecast(0, 1), forecast(6, 1, model="LFM"), forecast(-9, 1, status=1)), output)
    clock.seconds = 7 * 3600
    cli("status", output, "--max-age", "7h", "--complete")
    result = cli("status", output, "--max-age", "6h", "--complete", "--json", status=1)
    (failure,) = json.loads(result.stdout)["failures"]
    assert "of MSM" in failure["cause"]


def test_a_run_needs_all_its_members_and_all_its_groups(tmp_path, clock):
    def run(hour, members, level=(1,)):
        return [instant(hour, hour, 1, member=member, level=level, centre=7) for member in members]

    aloft = (100, 0, 85000)
    files = [run(0, (0, 1)), run(0, (0, 1), aloft), run(3, (0, 1)), run(6, (0,)), run(6, (0,), aloft)]
    gpudecode.run(deliver(tmp_path, *files), tmp_path / "a.zarr")
    clock.seconds = 7 * 3600
    assert (
        "of 2026-07-14T00:00, is 7h"
        in cli("status", tmp_path / "a.zarr", "--max-age=6h", "--complete", status=1).stdout
    )
    assert "goes with --max-age" in cli("status", tmp_path / "a.zarr", "--complete", status=2).stderr


def test_a_run_needs_all_its_variables_until_their_lack_has_become_usual(tmp_path, clock):
    output = tmp_path / "a.zarr"
    gpudecode.run(deliver(tmp_path, forecast(0, 1)), output)
    for run, status in ((3, 1), (6, 1), (9, 1), (12, 0)):
        gpudecode.run(deliver(tmp_path, [instant(run, run + hour, 1) for hour in (0, 1)]), output)
        clock.seconds = run * 3600
        cli("status", output, "--max-age=1h", "--complete", status=status)


def test_a_file_that_is_taken_away_is_written_again_and_an_empty_folder_is_no_failure(watch, tmp_path):
    output = tmp_path / "a.csv"
    deliver(tmp_path, forecast(0, 3))
    (tmp_path / "empty").mkdir()

    def script():
        output.unlink()
        yield
        assert (times_in(output), failures(tmp_path)) == (4, [])

    watch(script(), output, tmp_path / "empty")


def test_the_only_run_is_not_complete_while_a_step_lacks_a_member(tmp_path, clock):
    fields = [instant(0, hour, 1, member=member, centre=7) for hour, member in ((0, 0), (0, 1), (1, 0))]
    gpudecode.run(deliver(tmp_path, fields), tmp_path / "a.zarr")
    assert "is complete, so none" in cli("status", tmp_path / "a.zarr", "--max-age=1h", "--complete", status=1).stdout
