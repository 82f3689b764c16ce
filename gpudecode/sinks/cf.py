"""A group as CF describes it. The Zarr store and the xarray engine are both made from this."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpudecode.grib.geometry import LATITUDE, LONGITUDE, Geometry, LatLon
from gpudecode.grib.levels import AXIS_UNITS
from gpudecode.grib.models import centre_of, model_name
from gpudecode.grib.parameters import JMA, NCEP, table_owner
from gpudecode.model.layout import Array, Group, LatestGroup, Series

NOT_A_TIME = np.iinfo(np.int64).min

_TIME = {"units": "seconds since 1970-01-01 00:00:00", "calendar": "proleptic_gregorian"}
_DURATION = {"units": "seconds", "dtype": "timedelta64[ns]"}  # xarray decodes a duration by this `dtype`
_ALONG_THE_GRID = {"eastward_wind": "x_wind", "northward_wind": "y_wind"}
_PLAIN_AXES = {
    "y": "row of the grid",
    "x": "column of the grid",
    "point": "point of the grid",
    "site": "site",
    "area": "area",
}
_DATUM_NAMES = {"reference_ellipsoid_name", "prime_meridian_name", "horizontal_datum_name", "geographic_crs_name"}
_VERTICALS = {
    "isobaric": {"standard_name": "air_pressure", "positive": "down"},
    "altitude": {"standard_name": "altitude", "positive": "up"},
    "sea_depth": {"standard_name": "depth", "positive": "down"},
    "sigma": {"positive": "down"},
    "isentropic": {"positive": "up"},
    "soil": {"positive": "down"},
    "hybrid_height": {"positive": "up"},
}
_COUNTING_UPWARDS = (JMA, NCEP)  # the centres whose first model level is the lowest. Most others count from the top


class Coordinate(NamedTuple):
    """A variable that labels the arrays of a group."""

    name: str
    dimensions: tuple[str, ...]
    attributes: dict[str, Any]
    values: NDArray[Any]

    @property
    def sizes(self) -> dict[str, int]:
        return dict(zip(self.dimensions, self.values.shape, strict=True))


class Positions(NamedTuple):
    """The latitudes and longitudes of a grid that does not have them as its axes. They are costly."""

    dimensions: tuple[str, ...]
    shape: tuple[int, ...]
    compute: Callable[[NDArray[np.intp]], tuple[NDArray[np.float64], NDArray[np.float64]]]


POSITION_ATTRIBUTES = {"latitude": LATITUDE, "longitude": LONGITUDE}


def root_attributes(groups: Iterable[str], format_version: int) -> dict[str, Any]:
    return conventions(format_version) | {"comment": f"The data is in the groups: {', '.join(groups)}"}


def conventions(format_version: int) -> dict[str, Any]:
    return {"Conventions": "CF-1.11", "gpudecode_format_version": format_version}


def group_attributes(group: Group, geometry: Geometry) -> dict[str, Any]:
    attributes = conventions(group.format_version) | {"grib_grid": str(group.parsed_grid)}
    models = list(dict.fromkeys(origin.model for origin in group.origins if origin.model))
    if models:
        attributes["grib_model"] = ",".join(models)
        attributes["model"] = model_of(group)
    if isinstance(group, LatestGroup) and group.dates:
        attributes["timezone"] = group.timezone or "UTC"
    if group.is_test:
        attributes["production_status"] = "test"
    if any(series.is_turned for series in group.series.values()):
        attributes["winds"] = "earth_relative"
    elif geometry.winds_follow_grid:
        attributes["winds"] = "grid_relative"
    return attributes | _hybrid_coefficients(group.coefficients)


def model_of(group: Group) -> str:
    """The name of a group's model; of each, if several were joined."""
    return ",".join(dict.fromkeys(model_name(origin.model) for origin in group.origins if origin.model))


def _hybrid_coefficients(values: list[float] | None) -> dict[str, list[float]]:
    """The a and b of each half level. Numbers that are laid out in another way are kept as they come."""
    if not values:
        return {}
    half = len(values) // 2
    if len(values) % 2 == 0 and all(0 <= b <= 1 for b in values[half:]):
        return {"hybrid_a": values[:half], "hybrid_b": values[half:]}
    return {"hybrid_coefficients": values}


def coordinates(group: Group, geometry: Geometry) -> Iterator[Coordinate]:
    """All coordinates of a group but for its `positions`."""
    yield from _times(group)
    if group.has_members:
        about = {
            "standard_name": "realization",
            "long_name": "0 is the control, a sign that of the perturbation",
            "units": "1",
        }
        yield Coordinate("member", ("member",), about, np.array(group.member, np.int32))
    if group.level:
        yield _levels(group)
    yield from _windows(group)
    for axis in geometry.axes:
        yield Coordinate(axis.name, (axis.name,), axis.attributes or {"long_name": _PLAIN_AXES[axis.name]}, axis.values)
    if geometry.crs:
        yield Coordinate("crs", (), _grid_mapping(geometry.crs), np.array(0, np.int32))


def _grid_mapping(crs: dict[str, Any]) -> dict[str, Any]:
    """CF wants all names of the datum's parts, or none. GRIB gives only the prime meridian's."""
    left_out = set() if crs.keys() >= _DATUM_NAMES else _DATUM_NAMES
    return {"long_name": "grid mapping"} | {name: value for name, value in crs.items() if name not in left_out}


def _times(group: Group) -> Iterator[Coordinate]:
    init_time = np.array(group.init_time, np.int64)
    lead_time = np.array(group.lead_time, np.int64)
    valid_time = init_time[:, None] + lead_time
    yield Coordinate("init_time", ("init_time",), {"standard_name": "forecast_reference_time", **_TIME}, init_time)
    yield Coordinate("lead_time", ("lead_time",), {"standard_name": "forecast_period", **_DURATION}, lead_time)
    yield Coordinate("valid_time", ("init_time", "lead_time"), {"standard_name": "time", **_TIME}, valid_time)
    if group.model_versions:
        versions = np.array([group.model_versions.get(run, NOT_A_TIME) for run in group.init_time], np.int64)
        about = {"long_name": "date of the version of the model that made the reforecast", **_TIME}
        yield Coordinate("model_version", ("init_time",), about, versions)


def _levels(group: Group) -> Coordinate:
    about = {"long_name": f"{group.vertical.replace('_', ' ')} level", "units": AXIS_UNITS[group.vertical]}
    about |= _VERTICALS.get(group.vertical.removesuffix("_layer")) or {"positive": _direction_of_model_levels(group)}
    about["axis"] = "Z"
    return Coordinate("level", ("level",), about, np.array(group.level, np.float64))


def _direction_of_model_levels(group: Group) -> str:
    """Which way the numbers of the levels rise: by the hybrid coefficients, or else by the centre's custom."""
    b = _hybrid_coefficients(group.coefficients).get("hybrid_b")
    if b and b[0] != b[-1]:
        return "down" if b[0] < b[-1] else "up"
    centre = centre_of(group.origins[0].model)
    return "up" if centre and table_owner(int(centre)) in _COUNTING_UPWARDS else "down"


def _windows(group: Group) -> Iterator[Coordinate]:
    for name, series in group.series.items():
        if series.windows is not None:
            lengths = window_lengths(group, series)
            about = {"long_name": "length of the interval that ends at the lead time", **_DURATION}
            yield Coordinate(f"{name}_window", ("init_time", "lead_time")[-lengths.ndim :], about, lengths)


def window_lengths(group: Group, series: Series) -> NDArray[np.int64]:
    """The length of each interval, by lead time; by run too, if it depends on that."""
    lengths = np.array([(series.windows or {}).get(end, NOT_A_TIME) for end in group.lead_time], np.int64)
    if not series.other_windows:
        return lengths
    by_run = np.tile(lengths, (len(group.init_time), 1))
    rows = {run: row for row, run in enumerate(group.init_time)}
    for (run, end), length in series.other_windows.items():
        if run in rows:  # --keep may have left it out
            by_run[rows[run], group.lead_time.index(end)] = length
    return by_run


def positions(geometry: Geometry) -> Positions | None:
    if not geometry.located or isinstance(geometry, LatLon):
        return None
    return Positions(tuple(axis.name for axis in geometry.axes), geometry.shape, geometry.positions)


def dimensions(group: Group, array: Array, geometry: Geometry) -> dict[str, int]:
    sizes = {axis: len(getattr(group, axis)) for axis in group.axes_of(array)}
    return sizes | {axis.name: axis.values.size for axis in geometry.axes}


def array_attributes(group: Group, array: Array, geometry: Geometry) -> dict[str, Any]:
    attributes = meaning(group, array, geometry)
    auxiliary = ["valid_time"]
    if group.model_versions:
        auxiliary.append("model_version")
    if group.series[array.series].windows is not None:
        attributes["window"] = f"{array.series}_window"
        auxiliary.append(attributes["window"])
    if positions(geometry):
        auxiliary += POSITION_ATTRIBUTES
    if geometry.crs:
        auxiliary.append("crs")
        has_its_axes = all(axis.attributes for axis in geometry.axes)  # which sites on a projected grid have not
        if has_its_axes or geometry.crs.get("grid_mapping_name") == "latitude_longitude":
            attributes["grid_mapping"] = "crs"
    return attributes | {"coordinates": " ".join(auxiliary)}


def meaning(group: Group, array: Array, geometry: Geometry) -> dict[str, Any]:
    """The attributes that hold in every format."""
    attributes = dict(array.attributes)
    follows_grid = geometry.winds_follow_grid and not group.series[array.series].is_turned
    if follows_grid and attributes.get("standard_name") in _ALONG_THE_GRID:
        attributes["standard_name"] = _ALONG_THE_GRID[attributes["standard_name"]]
    return attributes
