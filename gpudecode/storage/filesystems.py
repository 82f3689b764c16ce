"""Opens the file system of a URL. No other module imports fsspec."""

import atexit
import logging
import sys
import weakref
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import IO, Any
from urllib.parse import urlsplit

from gpudecode.errors import UsageError
from gpudecode.storage.azure import AzureFileSystem
from gpudecode.storage.caches import CacheLink, cached_copy, find_cache
from gpudecode.storage.logins import DEFAULT_CONNECTIONS, Connection, LoginFileSystem
from gpudecode.storage.options import Options, without_limits
from gpudecode.storage.pacing import Limits, Paced, pace_of
from gpudecode.storage.retries import StorageError, explain, with_retries
from gpudecode.storage.urls import AZURE, GCS, S3, SFTP, has_slash_in_password, is_http, redact, split_url
from gpudecode.storage.versions import UNKNOWN_SIZE, remote_version
from gpudecode.system import after_fork

CONNECTIONS = 64

_EXTRAS = [("gcs", "gcsfs", GCS), ("azure", "adlfs", AZURE), ("sftp", "paramiko", SFTP)]
_DOWNLOAD_BLOCK = 1 << 22  # bytes at a time

# They log a traceback for each error that they raise. Without a handler, Python would print it.
for _library in ("gcsfs", "paramiko"):
    logging.getLogger(_library).addHandler(logging.NullHandler())


def file_system(url: str, options: Options) -> tuple[Any, str]:
    """The file system of a URL, and the path on it.

    It has fsspec's methods `info`, `size`, `ls` and `cat_file`, and those for writing unless it is HTTP's. Any
    thread may call them. They keep to the limits among the options. On the stores of docs/stores.md, they
    never answer from an earlier listing.
    """
    if has_slash_in_password(url):
        advice = "write it as %2F over HTTP, or else give --storage-option password=…"
        raise UsageError(f"{redact(url)}: the password in the URL has a slash; {advice}")
    cache = find_cache(url, options)
    if cache:
        return file_system(_past_cache(cache), cache.options)
    protocol, host, _ = split_url(url)
    is_chain = "::" in url and not is_http(url)
    if not is_chain and isinstance(options.get(protocol), Mapping):  # fsspec also takes options by protocol
        options = {**options[protocol], **{key: options[key] for key in options if key != protocol}}
    limits = Limits.parse(options)
    options = without_limits(options)
    pace = pace_of(f"{protocol}://{host.rpartition('@')[2]}")
    try:
        if is_http(url):
            from gpudecode.storage.web import WebFileSystem, session_options

            system = _fsspec().filesystem("http", **session_options(options))
            _with_sessions.add(system)
            return WebFileSystem(system, pace, limits), url
        if protocol in ("ftp", *SFTP):
            system, path = _with_login(url, options)
            if limits.max_connections == Limits.max_connections:
                limits = replace(limits, max_connections=DEFAULT_CONNECTIONS)
        else:
            system, path = _of_fsspec(url, protocol, options)
    except Exception as error:
        raise UsageError(f"{redact(url)}: {_why_not_opened(error, url, options)}") from None
    return Paced(system, pace, limits), path


def default_options() -> Options:
    """The options by protocol that fsspec has been configured with in this process, if it is in use."""
    return dict(_fsspec().config.conf) if "fsspec" in sys.modules else {}


def set_default_options(options: Options) -> None:
    if options:
        _fsspec().config.conf.update(options)


def protocols(system: Any) -> set[str]:
    return {system.protocol} if isinstance(system.protocol, str) else set(system.protocol)


def is_single_server(system: Any) -> bool:
    """Whether a file system is one machine that others use too, where requests are dearer than bytes."""
    return not protocols(system).isdisjoint({"http", "ftp", "sftp"})


def download(system: Any, path: str, target: IO[bytes]) -> None:
    """Replace the content of `target` with a whole file."""
    if is_single_server(system):
        system.download(path, target)
    else:
        system.send(partial(_copy, system, path, target))
    target.flush()


def _copy(system: Any, path: str, target: IO[bytes]) -> None:
    target.seek(0)
    target.truncate()
    with system.open(path, "rb") as stream:
        while block := stream.read(_DOWNLOAD_BLOCK):
            target.write(block)


def _fsspec() -> Any:
    """fsspec, which is loaded only when a URL needs it."""
    import fsspec

    return fsspec


# A forked child must never drop the file systems of its parent. That would close their sessions, and take their
# sockets out of the poll that both processes share.
_with_sessions: "weakref.WeakSet[Any]" = weakref.WeakSet()
_of_parent: list[Any] = []
after_fork(lambda: _of_parent.extend(_with_sessions))


def _of_fsspec(url: str, protocol: str, options: Options) -> tuple[Any, str]:
    if protocol in S3:
        # One layer of retries, ours: botocore's and s3fs's would multiply with it.
        config = {"max_pool_connections": CONNECTIONS, "retries": {"total_max_attempts": 1}}
        config |= options.get("config_kwargs", {})
        # With a concurrency above 1, s3fs asks for the size of every object before it reads it.
        options = {"max_concurrency": 1, **options, "config_kwargs": config}
    if protocol in (*S3, *GCS, *AZURE):  # or they tell the size and version that a file had when it was listed
        options = {**options, "use_listings_cache": False}
    system, path = _fsspec().core.url_to_fs(url, **options)
    if getattr(system, "async_impl", False):
        _with_sessions.add(system)
    if protocol in S3:
        system.retries = 1
    if protocol in AZURE:
        system = AzureFileSystem(system)
    return system, path


_logins: dict[str, LoginFileSystem] = {}
after_fork(_logins.clear)  # the connections are the parent's


def _with_login(url: str, options: Options) -> tuple[LoginFileSystem, str]:
    """The file system that all threads share for one account on an FTP or SFTP server."""
    protocol, host, path = split_url(url)
    login = _login_in(host) | dict(options)
    key = repr((protocol, sorted(login.items())))
    if key not in _logins:
        connect: Callable[[], Connection]
        if protocol == "ftp":
            from gpudecode.storage.ftp import FtpConnection

            connect = partial(FtpConnection, partial(_fsspec().filesystem, "ftp", **login))
        else:
            from gpudecode.storage.sftp import SftpConnection

            connect = partial(SftpConnection, login)
        _logins.setdefault(key, LoginFileSystem("ftp" if protocol == "ftp" else "sftp", connect))
    return _logins[key], f"/{path.strip('/')}"


def _login_in(host: str) -> dict[str, Any]:
    """The options that `user:password@host:port` gives. A password is taken as it is written."""
    account, _, address = host.rpartition("@")
    username, _, password = account.partition(":")
    port = urlsplit(f"//{address}").port
    name = address if port is None else address.rpartition(":")[0]
    login = {"host": name.strip("[]"), "port": port, "username": username, "password": password}
    return {key: value for key, value in login.items() if value}


@atexit.register
def _log_out() -> None:
    for system in list(_logins.values()):
        system.close()


def _past_cache(cache: CacheLink) -> str:
    """The URL that is left of a chain without its cache. An archive behind the cache is read from a current copy."""
    if not cache.outer:
        return cache.inner
    uncached = f"{cache.outer}::{cache.inner}"
    if cache.folder is None:
        return uncached
    protocol, _, _ = split_url(cache.inner)
    system, path = file_system(cache.inner, cache.options.get(protocol, {}))
    version = remote_version(with_retries(partial(system.info, path), cache.options))
    size, label = version
    if not label:
        return uncached

    def download_whole(target: IO[bytes]) -> None:
        with_retries(partial(download, system, path, target), cache.options)
        if size not in (UNKNOWN_SIZE, target.tell()):
            raise StorageError(f"the store sent {target.tell():,} of {size:,} bytes")

    return f"{cache.outer}::file://{cached_copy(cache.folder, redact(cache.inner), version, download_whole)}"


def _why_not_opened(error: Exception, url: str, options: Options) -> str:
    if isinstance(error, ImportError):
        for extra, package, its_protocols in _EXTRAS:
            if any(split_url(link).protocol in its_protocols for link in url.split("::")):
                return f"this store needs another package: install the {extra} extra, or pip install {package}"
    return explain(error, options)
