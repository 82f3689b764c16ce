"""Finds the field that `gpudecode plot` is asked for, in GRIB or in a store, and saves its map."""

import os
from collections.abc import Iterator, Mapping
from importlib.util import find_spec
from itertools import product
from pathlib import Path
from typing import Any

import xarray as xr

from gpudecode.errors import OutputError, UsageError
from gpudecode.jobs.lazy import open_groups
from gpudecode.jobs.record.ledger import ROOT
from gpudecode.sinks.layout import AXES
from gpudecode.sources.selection import Inventory, Selection
from gpudecode.storage.options import Options, options_for
from gpudecode.storage.retries import explain
from gpudecode.storage.store import Store
from gpudecode.storage.urls import is_http, redact


def plot(sources: list[str], output: Path, options: Mapping[str, Any]) -> str:
    """Draw the first field that the options match and that has values. Returns what was drawn."""
    if not find_spec("matplotlib"):
        raise UsageError("plot needs Matplotlib: install the plot extra, or pip install matplotlib")
    from gpudecode.products.picture import draw, save

    if output.suffix.lower() not in (".png", ".pdf", ".svg", ".jpg"):
        raise UsageError(f"{output}: end the picture's name in .png, .pdf, .svg or .jpg")
    groups = _open(sources, options.get("storage_options") or {})
    if (group := options.get("group")) and group not in groups:
        raise UsageError(f"--group: there is no {group!r}, only {', '.join(groups)}")
    selection = Selection.parse(*map(options.get, ("variable", "level", "member", "lead_time", "init_time")))
    field = _first({group: groups[group]} if group else groups, selection, bool(options.get("all_members")))
    if "latitude" not in field.coords and "x" not in field.dims:
        raise UsageError(f"{field.name} cannot be mapped: the file does not say where the points of its grid lie")
    caption = options.get("caption") or os.path.basename(redact(sources[0]).rstrip("/"))
    try:
        save(draw(field, caption), output.expanduser())
    except OSError as error:
        raise OutputError(f"{output}: cannot write: {explain(error, {})}") from None
    return str(field.name)


def _open(sources: list[str], storage: Options) -> dict[str, xr.Dataset]:
    source, options = sources[0], options_for("source", storage)
    store = Store(source, options)
    may_be_folder = os.path.isdir(store.folder) if store.folder else not is_http(source) or ".zarr" in source
    if len(sources) == 1 and may_be_folder:
        if store.read("zarr.json"):
            remote: dict[str, Any] = {"storage_options": options} if store.remote and options else {}
            tree = xr.open_datatree(store.folder or source, engine="zarr", chunks=None, **remote)
            if "gpudecode_format_version" not in tree.attrs:
                raise UsageError(f"{store.name} is a Zarr store that gpudecode did not write")
            return {node.name or "": node.to_dataset() for node in tree.leaves}
        if store.read(ROOT):
            raise UsageError(f"{store.name} holds tables; plot reads GRIB files and Zarr stores")
    return {name: xr.decode_cf(group) for name, group in open_groups(sources, "auto", storage).items()}


def _first(groups: dict[str, xr.Dataset], selection: Selection, all_members: bool) -> xr.DataArray:
    inventory, matched = Inventory(), False
    for dataset in groups.values():
        labels = {axis: _labels(dataset[axis]) for axis in AXES if axis in dataset.dims}
        inventory.variable.update(map(str, dataset.data_vars))
        for axis, values in labels.items():
            getattr(inventory, axis).update(values)
        for name in sorted(filter(selection.wants_name, map(str, dataset.data_vars))):
            for field in _fields(dataset[name], labels, selection, all_members):
                matched = True
                if field.notnull().any():
                    return field
    if matched:
        raise UsageError("the chosen field has no values: it is absent, or missing everywhere")
    raise inventory.no_match(selection.describe() | ({"all_members": "(which needs members)"} if all_members else {}))


def _fields(
    variable: xr.DataArray, labels: dict[str, list[Any]], selection: Selection, all_members: bool
) -> Iterator[xr.DataArray]:
    """Each field that matches: the earliest first, and of the members the control."""
    lacking = [axis for axis in ("level", "member") if getattr(selection, axis) and axis not in variable.dims]
    if (all_members and "member" not in variable.dims) or (lacking and variable.name not in selection.variable):
        return
    choices: dict[str, list[Any]] = {}
    for axis in (axis for axis in AXES if axis in variable.dims):
        wanted = [n for n, label in enumerate(labels[axis]) if selection.wants_label(axis, label)]
        wanted.sort(key=lambda n, axis=axis: abs(labels[axis][n]) if axis == "member" else labels[axis][n])  # type: ignore[misc]
        choices[axis] = [wanted] if axis == "member" and all_members and wanted else wanted
    for chosen in product(*choices.values()):
        yield variable.isel(dict(zip(choices, chosen, strict=True)))


def _labels(axis: xr.DataArray) -> list[Any]:
    kind = axis.dtype.kind
    return list(axis.values.astype(f"{kind}8[s]").tolist() if kind in "mM" else axis.values.tolist())
