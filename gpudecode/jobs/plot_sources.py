"""Opens what `gpudecode plot` is given: GRIB files, a Zarr store, an index, or a NetCDF file of gpudecode.

GRIB fields are read through a view, with all options of `run`. Stored values take only a selection, a region, sites
and units.
"""

import re
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import xarray as xr

from gpudecode.errors import Failure, GpudecodeError, InputError, UsageError
from gpudecode.layout.grouping import no_such_group
from gpudecode.ledger.ledger import Ledger
from gpudecode.model.layout import MODEL
from gpudecode.phrases import flag_of
from gpudecode.products.days import day_of
from gpudecode.report import Observer
from gpudecode.request.picture import PictureRequest
from gpudecode.sinks.formats import need_netcdf
from gpudecode.sites.areas import Areas
from gpudecode.storage.options import Options, options_for
from gpudecode.storage.retries import explain
from gpudecode.storage.store import Store
from gpudecode.storage.urls import display_name, local_path
from gpudecode.system import memory_for_netcdf
from gpudecode.view.lazy import open_groups
from gpudecode.view.outputs import Kind, check_has_fields, kind_of, open_stored
from gpudecode.view.stored import at_nearest_points, within
from gpudecode.zones import parse_timezone

_WHAT_IT_READS = "plot reads GRIB files, Zarr stores, indexes and NetCDF files"
_SELECTION = ("variable", "level", "member", "lead_time", "init_time", "model")
_FOR_STORED_VALUES = {*_SELECTION, "group", "bbox", "points", "units", "timezone", "storage_options"}
_TEST_GROUP = re.compile(r"_test(_[0-9]+)?$")
_DAILY = re.compile(r"_daily_[a-z]+$")
_STATISTIC_SUFFIX = re.compile(r"(_ensemble|_vector)?_(mean|spread|min|max|median|mode|p[0-9p]+|member_count|prob_.*)$")


class Drawable(NamedTuple):
    """The groups to look in, cut to the region or the sites that are asked for. Values are read when they are used."""

    groups: list[xr.Dataset]
    computed: set[str]  # the names of the variables that the options have added
    areas: Areas | None  # the shapes of the axis `area`, as far as they are known


def open_for_plotting(request: PictureRequest, observer: Observer) -> Drawable:
    storage = options_for("source", request.storage)
    url = request.sources[0]
    kind = kind_of(request.sources, storage)
    needing_fields = [flag_of(name) for name in request.options if name not in _FOR_STORED_VALUES]
    areas = request.conversion.areas
    stored_areas = _areas_of(url, storage) if kind is Kind.STORE else None
    if areas and (kind is Kind.FILE or stored_areas):  # whose values are of areas already, or else refused below
        needing_fields.remove("--areas")
    if kind is Kind.TABLES:
        raise UsageError(f"{display_name(url)} holds tables; {_WHAT_IT_READS}")
    if kind is Kind.FILE and url.lower().endswith(".csv"):
        raise UsageError(f"{display_name(url)} is a table; {_WHAT_IT_READS}")
    if kind is not Kind.GRIB and needing_fields:
        check_has_fields(kind, url, storage, needing_fields)
    if kind is Kind.GRIB or needing_fields:
        return _open_view(request, observer, computes=bool(needing_fields))

    if kind is Kind.FILE:
        groups = _open_netcdf(url)
    else:
        tree = open_stored(url, kind, _folders_of(url, storage) if kind is Kind.INDEX else [], storage)
        groups = {node.name or "": node.to_dataset() for node in tree.leaves}
    if areas and not any("area" in group.dims for group in groups.values()):
        check_has_fields(kind, url, storage, ["--areas"])
    marked = {name: _marked(name, group) for name, group in groups.items()}
    return Drawable(_cut_to_places(marked, request), set(), areas or stored_areas)


def _areas_of(store: str, storage: Options) -> Areas | None:
    with suppress(GpudecodeError):  # the values can be drawn without their ledger
        ledger = Ledger.load(Store(store, storage))
        return ledger.conversion.areas if ledger else None
    return None


def _open_view(request: PictureRequest, observer: Observer, *, computes: bool) -> Drawable:
    """The view that `run` would store. For a picture, --variable may also name one statistic of a series."""
    conversion = request.conversion
    options = {**request.options, "timezone": request.options.get("timezone") if conversion.timing.describe() else None}
    if not computes:  # the picture then chooses among all levels and members, so that it can tell which there are
        options |= {"level": None, "member": None}
    asked = conversion.selection.variable
    if asked and conversion.derivation.reduces:
        options["variable"] = [name if _DAILY.search(name) else _STATISTIC_SUFFIX.sub("*", name) for name in asked]
    opened = open_groups(request.sources, options, names_as_inspect=True)

    observer.fail_all(opened.failures)
    observer.notice_all(opened.omissions)
    observer.notice_all(opened.notices if computes else opened.doubts)
    groups = [
        _marked(name, _along_valid_time(xr.decode_cf(dataset)))
        for name, dataset in opened.datasets.items()
        if name not in opened.off_grid
    ]
    if not groups:
        raise UsageError(f"no point of the grid lies {'in --areas' if conversion.areas else 'at --points'}")
    return Drawable(groups, opened.computed, conversion.areas)


def _marked(name: str, group: xr.Dataset) -> xr.Dataset:
    """A group whose variables name their model, and say if they are test products.

    In outputs of earlier releases, only the name of the group says that.
    """
    marks = {"model": group.attrs["model"]} if "model" in group.attrs else {}
    if _TEST_GROUP.search(group.attrs.get("title", name)):
        marks["production_status"] = "test"
    return group.assign({key: field.assign_attrs(marks) for key, field in group.data_vars.items()}).assign_attrs(marks)


def _cut_to_places(groups: dict[str, xr.Dataset], request: PictureRequest) -> list[xr.Dataset]:
    conversion = request.conversion
    if conversion.group and conversion.group not in groups:
        raise no_such_group(conversion.group, groups)
    chosen = [group for name, group in groups.items() if conversion.group in ("", name)]
    if conversion.bbox:
        cuts = [within(group, conversion.bbox) for group in chosen]
    elif conversion.sites:
        cuts = [at_nearest_points(group, conversion.sites) for group in chosen]
    else:
        return chosen
    if all(cut is None for cut in cuts):
        raise UsageError(f"no point of the grid lies {'at --points' if conversion.sites else 'in --bbox'}")
    return [cut for cut in cuts if cut is not None]


def _folders_of(index: str, storage: Options) -> list[str]:
    """To name an index as a source is to allow all its folders."""
    from gpudecode.storage.icechunk.repository import Repository

    return Repository(index, storage).folders


def _open_netcdf(url: str) -> dict[str, xr.Dataset]:
    """The groups of a NetCDF file. A plain time axis becomes `valid_time`."""
    need_netcdf()
    path = local_path(url)
    if path is None:
        raise UsageError(f"{display_name(url)}: plot reads a NetCDF file only from this machine; fetch it first")
    try:
        tree = xr.open_datatree(memory_for_netcdf(path) or path, engine="netcdf4")
    except (OSError, ValueError) as error:
        raise InputError(Failure(path, None, explain(error, {}))) from None
    if "gpudecode_format_version" not in tree.attrs:
        raise UsageError(f"{path} is a NetCDF file that gpudecode did not write")
    groups = {node.name or "/": node.to_dataset().drop_dims("bounds", errors="ignore") for node in tree.leaves}
    return {name: _along_valid_time(group) for name, group in groups.items()}


def _along_valid_time(group: xr.Dataset) -> xr.Dataset:
    """A group whose one axis of time is `valid_time`. A day lies at its noon, and its variables name its zone."""
    fields = {name: field for name, field in group.data_vars.items() if name != MODEL}
    if "timezone" in group.attrs:
        fields = {name: field.assign_attrs(timezone=group.attrs["timezone"]) for name, field in fields.items()}
    group = group.drop_vars(MODEL, errors="ignore").assign(fields)
    if "date" not in group.dims:
        return group.rename(time="valid_time") if "time" in group.dims else group
    zone = parse_timezone(group.attrs["timezone"])
    days = [day_of(date, zone) for date in group["date"].values.astype("datetime64[D]").tolist()]
    noons = np.array([(day.start + day.end) // 2 for day in days], "datetime64[s]")
    return group.assign_coords(valid_time=("date", noons)).swap_dims(date="valid_time")
