"""The grid templates that give coordinates, each under its WMO number."""

from collections.abc import Callable
from functools import lru_cache

from gpudecode.grib.coordinates import geographic, planar, rotated
from gpudecode.grib.coordinates.healpix import healpix
from gpudecode.grib.coordinates.space_view import space_view
from gpudecode.grib.coordinates.staggering import staggered
from gpudecode.grib.coordinates.unlocated import UnlocatedError, contradiction, not_in_file, unsupported
from gpudecode.grib.coordinates.unstructured import unstructured
from gpudecode.grib.geometry import Geometry, index_axes
from gpudecode.grib.grid import STAGGERED, Grid

# The subdomains of 3.13, 3.23 and 3.33 tell which points the model couples to its host, and move none.
_TEMPLATES: dict[int, Callable[[Grid], Geometry]] = {
    0: geographic.latitude_longitude,
    1: rotated.rotated,
    2: geographic.stretched,
    3: rotated.stretched_rotated,
    4: geographic.variable_resolution,
    5: rotated.variable_rotated,
    10: planar.mercator,
    12: planar.transverse_mercator,
    13: planar.mercator,
    20: planar.polar_stereographic,
    23: planar.polar_stereographic,
    30: planar.lambert_conformal,
    31: planar.albers,
    33: planar.lambert_conformal,
    40: geographic.latitude_longitude,
    41: rotated.rotated,
    42: geographic.stretched,
    43: rotated.stretched_rotated,
    90: space_view,
    101: unstructured,
    130: geographic.irregular,
    140: planar.lambert_azimuthal,
    150: healpix,
    32769: rotated.ncep_rotated,
}
_WITHOUT_COORDINATES = {
    204: "the coordinates of a curvilinear grid are fields of their own",
    65535: "it only names a grid that its centre has defined elsewhere",
}


@lru_cache(maxsize=16)
def geometry_of(grid: Grid) -> Geometry:
    """The grid's coordinates; or else its indices, and the reason."""
    try:
        return _located(grid)
    except UnlocatedError as error:
        return Geometry(index_axes(grid.shape), why_unlocated=str(error))


def _located(grid: Grid) -> Geometry:
    if grid.as_in_format_1:
        raise UnlocatedError("an earlier version of gpudecode laid out this group without coordinates")
    if grid.template in _WITHOUT_COORDINATES:
        raise not_in_file(_WITHOUT_COORDINATES[grid.template])
    if grid.template not in _TEMPLATES:
        raise unsupported(f"the points of grid template 3.{grid.template}")
    if grid.fault:
        raise contradiction(grid.fault)
    locate = _TEMPLATES[grid.template]
    return staggered(grid, locate) if grid.scan_mode & STAGGERED else locate(grid)
