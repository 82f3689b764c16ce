"""Takes the ordinary fields of a local file through kernels/headers, which is several times as fast as the scanner."""

from collections.abc import Callable, Iterator
from dataclasses import fields
from typing import NamedTuple

from gpudecode.grib.field import Field, Source, Span
from gpudecode.grib.grid import Grid
from gpudecode.grib.octets import HeaderError
from gpudecode.grib.packing import Groups, Packing
from gpudecode.grib.product import Message, Product, parse_product
from gpudecode.grib.product_templates import member_octets
from gpudecode.grib.scanner import Walk
from gpudecode.sources.readers import LocalReader, Reader

try:
    import gpudecode.sources._walk as _walk
except ImportError:
    IS_BUILT = False
else:
    IS_BUILT = True

_FIELDS_A_CALL = 256
_ATTRIBUTES = tuple(attribute.name for attribute in fields(Field))


class Tools(NamedTuple):
    """What the C code builds fields with."""

    field: type = Field
    attributes: tuple[str, ...] = _ATTRIBUTES
    span: type = Span
    packing: type = Packing
    groups: type = Groups
    product: type = Product
    parse_product: Callable[[Message, bytes], Product] = parse_product
    member_octets: Callable[[int, int], tuple[int, int]] = member_octets
    header_error: type = HeaderError


_TOOLS = Tools()


def walk_for(reader: Reader) -> Walk | None:
    """None if the file is remote, or if the extension was not built."""
    if not (IS_BUILT and isinstance(reader, LocalReader)):
        return None

    def walk(source: Source, position: int, message: Message, grid: Grid, bitmap: Span | None) -> Iterator[list[Field]]:
        shared = (source, message, grid, grid.points, bitmap)
        known: dict[bytes, Product] = {}
        while found := _walk.take_fields(_TOOLS, reader.stretch, position, _FIELDS_A_CALL, *shared, known):
            yield found
            if len(found) < _FIELDS_A_CALL:
                return
            position = found[-1].data.offset + found[-1].data.length

    return walk
