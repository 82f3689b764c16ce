"""Tells an output of gpudecode from GRIB files, and opens a Zarr store or an index as it is stored."""

import glob
import os
from contextlib import suppress
from enum import Enum, auto
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from gpudecode.errors import GpudecodeError, OutputError, UsageError
from gpudecode.finding.templates import is_template
from gpudecode.ledger.format_v1 import ROOT
from gpudecode.ledger.ledger import Ledger
from gpudecode.model.layout import AXES
from gpudecode.phrases import brief_list
from gpudecode.storage.icechunk import is_repository
from gpudecode.storage.options import Options, options_for
from gpudecode.storage.store import Store
from gpudecode.storage.urls import is_http, local_path
from gpudecode.storage.zarr_view import for_xarray

if TYPE_CHECKING:
    from gpudecode.storage.icechunk.repository import Repository

OUTPUT_ENDINGS = (".zarr", ".icechunk", ".parquet", ".arrow")
_FILE_ENDINGS = (".nc", ".nc4", ".csv")


class Kind(Enum):
    """What some sources are."""

    GRIB = auto()  # or several archives, which are read as their GRIB fields
    STORE = auto()
    INDEX = auto()
    TABLES = auto()
    FILE = auto()  # NetCDF or CSV


def kind_of(patterns: list[str], options: Options) -> Kind:
    url = patterns[0]
    path = local_path(url)
    if (
        len(patterns) > 1
        or is_template(url)
        or (glob.has_magic(url) and not is_http(url) and not os.path.exists(path or ""))
    ):
        return Kind.GRIB
    if url.lower().endswith(_FILE_ENDINGS):
        return Kind.FILE

    store = Store(url, options)
    try:
        if store.read("zarr.json"):
            return Kind.STORE
        if store.read(ROOT):
            return Kind.TABLES
        return Kind.INDEX if not is_http(url) and is_repository(store) else Kind.GRIB
    except OutputError:  # a store may refuse to look below a GRIB file
        if url.rstrip("/").endswith(OUTPUT_ENDINGS):
            raise
    return Kind.GRIB


def check_has_fields(kind: Kind, url: str, storage: Options, option_names: list[str]) -> None:
    """Raise UsageError unless an output has GRIB fields to apply these options to."""
    store = Store(url, options_for("output", storage))
    ledger = Ledger.load(store) if kind is Kind.STORE else None
    if kind is Kind.INDEX or (ledger and ledger.conversion.keeps_fields_packed):
        return
    raise UsageError(
        f"{store.name} holds values and no GRIB fields, so it takes no {', '.join(option_names)}. "
        "Give the GRIB files, a packed store or an index"
    )


def open_stored(url: str, kind: Kind, allow: list[str], storage: Options, chunks: Any = None) -> xr.DataTree:
    """A Zarr store or an index as it is stored."""
    store = Store(url, options_for("output", storage))
    if kind is Kind.STORE:
        tree = _open_store(url, store, options_for("output", storage), chunks)
    else:
        tree = _open_index(url, allow, storage, chunks)
    if "gpudecode_format_version" not in tree.attrs:
        raise UsageError(f"{store.name} is a Zarr store that gpudecode did not write")
    for name, node in list(tree.children.items()):
        if not all(node.indexes[axis].is_unique for axis in AXES if axis in node.indexes):
            raise OutputError(f"{store.name}/{name} has lost part of a coordinate; gpudecode run writes it again")
        tree[name] = xr.DataTree(_ascending(node.to_dataset()))
    return tree


def not_allowed(repository: "Repository") -> UsageError:
    return UsageError(
        f"{repository.name} is an index, which reads only where it is allowed to. If you trust it, pass the "
        f"folders of its files, or one above them: allow=[{brief_list(map(repr, repository.folders), 5)}]"
    )


def _open_store(url: str, store: Store, options: Options, chunks: Any) -> xr.DataTree:
    if _is_being_sorted(store):
        raise OutputError(f"{store.name} is being sorted, so fields are missing; let gpudecode sort finish, or run it")
    target, keywords = for_xarray(url, options)
    return xr.open_datatree(target, engine="zarr", chunks=chunks, **keywords)


def _open_index(url: str, allow: list[str], options: Options, chunks: Any) -> xr.DataTree:
    from gpudecode.storage.icechunk.repository import Repository

    repository = Repository(url, options_for("output", options))
    if not (repository.folders and repository.has_commits()):
        raise UsageError(f"{repository.name} is an Icechunk repository that gpudecode index has not written to")
    folders = repository.allowed_folders(allow)
    if not folders:
        raise not_allowed(repository)
    store = repository.store_for_reading(folders, options_for("source", options))
    return xr.open_datatree(store, engine="zarr", chunks=chunks, consolidated=False)


def _is_being_sorted(store: Store) -> bool:
    with suppress(GpudecodeError):  # the data can be read without its ledger
        ledger = Ledger.load(store)
        return ledger is not None and ledger.manifest.sorting is not None
    return False


def _ascending(group: xr.Dataset) -> xr.Dataset:
    unordered = [axis for axis in AXES if axis in group.indexes and not group.indexes[axis].is_monotonic_increasing]
    return group.isel({axis: np.argsort(group[axis].values) for axis in unordered})
