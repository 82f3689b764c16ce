from typing import Any

from numpy.typing import NDArray

from gpudecode.grib.field import Field, Source
from gpudecode.sources.table import Context, Tools

# The records; sections 4 and 5 of each field; the discipline and sections 1 and 3 of each context; and the labels
# without the run's time, unless that cannot be taken out.
_Headers = tuple[bytes, list[bytes], list[bytes], bytes | None]

def read_headers(
    stretch: tuple[int, int, int],  # a descriptor, and the start and the size of what is scanned of its file
    most_fields: int,
    time_octets: bytes,  # two for each template, as `product_templates.time_octets` gives them
    /,
) -> _Headers | None: ...
def build_fields(
    tools: Tools, source: Source, records: NDArray[Any], sections: list[bytes], contexts: list[Context], /
) -> list[Field]: ...
