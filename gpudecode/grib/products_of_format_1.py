"""Section 4 as the release that wrote format version 1 read it.

A ledger keeps GRIB's own sections, and each stored field lies in the slot that its labels gave at the time. So the
fields that this release stored are always read its way, even where that is now known to be wrong.
"""

from gpudecode.grib.octets import need, unsigned
from gpudecode.grib.product import Message, Product, read_product
from gpudecode.grib.product_templates import extended_by_jma, find_layout
from gpudecode.grib.times import parse_times_of_format_1

# The first and the last of each stretch of templates that it knew, beside JMA's.
_KNOWN = (
    (0, 15),
    (32, 34),
    (40, 50),
    (55, 55),
    (57, 63),
    (67, 68),
    (70, 73),
    (76, 87),
    (103, 104),
    (108, 111),
    (117, 120),
    (124, 127),
    (144, 145),
    (152, 159),
    (166, 198),
)


def product_in_format_1(message: Message, section: bytes) -> Product:
    need(section, 11, "a product definition")
    number = unsigned(section, 8, 2)
    if any(first <= number <= last for first, last in _KNOWN):
        layout, octets = find_layout(number, message.centre, section)
    else:
        layout = extended_by_jma(number, message.centre, section)
        octets = section
    if layout:
        layout = layout._replace(read_times=parse_times_of_format_1)
    return read_product(message, section, layout, octets)
