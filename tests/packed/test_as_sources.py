"""A packed store and an index as the sources of run, scan, inspect and plot."""

import os
import shutil

import numpy as np
import pytest
import xarray as xr

import gpudecode
from tests.support import messages as m
from tests.support import packer, reference
from tests.support.archives import KINDS, THIRDS, make, sharing, stock_tree
from tests.support.command import cli
from tests.support.forecasts import RAIN, assert_holds, data_objects, deliver, hourly


@pytest.fixture(params=KINDS)
def archive(request, tmp_path):
    return tmp_path / f"archive.{request.param}"


@pytest.fixture
def store(tmp_path):
    return tmp_path / "archive.zarr"


@pytest.fixture
def later(tmp_path):
    return tmp_path / "later.zarr"


def forbid_scans(monkeypatch):
    monkeypatch.setattr("gpudecode.grib.scanner.Scanner.scan", lambda self: pytest.fail("a file was scanned"))


@pytest.mark.parametrize(
    "options",
    [
        {"points": "35.7,139.7", "interpolate": "bilinear"},
        {"accumulate": "3h", "ensemble": "mean,p90", "probability": "precipitation_3h>=1"},
        {"chunks": "timeseries", "member": "0", "bbox": "130,30,140,40"},
    ],
    ids=["sites", "ensemble", "series"],
)
def test_what_is_made_from_it_is_what_the_files_would_give(sample, archive, later, tmp_path, monkeypatch, options):
    paths = sample("leps", (3, 6))
    options = options | {"variable": "precipitation_accum"}
    gpudecode.run(paths, tmp_path / "direct.zarr", **options)
    make(paths, archive)
    forbid_scans(monkeypatch)
    assert gpudecode.run(archive, later, **options).ok
    xr.testing.assert_identical(stock_tree(later).load(), stock_tree(tmp_path / "direct.zarr"))


def test_scan_decode_inspect_plot_and_the_engine(sample, archive, tmp_path, monkeypatch):
    paths = sample("leps", (3,))
    make(paths, archive)
    inspected = cli("inspect", *paths).stdout
    forbid_scans(monkeypatch)

    expected = {(field.code, field.member): field for field in reference.read_expected(paths)}
    fields = gpudecode.scan(archive)
    for field, values in zip(fields, gpudecode.decode(fields), strict=True):
        reference.assert_agrees(values, expected.pop((field.product.variable.code, field.member)))
    assert not expected
    assert cli("inspect", archive).stdout.replace("6 files", "1 file") == inspected
    assert "wind_u_10m" in cli("plot", archive, "-o", tmp_path / "map.png", "--variable", "wind_u_10m").stdout
    assert len(xr.open_dataset(archive, engine="gpudecode").data_vars) == 6


def test_an_output_follows_the_archive_through_appends_and_corrections(inbox, archive, later, small_objects):
    fields = deliver(inbox / "a", variables=[RAIN])
    for name, description in (("b", {"steps": [2]}), ("c", {"run": 1}), ("a", {"seed": 1})):
        fields |= deliver(inbox / name, variables=[RAIN], **description)
        assert make(inbox, archive).ok
        assert gpudecode.run(archive, later, accumulate="1h").ok
        assert_holds(later, fields | hourly(fields))
    assert gpudecode.run(archive, later, accumulate="1h").files_scanned == 0


def test_workers_read_it_and_can_pack_it_again(inbox, archive, later):
    data, values = sharing(THIRDS)
    make(m.write(inbox, data), archive)
    if archive.suffix == ".zarr":
        shutil.rmtree(inbox)
    cli("plan", archive, "-o", later, "--compression", "grib")
    cli("worker", later)
    np.testing.assert_array_equal(stock_tree(later)["surface"].temperature[0], values)
    assert "bitmap" in (later / "surface/temperature/zarr.json").read_text()


def test_options_that_change_labels_are_not_inherited_and_a_notice_says_so(inbox, archive, later):
    fields = deliver(inbox / "a")
    make(inbox, archive, plain_as_control=True)
    (notice,) = gpudecode.run(archive, later).notices
    assert "was made with --plain-as-control" in notice
    assert_holds(later, fields)


def test_a_file_that_has_changed_since_it_was_indexed_fails(inbox, later, tmp_path):
    fields = deliver(inbox / "a")
    deliver(inbox / "b", run=1)
    make(inbox, tmp_path / "archive.icechunk")
    deliver(inbox / "b", run=1, seed=1)
    (failure,) = gpudecode.run(tmp_path / "archive.icechunk", later).failures
    assert (failure.source, "has changed" in failure.cause) == ((inbox / "b").as_posix(), True)
    assert_holds(later, fields)


def test_a_packed_store_on_s3_is_found_under_any_name(bucket, inbox, later):
    data, values = sharing(THIRDS)
    make(m.write(inbox, data), f"{bucket.url}/packed", format="zarr", storage_options=bucket.options)
    assert gpudecode.run(f"{bucket.url}/packed", later, storage_options=bucket.options).ok
    np.testing.assert_array_equal(stock_tree(later)["surface"].temperature[0], values)


def test_what_is_pending_fails_and_is_taken_once_workers_have_written_it(inbox, store, later):
    fields = deliver(inbox / "a")
    make(inbox, store)
    fields |= deliver(inbox / "b", steps=[2])
    cli("plan", inbox, "-o", store, "--compression", "grib")
    assert "2 tasks pending" in cli("run", store, "-o", later, status=1).stderr
    cli("worker", store)
    assert gpudecode.run(store, later).ok
    assert_holds(later, fields)


def test_an_object_that_is_in_place_before_its_receipt_is_taken_only_after_it(inbox, store, later, tmp_path):
    deliver(inbox / "a")
    make(inbox, store)
    gpudecode.run(store, later)
    fields = deliver(inbox / "a", seed=1)
    cli("plan", inbox, "-o", store, "--compression", "grib")
    cli("worker", store)
    receipts = (store / "_gpudecode/receipts").rename(tmp_path / "receipts")
    assert not gpudecode.run(store, later).ok
    receipts.rename(store / "_gpudecode/receipts")
    assert gpudecode.run(store, later).ok
    assert_holds(later, fields)


@pytest.mark.parametrize(
    ("harm", "cause"),
    [
        (lambda path: path.unlink(), "the object is missing"),
        (lambda path: path.write_bytes(path.read_bytes()[:-1]), "or is damaged"),
        (lambda path: path.write_bytes(path.read_bytes()[:-1] + b"x"), "not as the ledger of its store records it"),
        (lambda path: path.write_bytes(m.patched(path.read_bytes(), 40, b"xx")), "its chunk is damaged"),
    ],
)
def test_a_damaged_object_is_named_and_the_rest_is_taken(inbox, store, later, harm, cause):
    fields = deliver(inbox / "a")
    make(inbox, store)
    temperature, _ = data_objects(store)
    harm(temperature)
    (failure,) = gpudecode.run(store, later).failures
    assert (failure.source, cause in failure.cause) == (temperature.as_posix(), True)
    assert_holds(later, {slot: values for slot, values in fields.items() if slot.variable == "wind_u"})


def test_an_object_in_the_place_of_another_is_not_decoded_with_that_ones_headers(inbox, store, later):
    scaled = packer.simple(list(range(12)), 16, packer.Scaling(100.0))
    make(m.write(inbox, m.message(m.field(), m.field(m.product(code=(2, 2)), scaled))), store)
    shutil.copyfile(*data_objects(store))
    (failure,) = gpudecode.run(store, later).failures
    assert "not the field that the ledger of the store records" in failure.cause


def test_a_lost_bitmap_is_named(inbox, store, later):
    make(m.write(inbox, sharing(THIRDS)[0]), store)
    (store / "surface/temperature/zarr.json").write_text("{}")
    (failure,) = gpudecode.run(store, later).failures
    assert "the bitmap of its array cannot be read" in failure.cause


def test_a_chunk_that_was_made_from_a_duplicate_in_another_packing(inbox, store, later):
    m.write(inbox, m.message(), "a")
    m.write(inbox, m.message(m.field(case=packer.simple(list(range(5, 17)), 16, packer.Scaling(-5.0)))), "b")
    make(inbox, store)
    (inbox / "a").unlink()
    data_objects(store)[0].unlink()
    assert make(inbox, store).ok
    assert gpudecode.run(store, later).ok
    assert stock_tree(later)["surface"].temperature.values.ravel().tolist() == list(range(12))


def test_computed_arrays_are_passed_over_and_a_store_of_nothing_else_is_no_source(inbox, store, later):
    fields = deliver(inbox / "a", members=(-1, 0, 1), variables=["temperature"])
    make(inbox, store, ensemble="mean", keep_members=True)
    assert "as they are computed: surface/temperature_mean" in cli("run", store, "-o", later).stderr
    assert_holds(later, fields)
    make(inbox, store, ensemble="mean", overwrite=True)
    assert "holds no GRIB field" in cli("inspect", store, status=1).stderr
    assert "only one made with --compression grib" in cli("inspect", later, status=1).stderr


def test_a_file_that_was_replaced_with_its_size_and_time_kept_fails(inbox, later, tmp_path):
    deliver(inbox / "a")
    make(inbox, tmp_path / "archive.icechunk")
    deliver(tmp_path / "other", seed=1, steps=[2])
    shutil.copystat(inbox / "a", tmp_path / "other")
    (tmp_path / "other").replace(inbox / "a")
    result = cli("run", tmp_path / "archive.icechunk", "-o", later, status=1)
    assert "run gpudecode index again" in result.stderr
    assert_holds(later, {})


def test_an_index_with_a_selection_does_not_pass_for_all_of_a_file(inbox, later, tmp_path):
    fields = deliver(inbox / "a", variables=["temperature", "wind_u", "wind_v"])
    make(inbox, tmp_path / "t.icechunk", variable="temperature")
    make(inbox, tmp_path / "u.icechunk", variable="temperature,wind_u")
    assert [field.variable for field in gpudecode.scan(tmp_path / "*.icechunk")] == ["temperature", "wind_u"]
    for source, written in (("t.icechunk", 1), ("t.icechunk", 0), ("*.icechunk", 1), ("in", 1), ("t.icechunk", 0)):
        report = gpudecode.run(tmp_path / source, later)
        assert (report.ok, report.fields_written) == (True, written)
    assert_holds(later, fields)


def test_what_has_failed_in_the_archive_fails_in_what_is_made_from_it(inbox, archive, later):
    fields = deliver(inbox / "a")
    m.write(inbox, b"no forecast at all", "b")
    assert not make(inbox, archive).ok
    cli("run", archive, "-o", later, status=1)
    assert_holds(later, fields)
    (inbox / "b").unlink()
    assert make(inbox, archive).ok
    cli("run", archive, "-o", later)
    cli("status", later)


def test_a_glob_takes_the_archives_that_it_matches_but_not_the_output(inbox, archive, tmp_path):
    fields = deliver(inbox / "a") | deliver(tmp_path / "archive.bin", run=1)
    make(inbox, archive)
    for _ in range(2):
        report = make(tmp_path / "arch*", tmp_path / "archived.zarr")
    assert (report.ok, report.files_scanned) == (True, 0)
    assert_holds(tmp_path / "archived.zarr", fields)


def give_objects_one_time(store):
    """Make the objects equal in name, size and time, as those written in one tick of the clock are."""
    objects = data_objects(store)
    assert len({(path.name, path.stat().st_size) for path in objects}) == 1
    for path in objects:
        os.utime(path, (1e9, 1e9))


def test_an_object_that_a_correction_takes_from_a_packed_store_is_named(inbox, store, later):
    deliver(inbox / "a")
    make(inbox, store)
    give_objects_one_time(store)
    gpudecode.run(store, later)
    deliver(inbox / "a", variables=["temperature"], seed=1)
    make(inbox, store)
    (notice,) = gpudecode.run(store, later).notices
    assert notice.startswith(f"{store}/surface/wind_u/c/0/0/0/0: is gone from its packed store")


def test_a_correction_withdraws_fields_through_a_packed_store_that_has_moved(inbox, store, later, tmp_path):
    deliver(inbox / "a", steps=[1, 2])
    make(inbox, store)
    give_objects_one_time(store)
    gpudecode.run(store, later)
    moved = store.rename(tmp_path / "moved.zarr")
    gpudecode.run(moved, later)

    fields = deliver(inbox / "a", seed=1)
    make(inbox, moved)
    assert gpudecode.run(moved, later).ok
    assert_holds(later, fields)


def test_a_variable_in_other_units_is_said_to_be_no_source_when_it_is_stored_and_when_it_is_asked_for(
    inbox, store, later
):
    deliver(inbox / "a")
    (notice,) = gpudecode.run(inbox, store, compression="grib", units="degC").notices
    assert notice.startswith("temperature: these are not kept packed")
    reason = "passed over, as they are computed: surface/temperature"
    assert reason in cli("run", store, "-o", later, "--variable", "temperature", status=2).stderr
    with pytest.raises(gpudecode.UsageError, match=reason):
        gpudecode.Loader(store, ["temperature"])


def lose_objects(store, backup):
    for path in data_objects(store):
        path.unlink()


def drop_the_run(store, backup):
    cli("drop", store, "--init-time", "2026-07-14")


def restore_the_backup(store, backup):
    shutil.rmtree(store)
    shutil.copytree(backup, store, copy_function=shutil.copyfile)


@pytest.mark.parametrize("mishap", [lose_objects, drop_the_run, restore_the_backup])
def test_an_object_that_has_shrunk_without_a_correction_withdraws_nothing(inbox, store, later, tmp_path, mishap):
    deliver(inbox / "a")
    make(inbox, store, expect="1h,2h")
    shutil.copytree(store, tmp_path / "backup")
    fields = deliver(inbox / "b", steps=[2])
    make(inbox, store)
    gpudecode.run(store, later)
    (inbox / "b").unlink()

    mishap(store, tmp_path / "backup")
    fields |= deliver(inbox / "a", seed=1)
    make(inbox, store)
    assert any("the others are kept" in notice for notice in gpudecode.run(store, later).notices)
    assert_holds(later, fields)


def test_statistics_survive_an_object_that_has_lost_members(inbox, store, later):
    for member in (-1, 0, 1):
        deliver(inbox / str(member), members=[member])
    make(inbox, store)
    gpudecode.run(store, later, ensemble="mean")
    before = stock_tree(later).load()

    drop_the_run(store, None)
    deliver(inbox / "0", members=[0])
    make(inbox, store)
    assert "only in part" in gpudecode.run(store, later, ensemble="mean").failures[0].cause
    xr.testing.assert_identical(stock_tree(later), before)


@pytest.mark.parametrize("labels", [{}, {"plain_as_control": True}])
def test_a_correction_withdraws_fields_through_an_archive(inbox, archive, later, labels):
    deliver(inbox / "a", steps=[1, 2])
    make(inbox, archive, expect="1h..3h/1h", **labels)
    gpudecode.run(archive, later)

    fields = deliver(inbox / "a", seed=1) | deliver(inbox / "b", steps=[3])
    make(inbox, archive, **labels)
    assert any(notice.startswith("withdrawn") for notice in gpudecode.run(archive, later).notices)
    assert_holds(later, fields)


def test_a_field_that_was_withdrawn_and_came_back_is_not_withdrawn_by_a_loss(inbox, store, later):
    for steps in ([1, 2], [1]):
        deliver(inbox / "a", steps=steps)
        make(inbox, store)
    fields = deliver(inbox / "b", steps=[2])
    make(inbox, store)
    gpudecode.run(store, later)
    (inbox / "b").unlink()

    lose_objects(store, None)
    fields |= deliver(inbox / "a", seed=1)
    make(inbox, store)
    gpudecode.run(store, later)
    assert_holds(later, fields)


def test_an_index_withdraws_no_field_that_it_does_not_select(inbox, later, tmp_path):
    fields = deliver(inbox / "a")
    gpudecode.run(inbox, later)
    corrected = deliver(inbox / "a", seed=1)
    make(inbox, tmp_path / "t.icechunk", variable="temperature")
    assert gpudecode.run(tmp_path / "t.icechunk", later).ok
    assert_holds(later, fields | {slot: corrected[slot] for slot in corrected if slot.variable == "temperature"})


def test_an_outdated_index_withdraws_nothing(inbox, later, tmp_path):
    deliver(inbox / "a")
    make(inbox, tmp_path / "old.icechunk")
    fields = deliver(inbox / "a", steps=[1, 2])
    gpudecode.run(inbox, later)
    assert not gpudecode.run(tmp_path / "old.icechunk", later).ok
    assert_holds(later, fields)


def test_an_update_that_stops_after_planning_puts_no_unchanged_run_in_doubt(inbox, store, later):
    fields = {}
    for run, command in enumerate(["run", "run", "plan", "run", "run"]):
        fields |= deliver(inbox / str(run), run=run)
        make(inbox, store, keep="2d")
        assert len(data_objects(store)) == 2  # the runs share their objects
        cli(command, store, "-o", later)
    assert_holds(later, fields)
    cli("status", later)
