"""Windows and statistics do not depend on when their sources are deleted."""

import shutil
from itertools import permutations

import numpy as np
import pytest

import gpudecode
from gpudecode.archive import input_copies as holding
from gpudecode.ledger.manifest import HeldRun
from tests.support import messages as m
from tests.support.command import cli
from tests.support.forecasts import RAIN, Slot, assert_holds, deliver, hourly, stored


def feed(inbox, output, name, options, **description):
    """Delivers a file, converts it and deletes it. Returns its fields and the report."""
    fields = deliver(inbox / name, **description)
    report = gpudecode.run(inbox, output, **options)
    (inbox / name).unlink()
    return fields, report


def held_bytes(output):
    return sum(path.stat().st_size for path in output.glob("_gpudecode/held/*"))


def extremes(members, name="wind_u", run=0, step=1):
    expected = {"min": np.min(members, 0), "max": np.max(members, 0), "member_count": np.full(12, len(members))}
    return {Slot(f"{name}_{statistic}", run, step): values for statistic, values in expected.items()}


@pytest.mark.parametrize("keep_members", [False, True])
def test_statistics_take_in_late_and_corrected_members(inbox, output, keep_members):
    options, members = {"ensemble": "min,max", "keep_members": keep_members}, {}
    for member, seed in [(1, 0), (-1, 0), (0, 0), (-1, 7)]:
        fields, report = feed(inbox, output, f"m{member}", options, variables=["wind_u"], members=[member], seed=seed)
        members |= fields
        assert report.ok
        assert_holds(output, extremes(list(members.values())) | (members if keep_members else {}))
    assert bool(held_bytes(output)) is not keep_members  # stored members need no copy
    cli("status", output, "--verify")


@pytest.mark.parametrize("order", list(permutations([1, 2, 3]))[::2], ids=str)
@pytest.mark.parametrize("totals_are_stored", [True, False])
def test_windows_take_in_late_and_corrected_steps(inbox, output, order, totals_are_stored):
    options, totals = {"accumulate": "1h", "variable": None if totals_are_stored else "precipitation_1h"}, {}
    for step, seed in [*((step, 0) for step in order), (2, 5)]:
        fields, report = feed(inbox, output, str(step), options, steps=[step], variables=[RAIN], seed=seed)
        totals |= fields
        assert report.ok
    assert_holds(output, hourly(totals) | (totals if totals_are_stored else {}))
    assert bool(held_bytes(output)) is not totals_are_stored


@pytest.mark.parametrize(
    "options",
    [
        {"accumulate": "3h"},
        {"accumulate": "3h", "ensemble": "mean,spread,p90", "probability": "precipitation_3h>=1"},
        {"accumulate": "3h", "ensemble": "mean,spread", "keep_members": True, "bbox": "130,30,140,40"},
        {"accumulate": "3h", "ensemble": "mean", "points": [("a", 35.03, 135.07)], "interpolate": "bilinear"},
    ],
    ids=["windows", "statistics", "region", "sites"],
)
def test_a_feed_with_bitmaps_gives_the_same_bits_as_one_run_with_all_files(sample, inbox, tmp_path, options):
    files = sample("leps", (3, 6, 9))
    gpudecode.run(files, tmp_path / "once.zarr", **options)
    for file in (files[1], files[2], files[0]):
        copy = shutil.copy(file, inbox)
        assert gpudecode.run(inbox, tmp_path / "fed.zarr", **options).ok
        shutil.move(copy, tmp_path / "deleted")
    assert gpudecode.open(tmp_path / "fed.zarr").equals(gpudecode.open(tmp_path / "once.zarr"))


def test_workers_and_an_object_store_have_the_held_inputs_too(inbox, bucket, tmp_path):
    output, members = f"{bucket.url}/out.zarr", []
    for member in (0, 1):
        members += deliver(inbox / f"m{member}", variables=["wind_u"], members=[member]).values()
        cli("plan", inbox, "-o", output, "--ensemble", "min,max", *bucket.flags)
        cli("worker", output, *bucket.flags)
        (inbox / f"m{member}").unlink()
    assert_holds(bucket.download("out.zarr", tmp_path), extremes(members))


def test_an_ensemble_that_came_whole_is_not_held(inbox, output):
    feed(inbox, output, "all", {"ensemble": "mean"}, members=[-1, 0, 1])
    assert not held_bytes(output)


@pytest.mark.parametrize(
    ("sizes", "held"),
    [([1] * 70, 64), ([100 << 20] * 6, 4), ([50 << 20] * 6, 5), ([1, 1, 300 << 20, 1, 1, 1, 1], 4)],
)
def test_the_bound_on_held_runs(sizes, held):
    runs = [HeldRun("surface", run, size) for run, size in enumerate(sizes)]
    other = HeldRun("isobaric", 0, 1 << 40)
    assert holding.within_the_bound([other, *runs]) == [other, *runs[-held:]]


def test_beyond_the_bound_a_statistic_is_blanked_and_fails_until_its_source_is_back(inbox, output, monkeypatch):
    monkeypatch.setattr(holding, "MOST_HELD_RUNS", 0)
    options, description, sizes = {"ensemble": "min,max"}, {"variables": ["wind_u"], "members": [0]}, []
    for run in range(6):
        feed(inbox, output, f"early{run}", options, run=run, **description)
        sizes.append(held_bytes(output))
    assert sizes == [sizes[0] * runs for runs in (1, 2, 3, 4, 4, 4)]
    others = {slot: values for slot, values in stored(output).items() if slot.run}

    late = deliver(inbox / "late", variables=["wind_u"], members=[1])
    report = gpudecode.run(inbox, output, **options)
    assert [failure.source for failure in report.failures] == [(inbox / "early0").as_posix()]
    assert any(notice.startswith("blanked") for notice in report.notices)
    assert_holds(output, others)
    assert "early0" in cli("status", output, status=1).stdout

    early = deliver(inbox / "early0", **description)
    assert gpudecode.run(inbox, output, **options).ok
    assert_holds(output, others | extremes([*early.values(), *late.values()]))


def test_a_damaged_copy_blanks_what_needs_it_and_is_never_taken_for_values(inbox, output):
    options = {"ensemble": "min,max"}
    feed(inbox, output, "early", options, variables=["wind_u"], members=[0])
    (copy,) = output.glob("_gpudecode/held/*")
    copy.write_bytes(copy.read_bytes()[:-10] + b"\0" + copy.read_bytes()[-9:])
    _, report = feed(inbox, output, "late", options, variables=["wind_u"], members=[1])
    assert [failure.source for failure in report.failures] == [copy.as_posix()]
    assert_holds(output, {})
    assert [failure.source for failure in gpudecode.run(inbox, output, **options).failures] == [
        (inbox / "early").as_posix()
    ]


def test_a_planned_file_that_vanishes_fails_until_it_is_back_or_its_run_is_dropped(inbox, output):
    fields = deliver(inbox / "a")
    for run in (1, 2):
        deliver(inbox / f"run{run}", run=run)
    cli("plan", inbox, "-o", output)
    for run in (1, 2):
        (inbox / f"run{run}").unlink()
    for _ in ("now", "and on a rerun"):
        assert "run1: the file is gone" in cli("run", inbox, "-o", output, status=1).stderr
    assert "run2: the file is gone" in cli("status", output, status=1).stdout
    fields |= deliver(inbox / "run1", run=1)
    cli("drop", output, "--init-time", "2026-07-16")
    cli("run", inbox, "-o", output)
    assert_holds(output, fields)


def test_two_copies_that_differ_may_both_be_deleted_and_the_first_stays(inbox, output):
    fields = deliver(inbox / "a")
    deliver(inbox / "b", seed=1)
    assert not gpudecode.run(inbox, output).ok
    for name in "ab":
        (inbox / name).unlink()
    assert gpudecode.run(inbox, output).ok
    assert_holds(output, fields)


def test_a_move_changes_nothing_even_where_inputs_are_no_longer_held(inbox, output, tmp_path, monkeypatch):
    monkeypatch.setattr(holding, "MOST_HELD_RUNS", 0)
    monkeypatch.setattr(holding, "ALWAYS_HELD_RUNS", 0)
    for member in (0, 1):
        deliver(inbox / f"m{member}", members=[member])
    gpudecode.run(inbox, output, ensemble="mean")
    before = stored(output)
    (inbox / "m0").unlink()
    assert gpudecode.run(inbox.rename(tmp_path / "moved"), output, ensemble="mean").ok
    assert_holds(output, before)


def test_nceps_ensemble_is_short_of_members_until_it_has_one_more_than_its_stated_size(inbox, tmp_path):
    output = tmp_path / "out.zarr"
    for members, verdict in [((0, 1, 2), "inputs are missing"), ((3,), ": complete")]:
        fields = [m.field(m.product(1, after=bytes([3, number, 3])), m.counting(number)) for number in members]
        path = m.write(inbox, m.message(*fields, centre=7), f"from{members[0]}")
        assert gpudecode.run(inbox, output, ensemble="mean").ok
        path.unlink()
        assert verdict in cli("status", output).stdout
    assert gpudecode.open(output)["surface"].temperature_mean.values.ravel()[0] == 1.5
