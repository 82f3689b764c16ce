"""`gpudecode.open`: a Zarr store or an index as an xarray tree whose axes are in order."""

import os
from contextlib import suppress

import numpy as np
import xarray as xr

from gpudecode.errors import GpudecodeError, OutputError, UsageError
from gpudecode.ledger.format_v1 import ROOT
from gpudecode.ledger.ledger import Ledger
from gpudecode.model.layout import AXES
from gpudecode.phrases import brief_list
from gpudecode.sources.listing import Sources, as_patterns
from gpudecode.storage.icechunk import is_repository
from gpudecode.storage.options import Options, options_for
from gpudecode.storage.store import Store
from gpudecode.storage.urls import is_http
from gpudecode.storage.zarr_view import for_xarray


def open(
    output: str | os.PathLike[str], *, allow: Sources | None = None, storage_options: Options | None = None
) -> xr.DataTree:
    """Open a Zarr store or an index that gpudecode wrote, with a node for each group. Values are read when used.

    Initial times, lead times, members and levels ascend, in whatever order they are stored.
    Latitudes keep the order of the files. In JMA's they descend, so select them with `slice(north, south)`.

    An index could point at any file, and have your credentials sent for it. So it reads only from the folders or
    S3 prefixes that `allow` names.

    output            the path or the URL of the store or the index
    allow             for an index: the folder of its GRIB files, or a list of them
    storage_options   for the output and an index's sources, such as {"anon": True}

    Example:
        surface = gpudecode.open("leps.zarr")["surface"]
        tree = gpudecode.open("leps.icechunk", allow="leps")
    """
    url = os.fspath(output)
    store = Store(url, options_for("output", storage_options or {}))
    if store.read("zarr.json"):
        tree = _open_store(url, store, options_for("output", storage_options or {}))
    elif store.read(ROOT):
        raise UsageError(f"{store.name} holds tables; read a group of it with pandas, Polars or DuckDB")
    elif not is_http(url) and is_repository(store):
        tree = _open_index(url, as_patterns(allow or ()), storage_options or {})
    elif store.folder and not os.path.exists(store.folder):
        raise UsageError(f"{store.name} does not exist, so it is no Zarr store")
    else:
        raise UsageError(f"{store.name} is no Zarr store; xarray opens NetCDF, and GRIB with engine='gpudecode'")
    if "gpudecode_format_version" not in tree.attrs:
        raise UsageError(f"{store.name} is a Zarr store that gpudecode did not write")
    for name, node in list(tree.children.items()):
        if not all(node.indexes[axis].is_unique for axis in AXES if axis in node.indexes):
            raise OutputError(f"{store.name}/{name} has lost part of a coordinate; gpudecode run writes it again")
        tree[name] = xr.DataTree(_ascending(node.to_dataset()))
    return tree


def _open_store(url: str, store: Store, options: Options) -> xr.DataTree:
    if _is_being_sorted(store):
        raise OutputError(f"{store.name} is being sorted, so fields are missing; let gpudecode sort finish, or run it")
    target, keywords = for_xarray(url, options)
    return xr.open_datatree(target, engine="zarr", chunks=None, **keywords)


def _open_index(url: str, allow: list[str], options: Options) -> xr.DataTree:
    from gpudecode.storage.icechunk.repository import Repository

    repository = Repository(url, options_for("output", options))
    if not (repository.folders and repository.has_commits()):
        raise UsageError(f"{repository.name} is an Icechunk repository that gpudecode index has not written to")
    folders = repository.allowed_folders(allow)
    if not folders:
        raise UsageError(
            f"{repository.name} is an index, which reads only where it is allowed to. If you trust it, pass the "
            f"folders of its files, or one above them: allow=[{brief_list(map(repr, repository.folders), 5)}]"
        )
    store = repository.store_for_reading(folders, options_for("source", options))
    return xr.open_datatree(store, engine="zarr", chunks=None, consolidated=False)


def _is_being_sorted(store: Store) -> bool:
    with suppress(GpudecodeError):  # the data can be read without its ledger
        ledger = Ledger.load(store)
        return ledger is not None and ledger.manifest.sorting is not None
    return False


def _ascending(group: xr.Dataset) -> xr.Dataset:
    unordered = [axis for axis in AXES if axis in group.indexes and not group.indexes[axis].is_monotonic_increasing]
    return group.isel({axis: np.argsort(group[axis].values) for axis in unordered})
