"""Opens what `gpudecode plot` is given: GRIB files, a Zarr store, an index, or a NetCDF file of gpudecode."""

import os

import xarray as xr

from gpudecode.errors import Failure, InputError, UsageError
from gpudecode.jobs.open import open as open_store
from gpudecode.ledger.format_v1 import ROOT
from gpudecode.report import Observer
from gpudecode.sinks.formats import need_netcdf
from gpudecode.storage.icechunk import is_repository
from gpudecode.storage.options import Options, options_for
from gpudecode.storage.retries import explain
from gpudecode.storage.store import Store
from gpudecode.storage.urls import display_name, is_http, local_path
from gpudecode.view.lazy import open_groups

_WHAT_IT_READS = "plot reads GRIB files, Zarr stores, indexes and NetCDF files"


def open_for_plotting(sources: list[str], storage: Options, observer: Observer) -> dict[str, xr.Dataset]:
    """The groups of the sources, by name. Values are read when they are used."""
    if len(sources) == 1:
        (url,) = sources
        groups = _open_store(url, options_for("source", storage))
        if groups is not None:
            return groups
        if url.lower().endswith(".csv"):
            raise UsageError(f"{display_name(url)} is a table; {_WHAT_IT_READS}")
        if url.lower().endswith((".nc", ".nc4")):
            return _open_netcdf(url)
    groups, failures = open_groups(sources, "auto", storage)
    for failure in failures:
        observer.fail(failure)
    return {name: xr.decode_cf(group) for name, group in groups.items()}


def _open_netcdf(url: str) -> dict[str, xr.Dataset]:
    """The groups of a NetCDF file. A plain time axis becomes `valid_time`."""
    need_netcdf()
    path = local_path(url)
    if path is None:
        raise UsageError(f"{display_name(url)}: plot reads a NetCDF file only from this machine; fetch it first")
    try:
        tree = xr.open_datatree(path, engine="netcdf4")
    except (OSError, ValueError) as error:
        raise InputError(Failure(path, None, explain(error, {}))) from None
    if "gpudecode_format_version" not in tree.attrs:
        raise UsageError(f"{path} is a NetCDF file that gpudecode did not write")
    groups = {node.name or "/": node.to_dataset() for node in tree.leaves}
    return {name: group.rename(time="valid_time") if "time" in group.dims else group for name, group in groups.items()}


def _open_store(url: str, options: Options) -> dict[str, xr.Dataset] | None:
    """The groups of the Zarr store or the index at a URL, or None if no output is there."""
    store = Store(url, options)
    if store.folder and not os.path.isdir(store.folder):
        return None
    if is_http(url) and ".zarr" not in url:
        return None
    if store.read("zarr.json"):
        tree = open_store(url, storage_options=options)
    elif store.read(ROOT):
        raise UsageError(f"{store.name} holds tables; {_WHAT_IT_READS}")
    elif (store.folder or url.rstrip("/").endswith(".icechunk")) and is_repository(store):
        from gpudecode.storage.icechunk.repository import Repository

        # To name an index as a source is to have its files read.
        tree = open_store(url, allow=Repository(url, options).folders, storage_options=options)
    else:
        return None
    return {node.name or "": node.to_dataset() for node in tree.leaves}
