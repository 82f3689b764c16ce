"""Tries requests again where that can help, and puts the errors of any file system into safe words."""

import errno
import random
import time
from collections.abc import Callable, Iterator, Mapping
from datetime import UTC, datetime
from typing import Any, TypeVar

from gpudecode.errors import UsageError
from gpudecode.storage.options import Options
from gpudecode.storage.urls import redact_message

T = TypeVar("T")

ATTEMPTS = 8
FIRST_DELAY = 0.1  # seconds; it doubles with each attempt
NO_BUCKET = "no such bucket"

_SHORTEST_SECRET = 4  # characters; hiding shorter values would garble the message
_PUBLIC_OPTIONS = {
    "anon",
    "region_name",
    "profile",
    "requester_pays",
    "use_ssl",
    "port",
    "endpoint_url",
    "cache_storage",
}
_PERMANENT_ERRNOS = {errno.EINVAL, errno.ENOSPC, errno.EROFS, errno.EDQUOT, errno.EFBIG, errno.ENAMETOOLONG}
_PERMANENT = (FileNotFoundError, FileExistsError, PermissionError, IsADirectoryError, NotADirectoryError)
# By name, since their libraries are loaded only when a URL needs them.
_TRANSIENT = {"HTTPClientError", "ConnectionError", "ClientError", "ResponseParserError", "IncompleteReadError"}
_RETRYING_LIBRARIES = ("azure.", "gcsfs.")  # they have tried again for long before they raise an error of their own
_TRANSIENT_S3_CODES = ("RequestTimeout", "ConditionalRequestConflict")

# HTTP statuses.
_FIRST_UNSUCCESSFUL = 300
_FOUND_ELSEWHERE = 302
_NOT_FOUND = 404
_REQUEST_TIMEOUT = 408
_GONE = 410
_TOO_MANY_REQUESTS = 429
_FIRST_SERVER_ERROR = 500
_NOT_IMPLEMENTED = 501
_UNAVAILABLE = 503


class StorageError(Exception):
    """A file system failed for good. The message is safe to show."""

    def __init__(self, message: str, *, absent: bool = False, status: int | None = None) -> None:
        super().__init__(message)
        self.absent = absent  # the store answered, and said that there is no such file
        self.status = status  # of HTTP


class StatusError(Exception):
    """A web server has answered that a request failed."""

    def __init__(self, status: int, reason: str, headers: Mapping[str, str]) -> None:
        super().__init__(f"the server answered {status} {reason}".rstrip())
        self.status = status
        self.headers = headers


class NoRangesError(Exception):
    """The server sends whole files only, so the file has to be downloaded."""


def with_retries(action: Callable[[], T], options: Options) -> T:
    """Carry out one request, again after server errors, resets and short bodies."""
    attempt = 1
    while True:
        try:
            return action()
        except (NoRangesError, UsageError):
            raise
        except Exception as error:  # each file system has errors of its own
            if not _is_transient(error):
                raise StorageError(explain(error, options), absent=is_absent(error), status=status_of(error)) from None
            if attempt == ATTEMPTS:
                raise StorageError(f"{explain(error, options)} (tried {ATTEMPTS} times)") from None
        delay = FIRST_DELAY * 2 ** (attempt - 1)
        jitter = random.uniform(0.5, 1)  # so that requests that failed together do not return together
        time.sleep(delay * jitter)
        attempt += 1


def is_throttling(error: BaseException) -> bool:
    """Whether a host has asked for fewer requests, or for none for a while."""
    status = status_of(error)
    if isinstance(error, StatusError) and status == _FOUND_ELSEWHERE:  # but names no other place, as NOMADS does
        return True
    return status == _TOO_MANY_REQUESTS or (status == _UNAVAILABLE and asked_wait(error) is not None)


def asked_wait(error: BaseException) -> float | None:
    """The seconds that the Retry-After of an answer asks for, if it has one that can be read."""
    headers = getattr(error, "headers", None) or _response(error).get("ResponseMetadata", {}).get("HTTPHeaders", {})
    text = headers.get("retry-after", "").strip()
    if text.isascii() and text.replace(".", "", 1).isdigit():
        return float(text)
    then = _http_date(text)
    if then is None:
        return None
    now = _http_date(headers.get("date", "")) or datetime.now(UTC)  # the server's clock may differ from ours
    return max((then - now).total_seconds(), 0)


def _http_date(text: str) -> datetime | None:
    from email.utils import parsedate_to_datetime

    try:
        date = parsedate_to_datetime(text)
    except (ValueError, OverflowError):
        return None
    return date if date.tzinfo else date.replace(tzinfo=UTC)


def is_absent(error: BaseException) -> bool:
    """Whether an error means that there is no such file.

    fsspec reports any failed HEAD request as "not found", so the error behind that one decides.
    """
    if not isinstance(error, FileNotFoundError):
        return False
    return status_of(error) in (None, _NOT_FOUND, _GONE) and not _is_transient(error)


def _is_transient(error: BaseException) -> bool:
    """Whether the same request may succeed if it is made again."""
    if _code(error) in _TRANSIENT_S3_CODES:
        return True
    if type(error).__module__.startswith(_RETRYING_LIBRARIES) or str(error).startswith("Forbidden: "):  # gcsfs's 403
        return False
    status = status_of(error)
    if status is not None and status >= _FIRST_UNSUCCESSFUL:
        if status >= _FIRST_SERVER_ERROR:
            return status != _NOT_IMPLEMENTED
        return status in (_REQUEST_TIMEOUT, _TOO_MANY_REQUESTS)
    # File systems wrap the errors of their libraries in an OSError, which says less than its cause.
    if error.__cause__ is not None and isinstance(error, OSError) and not isinstance(error, ConnectionError):
        return _is_transient(error.__cause__)
    if isinstance(error, OSError):
        return not isinstance(error, _PERMANENT) and error.errno not in _PERMANENT_ERRNOS
    return any(kind.__name__ in _TRANSIENT for kind in type(error).__mro__)


def status_of(error: BaseException) -> int | None:
    """The HTTP status behind an error of ours, or of aiohttp, botocore, Azure's library or gcsfs."""
    origin = error.__cause__ or error
    candidates = [getattr(origin, name, None) for name in ("status", "status_code")]
    candidates.append(_response(error).get("ResponseMetadata", {}).get("HTTPStatusCode"))
    if type(origin).__name__ == "HttpError":
        candidates.append(getattr(origin, "code", None))
    return next((status for status in candidates if isinstance(status, int)), None)


def _code(error: BaseException) -> str | None:
    """S3's name for an error."""
    code: str | None = _response(error).get("Error", {}).get("Code")
    return code


def _response(error: BaseException) -> dict[str, Any]:
    """The store's answer as botocore attaches it to an error; empty for any other error."""
    response = getattr(error.__cause__ or error, "response", None)
    return response if isinstance(response, dict) else {}


def explain(error: BaseException, options: Options) -> str:
    """An error in words, without secrets."""
    if is_absent(error):
        return NO_BUCKET if _code(error) == "NoSuchBucket" else "no such file or folder"
    if isinstance(error, FileNotFoundError) and error.__cause__:
        return explain(error.__cause__, options)
    if getattr(error, "error_code", None) == "ContainerNotFound":
        return NO_BUCKET
    text = getattr(error, "strerror", None) or str(error) or type(error).__name__
    if type(error).__module__.startswith("azure."):  # the whole answer follows, in XML
        text, _, _ = text.partition("\n")
    if type(error).__name__ == "NoCredentialsError":
        text += "; for a public bucket, add --storage-option anon=true"
    for secret in sorted(_secrets(options), key=len, reverse=True):  # one may be part of another
        text = text.replace(secret, "***")
    return redact_message(text)


def _secrets(option: Any) -> Iterator[str]:
    """Every text in an option, at any depth, that is not known to be public."""
    if isinstance(option, Mapping):
        option = [value for key, value in option.items() if key not in _PUBLIC_OPTIONS]
    if isinstance(option, list | tuple):
        for value in option:
            yield from _secrets(value)
    elif isinstance(option, str) and len(option) >= _SHORTEST_SECRET:
        yield option
