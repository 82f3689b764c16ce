"""The version of a file: a text that changes when the file does. Ledgers keep it, so its spelling must stay."""

from datetime import datetime
from typing import Any

# What a file system tells of a file or folder, as fsspec has it: name, type, size and whatever else the store knows.
# In a listing, ours may add `is_sketch` if the size or version has to be asked for, `is_link` for a symbolic link,
# and `real_folder`, which is the same for the entries of a folder by whichever link it is reached.
Info = dict[str, Any]

UNKNOWN_SIZE = -1
CONTENT_DIGEST = "digest of the content"  # the key of a version that we work out, where the store tells none

# What file systems call the version of a file, best first.
_VERSION_KEYS = ("ETag", "etag", "generation", "mtime", "LastModified", "Last-Modified", "last_modified", "created")


def remote_version(info: Info) -> tuple[int, str]:
    """The size and version of a remote file. The version is empty if the store tells none."""
    version = next((info[key] for key in (*_VERSION_KEYS, CONTENT_DIGEST) if info.get(key)), "")
    if isinstance(version, datetime):
        version = version.timestamp()
    size = info.get("size")
    if size is None:
        size = UNKNOWN_SIZE
    return size, str(version)
