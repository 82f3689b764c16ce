import random
import subprocess
import sys

import numpy as np
import pytest

from gpudecode.backends import cpu
from gpudecode.backends.cpu import CpuBackend, instruction_sets
from gpudecode.backends.numpy import NumpyBackend
from gpudecode.backends.parts import Parts
from gpudecode.backends.protocol import Fault, FieldSum, Packed, Reducer
from gpudecode.errors import BackendError
from gpudecode.grib.packing import DIFFERENCED, IEEE, PNG, SIMPLE, Groups, Packing
from gpudecode.statistics import KINDS_IN_KERNELS, Kind, Statistic
from tests.backends.cases import (
    KELVIN,
    assert_same_bits,
    assorted,
    check,
    check_statistics,
    decode,
    mask,
    ragged,
    weather,
)
from tests.backends.conformance import Conformance, ReducerConformance
from tests.backends.conformance_of_parts import PartsConformance
from tests.support import packer
from tests.support.corpus import corpus_file
from tests.support.packed import packed_fields
from tests.support.packer import MISSING, Group, altered

SMALL = packer.jma([1, 2, 4]).packed
LARGE = 3 * 2**18 + 77  # enough points for three threads


@pytest.fixture(scope="module", params=instruction_sets())
def backend(request):
    return CpuBackend(request.param)


class TestDecoding(Conformance):
    pass


class TestParts(PartsConformance):
    pass


class TestReduction(ReducerConformance):
    pass


def exactly(buffer):
    """A copy with nothing after it; `bytes` ends in a zero that would hide a stray read from ASan."""
    return None if buffer is None else memoryview(np.frombuffer(buffer, np.uint8).copy())


@pytest.mark.parametrize("width", [0, 1, 8, 15, 16, 25, 26, 32])
def test_the_last_codes_are_read_from_within_the_data(backend, width):
    rng = random.Random(width)
    for size in (*range(1, 20), 32, 33, 64, 65, 97, 128, 129, 545):
        codes, present = [rng.getrandbits(min(width, 10)) for _ in range(size)], mask(rng, size)
        cases = [packer.simple(codes, width)] + [
            packer.from_groups([Group(1, width, piece) for piece in packer.cut(codes, length)]) for length in (32, 33)
        ]
        cases = [packer.masked(case, present) for case in cases]
        check(backend, *(c._replace(packed=Packed(c.packed[0], *map(exactly, c.packed[1:]))) for c in cases))


def test_a_reference_that_is_not_float32_is_not_rounded_first(backend):
    check(backend, packer.simple(list(range(64)), 6, packer.Scaling(2.0**24 + 1)))


def test_a_field_may_end_in_many_groups_of_no_width(backend):
    rng = random.Random(1)
    integers = weather(rng, 500) + [8000] * 20_000
    check(backend, packer.jma(integers), packer.grouped(integers, ragged(rng, len(integers), range(1, 40))))


@pytest.mark.parametrize("groups", [255, 256, 257, 513])
def test_the_group_table_may_end_anywhere_in_a_chunk(backend, groups):
    integers = weather(random.Random(groups), 32 * groups)
    check(backend, packer.jma(integers), packer.grouped(integers, [31, 33] + [32] * (groups - 2)))


def large_fields():
    """Name: a field of LARGE values. Groups of 32 end on an octet, so a short field's bytes can be repeated."""

    def repeated(integers, order, management=0, minimum=0):
        # The integers end as they begin, so their differences repeat too.
        values = np.array([x for x in integers if x != MISSING])
        for _ in range(order):
            values = values - np.roll(values, 1)
        low = int(values.min())
        differences = iter((values - low).tolist())
        codes = [2**14 - 1 if x == MISSING else next(differences) for x in integers]
        first = [x for x in integers if x != MISSING][:order]
        head = packer.from_groups([Group(0, 14, [])], first, low + minimum, bits=0).packed.data[:-1]
        body = packer.octets(packer.bit_string(codes, 14)) * (LARGE // len(codes) + 1)
        groups = Groups(management, LARGE // 32 + 1, 14, 0, 32, 1, LARGE % 32, 0, order, 4 if order else 0)
        return Packed(Packing(DIFFERENCED, LARGE, *KELVIN, 0, groups), head + body)

    integers = weather(random.Random(2), 32 * 23)
    gappy = [MISSING] * 40 + integers[40:300] + [MISSING] + integers[301:]
    return {
        "order 2": repeated(integers, 2),
        "order 1": repeated(integers, 1),
        "no differences": repeated(gappy, 0, management=1),
        "missing values": repeated(gappy, 2, management=1),
        "sums beyond 32 bits": repeated(integers, 2, minimum=1),
        "simple": Packed(Packing(SIMPLE, LARGE, *KELVIN, 13), random.Random(3).randbytes(2 * LARGE)),
    }


LARGE_FIELDS = large_fields()


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("name", LARGE_FIELDS)
def test_threads_share_a_large_field_and_change_no_bit(backend, name, masked):
    field, points = LARGE_FIELDS[name], LARGE
    if masked:
        points += 54_321
        present = np.ones(points, bool)
        present[np.random.default_rng(4).choice(points // 2, points - LARGE, replace=False)] = False
        field = field._replace(bitmap=np.packbits(present).tobytes())
    expected, _ = decode(NumpyBackend(), [field], points)
    assert (np.nanmax(expected) > 1e8) == (name == "sums beyond 32 bits")
    for threads in (2, 64):
        out, faults = decode(backend, [field, field._replace(data=b"")], points, threads=threads)
        assert list(faults) == [1]
        assert_same_bits(out[:1], expected)


@pytest.mark.parametrize(
    "name",
    [
        "gfs.f75f31b.grb",
        "gfs.t12z.pgrb2.0p25.f023-PV-TMP-missing.grib2",
        "hrrr.wrfsubhf.sample.grib2",
        "ds.maxt.bin",
        "Z__C_RJTD_20220808000000_RDR_JMAGPV_Gll2p5km_Phhlv_ANAL_grib2.bin",
    ],
)
def test_other_producers_fields_match_the_reference(backend, name):
    fields = list(packed_fields(corpus_file(name).read_bytes()))
    points = fields[0][0]
    batch = [field for _, field in fields[: 1 + 500_000 // points]]
    out, faults = decode(backend, batch, points, threads=2)
    assert faults == {}
    assert_same_bits(out, decode(NumpyBackend(), batch, points)[0])


def test_any_number_of_members_is_sorted(backend):
    rng = random.Random(5)
    fields = [packer.simple([rng.getrandbits(9) for _ in range(70)], 9).packed for _ in range(35)]
    for count in range(1, len(fields) + 1):
        statistics = [Statistic(Kind.PERCENTILE, 100 * rank / count) for rank in range(count + 1)]
        check_statistics(backend, [FieldSum([field]) for field in fields[:count]], 70, statistics)


def test_infinite_members_follow_the_definitions(backend):
    huge = packer.Scaling(-(2.0**127), 127)
    rows = [[0, 1, 3, 3], [1, 1, 3, 2], [2, 1, 3, 0]]
    check_statistics(backend, [FieldSum([packer.simple(row, 2, huge).packed]) for row in rows], 4)


@pytest.mark.parametrize("kind", KINDS_IN_KERNELS)
def test_a_statistic_does_not_depend_on_the_others_asked_for(backend, kind):
    members = [FieldSum([case.packed]) for case in assorted(random.Random(6), 300)[:-1]]
    check_statistics(backend, members, 300, [Statistic(kind, 40)])


def test_with_no_members_every_statistic_is_nan(backend):
    out = np.zeros((2, 5), np.float32)
    assert isinstance(backend, Reducer)
    assert backend.reduce([], [Statistic(Kind.COUNT), Statistic(Kind.MAX)], out)
    assert np.isnan(out).all()


def test_a_huge_claim_is_a_fault_before_any_work(backend):
    field = altered(SMALL, size=2**32 - 1, number=2**32 - 1, width_bits=0, length_bits=0, bits=0)
    assert backend.decode([field], np.empty((1, 3), np.float32)) == {0: Fault.BITMAP}


@pytest.mark.parametrize(
    "changes",
    [
        {"template": IEEE},
        {"template": PNG},
        {"bits": 33},
        {"size": -1},
        {"size": 2**32 + 3},
        {"reference": float("nan")},
        {"binary_scale": 901},
        {"decimal_scale": -301},
        {"number": 5},
        {"width_bits": 33},
        {"length_bits": 33},
        {"length_increment": 256},
        {"order": 3},
        {"descriptor_octets": 5},
        {"missing_management": 3},
        {"levels": (2**16,)},
        {"levels": (-(2**16),)},
    ],
    ids=str,
)
def test_a_packing_that_no_header_gives_is_refused(backend, changes):
    with pytest.raises(ValueError, match=r"limits|bits"):
        backend.decode([SMALL, altered(SMALL, **changes)], np.empty((2, 3), np.float32))


@pytest.mark.parametrize(
    "out",
    [
        np.empty((2, 3), np.float32),
        np.empty(3, np.float32),
        np.empty((1, 3), np.int32),
        np.empty((1, 3), np.dtype(np.float32).newbyteorder()),
        np.empty((1, 6), np.float32)[:, ::2],
        np.frombuffer(bytes(12), np.float32).reshape(1, 3),
        np.frombuffer(bytearray(13), np.float32, offset=1).reshape(1, 3),
    ],
    ids=["rows", "axes", "type", "byte order", "strided", "read-only", "unaligned"],
)
def test_an_unsuitable_output_is_refused(backend, out):
    with pytest.raises(ValueError, match=r"out must|contiguous|read-only"):
        backend.decode([SMALL], out)
    with pytest.raises(ValueError, match=r"out must|contiguous|read-only"):
        backend.reduce([FieldSum([SMALL])], [Statistic(Kind.MEAN)], out)


@pytest.mark.parametrize("statistic", [(Kind.PERCENTILE, 100.5), (Kind.PERCENTILE, float("nan")), (10, 0.0)])
def test_an_impossible_statistic_is_refused(backend, statistic):
    with pytest.raises(ValueError, match=r"percentile|unknown"):
        backend.reduce([FieldSum([SMALL])], [Statistic(*statistic)], np.empty((1, 3), np.float32))


@pytest.mark.parametrize(
    "stretches",
    [
        [[0], [4]],
        [[1], [3]],
        [[0], [2]],
        [[1, 0], [2, 1]],
        [[0, 1], [2, 1]],
        [[0, 0], [0, 3]],
        [[2**32 - 1], [3]],
        [[3]],
    ],
    ids=str,
)
def test_parts_that_do_not_fit_the_field_or_the_output_are_refused(backend, stretches):
    parts, out = Parts(3, np.array(stretches, np.uint32), 3), np.empty((1, 3), np.float32)
    with pytest.raises(ValueError, match="parts must"):
        backend.decode_parts([SMALL], parts, out)
    with pytest.raises(ValueError, match="parts must"):
        backend.reduce([FieldSum([SMALL])], [Statistic(Kind.MEAN)], out, parts)


def test_buffers_are_released_after_success_and_after_refusal(backend):
    data, out = bytearray(SMALL.data), np.empty((2, 3), np.float32)
    field = SMALL._replace(data=data)
    before = sys.getrefcount(data), sys.getrefcount(out)
    backend.decode([field, field], out)
    backend.reduce([FieldSum([field], [field])], [Statistic(Kind.MIN)] * 2, out)
    backend.decode_parts([field, field], Parts.whole(3), out)
    with pytest.raises(TypeError):
        backend.keep([FieldSum([field, field._replace(bitmap="not bytes")])], 3)
    with pytest.raises(TypeError):
        backend.decode([field, field._replace(bitmap="not bytes")], out)
    assert (sys.getrefcount(data), sys.getrefcount(out)) == before


@pytest.mark.parametrize("columns", [1, 2, 3, 16, 17, 70, 71])
def test_odd_rows_are_turned_round(backend, columns):
    values = np.arange(5 * columns, dtype=np.float32).reshape(5, columns)
    expected = [row[:: -1 if number % 2 else 1] for number, row in enumerate(values.tolist())]
    cpu._cpu.reverse_odd_rows(backend.instruction_set, values, 5)
    assert values.tolist() == expected


def test_the_best_instruction_set_is_the_default(backend):
    assert instruction_sets()[-1] == "portable"
    assert CpuBackend().instruction_set == instruction_sets()[0]
    assert backend.instruction_set in backend.description
    with pytest.raises(BackendError, match="portable, not 'sve'"):
        CpuBackend("sve")


def test_without_the_extension_the_error_says_what_to_do():
    script = f"import sys; sys.modules['gpudecode.backends._cpu'] = None; import {cpu.__name__} as cpu; "
    script += "print(cpu.instruction_sets()); cpu.CpuBackend()"
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=False)
    assert result.stdout == "[]\n"
    assert "BackendError" in result.stderr
    assert "install a C compiler" in result.stderr
