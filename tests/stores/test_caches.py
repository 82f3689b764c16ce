"""URLs with one of fsspec's caches in front: they save downloads, and never give old bytes."""

import io
import os
import zipfile

import numpy as np
import pytest

import gpudecode
from tests.support.forecasts import assert_holds, deliver, forecast
from tests.support.s3 import Reply, serving


def downloads(site):
    return sum(request.method == "GET" and request.path.startswith(site.folder) for request in site.front.requests)


def values_of(url, **options):
    return gpudecode.decode(gpudecode.scan(url, storage_options=options)).reshape(2, -1)


@pytest.mark.parametrize("cache", ["simplecache", "filecache"])
def test_each_version_is_downloaded_once_and_replaces_the_one_before(places, tmp_path, cache):
    site = places("http")
    for seed in (0, 1):
        fields = deliver(tmp_path / "a", seed=seed)
        site.put("a", (tmp_path / "a").read_bytes())
        for _ in range(2):
            values = values_of(f"{cache}::{site.url}/a", cache_storage=str(tmp_path / "cache"))
            np.testing.assert_array_equal(values, list(fields.values()))
    assert downloads(site) == 2
    assert [path.read_bytes() for path in (tmp_path / "cache").glob("*/*")] == [forecast(seed=1)]


def test_a_cache_of_blocks_and_a_cache_of_files_without_versions_are_passed_by(tmp_path):
    with serving(lambda request: Reply(200, {}, (tmp_path / "a").read_bytes())) as site:
        for seed, cache in enumerate(["simplecache", "simplecache", "blockcache", "blockcache"]):
            fields = deliver(tmp_path / "a", seed=seed)
            values = values_of(f"{cache}::{site.url}/a", cache_storage=str(tmp_path / "cache"))
            np.testing.assert_array_equal(values, list(fields.values()))


def test_an_archive_behind_a_cache_is_the_current_one(places, tmp_path):
    site = places("http")
    for seed in (0, 1):
        fields = deliver(tmp_path / "a", seed=seed)
        with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
            archive.write(tmp_path / "a", "a")
        site.put("all.zip", content.getvalue())
        cache = {"cache_storage": str(tmp_path / "cache")}
        values = values_of(f"zip://a::simplecache::{site.url}/all.zip", simplecache=cache)
        np.testing.assert_array_equal(values, list(fields.values()))
    assert downloads(site) == 2


def test_an_output_is_never_read_from_a_cache(places, inbox, tmp_path):
    bucket, fields = places("gcs"), {}
    options = {"gs": bucket.options, "simplecache": {"cache_storage": str(tmp_path / "cache")}}
    for step, cache in enumerate(["simplecache::", "", "simplecache::"]):
        fields |= deliver(inbox / "a", steps=[step], run=step)
        storage = options if cache else bucket.options
        assert gpudecode.run(inbox, f"{cache}{bucket.url}/out.parquet", storage_options=storage).ok
    assert_holds(bucket.download("out.parquet", tmp_path), fields)


def test_a_cache_that_cannot_be_written_is_named(places, tmp_path):
    site = places("http")
    site.put("a", forecast())
    (tmp_path / "file").touch()
    with pytest.raises(gpudecode.InputError, match=f"cannot write to the cache {tmp_path}/file"):
        values_of(f"simplecache::{site.url}/a", cache_storage=str(tmp_path / "file"))


def test_the_draft_of_a_download_that_was_killed_long_ago_is_removed(places, tmp_path):
    site = places("http")
    site.put("a", forecast())
    values_of(f"simplecache::{site.url}/a", cache_storage=str(tmp_path))
    (copy,) = tmp_path.glob("*/*")
    copy.rename(copy.with_name("draft-killed"))
    os.utime(copy.with_name("draft-killed"), (0, 0))
    copy.with_name("draft-busy").touch()
    values_of(f"simplecache::{site.url}/a", cache_storage=str(tmp_path))
    assert {path.name for path in tmp_path.glob("*/*")} == {copy.name, "draft-busy"}
