"""A region, sites and other units from a stored dataset, which has no GRIB fields for a view to read.

The places are those that `run` would take: the same extractions choose them, from the dataset's own coordinates.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
import xarray as xr

from gpudecode.errors import UsageError
from gpudecode.grib.coordinates.projection import transformer_of
from gpudecode.grib.flags import meanings_in
from gpudecode.grib.geometry import NAMED_PLACES, Axis, Floats, Geometry, Indices, LatLon, Projected, Scattered
from gpudecode.grib.value_kinds import floor_of
from gpudecode.pictures.statistics import statistic_of
from gpudecode.products.extraction import BoundingBox, at_sites, region
from gpudecode.products.pieces import Rectangle
from gpudecode.products.units import UNITS, described_in, parameter_of, unit_for
from gpudecode.sites import Site

_OF_THE_QUANTITY = {"mean", "minimum", "maximum", "median", "mode"}  # cell methods


def within(dataset: xr.Dataset, box: BoundingBox) -> xr.Dataset | None:
    """The part of a group in a box; on a projected grid, the smallest rectangle that has it. None if none is."""
    geometry = _geometry_of(dataset)
    found = geometry and region(geometry, box)
    if not (geometry and found):
        return None
    assert found.points is not None
    points = found.points
    indices = (points.rows, points.columns) if isinstance(points, Rectangle) else (points,)
    return dataset.isel({axis.name: index for axis, index in zip(geometry.axes, indices, strict=True)})


def at_nearest_points(dataset: xr.Dataset, sites: Sequence[Site]) -> xr.Dataset | None:
    """A group at the points that are nearest to some sites. `on_grid` marks the sites that have one."""
    for axis in set(NAMED_PLACES).intersection(dataset.dims):
        raise UsageError(f"--points takes sites from a grid, and this output has {axis}s already; choose with --site")
    geometry = _geometry_of(dataset)
    found = geometry and at_sites(geometry, sites, bilinear=False)
    if not (geometry and found) or found.outside.all():
        return None
    assert found.points is not None
    indices = zip(geometry.axes, np.unravel_index(np.asarray(found.points), geometry.shape), strict=True)
    taken = dataset.isel({axis.name: xr.Variable("site", index) for axis, index in indices})
    return taken.assign_coords(
        site=[site.name for site in sites],
        latitude=("site", [site.latitude for site in sites]),
        longitude=("site", [site.longitude for site in sites]),
        on_grid=("site", ~found.outside),
    )


def without_codes(field: xr.DataArray) -> xr.DataArray:
    """A field with NaN for the codes that mean no value, which the outputs of earlier releases have as numbers."""
    floor = floor_of(*parameter_of(field.attrs))
    if floor is None:
        return field
    kept = {value: word for value, word in meanings_in(field.attrs).items() if value >= floor}
    words = " ".join(word.replace(" ", "_") for word in kept.values())
    return field.where(field >= floor).assign_attrs(field.attrs, flag_values=list(kept), flag_meanings=words)


def in_units(field: xr.DataArray, names: Sequence[str]) -> xr.DataArray:
    """A field converted to whichever of the named units applies to it; unchanged if none does."""
    methods = {word for word in field.attrs.get("cell_methods", "").split() if not word.endswith(":")}
    is_spread = statistic_of(field)[0] == "spread"
    has_no_statistic = len(field.attrs.get("grib_key", "").split()) == 2
    is_the_quantity = has_no_statistic or ("standard_name" in field.attrs and methods <= _OF_THE_QUANTITY)
    name = unit_for(field.attrs, names, is_the_quantity=is_the_quantity or is_spread)
    if not name:
        return field
    values = np.array(field.values, np.float32)
    UNITS[name].convert(values, are_differences=is_spread)
    if UNITS[name].is_per_second:
        lengths = field[field.attrs["window"]] / np.timedelta64(1, "s")
        values /= lengths.where(lengths > 0).broadcast_like(field).transpose(*field.dims).values
    return field.copy(data=values).drop_attrs(deep=False).assign_attrs(described_in(field.attrs, UNITS[name]))


def _geometry_of(dataset: xr.Dataset) -> Geometry | None:
    """The grid that a dataset's coordinates describe; None if they are only indices."""
    if "latitude" not in dataset.coords:
        return None
    names = ("latitude", "longitude") if "latitude" in dataset.dims else dataset["latitude"].dims
    axes = tuple(Axis(str(name), dataset[name].values, dataset[name].attrs) for name in names)
    if "latitude" in dataset.dims:
        return LatLon(axes)
    if "crs" in dataset.coords and all("units" in axis.attributes for axis in axes):
        return Projected(axes, transformer=transformer_of(dataset["crs"].attrs))

    numbered = tuple(axis._replace(values=np.arange(axis.values.size)) for axis in axes)
    place = partial(_places_at, dataset["latitude"].values, dataset["longitude"].values)
    return Scattered(numbered, place=place, telling_points=np.zeros(0, np.intp))


def _places_at(latitude: Floats, longitude: Floats, *indices: Indices) -> tuple[Floats, Floats]:
    return latitude[indices], longitude[indices]
