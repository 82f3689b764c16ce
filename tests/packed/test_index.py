"""`gpudecode index`: references that are right after any history, and errors where they cannot be."""

import gzip
import os
import shutil
import sys
import tarfile
from datetime import UTC, datetime
from itertools import count

import icechunk
import numpy as np
import pytest
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st

import gpudecode
from gpudecode.storage.icechunk.transaction import Transaction
from tests.support import messages as m
from tests.support import packer
from tests.support.archives import THIRDS, commits, for_xarray, make, repository, sharing, stock_tree
from tests.support.command import cli
from tests.support.forecasts import deliver, forecast, in_zarr


@pytest.fixture
def output(tmp_path):
    return tmp_path / "out.icechunk"


@pytest.fixture
def in_stages(monkeypatch):
    monkeypatch.setattr("gpudecode.storage.icechunk.transaction.CHANGES_IN_MEMORY", 1)


def assert_holds(output, fields):
    store, options = for_xarray(output)
    found = dict(in_zarr(store, **options))
    assert found.keys() == fields.keys()
    for slot, values in fields.items():
        np.testing.assert_array_equal(found[slot], values.astype(np.float32), str(slot))
    for group in stock_tree(output).children.values():
        axes = {"init_time", "lead_time", "member", "level"} & set(group.dims)
        assert all(group.indexes[axis].is_monotonic_increasing for axis in axes)


def files_of(folder):
    return {path: path.stat().st_mtime_ns for path in folder.rglob("*") if path.is_file()}


def test_a_rerun_scans_only_new_files_and_is_one_commit(inbox, output):
    fields = deliver(inbox / "a")
    assert "indexed 2 fields" in cli("index", inbox, "-o", output).stdout
    fields |= deliver(inbox / "b", run=1) | deliver(inbox / "c", run=1, steps=[2], levels=[850])
    report = make(inbox, output)
    assert (report.files_scanned, report.files_unchanged, report.fields_written) == (2, 1, 4)
    assert commits(output) == 2
    assert_holds(output, fields)

    before = files_of(output)
    assert "no field is new" in cli("index", inbox, "-o", output).stdout
    assert files_of(output) == before


def test_it_reads_only_headers_and_one_bitmap_and_copies_no_field(sample, output, monkeypatch):
    (path,) = sample("leps", (3,))
    lengths = []
    pread = os.pread
    monkeypatch.setattr(os, "pread", lambda file, length, offset: lengths.append(length) or pread(file, length, offset))
    monkeypatch.setattr("gpudecode.sources.table.IS_BUILT", False)  # its reads would not be counted
    make(path, output)
    assert 126 * 300 < sum(lengths) < 126 * 500
    assert sum(file.stat().st_size for file in files_of(output)) < 30_000 < path.stat().st_size / 40


DELIVERY = st.tuples(
    st.sampled_from("abcd"), st.integers(0, 3), st.integers(1, 3), st.sampled_from([500, 850]), st.booleans()
)


@settings(max_examples=12)
@given(st.lists(st.lists(DELIVERY, min_size=1, max_size=3), min_size=2, max_size=4), st.booleans())
def test_after_any_history_it_holds_what_the_files_hold_now_with_its_axes_in_order(tmp_path_factory, history, is_large):
    inbox, output = tmp_path_factory.mktemp("in"), tmp_path_factory.mktemp("out") / "out.icechunk"
    files = {"stays": deliver(inbox / "stays", run=2, steps=[4], levels=[700], variables=["temperature"])}
    seeds = count()
    with pytest.MonkeyPatch.context() as patch:
        if is_large:
            patch.setattr("gpudecode.sinks.shapes._FIELDS_A_BLOCK", 1)
            patch.setattr("gpudecode.index.metadata._REFERENCES_A_MANIFEST", 1)
            patch.setattr("gpudecode.storage.icechunk.transaction.CHANGES_IN_MEMORY", 1)
        for changes in history:
            for name, run, step, level, is_deleted in changes:
                if is_deleted and files.pop(name, None):
                    (inbox / name).unlink()
                    continue
                where = {"run": run, "steps": [step + 10 * "abcd".index(name)], "levels": [level]}
                files[name] = deliver(inbox / name, variables=["temperature"], seed=(seed := next(seeds)), **where)
                os.utime(inbox / name, (seed, seed))
            assert make(inbox, output).ok
            assert_holds(output, {slot: values for fields in files.values() for slot, values in fields.items()})
    assert repository(output).list_branches() == {"main"}


def test_a_late_run_moves_only_the_runs_behind_it(inbox, output, small_objects):
    fields = {}
    for run in (0, 1, 3, 4):
        fields |= deliver(inbox / str(run), run=run, steps=[1, run + 2])
    make(inbox, output, expect="1h..6h/1h")
    fields |= deliver(inbox / "2", run=2)
    assert make(inbox, output).fields_written == 2 + 4 + 4
    assert_holds(output, fields)


def test_members_come_in_any_order(inbox, output):
    fields = {}
    for member in (5, 0, -3):
        fields |= deliver(inbox / str(member), members=[member])
        make(inbox, output)
    assert_holds(output, fields)


def rewritten_with_an_older_time(path):
    path.write_bytes(forecast(seed=1))
    os.utime(path, (0, 0))


def replaced_with_its_time_kept(path):
    other = m.write(path.parent, forecast(seed=1), "other")
    shutil.copystat(path, other)
    other.replace(path)


def rewritten_within_the_second(path):
    time = path.stat().st_mtime_ns
    path.write_bytes(forecast(seed=1))
    os.utime(path, ns=(time, time ^ 1 << 12))


@pytest.mark.parametrize(
    "change", [rewritten_with_an_older_time, replaced_with_its_time_kept, rewritten_within_the_second]
)
def test_a_changed_file_is_an_error_on_reading_until_it_is_indexed_again(inbox, output, change):
    deliver(inbox / "a")
    make(inbox, output)
    change(inbox / "a")
    with pytest.raises(icechunk.IcechunkError, match="changed"):
        stock_tree(output).load()
    with pytest.raises(gpudecode.InputError, match=f"out.icechunk/surface/.*{inbox.name}/a.*run gpudecode index again"):
        gpudecode.open(output, allow=inbox).load()
    assert make(inbox, output).files_scanned == 1
    assert_holds(output, deliver(inbox.parent / "copy", (inbox / "a").read_bytes()))


def test_a_deleted_file_is_an_error_on_reading_and_is_then_withdrawn_with_a_notice(inbox, output):
    fields = deliver(inbox / "a.bin")
    deliver(inbox / "b.bin", run=1)
    make(inbox, output)
    (inbox / "b.bin").unlink()
    with pytest.raises(gpudecode.InputError, match=r"b\.bin.*not found"):
        gpudecode.open(output, allow=inbox).load()
    assert make(inbox / "a*.bin", output).notices == []
    assert make(inbox / "*.bin", output).notices == [
        f"2 fields withdrawn, as their files are gone or have changed: {inbox}/b.bin"
    ]
    assert_holds(output, fields)


def test_a_folder_that_shows_no_file_withdraws_nothing(inbox, output, tmp_path):
    fields = deliver(inbox / "a")
    make(inbox, output)
    (inbox / "a").rename(tmp_path / "away")
    make(inbox, output)
    (tmp_path / "away").rename(inbox / "a")
    assert_holds(output, fields)


def test_a_folder_that_has_moved_is_taken_from_its_new_place(inbox, output, tmp_path, small_objects):
    fields = deliver(inbox / "a", forecast(run=0) + forecast(run=1))
    make(inbox, output)
    report = make(inbox.rename(tmp_path / "moved"), output)
    assert (report.failures, report.notices) == ([], [])
    assert_holds(output, fields)


@pytest.mark.parametrize("fails_in", ["refer", "commit"])
def test_an_update_that_dies_leaves_the_index_as_it_was(inbox, output, monkeypatch, small_objects, in_stages, fails_in):
    earlier = deliver(inbox / "a", run=1)
    make(inbox, output)
    later = deliver(inbox / "b", run=0) | deliver(inbox / "c", run=2)
    calls, honest = count(), getattr(Transaction, fails_in)

    def die(self, *arguments):
        if fails_in == "commit" or next(calls) == 3:
            raise KeyboardInterrupt
        honest(self, *arguments)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):  # noqa: PT012
        patch.setattr(Transaction, fails_in, die)
        patch.setattr(Transaction, "close", lambda self: None)
        make(inbox, output)
    assert_holds(output, earlier)
    assert len(gpudecode.scan(output)) == 2

    assert make(inbox, output).files_scanned == 2
    assert_holds(output, earlier | later)
    make(inbox, output)
    assert len(list(output.glob("_gpudecode/blocks/*"))) == 3
    assert repository(output).list_branches() == {"main"}


@pytest.mark.parametrize("is_large", [False, True])
def test_a_commit_of_someone_else_is_not_overwritten(inbox, output, monkeypatch, request, is_large):
    fields = deliver(inbox / "a")
    make(inbox, output)
    if is_large:
        request.getfixturevalue("in_stages")
    honest = Transaction.commit

    def overtaken(self, *arguments):
        session = repository(output).writable_session("main")
        zarr.open_group(session.store).attrs["owner"] = "someone"
        session.commit("by hand")
        honest(self, *arguments)

    later = deliver(inbox / "b", run=1)
    with monkeypatch.context() as patch, pytest.raises(gpudecode.OutputError, match="cannot write"):  # noqa: PT012
        patch.setattr(Transaction, "commit", overtaken)
        make(inbox, output)
    assert stock_tree(output).attrs["owner"] == "someone"
    assert make(inbox, output).files_scanned == 1
    assert_holds(output, fields | later)


def test_containers_and_damage_are_named_each_time_and_the_rest_is_indexed(inbox, output):
    fields = deliver(inbox / "a")
    make(inbox, output)
    m.write(inbox, gzip.compress(forecast(run=1)), "b.gz")
    with tarfile.open(inbox / "c.tar", "w") as archive:
        archive.add(inbox / "a", "a")
    m.write(inbox, b"", "d")
    m.write(inbox, b"no GRIB", "e")
    for scanned in (4, 0):
        report = make(inbox, output)
        causes = {os.path.basename(failure.source): failure.cause for failure in report.failures}
        assert (report.files_scanned, list(causes)) == (scanned, ["b.gz", "c.tar", "d", "e"])
        assert "cannot refer into a compressed file" in causes["b.gz"] == causes["c.tar"]
    assert_holds(output, fields)
    cli("index", inbox, "-o", output, status=1)


def test_a_damaged_field_is_an_error_on_reading(inbox, output):
    damaged = packer.altered(packer.jma(list(range(12))).packed, last_length=11)
    make(m.write(inbox, m.message(m.field(case=packer.Case(damaged, None)))), output)
    with pytest.raises(gpudecode.GpudecodeError, match="lengths of the groups"):
        stock_tree(output).load()


@pytest.mark.parametrize("name", ["a b", "100%41", "what?#", "予報[1]", "a\\b", "it's+&;=@"])
def test_any_printable_name_of_a_file_or_a_folder(inbox, output, name):
    fields = deliver(inbox / name / name)
    assert make(inbox / name, output).ok
    assert_holds(output, fields)
    assert gpudecode.open(output, allow=inbox)["surface"].temperature.notnull().all()


@pytest.mark.parametrize("name", ["a\nb", os.fsdecode("予報".encode("shift_jis"))], ids=["newline", "Shift-JIS"])
def test_a_name_that_icechunk_cannot_take_is_a_failure(inbox, output, name):
    fields = deliver(inbox / "a")
    m.write(inbox, forecast(run=1), name)
    (failure,) = make(inbox, output).failures
    assert (failure.source, failure.cause[:23]) == (str(inbox / name), "Icechunk cannot read it")
    assert_holds(output, fields)


def test_it_reads_only_where_it_is_allowed_to(inbox, output, tmp_path):
    deliver(inbox / "one/a")
    deliver(inbox / "one2/a", run=1)
    make(inbox, output)
    for allow in (None, [], tmp_path / "elsewhere", f"{inbox}x", "s3://"):
        with pytest.raises(gpudecode.UsageError, match=rf"allow=\['{inbox}'\]"):
            gpudecode.open(output, allow=allow)
    temperature = gpudecode.open(output, allow=[inbox / "one"])["surface"].temperature
    assert temperature[0].notnull().all()
    with pytest.raises(gpudecode.InputError, match="Add its folder to allow="):
        temperature[1].load()
    assert gpudecode.open(output, allow=f"file://{tmp_path}/")["surface"].temperature.notnull().all()


def test_other_options_are_refused_and_overwrite_starts_again(inbox, output):
    fields = deliver(inbox / "a") | deliver(inbox / "b", levels=[850])
    make(inbox, output)
    assert "--variable was not given" in cli("index", inbox, "-o", output, "--variable", "wind_u", status=2).stderr
    cli("index", inbox / "a", "-o", output, "--variable", "wind_u", "--overwrite")
    assert_holds(output, {slot: fields[slot] for slot in fields if slot.variable == "wind_u" and not slot.level})
    assert len(list(output.glob("_gpudecode/*/*"))) == 2


def test_what_is_not_its_own_is_refused_and_left_alone(inbox, tmp_path, output):
    deliver(inbox / "a")
    session = icechunk.Repository.create(icechunk.local_filesystem_storage(str(output))).writable_session("main")
    zarr.create_group(session.store)
    session.commit("theirs")
    make(inbox, tmp_path / "store", format="zarr")
    before = files_of(tmp_path)
    assert "did not write" in cli("index", inbox, "-o", output, "--overwrite", status=2).stderr
    assert "is no index" in cli("index", inbox, "-o", tmp_path / "store", "--overwrite", status=2).stderr
    with pytest.raises(gpudecode.UsageError, match="has not written to"):
        gpudecode.open(output, allow="/")
    assert files_of(tmp_path) == before


def test_the_commands_for_stores_say_that_it_is_an_index(inbox, output):
    deliver(inbox / "a")
    make(inbox, output)
    for command in (["status"], ["sort"], ["worker"], ["run", inbox, "--format", "zarr", "--overwrite", "-o"]):
        assert "is an index" in cli(*command, output, status=2).stderr
    assert "written by gpudecode index" in cli("run", inbox, "-o", output, status=2).stderr
    assert "local or on S3" in cli("index", "memory://a", "-o", output, status=2).stderr


def test_without_icechunk_the_extra_is_named(inbox, output, monkeypatch):
    for module in [
        name for name in sys.modules if (name.startswith("gpudecode.") and "ind" in name) or ".icechunk." in name
    ]:
        monkeypatch.delitem(sys.modules, module)
    monkeypatch.setitem(sys.modules, "icechunk", None)
    assert "install the icechunk extra" in cli("index", inbox, "-o", output, status=2).stderr


def test_on_s3_it_is_appended_to_and_notices_a_changed_file(bucket):
    days = [sharing(THIRDS, day=day) for day in range(2)]
    url, names = f"{bucket.url}/out.icechunk", ["in put/a b+%41.bin", "in put/予報.bin"]
    for name, (data, _) in zip(names, days, strict=True):
        bucket.put(name, data)
        assert "1 file scanned" in cli("index", f"{bucket.url}/in put/", "-o", url, *bucket.flags).stdout
    options = {"allow": bucket.url, "storage_options": bucket.options}
    np.testing.assert_array_equal(gpudecode.open(url, **options)["surface"].temperature, [values for _, values in days])
    fields = gpudecode.scan(url, storage_options=bucket.options)
    np.testing.assert_array_equal(gpudecode.decode(fields), np.concatenate([values for _, values in days]))

    bucket.put(names[0], sharing(THIRDS, start=1)[0])
    with pytest.raises(gpudecode.InputError, match="has changed"):
        gpudecode.open(url, **options).load()


def test_the_server_and_the_credentials_are_the_readers_whatever_the_index_says(bucket, output, tmp_path, monkeypatch):
    bucket.put("in/a", forecast())
    make(f"{bucket.url}/in", output, storage_options=bucket.options)
    config = (output / "config.yaml").read_text()
    assert bucket.front.url in config
    (output / "config.yaml").write_text(config.replace(bucket.front.url, f"{bucket.front.url}/misleading"))
    (tmp_path / "keys").write_text("[reader]\naws_access_key_id = ofprofile\naws_secret_access_key = dummy\n")
    monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", str(tmp_path / "keys"))

    for options, key in (({"key": "given", "secret": "dummy"}, "given"), ({"profile": "reader"}, "ofprofile")):
        bucket.front.requests.clear()
        tree = gpudecode.open(output, allow=bucket.url, storage_options=bucket.options | options)
        assert tree["surface"].temperature.notnull().all()
        read = bucket.front.requests[-1]
        assert read.path.startswith(f"/{bucket.name}/in/a")
        assert f"Credential={key}/" in {name.lower(): value for name, value in read.headers.items()}["authorization"]


def test_a_copy_takes_the_place_of_a_file_that_is_deleted_later(inbox, output, tmp_path):
    fields = deliver(inbox / "a")
    make(inbox, output)
    make(shutil.copytree(inbox, tmp_path / "copy"), output)
    shutil.rmtree(inbox)
    assert make(tmp_path / "copy", output).ok
    assert_holds(output, fields)


def test_a_path_may_begin_with_two_slashes(inbox, output):
    fields = deliver(inbox / "a")
    assert make(f"/{inbox}", output).ok
    assert_holds(output, fields)


def test_the_first_of_two_copies_that_differ_stays_the_first_when_it_is_touched(inbox, output):
    fields = deliver(inbox / "a")
    deliver(inbox / "b", seed=1)
    make(inbox, output)
    os.utime(inbox / "a", (1, 1))
    assert {failure.source for failure in make(inbox, output).failures} == {str(inbox / "b")}
    assert_holds(output, fields)


def test_an_index_whose_last_commit_has_expired_is_read_and_can_be_made_again(inbox, output):
    fields = deliver(inbox / "a")
    make(inbox, output)
    session = repository(output).writable_session("main")
    zarr.open_group(session.store).attrs["owner"] = "someone"
    session.commit("by hand")
    repository(output).expire_snapshots(datetime.now(UTC))
    assert gpudecode.open(output, allow=inbox)["surface"].temperature.notnull().all()
    for command in (["index", inbox, "-o"], ["inspect"]):
        assert "has been expired" in cli(*command, output, status=1).stderr
    assert make(inbox, output, overwrite=True).ok
    assert_holds(output, fields)
