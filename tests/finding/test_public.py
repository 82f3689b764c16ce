"""Public archives, on mirrors only. The paths are written out as their producers have them."""

import json
import subprocess
import sys
import threading
import time
from datetime import datetime, timedelta
from itertools import pairwise

import pandas as pd
import pytest

import gpudecode
from gpudecode.finding import expansion, public
from gpudecode.finding.public_files import _contents
from gpudecode.request.conversion import Conversion
from tests.support import mirrors
from tests.support.archives import stock_tree
from tests.support.command import cli
from tests.support.faults import running, wait_until
from tests.support.s3 import serving, web_pages

RUN = mirrors.RUN
RUNS = [RUN + timedelta(hours=3 * n) for n in range(3)]
JMA = "gpv/original/2025/08/01/Z__C_RJTD_20250801000000"


def asked_for(folder, name, **options):
    """The files that an empty mirror lacks."""
    conversion = Conversion.parse({"init_time": "2025-08-01T00", "mirror": folder} | options)
    absent = expansion.expand(f"public:{name}", conversion, {}, None).listing.unmatched
    return [failure.source.removeprefix(f"{folder}/") for failure in absent]


@pytest.mark.parametrize(
    ("name", "options", "paths"),
    [
        ("msm", {"lead_time": "16h,17h"}, [f"{JMA}_MSM_GPV_Rjp_Lsurf_FH16-33_grib2.bin"]),
        ("msm", {"lead_time": "78h", "level": 850}, [f"{JMA}_MSM_GPV_Rjp_L-pall_FH54-78_grib2.bin"]),
        ("msm", {"lead_time": "3h", "variable": "t2m"}, [f"{JMA}_MSM_GPV_Rjp_Lsurf_FH00-15_grib2.bin"]),
        ("msm", {"lead_time": "3h", "group": "isobaric"}, [f"{JMA}_MSM_GPV_Rjp_L-pall_FH00-15_grib2.bin"]),
        ("gsm", {"lead_time": "25h"}, [f"{JMA}_GSM_GPV_Rjp_Gll0p1deg_Lsurf_FD0101-0200_grib2.bin"]),
        (
            "radar",
            {"init_time": "2024-02-25T23:50..2024-02-26T00:00"},
            [
                "jma-radar/synthetic/original/2024/02/25/Z__C_RJTD_20240225235000_RDR_JMAGPV__grib2.tar",
                "jma-radar/synthetic/original/2024/02/26/Z__C_RJTD_20240226000000_RDR_JMAGPV_Ggis1km_Prr05lv_ANAL_grib2.bin",
            ],
        ),
        ("gfs", {"lead_time": "120h..124h"}, [f"gfs.20250801/00/atmos/gfs.t00z.pgrb2.0p25.f{n}" for n in (120, 123)]),
        (
            "gefs",
            {"lead_time": "840h", "member": "0,7"},
            [f"gefs.20250801/00/atmos/pgrb2ap5/{each}.t00z.pgrb2a.0p50.f840" for each in ("gec00", "gep07")],
        ),
        (
            "hrrr",
            {"init_time": "2025-08-01T05..2025-08-01T07", "lead_time": "48h"},
            ["hrrr.20250801/conus/hrrr.t06z.wrfsfcf48.grib2"],
        ),
        ("mrms", {}, ["CONUS/PrecipRate_00.00/20250801/MRMS_PrecipRate_00.00_20250801-000000.grib2.gz"]),
        (
            "mrms",
            {"variable": "precipitation_flag"},
            ["CONUS/PrecipFlag_00.00/20250801/MRMS_PrecipFlag_00.00_20250801-000000.grib2.gz"],
        ),
        (
            "ifs",
            {"init_time": "2026-05-11T18..2026-05-12T18/24h", "lead_time": "3h"},
            [
                "20260511/18z/ifs/0p25/scda/20260511180000-3h-scda-fc.grib2",
                "20260512/18z/ifs/0p25/oper/20260512180000-3h-oper-fc.grib2",
            ],
        ),
        ("aifs", {"lead_time": "360h"}, ["20250801/00z/aifs-single/0p25/oper/20250801000000-360h-oper-fc.grib2"]),
        (
            "icon",
            {"lead_time": "3h", "variable": "t2m", "points": "50,10"},
            [
                f"v1/m/icon/p/{each}/r/2025-08-01T00:00/s/PT00{n}H00M.grib2"
                for each, n in (("T_2M", 3), ("CLAT", 0), ("CLON", 0))
            ],
        ),
        (
            "icon",
            {"lead_time": "3h", "variable": "wind_speed", "derive": "wind_speed", "level": 850},
            [f"v1/m/icon/p/{each}/lvt1/100/lv1/85000/r/2025-08-01T00:00/s/PT003H00M.grib2" for each in "UV"],
        ),
    ],
)
def test_the_files_of_a_selection(tmp_path, name, options, paths):
    assert asked_for(tmp_path, name, **options) == paths


@pytest.mark.parametrize(
    ("run", "files"),
    [("2012-01-01T00", 2), ("2018-01-01", 6), ("2020-01-01", 8), ("2025-01-01", 10), ("2025-01-01T03", 6)],
)
def test_msm_has_grown_over_the_years(tmp_path, run, files):
    assert len(asked_for(tmp_path, "msm", init_time=run)) == files


def test_every_word_of_the_table_is_understood():
    for archive in public.archives().values():
        for files in archive.files:
            guesses = [content.guesses for content in _contents(archive, files)] if files.holds else []
            assert all(each and each[0].is_exact for each in guesses), (archive.name, files.holds)


def test_rish_gets_one_request_at_a_time_with_a_pause_and_each_file_once(tmp_path, monkeypatch):
    monkeypatch.setattr("gpudecode.sources.readers.SMALL_FILE", 0)
    times, busy = [], threading.Lock()

    def alone(request, answer):
        assert busy.acquire(blocking=False)
        times.append(time.monotonic())
        time.sleep(0.01)
        busy.release()
        return answer(request)

    with serving(web_pages(mirrors.msm_files([RUN, RUN + timedelta(1)]))) as front:
        front.meddle = alone
        flags = "--init-time", "2025-08-01..2025-08-02/24h", "--lead-time", "16h..39h", "--group", "surface"
        options = "--mirror", front.url, "--storage-option", "pause_seconds=0.05", "--points", "36,137"
        result = cli("run", "public:msm", *flags, *options, "-o", tmp_path / "a.parquet")
    assert "research and teaching" in result.stderr
    assert sorted(request.method for request in front.requests) == ["GET"] * 4 + ["HEAD"] * 4
    assert min(later - earlier for earlier, later in pairwise(times)) >= 0.06
    assert sorted(pd.read_parquet(tmp_path / "a.parquet/surface").temperature_1p5m) == sorted([*range(16, 40)] * 2)


def test_the_pace_and_the_login_hold_for_the_archives_own_addresses():
    msm, gfs = (public.archives()[name] for name in ("msm", "gfs"))
    lifted = {"pause_seconds": 0, "max_connections": 8}
    assert public.options_at(f"{msm.root}/a", lifted) == {"pause_seconds": 1.5, "max_connections": 1}
    assert msm.options_for("s3://ours", {}) == gfs.options_for("s3://ours", {}) == {}
    assert public.options_at(f"{gfs.root}/a", {}) == {"anon": True}


@pytest.mark.parametrize(
    ("hours", "lost", "run"), [(8.4, None, 3), (8.6, None, 6), (30, None, 6), (9, "Lsurf_FH16", 3)]
)
def test_latest_is_the_newest_whole_run_that_is_due(tmp_path, monkeypatch, hours, lost, run):
    monkeypatch.setattr(expansion, "now", lambda: RUN + timedelta(hours=hours))
    files = {path: each for path, each in mirrors.msm_files(RUNS).items() if f"060000_MSM_GPV_Rjp_{lost}" not in path}
    found = gpudecode.open("public:msm", init_time="latest", mirror=mirrors.on_disk(tmp_path, files))["surface"]
    assert (pd.DatetimeIndex(found.init_time).hour.tolist(), found.lead_time.size) == ([run], 40)


def test_complete_needs_no_further_option(tmp_path):
    files = {
        path: each for path, each in mirrors.msm_files(RUNS).items() if "060000_MSM_GPV_Rjp_Lsurf_FH34" not in path
    }
    mirror = mirrors.on_disk(tmp_path / "in", files)
    cli(
        "run",
        "public:msm",
        "--mirror",
        mirror,
        "--init-time",
        f"{RUNS[0]:%FT%H}..{RUNS[2]:%FT%H}",
        "-o",
        tmp_path / "a.zarr",
        status=1,
    )
    runs = json.loads(cli("status", tmp_path / "a.zarr", "--json").stdout)["runs"]
    assert {(run["group"], run["init_time"][11:13]): run["missing"] for run in runs if not run["complete"]} == {
        ("surface", "06"): [f"{hours}h" for hours in range(34, 40)]
    }


@pytest.mark.parametrize("output", ["a.zarr", "a.csv"])
@pytest.mark.posix
def test_a_service_waits_for_absent_files(tmp_path, output):
    mirror = mirrors.on_disk(tmp_path / "in", mirrors.gfs_files([0]))
    flags = [
        "--mirror",
        mirror,
        "--init-time",
        "2025-08-01",
        "--lead-time",
        "0h,3h",
        "--variable",
        "t2m",
        "--points",
        "36,137",
    ]
    report = tmp_path / "report.json"
    command = [
        sys.executable,
        "-m",
        "gpudecode",
        "run",
        "public:gfs",
        *flags,
        "-o",
        tmp_path / output,
        "--watch",
        "0.1",
        "--report",
        report,
    ]

    def written():
        if output.endswith("csv"):
            return (tmp_path / output).exists() and len(pd.read_csv(tmp_path / output))
        return json.loads(report.read_text())["fields_written"]

    with running(subprocess.Popen(command)) as process:
        wait_until(lambda: report.exists() and written() == 1, process)
        assert json.loads(report.read_text())["failures"] == []
        mirrors.on_disk(mirror, mirrors.gfs_files([3]))
        wait_until(lambda: written() == 2, process)


OURS = """
version = 1
[ours]
root = "{root}"
every = "6h"
terms = "Ours alone."
[[ours.files]]
path = "gfs.{{init_time:%Y%m%d/%H}}/atmos/*f{{lead_hours:03}}"
steps = "0h..3h/3h"
"""


def test_users_add_archives(tmp_path, monkeypatch):
    (tmp_path / "ours.toml").write_text(
        OURS.format(root=mirrors.on_disk(tmp_path / "in", mirrors.gfs_files([0, 3, 6])))
    )
    monkeypatch.setenv("GPUDECODE_SOURCES", str(tmp_path / "ours.toml"))
    assert gpudecode.open("public:ours", init_time=RUN)["surface"].lead_time.size == 2
    listed = cli("sources").stdout
    assert all(words in listed for words in ("public:ours", "Ours alone.", "public:msm", "CC BY 4.0"))
    assert "0h..3h" in cli("sources", "ours").stdout


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("version = 1", "version = 2", "version = 1"),
        ('"6h"', '"7h"', r"\[ours\]: every must divide a day"),
        ('"6h"', "6", "every is of a wrong type"),
        ("terms", "term", "term is no key"),
        ("lead_hours:03", "member", "needs members"),
        ("lead_hours:03", "lead_hours.real", "is no field"),
        ("steps =", "holds =", "fields is missing"),
        ("[ours]", "[ours", "line 3"),
    ],
)
def test_a_faulty_table_is_named(tmp_path, monkeypatch, old, new, message):
    (tmp_path / "ours.toml").write_text(OURS.format(root=tmp_path).replace(old, new))
    monkeypatch.setenv("GPUDECODE_SOURCES", str(tmp_path / "ours.toml"))
    with pytest.raises(gpudecode.UsageError, match=rf"ours\.toml.*{message}"):
        public.archives()


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("gfz", {}, "is no public archive"),
        ("gfs", {"init_time": None}, "needs --init-time"),
        ("gfs", {"init_time": datetime(2025, 8, 1, 1)}, "has no such files"),
        ("gfs", {"init_time": "1999-01-01"}, "has no such files"),
        ("gfs", {"lead_time": "121h"}, "has no file for this choice"),
        ("icon", {"variable": "cape"}, "which hold .*temperature_2m"),
        ("gefs", {"init_time": "2021-01-01..2025-01-01"}, "over 1,000,000 files"),
        ("gfs", {"mirror": "http://127.0.0.1:1/?sig=a"}, "can have no query"),
        ("gfs", {"mirror": "/no/such/folder"}, "is no folder"),
    ],
)
def test_refusals(tmp_path, name, options, message):
    with pytest.raises(gpudecode.UsageError, match=message):
        asked_for(tmp_path, name, **options)


def test_a_valid_time_and_a_window_tell_the_required_files(tmp_path):
    assert asked_for(tmp_path, "gfs", valid_time="2025-08-01T09") == [mirrors.gfs_path(9)]
    assert asked_for(tmp_path, "gfs", lead_time="11h", accumulate="3h") == [mirrors.gfs_path(8), mirrors.gfs_path(11)]


def test_latest_finds_the_newest_run_of_an_old_mirror(tmp_path):
    mirror = mirrors.on_disk(tmp_path / "in", mirrors.msm_files(RUNS))
    report = gpudecode.run("public:msm", tmp_path / "a.zarr", init_time="latest", mirror=mirror)
    assert (report.files_scanned, report.failures) == (6, [])
    assert any("no file of the last 12 runs" in notice for notice in report.notices)


def test_a_late_file_finds_its_place_on_the_axis(tmp_path):
    options = {"init_time": RUN, "lead_time": "1h..3h", "variable": "t2m", "mirror": tmp_path / "in"}
    for steps in ([1, 3], [2]):
        mirrors.on_disk(tmp_path / "in", mirrors.gfs_files(steps))
        report = gpudecode.run("public:gfs", tmp_path / "a.zarr", **options)
    assert (report.fields_written, report.failures) == (1, [])
    assert stock_tree(tmp_path / "a.zarr")["surface"].indexes["lead_time"].is_monotonic_increasing
