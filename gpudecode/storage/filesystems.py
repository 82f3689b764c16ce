"""Opens the fsspec file system of a URL. No other module imports fsspec."""

from typing import Any

from gpudecode.errors import UsageError
from gpudecode.storage.options import Options
from gpudecode.storage.retries import explain
from gpudecode.storage.urls import is_http, redact

CONNECTIONS = 64

_HTTP_OPTIONS = {"headers", "client_kwargs", "get_client", "auth", "ssl", "cookies", "proxy", "timeout"}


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
