"""Servers on loopback: moto's S3, and a front for it or for plain files that can be told to misbehave."""

import http.client
import logging
import re
import socket
import threading
import uuid
import zlib
from contextlib import closing, contextmanager, suppress
from functools import cache
from html import escape
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple
from urllib.parse import quote, unquote

import pytest


class Request(NamedTuple):
    method: str
    path: str  # with its query
    headers: dict
    body: bytes


class Reply(NamedTuple):
    status: int
    headers: dict = {}  # noqa: RUF012  # one that is None is left out
    body: bytes = b""
    cut_at: int | None = None  # the connection is closed after so many bytes of the body


RESET = Reply(0)


def s3_error(status, code, message="as the test asked"):
    return Reply(status, {}, f"<Error><Code>{code}</Code><Message>{message}</Message></Error>".encode())


class Front:
    """`meddle(request, answer)` gives the reply to each request; `answer(request)` is the honest one."""

    def __init__(self, answer):
        self.answer, self.requests, self.sent = answer, [], 0
        self.meddle = self.honest

    @staticmethod
    def honest(request, answer):
        return answer(request)


@contextmanager
def serving(answer):
    front = Front(answer)

    class Handler(BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"
        disable_nagle_algorithm = True

        def serve(self):
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            request = Request(self.command, self.path, dict(self.headers), body)
            front.requests.append(request)
            reply = front.meddle(request, answer)
            headers = {"Content-Length": len(reply.body)} | reply.headers
            self.close_connection = reply is RESET or reply.cut_at is not None or headers["Content-Length"] is None
            if reply is not RESET:
                self.send_response_only(reply.status)
                for name, value in headers.items():
                    if value is not None:
                        self.send_header(name, value)
                if headers["Content-Length"] is None:
                    self.send_header("Connection", "close")
                self.end_headers()
                if self.command != "HEAD":
                    front.sent += len(reply.body)
                    self.wfile.write(reply.body[: reply.cut_at])

        do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = serve

    class Server(ThreadingHTTPServer):
        request_queue_size = socket.SOMAXCONN

        def finish_request(self, *arguments):
            with suppress(ConnectionError):  # a client may hang up, or be killed
                super().finish_request(*arguments)

    with Server(("127.0.0.1", 0), Handler) as server:
        front.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        try:
            yield front
        finally:
            server.shutdown()


def web_pages(files, *, ranges=True):
    """Answers as Apache would that has these files, by path, and lists its folders."""

    def link(name):
        target = escape(quote(name, safe="/:&'$+,;=@"))
        return f'<a href="{"./" * (":" in name)}{target}">{escape(name)}</a>'

    def answer(request):
        path = unquote(request.path.partition("?")[0])
        if path not in files:
            folder = f"{path.rstrip('/')}/"
            names = {re.match("[^/]*/?", name[len(folder) :])[0] for name in files if name.startswith(folder)}
            if not names:
                return Reply(404)
            if path != folder:
                return Reply(301, {"Location": quote(folder)})
            links = '<a href="?C=N;O=D">Name</a><a href="../">Parent</a>' + "".join(map(link, sorted(names)))
            return Reply(200, {"Content-Type": "text/html"}, links.encode())
        content = files[path]
        headers = {"ETag": f'"{zlib.crc32(content)}"', "Content-Type": "application/octet-stream"}
        if not (ranges and "Range" in request.headers):
            return Reply(200, headers, content)
        first, last = map(int, re.findall(r"\d+", request.headers["Range"]))
        return Reply(206, headers, content[first : last + 1]) if first < len(content) else Reply(416)

    return answer


@cache
def _moto_port():
    from moto.server import ThreadedMotoServer

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    return server.get_host_and_port()[1]


def _ask_moto(request):
    headers = {name: value for name, value in request.headers.items() if name != "Expect"}
    with closing(http.client.HTTPConnection("127.0.0.1", _moto_port())) as connection:
        connection.request(request.method, request.path, request.body, headers)
        response = connection.getresponse()
        kept = {name.title(): value for name, value in response.getheaders() if name.lower() != "connection"}
        return Reply(response.status, kept, response.read())


class Bucket:
    """A new bucket of moto's. gpudecode reaches it through `front`, and the test's own requests go straight there."""

    def __init__(self, front):
        import s3fs

        self.front, self.name = front, f"bucket-{uuid.uuid4().hex[:12]}"
        self.url = f"s3://{self.name}"
        self.options = {"endpoint_url": front.url}
        self.flags = ["--storage-option", f"endpoint_url={front.url}"]
        self.system = s3fs.S3FileSystem(endpoint_url=f"http://127.0.0.1:{_moto_port()}", use_listings_cache=False)
        self.system.mkdir(self.name)

    def put(self, key, content):
        self.system.pipe_file(f"{self.name}/{key}", content)

    def delete(self, key):
        self.system.rm_file(f"{self.name}/{key}")

    def listing(self, folder=""):
        return [path.partition("/")[2] for path in self.system.find(f"{self.name}/{folder}")]

    def download(self, folder, target):
        """A local copy of what a reader sees there."""
        target = target / uuid.uuid4().hex / folder
        for key in self.listing(folder):
            if "_gpudecode" not in key:
                path = target / key.removeprefix(f"{folder}/")
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_bytes(self.system.cat_file(f"{self.name}/{key}", max_concurrency=1))
        return target


@pytest.fixture(scope="session")
def s3_front():
    with serving(_ask_moto) as front:
        yield front


@pytest.fixture
def bucket(s3_front, monkeypatch):
    monkeypatch.setattr("gpudecode.storage.retries.FIRST_DELAY", 0)
    s3_front.meddle, s3_front.requests, s3_front.sent = s3_front.honest, [], 0
    return Bucket(s3_front)
