"""What a URL says: whether it is local, and how it reads without its secrets."""

import hashlib
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cache
from typing import NamedTuple
from urllib.parse import unquote_to_bytes

from gpudecode.system import absolute, real_path

# The names of some protocols.
S3 = ("s3", "s3a")
GCS = ("gs", "gcs")
AZURE = ("az", "abfs", "abfss")
SFTP = ("sftp", "ssh")

# Without a password, a user's name is part of the address, as a container is in abfs://container@account.
_USER = re.compile(r"(?<=://)[^/:]*:[^/]*@|(?:(?<=http://)|(?<=https://))[^/]*@", re.I)
# What follows the colon is no port, so it is a password, with a slash that hides the host from every parser.
_SLASHED_LOGIN = re.compile(r"\b(https?|s?ftp|ssh)://[^/:@\[\s]*:(?![0-9]+[/?#])[^/@\s]*/[^@\s]*@", re.I)
_HTTP = re.compile(r"https?://", re.I)
_UNESCAPED = re.compile(r"[\s'\"]")
_SIGNATURE = re.compile(r"x-amz-|x-goog-|s(ig|e|t|k.*)=|.*(signature|expires|token|key|credential)", re.I)
_SECRET_NAME = re.compile(r"sig|pass|pw|secret|auth|mac|hash|session|code|jwt|policy|ticket", re.I)


class UrlParts(NamedTuple):
    """A URL, taken apart without regard to `?` and `#`, which may be part of a name or a pattern."""

    protocol: str
    host: str  # with the user, password and port
    path: str  # without its first slash


def split_url(url: str) -> UrlParts:
    protocol, _, rest = url.partition("://")
    host, _, path = rest.partition("/")
    return UrlParts(protocol, host, path)


def local_path(url: str) -> str | None:
    """The absolute path, if the URL is on this machine's own file system."""
    path = url.removeprefix("file://").removeprefix("local://")
    return None if "://" in path else absolute(os.path.expanduser(path))


def is_http(url: str) -> bool:
    return url.startswith(("http://", "https://"))


def past_host(path: str) -> str:
    """The part of a path that may hold wildcards. Over HTTP a path is a URL, whose host and password hold none."""
    return split_url(path).path if is_http(path) else path


def display_name(url: str) -> str:
    """The name under which a file or folder is shown and compared: absolute, and without secrets."""
    return local_path(url) or redact(url).rstrip("/")


def lies_in(url: str, folder: str) -> bool:
    """Whether a URL is a folder, or anything below it."""
    return f"{display_name(url)}/".startswith(f"{folder}/")


def leading_into(urls: Iterable[str], place: str) -> Iterator[str]:
    """The URLs that lead to a file or a folder, or below it, by any link, mount or other name of its protocol."""
    name = _real_name(place)
    identity = _identity(name)

    @cache
    def is_within(path: str) -> bool:
        parent = os.path.dirname(path)
        return _identity(path) == identity or (parent != path and is_within(parent))

    for url in urls:
        is_chain = "://" in url and not is_http(url)  # which finally reads its last link
        real = _real_name(url.rpartition("::")[2] if is_chain else url)
        if lies_in(url, name) or lies_in(real, name) or (identity and "://" not in real and is_within(real)):
            yield url


def _real_name(url: str) -> str:
    """A local path without links, or a URL with the first name of its protocol."""
    path = local_path(url)
    if path is not None:
        return real_path(path)
    protocol, separator, rest = display_name(url).partition("://")
    return next((names[0] for names in (S3, GCS, AZURE, SFTP) if protocol in names), protocol) + separator + rest


def _identity(path: str) -> tuple[int, int] | None:
    """The device and the inode of a local file or folder that exists."""
    if "://" in path or not os.path.exists(path):
        return None
    status = os.stat(path)
    return status.st_dev, status.st_ino


def redact(url: str) -> str:
    """A URL without its password and its query. A digest keeps different queries apart, but not signatures.

    Ledgers know a file by this name.
    """
    address, query = _split_query(_without_logins(url))
    if query is None:
        return address
    hidden, shown = _split_harmless_end(query)
    lasting = "&".join(part for part in hidden.split("&") if not _SIGNATURE.match(part))
    digest = hashlib.sha256(lasting.encode(errors="backslashreplace")).hexdigest()
    return f"{address}?{digest[:12]}{shown}"


def redact_message(text: str) -> str:
    """A library's message without the passwords of its URLs, and cut off at the first query.

    There is no telling where a query ends, since it may hold spaces and quotes.
    """
    before_query, query = _split_query(_without_logins(text))
    return before_query if query is None else f"{before_query}?***"


def has_slash_in_password(url: str) -> bool:
    return _SLASHED_LOGIN.search(url) is not None


def _without_logins(text: str) -> str:
    return _USER.sub("", _SLASHED_LOGIN.sub(r"\1://:@", text))


def _split_query(text: str) -> tuple[str, str | None]:
    """What comes before the query of the first HTTP URL in a text, and all that comes from there on."""
    start = _HTTP.search(text)
    mark = text.find("?", start.end()) if start else -1
    return (text, None) if mark < 0 else (text[:mark], text[mark + 1 :])


def _split_harmless_end(query: str) -> tuple[str, str]:
    """Split a query at a space or quote in its last value, unless that may be a secret.

    Existing ledgers have such an end after the digest, as in `?name=a b`, and must go on knowing their files.
    """
    cut = _UNESCAPED.search(query)
    if cut is None:
        return query, ""
    hidden = query[: cut.start()]
    end = query[cut.start() :]
    last_part = query.rpartition("&")[2]
    name, has_value, _ = hidden.rpartition("&")[2].partition("=")
    may_be_secret = not has_value or _SIGNATURE.match(last_part) or _SECRET_NAME.search(name)
    return (query, "") if may_be_secret or "&" in end or "=" in end else (hidden, end)


def readable(name: str) -> str:
    """A name of a URL as a person would type it. Older servers in Japan encode names in Shift-JIS."""
    if "%" in name:
        for encoding in ("utf-8", "cp932"):
            with suppress(UnicodeError):
                return unquote_to_bytes(name).decode(encoding)
    return name
