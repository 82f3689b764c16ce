"""The table of public archives: public.toml, and the file of GPUDECODE_SOURCES. docs/sources.md has its keys."""

import os
import re
import tomllib
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

from gpudecode.errors import UsageError
from gpudecode.finding.templates import PUBLIC, USERS_FIELDS, Template
from gpudecode.grib.parameters import NCEP
from gpudecode.parsing import parse_duration, parse_time
from gpudecode.phrases import brief_list
from gpudecode.request.times import parse_expected
from gpudecode.storage.options import Options
from gpudecode.storage.urls import S3, is_http, split_url

VERSION = 1
USERS_FILE = "GPUDECODE_SOURCES"

_MOST_BYTES = 1 << 20
_DAY = timedelta(days=1)
_ARCHIVE_KEYS: dict[str, Any] = {
    "title": str,
    "root": str,
    "terms": str,
    "warn": bool,
    "due": str,
    "every": str,
    "centre": int,
    "anonymous": bool,
    "pause_seconds": int | float,
    "files": list,
    "holds": dict,
}
_FILE_KEYS = {
    "path": str,
    "since": str,
    "until": str,
    "every": str,
    "hours": list,
    "steps": str,
    "parts": dict,
    "members": list,
    "holds": str,
    "on_request": str,
}
_CONTENT_KEYS = {"fields": list, "levels": list}
_ITEM_TYPES = {"hours": int, "members": int, "levels": int, "fields": str, "parts": str}
_REQUESTS = ("", "variable", "lead_time", "places")


@dataclass(frozen=True, eq=False)
class Files:
    """Files of one kind, in the years in which they exist."""

    path: Template
    since: datetime
    until: datetime  # the first run without them
    every: timedelta  # from 00 UTC
    hours: tuple[int, ...]  # of the runs that have them; empty for all
    parts: tuple[tuple[str, tuple[int, ...]], ...]  # each file of a run: its {part}, and its steps in seconds
    members: tuple[int, ...]
    levels: tuple[int, ...]
    holds: tuple[tuple[str, str], ...]  # each {variable}, and wgrib2's words for it
    on_request: str  # what must be asked for, or else they are left out

    def has_run(self, run: datetime) -> bool:
        is_due = not (run - datetime.min) % self.every and (not self.hours or run.hour in self.hours)
        return is_due and self.since <= run < self.until

    def runs_between(self, first: datetime, last: datetime) -> Iterator[datetime]:
        """From the last to the first."""
        run = min(last, self.until)
        run -= (run - datetime.min) % self.every
        while run >= max(first, self.since):
            if self.has_run(run):
                yield run
            run -= self.every


@dataclass(frozen=True)
class Archive:
    name: str
    title: str
    root: str
    terms: str
    warn: bool  # whether each use shows the terms
    due: timedelta  # after its initial time, before which a run is never there
    centre: int
    anonymous: bool
    pause_seconds: float
    files: tuple[Files, ...]

    def __str__(self) -> str:
        return PUBLIC + self.name

    def options_for(self, root: str, given: Options) -> Options:
        """The storage options for the archive's own root or a mirror. Only on a mirror can the user lift the pace."""
        if self.pause_seconds and is_http(root):
            pace = {"max_connections": 1, "pause_seconds": self.pause_seconds}
            return {**given, **pace} if split_url(root).host == split_url(self.root).host else {**pace, **given}
        has_login = not given.keys().isdisjoint({"anon", "key", "profile"})
        is_open = self.anonymous and root == self.root and split_url(root).protocol in S3
        return {**given, "anon": True} if is_open and not has_login else given


def archives() -> dict[str, Archive]:
    """All archives by their names. One of the user's takes the place of ours. Raises UsageError."""
    path = os.environ.get(USERS_FILE)
    return _packaged_archives() | (_parse(path, _read(path)) if path else {})


def archive_named(source: str) -> Archive:
    known = archives()
    name = source.removeprefix(PUBLIC).lower()
    if name not in known:
        raise UsageError(f"{source} is no public archive. gpudecode sources describes {brief_list(known, 50)}")
    return known[name]


def options_at(url: str, given: Options) -> Options:
    """The storage options for any URL: with the pace or the login of the archive in which it lies, if any."""
    for archive in archives().values():
        if url.startswith(f"{archive.root}/"):
            return archive.options_for(archive.root, given)
    return given


@cache
def _packaged_archives() -> dict[str, Archive]:
    path = str(Path(__file__).with_name("public.toml"))
    return _parse(path, _read(path))


def _read(path: str) -> bytes:
    try:
        with open(os.path.expanduser(path), "rb") as file:
            content = file.read(_MOST_BYTES + 1)
    except OSError as error:
        raise UsageError(f"{USERS_FILE}: {path}: {error.strerror}") from None
    if len(content) > _MOST_BYTES:
        raise UsageError(f"{path} is larger than 1 MiB, the most for a table of archives")
    return content


@lru_cache(maxsize=4)
def _parse(path: str, content: bytes) -> dict[str, Archive]:
    place = path
    try:
        tables = tomllib.loads(content.decode("utf-8-sig"))
        if tables.pop("version", None) != VERSION:
            raise UsageError(f"it must begin with version = {VERSION}, the only one that this release reads")
        found = {}
        for name, table in tables.items():
            place = f"{path}, [{name}]"
            found[name] = _archive(name, table)
    except (UsageError, ValueError, RecursionError) as error:
        raise UsageError(f"{place}: {error}") from None
    return found


def _archive(name: str, table: Any) -> Archive:
    _check(table, _ARCHIVE_KEYS, "root", "files")
    if not re.fullmatch(r"[a-z0-9][a-z0-9-]*", name):
        raise UsageError("a name has only small letters, digits and hyphens")
    if not (0 <= table.get("pause_seconds", 0) <= 600 and 0 <= table.get("centre", NCEP) < 1 << 16):
        raise UsageError("pause_seconds is from 0 to 600, and centre from 0 to 65535")
    return Archive(
        name=name,
        title=table.get("title", ""),
        root=table["root"].rstrip("/"),
        terms=table.get("terms", ""),
        warn=table.get("warn", False),
        due=min(abs(parse_duration(table.get("due", "0h"), "due")), 366 * _DAY),
        centre=table.get("centre", NCEP),
        anonymous=table.get("anonymous", False),
        pause_seconds=table.get("pause_seconds", 0),
        files=tuple(_files(row, table) for row in table["files"]),
    )


def _files(row: Any, archive: dict[str, Any]) -> Files:
    _check(row, _FILE_KEYS, "path")
    content = archive.get("holds", {}).get(row["holds"], {}) if "holds" in row else {}
    _check(content, _CONTENT_KEYS, *(["fields"] if "holds" in row else []))
    path = Template(row["path"], (*USERS_FIELDS, "part", "level", "variable"))
    every = parse_duration(row.get("every", archive.get("every", "")), "every")
    if every < timedelta(minutes=1) or _DAY % every:
        raise UsageError("every must divide a day, and be at least 1min")
    for field, key in {"part": "parts", "member": "members", "level": "levels", "variable": "holds"}.items():
        if field in path.names and not (row | content).get(key):
            raise UsageError(f"a path with {{{field}}} needs {key}")
    if row.get("on_request", "") not in _REQUESTS:
        raise UsageError(f"on_request is one of {', '.join(_REQUESTS[1:])}")
    parts = [(name, tuple(sorted(parse_expected(steps)))) for name, steps in row.get("parts", {}).items()]
    return Files(
        path=path,
        since=parse_time(row.get("since", "1900-01-01"), "since"),
        until=parse_time(row.get("until", "2200-01-01"), "until"),
        every=every,
        hours=tuple(row.get("hours", ())),
        parts=tuple(parts or [("", (step,)) for step in sorted(parse_expected(row.get("steps", "0h")))]),
        members=tuple(row.get("members", ())),
        levels=tuple(content.get("levels", ())),
        holds=tuple(field.rpartition("=")[::2] for field in content.get("fields", ())),
        on_request=row.get("on_request", ""),
    )


def _check(table: Any, types: dict[str, Any], *required: str) -> None:
    if not isinstance(table, dict):
        raise UsageError(f"expected a TOML table, with keys among {', '.join(types)}")
    for key in required:
        if not table.get(key):
            raise UsageError(f"the key {key} is missing")
    for key, value in table.items():
        if key not in types:
            raise UsageError(f"{key} is no key here. The keys are {', '.join(types)}")
        items = value.values() if isinstance(value, dict) else value
        is_right = isinstance(value, types[key])
        if not is_right or (key in _ITEM_TYPES and not all(isinstance(each, _ITEM_TYPES[key]) for each in items)):
            raise UsageError(f"the value of {key} is of a wrong type")
