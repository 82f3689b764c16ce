"""Options, retries and secrets."""

import errno
import subprocess
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gpudecode import UsageError
from gpudecode.storage import retries
from gpudecode.storage.filesystems import file_system
from gpudecode.storage.options import options_for
from gpudecode.storage.retries import StorageError, explain, with_retries
from gpudecode.storage.urls import redact, redact_message


@pytest.fixture
def pauses(monkeypatch):
    pauses = []
    monkeypatch.setattr(retries, "time", type("Clock", (), {"sleep": pauses.append}))
    return pauses


def failing(*errors):
    errors = list(errors)

    def request():
        if errors:
            raise errors.pop(0)
        return "done"

    return request


def test_an_option_for_one_side_overrides_the_shared_one():
    options = {"anon": False, "source:anon": True, "output:profile": "writer"}
    assert options_for("source", options) == {"anon": True}
    assert options_for("output", options) == {"anon": False, "profile": "writer"}


def test_passing_faults_are_tried_again(pauses):
    assert with_retries(failing(ConnectionResetError(), TimeoutError(), OSError(errno.EIO, "I/O")), {}) == "done"
    assert len(pauses) == 3


def test_pauses_double_and_end(pauses):
    with pytest.raises(StorageError, match=r"reset \(tried 8 times\)"):
        with_retries(failing(*[ConnectionResetError("reset")] * 9), {})
    assert len(pauses) == 7
    assert all(0.05 * 2**number <= pause <= 0.1 * 2**number for number, pause in enumerate(pauses))


@pytest.mark.parametrize("error", [FileNotFoundError(), PermissionError(), OSError(errno.ENOSPC, "full"), ValueError()])
def test_lasting_faults_are_not(pauses, error):
    with pytest.raises(StorageError) as raised:
        with_retries(failing(error), {})
    assert not pauses
    assert raised.value.absent == isinstance(error, FileNotFoundError)


@pytest.mark.parametrize(
    ("url", "shown"),
    [
        ("https://ann:p@ss@host/a", "https://host/a"),
        ("sftp://ann:it's a pass@host/a", "sftp://host/a"),
        ("https://token@host/a", "https://host/a"),
        ("simplecache::ftp://ann:pass@host/a", "simplecache::ftp://host/a"),
        ("abfs://container@account/a", "abfs://container@account/a"),
        ("s3://bucket/a@b/c?.bin", "s3://bucket/a@b/c?.bin"),
    ],
)
def test_a_url_loses_its_password_and_keeps_its_address(url, shown):
    assert redact(url) == shown


def test_a_query_is_hidden_and_tells_files_apart_but_not_signatures():
    one, renewed, other = (redact(f"https://h/get?file={f}&X-Amz-Signature={s}") for f, s in ["a1", "a2", "b1"])
    assert one == renewed != other
    assert "file" not in one


@given(st.text("a'\" \n?&=#", max_size=6), st.text("a'\" \n?&=", max_size=6), st.text("'\" \n", max_size=1))
def test_no_text_before_or_within_a_signature_lets_it_through(path, value, within):
    url = f"https://h/{path}?name={value}&sig=SECRET{within}SECRET"
    assert "SECRET" not in redact(url) + redact_message(f"403, url='{url}'")
    assert redact(url) == redact(url.replace("SECRET", "RENEWED"))


@pytest.mark.parametrize(
    ("query", "name"),
    [("file=a&sig=1", "?aa01fd1fd1b3"), ("file=a b", "?aa01fd1fd1b3 b"), ("file=a's", "?aa01fd1fd1b3's")],
)
def test_a_query_has_the_name_that_the_first_release_gave_it(query, name):
    assert redact(f"https://h/get?{query}") == f"https://h/get{name}"


def test_an_error_is_cleared_of_secret_options_however_they_are_nested():
    options = {"key": "abcd", "client_kwargs": {"token": "abcdefgh"}, "auth": ["anne", "sesame"], "profile": "writer"}
    assert explain(ValueError("abcdefgh, sesame, writer"), options) == "***, ***, writer"


def test_an_unknown_protocol_is_wrong_usage():
    with pytest.raises(UsageError, match=r"^nonsense://host/a: "):
        file_system("nonsense://ann:pass@host/a", {})


def test_a_missing_package_is_named_by_its_extra():
    program = """
import sys
sys.modules.update(adlfs=None, gcsfs=None, paramiko=None)
from gpudecode.storage.filesystems import file_system
for url in ("az://container/a", "simplecache::gs://bucket/a", "sftp://127.0.0.1/a"):
    try:
        file_system(url, {})
    except ValueError as error:
        print(str(error).rpartition("pip install ")[2])
"""
    said = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stdout
    assert said.split() == ["adlfs", "gcsfs", "paramiko"]
