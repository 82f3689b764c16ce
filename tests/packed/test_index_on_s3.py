"""An index passes each option for S3 on to Icechunk, or refuses it."""

import shutil

import certifi
import pytest

import gpudecode
from gpudecode.storage.icechunk.access import _S3Access
from tests.support.archives import make
from tests.support.forecasts import deliver, forecast


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"s3_additional_kwargs": {"ServerSideEncryption": "aws:kms"}}, "ServerSideEncryption"),
        ({"s3_additional_kwargs": {"ACL": "bucket-owner-full-control"}}, "ACL"),
        ({"config_kwargs": {"proxies": {"https": "http://127.0.0.1:1"}}}, "proxies"),
    ],
)
def test_what_icechunk_would_drop_is_refused_before_anything_is_written(bucket, inbox, options, named):
    deliver(inbox / "a")
    with pytest.raises(gpudecode.UsageError, match=named):
        make(inbox, f"{bucket.url}/out.icechunk", storage_options=bucket.options | options)
    assert bucket.listing() == []


def test_encryption_of_new_objects_does_not_keep_sources_from_being_indexed(bucket, tmp_path):
    bucket.put("in/a", forecast())
    options = bucket.options | {"s3_additional_kwargs": {"ServerSideEncryption": "AES256"}}
    assert make(f"{bucket.url}/in/", tmp_path / "out.icechunk", storage_options=options).ok


def profile(tmp_path, monkeypatch, *lines):
    """The options that name a new AWS profile with these settings."""
    keys = ["aws_access_key_id = dummy", "aws_secret_access_key = dummy", "region = us-east-1"]
    (tmp_path / "config").write_text("\n".join([f"[profile {tmp_path.name}]", *keys, *lines]))
    monkeypatch.setenv("AWS_CONFIG_FILE", str(tmp_path / "config"))
    return {"profile": tmp_path.name, "client_kwargs": {"region_name": "us-east-1"}}


def test_the_endpoint_of_a_profile_is_passed_on(bucket, tmp_path, monkeypatch):
    options = profile(tmp_path, monkeypatch, f"endpoint_url = {bucket.front.url}")
    assert _S3Access(bucket.name, options).server["endpoint_url"] == bucket.front.url  # or it would ask Amazon
    bucket.put("in/a", forecast())
    assert make(f"{bucket.url}/in/", f"{bucket.url}/out.icechunk", storage_options=options).ok
    tree = gpudecode.open(f"{bucket.url}/out.icechunk", allow=bucket.url, storage_options=options)
    assert tree["surface"].temperature.notnull().all()


@pytest.mark.parametrize(("style", "is_path_style"), [("virtual", False), ("path", True), ("auto", True)])
def test_the_style_of_addresses_is_passed_on(tmp_path, monkeypatch, style, is_path_style):
    options = profile(
        tmp_path, monkeypatch, "endpoint_url = http://localhost:1", "s3 =", f"  addressing_style = {style}"
    )
    assert _S3Access("bucket", options).server["force_path_style"] == is_path_style


def test_a_private_authority_must_be_named_as_icechunk_takes_it(tmp_path, monkeypatch):
    bundle = shutil.copy(certifi.where(), tmp_path / "private.pem")
    options = profile(tmp_path, monkeypatch, "endpoint_url = https://localhost:1", f"ca_bundle = {bundle}")
    with pytest.raises(gpudecode.UsageError, match=f"SSL_CERT_FILE={bundle}"):
        _S3Access("bucket", options)
    monkeypatch.setenv("SSL_CERT_FILE", str(bundle))
    assert _S3Access("bucket", options).server["endpoint_url"] == "https://localhost:1"
