"""A view as xarray datasets, with the layout and the description of a Zarr store. Values are read when used."""

import warnings
from collections import defaultdict
from collections.abc import Mapping
from typing import Any, NamedTuple

import xarray as xr
from xarray.core import indexing

from gpudecode.archive.intake import Intake
from gpudecode.backends.choice import open_backend
from gpudecode.errors import Failure, log_notice, printable, warn_of
from gpudecode.grib.doubts import Doubts
from gpudecode.grib.geometry import Geometry
from gpudecode.model.cell import Cell
from gpudecode.model.layout import MODEL, Array, Group, LatestGroup, is_daily
from gpudecode.parsing import parse_switch
from gpudecode.phrases import brief_list
from gpudecode.report import Observer
from gpudecode.request.conversion import Conversion
from gpudecode.request.resources import Resources
from gpudecode.sinks import cf, netcdf_axes
from gpudecode.sources.listing import Sources
from gpudecode.view.arrays import LazyArray, LazyCells, LazyPositions, LazyTimeline, LazyWords, by_slot
from gpudecode.view.cells import QuietObserver, View
from gpudecode.view.latest import LatestCells
from gpudecode.view.timeline import Timeline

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
            log_notice(notice)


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
    conversion = view.conversion
    doubts = Doubts()
    datasets = {}
    off_grid = set()
    for part, group in zip(view.parts, view.groups, strict=True):
        if isinstance(part, Timeline):
            arrays = _arrays_of_timeline(part, conversion, resources)
        else:
            arrays = _arrays_of_cells(part, view, doubts, observer, resources)
        datasets[group.name] = _dataset(group, arrays, conversion)
        grids = [newest.group for newest in part.sources] if isinstance(part, Timeline) else [group]
        if conversion.named_places and all(conversion.extraction_of(each).outside.all() for each in grids):
            off_grid.add(group.name)

    notices = observer.report.notices
    omissions = [notice for notice in notices if notice.startswith(f"{conversion.group} leaves out")]
    return LazyGroups(
        datasets=datasets,
        computed={
            array.name
            for group in view.groups
            for array in group.arrays.values()
            if group.is_of_heights or group.series[array.series].is_added or group.series[array.series].radius
        },
        off_grid=off_grid,
        doubts=list(doubts.notices()),
        failures=observer.report.failures,
        notices=[notice for notice in notices if has_options and notice not in omissions],
        omissions=omissions,
        intake=view.intake,
    )


def _arrays_of_timeline(timeline: Timeline, conversion: Conversion, resources: Resources) -> dict[str, LazyArray]:
    arrays: dict[str, LazyArray] = {}
    for name, array in timeline.group.arrays.items():
        arrays[name] = LazyTimeline(timeline, array, conversion, resources)
        if name == MODEL:
            arrays[name] = LazyWords(arrays[name], array.attributes["flag_meanings"].split())
    return arrays


def _arrays_of_cells(
    part: Group | LatestCells, view: View, doubts: Doubts, observer: Observer, resources: Resources
) -> dict[str, LazyArray]:
    if isinstance(part, LatestCells):
        group: Group = part.group
        empty = [name for name, array in group.arrays.items() if not part.has_cells_of(array.series)]
    else:
        group = part
        by_series: _CellsBySeries = defaultdict(list)
        for block, found in view.blocks(group):
            doubts.add(block.fields)
            for cell in found:
                by_series[cell.key.series, cell.key.is_statistic].append(cell)
        empty = [name for name, array in group.arrays.items() if not by_series[array.series, array.is_statistic]]
    if empty:
        observer.notice(f"{group.name}: no field of the sources gives values to {brief_list(empty, 50)}")

    def cells_of(array: Array) -> dict[tuple[int, ...], Cell] | LatestCells:
        if isinstance(part, LatestCells):
            return part
        return by_slot(by_series[array.series, array.is_statistic], group.axes_of(array))

    return {
        name: LazyCells(group, array, cells_of(array), view.conversion, resources)
        for name, array in group.arrays.items()
    }


def _dataset(group: Group, arrays: dict[str, LazyArray], conversion: Conversion) -> xr.Dataset:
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
        lazy = indexing.LazilyIndexedArray(arrays[array.name])
        one_field = sizes | dict.fromkeys(group.axes_of(array), 1)
        attributes = cf.array_attributes(group, array, geometry)
        if isinstance(arrays[array.name], LazyWords):
            attributes = {key: value for key, value in attributes.items() if not key.startswith("flag_")}
        variables[array.name] = xr.Variable(tuple(sizes), lazy, attributes, {"preferred_chunks": one_field})

    if isinstance(group, LatestGroup):
        variables = _along_valid_time(variables, group, geometry)
    return xr.Dataset(variables, attrs=cf.group_attributes(group, geometry))


def _along_valid_time(
    variables: dict[str, xr.Variable], group: LatestGroup, geometry: Geometry
) -> dict[str, xr.Variable]:
    """The newest forecast as `latest_forecast` gives it. Its layout has one run, whose lead times are valid times."""
    time = "date" if is_daily(group) else "valid_time"
    labels = {coordinate.name: coordinate for coordinate in netcdf_axes.coordinates(group, geometry)}
    of_runs = [name for name in ("init_time", "lead_time") if name in labels]
    renamed = {}
    for name, variable in variables.items():
        part = variable[{"init_time": 0}] if "init_time" in variable.dims else variable.copy(deep=False)
        part.dims = tuple(time if dimension == "lead_time" else dimension for dimension in part.dims)
        if "coordinates" in part.attrs:
            part.attrs["coordinates"] = part.attrs["coordinates"].replace("valid_time", " ".join(of_runs)).strip()
            part.encoding["preferred_chunks"] = part.encoding["preferred_chunks"] | {time: 1}
        renamed[name] = part

    for name in ("init_time", "lead_time", "model_version", *(("valid_time", "date") if is_daily(group) else ())):
        if name in labels:
            renamed[name] = xr.Variable(time, labels[name].values, labels[name].attributes)
        else:
            renamed.pop(name, None)
    return renamed
