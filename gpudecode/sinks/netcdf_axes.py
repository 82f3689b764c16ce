"""A group as `cf` describes it, but with the axes that cdo, GDAL and most viewers understand.

| Where a group has                                           | The file has                               |
|-------------------------------------------------------------|--------------------------------------------|
| one run, or the newest forecast of several                  | `time`, for `init_time` and `lead_time`    |
| too many dimensions for cdo, and one member or one level    | a scalar coordinate, for that dimension    |
| days                                                        | `date`, in place of `time`                 |
| `time`, and the same intervals in all variables with any    | `time_bounds`                              |
"""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpudecode.grib.geometry import Geometry, LatLon
from gpudecode.model.layout import MODEL, Array, Group, LatestGroup, is_daily, models_of
from gpudecode.phrases import brief_list
from gpudecode.sinks import cf

MOST_AXES_IN_CDO = 2  # beside those of the grid: one for time, and one for levels

_BOUNDS = "time_bounds"
_SECONDS_A_DAY = 86400


def has_time_axis(group: Group) -> bool:
    return len(group.init_time) == 1


def time_name(group: Group) -> str:
    """The name of the first dimension."""
    return "date" if is_daily(group) else "time" if has_time_axis(group) else "init_time"


def _has_one_run_a_time(group: Group) -> bool:
    """A day has several runs, and under --prefer each place may have another."""
    return not (is_daily(group) or models_of(group))


def axes_of(group: Group, array: Array) -> list[str]:
    """The axes of the layout that an array has a dimension for. `lead_time` may go by the name `time`."""
    left_out = _scalar_axes(group) + (["init_time"] if has_time_axis(group) else [])
    return [axis for axis in group.axes_of(array) if axis not in left_out]


def dimensions(group: Group, array: Array, geometry: Geometry) -> list[str]:
    names = axes_of(group, array) + [axis.name for axis in geometry.axes]
    return [time_name(group), *names[1:]] if has_time_axis(group) else names


def coordinates(group: Group, geometry: Geometry) -> Iterator[cf.Coordinate]:
    by_name = {coordinate.name: coordinate for coordinate in cf.coordinates(group, geometry)}
    for (name, _, attributes), letter in zip(geometry.axes, "YX", strict=False):
        if attributes:  # without the letter, GDAL does not place a rotated grid
            by_name[name] = by_name[name]._replace(attributes=attributes | {"axis": letter})
    for axis in _scalar_axes(group):
        by_name[axis] = by_name[axis]._replace(dimensions=(), values=by_name[axis].values.reshape(()))
    if not has_time_axis(group):
        yield from by_name.values()
        return

    valid_time = by_name.pop("valid_time")
    times = valid_time.values[0]
    if isinstance(group, LatestGroup) and group.dates:
        about = valid_time.attributes | {"axis": "T", "long_name": f"calendar day in {group.timezone or 'UTC'}"}
        yield cf.Coordinate("date", ("date",), about, np.array(group.dates, np.int64) * _SECONDS_A_DAY)
    else:
        yield cf.Coordinate("time", ("time",), valid_time.attributes | {"axis": "T"}, times)

    # What belongs to a run is one value; in the newest forecast it is one for each time.
    of_runs = {name: by_name.pop(name) for name in ("init_time", "lead_time", "model_version") if name in by_name}
    if _has_one_run_a_time(group):
        runs = np.array(group.runs if isinstance(group, LatestGroup) else group.init_time[0], np.int64)
        along = ("time",) if runs.ndim else ()
        yield of_runs["init_time"]._replace(dimensions=along, values=runs)
        yield of_runs["lead_time"]._replace(dimensions=("time",), values=times - runs)
        if "model_version" in of_runs:
            versions = [group.model_versions.get(run, cf.NOT_A_TIME) for run in runs.ravel().tolist()]
            yield of_runs["model_version"]._replace(dimensions=along, values=np.reshape(versions, runs.shape))

    for coordinate in by_name.values():
        is_window = "lead_time" in coordinate.dimensions
        yield coordinate._replace(dimensions=("time",), values=coordinate.values.ravel()) if is_window else coordinate


def with_time_bounds(group: Group, coordinates: Iterable[cf.Coordinate]) -> Iterator[cf.Coordinate]:
    """The coordinates of a file, with the start and the end of each time's interval if those can be stated."""
    lengths = _common_intervals(group)
    for coordinate in coordinates:
        if coordinate.name == "time" and lengths is not None:
            ends = coordinate.values
            yield coordinate._replace(attributes=coordinate.attributes | {"bounds": _BOUNDS})
            yield cf.Coordinate(_BOUNDS, ("time", "bounds"), {}, np.column_stack([ends - lengths, ends]))
        else:
            yield coordinate


def has_bounds(group: Group) -> bool:
    return _common_intervals(group) is not None


def why_no_time_bounds(group: Group) -> str:
    """A sentence if the time axis has intervals, and they differ between its variables."""
    names = [name for name, series in group.series.items() if any((series.windows or {}).values())]
    if not (names and has_time_axis(group)) or has_bounds(group):
        return ""
    return (
        f"{group.name}: its time has no bounds, as {brief_list(names)} do not all cover the same intervals. "
        "For cdo's sums by day, choose those of one interval with --variable"
    )


def _common_intervals(group: Group) -> NDArray[np.int64] | None:
    """The length of the interval that ends at each time, or 0. None unless there is a time axis, and all agree."""
    if not has_time_axis(group):
        return None
    common = np.full(len(group.lead_time), cf.NOT_A_TIME)
    for series in group.series.values():
        if series.windows:
            lengths = cf.window_lengths(group, series).ravel()
            if ((lengths != common) & (np.minimum(lengths, common) != cf.NOT_A_TIME)).any():
                return None
            common = np.maximum(common, lengths)
    return np.maximum(common, 0) if common.max(initial=0) > 0 else None


def group_attributes(group: Group, geometry: Geometry) -> dict[str, Any]:
    """The attributes of a group, with a title.

    They name the bounds and the scalar coordinates, as xarray does. If a variable named a level, cdo would refuse
    its members.
    """
    attributes = cf.group_attributes(group, geometry) | {"title": f"{cf.model_of(group)} {group.name}".strip()}
    del attributes["Conventions"]  # which CF allows only at the root
    names = _scalar_axes(group) + ([_BOUNDS] if has_bounds(group) else [])
    return attributes | {"coordinates": " ".join(names)} if names else attributes


def array_attributes(group: Group, array: Array, geometry: Geometry) -> dict[str, Any]:
    attributes = cf.array_attributes(group, array, geometry)
    if _has_uneven_rows(geometry):
        # CF's long form. With the short one, cdo takes a Gaussian grid for a projection, and weights no mean by area.
        attributes["grid_mapping"] = "crs: latitude longitude"
    if has_time_axis(group):
        # ncrcat cuts the first "time " out of this list, be that the end of another name.
        times = "time init_time lead_time" if _has_one_run_a_time(group) else time_name(group)
        attributes["coordinates"] = attributes["coordinates"].replace("valid_time", times)
        if "cell_methods" in attributes:
            attributes["cell_methods"] = attributes["cell_methods"].replace("lead_time:", "time:")
        is_an_instant = group.series[array.series].windows is None and array.name != MODEL
        if is_an_instant and has_bounds(group):
            attributes["cell_methods"] = f"time: point {attributes.get('cell_methods', '')}".strip()
    return attributes


def _has_uneven_rows(geometry: Geometry) -> bool:
    if not isinstance(geometry, LatLon):
        return False
    steps = np.diff(geometry.axes[0].values)
    return not np.allclose(steps, steps[:1])


def _scalar_axes(group: Group) -> list[str]:
    sizes = {"member": len(group.member) if group.has_members else 0, "level": len(group.level)}
    times = 1 if has_time_axis(group) else 2
    excess = times + np.count_nonzero(list(sizes.values())) - MOST_AXES_IN_CDO
    if not all(array.has_members for array in group.arrays.values()):
        del sizes["member"]  # as a scalar, it would label the other variables too
    return [axis for axis, size in sizes.items() if size == 1][: max(int(excess), 0)]
