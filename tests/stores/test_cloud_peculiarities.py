"""Where Google Cloud Storage and S3 Express differ from plain S3."""

from urllib.parse import parse_qs, urlsplit

import pytest

import gpudecode
from gpudecode.storage import versions
from tests.support.command import cli
from tests.support.forecasts import RAIN, assert_holds, deliver, forecast, hourly
from tests.support.s3 import s3_error


def change_metadata(place):
    blobs = place.blobs.buckets[place.name]
    blobs.update({name: blob._replace(metageneration=blob.metageneration + 1) for name, blob in blobs.items()})


def run_as_before_format_3(*arguments, **options):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(versions, "_VERSION_KEYS", ("etag",))
        return gpudecode.run(*arguments, **options)


@pytest.mark.parametrize("first_run", [gpudecode.run, run_as_before_format_3])
def test_a_change_of_metadata_on_gcs_brings_no_dropped_run_back(places, tmp_path, first_run):
    place, output = places("gcs"), tmp_path / "out.zarr"
    options = {"storage_options": place.options, "accumulate": "1h", "variable": "precipitation_1h"}
    place.put("in/old", forecast(variables=[RAIN]))
    totals = deliver(tmp_path / "a", run=1, variables=[RAIN])
    place.put("in/a", (tmp_path / "a").read_bytes())
    first_run(f"{place.url}/in/", output, **options)
    flags = [f"--storage-option={key}={value}" for key, value in place.options.items()]
    cli("drop", output, "--init-time", "2026-07-14", *flags)

    for _ in range(2):
        change_metadata(place)
        assert gpudecode.run(f"{place.url}/in/", output, **options).files_scanned == 0

    totals |= deliver(tmp_path / "b", run=1, steps=[2], variables=[RAIN])  # its window reads the earlier file again
    place.put("in/b", (tmp_path / "b").read_bytes())
    assert gpudecode.run(f"{place.url}/in/", output, **options).ok
    assert_holds(output, hourly(totals))

    place.put("in/old", forecast(variables=[RAIN]))
    assert gpudecode.run(f"{place.url}/in/", output, **options).files_scanned == 1


def test_the_generation_is_read_from_a_real_etag():
    current = versions.remote_version({"size": 1, "generation": "1635327604259719", "etag": "opaque"})
    for etag in ("CIf3xYem6vMCEAE=", "opaque"):
        assert versions.is_same_version((1, etag), current)
    for etag in ("", "not Base64", "CA==", "CIHh26+R0tUCEAE="):
        assert not versions.is_same_version((1, etag), current)


def test_a_glob_lists_a_directory_bucket_only_at_slashes(bucket):
    express = f"{bucket.name}--apne1-az4--x-s3"

    def as_s3_express(request, answer):
        (prefix,) = parse_qs(urlsplit(request.path).query).get("prefix", ["/"])
        if not prefix.endswith("/"):
            return s3_error(400, "InvalidRequest", "This bucket does not support a prefix that does not end in a slash")
        return answer(request._replace(path=request.path.replace(express, bucket.name)))

    for name in ("msm_1.bin", "msm_2.bin", "gsm_1.bin"):
        bucket.put(f"in/{name}", forecast(variables=["temperature"]))
    bucket.front.meddle = as_s3_express
    config = {"s3": {"addressing_style": "path", "disable_s3_express_session_auth": True}}
    fields = gpudecode.scan(f"s3://{express}/in/msm_*.bin", storage_options=bucket.options | {"config_kwargs": config})
    assert [field.source[-9:] for field in fields] == ["msm_1.bin", "msm_2.bin"]
