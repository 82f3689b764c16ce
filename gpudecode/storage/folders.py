"""Lists remote folders, whole or not at all.

fsspec's own `walk`, `glob` and `find` pass over a folder whose listing fails, so that one throttled request
would leave its files out without a word. These try again, and then raise StorageError.
"""

import glob
from collections.abc import Callable, Iterable
from fnmatch import fnmatchcase
from typing import Any

from gpudecode.parallel import REQUESTS_AT_ONCE, map_threads
from gpudecode.storage.filesystems import protocols
from gpudecode.storage.options import Options
from gpudecode.storage.retries import NO_BUCKET, StorageError, with_retries
from gpudecode.storage.urls import past_host, readable
from gpudecode.storage.versions import Info

HADOOP_MARKER = "_$folder$"  # the ending of the empty objects that Hadoop puts beside folders


class Folders:
    """Lists the files of one remote file system, in as few requests as its kind of store allows."""

    def __init__(self, system: Any, options: Options) -> None:
        self._system = system
        self._options = options
        self._protocols = protocols(system)
        self._readable = readable if "http" in self._protocols else str

    def files_below(self, folder: str) -> list[Info]:
        """The files in a folder, at any depth. A folder that is not there has none."""
        folder = folder.rstrip("/")
        if "s3" in self._protocols:
            return self._keys(folder, "")
        if not self._protocols.isdisjoint({"gs", "abfs"}):
            return _files(self._ask(lambda: self._system.find(folder, detail=True).values()))
        return self._walk(folder)

    def _walk(self, folder: str) -> list[Info]:
        """List a folder level by level. Links come last, and are followed only to folders that are new."""
        files = []
        level = [folder]
        links: list[str] = []
        first_names: dict[str, str] = {}  # by real folder
        while level:
            entries = []
            for entry in _gather(self._entries, sorted(level)):  # so that a folder has the same name each time
                parent, _, _ = entry["name"].rpartition("/")
                if first_names.setdefault(entry.get("real_folder", parent), parent) == parent:
                    entries.append(entry)
            files += _files(entries)
            links += _folder_names(entry for entry in entries if entry.get("is_link"))
            level = _folder_names(entry for entry in entries if not entry.get("is_link"))
            if not level:
                level = links
                links = []
        return files

    def files_matching(self, pattern: str) -> list[Info]:
        """The files that a glob matches, and those below the folders that it matches."""
        root = literal_root(pattern)
        steps = pattern[len(root) :].strip("/").split("/")
        folders = [root]
        while len(steps) > 1 and steps[0] != "**":
            folders = self._descend(folders, steps.pop(0))
        if steps[0] == "**":
            return _gather(lambda folder: self._matching(self.files_below(folder), folder, steps), folders)
        return _gather(lambda folder: self._match_last_step(folder, steps[0]), folders)

    def _descend(self, folders: list[str], step: str) -> list[str]:
        """The subfolders that one step of a pattern leads to."""
        if not glob.has_magic(step):
            return [f"{folder}/{step}" for folder in folders]
        entries = _gather(self._entries, folders)
        return _folder_names(entry for entry in entries if self._is_named(entry, step))

    def _match_last_step(self, folder: str, step: str) -> list[Info]:
        """The files in a folder that match a step, and those below its subfolders that do."""
        stem = _before_wildcards(step)
        if "s3" in self._protocols and stem and not _lists_only_at_slashes(folder):  # there may be millions of keys
            return self._matching(self._keys(folder, stem), folder, [step])
        entries = [entry for entry in self._entries(folder) if self._is_named(entry, step)]
        return _files(entries) + _gather(self.files_below, _folder_names(entries))

    def _is_named(self, entry: Info, step: str) -> bool:
        _, _, base_name = entry["name"].rpartition("/")
        return fnmatchcase(self._readable(base_name), self._readable(step))

    def _matching(self, files: list[Info], folder: str, steps: list[str]) -> list[Info]:
        """The files that the steps of a pattern lead to, starting from `folder`."""
        steps = list(map(self._readable, steps))
        matches = []
        for file in files:
            names = file["name"][len(folder) :].strip("/").split("/")
            if _leads_to(steps, list(map(self._readable, names))):
                matches.append(file)
        return matches

    def _keys(self, folder: str, stem: str) -> list[Info]:
        """The files on S3 whose path below a folder begins with `stem`, from one flat listing."""
        if not stem and "/" in folder:
            # Without a prefix, s3fs follows an empty listing with two more requests. The folder's name serves as one.
            folder, _, name = folder.rpartition("/")
            stem = f"{name}/"
        found = with_retries(lambda: self._system.find(folder, prefix=stem, detail=True), self._options)
        return _files(found.values())

    def _entries(self, folder: str) -> list[Info]:
        """The files and folders that lie directly in a folder, named without a slash at the end."""
        self._system.invalidate_cache(folder)
        entries = self._ask(lambda: self._system.ls(folder or self._system.root_marker, detail=True))
        entries = [entry | {"name": entry["name"].rstrip("/")} for entry in entries]
        # Some stores list the folder itself too.
        return [entry for entry in entries if entry["name"].lstrip("/") != folder.lstrip("/")]

    def _ask(self, request: Callable[[], Iterable[Info]]) -> list[Info]:
        """Make a request for a listing. What is no folder counts as empty, but a missing bucket is an error."""

        def listing() -> list[Info]:
            try:
                return list(request())
            except NotADirectoryError:
                return []

        try:
            return with_retries(listing, self._options)
        except StorageError as error:
            if error.absent and str(error) != NO_BUCKET:
                return []
            raise


def literal_root(pattern: str) -> str:
    """The folder in which the wildcards of a pattern begin."""
    folder, _, _ = _before_wildcards(pattern).rpartition("/")
    return folder


def _lists_only_at_slashes(folder: str) -> bool:
    """Whether a folder lies in a directory bucket of S3 Express, or behind an access point for one."""
    bucket, _, _ = folder.lstrip("/").partition("/")
    return bucket.endswith(("--x-s3", "--xa-s3"))


def _before_wildcards(pattern: str) -> str:
    start = len(pattern) - len(past_host(pattern))
    for place in range(start, len(pattern)):
        if pattern[place] in "*?[":
            return pattern[:place]
    return pattern


def _leads_to(steps: list[str], names: list[str]) -> bool:
    """Whether the steps of a pattern match a path, or a folder above it."""
    if not steps:
        return True
    if not names:
        return False
    if steps[0] == "**":  # it stands for no folder, or for one and perhaps more
        return _leads_to(steps[1:], names) or _leads_to(steps, names[1:])
    return fnmatchcase(names[0], steps[0]) and _leads_to(steps[1:], names[1:])


def _files(entries: Iterable[Info]) -> list[Info]:
    return [entry for entry in entries if entry["type"] != "directory" and not entry["name"].endswith("/")]


def _folder_names(entries: Iterable[Info]) -> list[str]:
    """Each name once, though a store may list both a folder and its marker."""
    return list(dict.fromkeys(entry["name"] for entry in entries if entry["type"] == "directory"))


def _gather(list_folder: Callable[[str], list[Info]], folders: list[str]) -> list[Info]:
    """List many folders at once, and join the results in order."""
    entries = []
    for found in map_threads(list_folder, folders, min(len(folders), REQUESTS_AT_ONCE)):
        entries += found
    return entries
