"""What every back end must do. Subclass `Conformance` or `ReducerConformance` with a `backend` fixture."""

import random
from concurrent.futures import ThreadPoolExecutor
from itertools import islice

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from gpudecode.backends.dispatch import find_faults
from gpudecode.backends.numpy import NumpyBackend
from gpudecode.backends.protocol import Fault, FieldSum, Packed
from gpudecode.grib.packing import IEEE, RUN_LENGTH
from gpudecode.statistics import Kind, Statistic
from tests.backends.cases import (
    DAMAGED,
    KELVIN,
    SCALINGS,
    SIZES,
    STATISTICS,
    assert_same_bits,
    assorted,
    check,
    check_statistics,
    decode,
    eccodes_values,
    gaps,
    mask,
    mutated,
    need,
    noisy_groups,
    ragged,
    taken,
    weather,
)
from tests.support import packer
from tests.support.corpus import CORPUS, MEPS, MSM_GUIDANCE, corpus_file
from tests.support.packed import packed_fields
from tests.support.packer import MISSING, SECOND_MISSING, Group, Scaling

quick = settings(max_examples=30, suppress_health_check=list(HealthCheck))
generators = st.integers(0, 2**32).map(random.Random)
sizes = st.sampled_from(SIZES)
scalings = st.sampled_from(SCALINGS)


class Conformance:
    @pytest.mark.parametrize("bits", range(33))
    def test_every_width_is_exact(self, backend, bits):
        rng, size = random.Random(bits), 331
        integers = [2**bits - 1, 0, *(rng.getrandbits(bits) for _ in range(size - 2))]
        even = [Group(3, bits, codes) for codes in packer.cut(integers, 32)]
        uneven = [Group(3, bits, codes) for codes in packer.cut(integers, [3, 1, 40, 9, 278])]
        centre = -(2**bits // 2) // 2
        check(
            backend,
            packer.simple(integers, bits, KELVIN),
            *(packer.from_groups(groups, scaling=KELVIN) for groups in (even, uneven)),
            *(packer.from_groups(groups, [7, 9], centre) for groups in (even, uneven)),
            packer.from_groups(noisy_groups(rng, [32] * 10 + [11], [0, 3], bits), [7], centre, bits=bits),
        )

    @pytest.mark.parametrize("size", SIZES)
    def test_a_mixed_batch_is_exact_at_sizes_around_each_boundary(self, backend, size):
        check(backend, *taken(backend, assorted(random.Random(size), size)))

    @quick
    @given(rng=generators, size=sizes)
    def test_a_bitmap_spreads_the_values_of_every_packing(self, backend, rng, size):
        present = mask(rng, size)
        bitmap = np.packbits(present).tobytes()
        cases = [packer.masked(case, present, bitmap) for case in taken(backend, assorted(rng, size))]
        other = packer.masked(packer.jma(weather(rng, size)), present[::-1])
        check(backend, *cases[:2], other, packer.jma(weather(rng, len(present))), *cases[2:])

    @quick
    @given(rng=generators, size=sizes, bits=st.integers(1, 32), scaling=scalings)
    def test_simple_packing_follows_the_formula(self, backend, rng, size, bits, scaling):
        check(backend, packer.simple([rng.getrandbits(bits) for _ in range(size)], bits, scaling))

    @settings(quick, max_examples=80)
    @given(rng=generators, widths=st.lists(st.integers(0, 32), min_size=1, max_size=4))
    def test_any_groups_follow_the_formula(self, backend, rng, widths):
        size, bits, octets = rng.choice(SIZES), rng.randrange(33), rng.randint(1, 4)
        lengths = ragged(rng, size, rng.choice([[32], [32], [8], [1, 2, 3], range(70), [0, 5, 1500]]))
        case = packer.from_groups(
            noisy_groups(rng, lengths, widths, bits),
            [rng.getrandbits(8 * octets) for _ in range(rng.randrange(3))],
            rng.choice([-1, 1]) * rng.getrandbits(8 * octets - 1),
            descriptor_octets=octets,
            management=rng.choice([0, 0, 1, 2]),
            bits=bits,
            scaling=rng.choice(SCALINGS),
        )
        check(backend, case)

    @quick
    @given(rng=generators, size=sizes, order=st.integers(0, 2), management=st.integers(1, 2))
    def test_differencing_skips_missing_values(self, backend, rng, size, order, management):
        integers = gaps(rng, size, [MISSING, SECOND_MISSING][:management])
        lengths = rng.choice([32, ragged(rng, size)])
        scaling = rng.choice(SCALINGS)
        check(backend, packer.grouped(integers, lengths, order, management=management, scaling=scaling))

    @pytest.mark.parametrize("order", [0, 1, 2])
    def test_leading_gaps_and_wholly_missing_groups_are_nan(self, backend, order):
        gap = [MISSING] * 2100
        fields = [
            [*gap, 5, *gap, 9, 14, 2],
            [5, *gap, *gap, 9, SECOND_MISSING, 2],
            [*gap, *gap, MISSING, SECOND_MISSING, MISSING, 7],
            [SECOND_MISSING] * 4204,
        ]
        check(backend, *(packer.grouped(integers, 32, order, management=2) for integers in fields))

    def test_a_constant_field_is_its_reference_without_the_decimal_scale(self, backend):
        check(backend, packer.constant(5, Scaling(2.5, 3, 2)))
        check(backend, packer.masked(packer.constant(2, Scaling(-0.0, 3, 2)), [0, 1, 0, 0, 1]))

    def test_groups_with_references_of_no_bits_are_not_constant(self, backend):
        case = packer.from_groups([Group(0, 2, [1, 2, 3]), Group(0, 0, [0, 0]), Group(0, 3, [7])])
        assert case.packed.packing.bits == 0
        assert case.expected.tolist() == [1, 2, 3, 0, 0, 7]
        check(backend, case)

    def test_groups_of_no_width_may_lie_between_unaligned_ones(self, backend):
        groups = [Group(1, 3, [5]), Group(9, 0, [0] * 3), Group(2, 27, [2**27 - 1] * 3), Group(4, 0, [0])]
        check(backend, packer.from_groups(groups * 40), packer.from_groups(groups * 40, [1, 2], -6))

    @pytest.mark.parametrize("octets", [1, 2, 3, 4])
    def test_first_values_are_unsigned_and_the_minimum_has_a_sign(self, backend, octets):
        top = 256**octets - 1
        integers = [top, top - 1, top - 100, top - 150, top - 90]
        check(backend, *(packer.grouped(integers, 32, order, descriptor_octets=octets) for order in (1, 2)))

    @pytest.mark.parametrize("limit", [0, -(2**24), 2**24, -(2**31), 2**31, 2**32, 2**40])
    @pytest.mark.parametrize("order", [1, 2])
    def test_integers_may_cross_any_limit_and_come_back(self, backend, limit, order):
        rng, size = random.Random(limit), 5000
        peak = limit + (5000 if limit > 0 else -5000)
        arch = np.sin(np.pi * np.clip(np.arange(-1100, size - 1100) / 2500, 0, 1)) ** 2
        integers = [20 + int(peak * y) + rng.randrange(3) for y in arch]
        cases = [packer.grouped(integers, n, order, scaling=KELVIN) for n in (32, ragged(rng, size))]
        check(backend, *cases)

    @pytest.mark.parametrize("height", [2**24 + 1, 2**31 - 9, -(2**31) + 9])
    def test_one_outlying_integer_is_exact(self, backend, height):
        integers = [1] * 1500 + [height] + [1] * 600
        check(backend, packer.grouped(integers, 32, 1, scaling=Scaling(0.5)))

    def test_integers_that_are_small_only_modulo_32_bits_are_not_taken_for_small(self, backend):
        flat = [Group(0, 0, [0] * 32)] * 40
        # Each adds up to 2^32: in a reference, in a code, or in many small steps.
        for step in (Group(2**32 - 1, 1, [1] * 32), Group(1, 32, [2**32 - 1] * 32), Group(2**27, 0, [0] * 32)):
            groups = [*flat, step, *flat, *flat]
            check(backend, *(packer.from_groups(groups, first) for first in ([], [3], [3, 3])))

    def test_no_difference_is_mistaken_for_a_missing_value(self, backend):
        check(backend, packer.from_groups([Group(0, 2, [0, 1, 3, 1])], [5], 2**31 - 1, management=1))

    def test_integers_wrap_at_64_bits(self, backend):
        case = packer.from_groups([Group(2**32 - 1, 0, [0] * 60_000)], [0, 0], 2**31 - 1)
        assert case.expected.min() < 0
        check(backend, case)

    @pytest.mark.parametrize(
        "scaling",
        [
            Scaling(0.0, -149),
            Scaling(0.0, -152),
            Scaling(2.0**-140, -160),
            Scaling(0.0, 0, 43),
            Scaling(0.0, -900, 45),
            Scaling(-(2.0**127), 115),
            Scaling(1.0, 900, -300),
            Scaling(1.0, 130),
            Scaling(-0.0),
            Scaling(2.0**24, -1),
            Scaling(1 + 2.0**-23, 40),
            Scaling(2.0**30 + 128, -7),
            Scaling(2.0**-30, 0),
            Scaling(0.1, -4),
        ],
        ids=str,
    )
    def test_values_are_rounded_once_even_when_subnormal_or_infinite(self, backend, scaling):
        integers = list(range(0, 12000, 8))
        check(backend, packer.simple(integers, 14, scaling), packer.jma(integers, scaling))

    def test_a_field_may_be_wholly_masked(self, backend):
        empty = [
            packer.simple([], 12),
            packer.constant(0, KELVIN),
            packer.jma([]),
            packer.run_length([], [1]),
        ]
        check(backend, *(packer.masked(case, [0] * 77) for case in taken(backend, empty)))

    def test_spare_bits_after_the_bitmap_and_the_data_are_ignored(self, backend):
        case = packer.masked(packer.jma([4, 5, 9]), [1, 0, 1, 1, 0], b"\xb7\xff")
        check(backend, case._replace(packed=case.packed._replace(data=case.packed.data + b"\xff" * 99)))

    def test_an_empty_batch_is_no_error(self, backend):
        assert backend.decode([], np.empty((0, 10), np.float32)) == {}

    def test_buffers_may_be_unaligned_views(self, backend):
        rng = random.Random(2)
        case = packer.masked(packer.jma(weather(rng, 999)), mask(rng, 999))
        packing, *buffers = case.packed
        views = [memoryview(b"\xff" + buffer + b"\xff")[1:-1] for buffer in buffers]
        check(backend, case._replace(packed=Packed(packing, *views)))

    @quick
    @given(rng=generators, size=sizes, bits=st.integers(3, 16))
    def test_run_lengths_expand_and_level_zero_is_nan(self, backend, rng, size, bits):
        need(backend, RUN_LENGTH)
        levels = [rng.getrandbits(16) - 32767 for _ in range(rng.randint(0, min(2**bits - 3, 300)))]
        runs = [(rng.randint(0, len(levels)), length) for length in ragged(rng, size) if length]
        check(backend, packer.run_length(runs, levels, bits, rng.randint(-1, 2)))

    @pytest.mark.parametrize("bits", [32, 64])
    def test_floating_point_values_pass_through(self, backend, bits):
        need(backend, IEEE)
        check(backend, packer.ieee([0.1, -0.0, 1e-42, float("inf"), float("nan")], bits))

    @pytest.mark.parametrize("name", DAMAGED)
    def test_a_damaged_field_gets_its_lowest_fault_and_spares_its_neighbours(self, backend, name):
        field, fault = DAMAGED[name]
        need(backend, field.packing.template)
        sound = packer.jma(weather(random.Random(3), 200), KELVIN)
        out, faults = decode(backend, [sound.packed, field, sound.packed], 200)
        assert faults == {1: fault}
        assert isinstance(faults[1], Fault)
        assert_same_bits(out[::2], [sound.expected] * 2)

    @pytest.mark.parametrize("size", [70, 1300])
    def test_mutated_fields_give_the_bits_or_the_fault_of_the_reference(self, backend, size):
        rng = random.Random(size)
        present = mask(rng, size)
        cases = [packer.masked(case, present) for case in assorted(rng, size)] + assorted(rng, len(present))
        batch = [mutated(rng, case.packed) for case in taken(backend, cases) for _ in range(12)]
        expected, expected_faults = decode(NumpyBackend(), batch, len(present))
        out, faults = decode(backend, batch, len(present))
        sound = [index for index in range(len(batch)) if index not in faults]
        assert faults == expected_faults == find_faults(backend, batch, len(present))
        assert 0 < len(sound) < len(batch)
        assert_same_bits(out[sound], expected[sound])

    def test_calls_from_several_threads_do_not_disturb_each_other(self, backend):
        batches = [taken(backend, assorted(random.Random(size), size)) for size in range(3000, 3004)]
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(lambda cases: check(backend, *cases, threads=2), batches))

    @pytest.mark.parametrize(
        ("pattern", "index", "dump"),
        [
            (MEPS, 2, "meps"),
            (MSM_GUIDANCE, 0, "msmguid"),
            ("*MSG_GPV*", 3, "kousa"),
            ("*NOWC_GPV*", 3, "tornado"),
        ],
    )
    def test_real_fields_match_wgrib2(self, backend, pattern, index, dump):
        expected = np.fromfile(corpus_file(f"expected/{dump}-wgrib2-le.bin"), "<f4")
        points, field = next(islice(packed_fields(min(CORPUS.glob(pattern)).read_bytes()), index, None))
        need(backend, field.packing.template)
        out, faults = decode(backend, [field], points)
        assert faults == {}
        assert_same_bits(out[0], np.where(expected == np.float32(9.999e20), np.nan, expected))

    @pytest.mark.parametrize(("name", "count"), [(MEPS, 8), (MSM_GUIDANCE, 3)])
    def test_real_fields_match_eccodes(self, backend, name, count):
        path = corpus_file(name)
        fields = list(islice(packed_fields(path.read_bytes()), count))
        out, faults = decode(backend, [field for _, field in fields], fields[0][0])
        assert faults == {}
        assert_same_bits(out, list(eccodes_values(path, count)))


class ReducerConformance:
    @pytest.mark.parametrize(("count", "size"), [(1, 1), (2, 33), (3, 2049), (21, 1025), (51, 257), (108, 70)])
    def test_statistics_follow_their_definitions(self, backend, count, size):
        rng = random.Random(count)
        members = [FieldSum([packer.jma(weather(rng, size), KELVIN).packed]) for _ in range(count)]
        check_statistics(backend, members, size)

    @settings(quick, max_examples=12)
    @given(rng=generators, size=sizes)
    def test_statistics_are_taken_over_the_members_present(self, backend, rng, size):
        present = mask(rng, size)
        fields = [packer.masked(case, present).packed for case in assorted(rng, size)[:-1]]
        fields.append(packer.masked(packer.jma(weather(rng, size), KELVIN), present[::-1]).packed)
        members = [FieldSum([field]) for field in rng.sample(fields, rng.randint(1, len(fields)))]
        check_statistics(backend, members, len(present))

    @pytest.mark.parametrize("shared", [True, False])
    def test_members_may_all_have_the_same_bitmap(self, backend, shared):
        rng, size = random.Random(4), 2500
        present = mask(rng, size)
        bitmap = np.packbits(present).tobytes() if shared else None
        cases = [packer.masked(packer.jma(weather(rng, size), KELVIN), present, bitmap) for _ in range(6)]
        check_statistics(backend, [FieldSum([case.packed]) for case in cases], len(present))

    @settings(quick, max_examples=12)
    @given(rng=generators, size=sizes, tolerance=st.sampled_from([0.0, 0.1, 5.0]))
    def test_a_member_is_its_sums_less_its_differences(self, backend, rng, size, tolerance):
        fields = [case.packed for case in assorted(rng, size)[:-1]]
        fields += [packer.jma(weather(rng, size), KELVIN).packed for _ in range(3)]
        shapes = [(1, 1), (1, 1), (1, 0), (3, 0), (2, 2), (1, 2)]
        members = [FieldSum(rng.sample(fields, a), rng.sample(fields, b), tolerance) for a, b in shapes]
        check_statistics(backend, members, size)

    def test_only_differences_within_the_tolerance_become_zero(self, backend):
        later, earlier = (packer.simple(x, 4, Scaling(0, -2)).packed for x in ([4] * 5, [3, 4, 5, 6, 7]))
        for tolerance, expected in [(0.5, [0.25, 0, 0, 0, -0.75]), (0.5 - 1e-12, [0.25, 0, 0, -0.5, -0.75])]:
            out = check_statistics(backend, [FieldSum([later], [earlier], tolerance)], 5, [Statistic(Kind.MIN)])
            assert out[0].tolist() == expected

    def test_the_spread_of_large_close_values_is_accurate(self, backend):
        rng, pressure = random.Random(5), Scaling(101_000.0, -7)
        fields = [packer.simple([rng.randrange(3) for _ in range(300)], 2, pressure) for _ in range(21)]
        check_statistics(backend, [FieldSum([field.packed]) for field in fields], 300)

    def test_equal_members_have_no_spread(self, backend):
        field = packer.jma(weather(random.Random(6), 300), SCALINGS[3]).packed
        assert not check_statistics(backend, [FieldSum([field])] * 21, 300, [Statistic(Kind.SPREAD)]).any()

    def test_thresholds_are_compared_as_float32(self, backend):
        members = [FieldSum([packer.simple([x], 4, Scaling(decimal=1)).packed]) for x in (0, 1, 1, 2)]
        statistics = [Statistic(kind, 0.1) for kind in (Kind.GE, Kind.GT, Kind.LE, Kind.LT)]
        assert check_statistics(backend, members, 1, statistics).ravel().tolist() == [0.75, 0.25, 0.75, 0.25]

    @pytest.mark.parametrize("name", ["short bitmap", "no data", "wide groups", "huge lengths", "simple cut"])
    def test_a_damaged_field_fails_the_reduction(self, backend, name):
        sound = packer.jma(weather(random.Random(7), 200)).packed
        members = [FieldSum([sound]), FieldSum([sound], [DAMAGED[name][0]])]
        assert backend.reduce(members, STATISTICS[:2], np.empty((2, 200), np.float32)) is False

    def test_real_fields_are_reduced(self, backend):
        fields = list(islice(packed_fields(corpus_file(MEPS).read_bytes()), 4))
        check_statistics(backend, [FieldSum([field]) for _, field in fields], fields[0][0], STATISTICS[:7])
