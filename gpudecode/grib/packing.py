"""Section 5: how the values of a field are packed."""

import math
import struct
from typing import NamedTuple

from gpudecode.grib.octets import HeaderError, need, signed, unsigned

# Code table 5.0
SIMPLE = 0
COMPLEX = 2
DIFFERENCED = 3
IEEE = 4
JPEG2000 = 40
PNG = 41
CCSDS = 42
RUN_LENGTH = 200
TILES = 49152  # our own, from the range for local use: see `tiles.py`
TILES_MARK = b"gpudecode tiles, version 1"

MAX_BITS = 32

# Beyond these, a factor comes near the limits of double precision.
_MAX_BINARY_SCALE = 900
_MAX_DECIMAL_SCALE = 300
_SIGN = 0x8000  # of a number in two octets
_IEEE_BITS = {1: 32, 2: 64}  # code table 5.7

_LENGTHS = {SIMPLE: 20, COMPLEX: 47, DIFFERENCED: 49, IEEE: 12, JPEG2000: 20, PNG: 20, CCSDS: 25, RUN_LENGTH: 17}
_SPECTRAL = {50, 51, 53}
_PROVISIONAL = {40000: JPEG2000, 40010: PNG}  # NCEP's numbers from before the WMO assigned any
_HEAD = struct.Struct(">5xIH")  # octets 6-11
_SCALING = struct.Struct(">11xfHHB")  # octets 12-20
_GROUPS = struct.Struct(">22xB8xIBBIBIB")  # octets 23 and 32-47


class Groups(NamedTuple):
    """The group structure of templates 5.2 and 5.3."""

    missing_management: int  # 0 none, 1 all ones is missing, 2 so is all ones less one
    number: int
    width_reference: int
    width_bits: int
    length_reference: int
    length_increment: int
    last_length: int
    length_bits: int
    order: int = 0  # of spatial differencing; 0 in 5.2
    descriptor_octets: int = 0


NO_GROUPS = Groups(0, 0, 0, 0, 0, 0, 0, 0)


class Packing(NamedTuple):
    """How the values of a field are stored in section 7.

    A value is (reference + X * 2^binary_scale) * 10^-decimal_scale, for a packed integer X.
    """

    template: int
    size: int  # packed values: the grid's points, less those that a bitmap leaves out
    reference: float = 0.0
    binary_scale: int = 0
    decimal_scale: int = 0
    bits: int = 0  # of a value; in 5.2 and 5.3, of a group's reference
    groups: Groups | None = None
    ccsds: tuple[int, int, int] | None = None  # flags, block size, reference sample interval
    levels: tuple[int, ...] = ()  # 5.200: the X of levels 1 to the highest in use
    tiles: bytes = b""  # TILES: their directory

    @property
    def binary_factor(self) -> float:
        return math.ldexp(1.0, self.binary_scale)

    @property
    def decimal_factor(self) -> float:
        return float(f"1e{-self.decimal_scale}")  # the nearest float64, which a power is not on every system

    @property
    def step(self) -> float:
        """The distance between two neighbouring values that the packing can tell apart."""
        return 0.0 if self.template == IEEE else self.binary_factor * self.decimal_factor

    @property
    def constant(self) -> bool:
        """Whether every value is the reference. As in ecCodes, g2c and wgrib2, it is not scaled."""
        return self.groups.number == 0 if self.groups else self.bits == 0

    @property
    def ignores_decimal_scale(self) -> bool:
        """Whether `constant` gives another value than the formula of the WMO manual would."""
        return self.decimal_scale != 0 and self.reference != 0 and self.constant


def parse_packing(section: bytes) -> Packing:
    if len(section) < _HEAD.size:
        need(section, _HEAD.size, "a data representation")
    size, template = _HEAD.unpack_from(section)
    if template not in _LENGTHS:
        if template == TILES and section.startswith(TILES_MARK, _SCALING.size):
            return _tiles(section, size)
        if template in _SPECTRAL:
            raise HeaderError(f"the field holds spectral coefficients (template 5.{template}), not grid points")
        if template not in _PROVISIONAL:
            raise HeaderError(f"packing 5.{template} (code table 5.0) is not supported")
        template = _PROVISIONAL[template]
    if len(section) < _LENGTHS[template]:
        need(section, _LENGTHS[template], f"template 5.{template}")
    if template == IEEE:
        return _ieee(section, size)
    if template == RUN_LENGTH:
        return _run_length(section, size)

    reference, binary, decimal, bits = _SCALING.unpack_from(section)
    # Sign and magnitude, written out because this runs for every field.
    if binary >= _SIGN:
        binary = _SIGN - binary
    if decimal >= _SIGN:
        decimal = _SIGN - decimal
    if bits > MAX_BITS:
        raise HeaderError(f"{bits} bits a value; at most {MAX_BITS} are supported")
    if not math.isfinite(reference):
        raise HeaderError(f"the reference value is {reference}")
    _check_scales(binary, decimal)
    groups = _groups(section, template, size) if template in (COMPLEX, DIFFERENCED) else None
    ccsds = (section[21], section[22], unsigned(section, 24, 2)) if template == CCSDS else None
    return Packing(template, size, reference, binary, decimal, bits, groups, ccsds)


def check_counts(packing: Packing, points: int, has_bitmap: bool, data_octets: int) -> None:
    """Raise HeaderError if the number of values fits neither the grid nor the data."""
    if packing.size != points and (not has_bitmap or packing.size > points):
        raise HeaderError(f"{packing.size:,} values are packed for a grid of {points:,} points")
    if packing.template in (SIMPLE, IEEE) and packing.size * packing.bits > 8 * data_octets:
        raise HeaderError(f"{packing.size:,} values of {packing.bits} bits do not fit {data_octets:,} octets")


def _check_scales(binary: int, decimal: int) -> None:
    if abs(binary) > _MAX_BINARY_SCALE or abs(decimal) > _MAX_DECIMAL_SCALE:
        raise HeaderError(f"the scale factors 2^{binary} and 10^{-decimal} are out of range")


def _groups(section: bytes, template: int, size: int) -> Groups:
    order = descriptor_octets = 0
    if template == DIFFERENCED and section[47]:
        order = section[47]
        descriptor_octets = section[48]
    groups = Groups._make((*_GROUPS.unpack_from(section), order, descriptor_octets))
    if groups.number == 0:
        return NO_GROUPS
    if groups.missing_management > 2:
        raise HeaderError(f"missing-value management {groups.missing_management} (code table 5.5) is unknown")
    if order > 2:
        raise HeaderError(f"spatial differencing of order {order} (code table 5.6) is unknown")
    if descriptor_octets > 4:
        raise HeaderError(f"descriptors of {descriptor_octets} octets; at most 4 are supported")
    if max(groups.width_bits, groups.length_bits) > MAX_BITS:
        raise HeaderError(f"group widths or lengths of more than {MAX_BITS} bits")
    if groups.number > size + 1:
        raise HeaderError(f"{groups.number} groups for {size} values")
    return groups


def _tiles(section: bytes, size: int) -> Packing:
    """The scale factors are those of the tile with the coarsest packing."""
    binary, decimal = signed(section, 16, 2), signed(section, 18, 2)
    _check_scales(binary, decimal)
    return Packing(TILES, size, 0.0, binary, decimal, MAX_BITS, tiles=section[_SCALING.size + len(TILES_MARK) :])


def _ieee(section: bytes, size: int) -> Packing:
    precision = unsigned(section, 12)
    if precision not in _IEEE_BITS:
        raise HeaderError(f"floating-point precision {precision} (code table 5.7) is not supported")
    return Packing(IEEE, size, bits=_IEEE_BITS[precision])


def _run_length(section: bytes, size: int) -> Packing:
    bits = unsigned(section, 12)
    highest = unsigned(section, 13, 2)
    defined = unsigned(section, 15, 2)
    need(section, 17 + 2 * defined, f"template 5.200 with {defined} levels")
    if not 1 <= bits <= 16:
        raise HeaderError(f"run-length packing with {bits} bits; 1 to 16 are supported")
    if highest > defined or highest >= 1 << bits:
        raise HeaderError(f"run-length level {highest} is in use, with {defined} defined in {bits} bits")
    # Signed, as in wgrib2: JMA's landslide risk has -2 for the sea. ecCodes reads them without a sign.
    levels = tuple(signed(section, 18 + 2 * level, 2) for level in range(highest))
    return Packing(RUN_LENGTH, size, decimal_scale=signed(section, 17), bits=bits, levels=levels)
