"""`gpudecode.open`: a Zarr store as an xarray tree whose axes are in order."""

import os
from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr

from gpudecode.errors import GpudecodeError, OutputError, UsageError
from gpudecode.ledger.format_v1 import ROOT
from gpudecode.ledger.ledger import Ledger
from gpudecode.model.layout import AXES
from gpudecode.storage.options import Options, options_for
from gpudecode.storage.store import Store


def open(output: str | os.PathLike[str], *, storage_options: Options | None = None) -> xr.DataTree:
    """Open a Zarr store that gpudecode wrote, with a node for each group. Values are read when they are used.

    Initial times, lead times, members and levels ascend, in whatever order they are stored.
    """
    url = os.fspath(output)
    options = options_for("output", storage_options or {})
    store = Store(url, options)
    if not store.read("zarr.json"):
        if store.read(ROOT):
            raise UsageError(f"{store.name} holds tables; read a group of it with pandas, Polars or DuckDB")
        raise UsageError(f"{store.name} is no Zarr store")
    if _is_being_sorted(store):
        raise OutputError(f"{store.name} is being sorted, so fields are missing; let gpudecode sort finish, or run it")

    remote: dict[str, Any] = {"storage_options": options} if store.remote and options else {}
    tree = xr.open_datatree(store.folder or url, engine="zarr", chunks=None, **remote)
    if "gpudecode_format_version" not in tree.attrs:
        raise UsageError(f"{store.name} is a Zarr store that gpudecode did not write")
    for name, node in list(tree.children.items()):
        if not all(node.indexes[axis].is_unique for axis in AXES if axis in node.indexes):
            raise OutputError(f"{store.name}/{name} has lost part of a coordinate; gpudecode run writes it again")
        tree[name] = xr.DataTree(_ascending(node.to_dataset()))
    return tree


def _is_being_sorted(store: Store) -> bool:
    with suppress(GpudecodeError):  # the data can be read without its ledger
        ledger = Ledger.load(store)
        return ledger is not None and ledger.index.sorting is not None
    return False


def _ascending(group: xr.Dataset) -> xr.Dataset:
    unordered = [axis for axis in AXES if axis in group.indexes and not group.indexes[axis].is_monotonic_increasing]
    return group.isel({axis: np.argsort(group[axis].values) for axis in unordered})
