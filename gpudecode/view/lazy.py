"""A view as xarray datasets, with the layout and the description of a Zarr store. Values are read when used."""

import logging
import warnings
from collections import defaultdict
from collections.abc import Mapping
from typing import Any, NamedTuple

import xarray as xr
from xarray.core import indexing

from gpudecode.archive.intake import Intake
from gpudecode.backends.choice import open_backend
from gpudecode.errors import Failure, printable, warn_of
from gpudecode.grib.doubts import Doubts
from gpudecode.grib.geometry import Geometry
from gpudecode.model.cell import Cell
from gpudecode.model.layout import Group, LatestGroup
from gpudecode.parsing import parse_switch
from gpudecode.phrases import brief_list
from gpudecode.request.conversion import Conversion
from gpudecode.request.resources import Resources
from gpudecode.sinks import cf, netcdf_axes
from gpudecode.sources.listing import Sources
from gpudecode.view.arrays import LazyCells, LazyPositions
from gpudecode.view.cells import QuietObserver, View

_CellsBySeries = dict[tuple[str, bool], list[Cell]]  # by the series' name, and by whether they are statistics


class LazyGroups(NamedTuple):
    """The groups of a view, not yet decoded by CF's conventions, and what the user should hear of them."""

    datasets: dict[str, xr.Dataset]
    computed: set[str]  # the names of the variables that the options have added
    off_grid: set[str]  # the names of the groups whose grid has none of the sites
    failures: list[Failure]
    notices: list[str]
    doubts: list[str]  # the notices about guessed labels, which matter even without options
    omissions: list[str]  # the notices that --group leaves out fields which look like its own
    intake: Intake

    def tell(self) -> None:
        """As a library does: warn of the input that is left out, and log the notices."""
        warn_of(self.failures)
        for omission in self.omissions:
            warnings.warn(printable(omission), stacklevel=3)
        for notice in dict.fromkeys([*self.doubts, *self.notices]):
            logging.getLogger("gpudecode").warning("%s", printable(notice))


def open_groups(sources: Sources, options: Mapping[str, Any], *, names_as_inspect: bool | None = None) -> LazyGroups:
    """The groups that `run` would store with these options."""
    conversion = Conversion.parse(options)
    resources = Resources.parse(options)
    latest = parse_switch(options.get("latest"), "latest")
    if resources.backend != "auto":  # a named back end that cannot run is an error now, not at the first read
        open_backend(resources.backend, resources.device)

    # Without options, the notices are about storing and say nothing of these values.
    has_options = latest or bool(conversion.describe().keys() - {"format", "compression", "group"})
    observer = QuietObserver()
    view = View(
        sources,
        conversion,
        resources.source_storage,
        observer,
        latest=latest,
        names_as_inspect=names_as_inspect,
        finds_gaps=has_options,
    )
    cells: dict[str, _CellsBySeries] = {group.name: defaultdict(list) for group in view.groups}
    doubts = Doubts()
    for block, found in view.blocks():
        doubts.add(block.fields)
        for cell in found:
            cells[block.group.name][cell.key.series, cell.key.is_statistic].append(cell)
    outside = {group.name: conversion.extraction_of(group).outside for group in view.groups}

    for group in view.groups:
        empty = [
            name for name, array in group.arrays.items() if not cells[group.name][array.series, array.is_statistic]
        ]
        if empty:
            observer.notice(f"{group.name}: no field of the sources gives values to {brief_list(empty, 50)}")

    notices = observer.report.notices
    omissions = [notice for notice in notices if notice.startswith(f"{conversion.group} leaves out")]
    return LazyGroups(
        datasets={group.name: _dataset(group, cells[group.name], conversion, resources) for group in view.groups},
        computed={
            array.name
            for group in view.groups
            for array in group.arrays.values()
            if group.series[array.series].is_added
        },
        off_grid={name for name, sites in outside.items() if sites.size and sites.all()},
        doubts=list(doubts.notices()),
        failures=observer.report.failures,
        notices=[notice for notice in notices if has_options and notice not in omissions],
        omissions=omissions,
        intake=view.intake,
    )


def _dataset(group: Group, cells: _CellsBySeries, conversion: Conversion, resources: Resources) -> xr.Dataset:
    geometry = conversion.extraction_of(group).geometry
    variables = {
        coordinate.name: xr.Variable(coordinate.dimensions, coordinate.values, coordinate.attributes)
        for coordinate in cf.coordinates(group, geometry)
    }
    positions = cf.positions(geometry)
    if positions:
        for name, attributes in cf.POSITION_ATTRIBUTES.items():
            lazy = indexing.LazilyIndexedArray(LazyPositions(group, conversion, name))
            variables[name] = xr.Variable(positions.dimensions, lazy, attributes)

    for array in group.arrays.values():
        sizes = cf.dimensions(group, array, geometry)
        axes = group.axes_of(array)
        by_slot = {tuple(cell.key.slot.along(axes)): cell for cell in cells[array.series, array.is_statistic]}
        lazy = indexing.LazilyIndexedArray(LazyCells(group, array, by_slot, conversion, resources))
        one_field = sizes | dict.fromkeys(axes, 1)
        attributes = cf.array_attributes(group, array, geometry)
        variables[array.name] = xr.Variable(tuple(sizes), lazy, attributes, {"preferred_chunks": one_field})

    if isinstance(group, LatestGroup):
        variables = _along_valid_time(variables, group, geometry)
    return xr.Dataset(variables, attrs=cf.group_attributes(group, geometry))


def _along_valid_time(
    variables: dict[str, xr.Variable], group: LatestGroup, geometry: Geometry
) -> dict[str, xr.Variable]:
    """The newest forecast as `latest_forecast` gives it. Its layout has one run, whose lead times are valid times."""
    renamed = {}
    for name, variable in variables.items():
        part = variable[{"init_time": 0}] if "init_time" in variable.dims else variable.copy(deep=False)
        part.dims = tuple("valid_time" if dimension == "lead_time" else dimension for dimension in part.dims)
        if "coordinates" in part.attrs:
            part.attrs["coordinates"] = part.attrs["coordinates"].replace("valid_time", "init_time lead_time")
            part.encoding["preferred_chunks"] = part.encoding["preferred_chunks"] | {"valid_time": 1}
        renamed[name] = part

    for coordinate in netcdf_axes.coordinates(group, geometry):
        if coordinate.name in ("init_time", "lead_time", "model_version"):
            renamed[coordinate.name] = xr.Variable("valid_time", coordinate.values, coordinate.attributes)
    return renamed
