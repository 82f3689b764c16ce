"""Which kernels decode a field, as far as its headers tell. fast_values.cu says why the limits are these."""

import struct
from enum import IntEnum

from gpudecode.grib.packing import Groups, Packing

SHARE = 32  # the values that one thread unpacks, which is also the length of JMA's groups
STRIP = 32 * SHARE  # those of a warp

_MOST_GROUP_BITS = 28
_MOST_SIMPLE_BITS = 24
_MOST_VALUES = (1 << 27) - 2 * STRIP  # a listed group has 27 bits for its end
_FLOAT32_EXPONENTS = range(-149, 128)
_FLOAT32 = struct.Struct("<f")


class Route(IntEnum):
    """The kernels use the same numbers, and may lower a field's route to GENERAL."""

    GENERAL = 0  # 64-bit integers, for any field
    FAST_EVEN = 1  # 32-bit integers, and one width for each share
    FAST_LISTED = 2  # 32-bit integers, and groups of any length


def route_of(packing: Packing, minimum: int) -> Route:
    """The route to float32 of a field whose sizes show no fault. `minimum` is that of its differences."""
    groups = packing.groups
    if packing.size > _MOST_VALUES:
        return Route.GENERAL
    if packing.constant:
        return Route.FAST_EVEN
    if groups is None:
        return Route.FAST_EVEN if packing.bits <= _MOST_SIMPLE_BITS else Route.GENERAL
    if groups.missing_management or packing.bits > _MOST_GROUP_BITS or abs(minimum) >> _MOST_GROUP_BITS:
        return Route.GENERAL
    if is_regular(groups, packing.size) and groups.last_length <= SHARE:
        return Route.FAST_EVEN
    return Route.FAST_LISTED


def is_regular(groups: Groups, size: int) -> bool:
    """Whether every group but the last has 32 values, provided that the lengths add up to `size`.

    None is shorter than the length reference, so if the size leaves no value over, none is longer.
    """
    full_groups = SHARE * (groups.number - 1)
    return groups.length_reference == SHARE and full_groups + groups.last_length == size


def scales_in_float32(packing: Packing) -> bool:
    """Whether one fused multiply-add of float32 gives the bits that the scaling in float64 does."""
    if not packing.constant and (packing.decimal_scale or packing.binary_scale not in _FLOAT32_EXPONENTS):
        return False
    try:
        return bool(_FLOAT32.unpack(_FLOAT32.pack(packing.reference))[0] == packing.reference)
    except OverflowError:
        return False
