"""Finds the field that `gpudecode plot` is asked for, in GRIB or in a store, and saves its map."""

import os
from collections.abc import Iterator
from importlib.util import find_spec
from itertools import product
from pathlib import Path
from typing import Any

import xarray as xr

from gpudecode.errors import OutputError, UsageError, printable
from gpudecode.jobs.lazy import open_groups
from gpudecode.jobs.open import open as open_store
from gpudecode.ledger.format_v1 import ROOT
from gpudecode.model.layout import AXES
from gpudecode.sources.selection import Inventory, Selection
from gpudecode.storage.icechunk import is_repository
from gpudecode.storage.options import Options, options_for
from gpudecode.storage.retries import explain
from gpudecode.storage.store import Store
from gpudecode.storage.urls import is_http, redact


def plot(
    sources: list[str],
    output: Path,
    selection: Selection,
    storage: Options,
    *,
    group: str | None,
    all_members: bool,
    caption: str | None,
) -> str:
    """Draw the first field that the options match and that has values. Returns what was drawn."""
    if not find_spec("matplotlib"):
        raise UsageError("plot needs Matplotlib: install the plot extra, or pip install matplotlib")
    from gpudecode.products.picture import draw, save

    if output.suffix.lower() not in (".png", ".pdf", ".svg", ".jpg"):
        raise UsageError(f"{output}: end the picture's name in .png, .pdf, .svg or .jpg")
    groups = _open(sources, storage)
    if group:
        if group not in groups:
            raise UsageError(f"--group: there is no {group!r}, only {', '.join(groups)}")
        groups = {group: groups[group]}
    field = _first(groups, selection, all_members)
    if "latitude" not in field.coords and "x" not in field.dims:
        raise UsageError(f"{field.name} cannot be mapped: its grid has indices for coordinates")
    caption = caption or printable(os.path.basename(redact(sources[0]).rstrip("/")))
    try:
        save(draw(field, caption), output.expanduser())
    except OSError as error:
        raise OutputError(f"{output}: cannot write: {explain(error, {})}") from None
    return str(field.name)


def _open(sources: list[str], storage: Options) -> dict[str, xr.Dataset]:
    """The groups of a Zarr store or an index, or else of GRIB files."""
    if len(sources) == 1:
        groups = _open_store(sources[0], options_for("source", storage))
        if groups is not None:
            return groups
    return {name: xr.decode_cf(group) for name, group in open_groups(sources, "auto", storage).items()}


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
        raise UsageError(f"{store.name} holds tables; plot reads GRIB files, Zarr stores and indexes")
    elif (store.folder or url.rstrip("/").endswith(".icechunk")) and is_repository(store):
        from gpudecode.storage.icechunk.repository import Repository

        # To name an index as a source is to have its files read.
        tree = open_store(url, allow=Repository(url, options).folders, storage_options=options)
    else:
        return None
    return {node.name or "": node.to_dataset() for node in tree.leaves}


def _first(groups: dict[str, xr.Dataset], selection: Selection, all_members: bool) -> xr.DataArray:
    """The first field that matches and has values."""
    inventory = Inventory()
    matched = False
    for dataset in groups.values():
        labels = {axis: _labels(dataset[axis]) for axis in AXES if axis in dataset.dims}
        inventory.variable.update(map(str, dataset.data_vars))
        for axis, values in labels.items():
            getattr(inventory, axis).update(values)
        models = dataset.attrs.get("grib_model", "").split(",")
        inventory.model.update(models)
        if not any(map(selection.wants_model, models)):
            continue
        for name in sorted(map(str, dataset.data_vars)):
            if not (selection.wants_name(name) or _is_named(dataset[name], selection)):
                continue
            for field in _fields(dataset[name], labels, selection, all_members):
                matched = True
                if field.notnull().any():
                    return field
    if matched:
        raise UsageError("the chosen field has no values: it is absent, or missing everywhere")
    raise inventory.no_match(selection.describe() | ({"all_members": "(which needs members)"} if all_members else {}))


def _is_named(variable: xr.DataArray, selection: Selection) -> bool:
    short_names = variable.attrs.get("grib_short_names", "").split()
    return variable.name in selection.variable or not selection.short_names.isdisjoint(short_names)


def _fields(
    variable: xr.DataArray, labels: dict[str, list[Any]], selection: Selection, all_members: bool
) -> Iterator[xr.DataArray]:
    """Each field that matches: the earliest first, and of the members the control."""
    if all_members and "member" not in variable.dims:
        return
    lacks_a_chosen_axis = any(getattr(selection, axis) and axis not in variable.dims for axis in ("level", "member"))
    if lacks_a_chosen_axis and not _is_named(variable, selection):
        return
    choices: dict[str, list[Any]] = {
        axis: _matching_indices(axis, labels[axis], selection) for axis in AXES if axis in variable.dims
    }
    if all_members and choices["member"]:
        choices["member"] = [choices["member"]]  # one choice, which is all of them
    for chosen in product(*choices.values()):
        yield variable.isel(dict(zip(choices, chosen, strict=True)))


def _matching_indices(axis: str, labels: list[Any], selection: Selection) -> list[int]:
    indices = [index for index, label in enumerate(labels) if selection.wants_label(axis, label)]
    if axis == "member":
        return sorted(indices, key=lambda index: abs(labels[index]))
    return sorted(indices, key=lambda index: labels[index])


def _labels(axis: xr.DataArray) -> list[Any]:
    kind = axis.dtype.kind
    is_time = kind in "mM"
    values = axis.values.astype(f"{kind}8[s]") if is_time else axis.values  # seconds become Python's own types
    return list(values.tolist())
