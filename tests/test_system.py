"""What differs between Windows and POSIX. These tests run on both; `make check-windows` runs them under Wine."""

import csv
import json
import os
import re
import signal
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import gpudecode
from gpudecode.backends.cpu import CpuBackend, instruction_sets
from gpudecode.backends.numpy import NumpyBackend
from gpudecode.parallel import usable_memory
from gpudecode.sinks import cf
from gpudecode.storage.scratch import ScratchFile
from gpudecode.storage.urls import local_path
from gpudecode.system import is_running
from tests.support import messages as m
from tests.support import packer
from tests.support.command import cli, spawn
from tests.support.faults import running, wait_until
from tests.support.forecasts import assert_holds, deliver

IS_WINDOWS = sys.platform == "win32"
on_windows = pytest.mark.skipif(not IS_WINDOWS, reason="only Windows has this")
PACKAGE = Path(gpudecode.__file__).parent
BASIN = {"type": "Polygon", "coordinates": [[[138, 35], [141, 35], [141, 37], [138, 37], [138, 35]]]}


def finished(*arguments, status=0, code_page="cp932", **options):
    """Runs a command whose output goes to a pipe in a code page of Windows, as it does from cmd.exe."""
    process = spawn(*arguments, env={"PYTHONUTF8": "0", "PYTHONIOENCODING": code_page}, encoding=code_page, **options)
    printed, messages = process.communicate(timeout=120)
    assert process.returncode == status, printed + messages
    assert "Traceback" not in messages
    return printed + messages


@contextmanager
def open_as_excel_does(path):
    """For reading and writing, while others may only read."""
    import _winapi

    access, share_read = _winapi.GENERIC_READ | _winapi.GENERIC_WRITE, 1
    handle = _winapi.CreateFile(str(path), access, share_read, 0, _winapi.OPEN_EXISTING, 0, 0)
    try:
        yield
    finally:
        _winapi.CloseHandle(handle)


def test_one_module_knows_the_system():
    own = (
        r"sys\.platform|os\.name|fcntl|msvcrt|os\.(pread|kill|getuid|sysconf|chown|register_at_fork)|pthread_|mmap\.MA"
    )
    assert [path.name for path in PACKAGE.rglob("*.py") if re.search(own, path.read_text("utf-8"))] == ["system.py"]


def test_the_kernels_are_built_and_take_the_nearest_float_for_every_decimal_scale():
    """Each C library has its own pow, and not all of them round correctly."""
    assert instruction_sets()
    batch = [packer.altered(packer.simple([1, 3, 255], 8).packed, decimal_scale=scale) for scale in range(-300, 301)]
    expected = [np.array([1, 3, 255]) * float(Fraction(10) ** -scale) for scale in range(-300, 301)]
    for backend in (CpuBackend(), NumpyBackend()):
        values = np.empty((len(batch), 3))
        assert not backend.decode(batch, values)
        np.testing.assert_array_equal(values, expected)


def test_a_store_is_sound_on_a_machine_that_rounds_its_projection_otherwise(sample, tmp_path, monkeypatch):
    def last_bit_changed(group, geometry):
        for coordinate in coordinates(group, geometry):
            yield (
                coordinate._replace(values=np.nextafter(coordinate.values, 0)) if coordinate.name == "x" else coordinate
            )

    coordinates = cf.coordinates
    store = tmp_path / "out.zarr"
    assert gpudecode.run(sample("lfm-terrain"), store).ok
    monkeypatch.setattr(cf, "coordinates", last_bit_changed)
    cli("status", store)
    (store / "surface/x/c/0").unlink()
    assert "x/c/0" in cli("status", store, status=1).stdout


def test_reading_a_scratch_file_does_not_move_its_writer():
    file = ScratchFile()
    assert (file.append(b"first"), file.read(1, 2), file.append(b"\r\n\x1a")) == (0, b"ir", 5)
    assert (file.read(0, 99), file.read(99, 1)) == (b"first\r\n\x1a", b"")


def test_memory_and_processes_are_known():
    psutil = pytest.importorskip("psutil")
    assert 1 << 28 < usable_memory() <= psutil.virtual_memory().total
    with subprocess.Popen([sys.executable, "-c", "input()"], stdin=subprocess.PIPE) as process:
        assert is_running(process.pid)
        process.communicate(b"\n")
    assert (process.returncode, is_running(process.pid)) == (0, False)


@on_windows
@pytest.mark.parametrize(
    "path", ["c:\\雨\\a", "C:/雨/b/../a/", "file:///C:/雨/a", "file://C:\\雨\\a", "\\\\?\\C:\\雨\\a"]
)
def test_a_path_of_windows_has_one_spelling(path):
    assert local_path(path) == "C:/雨/a"


@on_windows
def test_a_drive_is_its_root_and_a_network_share_keeps_its_server():
    assert local_path(os.getcwd()[:2]) == os.getcwd()[:2].upper() + "/"
    assert local_path("\\\\server\\share\\a") == local_path("\\\\?\\UNC\\server\\share\\a") == "//server/share/a"


@pytest.mark.slow
@pytest.mark.parametrize("code_page", ["cp932", "cp1252"])
def test_every_command_and_output_takes_japanese_paths(code_page, tmp_path, monkeypatch):
    """The second byte of 表 in Shift-JIS is a backslash, and no code page of Windows has 𠮷."""
    folder = tmp_path / "予報 表𠮷"
    (folder / "一時").mkdir(parents=True)
    for variable in ("TMPDIR", "TEMP", "TMP"):
        monkeypatch.setenv(variable, str(folder / "一時"))
    (folder / "地点.csv").write_bytes("地点,緯度,経度\r\n東京,35.69,139.75\r\n".encode("cp932"))
    feature = {"type": "Feature", "properties": {"name": "利根川"}, "geometry": BASIN}
    (folder / "流域.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": [feature]}))

    def run(*arguments):
        return finished(*arguments, code_page=code_page, cwd=folder)

    assert "--variable" in run("run", "--help")
    run("doctor")
    run("sources")
    run("sample", "msm", "--lead-time", "0h..2h", "-o", Path("入力", "2026年07月"))
    source = Path("入力", "{init_time:%Y年%m月}", "*.bin")
    assert json.loads(run("inspect", source, "--init-time", "2026-07-14T12", "--json"))["groups"]
    (field,) = gpudecode.scan(folder / "入力").select(variable="t2m", lead_time="1h")
    expected = gpudecode.decode([field], backend="numpy")[0]

    chosen = ("--variable", "t2m", "--lead-time", "1h")
    for ending in ("zarr", "parquet", "arrow", "csv", "xlsx", "nc", "tif"):
        assert "cpu back end" in run("run", "入力", "-o", folder / "出力" / f"雨.{ending}", *chosen)
    run("index", "入力", "-o", "索引.icechunk")
    run("plan", "索引.icechunk", "-o", "計画.zarr", "--compression", "grib", "--report", "報告.json")
    run("worker", "計画.zarr")
    run("sort", "計画.zarr")
    run("status", "計画.zarr", "--verify")
    run("run", "計画.zarr", "-o", "東京.csv", "--points", "地点.csv", *chosen)
    run("run", "入力", "-o", "流域.csv", "--areas", "流域.geojson", *chosen)
    run("plot", Path("出力", "雨.nc"), "-o", "図.png")
    run("drop", "計画.zarr", "--init-time", "2026-07-14T12")

    stored = xr.open_zarr(folder / "出力" / "雨.zarr", group="surface")["temperature_1p5m"].squeeze()
    np.testing.assert_array_equal(stored, expected)
    with xr.open_dataset((folder / "出力" / "雨.nc").read_bytes(), engine="netcdf4") as file:
        np.testing.assert_array_equal(file["temperature_1p5m"].squeeze(), expected)
    tokyo, basin = (
        next(csv.DictReader((folder / name).read_text("utf-8-sig").splitlines())) for name in ("東京.csv", "流域.csv")
    )
    assert (tokyo["site"], basin["area"]) == ("東京", "利根川")
    assert np.float32(tokyo["temperature_1p5m"]) == stored.sel(latitude=35.69, longitude=139.75, method="nearest")


def test_a_pattern_of_variables_is_not_taken_for_one_of_files(inbox, tmp_path):
    fields = deliver(inbox / "a", variables=["wind_u"])
    (tmp_path / "wind_map.png").touch()
    finished("run", Path("in", "*"), "-o", "out.zarr", "--variable", "wind_*", cwd=tmp_path)
    assert_holds(tmp_path / "out.zarr", fields)


def test_a_template_may_have_the_separators_of_the_system(inbox, output):
    deliver(inbox / "2026" / "0714" / "00.bin")
    newest = deliver(inbox / "2026" / "0715" / "00.bin", run=1)
    assert gpudecode.run(inbox / "{init_time:%Y" / "%m%d}" / "{init_time:%H}.bin", output, init_time="latest").ok
    assert_holds(output, newest)


def test_a_file_is_known_again_under_another_spelling_of_its_path(inbox, output):
    deliver(inbox / "sub" / "a")
    gpudecode.run(inbox, output)
    for spelling in (inbox / "sub" / "a", inbox / "*" / "*", inbox / "**", inbox.as_posix(), inbox.as_uri()):
        report = gpudecode.run(spelling, output)
        assert (report.ok, report.files_scanned, report.files_unchanged) == (True, 0, 1)


@on_windows
@pytest.mark.parametrize("holding", [open_as_excel_does, open])
@pytest.mark.parametrize("ending", ["csv", "xlsx"])
def test_a_file_that_is_open_elsewhere_stays_whole_and_the_message_says_what_to_do(holding, ending, inbox, tmp_path):
    deliver(inbox / "a")
    cli("run", inbox, "-o", output := tmp_path / f"out.{ending}")
    before = output.read_bytes()
    deliver(inbox / "b", steps=[2])
    with holding(output):
        message = cli("run", inbox, "-o", output, status=1).stderr
    assert re.search(f"out.{ending}: cannot write: .* such as Excel has the file open, close it there", message)
    assert (output.read_bytes(), sorted(os.listdir(tmp_path))) == (before, ["in", output.name])
    cli("run", inbox, "-o", output)
    assert output.read_bytes() != before


@on_windows
def test_a_service_writes_its_file_as_soon_as_excel_has_closed_it(inbox, tmp_path):
    deliver(inbox / "a")
    cli("run", inbox, "-o", output := tmp_path / "out.csv")
    size = output.stat().st_size
    deliver(inbox / "b", steps=[2])
    with ExitStack() as stack:
        with open_as_excel_does(output):
            service = stack.enter_context(running(spawn("run", inbox, "-o", output, "--watch", 0.1)))
            assert any("Excel" in line for line in service.stderr)
        wait_until(lambda: output.stat().st_size > size, service)


def test_a_lock_keeps_another_process_out_and_ends_with_its_holder(inbox, output):
    fields = deliver(inbox / "a")
    with running(spawn("run", inbox, "-o", output, "--watch", 0.1)) as service:
        wait_until(lambda: any(output.glob("surface/*")), service)
        assert "is locked" in cli("run", inbox, "-o", output, status=2).stderr
    cli("run", inbox, "-o", output)
    assert_holds(output, fields)


def test_ctrl_c_ends_a_command_that_waits_for_a_thread():
    """No signal of Windows ends the wait, so there the grace period ends the process."""
    program = f"""
import signal, threading
from gpudecode.cli import signals
signals._GRACE = 1
threading.Timer(0.3, signal.raise_signal, [{signal.SIGINT:d}]).start()
try:
    with signals.stopping_on_signals():
        threading.Event().wait()
except signals.Signalled:
    raise SystemExit(130)
"""
    assert subprocess.run([sys.executable, "-c", program], timeout=60).returncode == 130


def test_a_reader_that_has_seen_enough_ends_the_stream_quietly(tmp_path):
    source = m.write(tmp_path, m.blank(m.latlon(1000, 1000), 1_000_000))
    with spawn("run", source, "-o", "-", text=False) as process:
        assert process.stdout.read(4) == b"\xff" * 4
        process.stdout.close()
        assert b"error" not in process.stderr.read().lower()
    assert process.returncode == 141
