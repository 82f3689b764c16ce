"""From and to a real S3 server, behind a front that misbehaves."""

import gzip
import json
import os
import threading
from collections import Counter

import pytest

import gpudecode
from tests.support.command import cli, spawn
from tests.support.faults import running
from tests.support.forecasts import assert_holds, deliver, is_data
from tests.support.reference import assert_store_holds
from tests.support.s3 import RESET, Reply, s3_error, serving, web_pages


@pytest.fixture
def upload(bucket, tmp_path):
    def put(key, **description):
        fields = deliver(tmp_path / key, **description)
        bucket.put(key, (tmp_path / key).read_bytes())
        return fields

    return put


def run(bucket, name, source="in", **options):
    return gpudecode.run(f"{bucket.url}/{source}", f"{bucket.url}/{name}", storage_options=bucket.options, **options)


def test_xarray_reads_from_s3_what_eccodes_reads_from_the_source(bucket, sample):
    (path,) = sample("lfm-2km-surface")[:1]
    bucket.put(f"in/{path.name}", path.read_bytes())
    assert run(bucket, "out.zarr").ok
    assert_store_holds(f"{bucket.url}/out.zarr", path, storage_options=bucket.options)


def test_plan_workers_append_and_a_rerun_that_reads_no_source_and_writes_only_its_lock(bucket, upload, name, tmp_path):
    output, fields = f"{bucket.url}/{name}", upload("in/a")
    cli("plan", f"{bucket.url}/in/*", "-o", output, *bucket.flags)
    cli("status", output, *bucket.flags, status=1)
    for part in ("0/2", "1/2"):
        cli("worker", output, "--part", part, *bucket.flags)
    cli("status", output, *bucket.flags)
    bucket.delete("in/a")
    fields |= upload("in/b", steps=[2])
    assert run(bucket, name).ok
    assert_holds(bucket.download(name, tmp_path), fields)

    bucket.front.requests.clear()
    assert run(bucket, name).files_unchanged == 1
    requests = [request for request in bucket.front.requests if not request.path.endswith("/lock")]
    assert {request.method for request in requests} == {"GET", "HEAD"}
    assert not any("/in/b" in request.path for request in requests)
    assert len(requests) <= 8


def test_throttling_errors_resets_and_short_bodies_on_every_kind_of_request_are_overcome(
    bucket, upload, name, tmp_path
):
    fields, attempts, lock = upload("in/2026/a", variables=["wind_u"]), Counter(), threading.Lock()
    faults = [
        lambda request, answer: s3_error(503, "SlowDown"),
        lambda request, answer: answer(request) and RESET,  # done, but the answer is lost
        lambda request, answer: Reply(502, {}, b"<html>Bad Gateway</html>"),
        lambda request, answer: (reply := answer(request))._replace(cut_at=len(reply.body) // 2),
        lambda request, answer: s3_error(500, "InternalError"),
    ]

    def fail_at_first(request, answer):
        with lock:
            attempts[request[:2]] += 1
            fault = faults[len(attempts) % len(faults)] if attempts[request[:2]] == 1 else bucket.front.honest
        return fault(request, answer)

    bucket.front.meddle = fail_at_first
    assert run(bucket, name, "in/*/*").ok
    bucket.delete("in/2026/a")
    fields |= upload("in/2027/b", steps=[2], variables=["wind_u"])
    attempts.clear()
    assert run(bucket, name, "in/*/*").ok
    assert_holds(bucket.download(name, tmp_path), fields)


def test_retries_are_bounded_and_one_unreadable_source_costs_only_itself(bucket, upload, tmp_path):
    fields = upload("in/a")
    later = upload("in/b", run=1)
    bucket.front.meddle = lambda r, answer: s3_error(500, "InternalError") if r.path.endswith("/in/b") else answer(r)
    (failure,) = run(bucket, "out.parquet").failures
    assert (failure.source, failure.cause) == (f"{bucket.url}/in/b", "as the test asked (tried 8 times)")
    assert sum(request.path.endswith("/in/b") for request in bucket.front.requests) == 8
    assert_holds(bucket.download("out.parquet", tmp_path), fields)
    bucket.front.meddle = bucket.front.honest
    assert run(bucket, "out.parquet").ok
    assert_holds(bucket.download("out.parquet", tmp_path), fields | later)


def test_a_dropped_write_is_visible_in_status_and_a_rerun_repairs_it(bucket, upload, name, tmp_path):
    fields = upload("in/a", variables=["wind_u"])
    bucket.front.meddle = lambda r, answer: Reply(200) if r.method == "PUT" and is_data(r.path) else answer(r)
    assert not run(bucket, name).ok
    bucket.front.meddle = bucket.front.honest
    assert "missing or damaged" in cli("status", f"{bucket.url}/{name}", *bucket.flags, status=1).output
    assert run(bucket, name).objects_written == 1
    assert_holds(bucket.download(name, tmp_path), fields)


def test_a_rerun_after_kill_9_takes_over_the_lock_and_finishes(bucket, upload, name, tmp_path, monkeypatch):
    fields = upload("in/a")

    def kill_after_an_upload(request, answer):
        reply = answer(request)
        if request.method == "PUT" and is_data(request.path):
            process.kill()
        return reply

    bucket.front.meddle = kill_after_an_upload
    with running(spawn("run", f"{bucket.url}/in", "-o", f"{bucket.url}/{name}", *bucket.flags)) as process:
        assert process.wait(120) == (-9 if os.name == "posix" else 1)
    bucket.front.meddle = bucket.front.honest
    assert f"{name}/_gpudecode/lock" in bucket.listing(name)
    monkeypatch.setattr("gpudecode.ledger.lock.RENEWAL", 0.3)
    report = run(bucket, name)
    assert (report.ok, report.files_scanned) == (True, 0)
    assert_holds(bucket.download(name, tmp_path), fields)


def test_a_missing_bucket_is_named_on_either_side(bucket, upload, tmp_path):
    upload("in/a")
    for source in ("s3://absent/in", "s3://absent/in/*.bin"):
        assert "no such bucket" in cli("run", source, "-o", tmp_path / "o.zarr", *bucket.flags, status=1).stderr
    result = cli("run", f"{bucket.url}/in", "-o", "s3://absent/o.zarr", *bucket.flags, status=1)
    assert "s3://absent/o.zarr: cannot write: no such bucket" in result.stderr


def test_a_bucket_that_may_not_be_written_is_asked_once(bucket, upload):
    upload("in/a")
    bucket.front.meddle = lambda r, answer: s3_error(403, "AccessDenied", "Denied") if r.method == "PUT" else answer(r)
    with pytest.raises(gpudecode.OutputError, match="cannot write: Denied"):
        run(bucket, "out.zarr")
    assert sum(request.method == "PUT" for request in bucket.front.requests) == 1


@pytest.mark.parametrize(("key", "reason"), [("out.zarr/thesis.tex", "did not write"), ("out.zarr", "is a file")])
def test_a_foreign_prefix_is_refused_even_with_overwrite(bucket, upload, key, reason):
    upload("in/a")
    bucket.put(key, b"mine")
    with pytest.raises(gpudecode.UsageError, match=reason):
        run(bucket, "out.zarr", overwrite=True)
    assert bucket.listing() == ["in/a", key]


def test_overwriting_takes_no_name_for_a_pattern_and_stops_if_a_delete_is_refused(bucket, upload, tmp_path):
    fields = upload("in/a")
    for name in ("out1.parquet", "out[1].parquet"):
        run(bucket, name)
    bucket.front.meddle = lambda r, answer: (
        s3_error(403, "AccessDenied") if r.method == "DELETE" and is_data(r.path) else answer(r)
    )
    with pytest.raises(gpudecode.OutputError, match="cannot delete"):
        run(bucket, "out[1].parquet", overwrite=True)
    bucket.front.meddle = bucket.front.honest
    assert run(bucket, "out[1].parquet", overwrite=True).ok
    assert_holds(bucket.download("out1.parquet", tmp_path), fields)


def test_a_source_prefix_may_hold_the_output(bucket, upload):
    upload("in/a")
    for name in ("in/one.parquet", "in/two.parquet", "in/one.parquet"):
        report = run(bucket, name)
        assert (report.ok, report.files_scanned + report.files_unchanged) == (True, 1)


def test_no_secret_reaches_a_log_the_ledger_or_a_report(bucket, tmp_path, caplog):
    fields = deliver(tmp_path / "a")
    output, report, logs = f"{bucket.url}/out.parquet", tmp_path / "report.json", []
    secrets = {"key": "KEYSECRET", "secret": "SECRETSECRET", "token": "TOKENSECRET", "headers.X-Key": "HEADERSECRET"}
    flags = [*bucket.flags, *(f"--storage-option={'source:' * ('.' in k)}{k}={v}" for k, v in secrets.items())]
    with serving(web_pages({"/a": (tmp_path / "a").read_bytes(), "/bad": b"no forecast"})) as site:
        site.meddle = lambda request, answer: Reply(403) if "refused" in request.path else answer(request)
        host = site.url.replace("://", "://ann:PASSWORDSECRET@")

        def convert(command, signature):
            sources = [f"{host}/{path}?X-Amz-Signature={signature}" for path in ("a", "bad", "refused", "absent")]
            logs.append(cli(command, *sources, "-o", output, "--report", report, *flags, status=1).output)
            logs.append(report.read_text())

        convert("plan", "QUERYSECRET")
        assert "workers cannot use them" in logs[0]
        convert("run", "RENEWEDSECRET")
        assert json.loads(logs[-1])["files_unchanged"] == 2  # a new signature is no new file
        assert {request.headers["X-Key"] for request in site.requests} == {"HEADERSECRET"}
    assert_holds(bucket.download("out.parquet", tmp_path), fields)
    logs.append(cli("status", output, "--json", *flags, status=1).output)
    assert "403" in logs[-1]
    for key in bucket.listing():
        content = bucket.system.cat_file(f"{bucket.name}/{key}")
        logs.append(repr(gzip.decompress(content) if key.endswith(".gz") else content))
    bucket.front.meddle = lambda request, answer: s3_error(403, "InvalidAccessKeyId", "KEYSECRET is unknown")
    logs.append(cli("status", output, *flags, status=1).output)
    assert "*** is unknown" in logs[-1]
    assert "SECRET" not in "".join(logs) + caplog.text


def test_plain_http_is_refused_as_an_output(inbox):
    deliver(inbox / "a")
    with serving(web_pages({})) as site:
        assert "can only be read" in cli("run", inbox, "-o", f"{site.url}/out.zarr", status=2).stderr


def test_a_store_without_atomic_writes_gets_drafts_that_are_then_moved(inbox, output, tmp_path):
    url, fields = f"dir://{output.name}::file://{tmp_path}", {}
    for step in (1, 2):
        fields |= deliver(inbox / str(step), steps=[step])
        assert gpudecode.run(inbox, url, format=output.suffix[1:]).ok
    assert_holds(output, fields)
