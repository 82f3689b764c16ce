"""GRIB1's time range indicators (code table 5) as the forecast time and the time ranges of GRIB2."""

import struct
from datetime import datetime
from functools import lru_cache
from typing import NamedTuple

from gpudecode.grib.edition1.local import Local
from gpudecode.grib.edition1.parameters import Meaning
from gpudecode.grib.octets import MISSING, HeaderError, to_signed
from gpudecode.grib.parameters import DWD, ECMWF, JMA
from gpudecode.grib.times import later, seconds_of_unit

CLIMATOLOGY = 51

# Code table 4.10
_MEAN = 0
_SUM = 1
_MAXIMUM = 2
_MINIMUM = 3
_DIFFERENCE = 4
_DEVIATION = 6
_VARIANCE = 7
# Code table 4.4
_MINUTE = 0
_HOUR = 1
_SECOND = 13

_UNITS = {13: (_MINUTE, 15), 14: (_MINUTE, 30), 254: (_SECOND, 1)}  # each with its count; the others are the same
_INSTANTS = (0, 1, 10)
_LONG_STEP = 10  # the step takes both octets
_LOCAL_INSTANTS = {(DWD, 13), (DWD, 14), (ECMWF, 14)}
_FROM_P1_TO_P2 = {2: MISSING, 3: _MEAN, 4: _SUM, 5: _DIFFERENCE}
_MEANS_BEFORE = {6: -1, 7: 1}  # from P1 before the reference time; the sign of P2
# Of N instants that lie P2 apart, from P1 on
_OF_INSTANTS = {113: _MEAN, 114: _SUM, 115: _MEAN, 116: _SUM, 118: _VARIANCE, 119: _DEVIATION, 123: _MEAN, 124: _SUM}
_SAME_VALID_TIME = 117
# JMA's and ECMWF's own. Of N periods, of which the first runs from P1 to P2.
_OF_PERIODS_A_DAY_APART = {128: _MEAN, 129: _VARIANCE}
_OF_ADJOINING_PERIODS = {130: _MEAN, 131: _VARIANCE}
_VARIANCE_OF_INSTANTS = 132
_END = struct.Struct(">H5B")


class Timing(NamedTuple):
    """When a field is valid, as section 4 of GRIB2 says it."""

    forecast: bytes  # the unit and the forecast time
    interval: bytes  # from its end to its last time range; empty at an instant
    doubt: str = ""


class _Range(NamedTuple):
    """A statistic from `start` to `end` after the reference time; or an instant, if it has no process."""

    process: int | None
    unit: int
    start: int
    end: int
    inner: "_Range | None" = None  # what each of the values is of which the statistic is taken
    doubt: str = ""


@lru_cache(maxsize=4096)
def timing_of(centre: int, reference: datetime, octets: bytes, meaning: Meaning, local: Local) -> Timing:
    """Translate octets 18 to 23 of the product definition."""
    stated_unit, first, second, indicator = octets[:4]
    unit, count = _UNITS.get(stated_unit, (stated_unit, 1))
    if indicator == _LONG_STEP:
        first, second = first << 8 | second, 0
    stated = _Range(None, unit, first * count, second * count)
    if indicator in _INSTANTS or (centre, indicator) in _LOCAL_INSTANTS:
        found = _at_step(stated, reference, meaning, local)
    elif indicator in _FROM_P1_TO_P2:
        found = _over_range(stated._replace(process=_FROM_P1_TO_P2[indicator]), meaning, local)
    elif indicator in _MEANS_BEFORE:
        found = _Range(_MEAN, unit, -stated.start, stated.end * _MEANS_BEFORE[indicator])
    elif indicator == CLIMATOLOGY:
        found = _Range(_MEAN, unit, 0, stated.end)
    else:
        found = _of_many(centre, indicator, stated, max(int.from_bytes(octets[4:6]), 1), meaning, local)
    return Timing(bytes([found.unit]) + to_signed(found.start, 4), _interval(reference, found), found.doubt)


def _at_step(stated: _Range, reference: datetime, meaning: Meaning, local: Local) -> _Range:
    """An instant; or the end of an interval, since ECMWF leaves it to the parameter to tell that there is one."""
    instant = stated._replace(end=stated.start)
    if local.month:
        year, month, process = local.month
        try:
            start_s = int((datetime(year, month, 1) - reference).total_seconds())
        except ValueError:
            raise HeaderError(f"the verifying month, {year}-{month:02}, is not a date") from None
        return _Range(process, _SECOND, start_s, _in_seconds(instant).end)
    if meaning.process is None or not meaning.is_always_processed:
        return instant
    found = instant._replace(process=meaning.process)
    hours = meaning.hours or local.hours
    if hours:
        found = _in_seconds(found)
        return found._replace(start=found.end - 3600 * hours)
    if meaning.process == _SUM:
        return found._replace(start=0)
    return found._replace(doubt="GRIB1 gives only the end of the interval, so it is stored with no length")


def _over_range(stated: _Range, meaning: Meaning, local: Local) -> _Range:
    names_extreme = meaning.is_always_processed and meaning.process in (_MAXIMUM, _MINIMUM)
    if meaning.process is not None and (stated.process == MISSING or names_extreme):
        stated = stated._replace(process=meaning.process)
    if stated.process == _SUM and local.sums_from_start and stated.start:
        return stated._replace(start=0, doubt="ERA5-Land's amounts are totals since 00 UTC, whatever their header says")
    return stated


def _of_many(centre: int, indicator: int, stated: _Range, count: int, meaning: Meaning, local: Local) -> _Range:
    """A statistic of `count` analyses or forecasts. Its interval runs from the first of them to the last."""
    has_jma_table = centre in (JMA, ECMWF)
    own_process = meaning.process if meaning.is_always_processed else None
    each = None if own_process is None else _Range(own_process, MISSING, 0, 0)
    if each and (hours := meaning.hours or local.hours):
        each = each._replace(unit=_HOUR, end=hours)
    if indicator in _OF_INSTANTS or (has_jma_table and indicator == _VARIANCE_OF_INSTANTS):
        last = stated.start + (count - 1) * stated.end
        return stated._replace(process=_OF_INSTANTS.get(indicator, _VARIANCE), end=last, inner=each)
    if indicator == _SAME_VALID_TIME:
        return stated._replace(process=_MEAN, end=stated.start, inner=each)
    if each and each.unit == MISSING:
        each = stated._replace(process=each.process)
    if has_jma_table and indicator in _OF_ADJOINING_PERIODS:
        last = stated.start + count * (stated.end - stated.start)
        return stated._replace(process=_OF_ADJOINING_PERIODS[indicator], end=last, inner=each)
    if has_jma_table and indicator in _OF_PERIODS_A_DAY_APART:
        first = _in_seconds(stated._replace(process=_OF_PERIODS_A_DAY_APART[indicator]))
        return first._replace(end=first.end + (count - 1) * 86400, inner=each or stated._replace(process=_MEAN))
    raise HeaderError(f"time range indicator {indicator} (code table 5 of GRIB1) is unknown")


def _in_seconds(stated: _Range) -> _Range:
    seconds = seconds_of_unit(stated.unit)
    return stated._replace(unit=_SECOND, start=stated.start * seconds, end=stated.end * seconds)


def _interval(reference: datetime, found: _Range) -> bytes:
    if found.process is None:
        return b""
    end = later(reference, found.unit, found.end)
    ranges = [_time_range(each) for each in (found, found.inner) if each]
    return _END.pack(*end.timetuple()[:6]) + bytes([len(ranges)]) + bytes(4) + b"".join(ranges)


def _time_range(found: _Range) -> bytes:
    assert found.process is not None
    return bytes([found.process, MISSING, found.unit]) + to_signed(found.end - found.start, 4) + b"\xff\0\0\0\0"
