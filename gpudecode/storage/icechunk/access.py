"""Tells Icechunk how to reach a folder or a bucket, from the options that fsspec takes for it."""

import os
import re
import ssl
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
from gpudecode.system import inodes_in_etag

_S3 = ("s3://", "s3a://")
_AMAZON = re.compile(r"https?://s3(\.[a-z0-9-]+)?\.amazonaws\.com(\.cn)?")
_NEEDED_TO_READ = ("SSECustomer", "ExpectedBucketOwner")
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


def check_writable(url: str, options: Options) -> None:
    """Refuse the settings of new objects, such as their encryption. Icechunk would write its own without them."""
    if local_path(url) is None:
        bucket, _ = _split(url)
        system, _ = file_system(url, options)
        if system.s3_additional_kwargs:
            remedy = "Make that the bucket's default and leave the option out, or use a packed store"
            raise _cannot_pass_on(
                bucket, [f"s3_additional_kwargs.{name}" for name in system.s3_additional_kwargs], remedy
            )


def prefix_of(folder: str) -> str:
    """A folder as Icechunk names it."""
    return f"{_in_icechunk(folder).rstrip('/')}/"


def folder_of(prefix: str) -> str:
    return (local_path(prefix) or prefix).rstrip("/")


def location_of(url: str) -> str:
    """A file as Icechunk names it. Unlike a folder's prefix, that is percent-encoded."""
    return quote(os.fsencode(_in_icechunk(url)), safe="/:")


def local_etag(inode: int, modified_ns: int, size: int) -> str:
    """The ETag that Icechunk gives a local file. It is a list, as version 1.1 spells it bare and version 2 quoted.

    Icechunk's other guard, a time in whole seconds, would let a file pass that is replaced by an older one.
    """
    tags = (f"{each:x}-{modified_ns // 1000:x}-{size:x}" for each in inodes_in_etag(inode))
    return ", ".join(f'{tag}, "{tag}"' for tag in tags)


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
        client = system.s3.meta  # botocore has resolved the options, the environment and the profile
        is_amazons = _AMAZON.fullmatch(client.endpoint_url) is not None
        addressing = (client.config.s3 or {}).get("addressing_style")
        _refuse_unknown_to_icechunk(bucket, system, client.endpoint_url)

        self.server: dict[str, Any] = {
            "region": _region_of(bucket, system),
            "requester_pays": bool(system.req_kw),
            "force_path_style": addressing == "path" if is_amazons else addressing != "virtual",
        }
        if not is_amazons:
            self.server |= {"endpoint_url": client.endpoint_url, "allow_http": client.endpoint_url.startswith("http:")}
        self.credentials = _credentials_of(system)


def _refuse_unknown_to_icechunk(bucket: str, system: Any, endpoint: str) -> None:
    """Refuse the settings for reading that Icechunk would drop."""
    settings = [name for name in ("proxies", "client_cert") if system.config_kwargs.get(name)]
    settings += [name for name in system.s3_additional_kwargs if name.startswith(_NEEDED_TO_READ)]
    if system.storage_options.get("session"):
        settings.append("session")
    if settings:
        raise _cannot_pass_on(bucket, settings)

    if not endpoint.startswith("https:"):
        return
    bundle = system.client_kwargs.get("verify", system.session.get_config_variable("ca_bundle"))
    if bundle is False:
        raise _cannot_pass_on(bucket, ["verify=false"])
    trusted = ssl.get_default_verify_paths().cafile  # SSL_CERT_FILE, or the system's, as in Icechunk
    if bundle not in (None, True) and os.path.realpath(bundle) != os.path.realpath(trusted or ""):
        raise UsageError(
            f"s3://{bucket}: Icechunk, which reads and writes an index, takes a CA bundle neither from verify nor from "
            f"AWS's settings. Set the environment variable SSL_CERT_FILE={bundle} as well"
        )


def _cannot_pass_on(bucket: str, settings: Iterable[str], remedy: str = "Use a packed store") -> UsageError:
    return UsageError(
        f"s3://{bucket}: Icechunk, which reads and writes an index, takes no {', '.join(settings)}. {remedy}"
    )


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
