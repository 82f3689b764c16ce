"""Packed fields to try back ends with, and the checks of what comes out."""

import random

import numpy as np
import pytest

from gpudecode.backends.numpy import NumpyBackend
from gpudecode.backends.protocol import Fault
from gpudecode.statistics import Kind, Statistic, summarise
from tests.support import packer
from tests.support.packer import MISSING, SECOND_MISSING, Group, Scaling, altered

SIZES = [1, 2, 3, 7, 8, 9, 31, 32, 33, 63, 64, 65, 255, 256, 257, 1023, 1024, 1025, 2047, 2049, 4095, 4097]
KELVIN = Scaling(float(np.float32(251.37)), -6)
SCALINGS = [Scaling(), KELVIN, Scaling(-1234.5, 3, 2), Scaling(float(np.float32(0.1)), -20, -3)]
EXACT = {Kind.COUNT, Kind.MIN, Kind.MAX, Kind.GE, Kind.GT, Kind.LE, Kind.LT}
STATISTICS = [
    *(Statistic(kind) for kind in (Kind.COUNT, Kind.MEAN, Kind.SPREAD, Kind.MIN, Kind.MAX)),
    *(Statistic(Kind.PERCENTILE, percent) for percent in (0, 10, 50, 99.5, 100)),
    *(Statistic(kind, KELVIN.reference + 8000 / 64) for kind in (Kind.GE, Kind.GT, Kind.LE, Kind.LT)),
]


def weather(rng, size, level=8000, noise=9):
    """Integers that are smooth with some noise, and in places flat."""
    phase = rng.random() * 6
    wave = np.maximum(np.sin(np.arange(size) / 70 + phase), -0.7)
    return [level + int(900 * y) + (rng.randrange(noise) if y > -0.7 else 0) for y in wave]


def gaps(rng, size, marks):
    """Integers with runs of missing values."""
    integers = weather(rng, size)
    for _ in range(1 + size // 50):
        start, length = rng.randrange(size), rng.choice([1, 1, 2, 9, 70])
        integers[start : start + length] = [rng.choice(marks)] * len(integers[start : start + length])
    return integers


def ragged(rng, size, choices=(0, 1, 2, 5, 7, 8, 9, 16, 31, 32, 33, 100, 1500)):
    lengths = []
    while size:
        lengths.append(min(rng.choice(choices), size))
        size -= lengths[-1]
    return lengths if len(lengths) <= sum(lengths) else [length for length in lengths if length]


def mask(rng, size):
    """A bitmap with `size` points present, in runs both short and long."""
    present = []
    for length in ragged(rng, size):
        present += [False] * rng.choice([0, 1, 1, 3, 8, 64, 200]) + [True] * length
    return present + [False] * rng.choice([0, 1, 70])


def noisy_groups(rng, lengths, widths, bits):
    chosen = [rng.choice(widths) for _ in lengths]
    return [
        Group(rng.getrandbits(bits), width, [rng.getrandbits(width) for _ in range(length)])
        for length, width in zip(lengths, chosen, strict=True)
    ]


def assorted(rng, size):
    """One field of each kind."""
    runs = [(rng.randrange(4), length) for length in ragged(rng, size) if length]
    return [
        packer.jma(weather(rng, size), KELVIN),
        packer.simple(weather(rng, size), 14, SCALINGS[2]),
        packer.constant(size, KELVIN),
        packer.grouped(weather(rng, size), ragged(rng, size), 1, scaling=SCALINGS[3]),
        packer.grouped(gaps(rng, size, [MISSING]), ragged(rng, size), 2, management=1, scaling=KELVIN),
        packer.grouped(gaps(rng, size, [MISSING, SECOND_MISSING]), 32, 0, management=2),
        packer.run_length(runs, [5, 10, 200], decimal=1),
    ]


def decode(backend, batch, points, dtype=np.float32, threads=1):
    """Decodes into the middle of a larger array, whose margins must come back untouched."""
    room = np.full(len(batch) * points + 32, 12345, dtype)
    out = room[15:-17].reshape(len(batch), points)
    faults = backend.decode(batch, out, threads)
    assert (room[:15] == 12345).all()
    assert (room[-17:] == 12345).all()
    return out, faults


def assert_same_bits(actual, expected):
    with np.errstate(over="ignore"):
        expected = np.asarray(expected).astype(actual.dtype)
    unsigned = f"u{actual.itemsize}"
    same = (actual.view(unsigned) == expected.view(unsigned)) | (np.isnan(actual) & np.isnan(expected))
    wrong = np.argwhere(~same)
    assert not wrong.size, f"{len(wrong)} differ from {wrong[0]}: {actual[~same][:5]}, {expected[~same][:5]}"


def need(backend, *templates):
    if not backend.templates.issuperset(templates):
        pytest.skip(f"{backend.name} does not take this packing")


def check(backend, *cases, threads=1):
    """The cases, as one batch, give the expected bits in both output types."""
    need(backend, *(case.packed.packing.template for case in cases))
    for dtype in (np.float32, np.float64):
        out, faults = decode(backend, [case.packed for case in cases], cases[0].expected.size, dtype, threads)
        assert faults == {}
        assert_same_bits(out, [case.expected for case in cases])


def taken(backend, cases):
    return [case for case in cases if case.packed.packing.template in backend.templates]


def clipped(packed, octets=1):
    return packed._replace(data=packed.data[:-octets])


def damaged_fields():
    """Name: (a field for 200 points, its fault)."""
    rng = random.Random(1)
    even = packer.jma(weather(rng, 200)).packed
    uneven = packer.grouped(weather(rng, 200), [50, 3, 0, 100, 47]).packed
    plain = packer.simple(weather(rng, 200), 14).packed
    runs = packer.run_length([(1, 150), (0, 1), (2, 49)], [1, 2]).packed
    ones, most = b"\xff" * 25, 2**32 - 1
    # Four lengths of 2^30 and one of 200 add up to 200 in 32 bits.
    wrapping = packer.from_groups([Group(0, 0, [0] * 40)] * 5).packed
    return {
        "too few values": (altered(plain, size=199), Fault.BITMAP),
        "too many values": (altered(even, size=201), Fault.BITMAP),
        "constant of another size": (packer.constant(199, KELVIN).packed, Fault.BITMAP),
        "short bitmap": (even._replace(bitmap=ones[:24]), Fault.BITMAP),
        "empty bitmap": (even._replace(bitmap=b""), Fault.BITMAP),
        "bitmap marks too few": (even._replace(bitmap=b"\x7f" + ones[1:]), Fault.BITMAP),
        "bitmap marks too many": (altered(plain, size=199)._replace(bitmap=ones), Fault.BITMAP),
        "no data": (even._replace(data=b""), Fault.TABLE),
        "cut in the descriptors": (even._replace(data=even.data[:5]), Fault.TABLE),
        "cut in the table": (even._replace(data=even.data[:20]), Fault.TABLE),
        "too many groups": (altered(even, number=201), Fault.TABLE),
        "wide groups": (altered(even, width_reference=32), Fault.WIDTH),
        "very wide groups": (altered(uneven, width_reference=255), Fault.WIDTH),
        "last group too long": (altered(even, last_length=9), Fault.LENGTHS),
        "last group too short": (altered(uneven, last_length=46), Fault.LENGTHS),
        "huge lengths": (altered(uneven, length_reference=most, length_increment=255), Fault.LENGTHS),
        "lengths that wrap": (altered(wrapping, length_reference=2**30, last_length=200), Fault.LENGTHS),
        "even groups cut": (clipped(altered(even, width_reference=9)), Fault.SHORT),
        "uneven groups cut": (clipped(uneven), Fault.SHORT),
        "simple cut": (clipped(plain), Fault.SHORT),
        "bitmap before table": (even._replace(data=b"", bitmap=bytes(25)), Fault.BITMAP),
        "table before width": (altered(even, width_reference=40)._replace(data=even.data[:20]), Fault.TABLE),
        "width before lengths": (altered(uneven, width_reference=40, last_length=1), Fault.WIDTH),
        "lengths before short": (clipped(altered(uneven, last_length=48), 9), Fault.LENGTHS),
        "runs cut": (clipped(runs), Fault.RUNS),
        "no runs": (runs._replace(data=b""), Fault.RUNS),
        "a run too many": (runs._replace(data=runs.data + b"\1"), Fault.RUNS),
        "a length before any level": (runs._replace(data=b"\x09" + runs.data), Fault.RUNS),
        "an endless run": (runs._replace(data=b"\1" + b"\3" * 90 + b"\xff"), Fault.RUNS),
    }


DAMAGED = damaged_fields()


def mutated(rng, packed):
    """Some bytes changed, mostly in the group table; sometimes cut, or under another section 5."""
    data = bytearray(packed.data)
    for _ in range(rng.randrange(3) if data else 0):
        data[rng.randrange(min(len(data), rng.choice([8, 60, len(data)])))] ^= 1 << rng.randrange(8)
    packed = packed._replace(data=bytes(data[: rng.choice([None] * 9 + [rng.randrange(len(data) + 1)])]))
    if rng.random() < 0.5:
        packed = packed._replace(data=packed.data + rng.randbytes(rng.choice([0, 1, 900])))
    if packed.packing.groups and rng.random() < 0.4:
        limits = {"missing_management": 3, "width_reference": 34, "width_bits": 33, "length_bits": 33}
        name, limit = rng.choice([*limits.items(), ("bits", 33), ("last_length", 40)])
        packed = altered(packed, **{name: rng.randrange(limit)})
    return packed


def eccodes_values(path, count):
    eccodes = pytest.importorskip("eccodes")
    eccodes.codes_grib_multi_support_on()
    try:
        with path.open("rb") as file:
            for _ in range(count):
                handle = eccodes.codes_grib_new_from_file(file)
                eccodes.codes_set(handle, "missingValue", 1e30)
                values = eccodes.codes_get_values(handle)
                eccodes.codes_release(handle)
                yield np.where(values == 1e30, np.nan, values)
            eccodes.codes_grib_multi_support_reset_file(file)
    finally:
        eccodes.codes_grib_multi_support_off()


def member_values(member, points):
    total = np.zeros(points)
    for sign, fields in ((1, member.added), (-1, member.subtracted)):
        for values in decode(NumpyBackend(), fields, points)[0]:
            total += sign * values.astype(np.float64)
    values = total.astype(np.float32)
    return np.where((values < 0) & (values.astype(np.float64) >= -member.tolerance), np.float32(0), values)


def check_statistics(backend, members, points, statistics=STATISTICS):
    """Counts, extremes and probabilities are exact, and the rest within one unit in the last place."""
    with np.errstate(over="ignore", invalid="ignore"):
        values = np.array([member_values(member, points) for member in members], np.float32)
    expected = summarise(values, statistics)
    room = np.full(expected.size + 32, 12345, np.float32)
    out = room[15:-17].reshape(expected.shape)
    assert backend.reduce(members, statistics, out) is True
    assert (room[:15] == 12345).all()
    assert (room[-17:] == 12345).all()
    for statistic, actual, wanted in zip(statistics, out, expected, strict=True):
        right = (actual == wanted) | (np.isnan(actual) & np.isnan(wanted))
        if statistic.kind not in EXACT:
            right |= np.nextafter(actual, wanted) == wanted
        assert right.all(), f"{statistic} at {np.argmin(right)}: {actual[~right][:5]}, {wanted[~right][:5]}"
    return out
