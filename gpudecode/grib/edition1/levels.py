"""GRIB1's levels (code table 3) as the two fixed surfaces of GRIB2."""

from functools import lru_cache
from typing import NamedTuple

from gpudecode.grib.octets import MISSING, to_signed
from gpudecode.grib.parameters import ECMWF, JMA, NCEP, table_owner

GROUND = 1


class _Scale(NamedTuple):
    """A kind of surface in GRIB2, whose value is (origin + step * stated) * 10^-factor."""

    kind: int
    factor: int = 0
    origin: int = 0
    step: int = 1


_NO_VALUE = b"\xff" * 5
_NO_SURFACE = bytes([MISSING]) + _NO_VALUE
_HECTOPASCALS = _Scale(100, step=100)
_KILOPASCALS = _Scale(100, step=1000)
_BELOW_1100_HECTOPASCALS = _Scale(100, origin=110_000, step=-100)
_ABOVE_GROUND_PRESSURE = _Scale(108, step=100)
_DEPTH = _Scale(106, factor=2)

_WITHOUT_VALUE = {**{kind: kind for kind in range(1, 10)}, 102: 101, 200: 10}
# The value takes both octets.
_LEVELS = {
    20: _Scale(20, factor=2),
    100: _HECTOPASCALS,
    103: _Scale(102),
    105: _Scale(103),
    107: _Scale(104, factor=4),
    109: _Scale(105),
    111: _DEPTH,
    113: _Scale(107),
    115: _ABOVE_GROUND_PRESSURE,
    117: _Scale(109, factor=9),
    119: _Scale(111, factor=4),
    125: _Scale(103, factor=2),
    160: _Scale(160),
}
_LOCAL_LEVELS = {(ECMWF, 210): _Scale(100), (NCEP, 126): _Scale(100), (JMA, 213): _Scale(151)}
# One octet each gives the top and the bottom.
_LAYERS = {
    101: (_KILOPASCALS,) * 2,
    104: (_Scale(102, step=100),) * 2,
    106: (_Scale(103, step=100),) * 2,
    108: (_Scale(104, factor=2),) * 2,
    110: (_Scale(105),) * 2,
    112: (_DEPTH,) * 2,
    114: (_Scale(107, origin=475, step=-1),) * 2,
    116: (_ABOVE_GROUND_PRESSURE,) * 2,
    120: (_Scale(111, factor=2),) * 2,
    121: (_BELOW_1100_HECTOPASCALS,) * 2,
    128: (_Scale(104, factor=3, origin=1100, step=-1),) * 2,
    141: (_KILOPASCALS, _BELOW_1100_HECTOPASCALS),
}
_SOIL_LAYER = 112
_POTENTIAL_VORTICITY = 117
_SIGN = 0x8000
_FIRST_LOCAL = 192
_UNKNOWN = 254  # stands for a kind whose number means something else in GRIB2


@lru_cache(maxsize=4096)
def surfaces_of(centre: int, kind: int, stated: int) -> bytes:
    """The twelve octets of section 4 for a kind of level and the two octets of its value."""
    owner = table_owner(centre)
    if kind in _LAYERS:
        of_top, of_bottom = _LAYERS[kind]
        top, bottom = divmod(stated, 256)
        if kind == _SOIL_LAYER and bottom == MISSING:  # ECMWF's lowest layer ends too deep for one octet
            return _surface(of_top, top) + bytes([of_bottom.kind]) + _NO_VALUE
        return _surface(of_top, top) + _surface(of_bottom, bottom)
    if kind == _POTENTIAL_VORTICITY and stated > _SIGN:
        stated = _SIGN - stated
    scale = _LEVELS.get(kind) or _LOCAL_LEVELS.get((owner, kind))
    if scale:
        return _surface(scale, stated) + _NO_SURFACE
    if kind in _WITHOUT_VALUE and not (owner == NCEP and kind >= _FIRST_LOCAL):  # NCEP's own are the same in both
        return bytes([_WITHOUT_VALUE[kind]]) + _NO_VALUE + _NO_SURFACE
    if kind < _FIRST_LOCAL:
        return _surface(_Scale(_UNKNOWN), kind) + _surface(_Scale(_UNKNOWN), stated)
    return (_surface(_Scale(kind), stated) if stated else bytes([kind]) + _NO_VALUE) + _NO_SURFACE


def _surface(scale: _Scale, stated: int) -> bytes:
    return bytes([scale.kind, scale.factor]) + to_signed(scale.origin + scale.step * stated, 4)
