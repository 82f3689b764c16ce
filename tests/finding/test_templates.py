"""Paths with {init_time}, {lead_hours} and {member}."""

from datetime import datetime, timedelta

import pytest

import gpudecode
from gpudecode.finding.templates import Template
from tests.support import mirrors
from tests.support.archives import make, stock_tree
from tests.support.command import cli
from tests.support.s3 import serving, web_pages

RUNS = [mirrors.RUN + timedelta(hours=6 * n) for n in range(3)]
FILES = mirrors.gfs_files((0, 3, 6), RUNS)
TEMPLATE = "gfs.{init_time:%Y%m%d/%H}/atmos/gfs.t{init_time:%H}z.pgrb2.0p25.f{lead_hours:03}"
CHOICE = {"init_time": "2025-08-01T00..2025-08-01T12/12h", "lead_time": "3h,6h", "variable": "temperature_2m"}
FLAGS = [word for name, value in CHOICE.items() for word in (f"--{name.replace('_', '-')}", value)]


@pytest.fixture
def root(tmp_path):
    return mirrors.on_disk(tmp_path / "in", FILES)


def test_nothing_else_is_listed_or_opened(tmp_path):
    with serving(web_pages(FILES)) as front:
        assert gpudecode.run(f"{front.url}/{TEMPLATE}", tmp_path / "a.zarr", **CHOICE).fields_written == 4
    wanted = {f"/{mirrors.gfs_path(step, run)}" for run in RUNS[::2] for step in (3, 6)}
    assert {request.path.removesuffix(".idx") for request in front.requests} == wanted


@pytest.mark.parametrize("name", [TEMPLATE, "gfs.{init_time:%Y%m%d}/{init_time:%H}/*/*f{lead_hours:03d}", "public"])
def test_every_entry_point(root, tmp_path, name):
    source, more = ("public:gfs", {"mirror": root}) if name == "public" else (f"{root}/{name}", {})
    flags = [*FLAGS, *(["--mirror", root] if more else [])]
    wanted = gpudecode.open(root, **CHOICE)["surface"].temperature_2m.load()
    assert gpudecode.open(source, **CHOICE, **more)["surface"].temperature_2m.equals(wanted)
    assert "4 fields in 4 files" in cli("inspect", source, *flags).stdout
    cli("plan", source, "-o", tmp_path / "a.zarr", *flags)
    cli("worker", tmp_path / "a.zarr")
    make(source, tmp_path / "a.icechunk", **CHOICE, **more)
    for output in ("a.zarr", "a.icechunk"):
        assert (stock_tree(tmp_path / output)["surface"].temperature_2m.values == wanted.values).all()
    assert len(gpudecode.Loader(source, ["temperature_2m"], **CHOICE, **more)) == 4
    cli("plot", source, "-o", tmp_path / "a.png", *flags)


def test_sources_may_come_from_a_generator(root):
    paths = sorted(path for path in root.rglob("*") if path.is_file() and path.suffix != ".idx")
    assert len(gpudecode.scan(iter(paths))) == len(gpudecode.scan(paths)) > 0
    samples = len(gpudecode.Loader(paths, ["temperature_2m"]))
    assert len(gpudecode.Loader(iter(paths), ["temperature_2m"])) == samples > 0


def test_an_absent_file_is_named_and_a_rerun_takes_only_that(root, tmp_path):
    late = root / mirrors.gfs_path(6)
    late.rename(tmp_path / "late")
    command = "run", f"{root}/{TEMPLATE}", "-o", tmp_path / "a.zarr", *FLAGS
    for _ in range(2):
        assert f"{late}: the file is absent" in cli(*command, status=1).stderr
    (tmp_path / "late").rename(late)
    report = gpudecode.run(f"{root}/{TEMPLATE}", tmp_path / "a.zarr", **CHOICE)
    assert (report.files_scanned, report.fields_written, report.failures) == (1, 1, [])


def test_a_range_without_a_step_takes_what_is_there_with_a_notice(root, tmp_path):
    report = gpudecode.run(
        f"{root}/{TEMPLATE}", tmp_path / "a.nc", init_time="2025-08-01T00..2025-08-01T06", lead_time="0h..3h"
    )
    assert (report.files_scanned, report.failures) == (4, [])
    assert any(notice.startswith("24 paths of") for notice in report.notices)


def test_a_window_takes_the_steps_before_the_chosen_ones(root):
    options = {"init_time": "2025-08-01", "lead_time": "6h", "accumulate": "3h", "variable": "precipitation_3h"}
    found, wanted = (
        gpudecode.open(each, **options)["surface"].precipitation_3h for each in (f"{root}/{TEMPLATE}", root)
    )
    assert found.equals(wanted)
    assert found.notnull().all()


def test_latest_is_the_newest_run_that_has_all_its_files(root, tmp_path):
    (root / mirrors.gfs_path(3, RUNS[2])).unlink()
    report = gpudecode.run(f"{root}/{TEMPLATE}", tmp_path / "a.nc", init_time="latest", lead_time="3h,6h")
    assert (report.files_scanned, report.failures) == (2, [])
    assert any("takes the run of 2025-08-01T06:00" in notice for notice in report.notices)


def test_members(tmp_path):
    for member in (1, 2):
        (tmp_path / f"p{member:02}.grib2").write_bytes(mirrors.ecmwf_ensemble(6 * member)[0])
    found = gpudecode.open(f"{tmp_path}/p{{member:02}}.grib2", member=2)["surface"]
    assert (found.member.values.tolist(), found.lead_time.size) == ([2], 1)


@pytest.mark.parametrize("name", ["{member}", "{init_time.year}", "{0}", "{a}{", "{{member}}"])
def test_a_path_that_really_holds_braces_is_read(tmp_path, name):
    files = {f"/{name}/a.grib2": mirrors.gfs(3)[0]}
    mirrors.on_disk(tmp_path, files)
    with serving(web_pages(files)) as front:
        for source in (tmp_path / name, f"{tmp_path}/{name}/*", f"{front.url}/{name}/a.grib2"):
            assert len(gpudecode.scan(source)) == 13


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("{init_time.year}", {}, "is no field"),
        ("{init_time.__class__.__init__.__globals__}", {}, "is no field"),
        ("{member[0]}", {}, "is no field"),
        ("{lead_hours!r}", {}, "is no field"),
        ("{lead_hours:999999999}", {}, "is no field"),
        ("{init_time:%9999Y}", {}, "is no field"),
        ("{init_time}", {}, "needs --init-time"),
        ("{lead_hours}", {"lead_time": "30min"}, "whole hours"),
        ("{member}", {"member": "0..1e12"}, "over 1,000,000 files"),
        ("{init_time:%Y%m%d%H%M}", {"init_time": "1990-01-01..2025-01-01"}, "over 1,000,000 files"),
        ("plain", {"mirror": "."}, "no source is one"),
    ],
)
def test_refusals(tmp_path, name, options, message):
    with pytest.raises(gpudecode.UsageError, match=message):
        gpudecode.run(f"{tmp_path}/{name}", tmp_path / "a.nc", **options)


@pytest.mark.parametrize(
    ("template", "path"),
    [
        ("a/{init_time}.bin", "/1234567890/a/2025080106.bin"),
        ("{init_time:%y%j}/**/t{init_time:%H}z.f{lead_hours}*", "/25213/x/y/t06z.f12.grib2"),
        ("m{member}/{init_time:%Y/%m/%d}/[a-c]?_{init_time:%Y%m%d%H%M%S}", "/m-3/2025/08/01/b1_20250801060000"),
    ],
)
def test_the_run_that_a_path_shows(template, path):
    assert Template(template).init_time_in(path) == datetime(2025, 8, 1, 6)
