"""Web servers as they are: pages of links, queries, proxies, and answers without a length."""

import threading

import numpy as np
import pytest

import gpudecode
from gpudecode.sources.listing import list_sources
from gpudecode.storage.filesystems import file_system
from gpudecode.storage.links import linked_urls
from tests.support.command import cli
from tests.support.forecasts import assert_holds, deliver, forecast
from tests.support.s3 import Reply, serving, web_pages

FOLDER = "http://host/pub/予報/"
ENCODED = "/pub/%E4%BA%88%E5%A0%B1/"


@pytest.fixture(autouse=True)
def no_pauses(monkeypatch):
    monkeypatch.setattr("gpudecode.storage.retries.FIRST_DELAY", 0)


@pytest.mark.parametrize(
    ("page", "names"),
    [
        ('<a href="./T00:00.bin">', ["T00:00.bin"]),
        ('<a href="gfs.t00:00.bin">', ["gfs.t00:00.bin"]),
        ('<a href="r&amp;d.bin">', ["r&d.bin"]),
        ('<a href="it\'s.bin">', ["it's.bin"]),
        ("<A class=x HREF=a%20b.bin><a href='sub/'>", ["a%20b.bin", "sub/"]),
        (f'<a href="{ENCODED}a.bin"><a href="/pub/"><a href="{ENCODED}">', ["a.bin"]),
        (f'<a href="//host{ENCODED}a"><a href="http://HOST{ENCODED}b"><a href="http://other{ENCODED}c">', ["a", "b"]),
        ('<a href="../予報/a"><a href="../b"><a href="%2e%2e/c"><a href="."><a href="./"><a href="..">', ["a"]),
        ('<a href="?C=N;O=D"><a href="#top"><a href="mailto:ann@host"><a href="javascript:f()"><a name="x">', []),
        ('<!-- <a href="old"> --><![weird]><a href="a"><a href="./a">', ["a"]),
        (f"<pre>{FOLDER}a.bin</pre>", ["a.bin"]),
    ],
)
def test_the_links_of_a_page_that_lead_below_its_folder_are_its_entries(page, names):
    assert linked_urls(page, FOLDER, FOLDER) == [FOLDER + name for name in names]


def test_links_keep_the_names_by_which_ledgers_know_them():
    folder = "http://ann:pass@host/d/"
    assert linked_urls('<a href="/mirror/d/a%2Bb">', folder, "https://host/mirror/d/") == [f"{folder}a%2Bb"]
    assert linked_urls('<a href="https://host/d/a">', "http://host/d/", "http://host/d/") == ["https://host/d/a"]


def test_a_japanese_glob_matches_names_in_shift_jis():
    def answer(request):
        if request.path == "/":
            return Reply(200, {"Content-Type": "text/html"}, b'<a href="%8bC%89%b7.bin"><a href="other.bin">')
        return Reply(200, {}, forecast()) if request.path.upper() == "/%8BC%89%B7.BIN" else Reply(404)

    with serving(answer) as site:
        assert len(gpudecode.scan(f"{site.url}/気*.bin")) == 2


@pytest.mark.parametrize("length_of_head", [None, 0])
@pytest.mark.parametrize("version", [{}, {"ETag": "1"}])
def test_a_file_without_a_content_length_is_read(tmp_path, length_of_head, version):
    fields = deliver(tmp_path / "a")

    def answer(request):
        length = length_of_head if request.method == "HEAD" else None
        return Reply(200, {"Content-Length": length} | version, (tmp_path / "a").read_bytes())

    with serving(answer) as site:
        assert gpudecode.run(f"{site.url}/filter?file=a", tmp_path / "out.parquet").ok
        assert_holds(tmp_path / "out.parquet", fields)
        assert gpudecode.run(f"{site.url}/filter?file=a", tmp_path / "out.parquet").ok


@pytest.mark.parametrize("headers", [{}, {"Content-Length": None}])
def test_a_new_scan_of_a_file_without_a_version_gives_its_new_values(tmp_path, headers):
    with serving(lambda request: Reply(200, headers, (tmp_path / "a").read_bytes())) as site:
        for seed in (0, 1):
            fields = deliver(tmp_path / "a", seed=seed)
            values = gpudecode.decode(gpudecode.scan(f"{site.url}/a"))
            np.testing.assert_array_equal(values.reshape(2, -1), list(fields.values()))


def test_a_request_may_take_any_time_but_not_be_silent_for_long(monkeypatch):
    monkeypatch.setattr("gpudecode.storage.web.SILENCE", 0.5)
    done = threading.Event()
    with serving(web_pages({"/a": forecast()})) as site:
        site.meddle = lambda request, answer: (len(site.requests) > 1 or done.wait(120)) and answer(request)
        assert gpudecode.scan(f"{site.url}/a")
        done.set()
        system, _ = file_system(site.url, {})
    assert [request.method for request in site.requests[:2]] == ["HEAD", "HEAD"]
    assert system._http._session.timeout.total is None


def test_the_proxy_of_the_environment_is_used_unless_the_host_is_exempt(monkeypatch):
    pages = web_pages({"/a": forecast()})
    with serving(pages) as site, serving(lambda request: pages(request._replace(path="/a"))) as proxy:
        monkeypatch.setenv("http_proxy", proxy.url)
        assert gpudecode.scan(f"{site.url}/a")
        assert ({request.path for request in proxy.requests}, site.requests) == ({f"{site.url}/a"}, [])
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        assert gpudecode.scan(f"{site.url}/a")
        assert site.requests


@pytest.mark.parametrize("query", ["token", "1234", "dir=/a/*&x=[1]"])
@pytest.mark.parametrize("folder_status", [200, 403])
def test_a_question_mark_that_matches_nothing_begins_a_query(query, folder_status):
    with serving(web_pages({"/a": b"12345"})) as site:
        site.meddle = lambda request, answer: Reply(folder_status) if request.path == "/" else answer(request)
        (file,) = list_sources(f"{site.url}/a?{query}", {}).files
    assert (file.size, file.access.url) == (5, f"{site.url}/a?{query}")


def test_html_is_a_folder_only_if_it_has_links_below_it():
    pages = {"/login": b'<a href="/help">', "/d": b'<a href="d/a">', "/d/": b'<a href="a">'}

    def answer(request):  # as a script does that calls everything HTML, and redirects nothing
        is_there = request.path in (*pages, "/d/a")
        return (
            Reply(200, {"Content-Type": "text/html"}, pages.get(request.path, forecast())) if is_there else Reply(404)
        )

    with serving(answer) as site:
        assert [field.source for field in gpudecode.scan(f"{site.url}/d")] == [f"{site.url}/d/a"] * 2
        assert len(gpudecode.scan(f"{site.url}/d/a")) == 2
        with pytest.raises(gpudecode.InputError, match="holds no GRIB"):
            gpudecode.scan(f"{site.url}/login")


def test_no_signature_leaks_whatever_comes_before_it(tmp_path, caplog):
    output, report = tmp_path / "out.parquet", tmp_path / "report.json"
    with serving(web_pages({"/a": forecast(), "/it's bad": b"no forecast"})) as site:
        faults = {"/refused": Reply(403), "/loop": Reply(302, {"Location": "/loop?n=it's&Signature=SECRET"})}
        site.meddle = lambda request, answer: faults.get(request.path.partition("?")[0]) or answer(request)
        sources = [
            f"{site.url}/{path}?name={name}&Signature=SECRET"
            for path in ("a", "it's bad", "refused", "absent", "loop")
            for name in ("it's", "a b", '"')
        ]
        said = cli("run", *sources, "-o", output, "--report", report, status=1).output
    said += report.read_text() + caplog.text + cli("status", output, "--json", status=1).output
    assert "403" in said
    assert "SECRET" not in said


def test_a_refused_name_with_brackets_is_a_pattern_only_if_the_folder_does_not_list_it():
    with serving(web_pages({"/a1": b"1", "/b1": b"1", "/b[1]": b"22"})) as site:
        site.meddle = lambda request, answer: Reply(403) if request.path.endswith(("]", "%5D")) else answer(request)
        assert [file.url for file in list_sources(f"{site.url}/a[1]", {}).files] == [f"{site.url}/a1"]
        listing = list_sources(f"{site.url}/b[1]", {})
    assert (listing.files, ["403" in failure.cause for failure in listing.failures]) == ([], [True])
