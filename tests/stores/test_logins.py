"""FTP and SFTP: connections, links, refusals, and the listings of FTP servers."""

import io
import os
from concurrent.futures import ThreadPoolExecutor

import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpudecode
from gpudecode.sources.listing import list_sources
from gpudecode.storage.filesystems import file_system
from gpudecode.storage.ftp_listings import parse_facts, parse_list_line
from gpudecode.storage.logins import DEFAULT_CONNECTIONS
from gpudecode.storage.store import Store
from tests.support.command import cli
from tests.support.forecasts import forecast
from tests.support.servers.logins import PASSWORD, USER, ftp_server
from tests.support.servers.places import LOGIN


@pytest.fixture(params=["sftp", "ftp", "ftp without MLSD"])
def place(request, places):
    place = places(request.param)
    file_system(place.url, place.options)[0].close()
    place.server.hang_up()
    place.server.logins = 0
    return place


def scan(place, pattern="", **options):
    return gpudecode.scan(f"{place.url}/{pattern}", storage_options=place.options | options)


def test_many_files_share_few_connections(place):
    for day in range(40):
        place.put(str(day), forecast(day))
    assert len(scan(place)) == 80
    assert place.server.logins <= DEFAULT_CONNECTIONS


def test_a_server_that_lets_in_one_connection_gives_every_file(place, monkeypatch):
    monkeypatch.setattr(place.server, "most_connections", 1)
    monkeypatch.setattr("gpudecode.storage.retries.ATTEMPTS", 1)
    for day in range(20):
        place.put(str(day), forecast(day))
    assert len(scan(place)) == 40


def test_connections_that_the_server_has_closed_are_replaced(place, monkeypatch):
    monkeypatch.setattr("gpudecode.storage.retries.ATTEMPTS", 2)
    place.put("a", forecast())
    system, path = file_system(f"{place.url}/a", place.options)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(system.cat_file, [path] * 40))
    place.server.hang_up()
    assert len(scan(place, "a")) == 2


@pytest.mark.posix
def test_links_are_followed_but_not_in_circles(place):
    place.put("real/a", forecast())
    place.put("d/sub/b", forecast(1))
    for name, target in {"file": "../real/a", "folder": "../real", "twin": "sub", "circle": "."}.items():
        if name in ("file", "folder") or place.url.startswith("sftp"):
            (place.path / "d" / name).symlink_to(target)  # this FTP server tells no real name of a folder
    catalog = scan(place, "d/")
    assert {field.source.removeprefix(f"{place.url}/d/") for field in catalog} == {"file", "folder/a", "sub/b"}
    assert len(gpudecode.decode(catalog)) == 6


@pytest.mark.posix
def test_a_broken_link_is_named(places):
    place = places("sftp")
    (place.path / "broken").symlink_to("nowhere")
    (failure,) = list_sources(place.url, place.options).failures
    assert (failure.source, failure.cause) == (f"{place.url}/broken", "no such file or folder")


@pytest.mark.parametrize("refused", ["/sub", "/sub/b"])
@pytest.mark.posix
def test_what_may_not_be_read_is_a_failure_and_not_an_absence(place, monkeypatch, refused):
    place.put("sub/b", forecast())
    monkeypatch.setattr(place.server, "refused", refused)
    with pytest.raises(gpudecode.InputError, match=r"Permission denied|does not give access"):
        scan(place)


def test_a_password_in_the_url_is_used_and_not_shown_and_a_wrong_one_is_tried_once(place):
    place.put("a", forecast())
    flags = ["--storage-option=allow_agent=false", "--storage-option=look_for_keys=false"]
    refusal = cli("inspect", place.url.replace("://", f"://{USER}:WRONGSECRET@"), *flags, status=1).output
    assert "Authentication failed" in refusal
    assert place.server.logins == 1
    listing = cli("inspect", place.url.replace("://", f"://{USER}:{PASSWORD}@"), "--fields", "--json", *flags).output
    assert f"{place.url}/a" in listing
    assert "SECRET" not in refusal + listing


def test_an_sftp_server_with_another_key_than_the_known_one_is_refused(places, tmp_path, monkeypatch):
    import paramiko

    place = places("sftp")
    place.put("a", forecast())
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("USERPROFILE", str(tmp_path))
    with pytest.raises(gpudecode.InputError, match="not found in known_hosts"):
        scan(place, host_key_policy="reject")

    def know(key):
        (tmp_path / ".ssh").mkdir(exist_ok=True)
        line = f"[127.0.0.1]:{place.server.port} {key.get_name()} {key.get_base64()}"
        (tmp_path / ".ssh/known_hosts").write_text(line)

    know(paramiko.ECDSAKey.generate())
    with pytest.raises(gpudecode.InputError, match="key is not the one"):
        scan(place, host_key_policy="auto_add")
    know(place.server.key)
    assert scan(place, host_key_policy="reject")


def test_an_ftp_server_that_cannot_start_within_a_file_has_it_downloaded(tmp_path, monkeypatch):
    monkeypatch.setattr("gpudecode.sources.readers.SMALL_FILE", 0)
    (tmp_path / "a").write_bytes(forecast(shape=(200, 200)))
    with ftp_server(tmp_path, without=["REST"]) as server:
        values = gpudecode.decode(gpudecode.scan(f"ftp://127.0.0.1:{server.port}/a", storage_options=LOGIN))
        assert Store(f"ftp://127.0.0.1:{server.port}", LOGIN).read_range("a", 1, 3) == b"RIB"
    assert (values == gpudecode.decode(gpudecode.scan(tmp_path / "a"))).all()


@given(
    kind=st.sampled_from("-d"),
    owners=st.sampled_from(["65534 0", "ftp 20", "may 1", "ann", "ann Domain Users"]),
    size=st.sampled_from([0, 12, 2026, 4096, 1 << 40]),
    time=st.sampled_from(["Dec 21 09:47", "May  1  2025", "7月 14 09:47", "2026-07-14 09:47"]),
    name=st.sampled_from(["a", " a b ", "1 Jan 2 2026 x", "予報", "a -> b"]),
)
def test_a_line_of_ls_gives_its_name_size_and_kind(kind, owners, size, time, name):
    entry = parse_list_line(f"{kind}rw-r--r--    2 {owners} {size:8} {time} {name}")
    assert (entry["name"], entry["size"], entry["type"]) == (name, size, "file" if kind == "-" else "directory")


@pytest.mark.parametrize(
    ("parse", "line", "expected"),
    [
        (parse_list_line, "lrwxrwxrwx 1 0 0 4 Dec 21 09:47 latest -> 2026", ("latest", "link", 4)),
        (parse_list_line, "07-14-26  09:47AM       <DIR>          a b", ("a b", "directory", 0)),
        (parse_list_line, "07-14-2026  21:47              1234 a.bin", ("a.bin", "file", 1234)),
        (parse_list_line, "total 12", None),
        (parse_facts, "Type=File;Size=5;Modify=20260714094700; a; b", ("a; b", "file", 5)),
        (parse_facts, "type=OS.unix=slink:/x;size=2; latest", ("latest", "link", 0)),
        (parse_facts, "type=cdir; /pub", None),
    ],
)
def test_other_lines_of_listings(parse, line, expected):
    entry = parse(line)
    assert (entry and (entry["name"], entry["type"], entry["size"])) == expected


def test_a_line_in_an_unknown_form_is_not_passed_over():
    with pytest.raises(ValueError, match="unknown form"):
        parse_list_line("A.BIN;1  12  14-JUL-2026 09:47")


def test_a_password_is_taken_as_it_is_written(places, monkeypatch):
    password = "a#b?c[d@e:f%41"
    monkeypatch.setattr("tests.support.servers.logins.PASSWORD", password)
    place = places("sftp")
    place.put("a", forecast())
    flags = ["--storage-option=allow_agent=false", "--storage-option=look_for_keys=false"]
    cli("inspect", place.url.replace("://", f"://{USER}:{password}@"), *flags)


def test_a_missing_key_is_not_taken_for_a_missing_source(places, tmp_path):
    place = places("sftp")
    listing = list_sources(place.url, place.options | {"key_filename": str(tmp_path / "key")})
    assert ["key_filename" in failure.cause for failure in listing.failures] == [True]


def test_a_file_that_shrinks_while_sftp_reads_it_is_not_waited_for(places):
    place = places("sftp")
    place.put("a", bytes(5 << 20))
    system, path = file_system(f"{place.url}/a", place.options | {"timeout": 10})

    class Shrinking(io.BytesIO):
        def write(self, data):
            os.truncate(place.path / "a", (4 << 20) + 1)
            return super().write(data)

    with pytest.raises(ConnectionError, match="has shrunk"):
        system.download(path, Shrinking())
