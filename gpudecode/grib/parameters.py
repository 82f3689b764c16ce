"""Names and units of parameters (code table 4.2)."""

from functools import cache
from pathlib import Path
from typing import NamedTuple

JMA, NCEP, ECMWF = 34, 7, 98
FIRST_LOCAL_CODE = 192

_USES_TABLES_OF = {8: NCEP, 9: NCEP, 59: NCEP}
_NOT_AS_THE_OWNER = {(8, 0, 1, 192)}  # NDFD's index into its weather strings


class Parameter(NamedTuple):
    name: str
    units: str = ""
    standard_name: str = ""


def table_owner(centre: int) -> int:
    """The centre whose local codes this centre's files use."""
    return _USES_TABLES_OF.get(centre, centre)


def find_parameter(centre: int, code: tuple[int, int, int]) -> Parameter | None:
    """`code` is discipline, category and number. A local one means something only for its own centre."""
    if (centre, *code) in _NOT_AS_THE_OWNER:
        return None
    return _table().get((table_owner(centre) if max(code) >= FIRST_LOCAL_CODE else None, *code))


@cache
def _table() -> dict[tuple[int | None, ...], Parameter]:
    lines = Path(__file__).with_name("parameters.tsv").read_text("utf-8").splitlines()
    rows = (line.split("\t") for line in lines[1:])
    return {tuple(int(code) if code else None for code in row[:4]): Parameter(*row[4:]) for row in rows}
