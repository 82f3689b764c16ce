"""What every back end must do with parts of fields. Subclass `PartsConformance` with a `backend` fixture."""

import random
from concurrent.futures import ThreadPoolExecutor
from itertools import islice

import numpy as np
import pytest
from hypothesis import given, settings

from gpudecode.backends.cuda.backend import CudaBackend
from gpudecode.backends.dispatch import decode_parts, restated
from gpudecode.backends.numpy import NumpyBackend
from gpudecode.backends.parts import WAYPOINT_BYTES, WAYPOINT_SPACING, Parts
from gpudecode.backends.protocol import FieldSum, Normalisation, Reducer
from gpudecode.statistics import agree, summarise
from tests.backends.cases import (
    DAMAGED,
    KELVIN,
    SCALINGS,
    STATISTICS,
    assert_same_bits,
    assorted,
    decode,
    eccodes_values,
    mask,
    member_values,
    mutated,
    need,
    noisy_groups,
    ragged,
    taken,
    weather,
)
from tests.backends.conformance import generators, quick
from tests.support import packer
from tests.support.corpus import MEPS, corpus_file
from tests.support.packed import packed_fields
from tests.support.packer import MISSING, SECOND_MISSING, Group, Scaling

LEG = WAYPOINT_SPACING
ROWS, COLUMNS = 13, 401


def from_kept(backend, kept, parts, rows, dtype=np.float32, normalisations=()):
    """What `Kept.decode` writes, on the host, and what it returns. Margins around it must stay untouched."""
    room = np.full(rows * parts.size + 32, 123, dtype)
    if isinstance(backend, CudaBackend):
        room = backend.upload(room)
    overflowing = kept.decode(parts, room[16:-16].reshape(rows, parts.size), normalisations)
    if isinstance(backend, CudaBackend):
        room = room.get()
    assert (room[:16] == 123).all()
    assert (room[-16:] == 123).all()
    return room[16:-16].reshape(rows, parts.size), overflowing


def check_parts(backend, cases, *wanted):
    """Each list of points gives the bits of the whole field there: at once, and from waypoints."""
    points = cases[0].expected.size
    kept = backend.keep([FieldSum([restated(backend, case.packed, points)]) for case in cases], points)
    assert kept.faults == {}
    for chosen in map(np.asarray, wanted):
        parts = Parts.of_points(points, chosen)
        expected = [case.expected[chosen] for case in cases]
        assert_same_bits(from_kept(backend, kept, parts, len(cases))[0], expected)
        out = np.empty((len(cases), chosen.size), np.float32)
        assert decode_parts(backend, [case.packed for case in cases], parts, out) == {}
        assert_same_bits(out, expected)


def every_packing(rng, size):
    floats = [rng.choice([rng.gauss(0, 1e3), float("nan"), -0.0]) for _ in range(size)]
    return [*assorted(rng, size), packer.ieee(floats, 32), packer.ieee(floats, 64)]


def scattered(rng, points):
    """Some stretches of any length, which may overlap and come in any order."""
    starts = [rng.randrange(points) for _ in range(rng.randint(1, 5))]
    return np.concatenate([np.arange(start, min(start + rng.choice([1, 2, 9, 40, 700]), points)) for start in starts])


class PartsConformance:
    @pytest.mark.parametrize("masked", [False, True])
    def test_crops_at_every_edge_equal_the_whole_field(self, backend, masked):
        rng, points = random.Random(1), ROWS * COLUMNS
        present = (mask(rng, points) if masked else [True] * points)[:points]
        cases = every_packing(rng, sum(present))
        cases = [packer.masked(case, present) for case in cases] if masked else cases
        whole = np.array([case.expected for case in cases]).reshape(-1, ROWS, COLUMNS)
        kept = backend.keep([FieldSum([restated(backend, case.packed, points)]) for case in cases], points)
        for height, width in [(1, 1), (3, 70), (ROWS, 1), (2, COLUMNS), (ROWS, COLUMNS)]:
            for row, column in {(r, c) for r in (0, ROWS - height) for c in (0, COLUMNS - width)}:
                parts = Parts.of_rows(points, row * COLUMNS + column, COLUMNS, (height, width))
                out, _ = from_kept(backend, kept, parts, len(cases))
                assert_same_bits(out, whole[:, row : row + height, column : column + width].reshape(out.shape))

    @pytest.mark.parametrize("size", [4 * LEG - 1, 4 * LEG, 4 * LEG + 1])
    def test_stretches_may_begin_and_end_on_either_side_of_a_waypoint(self, backend, size):
        ends = [(LEG + before, 2 * LEG + after) for before in (-1, 0, 1) for after in (-1, 0, 1)]
        around = [point for point in range(size) if point % LEG in (LEG - 1, 0, 1)]
        stretches = [range(*pair) for pair in ends]
        check_parts(backend, every_packing(random.Random(size), size), around, [size - 1], [0], [1], *stretches)

    @settings(quick, max_examples=12)
    @given(rng=generators)
    def test_any_points_under_any_bitmap_equal_the_whole_field(self, backend, rng):
        size = rng.choice([1, 33, LEG, 3000])
        present = mask(rng, size)
        cases = [packer.masked(case, present) for case in every_packing(rng, size)]
        check_parts(backend, cases, scattered(rng, len(present)), scattered(rng, len(present)))

    @settings(quick, max_examples=40)
    @given(rng=generators)
    def test_waypoints_are_exact_in_any_groups(self, backend, rng):
        size, bits, octets = 2500, rng.choice([0, 9, 27, 28, 32]), rng.randint(1, 4)
        lengths = ragged(rng, size, rng.choice([[32], [1, 2, 3], range(70), [0, 5, 1500]]))
        case = packer.from_groups(
            noisy_groups(rng, lengths, rng.choice([[0, 3], [15, 16], [22, 23, 24], [0, 28], [1, 32]]), bits),
            [rng.getrandbits(min(8 * octets, 26)) for _ in range(rng.randrange(3))],
            rng.choice([-1, 1]) * rng.getrandbits(min(8 * octets - 1, rng.choice([27, 31]))),
            descriptor_octets=octets,
            management=rng.choice([0, 0, 1, 2]),
            bits=bits,
            scaling=rng.choice(SCALINGS),
        )
        check_parts(backend, [case], np.append(scattered(rng, size), size - 1))

    @pytest.mark.parametrize("order", [1, 2])
    def test_sums_that_are_small_only_modulo_32_bits_are_carried_whole(self, backend, order):
        flat = [Group(0, 0, [0] * 32)] * 40
        case = packer.from_groups([*flat, Group(2**27, 0, [0] * 32), *flat], [3] * order)
        assert case.expected[-1] > 2**32
        check_parts(backend, [case], range(2500, 2550))

    @pytest.mark.parametrize("order", [0, 1, 2])
    def test_the_first_values_may_lie_beyond_any_waypoint(self, backend, order):
        gap = [MISSING] * (2 * LEG + 5)
        fields = [[*gap, 5, *gap, 9, 14, 2], [5, *gap, *gap, 9, SECOND_MISSING, 2], [*gap, *gap, *[MISSING] * 3, 7]]
        cases = [packer.grouped(integers, 32, order, management=2) for integers in fields]
        check_parts(backend, cases, [2 * LEG + 5], range(4 * LEG + 9, 4 * LEG + 14), [4 * LEG + 13])

    def test_whole_legs_may_be_masked(self, backend):
        present = [False] * (2 * LEG) + [True] * 3 + [False] * (3 * LEG)
        cases = [packer.masked(case, present) for case in every_packing(random.Random(2), 3)]
        check_parts(backend, cases, [0], range(2 * LEG - 2, 2 * LEG + 9), [2 * LEG + 2], [len(present) - 1])

    def test_without_waypoints_parts_are_the_same(self, backend):
        cases = taken(backend, assorted(random.Random(3), 3000))
        kept = backend.keep([FieldSum([case.packed]) for case in cases], 3000, for_parts=False)
        out, _ = from_kept(backend, kept, Parts.of_rows(3000, 1700, 600, (2, 50)), len(cases))
        assert_same_bits(out, [case.expected[np.r_[1700:1750, 2300:2350]] for case in cases])

    def test_the_size_is_that_of_the_packed_bytes_and_the_waypoints(self, backend):
        field = packer.jma(weather(random.Random(4), 200 * LEG)).packed
        beyond_packed = backend.keep([FieldSum([field])], 200 * LEG).size - len(field.data)
        assert 200 * 16 < beyond_packed < 200 * WAYPOINT_BYTES + 10_000

    @pytest.mark.parametrize("name", DAMAGED)
    def test_a_fault_is_found_though_it_lies_outside_the_parts(self, backend, name):
        field, fault = DAMAGED[name]
        need(backend, field.packing.template)
        sound = packer.jma(weather(random.Random(3), 200), KELVIN)
        parts = Parts.of_points(200, np.arange(3))
        out = np.empty((3, 3), np.float32)
        assert backend.decode_parts([sound.packed, field, sound.packed], parts, out) == {1: fault}
        assert_same_bits(out[::2], [sound.expected[:3]] * 2)

        kept = backend.keep([FieldSum([sound.packed], [field]), FieldSum([sound.packed])], 200)
        assert kept.faults == {1: fault}
        assert_same_bits(from_kept(backend, kept, parts, 2)[0][1], sound.expected[:3])

    def test_mutated_fields_give_the_bits_or_the_fault_of_the_whole_field(self, backend):
        rng, size = random.Random(5), 1300
        batch = [mutated(rng, case.packed) for case in taken(backend, assorted(rng, size)) for _ in range(15)]
        expected, faults = decode(NumpyBackend(), batch, size)
        sound = [index for index in range(len(batch)) if index not in faults]
        chosen = np.r_[500:530, 1290:1300]
        kept = backend.keep([FieldSum([field]) for field in batch], size)
        assert kept.faults == faults
        out, _ = from_kept(backend, kept, Parts.of_points(size, chosen), len(batch))
        assert_same_bits(out[sound], expected[sound][:, chosen])

    @pytest.mark.parametrize("dtype", [np.float32, np.float16])
    def test_amounts_are_taken_then_normalised_and_then_rounded(self, backend, dtype):
        rng, size = random.Random(6), 1500
        fields = [packer.jma(weather(rng, size), KELVIN).packed for _ in range(3)] + [assorted(rng, size)[4].packed]
        shapes = [(1, 0, 0.0), (1, 1, 0.0), (1, 1, 5.0), (3, 0, 0.0), (2, 2, 5.0)]
        members = [FieldSum(rng.sample(fields, a), rng.sample(fields, b), tolerance) for a, b, tolerance in shapes]
        numbers = [Normalisation(rng.uniform(-9, 400), rng.uniform(0.1, 30)) for _ in members]
        chosen = np.r_[1400:1490, 3:60]
        amounts = np.array([member_values(member, size)[chosen] for member in members])
        means, deviations = np.array(numbers, np.float32).T[..., None]

        kept = backend.keep(members, size)
        for expected, normalisations in ((amounts, ()), ((amounts - means) / deviations, numbers)):
            out, overflowing = from_kept(backend, kept, Parts.of_points(size, chosen), 5, dtype, normalisations)
            assert_same_bits(out, expected)
            assert overflowing == []

    def test_float16_is_rounded_to_nearest_and_its_overflow_is_told(self, backend):
        halves = np.arange(0, 0x7BFF, 61, dtype=np.uint16)
        low, high = (bits.view(np.float16).astype(np.float32) for bits in (halves, halves + 1))
        ties = (low + high) / 2
        fitting = np.concatenate([low, -ties, np.nextafter(ties, low), np.nextafter(ties, high)]).tolist()
        fitting += [65519.99, 1e-45, float("inf"), float("nan"), 1.0]
        rows = [fitting, [65520.0, *fitting[1:]], [*fitting[:-1], -3e38]]
        kept = backend.keep([FieldSum([packer.ieee(row, 32).packed]) for row in rows], len(fitting))
        out, overflowing = from_kept(backend, kept, Parts.whole(len(fitting)), 3, np.float16)
        assert_same_bits(out, np.array(rows, np.float32))
        assert overflowing == [1, 2]

    @pytest.mark.parametrize("scaling", [Scaling(0.0, -149), Scaling(0.0, -152), Scaling(2.0**24, -1)], ids=str)
    def test_parts_are_rounded_once_too(self, backend, scaling):
        integers = [*range(0, 12000, 8), 2**24 - 1, 2**24 + 1, 2**24 + 3]
        check_parts(backend, [packer.simple(integers, 25, scaling)], np.r_[0:40, 1490:1503])

    def test_several_threads_may_decode_from_the_same_fields(self, backend):
        cases = taken(backend, assorted(random.Random(7), 3000))
        kept = backend.keep([FieldSum([case.packed]) for case in cases], 3000)

        def check_from(first):
            out, _ = from_kept(backend, kept, Parts.of_rows(3000, first, 700, (3, 90)), len(cases))
            chosen = (first + 700 * np.arange(3)[:, None] + np.arange(90)).ravel()
            assert_same_bits(out, [case.expected[chosen] for case in cases])

        with ThreadPoolExecutor(4) as pool:
            list(pool.map(check_from, range(0, 1400, 101)))

    @pytest.mark.parametrize("shares_bitmap", [False, True])
    def test_statistics_of_parts_are_those_of_the_whole(self, backend, shares_bitmap):
        if not isinstance(backend, Reducer):
            pytest.skip(f"{backend.name} leaves statistics to its caller")
        rng, size = random.Random(8), 2500
        present = mask(rng, size)
        masks = [present if shares_bitmap else present[::step] for step in (1, -1, 1, -1, 1)]
        fields = [packer.masked(packer.jma(weather(rng, size), KELVIN), own).packed for own in masks]
        members = [FieldSum(fields[:1]), FieldSum(fields[1:2], fields[2:3], 0.5), FieldSum(fields[3:])]
        values = np.array([member_values(member, len(present)) for member in members])
        for chosen in (np.r_[1003:1300, 5:77, len(present) - 1], np.arange(3, len(present) - 50)):
            out = np.empty((len(STATISTICS), chosen.size), np.float32)
            assert backend.reduce(members, STATISTICS, out, Parts.of_points(len(present), chosen))
            assert agree(out, summarise(values[:, chosen], STATISTICS))

    @pytest.mark.parametrize(("name", "count"), [(MEPS, 4), ("gfs.f75f31b.grb", 6), ("ds.maxt.bin", 1)])
    def test_crops_of_real_fields_match_eccodes(self, backend, name, count):
        path = corpus_file(name)
        fields = list(islice(packed_fields(path.read_bytes()), count))
        points = fields[0][0]
        cases = [
            packer.Case(field, values) for (_, field), values in zip(fields, eccodes_values(path, count), strict=True)
        ]
        chosen = points // 2 + points // 20 * np.arange(9)[:, None] + np.arange(150)
        check_parts(backend, cases, chosen.ravel())
