"""What a URL says: whether it is local, and how it reads without its secrets."""

import hashlib
import os
import re

# Without a password, a user's name is part of the address, as a container is in abfs://container@account.
_USER = re.compile(r"(?<=://)[^/\s:]*:[^/\s]*@|(?:(?<=http://)|(?<=https://))[^/\s]*@")
_QUERY = re.compile(r"(https?://[^\s?'\"]*)\?([^\s'\"]*)")
_SIGNATURE = re.compile(r"x-amz-|x-goog-|s(ig|e|t|k.*)=|.*(signature|expires|token|key|credential)", re.I)


def local_path(url: str) -> str | None:
    """The absolute path, if the URL is on this machine's own file system."""
    path = url.removeprefix("file://").removeprefix("local://")
    return None if "://" in path else os.path.abspath(os.path.expanduser(path))


def is_http(url: str) -> bool:
    return url.startswith(("http://", "https://"))


def display_name(url: str) -> str:
    """The name under which a file or folder is shown and compared: absolute, and without secrets."""
    return local_path(url) or redact(url).rstrip("/")


def lies_in(url: str, folder: str) -> bool:
    """Whether a URL is a folder, or anything below it."""
    return f"{display_name(url)}/".startswith(f"{folder}/")


def redact(text: str) -> str:
    """The text without the passwords and queries of its URLs. A digest keeps different queries apart."""

    def digest(match: re.Match[str]) -> str:
        address, query = match.groups()
        lasting = "&".join(part for part in query.split("&") if not _SIGNATURE.match(part))
        return f"{address}?{hashlib.sha256(lasting.encode()).hexdigest()[:12]}"

    return _QUERY.sub(digest, _USER.sub("", text))
