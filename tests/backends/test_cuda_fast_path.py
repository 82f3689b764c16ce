"""Which fields the fast kernels keep, which their guards hand to the general ones, and that all get the right bits."""

import random

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gpudecode.backends.cuda import routes
from gpudecode.backends.cuda.check_fields import POINTS, check_fields
from gpudecode.backends.cuda.checking import Checking
from gpudecode.backends.cuda.routes import STRIP, Route, scales_in_float32
from gpudecode.backends.cuda.staging import Layout
from gpudecode.backends.cuda.unpacking import Unpacking
from gpudecode.backends.protocol import Fault
from gpudecode.grib.packing import SIMPLE, Packing
from tests.backends.cases import KELVIN, SCALINGS, assert_same_bits, ragged, weather
from tests.emulator import on_emulator_and_device
from tests.support import packer
from tests.support.packer import MISSING, Group, Scaling

backend = on_emulator_and_device()

LIMIT = 1 << 24
UNEVEN = (1, 2, 5, 31, 32, 33, 100, 1500)


def unpack(backend, fields, points):
    """The values, and the route by which each field was written in the end."""
    with backend.on_callers_stream():
        out = backend.device.cupy.empty((len(fields), points), np.float32)
        unpacking = Unpacking(backend.device, fields, out)
        unpacking.queue()
        return out.get(), [Route(word) for word in unpacking._checking.routes.get().view("<u4")[: len(fields)]]


def route_of(backend, case):
    values, (route,) = unpack(backend, [case.packed], case.expected.size)
    assert_same_bits(values, [case.expected])
    return route


@pytest.mark.parametrize("size", [3, 31, 32, 33, STRIP - 1, STRIP, STRIP + 1, 4 * STRIP, 5 * STRIP + 40])
def test_ordinary_fields_stay_on_the_fast_path(backend, size):
    rng = random.Random(size)
    integers = weather(rng, size)
    assert route_of(backend, packer.jma(integers, KELVIN)) != Route.GENERAL
    assert route_of(backend, packer.simple(integers, 14, SCALINGS[2])) == Route.FAST_EVEN
    assert route_of(backend, packer.constant(size, KELVIN)) == Route.FAST_EVEN
    for order in (0, 1, 2):
        case = packer.grouped(integers, ragged(rng, size, UNEVEN), order, scaling=SCALINGS[3])
        assert route_of(backend, case) != Route.GENERAL


def test_jmas_groups_need_no_list_and_others_do(backend):
    integers = weather(random.Random(0), 3000)
    assert route_of(backend, packer.jma(integers)) == Route.FAST_EVEN
    assert route_of(backend, packer.grouped(integers, 31)) == Route.FAST_LISTED
    assert route_of(backend, packer.grouped(integers, [32] * 92 + [56])) == Route.FAST_LISTED


@pytest.mark.parametrize("order", [0, 1, 2])
@pytest.mark.parametrize("lengths", [32, 45])
@pytest.mark.parametrize("place", [0, 1, 31, STRIP, 2 * STRIP + 6])
def test_one_integer_of_25_bits_anywhere_trips_the_guard(backend, order, lengths, place):
    """Its last bit would be lost in float32, and then show in a value near zero."""

    def with_peak(peak):
        integers = [LIMIT - 900 + number % 7 for number in range(2 * STRIP + 7)]
        integers[place] = peak
        return packer.grouped(integers, lengths, order, scaling=Scaling(-float(LIMIT)))

    assert route_of(backend, with_peak(LIMIT - 1)) != Route.GENERAL
    assert route_of(backend, with_peak(LIMIT + 1)) == Route.GENERAL


@pytest.mark.parametrize("order", [1, 2])
def test_a_negative_integer_trips_the_guard(backend, order):
    assert route_of(backend, packer.grouped([5, 4, 2, -1, 3] * 20, 32, order)) == Route.GENERAL


def test_sums_behind_the_last_value_do_not_trip_it(backend):
    rising = list(range(LIMIT - 40_000, LIMIT, 1000))
    assert route_of(backend, packer.grouped(rising, 32, 2)) == Route.FAST_EVEN


@pytest.mark.parametrize(
    "case",
    [
        packer.from_groups([Group(0, 32, [0, 2**32 - 1] + [0] * 30)] * 2, [7], 1),
        packer.from_groups([Group(2**32 - 1, 1, [1] * 32)] * 2, [7], 0),
        packer.from_groups([Group(2**28 - 1, 28, [2**28 - 1] * 32)] * 2, [7], 2**31 - 1),
        packer.from_groups([Group(2**31 + 1, 0, [0] * 32)] * 2, [7], 2**31 - 1),
    ],
    ids=["wide values", "wide references", "a large minimum", "both"],
)
def test_differences_that_look_small_modulo_2_to_the_32_take_the_general_path(backend, case):
    assert route_of(backend, case) == Route.GENERAL


@pytest.mark.parametrize(
    ("width", "route"), [(16, Route.FAST_EVEN), (17, Route.FAST_EVEN), (28, Route.FAST_EVEN), (29, Route.GENERAL)]
)
def test_groups_may_be_28_bits_wide(backend, width, route):
    rng = random.Random(width)
    groups = [Group(3, width, [rng.getrandbits(min(width, 23)) for _ in range(32)]) for _ in range(70)]
    assert route_of(backend, packer.from_groups(groups)) == route


def test_a_minimum_beyond_28_bits_is_not_left_to_the_guard():
    packing = packer.jma([1, 2, 3]).packed.packing
    assert [routes.route_of(packing, minimum) == Route.GENERAL for minimum in (1 - 2**28, -(2**28))] == [False, True]


def test_bits_that_wrap_in_32_bits_are_still_too_many(backend):
    """32 groups of 2^23 values, 16 bits wide, have 2^32 bits. No device array of that size is needed to see it."""
    size = 1 << 28
    field = packer.altered(
        packer.from_groups([Group(0, 16, [0])] * 32).packed,
        size=size,
        length_reference=size // 32,
        last_length=size // 32,
    )
    device = backend.device
    with backend.on_callers_stream():
        checking = Checking(device, Layout([field], size, may_go_fast=False))
        checking.queue()
        checking.queue_download()
    assert checking.faults() == {0: Fault.SHORT}


def test_missing_values_and_empty_groups_take_the_general_path(backend):
    assert route_of(backend, packer.grouped([1, MISSING, 3, 4], management=1)) == Route.GENERAL
    assert route_of(backend, packer.grouped(list(range(50)), [20, 0, 30])) == Route.GENERAL


@pytest.mark.parametrize("marked", [STRIP - 1, STRIP, STRIP + 1, 3 * STRIP])
@pytest.mark.parametrize(("before", "between", "behind"), [(0, 0, 0), (5000, 0, 1), (7, 4100, 0), (1, 33, 5000)])
def test_long_gaps_of_a_bitmap_may_lie_where_strips_meet(backend, marked, before, between, behind):
    first = min(marked, STRIP)
    present = [False] * before + [True] * first + [False] * between + [True] * (marked - first) + [False] * behind
    case = packer.masked(packer.jma(weather(random.Random(0), marked), KELVIN), present)
    assert route_of(backend, case) == Route.FAST_EVEN


def test_a_bitmap_may_mark_nothing(backend):
    assert route_of(backend, packer.masked(packer.constant(0, KELVIN), [False] * 3000)) == Route.FAST_EVEN


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(reference=st.floats(width=32, allow_nan=False, allow_infinity=False), offset=st.integers(-55, 30))
def test_scaling_in_float32_gives_the_bits_of_scaling_in_float64(backend, reference, offset):
    binary_scale = int(np.clip(np.frexp(reference)[1] + offset, -152, 130))
    rng = random.Random(offset)
    integers = [rng.getrandbits(rng.randint(1, 24)) for _ in range(200)]
    assert route_of(backend, packer.simple(integers, 24, Scaling(reference, binary_scale))) == Route.FAST_EVEN


@pytest.mark.parametrize(
    ("scaling", "is_enough"),
    [
        (KELVIN, True),
        (Scaling(0.0, -149), True),
        (Scaling(0.0, -150), False),
        (Scaling(0.0, 128), False),
        (Scaling(0.1), False),
        (Scaling(1e300), False),
        (Scaling(1.0, 0, 1), False),
    ],
)
def test_float32_is_used_only_where_it_is_enough(scaling, is_enough):
    assert scales_in_float32(Packing(SIMPLE, 1, *scaling, 8)) == is_enough


def test_the_self_check_takes_every_route(backend):
    fields = check_fields()
    taken = dict(zip(fields, unpack(backend, list(fields.values()), POINTS)[1], strict=True))
    assert taken["groups of 32 under a bitmap"] == taken["subnormal steps"] == Route.FAST_EVEN
    assert taken["groups of any length"] == Route.FAST_LISTED
    assert taken["sums that outgrow 32 bits"] == taken["a truncated field"] == Route.GENERAL
