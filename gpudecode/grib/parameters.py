"""Names, descriptions and units of parameters (code table 4.2).

parameters.tsv gives the names. It is closed, since a new row would rename a variable that outputs already hold.
Every other parameter is named by its numbers, and has its units in descriptions.tsv.
"""

from functools import cache
from pathlib import Path
from typing import NamedTuple

from gpudecode.grib.tables import Code, rows_of

# Common code table C-11
JMA = 34
NCEP = 7
NDFD = 8
DWD = 78
ECMWF = 98
MRMS = 161

FIRST_LOCAL_CODE = 192

_USES_TABLES_OF = {NDFD: NCEP, 9: NCEP, 59: NCEP}
_NDFD_PRECIPITATION_POTENTIAL = (0, 1, 193)
# The codes to which NDFD gives a meaning of its own
_NOT_AS_AT_NCEP = {
    (0, 0, 193),
    (0, 0, 205),
    (0, 1, 192),
    _NDFD_PRECIPITATION_POTENTIAL,
    *((0, 19, number) for number in (194, 203, 204, 217, 235, 236, 238, 239)),
}


class Parameter(NamedTuple):
    """What a parameter's code stands for: our name for it, its units and its CF standard name."""

    name: str
    units: str = ""
    standard_name: str = ""


class Description(NamedTuple):
    """What the WMO's or a centre's table says of a parameter. A part that it does not give is empty."""

    text: str = ""
    units: str = ""
    kind: str = ""  # a `ValueKind`
    traits: str = ""  # each `Trait`, with spaces between
    categories: str = ""  # the entries of its code table, as in `0=no 1=yes`
    short_name: str = ""  # that of wgrib2; for JMA, ours


def table_owner(centre: int) -> int:
    """The centre whose local codes this centre's files use."""
    return _USES_TABLES_OF.get(centre, centre)


def is_local(code: Code) -> bool:
    return max(code) >= FIRST_LOCAL_CODE


def defining_centre(centre: int, code: Code) -> int | None:
    """The centre whose meaning a code has in this centre's files; None for the WMO's."""
    if not is_local(code):
        return None
    if centre == NDFD and code in _NOT_AS_AT_NCEP:
        return NDFD
    return table_owner(centre)


def numeric_name(code: Code) -> str:
    return "param_{}_{}_{}".format(*code)


def find_parameter(centre: int, code: Code) -> Parameter | None:
    """Look up a parameter that has a name. A local code means something only for its own centre."""
    if centre == NDFD and code == _NDFD_PRECIPITATION_POTENTIAL:  # outputs hold it under NCEP's name
        return Parameter(_table()[NCEP, *code].name, "%")
    return _table().get((defining_centre(centre, code), *code))


def is_own_name(text: str) -> bool:
    """Whether a parameter has this name here, whatever other decoders mean by it."""
    return any(parameter.name == text for parameter in _table().values())


def begins_with_a_parameter(name: str) -> bool:
    """Whether a name begins as those of all variables do. An accumulated rate has lost its `_rate`."""
    stems = ("param", *(parameter.name.removesuffix("_rate") for parameter in _table().values()))
    return any(f"{name}_".startswith(f"{stem}_") for stem in stems)


def find_description(centre: int, code: Code) -> Description:
    """Look up any parameter, with or without a name. NDFD's own table comes before NCEP's."""
    rows = rows_of("descriptions.tsv", centre, code)
    rows = rows or rows_of("descriptions.tsv", defining_centre(centre, code), code)
    return Description(*rows[0]) if rows else Description()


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
