"""The coefficients of hybrid levels, from which their pressures or heights are computed."""

import math
import struct
from collections.abc import Sequence
from functools import lru_cache

from gpudecode.grib.levels import HYBRID
from gpudecode.grib.octets import unsigned
from gpudecode.grib.product import Product

_SHORTEST_TEMPLATE = 34  # octets, of a section that has a level
_ROUNDING = 1e-5  # of a coefficient, as by a conversion from GRIB1


def coefficients_of(product: Product) -> tuple[float, ...]:
    """The coefficients that follow the template of a field on hybrid levels, if all of them are numbers."""
    if not product.level.axis.startswith(HYBRID):
        return ()
    section = product.section
    count = unsigned(section, 6, 2)
    start = len(section) - 4 * count
    if count == 0 or start < _SHORTEST_TEMPLATE:
        return ()
    return _finite_floats(section[start:])


@lru_cache(maxsize=64)
def _finite_floats(octets: bytes) -> tuple[float, ...]:
    """The numbers in the octets, or none if one is not finite. Every field of a model repeats some hundreds."""
    values = struct.unpack(f">{len(octets) // 4}f", octets)
    return values if all(map(math.isfinite, values)) else ()


def are_the_same_levels(one: Sequence[float], other: Sequence[float]) -> bool:
    if len(one) != len(other):
        return False
    return all(math.isclose(first, second, rel_tol=_ROUNDING) for first, second in zip(one, other, strict=True))
