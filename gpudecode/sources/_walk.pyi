from gpudecode.grib.field import Field, Source, Span
from gpudecode.grib.grid import Grid
from gpudecode.grib.product import Message, Product
from gpudecode.sources.walking import Tools

def take_fields(
    tools: Tools,
    stretch: tuple[int, int, int],  # a descriptor, and the start and the size of what is scanned of its file
    position: int,
    most: int,
    source: Source,
    message: Message,
    grid: Grid,
    points: int,
    bitmap: Span | None,
    known: dict[bytes, Product],
    /,
) -> list[Field]: ...
