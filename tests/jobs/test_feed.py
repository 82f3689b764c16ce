"""What a feed needs: --expect, sort, the runs in status, drop and --keep."""

import json
import os
import shutil
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
import xarray as xr

import gpudecode
from tests.support import forecasts
from tests.support import labelled as lab
from tests.support import messages as m
from tests.support.command import cli
from tests.support.faults import deaths
from tests.support.forecasts import RAIN, assert_holds, data_objects, deliver, hourly, objects, stored

AXES = ("init_time", "lead_time", "member", "level")


def status(output, *flags, exit_status=0):
    return json.loads(cli("status", output, "--json", *flags, status=exit_status).stdout)


def is_ascending(group):
    return all(group.indexes[axis].is_monotonic_increasing for axis in AXES if axis in group.indexes)


def test_expect_lays_the_axis_out_and_defines_complete(inbox, output):
    fields = {}
    for step, missing in [(3, ["0h", "6h", "9h"]), (9, ["0h", "6h"]), (6, ["0h"]), (0, [])]:
        fields |= deliver(inbox / str(step), steps=[step])
        assert not gpudecode.run(inbox, output, expect="0h..6h/3h,9h" if step == 3 else None).notices
        (run,) = status(output)["runs"]
        assert (run["group"], run["init_time"]) == ("surface", "2026-07-14T00:00:00")
        assert (run["missing"], run["complete"]) == (missing, not missing)
        assert (": complete" in cli("status", output).stdout) == (not missing)
    assert run["lead_times"] == ["0h", "3h", "6h", "9h"]
    assert_holds(output, fields)


def test_a_step_that_is_only_planned_is_missing(inbox, output):
    deliver(inbox / "a")
    cli("plan", inbox, "-o", output)
    assert status(output, exit_status=1)["runs"][0]["missing"] == ["1h"]
    cli("worker", output)
    assert status(output)["runs"][0]["complete"]


@pytest.mark.parametrize(
    "flags",
    [
        "--expect 0h..21h",
        "--expect 21h..0h/3h",
        "--expect 0h..3h/0h",
        "--expect 3",
        "--keep -1d",
        "--keep 30",
        "--keep 6m",
    ],
)
def test_a_wrong_range_or_age_is_refused(inbox, output, flags):
    deliver(inbox / "a")
    assert flags.split()[0] in cli("run", inbox, "-o", output, *flags.split(), status=2).stderr
    assert not output.exists()


def scramble(inbox, output, **options):
    """Delivers every axis out of order, deleting each file."""
    first = {"run": 1, "steps": [3], "variables": ["wind_u", RAIN], "members": [1], "levels": [850]}
    fields = {}
    for number, change in enumerate([{}, {"steps": [1]}, {"run": 0}, {"levels": [500]}, {"steps": [2]}, {"run": 3}]):
        fields |= deliver(inbox / str(number), **first | change)
        assert gpudecode.run(inbox, output, **options).ok
        (inbox / str(number)).unlink()
    return fields


@pytest.mark.parametrize("chunks", [None, "init_time=1", "lead_time=2,y=2"])
@pytest.mark.parametrize("runs_share_shards", [True, False])
def test_an_unordered_store_says_so_until_it_is_sorted_and_then_takes_appends(
    inbox, tmp_path, request, chunks, runs_share_shards
):
    if not runs_share_shards:
        request.getfixturevalue("small_objects")
    output, options = tmp_path / "out.zarr", {"chunks": chunks, "accumulate": "1h"}
    fields = scramble(inbox, output, **options)
    for notices in (gpudecode.run(inbox, output, **options).notices, status(output)["notices"]):
        assert sum("gpudecode sort" in notice for notice in notices) == 3
    assert not is_ascending(xr.open_zarr(output, group="isobaric"))
    ascending = gpudecode.open(output)["isobaric"].to_dataset().load()
    assert is_ascending(ascending)

    assert "sorted isobaric" in cli("sort", output).stdout
    xr.testing.assert_identical(xr.open_zarr(output, group="isobaric"), ascending)
    assert not status(output, "--verify")["notices"]
    assert "every axis is in order" in cli("sort", output).stdout
    fields |= deliver(inbox / "next", run=1, steps=[4], variables=[RAIN], members=[1], levels=[850])
    assert gpudecode.run(inbox, output, **options).ok
    rain = {slot: values for slot, values in fields.items() if slot.variable == RAIN}
    assert_holds(output, fields | hourly(rain))


def test_sort_moves_members_and_leaves_their_statistics_and_held_inputs_right(inbox, bucket, tmp_path):
    output, options = f"{bucket.url}/out.zarr", {"ensemble": "max", "storage_options": bucket.options}

    def send(name, member, hour):
        field = m.field(m.product(1, time=hour, after=bytes([3, member, 4])), m.counting(10 * member + hour))
        path = m.write(inbox, m.message(field), name)
        assert gpudecode.run(path, output, **options).ok
        path.unlink()

    for name, member, hour in [("a", 3, 6), ("b", 1, 3), ("c", 2, 3)]:
        send(name, member, hour)
    cli("sort", output, *bucket.flags)
    send("d", 1, 6)
    surface = gpudecode.open(output, storage_options=bucket.options)["surface"]
    assert surface.temperature_max[0, :, 0, 0].values.tolist() == [23, 36]
    assert surface.temperature_member_count[0, :, 0, 0].values.tolist() == [2, 2]
    assert not bucket.listing("out.zarr/_gpudecode/sorted")


def test_a_sort_that_is_killed_at_any_moment_misleads_no_reader_and_is_finished_by_any_job(inbox, tmp_path):
    output = tmp_path / "out.zarr"
    fields = scramble(inbox, output)
    with deaths(output, tmp_path / "graves") as remains:
        cli("sort", output)
    after, unfinished = objects(output), 0
    for number, grave in enumerate(remains):
        found = stored(grave)
        assert all(np.array_equal(values, fields[slot]) for slot, values in found.items()), grave
        if found.keys() != fields.keys():
            unfinished += 1
            assert "a sort has not finished" in cli("status", grave, status=1).stdout
            with pytest.raises(gpudecode.OutputError, match="being sorted"):
                gpudecode.open(grave)
        if number % 2:
            cli("run", inbox, "-o", grave)
            assert_holds(grave, fields)
        cli("sort", grave)
        assert objects(grave) == after, grave
    assert unfinished > 2


def test_sort_refuses_pending_tasks_and_damage_and_changes_nothing(inbox, tmp_path):
    output = tmp_path / "out.zarr"
    scramble(inbox, output)
    deliver(inbox / "more", run=4, variables=["wind_u"], members=[1], levels=[850])
    cli("plan", inbox, "-o", output)
    assert "tasks pending" in cli("sort", output, status=1).stderr
    cli("worker", output)
    victim = data_objects(output)[0]
    victim.write_bytes(victim.read_bytes()[:-1] + b"?")
    before = objects(output)
    assert victim.as_posix() in cli("sort", output, status=1).stderr
    assert objects(output) == before


@pytest.mark.parametrize("runs_share_shards", [True, False])
def test_drop_frees_runs_and_their_files_bring_them_back_only_if_touched(
    inbox, output, tmp_path, request, runs_share_shards
):
    if not runs_share_shards:
        request.getfixturevalue("small_objects")
    runs = [deliver(inbox / str(run), run=run, shape=(30, 30)) for run in range(3)]
    written = gpudecode.run(inbox, output).bytes_written
    assert "ends before" in cli("drop", output, "--init-time", "2026-07-16..2026-07-14", status=2).stderr
    assert "dropped 2 runs" in cli("drop", output, "--init-time", "2026-07-13..2026-07-15").stdout
    assert sum(path.stat().st_size for path in data_objects(output)) < 0.6 * written
    assert "no such run" in cli("drop", output, "--init-time", "2026-07-14").stdout

    cli("run", inbox, "-o", output)
    moved = inbox.rename(tmp_path / "moved")
    assert "left out of a run that was dropped" in cli("run", moved, "-o", output).stderr
    assert_holds(output, runs[2])
    assert [run["init_time"] for run in status(output, "--verify")["runs"]] == ["2026-07-16T00:00:00"]
    os.utime(moved / "0", (0, 0))
    cli("run", moved, "-o", output)
    assert_holds(output, runs[0] | runs[2])


def test_a_drop_that_is_killed_is_finished_by_the_same_command(inbox, output, tmp_path):
    deliver(inbox / "0")
    kept = deliver(inbox / "1", run=1)
    gpudecode.run(inbox, output)
    shutil.rmtree(inbox)
    with deaths(output, tmp_path / "graves") as remains:
        cli("drop", output, "--init-time", "2026-07-14")
    for grave in remains:
        cli("drop", grave, "--init-time", "2026-07-14")
        assert_holds(grave, kept)
        cli("status", grave, "--verify")


def test_keep_drops_old_runs_and_leaves_out_late_ones_but_not_for_a_wrong_date(inbox, output):
    runs = {}
    for run in range(2, 7):
        runs[run] = deliver(inbox / str(run), run=run)
        assert gpudecode.run(inbox, output, keep="2d").ok
    assert_holds(output, runs[4] | runs[5] | runs[6])
    deliver(inbox / "late", run=0)
    future = deliver(inbox / "future", run=50_000)
    report = gpudecode.run(inbox, output, keep=timedelta(days=2))
    (notice,) = report.notices
    assert notice.startswith("left out, as older than --keep allows: the fields of 2026-07-14T00:00")
    assert_holds(output, runs[4] | runs[5] | runs[6] | future)


def test_status_gives_the_age_of_runs_and_fails_on_a_dead_feed(inbox, output, monkeypatch):
    began = datetime.now(UTC).replace(microsecond=0)
    monkeypatch.setattr(forecasts, "FIRST_RUN", began.replace(tzinfo=None, second=0) - timedelta(hours=5))
    deliver(inbox / "a")
    report = gpudecode.run(inbox, output, reserve=f"{began:%Y-%m-%dT%H}..{began:%Y-%m-%dT%H}/1h")
    found = status(output, "--max-age", "6h")
    assert 5 * 3600 <= found["runs"][0]["age_seconds"] < 6 * 3600
    assert began <= datetime.fromisoformat(report.time) <= datetime.fromisoformat(found["time"]) <= datetime.now(UTC)
    assert "old, and --max-age is 3h" in cli("status", output, "--max-age", "3h", status=1).stdout


def test_open_says_what_it_cannot_open(inbox, tmp_path):
    deliver(inbox / "a")
    gpudecode.run(inbox, tmp_path / "out.parquet")
    for name, reason in [("out.parquet", "holds tables"), ("absent", "does not exist, so it is no Zarr store")]:
        with pytest.raises(gpudecode.UsageError, match=reason):
            gpudecode.open(tmp_path / name)


def test_a_dropped_run_whose_file_has_moved_is_not_the_newest(inbox, output, tmp_path):
    fields = deliver(inbox / "a")
    deliver(inbox / "misdated", run=100)
    gpudecode.run(inbox, output)
    cli("drop", output, "--init-time", "2026-10-01..2026-12-01")
    assert gpudecode.run(inbox.rename(tmp_path / "moved"), output, keep="1d").ok
    assert_holds(output, fields)


def test_open_refuses_a_store_that_has_lost_its_lead_times(inbox, tmp_path):
    deliver(inbox / "a", steps=[1, 2])
    gpudecode.run(inbox, tmp_path / "out.zarr")
    (tmp_path / "out.zarr/surface/lead_time/c/0").unlink()
    with pytest.raises(gpudecode.OutputError, match="lost part of a coordinate"):
        gpudecode.open(tmp_path / "out.zarr")


def test_a_run_of_windows_alone_is_complete_without_the_steps_before_the_first(inbox, output):
    deliver(inbox / "a", steps=[1, 2, 3], variables=[RAIN])
    gpudecode.run(inbox, output, accumulate="2h", variable="precipitation_2h", expect="0h..3h/1h")
    assert status(output)["runs"][0]["complete"]


def test_keep_measures_each_model_from_its_own_newest_run(tmp_path):
    def runs_of(group):
        found = status(archive.output)["runs"]
        return [run["init_time"][5:10] for run in found if run["group"] == group]

    archive = lab.Archive(tmp_path, keep="1d")
    archive.take(*(lab.temperature(init=m.INIT + day * lab.DAY) for day in (0, 1)), delete=True)
    archive.take(lab.temperature(init=m.INIT + 30 * lab.DAY, centre=lab.ECMWF), delete=True)
    assert runs_of("surface") == ["07-14", "07-15"]
    archive.take(lab.temperature(init=m.INIT + 2 * lab.DAY))
    assert (runs_of("surface"), runs_of("surface_2")) == (["07-15", "07-16"], ["08-13"])


def test_keep_takes_joined_models_for_one(tmp_path):
    archive = lab.Archive(tmp_path, keep="1d", join_models=True)
    for day, process in enumerate([96, 96, 97, 97]):
        archive.take(lab.temperature(init=m.INIT + day * lab.DAY, process=(2, 0, process)))
    assert [run["init_time"][5:10] for run in status(archive.output)["runs"]] == ["07-16", "07-17"]


def test_members_that_a_deleted_torn_file_has_left_out_of_one_variable_are_a_gap(inbox, output):
    whole = forecasts.forecast(members=(-1, 0, 1))
    (inbox / "a").write_bytes(whole[:-10])
    cli("run", inbox, "-o", output, status=1)
    (inbox / "a").unlink()
    cli("run", inbox, "-o", output)
    assert "up to date, but inputs are missing" in cli("status", output).stdout
    assert status(output)["groups"]["surface"]["gaps"] == [
        "wind_u: at 1h of the run of 2026-07-14T00:00, members are missing that other fields have"
    ]
    deliver(inbox / "a", whole)
    cli("run", inbox, "-o", output)
    assert ": complete" in cli("status", output).stdout


def test_status_says_that_a_mistyped_output_does_not_exist(output):
    assert "does not exist" in cli("status", output, status=2).stderr
