"""Names and units of parameters (code table 4.2)."""

from functools import cache
from pathlib import Path
from typing import NamedTuple

# Common code table C-11
JMA = 34
NCEP = 7
ECMWF = 98

FIRST_LOCAL_CODE = 192

_USES_TABLES_OF = {8: NCEP, 9: NCEP, 59: NCEP}
_NOT_AS_THE_OWNER = {(8, 0, 1, 192)}  # NDFD's index into its weather strings


class Parameter(NamedTuple):
    """What a parameter's code stands for: our name for it, its units and its CF standard name."""

    name: str
    units: str = ""
    standard_name: str = ""


def table_owner(centre: int) -> int:
    """The centre whose local codes this centre's files use."""
    return _USES_TABLES_OF.get(centre, centre)


def find_parameter(centre: int, code: tuple[int, int, int]) -> Parameter | None:
    """Look up a discipline, category and number. A local code means something only for its own centre."""
    if (centre, *code) in _NOT_AS_THE_OWNER:
        return None
    is_local = max(code) >= FIRST_LOCAL_CODE
    owner = table_owner(centre) if is_local else None
    return _table().get((owner, *code))


@cache
def _table() -> dict[tuple[int | None, ...], Parameter]:
    """The parameters by centre, discipline, category and number. The centre is None for the WMO's own."""
    lines = Path(__file__).with_name("parameters.tsv").read_text("utf-8").splitlines()
    table = {}
    for line in lines[1:]:
        cells = line.split("\t")
        key = tuple(int(code) if code else None for code in cells[:4])
        table[key] = Parameter(*cells[4:])
    return table
