"""Gives each site a name of its own."""

from collections.abc import Sequence
from typing import NamedTuple

from gpudecode.errors import UsageError
from gpudecode.sites.site import Site, with_others


class Entry(NamedTuple):
    """A site as a file lists it, under a name that another site may have too."""

    site: Site
    where: str  # for messages, such as "line 3"
    ids: tuple[str, ...] = ()  # one for each kind of id that the file has, the likeliest first; empty if not given
    suffix: str = ""  # tells apart the places of one station or feature
    others: tuple[tuple[str, str], ...] = ()  # the title and the text of each further column or property


def place_suffix(number: int) -> str:
    return f" #{number}"


def named_sites(entries: Sequence[Entry], source: str) -> tuple[Site, ...]:
    """The sites, in their order. A site listed twice counts once, and names that clash become `name (id)`."""
    clashing = _clashing_names(entries)
    kind = _settling_kind([entry for entry in entries if entry.site.name in clashing])
    sites: dict[str, Site] = {}
    first_entries: dict[str, Entry] = {}
    for entry in entries:
        name = entry.site.name
        if name in clashing and kind is not None and entry.ids[kind]:
            name = f"{name} ({entry.ids[kind]})"
        site = with_others(entry.site._replace(name=name + entry.suffix), dict(entry.others))
        first = first_entries.setdefault(site.name, entry)
        if sites.setdefault(site.name, site) != site:
            raise UsageError(
                f"{source}, {entry.where}: {site.name!r} is also the name of another place, on {first.where}; "
                "rename one, or give each an id of its own"
            )
    return tuple(sites.values())


def _clashing_names(entries: Sequence[Entry]) -> set[str]:
    first_sites: dict[tuple[str, str], Site] = {}
    clashing = set()
    for entry in entries:
        if first_sites.setdefault((entry.site.name, entry.suffix), entry.site) != entry.site:
            clashing.add(entry.site.name)
    return clashing


def _settling_kind(entries: Sequence[Entry]) -> int | None:
    """The first kind of id that tells these entries apart. If none does, kind 0, which the error then shows."""
    if not entries or not entries[0].ids:
        return None
    for kind in range(len(entries[0].ids)):
        labels = {(entry.site.name, entry.ids[kind], entry.suffix) for entry in entries}
        places = {(entry.site, entry.ids[kind], entry.suffix) for entry in entries}
        if len(labels) == len(places) and all(entry.ids[kind] for entry in entries):
            return kind
    return 0
