"""Takes a region or sites from a huge constant field without expanding it. A few bytes can stand for a gigabyte."""

import numpy as np

from gpudecode.backends.protocol import Bytes, Packed
from gpudecode.grib.grid import Grid
from gpudecode.products.extraction import Extraction
from gpudecode.statistics import Values

_MANY_POINTS = 1 << 22


def is_huge_constant(field: Packed, grid: Grid, extraction: Extraction) -> bool:
    """Whether `extract_constant` pays. A field with a fault is left to the back end, which names that."""
    if grid.points < _MANY_POINTS or extraction.is_whole_grid or not field.packing.constant:
        return False
    return field.bitmap is None or _count_marks(field.bitmap, grid.points) == field.packing.size


def extract_constant(field: Packed, grid: Grid, extraction: Extraction) -> Values:
    """The values that decoding the field and taking the extraction from it would give."""
    assert extraction.points is not None
    taken = np.full(extraction.points.shape, field.packing.reference, np.float32)
    if field.bitmap is not None:
        bits = grid.file_order_of(extraction.points)
        octets = np.frombuffer(field.bitmap, np.uint8)[bits // 8]
        taken[octets & (0x80 >> (bits % 8)) == 0] = np.nan
    values: Values = extraction.from_points(taken[np.newaxis])[0]
    return values


def _count_marks(bitmap: Bytes, points: int) -> int:
    octets = np.frombuffer(bitmap, np.uint8)
    whole_octets, further_bits = divmod(points, 8)
    in_last_octet = np.unpackbits(octets[whole_octets:])[:further_bits]
    return int(np.bitwise_count(octets[:whole_octets]).sum(dtype=np.int64) + in_last_octet.sum())
