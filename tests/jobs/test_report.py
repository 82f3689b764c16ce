"""--report."""

import json
import os

import pytest

import gpudecode
from tests.support.command import cli
from tests.support.forecasts import data_objects, deliver, forecast


def test_a_report_has_counts_bytes_seconds_absent_members_and_each_failure(inbox, output, tmp_path):
    deliver(inbox / "a", members=[0, 1])
    (inbox / "a.idx").write_text("an index")
    (inbox / "b").write_bytes(forecast(run=1)[:120])
    cli("run", inbox, "-o", output, "--report", tmp_path / "report.json", "--backend", "numpy", status=1)
    report, paths = json.loads((tmp_path / "report.json").read_text()), data_objects(output)
    expected = {
        "ok": False,
        "output": output.as_posix(),
        "backend": "numpy",
        "files_scanned": 2,
        "side_files": 1,
        "fields_decoded": 4,
        "fields_written": 4,
        "objects_written": len(paths),
        "bytes_read": 4 * 12 * 12 // 8,
        "bytes_written": sum(path.stat().st_size for path in paths),
        "absent_members": {"surface": {"2026-07-14T00:00": [-1]}},
    }
    assert {key: report[key] for key in expected} == expected
    assert report["seconds"].keys() == {"scan", "plan", "fetch", "decode", "encode", "write", "total"}
    (failure,) = report["failures"]
    assert (failure["source"], type(failure["offset"])) == ((inbox / "b").as_posix(), int)
    assert "truncated" in failure["cause"]


def test_a_refused_job_reports_why(inbox, tmp_path):
    deliver(inbox / "a")
    cli("run", inbox, "-o", tmp_path / "o.zarr", "--variable", "nonsense", "--report", tmp_path / "r.json", status=2)
    report = json.loads((tmp_path / "r.json").read_text())
    assert not report["ok"]
    assert "nonsense" in report["failures"][0]["cause"]


@pytest.mark.parametrize("path", ["no/such/folder.json", "out.zarr/report.json"])
def test_a_wrong_place_for_the_report_is_found_before_any_work(inbox, tmp_path, path):
    deliver(inbox / "a")
    assert "--report" in cli("run", inbox, "-o", tmp_path / "out.zarr", "--report", tmp_path / path, status=2).stderr
    assert not (tmp_path / "out.zarr").exists()


def test_a_report_may_go_to_an_object_store(flaky, inbox, tmp_path):
    deliver(inbox / "a")
    report = gpudecode.run(inbox, tmp_path / "out.parquet", report=f"{flaky.url}/report.json")
    assert json.loads(flaky.files["report.json"]) == json.loads(report.to_json())


@pytest.mark.posix
def test_a_pipe_gets_one_report_and_stays_a_pipe(inbox, tmp_path):
    deliver(inbox / "a")
    os.mkfifo(pipe := tmp_path / "pipe")
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        gpudecode.run(inbox, tmp_path / "out.parquet", report=pipe)
        assert json.loads(reader.read())["ok"]
    assert pipe.is_fifo()


def test_a_packed_store_reports_the_stages_of_a_default_store(tmp_path):
    deliver(tmp_path / "in.bin")
    default, packed = (
        gpudecode.run(tmp_path / "in.bin", tmp_path / f"{name}.zarr", compression=name) for name in ("fast", "grib")
    )
    assert packed.seconds.keys() == default.seconds.keys()
