"""What frees room works on a full disk, and what fails there leaves nothing in the way."""

import errno
import os
from contextlib import suppress

import pytest

import gpudecode
from tests.support.archives import make, stock_tree
from tests.support.command import cli
from tests.support.forecasts import assert_holds, data_objects, deliver

SHAPE = (60, 80)


def size_of(folder):
    """Other tasks rename and delete files meanwhile."""
    size = 0
    for parent, _, names in os.walk(folder):
        for name in names:
            with suppress(FileNotFoundError):
                size += os.path.getsize(os.path.join(parent, name))
    return size


@pytest.fixture
def fill_disk(monkeypatch):
    """From then on, a folder cannot grow by more than so many bytes."""

    def fill(folder, free=0):
        limit = size_of(folder) + free

        def sync(descriptor):
            if os.path.isfile(descriptor) and size_of(folder) > limit:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

        monkeypatch.setattr(os, "fsync", sync)

    return fill


@pytest.fixture
def archive(inbox, name, tmp_path, small_objects):
    """An output of three runs on a disk of its own, and the fields of the last run."""
    for run in range(3):
        fields = deliver(inbox / str(run), run=run, shape=SHAPE)
    gpudecode.run(inbox, tmp_path / "disk" / name, threads=1)
    return tmp_path / "disk" / name, fields


def test_drop_works_on_a_full_disk(archive, fill_disk):
    output, fields = archive
    fill_disk(output.parent)
    assert "damaged" not in cli("drop", output, "--init-time", "2026-07-14..2026-07-15").stderr
    assert_holds(output, fields)
    cli("status", output, "--verify")


@pytest.mark.parametrize("free", [0, 8000])
def test_keep_works_on_a_full_disk(archive, inbox, fill_disk, free):
    output, fields = archive
    fill_disk(output.parent, free)
    fields |= deliver(inbox / "3", run=3, shape=SHAPE)
    report = gpudecode.run(inbox, output, keep="1d", threads=1, report=output.parent / "report.json")
    assert (report.ok, report.notices) == (True, ["2 runs dropped: 2026-07-14T00:00, 2026-07-15T00:00"])
    assert_holds(output, fields)


def test_an_object_that_a_kept_run_shares_is_never_freed(inbox, output, fill_disk):
    fields = deliver(inbox / "0") | deliver(inbox / "1", run=1)
    gpudecode.run(inbox, output)
    assert len(data_objects(output)) <= 2
    fill_disk(output)
    assert "No space left" in cli("drop", output, "--init-time", "2026-07-14", status=1).stderr
    assert_holds(output, fields)


def test_a_sort_that_fills_the_disk_gives_its_room_back(inbox, tmp_path, small_objects, fill_disk):
    output, fields = tmp_path / "out.zarr", {}
    for run in (1, 2, 3, 0):
        fields |= deliver(inbox / str(run), run=run, shape=SHAPE)
        gpudecode.run(inbox, output)
    before = size_of(output)
    fill_disk(output, before // 3)
    assert "No space left" in cli("sort", output, status=1).stderr
    assert size_of(output) == before
    assert_holds(output, fields)


def test_a_sort_looks_runs_up_once_however_many_the_axis_has(inbox, tmp_path, small_objects, monkeypatch):
    for run in (1, 0):
        deliver(inbox / str(run), run=run)
        gpudecode.run(inbox, tmp_path / "out.zarr", reserve="2026-07-15..2026-08-15/6h")
    searches = []
    search = gpudecode.model.layout.Group.blocks_of
    monkeypatch.setattr("gpudecode.model.layout.Group.blocks_of", lambda *given: searches.append(1) or search(*given))
    cli("sort", tmp_path / "out.zarr")
    assert len(searches) < 10


@pytest.mark.parametrize("left", [["snapshots/"], ["refs/branch.main/", "snapshots/1CECHNKREP0F1RSTCMT0"]])
def test_an_index_whose_creation_failed_is_created_again(inbox, tmp_path, left):
    output = tmp_path / "out.icechunk"
    for name in left:
        (output / name.rpartition("/")[0]).mkdir(parents=True)
        if not name.endswith("/"):
            (output / name).write_bytes(b"ICE")
    deliver(inbox / "a")
    assert make(inbox, output).ok
    assert stock_tree(output)["surface"].temperature.notnull().all()
