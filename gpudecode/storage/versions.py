"""The version of a file: a text that changes when the file does. Ledgers keep it, so its spelling must stay."""

from base64 import b64decode
from contextlib import suppress
from datetime import datetime
from typing import Any

# What a file system tells of a file or folder, as fsspec has it: name, type, size and whatever else the store knows.
# In a listing, ours may add `is_sketch` if the size or version has to be asked for, `is_link` for a symbolic link,
# and `real_folder`, which is the same for the entries of a folder by whichever link it is reached.
Info = dict[str, Any]

UNKNOWN_SIZE = -1
_FIRST_FIELD = 0x08  # the tag of a protocol buffer's field 1, if that is an integer
CONTENT_DIGEST = "digest of the content"  # the key of a version that we work out, where the store tells none

# What file systems call the version of a file, best first.
_VERSION_KEYS = ("generation", "ETag", "etag", "mtime", "LastModified", "Last-Modified", "last_modified", "created")


class Generation(str):
    """The version of a file on Google Cloud Storage. Unlike its ETag, it stays when the file's metadata changes."""

    etag = ""


def is_same_version(recorded: tuple[int, str | None], current: tuple[int, str] | None) -> bool:
    """Whether a file still has the size and version on record. Before format version 3, those were Google's ETags."""
    if current is None or recorded[0] != current[0] or recorded[1] is None:
        return False
    label = current[1]
    if isinstance(label, Generation) and (recorded[1] == label.etag or _generation_in(recorded[1]) == label):
        return True
    return recorded[1] == label


def remote_version(info: Info) -> tuple[int, str]:
    """The size and version of a remote file. The version is empty if the store tells none."""
    version = next((info[key] for key in (*_VERSION_KEYS, CONTENT_DIGEST) if info.get(key)), "")
    if isinstance(version, datetime):
        version = version.timestamp()
    size = info.get("size")
    if size is None:
        size = UNKNOWN_SIZE
    if not info.get("generation"):
        return size, str(version)
    generation = Generation(version)
    generation.etag = info.get("etag", "")
    return size, generation


def _generation_in(etag: str) -> str:
    """The generation in one of Google's ETags: a protocol buffer in Base64, whose first field is that number."""
    with suppress(ValueError):
        tag, *octets = b64decode(etag, validate=True)
        generation = 0
        for place, octet in enumerate(octets if tag == _FIRST_FIELD else ()):
            generation |= (octet & 0x7F) << (7 * place)
            if octet < 0x80:
                return str(generation)
    return ""
