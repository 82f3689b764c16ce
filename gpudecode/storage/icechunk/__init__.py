"""Icechunk repositories, which hold the references of an index. The modules of this package need that library."""

from collections.abc import Collection

from gpudecode.storage.store import Store


def is_repository(store: Store) -> bool:
    return is_listing_of_repository(store.children() or ())


def is_listing_of_repository(names: Collection[str]) -> bool:
    """Whether the names in a folder are those of an Icechunk repository, in either version of that format."""
    return "snapshots" in names and ("refs" in names or "repo" in names)
