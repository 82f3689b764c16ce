"""The sections of a GRIB2 message, filled as JMA fills them. Octets count from 1, as in the WMO manual."""

import struct
from datetime import datetime

from gpudecode.grib.octets import to_signed
from gpudecode.grib.packing import Packing
from gpudecode.samples.schema import HOUR, MINUTE, Grid, LambertGrid, LatLonGrid, Level, Model, Run, SampleField

END = b"7777"
_MISSING = b"\xff"
_TOKYO = 34
_TIME_UNITS = {MINUTE: 0, HOUR: 1}  # code table 4.4
_EDITION = 2
_MASTER_TABLES = 22
_LOCAL_TABLES = 1
# Code table 1.3
_OPERATIONAL = 0
_TEST_PRODUCT = 1
# Code table 1.4
_FORECAST_DATA = 1
_CONTROL_AND_PERTURBED_DATA = 5
# Code table 4.3
_FORECAST = 2
_ENSEMBLE_FORECAST = 4
# Code table 4.6
_NEGATIVELY_PERTURBED = 2
_POSITIVELY_PERTURBED = 3


def indicator(discipline: int, message_length: int) -> bytes:
    return b"GRIB" + 2 * _MISSING + struct.pack(">BBQ", discipline, _EDITION, message_length)


def identification(run: Run) -> bytes:
    status = _TEST_PRODUCT if run.test_product else _OPERATIONAL
    kind = _CONTROL_AND_PERTURBED_DATA if run.model.members else _FORECAST_DATA
    return _section(
        1,
        struct.pack(">HHBB", _TOKYO, 0, _MASTER_TABLES, _LOCAL_TABLES),  # 6-11: centre, no sub-centre, tables
        b"\x01" + _timestamp(run.init_time),  # 12-19: the start of the forecast
        bytes([status, kind]),  # 20-21
    )


def grid_definition(grid: Grid) -> bytes:
    if isinstance(grid, LatLonGrid):
        number = 0
        template = _lat_lon(grid)
    else:
        number = 30
        template = _lambert(grid)
    return _section(3, struct.pack(">BIBBH", 0, grid.rows * grid.columns, 0, 0, number), template)


def product_definition(run: Run, field: SampleField, category: int, number: int) -> bytes:
    """Section 4 in template 4.0, or its form with a member (4.1), an interval (4.8) or both (4.11)."""
    model = run.model
    statistic = field.variable.statistic
    process_kind = _ENSEMBLE_FORECAST if model.members else _FORECAST
    unit = _TIME_UNITS[model.time_unit]
    parts = [
        struct.pack(">HHBB", 0, _product_template(field), category, number),  # 6-11
        bytes([process_kind, model.process]) + _MISSING,  # 12-14: the generating process
        struct.pack(">HB", 0, 50),  # 15-17: the cut-off for observations, in hours and minutes
        struct.pack(">BI", unit, field.start // model.time_unit),  # 18-22
        _surface(field.variable.level) + 6 * _MISSING,  # 23-34: no second surface
    ]
    if field.member is not None:
        kind = _member_kind(model, field.member)
        parts.append(bytes([kind, abs(field.member), len(model.members)]))  # 35-37
    if statistic is not None:
        length = (field.lead_time - field.start) // model.time_unit
        parts += [
            _timestamp(run.init_time + field.lead_time),
            struct.pack(">BI", 1, 0),  # one time range, with no values missing from it
            struct.pack(">BBBIBI", statistic, 2, unit, length, unit, 0),  # continuous, over forecast time
        ]
    return _section(4, *parts)


def data_representation(packing: Packing) -> bytes:
    parts = [
        struct.pack(">IHf", packing.size, packing.template, packing.reference),  # 6-15
        to_signed(packing.binary_scale, 2),
        to_signed(packing.decimal_scale, 2),
        bytes([packing.bits, 0]),  # 20-21: the values were floating point
    ]
    if packing.groups:
        management, *layout = packing.groups
        parts += [
            bytes([1, management]) + 8 * _MISSING,  # 22-31: general splitting, no substitutes for missing
            struct.pack(">IBBIBIBBB", *layout),  # 32-49
        ]
    return _section(5, *parts)


def bitmap(octets: bytes) -> bytes:
    return _section(6, b"\x00", octets)


def earlier_bitmap() -> bytes:
    return _section(6, b"\xfe")


def no_bitmap() -> bytes:
    return _section(6, _MISSING)


def data(octets: bytes) -> bytes:
    return _section(7, octets)


def _product_template(field: SampleField) -> int:
    if field.variable.statistic is None:
        return 0 if field.member is None else 1
    return 8 if field.member is None else 11


def _member_kind(model: Model, member: int) -> int:
    if member == 0:
        return model.control_type
    return _NEGATIVELY_PERTURBED if member < 0 else _POSITIVELY_PERTURBED


def _section(number: int, *parts: bytes) -> bytes:
    length = 5 + sum(map(len, parts))  # with the length itself and the number
    return b"".join((struct.pack(">IB", length, number), *parts))


def _timestamp(time: datetime) -> bytes:
    return struct.pack(">H5B", time.year, time.month, time.day, time.hour, time.minute, time.second)


def _angles(*microdegrees: int) -> bytes:
    return b"".join(to_signed(angle, 4) for angle in microdegrees)


def _surface(level: Level) -> bytes:
    if level.scale is None or level.value is None:
        return bytes([level.type]) + 5 * _MISSING
    return bytes([level.type]) + to_signed(level.scale, 1) + level.value.to_bytes(4)


def _lat_lon(grid: LatLonGrid) -> bytes:
    south = grid.north - (grid.rows - 1) * grid.row_step
    east = grid.west + (grid.columns - 1) * grid.column_step
    parts = (
        b"\x06" + 15 * _MISSING,  # 15-30: a sphere of 6,371,229 m
        struct.pack(">III", grid.columns, grid.rows, 0) + 4 * _MISSING,  # 31-46: no basic angle
        _angles(grid.north, grid.west) + b"\x30",  # 47-55: both increments are given
        _angles(south, east, grid.column_step, grid.row_step),  # 56-71
        b"\x00",  # 72: eastwards, then southwards
    )
    return b"".join(parts)


def _lambert(grid: LambertGrid) -> bytes:
    _, true_latitude = grid.parallels
    parts = (
        struct.pack(">BBI", 1, 0, grid.earth_radius_m) + 10 * _MISSING,  # 15-30: a sphere of this radius
        struct.pack(">II", grid.columns, grid.rows),  # 31-38
        _angles(grid.first_latitude, grid.first_longitude) + b"\x08",  # 39-47: winds along x and y
        _angles(true_latitude, grid.meridian),  # 48-55: LaD and LoV
        2 * struct.pack(">I", 1000 * grid.spacing_m),  # 56-63: millimetres
        b"\x00\x00",  # 64-65: the north pole is on the plane; eastwards, then southwards
        _angles(*grid.parallels, 0, 0),  # 66-81
    )
    return b"".join(parts)
