"""Mocks of as much of Google Cloud Storage's JSON API and of Azure's Blob API as gcsfs and adlfs use here."""

import base64
import json
import re
import threading
from itertools import count
from typing import NamedTuple
from urllib.parse import parse_qsl, unquote, urlsplit
from xml.sax.saxutils import escape

from tests.support.s3 import Reply

PAGE = 5  # entries of a listing, so that most take several requests
_DATE = "Tue, 14 Jul 2026 00:00:00 GMT"


class Blob(NamedTuple):
    content: bytes
    generation: int
    metageneration: int = 1  # counts the changes of its metadata


class Blobs:
    """Objects by bucket and name."""

    def __init__(self):
        self.buckets = {}
        self.lock = threading.RLock()
        self._generations = count(1_784_000_000_000_000)

    def put(self, bucket, name, content):
        with self.lock:
            self.buckets[bucket][name] = Blob(content, next(self._generations))

    def page(self, bucket, prefix, delimiter, after):
        """The names of one page of a listing, with those of folders, and what the next page comes after."""
        names = set()
        for name in self.buckets[bucket]:
            if name.startswith(prefix):
                rest = name.removeprefix(prefix)
                names.add(prefix + "".join(rest.partition(delimiter)[:2]) if delimiter else name)
        left = sorted(name for name in names if name > after)
        return left[:PAGE], left[PAGE - 1] if len(left) > PAGE else ""


def google_etag(blob):
    """As Google spells it: a protocol buffer of the two generations, in Base64."""

    def varint(number):
        return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + varint(number >> 7)

    return base64.b64encode(b"\x08" + varint(blob.generation) + b"\x10" + varint(blob.metageneration)).decode()


def _is_folder(name, prefix, delimiter):
    """Whether a listing has a name as a prefix. An object such as `2026/` is an item only in its own folder."""
    return bool(delimiter) and name.endswith(delimiter) and name != prefix


def _content(blob, asked, headers):
    """The answer to a download, of the range that is `asked` for if there is one."""
    if not asked:
        return Reply(200, headers, blob.content)
    first, last = map(int, re.findall(r"\d+", asked))
    part = blob.content[first : last + 1]
    if not part:
        return Reply(416, {"x-ms-error-code": "InvalidRange"})
    return Reply(206, headers | {"Content-Range": f"bytes {first}-{first + len(part) - 1}/{len(blob.content)}"}, part)


class GoogleStorage(Blobs):
    def answer(self, request):
        url = urlsplit(request.path)
        query = dict(parse_qsl(url.query))
        bucket, name = re.search(r"/v1/b/([^/]+)(?:/o/?(.*))?", url.path).groups()
        name = unquote(name or "")
        with self.lock:
            if bucket not in self.buckets or (name and name not in self.buckets[bucket]):
                return Reply(404)
            if request.method == "POST":
                return self._upload(bucket, request.body, query)
            if not name:
                return self._listing(bucket, query)
            if request.method == "DELETE":
                del self.buckets[bucket][name]
                return Reply(204)
            if query.get("alt") == "media":
                return _content(self.buckets[bucket][name], request.headers.get("Range"), {})
            return self._json(self._resource(bucket, name))

    def _upload(self, bucket, body, query):
        boundary = body.partition(b"\n")[0]
        _, metadata, content = body.removesuffix(b"\n" + boundary + b"--").split(b"\n\n", 2)
        name = json.loads(metadata.partition(b"\n")[0])["name"]
        if query.get("ifGenerationMatch") == "0" and name in self.buckets[bucket]:
            return Reply(412)
        self.put(bucket, name, content)
        return self._json(self._resource(bucket, name))

    def _listing(self, bucket, query):
        prefix, delimiter = query.get("prefix", ""), query.get("delimiter")
        names, last = self.page(bucket, prefix, delimiter, query.get("pageToken", ""))
        listing = {
            "kind": "storage#objects",
            "items": [self._resource(bucket, name) for name in names if not _is_folder(name, prefix, delimiter)],
            "prefixes": [name for name in names if _is_folder(name, prefix, delimiter)],
        }
        return self._json(listing | ({"nextPageToken": last} if last else {}))

    def _resource(self, bucket, name):
        blob = self.buckets[bucket][name]
        version = {"generation": str(blob.generation), "etag": google_etag(blob)}
        return {"kind": "storage#object", "bucket": bucket, "name": name, "size": str(len(blob.content))} | version

    @staticmethod
    def _json(value):
        return Reply(200, {"Content-Type": "application/json"}, json.dumps(value).encode())


class AzureBlobs(Blobs):
    def answer(self, request):
        url = urlsplit(request.path)
        query = dict(parse_qsl(url.query))
        _account, container, name = [*unquote(url.path).lstrip("/").split("/", 2), ""][:3]
        with self.lock:
            if container not in self.buckets:
                return self._error(404, "ContainerNotFound")
            if not name:
                return self._listing(container, query) if query.get("comp") == "list" else Reply(200)
            blob = self.buckets[container].get(name)
            if request.method == "PUT":
                if blob and request.headers.get("If-None-Match") == "*":
                    return self._error(409, "BlobAlreadyExists")
                self.put(container, name, request.body)
                return Reply(201)
            if not blob:
                return self._error(404, "BlobNotFound")
            if request.method == "DELETE":
                del self.buckets[container][name]
                return Reply(202)
            headers = {"ETag": f'"0x{blob.generation:X}"', "Last-Modified": _DATE, "x-ms-blob-type": "BlockBlob"}
            return _content(blob, request.headers.get("x-ms-range"), headers)

    def _listing(self, container, query):
        prefix = query.get("prefix", "")
        names, last = self.page(container, prefix, query.get("delimiter"), query.get("marker", ""))
        entries = ""
        for name in names:
            is_folder = _is_folder(name, prefix, query.get("delimiter"))
            entries += self._entry(name, None if is_folder else self.buckets[container][name])
        body = (
            f'<?xml version="1.0" encoding="utf-8"?><EnumerationResults ContainerName="{container}">'
            f"<Prefix>{escape(prefix)}</Prefix><Delimiter>{query.get('delimiter', '')}</Delimiter>"
            f"<Blobs>{entries}</Blobs><NextMarker>{escape(last)}</NextMarker></EnumerationResults>"
        )
        return Reply(200, {"Content-Type": "application/xml"}, body.encode())

    @staticmethod
    def _entry(name, blob):
        if blob is None:
            return f"<BlobPrefix><Name>{escape(name)}</Name></BlobPrefix>"
        return (  # in a listing, Azure's ETag has no quotes
            f"<Blob><Name>{escape(name)}</Name><Properties><Last-Modified>{_DATE}</Last-Modified>"
            f"<Etag>0x{blob.generation:X}</Etag><Content-Length>{len(blob.content)}</Content-Length>"
            "<BlobType>BlockBlob</BlobType></Properties></Blob>"
        )

    @staticmethod
    def _error(status, code):
        body = f'<?xml version="1.0" encoding="utf-8"?><Error><Code>{code}</Code><Message>{code}</Message></Error>'
        return Reply(status, {"x-ms-error-code": code, "Content-Type": "application/xml"}, body.encode())
