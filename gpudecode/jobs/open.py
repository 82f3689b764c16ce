"""`gpudecode.open`: GRIB files, a Zarr store or an index as a lazy xarray tree whose axes are in order."""

import glob
import os
import uuid
from collections.abc import Mapping
from importlib.util import find_spec
from typing import Any, Unpack

import xarray as xr

from gpudecode.errors import UsageError
from gpudecode.finding.templates import is_template
from gpudecode.layout.grouping import no_such_group
from gpudecode.model.layout import AXES
from gpudecode.request.request import StreamOptions, check_names, given_options
from gpudecode.request.resources import ResourceOptions
from gpudecode.sinks.cf import root_attributes
from gpudecode.sources.listing import Sources, as_patterns
from gpudecode.storage.options import options_for
from gpudecode.storage.urls import display_name, local_path
from gpudecode.version import FORMAT_VERSION
from gpudecode.view.lazy import open_groups
from gpudecode.view.outputs import OUTPUT_ENDINGS, Kind, check_has_fields, kind_of, not_allowed, open_stored

_FOR_ANY_SOURCE = {"group", "timezone", *ResourceOptions.__annotations__}


def open(
    source: Sources | None = None,
    *,
    chunks: Any = None,
    allow: Sources | None = None,
    output: str | os.PathLike[str] | None = None,
    **options: Unpack[StreamOptions],
) -> xr.DataTree:
    """Open GRIB files, a Zarr store or an index as a tree with a node for each group. Values are read when used.

    Initial times, lead times, members and levels ascend, in whatever order they are stored.
    Latitudes keep the order of the files. In JMA's they descend, so select them with `slice(north, south)`.

    An index could point at any file, and have your credentials sent for it. So it reads only from the folders or
    S3 prefixes that `allow` names.

    source            a path, a folder, a glob or a URL, or a list of them; `output` is its earlier name
    chunks            as in xarray: {} gives Dask arrays, of one field a chunk for GRIB files
    allow             for an index: the folder of its GRIB files, or a list of them
    storage_options   for fsspec, such as {"anon": True}

    GRIB files, a packed store and an index also take these options, which `help(gpudecode.run)` describes:
        which fields      variable, level, member, lead_time, init_time, model, group, mirror
        along valid time  latest, valid_time, every, daily, prefer, timezone
        where             bbox, points, areas, regrid, interpolate, grid
        what to compute   accumulate, derive, height, neighbourhood, earth_winds, units
        over the members  ensemble, probability, keep_members
        labels            plain_as_control, join_models, join_codes
        resources         backend, device, threads, max_memory

    Example:
        surface = gpudecode.open("leps", derive="wind_speed", ensemble="mean,max")["surface"]
        surface = gpudecode.open("leps.zarr")["surface"]
        tree = gpudecode.open("leps.icechunk", allow="leps")
    """
    check_names(options, StreamOptions.__annotations__, "open")
    if (source is None) == (output is None):
        raise TypeError("open() takes one source")
    if isinstance(chunks, str) and chunks != "auto" and not chunks[:1].isdigit():
        raise UsageError(f"chunks= is as in xarray, such as {{}}, {{'member': -1}} or 'auto', not {chunks!r}")
    if chunks is not None and not find_spec("dask"):
        raise UsageError("chunks= needs Dask: install the dask extra, or pip install dask")
    patterns = as_patterns(source or output or ())
    if not patterns:
        raise UsageError("no source is given")
    storage = options.get("storage_options") or {}
    allowed = as_patterns(allow or ())

    kind = kind_of(patterns, options_for("output", storage))
    if kind is Kind.TABLES:
        raise UsageError(f"{display_name(patterns[0])} holds tables; read a group of it with pandas, Polars or DuckDB")
    if kind is Kind.FILE:
        raise UsageError(f"{display_name(patterns[0])} is no Zarr store; xarray opens NetCDF, and pandas CSV")
    if kind is Kind.GRIB and len(patterns) == 1 and not (glob.has_magic(patterns[0]) or is_template(patterns[0])):
        _check_may_be_grib(patterns[0])

    needing_fields = [name for name in given_options(options) if name not in _FOR_ANY_SOURCE]
    if kind is not Kind.GRIB and not needing_fields:
        return _with_group(open_stored(patterns[0], kind, allowed, storage, chunks), options.get("group"))
    if kind is not Kind.GRIB:
        check_has_fields(kind, patterns[0], storage, needing_fields)
    return _open_view(patterns, allowed, chunks, options)


def _check_may_be_grib(url: str) -> None:
    path = local_path(url)
    if path and not os.path.exists(path):
        raise UsageError(f"{path} does not exist, so it is no Zarr store and no GRIB file")
    if url.rstrip("/").endswith(OUTPUT_ENDINGS):
        raise UsageError(f"{display_name(url)} is no Zarr store")


def _with_group(tree: xr.DataTree, group: str | None) -> xr.DataTree:
    """The tree with only one of its groups, if one is named."""
    name = (group or "").strip("/")
    if name and name not in tree.children:
        raise no_such_group(name, tree.children)
    return tree.drop_nodes([other for other in tree.children if other != name]) if name else tree


def _open_view(patterns: list[str], allow: list[str], chunks: Any, options: Mapping[str, Any]) -> xr.DataTree:
    opened = open_groups(patterns, options)
    for index in opened.intake.indexes:
        if not set(index.folders) <= set(index.allowed_folders(allow)):
            raise not_allowed(index)
    opened.tell()

    groups = {name: xr.decode_cf(dataset) for name, dataset in opened.datasets.items()}
    if chunks is not None:
        groups = {name: _chunked(dataset, chunks) for name, dataset in groups.items()}
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=root_attributes(groups, FORMAT_VERSION)), **groups})


def _chunked(dataset: xr.Dataset, chunks: Any) -> xr.Dataset:
    """The dataset in Dask arrays. Along a dimension that `chunks` does not name, a chunk is one field."""
    if isinstance(chunks, Mapping):
        one_field = {dimension: 1 for dimension in dataset.dims if dimension in (*AXES, "valid_time", "date")}
        chunks = one_field | {dimension: size for dimension, size in chunks.items() if dimension in dataset.dims}
    return dataset.chunk(chunks, token=uuid.uuid4().hex)  # Dask would otherwise pickle every cell for a name
