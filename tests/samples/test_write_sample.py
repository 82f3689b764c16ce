"""The options of `write_sample`, and what it refuses."""

import subprocess
import sys
from datetime import datetime, timedelta, timezone

import pytest

from gpudecode.errors import OutputError, UsageError
from gpudecode.samples import write_sample
from gpudecode.samples.painter import Painter
from tests.samples.reading import read, sections

HOUR = timedelta(hours=1)
ALL_BUT_TWO = set(range(-10, 11)) - {-3, 7}


def data_by_field(paths):
    return {key: data for path in paths for key, data in zip(sections(path, 4), sections(path, 7), strict=True)}


def test_files_are_named_and_divided_as_jma_does_it(tmp_path):
    options = {"folder": tmp_path / "new", "absent_members": ALL_BUT_TWO}
    paths = write_sample("leps", **options)
    paths += write_sample("meps-surface", lead_times=[18 * HOUR, 0 * HOUR, 15 * HOUR, 0 * HOUR], **options)
    assert [path.name for path in paths] == [
        "Z__C_RJTD_20260714120000_LEPS_GPV_Rjp_Lsurf_FH0300_grib2.bin",
        "Z__C_RJTD_20260714120000_MEPS_GPV_Rjp_Lsurf_FH00-15_grib2.bin",
        "Z__C_RJTD_20260714120000_MEPS_GPV_Rjp_Lsurf_FH18_grib2.bin",
    ]
    assert sorted(options["folder"].iterdir()) == paths


def test_the_seed_and_the_initial_time_decide_the_weather(tmp_path):
    def data(**options):
        return set(sections(write_sample("lfm-2km-pressure", tmp_path, **options)[0], 7))

    assert data() == data()
    assert not data() & data(seed=1)
    assert not data() & data(init_time=datetime(2026, 7, 14, 13))


def test_a_field_is_the_same_whatever_else_is_asked_for(tmp_path):
    few = write_sample("meps-surface", tmp_path, lead_times=[6 * HOUR], absent_members=ALL_BUT_TWO)
    many = write_sample("meps-surface", tmp_path, lead_times=[3 * HOUR, 6 * HOUR, 9 * HOUR])
    assert data_by_field(few).items() < data_by_field(many).items()


def test_absent_members_are_left_out_but_still_counted(tmp_path):
    fields = read(write_sample("leps", tmp_path, absent_members=ALL_BUT_TWO), "numberOfForecastsInEnsemble")
    assert {(field.member, field.numberOfForecastsInEnsemble) for field in fields} == {(-3, 21), (7, 21)}


def test_a_test_product_has_status_1_and_leaves_the_operational_file_alone(tmp_path):
    paths = write_sample("lfm-2km-surface", tmp_path)
    paths += write_sample("lfm-2km-surface", tmp_path, test_product=True)
    fields = read(paths, "productionStatusOfProcessedData")
    assert [field.productionStatusOfProcessedData for field in fields] == 12 * [0] + 12 * [1]


def test_an_initial_time_in_another_zone_is_written_in_utc(tmp_path):
    in_tokyo = datetime(2026, 1, 1, 6, tzinfo=timezone(9 * HOUR))
    fields = read(write_sample("lfm-2km-surface", tmp_path, init_time=in_tokyo), "dataDate", "dataTime")
    assert {(field.dataDate, field.dataTime) for field in fields} == {(20251231, 2100)}


def test_a_file_is_hidden_until_it_is_whole_and_an_interruption_leaves_nothing(tmp_path, monkeypatch):
    seen = []

    def interrupt(self, field):
        seen.extend(path.name[0] for path in tmp_path.iterdir())
        raise KeyboardInterrupt

    monkeypatch.setattr(Painter, "paint", interrupt)
    with pytest.raises(KeyboardInterrupt):
        write_sample("msm", tmp_path)
    assert seen == ["."]
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("product", "options", "message"),
    [
        ("lep", {}, "choose from leps, leps-detailed-surface"),
        ("leps", {"lead_times": [HOUR]}, "no lead time 1 h; its lead times are 0 h to 21 h, every 3 h"),
        ("leps", {"lead_times": [-3 * HOUR]}, "no lead time -3 h"),
        ("lfm-surface", {"lead_times": [HOUR / 4]}, "no lead time 15 min; .* every 30 min"),
        ("lfm-terrain", {"lead_times": [HOUR]}, "its only lead time is 0 h"),
        ("leps", {"lead_times": []}, "at least one lead time"),
        ("leps", {"absent_members": [11]}, "no member 11; its members are -10 to 10"),
        ("leps", {"absent_members": range(-10, 11)}, "at least one member"),
        ("msm", {"absent_members": [0]}, "the ensembles are leps"),
        ("msm", {"seed": -1}, "0 or more"),
        ("msm", {"init_time": datetime(9999, 12, 31)}, "year 9999"),
    ],
)
def test_a_wrong_request_says_what_is_valid_and_writes_nothing(product, options, message, tmp_path):
    with pytest.raises(UsageError, match=message):
        write_sample(product, tmp_path / "out", **options)
    assert not any(tmp_path.iterdir())


def test_a_folder_that_cannot_be_made_is_an_output_error(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(OutputError, match="cannot write"):
        write_sample("msm", tmp_path / "file")


def test_listing_the_products_does_not_load_the_writer():
    script = "import sys, gpudecode.samples; sys.exit('gpudecode.samples.writer' in sys.modules)"
    subprocess.run([sys.executable, "-c", script], check=True)
