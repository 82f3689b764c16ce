from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

import gpudecode
from gpudecode.sources.selection import Selection
from tests.support.command import cli
from tests.support.counting import Counting, counted
from tests.support.reference import open_store


@pytest.fixture(scope="module")
def catalog(sample):
    return gpudecode.scan([*sample("meps-pressure", (0, 3, 6)), *sample("meps-surface", (0, 3, 6))])


def hours(*numbers):
    return {timedelta(hours=number) for number in numbers}


@pytest.mark.parametrize(
    ("name", "asked", "found"),
    [
        ("variable", "temperature", {"temperature"}),
        ("variable", ["wind_u*", "pressure_msl"], {"wind_u", "wind_u_10m", "pressure_msl"}),
        ("level", 850, {850}),
        ("level", "500hPa,925..975", {500, 925, 950, 975}),
        ("member", 0, {0}),
        ("member", "-2..-1,10", {-2, -1, 10}),
        ("member", np.arange(2), {0, 1}),
        ("lead_time", "180min", hours(3)),
        ("lead_time", "0h..3h", hours(0, 3)),
        ("lead_time", [timedelta(0), np.timedelta64(6, "h")], hours(0, 6)),
        *[
            ("init_time", spelling, {datetime(2026, 7, 14, 12)})
            for spelling in (
                "2026-07-14T12",
                "2026071412",
                "2026-07-14T21:00+09:00",
                "2026-07-01..2026-08-01",
                datetime(2026, 7, 14, 12, tzinfo=UTC),
                np.datetime64("2026-07-14T12", "ns"),
            )
        ],
    ],
)
def test_a_selection_keeps_exactly_what_it_names(catalog, name, asked, found):
    selected = catalog.select(**{name: asked})
    assert list(selected) == [field for field in catalog if getattr(field, name) in found]
    assert {getattr(field, name) for field in selected} == found


def test_a_variable_without_levels_passes_a_choice_of_levels_if_it_is_named(catalog):
    selected = catalog.select(variable="temperature,temperature_1p5m", level=850)
    assert {(field.variable, field.level) for field in selected} == {("temperature", 850), ("temperature_1p5m", None)}


def test_no_match_lists_what_there_is(catalog):
    with pytest.raises(gpudecode.UsageError, match=r"(?s)--level 123.*temperature_1p5m.*850.*0h, 3h, 6h"):
        catalog.select(level=123)


@pytest.mark.parametrize(
    "arguments", [{"lead_time": "3"}, {"lead_time": 3}, {"init_time": "14/07/2026"}, {"level": "top"}]
)
def test_what_is_ambiguous_is_refused(catalog, arguments):
    with pytest.raises(gpudecode.UsageError, match="is not a"):
        catalog.select(**arguments)


def test_a_catalog_becomes_a_table_of_its_fields(catalog):
    row = catalog.select(variable="precipitation_accum", member=-1, lead_time="6h").to_arrow().to_pylist()[0]
    assert (row["window"], row["valid_time"], row["shape"]) == (
        timedelta(hours=3),
        datetime(2026, 7, 14, 18, tzinfo=UTC),
        [64, 61],
    )


def test_a_store_has_only_the_selection(sample, tmp_path):
    flags = [
        "--variable",
        "temperature",
        "--level",
        "500",
        "--level",
        "850",
        "--member",
        "-3,0",
        "--lead-time",
        "3h..6h",
    ]
    cli("run", *sample("meps-pressure", (0, 3, 6)), "-o", tmp_path / "part.zarr", *flags)
    gpudecode.run(sample("meps-pressure", (0, 3, 6)), tmp_path / "all.zarr")
    whole = open_store(tmp_path / "all.zarr")["isobaric"][["temperature"]]
    expected = whole.sel(level=[500, 850], member=[-3, 0]).isel(lead_time=[1, 2])
    assert open_store(tmp_path / "part.zarr")["isobaric"].identical(expected)


@pytest.mark.parametrize("variables", ["temprature", "pressure_msl,temperature_2m"])
def test_a_variable_that_is_not_there_stops_a_first_run_before_anything_is_written(variables, sample, tmp_path):
    result = cli("run", *sample("leps"), "-o", tmp_path / "out.zarr", "--variable", variables, status=2)
    assert "temperature_1p5m" in result.stderr
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("output", ["out.zarr", "out.parquet"])
def test_one_variable_of_leps_reads_under_a_quarter_of_the_file(output, sample, tmp_path):
    (path,) = sample("leps", (15,))
    report = gpudecode.run(counted(path), tmp_path / output, variable="temperature_1p5m")
    assert report.fields_decoded == 21
    assert report.bytes_read < Counting.bytes_read < path.stat().st_size / 4


@pytest.mark.parametrize("option", ["variable", "member", "lead_time", "points"])
def test_a_list_that_came_out_empty_does_not_mean_everything(option, sample):
    with pytest.raises(gpudecode.UsageError, match=r"is empty|one or more"):
        gpudecode.to_arrow(sample("leps"), **{option: []})


def test_a_range_of_lead_times_may_have_a_step():
    assert Selection.parse(lead_time="1h..3h/1h,6h..9h").describe() == {"lead_time": "1h,2h,3h,6h..9h"}


def test_with_a_level_a_short_name_takes_no_other_level_unless_it_tells_its_own(catalog, sample, tmp_path):
    assert {field.variable for field in catalog.select(variable="TMP", level=850)} == {"temperature"}
    assert {field.variable for field in catalog.select(variable="HGT,t2m", level=500)} == {
        "geopotential_height",
        "temperature_1p5m",
    }
    report = gpudecode.run(sample("meps-pressure", (0, 3, 6)), tmp_path / "out.zarr", variable="TMP,HGT", level=850)
    assert list(open_store(tmp_path / "out.zarr")) == ["isobaric"]
    assert [notice.split(":")[0] for notice in report.notices] == ["--variable HGT"]
    drawn = cli("plot", *sample("gsm"), "-o", tmp_path / "a.png", "--variable", "TMP", "--level", 123, status=2)
    assert "no field matches" in drawn.stderr
