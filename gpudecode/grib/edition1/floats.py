"""GRIB1's floating-point numbers, which are IBM's: a sign, a power of 16 and a fraction of 24 bits."""

import math
import struct

from gpudecode.grib.octets import HeaderError

_IEEE = struct.Struct(">f")


def as_ieee(octets: bytes) -> bytes:
    """The same number in four octets of IEEE 754, which hold every fraction of 24 bits exactly."""
    power = (octets[0] & 0x7F) - 64
    magnitude = math.ldexp(int.from_bytes(octets[1:4]), 4 * power - 24)
    try:
        return _IEEE.pack(-magnitude if octets[0] & 0x80 and magnitude else magnitude)
    except OverflowError:
        raise HeaderError(f"the number {magnitude:g} is too large for 32 bits") from None
