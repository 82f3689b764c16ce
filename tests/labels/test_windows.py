"""Intervals whose length depends on the run, and the notices about times."""

import json
import logging
from datetime import datetime

import numpy as np
import pyarrow.parquet as pq
import pytest
import xarray as xr

import gpudecode
from tests.support import labelled as lab
from tests.support import messages as m
from tests.support.command import cli
from tests.support.labelled import DAY, HOUR, Archive, at_first_point

MONTHS = [lab.february_from_january(), lab.march_from_february()]


def days(windows):
    return (windows / np.timedelta64(1, "D")).values.tolist()


@pytest.mark.parametrize("one_by_one", [False, True])
@pytest.mark.parametrize("order", [1, -1])
def test_monthly_means_at_one_lead_time_are_one_variable(tmp_path, order, one_by_one):
    archive = Archive(tmp_path)
    notices = archive.take_all(MONTHS[::order], one_by_one=one_by_one)
    surface = archive.surface.sortby("init_time")
    assert list(surface.data_vars) == ["temperature_2m_avg"]
    assert at_first_point(surface.temperature_2m_avg) == [275, 278]
    assert days(surface.temperature_2m_avg_window) == [[28], [31]]
    assert "temperature_2m_avg_window depends on init_time" in notices
    cli("sort", archive.output)
    assert days(archive.surface.temperature_2m_avg_window) == [[28], [31]]
    cli("status", archive.output, "--verify")


def test_the_engine_has_the_same_windows(tmp_path):
    archive = Archive(tmp_path)
    archive.take(*MONTHS)
    assert xr.open_dataset(archive.files, engine="gpudecode").identical(archive.surface)


def test_a_month_that_comes_after_the_rest_of_its_run_joins_the_variable(tmp_path):
    archive = Archive(tmp_path)
    february = datetime(2025, 2, 1)
    archive.take(MONTHS[0], lab.mean_over(february, february, datetime(2025, 3, 1), 276))
    archive.take(MONTHS[1])
    assert list(archive.surface.data_vars) == ["temperature_2m_avg"]


@pytest.mark.parametrize("one_by_one", [False, True])
def test_a_run_that_has_both_lengths_keeps_each_field_once(tmp_path, one_by_one):
    archive = Archive(tmp_path)
    archive.take(*MONTHS)
    shorter = lab.mean_over(datetime(2025, 2, 1), datetime(2025, 3, 4), datetime(2025, 4, 1), 279)
    later = lab.mean_over(datetime(2026, 1, 1), datetime(2026, 2, 1), datetime(2026, 3, 1), 274)
    archive.take_all([shorter, later], one_by_one=one_by_one)
    assert at_first_point(archive.surface.temperature_2m_avg) == [275, 278, 274]
    assert at_first_point(archive.surface.temperature_2m_avg_672h) == [None, 279, None]


def over(day, start, end, process):
    init = m.INIT + day * DAY
    times = m.interval(init + end * HOUR, m.time_range(process, end - start))
    return m.message(lab.constant(m.product(8, (1, 8), time=start, after=times), end - start), init=init)


def test_two_lengths_that_one_run_has_stay_apart_in_a_run_that_lacks_one(tmp_path):
    archive = Archive(tmp_path)
    archive.take(over(0, 3, 12, 2), over(1, 3, 12, 2), over(1, 6, 12, 2))
    assert at_first_point(archive.surface.precipitation_max) == [None, 6]
    assert at_first_point(archive.surface.precipitation_max_9h) == [9, 9]


@pytest.mark.parametrize(
    ("process", "first", "second", "variables"),
    [
        pytest.param(1, 0, 12, 2, id="a running total is no bucket"),
        pytest.param(1, 21, 12, 2, id="amounts over 3 h and 12 h are not comparable"),
        pytest.param(1, 0, 1, 1, id="a day that a clock change has shortened"),
        pytest.param(2, 21, 12, 1, id="a maximum since a fixed hour"),
        pytest.param(2, 0, 12, 2, id="a maximum of the whole run"),
    ],
)
def test_which_intervals_of_different_runs_are_one_variable(tmp_path, process, first, second, variables):
    archive = Archive(tmp_path)
    archive.take_all([over(0, first, 24, process), over(1, second, 24, process)], one_by_one=True)
    assert len(archive.surface.data_vars) == variables


def test_a_table_gives_the_windows_that_differ_by_run(tmp_path):
    archive = Archive(tmp_path, "out.parquet")
    archive.take_all(MONTHS, one_by_one=True)
    metadata = pq.read_metadata(max(archive.output.glob("surface/*/*.parquet"))).metadata
    lead_minutes = str(59 * 1440)
    usual = json.loads(metadata[b"gpudecode_window_minutes"])
    by_run = json.loads(metadata[b"gpudecode_window_minutes_by_run"])
    assert usual == {"surface": {"temperature_2m_avg": {lead_minutes: 28 * 1440}}}
    assert by_run == {"surface": {"temperature_2m_avg": {"2025-02-01T00:00": {lead_minutes: 31 * 1440}}}}


DOUBTFUL = {
    "the start and the end are used": m.message(
        m.field(m.product(8, (1, 8), after=m.interval(m.INIT + 6.5 * HOUR, m.time_range(1, 12))))
    ),
    "marked as the verifying time": lab.temperature(time=24, significance=2),
    "marked as a local time": lab.temperature(significance=4),
    "template 4.9999 is unknown, so the lead time is taken as 0": m.message(m.field(m.product(9999, time=6))),
}


@pytest.mark.parametrize("doubt", DOUBTFUL)
def test_a_guessed_time_is_a_notice_wherever_fields_are_read(tmp_path, caplog, doubt):
    archive = Archive(tmp_path)
    notice = archive.take(DOUBTFUL[doubt])
    (source,) = archive.files
    assert doubt in notice
    assert f"{source}, offset 109" in notice
    assert notice in cli("inspect", source).stderr
    for read in (gpudecode.scan, lambda source: xr.open_dataset(source, engine="gpudecode")):
        caplog.clear()
        with caplog.at_level(logging.WARNING, "gpudecode"):
            read(source)
        assert caplog.messages == [notice]


def test_a_verifying_time_that_is_the_start_too_is_no_guess(tmp_path):
    assert Archive(tmp_path).take(lab.temperature(significance=2)) == ""


def half_hourly_means(*ends):
    def mean(end):
        times = m.interval(m.INIT + end * HOUR, m.time_range(0, 30, m.MINUTES))
        return m.field(m.product(8, (4, 7), time=round(60 * end) - 30, unit=m.MINUTES, after=times))

    return m.message(*map(mean, ends))


@pytest.mark.parametrize(
    ("ends", "lead_time", "is_trap"),
    [
        ((0.5, 1, 1.5, 2), None, False),
        ((0.5, 1, 1.5, 2), "1h..2h", False),
        ((0.5, 1, 1.5, 2), "30min", False),
        ((0.5, 1, 1.5, 2), "1h,2h", True),
        ((0.5, 1, 1.5, 2), "2h", True),
        ((0.5, 2), None, False),  # the others are late
        ((1, 2), None, True),  # a glob has chosen the files
    ],
)
def test_a_mean_that_is_shorter_than_the_chosen_steps_is_a_notice(tmp_path, ends, lead_time, is_trap):
    notices = Archive(tmp_path, lead_time=lead_time).take(half_hourly_means(*ends))
    assert ("shortwave_down_avg at 2h covers only the last 30min, not the 1h before it" in notices) == is_trap
    assert bool(notices) == is_trap
