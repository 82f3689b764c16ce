"""Damage to an output is seen, never spreads, and can be cleared."""

import os
import random
import shutil
from pathlib import Path

import pyarrow.parquet as pq
import pytest

import gpudecode
from tests.support.command import cli
from tests.support.forecasts import assert_holds, data_objects, deliver, objects, stored
from tests.support.released import STORED, step


def flip(path, bit):
    """Flips a bit, counted from the end if it is negative."""
    data = bytearray(path.read_bytes())
    data[bit // 8] ^= 1 << bit % 8
    path.write_bytes(data)


def convert_and_delete(inbox, output, runs, options=None, **description):
    fields = {}
    for run in runs:
        fields |= deliver(inbox / f"run{run}", run=run, **{"variables": ["wind_u"]} | description)
    assert gpudecode.run(inbox, output, **options or {}).ok
    for run in runs:
        (inbox / f"run{run}").unlink()
    return fields


@pytest.mark.parametrize("compression", ["fast", "none"])
@pytest.mark.parametrize("name", ["out.zarr", "out.parquet", "out.arrow"])
def test_verify_sees_every_flipped_bit_in_every_object(inbox, output, compression):
    convert_and_delete(inbox, output, [0], {"compression": compression})
    chance = random.Random(0)
    paths = [output / key for key in objects(output) if key != "_seal_of_gpudecode"]
    for path in paths + chance.choices([path for path in paths if path.stat().st_size > 2000], k=10):
        flip(path, bit := chance.randrange(8 * path.stat().st_size))
        assert f"failed: {path}: " in cli("status", output, "--verify", status=1).stdout
        flip(path, bit)
    cli("status", output, "--verify")


@pytest.mark.parametrize("key", ["wind_u/c/0/0/0/0", "init_time/c/0", "latitude/c/0"])
def test_zarr_python_refuses_a_flipped_bit(inbox, tmp_path, key):
    convert_and_delete(inbox, output := tmp_path / "out.zarr", [0], {"compression": "none"})
    flip(output / "surface" / key, 8 * 20)
    with pytest.raises(ValueError, match="checksum"):
        stored(output)


def test_pyarrow_refuses_a_flipped_bit(inbox, tmp_path):
    convert_and_delete(inbox, output := tmp_path / "out.parquet", [0], {"compression": "none"})
    (path,) = data_objects(output)
    column = pq.ParquetFile(path).metadata.row_group(0).column(7)
    flip(path, 8 * (column.data_page_offset + column.total_compressed_size - 1))
    with pytest.raises(OSError, match="CRC"):
        pq.read_table(path, page_checksum_verification=True)


def test_a_run_repairs_what_verify_has_found(inbox, output):
    fields = deliver(inbox / "a")
    gpudecode.run(inbox, output)
    for path in [data_objects(output)[0], *output.glob("surface/lead_time/c/0")]:
        flip(path, 8 * 30)
    cli("status", output, "--verify", status=1)
    cli("status", output, status=1)
    assert gpudecode.run(inbox, output).objects_written == 1
    cli("status", output, "--verify")
    assert_holds(output, fields)
    assert not list(output.glob("_gpudecode/suspects*"))


HARMS = {
    "index": lambda path: flip(path, -100),
    "values": lambda path: flip(path, 8 * 30),
    "cut": lambda path: os.truncate(path, 100),
}


@pytest.mark.parametrize("harm", HARMS)
@pytest.mark.parametrize("remedy", ["restore", "sources", "drop"])
def test_an_append_leaves_a_damaged_object_alone_until_the_fault_is_cleared(inbox, output, harm, remedy):
    fields = convert_and_delete(inbox, output, range(3))
    (path,) = data_objects(output)
    sound = path.read_bytes()
    HARMS[harm](path)
    damaged = path.read_bytes()
    new = deliver(inbox / "new", run=3, variables=["wind_u"])
    for _ in ("now", "and on a rerun"):
        assert path.as_posix() in cli("run", inbox, "-o", output, status=1).stderr
        assert path.read_bytes() == damaged
    assert gpudecode.run(inbox, output).tasks_planned == 0
    assert (
        "drop --init-time 2026-07-14T00:00,2026-07-15T00:00,2026-07-16T00:00" in cli("status", output, status=1).stdout
    )

    if remedy == "restore":
        path.write_bytes(sound)
    elif remedy == "sources":
        for run in range(3):
            deliver(inbox / f"run{run}", run=run, variables=["wind_u"])
    else:
        cli("drop", output, "--init-time", "2026-07-14..2026-07-16")
        fields = {}
    cli("run", inbox, "-o", output)
    cli("status", output, "--verify")
    assert_holds(output, fields | new)


def test_a_damaged_object_is_not_replaced_by_a_repair_that_cannot_read_its_sources(inbox, output):
    for run in (0, 1):
        deliver(inbox / str(run), run=run, variables=["wind_u"])
    gpudecode.run(inbox, output)
    (path,) = data_objects(output)
    HARMS["cut"](path)
    damaged = path.read_bytes()
    cli("plan", inbox, "-o", output)
    (inbox / "0").unlink()
    cli("worker", output, status=1)
    assert path.read_bytes() == damaged


def test_an_arrow_file_with_a_flipped_value_is_not_built_upon(inbox, tmp_path):
    output = tmp_path / "out.arrow"
    (values,) = convert_and_delete(inbox, output, [0], {"compression": "none"}).values()
    (path,) = output.rglob("*.arrow")
    flip(path, 8 * path.read_bytes().index(values.astype("<f4").tobytes()))
    damaged = path.read_bytes()
    deliver(inbox / "new", run=1, variables=["wind_u"])
    assert not gpudecode.run(inbox, output, compression="none").ok
    assert path.read_bytes() == damaged


def test_the_loss_of_one_statistic_leaves_the_others_as_they_are(inbox, tmp_path):
    output, options = tmp_path / "out.zarr", {"ensemble": "min,max"}
    convert_and_delete(inbox, output, [0], options, members=[-1, 0, 1])
    (output / "surface/wind_u_min/c/0/0/0/0").unlink()
    maxima = (output / "surface/wind_u_max/c/0/0/0/0").read_bytes()
    deliver(inbox / "new", run=1, variables=["wind_u"], members=[-1, 0, 1])
    assert not gpudecode.run(inbox, output, **options).ok
    assert (output / "surface/wind_u_max/c/0/0/0/0").read_bytes() == maxima


@pytest.mark.parametrize("appends", [False, True])
def test_a_vanished_object_fails_the_run_that_finds_it_and_is_taken_back_when_restored(
    inbox, output, tmp_path, appends
):
    fields, new = convert_and_delete(inbox, output, [0]), {}
    (path,) = data_objects(output)
    path.rename(tmp_path / "backup")
    if appends:
        new = deliver(inbox / "new", run=1, variables=["wind_u"])
    assert "the store has lost 1 field" in cli("run", inbox, "-o", output, status=1).stderr
    assert_holds(output, new)
    (tmp_path / "backup").replace(path)
    cli("status", output, status=int(appends))
    cli("run", inbox, "-o", output)
    assert_holds(output, fields | new)


@pytest.mark.parametrize("seal", ["kept", "deleted", "damaged"])
@pytest.mark.parametrize("since", [{"run": 1}, {"steps": [2]}], ids=str)
def test_an_older_ledger_is_refused_and_nothing_is_relabelled(inbox, output, tmp_path, seal, since):
    fields = convert_and_delete(inbox, output, [0])
    older = shutil.copytree(output / "_gpudecode", tmp_path / "older")
    fields |= deliver(inbox / "b", variables=["wind_u"], **since)
    gpudecode.run(inbox, output)
    (inbox / "b").unlink()
    (output / "_gpudecode").rename(tmp_path / "newer")
    shutil.copytree(older, output / "_gpudecode")
    if seal == "deleted":
        (output / "_seal_of_gpudecode").unlink()
    elif seal == "damaged":
        flip(output / "_seal_of_gpudecode", 8 * 29)

    before = objects(output)
    fields |= deliver(inbox / "c", run=2, variables=["wind_u"])
    for command in (["run", inbox, "-o"], ["status"], ["worker"], ["sort"], ["drop", "--init-time", "2026-07-14"]):
        assert "_gpudecode is older than the data" in cli(*command, output, status=1).output
    assert objects(output) == before
    shutil.rmtree(output / "_gpudecode")
    (tmp_path / "newer").rename(output / "_gpudecode")
    cli("run", inbox, "-o", output)
    assert_holds(output, fields)


def test_a_ledger_of_format_version_1_is_refused_after_the_output_has_grown(tmp_path):
    output = Path(shutil.copytree(STORED / "v1/out.parquet", tmp_path / "out.parquet"))
    (tmp_path / "later").write_bytes(step(6))
    cli("run", tmp_path / "later", "-o", output)
    shutil.rmtree(output / "_gpudecode")
    shutil.copytree(STORED / "v1/out.parquet/_gpudecode", output / "_gpudecode")
    assert "older than the data" in cli("run", tmp_path / "later", "-o", output, status=1).stderr


def test_a_damaged_block_of_the_ledger_costs_only_its_runs_and_can_be_dropped(inbox, output, small_objects):
    convert_and_delete(inbox, output, [0])
    (block,) = output.glob("_gpudecode/blocks/*")
    flip(block, 8 * 40)
    fields = convert_and_delete(inbox, output, [1])
    assert block.as_posix() in cli("status", output, "--verify", status=1).stdout
    cli("drop", output, "--init-time", "2026-07-14")
    cli("status", output, "--verify")
    assert_holds(output, fields)


@pytest.mark.parametrize("is_large", [False, True])
def test_a_backup_that_is_copied_over_later_shards_does_not_relabel_them(
    inbox, tmp_path, small_objects, monkeypatch, is_large
):
    output = tmp_path / "out.zarr"
    monkeypatch.setattr("gpudecode.archive.planner._BLOCKS_ALWAYS_LISTED", -10 if is_large else 10)
    convert_and_delete(inbox, output, [0])
    backup = shutil.copytree(output, tmp_path / "backup")
    convert_and_delete(inbox, output, [1])
    shutil.copytree(backup, output, dirs_exist_ok=True)
    fields = stored(output)
    assert "it does not know surface/wind_u/c/1/0/0/0" in cli("status", output, status=1).stdout
    deliver(inbox / "new", run=2, variables=["temperature"])
    assert "older than the data" in cli("run", inbox, "-o", output, status=1).stderr
    assert_holds(output, fields)


@pytest.mark.parametrize("is_outdated", [False, True])
def test_without_a_seal_a_ledger_from_mid_plan_is_held_against_the_fields(inbox, output, tmp_path, is_outdated):
    deliver(inbox / "a")
    cli("plan", inbox, "-o", output)
    older = shutil.copytree(output / "_gpudecode", tmp_path / "older")
    if is_outdated:
        deliver(inbox / "b", run=1)
    cli("run", inbox, "-o", output)
    shutil.rmtree(output / "_gpudecode")
    shutil.copytree(older, output / "_gpudecode")
    (output / "_seal_of_gpudecode").unlink()
    assert (
        "older than the data" in cli("run", inbox / "a", "-o", output, status=int(is_outdated)).stderr
    ) is is_outdated


def test_verify_tells_a_coordinate_from_another_version_of_the_same_size(inbox, tmp_path):
    for name, steps in (("one", [3, 6]), ("other", [3, 9])):
        convert_and_delete(inbox, tmp_path / f"{name}.zarr", [0], steps=steps)
    one, other = (tmp_path / f"{name}.zarr/surface/lead_time/c/0" for name in ("one", "other"))
    assert one.stat().st_size == other.stat().st_size
    shutil.copy(other, one)
    assert one.as_posix() in cli("status", tmp_path / "one.zarr", "--verify", status=1).stdout


def test_a_changed_option_in_the_root_is_damage(inbox, output):
    convert_and_delete(inbox, output, [0], {"accumulate": "1h"})
    root = output / "_gpudecode/ledger.json"
    root.write_text(root.read_text().replace('"1h"', '"3h"'))
    assert "ledger.json is missing or damaged" in cli("status", output, status=1).stderr


@pytest.mark.parametrize("harm", [os.unlink, HARMS["index"]], ids=["missing", "flipped"])
def test_a_harmed_held_copy_is_found_and_made_again_while_its_source_is_there(inbox, output, harm):
    deliver(inbox / "a", members=[0])
    cli("run", inbox, "-o", output, "--ensemble", "mean")
    (copy,) = output.glob("_gpudecode/held/*")
    sound = copy.read_bytes()
    harm(copy)
    assert copy.as_posix() in cli("status", output, "--verify", status=1).stdout
    cli("run", inbox, "-o", output, "--ensemble", "mean")
    assert copy.read_bytes() == sound
    cli("status", output, "--verify")


def test_a_damaged_block_stays_a_failure_and_names_its_runs_until_it_is_restored(inbox, output):
    convert_and_delete(inbox, output, [0, 1])
    (block,) = output.glob("_gpudecode/blocks/*")
    flip(block, 8 * 40)
    for command in (["status", "--verify"], ["run", inbox, "-o"], ["status"], ["drop", "--init-time", "2026-07-14"]):
        assert "drop --init-time 2026-07-14T00:00,2026-07-15T00:00" in cli(*command, output, status=1).output
    flip(block, 8 * 40)
    cli("status", output)
    cli("run", inbox, "-o", output)


def test_the_missing_block_of_a_dropped_run_is_cleared_by_a_run(inbox, output, small_objects):
    convert_and_delete(inbox, output, [0])
    cli("drop", output, "--init-time", "2026-07-14")
    next(output.glob("_gpudecode/blocks/*")).unlink()
    cli("status", output, status=1)
    cli("run", inbox, "-o", output)
    cli("status", output)


@pytest.mark.posix
def test_every_file_is_synced_before_it_takes_its_place_and_its_folder_after(inbox, output, monkeypatch):
    synced, unsynced_folders, placed = set(), set(), []
    fsync, replace = os.fsync, os.replace

    def note_sync(descriptor):
        fsync(descriptor)
        status = os.fstat(descriptor)
        synced.add((status.st_ino, status.st_size, status.st_mtime_ns))
        unsynced_folders.discard(status.st_ino)

    def note_replace(source, target):
        status = os.stat(source)
        assert (status.st_ino, status.st_size, status.st_mtime_ns) in synced, target
        assert not unsynced_folders or not target.endswith("ledger.json")
        replace(source, target)
        unsynced_folders.add(os.stat(os.path.dirname(target)).st_ino)
        placed.append(Path(target))

    monkeypatch.setattr(os, "fsync", note_sync)
    monkeypatch.setattr(os, "replace", note_replace)
    convert_and_delete(inbox, output, [0])
    assert {output / key for key in objects(output)} < set(placed)
    assert not unsynced_folders
