"""Outputs that each format version left in mid-plan, by `leave_half_done`. Every later version must finish them."""

import gzip
import json
import shutil
from pathlib import Path

import pytest

from tests.support.command import cli
from tests.support.released import FEED, PENDING_FLAGS, STORED, contents, fill_feed, first_value, leave_half_done


@pytest.fixture(params=[f"{version}-pending/{name}" for version in ("v1", "v2", "v3") for name in PENDING_FLAGS])
def output(request, tmp_path):
    fill_feed("step3", "step3.gz", "step6", "torn")
    yield Path(shutil.copytree(STORED / request.param, tmp_path / Path(request.param).name))
    fill_feed()


def status(output, exit_status):
    return json.loads(cli("status", output, "--json", status=exit_status).stdout)


def assert_finished(output):
    def counting(first):
        return [first + point for point in range(12)]

    members = {(hour, member): counting(first_value(hour, member)) for hour in (0, 3, 6) for member in (0, 1)}
    assert contents(output) == members
    assert contents(output, "temperature_1p5m_mean") == {(h, None): counting(1000 * h + 150) for h in (0, 3, 6)}
    amounts = {(3, 0): counting(3100), (3, 1): counting(3200), (6, 0): [3000] * 12, (6, 1): [3000] * 12}
    assert contents(output, "precipitation_3h") == amounts


def test_a_worker_does_just_the_tasks_that_have_no_receipt(output, tmp_path):
    pending = status(output, 1)["groups"]["surface"]["pending_tasks"]
    assert pending
    assert list(output.glob("_gpudecode/receipts/*/*"))
    cli("worker", output, "--report", tmp_path / "report.json")
    assert json.loads((tmp_path / "report.json").read_text())["tasks_done"] == pending
    assert_finished(output)
    assert {record["format_version"] for record in records(output).values()} == {
        records(output)["root"]["format_version"]
    }
    assert [failure["source"] for failure in status(output, 1)["failures"]] == ["memory://feed/torn"]


def test_a_run_enters_the_receipts_and_scans_nothing_again(output, tmp_path):
    pending = status(output, 1)["groups"]["surface"]["pending_tasks"]
    fill_feed("step3", "step3.gz", "step6")
    cli("run", FEED, "-o", output, *PENDING_FLAGS[output.name], "--report", tmp_path / "report.json")
    report = json.loads((tmp_path / "report.json").read_text())
    assert (report["files_scanned"], report["tasks_done"]) == (0, pending)
    assert_finished(output)
    status(output, 0)


def records(output):
    """The ledger's records, less what depends on the compressing libraries or on chance."""

    def without_sizes(value):
        if isinstance(value, list):
            return [without_sizes(item) for item in value]
        if not isinstance(value, dict):
            return value
        kept = {key: without_sizes(item) for key, item in value.items()}
        for key in kept.keys() & {"objects", "pending", "documents"}:
            kept[key] = list(kept[key]) if isinstance(kept[key], dict) else kept[key]
        return kept | dict.fromkeys(kept.keys() & {"bytes", "check", "checksum", "name", "index", "written_by"})

    found = {"root": without_sizes(json.loads((output / "_gpudecode/ledger.json").read_text()))}
    for path in output.glob("_gpudecode/**/*.json.gz"):
        kind = path.relative_to(output).parts[1]
        name = path.name if kind == "receipts" else kind
        assert name not in found
        found[name] = without_sizes(json.loads(gzip.decompress(path.read_bytes())))
    return found


@pytest.mark.parametrize("output", [f"v3-pending/{name}" for name in PENDING_FLAGS], indirect=True)
def test_the_same_history_is_recorded_in_the_same_words(output, tmp_path):
    leave_half_done(tmp_path / "new" / output.name)
    assert records(tmp_path / "new" / output.name) == records(output)
