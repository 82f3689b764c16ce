"""S3 servers on loopback that add a delay to each request: `python -m bench.servers light|moto`.

The first line of output is the port. `GET /_delay/SECONDS` sets the delay, and answers with the number of
requests since it was last set. moto spends more time on a request than a network would, which hides the delay.
The light server keeps objects in memory, knows only the calls that gpudecode makes, and checks no signature.
"""

import asyncio
import logging
import re
import socket
import sys
import time
import uuid
from collections.abc import Callable
from typing import Any
from xml.sax.saxutils import escape

from aiohttp import web


class Delay:
    def __init__(self) -> None:
        self.seconds, self.requests = 0.0, 0

    def control(self, path: str) -> bytes | None:
        """The answer to a request that sets the delay. Any other is counted."""
        if not path.startswith("/_delay/"):
            self.requests += 1
            return None
        counted, self.seconds, self.requests = self.requests, float(path.rpartition("/")[2]), 0
        return str(counted).encode()


class LightS3:
    """One bucket, under any name."""

    def __init__(self) -> None:
        self.delay = Delay()
        self.objects: dict[str, tuple[bytes, str]] = {}  # with their ETags

    async def answer(self, request: web.BaseRequest) -> web.Response:
        if (count := self.delay.control(request.path)) is not None:
            return web.Response(body=count)
        if "Expect" in request.headers:
            await request.writer.write(b"HTTP/1.1 100 Continue\r\n\r\n")
        body, key = await request.content.read(), request.path[1:].partition("/")[2]
        await asyncio.sleep(self.delay.seconds)
        if not key:
            return self._list(request.query.get("prefix", ""), request.query.get("delimiter", ""))
        if request.method == "PUT":
            if "If-None-Match" in request.headers and key in self.objects:
                return _error(412, "PreconditionFailed")
            self.objects[key] = body, f'"{uuid.uuid4().hex}"'
            return web.Response()
        if request.method == "DELETE":
            self.objects.pop(key, None)
            return web.Response(status=204)
        if key not in self.objects:
            return _error(404, "NoSuchKey")
        content, tag = self.objects[key]
        if span := re.findall(r"\d+", request.headers.get("Range", "")):
            return web.Response(status=206, body=content[int(span[0]) : int(span[1]) + 1], headers={"ETag": tag})
        return web.Response(body=content, headers={"ETag": tag})

    def _list(self, prefix: str, delimiter: str) -> web.Response:
        entries = set()
        for key, (content, tag) in self.objects.items():
            if not key.startswith(prefix):
                continue
            if delimiter and (end := key.find(delimiter, len(prefix))) >= 0:
                entries.add(f"<CommonPrefixes><Prefix>{escape(key[: end + 1])}</Prefix></CommonPrefixes>")
            else:
                entries.add(
                    f"<Contents><Key>{escape(key)}</Key><Size>{len(content)}</Size><ETag>{tag}</ETag></Contents>"
                )
        return web.Response(text=f"<ListBucketResult>{''.join(sorted(entries))}</ListBucketResult>")


def _error(status: int, code: str) -> web.Response:
    return web.Response(status=status, text=f"<Error><Code>{code}</Code></Error>")


async def serve_light() -> None:
    listener = socket.create_server(("127.0.0.1", 0))
    server = await asyncio.get_running_loop().create_server(web.Server(LightS3().answer), sock=listener, backlog=256)
    print(listener.getsockname()[1], flush=True)
    await server.serve_forever()


def serve_moto() -> None:
    from moto.moto_server.werkzeug_app import DomainDispatcherApplication, create_backend_app
    from werkzeug.serving import make_server

    moto, delay = DomainDispatcherApplication(create_backend_app), Delay()

    def application(environment: dict[str, Any], start: Callable[..., Any]) -> Any:
        if (count := delay.control(environment["PATH_INFO"])) is not None:
            start("200 OK", [])
            return [count]
        time.sleep(delay.seconds)
        return moto(environment, start)

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = make_server("127.0.0.1", 0, application, threaded=True)
    print(server.port, flush=True)
    server.serve_forever()


if __name__ == "__main__":
    if sys.argv[1] == "moto":
        serve_moto()
    else:
        asyncio.run(serve_light())
