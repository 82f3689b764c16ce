"""Cuts a GRIB2 file into what a back end takes, without the product's scanner."""

from gpudecode.backends.protocol import Packed
from gpudecode.grib.packing import parse_packing


def packed_fields(data):
    """Yields (points, Packed) for each field of the GRIB2 messages in `data`."""
    start = data.find(b"GRIB")
    while start >= 0:
        end, position = start + int.from_bytes(data[start + 8 : start + 16]), start + 16
        while position < end - 4:
            section = data[position : position + int.from_bytes(data[position : position + 4])]
            position += len(section)
            if section[4] == 3:
                points = int.from_bytes(section[6:10])
            elif section[4] == 5:
                packing = parse_packing(section)
            elif section[4] == 6:
                indicator = section[5]
                if indicator == 0:
                    bitmap = section[6:]
            elif section[4] == 7:
                yield points, Packed(packing, section[5:], None if indicator == 255 else bitmap)
        start = data.find(b"GRIB", end)
