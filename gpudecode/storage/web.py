"""Files and folders on a web server, through the session of fsspec's HTTP file system.

That file system's own methods are not used. They take any failed request for a missing file, answer a 429 with
another request, read a whole file where a range was ignored, and lose many links of a folder's page.
"""

import asyncio
import hashlib
import re
from collections.abc import Awaitable, Callable
from typing import IO, Any, TypeVar
from urllib.request import getproxies

import aiohttp

from gpudecode.storage.links import is_page_of, linked_urls
from gpudecode.storage.options import Options
from gpudecode.storage.pacing import Limits, Pace
from gpudecode.storage.retries import NoRangesError, StatusError
from gpudecode.storage.urls import redact
from gpudecode.storage.versions import CONTENT_DIGEST, Info

T = TypeVar("T")

SILENCE = 120.0  # seconds without a byte after which a request fails. It may take any time while bytes come

_OPTIONS = {"headers", "client_kwargs", "get_client", "auth", "ssl", "cookies", "proxy", "timeout"}
_PAGE_TYPES = ("text/html", "application/xhtml+xml")
_RANGE_START = re.compile(r"[0-9]+(?=-)")
_PARTIAL_CONTENT = 206
_FIRST_FAILURE = 300  # a redirection is seen only if it cannot be followed
_GONE = (404, 410)


def session_options(options: Options) -> dict[str, Any]:
    """The options for fsspec's HTTP file system: ours, and those of the user's that are meant for it."""
    chosen = {key: value for key, value in options.items() if key in _OPTIONS}
    # A range of a body that the server compresses on the fly is not that range of the file.
    chosen["headers"] = {"Accept-Encoding": "identity", **chosen.get("headers", {})}
    chosen["client_kwargs"] = {
        "timeout": aiohttp.ClientTimeout(total=None, sock_connect=SILENCE, sock_read=SILENCE),
        "trust_env": bool(getproxies()),  # only then, since it takes another thread for each request
        **chosen.get("client_kwargs", {}),
    }
    return chosen


class WebFileSystem:
    """Answers those of fsspec's calls that gpudecode makes of a source. A path is a whole URL."""

    protocol = ("http", "https")

    def __init__(self, http: Any, pace: Pace, limits: Limits) -> None:
        self._http = http
        self._pace = pace
        self._limits = limits

    def info(self, url: str) -> Info:
        """The size and version of a file. `is_page` says that it is HTML, as the page of a folder is."""
        try:
            info = self._request("HEAD", url, _describe)
        except (StatusError, FileNotFoundError, aiohttp.ServerDisconnectedError):  # a signed URL allows only GET
            info = {"size": None}
        if not info["size"]:  # a script tells no size, or 0, until it is run
            info |= self._request("GET", url, _describe_by_content)
        return info | {"name": url, "type": "file"}

    def size(self, url: str) -> int | None:
        size: int | None = self.info(url)["size"]
        return size

    def ls(self, url: str, detail: bool = True) -> list[Info]:
        """What the page of a folder links to. It gives neither sizes nor versions."""
        folder = f"{url.rstrip('/')}/"
        page, served_at = self._request("GET", folder, _read_page)
        urls = linked_urls(page or "", folder, served_at)
        if not urls and (page is None or not is_page_of(page, folder)):
            causes = "the server may want a login, or fewer requests"
            raise ValueError(f"the page at {redact(folder)} does not list that folder; {causes}")
        return [
            {"name": name, "size": None, "type": "directory" if name.endswith("/") else "file", "is_sketch": True}
            for name in urls
        ]

    def cat_file(self, url: str, start: int | None = None, end: int | None = None) -> bytes:
        """A file, or a range of it. Raises NoRangesError if the server would send other bytes than the range."""
        if start is None and end is None:
            return self._request("GET", url, aiohttp.ClientResponse.read)

        async def read_range(response: aiohttp.ClientResponse) -> bytes:
            is_just_the_range = not start and response.content_length == end
            if response.status != _PARTIAL_CONTENT and not is_just_the_range:
                raise NoRangesError
            told_start = _RANGE_START.search(response.headers.get("Content-Range", ""))
            if told_start and told_start[0] != str(start or 0):
                raise NoRangesError
            return await response.read()

        last = "" if end is None else end - 1
        return self._request("GET", url, read_range, Range=f"bytes={start or 0}-{last}")

    def download(self, url: str, target: IO[bytes]) -> None:
        """Replace the content of `target` with a whole file."""

        async def copy(response: aiohttp.ClientResponse) -> None:
            target.seek(0)
            target.truncate()
            async for block in response.content.iter_any():
                target.write(block)

        self._request("GET", url, copy)

    def invalidate_cache(self, path: str | None = None) -> None:
        """Nothing is cached."""

    def _request(
        self, method: str, url: str, take: Callable[[aiohttp.ClientResponse], Awaitable[T]], **headers: str
    ) -> T:
        """Make one request when its turn comes, and return what `take` makes of a successful answer."""
        options = self._http.kwargs | {"headers": {**self._http.kwargs["headers"], **headers}}

        async def exchange() -> T:
            session = await self._http.set_session()
            async with session.request(method, self._http.encode_url(url), **options) as response:
                if response.status in _GONE:
                    raise FileNotFoundError
                if response.status >= _FIRST_FAILURE:
                    raise StatusError(response.status, response.reason or "", response.headers)
                return await take(response)

        def send() -> T:
            future = asyncio.run_coroutine_threadsafe(exchange(), self._http.loop)
            try:
                return future.result()
            finally:
                future.cancel()  # after an interruption, it would go on writing

        return self._pace.send(send, self._limits)


async def _describe(response: aiohttp.ClientResponse) -> Info:
    """What the headers say of a file."""
    headers = response.headers
    is_compressed = headers.get("Content-Encoding", "") not in ("", "identity")
    info: Info = {name: headers[name] for name in ("ETag", "Last-Modified") if name in headers}
    info["size"] = None if is_compressed else response.content_length
    info["is_page"] = response.content_type in _PAGE_TYPES
    info["ends_with_slash"] = response.url.path.endswith("/")  # once redirections are followed
    return info


async def _describe_by_content(response: aiohttp.ClientResponse) -> Info:
    """As `_describe`. If the headers tell neither size nor version, a digest of the bytes serves as the version."""
    info = await _describe(response)
    if info["size"] is None and "ETag" not in info and "Last-Modified" not in info:
        digest = hashlib.sha256()
        async for block in response.content.iter_any():
            digest.update(block)
        info[CONTENT_DIGEST] = digest.hexdigest()[:32]
    return info


async def _read_page(response: aiohttp.ClientResponse) -> tuple[str | None, str]:
    """The text of a page, or None for any other file, and the URL at which it was found."""
    is_page = response.content_type in _PAGE_TYPES or "Content-Type" not in response.headers
    text = await response.text(errors="replace") if is_page else None
    return text, str(response.url)
