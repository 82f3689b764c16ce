"""`status` claims nothing untrue."""

import json

import pytest

import gpudecode
from gpudecode.archive.absent_runs import absent_runs
from tests.support.command import cli, invoke
from tests.support.faults import deaths
from tests.support.forecasts import deliver


@pytest.mark.parametrize("options", [{}, {"keep": "1d"}])
def test_at_no_moment_of_an_append_is_a_sound_object_called_damaged(inbox, output, tmp_path, small_objects, options):
    for run in (0, 1):
        deliver(inbox / str(run), run=run)
    gpudecode.run(inbox, output)
    deliver(inbox / "2", run=2, steps=[1, 2], variables=["temperature", "wind_v"])
    with deaths(output, tmp_path / "moments") as moments:
        gpudecode.run(inbox, output, **options)
    texts = [invoke("status", moment).stdout for moment in moments]
    assert any("incomplete" in text for text in texts)
    assert [text for text in texts if "damaged" in text or "lost" in text] == []


def test_metadata_that_a_dead_planner_has_not_written_is_a_failure(inbox, tmp_path, monkeypatch):
    deliver(inbox / "a")
    monkeypatch.setattr("gpudecode.archive.planner.publish_documents", lambda *arguments: None)
    gpudecode.run(inbox, tmp_path / "out.zarr")
    assert "its metadata is not written yet" in cli("status", tmp_path / "out.zarr", status=1).stdout


def test_an_old_run_that_lacks_steps_is_listed(inbox, output):
    for run in range(7):
        deliver(inbox / str(run), run=run, steps=[1, 2] if run else [1])
    gpudecode.run(inbox, output)
    lines = cli("status", output).stdout.splitlines()
    assert "steps are missing in 1 run" in lines[0]
    assert lines[-1].split()[0::5] == ["2026-07-14T00:00:00", "2h"]


def test_a_run_that_is_absent_from_an_even_series_is_named_unless_it_was_dropped(inbox, output):
    for run in (0, 1, 2, 4, 5, 6):
        deliver(inbox / str(run), run=run)
    gpudecode.run(inbox, output)
    cli("drop", output, "--init-time", "2026-07-15")
    text = cli("status", output).stdout
    assert "up to date, but the series lacks 1 run" in text
    assert "absent runs of surface: 2026-07-17T00:00:00" in text
    assert json.loads(cli("status", output, "--json").stdout)["groups"]["surface"]["absent_runs"] == [
        "2026-07-17T00:00:00"
    ]


@pytest.mark.parametrize(
    ("hours", "absent"),
    [
        ([0, 6, 12, 18, 48, 54, 60], [24, 30, 36, 42]),
        ([0, 6, 12, 24, 30], [18]),
        ([0, 3, 6, 24, 27, 30, 48, 51, 54], []),  # three runs each morning
        ([0, 72, 168, 240, 336], []),  # Mondays and Thursdays
        ([0, 24, 240], []),
        ([0], []),
    ],
)
def test_which_runs_an_even_series_lacks(hours, absent):
    assert absent_runs([3600 * hour for hour in hours], ()) == [3600 * hour for hour in absent]
