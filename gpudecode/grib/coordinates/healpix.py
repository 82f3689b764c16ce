"""Template 3.150: HEALPix, twelve faces of `side` x `side` pixels of equal area (Górski and others, 2005).

The centres lie on 4 x side - 1 rings of latitude, counted here from 1 in the north. Ring r of a polar cap has
4 r pixels, and each ring of the belt between the caps 4 x side.
"""

from functools import partial

import numpy as np

from gpudecode.grib.coordinates.axes import degrees
from gpudecode.grib.coordinates.unlocated import require, unsupported
from gpudecode.grib.earth import geographic_crs
from gpudecode.grib.geometry import (
    LATITUDE,
    LONGITUDE,
    Axis,
    Floats,
    Geometry,
    Indices,
    LatLon,
    Scattered,
    index_axes,
    spread_over,
)
from gpudecode.grib.grid import Grid
from gpudecode.grib.octets import MISSING, unsigned

_LENGTH = 42  # of the section, in octets
_FACES = 12
_FIRST_LONGITUDE = 45
_RING_ORDER = 0  # code table 3.12
_NESTED_ORDER = 1
_LANDMARKS = 100
_GLOBE = LatLon(
    (Axis("latitude", np.array([-90.0, 90.0]), LATITUDE), Axis("longitude", np.array([0.0, 360.0]), LONGITUDE))
)


def healpix(grid: Grid) -> Geometry:
    section = grid.section
    require(len(section) >= _LENGTH, f"template 3.150 needs {_LENGTH} octets, but its section has {len(section)}")
    side = unsigned(section, 32, 4)
    require(_FACES * side**2 == grid.points, f"12 faces of {side:,} x {side:,} are not its {grid.points:,} points")
    if degrees(section, 36) != _FIRST_LONGITUDE:
        raise unsupported(f"a HEALPix grid that starts at longitude {degrees(section, 36):g}, not {_FIRST_LONGITUDE}")
    order = unsigned(section, 41)
    if order not in (_RING_ORDER, _NESTED_ORDER):
        raise unsupported(f"HEALPix points in order {order} of code table 3.12")
    require(order == _RING_ORDER or side.bit_count() == 1, f"faces of {side:,} x {side:,} cannot be nested")
    assumptions: tuple[str, ...] = ()
    scan_mode = unsigned(section, 42)
    if scan_mode not in (0, MISSING):
        assumptions = (f"the points are taken in HEALPix's own order, as in ecCodes, despite scan mode {scan_mode}",)
    return Scattered(
        index_axes(grid.shape),
        geographic_crs(section),
        assumptions=assumptions,
        place=partial(_in_ring_order if order == _RING_ORDER else _in_nested_order, side),
        telling_points=spread_over(grid.points, _LANDMARKS),
        frame=_GLOBE,
    )


def _in_ring_order(side: int, pixels: Indices) -> tuple[Floats, Floats]:
    rings = np.arange(1, 4 * side)
    lengths = 4 * _pixels_a_quadrant(side, rings)
    starts = np.cumsum(lengths) - lengths
    index = np.searchsorted(starts, pixels, side="right") - 1
    ring = rings[index]
    starts_on_meridian = (ring > side) & (ring < 3 * side) & ((ring - side) % 2 == 1)
    steps_east = pixels - starts[index] + np.where(starts_on_meridian, 0, 0.5)
    return _latitude(side, ring), 360 * steps_east / lengths[index]


def _in_nested_order(side: int, pixels: Indices) -> tuple[Floats, Floats]:
    """Within a face, the bits of a pixel's number alternate between its two distances from the southern corner."""
    face, within_face = np.divmod(pixels, side**2)
    north_east = np.zeros_like(pixels)
    north_west = np.zeros_like(pixels)
    for bit in range(side.bit_length() - 1):
        north_east |= ((within_face >> (2 * bit)) & 1) << bit
        north_west |= ((within_face >> (2 * bit + 1)) & 1) << bit
    tier, quadrant = np.divmod(face, 4)  # four faces in the north, four on the equator and four in the south
    ring = (tier + 2) * side - 1 - north_east - north_west
    face_meridian = 90 * quadrant + np.where(tier == 1, 0, 45)
    longitude = face_meridian + 45 * (north_east - north_west) / _pixels_a_quadrant(side, ring)
    return _latitude(side, ring), longitude % 360


def _pixels_a_quadrant(side: int, ring: Indices) -> Indices:
    from_pole = np.minimum(ring, 4 * side - ring)
    return np.minimum(from_pole, side)


def _latitude(side: int, ring: Indices) -> Floats:
    from_pole = np.minimum(ring, 4 * side - ring) / side
    sine = np.where(from_pole < 1, 1 - from_pole**2 / 3, (4 - 2 * from_pole) / 3)
    latitude: Floats = np.copysign(np.degrees(np.arcsin(sine)), 2 * side - ring)
    return latitude
