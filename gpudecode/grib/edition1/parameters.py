"""The GRIB2 code of a GRIB1 parameter, with the level and the statistic that the parameter implies."""

from functools import lru_cache
from typing import NamedTuple

from gpudecode.grib.parameters import ECMWF, FIRST_LOCAL_CODE, is_local
from gpudecode.grib.tables import Code, rows_of

OWN_DISCIPLINE = FIRST_LOCAL_CODE  # as in ecCodes, a parameter without a GRIB2 code has 192.table.number
WMO_TABLE = 2

_WMO_VERSIONS = (1, 2, 3)  # from 128 on, their numbers are each centre's own


class Meaning(NamedTuple):
    """What a parameter is in GRIB2."""

    code: Code
    surfaces: bytes = b""  # the level of ECMWF's "surface" parameters, such as 2 m
    process: int | None = None  # code table 4.10
    hours: int | None = None  # over which the process is taken
    is_always_processed: bool = False  # even where the header gives an instant, as ECMWF's do


@lru_cache(maxsize=4096)
def meaning_of(centre: int, subcentre: int, table: int, number: int) -> Meaning:
    own_code = (OWN_DISCIPLINE, table, number)
    key = (OWN_DISCIPLINE, WMO_TABLE if table in _WMO_VERSIONS else table, number)
    owner = ECMWF if subcentre == ECMWF else centre  # a centre says so that it uses ECMWF's tables
    rows = rows_of("edition1.tsv", None, key) or rows_of("edition1.tsv", owner, key)
    if not rows:
        return Meaning(own_code)
    code_text, surfaces, process, hours = rows[0]
    discipline, category, parameter = map(int, code_text.split(".")) if code_text else own_code
    code = (discipline, category, parameter)
    if owner != centre and is_local(code):  # in GRIB2, a local code is always the centre's own
        code = own_code
    statistic = (int(process) if process else None, int(hours) if hours else None)
    return Meaning(
        code, bytes.fromhex(surfaces), *statistic, is_always_processed=owner == ECMWF and table not in _WMO_VERSIONS
    )
