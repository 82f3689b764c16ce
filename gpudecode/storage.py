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
NO_BUCKET = "no such bucket"
LEDGER = "_gpudecode"  # the folder that marks an output; Parquet readers pass over names with such a beginning

# Without a password, a user's name is part of the address, as a container is in abfs://container@account.
_USER = re.compile(r"(?<=://)[^/\s:]*:[^/\s]*@|(?:(?<=http://)|(?<=https://))[^/\s]*@")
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

    def __init__(self, message: str, *, absent: bool = False, status: int | None = None) -> None:
        super().__init__(message)
        self.absent = absent  # the store answered, and said that there is no such file
        self.status = status  # of HTTP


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
        # A range of a body that the server compresses on the fly is not that range of the file.
        options["headers"] = {"Accept-Encoding": "identity", **options.get("headers", {})}
    is_s3 = url.startswith(("s3://", "s3a://"))
    if is_s3:
        # One layer of retries, ours: botocore's and s3fs's would multiply with it.
        config = {"max_pool_connections": CONNECTIONS, "retries": {"total_max_attempts": 1}}
        config |= options.get("config_kwargs", {})
        # With a concurrency above 1, s3fs asks for the size of every object before it reads it.
        options = {"use_listings_cache": False, "max_concurrency": 1, **options, "config_kwargs": config}
    try:
        system, path = fsspec.core.url_to_fs(url, **options)
    except Exception as error:
        raise UsageError(f"{redact(url)}: {explain(error, options)}") from None
    if is_s3:
        system.retries = 1
    return system, path


def protocols(system: Any) -> set[str]:
    return {system.protocol} if isinstance(system.protocol, str) else set(system.protocol)


def persist(action: Callable[[], T], options: Options) -> T:
    """Carry out one request, again after throttling, server errors, resets and short bodies."""
    attempt = 1
    while True:
        try:
            return action()
        except Exception as error:  # each file system has errors of its own
            if not _is_transient(error):
                raise StorageError(explain(error, options), absent=is_absent(error), status=_status(error)) from None
            if attempt == ATTEMPTS:
                raise StorageError(f"{explain(error, options)} (tried {ATTEMPTS} times)") from None
        time.sleep(FIRST_DELAY * 2 ** (attempt - 1) * random.uniform(0.5, 1))
        attempt += 1


def is_absent(error: BaseException) -> bool:
    """fsspec reports any failed HEAD as "not found", so the cause decides."""
    return isinstance(error, FileNotFoundError) and _status(error) in (None, 404, 410) and not _is_transient(error)


def _is_transient(error: BaseException) -> bool:
    if _code(error) in ("RequestTimeout", "ConditionalRequestConflict"):
        return True
    if (status := _status(error)) is not None and status >= 300:
        return (status >= 500 and status != 501) or status in (408, 429)
    if error.__cause__ is not None and isinstance(error, OSError) and not isinstance(error, ConnectionError):
        return _is_transient(error.__cause__)
    if isinstance(error, OSError):
        return not isinstance(error, _PERMANENT) and error.errno not in _PERMANENT_ERRNOS
    return any(kind.__name__ in _TRANSIENT for kind in type(error).__mro__)


def _status(error: BaseException) -> int | None:
    """The HTTP status behind an error of aiohttp or botocore."""
    of_aiohttp = getattr(error.__cause__ or error, "status", None)
    status = _response(error).get("ResponseMetadata", {}).get("HTTPStatusCode", of_aiohttp)
    return status if isinstance(status, int) else None


def _code(error: BaseException) -> str | None:
    """S3's name for an error."""
    code: str | None = _response(error).get("Error", {}).get("Code")
    return code


def _response(error: BaseException) -> dict[str, Any]:
    response = getattr(error.__cause__ or error, "response", None)
    return response if isinstance(response, dict) else {}


def explain(error: BaseException, options: Options) -> str:
    """An error in words, without secrets."""
    if is_absent(error):
        return NO_BUCKET if _code(error) == "NoSuchBucket" else "no such file or folder"
    if isinstance(error, FileNotFoundError) and error.__cause__:
        return explain(error.__cause__, options)
    text = getattr(error, "strerror", None) or str(error) or type(error).__name__
    if type(error).__name__ == "NoCredentialsError":
        text += "; for a public bucket, add --storage-option anon=true"
    for secret in sorted(_secrets(options), key=len, reverse=True):  # one may be part of another
        text = text.replace(secret, "***")
    return redact(text)


def redact(text: str) -> str:
    """The text without the passwords and queries of its URLs. A digest keeps different queries apart."""

    def digest(match: re.Match[str]) -> str:
        lasting = "&".join(part for part in match[2].split("&") if not _SIGNATURE.match(part))
        return f"{match[1]}?{hashlib.sha256(lasting.encode()).hexdigest()[:12]}"

    return _QUERY.sub(digest, _USER.sub("", text))


def _secrets(option: Any) -> Iterator[str]:
    if isinstance(option, Mapping):
        option = [value for key, value in option.items() if key not in _PUBLIC_OPTIONS]
    if isinstance(option, list | tuple):
        for value in option:
            yield from _secrets(value)
    elif isinstance(option, str) and len(option) > 3:
        yield option
