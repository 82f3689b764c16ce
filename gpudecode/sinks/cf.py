"""A group as CF describes it. The Zarr store and the xarray engine are both made from this."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpudecode.grib.geometry import LATITUDE, LONGITUDE, Geometry, LatLon
from gpudecode.grib.grid import parse_grid
from gpudecode.grib.levels import AXIS_UNITS
from gpudecode.sinks.layout import AXES, Array, Group
from gpudecode.version import FORMAT_VERSION

_CONVENTIONS = {"Conventions": "CF-1.11", "gpudecode_format_version": FORMAT_VERSION}
NOT_A_TIME = np.iinfo(np.int64).min

_TIME = {"units": "seconds since 1970-01-01 00:00:00", "calendar": "proleptic_gregorian"}
_DURATION = {"units": "seconds", "dtype": "timedelta64[ns]"}  # xarray decodes a duration by this `dtype`
_ALONG_THE_GRID = {"eastward_wind": "x_wind", "northward_wind": "y_wind"}


class Coordinate(NamedTuple):
    name: str
    dimensions: tuple[str, ...]
    attributes: dict[str, Any]
    values: NDArray[Any]


class Positions(NamedTuple):
    """The latitudes and longitudes of a grid that does not have them as its axes. They are costly."""

    dimensions: tuple[str, ...]
    shape: tuple[int, ...]
    compute: Callable[[NDArray[np.intp]], tuple[NDArray[np.float64], NDArray[np.float64]]]


POSITION_ATTRIBUTES = {"latitude": LATITUDE, "longitude": LONGITUDE}


def root_attributes(groups: Iterable[str]) -> dict[str, Any]:
    return _CONVENTIONS | {"comment": f"The data is in the groups: {', '.join(groups)}"}


def group_attributes(group: Group, geometry: Geometry) -> dict[str, Any]:
    attributes = _CONVENTIONS | {"grib_grid": str(parse_grid(group.grid))}
    if model := group.origins[0].model:
        attributes["grib_model"] = model
    if geometry.winds_follow_grid:
        attributes["winds"] = "grid_relative"
    return attributes


def coordinates(group: Group, geometry: Geometry) -> list[Coordinate]:
    init, lead = np.array(group.init_time, np.int64), np.array(group.lead_time, np.int64)
    found = [
        Coordinate("init_time", AXES[:1], {"standard_name": "forecast_reference_time", **_TIME}, init),
        Coordinate("lead_time", AXES[1:2], {"standard_name": "forecast_period", **_DURATION}, lead),
        Coordinate("valid_time", AXES[:2], {"standard_name": "time", **_TIME}, init[:, None] + lead),
    ]
    if any(array.has_members for array in group.arrays.values()):
        about = {"standard_name": "realization", "long_name": "0 is the control, a sign that of the perturbation"}
        found.append(Coordinate("member", AXES[2:3], about, np.array(group.member, np.int32)))
    if group.level:
        about = {"long_name": f"{group.vertical.replace('_', ' ')} level", "units": AXIS_UNITS[group.vertical]}
        if group.vertical == "isobaric":
            about |= {"standard_name": "air_pressure", "positive": "down"}
        found.append(Coordinate("level", AXES[3:], about, np.array(group.level, np.float64)))
    for name, series in group.series.items():
        if series.windows is not None:
            lengths = np.array([series.windows.get(end, NOT_A_TIME) for end in group.lead_time], np.int64)
            about = {"long_name": "length of the interval that ends at the lead time", **_DURATION}
            found.append(Coordinate(f"{name}_window", AXES[1:2], about, lengths))
    found += [Coordinate(axis.name, (axis.name,), axis.attributes, axis.values) for axis in geometry.axes]
    if geometry.crs:
        found.append(Coordinate("crs", (), geometry.crs, np.array(0, np.int32)))
    return found


def positions(geometry: Geometry) -> Positions | None:
    if not geometry.located or isinstance(geometry, LatLon):
        return None
    return Positions(tuple(axis.name for axis in geometry.axes), geometry.shape, geometry.positions)


def dimensions(group: Group, array: Array, geometry: Geometry) -> dict[str, int]:
    sizes = {AXES[axis]: len(getattr(group, AXES[axis])) for axis in group.axes_of(array)}
    return sizes | {axis.name: axis.values.size for axis in geometry.axes}


def array_attributes(group: Group, array: Array, geometry: Geometry) -> dict[str, Any]:
    attributes, auxiliary = meaning(array, geometry), ["valid_time"]
    if group.series[array.series].windows is not None:
        attributes["window"] = f"{array.series}_window"
        auxiliary.append(attributes["window"])
    if positions(geometry):
        auxiliary += POSITION_ATTRIBUTES
    if geometry.crs:
        attributes["grid_mapping"] = "crs"
        auxiliary.append("crs")
    return attributes | {"coordinates": " ".join(auxiliary)}


def meaning(array: Array, geometry: Geometry) -> dict[str, Any]:
    """The attributes that hold in every format."""
    attributes = dict(array.attributes)
    if geometry.winds_follow_grid and attributes.get("standard_name") in _ALONG_THE_GRID:
        attributes["standard_name"] = _ALONG_THE_GRID[attributes["standard_name"]]
    return attributes
