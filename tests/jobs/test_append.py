"""An output grows in any order of arrival, and keeps what it has."""

import random
import shutil
from itertools import permutations, product

import numpy as np
import pytest
import xarray as xr

import gpudecode
from tests.support.command import cli
from tests.support.forecasts import RAIN, Slot, assert_holds, deliver, forecast, hourly, objects

FIRST = {"run": 1, "steps": [2], "variables": ["wind_u"], "members": [0], "levels": [700]}
LATER = [
    {"run": 0},
    {"run": 2},
    {"steps": [1, 3]},
    {"variables": ["temperature"]},
    {"members": [1, -1]},
    {"levels": [850, 500]},
]


@pytest.mark.parametrize("seed", range(3))
def test_every_axis_grows_in_any_order_though_each_source_is_deleted_after_its_run(inbox, output, seed):
    fields, changes = {}, [{}, *LATER]
    random.Random(seed).shuffle(changes)
    for number, change in enumerate(changes):
        fields |= deliver(inbox / str(number), **FIRST | change)
        assert gpudecode.run(inbox, output).ok
        (inbox / str(number)).unlink()
    assert_holds(output, fields)
    cli("status", output)


def test_an_earlier_run_moves_no_chunk_and_the_notice_says_how_to_sort(inbox, tmp_path, small_objects):
    output = tmp_path / "out.zarr"
    deliver(inbox / "later", run=1)
    gpudecode.run(inbox, output)
    shards = {key: content for key, content in objects(output).items() if "/temperature/c/" in key}
    deliver(inbox / "earlier", run=0)
    (notice,) = gpudecode.run(inbox, output).notices
    assert '.sortby("init_time")' in notice
    assert "--reserve" in notice
    assert shards
    assert shards.items() < objects(output).items()


def test_a_backfill_into_reserved_room_stays_ascending(inbox, tmp_path):
    output = tmp_path / "out.zarr"
    fields = deliver(inbox / "later", run=2)
    gpudecode.run(inbox, output, reserve="2026-07-14..2026-07-17/24h")
    fields |= deliver(inbox / "earlier", run=0)
    assert not gpudecode.run(inbox, output).notices
    assert list(xr.open_zarr(output, group="surface").init_time.dt.day) == [14, 15, 16, 17]
    assert_holds(output, fields)


def test_a_corrected_file_replaces_its_own_fields_and_withdraws_those_that_it_drops(inbox, output):
    deliver(inbox / "a")
    other = deliver(inbox / "b", steps=[2])
    gpudecode.run(inbox, output)
    (inbox / "b").unlink()
    corrected = deliver(inbox / "a", variables=["wind_u"], seed=1)
    assert gpudecode.run(inbox, output).ok
    assert_holds(output, other | corrected)


def test_a_correction_counts_as_one_after_its_file_was_absent_for_a_run(inbox, output):
    deliver(inbox / "a")
    gpudecode.run(inbox, output)
    (inbox / "a").unlink()
    other = deliver(inbox / "b", steps=[2])
    gpudecode.run(inbox, output)
    corrected = deliver(inbox / "a", variables=["wind_u"], seed=1)
    assert gpudecode.run(inbox, output).ok
    assert_holds(output, other | corrected)


def test_a_name_that_is_reused_for_other_steps_and_runs_takes_nothing_away(inbox, output):
    fields = {}
    for run, step in [(0, 1), (0, 2), (1, 1)]:
        fields |= deliver(inbox / "latest", run=run, steps=[step])
        assert gpudecode.run(inbox, output).ok
    assert_holds(output, fields)


def test_a_damaged_new_version_takes_nothing_away(inbox, output):
    fields = deliver(inbox / "a")
    gpudecode.run(inbox, output)
    (inbox / "a").write_bytes(forecast()[:-20])
    assert "truncated" in str(gpudecode.run(inbox, output).failures)
    assert_holds(output, fields)


@pytest.mark.parametrize("first_copy", ["together", "stored", "deleted"])
def test_copies_that_differ_are_named_by_file_and_offset_and_the_first_is_kept(inbox, output, first_copy):
    fields = deliver(inbox / "a", variables=["wind_u"])
    (offset,) = (field.offset for field in gpudecode.scan(inbox / "a"))
    if first_copy != "together":
        gpudecode.run(inbox, output)
    if first_copy == "deleted":
        (inbox / "a").unlink()
    (inbox / "b").write_bytes(bytes(8) + forecast(variables=["wind_u"], seed=1))
    for _ in ("now", "and on a rerun"):
        (failure,) = gpudecode.run(inbox, output).failures
        assert (failure.source, failure.offset) == ((inbox / "b").as_posix(), offset + 8)
        assert f"{inbox / 'a'}, offset {offset}" in failure.cause
    cli("status", output, status=1)
    assert_holds(output, fields)
    (inbox / "b").rename(inbox.parent / "b")
    fields |= deliver(inbox / "c", steps=[2])
    assert gpudecode.run(inbox, output).ok
    assert_holds(output, fields)
    cli("status", output)


@pytest.mark.parametrize("seed", range(3))
def test_random_deliveries_end_as_a_dictionary_of_the_latest_versions_would(inbox, output, seed):
    chance, model, files = random.Random(seed), {}, {}
    unused = [
        {"run": run, "steps": [step], "members": members}
        for run, step, members in product(range(3), (1, 2, 3), ([0], [-1, 1]))
    ]
    chance.shuffle(unused)

    def write(name, description):
        variables = chance.sample(["temperature", "wind_u", RAIN], chance.randint(1, 3))
        new = deliver(inbox / name, **description, variables=variables, seed=chance.randrange(1 << 30))
        earlier = model.get(name, {})
        model[name] = new if new.keys() <= earlier.keys() else earlier | new  # only a part of the old corrects it
        files[name] = description

    for turn in range(16):
        name, action = chance.choice([*files, None]), chance.choice(["add", "delete", "correct", "copy", "damage"])
        if action == "add" or name is None:
            write(f"file{turn}", unused.pop())
        elif action == "correct":
            write(name, files[name])
        elif action == "delete":
            (inbox / name).unlink(missing_ok=True)
        elif action == "copy" and (inbox / name).exists():
            shutil.copy(inbox / name, inbox / f"copy{turn}")
            del files[name]  # to correct one of two copies would be a conflict
        elif action == "damage":
            (inbox / name).write_bytes(forecast(**files[name])[:100])
            assert [failure.source for failure in gpudecode.run(inbox, output).failures] == [(inbox / name).as_posix()]
            write(name, files[name])
        if any(inbox.iterdir()):
            assert gpudecode.run(inbox, output).ok
        if turn % 4 == 3:
            assert_holds(output, {slot: values for fields in model.values() for slot, values in fields.items()})


@pytest.mark.parametrize("order", list(permutations([1, 2, 3])), ids=str)
def test_windows_are_computed_when_their_second_end_arrives_in_a_run_of_its_own(inbox, output, order):
    fields = {}
    for step in order:
        fields |= deliver(inbox / str(step), steps=[step], variables=[RAIN])
        assert gpudecode.run(inbox / str(step), output, accumulate="1h").ok
    assert_holds(output, fields | hourly(fields))


def test_a_correction_reaches_the_windows_on_both_sides(inbox, output):
    fields = {}
    for step, seed in [(1, 0), (2, 0), (3, 0), (2, 1)]:
        fields |= deliver(inbox / str(step), steps=[step], variables=[RAIN], seed=seed)
        gpudecode.run(inbox, output, accumulate="1h")
    assert_holds(output, fields | hourly(fields))


@pytest.mark.parametrize("order", [(-1, 0, 1), (1, -1, 0), (0, 1, -1)], ids=str)
def test_statistics_take_in_each_member_as_it_arrives(inbox, output, order):
    members = []
    for member in order:
        members += deliver(inbox / f"m{member}", variables=["wind_u"], members=[member]).values()
        report = gpudecode.run(inbox, output, ensemble="min,max")
        absent = sorted(order[len(members) :])
        assert report.absent_members == ({"surface": {"2026-07-14T00:00": absent}} if absent else {})
    expected = {"min": np.min(members, 0), "max": np.max(members, 0), "member_count": np.full(12, 3)}
    assert_holds(output, {Slot(f"wind_u_{name}", 0, 1): values for name, values in expected.items()})


@pytest.mark.parametrize("pattern", ["", "*", "**/*"])
@pytest.mark.posix
def test_a_source_folder_may_hold_this_output_and_others(inbox, tmp_path, pattern):
    fields = deliver(inbox / "a")
    (tmp_path / "link").symlink_to(inbox)
    for name in ("out.zarr", "out.parquet", "out.zarr"):
        report = gpudecode.run(inbox / pattern, tmp_path / "link" / name)
        assert (report.ok, report.files_scanned + report.files_unchanged) == (True, 1)
    assert_holds(inbox / "out.parquet", fields)
