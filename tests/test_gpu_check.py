"""The check for a first GPU keeps working while none is at hand: its parts are rehearsed on the emulator."""

import re
import subprocess
import sys
import time

import gpudecode_kernels
import pytest

from bench import gpu as bench
from gpudecode.backends.cuda import driver
from gpudecode.backends.cuda.jobs import Jobs
from tests.emulator import emulated_cupy
from tools import gpu_check

pytestmark = [pytest.mark.slow, pytest.mark.posix]

without_gpu = pytest.mark.skipif(driver.has_driver(), reason="this machine may have a GPU")

# What the extras and the other tests need, and a GPU's machine may lack.
ABSENT = [
    "adlfs",
    "boto3",
    "botocore",
    "dask",
    "distributed",
    "duckdb",
    "exactextract",
    "gcsfs",
    "icechunk",
    "matplotlib",
    "metpy",
    "moto",
    "netCDF4",
    "openpyxl",
    "paramiko",
    "polars",
    "pyftpdlib",
    "pyogrio",
    "rasterio",
    "s3fs",
    "shapely",
    "tensorstore",
]


def run(*arguments):
    return subprocess.run([sys.executable, *map(str, arguments)], cwd=gpu_check.ROOT, capture_output=True, text=True)


@without_gpu
def test_without_a_gpu_the_check_and_its_parts_fail(tmp_path):
    done = run("-m", "tools.gpu_check", "check", tmp_path)
    assert (done.returncode, done.stdout.splitlines()[-1][:13]) == (1, "start: FAILED")
    assert "no GPU has run" in (tmp_path / "start.log").read_text()
    assert run("-m", "bench.gpu", tmp_path, "jobs").returncode == 1
    tests = run("-m", "pytest", "-m", "gpu")
    assert (tests.returncode, "needs a working GPU" in tests.stderr) == (1, True)


def test_the_tests_of_the_gpu_are_collected_without_the_extras_and_cover_every_path():
    code = f"import sys, pytest; sys.modules.update(dict.fromkeys({ABSENT})); sys.exit(pytest.main(sys.argv[1:]))"
    done = run("-c", code, "-m", "gpu", "--collect-only", "-q")
    assert done.returncode == 0, done.stdout[-3000:]
    assert {"backends", "jobs", "loader"} <= set(re.findall(r"^tests/(\w+)/", done.stdout, re.M))


def test_a_step_fails_by_its_status_its_time_or_an_absent_program(tmp_path):
    def fault_of(*commands, seconds=30):
        return gpu_check.carry_out(gpu_check.Step("", seconds, commands), tmp_path / "log", time.monotonic() + 60, {})

    assert fault_of([sys.executable, "-c", ""]) == ""
    assert (
        fault_of([sys.executable, "-c", "exit(3)"], ["no-such-program"]) == "status 3, no-such-program is not installed"
    )
    assert fault_of([sys.executable, "-c", "import time; time.sleep(60)"], seconds=0.1) == "out of time"


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    return bench.Inputs(tmp_path_factory.mktemp("bench"), is_small=True)


def test_the_benchmarks_print_kernels_loaders_and_six_constants(inputs, capsys, monkeypatch):
    monkeypatch.setattr(bench, "seconds_to_start", lambda: 1.0)  # a new process has no emulator
    with emulated_cupy():
        for show in bench.PARTS.values():
            show(inputs)
    printed = capsys.readouterr().out
    assert {"write_strips", "write_kept_strips", "reduce_members", "encode_blocks"} <= set(printed.split())
    assert "| Whole fields, cached |" in printed
    assert len(printed.partition("gpu_choice.py")[2].partition("\n\n#")[0].strip().splitlines()) == 2 + 6


def test_the_benchmarks_fail_on_a_wrong_result(inputs, monkeypatch):
    with emulated_cupy():
        bench.cuda.open_backend()
        monkeypatch.setattr(Jobs, "queue_channels", lambda self, rows: None)
        with pytest.raises(SystemExit, match="differs from the CPU"):
            bench.show_loaders(inputs)


def test_the_program_for_the_sanitizer_runs_every_kernel(sample, monkeypatch):
    with emulated_cupy(sanitize=True) as cupy:
        cupy.cuda.set_allocator = lambda allocator: None
        monkeypatch.setitem(sys.modules, "cupy", cupy)
        monkeypatch.setattr(sys, "argv", ["-c", sample("leps", (3, 6))[0].parent])
        exec(gpu_check._UNDER_SANITIZER)
    kernels = set(re.findall(r"^KERNEL\w* (\w+)", gpudecode_kernels.source(), re.M))
    assert kernels <= {record.what for record in cupy.log}
