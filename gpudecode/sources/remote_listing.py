"""Expands one URL, which may be a glob, into the remote files that it stands for."""

import glob
import os
from contextlib import suppress
from typing import Any, NamedTuple

from gpudecode.errors import Failure
from gpudecode.grib.field import Access, Source
from gpudecode.parallel import REQUESTS_AT_ONCE, map_threads
from gpudecode.sources.side_files import is_side_file
from gpudecode.storage.filesystems import file_system, is_single_server, protocols
from gpudecode.storage.folders import Folders, literal_root
from gpudecode.storage.options import Options
from gpudecode.storage.retries import StorageError, with_retries
from gpudecode.storage.store import LEDGER
from gpudecode.storage.urls import AZURE, past_host, readable, redact, split_url
from gpudecode.storage.versions import Info, remote_version

# Some web servers answer brackets in a path with 400, and S3 a missing key with 403 where listing is restricted.
_AMBIGUOUS_STATUSES = (400, 403)


class Found(NamedTuple):
    """A file that a pattern led to."""

    relative_path: str  # below the folder that was named; empty if the file itself was named
    source: Source


class RemoteLister:
    """Finds the files of one URL. A file that cannot be asked about is added to `failures`."""

    def __init__(self, pattern: str, options: Options, failures: list[Failure]) -> None:
        self._pattern = pattern
        self._options = options
        self._failures = failures
        self._system, self._path = file_system(pattern, options)
        self._is_http = "http" in protocols(self._system)
        self._folders = Folders(self._system, options)

    def files(self) -> list[Found]:
        """As on a local disk, a name that is there is taken as it is, even if it would do for a pattern."""
        self._system.invalidate_cache()
        path = past_host(self._path)
        if self._is_http and "?" in path:
            before_mark, _, after_mark = path.partition("?")
            if "*" in before_mark:
                return self._matches()
            is_query = "=" in after_mark.partition("/")[0]
            return self._named() if is_query else self._matches_or_query()
        if "*" in path:
            return self._matches()
        if glob.has_magic(path):
            return self._named_if_there() or self._matches()
        return self._named()

    def _named_if_there(self) -> list[Found]:
        try:
            return self._named()
        except StorageError as error:
            is_absent = error.absent or (
                error.status in _AMBIGUOUS_STATUSES and not self._folders.files_matching(glob.escape(self._path))
            )
            if not is_absent:
                raise
        return []

    def _named(self) -> list[Found]:
        """The file that the URL names, or those below the folder that it names."""
        has_query = self._is_http and "?" in self._path
        if self._pattern.endswith("/") and not has_query:
            return self._below()
        info = self._info(self._path)
        if info["type"] == "directory":
            return self._below()
        if info.get("is_page") and not has_query:  # perhaps of a folder without its last slash
            if info["ends_with_slash"]:
                return self._below()
            with suppress(StorageError):  # the scan then tells what it is
                if found := self._below():
                    return found
        return [Found("", self._source(self._path, info))]

    def _below(self) -> list[Found]:
        return self._found(self._folders.files_below(self._path), self._path.rstrip("/"))

    def _matches(self) -> list[Found]:
        return self._found(self._folders.files_matching(self._path), literal_root(self._path))

    def _matches_or_query(self) -> list[Found]:
        """The files of an HTTP URL whose question mark may be a wildcard, or begin a query without `=`."""
        listing_error = None
        try:
            if found := self._matches():
                return found
        except StorageError as error:  # a server that answers queries need not list its folders
            listing_error = error
        try:
            info = self._info(self._path)
            is_wildcard = info["is_page"] or glob.has_magic(self._path.partition("?")[2])
            if not is_wildcard:
                return [Found("", self._source(self._path, info))]
        except StorageError as error:
            if not error.absent:
                raise
        if listing_error:
            raise listing_error
        return []

    def _found(self, entries: list[Info], root: str) -> list[Found]:
        entries = _without_outputs(entries)
        threads = min(sum(1 for entry in entries if entry.get("is_sketch")), REQUESTS_AT_ONCE)
        results = map_threads(lambda entry: self._listed(entry, root), entries, threads)
        return [found for found in results if found is not None]

    def _listed(self, entry: Info, root: str) -> Found | None:
        name = entry["name"]
        relative_path = name.removeprefix(root).lstrip("/")
        if self._is_http:
            relative_path = readable(relative_path)
        if entry.get("is_sketch") and not is_side_file(relative_path):
            try:
                entry = self._info(name)
            except StorageError as error:
                self._failures.append(Failure(redact(self._url_of(name)), None, str(error)))
                return None
        return Found(relative_path, self._source(name, entry))

    def _info(self, name: str) -> Info:
        info: Info = with_retries(lambda: self._system.info(name), self._options)
        return info

    def _source(self, name: str, info: Info) -> Source:
        url = self._url_of(name)
        return Source(redact(url), *remote_version(info), Access(url, self._options))

    def _url_of(self, name: str) -> str:
        """The URL of a listed name, with the protocol, host and chain that the pattern has."""
        if self._is_http:
            return self._pattern.removesuffix(self._path) + name
        if is_single_server(self._system):
            chain_and_protocol, host, _ = split_url(self._pattern)
            return f"{chain_and_protocol}://{host}{name}"
        if _alone_names_azure_account(self._pattern, self._options):
            protocol, host, _ = split_url(self._pattern)
            return f"{protocol}://{host}/{name.partition('/')[2]}"
        return _chained_url_of(self._pattern, self._path, name, self._system)


def _without_outputs(entries: list[Info]) -> list[Info]:
    """The entries that lie in no output of gpudecode. An output is a folder that holds a ledger."""
    ledger_part = f"/{LEDGER}/"
    outputs = set()
    for entry in entries:
        folder, has_ledger, _ = entry["name"].partition(ledger_part)
        if has_ledger:
            outputs.add(f"{folder}/")
    prefixes = tuple(outputs)
    return [entry for entry in entries if not entry["name"].startswith(prefixes)]


def _alone_names_azure_account(url: str, options: Options) -> bool:
    """Whether a URL is of the form abfs://container@account…, and nothing else tells the account.

    Where something does, ledgers know its files as abfs://container/….
    """
    protocol, host, _ = split_url(url)
    if protocol not in AZURE or "@" not in host:
        return False
    ways = ("account_name", "connection_string")
    return not any(options.get(way) or os.environ.get(f"AZURE_STORAGE_{way.upper()}") for way in ways)


def _chained_url_of(pattern: str, path: str, name: str, system: Any) -> str:
    head, chain, tail = pattern.partition("::")
    stem = path.strip("/")
    if chain and stem not in head:  # a cache in front of the real file system
        return head + chain + _chained_url_of(tail, path, name, system)
    if stem and head.rstrip("/").endswith(stem):
        protocol_and_host = head.rstrip("/").removesuffix(stem)
        return protocol_and_host + name.lstrip("/") + chain + tail
    return str(system.unstrip_protocol(name)) + chain + tail
