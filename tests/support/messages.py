"""Builds GRIB2 messages octet by octet from the WMO manual, with no help from the product."""

import struct
import tempfile
import warnings
from dataclasses import astuple
from datetime import datetime, timedelta

import numpy as np

import gpudecode
from gpudecode.grib.field import Access, Source
from gpudecode.grib.scanner import scan_fields
from gpudecode.grib.tally import Tally
from gpudecode.sources.readers import LocalReader
from gpudecode.sources.table import read_table
from tests.support import packer

INIT = datetime(2026, 7, 14, 12)
ROWS, COLUMNS = 3, 4
MINUTES, HOURS = 0, 1
AS_BEFORE = 254


def number(value, size=1):
    """Sign and magnitude; None is missing, and bytes stand for themselves."""
    if value is None or isinstance(value, bytes):
        return value or b"\xff" * size
    return (value if value >= 0 else -value | 1 << 8 * size - 1).to_bytes(size)


def scaled(factor=None, value=None):
    return number(factor) + number(value, 4)


def degrees(*angles):
    return b"".join(number(None if angle is None else round(angle * 1e6), 4) for angle in angles)


def date(time):
    return time if isinstance(time, bytes) else struct.pack(">H5B", *time.timetuple()[:6])


def section(kind, *parts):
    body = b"".join(parts)
    return struct.pack(">IB", 5 + len(body), kind) + body


def earth(shape=6, radius=(), major=(), minor=()):
    return number(shape) + scaled(*radius) + scaled(*major) + scaled(*minor)


SPHERE = earth()


def grid(template, rows, columns, *parts, shape=SPHERE, points=None, row_lengths=()):
    head = struct.pack(
        ">BIBBH", 0, rows * columns if points is None else points, 2 * any(row_lengths), any(row_lengths), template
    )
    tail = b"".join(number(length, 2) for length in row_lengths)
    return section(3, head, shape, number(columns, 4), number(rows, 4), *parts, tail)


def latlon(rows=ROWS, columns=COLUMNS, first=(40, 130), last=(38, 133), scan=0, *, gaussian=None, pole=None, **options):
    """Template 3.0; 3.40 with a Gaussian number; 3.1 with the southern pole of a rotation."""
    steps = options.pop("steps", (1, 1))
    template = 40 if gaussian is not None else 1 if pole else 0
    corners = number(0, 4), number(None, 4), degrees(*first), b"\x30", degrees(*last), degrees(steps[1])
    rest = (
        degrees(steps[0]) if gaussian is None else number(gaussian, 4),
        number(scan),
        degrees(*pole, 0) if pole else b"",
    )
    return grid(template, rows, columns, *corners, *rest, **options)


def mercator(rows, columns, first, last, true_latitude, metres, scan=0x40, **options):
    middle = degrees(*first), b"\x30", degrees(true_latitude, *last), number(scan), degrees(0)
    return grid(10, rows, columns, *middle, number(metres * 1000, 4) * 2, **options)


def conic(rows, columns, first, true_latitude, meridian, metres, parallels=None, scan=0x40, south=False, **options):
    """Template 3.30 with standard parallels, and 3.20 without."""
    middle = degrees(*first), b"\x08", degrees(true_latitude, meridian), number(metres * 1000, 4) * 2
    rest = number(0x80 * south), number(scan), degrees(*parallels, -90, 0) if parallels else b""
    return grid(30 if parallels else 20, rows, columns, *middle, *rest, **options)


def surface(kind=255, factor=None, value=None):
    return number(kind) + scaled(factor, value)


def time_range(process=1, length=1, unit=HOURS):
    return number(process) + b"\2" + number(unit) + number(length, 4) + b"\xff" + bytes(4)


def interval(end, *ranges):
    return date(end) + number(len(ranges)) + bytes(4) + b"".join(ranges)


def product(
    template=0, code=(0, 0), *, time=0, unit=HOURS, level=(1,), to=(), before=b"", after=b"", process=(2, 0, 0)
):
    middle = bytes(process), bytes(3), number(unit), number(time, 4), surface(*level), surface(*to)
    return section(4, number(0, 2), number(template, 2), bytes(code), before, *middle, after)


def accumulation(start, end, code=(1, 8), *, template=8, after=b"", process=1, **options):
    """Over these hours."""
    times = interval(INIT + timedelta(hours=end), time_range(process, end - start))
    return product(template, code, time=start, after=after + times, **options)


def with_coefficients(definition, values):
    """Section 4 with vertical coordinates after its template."""
    return section(4, number(len(values), 2), definition[7:], struct.pack(f">{len(values)}f", *values))


def representation(packing, tail=b""):
    """Section 5. `tail` is what follows octet 21 in the templates of the codecs."""
    head = number(packing.size, 4), number(packing.template, 2)
    if packing.template == 4:
        return section(5, *head, number(packing.bits // 32))
    if packing.template == 200:
        levels = number(len(packing.levels), 2) * 2, number(packing.decimal_scale)
        return section(5, *head, number(packing.bits), *levels, *(number(level, 2) for level in packing.levels))
    scaling = struct.pack(">f", packing.reference), number(packing.binary_scale, 2), number(packing.decimal_scale, 2)
    if groups := packing.groups:
        tail = struct.pack(">BB8xIBBIBIB", 1, *groups[:8]) + (bytes(groups[8:]) if packing.template == 3 else b"")
    return section(5, *head, *scaling, number(packing.bits), b"\0", tail)


def counting(start=0, size=ROWS * COLUMNS):
    """The values start, start + 1, and so on."""
    return packer.simple(list(range(start, start + size)), 16)


def field(definition=None, case=None, *, indicator=None, tail=b""):
    """Sections 4 to 7. The bitmap is the case's own, unless an indicator says otherwise."""
    packing, data, bitmap = (case or counting()).packed
    mask = number(indicator) if indicator else b"\xff" if bitmap is None else b"\0" + bitmap
    return (definition or product()) + representation(packing, tail) + section(6, mask) + section(7, data)


def message(*parts, grid=None, centre=34, discipline=0, init=INIT, status=0, significance=1):
    """`parts` are fields and further sections."""
    origin = number(centre, 2), bytes(2), b"\2\1"
    identification = section(1, *origin, number(significance), date(init), number(status), b"\1")
    body = identification + (grid or latlon()) + b"".join(parts or [field()]) + b"7777"
    return b"GRIB\xff\xff" + bytes([discipline, 2]) + number(16 + len(body), 8) + body


def blank(grid, points):
    """A message of one constant field on this grid."""
    packed = packer.Packed(packer.Packing(0, points, 1.0), b"")
    return message(field(case=packer.Case(packed, None)), grid=grid)


def patched(data, offset, replacement):
    return data[:offset] + replacement + data[offset + len(replacement) :]


def scan_bytes(data):
    """The scanner's result, without a file."""
    source = Source("memory", len(data), "", Access("memory", {}))
    return scan_fields(source, len(data), lambda offset, length: data[offset : offset + length], Tally())


def table_of(data):
    """What the walk in C makes of some bytes, which lie within a longer file."""
    source = Source("memory", len(data), "", Access("memory", {}))
    with tempfile.TemporaryFile() as file:
        file.write(b"before" + data + b"\0\0\0\x22\4 and after")
        file.flush()
        return read_table(source, LocalReader(file, len(b"before"), len(data)), most_fields=10_000)


def scan_both_ways(data):
    """What the scanner finds, and whether the walk in C has taken the file. If so, the two must agree."""
    expected, table = scan_bytes(data), table_of(data)
    if table is not None:
        assert (table.fields, [], False) == expected
        assert [repr(astuple(field)[3:]) for field in table.fields[-3:]] == [
            repr(astuple(field)[3:]) for field in expected.fields[-3:]
        ]  # which also tells a tuple from a named one, and 0 from 0.0
        assert table.oddly_scaled == sum(field.packing.ignores_decimal_scale for field in table)
    return expected, table is not None


def only_field(data):
    fields, failures, _ = scan_bytes(data)
    assert not failures
    (found,) = fields
    return found


def write(folder, data, name="input.grib2"):
    (folder / name).write_bytes(data)
    return folder / name


def scan_quietly(path):
    """The fields and failures of a file, however damaged it is."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            catalog = gpudecode.scan(path)
        except gpudecode.InputError as error:
            return [], list(error.failures)
    return list(catalog), list(catalog.failures)


def assert_decodes_to(fields, cases, **options):
    values = gpudecode.decode(fields, **options).reshape(len(cases), -1)
    np.testing.assert_array_equal(values, np.array([case.expected for case in cases], np.float32))


def every_packing():
    """One message of small fields, a step apart, in each packing that the kernels take; and their cases."""
    integers, present = [n * n % 23 for n in range(12)], [n % 3 > 0 for n in range(12)]
    cases = [
        packer.simple(integers, 5, packer.Scaling(1.5, -1)),
        packer.masked(packer.jma(integers[:8]), present),
        packer.masked(packer.grouped(integers[4:], [3, 5], 1), present),
        packer.grouped([packer.MISSING, *integers[1:]], [5, 4, 3], 0, management=1),
        packer.run_length([(1, 5), (0, 3), (2, 4)], [10, 20]),
        packer.ieee(integers, 32),
        packer.constant(12, packer.Scaling(7.0)),
    ]
    fields = [field(product(time=n), case, indicator=AS_BEFORE if n == 2 else None) for n, case in enumerate(cases)]
    return message(*fields), cases
