"""From the options that choose places to the extraction of one grid."""

from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

from gpudecode.grib.earth import geographic_crs
from gpudecode.grib.geometry import Geometry
from gpudecode.grib.grid import Grid
from gpudecode.grib.grid_templates import geometry_of
from gpudecode.products.extraction import BoundingBox, Extraction, UnplacedError, at_sites, region
from gpudecode.products.regridding import Spacing, new_grid, regridded
from gpudecode.request.places import Interpolation
from gpudecode.sites import Site
from gpudecode.sites.areas import Areas


class Wanted(NamedTuple):
    """The places that an output has."""

    bbox: BoundingBox | None
    sites: tuple[Site, ...]
    areas: Areas | None
    regrid: Spacing | None
    interpolate: Interpolation


@lru_cache(maxsize=16)
def extraction_for(grid: Grid, wanted: Wanted, has_caps: bool) -> Extraction | None:
    """None if the box misses the grid. Raises UnplacedError.

    The modules that pool are imported only here, as a small job at sites needs none of them.
    """
    geometry = geometry_of(grid) if has_caps else replace(geometry_of(grid), has_caps=False)
    method, km = wanted.interpolate
    if wanted.regrid:
        return _regridding(grid, geometry, wanted.regrid, wanted)
    if wanted.areas:
        from gpudecode.products.pooling import over_areas

        return over_areas(geometry, wanted.areas, takes_maximum=method == "max")
    if wanted.sites and method == "nearest-valid":
        from gpudecode.products.nearest_valid import at_nearest_valid

        return at_nearest_valid(geometry, wanted.sites, km)
    if wanted.sites:
        return at_sites(geometry, wanted.sites, bilinear=method == "bilinear")
    return region(geometry, wanted.bbox) if wanted.bbox else Extraction(geometry)


def _regridding(grid: Grid, geometry: Geometry, spacing: Spacing, wanted: Wanted) -> Extraction | None:
    crs = geographic_crs(grid.section)
    new = new_grid(geometry, spacing, wanted.bbox, crs, has_every_cell=wanted.interpolate.pools)
    method = wanted.interpolate.method
    found: Extraction | None
    if wanted.interpolate.pools:
        from gpudecode.products.pooling import over_new_cells

        found = over_new_cells(geometry, new, spacing, takes_maximum=method == "max")
    else:
        found = regridded(geometry, new, bilinear=method == "bilinear")
    if found is None and not wanted.bbox:
        raise UnplacedError(f"no point of --regrid {spacing} lies on it; choose a smaller step")
    return found
