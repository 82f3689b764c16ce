"""Runs that are read as a stack give what their tasks give, and what ecCodes reads."""

import csv
from dataclasses import replace
from datetime import datetime, timedelta
from unittest import mock

import numpy as np
import pytest
import xarray as xr

import gpudecode
from gpudecode.archive import diff
from gpudecode.backends.cpu import instruction_sets
from gpudecode.grib.packing import CCSDS
from gpudecode.samples import write_sample
from gpudecode.sources import table
from tests.backends.test_codecs import ccsds
from tests.backends.test_codecs import field as ccsds_field
from tests.support import messages as m
from tests.support import packer
from tests.support.command import spawn
from tests.support.forecasts import FIRST_RUN, RAIN, Slot, deliver, forecast

pytestmark = pytest.mark.skipif(not instruction_sets(), reason="the extension was not built")

SITES = [("Tokyo", 35.69, 139.75), ("Naha", 26.2, 127.7), ("far away", 0, 0)]
SITE = (39, 131)  # point 5 of `messages.latlon`


def exported(sources, output, *, by_tasks=False, **options):
    """The report without its times, and whether any block was left to its tasks."""
    with mock.patch.object(diff, "diff", wraps=diff.diff) as compared, pytest.MonkeyPatch.context() as patch:
        if by_tasks:
            patch.setattr(table, "IS_BUILT", False)
        output.unlink(missing_ok=True)
        report = gpudecode.run(sources, output, **options)
    return replace(
        report, seconds=dict.fromkeys(report.seconds), time="", notices=sorted(report.notices), bytes_read=0
    ), compared.called


def assert_as_by_tasks(sources, output, *, is_stacked=True, **options):
    expected_report, _ = exported(sources, output, by_tasks=True, **options)
    expected = output.read_bytes()
    report, took_tasks = exported(sources, output, **options)
    assert took_tasks != is_stacked
    assert report == expected_report
    if output.suffix == ".csv":
        assert output.read_bytes() == expected
    else:
        output.with_name("expected.nc").write_bytes(expected)
        xr.testing.assert_identical(xr.load_dataset(output), xr.load_dataset(output.with_name("expected.nc")))
    return report


def rows_of(path):
    with path.open(encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


@pytest.fixture(scope="module")
def leps(tmp_path_factory):
    """Four runs with the fields in different orders. One lacks a member, and one lacks a step."""
    folder = tmp_path_factory.mktemp("leps")
    for number in range(4):
        run = datetime(2026, 7, 14) + number * timedelta(hours=6)
        steps = [timedelta(hours=hours) for hours in ((3, 9) if number == 3 else (3, 6, 9))]
        write_sample("leps", folder, init_time=run, lead_times=steps, absent_members=[2] * (number == 1), seed=number)
    return folder


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"interpolate": "bilinear", "units": "degC,mm", "timezone": "Asia/Tokyo"},
        {"variable": "TMP", "member": "0..3", "init_time": "2026-07-14T06..2026-07-14T12"},
        {"derive": "wind_speed,wind_direction", "ensemble": "mean,spread,p90", "keep_members": True},
        {"accumulate": "3h", "probability": "precipitation_3h>=1000", "lead_time": "6h..9h"},
        {"points": None, "bbox": (139, 35, 141, 37), "accumulate": "6h"},
        {"points": None, "bbox": (139, 35, 141, 37), "regrid": 0.5, "ensemble": "max"},
    ],
    ids=str,
)
def test_every_kind_of_option(leps, tmp_path, options):
    assert assert_as_by_tasks(leps, tmp_path / "out.csv", **{"points": SITES} | options).fields_written


def test_netcdf_and_a_stream(leps, tmp_path, monkeypatch):
    options = {"points": SITES, "ensemble": "mean", "keep_members": True}
    assert_as_by_tasks(leps, tmp_path / "out.nc", **options)
    stacked = gpudecode.to_arrow(leps, **options).read_all()
    monkeypatch.setattr(table, "IS_BUILT", False)
    assert stacked.equals(gpudecode.to_arrow(leps, **options).read_all())


@pytest.mark.parametrize(
    "limit", ["gpudecode.archive.new_fields.FIELDS_IN_MEMORY", "gpudecode.view.stacked._MOST_FIELDS"]
)
def test_values_are_those_of_eccodes_however_little_is_held_at_once(tmp_path, monkeypatch, limit):
    monkeypatch.setattr(limit, 40)
    monkeypatch.setattr("gpudecode.sinks.shapes._FIELDS_A_BLOCK", 40)
    expected = {}
    for run in range(7):
        steps = [(1, 2), (2, 1), (1, 2, 3)][run % 3]
        expected |= deliver(
            tmp_path / f"in/{run}", run=run, steps=steps, variables=("wind_u", RAIN), members=(1, 0, -1)
        )
    _, took_tasks = exported(tmp_path / "in", tmp_path / "out.csv", points=(39.99, 135.02))
    found = {
        Slot(
            name,
            (datetime.fromisoformat(row["init_time"]) - FIRST_RUN).days,
            int(row["lead_minutes"]) // 60,
            int(row["member"]),
        ): float(row[name])
        for row in rows_of(tmp_path / "out.csv")
        for name in ("wind_u", RAIN)
    }
    assert not took_tasks
    assert found == {slot: values[6] for slot, values in expected.items()}


def test_fields_are_built_for_one_run_of_a_kind(tmp_path, monkeypatch):
    for run in range(20):
        (tmp_path / f"{run}.bin").write_bytes(forecast(run, steps=(1, 2, 3), variables=("temperature", RAIN)))
    monkeypatch.setattr(table._walk, "build_fields", built := mock.Mock(wraps=table._walk.build_fields))
    assert gpudecode.run(tmp_path, tmp_path / "out.csv", points=(40, 135)).fields_written == 120
    assert built.call_count == 1


def test_a_flag_that_changes_nothing_is_found_out_from_one_run_of_a_kind(tmp_path, monkeypatch):
    for run in range(20):
        (tmp_path / f"{run}.bin").write_bytes(forecast(run, steps=(1, 2, 3), variables=("temperature",)))
    monkeypatch.setattr(table._walk, "build_fields", built := mock.Mock(wraps=table._walk.build_fields))
    report = gpudecode.run(tmp_path, tmp_path / "out.csv", points=(40, 135), join_codes=True)
    assert any(notice.startswith("--join-codes") for notice in report.notices)
    assert built.call_count == 1


def write_runs(folder, fields_of, count=3, **options):
    folder.mkdir()
    for number in range(count):
        run = m.INIT + timedelta(days=number)
        (folder / f"{number}.bin").write_bytes(m.message(*fields_of(number, run), init=run, **options))
    return folder


def rain(run, hours, case):
    return m.field(m.product(8, (1, 8), after=m.interval(run + timedelta(hours=hours), m.time_range(1, hours))), case)


def test_a_difference_is_forgiven_by_the_packing_of_its_own_run(tmp_path):
    """The total falls by 1 in every run, which is within the steps of only the second run's packing."""

    def fields_of(number, run):
        scale = 0 if number == 1 else -4
        totals = {2: 9, 1: 10} if number else {1: 10, 2: 9}
        return [
            rain(run, hours, packer.simple([total << -scale] * 12, 12, packer.Scaling(0, scale)))
            for hours, total in totals.items()
        ]

    assert_as_by_tasks(write_runs(tmp_path / "in", fields_of), tmp_path / "out.csv", points=SITE, accumulate="1h")
    assert [row["precipitation_1h"] for row in rows_of(tmp_path / "out.csv")] == ["10", "-1", "10", "0", "10", "-1"]


def test_winds_are_turned_at_each_site_of_each_run(tmp_path):
    def fields_of(number, run):
        return [m.field(m.product(0, (2, code)), m.counting(code + number)) for code in (2, 3)]

    sources = write_runs(tmp_path / "in", fields_of, grid=m.conic(3, 4, (30, 100), 30, 140, 500_000, (30, 60)))
    sites = [("a", 31, 101), ("b", 38, 110)]
    assert_as_by_tasks(sources, tmp_path / "out.csv", points=sites, earth_winds=True, derive="wind_direction")
    assert all(row["wind_direction"] for row in rows_of(tmp_path / "out.csv"))


def test_a_run_that_lacks_an_input_at_a_level_where_the_others_have_it_is_named(tmp_path):
    def fields_of(number, run):
        inputs = [((0, 0), 850), ((1, 1), 850), ((0, 0), 500), ((1, 1), 500)][: 3 if number in (1, 3) else 4]
        return [m.field(m.product(0, code, level=(100, -2, level)), m.counting(50)) for code, level in inputs]

    sources = write_runs(tmp_path / "in", fields_of, count=4)
    report = assert_as_by_tasks(sources, tmp_path / "out.csv", points=SITE, derive="dewpoint")
    gaps = [notice.partition(":00:")[0] for notice in report.notices if notice.startswith("dewpoint is missing")]
    assert gaps == [f"dewpoint is missing at 0h of the run of 2026-07-{day}T12" for day in (15, 17)]


def test_chunks_that_are_too_large_for_memory_are_left_to_their_tasks(tmp_path):
    def fields_of(number, run):
        return [m.field(m.product(time=n, level=(100, -2, 100 + n)), m.counting(0, 2500)) for n in range(20)]

    sources = write_runs(tmp_path / "in", fields_of, count=1, grid=m.latlon(50, 50, (49, 100), (0, 149)))
    options = {"bbox": (100, 1, 149, 49), "chunks": "lead_time=20,level=20"}
    for memory, is_stacked in (("32MiB", False), ("64MiB", True)):
        assert exported(sources, tmp_path / "out.nc", max_memory=memory, **options)[1] != is_stacked


def test_labels_are_overruled_in_every_run(tmp_path):
    sources = write_runs(tmp_path / "in", lambda number, run: [m.field(case=m.counting(number))])
    assert_as_by_tasks(sources, tmp_path / "out.csv", points=SITE, plain_as_control=True)
    assert [row["member"] for row in rows_of(tmp_path / "out.csv")] == ["0"] * 3
    assert gpudecode.open(sources, plain_as_control=True)["surface"].temperature.sel(member=0).notnull().all()


def test_intervals_whose_lengths_vary_by_run(tmp_path):
    def fields_of(number, run):
        hours = (24, 23, 24, 23, 22)[number]
        times = m.interval(run + timedelta(hours=24), m.time_range(2, hours))
        return [m.field(m.product(8, time=24 - hours, after=times), m.counting(number))]

    assert_as_by_tasks(write_runs(tmp_path / "in", fields_of, count=5), tmp_path / "out.csv", points=SITE)
    assert [row["temperature_max"] for row in rows_of(tmp_path / "out.csv")] == list("56789")


def test_a_ccsds_stream_that_has_lost_bytes_is_named_though_the_site_comes_first(tmp_path):
    data = ccsds(np.random.default_rng(0).integers(0, 4096, 2500), 12)
    fields = [ccsds_field(CCSDS, data, 12, 2500), ccsds_field(CCSDS, data[:-40], 12, 2500, step=1)]
    sources = write_runs(tmp_path / "in", lambda number, run: fields, 1, grid=m.latlon(50, 50, (49, 100), (0, 149)))
    report = assert_as_by_tasks(sources, tmp_path / "out.csv", points=(48, 101), is_stacked=False)
    assert (len(report.failures), report.fields_written) == (1, 1)


def test_doubts_and_odd_scales_are_counted_in_every_run(tmp_path):
    def fields_of(number, run):
        case = packer.constant(12, packer.Scaling(5.0, 0, 1)) if number else m.counting()
        return [m.field(m.product(time=None), case)]

    report = assert_as_by_tasks(write_runs(tmp_path / "in", fields_of), tmp_path / "out.csv", points=SITE)
    assert any(notice.startswith("3 fields: the forecast time is missing") for notice in report.notices)
    assert any("2 " in notice and "decimal scale" in notice for notice in report.notices)


@pytest.mark.parametrize("differs", [False, True])
def test_duplicates_are_compared_at_every_point_of_every_run(tmp_path, differs):
    def fields_of(number, run):
        other = packer.simple([*range(11), 11 + (differs and number == 2)], 7)
        return [m.field(), m.field(m.product(time=1), m.counting(50)), m.field(case=other)]

    sources = write_runs(tmp_path / "in", fields_of)
    report = assert_as_by_tasks(sources, tmp_path / "out.csv", points=SITE, is_stacked=not differs)
    assert [failure.source for failure in report.failures] == [(sources / "2.bin").as_posix()] * differs


def test_a_damaged_field_in_a_later_run_is_named_and_costs_no_other(tmp_path):
    def fields_of(number, run):
        case = packer.jma(list(range(12)))
        damaged = case._replace(packed=case.packed._replace(data=case.packed.data[:3]))
        return [m.field(case=damaged if number == 1 else case), m.field(m.product(time=1), case)]

    sources = write_runs(tmp_path / "in", fields_of)
    report = assert_as_by_tasks(sources, tmp_path / "out.csv", points=SITE, is_stacked=False)
    assert ([failure.source for failure in report.failures], report.fields_written) == (
        [(sources / "1.bin").as_posix()],
        5,
    )


def test_a_file_that_changes_after_its_scan_is_named(tmp_path):
    sources = write_runs(tmp_path / "in", lambda number, run: [m.field()])
    reader = gpudecode.to_arrow(sources, points=SITE)
    (sources / "1.bin").write_bytes(m.message(m.field(case=m.counting(9)), m.field()))
    with pytest.warns(UserWarning, match="1.bin.*has changed"):
        assert reader.read_all()["temperature"].to_pylist() == [5, 5]


def test_a_small_csv_imports_no_large_library_and_no_planner(tmp_path):
    sources = write_runs(tmp_path / "in", lambda number, run: [m.field()])
    arguments = ("run", sources, "-o", tmp_path / "out.csv", "--points", "39,131", "--variable", "TMP", "--overwrite")
    _, errors = spawn(*arguments, env={"PYTHONPROFILEIMPORTTIME": "1"}).communicate()
    imported = {line.rpartition("|")[2].strip() for line in errors.splitlines()}
    assert len(rows_of(tmp_path / "out.csv")) == 3
    assert "numpy" in imported
    unwanted = {"pyarrow", "pandas", "pydantic", "fsspec", "pyproj", "gpudecode.archive.planner"}
    assert not imported & {*unwanted, "gpudecode.execute.task", "gpudecode.backends.cuda.backend"}
