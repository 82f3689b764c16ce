"""The fixture `places`: an empty folder on any kind of store, which a test fills and reads behind gpudecode's back."""

import os
import shutil
import uuid
from contextlib import ExitStack
from functools import cache
from itertools import count

import pytest

from tests.support.s3 import serving, web_pages
from tests.support.servers.blobs import AzureBlobs, GoogleStorage
from tests.support.servers.logins import PASSWORD, USER, ftp_server, sftp_server

WRITABLE = ["local", "s3", "gcs", "azure", "sftp", "ftp", "ftp without MLSD"]
KINDS = [*WRITABLE, "http"]
LOGIN = {"username": USER, "password": PASSWORD, "allow_agent": False, "look_for_keys": False}

_seconds = count(1_800_000_000)


class Folder:
    """A local folder, perhaps behind a server."""

    def __init__(self, path, url, options, server=None):
        self.path, self.url, self.options, self.server = path, url, options, server
        path.mkdir()

    def put(self, name, content):
        path = self.path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content)
        second = next(_seconds)  # FTP and SFTP tell times in whole seconds
        os.utime(path, (second, second))

    def delete(self, name):
        (self.path / name).unlink()

    def download(self, folder, target):
        return shutil.copytree(self.path / folder, target / uuid.uuid4().hex / folder)


class Container:
    """A bucket of one of the mocks."""

    def __init__(self, blobs, protocol, options, front):
        self.blobs, self.options, self.front = blobs, options, front
        self.name = f"b{uuid.uuid4().hex[:12]}"
        self.url = f"{protocol}://{self.name}"
        blobs.buckets[self.name] = {}

    def put(self, name, content):
        self.blobs.put(self.name, name, content)

    def delete(self, name):
        del self.blobs.buckets[self.name][name]

    def download(self, folder, target):
        target = target / uuid.uuid4().hex
        for name, blob in self.blobs.buckets[self.name].items():
            (target / name).parent.mkdir(parents=True, exist_ok=True)
            (target / name).write_bytes(blob.content)
        return target / folder


class Site:
    """A folder of a web server."""

    def __init__(self, files, front):
        self.files, self.front, self.options = files, front, {}
        self.folder = f"/{uuid.uuid4().hex}"
        self.url = front.url + self.folder

    def put(self, name, content):
        self.files[f"{self.folder}/{name}"] = content

    def delete(self, name):
        del self.files[f"{self.folder}/{name}"]


@pytest.fixture(scope="session")
def _new_place(tmp_path_factory):
    """Makes a place of a kind. Each server is started once, when it is first needed."""
    root = tmp_path_factory.mktemp("served")
    stack = ExitStack()
    blobs = {"gcs": GoogleStorage(), "azure": AzureBlobs()}
    pages = {}
    starters = {
        "http": lambda: serving(web_pages(pages)),
        "gcs": lambda: serving(blobs["gcs"].answer),
        "azure": lambda: serving(blobs["azure"].answer),
        "sftp": lambda: sftp_server(root),
        "ftp": lambda: ftp_server(root),
        "ftp without MLSD": lambda: ftp_server(root, without=("MLSD", "MLST")),
    }

    @cache
    def server_of(kind):
        return stack.enter_context(starters[kind]())

    def new_place(kind):
        folder = root / uuid.uuid4().hex
        if kind == "local":
            return Folder(folder, folder.as_posix(), {})
        server = server_of(kind)
        if kind == "http":
            return Site(pages, server)
        if kind == "gcs":
            return Container(blobs[kind], "gs", {"token": "anon", "endpoint_url": server.url}, server)
        if kind == "azure":
            account = f"AccountName=dummy;AccountKey=ZHVtbXk=;BlobEndpoint={server.url}/dummy"
            return Container(blobs[kind], "az", {"connection_string": account}, server)
        protocol = kind.split()[0]
        return Folder(folder, f"{protocol}://127.0.0.1:{server.port}/{folder.name}", LOGIN, server)

    with stack:
        yield new_place


@pytest.fixture
def places(_new_place, request, monkeypatch):
    """Gives a place of a kind: it has a `url` and `options`, and can `put`, `delete` and `download`."""
    monkeypatch.setattr("gpudecode.storage.retries.FIRST_DELAY", 0)
    return lambda kind: request.getfixturevalue("bucket") if kind == "s3" else _new_place(kind)
