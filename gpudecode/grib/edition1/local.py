"""What the centres add to GRIB1's product definition from octet 41 on: above all, the member of an ensemble."""

from functools import lru_cache
from typing import NamedTuple

from gpudecode.grib.octets import MISSING, HeaderError, need, unsigned
from gpudecode.grib.parameters import ECMWF, JMA, NCEP

FIRST_OCTET = 41

_FORECAST = 2  # code table 4.3
# Code table 4.6
_CONTROL = 1
_NEGATIVE = 2
_POSITIVE = 3

# ECMWF's local definitions. The first kind gives the member and the ensemble's size in octets 50 and 51.
_WITH_MEMBER = (1, 17, 18, 26, 27, 28, 30, 31, 36, 37, 40, 49, 50, 218, 244, 245)
_SEASONAL = (12, 15, 16, 23)  # the member takes both octets
_SEASONAL_MONTH = 16
# The fields of these differ in labels that are not translated, so they would be taken for each other.
_REFUSED = {
    2: "clusters",
    3: "satellite images",
    4: "ocean model data",
    5: "probabilities",
    9: "singular vectors",
    10: "tubes",
    13: "wave spectra",
    14: "brightness temperatures",
    19: "the extreme forecast index and quantiles",
    21: "sensitive areas",
    24: "satellite channels",
    29: "clusters",
    32: "clusters",
}
# The types, streams and classes of ECMWF's archive
_MEMBER_TYPES = (10, 11)
_DERIVED_OF_TYPE = {17: 0, 18: 4}  # the mean and the spread, in code table 4.7
_KIND_OF_TYPE = {12: 6, 13: 7, 20: 9, 33: 20}  # errors, a climatology and increments, in code table 4.3
_PROCESS_OF_TYPE = {80: 0, 81: 2, 82: 3, 83: 6}  # over a month of a seasonal forecast, in code table 4.10
_ENSEMBLE_ANALYSES = (1030, 1088, 1242, 1243, 1244, 1245, 1249, 1250)
_MEANS_OF_DAYS = (1071, 1243)
_ERA5 = 23
_ERA5_LAND = 33

# NCEP's extension for ensembles
_NCEP_ENSEMBLE = 1
_NCEP_LENGTH = 45  # a longer one gives a probability or a cluster
_NCEP_WHOLE_ENSEMBLE = 5
_NCEP_DERIVED = {1: 0, 2: 1, 11: 2, 12: 3}
_NCEP_PROBABILITIES = (191, 192)  # parameters


class Local(NamedTuple):
    """What a local extension says, in GRIB2's terms."""

    member: bytes = b""  # its type, its number and the ensemble's size, as in template 4.1
    derived: bytes = b""  # a statistic and the ensemble's size, as in template 4.2
    kind: int = _FORECAST
    month: tuple[int, int, int] | None = None  # the year, the month and the statistic of a monthly forecast
    hours: int | None = None  # of each amount, mean and extreme, where the header gives only its end
    sums_from_start: bool = False  # whatever interval the header gives


@lru_cache(maxsize=4096)
def read_local(centre: int, subcentre: int, number: int, extension: bytes) -> Local:
    """Read the extension of the parameter with this number. That of another centre says nothing."""
    section = bytes(FIRST_OCTET - 1) + extension  # so that octets count as in the manuals
    if not any(extension):
        return Local()
    if ECMWF in (centre, subcentre) or (centre == JMA and extension[0] == 1):
        return _of_ecmwf(section)
    if centre == NCEP and extension[0] == _NCEP_ENSEMBLE and len(section) >= _NCEP_LENGTH:
        return _of_ncep(section, number)
    return Local()


def _of_ecmwf(section: bytes) -> Local:
    definition = unsigned(section, 41)
    if definition in _REFUSED:
        raise HeaderError(f"ECMWF's local definition {definition} of GRIB1 ({_REFUSED[definition]}) is not supported")
    if definition not in (*_WITH_MEMBER, *_SEASONAL):
        return Local()
    need(section, 51, f"ECMWF's local definition {definition}")
    archive_class, archive_type, stream = unsigned(section, 42), unsigned(section, 43), unsigned(section, 44, 2)
    local = Local(kind=_KIND_OF_TYPE.get(archive_type, _FORECAST), sums_from_start=archive_class == _ERA5_LAND)
    if stream in _MEANS_OF_DAYS:
        local = local._replace(hours=24)
    elif archive_class == _ERA5:
        local = local._replace(hours=3 if stream in _ENSEMBLE_ANALYSES else 1)
    if definition == _SEASONAL_MONTH and archive_type in _PROCESS_OF_TYPE:
        year, month = divmod(unsigned(section, 56, 4), 100)
        local = local._replace(month=(year, month, _PROCESS_OF_TYPE[archive_type]))

    is_seasonal = definition in _SEASONAL
    number, size = (unsigned(section, 50, 2), 0) if is_seasonal else (unsigned(section, 50), unsigned(section, 51))
    if archive_type in _DERIVED_OF_TYPE:
        return local._replace(derived=bytes([_DERIVED_OF_TYPE[archive_type], size]))
    if number >= MISSING:
        raise HeaderError(f"member {number:,} is past the limit of {MISSING - 1} for GRIB1")
    if size or number or is_seasonal or archive_type in _MEMBER_TYPES or stream in _ENSEMBLE_ANALYSES:
        return local._replace(member=bytes([_POSITIVE if number else _CONTROL, number, size]))
    return local


def _of_ncep(section: bytes, parameter: int) -> Local:
    kind, number, product = section[41:44]
    size = unsigned(section, 61)
    if kind == _CONTROL:
        return Local(member=bytes([_CONTROL, 0, size]))
    if kind in (_NEGATIVE, _POSITIVE):
        return Local(member=bytes([kind, number, size]))
    if kind == _NCEP_WHOLE_ENSEMBLE and product in _NCEP_DERIVED and parameter not in _NCEP_PROBABILITIES:
        return Local(derived=bytes([_NCEP_DERIVED[product], size]))
    raise HeaderError(f"NCEP's ensemble product {product} of type {kind} in GRIB1 is not supported")
