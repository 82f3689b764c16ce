"""Samples whose steps come from successive runs."""

from functools import partial

import numpy as np
import pytest

import gpudecode
from gpudecode import Loader, UsageError
from tests.support import timelines as t
from tests.support.batches import counting_fetches
from tests.support.ground import hours_of


def table_of(loader):
    """The valid hours of each sample, and its values at the first point as (step, channel)."""
    return {
        tuple(hours): values[..., 0, 0].tolist()
        for batch in loader
        for hours, values in zip(hours_of(batch.valid_time), batch.values, strict=True)
    }


def analyses(folder, hours):
    return t.deliver(folder, *(t.instant(hour, hour, t.noise(hour)) for hour in hours))


def test_analyses_make_sequences_that_never_step_over_a_gap(tmp_path):
    loader = Loader(analyses(tmp_path, [0, 1, 2, 3, 5, 6, 7]), "temperature", along="valid_time", steps=3)
    expected = [(0, 1, 2), (1, 2, 3), (5, 6, 7)]
    assert table_of(loader) == {hours: [[t.noise(hour)] for hour in hours] for hours in expected}
    assert (loader.samples, loader.left_out) == (3, 2)


def test_the_steps_may_be_further_apart_than_the_analyses(tmp_path):
    loader = Loader(analyses(tmp_path, range(8)), "temperature", along="valid_time", steps=2, interval="6h")
    assert list(table_of(loader)) == [(0, 6), (1, 7)]


def test_overlapping_samples_share_their_cached_fields(tmp_path):
    loader = Loader(analyses(tmp_path, range(12)), "temperature", along="valid_time", steps=4, shuffle=True)
    with counting_fetches() as fetch:
        assert len(list(loader)) == 9
    assert fetch.call_count == 12


def test_the_error_for_analyses_along_lead_time_names_the_way(tmp_path):
    with pytest.raises(UsageError, match=r"(?s)no room for 2 steps.*along='valid_time'"):
        Loader(analyses(tmp_path, range(3)), "temperature", steps=2)


def test_each_time_comes_from_the_newest_run_that_has_all_channels(tmp_path):
    inbox = t.deliver(tmp_path, t.forecast(0, 6, since_start=True), t.forecast(3, 4, since_start=True))
    loader = Loader(inbox, ["temperature", "precipitation_1h"], along="valid_time", steps=2)
    run_at = {1: 0, 2: 0, 3: 0, 4: 3, 5: 3, 6: 3, 7: 3}  # a run has no rain at its start
    step = {hour: [t.temperature_of(run, hour), t.rain_of(run, hour - 1, hour)] for hour, run in run_at.items()}
    assert table_of(loader) == {(hour, hour + 1): [step[hour], step[hour + 1]] for hour in range(1, 7)}
    assert [hours_of(batch.init_time)[0] for batch in loader] == [0, 0, 0, 3, 3, 3]


def test_each_member_is_a_sequence_of_its_own(tmp_path):
    files = [
        t.instant(hour, hour, 10 * hour + number, model="MEPS", member=number) for hour in range(3) for number in (0, 1)
    ]
    (batch,) = Loader(t.deliver(tmp_path, *files), "temperature", along="valid_time", steps=2, batch_size=9)
    assert batch.member.tolist() == [0, 1, 0, 1]
    assert batch.values[..., 0, 0, 0].tolist() == [[0, 10], [1, 11], [10, 20], [11, 21]]


def test_analysed_channels_join_the_forecast_of_the_others_as_in_era5(tmp_path):
    files = [t.instant(hour, hour, t.noise(hour)) for hour in range(9)]
    files += [t.interval(run, hour - 1, hour, hour) for run in (0, 4) for hour in range(run + 1, run + 5)]
    loader = Loader(t.deliver(tmp_path, *files), ["t", "tp_1h", "tp_3h"], along="valid_time")
    assert table_of(loader) == {(hour,): [[t.noise(hour), hour, 3 * hour - 3]] for hour in range(3, 9)}


@pytest.mark.parametrize("along", ["lead_time", "valid_time"])
def test_a_window_is_summed_over_analyses_and_never_across_a_gap(tmp_path, along):
    inbox = t.deliver(tmp_path, *(t.interval(hour, hour - 1, hour, t.noise(hour)) for hour in (1, 2, 3, 4, 6, 7, 8)))
    loader = Loader(inbox, "precipitation_3h", along=along)
    assert loader.left_out == 4
    with pytest.raises(UsageError, match="never add up to precipitation_30min"):
        Loader(inbox, "precipitation_30min", along=along)
    assert table_of(loader) == {(end,): [[sum(map(t.noise, range(end - 2, end + 1)))]] for end in (3, 4, 8)}


def test_means_over_runs_are_weighted_as_latest_weighs_them(tmp_path):
    files = [t.interval(run, run, run + end, run + end, t.SUN, t.MEAN) for run in (0, 3, 6) for end in (1, 3)]
    inbox = t.deliver(tmp_path, *files)
    found = table_of(Loader(inbox, "shortwave_down_6h", along="valid_time"))
    assert found == {(6,): [[4.5]], (7,): [[pytest.approx((8 + 18 + 7) / 6)]], (9,): [[7.5]]}
    latest = gpudecode.open(inbox, latest=True, accumulate="6h")["surface"]["shortwave_down_6h"][:, 0, 0]
    np.testing.assert_allclose(np.ravel(list(found.values())), latest.dropna("valid_time"), rtol=1e-6)


def test_a_lead_time_that_was_chosen_does_not_make_analyses(tmp_path):
    inbox = t.deliver(tmp_path, *(t.forecast(run, 1) for run in range(3)))
    with pytest.raises(UsageError, match="none is whole"):
        Loader(inbox, "precipitation_2h", lead_time="1h")


def test_too_many_steps_are_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("gpudecode.loader.samples.MOST_STEPS", 11)
    with pytest.raises(UsageError, match="more than 11 steps"):
        Loader(analyses(tmp_path, range(6)), "temperature", along="valid_time", steps=3)


def test_valid_time_splits_a_reanalysis_without_a_loss(tmp_path):
    files = [t.instant(hour, hour, hour) for hour in range(1, 9)]
    files += [t.interval(run, hour - 1, hour, hour) for run in (0, 4) for hour in range(run + 1, run + 5)]
    split = partial(Loader, t.deliver(tmp_path, *files), ["t", "tp_1h"], along="valid_time")
    early, late = split(valid_time="2026-07-14T01..2026-07-14T02"), split(valid_time="2026-07-14T03..2026-07-15")
    assert [*table_of(early), *table_of(late)] == [(hour,) for hour in range(1, 9)]
    assert early.left_out == late.left_out == 0
    assert list(table_of(split(valid_time="2026-07-14T02..2026-07-14T04", steps=2))) == [(2, 3), (3, 4)]
    with pytest.raises(UsageError, match=r"no sample has all its steps within valid_time.* 2026-07-14T08:00 UTC"):
        split(valid_time="2027-01-01")
    with pytest.raises(UsageError, match=r"^the sources have no t among what is chosen with lead_time=$"):
        split(lead_time="1h..4h")


def test_valid_time_chooses_among_the_steps_of_forecasts_too(tmp_path):
    inbox = t.deliver(tmp_path, t.forecast(0, 4), t.forecast(3, 4))
    loader = Loader(inbox, "temperature", valid_time="2026-07-14T03..2026-07-14T04")
    assert [(*hours_of(batch.init_time), *hours_of(batch.valid_time[0])) for batch in loader] == [
        (0, 3),
        (0, 4),
        (3, 3),
        (3, 4),
    ]
    assert loader.left_out == 0
