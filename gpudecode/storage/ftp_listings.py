"""Parses the lines in which FTP servers describe files: those of MLSD and MLST (RFC 3659), and those of LIST."""

import re

from gpudecode.storage.versions import Info

_MONTH = r"((?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)|\d\d?月)"
# As `ls -l` writes it. Between the mode and the size come the number of links, the owner and mostly the group.
_UNIX = re.compile(
    r"(?P<kind>[-a-zA-Z])[-a-zA-Z]{9}\S?\s+(\S+\s+){2,6}?(?P<size>[0-9]{1,20})\s+"
    rf"({_MONTH}\s+\d\d?\s+(\d\d?:\d\d|\d{{4}})|\d{{4}}-\d\d-\d\d \d\d:\d\d) (?P<name>.+)"
)
_WINDOWS = re.compile(r"\d\d-\d\d-\d{2,4}\s+\d\d:\d\d([AP]M)?\s+(<DIR>|(?P<size>[0-9]{1,20}))\s+(?P<name>.+)")
_SIZE = re.compile(r"[0-9]{1,20}")


def parse_facts(line: str) -> Info | None:
    """The entry of a line of MLSD or MLST, or None if it is about the listed folder itself or the one above."""
    text, _, name = line.partition(" ")
    facts = {key.lower(): value for key, _, value in (fact.partition("=") for fact in text.split(";"))}
    kind = facts.get("type", "").lower()
    if not name:
        raise _unknown(line)
    if kind in ("cdir", "pdir") or name in (".", ".."):
        return None
    if kind == "dir":
        return {"name": name, "type": "directory", "size": 0}
    if kind != "file":
        return {"name": name, "type": "link", "size": 0, "is_sketch": True}
    if not (_SIZE.fullmatch(facts.get("size", "")) and "modify" in facts):
        return {"name": name, "type": "file", "size": None, "is_sketch": True}
    return {"name": name, "type": "file", "size": int(facts["size"]), "mtime": facts["modify"]}


def parse_list_line(line: str) -> Info | None:
    """The entry of a line of LIST, or None if it has none. Its time is too coarse for a version."""
    if line.lower().startswith("total "):
        return None
    if match := _UNIX.fullmatch(line):
        kind = {"d": "directory", "l": "link"}.get(match["kind"], "file")
    elif match := _WINDOWS.fullmatch(line):
        kind = "file" if match["size"] else "directory"
    else:
        raise _unknown(line)
    name = match["name"].partition(" -> ")[0] if kind == "link" else match["name"]
    if name in ("", ".", ".."):
        return None
    return {"name": name, "type": kind, "size": int(match["size"] or 0), "is_sketch": True}


def _unknown(line: str) -> ValueError:
    """To pass over the line would leave out a file."""
    return ValueError(f"the server lists its files in an unknown form: {line[:200]!r}")
