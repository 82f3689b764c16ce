import json
import os
import shutil
import subprocess
import sys
from contextlib import suppress

import pytest

import gpudecode
from gpudecode.backends.cuda import driver
from gpudecode.cli.flags import parse_storage_options
from tests.support.command import cli, spawn


def test_inspect_summarises_lists_and_gives_json(sample):
    (path,) = sample("leps")
    summary = cli("inspect", path).stdout
    assert "surface: 126 fields, latitude/longitude 127 x 121, centre 34, packing 5.3" in summary
    assert "temperature_1p5m     K       21 fields" in summary
    assert len(cli("inspect", path, "--fields", "--member", "-3").stdout.splitlines()) == 1 + 6
    record = json.loads(cli("inspect", path, "--json", "--fields").stdout)
    assert record["groups"][0]["members"] == list(range(-10, 11))
    assert [field["offset"] for field in record["fields"]] == [field.offset for field in gpudecode.scan(path)]


def test_inspect_shows_what_it_can_and_names_the_rest(sample, tmp_path):
    result = cli("inspect", *sample("leps"), tmp_path / "absent.bin", status=1)
    assert "126 fields" in result.stdout
    assert f"{tmp_path}/absent.bin: no such file" in result.stderr


@pytest.mark.parametrize("arguments", [["--help"], ["run", "--help"], ["inspect", "{}"]])
def test_help_and_inspect_import_nothing_heavy(arguments, sample):
    arguments = [argument.format(sample("gsm")[0]) for argument in arguments]
    result = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "gpudecode", *arguments], capture_output=True, text=True, check=True
    )
    imported = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"xarray", "zarr", "pyarrow", "cupy", "pandas", "pyproj"}


def test_off_a_terminal_progress_is_plain_lines_on_stderr_and_the_summary_is_on_stdout(sample, tmp_path):
    result = cli("run", *sample("leps"), "-o", tmp_path / "out.zarr")
    assert result.stdout.startswith(f"{tmp_path}/out.zarr: wrote 126 fields (6 objects")
    assert [line[9:] for line in result.stderr.splitlines()] == ["scanning 1 file", "converting"]
    assert "nothing to do" in cli("run", *sample("leps"), "-o", tmp_path / "out.zarr").stdout


@pytest.mark.posix
def test_on_a_terminal_there_is_a_bar_and_file_names_stay_text(sample, tmp_path):
    shutil.copy(sample("leps")[0], tmp_path)
    (tmp_path / "[red]x\x1b[2J.bin").touch()
    screen, terminal = os.openpty()
    process = spawn("run", tmp_path, "-o", tmp_path / "out.zarr", stderr=terminal, env={"TERM": "xterm"})
    os.close(terminal)
    shown = b""
    with suppress(OSError):
        while block := os.read(screen, 4096):
            shown += block
    os.close(screen)
    process.communicate()
    assert process.returncode == 1
    assert "converting" in shown.decode()
    assert "━" in shown.decode()
    assert r"[red]x\x1b[2J.bin" in shown.decode()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["-o", "out.png"], "end the output in .zarr"),
        (["--format", "png"], "none of zarr"),
        (["--backend", "gpu"], "none of auto"),
        (["--threads", "0"], "at least 1"),
        (["--max-memory", "lots"], "is not a size"),
        (["--bbox", "135,33,141"], "west,south,east,north"),
        (["--bbox", "33,135,37,141"], "no latitudes"),
        (["--points", "absent.csv"], "absent.csv"),
        (["--interpolate", "bilinear"], "goes with --points"),
        (["--chunks", "time=3"], "DIMENSION=SIZE"),
        (["-o", "out.parquet", "--chunks", "timeseries"], "Zarr"),
        (["--compression", "lossy"], "none of fast"),
        (["--reserve", "2026"], "FIRST..LAST/STEP"),
        (["--watch", "0"], "positive"),
        (["-o", "-", "--watch", "5"], "does not go with -o -"),
        (["--storage-option", "anon"], "KEY=VALUE"),
    ],
)
def test_wrong_usage_exits_with_2_and_writes_nothing(flags, message, sample, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = cli("run", *sample("gsm"), "-o", "out.zarr", *flags, status=2)
    assert message in result.stderr
    assert not list(tmp_path.iterdir())


def test_without_a_gpu_doctor_and_cuda_give_the_same_reason(sample, tmp_path):
    if driver.has_driver():
        pytest.skip("this machine has a GPU")
    lines = cli("doctor").stdout.splitlines()
    assert lines[2].startswith("cpu    works")
    reason = lines[1].removeprefix("cuda   unavailable: ")
    assert (
        cli("run", *sample("gsm"), "-o", tmp_path / "out.zarr", "--backend", "cuda", status=2).stderr
        == f"error: {reason}\n"
    )


def test_sample_lists_its_products_and_writes_the_steps_asked_for(tmp_path):
    assert "weekly-global" in cli("sample").stdout
    assert "leps" in cli("sample", "lep", status=2).stderr
    paths = cli("sample", "leps", "-o", tmp_path, "--lead-time", "0h,3h", "--absent-member", "-2").stdout.split()
    assert {(field.lead_time.seconds, field.member == -2) for field in gpudecode.scan(paths)} == {
        (0, False),
        (10800, False),
    }


@pytest.mark.parametrize(("lead_time", "is_cut"), [("36h..78h", True), ("36h..39h", False)])
def test_sample_says_if_a_range_goes_past_the_last_step(lead_time, is_cut, tmp_path):
    result = cli("sample", "msm", "-o", tmp_path, "--lead-time", lead_time)
    assert ("the sample msm ends at the lead time 39h" in result.stderr) == is_cut
    assert len({field.lead_time for field in gpudecode.scan(tmp_path)}) == 4


def test_threads_and_a_mirror_in_python_are_checked(sample, tmp_path):
    assert gpudecode.run(sample("gsm"), tmp_path / "out.csv", points="35,139", threads="2").ok
    with pytest.raises(gpudecode.UsageError, match="--threads: 'many' is not a number"):
        gpudecode.run(sample("gsm"), tmp_path / "out.csv", threads="many")
    with pytest.raises(gpudecode.UsageError, match="--mirror takes one"):
        gpudecode.run("public:gsm", tmp_path / "out.csv", mirror=[tmp_path, tmp_path])


def test_storage_options_are_typed_and_nested_but_secrets_stay_text():
    pairs = ["anon=True", "port=22", "secret=1234", "client_kwargs.region_name=eu", "source:key=a=b"]
    assert parse_storage_options(pairs) == {
        "anon": True,
        "port": 22,
        "secret": "1234",
        "client_kwargs": {"region_name": "eu"},
        "source:key": "a=b",
    }
