"""What a file that comes again replaces, withdraws and keeps."""

import pytest

import gpudecode
from tests.support.command import cli
from tests.support.forecasts import assert_holds, deliver, forecast
from tests.support.reference import open_store

FIRST = {"steps": [1, 2], "variables": ["temperature", "wind_u"], "members": [0, 1], "levels": [500, 850]}


@pytest.mark.parametrize(
    ("change", "withdraws"),
    [
        ({"steps": [1]}, True),
        ({"variables": ["wind_u"]}, True),
        ({"members": [1]}, True),
        ({"levels": [850]}, True),
        ({"steps": [3]}, False),
        ({"variables": ["wind_v"]}, False),
        ({"members": [-1]}, False),
        ({"levels": [700]}, False),
        ({"steps": [2, 3]}, False),
        ({"run": 1, "steps": [1]}, False),
    ],
    ids=str,
)
def test_only_a_version_with_nothing_new_withdraws_and_then_it_says_so(inbox, output, change, withdraws):
    earlier = deliver(inbox / "a", **FIRST)
    gpudecode.run(inbox, output)
    later = deliver(inbox / "a", **FIRST | change, seed=1)
    report = gpudecode.run(inbox, output)
    assert report.ok
    assert_holds(output, later if withdraws else earlier | later)
    said = [notice for notice in report.notices if notice.startswith("withdrawn")]
    assert [f"{inbox / 'a'} lacks them: 8 fields" in notice for notice in said] == [True] * withdraws


def test_members_under_one_name_are_kept_though_each_file_has_the_same_further_field(inbox, output):
    fields = {}
    for member in (0, 1, -1):
        content = forecast(variables=["wind_u"], members=[member]) + forecast(variables=["temperature"])
        fields |= deliver(inbox / "download", content)
        assert gpudecode.run(inbox, output).ok
    assert_holds(output, fields)


def test_a_correction_withdraws_from_a_group_in_which_it_has_no_field(inbox, output):
    deliver(inbox / "a", forecast() + forecast(levels=[850]))
    gpudecode.run(inbox, output)
    fields = deliver(inbox / "a", seed=1)
    assert gpudecode.run(inbox, output).ok
    assert_holds(output, fields)


@pytest.mark.parametrize("moves", [False, True])
def test_a_withdrawn_field_stays_if_a_deleted_file_had_it_too(inbox, output, tmp_path, moves):
    fields = deliver(inbox / "a")
    deliver(inbox / "b", variables=["temperature"])
    gpudecode.run(inbox, output)
    (inbox / "b").unlink()
    if moves:
        inbox = inbox.rename(tmp_path / "moved")
        gpudecode.run(inbox, output)
    fields |= deliver(inbox / "a", variables=["wind_u"], seed=1)
    assert gpudecode.run(inbox, output).ok
    assert_holds(output, fields)


def test_a_deleted_file_can_be_corrected_after_its_duplicates_were_replaced(inbox, output):
    deliver(inbox / "a")
    deliver(inbox / "b", variables=["temperature"])
    gpudecode.run(inbox, output)
    (inbox / "a").unlink()
    deliver(inbox / "b", variables=["temperature"], seed=1)
    gpudecode.run(inbox, output)
    fields = deliver(inbox / "a", variables=["temperature"], seed=1)
    assert gpudecode.run(inbox, output).ok
    assert_holds(output, fields)


@pytest.mark.parametrize(("new_name", "run_in_between"), [("a", True), ("a", False), ("renamed", True)])
def test_a_file_can_be_corrected_after_it_has_moved(inbox, output, tmp_path, new_name, run_in_between):
    deliver(inbox / "a")
    gpudecode.run(inbox, output)
    moved = inbox.rename(tmp_path / "moved")
    (moved / "a").rename(moved / new_name)
    if run_in_between:
        assert gpudecode.run(moved, output).ok
    fields = deliver(
        moved / new_name,
        variables=["wind_u"] if run_in_between and new_name == "a" else ["wind_u", "temperature"],
        seed=1,
    )
    report = gpudecode.run(moved, output)
    assert report.ok
    assert any("gone from another folder" in notice for notice in report.notices) is not run_in_between
    assert_holds(output, fields)


def test_a_namesake_in_another_folder_conflicts_while_the_first_is_there_and_never_withdraws(inbox, output):
    fields = deliver(inbox / "full/a")
    gpudecode.run(inbox, output)
    part = deliver(inbox / "part/a", variables=["wind_u"], seed=1)
    assert not gpudecode.run(inbox, output).ok
    assert_holds(output, fields)
    (inbox / "full/a").unlink()
    deliver(inbox / "part/a", variables=["wind_u"], seed=1)
    assert gpudecode.run(inbox, output).ok
    assert_holds(output, fields | part)


@pytest.mark.parametrize(("source", "status"), [("", 0), ("*.bin", 0), ("absent", 1), ("absent/*", 1)])
def test_a_look_at_an_empty_inbox_leaves_the_output_complete(inbox, output, source, status):
    deliver(inbox / "a")
    gpudecode.run(inbox, output)
    (inbox / "a").unlink()
    assert (inbox / source).as_posix() in cli("run", inbox / source, "-o", output, status=status).stderr
    assert ": complete" in cli("status", output).stdout


@pytest.mark.parametrize("options", [{}, {"keep_members": True, "units": "degC"}])
def test_a_torn_second_copy_leaves_the_statistics_of_the_first(options, inbox, tmp_path):
    output = tmp_path / "out.zarr"
    options = {"ensemble": "mean", **options}
    whole = forecast(members=(-1, 0, 1))
    (inbox / "a").write_bytes(whole)
    assert gpudecode.run(inbox, output, **options).ok
    before = open_store(output)["surface"]
    for length in (len(whole) * 2 // 3, len(whole) // 3):
        (inbox / "a").write_bytes(whole[:length])
        assert "has only in part" in gpudecode.run(inbox, output, **options).failures[-1].cause
        assert open_store(output)["surface"].identical(before)
    (inbox / "a").unlink()
    assert gpudecode.run(inbox, output, **options).ok
    assert open_store(output)["surface"].identical(before)
    (inbox / "a").write_bytes(forecast(members=(-1, 0, 1), seed=1))
    assert gpudecode.run(inbox, output, **options).ok
    assert not open_store(output)["surface"].identical(before)


def test_the_whole_steps_of_a_damaged_version_are_taken(inbox, tmp_path):
    def steps(*hours, seed=0):
        return forecast(steps=hours, variables=["temperature"], members=(-1, 0, 1), seed=seed)

    for name, content, is_sound in (
        ("grown", steps(1), True),
        ("grown", steps(1, 2, seed=1) + steps(3)[:60], False),
        ("fresh", steps(1, 2, seed=1), True),
    ):
        (inbox / "a").write_bytes(content)
        assert gpudecode.run(inbox, tmp_path / f"{name}.zarr", ensemble="mean").ok == is_sound
    assert open_store(tmp_path / "grown.zarr")["surface"].identical(open_store(tmp_path / "fresh.zarr")["surface"])


def test_statistics_that_differ_from_those_of_a_deleted_file_are_not_blamed_on_one_member(inbox, output):
    deliver(inbox / "a", steps=(1,), members=(-1, 0, 1))
    assert gpudecode.run(inbox, output, ensemble="mean").ok
    (inbox / "a").unlink()
    deliver(inbox / "b", steps=(1,), members=(-1, 0, 1), seed=1)
    failures = gpudecode.run(inbox, output, ensemble="mean").failures
    assert {"computed from it and other fields differ" in failure.cause for failure in failures} == {True}
