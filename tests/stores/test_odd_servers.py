"""Web servers that answer with something other than what was asked for, and URLs that are easily misread."""

import pytest

import gpudecode
from gpudecode.sources import containers
from gpudecode.sources.listing import list_sources
from gpudecode.storage.folders import literal_root
from gpudecode.storage.urls import redact
from tests.support.command import cli
from tests.support.forecasts import assert_holds, deliver, forecast
from tests.support.s3 import Reply, serving, web_pages

HTML = {"Content-Type": "text/html"}
BLOCK_PAGE = Reply(200, HTML, b'<h1>Over the limit of 120</h1><a href="/">Home</a><a href="/help">Why?</a>')


@pytest.fixture
def site(places, monkeypatch):
    """A folder of a web server. `answers` holds replies, by the path below it, that replace the honest ones."""
    site = places("http")
    site.answers = {"/blocked/": BLOCK_PAGE}

    def meddle(request, answer):
        return site.answers.get(request.path.removeprefix(site.folder)) or answer(request)

    monkeypatch.setattr(site.front, "meddle", meddle)
    site.put("1/a", forecast())
    site.put("2/b", forecast(1))
    return site


def names(site, pattern):
    listing = list_sources(f"{site.url}/{pattern}", {})
    assert not listing.failures
    return [file.url.removeprefix(f"{site.url}/") for file in listing.files]


@pytest.mark.parametrize("pattern", ["", "*/*", "**"])
@pytest.mark.parametrize(
    "reply",
    [
        BLOCK_PAGE,
        Reply(302, {"Location": "/blocked/"}),
        Reply(200, {"Content-Type": "text/plain"}, b"Slow down"),
        Reply(300, HTML),
    ],
)
def test_a_folder_that_answers_with_another_page_is_not_taken_for_empty(site, reply, pattern):
    site.answers["/2/"] = reply
    (failure,) = list_sources(f"{site.url}/{pattern}", {}).failures
    assert f"{site.url}/2/ does not list" in failure.cause or "answered 300" in failure.cause


@pytest.mark.parametrize(
    "page", ["", "<ul></ul>", '<a href="../">Up</a>', '<a href="{folder}">Up</a>', "<h1>Listing for {folder}/2/</h1>"]
)
def test_the_page_of_an_empty_folder_is_no_failure(site, page):
    site.answers["/2/"] = Reply(200, HTML, page.format(folder=site.folder).encode())
    assert names(site, "") == ["1/a"]


def test_a_302_that_leads_nowhere_is_waited_out_as_nomads_means_it(site, monkeypatch):
    seen = set()

    def refuse_each_once(request, answer):
        is_new = request[:2] not in seen
        seen.add(request[:2])
        return BLOCK_PAGE._replace(status=302) if is_new else answer(request)

    monkeypatch.setattr(site.front, "meddle", refuse_each_once)
    assert len(gpudecode.scan(f"{site.url}/")) == 4


def test_another_range_than_the_one_asked_for_is_not_decoded(monkeypatch):
    monkeypatch.setattr("gpudecode.sources.readers.SMALL_FILE", 0)
    content = forecast()

    def from_the_start(request, answer):
        reply = answer(request)
        if reply.status != 206:
            return reply
        length = len(reply.body)
        return Reply(206, {"Content-Range": f"bytes 0-{length - 1}/{len(content)}"}, content[:length])

    with serving(web_pages({"/a": content})) as site:
        field = gpudecode.scan(f"{site.url}/a")[1]
        values = gpudecode.decode(field)
        site.meddle = from_the_start
        assert (gpudecode.decode(field) == values).all()


def test_a_file_without_size_and_version_is_known_by_its_content(tmp_path):
    output = tmp_path / "out.parquet"
    with serving(lambda request: Reply(200, {"Content-Length": None}, (tmp_path / "a").read_bytes())) as site:
        for seed in (0, 1):
            fields = deliver(tmp_path / "a", seed=seed)
            assert gpudecode.run(f"{site.url}/a", output).ok
            assert_holds(output, fields)
        catalog = gpudecode.scan(f"{site.url}/a")
        deliver(tmp_path / "a", seed=2)
        containers._recent.clear()  # as in a worker, which downloads the file itself
        with pytest.raises(gpudecode.InputError, match="has changed"):
            gpudecode.decode(catalog)


def test_a_query_may_end_with_a_slash(site):
    assert len(gpudecode.scan(f"{site.url}/1/a?dir=/gfs/00/")) == 2


def test_files_whose_queries_differ_only_in_what_may_be_a_secret_are_not_taken_for_one():
    with serving(lambda request: Reply(200, {"ETag": request.path[-1]}, b"1")) as site:
        assert not list_sources([f"{site.url}/get?key=a", f"{site.url}/get?key=another-a"], {}).failures
        (failure,) = list_sources([f"{site.url}/get?key=a", f"{site.url}/get?key=b"], {}).failures
    assert "differ only in" in failure.cause


@pytest.mark.parametrize("protocol", ["http", "ftp", "sftp"])
def test_a_password_with_a_slash_is_refused_and_not_shown(site, protocol):
    url = site.url.replace("http://", f"{protocol}://ann:SECRET/HIDDEN@")
    said = cli("inspect", url, status=2).output
    assert "password" in said
    assert "SECRET" not in said
    assert "HIDDEN" not in said


@pytest.mark.parametrize("url", ["http://host:80/a@b", "http://[::1]:80/a@b", "zip://T00:a::s3://bucket/a@b"])
def test_an_at_sign_in_a_path_ends_no_password(url):
    assert redact(url) == url


def test_a_host_or_password_is_no_pattern(site):
    assert literal_root("http://[::1]:80/d/*.bin") == "http://[::1]:80/d"
    assert len(gpudecode.scan(f"{site.url.replace('://', '://ann:a*b@')}/1/a")) == 2
