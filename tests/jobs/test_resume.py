"""Whatever interrupts a job or befalls its output, the same command finishes it."""

import errno
import gc
import json
import os
import shutil
import sys
from collections import Counter

import pytest

import gpudecode
from gpudecode.jobs.status import read_status
from gpudecode.ledger.ledger import Ledger
from gpudecode.request.request import OutputRequest
from tests.support.command import cli
from tests.support.faults import deaths
from tests.support.forecasts import assert_holds, data_objects, deliver, forecast, is_data, objects


def status(output):
    return read_status(OutputRequest.for_output(str(output), {}))


def everything(output):
    return {path: path.stat().st_mtime_ns for path in output.rglob("*") if path.is_file()}


def test_an_unchanged_rerun_scans_nothing_and_writes_nothing(inbox, output):
    deliver(inbox / "a")
    gpudecode.run(inbox, output)
    (data_objects(output)[0].parent / ".DS_Store").write_text("a stray file")
    before = everything(output)
    report = gpudecode.run(inbox, output)
    assert (report.ok, report.files_scanned, report.files_unchanged, report.tasks_done) == (True, 0, 1, 0)
    assert everything(output) == before


@pytest.mark.parametrize("job", ["first", "append", "overwrite"])
def test_death_at_any_write_or_delete_leaves_whole_objects_and_a_rerun_ends_the_same(inbox, output, tmp_path, job):
    fields = deliver(inbox / "a", variables=["temperature"])
    if job != "first":
        deliver(inbox / "b", steps=[2], variables=["temperature"])
        gpudecode.run(inbox, output)
        (inbox / "a").unlink()
        fields = (fields if job == "append" else {}) | deliver(inbox / "b", steps=[2], seed=1)
    before = objects(output)
    with deaths(output, tmp_path / "graves") as remains:
        assert gpudecode.run(inbox, output, overwrite=job == "overwrite").ok
    assert_holds(output, fields)
    after = objects(output)

    assert len(remains) > 10
    for grave in remains:
        left = objects(grave)
        assert all(content in (before.get(key), after.get(key)) for key, content in left.items()), grave
        if job == "append" and left not in (before, after):
            assert not status(grave).ok, grave
        # Once an erasure has begun, it is finished even without the flag.
        assert gpudecode.run(inbox, grave, overwrite=job == "overwrite" and left == before).ok
        assert objects(grave) == after, grave
        assert status(grave).ok
        assert sum(path.is_file() for path in (grave / "_gpudecode").rglob("*")) == 4  # root, lock, index and block


@pytest.mark.parametrize("job", ["first", "append"])
def test_no_dropped_write_passes_for_success_and_a_rerun_repairs_each(flaky, inbox, tmp_path, name, job):
    """Uncompressed, the new version of an object has the size of the old."""
    url, options = f"{flaky.url}/{name}", {"compression": "none"}
    fields = deliver(inbox / "a", variables=["temperature"])
    if job == "append":
        deliver(inbox / "b", steps=[2], variables=["temperature"])
        gpudecode.run(inbox, url, **options)
        (inbox / "a").unlink()
        fields |= deliver(inbox / "b", steps=[2], variables=["temperature"], seed=1)
        fields |= deliver(inbox / "c", run=1, variables=["wind_u"])
    before, flaky.calls = flaky.files, []
    gpudecode.run(inbox, url, **options)
    assert_holds(flaky.download(name, tmp_path), fields)

    def visible():
        return {key: content for key, content in flaky.files.items() if "_gpudecode" not in key}

    def is_counted(verb, key):
        return verb == "pipe_file" and not key.endswith("lock")

    after, writes = visible(), sum(is_counted(*call) for call in flaky.calls)
    assert writes > 6
    for dropped in range(writes):
        flaky.restore(before)
        numbers = iter(range(10_000))

        def drop_one(verb, key, honest, numbers=numbers, dropped=dropped):
            return None if is_counted(verb, key) and next(numbers) == dropped else honest()

        flaky.meddle = drop_one
        try:
            gpudecode.run(inbox, url, **options)
        except gpudecode.OutputError:
            pass
        else:
            assert visible() == after or not status(url).ok, dropped
        flaky.meddle = flaky.honest
        assert gpudecode.run(inbox, url, **options).ok
        assert visible() == after, dropped
        assert status(url).ok


def test_a_short_body_from_any_object_is_read_again(flaky, tmp_path, name):
    url, sources = f"{flaky.url}/{name}", f"{flaky.url}/in"
    fields = deliver(tmp_path / "a") | deliver(tmp_path / "b", steps=[2])
    flaky.put("in/a", (tmp_path / "a").read_bytes())
    gpudecode.run(sources, url)
    flaky.restore({key: content for key, content in flaky.files.items() if key != "in/a"})
    flaky.put("in/b", (tmp_path / "b").read_bytes())
    reads = Counter()

    def halve_every_other(verb, key, honest):
        reads[verb, key] += 1
        result = honest()
        return result[: len(result) // 2] if verb == "cat_file" and reads[verb, key] % 2 else result

    flaky.meddle = halve_every_other
    assert gpudecode.run(sources, url).ok
    assert any(verb == "cat_file" and is_data(key) for verb, key in reads)
    assert_holds(flaky.download(name, tmp_path), fields)


@pytest.mark.parametrize("harm", [os.unlink, lambda path: os.truncate(path, 10)], ids=["deleted", "truncated"])
def test_status_names_a_harmed_object_and_a_rerun_writes_only_that(inbox, output, harm, small_objects):
    fields = deliver(inbox / "a") | deliver(inbox / "b", run=1)
    gpudecode.run(inbox, output)
    harm(victim := data_objects(output)[0])
    result = cli("status", output, status=1)
    assert victim.as_posix() in result.output
    report = gpudecode.run(inbox, output)
    assert (report.ok, report.files_scanned, report.objects_written) == (True, 0, 1)
    assert_holds(output, fields)
    cli("status", output)


def test_an_object_that_is_lost_with_its_source_stays_a_failure_until_the_source_is_back(inbox, output, tmp_path):
    fields = deliver(inbox / "a")
    gpudecode.run(inbox, output)
    fields |= deliver(inbox / "b", steps=[2])
    data_objects(output)[0].unlink()
    (inbox / "a").rename(tmp_path / "a")
    gpudecode.run(inbox, output)
    assert "the store has lost" in cli("run", inbox, "-o", output, status=1).stderr
    assert "the store has lost" in cli("status", output, status=1).output
    (tmp_path / "a").rename(inbox / "a")
    assert gpudecode.run(inbox, output).ok
    assert_holds(output, fields)


def test_a_folder_that_cannot_be_listed_is_not_taken_for_lost(inbox, output, monkeypatch):
    fields = deliver(inbox / "a")
    gpudecode.run(inbox, output)
    (inbox / "a").unlink()
    fields |= deliver(inbox / "b", steps=[2])
    scandir = os.scandir

    def refuse(path):
        if str(path).endswith("surface"):
            raise PermissionError(errno.EACCES, "Permission denied")
        return scandir(path)

    with monkeypatch.context() as patch:
        patch.setattr(os, "scandir", refuse)
        with pytest.raises(gpudecode.OutputError, match="cannot list: Permission denied"):
            gpudecode.run(inbox, output)
    assert gpudecode.run(inbox, output).ok
    assert_holds(output, fields)


@pytest.mark.parametrize("number", [errno.ENOSPC, errno.EROFS])
def test_a_full_or_read_only_disk_is_one_message_and_loses_nothing(inbox, output, monkeypatch, number):
    fields = deliver(inbox / "a")
    gpudecode.run(inbox, output)
    fields |= deliver(inbox / "b", steps=[2])
    replace = os.replace

    def fail(draft, path):
        if is_data(path):
            raise OSError(number, os.strerror(number))
        replace(draft, path)

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", fail)
        assert f"cannot write: {os.strerror(number)}" in cli("run", inbox, "-o", output, status=1).stderr
    assert not list(output.glob("_gpudecode/drafts/*"))
    cli("status", output, status=1)
    cli("run", inbox, "-o", output)
    assert_holds(output, fields)


def test_a_file_that_could_not_be_read_is_not_forgotten_by_a_run_with_other_sources(flaky, inbox, tmp_path):
    output = tmp_path / "out.zarr"
    flaky.put("a", forecast(run=1))
    deliver(inbox / "b")

    def refuse(verb, key, honest):
        raise PermissionError("Access Denied")

    flaky.meddle = refuse
    assert not gpudecode.run([f"{flaky.url}/a", inbox], output).ok
    flaky.meddle = flaky.honest
    assert gpudecode.run(inbox, output).ok
    assert [failure.cause for failure in status(output).failures] == ["Access Denied"]
    assert gpudecode.run(f"{flaky.url}/a", output).files_scanned == 1
    assert status(output).ok


def test_other_options_are_refused_by_name_unless_the_output_is_overwritten(inbox, output):
    fields = deliver(inbox / "a")
    cli("run", inbox, "-o", output)
    message = cli("run", inbox, "-o", output, "--variable", "wind_u", status=2).stderr
    assert "--variable was not given, and is now wind_u" in message
    cli("run", inbox / "missing", "-o", output, "--overwrite", status=1)
    assert_holds(output, fields)
    cli("run", inbox, "-o", output, "--variable", "wind_u", "--overwrite")
    assert_holds(output, {slot: values for slot, values in fields.items() if slot.variable == "wind_u"})


@pytest.mark.parametrize("leftovers", [[], ["_gpudecode/lock"]])
def test_a_foreign_folder_is_refused_even_with_overwrite(inbox, tmp_path, leftovers):
    deliver(inbox / "a")
    output = tmp_path / "out.zarr"
    for key in ["thesis.tex", *leftovers]:
        (output / key).parent.mkdir(exist_ok=True)
        (output / key).write_text("mine")
    assert "did not write" in cli("run", inbox, "-o", output, "--overwrite", status=2).stderr
    assert objects(output) == {"thesis.tex": b"mine"}


@pytest.mark.parametrize("part", ["ledger.json", "index", "blocks"])
def test_a_ledger_that_lacks_a_part_is_never_added_to(inbox, tmp_path, part):
    output = tmp_path / "out.parquet"
    fields = deliver(inbox / "a")
    gpudecode.run(inbox, output)
    (os.unlink if part == "ledger.json" else shutil.rmtree)(output / "_gpudecode" / part)
    cli("status", output, status=2 if part == "ledger.json" else 1)
    more = deliver(inbox / "b", steps=[2])
    assert "--overwrite" in cli("run", inbox, "-o", output, status=1).stderr
    assert_holds(output, fields)
    cli("run", inbox, "-o", output, "--overwrite")
    assert_holds(output, fields | more)


def test_a_newer_format_is_refused(inbox, tmp_path):
    output = tmp_path / "out.parquet"
    deliver(inbox / "a")
    gpudecode.run(inbox, output)
    root = output / "_gpudecode/ledger.json"
    root.write_text(json.dumps(json.loads(root.read_text()) | {"format_version": 99}))
    assert "upgrade gpudecode" in cli("run", inbox, "-o", output, status=2).stderr


def test_the_requests_of_a_plan_grow_linearly_and_those_of_an_append_not_at_all(flaky, small_objects):
    def requests(runs):
        flaky.restore({f"in/{run}": forecast(run, variables=["temperature"]) for run in range(runs)})
        counts = []
        for _ in ("first", "append"):
            flaky.calls = []
            gpudecode.run(f"{flaky.url}/in", f"{flaky.url}/out.zarr")
            counts.append(sum(verb != "ls" and not key.endswith("lock") for verb, key in flaky.calls))
            flaky.put("in/new", forecast(runs, variables=["temperature"]))
        return counts

    (small, append), (medium, _), (large, append_to_large) = map(requests, (7, 14, 28))  # all in one page
    # Each count is 1 higher if the root happens to keep its size, and so is read back. `medium` counts three times.
    assert abs(large - medium - 2 * (medium - small)) <= 3
    assert abs(append_to_large - append) <= 2 * 4  # a document whose size stays the same is read back


def test_a_plan_does_not_hold_the_fields_of_all_files(inbox, tmp_path, monkeypatch, small_objects):
    for module in ("new_fields", "pending"):
        monkeypatch.setattr(f"gpudecode.archive.{module}.FIELDS_IN_MEMORY", 100)

    def most_fields_alive(runs):
        alive, write_block = [], Ledger.write_block

        def count(ledger, block):
            if block.number in (0, runs - 1):  # each field refers to its class
                alive.append(sys.getrefcount(gpudecode.Field))
            return write_block(ledger, block)

        for run in range(runs):
            (inbox / str(run)).write_bytes(forecast(run, steps=range(10)))
        gc.collect()
        with monkeypatch.context() as patch:
            patch.setattr(Ledger, "write_block", count)
            cli("plan", inbox, "-o", tmp_path / f"{runs}.zarr")
        return max(alive)

    assert most_fields_alive(10) >= most_fields_alive(40)
