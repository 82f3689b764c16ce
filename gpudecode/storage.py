"""The way to any fsspec file system: its options, retries, and secrets kept out of sight."""

import errno
import hashlib
import os
import random
import re
import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Literal, TypeVar

from gpudecode.errors import UsageError

T = TypeVar("T")
Options = Mapping[str, Any]

ATTEMPTS = 8
FIRST_DELAY = 0.1  # seconds; it doubles with each attempt
CONNECTIONS = 64

_USER = re.compile(r"(?<=://)[^/\s]*@")
_QUERY = re.compile(r"(https?://[^\s?'\"]*)\?([^\s'\"]*)")
_SIGNATURE = re.compile(r"x-amz-|x-goog-|s(ig|e|t|k.*)=|.*(signature|expires|token|key|credential)", re.I)
_PUBLIC_OPTIONS = {"anon", "region_name", "profile", "requester_pays", "use_ssl", "port", "endpoint_url"}
_HTTP_OPTIONS = {"headers", "client_kwargs", "get_client", "auth", "ssl", "cookies", "proxy", "timeout"}
_PERMANENT_ERRNOS = {errno.EINVAL, errno.ENOSPC, errno.EROFS, errno.EDQUOT, errno.EFBIG, errno.ENAMETOOLONG}
_PERMANENT = (FileNotFoundError, FileExistsError, PermissionError, IsADirectoryError, NotADirectoryError)
# By name, since their libraries are loaded only when a URL needs them.
_TRANSIENT = {"HTTPClientError", "ConnectionError", "ClientError", "ResponseParserError", "IncompleteReadError"}


class StorageError(Exception):
    """A file system failed for good. The message is safe to show."""

    def __init__(self, message: str, *, absent: bool = False) -> None:
        super().__init__(message)
        self.absent = absent


def local_path(url: str) -> str | None:
    """The absolute path, if the URL is on this machine's own file system."""
    path = url.removeprefix("file://").removeprefix("local://")
    return None if "://" in path else os.path.abspath(os.path.expanduser(path))


def is_http(url: str) -> bool:
    return url.startswith(("http://", "https://"))


def options_for(role: Literal["source", "output"], options: Options) -> dict[str, Any]:
    """The options for one side. A key may be limited to a side, as in `source:anon`."""
    shared = {key: value for key, value in options.items() if not key.startswith(("source:", "output:"))}
    return shared | {key[7:]: value for key, value in options.items() if key.startswith(f"{role}:")}


def file_system(url: str, options: Options) -> tuple[Any, str]:
    """The fsspec file system of a URL, and the path on it."""
    import fsspec

    if is_http(url):
        options = {key: value for key, value in options.items() if key in _HTTP_OPTIONS}
    is_s3 = url.startswith(("s3://", "s3a://"))
    if is_s3:
        # One layer of retries, ours: botocore's and s3fs's would multiply with it.
        config = {"max_pool_connections": CONNECTIONS, "retries": {"total_max_attempts": 1}}
        config |= options.get("config_kwargs", {})
        options = {"use_listings_cache": False, **options, "config_kwargs": config}
    try:
        system, path = fsspec.core.url_to_fs(url, **options)
    except Exception as error:
        raise UsageError(f"{redact(url)}: {explain(error, options)}") from None
    if is_s3:
        system.retries = 1
    return system, path


def persist(action: Callable[[], T], options: Options) -> T:
    """Carry out one request, again after throttling, server errors, resets and short bodies."""
    attempt = 1
    while True:
        try:
            return action()
        except Exception as error:  # each file system has errors of its own
            if not _is_transient(error):
                raise StorageError(explain(error, options), absent=isinstance(error, FileNotFoundError)) from None
            if attempt == ATTEMPTS:
                raise StorageError(f"{explain(error, options)} (tried {ATTEMPTS} times)") from None
        time.sleep(FIRST_DELAY * 2 ** (attempt - 1) * random.uniform(0.5, 1))
        attempt += 1


def _is_transient(error: BaseException) -> bool:
    cause = error.__cause__
    status = getattr(error, "status", None)
    if isinstance(response := getattr(error, "response", None), dict):
        status = response.get("ResponseMetadata", {}).get("HTTPStatusCode")
        if response.get("Error", {}).get("Code") in ("RequestTimeout", "ConditionalRequestConflict"):
            return True
    if isinstance(status, int) and status >= 400:
        return status >= 500 or status in (408, 429)
    if cause is not None and isinstance(error, OSError) and not isinstance(error, ConnectionError):
        return _is_transient(cause)  # fsspec reports any failed HEAD as "not found"
    if isinstance(error, OSError):
        return not isinstance(error, _PERMANENT) and error.errno not in _PERMANENT_ERRNOS
    return any(kind.__name__ in _TRANSIENT for kind in type(error).__mro__)


def explain(error: BaseException, options: Options) -> str:
    """An error in words, without secrets."""
    if isinstance(error, FileNotFoundError):
        cause = error.__cause__
        if cause is not None and (_is_transient(cause) or getattr(cause, "status", 404) != 404):
            return explain(cause, options)
        return "no such bucket" if "bucket" in f"{error} {cause}".lower() and cause else "no such file or folder"
    text = getattr(error, "strerror", None) or str(error) or type(error).__name__
    if type(error).__name__ == "NoCredentialsError":
        text += "; for a public bucket, add --storage-option anon=true"
    for secret in _secrets(options):
        text = text.replace(secret, "***")
    return redact(text)


def redact(text: str) -> str:
    """The text without the passwords and queries of its URLs. A digest keeps different queries apart."""

    def digest(match: re.Match[str]) -> str:
        lasting = "&".join(part for part in match[2].split("&") if not _SIGNATURE.match(part))
        return f"{match[1]}?{hashlib.sha256(lasting.encode()).hexdigest()[:12]}"

    return _QUERY.sub(digest, _USER.sub("", text))


def _secrets(options: Options) -> Iterator[str]:
    for key, value in options.items():
        if isinstance(value, Mapping):
            yield from _secrets(value)
        elif isinstance(value, str) and len(value) > 3 and key not in _PUBLIC_OPTIONS:
            yield value
