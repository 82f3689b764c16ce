"""From what the user typed to files. What is alike on every kind of store is in tests/stores/."""

import os
import zipfile
from types import SimpleNamespace

import pytest

from gpudecode.sources.listing import current_version, list_sources
from tests.support.s3 import Reply, s3_error, serving, web_pages

NAMES = ["d/2025/a.bin", "d/2025/a.bin.idx", "d/2026/07/b.bin", "d/2026/c.grib2", "d/e.bin", "d/.hidden/f.bin", "d2/g"]


def names(listing):
    return " ".join(file.url.partition("::")[0].rpartition("/")[2] for file in listing.files)


def test_sources_keep_their_order_and_each_file_comes_once(flaky):
    for name in NAMES:
        flaky.put(name, b"12345")
    listing = list_sources([f"{flaky.url}/d/e.bin", f"{flaky.url}/d2/", f"{flaky.url}/d/"], {})
    assert (names(listing), listing.side_files) == ("e.bin g a.bin b.bin c.grib2", 2)


@pytest.mark.parametrize("pattern", ["d/*/*.bin", "d/**/*.bin", "d/*"])
def test_a_subfolder_that_s3_fails_to_list_is_a_failure_and_not_an_empty_one(bucket, pattern):
    for name in NAMES:
        bucket.put(name, b"12345")
    bucket.front.meddle = lambda r, answer: (
        s3_error(500, "InternalError") if b"2025/a.bin" in (reply := answer(r)).body else reply
    )
    (failure,) = list_sources(f"{bucket.url}/{pattern}", bucket.options).failures
    assert "tried 8 times" in failure.cause


@pytest.mark.parametrize(("path", "left"), [("/d/2025/", ""), ("/d/e.bin", "a.bin b.bin c.grib2")])
def test_what_a_web_server_refuses_is_a_failure_and_not_an_absence(path, left):
    with serving(web_pages({f"/{name}": b"12345" for name in NAMES})) as site:
        site.meddle = lambda request, answer: Reply(403) if request.path == path else answer(request)
        listing = list_sources(f"{site.url}/d/", {})
    assert (names(listing), listing.unmatched) == (left, [])
    assert ["403" in failure.cause for failure in listing.failures] == [True]


@pytest.mark.parametrize(
    ("pattern", "expected"), [("*/*.bin", "e.bin"), ("d2", "g"), ("d*2", "g"), ("**/c.*", "c.grib2")]
)
def test_a_chained_url_leads_to_files_that_can_be_found_again(tmp_path, pattern, expected):
    with zipfile.ZipFile(tmp_path / "all.zip", "w") as archive:
        for name in NAMES:
            archive.writestr(name, b"12345")
    listing = list_sources(f"zip://{pattern}::file://{tmp_path}/all.zip", {})
    assert names(listing) == expected
    assert all(current_version(file.access) == (file.size, file.version) for file in listing.files)


def test_a_local_folder_that_a_glob_may_not_enter_is_a_failure(tmp_path, monkeypatch):
    (tmp_path / "closed").mkdir()
    monkeypatch.setattr(os, "access", lambda path, mode: "closed" not in path)  # the superuser may enter any
    (failure,) = list_sources(tmp_path / "*/*.bin", {}).failures
    assert (failure.source, failure.cause) == ((tmp_path / "closed").as_posix(), "Permission denied")


@pytest.mark.posix
def test_links_in_a_circle_end_and_broken_links_and_pipes_are_named(tmp_path):
    (tmp_path / "a[1].bin").write_bytes(b"12345")
    (tmp_path / "circle").symlink_to(tmp_path)
    (tmp_path / "broken").symlink_to(tmp_path / "nowhere")
    os.mkfifo(tmp_path / "pipe")
    listing = list_sources(tmp_path, {})
    assert names(listing) == names(list_sources(tmp_path / "a[1].bin", {})) == "a[1].bin"
    assert [os.path.basename(failure.source) for failure in listing.failures] == ["broken", "pipe"]


def test_an_azure_url_that_alone_names_its_account_keeps_it(monkeypatch):
    entry = {"name": "box/d/a.bin", "type": "file", "size": 5}
    system = SimpleNamespace(
        protocol="abfs",
        invalidate_cache=lambda *path: None,
        find=lambda path, detail: {entry["name"]: entry},
        unstrip_protocol=lambda name: f"abfs://{name}",
    )
    monkeypatch.setattr("gpudecode.sources.remote_listing.file_system", lambda url, options: (system, "box/d"))
    folder = "abfss://box@mine.dfs.core.windows.net/d/"
    assert [file.url for file in list_sources(folder, {}).files] == [f"{folder}a.bin"]
    assert [file.url for file in list_sources(folder, {"account_name": "mine"}).files] == ["abfs://box/d/a.bin"]
