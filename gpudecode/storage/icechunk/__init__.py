"""Icechunk repositories, which hold the references of an index. The modules of this package need that library."""

from collections.abc import Collection

from gpudecode.storage.store import Store

_FIRST_FOLDERS = {"snapshots", "transactions", "refs"}
_FIRST_SNAPSHOT = "1CECHNKREP0F1RSTCMT0"  # the same in every repository


def is_repository(store: Store) -> bool:
    return is_listing_of_repository(store.children() or ())


def is_listing_of_repository(names: Collection[str]) -> bool:
    """Whether the names in a folder are those of an Icechunk repository, in either version of that format."""
    return "snapshots" in names and ("refs" in names or "repo" in names)


def clear_unfinished_creation(store: Store) -> bool:
    """Delete what Icechunk has left of a repository that it could not create. Returns whether the folder is empty."""
    names = store.children()
    if names is None or not _FIRST_FOLDERS.issuperset(names):
        return False
    keys = [key for key, _ in store.sizes()] if names else []
    if not all(_FIRST_SNAPSHOT in key for key in keys):
        return False
    store.delete(keys)
    return True
