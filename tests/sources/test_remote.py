"""Scanning and fetching over HTTP: what is asked for, and what happens when the answer is wrong."""

import threading
from functools import cache
from itertools import count

import numpy as np
import pytest

import gpudecode
from tests.support.forecasts import deliver, forecast
from tests.support.s3 import RESET, Reply, serving, web_pages

LARGE = (220, 220)  # 73 kB a field


@pytest.fixture(autouse=True)
def no_file_is_small(monkeypatch):
    """Small files are taken whole, which tests/stores/test_politeness.py is about."""
    monkeypatch.setattr("gpudecode.sources.readers.SMALL_FILE", 0)


@pytest.fixture
def files():
    return {}


@pytest.fixture
def site(files, monkeypatch):
    monkeypatch.setattr("gpudecode.storage.retries.FIRST_DELAY", 0)
    with serving(web_pages(files)) as site:
        yield site


@cache
def large_file(messages=1):
    steps = np.array_split(range(1, 61), messages)
    return b"".join(forecast(steps=part.tolist(), shape=LARGE) for part in steps)


def gets(site):
    return [request for request in site.requests if request.method == "GET"]


def places(catalog):
    return [(field.offset, field.data) for field in catalog], [failure.offset for failure in catalog.failures]


@pytest.mark.parametrize("small", [0, 1 << 20], ids=["in ranges", "whole"])
@pytest.mark.parametrize(
    "server", ["ranges", "no ranges", "no HEAD", "short once", "cut once", "reset once", "429 once"]
)
def test_any_server_gives_the_values_that_eccodes_reads(tmp_path, monkeypatch, server, small):
    monkeypatch.setattr("gpudecode.sources.readers.SMALL_FILE", small)
    monkeypatch.setattr("gpudecode.storage.retries.FIRST_DELAY", 0)
    fields, seen = deliver(tmp_path / "a", steps=[1, 2], shape=LARGE), set()

    def meddle(request, answer):
        reply, asked = answer(request), request.headers.get("Range")
        if request.method == "HEAD":
            return Reply(405) if server == "no HEAD" else reply
        if asked in seen:
            return reply
        seen.add(asked)
        faults = {
            "short once": reply._replace(body=reply.body[:-1]),
            "cut once": reply._replace(cut_at=5),
            "reset once": RESET,
            "429 once": Reply(429),
        }
        return faults.get(server, reply)

    with serving(web_pages({"/a": (tmp_path / "a").read_bytes()}, ranges=server != "no ranges")) as site:
        site.meddle = meddle
        values = gpudecode.decode(gpudecode.scan(f"{site.url}/a"))
    np.testing.assert_array_equal(values.reshape(4, -1), list(fields.values()))


def test_a_body_that_is_always_short_is_a_failure(site, files):
    files["/a"] = forecast()
    catalog = gpudecode.scan(f"{site.url}/a")
    site.meddle = lambda request, answer: answer(request) if request.method == "HEAD" else Reply(206, {}, b"x")
    with pytest.raises(gpudecode.InputError, match=r"sent 1 of \d+ bytes \(tried 8 times\)"):
        gpudecode.decode(catalog)


@pytest.mark.parametrize("new", [forecast(seed=1), forecast()[:-30], b"GRIB"], ids=["same size", "shorter", "tiny"])
def test_a_file_that_changed_since_its_scan_is_noticed(site, files, new):
    files["/a"] = forecast()
    catalog = gpudecode.scan(f"{site.url}/a")
    files["/a"] = new
    with pytest.raises(gpudecode.InputError, match="changed since it was scanned"):
        gpudecode.decode(catalog)


def test_many_small_fields_are_read_straight_through(site, files):
    files["/a"] = forecast(steps=range(600), shape=(20, 20))
    assert len(gpudecode.scan(f"{site.url}/a")) == 1200
    assert len(gets(site)) < 10


@pytest.mark.parametrize("messages", [1, 60])
def test_large_fields_are_hopped_over_from_several_places_at_once(site, files, messages, tmp_path):
    files["/a"] = large_file(messages)
    together, numbers = threading.Barrier(4, timeout=60), count()

    def wait_for_company(request, answer):
        if 8 <= next(numbers) < 12:
            together.wait()
        return answer(request)

    site.meddle = wait_for_company
    catalog = gpudecode.scan(f"{site.url}/a")
    assert not together.broken
    assert site.sent < len(files["/a"]) / 8
    assert len(gets(site)) < 1.25 * len(catalog)
    (tmp_path / "a").write_bytes(files["/a"])
    assert places(catalog) == places(gpudecode.scan(tmp_path / "a"))


def test_data_that_looks_like_headers_misleads_no_scan(site, files, tmp_path):
    (tmp_path / "a").write_bytes(content := bytearray(large_file()))
    honest = gpudecode.scan(tmp_path / "a")
    decoy = content[honest[0].offset : honest[0].data.offset]
    for start, length in (field.data for field in honest):
        content[start : start + length] = (decoy * length)[:length]
    files["/a"] = bytes(content)
    assert places(gpudecode.scan(f"{site.url}/a")) == places(honest)


def test_neighbours_are_fetched_in_one_request_and_the_fields_between_others_not_at_all(site, files):
    files["/a"] = forecast(steps=range(1, 6), shape=LARGE)
    catalog = gpudecode.scan(f"{site.url}/a")
    for fields, requests in [(catalog, 1), (catalog.select(variable="wind_u"), 5)]:
        site.requests, site.sent = [], 0
        gpudecode.decode(fields, threads=1)
        assert len(gets(site)) == requests
        assert site.sent < 1.01 * sum(field.data.length for field in fields)


def test_many_files_are_scanned_at_once(site, files):
    files |= {f"/{number}": forecast(number) for number in range(16)}
    together = threading.Barrier(16, timeout=60)

    def wait_for_all(request, answer):
        if "Range" in request.headers:
            together.wait()
        return answer(request)

    site.meddle = wait_for_all
    assert len(gpudecode.scan(f"{site.url}/")) == 32
