"""GRIB1's grid descriptions as section 3 of GRIB2. Angles go from thousandths of a degree to millionths."""

import struct
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gpudecode.grib.coordinates.geographic import cut_rows
from gpudecode.grib.edition1.floats import as_ieee
from gpudecode.grib.grid import COLUMN_MAJOR, NORTHWARD, WESTWARD, WINDS_FOLLOW_GRID, Grid, parse_grid
from gpudecode.grib.octets import MISSING, HeaderError, is_missing, need, signed, to_signed, unsigned


class _Kind(NamedTuple):
    """A type of grid (code table 6)."""

    template: int  # in GRIB2
    length: int  # in octets, without lists


_KINDS = {
    0: _Kind(0, 28),
    10: _Kind(1, 42),
    4: _Kind(40, 28),
    14: _Kind(41, 42),
    1: _Kind(10, 34),
    3: _Kind(30, 34),
    8: _Kind(31, 34),
    5: _Kind(20, 28),
}
_GAUSSIAN = (4, 14)
_ROTATED = (10, 14)
_MERCATOR = 1
_POLAR = 5
_CONIC = (3, 8)
_SPECTRAL = (50, 60, 70, 80)
_NAMES = {**dict.fromkeys((20, 24, 30, 34), "stretched"), 13: "oblique Lambert", 90: "space view"}

# Code table 7
_INCREMENTS_GIVEN = 0x80
_OBLATE_EARTH = 0x40
_BOTH_INCREMENTS_IN_GRIB2 = 0x30
_SPHERE_IN_GRIB2 = 0
_SPHEROID_IN_GRIB2 = 2

_POLAR_TRUE_LATITUDE = 60_000_000
_NOT_GIVEN = b"\xff" * 4
_HALF_ROUNDING = 500  # millionths of a degree
_HEAD = struct.Struct(">IBBIBBH")


class Described(NamedTuple):
    """What a grid description holds."""

    grid: Grid
    coefficients: bytes  # of hybrid levels, as IEEE floats


@lru_cache(maxsize=256)
def read_description(section: bytes) -> Described:
    kind = unsigned(section, 6)
    if kind in _SPECTRAL:
        raise HeaderError("the field holds spectral coefficients (GRIB1), not grid points")
    if kind not in _KINDS:
        name = f" ({_NAMES[kind]})" if kind in _NAMES else ""
        raise HeaderError(f"grid type {kind}{name} of GRIB1 is not supported")
    need(section, _KINDS[kind].length, f"grid type {kind} of GRIB1")
    lists = section[unsigned(section, 5) - 1 :] if 0 < unsigned(section, 5) < MISSING else b""
    coefficient_octets = 4 * unsigned(section, 4) if lists else 0
    coefficients = b"".join(as_ieee(lists[at : at + 4]) for at in range(0, min(coefficient_octets, len(lists)), 4))

    points = unsigned(section, 7, 2) * unsigned(section, 9, 2)
    row_lengths = b""
    widening = 0
    if is_missing(section, 9, 2):
        raise HeaderError("a grid of GRIB1 with columns of different lengths is not supported")
    if is_missing(section, 7, 2):
        rows = unsigned(section, 9, 2)
        row_lengths = lists[coefficient_octets:][: 2 * rows]
        if rows == 0 or len(row_lengths) < 2 * rows:
            raise HeaderError(f"the grid does not list the lengths of its {rows:,} rows")
        points, widening = _points_in_rows(section, row_lengths)

    if kind == _MERCATOR:
        template = _mercator(section)
    elif kind in (_POLAR, *_CONIC):
        template = _on_plane(section)
    else:
        template = _latitude_longitude(section, widening)
    body = _earth(section) + _count(section, 7) + _count(section, 9) + template + row_lengths
    list_octets, list_kind = (2, 1) if row_lengths else (0, 0)
    head = _HEAD.pack(_HEAD.size + len(body), 3, 0, points, list_octets, list_kind, _KINDS[kind].template)
    return Described(parse_grid(head + body), coefficients)


def _points_in_rows(section: bytes, row_lengths: bytes) -> tuple[int, int]:
    """The number of points of a reduced grid, and how far to move its edges outwards.

    A region of a Gaussian grid lists the lengths of whole circles. Its edges are rounded, and so may miss a point.
    """
    counts = np.frombuffer(row_lengths, ">u2").astype(np.int64)
    west = (1000 * signed(section, 14, 3) - _HALF_ROUNDING) / 1e6
    east = (1000 * signed(section, 21, 3) + _HALF_ROUNDING) / 1e6
    if east < west:
        east += 360
    is_global = east - west + 1.5 * 360 / max(counts.max(), 1) >= 360
    if is_global or unsigned(section, 6) not in _GAUSSIAN:
        return int(counts.sum()), 0
    _, kept = cut_rows(counts, west, east)
    return int(kept.sum()), _HALF_ROUNDING


def _latitude_longitude(section: bytes, widening: int) -> bytes:
    kind = unsigned(section, 6)
    first = _angle(section, 11) + _angle(section, 14, -widening)
    last = _angle(section, 18) + _angle(section, 21, widening)
    between_rows = unsigned(section, 26, 2).to_bytes(4) if kind in _GAUSSIAN else _increment(section, 26)
    template = bytes(4) + _NOT_GIVEN + first + _flags(section) + last
    template += _increment(section, 24) + between_rows + _scan_mode(section)
    if kind in _ROTATED:
        template += _angle(section, 33) + _angle(section, 36) + as_ieee(section[38:42])
    return template


def _mercator(section: bytes) -> bytes:
    first = _angle(section, 11) + _angle(section, 14)
    last = _angle(section, 18) + _angle(section, 21)
    steps = _distance(section, 29) + _distance(section, 32)
    return first + _flags(section) + _angle(section, 24) + last + _scan_mode(section) + bytes(4) + steps


def _on_plane(section: bytes) -> bytes:
    """A polar stereographic or a conic grid."""
    is_polar = unsigned(section, 6) == _POLAR
    true_latitude = to_signed(_POLAR_TRUE_LATITUDE, 4) if is_polar else _angle(section, 29)
    template = _angle(section, 11) + _angle(section, 14) + _flags(section) + true_latitude + _angle(section, 18)
    template += _distance(section, 21) + _distance(section, 24) + section[26:27] + _scan_mode(section)
    if not is_polar:
        template += _angle(section, 29) + _angle(section, 32) + _angle(section, 35) + _angle(section, 38)
    return template


def _earth(section: bytes) -> bytes:
    is_oblate = unsigned(section, 17) & _OBLATE_EARTH
    return bytes([_SPHEROID_IN_GRIB2 if is_oblate else _SPHERE_IN_GRIB2]) + b"\xff" * 15


def _flags(section: bytes) -> bytes:
    flags = unsigned(section, 17)
    return bytes([(_BOTH_INCREMENTS_IN_GRIB2 if flags & _INCREMENTS_GIVEN else 0) | flags & WINDS_FOLLOW_GRID])


def _scan_mode(section: bytes) -> bytes:
    return bytes([unsigned(section, 28) & (WESTWARD | NORTHWARD | COLUMN_MAJOR)])


def _count(section: bytes, octet: int) -> bytes:
    return _NOT_GIVEN if is_missing(section, octet, 2) else unsigned(section, octet, 2).to_bytes(4)


def _increment(section: bytes, octet: int) -> bytes:
    return _NOT_GIVEN if is_missing(section, octet, 2) else (1000 * unsigned(section, octet, 2)).to_bytes(4)


def _angle(section: bytes, octet: int, shift: int = 0) -> bytes:
    if is_missing(section, octet, 3):
        return _NOT_GIVEN
    return to_signed(1000 * signed(section, octet, 3) + shift, 4)


def _distance(section: bytes, octet: int) -> bytes:
    """From metres to millimetres, which is the same factor as for an angle."""
    return _angle(section, octet)
