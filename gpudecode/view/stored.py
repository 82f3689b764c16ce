"""What `gpudecode plot` does to a dataset before it draws: a region, sites, and other units."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from gpudecode.errors import UsageError
from gpudecode.grib.geometry import Axis, Floats, LatLon, degrees_apart
from gpudecode.pictures.statistics import statistic_of
from gpudecode.products.extraction import BoundingBox, at_sites
from gpudecode.products.units import UNITS, described_in, unit_for
from gpudecode.sites import Site

_OF_THE_QUANTITY = {"mean", "minimum", "maximum", "median", "mode"}  # cell methods


def within(dataset: xr.Dataset, box: BoundingBox) -> xr.Dataset | None:
    """The part of a group in a box; on a projected grid, the smallest rectangle that has it. None if none is."""
    if "latitude" not in dataset.coords:
        return None
    latitude = dataset["latitude"]
    longitude = dataset["longitude"]
    if "longitude" in dataset.dims:
        past_west, columns = np.unique(box.past_west(longitude.values).round(9), return_index=True)
        in_box = box.contains(np.array(box.south), longitude.values[columns])
        part = dataset.isel(latitude=box.has_latitude(latitude.values), longitude=columns[in_box])
        part = part.assign_coords(longitude=("longitude", box.west + past_west[in_box], longitude.attrs))
        return part if part["latitude"].size and part["longitude"].size else None
    inside = np.nonzero(box.contains(latitude.values, longitude.values))
    if not inside[0].size:
        return None
    if latitude.ndim == 1:
        part = dataset.isel({latitude.dims[0]: inside[0]})
        from_west = box.west + box.past_west(part["longitude"].values)
        return part.assign_coords(longitude=part["longitude"].copy(data=from_west))
    return dataset.isel({axis: slice(at.min(), at.max() + 1) for axis, at in zip(latitude.dims, inside, strict=True)})


def at_nearest_points(dataset: xr.Dataset, sites: Sequence[Site]) -> xr.Dataset | None:
    """A group at the points that are nearest to some sites, with NaN for a site off the grid. None if all are."""
    if "latitude" not in dataset.coords:
        return None
    if "site" in dataset.dims:
        raise UsageError("--points takes sites from a grid, and this output has sites already; choose with --site")
    latitude, longitude = xr.broadcast(dataset["latitude"], dataset["longitude"])
    if "latitude" in dataset.dims:
        points, on_grid = _in_nearest_rows_and_columns(dataset, sites)
    else:
        places = latitude.values.ravel(), longitude.values.ravel()
        points, on_grid = zip(*(_nearest(places, site) for site in sites), strict=True)
    if not any(on_grid):
        return None
    indices = zip(latitude.dims, np.unravel_index(points, latitude.shape), strict=True)
    taken = dataset.isel({axis: xr.Variable("site", at) for axis, at in indices})
    return taken.assign_coords(
        site=[site.name for site in sites],
        latitude=("site", [site.latitude for site in sites]),
        longitude=("site", [site.longitude for site in sites]),
        on_grid=("site", list(on_grid)),
    )


def in_units(field: xr.DataArray, names: Sequence[str]) -> xr.DataArray:
    """A field in that one of some units which is for it, or as it is."""
    methods = {word for word in field.attrs.get("cell_methods", "").split() if not word.endswith(":")}
    is_spread = statistic_of(field)[0] == "spread"
    has_no_statistic = len(field.attrs.get("grib_key", "").split()) == 2
    is_the_quantity = has_no_statistic or ("standard_name" in field.attrs and methods <= _OF_THE_QUANTITY)
    name = unit_for(field.attrs, names, is_the_quantity=is_the_quantity or is_spread)
    if not name:
        return field
    values = np.array(field.values, np.float32)
    UNITS[name].convert(values, are_differences=is_spread)
    return field.copy(data=values).drop_attrs(deep=False).assign_attrs(described_in(field.attrs, UNITS[name]))


def _in_nearest_rows_and_columns(dataset: xr.Dataset, sites: Sequence[Site]) -> tuple[Sequence[int], Sequence[bool]]:
    """The point for each site, and whether the site is on the grid. Halfway between two, it is the one of `run`."""
    grid = LatLon(tuple(Axis(name, dataset[name].values, {}) for name in ("latitude", "longitude")))
    found = at_sites(grid, sites, bilinear=False)
    assert found.points is not None
    return found.points.tolist(), (~found.outside).tolist()


def _nearest(places: tuple[Floats, Floats], site: Site) -> tuple[int, bool]:
    """The point that is nearest to a site, and whether it is as near as the points around it are to it."""
    distances = degrees_apart(places, (np.array(site.latitude), np.array(site.longitude)))
    point = int(np.nanargmin(distances))
    from_point = np.nan_to_num(degrees_apart(places, (places[0][point], places[1][point])), nan=np.inf)
    neighbours = min(4, from_point.size - 1)
    return point, bool(distances[point] <= np.partition(from_point, neighbours)[neighbours])
