"""Tells Icechunk how to reach a folder or a bucket, from the options that fsspec takes for it."""

import os
from collections.abc import Iterable
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from functools import partial
from typing import Any, NamedTuple
from urllib.parse import quote

from gpudecode.errors import UsageError
from gpudecode.storage.filesystems import file_system
from gpudecode.storage.icechunk.library import LOCAL_ACCESS, icechunk
from gpudecode.storage.options import Options
from gpudecode.storage.urls import local_path, redact

_S3 = ("s3://", "s3a://")
_DEFAULT_REGION = "us-east-1"
_CREDENTIALS_LAST = timedelta(minutes=5)  # botocore renews a role's well before they have less than that left


class Reference(NamedTuple):
    """A stretch of one version of one file."""

    location: str
    etag: str
    offset: int
    length: int


class Containers(NamedTuple):
    """The folders that references may point into, as Icechunk takes them, and the credentials for each."""

    containers: list[Any]
    credentials: dict[str, Any]


def is_reachable(url: str) -> bool:
    """Whether a URL is local or on S3."""
    return local_path(url) is not None or (url.startswith(_S3) and "::" not in url)


def check_reachable(url: str) -> None:
    if not is_reachable(url):
        raise UsageError(
            f"{redact(url)}: an index and its sources are local or on S3; gpudecode run reads other stores"
        )


def prefix_of(folder: str) -> str:
    """A folder as Icechunk names it."""
    return f"{_in_icechunk(folder).rstrip('/')}/"


def folder_of(prefix: str) -> str:
    return prefix.removeprefix("file://").rstrip("/")


def location_of(url: str) -> str:
    """A file as Icechunk names it. Unlike a folder's prefix, that is percent-encoded."""
    return quote(os.fsencode(_in_icechunk(url)), safe="/:")


def local_etag(inode: int, modified_ns: int, size: int) -> str:
    """The ETag that Icechunk gives a local file. It is a list, as version 1.1 spells it bare and version 2 quoted.

    Icechunk's other guard, a time in whole seconds, would let a file pass that is replaced by an older one.
    """
    tag = f"{inode:x}-{modified_ns // 1000:x}-{size:x}"
    return f'{tag}, "{tag}"'


def storage_of(url: str, options: Options) -> Any:
    """Icechunk's way to a repository."""
    check_reachable(url)
    path = local_path(url)
    if path is not None:
        return icechunk.local_filesystem_storage(path)
    bucket, prefix = _split(url)
    if not prefix:
        raise UsageError(f"{redact(url)}: an index needs a folder of its own within the bucket")
    s3 = _S3Access(bucket, options)
    return icechunk.s3_storage(bucket=bucket, prefix=prefix, **s3.server, **s3.credentials)


def containers_for(folders: Iterable[str], options: Options) -> Containers:
    """Access to these folders. The server and the credentials are the caller's, whatever a repository says."""
    containers = []
    credentials = {}
    buckets: dict[str, _S3Access] = {}
    for folder in folders:
        prefix = prefix_of(folder)
        if local_path(folder) is not None:
            containers.append(icechunk.VirtualChunkContainer(prefix, icechunk.local_filesystem_store(folder)))
            credentials[prefix] = LOCAL_ACCESS
            continue
        bucket, _ = _split(folder)
        if bucket not in buckets:
            buckets[bucket] = _S3Access(bucket, options)
        s3 = buckets[bucket]
        store = icechunk.s3_store(s3_compatible="endpoint_url" in s3.server, **s3.server)
        containers.append(icechunk.VirtualChunkContainer(prefix, store))
        credentials[prefix] = icechunk.s3_credentials(**s3.credentials)
    return Containers(containers, icechunk.containers_credentials(credentials))


class _S3Access:
    """The server of a bucket and the credentials for it, as s3fs has gathered them, in Icechunk's keywords."""

    def __init__(self, bucket: str, options: Options) -> None:
        system, _ = file_system(f"s3://{bucket}", options)
        self.server: dict[str, Any] = {"region": _region_of(bucket, system), "requester_pays": bool(system.req_kw)}
        endpoint = (
            system.endpoint_url
            or system.client_kwargs.get("endpoint_url")
            or os.environ.get("AWS_ENDPOINT_URL_S3")
            or os.environ.get("AWS_ENDPOINT_URL")
        )
        if endpoint:
            self.server |= {
                "endpoint_url": endpoint,
                "allow_http": endpoint.startswith("http:"),
                "force_path_style": True,
            }
        self.credentials = _credentials_of(system)


def _credentials_of(system: Any) -> dict[str, Any]:
    if system.anon:
        return {"anonymous": True}
    key = system.key or system.client_kwargs.get("aws_access_key_id")
    if key:
        return {
            "access_key_id": key,
            "secret_access_key": system.secret or system.client_kwargs.get("aws_secret_access_key"),
            "session_token": system.token or system.client_kwargs.get("aws_session_token"),
        }
    if system.kwargs.get("profile"):
        return {"get_credentials": partial(_credentials_of_profile, system.kwargs["profile"])}
    return {"from_env": True}


def _credentials_of_profile(profile: str) -> Any:
    from botocore.session import Session

    found = Session(profile=profile).get_credentials().get_frozen_credentials()
    expiry = datetime.now(UTC) + _CREDENTIALS_LAST
    return icechunk.S3StaticCredentials(found.access_key, found.secret_key, found.token, expiry)


def _region_of(bucket: str, system: Any) -> str:
    """The region of a bucket. s3fs follows a redirection to it, but Icechunk has to be told."""
    stated: str | None = system.client_kwargs.get("region_name")
    if stated:
        return stated
    answer: dict[str, Any] = {}
    try:
        answer = system.call_s3("head_bucket", Bucket=bucket)
    except Exception as error:  # a refusal names the region too; any real trouble shows at the next request
        with suppress(AttributeError):
            answer = error.__cause__.response  # type: ignore[union-attr]
    region = answer.get("ResponseMetadata", {}).get("HTTPHeaders", {}).get("x-amz-bucket-region")
    return region or os.environ.get("AWS_REGION") or os.environ.get("AWS_DEFAULT_REGION") or _DEFAULT_REGION


def _in_icechunk(url: str) -> str:
    path = local_path(url)
    return f"file:///{path.lstrip('/')}" if path is not None else f"s3://{url.partition('://')[2]}"


def _split(url: str) -> tuple[str, str]:
    bucket, _, key = url.partition("://")[2].partition("/")
    return bucket, key.strip("/")
